"""Affine functions below f, made from lower models."""

from collections.abc import Sequence

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Cut, Objective, Pieces
from cvxunify.proof.certificates import BACKWARD_ERROR


def collapsed(affine: Cut, pieces: Pieces, multipliers: Sequence[Array | None]) -> Cut | None:
    """A lower model made affine by the multipliers of its pieces."""
    if len(multipliers) != len(pieces):
        return None
    for (weight, piece), multiplier in zip(pieces, multipliers, strict=True):
        cut = None if multiplier is None else piece.collapse(multiplier)
        if cut is None:
            return None
        affine = affine + cut * weight
    return affine


def level_cut(objective: Objective, start: Array, end: Array, free: Array) -> tuple[Cut, Array]:
    """The cut whose slope is the gradient at `end` as predicted from `start`, and that slope's
    rounding error in the `free` entries. Any two lifted points give a true cut."""
    size, change = objective.size, end - start
    x, cuts, slack = start[:size], [], np.zeros(size)
    images = zip(objective.each(start), objective.each(change), strict=True)
    for (part, image), (_, dimage) in images:
        cuts.append(part.tilted(x, image, change[:size], dimage))
        slack[free] += BACKWARD_ERROR * part.slope_magnitudes(x, image, free)
    cut = sum(cuts[1:], cuts[0])
    cut.constant -= float(slack.dot(np.abs(end[:size])))
    return cut, slack


class RunningAverage:
    """The cuts since the last restart, averaged with the method's own weights."""

    def __init__(self) -> None:
        self.weight = 0.0

    def add(self, cut: Cut, weight: float, restart: bool) -> None:
        if restart or not self.weight:
            self.weight = self._constant = 0.0
            self._slope = np.zeros(len(cut.slope))
            self._duals = {key: np.zeros(len(u)) for key, u in (cut.duals or {}).items()}
        self.weight += weight
        self._constant += weight * cut.constant
        self._slope += weight * cut.slope
        for key, total in self._duals.items():
            total += weight * (cut.duals or {})[key]

    def cut(self) -> Cut:
        duals = {key: total / self.weight for key, total in self._duals.items()}
        return Cut(self._constant / self.weight, self._slope / self.weight, duals or None)

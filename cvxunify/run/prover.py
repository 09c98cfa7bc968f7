"""Gathers lower models during a run, and chooses the cuts to make bounds of."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Cut, Duals, Model
from cvxunify.proof.statement import Stage
from cvxunify.proof.tolerance import BACKWARD_ERROR, ROUNDING
from cvxunify.run.bounds import Bounds
from cvxunify.solvers.incumbent import Bound, Incumbent


class RunningAverage:
    """The cuts since the last restart, averaged with the method's own weights."""

    def __init__(self) -> None:
        self.weight = 0.0

    def add(self, cut: Cut, weight: float, restart: bool) -> None:
        if restart or not self.weight:
            self.weight = self._constant = 0.0
            self._slope = np.zeros(len(cut.slope))
            self._duals: dict[Hashable, Any] = {}
        self.weight += weight
        self._constant += weight * cut.constant
        self._slope += weight * cut.slope
        for function, u in (cut.duals or {}).items():
            if function in self._duals:
                self._duals[function] += weight * u
            else:
                self._duals[function] = weight * u

    def cut(self) -> Cut:
        duals = {function: total * (1 / self.weight) for function, total in self._duals.items()}
        return Cut(self._constant / self.weight, self._slope / self.weight, duals)


class Prover:
    """Keeps the averages of cuts that a bound may be made of."""

    def __init__(self, bounds: Bounds, incumbent: Incumbent) -> None:
        self.bounds, self.incumbent, self.objective = bounds, incumbent, bounds.objective
        self.average = RunningAverage()
        self.latest_duals: Duals | None = None
        self.has_formula = True
        """Whether closed forms got all that there was out of the latest model."""
        self._multipliers: list[Array | None] = []
        self._average_leads = False

    def observe(
        self, model: Model, multipliers: Mapping[Hashable, Array | None], weight: float, first: bool
    ) -> None:
        """Add a lower model to the average, or begin a new one. Multipliers go by piece."""
        if model.pieces:
            self._multipliers = [multipliers.get(piece.key) for _, piece in model.pieces]
        cut = self._affine(model)
        if cut is not None:
            self.average.add(cut, weight, restart=first)
            self.latest_duals = cut.duals

    def _affine(self, model: Model) -> Cut | None:
        keys = (piece.key for _, piece in model.pieces)
        affine = (
            model.collapsed(dict(zip(keys, self._multipliers, strict=False)))
            if model.pieces
            else model
        )
        return None if affine is None else affine.cut()

    def by_formulas(self, x: Array, model: Model, everything: bool) -> None:
        """`model` was made at the lifted point x. The average is tried only if it did well last
        time, or if `everything` is asked for."""
        bounds, best, cut = self.bounds, self.incumbent, self._affine(model)
        touched = x if model.touches and not model.pieces else None
        newest = None if cut is None else bounds.of_cut(cut, touched)
        self.has_formula = newest is not None and not model.pieces and bounds.is_tight
        if cut is None:
            return
        found, cuts = [newest, bounds.by_strong_convexity(cut, model.y)], [cut]
        if self.average.weight and (everything or self._average_leads):
            cuts.append(average := self.average.cut())
            if newest is not None:
                found.append(averaged := bounds.of_cut(average))
                self._average_leads = averaged is not None and averaged.value > newest.value
        if (radius := best.asked.radius) is not None:
            found += [bounds.within_radius(best.setting, each, radius) for each in cuts]
        for each in found:
            if each is not None and each.value > best.bound:
                best.raise_bound(self._less_rounding(each, x))

    def _less_rounding(self, bound: Bound, lifted: Array) -> Bound:
        """A cut carries the rounding of the images that it was made from."""
        sizes = sum(part.offset_sizes(image) for part, image in self.objective.each(lifted))
        return bound._replace(value=bound.value - ROUNDING * sizes)

    def by_conic_solves(self, model: Model) -> Iterator[Bound]:
        duals = [model.duals or {}]
        if model.pieces:
            yield self.bounds.by_conic_solve([duals.pop()], model)
        duals += [self.average.cut().duals or {}] if self.average.weight else []
        if duals and not self.incumbent.looks_optimal():
            yield self.bounds.by_conic_solve(duals)

    def by_level_cut(self, start: Array, end: Array, free: Array) -> Bound:
        """The cut whose slope is the gradient at `end` as predicted from `start`. Its bound is
        finite on an unbounded Q if `end` minimises f's quadratic model at `start` over the `free`
        entries, where the slope is then 0 but for rounding."""
        objective, size, change = self.objective, self.objective.size, end - start
        x, cuts, slack = start[:size], [], np.zeros(size)
        images = zip(objective.each(start), objective.each(change), strict=True)
        for (part, image), (_, dimage) in images:
            cuts.append(part.tilted(x, image, change[:size], dimage))
            slack[free] += BACKWARD_ERROR * part.slope_magnitudes(x, image, free)
        cut = sum(cuts[1:], cuts[0])
        cut.constant -= float(slack.dot(np.abs(end[:size])))
        return self._less_rounding(self.bounds.of_cut(cut, slack=slack) or Bound(), start)

    def by_surrounding(self) -> Bound:
        best = self.incumbent
        return self.bounds.by_surrounding(self._cut_at, best.x, best.tolerance(Stage.STALLED) / 4)

    def _cut_at(self, x: Array) -> Cut | None:
        model = self.objective.model(self.objective.lift(x))
        finite = np.isfinite(model.value) and np.isfinite(model.slope).all()
        return self._affine(model) if finite else None

"""The mirror map of a dilated entropy on a tree of simplices (Hoda, Gilpin, Peña and Sandholm,
Smoothing techniques for computing Nash equilibria of sequential games, 2010).

    d(x) = Σ_I w_I Σ_{j in I} x_j log(x_j / x_p(I)),   where Σ_{j in I} x_j = x_p(I)

From the leaves up, each simplex adds w·log Σ exp(v/w) to the slope of its parent. From the roots
down, it divides its parent's mass in the softmax of v/w.
"""

from dataclasses import dataclass

import numpy as np

from cvxunify.arrays import EPS, Array
from cvxunify.kernels.mirror_map import MirrorMap, Reply


@dataclass(frozen=True)
class Level:
    """The simplices at one depth, whose entries follow each other from their `starts`."""

    entries: Array
    starts: Array
    owners: Array
    """For each entry, its simplex."""
    parents: Array
    weights: Array


class Treeplex(MirrorMap):
    """Entries beyond the first `size` are the constant masses of the roots."""

    rules = ("derived_tree",)

    def __init__(self, levels: list[Level], fixed: Array, tilt: Array, linear: Array) -> None:
        """`fixed` has the value of every entry that is in no simplex. d has the term ⟨tilt,x⟩, and
        Ψ is ⟨linear,x⟩."""
        self.levels, self.fixed, self.size = levels, fixed, len(tilt)
        self.tilt, self.linear = self._padded(tilt), self._padded(linear)
        self._at_even_odds = self.tilt.copy()
        for level in levels:
            self._at_even_odds[level.entries] += level.weights[level.owners]
            np.subtract.at(self._at_even_odds, level.parents, level.weights)

    def _padded(self, v: Array) -> Array:
        return np.append(v, np.zeros(len(self.fixed) - len(v)))

    def solve(self, v: Array, weight: float) -> Reply:
        values = self._padded(v) - self.tilt - weight * self.linear
        mirror, shares = self._at_even_odds.copy(), []
        for level in reversed(self.levels):
            own, owners = values[level.entries], level.owners
            tops, weights = np.maximum.reduceat(own, level.starts), level.weights[owners]
            own -= tops[owners]
            odds = np.exp(own / weights)
            totals = np.add.reduceat(odds, level.starts)
            logs = level.weights * np.log(totals)
            np.add.at(values, level.parents, tops + logs)
            mirror[level.entries] += own - logs[owners]
            shares.append(odds / totals[owners])
        z = self.fixed.copy()
        for level in self.levels:
            z[level.entries] = z[level.parents][level.owners] * shares.pop()
        z = z[: self.size]
        return Reply(z, mirror[: self.size], lambda: self.differenced(v, weight, z))

    def minimum(self, slope: Array) -> float:
        """Of ⟨slope,x⟩ + Ψ(x), rounded down."""
        values = self._padded(slope) + self.linear
        for level in reversed(self.levels):
            least = np.minimum.reduceat(values[level.entries], level.starts)
            np.add.at(values, level.parents, least)
        return float(values @ self.fixed - 8 * EPS * len(self.levels) * np.abs(values) @ self.fixed)

    def central(self) -> Array:
        return np.zeros(self.size)

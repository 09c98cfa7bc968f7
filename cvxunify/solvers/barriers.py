"""The terms of a program on the central path, each with its own slacks and multipliers.

A block turns its linearised conditions into Δu = D·Δv + rhs, on its own rows and on some
combinations of them. Everything is scaled.
"""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.proof.program import Term
from cvxunify.solvers.equilibration import Scaling

Rank = tuple[Array, Array, Array]  # combinations of rows: the rows, their coefficients, their rates
REGULARISATION = 1e-10  # of an equation, about the current multiplier, so it biases nothing


def longest_step(values: Array, changes: Array) -> float:
    """That keeps positive values positive."""
    fastest = float((changes / values).min(initial=0.0))
    return -1 / fastest if fastest < 0 else np.inf


class Block:
    """The interface that the interior-point method has to each kind of term."""

    pairs = 0
    """The number of products of a slack and a multiplier."""

    def warm_start(self, u: Array, v: Array, room: float) -> None:
        """Near a guess at the solution, with this much room to the boundary."""
        raise NotImplementedError

    def add_multipliers(self, u: Array) -> None:
        raise NotImplementedError

    def linearise(self, v: Array, diagonal: Array) -> list[Rank]:
        raise NotImplementedError

    def add_rhs(self, rhs_terms: Array, target: float, corrects: bool) -> list[Array]:
        """Returns those of its combinations. A step that `corrects` heeds the last direction."""
        raise NotImplementedError

    def set_direction(self, dv: Array, du: Array, combined: list[Array]) -> float:
        """Take note of a direction, and return the longest step along it."""
        raise NotImplementedError

    def complementarity(self, step: float) -> float:
        return 0.0

    def bends_too_much(self, step: float, gap: float) -> bool:
        return False

    def miss(self) -> float:
        """What nonlinear conditions add to the gap."""
        return 0.0

    def advance(self, step: float) -> None:
        raise NotImplementedError


class Piecewise(Block):
    """Rows with low ≤ u ≤ high and v = softness·u + above − below: equations, inequalities, |v|,
    and piecewise quadratics. A product that stops at its `log_weight` makes a logarithm."""

    def __init__(
        self, rows: Array, low: Array, high: Array, softness: Array, log_weight: Array, v: Array
    ) -> None:
        self.rows, self.softness, self.regularisation = rows, softness, REGULARISATION
        upper, lower = np.flatnonzero(high < np.inf), np.flatnonzero(low > -np.inf)
        self.owner = np.append(upper, lower)
        self.sign = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        both = (high < np.inf) & (low > -np.inf)
        self.u = np.where(both, (low + high) / 2, np.clip(0.0, low + 1, high - 1))
        self.room = np.append(high[upper] - self.u[upper], self.u[lower] - low[lower])
        self.slack = np.maximum(self.sign * v[rows][self.owner], 0.0) + 1.0
        self.log_weight = log_weight[self.owner]
        self._counted = 1.0 * (self.log_weight == 0)
        self.pairs = int(self._counted.sum())

    def warm_start(self, u: Array, v: Array, room: float) -> None:
        change = (1 - room) * (u[self.rows] - self.u)
        self.u, self.room = self.u + change, self.room - self.sign * change[self.owner]
        self.slack = np.maximum(self.sign * v[self.rows][self.owner], 0.0) + room

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self.owner, values, len(self.rows))

    def add_multipliers(self, u: Array) -> None:
        u[self.rows] += self.u

    def linearise(self, v: Array, diagonal: Array) -> list[Rank]:
        self._ratio = self.slack / self.room
        compliance = self.softness + self._by_row(self._ratio) + self.regularisation
        self._rate = diagonal[self.rows] = 1 / compliance
        self._rest = v[self.rows] - self.softness * self.u
        return []

    def add_rhs(self, rhs_terms: Array, target: float, corrects: bool) -> list[Array]:
        wanted = np.maximum(self.log_weight, target)
        self._aim = (wanted - self._dslack * self._droom if corrects else wanted) / self.room
        rhs_terms[self.rows] += self._rate * (self._rest - self._by_row(self.sign * self._aim))
        return []

    def set_direction(self, dv: Array, du: Array, combined: list[Array]) -> float:
        self._du = du[self.rows]
        self._droom: Array = -self.sign * self._du[self.owner]
        self._dslack: Array = self._aim - self.slack - self._ratio * self._droom
        return min(longest_step(self.slack, self._dslack), longest_step(self.room, self._droom))

    def complementarity(self, step: float) -> float:
        if not step:
            return float(self._counted * self.slack @ self.room)
        slack, room = self.slack + step * self._dslack, self.room + step * self._droom
        return float(self._counted * slack @ room)

    def miss(self) -> float:
        if self.pairs == len(self.log_weight):
            return 0.0
        own = self.log_weight > 0
        ratios = (self.slack * self.room)[own] / self.log_weight[own]
        return float(self.log_weight[own] @ (ratios - 1 - np.log(ratios)))

    def advance(self, step: float) -> None:
        self.u = self.u + step * self._du
        self.slack, self.room = self.slack + step * self._dslack, self.room + step * self._droom


class Smooth(Block):
    """A twice differentiable function, at its own copy of v that stays in the domain."""

    def __init__(self, term: Term, units: Scaling, v: Array) -> None:
        self.function, self.rows = term.function, term.of(np.arange(len(v)))
        self.unit, self.at = term.of(units.rows), term.of(v).copy()
        inside = self.at[:, term.function.positive]
        inside[:] = np.maximum(inside, 0.0) + 1.0  # the slack of the row that keeps it positive
        if term.weights is None:
            self.heights, self.pairs = np.arange(len(v))[term.heights], term.count
            self.scale, self.weights = 1 / units.rows[term.heights], np.ones(term.count)
            self.slack = np.abs(v[self.heights] - self._values(self.at)) + 1.0
        else:
            self.scale, self.weights = term.weights / units.objective, np.ones(term.count)
        self._bend = np.inf
        self._evaluate()

    def _values(self, at: Array) -> Array:
        return np.asarray(self.function.value(at * self.unit) * self.scale)

    def _evaluate(self) -> None:
        self._natural = self.function.multiplier_at(self.at * self.unit)
        self.values = self._values(self.at)
        self.slopes = self._natural * self.unit * self.scale[:, None]

    def add_multipliers(self, u: Array) -> None:
        u[self.rows] += self.weights[:, None] * self.slopes
        if self.pairs:
            u[self.heights] -= self.weights

    def linearise(self, v: Array, diagonal: Array) -> list[Rank]:
        curvature, shares = self.function.hessian(self.at * self.unit, self._natural)
        weights = self.weights * self.scale
        self._rate = diagonal[self.rows] = curvature * self.unit**2 * weights[:, None]
        self._behind = v[self.rows] - self.at
        ranks = [] if shares is None else [(self.rows, shares * self.unit, -weights)]
        self._ranks = ranks.copy()
        if self.pairs:
            self._excess = self.values + (self.slopes * self._behind).sum(axis=1) - v[self.heights]
            rows = np.column_stack([self.rows, self.heights])
            vectors = np.column_stack([self.slopes, -np.ones(self.pairs)])
            ranks.append((rows, vectors, self.weights / self.slack))
        return ranks

    def add_rhs(self, rhs_terms: Array, target: float, corrects: bool) -> list[Array]:
        rhs_terms[self.rows] += self._rate * self._behind
        found = [rate * (vectors * self._behind).sum(axis=1) for _, vectors, rate in self._ranks]
        if self.pairs:
            wanted = target - self._dslack * self._dweights if corrects else target
            self._aim = wanted / self.weights
            found.append(self.weights / self.slack * (self._excess + self._aim))
        return found

    def set_direction(self, dv: Array, du: Array, combined: list[Array]) -> float:
        self._move = self._behind + dv[self.rows]
        if not self.pairs:
            return np.inf
        self._dweights: Array = combined[-1]
        self._dslack: Array = self._aim - self.slack - self.slack / self.weights * self._dweights
        of_slack = longest_step(self.slack, self._dslack)
        return min(of_slack, longest_step(self.weights, self._dweights))

    def complementarity(self, step: float) -> float:
        if not self.pairs:
            return 0.0
        if not step:
            return float(self.slack @ self.weights)
        return float((self.slack + step * self._dslack) @ (self.weights + step * self._dweights))

    def bends_too_much(self, step: float, gap: float) -> bool:
        """Whether the function leaves its tangent by far more than its curvature here foretells."""
        move = step * self._move
        above = self._values(self.at + move) - self.values - (self.slopes * move).sum(axis=1)
        self._bend = float((self._rate * move * move).sum())
        return not self.weights @ above <= self._bend + gap / 2

    def miss(self) -> float:
        if not self.pairs:
            return self._bend / 100
        return float(self.weights @ np.abs(self._excess + self.slack))

    def advance(self, step: float) -> None:
        self.at = self.at + step * self._move
        if self.pairs:
            self.slack = self.slack + step * self._dslack
            self.weights = self.weights + step * self._dweights
        self._evaluate()

"""Inverts increasing functions entry by entry: by Newton's method, or by a table of its answers."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, TINY, Array, Numbers, compact, largest

_MAX_ROUNDS = 160  # 64 bisections exhaust the floats, and Newton's steps may alternate with them
_ROUNDS_ON_TRUST = 6  # enough for a warm start; later steps have to quarter the residual
_ROUNDS_UNFORCED = 24  # from then on every other step is a bisection
_LAST_STEP = 1e-8  # relative; Newton's method squares it, which leaves rounding
_FAR_FROM_EDGE = 1e-4  # a step this small beside the distance to an edge does not feel it
_SIGN_BIT = np.int64(-(2**63))

_CELLS_EACH_SIDE = 16_384  # a megabyte, enough for cosh, logit and their like at slopes up to ±20
_COARSENING = 64  # so few points are solved from cold, and give the others a start
_TABLE_ERROR = 1e-12  # relative; a cell that may err by more is left to Newton's method
_CELLS_NEAR_ZERO = 100  # where x changes sign, its size is taken this many cells away
_TABLE_COST = 16_000  # about as many entries as Newton's method solves while one is built
_CALL_COST = 1000  # NumPy's overhead for one solve, in entries
_CHUNK = 8192  # the temporaries of this many entries stay in the cache


class Term(Protocol):
    """A convex function of each entry."""

    @property
    def is_uniform(self) -> bool:
        """Whether all entries have the same function, so that it can be given any array."""

    def slope(self, x: Array) -> Numbers: ...

    def curvature(self, x: Array) -> Numbers: ...


def total(values: Sequence[Numbers]) -> Numbers:
    return sum(values[1:], values[0])


def _ordinal(bits: Array) -> Array:
    """Turns the bits of floats into integers in the same order, and back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def _halfway(low: Array, high: Array) -> Array:
    """Counting floats, not distance, so that 1e-300 is found as soon as 1."""
    first, last = _ordinal(low.view(np.int64)), _ordinal(high.view(np.int64))
    return _ordinal((first >> 1) + (last >> 1) + (first & last & 1)).view(float)


class Slopes:
    """The summed slope of some terms, between `lower` and `upper`."""

    def __init__(self, terms: Sequence[Term], lower: Array, upper: Array) -> None:
        """The ends have one entry for all, or one each."""
        self.terms = terms
        width = upper - lower
        inset = np.where(np.isfinite(width), width / 2, 1.0)
        inward = [np.where(np.isfinite(end), 2 * EPS * np.abs(end), 0.0) for end in (lower, upper)]
        self.middle = np.clip(0.0, lower + inset + inward[0], upper - inset - inward[1])
        # The edge of a scaled argument's domain is known only to rounding, so look just beyond it.
        steep_below = np.isfinite(lower) & ~np.isfinite(self.at(lower - inward[0]))
        steep_above = np.isfinite(upper) & ~np.isfinite(self.at(upper + inward[1]))
        self.low = np.where(steep_below, lower + inward[0] + TINY, np.maximum(lower, -FAR_OUT))
        self.high = np.where(steep_above, upper - inward[1] - TINY, np.minimum(upper, FAR_OUT))
        self.at_low, self.at_high = self._signed(self.low), self._signed(self.high)
        self.floor = compact(np.where(steep_below | np.isinf(lower), -np.inf, self.at_low))
        self.ceiling = compact(np.where(steep_above | np.isinf(upper), np.inf, self.at_high))
        """Slopes beyond these two are taken up by the box, and not by the terms."""
        self._edges = np.where(steep_below, lower, -np.inf), np.where(steep_above, upper, np.inf)
        self._is_steep = bool(steep_below.any() or steep_above.any())
        self._ends = lower, upper

    def at(self, x: Array) -> Array:
        return np.asarray(total([term.slope(x) for term in self.terms]))

    def curvature(self, x: Array) -> Numbers:
        return total([term.curvature(x) for term in self.terms])

    def _signed(self, x: Array) -> Array:
        """A NaN comes of overflow, far out on one side."""
        slopes = self.at(x)
        return np.where(np.isnan(slopes), np.copysign(np.inf, x - self.middle), slopes)

    def _moved(self, x: Array, step: Array) -> Array:
        """Near an edge where the slope is infinite, step in the logarithm of the distance."""
        if not self._is_steep:
            return np.asarray(x + step)
        below, above = self._edges
        edge = np.where(x - below < above - x, below, above)
        share = step / (x - edge)
        return np.where(np.abs(share) > _FAR_FROM_EDGE, edge + (x - edge) * np.exp(share), x + step)

    def inverse(self, y: Array, guess: Array | None = None) -> Array:
        """Where the slope is y, or the nearer end; not finite where there is no such point."""
        under, over = y <= self.at_low, y >= self.at_high
        x = self.middle if guess is None else np.where(np.isfinite(guess), guess, self.middle)
        x = np.where(under, self.low, np.where(over, self.high, x.clip(self.low, self.high)))
        done = under | over | np.isnan(y)
        low, high = self.low, self.high
        before: Numbers = np.inf
        magnitude, broken = np.abs(y) + TINY, np.isnan(y)
        for round_ in range(_MAX_ROUNDS):
            slopes = [term.slope(x) for term in self.terms]
            residual = total(slopes) - y
            miss = np.abs(residual)
            relative = miss / total([magnitude, *map(np.abs, slopes)])
            step = -residual / self.curvature(x)
            near = (relative < _LAST_STEP) & (np.abs(step) <= _LAST_STEP * np.abs(x))
            finished = near | (relative < 2 * EPS) | done
            x = np.where(near & ~done, x + step, x)
            done = finished
            if done.all():
                break
            lost = np.isnan(residual)
            right = np.where(lost, x < self.middle, residual < 0)
            low, high = np.where(right, x, low), np.where(right, high, x)
            trial = self._moved(x, step)
            if round_ >= _ROUNDS_ON_TRUST or (trial == x).any():
                trial = np.where(trial == x, np.nextafter(x, np.where(right, high, low)), trial)
            usable = (trial > low) & (trial < high)
            if round_ >= _ROUNDS_ON_TRUST:
                usable &= (miss < before / 4) & (round_ < _ROUNDS_UNFORCED or round_ % 2 == 0)
            if not (usable | done).all():
                halfway = _halfway(low, high)
                trial = np.where(usable, trial, halfway)
                exhausted = ((halfway == low) | (halfway == high)) & ~done
                if exhausted.any():
                    broken |= exhausted & np.isnan(self.at(low) + self.at(high))
                    done |= exhausted
            x, before = np.where(done, x, trial), np.where(usable, miss, np.inf)
        x = np.where(np.abs(x) < FAR_OUT, x.clip(self.low, self.high), x * np.inf)
        return np.where(broken | ~done, np.nan, x)

    def hull(self) -> "Slopes":
        lower, upper = self._ends
        return Slopes(self.terms, lower.min(keepdims=True), upper.max(keepdims=True))


class Table:
    """Cubics through exact answers on a grid, each checked by its fourth difference.

    One cell is centred on 0 and is exact there, so that tiny slopes keep their digits.
    """

    def __init__(self, slopes: Slopes, reach: float) -> None:
        self.per_unit = _CELLS_EACH_SIDE / reach
        grid = np.arange(-_CELLS_EACH_SIDE - 2, _CELLS_EACH_SIDE + 3) / self.per_unit
        coarse = grid[::_COARSENING]
        x = slopes.inverse(grid, np.interp(grid, coarse, slopes.inverse(coarse)))
        first, second, third = np.diff(x), np.diff(x, 2), np.diff(x, 3)
        cubic, middle = third[1:] / 6, x[2:-2]
        linear = (first[1:-2] + first[2:-1]) / 2 - cubic
        self.cells = np.column_stack([cubic, second[1:-1] / 2, linear, middle])
        size = np.abs(middle) + _CELLS_NEAR_ZERO * np.abs(linear)
        # One fourth difference alone can vanish by chance or by symmetry.
        error = np.convolve(np.abs(np.diff(third)), np.ones(3), "same") / 24
        self.cells[~(error <= _TABLE_ERROR * size)] = np.nan
        self.cells[[0, -1]] = np.nan  # all slopes beyond the table land here

    def __call__(self, y: Array) -> Array:
        """NaN where it has no answer."""
        if len(y) > _CHUNK:
            return np.concatenate([self(y[i : i + _CHUNK]) for i in range(0, len(y), _CHUNK)])
        within = y * self.per_unit
        nearest = np.rint(within)
        within -= nearest
        nearest += _CELLS_EACH_SIDE
        own = self.cells.take(nearest.astype(np.intp), axis=0, mode="clip").T
        x: Array = own[0] * within
        x += own[1]
        x *= within
        x += own[2]
        x *= within
        x += own[3]
        return x


class Inverter:
    """Starts from the last answer. If all entries share one function, it builds a table whenever
    Newton's method has cost as much as that would."""

    def __init__(self, slopes: Slopes) -> None:
        self.slopes = slopes
        self._shared = slopes.hull() if all(term.is_uniform for term in slopes.terms) else None
        self._table: Table | None = None
        self._spent, self._patience = 0, _TABLE_COST

    def __call__(self, y: Array, guess: Array | None) -> Array:
        """May lie beyond an entry's own ends, if those of other entries are wider."""
        if self._shared is None:
            return self.slopes.inverse(y, guess)
        if self._spent + len(y) >= self._patience:
            self._table = Table(self._shared, 1.5 * largest(y[np.isfinite(y)]) or 1.0)
            # Doubling keeps the cost of tables that do not help to a small share.
            self._spent, self._patience = 0, 2 * max(self._patience, len(y))
        if self._table is None:
            self._spent += len(y) + _CALL_COST
            return self._shared.inverse(y, guess)
        x = self._table(y)
        if np.isnan(x.dot(x)):
            shared = self._shared
            x = np.where(y == shared.at_low, shared.low, x)
            x = np.where(y == shared.at_high, shared.high, x)
            x[np.abs(x) >= FAR_OUT] = np.nan
            missed = np.flatnonzero(np.isnan(x))
            if len(missed):
                self._spent += len(missed) + _CALL_COST
                x[missed] = shared.inverse(y[missed], None if guess is None else guess[missed])
        return x

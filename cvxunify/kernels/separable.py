"""Ψ as a sum over entries, within a box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxunify.arrays import Array, Numbers, is_exactly, weighted_sum
from cvxunify.functions.separable import Scalar
from cvxunify.kernels.base import Face, Kernel


@dataclass(frozen=True)
class Curve:
    """weight·φ(scale·x + shift), for a smooth φ."""

    scalar: Scalar
    scale: Numbers
    shift: Numbers
    weight: Numbers

    def value(self, x: Array) -> float:
        return weighted_sum(self.weight, self.scalar.value(self.scale * x + self.shift))

    def prox(self, v: Array, step: Numbers) -> Numbers:
        if self._is_bare:
            return self.scalar.prox(v, step * self.weight)
        inner = self.scalar.prox(self.scale * v + self.shift, step * self.weight * self.scale**2)
        return (inner - self.shift) / self.scale

    @cached_property
    def _is_bare(self) -> bool:
        return is_exactly(self.scale, 1.0) and is_exactly(self.shift, 0.0)

    def _argument(self, x: Array) -> Numbers:
        return x if self._is_bare else self.scale * x + self.shift

    @property
    def is_uniform(self) -> bool:
        return all(isinstance(each, float) for each in (self.scale, self.shift, self.weight))

    def slope(self, x: Array) -> Numbers:
        return self.weight * self.scale * self.scalar.slope(self._argument(x))

    def curvature(self, x: Array) -> Numbers:
        return self.weight * self.scale**2 * self.scalar.curvature(self._argument(x))

    def inverse_slope(self, y: Array) -> Numbers:
        inner = self.scalar.inverse_slope(y / (self.weight * self.scale))
        return inner if self._is_bare else (inner - self.shift) / self.scale


class SeparableInBox(Kernel):
    """Σ_j weight_j·|x − centre_j|, plus an optional smooth curve, on lower ≤ x ≤ upper.

    `kinks` holds (centre, weight) pairs, with the centres ascending in every entry.
    """

    entrywise_steps = True

    def __init__(
        self,
        lower: Numbers = -np.inf,
        upper: Numbers = np.inf,
        kinks: Sequence[tuple[Numbers, Numbers]] = (),
        curve: Curve | None = None,
    ) -> None:
        self.lower, self.upper, self.kinks, self.curve = lower, upper, kinks, curve
        self.total_weight: Numbers = sum((weight for _, weight in kinks), 0.0)
        self.boxed = not (is_exactly(lower, -np.inf) and is_exactly(upper, np.inf))
        self.is_l1 = curve is None and len(kinks) == 1 and is_exactly(kinks[0][0], 0.0)

    def prox(self, v: Array, step: Numbers) -> Array:
        x: Array
        if self.is_l1:
            threshold = step * self.total_weight
            x = np.maximum(v, -threshold)
            np.subtract(v, np.minimum(x, threshold, out=x), out=x)
        else:
            # Left of every kink the slope is −total; each kink passed adds twice its weight.
            slope = -self.total_weight
            x = self._prox_of_curve(v - step * slope if self.kinks else v, step)
            for centre, weight in self.kinks:
                slope = slope + 2 * weight
                x = np.minimum(x, np.maximum(centre, self._prox_of_curve(v - step * slope, step)))
        return np.asarray(x.clip(self.lower, self.upper) if self.boxed else x)

    def _prox_of_curve(self, v: Array, step: Numbers) -> Numbers:
        return v if self.curve is None or not np.any(step) else self.curve.prox(v, step)

    def value(self, x: Array) -> float:
        if self.is_l1:
            return weighted_sum(self.total_weight, np.abs(x))
        kinked = sum(weighted_sum(weight, np.abs(x - centre)) for centre, weight in self.kinks)
        return kinked + (self.curve.value(x) if self.curve else 0.0)

    def minimum(self, s: Array) -> float:
        if self.is_l1 and not self.boxed:
            return 0.0 if (np.abs(s) <= self.total_weight).all() else -np.inf
        x = self.linear_argmin(s)
        return float(np.vdot(s, x)) + self.value(x) if np.isfinite(x).all() else -np.inf

    def linear_argmin(self, s: Array) -> Array:
        """A minimiser of ⟨s,x⟩ + Ψ(x), with infinite entries where there is none."""
        slope = s - self.total_weight
        x = self._argmin_of_piece(slope, self.kinks[0][0] if self.kinks else 0.0)
        for centre, weight in self.kinks:
            slope = slope + 2 * weight
            x = np.minimum(x, np.maximum(centre, self._argmin_of_piece(slope, centre)))
        return np.asarray(np.clip(x, self.lower, self.upper))

    def _argmin_of_piece(self, slope: Array, if_flat: Numbers) -> Numbers:
        if self.curve is not None:
            return self.curve.inverse_slope(-slope)
        return np.where(slope == 0, if_flat, np.copysign(np.inf, -slope))

    def slope_range(self) -> tuple[Numbers, Numbers]:
        """The slopes s for which `minimum` is finite, if there is no curve."""
        return (
            np.where(np.isinf(self.upper), -self.total_weight, -np.inf),
            np.where(np.isinf(self.lower), self.total_weight, np.inf),
        )

    def excess(self, s: Array) -> Array | None:
        if self.curve is not None:
            return None
        if not self.boxed:
            return np.asarray(np.abs(s) - self.total_weight)
        least, most = self.slope_range()
        return np.asarray(np.maximum(least - s, s - most))

    def face(self, x: Array, s: Array) -> Face | None:
        if self.curve is not None:
            return None
        left = right = np.zeros(x.shape)
        below, above = np.broadcast_to(self.lower, x.shape), np.broadcast_to(self.upper, x.shape)
        stuck = (x <= below) | (x >= above)
        for centre, weight in self.kinks:
            left = left + np.where(x > centre, weight, -weight)
            right = right + np.where(x >= centre, weight, -weight)
            below = np.where(x > centre, np.maximum(below, centre), below)
            above = np.where(x < centre, np.minimum(above, centre), above)
            stuck |= x == centre
        rises, falls = (s + right < 0) & (x < above), (s + left > 0) & (x > below)
        return Face(
            np.where(stuck & ~falls, x, below),
            np.where(stuck & ~rises, x, above),
            np.where(rises, right, left),
        )

    def rests_at_zero(self) -> bool:
        """Whether small slopes leave entries at exactly 0, so that a working set can skip them."""
        feasible = np.all(self.lower <= 0) and np.all(self.upper >= 0)
        sticky = self.is_l1 or (not self.kinks and self.curve is None and np.any(self.lower == 0))
        return bool(feasible and sticky)

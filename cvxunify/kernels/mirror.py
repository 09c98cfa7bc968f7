"""Closed forms for prox-functions other than the Euclidean one.

They work on ∇ω(z), so an entry too small for a float is not lost: it can come back.
"""

from functools import partial

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, Numbers, dot_rows
from cvxunify.errors import NoMinimiser
from cvxunify.functions.separable import Scalar
from cvxunify.kernels.base import Kernel
from cvxunify.kernels.separable import SeparableInBox
from cvxunify.linalg.roots import increasing_root

_WORST_MISS = 1e-9  # of a slab, relative to its terms; beyond it the point is not in Q


class MirrorKernel(Kernel):
    """`euclidean` is the kernel for the same Q and Ψ under ½‖x‖², which knows their minimum."""

    def __init__(self, euclidean: Kernel) -> None:
        self.euclidean = euclidean

    def minimum(self, s: Array) -> float | None:
        return self.euclidean.minimum(s)

    def excess(self, s: Array) -> Array | None:
        return self.euclidean.excess(s)


class EntropySimplex(MirrorKernel):
    """ω = Σ x log x on {x ≥ 0, Σx = total}, or Σx ≤ total if solid."""

    def __init__(self, euclidean: Kernel, total: Numbers, solid: bool) -> None:
        super().__init__(euclidean)
        self.total, self.solid = total, solid

    def mirror_prox(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        top = v.max(axis=1, keepdims=True)
        shifted = v - top
        z = np.exp(shifted)
        factor = self.total / z.sum(axis=1, keepdims=True)
        log_factor = np.log(factor)
        if self.solid:
            log_factor = np.minimum(log_factor, top - 1)
            factor = np.exp(log_factor)
        z *= factor
        shifted += log_factor + 1
        return z, shifted


class SeparableMirror(MirrorKernel):
    """ω = Σ φ(x_i) with ℓ1-like kinks on a box, cut by least ≤ ⟨normal,x⟩ ≤ most if given."""

    def __init__(
        self,
        euclidean: Kernel,
        scalar: Scalar,
        box: SeparableInBox,
        slab: tuple[Array, Numbers, Numbers] | None,
    ) -> None:
        super().__init__(euclidean)
        self.scalar, self.box, self.slab = scalar, box, slab
        self.entrywise_steps = slab is None

        def mirrored(x: Numbers) -> Numbers:
            x = np.asarray(x, dtype=float)
            return np.where(np.isinf(x), x, scalar.slope(x))

        with np.errstate(all="ignore"):
            kinks = [(mirrored(centre), weight) for centre, weight in box.kinks]
            self.mirrored_box = SeparableInBox(mirrored(box.lower), mirrored(box.upper), kinks)

    def _solve(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        mirror = self.mirrored_box.prox(v, step)
        return np.clip(self.scalar.inverse_slope(mirror), self.box.lower, self.box.upper), mirror

    def mirror_prox(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            z, mirror = self._solve(v, step) if self.slab is None else self._in_slab(v, step)
        if not np.isfinite(z).all():
            raise NoMinimiser("The subproblem is unbounded below: d grows too slowly for this s.")
        return z, mirror

    def _in_slab(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        assert self.slab is not None
        normal, least, most = self.slab
        slope, positive = self.scalar.slope, normal.min() > 0
        level = partial(dot_rows, normal)

        def shortfall(multiplier: Array) -> Array:
            reached = level(self._solve(v - multiplier * normal, step)[0])
            # The mirror image of the level is nearly linear in the multiplier.
            short = slope(target) - slope(reached) if positive else target - reached
            return np.where(binds, short, 0.0)

        unbound: Numbers = np.nan if np.all(least == most) else level(self._solve(v, step)[0])
        target = np.asarray(np.where(unbound > most, most, least))
        binds = ~np.logical_and(least <= unbound, unbound <= most)
        if positive:  # start where the largest entry alone reaches the target
            alone = ((v - slope(target / normal)) / normal).max(axis=1, keepdims=True)
            v = v - normal * np.where(binds, alone, 0.0)
        size = self.scalar.curvature(target) * target if positive else target
        noise = np.where(binds, 4 * EPS * np.abs(size), 0.0)
        width = 1 / np.abs(normal).max(axis=1, keepdims=True)
        for _ in range(3):  # a huge multiplier leaves rounding error, which another pass removes
            v = v - normal * increasing_root(shortfall, np.zeros(width.shape), width, noise)
            z, mirror = self._solve(v, step)
            terms = (np.abs(normal) * z).sum(axis=1, keepdims=True) + TINY
            miss = np.where(binds, np.abs(level(z) - target) / terms, 0.0)
            if (miss <= 400 * EPS).all():
                break
        if np.isfinite(z).all() and not (miss <= _WORST_MISS).all():
            raise NoMinimiser("The subproblem is too badly scaled: d is lost in rounding.")
        return z, mirror


class SquaredPNorm(MirrorKernel):
    """ω = ½‖x‖_p², whose gradient keeps signs, so thresholds apply in the mirror space."""

    def __init__(self, euclidean: SeparableInBox, p: float) -> None:
        super().__init__(euclidean)
        self.dual_exponent = p / (p - 1)

    def mirror_prox(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        mirror = self.euclidean.prox(v, step)
        q = self.dual_exponent
        top = np.maximum(np.abs(mirror).max(axis=1, keepdims=True), TINY)
        unit = np.abs(mirror) / top
        raised = unit ** (q - 1)
        total = np.maximum((raised * unit).sum(axis=1, keepdims=True), 1.0)
        return np.copysign(raised * (top * total ** (2 / q - 1)), mirror), mirror

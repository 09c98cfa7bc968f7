"""Logarithmic barriers of ellipsoids, paraboloids and second-order cones, in closed form.

Each quadric has d = −w·log(s − ‖u‖²/t) − ρw·log t. With λ = w/(s − ‖u‖²/t) and q = ‖v_u‖²/4, the
equation ∇d = v gives u = t·v_u/2λ, and

    paraboloid, t = 1:        λ = −v_s
    rotated cone:             λ = −v_s                        t = ρw/(−v_t − q/λ)
    ellipsoid, s = α, t = 1:  αλ² − wλ − q = 0
    cone, s = αt:             α(1+ρ)λ² + v_t·λ + (1−ρ)q = 0    t = w/(αλ − q/λ)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cvxunify.arrays import CANCELLED, TINY, AnyMatrix, Array, largest
from cvxunify.kernels.mirror_map import MirrorMap, Reply

_COMPLEX_STEP = 1e-30  # relative; nothing cancels, so it may be far below rounding


@dataclass(eq=False)
class QuadricMap(MirrorMap):
    """Each entry of scale·(x − centre) is an s, a t, or part of a u, of one quadric."""

    scale: Array
    centre: Array
    owner: Array
    signs: Array
    """The quadric of each entry, and the sign that Q gives to an entry of u − centre, or 0. The
    other arrays have a number for each quadric."""
    s: Array
    t: Array
    """The entries that s and t are, or −1."""
    alpha: Array
    w: Array
    rho: Array

    rules = ("derived_newton",)

    @cached_property
    def _sums(self) -> AnyMatrix:
        """Over each u."""
        in_u = np.setdiff1d(np.arange(len(self.owner)), np.append(self.s, self.t))
        places = self.owner[in_u], in_u
        return sparse.csr_array((np.ones(len(in_u)), places), (len(self.s), len(self.owner)))

    @cached_property
    def _offsets(self) -> tuple[Array, Array, Array]:
        """The sizes of the centre in u, s and t, whose rounding moves the slack."""
        sizes = np.append(np.abs(self.scale * self.centre), 0.0)
        return np.sqrt(self._sums @ sizes[:-1] ** 2), sizes[self.s], sizes[self.t]

    def _point(self, v: Array) -> Array:
        """Analytic in v, so that a complex step differentiates it."""
        y, alpha, w, rho = v / self.scale, self.alpha, self.w, self.rho
        has_s, has_t = self.s >= 0, self.t >= 0
        q, v_t = self._sums @ (y * y) / 4, y[self.t]
        of_cone = (np.sqrt(v_t**2 - 4 * alpha * (1 - rho**2) * q) - v_t) / (1 + rho)
        of_ellipsoid = w + np.sqrt(w**2 + 4 * alpha * q)
        lam = np.where(has_s, -y[self.s], np.where(has_t, of_cone, of_ellipsoid) / (2 * alpha))
        room = np.where(has_s, -v_t, alpha * lam) - q / lam
        if not ((lam.real > 0) & (~has_t | (room.real > CANCELLED * (q / lam).real))).all():
            return v + np.inf
        t = np.where(has_t, np.where(has_s, rho * w, w) / room, 1.0)
        slack, height = w / lam, t * q / lam**2
        y *= (t / (2 * lam) * self._kept(slack.real, np.abs(height), t.real))[self.owner]
        y[self.s[has_s]], y[self.t[has_t]] = (slack + height)[has_s], t[has_t]
        return np.asarray(self.centre + y / self.scale)

    def _kept(self, slack: Array, height: Array, t: Array) -> Array:
        """The fraction of u that leaves a slack above rounding. `height` is ‖u‖²/t."""
        in_u, in_s, in_t = self._offsets
        noise = CANCELLED * (height * (1 + in_t / t) + np.sqrt(height / t) * in_u + in_s)
        return np.asarray(1 - np.clip((noise - slack) / (height + TINY), 0.0, 1.0))

    def solve(self, v: Array, weight: float) -> Reply:
        free = self.signs * v >= 0
        v = v * free

        def product(row: Array) -> Array:
            step = _COMPLEX_STEP * (largest(v) or 1.0) / (largest(row) or 1.0)
            return np.asarray(self._point(v + 1j * step * row * free).imag / step)

        return Reply(self._point(v), v, lambda: lambda rows: np.array(list(map(product, rows))))

    def central(self) -> Array:
        return np.asarray(self.scale * (self._sums.sum(axis=0) - 1))

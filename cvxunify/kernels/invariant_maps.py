"""Mirror maps of functions of norms and of spectra: solve for those, and keep directions."""

import numpy as np

from cvxunify.arrays import TINY, Array, Numbers, all_finite, is_exactly, symmetric_part
from cvxunify.kernels.mirror_map import DIFFERENCE_STEP, Derivative, MirrorMap, Reply, times
from cvxunify.kernels.separable import SeparableInBox


class _Wrapper(MirrorMap):
    def __init__(self, rule: str, inner: MirrorMap) -> None:
        self.inner, self.iterative = inner, inner.iterative
        self.rules = (rule, *(name for name in inner.rules if name == "multipliers"))


class NormMap(_Wrapper):
    """d is a function of the p-norms of groups of x − centre, and `inner` is its map on them.

    `signs` holds an ℓ1 term and sign constraints, which such a gradient passes on unchanged.
    """

    def __init__(
        self, inner: MirrorMap, group: Array, p: float, centre: Numbers, signs: SeparableInBox
    ) -> None:
        super().__init__("derived_norm", inner)
        self.group, self.q, self.centre, self.signs = group, p / (p - 1), centre, signs
        self._order = np.argsort(group, kind="stable")
        self._starts = np.flatnonzero(np.diff(group[self._order], prepend=-1))
        self._single = len(self._starts) == 1

    def _each(self, operation: np.ufunc, values: Array) -> Array:
        """Reduce each group, along the last axis."""
        ordered = values if self._single else values[..., self._order]
        return np.asarray(operation.reduceat(ordered, self._starts, axis=-1))

    def _spread(self, values: Array) -> Array:
        return values if self._single else values[..., self.group]

    def solve(self, v: Array, weight: float) -> Reply:
        q, signs = self.q, self.signs
        y = signs.prox(v, weight) if signs.boxed or signs.kinks else v
        sizes = np.abs(y)
        top = np.maximum(self._each(np.maximum, sizes), TINY)
        norms = top * self._each(np.add, (sizes / self._spread(top)) ** q) ** (1 / q)
        unit = y / self._spread(np.maximum(norms, TINY))
        direction = unit if q == 2 else np.copysign(np.abs(unit) ** (q - 1), unit)
        radii, slopes, of_radii = self.inner.solve(norms, weight)
        z = self._spread(radii) * direction

        def derivative() -> Derivative:
            if not norms.all():
                return self.differenced(v, weight, z + self.centre)
            inner, turning = of_radii(), self._spread((q - 1) * radii / norms)
            free = (y != 0) | (v == 0)
            bend = free * np.maximum(np.abs(unit), DIFFERENCE_STEP) ** (q - 2)

            def product(rows: Array) -> Array:
                along = self._each(np.add, rows * direction)
                across = bend * rows - self._spread(along) * direction
                return np.asarray(self._spread(times(inner, along)) * direction + turning * across)

            return product

        moved = z if is_exactly(self.centre, 0.0) else z + self.centre
        return Reply(moved, self._spread(slopes) * unit, derivative)

    def central(self) -> Array:
        ones = np.ones(len(self.group))
        return self._spread(self.inner.central() / self._each(np.add, ones) ** (1 / self.q)) * ones


class EigenvalueMap(_Wrapper):
    """d is a symmetric function of the eigenvalues of a symmetric matrix."""

    def __init__(self, inner: MirrorMap, order: int) -> None:
        super().__init__("derived_eigenvalues", inner)
        self.order = order

    def solve(self, v: Array, weight: float) -> Reply:
        if not all_finite(v):
            return Reply(v, v, lambda: v)
        order = self.order
        values, vectors = np.linalg.eigh(symmetric_part(v.reshape(order, order)))
        spectrum, slopes, of_spectrum = self.inner.solve(values, weight)

        def rebuilt(diagonal: Array) -> Array:
            return symmetric_part((vectors * diagonal) @ vectors.T).ravel()

        def derivative() -> Derivative:
            """Daleckii and Krein's divided differences."""
            inner = times(of_spectrum(), np.eye(order))
            gaps = values[:, None] - values
            tied = np.abs(gaps) <= DIFFERENCE_STEP * np.abs(values)
            limits = symmetric_part(inner.diagonal() - inner)
            rates = np.where(tied, limits, (spectrum[:, None] - spectrum) / gaps)
            own = np.arange(order)

            def product(rows: Array) -> Array:
                turned = vectors.T @ symmetric_part(rows.reshape(-1, order, order)) @ vectors
                moved = turned * rates
                moved[:, own, own] = turned[:, own, own] @ inner
                return np.asarray(vectors @ moved @ vectors.T).reshape(rows.shape)

            return product

        return Reply(rebuilt(spectrum), rebuilt(slopes), derivative)

    def central(self) -> Array:
        return np.diag(self.inner.central()).ravel()


class SingularValueMap(_Wrapper):
    def __init__(self, inner: MirrorMap, shape: tuple[int, int]) -> None:
        super().__init__("derived_singular_values", inner)
        self.shape = shape

    def solve(self, v: Array, weight: float) -> Reply:
        if not all_finite(v):
            return Reply(v, v, lambda: v)
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        spectrum, slopes, _ = self.inner.solve(values, weight)
        z, mirror = (((left * each) @ right).ravel() for each in (spectrum, slopes))
        return Reply(z, mirror, lambda: self.differenced(v, weight, z))

    def central(self) -> Array:
        return np.ravel(np.eye(*self.shape) * self.inner.central()[0])

"""A kernel for vectors, applied to the eigenvalues or singular values of matrices."""

import numpy as np

from cvxunify.arrays import EPS, Array, Numbers, largest, symmetric_part
from cvxunify.kernels.base import Kernel
from cvxunify.kernels.separable import SeparableInBox
from cvxunify.linalg.spectra import (
    from_eigenvalues,
    map_eigenvalues,
    map_singular_values,
    singular_values,
)

_SAME_DIRECTION = 4 * EPS


class OnEigenvalues(Kernel):
    """Each row is a square matrix. Its skew part is zero if `symmetric`, and free otherwise."""

    def __init__(self, inner: Kernel, order: int, symmetric: bool) -> None:
        self.inner, self.shape, self.symmetric = inner, (-1, order, order), symmetric

    def _symmetrised(self, rows: Array) -> Array:
        return symmetric_part(rows.reshape(self.shape))

    def prox(self, v: Array, step: Numbers) -> Array:
        return map_eigenvalues(
            v.reshape(self.shape), lambda v: self.inner.prox(v, step), not self.symmetric
        )

    def _spectrum(self, s: Array) -> Array | None:
        part = self._symmetrised(s)
        if not self.symmetric and not np.array_equal(part.ravel(), s.ravel()):
            return None
        return np.linalg.eigvalsh(part)

    def minimum(self, s: Array) -> float | None:
        spectrum = self._spectrum(s)
        return -np.inf if spectrum is None else self.inner.minimum(spectrum)

    def excess(self, s: Array) -> Array | None:
        spectrum = self._spectrum(s)
        each = None if spectrum is None else self.inner.excess(spectrum)
        return None if each is None else each.max(axis=1)


class MirrorOnEigenvalues(OnEigenvalues):
    """The same for a geometry such as von Neumann's, whose gradient is spectral too."""

    def mirror_prox(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._symmetrised(v))
        z, mirror = self.inner.mirror_prox(values, step)
        return from_eigenvalues(vectors, z), from_eigenvalues(vectors, mirror)


class Symmetrised(Kernel):
    """A separable kernel with symmetric data, on symmetric matrices."""

    def __init__(self, inner: Kernel, order: int) -> None:
        self.inner, self.order = inner, order

    def _symmetrised(self, rows: Array) -> Array:
        return symmetric_part(rows.reshape(-1, self.order, self.order)).reshape(rows.shape)

    def prox(self, v: Array, step: Numbers) -> Array:
        return self.inner.prox(self._symmetrised(v), step)

    def minimum(self, s: Array) -> float | None:
        return self.inner.minimum(self._symmetrised(s))

    def excess(self, s: Array) -> Array | None:
        return self.inner.excess(self._symmetrised(s))


class OnSingularValues(Kernel):
    """Each row is a matrix of this shape."""

    def __init__(self, inner: Kernel, shape: tuple[int, int]) -> None:
        self.inner, self.shape = inner, (-1, *shape)
        self._thresholds = isinstance(inner, SeparableInBox) and inner.is_l1 and not inner.boxed
        self._known: tuple[Array, Array] | None = None

    def prox(self, v: Array, step: Numbers) -> Array:
        matrices = v.reshape(self.shape)
        return map_singular_values(matrices, lambda v: self.inner.prox(v, step), self._thresholds)

    def _spectrum(self, s: Array) -> Array:
        """A bound asks about one slope, and then about a shorter one."""
        if self._known is not None and self._known[0].shape == s.shape:
            earlier, spectrum = self._known
            ratio = largest(s) / (largest(earlier) or 1.0)
            if largest(s - ratio * earlier) <= _SAME_DIRECTION * largest(s) < np.inf:
                return ratio * spectrum
        self._known = s.copy(), singular_values(s.reshape(self.shape), self._thresholds)
        return self._known[1]

    def minimum(self, s: Array) -> float | None:
        return self.inner.minimum(self._spectrum(s))

    def excess(self, s: Array) -> Array | None:
        each = self.inner.excess(self._spectrum(s))
        return None if each is None else each.max(axis=1)

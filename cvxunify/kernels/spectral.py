"""A kernel for vectors, applied to the eigenvalues or singular values of matrices."""

import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, TINY, Array, Numbers, largest, symmetric_part
from cvxunify.kernels.base import Kernel
from cvxunify.kernels.separable import Separable

_SAME_DIRECTION = 4 * EPS
# A share of the Frobenius norm, above which the Gram matrix errs by under 1e-12 of that norm.
_BLURRED_BELOW = 2e-4


def with_spectrum(left: Array, values: Array, right: Array) -> Array:
    """left·diag(values)·right for a stack of matrices, one flat row each; skips zero values."""
    used = values.any(axis=0)
    if not used.all():
        left, values, right = left[:, :, used], values[:, used], right[:, used]
    return np.asarray((left * values[:, None]) @ right).reshape(len(values), -1)


class OnEigenvalues(Kernel):
    """Each row is a square matrix. Its skew part is zero if `symmetric`, and free otherwise."""

    def __init__(self, inner: Kernel, order: int, symmetric: bool) -> None:
        self.inner, self.shape, self.symmetric = inner, (-1, order, order), symmetric

    def _symmetrised(self, rows: Array) -> Array:
        return symmetric_part(rows.reshape(self.shape))

    def _rebuild(self, vectors: Array, values: Array) -> Array:
        product = with_spectrum(vectors, values, vectors.swapaxes(1, 2))
        return self._symmetrised(product).reshape(product.shape)

    def prox(self, v: Array, step: Numbers) -> Array:
        part = self._symmetrised(v)
        values, vectors = np.linalg.eigh(part)
        x = self._rebuild(vectors, self.inner.prox(values, step))
        return x if self.symmetric else x + (v - part.reshape(v.shape))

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
        return self._rebuild(vectors, z), self._rebuild(vectors, mirror)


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
    """An eigendecomposition of XᵀX takes a third of the time of an SVD, but blurs the singular
    values far below the largest. The nuclear norm sets those to 0, and so can mostly use it."""

    def __init__(self, inner: Kernel, shape: tuple[int, int]) -> None:
        self.inner, self.shape = inner, (-1, *shape)
        self._thresholds = isinstance(inner, Separable) and inner.is_l1 and not inner.boxed
        self._known: tuple[Array, Array] | None = None

    def _gram(self, rows: Array) -> tuple[Array, Array]:
        """The matrices, turned to be tall, and their Gram matrices."""
        tall = rows.reshape(self.shape)
        tall = tall.swapaxes(1, 2) if self.shape[1] < self.shape[2] else tall
        return tall, tall.swapaxes(1, 2) @ tall

    def _suits_gram(self, rows: Array) -> bool:
        return self._thresholds and 1 / FAR_OUT < largest(rows) < FAR_OUT

    def prox(self, v: Array, step: Numbers) -> Array:
        if self._suits_gram(v):
            tall, gram = self._gram(v)
            blurred = _BLURRED_BELOW * np.sqrt(gram.trace(axis1=1, axis2=2))[:, None]
            if not self.inner.prox(np.repeat(blurred, gram.shape[1], axis=1), step).any():
                squares, right = np.linalg.eigh(gram)
                values = np.sqrt(np.maximum(squares, TINY))
                shares = self.inner.prox(values, step) / values
                x = with_spectrum(tall @ right, shares, right.swapaxes(1, 2)).reshape(tall.shape)
                return (x.swapaxes(1, 2) if self.shape[1] < self.shape[2] else x).reshape(v.shape)
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        return with_spectrum(left, self.inner.prox(values, step), right)

    def _spectrum(self, s: Array) -> Array:
        """A bound asks about one slope, and then about a shorter one."""
        if self._known is not None and self._known[0].shape == s.shape:
            earlier, spectrum = self._known
            ratio = largest(s) / (largest(earlier) or 1.0)
            if largest(s - ratio * earlier) <= _SAME_DIRECTION * largest(s) < np.inf:
                return ratio * spectrum
        self._known = s.copy(), self._singular_values(s)
        return self._known[1]

    def _singular_values(self, s: Array) -> Array:
        if self._suits_gram(s):  # only the largest value matters then
            return np.asarray(np.sqrt(np.maximum(np.linalg.eigvalsh(self._gram(s)[1]), 0.0)))
        return np.linalg.svd(s.reshape(self.shape), compute_uv=False)

    def minimum(self, s: Array) -> float | None:
        return self.inner.minimum(self._spectrum(s))

    def excess(self, s: Array) -> Array | None:
        each = self.inner.excess(self._spectrum(s))
        return None if each is None else each.max(axis=1)

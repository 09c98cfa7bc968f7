"""Maps of the eigenvalues and of the singular values of a stack of matrices."""

from collections.abc import Callable

import numpy as np

from cvxunify.arrays import FAR_OUT, TINY, Array, largest, symmetric_part

# A share of the Frobenius norm, above which the Gram matrix errs by under 1e-12 of that norm.
_BLURRED_BELOW = 2e-4


def with_spectrum(left: Array, values: Array, right: Array) -> Array:
    """left·diag(values)·right for a stack of matrices, one flat row each; skips zero values."""
    used = values.any(axis=0)
    if not used.all():
        left, values, right = left[:, :, used], values[:, used], right[:, used]
    return np.asarray((left * values[:, None]) @ right).reshape(len(values), -1)


def from_eigenvalues(vectors: Array, values: Array) -> Array:
    """Exactly symmetric, as flat rows."""
    product = with_spectrum(vectors, values, vectors.swapaxes(1, 2))
    return symmetric_part(product.reshape(vectors.shape)).reshape(product.shape)


def map_eigenvalues(matrices: Array, function: Callable[[Array], Array], skew: bool) -> Array:
    """Of their symmetric parts, as flat rows. The `skew` parts are kept, or else dropped."""
    part = symmetric_part(matrices)
    values, vectors = np.linalg.eigh(part)
    x = from_eigenvalues(vectors, function(values))
    return x + (matrices - part).reshape(x.shape) if skew else x


def _gram(matrices: Array) -> tuple[Array, Array] | None:
    """The matrices, turned to be tall, and their Gram matrices, unless those would overflow."""
    tall = matrices.swapaxes(1, 2) if matrices.shape[1] < matrices.shape[2] else matrices
    return (tall, tall.swapaxes(1, 2) @ tall) if 1 / FAR_OUT < largest(tall) < FAR_OUT else None


def singular_values(matrices: Array, only_the_largest: bool = False) -> Array:
    """In no given order. With `only_the_largest`, small ones blur: see `map_singular_values`."""
    if only_the_largest and (found := _gram(matrices)):
        return np.asarray(np.sqrt(np.maximum(np.linalg.eigvalsh(found[1]), 0.0)))
    return np.linalg.svd(matrices, compute_uv=False)


def map_singular_values(
    matrices: Array, function: Callable[[Array], Array], thresholds: bool = False
) -> Array:
    """As flat rows. An eigendecomposition of XᵀX takes a third of the time of an SVD, but blurs the
    singular values far below the largest. A function that `thresholds` may set those to 0."""
    if thresholds and (found := _gram(matrices)):
        tall, gram = found
        blurred = _BLURRED_BELOW * np.sqrt(gram.trace(axis1=1, axis2=2))[:, None]
        if not function(np.repeat(blurred, gram.shape[1], axis=1)).any():
            squares, right = np.linalg.eigh(gram)
            values = np.sqrt(np.maximum(squares, TINY))
            x = with_spectrum(tall @ right, function(values) / values, right.swapaxes(1, 2))
            x = x.reshape(tall.shape)
            return (x if tall is matrices else x.swapaxes(1, 2)).reshape(len(x), -1)
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return with_spectrum(left, function(values), right)

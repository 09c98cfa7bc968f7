"""Rules for functions of matrices. Each row of an argument is one flattened matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from cvxunify.arrays import Array, Numbers, symmetric_part
from cvxunify.autodiff.rules import Rule
from cvxunify.kernels.spectral import with_spectrum


class Spectral(Rule):
    """A rule for vectors, applied to eigenvalues of the symmetric part or to singular values."""

    def __init__(self, inner: Rule, shape: tuple[int, int], singular: bool) -> None:
        self.inner, self.shape, self.singular = inner, shape, singular
        self.name = ("singular " if singular else "eigen ") + inner.name
        self.smooth, self.steep, self.conic = inner.smooth, inner.steep, inner.conic
        self.floor = 0.0 if inner.floor == 0 else -np.inf

    def _matrices(self, rows: Array) -> Array:
        matrices = rows.reshape(-1, *self.shape)
        return matrices if self.singular else symmetric_part(matrices)

    def value(self, *args: Array) -> Numbers:
        matrices = self._matrices(args[0])
        if not np.isfinite(matrices).all():
            return np.full(len(matrices), np.inf)
        if self.singular:
            return self.inner.value(np.linalg.svd(matrices, compute_uv=False))
        return self.inner.value(np.linalg.eigvalsh(matrices))

    def partials(self, value: Array, *args: Array) -> list[Any]:
        if not np.isfinite(value).all():
            return [np.full(args[0].shape, np.nan)]
        if self.singular:
            left, spectrum, right = np.linalg.svd(self._matrices(args[0]), full_matrices=False)
        else:
            spectrum, left = np.linalg.eigh(self._matrices(args[0]))
            right = left.swapaxes(1, 2)
        return [with_spectrum(left, self.inner.partials(value, spectrum)[0], right)]


def _cholesky(row: Array, order: int) -> Array | None:
    matrix = symmetric_part(row.reshape(order, order))
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    return None if failed else factor


@dataclass
class NegLogDet(Rule):
    order: int
    name, steep = "eigen -log", True

    def value(self, *args: Array) -> Numbers:
        factor = _cholesky(args[0], self.order)
        return np.array([np.inf if factor is None else -2 * np.log(factor.diagonal()).sum()])

    def partials(self, value: Array, *args: Array) -> list[Any]:
        factor = _cholesky(args[0], self.order)
        if factor is None:
            return [np.full(args[0].shape, np.nan)]
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        return [-(inverse.T @ inverse).reshape(1, -1)]


@dataclass
class MatrixFraction(Rule):
    """tr(Xᵀ P⁻¹ X)."""

    order: int
    name, steep, floor = "matrix_frac", True, 0.0

    def _solved(self, x: Array, p: Array) -> Array:
        factor = _cholesky(p, self.order)
        columns = x.reshape(self.order, -1)
        if factor is None:
            return np.full(columns.shape, np.nan)
        return np.asarray(linalg.cho_solve((factor, True), columns, check_finite=False))

    def value(self, *args: Array) -> Numbers:
        return args[0] @ self._solved(*args).ravel()

    def partials(self, value: Array, *args: Array) -> list[Any]:
        solved = self._solved(*args)
        return [2 * solved.reshape(1, -1), -(solved @ solved.T).reshape(1, -1)]

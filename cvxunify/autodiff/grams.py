"""Weighted products of a matrix's columns with each other."""

import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array, Numbers
from cvxunify.autodiff.operators import Operator, dense, scale_rows


def gram(matrix: AnyMatrix, weights: Numbers) -> Array:
    """matrixᵀ·diag(weights)·matrix for non-negative weights."""
    if not isinstance(weights, np.ndarray):
        return np.asarray(weights * dense(matrix.T @ matrix))
    if sparse.issparse(matrix):
        return dense(matrix.T @ scale_rows(matrix, weights))
    used = slice(None) if weights.all() else np.flatnonzero(weights)
    scaled = scale_rows(matrix[used], np.sqrt(weights[used]))
    return dense(scaled.T @ scaled)


def column_squares(matrix: AnyMatrix, weights: Numbers) -> Array:
    if sparse.issparse(matrix):
        return np.asarray(matrix.power(2).T @ np.broadcast_to(weights, matrix.shape[:1]))
    if isinstance(weights, float):
        return np.asarray(weights * np.einsum("ij,ij->j", matrix, matrix))
    return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))


class KeptGram:
    """The latest Gram matrix under fixed weights, so that the next costs only its new columns.

    Columns go by their `names` in the whole problem, so that working sets can share it.
    """

    def __init__(self, weights: Numbers) -> None:
        self.weights, self.names, self.kept = weights, np.zeros(0, int), np.zeros((0, 0))

    def block(self, operator: Operator, columns: Array, names: Array) -> Array:
        """For these columns of the operator. `names` ascend, and the result is read-only."""
        new = np.flatnonzero(~np.isin(names, self.names))
        if 2 * len(new) >= len(names):  # symmetry saves as much as what is kept would
            block = gram(operator.matrix(columns), self.weights)
        else:
            place = np.searchsorted(self.names, names).clip(max=len(self.names) - 1)
            block = self.kept.take(place, 0).take(place, 1)
            if not len(new):
                return block
            matrix = operator.matrix(columns)
            block[new] = dense(scale_rows(matrix[:, new], self.weights).T @ matrix)
            block[:, new] = block[new].T
        self.names, self.kept = names, block
        return block

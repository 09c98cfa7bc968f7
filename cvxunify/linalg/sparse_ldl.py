"""LDLᵀ of sparse matrices that share a pattern, which is ordered and analysed only once."""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.linalg.costs import ENTRY, MOVE, ROW


class SparseLDL:
    """It does not pivot, so the matrices have to be positive definite or quasi-definite."""

    def __init__(self, rows: Array, columns: Array, values: Array, size: int) -> None:
        """The upper triangle with all of its diagonal, sorted by columns. Raises `RuntimeError`
        for a pivot of 0."""
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._matrix = sparse.csc_matrix((values, rows, starts), (size, size))
        self._solver = qdldl.Solver(self._matrix, upper=True)
        counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        self.column = float(counts @ counts / max(counts.sum(), 1.0))
        """The length of the columns that most of the work goes into."""
        self.seconds = float(ENTRY / 2 * counts @ counts + MOVE * counts.sum() + 2 * ROW * size)
        """An estimate, for one factorisation."""

    def factor(self, values: Array) -> Callable[[Array], Array]:
        def solve(right: Array) -> Array:
            if self._matrix.data is not values:  # there is room for only one factor
                self._matrix.data = values
                self._solver.update(self._matrix, upper=True)
            if right.ndim == 1:
                return np.asarray(self._solver.solve(right))
            return np.array([self._solver.solve(each) for each in right.T]).T.reshape(right.shape)

        return solve

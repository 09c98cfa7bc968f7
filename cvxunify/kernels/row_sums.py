"""c(x) = Σ w_i·φ_i(a_iᵀx + b_i) on one explicit matrix, whose Hessian is Aᵀ·diag(w·φ″)·A."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cvxunify.arrays import FAR_OUT, AnyMatrix, Array
from cvxunify.functions.scalars import NegLog, NegLog1p
from cvxunify.functions.separable import Scalar
from cvxunify.kernels.smooth_map import Hessian
from cvxunify.linalg.normal_equations import NormalEquations

_Log = NegLog | NegLog1p


class RowSum:
    is_quadratic = False

    def __init__(self, A: AnyMatrix, b: Array, terms: Sequence[tuple[Scalar, Array]]) -> None:
        """Each term is a φ, and the weights of the next rows."""
        self.A, self.transposed, self.b = A, A.T.tocsr(), b
        ends = np.cumsum([len(w) for _, w in terms])
        self.terms = [(f, w, slice(j - len(w), j)) for (f, w), j in zip(terms, ends, strict=True)]
        logs = np.concatenate([w * isinstance(f, _Log) for f, w in terms])
        self.logs = logs if logs.any() else None

    @cached_property
    def _equations(self) -> NormalEquations:
        return NormalEquations(self.A)

    def gradient(self, x: Array) -> Array:
        y = self.A @ x + self.b
        for scalar, weights, rows in self.terms:
            # Only a logarithm's slope is sure to be infinite beyond the domain.
            if not (isinstance(scalar, _Log) or np.isfinite(np.sum(scalar.value(y[rows])))):
                return x + np.nan
            y[rows] = weights * scalar.slope(y[rows])
        return np.asarray(self.transposed @ y)

    def hessian(self, x: Array) -> Hessian:
        y = self.A @ x + self.b
        for scalar, weights, rows in self.terms:
            y[rows] = weights * np.minimum(scalar.curvature(y[rows]), FAR_OUT)
        return Hessian(self._equations, y, self.logs)

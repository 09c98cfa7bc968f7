"""A CVXPY atom for matrices that are known only by their products, or too large to copy."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxunify.arrays import all_finite
from cvxunify.autodiff.algebra import from_data
from cvxunify.autodiff.operators import Implicit, Operator
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import AffineAtom
from cvxunify.errors import ModelError

_TRANSPOSE_MISS = 1e-5  # an operator may work in single precision


class MatVec(AffineAtom):  # type: ignore[misc]
    """The CVXPY atom for a linear map that is known by its products."""

    def __init__(self, x: Expression, operator: Any) -> None:
        """`operator` is a `LinearOperator`, or a matrix of floats."""
        self.operator = operator
        super().__init__(x)

    def shape_from_args(self) -> tuple[int]:
        return (int(self.operator.shape[0]),)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def name(self) -> str:
        rows, columns = self.operator.shape
        return f"matvec([{rows}x{columns}], {self.args[0].name()})"

    def get_data(self) -> list[Any]:
        return [self.operator]

    def numeric(self, values: list[Any]) -> Any:
        return self.operator @ values[0]

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.operator, LinearOperator)

    def compiled(self) -> Operator:
        own = self.operator
        if self.is_implicit:
            return Implicit(own.matvec, own.rmatvec, own.shape)
        return from_data(own)

    def graph_implementation(self, arg_objs: list[Any], shape: Any, data: Any = None) -> Any:
        """Only a conic solver asks for this, and it needs the entries."""
        product = cp.Constant(self.compiled().matrix()) @ self.args[0]
        return product.graph_implementation([product.args[0].canonical_form[0], *arg_objs], shape)


def matvec(operator: Any, x: Expression) -> Expression:
    """`operator @ x` for a SciPy `LinearOperator`, or a PyLops one, and a vector expression.

    An array or a sparse matrix is used where it lies, whereas CVXPY's `@` copies it.
    """
    matrix = operator if sparse.issparse(operator) or isinstance(operator, np.ndarray) else None
    try:
        operator = aslinearoperator(operator)
    except (TypeError, ValueError):
        raise ModelError(
            f"matvec takes a LinearOperator or a matrix first, not {type(operator).__name__}. Wrap "
            "a pair of functions in scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)."
        ) from None
    if not isinstance(x, cp.Expression):
        raise ModelError("matvec multiplies a CVXPY expression. For an array, write operator @ x.")
    if x.shape != (operator.shape[1],):
        raise ModelError(
            f"An operator of shape {operator.shape} cannot multiply an expression of shape "
            f"{x.shape}. Pass a vector, such as cp.vec(X, order='C')."
        )
    if operator.dtype.kind == "c":
        raise ModelError("The operator is complex. Stack its real and imaginary parts instead.")
    if matrix is not None:
        return MatVec(x, _of_floats(matrix.reshape(operator.shape) if matrix.ndim < 2 else matrix))
    _check_transpose(operator)
    return MatVec(x, operator)


def _check_transpose(operator: Any) -> None:
    """The dot-product test: ⟨Av, u⟩ = ⟨v, Aᵀu⟩. Every bound rests on it."""
    rng = np.random.default_rng(0)
    u, v = (rng.standard_normal(size) for size in operator.shape)
    try:
        back = np.ravel(operator.rmatvec(u.copy()))
    except NotImplementedError:
        raise ModelError(
            "The operator has no transpose, which gradients need. Give it an rmatvec."
        ) from None
    image = np.ravel(operator.matvec(v.copy()))
    typical = np.linalg.norm(image) + np.linalg.norm(back)  # of either inner product
    if not abs(image @ u - v @ back) <= _TRANSPOSE_MISS * typical:
        raise ModelError(
            f"The operator's rmatvec is not the transpose of its matvec: for random u and v, "
            f"<Av, u> = {image @ u:.6g} but <v, A'u> = {v @ back:.6g}. Check its scale (the "
            "transpose of a transform is seldom its inverse), and that both are linear."
        )


def _of_floats(matrix: Any) -> Any:
    if sparse.issparse(matrix):
        matrix = sparse.csc_array(matrix, dtype=float)
        entries = matrix.data
    else:
        matrix = np.asarray(matrix, dtype=float)
        matrix = matrix if matrix.flags.forc else matrix.copy()
        entries = matrix.ravel(order="K")
    if not all_finite(entries):
        raise ModelError("The matrix has NaN or infinite entries. Remove or replace them.")
    return matrix

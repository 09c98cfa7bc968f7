"""A CVXPY atom for matrices that are known only by their products, or too large to copy."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxunify.arrays import Array, all_finite, largest
from cvxunify.autodiff.algebra import from_data
from cvxunify.autodiff.operators import Implicit, Operator, Product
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

    def shape_from_args(self) -> tuple[int, ...]:
        return (int(self.operator.shape[0]), *self.args[0].shape[1:])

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
        if self.is_implicit and np.ndim(values[0]) > 1:
            return _by_columns(self.operator.matvec, values[0])
        return self.operator @ values[0]

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.operator, LinearOperator)

    def _on_vectors(self) -> Operator:
        own = self.operator
        return Implicit(own.matvec, own.rmatvec, own.shape) if self.is_implicit else from_data(own)

    def compiled(self) -> Operator:
        own, shape = self.operator, self.args[0].shape
        if len(shape) == 1:
            return self._on_vectors()
        if not self.is_implicit:
            return Product(own, shape, on_left=True)
        return Implicit(
            lambda x: _by_columns(own.matvec, x.reshape(shape)),
            lambda y: _by_columns(own.rmatvec, y.reshape(self.shape)),
            (self.size, self.args[0].size),
        )

    def graph_implementation(self, arg_objs: list[Any], shape: Any, data: Any = None) -> Any:
        """Only a conic solver asks for this, and it needs the entries."""
        product = cp.Constant(self._on_vectors().matrix()) @ self.args[0]
        return product.graph_implementation([product.args[0].canonical_form[0], *arg_objs], shape)


def _by_columns(product: Any, matrix: Array) -> Array:
    """A user's matvec need not expect the columns of shape (n, 1) that SciPy would hand it."""
    return np.column_stack([product(column) for column in np.ascontiguousarray(matrix.T)])


class _InRealNumbers(LinearOperator):  # type: ignore[misc]
    """A complex operator, from the real part of x, and its imaginary part below that if it
    `has_both`, to the two parts of the product."""

    def __init__(self, operator: Any, has_both: bool) -> None:
        self.operator, self.has_both = operator, has_both
        super().__init__(float, (2 * operator.shape[0], (1 + has_both) * operator.shape[1]))

    def _matvec(self, x: Array) -> Array:
        x = np.ravel(x)
        y = self.operator.matvec(_joined(x) if self.has_both else x)
        return np.concatenate([y.real, y.imag])

    def _rmatvec(self, y: Array) -> Array:
        x = self.operator.rmatvec(_joined(np.ravel(y)))
        return np.concatenate([x.real, x.imag]) if self.has_both else np.array(x.real)


def _joined(parts: Array) -> Array:
    return np.asarray(parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :])


def matvec(operator: Any, x: Expression) -> Expression:
    """`operator @ x` for a SciPy `LinearOperator`, or a PyLops one. Either may be complex.

    A matrix x is multiplied column by column; or, if the operator has a column for each of its
    entries, as one vector in row-major order. An array, a DataFrame or a sparse matrix is used
    where it lies, whereas CVXPY's `@` copies it.
    """
    operator = operator.to_numpy() if hasattr(operator, "to_numpy") else operator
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
    (height, width), is_complex = operator.shape, operator.dtype.kind == "c"
    if x.ndim not in (1, 2) or x.shape[0] != width:
        if x.size != width or not x.ndim:
            raise ModelError(
                f"An operator of shape {operator.shape} cannot multiply an expression of shape "
                f"{x.shape}. It needs {width} rows, or {width} entries in all."
            )
        x = cp.vec(x, order="C")
    if matrix is not None and matrix.ndim < 2:
        matrix = matrix.reshape(operator.shape)
    if is_complex and matrix is not None:
        return matvec(matrix.real, x) + 1j * matvec(matrix.imag, x)
    if is_complex:
        join = cp.vstack if x.ndim > 1 else cp.hstack
        parts = join([cp.real(x), cp.imag(x)]) if x.is_complex() else x
        y = matvec(_InRealNumbers(operator, x.is_complex()), parts)
        return y[:height] + 1j * y[height:]
    if matrix is None:
        _check_transpose(operator)
    own = operator if matrix is None else _of_floats(matrix)
    if x.is_complex():
        return MatVec(cp.real(x), own) + 1j * MatVec(cp.imag(x), own)
    return MatVec(x, own)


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
    if np.iscomplexobj(image) and largest(image.imag) > _TRANSPOSE_MISS * largest(image):
        raise ModelError("The operator gives complex products. Declare it with dtype=complex.")
    typical = np.linalg.norm(image) + np.linalg.norm(back)  # of either inner product
    if not abs(image @ u - v @ back) <= _TRANSPOSE_MISS * typical:
        raise ModelError(
            f"The operator's rmatvec is not the transpose of its matvec: for random u and v, "
            f"<Av, u> = {image @ u:.6g} but <v, A'u> = {v @ back:.6g}. Check its scale (the "
            "transpose of a transform is seldom its inverse), that both are linear, and that a "
            "complex one is conjugated."
        )


def _of_floats(matrix: Any) -> Any:
    if sparse.issparse(matrix):
        matrix = sparse.csc_array(matrix, dtype=float)
        entries = matrix.data
    else:
        try:
            matrix = np.asarray(matrix, dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The matrix must consist of numbers: {error}.") from None
        matrix = matrix if matrix.flags.forc else matrix.copy()
        entries = matrix.ravel(order="K")
    if not all_finite(entries):
        raise ModelError("The matrix has NaN or infinite entries. Remove or replace them.")
    return matrix

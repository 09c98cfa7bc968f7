"""Linear maps between flat vectors. The user's matrices are wrapped, never copied."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import (
    AnyMatrix,
    Array,
    Numbers,
    clean_sum,
    cleaned,
    dot_rows,
    is_exactly,
    pick,
    probe,
)
from cvxunify.autodiff.stencil import Stencil, as_stencil
from cvxunify.errors import ModelError

MAX_EXPLICIT_ENTRIES = 200_000_000
_COPIED_UP_TO = 20_000_000  # entries of the user's data
_BAND_ENTRIES = 32_000  # 256 kB, which a second-level cache holds
_LOWEST_BAND = 64  # rows: a lower band would write less than a few cache lines at a time


def dense(matrix: AnyMatrix) -> Array:
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    check_explicit_size(matrix.shape)
    return np.asarray(matrix.toarray())


def check_explicit_size(shape: Sequence[int]) -> None:
    if np.prod(shape, dtype=float) > MAX_EXPLICIT_ENTRIES:
        raise ModelError(
            f"This needs a dense array of shape {tuple(shape)}, over the limit of "
            f"{MAX_EXPLICIT_ENTRIES:,} entries. Keep such maps inside Smooth or Nonsmooth terms, "
            "which only multiply by them."
        )


def scale_rows(matrix: AnyMatrix, scale: Numbers) -> AnyMatrix:
    if isinstance(scale, float):
        return matrix if scale == 1 else matrix * scale
    if not sparse.issparse(matrix):
        return scale[:, None] * matrix
    columns = matrix.tocsc()  # the format that later selections of columns are fast in
    scaled = columns.data * scale[columns.indices]
    return sparse.csc_array((scaled, columns.indices, columns.indptr), columns.shape)


class Operator:
    """A linear map on flat vectors, in whichever storage suits it."""

    shape: tuple[int, int]
    work: int
    """Roughly the number of multiplications in one product."""
    has_matrix = True
    """Whether `matrix` costs about as little as a product or reading the data."""

    @property
    def adds_up(self) -> bool:
        """Whether a row may have several entries."""
        return True

    def apply(self, x: Array) -> Array:
        """May return a view of x."""
        raise NotImplementedError

    def apply_once(self, x: Array) -> Array:
        """The same, where preparing for many products would not pay."""
        return self.apply(x)

    def adjoint(self, y: Array) -> Array:
        """May return y itself."""
        raise NotImplementedError

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        """The explicit matrix, or some of its columns."""
        columns = np.arange(self.shape[1]) if columns is None else columns
        check_explicit_size((self.shape[0], len(columns)))
        result = np.empty((self.shape[0], len(columns)))
        for position, column in enumerate(columns):
            result[:, position] = self.apply(np.eye(1, self.shape[1], int(column))[0])
        return result

    def times(self, matrix: AnyMatrix) -> AnyMatrix:
        """The explicit product with a matrix."""
        if not sparse.issparse(matrix):
            return self.matrix() @ matrix
        rows = matrix.tocsr()
        used = np.flatnonzero(np.diff(rows.indptr))
        return self.matrix(used) @ rows[used]


class Select(Operator):
    """y = scale·x[index]: slices, reshapes, transposes, broadcasts and entrywise products."""

    def __init__(self, index: Array, scale: Numbers, width: int) -> None:
        self.index, self.scale = index, scale
        self.shape, self.work = (len(index), width), len(index)

    @property
    def adds_up(self) -> bool:
        return False

    @cached_property
    def span(self) -> slice | None:
        index = self.index
        if len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all():
            return slice(int(index[0]), int(index[-1]) + 1)
        return None

    @cached_property
    def is_diagonal(self) -> bool:
        return self.shape[0] == self.shape[1] and self.span is not None

    def _scaled(self, v: Array) -> Array:
        return v if is_exactly(self.scale, 1.0) else v * self.scale

    def apply(self, x: Array) -> Array:
        return self._scaled(x[self.span or self.index])

    def adjoint(self, y: Array) -> Array:
        if self.is_diagonal:
            return self._scaled(y)
        if self.span is None:
            return np.bincount(self.index, self._scaled(y), self.shape[1])
        x = np.zeros(self.shape[1])
        x[self.span] = self._scaled(y)
        return x

    def entries(self) -> "Entries":
        values = np.broadcast_to(self.scale, self.index.shape)
        return Entries(np.arange(self.shape[0]), self.index, values, self.shape)

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        return self.entries().matrix(columns)

    def times(self, matrix: AnyMatrix) -> AnyMatrix:
        if not self.is_diagonal:
            matrix = (matrix.tocsr() if sparse.issparse(matrix) else matrix)[self.index]
        return scale_rows(matrix, self.scale)


class Entries(Operator):
    """A sparse map as (row, column, value) triples, which are cheap to add and to rearrange."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.values = rows, columns, values
        self.shape, self.work = shape, len(values)

    def entries(self) -> "Entries":
        return self

    @property
    def adds_up(self) -> bool:
        return not (self.rows[1:] > self.rows[:-1]).all()

    @cached_property
    def is_identity(self) -> bool:
        if not self.shape[0] == self.shape[1] == self.work:
            return False
        in_place = np.array_equal(self.rows, self.columns) and (self.values == 1).all()
        return bool(in_place and np.array_equal(self.rows, np.arange(self.work)))

    @cached_property
    def _assembled(self) -> "Matrix | Stencil":
        height, width = self.shape
        if height * width <= max(4 * self.work, 2000):
            flat = np.bincount(self.rows * width + self.columns, self.values, height * width)
            return Matrix(flat.reshape(self.shape))
        return as_stencil(self.rows, self.columns, self.values, self.shape) or Matrix(self.matrix())

    def apply(self, x: Array) -> Array:
        if self.shape[0] == 1:
            return np.array([self.values.dot(x[self.columns])])
        if self.work <= 4:
            return np.bincount(self.rows, self.values * x[self.columns], self.shape[0])
        return self._assembled.apply(x)

    def apply_once(self, x: Array) -> Array:
        if self.shape[0] == 1:
            return self.apply(x)
        return np.bincount(self.rows, self.values * x[self.columns], self.shape[0])

    def adjoint(self, y: Array) -> Array:
        if self.shape[0] == 1:
            return np.bincount(self.columns, self.values * y[0], self.shape[1])
        if self.work <= 4:
            return np.bincount(self.columns, self.values * y[self.rows], self.shape[1])
        return self._assembled.adjoint(y)

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        if self.shape[0] == 1 and (self.columns[1:] > self.columns[:-1]).all():
            whole = sparse.csr_array((self.values, self.columns, [0, self.work]), shape=self.shape)
        else:
            whole = sparse.csr_array((self.values, (self.rows, self.columns)), shape=self.shape)
        return whole if columns is None else whole[:, columns]

    def times(self, matrix: AnyMatrix) -> AnyMatrix:
        return self.matrix() @ matrix


class Matrix(Operator):
    """A dense or sparse matrix, as given."""

    def __init__(self, data: AnyMatrix) -> None:
        self.data, self.transposed = data, data.T
        self.shape, self.work = data.shape, data.size
        self._last: tuple[Array, Array] = np.zeros(0, int), np.zeros((0, data.shape[0]))

    def apply(self, x: Array) -> Array:
        y: Array = self.data.dot(x)
        return y

    def apply_once(self, x: Array) -> Array:
        has_columns = not sparse.issparse(self.data) or self.data.format == "csc"
        if self.work < _BAND_ENTRIES or not has_columns or 8 * np.count_nonzero(x) > len(x):
            return self.apply(x)
        return np.asarray(self.matrix(used := np.flatnonzero(x)) @ x[used])

    def adjoint(self, y: Array) -> Array:
        x: Array = self.transposed.dot(y)
        return x

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        if columns is None or np.array_equal(columns, np.arange(self.shape[1])):
            return self.data
        if sparse.issparse(self.data) or self.data.flags.f_contiguous:
            return self.data[:, columns]
        return self._gathered(columns)

    def _gathered(self, columns: Array) -> Array:
        """Columns of a row-major array are slow to reach, so those of the last call are reused."""
        known, rows = self._last
        place = np.full(self.shape[1], -1)
        place[known] = np.arange(len(known))
        place = place[columns]
        new = place < 0
        gathered = np.empty((len(columns), self.shape[0]))
        if not new.all():
            rows.take(place, axis=0, out=gathered, mode="clip")  # the one mode that has no buffer
        # A band of rows at a time, so that the transposition stays in the cache.
        wanted, at = columns[new], slice(None) if new.all() else np.flatnonzero(new)
        height = max(_BAND_ENTRIES // max(len(wanted), 1), _LOWEST_BAND)
        for top in range(0, self.shape[0], height):
            band = slice(top, top + height)
            gathered[at, band] = self.data[band].take(wanted, axis=1).T
        if 4 * len(columns) <= self.shape[1] or gathered.size < 2_000_000:
            self._last = columns, gathered
        return gathered.T


class Product(Operator):
    """A·X, or X·A, for a matrix X of the given shape."""

    has_matrix = False

    def __init__(self, data: AnyMatrix, x_shape: tuple[int, int], on_left: bool) -> None:
        self.data, self.x_shape, self.on_left = data, x_shape, on_left
        self.copies = x_shape[1] if on_left else x_shape[0]
        self.y_shape = (data.shape[0], self.copies) if on_left else (self.copies, data.shape[1])
        self.shape = (self.y_shape[0] * self.y_shape[1], x_shape[0] * x_shape[1])
        self.work = data.size * self.copies

    def _multiply(self, data: AnyMatrix, other: Array) -> Array:
        return np.asarray(data @ other if self.on_left else other @ data).ravel()

    def apply(self, x: Array) -> Array:
        return self._multiply(self.data, x.reshape(self.x_shape))

    def adjoint(self, y: Array) -> Array:
        return self._multiply(self.data.T, y.reshape(self.y_shape))

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        check_explicit_size((self.data.size, self.copies))
        eye = sparse.eye_array(self.copies)
        factors = (self.data, eye) if self.on_left else (eye, self.data.T)
        whole = sparse.csc_array(sparse.kron(*factors))
        return whole if columns is None else whole[:, columns]


class Sandwich(Operator):
    """leftᵀ·diag(x)·right, such as the information matrix of a design."""

    has_matrix = False

    def __init__(self, left: Array, right: Array) -> None:
        self.left, self.right = left, right
        self.shape = (left.shape[1] * right.shape[1], len(left))
        self.work = left.size * right.shape[1]

    def apply(self, x: Array) -> Array:
        used = np.flatnonzero(x) if 2 * np.count_nonzero(x) < len(x) else slice(None)
        return np.asarray(self.left[used].T @ (self.right[used] * x[used, None])).ravel()

    def adjoint(self, y: Array) -> Array:
        return dot_rows(self.left @ y.reshape(self.left.shape[1], -1), self.right)[:, 0]

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        kept = slice(None) if columns is None else columns
        left, right = self.left[kept], self.right[kept]
        check_explicit_size((self.shape[0], len(left)))
        return np.einsum("ki,kj->ijk", left, right).reshape(self.shape[0], len(left))


class Implicit(Operator):
    """A map known only by its two products."""

    has_matrix = False
    is_recurrence = False
    """Whether CVXPY states it by a few entries for each row, in more variables."""

    def __init__(
        self, forward: Callable[[Array], Any], back: Callable[[Array], Any], shape: tuple[int, int]
    ) -> None:
        self.forward, self.back, self.shape, self.work = forward, back, shape, 20 * max(shape)

    def apply(self, x: Array) -> Array:
        return np.asarray(self.forward(x), dtype=float).ravel()

    def adjoint(self, y: Array) -> Array:
        return np.asarray(self.back(y), dtype=float).ravel()


class Chain(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner
        self.shape, self.work = (outer.shape[0], inner.shape[1]), outer.work + inner.work
        self.has_matrix = outer.has_matrix and inner.has_matrix

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def apply_once(self, x: Array) -> Array:
        return self.outer.apply_once(self.inner.apply_once(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        inner = self.inner
        if isinstance(self.outer, Matrix) and isinstance(inner, Select) and inner.span:
            return _placed_columns(self.outer, inner, columns)
        product = self.outer.times(right := inner.matrix(columns))
        if self.outer.adds_up and inner.adds_up and self.outer.work <= _COPIED_UP_TO:
            return cleaned(product, absolute(self.outer).times(abs(right)))
        return product


def _placed_columns(outer: Matrix, inner: Select, columns: Array | None) -> AnyMatrix:
    """The common case A @ x of one variable among several, without a sparse product."""
    assert inner.span is not None
    columns = np.arange(inner.shape[1]) if columns is None else columns
    if sparse.issparse(outer.data) or len(columns) > 4 * inner.shape[0]:
        return sparse.csr_array(outer.data) @ inner.matrix(columns)
    present = (columns >= inner.span.start) & (columns < inner.span.stop)
    own = columns[present] - inner.span.start
    result = np.zeros((outer.shape[0], len(columns)))
    result[:, present] = outer.matrix(own) * pick(inner.scale, own)
    return result


class Total(Operator):
    def __init__(self, terms: Sequence[Operator]) -> None:
        self.terms = terms
        self.shape, self.work = terms[0].shape, sum(term.work for term in terms)
        self.has_matrix = all(term.has_matrix for term in terms)

    def apply(self, x: Array) -> Array:
        return sum((term.apply(x) for term in self.terms[1:]), self.terms[0].apply(x))

    def adjoint(self, y: Array) -> Array:
        return sum((term.adjoint(y) for term in self.terms[1:]), self.terms[0].adjoint(y))

    @cached_property
    def _may_cancel(self) -> bool:
        """Whether two terms share a column."""
        used = [term.adjoint(probe(self.shape[0])) != 0 for term in self.terms]
        return bool((np.sum(used, axis=0) > 1).any())

    def matrix(self, columns: Array | None = None) -> AnyMatrix:
        matrices = [term.matrix(columns) for term in self.terms]
        return clean_sum(matrices) if self._may_cancel else sum(matrices[1:], matrices[0])


def absolute(operator: Operator) -> Operator:
    """With every entry's magnitude. Where the entries are unknown or too many, its products with
    non-negative vectors are estimates from below, by random signs."""
    if isinstance(operator, Select):
        return Select(operator.index, abs(operator.scale), operator.shape[1])
    if isinstance(operator, Entries):
        return Entries(operator.rows, operator.columns, np.abs(operator.values), operator.shape)
    if isinstance(operator, Chain):
        return Chain(absolute(operator.outer), absolute(operator.inner))
    if isinstance(operator, Total):
        return Total([absolute(term) for term in operator.terms])
    if isinstance(operator, Matrix) and operator.work <= _COPIED_UP_TO:
        return Matrix(abs(operator.data))
    if isinstance(operator, Product) and operator.data.size <= _COPIED_UP_TO:
        return Product(abs(operator.data), operator.x_shape, operator.on_left)
    up, across = (np.sign(probe(size) - 1) for size in operator.shape)
    return Implicit(
        lambda x: np.maximum(*(np.abs(operator.apply(each)) for each in (x, x * across))),
        lambda y: np.maximum(*(np.abs(operator.adjoint(each)) for each in (y, y * up))),
        operator.shape,
    )

"""Products, sums and stacks of operators, simplified wherever that copies no large data."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cvxunify.arrays import (
    AnyMatrix,
    Array,
    Numbers,
    clean_sum,
    cleaned,
    compact,
    is_exactly,
    pick,
    random_direction,
)
from cvxunify.autodiff.operators import (
    Chain,
    Entries,
    Implicit,
    Matrix,
    Operator,
    Select,
    Total,
    absolute,
    scale_rows,
)

_Structural = (Select, Entries)
_SMALL = 256
_SUSPECT = 1e-9  # of a sum of the same terms with random weights


def diagonal(scale: Numbers, size: int) -> Select:
    return Select(np.arange(size), scale, size)


def embedding(kept: Array, size: int) -> Select:
    """From the kept entries to all of them, with zeros elsewhere."""
    place, scale = np.zeros(size, int), np.zeros(size)
    place[kept], scale[kept] = np.arange(len(kept)), 1.0
    return Select(place, scale, len(kept))


def row_vector(values: Array) -> Entries:
    columns = np.flatnonzero(values)
    return Entries(np.zeros(len(columns), int), columns, values[columns], (1, len(values)))


def entries_of(matrix: AnyMatrix) -> Entries:
    if sparse.issparse(matrix):
        own = sparse.coo_array(matrix)
        return Entries(own.row.astype(int), own.col.astype(int), own.data, own.shape)
    rows, columns = np.nonzero(matrix)
    return Entries(rows, columns, matrix[rows, columns], matrix.shape)


def triples(operator: Operator) -> Entries:
    """Without zeros."""
    own = operator.entries() if isinstance(operator, _Structural) else entries_of(operator.matrix())
    if (kept := own.values != 0).all():
        return own
    return Entries(own.rows[kept], own.columns[kept], own.values[kept], own.shape)


def from_data(data: AnyMatrix) -> Operator:
    """An operator for a matrix of the user's."""
    if sparse.issparse(data):
        return entries_of(data) if data.shape[0] == 1 else Matrix(data)
    return row_vector(data[0]) if data.shape[0] == 1 else Matrix(data)


def is_identity(operator: Operator) -> bool:
    return isinstance(operator, Select) and is_exactly(operator.scale, 1.0) and operator.is_diagonal


def compose(outer: Operator, inner: Operator) -> Operator:
    if is_identity(inner):
        return outer
    if is_identity(outer):
        return inner
    if isinstance(outer, Entries) and outer.is_identity:
        return inner
    shape = (outer.shape[0], inner.shape[1])
    if isinstance(inner, Select):
        if isinstance(outer, Select):
            scale = outer.scale * pick(inner.scale, outer.index)
            return Select(inner.index[outer.index], scale, shape[1])
        if isinstance(outer, Matrix) and outer.work <= _SMALL and 8 * outer.shape[1] <= shape[1]:
            outer = entries_of(outer.data)  # one of many, as in a loop over time
        if isinstance(outer, Entries):
            values = outer.values * pick(inner.scale, outer.columns)
            return Entries(outer.rows, inner.index[outer.columns], values, shape)
    if (moved := _rearranged_rows(outer, inner)) is not None:
        return moved
    if shape[0] == 1:
        return row_vector(_combination(inner, outer.adjoint(np.ones(1))))
    if isinstance(outer, _Structural):
        if isinstance(inner, Entries) and _stays_sparse(outer.entries(), inner):
            return _sparse_product(outer.entries(), inner)
        if isinstance(inner, Chain) and isinstance(inner.outer, _Structural):
            return Chain(compose(outer, inner.outer), inner.inner)
        takes_few_rows = isinstance(outer, Select) and 4 * shape[0] < inner.shape[0]
        if takes_few_rows and isinstance(inner, Matrix):
            return Matrix(outer.times(inner.data))
    return Chain(outer, inner)


def _combination(operator: Operator, weights: Array) -> Array:
    """Of its rows. The magnitudes take a copy of the data, so a second product screens first."""
    if isinstance(operator, Total):
        return np.asarray(clean_sum([_combination(term, weights) for term in operator.terms]))
    if isinstance(operator, Chain):
        return _combination(operator.inner, _combination(operator.outer, weights))
    row = operator.adjoint(weights)
    if np.count_nonzero(weights) < 2 or (isinstance(operator, Select) and operator.span):
        return row
    typical = np.abs(operator.adjoint(weights * random_direction(len(weights))))
    if not row[np.abs(row) < _SUSPECT * typical].any():
        return row
    return np.asarray(cleaned(row, absolute(operator).adjoint(np.abs(weights))))


def _rearranged_rows(outer: Operator, inner: Operator) -> Entries | None:
    """The product, if `outer` takes each row of a sparse map once."""
    if not (isinstance(outer, Select) and isinstance(inner, Entries)):
        return None
    rows, height = inner.rows, inner.shape[0]
    if outer.shape[0] != height:
        return None
    if not outer.is_diagonal:
        inverse = np.full(height, -1)
        inverse[outer.index] = np.arange(height)
        if inverse.min() < 0:
            return None
        rows = inverse[rows]
    same = is_exactly(outer.scale, 1.0)
    values = inner.values if same else inner.values * pick(outer.scale, rows)
    return Entries(rows, inner.columns, values, inner.shape)


def _stays_sparse(outer: Entries, inner: Entries) -> bool:
    """False for cases like x − mean(x), whose matrix is full."""
    row_lengths = np.bincount(inner.rows, minlength=inner.shape[0])
    return bool(row_lengths[outer.columns].sum() <= 2 * (outer.work + inner.work) + _SMALL)


def _sparse_product(outer: Entries, inner: Entries) -> Entries:
    shape = (outer.shape[0], inner.shape[1])
    if inner.shape[0] == 1 and outer.work == 1:  # a scalar put in its place, as hstack does
        rows = inner.rows + outer.rows[0]
        return Entries(rows, inner.columns, inner.values * outer.values, shape)
    return entries_of(Chain(outer, inner).matrix())


def transposed(operator: Operator) -> Operator:
    if is_identity(operator):
        return operator
    if isinstance(operator, _Structural):
        own = operator.entries()
        return Entries(own.columns, own.rows, own.values, (own.shape[1], own.shape[0]))
    if isinstance(operator, Chain):
        return compose(transposed(operator.inner), transposed(operator.outer))
    if isinstance(operator, Total):
        return add([transposed(term) for term in operator.terms])
    if isinstance(operator, Matrix):
        return Matrix(operator.transposed)
    return Implicit(operator.adjoint, operator.apply, (operator.shape[1], operator.shape[0]))


def terms_of(operator: Operator) -> Sequence[Operator]:
    return operator.terms if isinstance(operator, Total) else [operator]


def add(operators: Sequence[Operator]) -> Operator:
    terms = [term for operator in operators for term in terms_of(operator)]
    structural = [term for term in terms if isinstance(term, _Structural)]
    if len(structural) > 1:
        terms = [term for term in terms if not isinstance(term, _Structural)]
        terms.append(_add_structural(structural))
    return terms[0] if len(terms) == 1 else Total(terms)


def _add_structural(terms: Sequence[Select | Entries]) -> Operator:
    first = terms[0]
    if isinstance(first, Select):
        alike = [t for t in terms if isinstance(t, Select) and np.array_equal(t.index, first.index)]
        if len(alike) == len(terms):
            return Select(first.index, clean_sum([term.scale for term in alike]), first.shape[1])
    return joined([term.entries() for term in terms])


def joined(terms: Sequence[Entries]) -> Entries:
    """The sum, without the triples that cancel. The others stay as they are, to show a stencil."""
    if len(terms) == 1:
        return terms[0]
    own = Entries(
        np.concatenate([term.rows for term in terms]),
        np.concatenate([term.columns for term in terms]),
        np.concatenate([term.values for term in terms]),
        terms[0].shape,
    )
    places = own.rows.astype(np.int64, copy=False) * own.shape[1] + own.columns
    ordered = np.sort(places, kind="stable")
    if (ordered[1:] != ordered[:-1]).all():
        return own
    group = np.searchsorted(ordered, places)
    sums = cleaned(np.bincount(group, own.values), np.bincount(group, np.abs(own.values)))
    kept = sums[group] != 0
    return Entries(own.rows[kept], own.columns[kept], own.values[kept], own.shape)


def placed(operator: Operator, start: int, height: int) -> Operator:
    """The operator's rows from row `start` of a taller operator that is zero elsewhere."""
    if isinstance(operator, _Structural):
        own = operator.entries()
        return Entries(own.rows + start, own.columns, own.values, (height, own.shape[1]))
    rows = np.arange(operator.shape[0])
    return compose(Entries(rows + start, rows, np.ones(len(rows)), (height, len(rows))), operator)


def as_selection(operator: Operator) -> Select | None:
    """The operator as a `Select`, if each row has at most one entry however it was written."""
    if isinstance(operator, Select):
        return operator
    if not isinstance(operator, Entries):
        if not is_sparse_enough(operator, 1):
            return None
        operator = entries_of(operator.matrix())
    rows, columns, values = operator.rows, operator.columns, operator.values
    if len(rows) > operator.shape[0]:  # one row usually settles it
        sample = np.flatnonzero(rows == rows[0])
        if len(set(columns[sample[values[sample] != 0]].tolist())) > 1:
            return None
    kept = values != 0
    rows, columns, values = rows[kept], columns[kept], values[kept]
    index = np.zeros(operator.shape[0], int)
    index[rows] = columns
    if not np.array_equal(index[rows], columns):
        return None
    scale = np.bincount(rows, values, operator.shape[0])
    return Select(index, compact(scale), operator.shape[1])


def is_sparse_enough(operator: Operator, per_row: int) -> bool:
    """A cheap necessary test that rows have at most `per_row` entries, from three of them. It
    fails a large operator whose matrix would take a product for each column."""
    height = operator.shape[0]
    if not operator.has_matrix and operator.shape[1] > 2000:
        return False
    if not height:
        return True
    if isinstance(operator, Matrix) and not sparse.issparse(operator.data):
        return bool(np.count_nonzero(operator.data[0]) <= per_row)
    samples = (operator.adjoint(np.eye(1, height, i)[0]) for i in {0, height // 2, height - 1})
    return all(np.count_nonzero(row) <= per_row for row in samples)


def scaled_rows(matrix: AnyMatrix, scale: Numbers) -> AnyMatrix:
    """A sparse result is stored by rows."""
    if not (sparse.issparse(matrix) and isinstance(scale, np.ndarray)):
        return scale_rows(matrix, scale)
    rows = matrix.tocsr()
    data = rows.data * np.repeat(scale, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def explicit(operator: Operator) -> AnyMatrix:
    """Its matrix, dense or stored by rows. Terms that cancel may leave rounding."""
    if isinstance(operator, Chain):
        outer, inner = operator.outer, explicit(operator.inner)
        if isinstance(outer, Select):
            return scaled_rows(inner if outer.is_diagonal else inner[outer.index], outer.scale)
        found = explicit(outer) @ inner
    else:
        found = operator.matrix()
    return sparse.csr_array(found) if sparse.issparse(found) and found.format != "csr" else found

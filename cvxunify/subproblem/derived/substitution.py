"""Restates d(x) as g(Cx), with each distinct row that d's atoms read as one entry of Cx."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cvxunify.arrays import (
    SAME_PRODUCT,
    SOLVED_TO,
    AnyMatrix,
    Array,
    clean_sum,
    cleaned,
    largest,
    probe,
)
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node, apply_function, stack, total
from cvxunify.autodiff.nonlinear_atoms import entrywise
from cvxunify.autodiff.operators import Entries, Matrix, Select
from cvxunify.functions.perspectives import QuadOverLin, QuadraticForm
from cvxunify.functions.scalars import Square
from cvxunify.functions.separable import Separable
from cvxunify.kernels.image_map import Basis
from cvxunify.linalg.factorisations import root_matrix
from cvxunify.subproblem.closed.normal_form import Diagonal, NormalForm
from cvxunify.subproblem.closed.read_functions import explicit_rows, selection
from cvxunify.subproblem.derived.structure import require

_MAX_EXTRA_ROWS = 64  # each takes a multiplier, whose Hessian is dense
_SAME_ROOT = 1e-9  # the error in a known x; a root squares the condition of its rows


def _fewest_rows(arg: Form) -> tuple[Form, float]:
    """R and c with ‖arg‖² = ‖R‖² + c, where R has no more rows than the entries that it reads."""
    rows = explicit_rows(arg)
    used = np.unique(rows.indices)
    if arg.size <= len(used):
        return arg, 0.0
    own = rows[:, used]
    own = own.toarray() if 10 * own.nnz > arg.size * len(used) else own
    root = sparse.csr_array(root_matrix(own.T @ own))
    basis, known = Basis(root), probe(len(used)) / abs(own).sum(axis=0)

    def fit(target: Array) -> Array:
        return np.asarray(basis.solve(basis.solve_transposed(target @ own)))

    require(largest(fit(own @ known) / known - 1) <= _SAME_ROOT)
    shift = fit(arg.offset)
    shift += fit(arg.offset - own @ shift)
    left = cleaned(arg.offset - own @ shift, abs(own) @ np.abs(shift), SOLVED_TO)
    whole = sparse.csr_array(
        (root.data, used[root.indices], root.indptr), (len(used), rows.shape[1])
    )
    return Form(Matrix(whole), {}, root @ shift), float(left @ left)


def _with_roots(form: Form) -> Form:
    """With each sum of squares, and each Euclidean norm, on as few rows as it needs."""
    terms, sums = [Form(form.linear, {}, form.offset)], dict[int, list[tuple[Form, Array]]]()
    for node, operator in form.nodes.items():
        rule, args = node.function, [*map(_with_roots, node.args)]
        links, is_leaf = algebra.triples(operator), node.on_affine_args and args[0].linear
        if isinstance(rule, QuadraticForm):
            require(is_leaf and len(links.rows) == 1)
            root = root_matrix(rule.matrix)
            require(root.shape[0] == root.shape[1])
            own = args[0].mapped(Matrix(root)), links.values.repeat(args[0].size)
            sums.setdefault(links.rows[0], []).append(own)
        elif is_leaf and rule == Separable(Square()) and len(np.unique(links.rows)) == 1:
            sums.setdefault(links.rows[0], []).append((args[0].select(links.columns), links.values))
        else:
            if is_leaf and node.size == 1 and (rule.is_euclidean_norm or rule == QuadOverLin()):
                args[0], constant = _fewest_rows(args[0])
                require(not constant)
            terms.append(apply_function(rule, node.size, *args).mapped(operator))
    for row, parts in sums.items():
        weights = np.concatenate([each for _, each in parts])
        require((weights * weights[0] > 0).all())
        arg = stack([each for each, _ in parts]) * np.sqrt(weights / weights[0])
        arg, constant = _fewest_rows(arg)
        squares = entrywise(Square(), arg).mapped(algebra.row_vector(np.ones(arg.size)))
        place = Entries(np.array([row]), np.zeros(1, int), weights[:1], (form.size, 1))
        terms.append(squares.shifted(constant).mapped(place))
    return total(terms)


def _distinct_rows(rows: AnyMatrix, held: Array) -> tuple[AnyMatrix, Array, Array]:
    """C, index and scale with rows = scale·C[index]. Short rows come first, and each `held` entry
    of x keeps its place and its scale."""
    lengths, size = np.diff(rows.indptr), rows.shape[1]
    live, scale = np.flatnonzero(lengths), np.zeros(len(lengths))
    scale[live] = rows.data[rows.indptr[live]]
    data = rows.data / scale.repeat(lengths)
    units = sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)[live]
    keys, sizes = units @ probe(size), abs(units) @ probe(size)
    order = np.lexsort((keys, lengths[live]))
    is_new = np.abs(np.diff(keys[order], prepend=np.inf)) > SAME_PRODUCT * sizes[order]
    distinct, count = units[order[is_new]], int(is_new.sum())
    require(0 <= count - size <= min(1 + size // 4, _MAX_EXTRA_ROWS))
    singles = distinct.indices[: np.sum(np.diff(distinct.indptr) == 1)]
    place = np.append(singles, np.setdiff1d(np.arange(count), singles))
    distinct, index = distinct[np.argsort(place)], np.zeros(len(lengths), int)
    index[live[order]] = place[is_new.cumsum() - 1]
    require((abs(distinct[index[live]] - units) - SAME_PRODUCT * abs(units)).max() <= 0)
    require(np.isin(np.flatnonzero(held), singles).all())
    first = scale[live[np.unique(index[live], return_index=True)[1]]]
    first[:size][held] = 1.0
    return algebra.scaled_rows(distinct, first), index, scale / first[index]


def _rebuilt(form: Form, affine: Callable[[Form], tuple[Select, Array]]) -> Form:
    nodes = {
        Node(node.function, tuple(_rebuilt(arg, affine) for arg in node.args), node.size): operator
        for node, operator in form.nodes.items()
    }
    linear, offset = affine(form) if form.linear else (None, form.offset)
    return Form(linear, nodes, offset)


def in_image(form: Form, normal: NormalForm) -> tuple[AnyMatrix, Array, Form, NormalForm]:
    """C, the shift of its rows beyond the basis, and d, Q and Ψ in the image.
    Raises `NoClosedForm` or `LinAlgError`."""
    held = np.isfinite(normal.lower) | np.isfinite(normal.upper) | (normal.simple.curvature != 0)
    for each in normal.items:
        held[each.entries] = True
    form, size = _with_roots(form), normal.size
    args = [arg for node in form.all_nodes() for arg in node.args if arg.linear]
    rows, index, scale = _distinct_rows(sparse.vstack(list(map(explicit_rows, args)), "csr"), held)
    count, ends = rows.shape[0], np.cumsum([arg.size for arg in args])
    spans = {arg: slice(end - arg.size, end) for arg, end in zip(args, ends, strict=True)}
    # With its constant, the equation of an extra row keeps a size where x is 0.
    offsets, shift = np.concatenate([arg.offset for arg in args]), np.zeros(count)
    extra = np.flatnonzero(index >= size)[::-1]
    shift[index[extra]] = offsets[extra] / scale[extra]
    offsets = clean_sum([offsets, -scale * shift[index]])
    form = _rebuilt(
        form, lambda arg: (Select(index[spans[arg]], scale[spans[arg]], count), offsets[spans[arg]])
    )

    inner = NormalForm.free(count)
    inner.lower[:size], inner.upper[:size], inner.items = normal.lower, normal.upper, normal.items
    inner.simple = Diagonal(np.zeros(count), np.pad(normal.simple.curvature, (0, count - size)))
    for node in form.all_nodes():
        curve, arg = node.function.curve, selection(node.args[0])
        if curve is not None and curve.steep and arg is not None:
            own = (arg.scale != 0) & ~np.pad(held, (0, count - size))[arg.entries]
            inner.bound(arg.entries[own], arg.scale[own], curve.edge - arg.shift[own], np.inf)
    return rows, shift[size:], form, inner

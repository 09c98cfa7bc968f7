"""Reads d and Ψ into the normal form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.grams import gram
from cvxunify.autodiff.operators import dense
from cvxunify.functions.norms import Norm
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import SQUARES, Square
from cvxunify.functions.separable import ABS, PiecewiseLinear, Scalar, Separable
from cvxunify.subproblem.closed.normal_form import (
    Diagonal,
    Item,
    NoClosedForm,
    NormalForm,
    chains,
    differences,
    item,
)

MAX_DENSE_QUADRATIC = 3000


@dataclass(frozen=True)
class Argument:
    """scale·x[entries] + shift."""

    entries: Array
    scale: Array
    shift: Array


class Atom(NamedTuple):
    node: Node
    rows: Form
    weights: Array
    arg: Argument | None
    """The rows again, if they are a selection."""


@dataclass(frozen=True, eq=False)
class Data:
    """The data of a feature that has more than a few constants."""

    values: Any


def selection(arg: Form) -> Argument | None:
    found = None if arg.nodes or arg.linear is None else algebra.as_selection(arg.linear)
    if found is None:
        return None
    return Argument(found.index, np.broadcast_to(found.scale, found.index.shape), arg.offset)


def explicit_rows(form: Form) -> sparse.csr_array:
    assert form.linear is not None
    terms = algebra.terms_of(form.linear)
    matrix = (algebra.joined([*map(algebra.triples, terms)]) if terms[1:] else terms[0]).matrix()
    if isinstance(matrix, sparse.csr_array) and matrix.has_canonical_format and matrix.data.all():
        return matrix
    rows = sparse.csr_array(matrix, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def _used(form: Form, into: Diagonal) -> list[tuple[Node, Form, Array]]:
    """Move the affine part over; return each node with the rows and weights that count."""
    into.constant += float(form.offset[0])
    if form.linear is not None:
        into.linear += form.linear.adjoint(np.ones(1))
    found = []
    for node, weights in form.weights().items():
        rows = np.flatnonzero(weights)
        if len(rows):
            whole = len(rows) == node.size
            arg = node.args[0] if whole else node.rows(rows)
            found.append((node, arg, weights[rows]))
    return found


def _add_squares(into: Diagonal, arg: Argument, weights: Array) -> None:
    np.add.at(into.curvature, arg.entries, 2 * weights * arg.scale**2)
    if arg.shift.any():
        np.add.at(into.linear, arg.entries, 2 * weights * arg.scale * arg.shift)
        into.constant += float(weights @ arg.shift**2)


def read_prox_function(normal: NormalForm, form: Form) -> None:
    """Each entry gets one geometry: Euclidean, or that of a "prox" item."""
    claimed = np.zeros(normal.size, dtype=bool)
    for node, rows, weights in _used(form, normal.prox):
        name, inner, arg = node.function.name, rows.as_node(), selection(rows)
        if name == "square" and arg is not None:
            _add_squares(normal.prox, arg, weights)
            continue
        atom, curvature = node.function, weights
        if name == "square" and inner and isinstance(inner[0].function, Norm):
            name = "squared pnorm"
            atom = inner[0].function
            arg = selection(inner[0].rows(inner[1].index))
            curvature = 2 * weights * inner[1].scale ** 2
        known = name in ("entropy", "-log", "squared pnorm", "eigen entropy")
        if not known or arg is None or arg.shift.any() or (arg.scale <= 0).any():
            raise NoClosedForm(f"the prox-function's {name} is not in the catalogue")
        group = None
        if isinstance(atom, Separable):
            normal.bound(arg.entries, 1.0, 0.0, np.inf)
            if name == "entropy":  # a·x·log(a·x) = a·(x log x) + a·log(a)·x
                curvature = weights * arg.scale
                np.add.at(normal.prox.linear, arg.entries, curvature * np.log(arg.scale))
        else:
            group = np.repeat(np.arange(len(weights)), len(arg.entries) // len(weights))
            curvature = curvature[group]
            if (arg.scale != 1).any():
                raise NoClosedForm(f"the prox-function's {name} has a scaled argument")
        if claimed[arg.entries].any() or np.bincount(arg.entries).max() > 1:
            raise NoClosedForm("the prox-function adds several atoms of the same entries")
        claimed[arg.entries] = True
        ordered = name == "eigen entropy"
        normal.items.append(
            item("prox", name, arg.entries, group, atom=atom, ordered=ordered, weight=curvature)
        )
    if normal.prox.curvature[claimed].any():
        raise NoClosedForm("the prox-function adds several atoms of the same entries")
    for each in normal.items:
        normal.prox.curvature[each.entries] = each.feature.weight
    if not normal.prox.curvature.all():
        raise NoClosedForm("some variables are not in the prox-function")


def simple_atoms(normal: NormalForm, form: Form) -> list[Atom]:
    """Ψ less its affine part. Most that has no closed form shows here, before d and Q are read."""
    atoms = []
    for node, rows, weights in _used(form, normal.simple):
        rule = node.function
        if not node.on_affine_args or len(node.args) > 1 or not rule.native:
            raise NoClosedForm(f"Ψ applies {rule.name} to something other than one affine map")
        arg = selection(rows)
        if arg is None and rule not in (SQUARES, ABS) and not isinstance(rule, QuadraticForm):
            raise NoClosedForm(f"Ψ applies {rule.name} to a general linear map")
        atoms.append(Atom(node, rows, weights, arg))
    return atoms


def read_simple(normal: NormalForm, atoms: list[Atom]) -> None:
    """Needs the prox-function and the box to have been read."""
    for node, _, _, arg in atoms:
        if isinstance(node.function, Separable) and node.function.scalar.edge > -np.inf and arg:
            moving, least = arg.scale != 0, node.function.scalar.edge - arg.shift
            normal.bound(arg.entries[moving], arg.scale[moving], least[moving], np.inf)
    edges: list[tuple[Array, Array]] = []
    for node, rows, weights, arg in atoms:
        rule = node.function
        if isinstance(rule, QuadraticForm) or (rule == SQUARES and arg is None):
            _add_dense_quadratic(normal, node, rows, weights)
        elif arg is not None and isinstance(rule, Separable):
            _add_entrywise(normal, rule.scalar, arg, weights)
        elif arg is not None:
            add_rowwise(normal, "penalty", node, arg, weight=weights)
        else:
            edges.append(_edges(rows, weights))
    if edges:
        _add_total_variation(normal, *map(np.concatenate, zip(*edges, strict=True)))


def _add_entrywise(normal: NormalForm, scalar: Scalar, arg: Argument, weights: Array) -> None:
    simple, fixed = normal.simple, arg.scale == 0
    if fixed.any():
        simple.constant += float(weights[fixed] @ scalar.value(arg.shift[fixed]))
        arg = Argument(arg.entries[~fixed], arg.scale[~fixed], arg.shift[~fixed])
        weights = weights[~fixed]
    geometry = [each for each in normal.items if each.role == "prox"]
    alike = [each.entries for each in geometry if each.feature.name == scalar.name]
    if scalar == Square() and not any(np.isin(arg.entries, g.entries).any() for g in geometry):
        _add_squares(simple, arg, weights)
    elif alike and np.isin(arg.entries, np.concatenate(alike)).all() and _is_plain(arg):
        np.add.at(simple.curvature, arg.entries, weights)
    elif not isinstance(scalar, PiecewiseLinear):
        add_curve(normal.items, scalar.name, Separable(scalar), arg, weights)
    else:
        if middle := (scalar.high + scalar.low) / 2:  # a linear part and a multiple of |v|
            np.add.at(simple.linear, arg.entries, middle * weights * arg.scale)
            simple.constant += middle * float(weights @ arg.shift)
        weights = weights * ((scalar.high - scalar.low) / 2)
        _add_kinks(normal, arg.entries, -arg.shift / arg.scale + 0.0, weights * np.abs(arg.scale))


def add_curve(items: list[Item], name: str, atom: Separable, arg: Argument, weights: Array) -> None:
    entries, scale, shift = arg.entries, arg.scale, arg.shift
    items.append(
        item("penalty", name, entries, atom=atom, scale=scale, shift=shift, weight=weights)
    )


def _is_plain(arg: Argument) -> bool:
    return bool((arg.scale == 1).all() and not arg.shift.any())


def _add_kinks(normal: NormalForm, entries: Array, centres: Array, weights: Array) -> None:
    """weight·|x − centre|, which is linear where the box lies on one side of the centre."""
    side = np.where(
        centres <= normal.lower[entries], 1.0, -1.0 * (centres >= normal.upper[entries])
    )
    if side.any():
        np.add.at(normal.simple.linear, entries, side * weights)
        normal.simple.constant -= float((side * weights) @ centres)
        entries, centres, weights = entries[side == 0], centres[side == 0], weights[side == 0]
    if len(entries):
        normal.items.append(
            item("penalty", "abs", entries, atom=ABS, shift=-centres, weight=weights)
        )


def add_rowwise(normal: NormalForm, role: str, node: Node, arg: Argument, **levels: Array) -> None:
    width = node.args[0].size // node.size
    group = np.repeat(np.arange(len(arg.entries) // width), width)
    found = item(
        role,
        node.function.name,
        arg.entries,
        group,
        atom=node.function,
        ordered=not node.function.symmetric,
        scale=arg.scale,
        shift=arg.shift,
        **{name: values[group] for name, values in levels.items()},
    )
    idle = arg.scale == 0
    if not node.function.by_rows or (
        idle.any() and (arg.shift[idle].any() or not isinstance(node.function, Norm))
    ):
        raise NoClosedForm(f"this use of {node.function.name} is not in the catalogue")
    normal.items.append(found.subset(~idle) if idle.any() else found)


def _edges(rows: Form, weights: Array) -> tuple[Array, Array]:
    is_linear = not rows.offset.any()
    if rows.linear is not None and is_linear and algebra.is_sparse_enough(rows.linear, 2):
        found = differences(explicit_rows(rows))
        if found is not None:
            return found[0], weights * np.abs(found[1])
    raise NoClosedForm("Ψ applies abs to a general linear map")


def _add_total_variation(normal: NormalForm, pairs: Array, weights: Array) -> None:
    linked = chains(pairs)
    if linked is None:
        raise NoClosedForm("the differences in Ψ do not form simple chains")
    entries, chain, onward = linked
    scale = np.where(onward >= 0, weights[onward], 1.0)  # each edge's weight, at its first entry
    normal.items.append(
        item("penalty", "total variation", entries, chain, ordered=True, scale=scale)
    )


def _add_dense_quadratic(normal: NormalForm, node: Node, rows: Form, weights: Array) -> None:
    assert rows.linear is not None
    entries = np.flatnonzero(rows.linear.adjoint(probe(rows.size)))
    if len(entries) > MAX_DENSE_QUADRATIC:
        raise NoClosedForm(f"Ψ has a quadratic of more than {MAX_DENSE_QUADRATIC} entries")
    matrix = rows.linear.matrix(entries)
    if isinstance(node.function, QuadraticForm):
        inner = weights[0] * node.function.matrix
        hessian, pull = 2 * dense(matrix.T @ (inner @ matrix)), inner @ rows.offset
    else:
        hessian, pull = 2 * gram(matrix, weights), weights * rows.offset
    normal.simple.linear += 2 * rows.linear.adjoint(pull)
    normal.simple.constant += float(pull @ rows.offset)
    group = np.zeros(len(entries), int)
    normal.items.append(
        item("penalty", "quadratic", entries, group, atom=Data(hessian), ordered=True)
    )

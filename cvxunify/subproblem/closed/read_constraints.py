"""Reads Q into the normal form."""

from dataclasses import astuple
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import SAME_PRODUCT, Array, Numbers, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.layout import is_symmetric
from cvxunify.autodiff.operators import Entries, Select
from cvxunify.autodiff.program.assembly import MOST_ENTRIES, entries_in
from cvxunify.autodiff.program.rows import Rows
from cvxunify.autodiff.trees import Variable, describe
from cvxunify.functions.scalars import SQUARES
from cvxunify.functions.separable import Separable
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.subproblem.closed.normal_form import (
    NoClosedForm,
    NormalForm,
    chains,
    differences,
    item,
)
from cvxunify.subproblem.closed.read_functions import Data, add_rowwise, explicit_rows, selection


class ConstraintReader:
    """Turns rows into bounds and features, or raises `NoClosedForm`."""

    def __init__(self, normal: NormalForm, compiler: Compiler) -> None:
        self.normal, self.compiler = normal, compiler
        self._rows: list[tuple[Any, Array, Array]] = []
        self._symmetric: dict[int, Variable] = {}

    def read(self, feasible: FeasibleSet) -> None:
        self._symmetric = {id(v): v for v in feasible.layout.variables if is_symmetric(v)}
        every = list(zip(feasible.constraints, feasible.rows, strict=True))
        for constraint, rows in self._left_after_scalar_rows(every):
            try:
                self._read_one(rows)
            except NoClosedForm as reason:
                raise NoClosedForm(f"the constraint {describe(constraint)} {reason}") from None
        for variable in self._symmetric.values():
            entries = feasible.layout.indices([variable])
            group = np.arange(len(entries)) // variable.shape[-1] ** 2
            self.normal.items.append(item("constraint", "symmetric", entries, group, ordered=True))
        if (self.normal.lower > self.normal.upper).any():
            raise NoClosedForm("the bounds contradict each other")
        if self._rows:
            self._read_rows()

    def _left_after_scalar_rows(self, every: list[tuple[Any, Rows]]) -> list[tuple[Any, Rows]]:
        """Reads those as one matrix, since a loop may have written thousands."""

        def is_scalar(rows: Rows) -> bool:
            form = rows.form
            plain = rows.sense != "semidefinite" and form.size == 1 and not form.nodes
            return plain and isinstance(form.linear, Select | Entries)

        if len(found := [rows for _, rows in every if is_scalar(rows)]) < 2:
            return every
        least = np.array([0.0 if rows.sense == "zero" else -np.inf for rows in found])
        try:
            self._add_rows(stack([rows.form for rows in found]), least, 0.0)
        except NoClosedForm:  # one by one, they will name the culprit
            return every
        return [each for each in every if not is_scalar(each[1])]

    def _read_one(self, rows: Rows) -> None:
        form = rows.form
        if rows.sense == "zero":
            if not self._states_symmetry(form):
                self._add_rows(form, 0.0, 0.0)
        elif rows.sense == "nonpositive" and form.nodes:
            self._add_nonlinear(form)
        elif rows.sense == "nonpositive":
            self._add_rows(form, -np.inf, 0.0)
        elif rows.sense == "semidefinite" and (arg := selection(-form)):
            group, (entries, scale, shift) = np.arange(form.size) // rows.order**2, astuple(arg)
            cone = item("constraint", "psd", entries, group, ordered=True, scale=scale, shift=shift)
            self.normal.items.append(cone)
        else:
            raise NoClosedForm("is not in the catalogue")

    def _states_symmetry(self, form: Form) -> bool:
        layout = self.compiler.layout
        for variable in layout.variables:
            square = variable.ndim == 2 and variable.shape[0] == variable.shape[1] > 1
            if square and form.size == variable.size and form.linear and not form.offset.any():
                sample = probe(layout.size)
                matrix = sample[layout.span(variable)].reshape(variable.shape)
                image = form.linear.apply(sample).reshape(variable.shape)
                skew = matrix - matrix.T
                if any(np.allclose(image, sign * skew, 0, SAME_PRODUCT) for sign in (1, -1)):
                    self._symmetric[id(variable)] = variable
                    return True
        return False

    def _add_rows(self, form: Form, least: Numbers, most: Numbers) -> None:
        least, most = least - form.offset, most - form.offset
        arg = selection(form)
        if arg is not None and arg.scale.all():
            self.normal.bound(arg.entries, arg.scale, least, most)
            return
        if form.linear and not form.linear.has_matrix and entries_in(form.linear) > MOST_ENTRIES:
            raise NoClosedForm("has too many coefficients to write out")
        rows = (
            explicit_rows(form) if form.linear else sparse.csr_array((form.size, self.normal.size))
        )
        lengths = np.diff(rows.indptr)
        if (least[lengths == 0] > 0).any() or (most[lengths == 0] < 0).any():
            raise NoClosedForm("cannot hold")
        single, starts = lengths == 1, rows.indptr[:-1]
        first = starts[single]
        if len(first):
            self.normal.bound(rows.indices[first], rows.data[first], least[single], most[single])
        if (several := lengths > 1).any():
            kept = rows if several.all() else rows[several]
            self._rows.append((kept, least[several], most[several]))

    def _add_nonlinear(self, form: Form) -> None:
        (node, operator), *others = form.nodes.items()
        is_sum = bool(others) or algebra.as_selection(operator) is None
        if is_sum and form.size == 1 and all(n.function.is_euclidean_norm for n in form.nodes):
            return self._add_group_ball(form)
        if others or not node.on_affine_args or len(node.args) > 1 or not node.function.native:
            raise NoClosedForm("combines several atoms")
        outputs, name = algebra.as_selection(operator), node.function.name
        if outputs and not np.all(outputs.scale > 0):
            raise NoClosedForm("is degenerate")
        if form.linear is not None:
            return self._add_cone(form, node)
        if outputs is None:
            return self._add_sums(form, node)
        rows, most = node.rows(outputs.index), -form.offset / outputs.scale
        if (most < node.function.infimum).any():
            raise NoClosedForm("cannot hold")
        if sides := (1.0, -1.0) if node.function == SQUARES else node.function.sides:
            most = np.repeat(most ** (1 / (node.function.degree or 1.0)), rows.size // len(most))
            least = most / min(sides) if min(sides) < 0 else -np.inf
            return self._add_rows(rows, least, most / max(sides) if max(sides) > 0 else np.inf)
        arg = selection(rows)
        if arg is None:
            raise NoClosedForm(f"applies {name} to a general linear map")
        return add_rowwise(self.normal, "constraint", node, arg, most=most)

    def _add_sums(self, form: Form, node: Node) -> None:
        """Each row bounds a weighted sum of one entrywise atom."""
        terms = sparse.coo_array(form.nodes[node].matrix())
        terms.eliminate_zeros()
        arg, name = selection(node.rows(terms.col)), node.function.name
        if not isinstance(node.function, Separable) or arg is None or not arg.scale.all():
            raise NoClosedForm(f"sums {name} over something other than entries of x")
        most, order = -form.offset[terms.row], np.argsort(terms.row, kind="stable")
        if name not in ("abs", "square") or (form.offset > 0).any():
            raise NoClosedForm("is not in the catalogue")
        factor = terms.data if name == "abs" else np.sqrt(terms.data)
        name, most = ("norm1", most) if name == "abs" else ("norm2", np.sqrt(most))
        scale, shift = arg.scale * factor, arg.shift * factor
        ball = item("constraint", name, arg.entries, terms.row, scale=scale, shift=shift, most=most)
        self.normal.items.append(ball.subset(order))

    def _add_group_ball(self, form: Form) -> None:
        """A weighted sum of the norms of groups is at most a constant."""
        args, widths = [], []
        for node, weights in form.weights().items():
            used, width = np.flatnonzero(weights), node.args[0].size // node.size
            args.append(node.rows(used) * np.repeat(weights[used], width))
            widths += [width] * len(used)
        arg = selection(stack(args))
        if arg is None or form.linear is not None or form.offset[0] > 0 or not arg.scale.all():
            raise NoClosedForm("is not in the catalogue")
        groups = Data(np.cumsum([0, *widths[:-1]]))
        ball = item(
            "constraint",
            "group norms",
            arg.entries,
            0 * arg.entries,
            atom=groups,
            ordered=True,
            scale=arg.scale,
            shift=arg.shift,
            most=-form.offset[0],
        )
        self.normal.items.append(ball)

    def _add_cone(self, form: Form, node: Node) -> None:
        """‖u‖ ≤ t, stored as rows (t, u)."""
        outputs = algebra.as_selection(form.nodes[node])
        height = selection(-Form(form.linear, {}, form.offset))
        is_euclidean = node.function.is_euclidean_norm
        arg = selection(node.rows(outputs.index)) if outputs and is_euclidean else None
        if outputs is None or arg is None or height is None:
            raise NoClosedForm("is not in the catalogue")
        divisors = np.broadcast_to(outputs.scale, form.size)

        def rows(first: Array, rest: Array) -> Array:
            return np.column_stack([first, rest.reshape(form.size, -1)]).ravel()

        entries = rows(height.entries, arg.entries)
        group = positions(entries.shape) // (len(entries) // form.size)
        scale = rows(height.scale / divisors, arg.scale)
        shift = rows(height.shift / divisors, arg.shift)
        name = "second-order cone"
        cone = item("constraint", name, entries, group, ordered=True, scale=scale, shift=shift)
        self.normal.items.append(cone)

    def _read_rows(self) -> None:
        matrices, leasts, mosts = zip(*self._rows, strict=True)
        rows = matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")
        least, most = np.concatenate(leasts), np.concatenate(mosts)
        low, high = row_ranges(rows, self.normal.lower, self.normal.upper)
        needed = (low < least) | (high > most)
        if not needed.all():
            rows, least, most = rows[needed], least[needed], most[needed]
        if rows.shape[0] > 1:
            rows, least, most = _merge_parallel(rows, least, most)
        if (least > most).any():
            raise NoClosedForm("two linear constraints contradict each other")
        shared = np.bincount(rows.indices, minlength=rows.shape[1])[rows.indices] > 1
        owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        linked = np.bincount(owner, shared, rows.shape[0]) > 0
        slabs = item(
            "constraint",
            "linear",
            rows.indices,
            owner,
            scale=rows.data,
            least=least[owner],
            most=most[owner],
        )
        if not linked.all():
            self.normal.items.append(slabs.subset(~linked[owner]))
        if linked.any():
            self._add_linked(rows if linked.all() else rows[linked], least[linked], most[linked])

    def _add_linked(self, rows: Any, least: Array, most: Array) -> None:
        if (least == most).all():
            entries = np.flatnonzero(np.bincount(rows.indices))
            system = Data((rows[:, entries] if len(entries) < rows.shape[1] else rows, most))
            group = np.zeros(len(entries), int)
            self.normal.items.append(
                item("constraint", "affine", entries, group, atom=system, ordered=True)
            )
            return
        pairs = differences(rows)
        linked = None if pairs is None else chains(pairs[0])
        if pairs is not None and linked is not None:
            at_least_0 = (least == 0) & (most == np.inf)
            at_most_0 = (most == 0) & (least == -np.inf)
            rising = np.where(pairs[1] > 0, at_least_0, at_most_0)
            if (at_least_0 | at_most_0).all() and (rising.all() or not rising.any()):
                name = "increasing" if rising.all() else "decreasing"
                self.normal.items.append(item("constraint", name, *linked[:2], ordered=True))
                return
        raise NoClosedForm("several linear constraints share entries")


def row_ranges(rows: Any, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the largest value of each row on the box."""
    ends = rows.data * lower[rows.indices], rows.data * upper[rows.indices]
    starts = rows.indptr[:-1]
    return np.add.reduceat(np.minimum(*ends), starts), np.add.reduceat(np.maximum(*ends), starts)


def _merge_parallel(rows: Any, least: Array, most: Array) -> tuple[Any, Array, Array]:
    """Join rows that are exact multiples, such as a slab's two sides or a repeated equation."""
    rows.sort_indices()
    leading = rows.data[rows.indptr[:-1]]
    unit = sparse.csr_array(
        (rows.data / np.repeat(leading, np.diff(rows.indptr)), rows.indices, rows.indptr),
        rows.shape,
    )
    signature = unit @ probe(rows.shape[1], 1)
    if np.diff(np.sort(signature)).all():
        return rows, least, most
    signature = signature + 1j * (unit @ probe(rows.shape[1], 2))
    _, first, which = np.unique(signature, return_index=True, return_inverse=True)
    if len(first) == len(least):
        return rows, least, most
    ends = least / leading, most / leading
    joint_least, joint_most = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(joint_least, which, np.minimum(*ends))
    np.minimum.at(joint_most, which, np.maximum(*ends))
    return unit[first], joint_least, joint_most

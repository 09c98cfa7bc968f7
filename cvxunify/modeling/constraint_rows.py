"""Every kind of constraint as rows that are zero, non-positive or negative semidefinite."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cvxunify.arrays import Array, largest, symmetric_part
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.layout import is_symmetric
from cvxunify.autodiff.leeway import Leeway
from cvxunify.autodiff.nonlinear_atoms import entrywise
from cvxunify.autodiff.trees import Constraint
from cvxunify.cvxpy_internals import kind
from cvxunify.functions.norms import NegGeoMean, norm
from cvxunify.functions.perspectives import RelativeEntropy
from cvxunify.functions.separable import ABS
from cvxunify.modeling.feasible_set import FeasibleSet, as_nonpositive
from cvxunify.proof.statement import Residuals
from cvxunify.proof.tolerance import (
    BACKWARD_ERROR,
    FEASIBLE,
    LARGEST_MOVE,
    OF_ITS_CONSTANT,
    ROUNDING,
    UNAVOIDABLE,
)


@dataclass(frozen=True, eq=False)
class Rows:
    sense: Literal["zero", "nonpositive", "semidefinite", "opaque"]
    form: Form
    cone: tuple[Node, ...] = ()
    """The functions that a cone's arguments go through."""
    order: int = 0


def second_order_rows(heights: Form, vectors: Form) -> Rows:
    node = Node(norm(2), (vectors,), heights.size)
    return Rows("nonpositive", node.as_form() - heights, (node,))


def exponential_rows(x: Form, y: Form, z: Form) -> Rows:
    node = Node(RelativeEntropy(), (y, z), x.size)
    return Rows("nonpositive", node.as_form() + x, (node,))


def power_rows(sides: Form, exponents: Array, z: Form) -> Rows:
    mean, size = Node(NegGeoMean(exponents), (sides,), z.size), entrywise(ABS, z)
    return Rows("nonpositive", mean.as_form() + size, (mean, *size.nodes))


def _by_cone(constraint: Constraint, position: int) -> Array:
    """The places in an argument, with one row for each cone."""
    index = positions(constraint.args[position].shape)
    return index.reshape(1, -1) if index.ndim < 2 else index if constraint.axis else index.T


def rows_of(constraint: Constraint, compiler: Compiler) -> Rows:
    name, nonpositive = kind(constraint), as_nonpositive(constraint)
    if name in ("equality", "zero"):
        return Rows("zero", compiler.form(constraint.expr))
    if nonpositive is not None:
        form = compiler.form(nonpositive, allow_infinite=True)
        if (endless := np.isinf(form.offset)).any():  # x ≤ ∞ becomes −1 ≤ 0
            bare = Form(form.linear, form.nodes, np.zeros(form.size)) * (1.0 - endless)
            form = bare.shifted(np.where(endless, np.sign(form.offset), form.offset))
        return Rows("nonpositive", form)
    args = [compiler.form(arg) for arg in constraint.args]
    if name == "psd":
        return Rows("semidefinite", -args[0], order=constraint.args[0].shape[-1])
    if name == "soc":
        return second_order_rows(args[0], args[1].select(_by_cone(constraint, 1)))
    if name == "expcone":
        return exponential_rows(*args)
    if name == "powcone3d":
        alpha = np.broadcast_to(constraint.alpha.value, constraint.args[0].shape or (1,)).ravel()
        sides = stack(args[:2]).select(positions((2, len(alpha))).T)
        return power_rows(sides, np.column_stack([alpha, 1 - alpha]), args[2])
    if name == "powconend":
        index = _by_cone(constraint, 0)
        exponents = np.ravel(constraint.alpha.value)[index]
        return power_rows(
            args[0].select(index), exponents / exponents.sum(axis=1)[:, None], args[1]
        )
    return Rows("opaque", Form.constant(np.zeros(0)))


def dual_values(constraint: Constraint, own: Array, inner: list[Array]) -> list[Any]:
    """In CVXPY's signs and shapes, from the multipliers of the rows and of the cone's functions."""
    name = kind(constraint)
    if name in ("soc", "powconend"):
        position = int(name == "soc")
        placed = np.empty(constraint.args[position].size)
        placed[_by_cone(constraint, position).ravel()] = -inner[0].ravel()
        found = [own, placed] if name == "soc" else [placed, -inner[1]]
    elif name in ("expcone", "powcone3d"):
        pair = list(-inner[0].reshape(-1, 2).T)
        found = [-own, *pair] if name == "expcone" else [*pair, -inner[1]]
    else:
        found = [own]
    shapes = [arg.shape for arg in constraint.args] if len(found) > 1 else [constraint.shape]
    if name == "soc":  # a column or a row for each cone, even for one
        vectors = _by_cone(constraint, 1).shape[:: 1 if constraint.axis else -1]
        shapes = [(own.size,), vectors if shapes[1] else ()]
    shaped = [np.reshape(each + 0.0, shape) for each, shape in zip(found, shapes, strict=True)]
    return [each if each.ndim else float(each) for each in shaped]


class Region:
    """Q, for judging points."""

    def __init__(self, feasible: FeasibleSet, compiler: Compiler) -> None:
        self.feasible, self.compiler = feasible, compiler

    @cached_property
    def rows(self) -> list[Rows]:
        return [rows_of(constraint, self.compiler) for constraint in self.feasible.constraints]

    @cached_property
    def groups(self) -> list[tuple[list[int], Leeway]]:
        """Constraints that are measured together, since there may be thousands."""
        groups: dict[tuple[str, int], list[int]] = {}
        for i, rows in enumerate(self.rows):
            alone = rows.sense == "semidefinite" or rows.form.size > 100
            groups.setdefault((rows.sense, i if alone else -1), []).append(i)
        return [(own, Leeway(stack([self.rows[i].form for i in own]))) for own in groups.values()]

    @cached_property
    def distance_from_origin(self) -> float:
        """Roughly, by the row that 0 violates most."""
        origin, found = np.zeros(self.feasible.layout.size), 0.0
        for own, leeway in self.groups:
            value, slopes = leeway.form.at(origin), leeway.by_moves(origin, 1.0)
            violation, slopes = _violations(self.rows[own[0]], value, slopes)
            found = max(found, largest(np.nan_to_num(violation / slopes, posinf=0.0)))
        return found

    def residuals(self, x: Array, fraction: float = FEASIBLE) -> Residuals | None:
        """By how much the rows of some constraints are violated, where that is more than rounding.
        None if any row is missed by more than this fraction of its own terms, or by more than
        `proof.tolerance` allows at any origin."""
        layout, found = self.feasible.layout, []
        if x.shape != (layout.size,) or not np.isfinite(x).all():
            return None
        if any(map(is_symmetric, layout.variables)):
            size = largest(x)
            if largest(x - layout.symmetrised(x)) > min(
                FEASIBLE * size, LARGEST_MOVE + UNAVOIDABLE * size
            ):
                return None
        for own, leeway in self.groups:
            first = self.rows[own[0]]
            if first.sense == "opaque":
                alone = FeasibleSet(layout, [self.feasible.constraints[i] for i in own])
                if alone.worst_violation(x)[0] > FEASIBLE:
                    return None
                continue
            violation, room = _violations(first, *leeway.at(x, fraction))
            if not ((violation <= room) & (violation < np.inf)).all():
                return None
            terms = room / fraction
            is_violated = (violation > ROUNDING * terms).any()
            if is_violated or leeway.form.nodes:
                if not np.less_equal(*_violations(first, *leeway.at_any_origin(x))).all():
                    return None
                constants = np.abs(leeway.form.offset) * (first.sense != "semidefinite")
                swallowed = violation > OF_ITS_CONSTANT * constants + BACKWARD_ERROR * terms
                if constants[swallowed].any():
                    return None
            found += [(own, violation)] if is_violated else []
        return found


def _violations(rows: Rows, value: Array, room: Array) -> tuple[Array, Array]:
    """With the room for each. A matrix counts as one row, which is missed on its diagonal."""
    if rows.sense == "semidefinite" and np.isfinite(value).all():
        shape = -1, rows.order, rows.order
        tops = np.linalg.eigvalsh(symmetric_part(value.reshape(shape)))[:, -1:, None]
        room = np.repeat(room.reshape(len(tops), -1).max(axis=1), rows.order**2)
        value = (tops * np.eye(rows.order)).ravel()
    return (np.abs(value) if rows.sense == "zero" else np.maximum(value, 0.0)), room

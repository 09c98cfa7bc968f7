"""Every kind of constraint as rows that are zero, non-positive or negative semidefinite."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.nonlinear_atoms import entrywise
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.cvxpy_internals import kind
from cvxunify.functions.norms import NegGeoMean, norm
from cvxunify.functions.perspectives import RelativeEntropy
from cvxunify.functions.separable import ABS

INEQUALITIES = ("inequality", "nonpos", "nonneg")


def as_nonpositive(constraint: Constraint) -> Expression | None:
    """e, if the constraint says e ≤ 0."""
    if kind(constraint) not in INEQUALITIES:
        return None
    return -constraint.expr if kind(constraint) == "nonneg" else constraint.expr


@dataclass(frozen=True, eq=False)
class Rows:
    sense: Literal["zero", "nonpositive", "semidefinite", "opaque"]
    form: Form
    cone: tuple[Node, ...] = ()
    """The functions that a cone's arguments go through."""
    order: int = 0

    @property
    def is_linear(self) -> bool:
        is_affine = self.form.linear is not None and not self.form.nodes
        return is_affine and self.sense in ("zero", "nonpositive")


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
    if name == "rsoc":  # 2tu ≥ ‖x‖² as ‖(t − u, √2·x)‖ ≤ t + u
        t, u, index = args[0], args[1], _by_cone(constraint, 2)
        beside = np.column_stack([np.arange(t.size), t.size + index])
        return second_order_rows(t + u, stack([t - u, args[2] * 2**0.5]).select(beside))
    if name == "expcone":
        return exponential_rows(*args)
    if name == "powcone3d":
        alpha = np.broadcast_to(constraint.alpha.value, constraint.args[0].shape or (1,)).ravel()
        sides = stack(args[:2]).select(positions((2, len(alpha))).T)
        return power_rows(sides, np.column_stack([alpha, 1 - alpha]), args[2])
    if name == "powconend":
        index = _by_cone(constraint, 0)
        exponents = np.ravel(constraint.alpha.value)[index]
        exponents = exponents / exponents.sum(axis=1)[:, None]
        return power_rows(args[0].select(index), exponents, args[1])
    return Rows("opaque", Form.constant(np.zeros(0)))


def dual_values(constraint: Constraint, own: Array, inner: list[Array]) -> list[Any]:
    """In CVXPY's signs and shapes, from the multipliers of the rows and of the cone's functions."""
    if not inner:
        shape = constraint.shape
        return [own.reshape(shape) + 0.0 if shape else own.item() + 0.0]
    name = kind(constraint)
    if name in ("soc", "powconend"):
        position = int(name == "soc")
        placed = np.empty(constraint.args[position].size)
        placed[_by_cone(constraint, position).ravel()] = -inner[0].ravel()
        found = [own, placed] if name == "soc" else [placed, -inner[1]]
    elif name == "rsoc":
        rows, placed = -inner[0].reshape(len(own), -1), np.empty(constraint.args[2].size)
        placed[_by_cone(constraint, 2)] = 2**0.5 * rows[:, 1:]
        found = [own + rows[:, 0], own - rows[:, 0], placed]
    else:
        pair = list(-inner[0].reshape(-1, 2).T)
        found = [-own, *pair] if name == "expcone" else [*pair, -inner[1]]
    shapes = [arg.shape for arg in constraint.args]
    if name == "soc":  # a column or a row for each cone, even for one
        vectors = _by_cone(constraint, 1).shape[:: 1 if constraint.axis else -1]
        shapes = [(own.size,), vectors if shapes[1] else ()]
    shaped = [np.reshape(each + 0.0, shape) for each, shape in zip(found, shapes, strict=True)]
    return [each if each.ndim else float(each) for each in shaped]

"""Refuses a prox-function that has kinks or is plainly not strictly convex."""

import numpy as np

from cvxunify.arrays import TINY, Array, probe
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.grams import gram
from cvxunify.autodiff.operators import Select
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.trees import Constraint, Variable, describe
from cvxunify.cvxpy_internals import kind
from cvxunify.functions.separable import Separable
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.modeling.summands import Summand, joint_form

_SINGULAR_BELOW = 1e-13  # on a unit diagonal, rounding alone makes an eigenvalue this large
_RANK_TEST_UP_TO = 1000


def prox_function_fault(
    summands: list[Summand], variables: list[Variable], feasible: FeasibleSet, compiler: Compiler
) -> str | None:
    """Why these summands cannot be a prox-function for the variables, if they cannot."""
    for summand in summands:
        own = summand.form
        if not own.smooth and all(node.function.native for node in own.all_nodes()):
            return (
                f"{describe(summand.base)} has kinks, so it is not differentiable. Move it to the "
                "objective as a Simple term, or square it"
            )
    layout, form = compiler.layout, joint_form(summands)
    equations = [c for c in feasible.constraints if kind(c) in ("equality", "zero")]
    curved = curved_entries(form, layout.size, bool(equations))
    for variable in variables:
        entries = curved[layout.span(variable)].reshape(variable.shape)
        if not entries.all() and not (equations and entries.any()):
            return (
                f"it is not strictly convex in {'all of ' if entries.any() else ''}"
                f"{variable.name()}. Add a term such as cp.sum_squares({variable.name()})"
            )
    if _is_singular_quadratic(form, layout.indices(variables), equations, compiler):
        return (
            "it is a singular quadratic, so not strictly convex. Add a multiple of cp.sum_squares"
        )
    return None


def curved_entries(form: Form, size: int, has_equations: bool) -> Array:
    """The entries of x that some strictly convex atom depends on. An equation in Q can rule out
    the one direction along which some atoms are linear."""
    curved = np.zeros(size, dtype=bool)

    def visit(source: Form, rows: Array, below_curve: bool) -> None:
        mixture = rows * probe(len(rows))
        if source.linear is not None and below_curve:
            curved[source.linear.adjoint(mixture) != 0] = True
        for node, operator in source.nodes.items():
            used = operator.adjoint(mixture) != 0
            for arg in node.args:
                spread = np.repeat(used, arg.size // node.size)
                visit(arg, spread, below_curve or _is_curved(node, has_equations))

    visit(form, np.ones(1), False)
    return curved


def _is_curved(node: Node, has_equations: bool) -> bool:
    if isinstance(node.function, Separable):
        return node.function.scalar.strictly_convex
    return has_equations or not node.function.linear_along_a_line


def _is_singular_quadratic(
    form: Form, needed: Array, equations: list[Constraint], compiler: Compiler
) -> bool:
    size = compiler.layout.size
    plain = all(
        isinstance(node.function, Separable) and isinstance(node.args[0].linear, Select)
        for node in form.nodes
    )
    if size > _RANK_TEST_UP_TO or (plain and not equations):
        return False
    function = objective_of(form, size)
    if not (function.is_quadratic and function.has_hessian):
        return False
    lifted = function.lift(np.zeros(size))
    hessian = sum(part.hessian(image, needed) for part, image in function.each(lifted))
    for equation in equations:
        linear = compiler.form(equation.expr).linear
        if linear is not None:
            normals = gram(linear.matrix(needed), 1.0)
            hessian = hessian + normals * (np.max(hessian) / (normals.max() or 1.0))
    unit = 1 / np.sqrt(np.maximum(np.diagonal(hessian), TINY))
    return bool(np.linalg.eigvalsh(hessian * unit * unit[:, None])[0] < _SINGULAR_BELOW)

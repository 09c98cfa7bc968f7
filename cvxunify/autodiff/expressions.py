"""From a compiled form back to CVXPY, for what a lower model keeps of the user's expressions."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxunify.autodiff.algebra import explicit
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.trees import Expression
from cvxunify.errors import ModelError


def _each_row(atom: Callable[[Expression, Any], Expression]) -> Callable[..., Expression]:
    return lambda rows, function: cp.hstack([atom(row, function) for row in rows])


def _as_matrix(atom: Callable[[Expression], Expression]) -> Callable[..., Expression]:
    return _each_row(lambda row, function: atom(cp.reshape(row, function.shape, order="C")))


_ATOMS: dict[str, Callable[..., Expression]] = {
    "abs": lambda rows, _: cp.sum(cp.abs(rows), axis=1),
    "hinge": lambda rows, _: cp.sum(cp.pos(rows), axis=1),
    "square": lambda rows, _: cp.sum(cp.square(rows), axis=1),
    "exp": lambda rows, _: cp.sum(cp.exp(rows), axis=1),
    "logistic": lambda rows, _: cp.sum(cp.logistic(rows), axis=1),
    "max": lambda rows, _: cp.max(rows, axis=1),
    "norm2": lambda rows, _: cp.norm(rows, 2, axis=1),
    "norm_inf": lambda rows, _: cp.max(cp.abs(rows), axis=1),
    "pnorm": _each_row(lambda row, function: cp.pnorm(row, function.p)),
    "sorted_sum": _each_row(lambda row, function: cp.dotsort(row, function.weights)),
    "sorted_l1": _each_row(lambda row, function: cp.dotsort(cp.abs(row), function.weights)),
    "singular abs": _as_matrix(cp.normNuc),
    "singular norm_inf": _as_matrix(cp.sigma_max),
    "eigen max": _as_matrix(cp.lambda_max),
}


def flat_variables(layout: Layout) -> Expression:
    each = [v if v.ndim == 1 else cp.vec(v, order="C") for v in layout.variables]
    return each[0] if len(each) == 1 else cp.hstack(each)


def expression_of(form: Form, x: Expression) -> Expression:
    """A vector, where x is flat."""

    def outputs(node: Node) -> Expression:
        if node.function.name not in _ATOMS:
            raise ModelError(
                f"This function keeps {node.function.name} inside a maximum, which cannot be "
                "stated in CVXPY again. Call the function itself, or its argmin."
            )
        rows = cp.reshape(expression_of(node.args[0], x), (node.size, -1), order="C")
        return _ATOMS[node.function.name](rows, node.function)

    terms = [explicit(operator) @ outputs(node) for node, operator in form.nodes.items()]
    terms += [] if form.linear is None else [explicit(form.linear) @ x]
    return sum(terms, cp.Constant(form.offset))

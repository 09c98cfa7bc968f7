"""Real expressions of real variables that pass through complex numbers, as ‖Fx − c‖² does."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from cvxunify.autodiff.trees import Constraint, Expression, walk
from cvxunify.cvxpy_internals import Complex2Real
from cvxunify.errors import ModelError
from cvxunify.process_state import without_warnings


def has_complex(roots: Sequence[Any]) -> bool:
    leaves = cp.Variable, cp.Parameter, cp.Constant
    return any(isinstance(node, leaves) and node.is_complex() for node in walk(roots))


def reduced(reduction: Any, problem: Any) -> tuple[Any, Any]:
    """One of CVXPY's reductions: the new problem, and what leads back from it."""
    with without_warnings():
        try:
            after, inverse = reduction.apply(problem)
        except (ValueError, TypeError, NotImplementedError, AssertionError) as error:
            raise ModelError(
                f"CVXPY cannot restate this problem as a real convex one ({error!r}). Write "
                "it in real variables, or in logarithms, yourself."
            ) from error
    return after, inverse


def in_real_numbers(
    expression: Expression, constraints: Sequence[Constraint] = ()
) -> tuple[Expression, list[Constraint]]:
    """For a scalar. The constraints that come back have lost their dual variables."""
    if not has_complex([expression, *constraints]):
        return expression, list(constraints)
    if expression.is_complex():
        raise ModelError("The objective has a complex value. Take cp.real or cp.abs of it.")
    with without_warnings():
        before = cp.Problem(cp.Minimize(expression), list(constraints))
    after = reduced(Complex2Real(), before)[0]
    return after.objective.expr, after.constraints

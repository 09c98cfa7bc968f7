"""Solving an existing CVXPY problem, also as `problem.solve(method="cvxunify")`."""

import warnings
from typing import Any

import cvxpy as cp

from cvxunify.cvxpy_internals import store_outcome
from cvxunify.errors import ModelError
from cvxunify.problem import Problem
from cvxunify.result import Result

_STATUSES = {
    "optimal": cp.OPTIMAL,
    "converged": cp.OPTIMAL_INACCURATE,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
}
# Keywords of CVXPY's own solve: those that change the problem's meaning, and those that cannot
# change the answer.
_OTHER_PROBLEM_CLASSES = ("gp", "qcp", "nlp", "requires_grad")
_ABOUT_COMPILING = ("enforce_dpp", "ignore_dpp", "canon_backend", "bibtex")


def solve(
    cvxpy_problem: Any, *, prox_function: Any = None, x0: Any = None, **options: Any
) -> Result:
    """Solve a `cp.Problem`, and set its status, its value, its variables and its dual values.

    The options are those of `Problem.solve`.
    """
    if not isinstance(cvxpy_problem, cp.Problem):
        raise ModelError(
            "solve takes a cp.Problem. For anything else, use cvxunify.Problem(...).solve()."
        )
    for name in _OTHER_PROBLEM_CLASSES:
        if options.pop(name, False):
            raise ModelError(
                f"cvxunify does not support {name}=True. Use CVXPY's own solve for it."
            )
    options = {name: value for name, value in options.items() if name not in _ABOUT_COMPILING}
    # Kept on the CVXPY problem, like its own caches, so that a second solve reuses the compilation.
    earlier_prox, problem = getattr(cvxpy_problem, "_cvxunify", (None, None))
    if problem is None or earlier_prox is not prox_function or x0 is not None:
        problem = Problem(
            cvxpy_problem.objective, cvxpy_problem.constraints, prox_function=prox_function, x0=x0
        )
        if x0 is None:
            cvxpy_problem._cvxunify = prox_function, problem
    result = problem.solve(**options)
    store_outcome(cvxpy_problem, _STATUSES.get(result.status, cp.USER_LIMIT), result.value)
    return result


def _solve_method(
    cvxpy_problem: Any, solver: str | None = None, *, algorithm: Any = "auto", **options: Any
) -> float:
    """CVXPY has used up the keyword `method`, so `algorithm` stands in for it."""
    result = solve(cvxpy_problem, method=algorithm, solver=solver, **options)
    if cvxpy_problem.status == cp.USER_LIMIT:
        warnings.warn(
            f"cvxunify ended early, so the solution may be inaccurate: {result}", stacklevel=3
        )
    return result.value


cp.Problem.register_solve("cvxunify", _solve_method)

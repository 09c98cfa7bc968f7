"""Solving an existing CVXPY problem, also as `problem.solve(method="cvxunify")`."""

import warnings
from time import perf_counter
from typing import Any

import cvxpy as cp

from cvxunify.cvxpy_internals import solution_of, store_outcome
from cvxunify.errors import ModelError
from cvxunify.modeling.declaration import depth_limit
from cvxunify.modeling.tiny_rows import TINY_NUMBERS
from cvxunify.problem import Problem
from cvxunify.proof.status import Status
from cvxunify.result import Result
from cvxunify.run.attempts import SEEMS_EMPTY
from cvxunify.run.restatement import Restatement

_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.CONVERGED: cp.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
# Keywords of CVXPY's own solve: those that ask for what this library cannot give, and those that
# steer only CVXPY's own compiling and reporting.
_REFUSED = {
    "qcp": "the problem is not convex by CVXPY's rules, and the methods' bounds need convexity",
    "nlp": "the problem is not convex by CVXPY's rules, and the methods' bounds need convexity",
    "requires_grad": "it does not differentiate a solution",
}
_IGNORED = [
    "enforce_dpp",
    "ignore_dpp",
    "canon_backend",
    "bibtex",
    "use_quad_obj",
    "solver_verbose",
    "accept_unknown",
]


class _Kept:
    """Kept on the CVXPY problem, like its own caches, so that a second solve reuses the work."""

    def __init__(self, source: Any, gp: bool, prox_function: Any, x0: Any) -> None:
        self.gp, self.prox_function = gp, prox_function
        may_add_variables = prox_function is None and x0 is None
        with depth_limit():
            self.restatement = restatement = Restatement(
                source, gp, may_add_variables=may_add_variables
            )
        if restatement.changes_variables and not may_add_variables:
            raise ModelError(
                "Geometric programs and complex variables are solved in other variables, with no "
                "`prox_function` or `x0`. Leave them out, or state it in logarithms or in real and "
                "imaginary parts yourself."
            )
        self.problem = Problem(
            restatement.objective, restatement.constraints, prox_function=prox_function, x0=x0
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy compiles afresh, since reductions know variables by ids that copying changes."""
        return type(None), ()


def _kept(source: Any, gp: bool, prox_function: Any, x0: Any) -> _Kept:
    if x0 is not None:
        return _Kept(source, gp, prox_function, x0)
    earlier = getattr(source, "_cvxunify", None)
    if (
        not isinstance(earlier, _Kept)
        or earlier.gp != gp
        or earlier.prox_function is not prox_function
    ):
        source._cvxunify = _Kept(source, gp, prox_function, None)
    elif earlier.restatement.holds_parameter_values:
        source._cvxunify = _Kept(source, gp, prox_function, None)
        source._cvxunify.problem._follow(earlier.problem)
    kept: _Kept = source._cvxunify
    return kept


def solve(
    cvxpy_problem: Any, *, prox_function: Any = None, x0: Any = None, **options: Any
) -> Result:
    """Solve a `cp.Problem`, and set its status, its value, its variables and its dual values.

    The options are those of `Problem.solve`, and `gp=True` for a geometric program.
    """
    began = perf_counter()
    if not isinstance(cvxpy_problem, cp.Problem):
        raise ModelError(
            "solve takes a cp.Problem. For anything else, use cvxunify.Problem(...).solve()."
        )
    for name, reason in _REFUSED.items():
        if options.pop(name, False) and (name == "requires_grad" or not cvxpy_problem.is_dcp()):
            raise ModelError(
                f"cvxunify does not support {name}=True: {reason}. Use CVXPY's own solve for it."
            )
    kept = _kept(cvxpy_problem, bool(options.pop("gp", False)), prox_function, x0)
    options = {name: value for name, value in options.items() if name not in _IGNORED}
    restatement, setup_time = kept.restatement, perf_counter() - began
    result = kept.problem.solve(**restatement.options(options))
    status = _STATUSES.get(result.status, cp.USER_LIMIT)
    status = cp.INFEASIBLE_INACCURATE if result.note == SEEMS_EMPTY else status
    result = restatement.restore(result, status)
    solution = solution_of(restatement.variables, cvxpy_problem.constraints, status, result.value)
    details = {"bound": result.bound, "gap": result.gap, "route": result.route}
    store_outcome(cvxpy_problem, solution, setup_time, result.time, result.iterations, details)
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
    if TINY_NUMBERS in result.note:
        warnings.warn(result.note, stacklevel=3)
    return result.value


cp.Problem.register_solve("cvxunify", _solve_method)

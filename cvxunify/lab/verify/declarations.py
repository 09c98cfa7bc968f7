"""Checks what a user has declared, by sampling: gradients, lower models, L, δ and σ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxunify.autodiff.trees import variables_in
from cvxunify.errors import ModelError
from cvxunify.lab.verify import claims
from cvxunify.lab.verify.claims import Function
from cvxunify.lab.verify.formulas import check_effort
from cvxunify.lab.verify.relative import RelativeSearch
from cvxunify.lab.verify.report import Report
from cvxunify.lab.verify.search import Search, Test
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.gradient import ClassicalGradient
from cvxunify.modeling.declaration import Declaration, depth_limit
from cvxunify.modeling.prox_functions import as_prox_function
from cvxunify.modeling.terms import Oracle, Simple
from cvxunify.planning.plan import Choices, Plan


def verify_oracle(
    term: Oracle,
    constraints: Any = (),
    *,
    prox_function: Any = None,
    seed: int = 0,
    trials: int = 60,
    tol: float = 1e-6,
) -> Report:
    """Check an `Oracle` on points of Q, and say which fails first: convexity, the gradient against
    finite differences, L and delta, or mu. L is read as in `verify_model`."""
    if not isinstance(term, Oracle):
        raise ModelError(
            f"verify_oracle needs an Oracle, not {type(term).__name__}. Use verify_model for other "
            "terms, and for sums."
        )
    check_effort(trials, tol)
    plan = _plan(term, constraints, prox_function)
    f = Function(plan.objective, plan.split.constants)
    tests, last = [Test(claims.convex(f)), Test(claims.right_gradient(f, tol))], []
    if term.mu:
        euclidean = DiagonalGeometry(sigma=term.mu)
        last.append(Test(claims.strongly_convex(f, euclidean, "mu", tol), euclidean, -1.0))
    return _with_model_tests(Search(plan, f, seed), "oracle", trials, tol, tests, last)


def verify_model(
    term: Any,
    constraints: Any = (),
    *,
    prox_function: Any = None,
    seed: int = 0,
    trials: int = 60,
    tol: float = 1e-6,
) -> Report:
    """Check l_f(y;x) ≤ f(x) ≤ l_f(y;x) + L/2·‖x − y‖² + δ on points of Q, for a term or a sum.

    With a `prox_function` d, L may be relative to it: ξ(y,x)/σ stands for ½‖x − y‖², and the report
    says if L holds only in that sense. The right side is checked only if every term that needs an L
    has one.
    """
    check_effort(trials, tol)
    plan = _plan(term, constraints, prox_function)
    f = Function(plan.objective, plan.split.constants)
    subject = "lower model" + (", with no L to check" if None in plan.split.constants else "")
    return _with_model_tests(Search(plan, f, seed), subject, trials, tol)


def verify_sigma(
    prox_function: Any, constraints: Any = (), *, seed: int = 0, trials: int = 60, tol: float = 1e-6
) -> Report:
    """Check ξ(y,x) ≥ σ/2·‖x − y‖² on points of Q, for the σ and the norm that a run would use."""
    check_effort(trials, tol)
    prox_function = as_prox_function(prox_function)
    plan = _plan(Simple(0.0), constraints, prox_function, variables_in(prox_function.expr))
    d = Function(plan.specification.prox_function)
    with np.errstate(all="ignore"):
        geometry = plan.geometry
    test = Test(claims.strongly_convex(d, geometry, "sigma", tol), geometry, -1.0)
    subject = f"sigma = {geometry.sigma:.7g} in the {geometry.norm}-norm"
    return Search(plan, d, seed).run(subject, [test], trials)


def _plan(term: Any, constraints: Any, prox_function: Any, leading: Any = ()) -> Plan:
    with np.errstate(all="ignore"), depth_limit():
        declaration = Declaration(term, constraints, prox_function, leading)
        plan = Plan(declaration, Choices(ClassicalGradient()), {})
    if plan.objective.sampled:
        raise ModelError(
            "A StochasticOracle gives a lower model only on average, so none can be verified. "
            "Verify an Oracle of the value and the exact gradient instead."
        )
    return plan


def _with_model_tests(
    search: Search,
    subject: str,
    trials: int,
    tol: float,
    first: Sequence[Test] = (),
    last: Sequence[Test] = (),
) -> Report:
    plan, f = search.plan, search.f
    with np.errstate(all="ignore"):
        geometry = plan.geometry
    first = [*first, Test(claims.model_below(f), geometry, -1.0)]
    if None in plan.split.constants:
        return search.run(subject, [*first, *last], trials)
    in_norm = Test(claims.model_close(f, claims.in_norm(geometry), tol), geometry)
    if not plan.declaration.chose_prox:
        return search.run(subject, [*first, in_norm, *last], trials)
    search.d = d = Function(plan.specification.prox_function)
    claim = claims.model_close(f, claims.relative_to(d, geometry.sigma), tol)
    climber = RelativeSearch(f, d, plan.backend.solver, search.sampler.is_usable)
    report = search.run(subject, [*first, Test(claim, geometry, 1.0, climber), *last], trials)
    prox = plan.declaration.prox_function
    if not prox.states_sigma:  # it claims nothing about a norm
        return replace(report, subject=f"{subject}, with L relative to d")
    if report.ok and search.run(subject, [in_norm], trials).counterexample:
        return replace(report, subject=f"{subject}, with L relative to d but not in its norm")
    return report

"""Properties that hold for random expressions, constraints, prox-functions and scalings."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import check_solve, constraints_and_prox, kinked_term, random_problem
from support import reference

import cvxunify as cu
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.parts import objective_of

seeds = st.integers(0, 2**31)
pytestmark = pytest.mark.filterwarnings("ignore")


def seeded(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@seeded(150)
@given(seeds, st.booleans())
def test_compiled_values_and_subgradients(seed, at_kinks):
    p, rng = random_problem(seed), np.random.default_rng(seed)
    function = objective_of(Compiler(Layout([p.x])).form(p.f), p.x.size)
    here = rng.integers(-1, 2, p.x.size) / 50 if at_kinks else rng.normal(size=p.x.size) / 50
    p.x.value = here.reshape(p.x.shape)
    model, value = function.model(function.lift(here)), function.at(here)
    if np.isfinite(p.f.value):
        assert value == pytest.approx(p.f.value, rel=1e-10, abs=1e-12)
        for step in rng.normal(size=(8, p.x.size)) * np.logspace(-6, -1, 8)[:, None]:
            assert function.at(here + step) >= value + model.slope @ step - 1e-11 * (1 + abs(value))


@seeded(80)
@given(seeds, st.floats(-2, 2), st.floats(-2, 2))
def test_a_closed_form_is_at_least_as_good_as_the_generic_path(seed, log_beta, log_weight):
    rng = np.random.default_rng(seed)
    x = cp.Variable((2, 3))
    (constraints, d), simple = constraints_and_prox(rng, x), kinked_term(rng, x)
    d = d or cu.Euclidean(x) if not isinstance(d, cp.Expression) else cu.ProxFunction(d)
    simple = (
        simple if cu.Subproblem(d, constraints, simple).backend == "closed_form" else cp.Constant(0)
    )
    if cu.Subproblem(d, constraints, simple).backend == "generic":
        return
    s, beta, weight, values = rng.normal(size=x.shape), 10**log_beta, 10**log_weight, []
    for backend in ("closed_form", "generic"):
        if reference(cp.Constant(0), constraints) == np.inf:
            with pytest.raises(cu.SubproblemError, match="Q is empty"):
                cu.Subproblem(d, constraints, simple, backend=backend).argmin(s, beta, weight)
            return
        x.value = cu.Subproblem(d, constraints, simple, backend=backend).argmin(s, beta, weight)
        assert all(
            np.max(each.violation()) < 1e-7 * (1 + np.abs(x.value).max()) for each in constraints
        )
        values.append((cp.vdot(s, x) + weight * simple + beta * d.expr).value)
    assert values[0] == pytest.approx(values[1], rel=1e-6, abs=1e-6 * (beta + weight))


@seeded(100)
@given(seeds)
def test_solves_are_feasible_bounded_and_as_near_as_they_claim(seed):
    assert check_solve(seed, max_iter=200) != "stopped"


@pytest.mark.parametrize(
    "seed",
    [
        69,
        96,
        203,
        358,
        448,
        502,
        604,
        695,
        711,
        1058,
        1235,
        1292,
        2427,
        2662,
        3756,
        4603,
        6638,
        16864,
        17442,
        31373,
    ],
)
def test_problems_of_each_kind_that_has_gone_wrong(seed):
    assert not check_solve(seed, max_iter=1000).endswith("limit")


def test_a_run_that_outruns_a_conic_bound_drops_it():
    """A logarithm falls without end, but too slowly for a conic solver to see."""
    assert check_solve(2138, max_iter=3000) in ("iteration_limit", "unbounded")
    p = random_problem(2138)
    history = (
        cu.Problem(p.scale * p.f, p.constraints, prox_function=p.prox_function)
        .solve(max_iter=3000)
        .history
    )
    assert history["bound"].max() <= history["value"].min()

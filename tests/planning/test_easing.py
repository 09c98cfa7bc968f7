"""Sets that are empty only by rounding give an answer that says so, and the others stay empty."""

import cvxpy as cp
import numpy as np
import pytest

import cvxunify as cu


def battery(start, unit=1.0, **attributes):
    level, charge = cp.Variable(7, **attributes), cp.Variable(6)
    limits = [level[1:] == level[:-1] + 0.9 * charge, level <= unit, cp.abs(charge) <= 0.4 * unit]
    cost = np.linspace(0.1, 1, 6) @ charge / unit + 0.1 * cp.sum_squares(charge / unit)
    floor = [] if attributes else [level >= 0]
    return cp.Problem(cp.Minimize(cost), [level[0] == start * unit, *limits, *floor])


@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}, {"bounds": [0, 2]}])
@pytest.mark.parametrize("start", [-1e-17, -1e-12, -1e-9])
def test_a_start_just_outside_its_bound(start, attributes):
    optimum = battery(0.0).solve(solver=cp.CLARABEL)
    result = cu.solve(problem := battery(start, **attributes))
    assert problem.status == cp.OPTIMAL_INACCURATE and "rows were moved" in result.note
    assert result.value == pytest.approx(optimum, rel=1e-6) and 0 <= result.gap <= 1e-6
    assert all(np.max(each.violation()) <= 2e-8 for each in problem.constraints)
    assert all(each.dual_value is not None for each in problem.constraints)


@pytest.mark.parametrize(("start", "unit"), [(-1e-6, 1.0), (-1e-3, 1e-9), (-1e-3, 1e9)])
def test_more_than_rounding_is_infeasible_in_any_units(start, unit):
    assert cu.solve(battery(start, unit)).status == "infeasible"


def test_a_controller_runs_on_its_own_answers():
    constraint_duals = np.random.default_rng(4).uniform(0.1, 1, 20)
    level, charge, start, price = cp.Variable(7), cp.Variable(6), cp.Parameter(), cp.Parameter(6)
    limits = [level[1:] == level[:-1] + 0.9 * charge, level >= 0, level <= 1, cp.abs(charge) <= 0.4]
    cost = cp.Minimize(price @ charge + 0.1 * cp.sum_squares(charge))
    problem, start.value = cp.Problem(cost, [level[0] == start, *limits]), 0.3
    for k in range(14):
        price.value = constraint_duals[k : k + 6]
        theirs = problem.solve(solver=cp.CLARABEL)
        assert problem.solve(method="cvxunify") == pytest.approx(theirs, abs=1e-6)
        start.value = start.value + 0.9 * charge.value[0]


def test_marginals_in_single_precision():
    rng, plan = np.random.default_rng(0), cp.Variable((20, 20), nonneg=True)
    a, b = (rng.dirichlet(np.ones(20)).astype("float32") for _ in range(2))
    cost = cp.Minimize(cp.vdot(rng.uniform(0.1, 1, plan.shape), plan))
    problem = cp.Problem(cost, [plan.sum(axis=1) == a, plan.sum(axis=0) == b])
    assert problem.solve(method="cvxunify") == pytest.approx(problem.solve(), rel=1e-6)


@pytest.mark.parametrize(("cap", "status"), [(0.6, "converged"), (0.599, "infeasible")])
def test_a_constraint_on_parameters_alone(cap, status):
    x, shares = cp.Variable(3), cp.Parameter(3, value=[0.1, 0.2, 0.3])
    problem = cu.Problem(cp.sum_squares(x - shares) + 1, [cp.sum(shares) <= cap])
    assert problem.solve().status == status

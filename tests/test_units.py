"""Statuses are true, and answers are proven, in whatever units a problem is stated."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import restated
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_digits
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu

A, b = diabetes()
x = cp.Variable(10)


@pytest.mark.parametrize("first", range(0, 180, 30))
def test_restated_problems_are_proven(first):
    assert sum(restated.check(seed) for seed in range(first, first + 30)) >= 29


@pytest.mark.parametrize("options", [{"backend": "generic"}, {"method": "tseng3", "max_iter": 5}])
def test_restated_problems_get_nothing_false_from_steps(options):
    proven = [restated.check(seed, **options) for seed in range(200, 212)]
    assert "method" in options or sum(proven) >= 11


@pytest.mark.parametrize("cap", [1e6, 1e15, 1e30])
def test_a_loose_cap_does_no_harm_and_a_far_one_is_reached(cap):
    rows = [A[:40] @ x <= 0.01, A[:40] @ x >= -1]
    assert_proven(
        cu.Problem(b[:10] @ x, [*rows, x <= cap, cp.sum(x) >= -cap]).solve(),
        reference(b[:10] @ x, rows),
    )
    assert_proven(
        cu.Problem(-x[0], [x[0] + x[1] <= cap, x[1] >= x[2], x[2] + x[3] == 1, x[3] <= 1]).solve(),
        -cap,
    )


@pytest.mark.parametrize("expensive", [1e7, 1e14, 1e25])
def test_forbidden_routes_do_no_harm(expensive):
    costs, plan = np.abs(A[:7, :7]), cp.Variable((7, 7), nonneg=True)
    costs[(np.arange(49).reshape(7, 7) % 5) == 0] = expensive
    result = cu.Problem(
        cp.vdot(costs, plan), [plan.sum(axis=0) == 1, plan.sum(axis=1) == 1]
    ).solve()
    assert_proven(result, costs[linear_sum_assignment(costs)].sum())


@pytest.mark.parametrize("degree", [8, 12])
def test_a_monomial_basis_is_no_obstacle(degree):
    t, z = np.linspace(0, 1, 40), cp.Variable(degree + 1)
    residual = np.polynomial.chebyshev.chebvander(2 * t - 1, degree) @ z - np.sqrt(t)
    for norm in (cp.norm, cp.norm1, cp.norm_inf):
        result = cu.Problem(1e3 * norm(np.vander(t, degree + 1) @ z - np.sqrt(t))).solve(tol=1e-4)
        assert_proven(result, reference(1e3 * norm(residual)), tol=1e-4)


@pytest.mark.parametrize("offset", [0.0, 1e6, 1e10, 1e12])
def test_an_offset_does_not_loosen_the_tolerance(offset):
    times = offset + np.array([0.0, 1, 2, 7, 9])  # about the median, the deviations add up to 15
    result = cu.Problem(cp.norm1(times - cp.Variable())).solve()
    assert (
        result.value == pytest.approx(15, rel=1e-4) and result.bound <= 15 and result.abs_tol == 0
    )


ZEROS = {
    "squares": (cp.sum_squares(A @ x - A.sum(axis=1)), []),
    "norm": (cp.norm(A[:5] @ x - 1), [A[5:7] @ x <= 0]),
    "quartic at the origin": (cp.sum((A[:12] @ x) ** 4), [cp.norm(x - 0.1) <= 1]),
    "cone": (np.arange(1.0, 11) @ x, [cp.norm(x[:9]) <= x[9] / 3]),
    "divergence": (cp.sum(cp.kl_div(x, np.full(10, 0.1))), [*simplex(x), x[0] + x[1] <= 0.5]),
    "feasibility": (cp.Constant(0.0), [A[:20] @ x <= -1e-3, cp.norm(x) <= 50]),
    "cancelling": (cp.sum_squares(x) - 2 * cp.sum(x) + 10, [A[:3] @ (x - 1) == 0]),
}


@pytest.mark.parametrize("backend", ["auto", "generic"])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("name", ZEROS)
def test_an_optimum_of_zero_is_proven_within_rounding(name, scale, backend):
    result = cu.Problem(scale * ZEROS[name][0], ZEROS[name][1]).solve(backend=backend, max_iter=400)
    assert result.status == "optimal" and result.gap <= result.abs_tol <= 1e-9 * scale
    assert abs(result.value) <= result.abs_tol


def test_a_given_abs_tol_is_reported():
    assert cu.Problem(cp.norm1(A @ x - b)).solve(abs_tol=0.25).abs_tol == 0.25


def test_a_warm_start_from_far_away_changes_no_status():
    target = cp.Parameter(len(b), value=1e13 * b)
    problem = cu.Problem(cp.sum(cp.huber(A @ x - target)) + cp.sum_squares(x))
    problem.solve(max_iter=50)
    target.value = 1e-4 * b
    assert_proven(
        problem.solve(warm_start=True),
        1e-8 * reference(cp.sum_squares(A @ x - b) + cp.sum_squares(x)),
    )


def test_each_row_holds_to_its_own_size():
    z = cp.Variable(3)
    rows = np.array([[1e-12, 1e-12, 0], [0, 1e9, -1e9], [1, -1, 0]])
    for options in ({}, {"backend": "generic"}, {"method": "tseng2"}):
        point = cu.Problem(cp.sum_squares(z - [3, 1, -2]), [rows @ z <= 0]).solve(**options).x
        for row in rows:
            exact = sum(Fraction(a) * Fraction(entry) for a, entry in zip(row, point, strict=True))
            assert exact <= 1e-7 * (np.abs(row) @ np.abs(point))


def test_variables_with_one_id_are_one_variable():
    twin = cp.Variable(10, var_id=x.id)
    assert_proven(cu.Problem(cp.norm(twin - 2), [x <= 1, A[:3] @ x <= 9]).solve(), 10**0.5)


def free_entries():
    X, labels = load_digits(return_X_y=True)
    W, shifts = cp.Variable((64, 10)), cp.Variable((1, 10))
    scores = X[:300] / 16 @ W + np.ones((300, 1)) @ shifts
    losses = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.vdot(np.eye(10)[labels[:300]], scores)
    yield "multinomial", losses + cp.sum(cp.abs(W))
    K = cp.Variable((25, 25), symmetric=True)
    covariance = np.cov(X[:, 33:58].T / 16) + 0.01 * np.eye(25)
    yield (
        "covariance",
        cp.vdot(covariance, K)
        - cp.log_det(K)
        + 0.01 * cp.sum(cp.abs(cp.multiply(1 - np.eye(25), K))),
    )
    # Too wide to write out: 3 identity blocks, known only by their products.
    z, tall = cp.Variable(4000), aslinearoperator(sparse.vstack([sparse.eye_array(4000)] * 3))
    yield "operator", cp.sum(cp.huber(cu.matvec(tall, z) - np.sin(np.arange(12_000.0) ** 2), 0.5))


@pytest.mark.parametrize(("name", "f"), list(free_entries()), ids=lambda each: str(each)[:11])
def test_entries_that_nothing_holds_get_a_bound_from_the_run_s_own_point(name, f):
    result = cu.Problem(f).solve(backend="closed_form", tol=1e-5, max_iter=3000)
    assert (result.status, result.route) == ("optimal", "first_order")
    if name == "operator":  # three numbers for each entry, whose Huber centre a grid finds
        data, grid = np.sin(np.arange(12_000.0) ** 2).reshape(3, -1, 1), np.linspace(-1, 1, 801)
        errors = np.abs(data - grid)
        optimum = (errors**2 - np.maximum(errors - 0.5, 0) ** 2).sum(axis=0).min(axis=1).sum()
    else:
        optimum = reference(f)
    assert result.bound <= optimum + 1e-7 * abs(optimum) and result.value == pytest.approx(
        optimum, rel=2e-5
    )


@pytest.mark.parametrize("seed", [10652, 15081, 17078])
def test_units_survive_a_centre_at_which_every_row_vanishes(seed):
    assert restated.check(seed, max_iter=8)

"""Prox-functions with structure, and their sums and multiples."""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp
from support import assert_proven, reference

import cvxunify as cu

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks.geometries import GEOMETRIES  # noqa: E402

x, y = cp.Variable(4, name="x"), cp.Variable(3, name="y")


@pytest.mark.parametrize(
    "d, text, sigma",
    [
        (0.5 * cu.Euclidean(x), "0.5 * Euclidean(x)", 0.5),
        (np.float64(2) * cu.PNorm(x, 1.25), "2 * PNorm(x, 1.25)", 0.5),
        (cu.PNorm(x, 1.25) + cu.PNorm(y, 1.5), "PNorm(x, 1.25) + PNorm(y, 1.5)", 0.25),
        (cu.PNorm(x, 1.25) + cu.PNorm(x, 1.25), "PNorm(x, 1.25) + PNorm(x, 1.25)", 0.5),
        (2 * (cu.Burg(x) + cu.Euclidean(x)), "2 * (Burg(x) + Euclidean(x))", 2),
        (
            cu.ProxFunction(cp.sum(cp.exp(x)) + cu.Euclidean(x) / 4),
            "sum(exp(x)) + 0.25 * Euclidean(x)",
            0.25,
        ),
        (cu.Entropy(x[:2]) + cu.Entropy(x[2:]), "Entropy(x[...]) + Entropy(x[...])", None),
        (cu.Entropy(x) / 4, "0.25 * Entropy(x)", None),
    ],
    ids=str,
)
def test_a_sum_prints_as_what_it_is_and_keeps_a_true_sigma(d, text, sigma):
    assert repr(d) == repr(pickle.loads(pickle.dumps(d))) == text and d.sigma == sigma
    assert cu.verify_sigma(d, [cp.sum(x) == 3], trials=20)


def test_an_expression_may_come_first():
    s = np.array([1.0, 0.0, -1.0, 2.0])
    step = cu.Subproblem(cp.sum_squares(x) + cu.Euclidean(x))
    assert step.argmin(s) == pytest.approx(-s / 3)


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=lambda each: each.__name__)
@pytest.mark.parametrize("n", [16, 400])
def test_a_structured_step_is_exact_without_a_conic_solver(geometry, n):
    variable, d, Q, planted, _ = geometry(n, np.random.default_rng(1))
    step = cu.Subproblem(d, Q, backend="closed_form")
    for z, s in (planted() for _ in range(4)):
        assert step.argmin(3 * s, 3.0) == pytest.approx(z, abs=1e-9 * np.abs(z).max())
    assert "multipliers" not in step.rules
    assert getattr(step._current().closed, "rescues", 0) <= 1  # for a point inside a cone


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=lambda each: each.__name__)
def test_a_structured_d_serves_a_run(geometry):
    rng = np.random.default_rng(2)
    variable, d, Q, planted, _ = geometry(16, rng)
    f = cp.sum_squares(variable - planted()[0] - 0.1 * rng.standard_normal(variable.shape)) + 1
    problem = cu.Problem(f, Q, prox_function=d, x0=planted()[0])
    assert cu.check(problem, "tseng2", steps=10, tol=1e-7)
    assert_proven(problem.solve("tseng2", tol=1e-2), reference(f, Q), 2e-2)


def test_a_metric_keeps_to_bounds_and_kinks():
    z = cp.Variable(30)
    d = cp.sum_squares(cp.diff(z)) * 50 + cp.sum_squares(z)
    step = cu.Subproblem(d, [z <= 0.3], cp.norm1(z))
    assert step.rules == ("derived_newton",) and cu.verify(step.argmin, step, trials=14)


def test_the_barrier_of_a_matrix_inequality():
    F = np.random.default_rng(0).standard_normal((3, 5, 5))
    inside = np.eye(5) + sum(y[i] * (F[i] + F[i].T) for i in range(3))
    step, z = cu.Subproblem(-cp.log_det(inside), [inside >> 0]), np.array([0.05, -0.1, 0.02])
    inverse = np.linalg.inv(np.eye(5) + np.einsum("i,ijk", z, F + F.transpose(0, 2, 1)))
    assert step.rules == ("derived_newton",)
    assert step.argmin(2 * np.einsum("ijk,jk->i", F, inverse)) == pytest.approx(z, abs=1e-12)


@pytest.mark.parametrize(
    "Q",
    [
        [x[0] == 1, cp.sum(x[1:]) == 2 * x[0]],
        [x[0] == 1, x[1] + x[2] == x[0], x[3] <= x[0]],
        [x[0] == 1, cp.sum(x[1:]) == x[0], x[1] <= 0.2],
        [x[0] <= 1, cp.sum(x[1:]) == x[0]],
    ],
)
def test_what_is_not_quite_a_tree_is_right_all_the_same(Q):
    d, s = cp.sum(cp.rel_entr(x[1:], x[0])), np.array([-1.0, -1.0, 0.5, 0.2])
    z = cu.Subproblem(d, Q).argmin(s)
    reference(s @ x + d, Q)
    assert z == pytest.approx(x.value, abs=1e-4)


def test_stating_the_domain_of_d_costs_nothing():
    rng, z = np.random.default_rng(0), cp.Variable(20)
    f = cp.sum_squares(rng.standard_normal((40, 20)) @ (z - 1))
    d = -cp.sqrt(1 - cp.sum_squares(z))
    runs = [
        cu.Problem(f, Q, prox_function=d).solve("tseng2", tol=1e-4)
        for Q in ([], [2 * cp.norm(z) <= 2])
    ]
    assert runs[0].status == runs[1].status == "optimal"
    assert runs[0].iterations == runs[1].iterations


@pytest.mark.parametrize("method", ["auto", "mirror_descent", "tseng3"])
@pytest.mark.parametrize("is_matrix", [False, True])
def test_an_oracle_is_never_called_on_the_edge_of_dom_d(method, is_matrix):
    c = np.array([0.0, 3.0, 900.0])
    X = cp.Variable((3, 3), symmetric=True)

    def free_energy(point):
        values, vectors = np.linalg.eigh(point if is_matrix else np.diag(point))
        assert values.min() > 0
        gradient = np.diag(c + 1) + vectors * np.log(values) @ vectors.T
        value = c @ (point.diagonal() if is_matrix else point) + values @ np.log(values)
        return value, gradient if is_matrix else gradient.diagonal()

    z, d, total = (X, cu.VonNeumann(X), cp.trace(X)) if is_matrix else (y, cu.Entropy(y), cp.sum(y))
    problem = cu.Problem(cu.Oracle(z, free_energy), [total == 1], prox_function=d)
    result = problem.solve(method, tol=1e-3, max_iter=200)
    assert result.bound <= -logsumexp(-c) + 1e-12 <= result.value + 2e-12 < np.inf


@pytest.mark.parametrize("penalty", [cp.norm1, cp.tv])
def test_a_plain_kinked_term_stays_in_the_step_of_a_prox_oracle(penalty):
    x = cp.Variable(5)
    d = cu.ProxOracle(x, lambda t: (np.cosh(t), np.sinh(t)), acts_on="entries")
    f, Q = cp.sum_squares(x - np.arange(5)) + penalty(x), [cp.sum(x) == 1, x[4] <= x[0]]
    result = cu.Problem(f, Q, prox_function=d).solve("tseng2")
    assert result.status == "optimal"
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(f), Q).solve(), rel=1e-5)

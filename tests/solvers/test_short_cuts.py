"""What "auto" does for speed must change no answer, and must keep its pace in steps."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from random_problems import check_solve, random_maxima
from scipy.optimize import minimize_scalar
from sklearn.datasets import load_sample_image
from support import assert_proven, breast_cancer, diabetes, reference, simplex

import cvxunify as cu

NOISY = load_sample_image("china.jpg").mean(axis=2)[100:148, 200:240] / 255
NOISY = NOISY + 0.1 * np.random.default_rng(0).normal(size=NOISY.shape)
SEEN = np.random.default_rng(1).random(NOISY.shape) < 0.5
X = cp.Variable(NOISY.shape)
WEIGHTS = np.random.default_rng(2).uniform(0.5, 2, (47, 39))
GRADIENTS = [
    cp.vec(d, order="C") for d in (X[1:, :-1] - X[:-1, :-1], X[:-1, 1:] - X[:-1, :-1] + 0.01)
]

# The maxima, Ψ, Q, and the most steps.
IMAGES = {
    "denoising": (0.1 * cp.tv(X), cp.sum_squares(X - NOISY) / 2, [], 250),
    "in other units": (25 * cp.tv(X), cp.sum_squares(X - 255 * NOISY), [X >= 0, X <= 255], 150),
    "with an offset and weights": (
        0.1 * WEIGHTS.ravel() @ cp.norm(cp.vstack(GRADIENTS), axis=0),
        cp.sum_squares(X - NOISY) / 2,
        [],
        400,
    ),
    "with a maximum": (
        0.1 * cp.sum(cp.max(cp.vstack([*GRADIENTS, -GRADIENTS[0]]), axis=0)),
        cp.sum_squares(X - NOISY) / 2,
        [],
        150,
    ),
    "segmentation": (0.2 * cp.tv(X), cp.sum(cp.multiply(NOISY - 0.5, X)), [X >= 0, X <= 1], 500),
    "inpainting": (
        0.1 * cp.tv(X),
        cp.sum_squares(cp.multiply(SEEN, X - NOISY)),
        [X >= 0, X <= 1],
        1500,
    ),
}


@pytest.mark.parametrize("name", IMAGES)
def test_primal_dual_steps_agree_with_a_conic_solver(name):
    maxima, simple, constraints, steps = IMAGES[name]
    optimum = reference(maxima + simple, constraints)
    problem = cu.Problem(cu.Smoothed(maxima) + cu.Simple(simple), constraints)
    assert "primal-dual" in problem.explain()
    result = problem.solve(tol=1e-5, max_iter=steps)
    assert_proven(result, optimum, tol=1e-5)
    assert result.value == pytest.approx((maxima + simple).value, rel=1e-12)
    assert result.history["bound"].max() <= optimum + 1e-8 * abs(optimum)


def test_primal_dual_steps_follow_the_recurrence():
    """Within a stage: Chambolle and Pock's step, reflected and pulled towards the start, 0."""
    A = np.random.default_rng(0).normal(size=(40, 5))
    A /= np.linalg.norm(A, axis=0)  # so that d is left Euclidean
    x, states = cp.Variable(5), []
    problem = cu.Problem(cu.Smoothed(cp.norm(A @ x - 1)), [cp.abs(x) <= 9])
    problem.solve(max_iter=5, callback=states.append)
    tau, points = states[0].weight, [state.z for state in states]
    assert all(state.weight == tau for state in states)  # one stage

    def run(sigma):
        y, u, found = np.zeros(5), np.zeros(40), []
        for k in range(5):
            found.append(z := y - tau * A.T @ u)
            ascent = u + sigma * (A @ (2 * z - y) - 1)
            v, pull = ascent / max(1, np.linalg.norm(ascent)), 0.6 / (k + 2)
            y, u = (1 - pull) * (2 * z - y), (1 - pull) * (2 * v - u)
        return found

    # σ is not public, so it is fitted to the third point, and the rest are the test.
    def miss(exponent):
        return np.sum((run(10**exponent)[2] - points[2]) ** 2)

    rough = min(np.arange(-3, 2, 0.02), key=miss)
    sigma = (
        10 ** minimize_scalar(miss, bounds=(rough - 0.02, rough + 0.02), options={"xatol": 1e-12}).x
    )
    assert np.allclose(run(sigma), points, rtol=0, atol=1e-6)


def test_a_constant_in_a_game_does_not_shorten_the_steps():
    """It makes the matrix's norm large, but only along directions that the simplices block."""
    A, x = np.random.default_rng(0).uniform(-1, 1, (200, 300)), cp.Variable(300)
    value = reference(cp.max(A @ x), simplex(x))
    result = cu.Problem(cu.Smoothed(cp.max((A + 3) @ x)), simplex(x)).solve(
        tol=0, abs_tol=1e-4, max_iter=900
    )
    assert result.status == "optimal" and result.bound - 3 <= value <= result.value - 3


@pytest.mark.parametrize("seed", [*range(40), 46, 78, 100, 124, 163, 356, 652, 761, 780, 952, 994])
def test_random_maxima(seed):
    assert check_solve(seed, random_maxima, max_iter=3000) in ("optimal", "unbounded", "infeasible")


def test_solver_error_is_not_mistaken_for_descent():
    """The start is optimal, at the tip of a cone, and the error in z grows with the step."""
    x = cp.Variable(2)
    f = cu.Smoothed(cp.max(x[1:] - x[:1])) + cu.Simple(np.array([12.9, 0.08]) @ x)
    assert abs(cu.Problem(f, [cp.norm1(x[1:]) <= x[0]]).solve(max_iter=300).value) < 1e-7
    assert check_solve(1068, random_maxima, max_iter=300) != "unbounded"


def test_an_optimal_design_takes_few_gradients():
    V, x = breast_cancer()[0], cp.Variable(569)
    result = cu.Problem(-cp.log_det(V.T @ cp.diag(x) @ V), simplex(x)).solve(max_iter=40)
    assert result.status == "optimal" and result.history["oracle_calls"][-1] <= 42
    # Kiefer and Wolfowitz: the design is optimal when no point's leverage is above the dimension.
    leverages = np.einsum("ij,ji->i", V, np.linalg.solve((V.T * x.value) @ V, V.T))
    assert leverages.max() == pytest.approx(30, abs=1e-3)


def test_method_c_takes_over_from_a_slow_opening():
    A, b = diabetes()
    A, x = A @ np.triu(np.ones((10, 10))), cp.Variable(10)
    f = cp.log_sum_exp(cp.hstack([30 * (A @ x - b), 30 * (b - A @ x)]))
    optimum, states = reference(f, [cp.abs(x) <= 2]), []
    result = cu.Problem(f, [cp.abs(x) <= 2]).solve(max_iter=2500, callback=states.append)
    assert_proven(result, optimum)
    averages = [not np.array_equal(state.z, state.x_hat) for state in states]
    assert not any(averages[:8]) and np.mean(averages) > 0.5


def test_an_infimum_far_away_does_not_overflow():
    x = cp.Variable(14)
    f = 274 * cp.sum(cp.inv_pos(cp.cumsum(x) + 3))
    result = cu.Problem(f, [cp.diff(x) >= 0]).solve(max_iter=1500)
    assert np.isfinite(result.x).all() and 0 < result.value < 1e-20


def test_steps_that_fail_the_test_narrowly_are_kept_within_r_k():
    A, y = breast_cancer()
    x = cp.Variable(30)
    f = cp.sum_squares(A @ x - y) + 0.1 * cp.norm1(x)
    problem = cu.Problem(f, prox_function=cu.Euclidean(x))
    for state in islice(problem.iterate(), 600):
        x.value = state.x_hat
        assert state.total_weight * f.value <= state.psi_min * (1 + 1e-11)
    result = problem.solve(tol=0, max_iter=600)
    assert result.history["oracle_calls"][-1] <= 1.04 * result.iterations


def test_newton_steps_prove_a_chebyshev_fit_on_an_unbounded_set():
    rng, x = np.random.default_rng(0), cp.Variable(100)
    A = rng.normal(size=(2000, 100))
    f = cp.norm_inf(A @ x - A[:, :20].sum(axis=1) - rng.normal(size=2000))
    assert_proven(cu.Problem(f).solve(max_iter=400), reference(f))

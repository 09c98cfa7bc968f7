"""What "auto" makes of plain non-smooth expressions."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_digits, load_sample_image
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu
from cvxunify.subproblem.conic.checked_solve import CheckedProgram

x, z = cp.Variable(2), cp.Variable(50)
p, q, radius = x[0], x[1], cp.sum_squares(x)
left, right = z[:-1], z[1:]
ROOT_TWO = 2**0.5

# Classical test problems with their known optima.
CLASSICAL = {
    "CB2": (cp.maximum(p**2 + q**4, (2 - p) ** 2 + (2 - q) ** 2, 2 * cp.exp(q - p)), 1.95222449),
    "CB3": (cp.max(cp.hstack([p**4 + q**2, cp.sum_squares(2 - x), 2 * cp.exp(q - p)])), 2),
    "DEM": (cp.maximum(5 * p + q, cp.maximum(-5 * p + q, radius + 4 * q)), -3),
    "LQ": (cp.maximum(-p - q, -p - q + radius - 1), -ROOT_TWO),
    "Mifflin 1": (-p + 20 * cp.pos(radius - 1), -1),
    "exact penalty": (
        p + q + 5 * cp.pos(cp.max(cp.hstack([radius - 1, cp.exp(p) - 3]))),
        -ROOT_TWO,
    ),
    "by a minimum": (-cp.minimum(p + q, p + q - radius + 1), -ROOT_TWO),
    "chained LQ": (
        cp.sum(cp.maximum(-left - right, -left - right + left**2 + right**2 - 1)),
        -49 * ROOT_TWO,
    ),
}


@pytest.mark.parametrize("name", CLASSICAL)
def test_a_maximum_of_smooth_functions_becomes_max(name):
    f, optimum = CLASSICAL[name]
    problem = cu.Problem(f)
    assert "Max, being a maximum of smooth functions" in problem.explain()
    assert_proven(problem.solve(max_iter=100), optimum)


@pytest.fixture
def no_conic_solves(monkeypatch):
    monkeypatch.setattr(CheckedProgram, "solve", lambda *args: pytest.fail("a conic solve"))


def test_denoising_a_photograph(no_conic_solves):
    photograph = load_sample_image("china.jpg").mean(axis=2)[100:356, 200:456] / 255
    noisy, X = (
        photograph + 0.1 * np.random.default_rng(0).normal(size=(256, 256)),
        cp.Variable((256, 256)),
    )
    f = cp.sum_squares(X - noisy) / 2 + 0.1 * cp.tv(X)
    assert "smoothed" in cu.Problem(f).explain()
    result = cu.Problem(f).solve(tol=1e-4, max_iter=120)
    assert result.status == "optimal" and result.value == pytest.approx(f.value, rel=1e-10)


@pytest.mark.parametrize("as_saddle", [False, True])
def test_a_large_matrix_game(no_conic_solves, as_saddle):
    A, mine, theirs = (
        np.random.default_rng(0).uniform(-1, 1, (300, 1000)),
        cp.Variable(1000),
        cp.Variable(300),
    )
    f = cu.Saddle(theirs @ A @ mine, theirs, simplex(theirs)) if as_saddle else cp.max(A @ mine)
    result = cu.Problem(f, simplex(mine)).solve(abs_tol=1e-4, max_iter=600)
    assert result.status == "optimal" and result.value == pytest.approx((A @ mine.value).max())
    if as_saddle:
        assert theirs.value.min() >= 0 and theirs.value.sum() == pytest.approx(1)
        assert (A @ mine.value).max() - (theirs.value @ A).min() <= 1e-4


@pytest.mark.parametrize("loss", ["hinge", "absolute"])
def test_large_piecewise_linear_losses_reach_six_digits(loss):
    images, digit = load_digits(return_X_y=True)
    A, w, t = np.hstack([images, images**2 / 16]) / 16, cp.Variable(128), cp.Variable()
    margins = cp.multiply(2.0 * (digit % 2) - 1, A @ w + t)
    f = (
        cp.sum(cp.pos(1 - margins)) + cp.sum_squares(w)
        if loss == "hinge"
        else cp.norm1(A @ w + t - digit) + cp.norm1(w)
    )
    optimum = reference(f)
    for backend in ("auto", "closed_form"):
        assert_proven(cu.Problem(f).solve(max_iter=600, backend=backend), optimum)


A, b = diabetes()
w = cp.Variable(10)
residual = A[:40] @ w - b[:40]
square = cp.reshape(residual[:36], (6, 6), order="C")
SMOOTHABLE = {
    "abs": cp.norm1(residual),
    "hinge": cp.sum(cp.pos(residual + 0.05)),
    "norm": cp.norm(residual),
    "groups": cp.sum(cp.norm(cp.reshape(residual, (10, 4), order="C"), axis=1)),
    "largest entry": cp.max(residual),
    "infinity norm": cp.norm_inf(residual),
    "largest few": cp.sum_largest(residual, 5),
    "nuclear norm": cp.normNuc(square),
    "spectral norm": cp.sigma_max(square),
    "largest eigenvalue": cp.lambda_max(square + square.T),
}


@pytest.mark.parametrize("name", SMOOTHABLE)
def test_the_gap_of_a_smoothed_term_is_that_of_the_original(name):
    f, ball = SMOOTHABLE[name], [cp.norm(w) <= 0.3]
    optimum = reference(f, ball)
    assert_proven(
        cu.Problem(cu.Smoothed(f), ball).solve(tol=1e-5, max_iter=2000), optimum, tol=1e-5
    )
    fixed = cu.Problem(cu.Smoothed(f, mu=0.05), ball).solve("tseng3", max_iter=100)
    assert fixed.bound <= optimum + 1e-9 and fixed.value == pytest.approx(f.value)


def test_method_a_is_the_last_resort():
    rows = np.random.default_rng(0).normal(size=(3000, 60))
    v = cp.Variable(60)
    problem = cu.Problem(cp.sum(cp.cummax(rows @ v - 1)), [cp.norm(v) <= 1])
    assert "Method A" in problem.explain()
    assert problem.solve(max_iter=50, backend="closed_form").value <= -3000

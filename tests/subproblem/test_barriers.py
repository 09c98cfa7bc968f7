"""Barriers of quadrics, and prox-functions of an image of x, against planted answers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxunify as cu
from cvxunify.errors import NoMinimiser
from cvxunify.kernels.image_map import ImageMap
from cvxunify.kernels.mirror_map import Stalled
from cvxunify.kernels.multipliers import Multipliers
from cvxunify.kernels.quadrics import QuadricMap
from cvxunify.kernels.smooth_map import SmoothMap

N = 8
rng = np.random.default_rng(0)
x, p, w = cp.Variable(N), rng.uniform(0.05, 0.1, N), rng.uniform(0.5, 2, N)
A, B, C = (rng.standard_normal((height, N)) / 3 for height in (2, 20, N))
y = C @ (x - p) + np.eye(N)[0] + 0.1


def log(*slacks):
    return cp.sum(cp.log(cp.hstack(slacks)))


def cone(v):
    return -log(v[0] - cp.quad_over_lin(v[1:], v[0]), v[0])


# Each d has p in its domain.
PROX = {
    "cone": (cone(x + np.eye(N)[0]), QuadricMap),
    "wide cone, uneven weights": (
        -3 * log(4 * x[0] - cp.quad_over_lin(x[1:] - 0.05, 2 * x[0])) - log(5 * x[0]),
        QuadricMap,
    ),
    "cone with one logarithm": (-log(9 * x[0] - cp.quad_over_lin(x[1:], x[0])), QuadricMap),
    "rotated cone": (-log(1 - x[1] - cp.quad_over_lin(x[2:], x[0])) - 2 * log(x[0]), QuadricMap),
    "paraboloid": (-log(3 * x[0] - cp.sum_squares(x[1:])), QuadricMap),
    "ellipsoid": (-cp.log1p(-w @ cp.square(x - 0.2)), QuadricMap),
    "discs": (-w[:4] @ cp.log(1 - cp.square(2 * x[:4]) - cp.square(x[4:])), QuadricMap),
    "cone and ball": (cone(x[:4] + np.eye(4)[0]) - log(1 - w[4:] @ x[4:] ** 2), QuadricMap),
    "cone of a map": (cone(y), ImageMap),
    "cone of its negative": (cone(9 * np.eye(N)[0] - 30 * x[::-1] + C @ x), ImageMap),
    "tall ellipsoid": (-log(9 - cp.sum_squares(B @ x - 0.3)), ImageMap),
    "two sums of squares": (-log(1 - cp.sum_squares(x) - cp.sum_squares(A @ x)), ImageMap),
    "quad_form": (-log(1 - cp.quad_form(x - 0.1, B.T @ B)), ImageMap),
    "quartic": (cp.norm(B @ x) ** 4 + cp.sum_squares(B @ x), ImageMap),
    "polyhedral cone": (-log(y), ImageMap),
    "entropy and a barrier": (-cp.sum(cp.entr(y)) - log(3 - 2 * y), ImageMap),
    "simplex": (-log(x, 1 - cp.sum(x)), ImageMap),
    "box with cuts": (-log(1 - np.vstack([np.eye(N), -np.eye(N), A]) @ x), ImageMap),
    "cone with cuts": (cone(y) - log(1 - A @ x), ImageMap),
    "hyperboloid": (-log(9 * x[0] - cp.quad_over_lin(x[1:], x[0]) - 0.01, x[0]), SmoothMap),
    "metric and box": (cp.quad_form(x, B.T @ B) - cp.sum(cp.log(1 - x) + cp.log1p(x)), SmoothMap),
    "roots of rows": (-cp.sum(cp.sqrt(1 - B @ x)) + cp.sum(cp.exp(A @ x)), SmoothMap),
    "ball and orthant": (-log(1 - cp.sum_squares(x)) - cp.sum(cp.log(x)), SmoothMap),
    "shared entries": (-log(1 - cp.sum_squares(B @ x), 1 - w @ cp.square(x)), SmoothMap),
    "metric and ball": (cp.sum_squares(B @ x) - log(1 - cp.sum_squares(x)), SmoothMap),
}


def gradient(d, z):
    x.value = z
    return d.grad[x].toarray().ravel()


def solver(subproblem):
    return subproblem._current().closed


@pytest.mark.parametrize("name", PROX)
def test_a_planted_answer_and_its_mirror_point_are_found(name):
    d, kind = PROX[name]
    step = solver(cu.Subproblem(d))
    assert type(step.map) is kind and step.rules == ("derived_newton",)
    for beta, z in ((1.0, p), (1e-9, 0.9 * p), (1e9, p + 0.003 * w)):
        found, mirror, *_ = step.argmin(-beta * gradient(d, z), beta, 0.0)
        np.testing.assert_allclose(found, z, rtol=0, atol=1e-11)
        np.testing.assert_allclose(mirror, gradient(d, z), rtol=1e-9, atol=1e-9)
    assert step.rescues <= (kind is SmoothMap)  # for a first point inside


@pytest.mark.parametrize("name", PROX)
def test_with_an_equation(name):
    d = PROX[name][0]
    z = cu.Subproblem(d, [w @ x == w @ p]).argmin(w / 3 - gradient(d, p))
    np.testing.assert_allclose(z, p, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", PROX)
def test_with_a_bound_and_a_kink(name):
    d, first = PROX[name][0], np.eye(N)[2]
    step = cu.Subproblem(d, [x[2] <= p[2]], cp.abs(x[3] - p[3]))
    z = step.argmin(-first - np.eye(N)[3] / 2 - gradient(d, p))
    np.testing.assert_allclose(z, p, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["ellipsoid", "discs", "tall ellipsoid", "box with cuts", "simplex"]
)
@pytest.mark.parametrize("size", [1e8, 1e20])
def test_a_huge_slope_leaves_the_point_inside(name, size):
    d = PROX[name][0]
    step = cu.Subproblem(d)
    for s in np.random.default_rng(1).standard_normal((3, N)):
        least = cp.Problem(cp.Minimize(s @ x), d.domain).solve(solver=cp.CLARABEL)
        x.value = step.argmin(size * s)
        assert s @ x.value == pytest.approx(least, abs=1e-6) and np.isfinite(d.value)


@pytest.mark.parametrize("s", [(5, 3, 4), (3, 3, 0), (0, 0, 0), (-6, 3, 4), (4, 3, 4)])
@pytest.mark.parametrize("rows", [np.eye(3), np.tri(3)])
def test_a_slope_that_is_not_inside_the_dual_cone_has_no_minimiser(s, rows):
    v = cp.Variable(3)
    with pytest.raises(NoMinimiser):
        cu.Subproblem(cone(rows @ v)).argmin(rows.T @ s)


def test_the_radius_in_a_ball_has_a_closed_form():
    step = cu.Subproblem(-log(1 - cp.sum_squares(x)), [], cp.norm1(x) + cp.norm(x))
    assert type(solver(step).map.inner.parts[0][1]) is QuadricMap
    z = step.argmin(-2 * p / (1 - p @ p) - 1 - p / np.linalg.norm(p))
    np.testing.assert_allclose(z, p, rtol=1e-12)
    assert not step.argmin(np.full(N, 1.1)).any()


def test_an_ill_conditioned_basis_is_left_to_newtons_method():
    rows = np.vstack([C[:-1], C[0] + 1e-9 * C[-1]])
    assert type(solver(cu.Subproblem(-log(1 + rows @ x))).map) is SmoothMap


def test_newtons_method_takes_over_where_the_multipliers_stall(monkeypatch):
    def stalling(self, v, weight):
        raise Stalled

    monkeypatch.setattr(Multipliers, "solve", stalling)
    d = PROX["box with cuts"][0]
    step = cu.Subproblem(d)
    np.testing.assert_allclose(step.argmin(-gradient(d, p)), p, rtol=1e-11)
    assert solver(step).rescues == 0


def test_a_start_at_the_edge_does_not_swamp_later_slopes():
    d = PROX["metric and ball"][0]
    step = cu.Subproblem(d)
    solver(step).map.start_near(w / np.linalg.norm(w) * (1 - 1e-8))
    np.testing.assert_allclose(step.argmin(-gradient(d, p)), p, rtol=1e-9)


@pytest.mark.parametrize("name", ["cone", "tall ellipsoid", "simplex"])
def test_a_used_subproblem_pickles(name):
    step, s = cu.Subproblem(PROX[name][0]), -gradient(PROX[name][0], p)
    step.argmin(s)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(step)).argmin(s), p, rtol=1e-10)


@pytest.mark.parametrize("bounds", [[x[2:] >= 0], [x[2] >= 0, x[2] <= 0], [x[3] <= 0, x <= 5]])
@pytest.mark.parametrize("d", [cone(x), -log(1 - w @ cp.square(x)), -log(1 - cp.sum_squares(x))])
def test_signs_and_idle_bounds_agree_with_the_conic_solver(d, bounds):
    s = np.array([6.0, 1, 2, -2, 0, 1, -1, 1])
    expected = cu.Subproblem(d, bounds, backend="generic").argmin(s)
    np.testing.assert_allclose(cu.Subproblem(d, bounds).argmin(s), expected, atol=1e-5)


def test_the_verifier_finds_slopes_in_a_dual_cone():
    step = cu.Subproblem(cone(x))
    assert cu.verify(step.argmin, step, trials=20)
    assert cu.verify(lambda *inputs: 1.01 * step.argmin(*inputs), step, trials=6).counterexample

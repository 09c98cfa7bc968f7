"""Dual values are CVXPY's, in its signs and shapes, on every back end and route."""

import cvxpy as cp
import numpy as np
import pytest
from support import OLD_CVXPY, diabetes, reference, simplex

import cvxunify as cu

A, b = diabetes()
x, t, X = cp.Variable(10), cp.Variable(), cp.Variable((3, 4))
S = cp.Variable((3, 3), symmetric=True)
fit, near = 10 * cp.sum_squares(A @ x - b), cp.sum_squares(X - 20 * A[:3, :4])
square = cp.sum_squares(S - 20 * A[:3, :3])

CASES = {
    "box": (fit, [x >= -0.05, x <= 0.2]),
    "box by abs": (fit + cp.norm1(x), [cp.abs(x) <= 0.2]),
    "simplex": (fit, simplex(x)),
    "capped simplex": (fit, [*simplex(x), x <= 0.25]),
    "cones of signs": (fit, [cp.NonNeg(x[:5]), cp.Zero(x[5:7])]),
    "half-space": (fit + cp.norm1(x), [cp.sum(x) <= 0.1]),
    "equations": (fit, [A[:3] @ x == 0.01]),
    "polyhedron": (fit, [A[:30] @ x <= 0.01]),
    "l1 ball": (fit, [cp.norm1(x) <= 0.6]),
    "l2 ball": (fit, [cp.norm(x - 0.01) <= 0.3]),
    "squared ball": (fit, [cp.sum_squares(x) <= 0.1, x >= 0]),
    "largest entry": (fit, [cp.norm_inf(x) <= 0.2]),
    "monotone": (fit, [cp.diff(x) >= 0]),
    "fused in a box": (fit + 0.1 * cp.tv(x), [x <= 0.3]),
    "second-order cone": (fit + 3 * t + cp.square(t), [cp.SOC(t, x)]),
    "its apex": (fit + 99 * t + cp.square(t), [cp.SOC(t, x)]),
    "cones by columns": (near + cp.sum_squares(x), [cp.SOC(x[:4], X, axis=0)]),
    "cones by rows": (near + cp.sum_squares(x), [cp.SOC(x[:3], X, axis=1)]),
    "matrix shapes": (near, [X.T <= 0.3, cp.sum(X, axis=0, keepdims=True) == -1]),
    "row norms": (near, [cp.norm(X, axis=1) <= 1]),
    "nuclear ball": (near, [cp.normNuc(X) <= 2]),
    "spectral ball": (near, [cp.sigma_max(X) <= 1]),
    "semidefinite": (square, [S >> 0]),
    "spectraplex": (square, [S >> 0, cp.trace(S) == 1]),
    "largest eigenvalue": (square, [cp.lambda_max(S) <= 0.2]),
    "exponential cones": (near, [cp.ExpCone(X[0], X[1] + 2, X[2] + 2)]),
    "power cones": (near, [cp.PowCone3D(X[0] + 1, X[1] + 1, X[2] - 1, [0.2, 0.4, 0.5, 0.7])]),
    "wide power cones": (
        near + fit,
        [cp.PowConeND(X + 1, x[:4] + 2, np.tile([[0.2], [0.3], [0.5]], 4))],
    ),
    "maximised": (cp.Maximize(cp.sum(cp.log(x)) - fit), [cp.sum(x) == 1, x[0] >= 0.2]),
}


def duals(constraints):
    return [np.array(dual.value) for each in constraints for dual in each.dual_variables]


@pytest.mark.parametrize(
    "options", [{}, {"backend": "generic"}, {"method": "tseng2", "tol": 1e-7}], ids=str
)
@pytest.mark.parametrize("name", CASES)
def test_dual_values_agree_with_a_conic_solver_s(name, options):
    if OLD_CVXPY and name == "wide power cones":
        pytest.skip("CVXPY 1.8 scrambles its own dual values of these")
    f, constraints = CASES[name]
    reference(f, constraints)
    expected, method = duals(constraints), options.get("method")
    assert any(np.abs(each).max() > 1e-2 for each in expected)
    assert cu.Problem(f, constraints).solve(**{"tol": 1e-9} | options).status == "optimal"
    for found, wanted in zip(duals(constraints), expected, strict=True):
        assert found.squeeze().shape == wanted.squeeze().shape
        np.testing.assert_allclose(
            found.squeeze(), wanted.squeeze(), atol=2e-2 if method else 1e-3, rtol=1e-3
        )


def test_shapes_are_those_of_the_constraints():
    f, constraints = CASES["matrix shapes"]
    cp.Problem(cp.Minimize(f), [*constraints, total := cp.sum(X) <= 9]).solve(method="cvxunify")
    assert [each.dual_value.shape for each in constraints] == [(4, 3), (1, 4)]
    assert isinstance(total.dual_value, float)


def test_they_prove_the_bound_even_of_a_run_that_ends_early():
    constraints = simplex(x)
    result = cu.Problem(fit, constraints).solve("tseng2", max_iter=8)
    below, level = (each.dual_value for each in constraints)
    assert below.min() >= 0 and result.gap > 1e-4
    assert reference(fit - below @ x + level * (cp.sum(x) - 1)) >= result.bound - 1e-6


def test_they_are_cleared_without_a_bound():
    constraints = [x[0] <= 1]
    reference(fit, constraints)
    assert cu.Problem(cp.sum(x), constraints).solve().status == "unbounded"
    assert constraints[0].dual_value is None


def lagrangian_minimum(f, constraints):
    priced = sum(cp.sum(cp.multiply(each.dual_value, each.expr)) for each in constraints)
    return reference(f + priced)


def many_balls():
    rng, sites = np.random.default_rng(0), cp.Variable((60, 2))
    pulls = cp.norm(sites[rng.integers(60, size=600)] - rng.random((600, 2)), axis=1)
    return cp.sum(pulls) + cp.sum_squares(sites) / 100, [cp.norm(sites, axis=1) <= 0.72]


def interior_of_a_spectraplex():
    P, W = cp.Variable((3, 3), PSD=True), np.random.default_rng(0).normal(size=(13, 9))
    return cp.sum_squares(W @ cp.vec(P - 0.1 * np.eye(3), order="C")), [cp.trace(P) == 1]


def ridge_in_a_box():
    return fit + cp.norm1(x) / 3 + 2 * cp.sum_squares(x), [x >= -0.05, x <= 0.2]


@pytest.mark.parametrize("method", ["auto", "tseng2"])
@pytest.mark.parametrize("make", [many_balls, interior_of_a_spectraplex, ridge_in_a_box])
def test_dual_values_prove_the_bound_by_themselves(make, method):
    f, constraints = make()
    f = cu.Smoothed(f, mu=1e-3) if make is many_balls else f
    result = cu.Problem(f, constraints).solve(method, tol=1e-3)
    assert result.route == "first_order"
    assert lagrangian_minimum(getattr(f, "expr", f), constraints) >= result.bound * (1 - 1e-6)


@pytest.mark.parametrize("shape, axis", [((), 0), ((3,), 0), ((3, 2), 0), ((3, 2), 1)])
def test_a_cone_s_dual_values_have_cvxpy_s_shapes(shape, axis):
    X = cp.Variable(shape)
    t = cp.Variable(shape[1 - axis] if len(shape) == 2 else ())
    cone = cp.SOC(t, X - 1, axis=axis)
    problem = cp.Problem(cp.Minimize(cp.sum(t)), [cone, X <= 0])
    problem.solve(solver=cp.CLARABEL)
    expected = cone.dual_value
    cu.solve(problem)
    for own, theirs in zip(cone.dual_value, expected, strict=True):
        assert np.shape(own) == np.shape(theirs) and own == pytest.approx(theirs, abs=1e-3)

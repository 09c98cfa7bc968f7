"""An L(y) that varies by point in Method C, and a δ(x,y) that depends on both points."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import (
    GEOMETRIES,
    SIZE,
    SQUARES,
    Box,
    InEuclideanNorm,
    Inexact,
    Instance,
    assert_at_most,
    column,
    each,
    run,
)
from support import reference

import cvxunify as cu


@each("geometry", GEOMETRIES)
@pytest.mark.parametrize("method", ["tseng2", "tseng3", "nesterov", "devolder_glineur_nesterov"])
def test_method_c_meets_its_condition_at_each_test_point(method, geometry):
    loss = Inexact(per_point=True)
    instance = Instance(geometry, InEuclideanNorm(loss))
    states = run(instance.problem(), method, 60)
    S, weights, x = (column(states, name) for name in ("total_weight", "weight", "x"))
    local = np.array([loss.local_constant(y, Box.L) for y in x])
    assert local.max() > 1.3 * local.min()
    assert_at_most(local, S / weights**2)  # Corollary 5.2 (b), with σβ = 1
    assert_at_most(S / weights**2, 1.25 * 4 * Box.L)
    C = (S * [loss.delta(y) for y in x]).cumsum()
    assert_at_most(S * instance.f(column(states, "x_hat")), column(states, "psi_min") + C)


def reporting(x, L):
    return cu.Oracle(x, lambda y: (SQUARES.value(y), SQUARES.slope(y), L, 0.0))


def test_a_reported_L_that_never_varies_gives_tsengs_method():
    x = cp.Variable(SIZE)
    given, declared = (
        column(run(cu.Problem(term, [x >= 0]), "tseng2", 30), "x_hat")
        for term in (reporting(x, Box.L), SQUARES.term(x, Box.L))
    )
    assert_allclose(given, declared, atol=1e-12)
    with pytest.raises(cu.ModelError, match="too small"):
        cu.Problem(reporting(x, Box.L / 10)).solve("tseng2")


@pytest.mark.parametrize("method", ["primal_gradient", "tseng2"])
def test_one_oracles_L_does_not_pass_for_that_of_a_sum(method):
    x = cp.Variable(SIZE)
    problem = cu.Problem(reporting(x, Box.L) + cu.Oracle(x, lambda y: (50 * y @ y, 100 * y)))
    optimum = reference(SQUARES.expression(x) + 50 * cp.sum_squares(x))
    assert problem.solve(method, max_iter=200).value == pytest.approx(optimum)


WEIGHT = 0.05
M = 2 * WEIGHT * SIZE**0.5  # two subgradients of the ℓ1 term differ by at most this


def lasso_value(y):
    return SQUARES.value(y) + WEIGHT * np.abs(y).sum(-1)


def kinked(delta=lambda x, y: M * np.linalg.norm(x - y)):
    def oracle(y):
        return lasso_value(y), SQUARES.slope(y) + WEIGHT * np.sign(y)

    return cu.Oracle(cp.Variable(SIZE), oracle, L=Box.L, delta=delta)


@pytest.mark.parametrize(
    "method, factor, tested",
    [
        (cu.ClassicalGradient("da", 1, Box.L), "weight", "z"),
        (cu.FastGradient("md", lambda k: (k + 1) / 2, Box.L), "total_weight", "x_hat"),
        ("ghadimi_lan", "total_weight", "x_hat"),
    ],
)
def test_remark_1_2_charges_delta_at_the_point_that_the_proof_uses(method, factor, tested):
    x, problem = cp.Variable(SIZE), cu.Problem(kinked())
    optimum = reference(SQUARES.expression(x) + WEIGHT * cp.norm1(x))
    states = run(problem, method, 50)
    moves = np.linalg.norm(column(states, tested) - column(states, "x"), axis=1)
    C, z = (column(states, factor) * M * moves).cumsum(), column(states, "z")
    l_d = z @ x.value - (z * z).sum(axis=1) / 2
    bound = (column(states, "scaling") * l_d + C) / column(states, "total_weight")
    assert_at_most(lasso_value(column(states, "x_hat")) - optimum, bound)
    report = cu.check(problem, method, steps=50, solution=x.value)
    assert report and "(R_k)" in report.checked
    assert_allclose(report.history["guarantee"] - optimum, bound, atol=1e-9)


@pytest.mark.parametrize("method", ["ghadimi_lan", "universal_fast", "auto"])
def test_a_delta_that_vanishes_at_y_sets_no_floor(method):
    x = cp.Variable(SIZE)
    optimum = reference(SQUARES.expression(x) + WEIGHT * cp.norm1(x))
    result = cu.Problem(kinked()).solve(method, tol=1e-3, max_iter=600)
    assert result.value == pytest.approx(lasso_value(result.x))
    assert result.value == pytest.approx(optimum, rel=2e-3)


def test_a_delta_that_is_too_small_is_found():
    small = kinked(lambda x, y: M / 100 * np.linalg.norm(x - y))
    assert cu.check(cu.Problem(small), "ghadimi_lan").inequality == "(4)"
    assert cu.verify_oracle(kinked(), trials=20)
    assert "too small" in repr(cu.verify_oracle(small, trials=20))


def test_bad_deltas_are_refused():
    both = cu.Oracle(cp.Variable(), lambda y: (y * y, 2 * y, 2, 0), delta=lambda x, y: 0)
    for term, method, words in [
        (kinked(lambda x, y: -1), "auto", r"delta\(x, y\) must be a finite, non-negative"),
        (kinked(lambda x, y: x - y), "auto", r"delta\(x, y\) must be"),
        (kinked(), "tseng2", "ghadimi_lan"),
        (both, "auto", "return only"),
    ]:
        with pytest.raises(cu.ModelError, match=words):
            cu.Problem(term).solve(method)

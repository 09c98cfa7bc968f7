"""A user's lower model for an f that is given by code."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import cvxunify as cu

C = np.array([-1.5, 0.2, 2.0])


def smooth_part(y):
    """Σ log Γ(y) − ⟨c,y⟩, which CVXPY has no atom for."""
    return special.gammaln(y).sum() - C @ y, special.digamma(y) - C


def whole(y):
    value, slope = smooth_part(y)
    return value + np.abs(y - 2).sum(), slope + np.sign(y - 2)


def declared(x, oracle=None, lift=0.0, L=None):
    def model(y):
        value, slope = smooth_part(y)
        return value + lift + slope @ (x - y) + cp.norm1(x - 2)

    return cu.LowerModel(oracle or cu.Oracle(x, whole), model, L=L), [x >= 1, x <= 5]


def optimum():
    def entry(c):
        def f(t):
            return special.gammaln(t) - c * t + abs(t - 2)

        inner = optimize.minimize_scalar(f, bounds=(1, 5), options={"xatol": 1e-12}).fun
        return min(inner, f(1), f(2), f(5))

    return sum(map(entry, C))


@pytest.mark.parametrize("method", ["auto", "primal_gradient"])
def test_the_model_holds_the_kinks_of_a_black_box(method):
    term, box = declared(cp.Variable(3))
    result = cu.Problem(3 * term, box).solve(method, tol=1e-5)
    assert result.status == "optimal"
    assert result.bound - 1e-9 <= 3 * optimum() <= result.value + 1e-9


def test_a_fixed_summand_of_the_model_joins_the_closed_form():
    x, y = cp.Variable(3), cp.Parameter(3)
    f = cu.Oracle(x, lambda v: ((v - C) @ (v - C) / 2 + np.abs(v).sum(), v - C + np.sign(v)))
    model = cp.sum_squares(y - C) / 2 + (y - C) @ (x - y) + cp.norm1(x)
    result = cu.Problem(cu.LowerModel(f, model, at=y), [cp.abs(x) <= 4]).solve(tol=1e-9)
    assert result.backend == "closed_form"
    assert result.x == pytest.approx([-0.5, 0, 1], abs=1e-4)


def test_an_inexact_oracle_s_delta_counts_in_the_value():
    x = cp.Variable(3)
    low = cu.Oracle(x, lambda y: (whole(y)[0] - 0.01, whole(y)[1]), delta=0.01)
    result = cu.Problem(*declared(x, low)).solve(max_iter=15)
    assert result.value == pytest.approx(whole(result.x)[0], abs=1e-12)
    assert result.bound <= optimum() + 1e-9


def test_verify_model_judges_the_model_and_its_constant():
    x, L = cp.Variable(3), np.pi**2 / 6  # the trigamma function at 1
    assert cu.verify_model(*declared(x, L=L), trials=6)
    assert "too small" in repr(cu.verify_model(*declared(x, L=L / 10), trials=6))
    assert "above f" in repr(cu.verify_model(*declared(x, lift=0.1), trials=6))


def test_a_model_above_the_oracle_stops_the_run():
    with pytest.raises(cu.ModelError, match="lower model of an Oracle lies above f"):
        cu.Problem(*declared(cp.Variable(3), lift=0.1)).solve()


def test_another_term_is_refused_as_f():
    x = cp.Variable(3)
    with pytest.raises(cu.ModelError, match="one unscaled Oracle"):
        cu.LowerModel(2 * cu.Oracle(x, whole), cp.sum(x))

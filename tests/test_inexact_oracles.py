"""A run on an inexact oracle stops at the floor that δ sets, and not before."""

import cvxpy as cp
import numpy as np
import pytest
from support import diabetes, reference

import cvxunify as cu

A, b = diabetes()
x = cp.Variable(10)
f, L = cp.sum_squares(A @ x - b) / 2, np.linalg.norm(A, 2) ** 2


def oracle(delta):
    """The tangent at a nearby point is a lower model that is within δ, for the constant 2L."""
    rng = np.random.default_rng(0)

    def answer(y):
        away = rng.normal(size=10)
        near = y + away * (delta / L / (away @ away)) ** 0.5
        slope = A.T @ (A @ near - b)
        return np.sum((A @ near - b) ** 2) / 2 + slope @ (y - near), slope

    return cu.Oracle(x, answer, L=2 * L, delta=delta)


@pytest.mark.parametrize("method", ["auto", "primal_gradient", "tseng2"])
@pytest.mark.parametrize("constraints", [[], [cp.abs(x) <= 0.3]], ids=["free", "boxed"])
@pytest.mark.parametrize("delta", [1e-3, 1e-5])
def test_it_stops_there_and_says_so(method, constraints, delta):
    optimum = reference(f, constraints)
    result = cu.Problem(oracle(delta), constraints).solve(method)
    assert result.status == "converged" and "delta" in result.note and result.note in repr(result)
    assert result.iterations < 9000 and result.bound <= optimum <= f.value <= optimum + 3 * delta


def test_without_a_tolerance_it_goes_on():
    result = cu.Problem(oracle(1e-2)).solve("tseng2", tol=0, max_iter=300)
    assert (result.status, result.note) == ("iteration_limit", "")

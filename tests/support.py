"""Real data and reference answers that many tests share."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

OLD_CVXPY = cp.__version__.startswith("1.8.")


@cache
def diabetes():
    """442 x 10 with unit columns, and a centred target of unit length."""
    A, b = load_diabetes(return_X_y=True)
    b = b - b.mean()
    return A, b / np.linalg.norm(b)


@cache
def breast_cancer():
    """569 x 30, standardised, with labels ±1."""
    X, y = load_breast_cancer(return_X_y=True)
    return (X - X.mean(axis=0)) / X.std(axis=0), 2.0 * y - 1


def simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def reference(objective, constraints=()):
    """CVXPY's optimal value at tight tolerances; it also sets the variables."""
    objective = cp.Minimize(objective) if isinstance(objective, cp.Expression) else objective
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(objective, list(constraints)).solve(
            solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
        )


def assert_proven(result, optimum, tol=1e-6):
    """Optimal, as near as it claims, and with a bound that does not pass the minimum."""
    assert result.status == "optimal", result
    assert result.gap <= max(tol * abs(result.value), result.abs_tol)
    assert abs(result.value - optimum) <= (tol + 1e-8) * abs(optimum)
    assert result.bound <= optimum + 1e-8 * abs(optimum)

"""Sets that are empty, although far from the origin they are missed by a tiny share."""

import cvxpy as cp
import numpy as np
import pytest

import cvxunify as cu
from cvxunify.solvers import refinement


def lyapunov(seed, growth):
    """It has a point exactly if every mode of A decays, which is when `growth` is negative."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(order := 2 + seed % 4, order))
    A = np.triu(A) if seed % 5 == 0 else A
    P, eye, modes = cp.Variable((order, order), symmetric=True), np.eye(order), np.linalg.eigvals(A)
    if seed % 3:
        A = A + (growth - modes.real.max()) * eye
        constraints = [P >> eye, A.T @ P + P @ A << -eye]
    else:
        A = A * (1 + growth) / np.abs(modes).max()
        constraints = [P >> 0, A.T @ P @ A - P << -eye]
    return cp.Problem(cp.Minimize(cp.trace(P) if seed % 2 else 0), constraints)


@pytest.mark.parametrize("growth", [-0.3, -0.01, 0.01, 0.3])
@pytest.mark.parametrize("seed", range(15))
def test_a_stability_test_gives_the_true_verdict(seed, growth):
    assert cu.solve(lyapunov(seed, growth)).status == ("infeasible" if growth > 0 else "optimal")


@pytest.mark.parametrize("seed", range(6))
def test_without_a_certificate_no_far_point_passes_for_one_of_the_set(monkeypatch, seed):
    monkeypatch.setattr(refinement, "emptiness", lambda program, certificate: None)
    problem = lyapunov(seed, 0.3)
    result = cu.solve(problem)
    assert problem.status == cp.INFEASIBLE_INACCURATE and problem.value == np.inf
    assert result.x is None and "no certificate" in result.note


def test_a_set_that_only_lies_far_out_is_found():
    x = cp.Variable(3)
    result = cu.Problem(x[2], [x[0] >= 1, x[1:] >= 1e7 * x[:-1]]).solve()
    assert result.status == "optimal" and result.value == pytest.approx(1e14)

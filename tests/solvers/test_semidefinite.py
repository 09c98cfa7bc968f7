"""The Schur complement method, in both forms of a program, against a conic solver."""

import cvxpy as cp
import numpy as np
import pytest
from programs import whole
from support import reference

import cvxunify as cu
from cvxunify.planning.whole import idle_incumbent
from cvxunify.solvers.goals import ForVerdict
from cvxunify.solvers.refinement import Refinement
from cvxunify.solvers.semidefinite import Semidefinite, suits_semidefinite


def symmetric(rng, order, density=1.0):
    half = rng.integers(-3, 4, (order, order)) * (rng.random((order, order)) < density)
    return half + half.T


def inequality(rng, order):
    """With sparse and dense data, a second matrix, an equation and bounds."""
    z = cp.Variable(order + 3)
    data = [symmetric(rng, order, density) for density in (1.0, 0.3, 0.02)]
    slack = cp.diag(z[3:]) + sum(z[i] * each for i, each in enumerate(data))
    small = cp.bmat([[z[0] + 2, z[1]], [z[1], z[2] + 2]])
    Q = [slack >> symmetric(rng, order), small >> 0, z[0] + z[1] == 1, cp.abs(z[:3]) <= 3]
    return cp.sum(z[3:]) + z[2], Q


def standard(rng, order):
    """With a free entry, a non-negative one, and an inequality."""
    X, free, slack = cp.Variable((order, order), PSD=True), cp.Variable(), cp.Variable(nonneg=True)
    Q = [cp.diag(X) == 1, X[0, 1] + free == 2 * X[1, 2], X[0, 2] + slack == 0.5, cp.sum(X) >= 2]
    return cp.trace(symmetric(rng, order) @ X) + free + slack, Q


def many_blocks(rng, order):
    blocks = [cp.Variable((3, 3), PSD=True) for _ in range(order)]
    cost = sum(cp.trace(symmetric(rng, 3) @ each) for each in blocks)
    return cost, [sum(blocks) == np.eye(3)]


def by_schur_complement(f, Q):
    own = whole(cu.Problem(f, Q))
    assert suits_semidefinite(own.posed.program)
    own.posed.openings = lambda program: [("interior_point", Semidefinite(program))]
    best = idle_incumbent(own.plan, own.tolerance)
    refinement = Refinement(own.posed, ForVerdict(own.posed, best))
    with np.errstate(all="ignore"):
        list(own.passes(refinement, best))
    assert refinement.route == "interior_point"
    return best.verdict


@pytest.mark.parametrize("order", [4, 9, 22])
@pytest.mark.parametrize("form", [inequality, standard, many_blocks])
def test_it_finds_the_optimum(form, order):
    f, Q = form(np.random.default_rng(order), order)
    optimum, found = reference(f, Q), by_schur_complement(f, Q)
    assert found.status == "optimal" and found.value == pytest.approx(optimum, rel=2e-6)
    assert found.bound <= optimum + 1e-7 * abs(optimum)


def test_it_finds_rays():
    X, z = cp.Variable((8, 8), PSD=True), cp.Variable(2)
    slack = z[0] * np.eye(8) + z[1] * np.diag(np.arange(8.0))
    for f, Q, status in [
        (cp.trace(X), [cp.diag(X) == 1, X[0, 1] == 2], "infeasible"),
        (-cp.trace(X), [X[0, 1] == 1], "unbounded"),
        (z[0], [slack >> 1, z[0] + z[1] <= -1], "infeasible"),
        (z[1] - 9 * z[0], [slack >> 1], "unbounded"),
    ]:
        assert by_schur_complement(f, Q).status == status


def test_a_cut_relaxation_takes_it_unasked():
    X, weights = cp.Variable((70, 70), PSD=True), symmetric(np.random.default_rng(0), 70, 0.1)
    result = cu.Problem(cp.trace(weights @ X), [unit := cp.diag(X) == 1]).solve()
    assert (result.status, result.route) == ("optimal", "interior_point")
    assert -unit.dual_value.sum() == pytest.approx(result.value, rel=1e-5)
    assert np.linalg.eigvalsh(weights + np.diag(unit.dual_value)).min() > -1e-9

"""Each route gives the same answer, and the table picks the one that suits."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from programs import FUNCTIONS, as_constraint, as_objective, whole
from support import assert_proven, reference

import cvxunify as cu
from cvxunify.planning.routes import ROUTES
from cvxunify.planning.whole import WholeProblem, idle_incumbent
from cvxunify.solvers.goals import ForVerdict
from cvxunify.solvers.interior_point import InteriorPoint
from cvxunify.solvers.refinement import Refinement


def own_routes():
    for pose in (as_objective, as_constraint):
        for name in FUNCTIONS:
            program = whole(cu.Problem(*pose(name))).posed.program
            yield from (
                pytest.param(pose, name, r, id=f"{r.name}-{pose.__name__}-{name}")
                for r in ROUTES[1:]
                if r.suits(program)
            )


@pytest.mark.parametrize(("pose", "name", "route"), list(own_routes()))
def test_a_route_solves_all_that_it_accepts(pose, name, route):
    problem = cu.Problem(*pose(name))
    optimum, own = problem.solve(backend="generic", tol=1e-9).value, whole(problem)
    own.posed.openings, own.posed.routes = lambda _: (), lambda: [(route.name, route.proposer)]
    best = idle_incumbent(own.plan, own.tolerance)
    refinement = Refinement(own.posed, ForVerdict(own.posed, best))
    with np.errstate(all="ignore"):
        refinement.run()
    assert (best.verdict.status, refinement.route) == ("optimal", route.name)
    assert best.verdict.value == pytest.approx(optimum, rel=1e-6)


def test_a_feasible_point_needs_no_more_interior_steps_than_its_gap_does(monkeypatch):
    steps, step = [], InteriorPoint._step
    monkeypatch.setattr(InteriorPoint, "_step", lambda *args: steps.append(0) or step(*args))
    X, noisy = cp.Variable((70, 70)), np.random.default_rng(0).normal(size=(70, 70))
    f, Q = cp.sum_squares(X - noisy - np.arange(70) / 20), [cp.diff(X) >= 0, cp.diff(X.T) >= 0]
    result = cu.Problem(f, Q).solve(tol=1e-3)
    assert (result.status, result.route) == ("optimal", "interior_point")
    assert result.gap > 1e-6 * result.value and len(steps) <= 14


@pytest.mark.parametrize("has_slab", [False, True])
def test_a_loss_on_each_entry_absorbs_what_smoothing_leaves(monkeypatch, has_slab):
    monkeypatch.setattr(WholeProblem, "costs_less_than", lambda *_: False)
    rng, x = np.random.default_rng(0), cp.Variable(1000)
    first, second = rng.integers(1000, size=(2, 2000))
    f = cp.sum(cp.huber(x - rng.standard_t(3, 1000) - 1)) + 0.4 * cp.norm1(x[first] - x[second])
    Q = [cp.sum(x) == 0] * has_slab
    result = cu.Problem(f, Q).solve(tol=1e-4, max_iter=1000)
    assert_proven(result, reference(f, Q), tol=1e-4)


def choices():
    rng = np.random.default_rng(0)
    A, x, X = rng.normal(size=(60, 150)), cp.Variable(150), cp.Variable((45, 45), PSD=True)
    yield "first_order", cp.sum_squares(A @ x - 1) + cp.norm1(x), [x >= -1]
    yield "conic", cp.norm1(x[:8]) + cp.sum_squares(x), [cp.norm(A[:4, :8] @ x[:8] - 1) <= 1]
    yield "interior_point", cp.norm1(x), [A @ x == 1]
    yield "splitting", cp.sum_squares(X - A[:45, :45] / 3), [cp.diag(X) == 1]


@pytest.mark.parametrize(
    ("route", "f", "constraints"), list(choices()), ids=lambda each: str(each)[:9]
)
def test_explain_names_the_route_that_is_taken(route, f, constraints):
    problem = cu.Problem(f, constraints)
    assert f"Route: {route}" in problem.explain()
    assert_proven(result := problem.solve(), reference(f, constraints))
    assert result.route == route and (route == "first_order" or result.iterations <= 2)


def test_steps_that_fall_behind_hand_over():
    x = cp.Variable(60)
    f = cp.sum_squares(np.tri(60) @ np.tri(60) @ x - np.sin(np.arange(60))) + cp.norm(x)
    assert_proven(result := cu.Problem(f).solve(max_iter=400), reference(f))
    assert result.route != "first_order" and result.iterations > 50


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_route_that_finds_no_answer_hands_over(status):
    A, x = np.random.default_rng(0).normal(size=(60, 150)), cp.Variable(150)
    extra = [x >= 0, cp.sum(x) <= 0.01] if status == "infeasible" else []
    problem = cu.Problem(cp.sum(x), [A @ x >= 1, *extra])
    assert "Route: interior_point" in problem.explain() and problem.solve().status == status


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_a_large_matrix_cone_does_not_abort_the_interpreter():
    script = """
import resource, cvxpy as cp, numpy as np, cvxunify as cu
X = cp.Variable((150, 150), PSD=True)
target = np.cos(np.arange(X.size)).reshape(X.shape)
problem = cu.Problem(cp.sum_squares(X - target), [cp.diag(X) == 1])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
print(problem.solve(tol=1e-3).status)
try:
    problem.solve(solver="CLARABEL")
except cu.ModelError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "optimal" in done.stdout and "would need about" in done.stdout


def test_entries_that_only_a_nuclear_norm_sees_are_proven():
    rng = np.random.default_rng(3)
    truth, X = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50)), cp.Variable((60, 50))
    seen = rng.random(X.shape) < 0.6  # enough to recover it exactly
    result = cu.Problem(cp.normNuc(X), [X[seen] == truth[seen]]).solve(tol=1e-4, max_iter=4)
    assert result.status == "optimal"
    assert result.bound <= np.linalg.norm(truth, "nuc") == pytest.approx(result.value, rel=1e-4)

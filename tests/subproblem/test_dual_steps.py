"""Steps on the dual, against the conic path and against the paper's inequalities."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from random_structures import assert_agrees_with_conic_steps, assert_passes_check, random_structure
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu
from cvxunify.kernels.dual import minimise
from cvxunify.kernels.dual.newton import Newton
from cvxunify.kernels.dual.outer import Epigraph
from cvxunify.kernels.dual.problem import Dual
from cvxunify.solvers.dual_interior_point import _Path
from cvxunify.subproblem.conic.generic import GenericSolver

pytestmark = pytest.mark.filterwarnings("ignore")
_rng = np.random.default_rng(3)
D, P = _rng.standard_normal((14, 10)), _rng.standard_normal(10)


@pytest.fixture
def no_conic_steps(monkeypatch):
    def refuse(*args):
        raise AssertionError("a conic step")

    monkeypatch.setattr(GenericSolver, "argmin", refuse)


@pytest.mark.parametrize("seed", range(60))
def test_a_random_structure(seed):
    assert_agrees_with_conic_steps(random_structure(seed))
    assert_passes_check(random_structure(seed))


def fused(x):
    A, b = diabetes()
    fit, simple = cp.sum_squares(A @ x - b) / 2, 0.02 * cp.norm1(D @ x)
    return cu.Smooth(fit, L=np.linalg.norm(A, 2) ** 2) + cu.Simple(simple), fit + simple


def denoising(side):
    X, (i, j) = cp.Variable((side, side)), np.indices((side, side))
    noisy = (i + 2 * j > side) + 0.2 * np.random.default_rng(0).standard_normal(X.shape)
    fit, tv = cp.sum_squares(cp.multiply(0.5 + (i + j) % 2 / 2, X - noisy)) / 2, 0.1 * cp.tv(X)
    return cu.Problem(cu.Smooth(fit, L=1) + cu.Simple(tv)), fit + tv


def test_it_is_named_and_counts_as_a_closed_form():
    x = cp.Variable(10)
    problem = cu.Problem(fused(x)[0])
    assert "on the dual (separable, multipliers)" in problem.explain("tseng2")
    assert problem.solve("tseng2", max_iter=2).backend == "closed_form"
    assert problem.solve("tseng2", max_iter=2, solver="CLARABEL").backend == "generic"


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_step_is_exact_in_any_units(unit, no_conic_steps):
    """Two entries that a difference ties, and one that a constraint holds."""
    x = cp.Variable(3)
    step = cu.Subproblem(cu.Euclidean(x), [x[2] <= unit], cp.abs(x[0] - x[1]) + cp.abs(x[0] + x[1]))
    z = step.argmin(-unit * np.array([4.0, 3.0, 2.0]), 1.0, unit)
    np.testing.assert_allclose(z, unit * np.array([2.5, 2.5, 1.0]), rtol=1e-9)


@pytest.mark.parametrize("unit", [0.0, 1e-12])
def test_the_multipliers_of_a_far_larger_step_are_dropped(unit, no_conic_steps):
    x = cp.Variable(10)
    step = cu.Subproblem(cu.Euclidean(x), simple=cp.norm(x[:6]) + cp.norm(x[4:]))
    step.argmin(9 * P)
    np.testing.assert_allclose(step.argmin(unit * P), 0, atol=1e-7 * unit)


def test_newton_steps_are_few_and_leave_nothing_to_a_conic_solver(monkeypatch, no_conic_steps):
    search, calls = Newton._search, []
    monkeypatch.setattr(Newton, "_search", lambda *args: calls.append(1) or search(*args))
    states = list(islice(denoising(32)[0].iterate("tseng2"), 10))
    assert 0 < len(calls) <= 25 * len(states)
    assert all(0 <= state.step_gap <= 1e-7 * abs(state.psi_min) for state in states)


def test_the_central_path_is_short_from_the_latest_multipliers(monkeypatch, no_conic_steps):
    step, calls, t = _Path._step, [], np.linspace(-1, 1, 400)
    monkeypatch.setattr(_Path, "_step", lambda *args: calls.append(1) or step(*args))
    X, wavy = cp.Variable((400, 2)), np.column_stack([np.cos(9 * t), np.sin(17 * t)])
    subproblem, counts = cu.Subproblem(cu.Euclidean(X), [cp.diff(X, 2) >= 0]), []
    for k in range(3):
        subproblem.argmin(-wavy + 0.01 * k * wavy[::-1])
        counts.append(len(calls) - sum(counts))
    assert counts[0] <= 30 and max(counts[1:]) <= 20


def test_first_order_steps_are_few_where_nothing_is_factorised(monkeypatch, no_conic_steps):
    at, calls, X = Dual.at, [], cp.Variable((20, 20), symmetric=True)
    monkeypatch.setattr(Dual, "at", lambda *args: calls.append(1) or at(*args))
    noise = np.random.default_rng(0).standard_normal(X.shape)
    z = cu.Subproblem(cu.Euclidean(X), [X >> 0, X >= 0]).argmin(noise + noise.T)
    least = reference(distance := cp.sum_squares(X + noise + noise.T), [X >> 0, X >= 0])
    X.value = z
    assert distance.value == pytest.approx(least, rel=1e-6) and len(calls) <= 150


@pytest.mark.parametrize("cone", [False, True])
def test_the_interior_point_method_takes_over_on_a_long_chain(cone, monkeypatch, no_conic_steps):
    step, calls, t = _Path._step, [], np.linspace(-1, 1, 400)
    monkeypatch.setattr(_Path, "_step", lambda *args: calls.append(1) or step(*args))
    X, wavy = cp.Variable((400, 2)), np.column_stack([np.cos(9 * t), np.sin(17 * t)])
    if cone:  # Newton's method would only just get there itself
        monkeypatch.setattr(minimise, "_OVERRUN", 0.5)
    chain = cp.norm(cp.diff(X), axis=1) <= 0.02 if cone else cp.diff(X, 2) >= 0
    z = cu.Subproblem(cu.Euclidean(X), [chain]).argmin(-wavy)
    least = reference(distance := cp.sum_squares(X - wavy), [chain])
    X.value = z
    assert 0 < len(calls) <= 50
    assert distance.value == pytest.approx(least, rel=1e-6) and np.max(chain.violation()) < 1e-9


def test_bounds_join_the_blocks_where_the_interior_point_method_needs_that(no_conic_steps):
    x, t = cp.Variable(400), np.linspace(-1, 1, 400)
    penalty, box = 300 * cp.norm1(cp.diff(x, 2)), [x >= -0.2, x <= 0.2]
    step = cu.Subproblem(cu.Euclidean(x), box, penalty)
    z = step.argmin(-np.cos(9 * t))
    least = reference(psi := cp.sum_squares(x - np.cos(9 * t)) / 2 + penalty, box)
    x.value = z
    assert step._current().dual._last.splitting.base.is_only_d
    assert psi.value == pytest.approx(least, rel=1e-6) and np.abs(z).max() <= 0.2


def test_an_operator_is_never_written_out(no_conic_steps):
    n, products = 3000, []
    x, signal = cp.Variable(n), np.sin(np.arange(n) / 40)
    half = sparse.eye_array(n) + sparse.eye_array(n, k=1) / 2

    def counted(matrix):
        return lambda v: products.append(1) or matrix @ v

    operator = LinearOperator((n, n), counted(half), counted(half.T), dtype=float)
    z, same = (
        cu.Subproblem(cu.Euclidean(x), simple=0.1 * cp.norm1(image)).argmin(-signal)
        for image in (cu.matvec(operator, x), half @ x)
    )
    assert len(products) < n / 2
    np.testing.assert_allclose(z, same, atol=1e-4)


def test_under_a_prox_function_in_numpy():
    x = cp.Variable(10)
    in_numpy = cu.ProxOracle(x, lambda t: (t**4 + t**2, 4 * t**3 + 2 * t), acts_on="entries")
    own = cu.Subproblem(in_numpy, simple=cp.norm1(D @ x)).argmin(9 * P)
    reference(9 * P @ x + cp.sum(x**4 + x**2) + cp.norm1(D @ x))
    np.testing.assert_allclose(own, x.value, atol=1e-4)


@pytest.mark.parametrize("step_tol", [1e-3, 1e-12, lambda k: 0.1 / (k + 1) ** 2])
def test_a_step_leaves_no_more_than_step_tol_and_the_gaps_restore_the_relation(step_tol):
    x, gaps = cp.Variable(10), 0.0
    objective, f = fused(x)
    for state in islice(cu.Problem(objective).iterate("tseng2", step_tol=step_tol), 20):
        x.value, gaps = state.x_hat, gaps + state.step_gap
        assert 0 <= state.step_gap <= (step_tol(state.k) if callable(step_tol) else step_tol)
        assert state.total_weight * f.value <= state.psi_min + gaps + 1e-11


def test_the_gap_is_a_true_one():
    x = cp.Variable(10)
    term = cu.Smooth(cp.sum_squares(x - P) / 2, L=1) + cu.Simple(0.2 * cp.norm1(D @ x))
    state = next(cu.Problem(term).iterate("primal_gradient", step_tol=0.05))
    least = reference(psi := cp.sum_squares(x - P) / 2 + 0.2 * cp.norm1(D @ x))
    x.value = state.z
    assert state.psi_min <= least < psi.value - 1e-6
    assert psi.value == pytest.approx(state.psi_min + state.step_gap)


def test_an_inexact_step_stays_in_the_set():
    x, rows = cp.Variable(10), np.random.default_rng(0).standard_normal((150, 10))
    problem = cu.Problem(fused(x)[0], [rows @ x <= 0.1])
    for state in islice(problem.iterate("tseng2", step_tol="auto"), 15):
        assert (rows @ state.z).max() <= 0.1 + 1e-9


def test_the_guarantee_pays_for_the_gaps():
    x = cp.Variable(10)
    objective, f = fused(x)
    reference(f)
    exact, inexact = (
        cu.check(cu.Problem(objective), "tseng2", steps=15, solution=x.value, step_tol=each)
        for each in (None, 1.0)
    )
    assert exact and inexact
    assert (inexact.history["value"] <= inexact.history["guarantee"]).all()
    assert inexact.history["guarantee"][-1] > exact.history["guarantee"][-1]


def test_inexact_steps_still_end_in_a_proof():
    x = cp.Variable(10)
    objective, f = fused(x)
    assert_proven(cu.Problem(objective).solve("tseng2", step_tol="auto"), reference(f))
    runs = cu.compare(cu.Problem(objective), ["tseng2", "tseng3"], step_tol="auto", max_iter=5)
    assert [each.iterations for each in runs.results.values()] == [5, 5]


@pytest.mark.parametrize("bad", [-1.0, "exact", np.inf, lambda k: None])
def test_a_bad_step_tol_is_named(bad):
    with pytest.raises(cu.ModelError, match="step_tol"):
        cu.Problem(fused(cp.Variable(10))[0]).solve("tseng2", step_tol=bad)


def test_the_steps_multipliers_bound_an_unbounded_problem():
    problem, f = denoising(24)
    result, optimum = problem.solve("tseng2", max_iter=15, tol=0), reference(f)
    assert 0.99 * optimum < result.bound <= optimum * (1 + 1e-9)


def losses(x):
    A, b = diabetes()
    return [cp.sum_squares(A[i::3] @ x - b[i::3]) for i in range(3)]


def test_aggregation_keeps_few_pieces_and_is_da_until_it_drops_one():
    x, sizes = cp.Variable(10), []

    class Counted(cu.Construction):
        def update(self, psi, model, weight, scaling):
            built = cu.aggregate(3).update(psi, model, weight, scaling)
            sizes.append(len(built.pieces))
            return built

    problem = cu.Problem(cu.Max(losses(x), L=4), [cp.abs(x) <= 1])
    short, whole = (
        [state.z for state in islice(problem.iterate(cu.FastGradient(model)), 12)]
        for model in (Counted(), "da")
    )
    assert max(sizes) == 3
    np.testing.assert_allclose(short[:3], whole[:3], atol=1e-7)
    assert cu.check(problem, cu.FastGradient(cu.aggregate(2)), steps=25, step_tol="auto")
    with pytest.raises(cu.ModelError, match="positive integer"):
        cu.aggregate(0)


def test_a_saddle_s_u_step_by_step_and_its_constraints_dual_values():
    x, u = cp.Variable(10), cp.Variable(3)
    each, U = cp.hstack(losses(x)), simplex(u)
    problem = cu.Problem(cu.Saddle(u @ each, u, U))
    *_, state = islice(problem.iterate("tseng2"), 200)
    optimum = reference(t := cp.Variable(), [epigraph := each <= t])
    np.testing.assert_allclose(state.duals[u], epigraph.dual_value, atol=1e-2)
    assert_proven(problem.solve(), optimum)
    np.testing.assert_allclose(u.value, epigraph.dual_value, atol=1e-3)
    assert U[1].dual_value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "tseng2"])
def test_a_maximum_of_sums_of_terms(method):
    x, (A, b) = cp.Variable(10), diabetes()
    first, second, third = losses(x)
    oracle = cu.Oracle(
        x, lambda y: (np.sum((A[2::3] @ y - b[2::3]) ** 2), 2 * (A[2::3] @ y - b[2::3]) @ A[2::3])
    )
    hinge, l1, box = 0.1 * cp.sum(cp.pos(D @ x)), 0.05 * cp.norm1(x), [cp.abs(x) <= 1]
    term = cu.Max([cu.Smooth(first) + cu.Simple(l1), second + hinge, oracle + l1])
    optimum = reference(cp.maximum(first + l1, second + hinge, third + l1), box)
    assert_proven(cu.Problem(term, box).solve(method, tol=1e-4), optimum, 1e-4)


@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_a_smoothed_saddle_is_proven_on_an_unbounded_set(offset):
    x, u, rng = cp.Variable(4), cp.Variable(40), np.random.default_rng(0)
    v = rng.standard_normal((40, 4)) @ x + offset * rng.standard_normal(40)
    term = cu.Smoothed(cu.Saddle(u @ v, u, simplex(u)), prox_function=cu.Entropy)
    result = cu.Problem(term).solve(max_iter=3000)
    assert result.status == "optimal"
    assert result.value == pytest.approx(reference(cp.max(v)), rel=2e-6, abs=1e-9)


def test_quadratics_of_one_curvature_stay_one_piece():
    x, y, sizes = cp.Variable(10), cp.Parameter(10), []

    class Counted(cu.Construction):
        def update(self, psi, model, weight, scaling):
            sizes.append(len(psi.pieces))
            return self.da(psi, model, weight, scaling)

    f = cp.sum_squares(D @ x - 1) + cp.sum(cp.exp(x))
    model = cp.sum_squares(D @ y - 1) + 2 * (D @ y - 1) @ D @ (x - y) + cp.sum_squares(D @ (x - y))
    term = cu.LowerModel(f, model + cp.exp(y) @ (1 + x - y), at=y)
    assert cu.check(cu.Problem(term), cu.FastGradient(Counted()), steps=15)
    assert max(sizes) == 1


def test_method_a_keeps_a_model_only_if_asked():
    x = cp.Variable(2)
    problem = cu.Problem(cu.Max([x[0] - 1, 1 - x[0], x[1]]), x0=np.array([0.0, -5.0]))
    kept, linearised = (
        cu.Subgradient(weights=9, scaling=1, linearise=each) for each in (False, True)
    )
    assert next(problem.iterate(kept)).z == pytest.approx([1, -5])
    assert next(problem.iterate(linearised)).z == pytest.approx([9, -5])
    assert "linearises" in problem.explain(linearised) and "linearises" not in problem.explain(kept)


def test_constraints_written_in_a_loop_are_one_block(monkeypatch, no_conic_steps):
    x, ascend, counts = cp.Variable(10), Epigraph.ascend, set()
    monkeypatch.setattr(
        Epigraph, "ascend", lambda *args: counts.add(args[0].count) or ascend(*args)
    )
    cones = [cp.norm(x[i : i + 3]) <= x[-1] for i in range(7)]
    z = cu.Subproblem(cu.Euclidean(x), cones).argmin(-P)
    monkeypatch.undo()
    reference(cp.sum_squares(x - P), cones)
    assert max(counts) >= 6  # the base may hold one
    np.testing.assert_allclose(z, x.value, atol=1e-5)


def test_a_bound_on_squares_gets_its_own_multiplier():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    A, b = rng.standard_normal((12, 30)), rng.standard_normal(12)
    ball, f = 3 * cp.sum_squares(A @ x - b) <= 2, cp.norm1(cp.diff(x, 2)) + cp.norm1(x)
    cp.Problem(cp.Minimize(f), [ball]).solve()
    expected, problem = ball.dual_value, cu.Problem(cu.Simple(f), [ball])
    assert "on the dual" in problem.explain("tseng2")
    assert problem.solve("tseng2").status == "optimal"
    assert ball.dual_value == pytest.approx(expected, rel=1e-2)

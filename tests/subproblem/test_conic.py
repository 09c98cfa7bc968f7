"""The generic path: every solver, compiled once, checked, retried, and its public fallback."""

import sys
import tracemalloc
from threading import Thread

import cvxpy as cp
import numpy as np
import pytest
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu
from cvxunify import cvxpy_internals
from cvxunify.autodiff.program import cone_blocks as cones
from cvxunify.subproblem.conic import solvers
from cvxunify.subproblem.conic.silence import silenced

A, b = diabetes()
x, u, X = cp.Variable(10), cp.Variable(4), cp.Variable((4, 4), PSD=True)
f, polytope = cp.sum_squares(A @ x - b) + 0.1 * cp.norm_inf(x), [*simplex(x), A[:5] @ x <= 0.01]
groups = [cp.sum_squares(A[i::4] @ x - b[i::4]) for i in range(4)]


@pytest.fixture
def used(monkeypatch):
    """The names of the solvers that have been called."""
    names, solve = [], solvers.Adapter.solve
    monkeypatch.setattr(
        solvers.Adapter, "solve", lambda self, *args: names.append(self.name) or solve(self, *args)
    )
    return names


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL", "ECOS", "SCS", "HIGHS", "clarabel"])
def test_each_solver_solves_a_quadratic_subproblem(solver):
    if solver == "HIGHS" and solver not in cp.installed_solvers():
        pytest.skip("HiGHS is not installed")
    assert_proven(cu.Problem(f, polytope).solve(solver=solver), reference(f, polytope))


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS", "SCS"])
def test_the_named_solver_is_the_one_that_answers(solver, used):
    s = np.linspace(-1, 1, 10)
    for d, constraints in ((cu.Entropy(x), simplex(x)), (cu.Euclidean(x), [cp.norm(x - 1) <= 1])):
        z = cu.Subproblem(d, constraints, backend="generic", solver=solver).argmin(s)
        np.testing.assert_allclose(z, cu.Subproblem(d, constraints).argmin(s), atol=1e-5)
    assert set(used) == {solver}


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_matrix_cones_are_laid_out_for_each_solver(solver, used):
    parts = cu.Euclidean(X), [cp.trace(X) == 1]
    z = cu.Subproblem(*parts, backend="generic", solver=solver).argmin(10 * A[:4, :4])
    np.testing.assert_allclose(z, cu.Subproblem(*parts).argmin(10 * A[:4, :4]), atol=1e-6)
    assert set(used) == {solver}


def test_the_solver_is_chosen_by_cone_type(used):
    for d, expected in ((cu.Euclidean(x), "OSQP"), (cu.Entropy(x), "CLARABEL")):
        cu.Subproblem(d, polytope, backend="generic").argmin(np.arange(10.0) / 10)
        assert used[0] == expected
        used.clear()
    with pytest.raises(cu.ModelError, match="OSQP cannot handle"):
        cu.Subproblem(cu.Entropy(x), polytope, backend="generic", solver="OSQP").argmin(
            np.zeros(10)
        )


def test_compilation_happens_once_and_survives_a_new_weight(monkeypatch):
    count, compile_ = [], cp.Problem.get_problem_data
    monkeypatch.setattr(
        cp.Problem, "get_problem_data", lambda *a, **k: count.append(1) or compile_(*a, **k)
    )
    weight = cp.Parameter(nonneg=True, value=0.1)
    problem = cu.Problem(
        cu.Smooth(cp.sum_squares(A @ x - b)) + cu.Simple(weight * cp.norm_inf(x)), polytope
    )
    problem.solve(tol=0, max_iter=3, backend="generic")
    first, weight.value = len(count), 0.2
    problem.solve(tol=0, max_iter=50, backend="generic")
    assert 0 < len(count) == first <= 3


def test_memory_is_linear_in_the_problem():
    z = cp.Variable(20_000)
    tracemalloc.start()
    answer = cu.Subproblem(cu.Euclidean(z), [z >= 0], backend="generic").argmin(
        np.sin(np.arange(z.size))
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(answer, np.maximum(-np.sin(np.arange(z.size)), 0), atol=1e-6)
    assert peak < 1500 * z.size


@pytest.mark.parametrize("fault", ["lies", "raises"])
def test_a_faulty_solver_is_caught_and_another_tried(monkeypatch, used, fault):
    honest = solvers.Osqp._solve

    def faulty(self, *args):
        if fault == "raises":
            raise RuntimeError("broken")
        answer = honest(self, *args)
        return answer._replace(xi=answer.xi + 1e-3)

    monkeypatch.setattr(solvers.Osqp, "_solve", faulty)
    assert_proven(
        cu.Problem(f, polytope).solve(solver="OSQP", backend="generic"), reference(f, polytope)
    )
    assert used[:2] == ["OSQP", "CLARABEL"]


def test_when_all_solvers_fail_the_error_says_where_and_the_result_is_kept(monkeypatch):
    problem = cu.Problem(f, polytope)

    def break_solvers(state):
        if state.k == 1:
            monkeypatch.setattr(solvers.Adapter, "solve", lambda *args: solvers.Answer("on fire"))

    with pytest.raises(
        cu.SubproblemError, match="At step 2.*OSQP: on fire.*CLARABEL: on fire.*SCS: on fire"
    ):
        problem.solve(callback=break_solvers, backend="generic")
    assert problem.result.iterations == 2 and problem.result.value == pytest.approx(f.value)
    monkeypatch.undo()
    assert problem.solve().status == "optimal"


@pytest.mark.parametrize(
    ("terms", "plain", "d"),
    [
        (f, f, None),
        (f, f, cu.Entropy(x)),
        (cu.Max(groups), cp.maximum(*groups), None),
        (cu.Saddle(u @ cp.hstack(groups), u, simplex(u)), cp.maximum(*groups), None),
    ],
)
def test_changed_internals_fall_back_on_the_public_solve(monkeypatch, terms, plain, d):
    monkeypatch.setattr(
        cones, "variable_columns", lambda data: cvxpy_internals.variable_columns({})
    )
    result = cu.Problem(terms, polytope, prox_function=d).solve(backend="generic")
    assert_proven(result, reference(plain, polytope))


def test_the_time_limit_holds_inside_a_subproblem(monkeypatch):
    """The solver is told how long is left, and no other is tried once that has run out."""
    allowed, clock = [], iter(np.arange(0, 1e4, 40.0))
    from cvxunify.subproblem.conic import checked_solve

    monkeypatch.setattr(checked_solve, "perf_counter", lambda: next(clock))
    monkeypatch.setattr(cu.problem, "perf_counter", lambda: 0.0)
    monkeypatch.setattr(
        solvers.Adapter,
        "solve",
        lambda self, P, c, b, seconds: allowed.append(seconds) or solvers.Answer("time limit"),
    )
    assert cu.Problem(f, polytope).solve(time_limit=30, solver="SCS").status == "time_limit"
    assert allowed == [30]


@pytest.mark.parametrize("adapter", [solvers.Clarabel, solvers.Osqp, solvers.Scs])
def test_solvers_honour_their_time_limit(adapter):
    z, rng = cp.Variable(150), np.random.default_rng(0)
    generic = (
        cu.Subproblem(cu.Euclidean(z), [rng.normal(size=(300, 150)) @ z <= 1])._current().generic
    )
    program = cones.ConeProgram(150, [generic._prox[1], generic._whole_set])
    data = (
        program.quadratic_term([1, 1]),
        program.linear_term(rng.normal(size=150), [1, 1]),
        program.b,
    )
    cut_short, whole = (adapter(program).solve(*data, seconds) for seconds in (1e-7, np.inf))
    assert whole.status == "solved"
    assert cut_short.status != "solved" or np.abs(cut_short.xi - whole.xi).max() > 1e-6


def test_a_solver_s_chatter_is_dropped_and_other_threads_are_heard(monkeypatch, capsys):
    honest = solvers.Scs._solve

    def noisy(self, *args):
        print("WARNING: large residual")
        (thread := Thread(target=print, args=["mine"])).start()
        thread.join()
        return honest(self, *args)

    monkeypatch.setattr(solvers.Scs, "_solve", noisy)
    stream = sys.stdout
    assert cu.Problem(f, polytope).solve(solver="SCS").status == "optimal"
    assert set(capsys.readouterr().out.splitlines()) == {"mine"} and sys.stdout is stream


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("weights", [[1, 1], [1, 2, 3], [5, 1, 1, 2, 4, 3, 1]])
def test_power_cones_of_any_width(weights, solver):
    y, shares = cp.Variable(len(weights)), np.array(weights) / sum(weights)
    Q = [cp.geo_mean(y, weights, approx=False) >= 1, cp.geo_mean(y[::-1], approx=False) >= 0.1]
    z = cu.Subproblem(cu.Euclidean(y), Q, backend="generic", solver=solver).argmin(0 * shares)
    np.testing.assert_allclose(z, (shares / np.prod(shares**shares)) ** 0.5, rtol=1e-4)


def test_a_subproblem_that_cvxpy_fails_to_compile():
    y, s = cp.Variable(3), np.array([0.0, 3, -4])
    z = cu.Subproblem(-cp.log(1 - cp.sum_squares(y)), backend="generic").argmin(s)
    np.testing.assert_allclose(2 * z / (1 - z @ z), -s, atol=1e-3)


def test_silence_outlasts_a_nested_one(capsys):
    """Outside the main thread, SCS's set-up is silenced within the silence of its solve."""
    with silenced():
        with silenced():
            print("set-up")
        print("solve")
    print("afterwards")
    assert capsys.readouterr().out == "afterwards\n"

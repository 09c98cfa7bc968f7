"""Tables of runs, in this thread, in others and in other processes."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pytest
from support import diabetes, reference, simplex

import cvxunify as cu

A, b = diabetes()


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        yield executor


def on_simplex():
    x = cp.Variable(10, name="x")
    return x, cu.Problem(cp.sum_squares(A @ x - b), simplex(x))


def with_intercept():
    w, c, weight = cp.Variable(10), cp.Variable(), cp.Parameter(nonneg=True, value=0.1)
    f = cp.sum_squares(A @ w + c - b - 1) + weight * cp.norm1(w)
    return w, c, cu.Problem(f, [w >= 0], x0={w: np.ones(10), c: 0.0})


def game():
    x, u = cp.Variable(10), cp.Variable(6)
    return u, cu.Problem(cu.Saddle(u @ (A[:6] @ x), u, simplex(u)), simplex(x))


def test_rows_are_the_solves_themselves():
    x, problem = on_simplex()
    table = cu.compare(problem, ["tseng2", cu.FastGradient("da"), "tseng2"], tol=1e-4)
    assert list(table.results) == ["tseng2", "FastGradient(model=da)", "tseng2 #2"]
    assert x.value is None and problem.result is None
    alone, row = problem.solve("tseng2", tol=1e-4), table.to_pandas().loc["tseng2"]
    assert np.array_equal(table.results["tseng2"].x, alone.x)
    assert (row.steps, row.value, row.gap) == (alone.iterations, alone.value, alone.gap)
    assert row.oracle_calls == alone.history["oracle_calls"][-1] and row.status == "optimal"


def test_methods_cross_with_prox_functions():
    x, problem = on_simplex()
    proxes = [None, cu.Entropy(x), cp.sum_squares(x)]
    alone = cu.compare(problem, prox_functions=proxes[:2], max_iter=5)
    assert list(alone.results) == ["own", "Entropy"]
    table = cu.compare(problem, {"B": "primal_gradient", "C": "tseng2"}, prox_functions=proxes)
    assert len(table.results) == 6
    entropic = cu.Problem(cp.sum_squares(A @ x - b), simplex(x), prox_function=proxes[1])
    assert np.array_equal(table.results["C, Entropy"].x, entropic.solve("tseng2").x)


def test_a_failure_is_a_row():
    x, problem = on_simplex()
    proxes = {"<entropy>": cu.Entropy(x), "kinked": cp.norm1(x)}
    table = cu.compare(problem, ["fista", "tseng2"], prox_functions=proxes, max_iter=5)
    assert list(table.results) == ["tseng2, <entropy>"]
    assert "quadratic prox-function" in table.errors["fista, <entropy>"]
    frame, lines = table.to_pandas(), repr(table).splitlines()
    assert list(frame.status) == ["failed", "failed", "iteration_limit", "failed"]
    assert list(frame.error.isna()) == list(frame.value.notna())
    assert lines[0].split() == ["run", "steps", "oracle_calls", "time", "value", "gap", "status"]
    assert lines[1].index("failed") == lines[3].index("iteration_limit")
    assert "&lt;entropy&gt;" in table._repr_html_() and "<entropy>" not in table._repr_html_()


def test_maximising_and_infeasible_problems():
    x = cp.Variable(3)
    objective = cp.Maximize(cp.sum(cp.entr(x)))
    best = cu.compare(cu.Problem(objective, simplex(x))).results["auto"]
    assert best.value == pytest.approx(np.log(3))
    assert "infeasible" in repr(cu.compare(cu.Problem(objective, [x >= 2, x <= 1])))


def test_values_are_put_back():
    u, problem = game()
    problem.solve()
    before = u.value.copy()
    assert cu.compare(problem, "mirror_descent", max_iter=2).results
    assert np.array_equal(u.value, before)


@pytest.mark.parametrize("trait", [{"diag": True}, {"PSD": True}, {"sparsity": ([0, 1], [1, 0])}])
def test_values_of_structured_variables_are_put_back(trait):
    X = cp.Variable((2, 2), **trait)
    problem = cu.Problem(cp.sum_squares(X - np.array([[2.0, 1], [1, 3]])))
    assert cu.compare(problem).results
    problem.solve()
    before = pickle.dumps(X._value)
    assert cu.compare(problem, max_iter=0).results
    assert pickle.dumps(X._value) == before


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
def test_threads_give_the_same_iterates(backend):
    w, c = cp.Variable(10), cp.Variable()

    def fn(y):  # refers to the caller's own variables
        residual = A @ y[w] + y[c] - b
        return residual @ residual / 2, {w: A.T @ residual, c: residual.sum()}

    problem = cu.Problem(cu.Oracle([w, c], fn) + 0.05 * cp.norm1(w), [w >= 0])
    methods, filters = ["tseng2", "tseng3", "primal_gradient", "fista"] * 2, warnings.filters[:]
    serial = cu.compare(problem, methods, max_iter=20, backend=backend)
    with ThreadPoolExecutor(4) as threads:
        table = cu.compare(problem, methods, executor=threads, max_iter=20, backend=backend)
    assert len(table.results) == 8 and w.value is None and warnings.filters == filters
    for label, result in table.results.items():
        assert np.array_equal(result.x[w], serial.results[label].x[w])


def test_processes_answer_with_the_callers_variables(processes):
    w, c, problem = with_intercept()
    methods = {
        "window": cu.FastGradient(cu.window(3)),
        "local": cu.FastGradient(lambda k: "md"),
        "beta_hat": cu.Subgradient("b", "da", 1.0, cu.beta_hat),
        "universal": cu.Universal("dual"),
    }
    table = cu.compare(problem, methods, executor=processes, max_iter=20)
    serial = cu.compare(problem, methods, max_iter=20)
    assert list(table.errors) == ["local"] and len(table.results) == 3
    for label, result in table.results.items():
        assert np.array_equal(result.x[w], serial.results[label].x[w])
        assert result.x[c] == serial.results[label].x[c]


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("backend", ["auto", "generic"])
@pytest.mark.parametrize("make", [on_simplex, with_intercept, game])
def test_problems_and_results_survive_another_process(processes, make, backend, solved):
    problem = make()[-1]
    if solved:
        problem.solve(backend=backend)
    there = processes.submit(cu.Problem.solve, problem, backend=backend).result()
    here = problem.solve(backend=backend)
    assert there.status == here.status == "optimal"
    assert there.value == pytest.approx(here.value, rel=1e-9)
    assert processes.submit(repr, here).result() == repr(here)


def test_a_problem_pickled_with_its_leaves_stays_tied_to_them():
    x, weight = cp.Variable(10), cp.Parameter(nonneg=True, value=0.1)
    problem = cu.Problem(cp.sum_squares(A @ x - b) + weight * cp.norm1(x))
    problem.solve()
    x, weight, problem = pickle.loads(pickle.dumps((x, weight, problem)))
    weight.value = 0.3
    result = problem.solve(warm_start=True)
    assert np.array_equal(x.value, result.x)
    optimum = reference(cp.sum_squares(A @ x - b) + 0.3 * cp.norm1(x))
    assert result.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"methods": []}, "methods is empty"),
        ({"method": "auto"}, "'method' is unknown"),
        ({"executor": 4}, "get_executor"),
        ({"problem": cp.Problem(cp.Minimize(0))}, "p.objective"),
    ],
)
def test_bad_input_raises(options, words):
    with pytest.raises(cu.ModelError, match=words):
        cu.compare(**{"problem": on_simplex()[1]} | options)

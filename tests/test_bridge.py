"""An existing CVXPY problem, solved by changing one line."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import diabetes, reference, simplex

import cvxunify as cu
from cvxunify.autodiff.compiler import Compiler
from cvxunify.subproblem.conic import generic

pytestmark = pytest.mark.filterwarnings("error")
A, b = diabetes()


def lasso():
    x, weight = cp.Variable(10), cp.Parameter(nonneg=True, value=0.05)
    f = cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)
    return x, weight, cp.Problem(cp.Minimize(f), [x <= 0.3])


@pytest.mark.parametrize("sense, sign", [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_value_status_and_variables_are_set(sense, sign):
    x = cp.Variable(10)
    problem = cp.Problem(sense(sign * cp.sum_squares(A @ x - b)), simplex(x))
    optimum, solution = reference(problem.objective, problem.constraints), x.value
    x.value, dual = None, problem.constraints[1].dual_value
    problem.constraints[1].dual_variables[0].value = None
    returned = problem.solve(method="cvxunify")
    assert returned == problem.value == pytest.approx(optimum, rel=1e-6)
    assert problem.status == cp.OPTIMAL and problem.objective.value == pytest.approx(returned)
    assert x.value == pytest.approx(solution, abs=1e-3)
    assert problem.constraints[1].dual_value == pytest.approx(dual, abs=1e-4)
    assert cu.solve(problem).value == returned


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("status", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_problems_without_a_solution_end_as_in_cvxpy(sense, status):
    x = cp.Variable(2)
    constraints = [x >= 1, cp.sum(x) <= 0] if status == cp.INFEASIBLE else [x[1] >= 0]
    problem = cp.Problem(sense(x[0]), constraints)
    expected = problem.solve(solver=cp.CLARABEL)
    x.value = np.ones(2)
    assert problem.solve(method="cvxunify") == problem.value == expected
    assert problem.status == status and x.value is None


def test_a_feasibility_problem():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(0), simplex(x))
    assert problem.solve(method="cvxunify") == 0 and problem.status == cp.OPTIMAL
    assert x.value.sum() == pytest.approx(1)


def test_a_limit_is_a_user_limit_with_a_warning():
    x, _, problem = lasso()
    with pytest.warns(UserWarning, match="ended early") as caught:
        problem.solve(method="cvxunify", algorithm="dual_averaging", max_iter=2)
    assert caught[0].filename == __file__ and problem.status == cp.USER_LIMIT
    assert problem.value == pytest.approx(problem.objective.value)
    assert cu.solve(problem, max_iter=1).status == "iteration_limit"


def test_cvxpys_usual_keywords(capsys):
    problem = lasso()[2]
    optimum = pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
    with pytest.raises(cu.ModelError, match="solver 'NONE' is unknown"):
        problem.solve("NONE", method="cvxunify")  # as in CVXPY, the solver comes first
    usual = {"solver": cp.SCS, "warm_start": True, "verbose": True, "gp": False, "ignore_dpp": True}
    assert problem.solve(method="cvxunify", **usual) == optimum
    assert "status=optimal" in capsys.readouterr().out
    for options, words in [
        ({"gp": True}, "not log-log convex"),
        ({"eps_abs": 1e-3}, "'eps_abs' is unknown"),
        ({"solver": "NONE"}, "not installed"),
    ]:
        with pytest.raises(cu.ModelError, match=words):
            problem.solve(method="cvxunify", **options)
    with pytest.raises(cu.ModelError, match="takes a cp.Problem"):
        cu.solve(problem.objective)


def test_cvxpy_still_solves_afterwards():
    problem = lasso()[2]
    ours = problem.solve(method="cvxunify")
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(ours, rel=1e-6)
    assert problem.constraints[0].dual_value is not None


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_solved_problem_can_be_copied(clone):
    x, _, problem = lasso()
    first = problem.solve(method="cvxunify")
    solution, other = x.value, clone(problem)
    other.parameters()[0].value = 0.2
    assert other.solve(method="cvxunify") > first and np.array_equal(x.value, solution)
    assert other.value == pytest.approx(other.objective.value)
    assert other.value == pytest.approx(reference(other.objective, other.constraints), rel=1e-6)


def test_a_new_parameter_value_recompiles_only_what_holds_it(monkeypatch):
    _, weight, problem = lasso()
    compiled, compile_node = [], Compiler._compile

    def recording(compiler, node, allow_infinite):
        compiled.append(node)
        return compile_node(compiler, node, allow_infinite)

    monkeypatch.setattr(Compiler, "_compile", recording)
    cu.solve(problem, backend="generic")
    assert any(node.size >= len(b) for node in compiled)
    compiled.clear()
    monkeypatch.setattr(generic, "compile_block", lambda *_: pytest.fail("compiled again"))
    weight.value = 0.2
    value = cu.solve(problem, backend="generic").value
    assert not any(node.size >= len(b) for node in compiled)
    assert value == pytest.approx(reference(problem.objective, problem.constraints), rel=1e-6)


@pytest.mark.parametrize("own_prox", [False, True])
def test_warm_starts_save_steps_along_a_path(own_prox):
    steps, values = {False: 0, True: 0}, {False: [], True: []}
    for warm in steps:
        x, weight, problem = lasso()
        prox = cu.Euclidean(x) if own_prox else None
        for weight.value in np.geomspace(0.1, 0.05, 8):
            result = cu.solve(problem, prox_function=prox, warm_start=warm)
            steps[warm] += result.iterations
            values[warm].append(result.value)
    assert steps[True] < steps[False] and values[True] == pytest.approx(values[False], rel=1e-6)

"""What a solve keeps for the next is never stale, and spares it the work of setting up."""

import gc
import pickle
import weakref

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from support import OLD_CVXPY, assert_proven, reference

import cvxunify as cu
from cvxunify.autodiff.numeric import Numeric
from cvxunify.autodiff.program import assembly
from cvxunify.autodiff.program.lowering import Lowering
from cvxunify.memo import Memo
from cvxunify.subproblem.program.lowered import Lowered


def controller():
    X, U, floor = cp.Variable((7, 2)), cp.Variable(6), cp.Parameter(nonneg=True)
    given = {
        "start": cp.Parameter(2),
        "side": cp.Parameter(6),
        "cap": cp.Parameter(nonneg=True),
        "target": cp.Parameter(2),
        "cost": cp.Parameter(6),
        "weight": cp.Parameter(nonneg=True),
        "matrix": cp.Parameter((2, 2)),
        "curvature": cp.Parameter(2, nonneg=True),
        "bound": floor,
    }
    # CVXPY 1.8 takes no parameter as a variable's bound.
    slack = cp.abs(cp.Variable()) + floor if OLD_CVXPY else cp.Variable(bounds=[floor, 9])
    f = given["cost"] @ U + given["weight"] * cp.norm1(U) + slack
    f += given["curvature"] @ cp.square(X[6])
    Q = [X[0] == given["start"], U + X[1:, 0] / 50 <= given["side"]]
    for k in range(6):
        f += cp.quad_form(X[k] - given["target"], np.array([[2, 1], [1, 2]]))
        Q += [X[k + 1] == given["matrix"] @ X[k] + U[k] * np.array([0, 1])]
        Q += [cp.abs(U[k]) <= given["cap"]]
    rng = np.random.default_rng(0)
    for each in given.values():
        each.value = rng.uniform(0.4, 0.7, each.shape)
    return f, Q, given


@pytest.mark.parametrize("name", list(controller()[2]))
def test_a_re_solve_has_the_value_and_the_dual_values_of_a_first_solve(name):
    (f, Q, given), rng = controller(), np.random.default_rng(1)
    problem, parameter = cu.Problem(f, Q), given[name]
    for turn in range(5):
        new = rng.uniform(0.1, 0.8, parameter.shape)
        if turn == 2 and parameter.shape:
            parameter.value[...] = new
        else:
            parameter.value = new * (rng.random(parameter.shape) < 0.5 if turn == 3 else 1)
        again, dual = problem.solve(tol=1e-8), Q[0].dual_value
        assert_proven(again, cu.Problem(f, Q).solve(tol=1e-8).value)
        assert dual == pytest.approx(Q[0].dual_value, rel=1e-3, abs=1e-4)


@pytest.mark.skipif(OLD_CVXPY, reason="CVXPY 1.8 refuses an infinite value for a parameter")
def test_right_sides_may_empty_q_and_become_infinite_and_come_back():
    x, side, cap = cp.Variable(3), cp.Parameter(2), cp.Parameter(3)
    Q = [np.array([[1, 2, 3], [-1, -2, -3]]) @ x <= side, x <= cap, cp.cumsum(x) >= -5]
    f = cp.norm1(x - 4) + cp.norm(x)
    problem = cu.Problem(f, Q)
    for side.value, cap.value in [
        ([1, 1], [1, 1, 1]),
        ([1, -2], [1, 1, 1]),
        ([3e6, 1], [0.5, 1, 0]),
        ([np.inf, 1], [np.inf, 1, 1]),
        ([2, 1], [1, -1, 1]),
    ]:
        again, fresh = problem.solve(), cu.Problem(f, Q).solve()
        assert again.status == fresh.status == ("optimal" if sum(side.value) > 0 else "infeasible")
        assert again.value == pytest.approx(fresh.value, rel=2e-6)


def test_a_term_that_occurs_twice_counts_twice():
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True)
    twice = cp.norm(x)
    f = weight * cp.sum_squares(np.tri(3) @ x - 3) + twice + cp.norm1(x) + twice
    problem = cu.Problem(f)
    for weight.value in (1.0, 2.0):
        assert_proven(problem.solve(), reference(f))


def test_what_is_assumed_follows_a_parameter():
    x, P = cp.Variable(3), cp.Parameter((3, 3), PSD=True)
    problem = cu.Problem(cp.quad_form(x, P) + cp.norm1(x), [cp.sum(x) == 1])
    v = np.float32([0.1, 0.7, 0.3])
    for matrix, count in ((np.eye(3), 0), (np.outer(v, v).astype(float), 1), (np.eye(3), 0)):
        P.save_value(matrix)
        assert len(problem.solve().assumed) == count


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


@pytest.mark.parametrize(
    ("name", "lowerings", "matrices"), [("start", 0, 0), ("target", 3, 0), ("matrix", 3, 3)]
)
def test_a_re_solve_sets_up_only_what_has_changed(monkeypatch, name, lowerings, matrices):
    X, U = cp.Variable((30, 2)), cp.Variable(29)
    given = {"start": np.ones(2), "target": np.ones(2), "matrix": np.full((2, 2), 0.4)}
    given[name] = parameter = cp.Parameter(given[name].shape, value=given[name])
    f, Q = cp.norm1(U), [X[0] == given["start"], cp.abs(U) <= 1]
    for k in range(29):
        f += cp.sum_squares(X[k] - given["target"])
        Q += [X[k + 1] == given["matrix"] @ X[k] + U[k] * np.array([0, 1])]
    problem, matrix = cu.Problem(f, Q), count_calls(monkeypatch, assembly, "from_triples")
    problem.solve(), problem.solve(), matrix.clear()
    spied = (Lowering, "program"), (Numeric, "__init__"), (clarabel, "DefaultSolver")
    programs, flattenings, solvers, checks = (
        count_calls(monkeypatch, *each) for each in (*spied, (Numeric, "at"))
    )
    for _ in range(3):
        parameter.value = 0.9 * parameter.value
        assert problem.solve().status == "optimal"
    assert (len(programs), len(matrix), len(checks)) == (lowerings, matrices, 3)
    assert not flattenings and not solvers


def test_a_stale_program_would_not_be_believed(monkeypatch):
    x, side = cp.Variable(3), cp.Parameter(2, value=np.ones(2))
    problem = cu.Problem(cp.norm1(x) + cp.norm(x), [np.tri(2, 3) @ x == side])
    assert problem.solve().status == "optimal"
    stale = problem._declaration.compiled()
    monkeypatch.setattr(problem._declaration, "compiled", lambda: stale)
    side.value = np.array([1.0, 2.0])
    assert problem.solve().status == "stopped"


def test_earlier_solves_are_let_go_and_nothing_kept_is_pickled(monkeypatch):
    f, Q, given = controller()
    problem, made = cu.Problem(f, Q), count_calls(monkeypatch, Lowered, "lift")
    problem.solve()
    first = weakref.ref(made[0][0])
    for given["cost"].value in np.eye(6)[:3]:
        made.clear(), problem.solve()
    gc.collect()
    assert first() is None
    assert b"Memo" not in (stored := pickle.dumps(problem))
    assert_proven(pickle.loads(stored).solve(), problem.result.value)


def test_a_memo_goes_by_identity_but_for_numbers_and_arrays():
    memo, array, members = Memo(), np.ones(2), [object()]
    first = memo(np.negative, array)
    assert Memo(memo)(np.negative, np.ones(2)) is first
    assert Memo(Memo(memo))(np.negative, array) is not first
    array[0] = 2
    assert memo(np.negative, array)[0] == -2
    assert memo(len, members) == 1 and memo(len, [*members, object()]) == 2

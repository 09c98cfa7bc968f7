"""What CVXPY takes in its stride: missing data, time stamps, sparse variables and re-solves."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import assert_proven, reference

import cvxunify as cu
from cvxunify.planning import split


@pytest.mark.parametrize("method", ["auto", "tseng2"])
def test_an_index_may_leave_nan_out(method):
    x, A, b = cp.Variable(2), np.array([[1, 0], [np.nan, 1], [1, 2]]), np.array([1, 2, np.nan])
    f = cp.sum_squares((A @ x - 3)[[0, 2]]) + cp.sum_squares((x[0] - b)[:2])
    clean = cp.sum_squares(A[[0, 2]] @ x - 3) + cp.sum_squares(x[0] - b[:2])
    assert_proven(cu.Problem(f, [cp.abs(x) <= 9]).solve(method), reference(clean))


def test_nan_that_is_used_is_refused():
    x, b = cp.Variable(3), np.array([1, 2, np.nan])
    for used in ((x - b)[1:], cp.multiply(b, x)[1:], cp.cumsum(x - b[::-1])[1:]):
        with pytest.raises(cu.ModelError, match="NaN"):
            cu.Problem(cp.sum_squares(used))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="there is no longer float")
@pytest.mark.parametrize("origin", [1.7e9, -4e8])
def test_time_stamps_in_whole_seconds_cancel_exactly(origin):
    t = cp.Variable(5)
    problem = cu.Problem(cp.sum_squares(t - (origin + np.arange(5))), [cp.diff(t) >= 2])
    assert_proven(problem.solve(), 10.0)


@pytest.mark.parametrize("method", ["auto", "tseng2"])
@pytest.mark.parametrize("attribute", [{"diag": True}, {"sparsity": np.nonzero(np.eye(60))}])
def test_a_sparse_variable_is_solved_in_its_free_entries(attribute, method):
    X, y, v = cp.Variable((60, 60), **attribute), cp.Variable(), np.linspace(-2, 2, 60)
    floor = cp.diag(X) >= 0
    problem = cu.Problem(cp.Maximize(-cp.sum_squares(X @ np.ones(60) - v) - (y - 1) ** 2), [floor])
    result = problem.solve(method, tol=1e-10)
    assert problem._packed.problem._declaration.layout.size == 61
    assert result.status == "optimal" and result.value == pytest.approx(-(v[:30] ** 2).sum())
    assert result.x[X] == pytest.approx(np.diag(v.clip(0)), abs=1e-4)
    assert y.value == pytest.approx(1, abs=1e-4) and X.value.shape == (60, 60)
    assert floor.dual_value == pytest.approx(2 * (-v).clip(0), abs=1e-3)
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(result.value)


def test_a_re_solve_follows_every_parameter_and_plans_no_steps(monkeypatch):
    rng, states, inputs = np.random.default_rng(0), cp.Variable((9, 2)), cp.Variable(8)
    start, cap, price = cp.Parameter(2), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    A, Q = np.array([[1, 0.3], [0, 1]]), [states[0] == start]
    for k in range(8):
        Q += [
            states[k + 1] == A @ states[k] + inputs[k] * np.array([0, 1]),
            cp.abs(inputs[k]) <= cap,
        ]
    f = cp.sum_squares(states) + price * cp.norm1(inputs)
    problem = cu.Problem(f, Q)
    for _ in range(5):
        start.value, (cap.value, price.value) = rng.normal(size=2), rng.random(2)
        assert_proven(problem.solve(), reference(f, Q))
        monkeypatch.setattr(split, "closed_or_reason", None)
    monkeypatch.undo()
    assert problem.solve("tseng2", max_iter=3).iterations == 3

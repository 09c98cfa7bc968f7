"""Degenerate optima, at which rows hold only if their terms are exactly 0."""

import cvxpy as cp
import numpy as np
import pytest
from programs import whole
from support import assert_proven, reference

import cvxunify as cu
from cvxunify.planning.plan import Choices, Plan
from cvxunify.proof.certificates import certify
from cvxunify.solvers.auto import Auto
from cvxunify.solvers.face import onto_dual_face, onto_face
from cvxunify.solvers.goals import ForVerdict


def test_forced_entries_become_0_and_the_others_hardly_move():
    x = cp.Variable(5, nonneg=True)
    Q = [x[0] + 2 * x[1] == 0, x[1] == x[2], cp.sum(x) == 3, x[3] <= 2 * x[4]]
    repair = Plan(cu.Problem(cp.sum(x), Q)._declaration, Choices(Auto()), {}).repair
    near = np.array([1e-9, 3e-10, 2e-8, 2 + 1e-7, 1])
    *_, point = onto_face(repair.bare.program, near)
    assert repair.residuals(near) is None and repair.residuals(point) is not None
    assert not point[:3].any() and np.abs(point - near).max() < 2e-7


def test_a_row_whose_entries_are_all_near_their_bounds_is_mended_too():
    x = cp.Variable(4, bounds=[0, 1])
    program = whole(cu.Problem(x[0], [cp.sum(x) == 1])).posed.program
    *_, point = onto_face(program, np.array([1, 3e-10, 2e-10, 1e-10]) - [1e-10, 0, 0, 0])
    assert abs(point.sum() - 1) <= 2e-12


def test_a_faint_entry_that_two_rows_force_to_0_gets_there():
    x = cp.Variable(3, nonneg=True)
    Q = [x[0] + x[1] == 1e-15 + 3 * x[2], x[0] == 1e-15 + 3 * x[2]]
    repair = Plan(cu.Problem(x[0], Q)._declaration, Choices(Auto()), {}).repair
    *_, point = onto_face(repair.bare.program, np.array([3, 1e-12, 1]))
    assert repair.residuals(point) is not None and not point[1]


def test_solves_that_agree_and_prove_nothing_are_few(monkeypatch):
    monkeypatch.setattr(ForVerdict, "prove", lambda *_: None)
    x = cp.Variable(3)
    f, Q = 5 + cp.sum(x), [cp.norm(np.tri(3) @ x - 1) <= 1, cp.norm1(x) <= 2]
    result = cu.Problem(f, Q).solve()
    assert (result.status, result.iterations) == ("stopped", 4) and "agree" in result.note
    assert result.value == pytest.approx(reference(f, Q), rel=1e-6)


def test_a_loose_bound_on_states_that_decay_is_harmless():
    rng, states, inputs = np.random.default_rng(1), cp.Variable((50, 2)), cp.Variable((49, 1))
    A, B = np.eye(2) + rng.normal(size=(2, 2)) / 20, rng.normal(size=(1, 2))
    Q = [states[0] == 1, states[1:] == states[:-1] @ A + inputs @ B, cp.abs(inputs) <= 1]
    f = cp.sum_squares(states) + cp.sum_squares(inputs)
    assert_proven(cu.Problem(f, [*Q, cp.abs(states) <= 2e4]).solve(max_iter=20), reference(f, Q))


def test_an_infinite_threshold_leaves_its_entry_out_of_a_hinge():
    x = cp.Variable(2)
    excess = cp.sum(cp.pos(x - np.array([np.inf, 1.0])))
    assert_proven(cu.Problem(cp.sum_squares(x - 4), [excess <= 1]).solve(), 4.0)


def test_multipliers_that_should_be_0_become_so():
    x = cp.Variable(3)
    program = whole(
        cu.Problem(x[0], [x[0] + x[1] >= 1, x[0] - x[1] >= 1, x[1] + x[2] <= 5])
    ).posed.program
    near, u = np.array([1.0, 0, 0]), np.array([0.5 + 1e-9, 0.5 - 3e-9, 1e-10])
    *_, mended = onto_dual_face(program, u)
    assert certify(program, u, near).bound == -np.inf and mended[2] == 0
    assert certify(program, mended, near).bound == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_a_degenerate_linear_program_takes_one_solve(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(60, nonneg=True)
    A = (
        rng.integers(-2, 3, (40, 60))
        * (rng.random((40, 60)) < 0.1)
        * 10.0 ** rng.integers(-2, 5, 60)
    )
    vertex = rng.integers(1, 4, 60) * (rng.random(60) < 0.2)
    cost = rng.integers(-2, 3, 40) @ A + rng.integers(0, 2, 60) * (vertex == 0)
    result = cu.Problem(cost @ x + 1, [A @ x == A @ vertex]).solve()
    assert_proven(result, cost @ vertex + 1)
    assert result.iterations == 1


def test_constants_that_should_be_0_give_a_prompt_answer_that_says_so():
    x = cp.Variable(4, nonneg=True)
    Q = [3e4 * x[0] + x[1] == -2e-16, x[1] + 1e-4 * x[2] + x[3] == 2, x[2] - x[3] <= 1]
    result = cu.Problem(cp.sum_squares(x - 1), Q).solve()
    assert result.status == "converged" and "rows were moved" in result.note
    assert result.iterations <= 4 and result.value == pytest.approx(3, rel=1e-3)

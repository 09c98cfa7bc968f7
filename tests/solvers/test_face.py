"""Degenerate optima, at which rows hold only if their terms are exactly 0."""

import cvxpy as cp
import numpy as np
from support import assert_proven, reference

import cvxunify as cu
from cvxunify.planning.plan import Choices, Plan
from cvxunify.solvers.auto import Auto
from cvxunify.solvers.face import onto_face


def test_forced_entries_become_0_and_the_others_hardly_move():
    x = cp.Variable(5, nonneg=True)
    Q = [x[0] + 2 * x[1] == 0, x[1] == x[2], cp.sum(x) == 3, x[3] <= 2 * x[4]]
    repair = Plan(cu.Problem(cp.sum(x), Q)._declaration, Choices(Auto()), {}).repair
    near = np.array([1e-9, 3e-10, 2e-8, 2 + 1e-7, 1])
    *_, point = onto_face(repair.bare.program, near)
    assert repair.residuals(near) is None and repair.residuals(point) is not None
    assert not point[:3].any() and np.abs(point - near).max() < 2e-7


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

"""Working sets and their Newton steps must find the whole optimum, in few steps."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import signal, sparse
from support import assert_proven

import cvxunify as cu
from cvxunify.autodiff.grams import KeptGram
from cvxunify.autodiff.operators import Matrix
from cvxunify.autodiff.parts import Loss
from cvxunify.functions.scalars import Logistic, Square
from cvxunify.methods.objective import Objective
from cvxunify.methods.setting import LocalForm
from cvxunify.solvers import polish
from cvxunify.solvers.newton import Face, factorised_step
from cvxunify.solvers.newton_cg import inexact_step

STORES = [np.asarray, np.asfortranarray, sparse.csc_array, sparse.csr_array]


def correlated(m, n, correlation):
    rng = np.random.default_rng(0)
    A = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=(m, n)))
    return A, A[:, ::20] @ rng.normal(size=n // 20) + rng.normal(size=m)


def scattered(m, n):
    rng = np.random.default_rng(0)
    A = sparse.csc_array(rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.03))
    return A, A[:, ::10] @ rng.normal(size=n // 10) + rng.normal(size=m)


def solve_and_compare(f, constraints, steps):
    """With a prox-function given, the run has neither working sets nor Newton steps."""
    plain = cu.Problem(f, constraints, prox_function=cu.Euclidean(f.variables())).solve(tol=1e-8)
    assert plain.status == "optimal"
    result = cu.Problem(f, constraints).solve(max_iter=steps)
    assert_proven(result, plain.value)
    assert f.value == pytest.approx(result.value, rel=1e-10)


@pytest.mark.parametrize(
    ("m", "n", "correlation", "share", "steps"),
    [(1000, 400, 0, 0.003, 40), (600, 400, 0.9, 0.001, 80), (80, 1000, 0.95, 0.01, 300)],
)
def test_lassos_keep_their_pace(m, n, correlation, share, steps):
    (A, b), x = correlated(m, n, correlation), cp.Variable(n)
    f = cp.sum_squares(A @ x - b) / 2 + share * np.abs(A.T @ b).max() * cp.norm1(x)
    solve_and_compare(f, [], steps)


@pytest.mark.parametrize("kind", ["logistic", "huber", "elastic net", "box", "intercept"])
def test_conjugate_gradients_serve_other_losses_and_penalties(kind, monkeypatch):
    (A, b), x, t, taken = scattered(1500, 2000), cp.Variable(2000), cp.Variable(), []
    monkeypatch.setattr(polish, "inexact_step", lambda *a: taken.append(a) or inexact_step(*a))
    loss = {
        "logistic": 5 * cp.sum(cp.logistic(cp.multiply(-np.sign(b), A @ x))),
        "huber": cp.sum(cp.huber(A @ x - b)),
        "elastic net": cp.sum_squares(A @ x - b) + cp.sum_squares(x),
        "box": cp.sum_squares(A @ x - b),
        "intercept": cp.sum_squares(A @ x + t - b - 3),
    }[kind]
    solve_and_compare(loss + 12 * cp.norm1(x), [x >= 0, x <= 1] * (kind == "box"), 150)
    assert taken


def face_of(scalar, A, b, radius):
    """At 0, in a box around it, with every other entry free."""
    n, objective = A.shape[1], Objective(A.shape[1], [Loss(scalar, 1.0, Matrix(A), -b)])
    lifted, free, room = objective.lift(np.zeros(n)), np.arange(0, n, 2), np.zeros(n)
    room[free] = radius
    local = LocalForm(-room, room, np.zeros(n), np.full(n, 0.1), [])
    return objective, Face(lifted, local, free, objective.model(lifted).slope[free])


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("scalar", [Square(), Logistic()])
def test_conjugate_gradients_reach_the_factorised_step(store, scalar):
    A, b = correlated(200, 60, 0.5)
    objective, face = face_of(scalar, store(A), b, np.inf)
    rough = inexact_step(objective, face, 1e-10, 100)
    assert rough.arrived
    assert np.allclose(rough.point, factorised_step(objective, face).point, atol=1e-8)


@pytest.mark.parametrize("products", [1, 5, 100])
def test_conjugate_gradients_descend_within_the_box_however_few(products):
    objective, face = face_of(Square(), *correlated(20, 100, 0.95), 0.2)
    point = inexact_step(objective, face, 1e-10, products).point
    assert np.abs(point[:100]).max() <= 0.2 and not point[1:100:2].any()
    assert objective.value(point) < objective.value(face.lifted)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("weights", [2.0, np.linspace(0, 1, 300)])
def test_a_kept_gram_matrix_follows_its_columns(store, weights):
    rng = np.random.default_rng(0)
    A, kept, used = rng.normal(size=(300, 900)), KeptGram(weights), rng.random(900) < 0.3
    operator = Matrix(store(A))
    for entering, leaving in [(0, 0), (0.05, 0.1), (0, 0.2), (0.6, 0.9), (0, 1), (0.1, 0)]:
        used = np.where(used, rng.random(900) >= leaving, rng.random(900) < entering)
        columns = np.flatnonzero(used)
        expected = (A[:, columns].T * weights) @ A[:, columns]
        assert np.allclose(kept.block(operator, columns, columns), expected)


def test_restrictions_of_a_loss_do_not_mistake_each_other_s_columns():
    A, b = correlated(50, 40, 0.5)
    loss = Loss(Square(), 1.0, Matrix(A), -b)
    for columns in (np.arange(20), np.arange(3, 23), np.arange(0, 40, 2)):
        hessian = loss.restricted(columns).hessian(b, np.arange(15))
        assert np.allclose(hessian, 2 * A[:, columns[:15]].T @ A[:, columns[:15]])

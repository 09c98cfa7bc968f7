"""The structures of the paper's Example 1.1, and any prox-function, against CVXPY's answers."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu
from cvxunify.methods import psi

A, b = diabetes()
x, u, y = cp.Variable(10, name="x"), cp.Variable(4, name="u"), cp.Parameter(10)
ball, squares = [cp.norm(x) <= 0.4], cp.sum_squares(A @ x - b) / 2
groups = [cp.sum_squares(A[i::4] @ x - b[i::4]) for i in range(4)]
losses, l1 = cp.hstack(groups), 0.02 * cp.norm1(x)
payoff = 10 * A[:4]


def oracle(point):
    return np.sum((A @ point - b) ** 2) / 2, A.T @ (A @ point - b)


def linearised(point):
    return cp.sum_squares(A @ point - b) / 2 + (A.T @ (A @ point - b)) @ (x - point)


def prox_linear(point):
    """For the norm of the groups' losses: linearise inside, and keep the outer function."""
    inner = [
        np.sum((r := A[i::4] @ point - b[i::4]) ** 2) + 2 * (r @ A[i::4]) @ (x - point)
        for i in range(4)
    ]
    return cp.norm(cp.pos(cp.hstack(inner)))


STRUCTURES = {
    "composite": (cu.Smooth(squares) + cu.Simple(l1), squares + l1),
    "scaled terms": (
        np.float64(3) * (cu.Smooth(squares) + cu.Simple(l1) / 2),
        3 * squares + 1.5 * l1,
    ),
    "oracle": (2 * cu.Oracle(x, oracle) + cu.Simple(l1), 2 * squares + l1),
    "max": (cu.Max(groups), cp.max(losses)),
    "max of a vector": (3 * cu.Max(cp.exp(payoff @ x)), 3 * cp.max(cp.exp(payoff @ x))),
    "saddle": (cu.Saddle(u @ losses, u, simplex(u)), cp.max(losses)),
    "saddle, term by term": (
        cu.Saddle(sum(u[i] * groups[i] for i in range(4)), u, simplex(u)),
        cp.max(losses),
    ),
    "saddle, capped": (
        cu.Saddle(u @ losses + l1, u, [*simplex(u), u <= 0.4]),
        0.4 * cp.sum_largest(losses, 2.5) + l1,
    ),
    "saddle, one minus u": (
        cu.Saddle(u[0] * groups[0] + (1 - u[0]) * groups[1], u, [u >= 0, u <= 1]),
        cp.maximum(*groups[:2]),
    ),
    "saddle, second-order cone": (
        cu.Saddle(u @ losses, u, [u >= 0, cp.norm(u) <= 1]),
        cp.norm(losses),
    ),
    "saddle, power cone": (
        cu.Saddle(u @ losses, u, [u >= 0, cp.pnorm(u, 3, approx=False) <= 1]),
        cp.pnorm(losses, 1.5),
    ),
    "saddle, exponential cone": (
        cu.Saddle(u @ losses, u, [*simplex(u), cp.sum(cp.entr(u)) >= 0]),
        cp.max(losses),
    ),
    "saddle, bilinear": (
        cu.Saddle(u @ payoff @ x - cp.norm1(u) / 9 + squares, u, [cp.abs(u) <= 1]),
        cp.sum(cp.pos(cp.abs(payoff @ x) - 1 / 9)) + squares,
    ),
    "saddle, entropic": (
        cu.Saddle(u @ losses + cp.sum(cp.entr(u)) / 50, u, simplex(u)),
        cp.log_sum_exp(50 * losses) / 50,
    ),
    "saddle, quadratic": (
        cu.Saddle(u @ (payoff @ x - 1) - cp.sum_squares(u), u, [cp.abs(u) <= 0.5]),
        cp.sum(cp.huber(payoff @ x - 1)) / 4,
    ),
    "saddle, not affine in u": (cu.Saddle(cp.sqrt(u) @ losses, u, simplex(u)), cp.norm(losses)),
    "model with a parameter": (cu.LowerModel(squares + l1, linearised(y) + l1, at=y), squares + l1),
    "model as a function": (cu.LowerModel(cp.norm(losses), prox_linear), cp.norm(losses)),
    "model, not DPP": (
        cu.LowerModel(squares, linearised(y) + 0.004 * cp.sum_squares(x - y), at=y),
        squares,
    ),
    "smoothed": (cu.Smoothed(cp.norm1(A @ x - b)) + cu.Simple(l1), cp.norm1(A @ x - b) + l1),
    "mix of three": (
        cu.Max(groups)
        + cu.Oracle(x, oracle)
        + cu.Saddle(u @ payoff @ x, u, simplex(u)) / 10
        + cu.Simple(l1),
        cp.max(losses) + squares + cp.max(payoff @ x) / 10 + l1,
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_reaches_cvxpy_s_answer(name):
    terms, plain = STRUCTURES[name]
    optimum, result = reference(plain, ball), cu.Problem(terms, ball).solve(max_iter=400)
    assert_proven(result, optimum)
    assert plain.value == pytest.approx(result.value, rel=1e-7)
    assert (result.history["bound"] <= optimum + 1e-8 * optimum).all()


@pytest.mark.parametrize("name", ["max", "saddle, capped", "model as a function"])
@pytest.mark.parametrize(
    "method", [cu.FastGradient("da"), cu.FastGradient(cu.window(5)), "dual_averaging"]
)
def test_other_methods_keep_true_bounds_on_pieces(name, method):
    terms, plain = STRUCTURES[name]
    optimum, result = reference(plain, ball), cu.Problem(terms, ball).solve(method, max_iter=40)
    assert result.bound <= optimum + 1e-9 and optimum - 1e-9 <= result.value <= 1.05 * optimum


@pytest.mark.parametrize("name", ["saddle", "saddle, entropic", "saddle, second-order cone"])
def test_u_holds_the_dual_solution(name):
    saddle, _ = STRUCTURES[name]
    result = cu.Problem(saddle, ball).solve(tol=1e-8)
    assert all(np.max(constraint.violation()) < 1e-8 for constraint in saddle.constraints)
    cost = saddle.phi.value - u.value @ losses.value
    assert reference(u.value @ losses, ball) + cost == pytest.approx(result.value, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "tseng2", "dual_averaging"])
@pytest.mark.parametrize("term", [cu.Saddle, lambda *args: cu.Smoothed(cu.Saddle(*args))])
def test_the_terms_beside_a_saddle_stay_whole_in_its_bound(term, method):
    """On an unbounded Q their cuts leave a slope, which a Saddle of low rank cannot take up."""
    t, w = cp.Variable(3), cp.Variable(2)
    v, rest = np.array([[1, 0, 0], [2, 2, 1]]) @ t + 2, cp.sum_squares(t[1:] - 1) + t[2] + 3
    problem = cu.Problem(term(w @ v + t[0] / 2 + 5, w, [cp.norm(w) <= 1]) + cu.Smooth(rest))
    bound = problem.solve(method, max_iter=300).bound
    optimum = reference(cp.norm(v) + t[0] / 2 + 5 + rest)
    if term is cu.Saddle or method == "auto":
        assert bound == pytest.approx(optimum, rel=1e-5)
    assert bound <= optimum + 1e-8


@pytest.mark.parametrize("method", ["tseng2", "fista", "estimate_sequence", "nesterov"])
def test_each_step_has_its_u(method):
    state = next(cu.Problem(cu.Saddle(u @ losses, u, simplex(u)), ball).iterate(method))
    assert state.duals[u].sum() == pytest.approx(1) and state.duals[u].min() >= 0


def test_a_saddle_over_matrices():
    Y, X = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)
    data, box = A[:3].T[:3] + A[:3].T[:3].T, [cp.abs(X) <= 0.02]
    optimum = reference(cp.lambda_max(X + data), box)
    assert_proven(
        cu.Problem(cu.Saddle(cp.trace(Y @ (X + data)), Y, [cp.trace(Y) == 1]), box).solve(), optimum
    )


def pieces_held(terms, model, steps):
    _, _, stream = cu.Problem(terms, ball)._steps(cu.FastGradient(model), "auto", None)
    return [len(step.psi.pieces) for step in islice(stream, steps)]


def test_pieces_grow_under_da_unless_they_repeat_or_a_window_bounds_them():
    assert pieces_held(cu.Max(groups), "md", 4) == [1, 1, 1, 1]
    assert pieces_held(cu.Max(groups), "da", 4) == [1, 2, 3, 4]
    assert pieces_held(cu.Max(groups), cu.window(3), 7) == [1, 2, 3, 1, 2, 3, 1]
    repeated = cu.LowerModel(squares + l1, lambda point: linearised(point) + 0.02 * cp.norm1(x))
    for terms in (repeated, cu.Max(payoff @ x), cu.Saddle(u @ payoff @ x, u, simplex(u))):
        assert pieces_held(terms + cu.Smooth(squares), "da", 4) == [1, 1, 1, 1]


def test_too_many_pieces_are_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(psi, "MAX_PIECES", 3)
    with pytest.raises(cu.ModelError, match="window"):
        pieces_held(cu.Max(groups), "da", 5)


def test_the_fixed_part_of_a_model_keeps_its_closed_form():
    assert (
        cu.Problem(STRUCTURES["model with a parameter"][0], ball).solve().backend == "closed_form"
    )


def test_delta_enters_the_gap():
    delta, optimum = 1e-3, reference(squares, ball)
    inexact = cu.Oracle(x, lambda point: (oracle(point)[0] - delta, oracle(point)[1]), delta=delta)
    result = cu.Problem(inexact, ball).solve(max_iter=300)
    assert result.status != "optimal" and delta <= result.gap < 3 * delta
    assert result.bound <= optimum <= squares.value <= result.value + 1e-15


PROX_FUNCTIONS = {
    "roots": -cp.sum(cp.sqrt(x)),
    "Fermi-Dirac": -cp.sum(cp.entr(x) + cp.entr(1 - x)),
    "exponential": cp.sum(cp.exp(x)),
    "log-sum-exp": cp.log_sum_exp(x),
    "quartic": cp.sum(x**4) + cp.sum_squares(x),
    "Tsallis": cp.sum(x**1.5),
    "Mahalanobis": cp.sum_squares(A @ x),
    "hyperbolic": cp.norm(cp.hstack([x, 1])),
    "shifted barrier": -cp.sum(cp.log(x + 0.1)),
    "inverse": cp.sum(cp.inv_pos(x)),
    "p-norm": cu.PNorm(x, 1.5),
    "declared constants": cu.ProxFunction(cp.sum(cp.exp(x)), sigma=1.0, norm=2),
}


@pytest.mark.parametrize("name", PROX_FUNCTIONS)
def test_a_prox_function_without_closed_form_needs_no_constants(name):
    problem = cu.Problem(squares, simplex(x), prox_function=PROX_FUNCTIONS[name])
    derived = name != "log-sum-exp"  # which is strictly convex only thanks to the equation
    for backend in ("closed_form" if derived else "auto", "generic"):
        assert_proven(problem.solve(max_iter=500, backend=backend), reference(squares, simplex(x)))


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
def test_the_named_prox_functions(backend):
    X = cp.Variable((3, 3), PSD=True)
    cases = [
        (squares, simplex(x), cu.Entropy(x)),
        (squares, [x >= 0], cu.Burg(x)),
        (squares + l1, [], cu.PNorm(x, 1.3)),
        (cp.sum_squares(X - A[:3].T[:3] @ A[:3, :3]), [cp.trace(X) == 1], cu.VonNeumann(X)),
    ]
    for f, constraints, d in cases[: 4 if backend == "closed_form" else 1] + cases[3:]:
        result = cu.Problem(f, constraints, prox_function=d).solve(backend=backend, max_iter=1000)
        assert_proven(result, reference(f, constraints))


def test_prox_functions_of_different_variables_add():
    f, d = cp.sum_squares(A @ x + A[:, :4] @ u - b), cu.Entropy(x) + cu.Euclidean(u)
    assert_proven(
        cu.Problem(f, simplex(x), prox_function=d).solve(backend="closed_form"),
        reference(f, simplex(x)),
    )


def test_entropy_s_sigma_follows_the_size_of_the_simplex():
    problem = cu.Problem(
        cu.Smooth(squares, L=2), [x >= 0, cp.sum(x) == 1e9], prox_function=cu.Entropy(x)
    )
    assert next(problem.iterate("tseng2")).scaling == pytest.approx(2 / 1e-9)


@pytest.mark.parametrize("method", ["auto", "tseng2", "primal_gradient", "dual_averaging"])
def test_a_restricted_domain_gets_a_start_and_shortened_steps(method):
    f = cp.sum(x) - cp.sum(cp.log(payoff @ x - 0.1)) - cp.sum(cp.sqrt(x[:3] + x[3:6]))
    optimum = reference(f, [cp.abs(x) <= 2])
    result = cu.Problem(cu.Smooth(f), [cp.abs(x) <= 2]).solve(method, max_iter=2000)
    assert result.bound <= optimum + 1e-8 and result.value == pytest.approx(optimum, rel=1e-2)


def test_a_set_that_only_touches_the_domain():
    f, constraints = squares - cp.sum(cp.entr(A[:2, :1] ** 2 @ x[:1])), [x[0] == 0, *ball]
    assert_proven(cu.Problem(f, constraints).solve(), reference(squares, constraints))


@pytest.mark.parametrize("method", ["auto", "tseng2"])
@pytest.mark.parametrize("constraints", [[], [cp.sum(x) == 1]])
def test_the_domain_of_d_is_part_of_q(method, constraints):
    problem = cu.Problem(squares, constraints, prox_function=cu.Entropy(x))
    assert "part of Q" in problem.explain()
    result = problem.solve(method)
    assert result.x.min() >= 0
    assert_proven(result, reference(squares, [x >= 0, *constraints]))

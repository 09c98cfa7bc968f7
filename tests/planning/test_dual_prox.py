"""Smoothing with a prox-function on the dual set."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import cvxunify as cu

N = 40
_rng = np.random.default_rng(0)
A, B, P = _rng.standard_normal((N, 4)), _rng.standard_normal(N), _rng.dirichlet(np.full(N, 5))


def assert_brackets(result, optimum, slack=1e-7):
    assert result.status == "optimal"
    assert result.bound - slack <= optimum <= result.value + slack


def simplex(u):
    return [u >= 0, cp.sum(u) == 1]


def worst_mean(v, p, rho):
    """The maximum over a KL ball, by its one-dimensional dual."""

    def dual(exponent):
        return np.exp(exponent) * (rho + special.logsumexp(v / np.exp(exponent), b=p))

    return optimize.minimize_scalar(dual, bounds=(-30, 10), options={"xatol": 1e-10}).fun


def conic_optimum(losses, p, rho, other, constraints=()):
    t, level, above = cp.Variable(nonneg=True), cp.Variable(), cp.Variable(N)
    ball = [losses <= above, cp.ExpCone(above - level, t * np.ones(N), w := cp.Variable(N))]
    problem = cp.Problem(cp.Minimize(level + rho * t + other), [*ball, p @ w <= t, *constraints])
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


BALLS = {
    "rel_entr": (P, lambda u, rho: cp.sum(cp.rel_entr(u, P)) <= rho),
    "kl_div": (P, lambda u, rho: 3 * cp.sum(cp.kl_div(u, P)) <= 3 * rho),
    "entr": (np.full(N, 1 / N), lambda u, rho: cp.sum(cp.entr(u)) >= np.log(N) - rho),
}
LOSSES = {
    "affine": lambda x: A @ x - B,
    "squares": lambda x: cp.square(A @ x - B),
    "logistic": lambda x: cp.logistic(A @ x),  # all equal at the start
}


@pytest.mark.parametrize(
    ("ball", "loss", "rho"),
    [
        ("rel_entr", "affine", 0.2),
        ("kl_div", "squares", 0.2),
        ("entr", "logistic", 0.01),
        ("entr", "squares", 2.0),  # the ball is idle at the optimum
        ("rel_entr", "affine", 50.0),  # it holds the whole simplex
    ],
)
def test_a_kl_ball_robust_loss_takes_no_conic_solve(ball, loss, rho, monkeypatch):
    x, u, (p, within) = cp.Variable(4), cp.Variable(N), BALLS[ball]
    losses, ridge = LOSSES[loss](x), 0.05 * cp.sum_squares(x - 0.3)
    optimum = conic_optimum(losses, p, rho, ridge)
    monkeypatch.setattr("cvxunify.subproblem.conic.generic.GenericSolver.argmin", None)
    saddle = cu.Saddle(u @ losses, u, [*simplex(u), within(u, rho)])
    result = cu.Problem(cu.Smoothed(saddle, prox_function=cu.Entropy(u)) + ridge).solve()
    assert_brackets(result, optimum)
    assert result.iterations < 1500
    assert result.value == pytest.approx(worst_mean(losses.value, p, rho) + ridge.value, rel=1e-9)
    assert special.rel_entr(u.value, p).sum() <= rho + 1e-13
    assert u.value.sum() == pytest.approx(1, abs=1e-13)


def test_a_scaled_robust_loss_with_a_lasso_and_a_changing_radius():
    x, u, rho = cp.Variable(4), cp.Variable(N), cp.Parameter(nonneg=True)
    losses, lasso = LOSSES["squares"](x), 0.1 * cp.norm1(x)
    saddle = cu.Saddle(u @ losses, u, [*simplex(u), BALLS["rel_entr"][1](u, rho)])
    problem = cu.Problem(2 * cu.Smoothed(saddle, prox_function=cu.Entropy) + 2 * lasso)
    for rho.value in (0.05, 0.5):
        assert_brackets(problem.solve(tol=1e-5), 2 * conic_optimum(losses, P, rho.value, lasso))


def hyperbolic(t):
    return t * np.arcsinh(t) - np.hypot(t, 1), np.arcsinh(t)


SETS = {
    "game": lambda u, v: (simplex(u), cu.Entropy(u), cp.max(v)),
    "capped": lambda u, v: ([*simplex(u), u <= 1 / 8], cu.Entropy(u), cp.sum_largest(v, 8) / 8),
    "fermi_dirac": lambda u, v: (
        [u >= 0, u <= 1],
        -cp.sum(cp.entr(u) + cp.entr(1 - u)),
        cp.sum(cp.pos(v)),
    ),
    "numpy": lambda u, v: (
        [cp.abs(u) <= 1],
        cu.ProxOracle(u, hyperbolic, acts_on="entries"),
        cp.norm1(v),
    ),
    "ball of squares": lambda u, v: ([cp.sum_squares(u) <= 4], cu.Euclidean(u), 2 * cp.norm(v)),
}


@pytest.mark.parametrize("case", SETS)
def test_any_prox_function_on_a_saddle_s_set(case):
    x, u = cp.Variable(4), cp.Variable(N)
    (U, d, stated), box = SETS[case](u, A @ x - B), [cp.abs(x) <= 1]
    term = cu.Smoothed(cu.Saddle(u @ (A @ x - B), u, U), prox_function=d)
    result = cu.Problem(term, box).solve(tol=1e-4, max_iter=2000)
    assert result.value == pytest.approx(stated.value, rel=1e-7)
    assert_brackets(result, cp.Problem(cp.Minimize(stated), box).solve(cp.CLARABEL))


MAXIMA = {
    "max": lambda v: cp.max(v) + cp.sum(v) / 100,
    "rows": lambda v: cp.sum(cp.max(cp.reshape(v, (8, 5), order="C"), axis=1)),
    "norms": lambda v: 3 * cp.norm_inf(v) + cp.norm1(v[:5]) + cp.sum(cp.pos(v[5:9])),
    "squares": lambda v: cp.max(cp.square(v)),
}


@pytest.mark.parametrize("case", MAXIMA)
def test_the_entropy_smooths_maxima(case):
    x = cp.Variable(4)
    f, box = MAXIMA[case](A @ x - B), [cp.abs(x) <= 1]
    result = cu.Problem(cu.Smoothed(f, prox_function=cu.Entropy), box).solve(tol=1e-5)
    assert result.value == pytest.approx(f.value, rel=1e-12)
    assert result.route == "first_order"
    assert_brackets(result, cp.Problem(cp.Minimize(f), box).solve(cp.CLARABEL))


def test_a_fixed_mu_gives_the_gradient_of_log_sum_exp():
    x, u, mu = cp.Variable(4), cp.Variable(N), 0.3
    y = np.zeros(4)
    for _ in range(5):
        y = y - 0.05 * special.softmax((A @ y - B) / mu) @ A
    for maximum in (cp.max(A @ x - B), cu.Saddle(u @ (A @ x - B), u, simplex(u))):
        problem = cu.Problem(cu.Smoothed(maximum, mu, cu.Entropy))
        states = problem.iterate(cu.ClassicalGradient(weights=0.05, scaling=1))
        assert [next(states) for _ in range(5)][-1].z == pytest.approx(y, abs=1e-12)


def test_bad_input_names_its_cause():
    x, u = cp.Variable(4), cp.Variable(N)

    def solved(U, d=cu.Entropy, phi=u @ (A @ x)):
        return lambda: cu.Problem(cu.Smoothed(cu.Saddle(phi, u, U), prox_function=d)).solve()

    for words, attempt in {
        "Pass the class": lambda: cu.Smoothed(cp.max(x), prox_function=cu.Entropy(x)),
        "only maxima": cu.Problem(cu.Smoothed(cp.norm(A @ x), None, cu.Entropy)).solve,
        "CVXPY expression, not str": solved(simplex(u), "entropy"),
        "u alone": solved(simplex(u), cu.Entropy(x)),
        "has kinks": solved(simplex(u), cp.norm1(u)),
        "does not hold on all of U": solved([cp.abs(u) <= 1]),
        "Enlarge its radius": solved([*simplex(u), BALLS["entr"][1](u, -0.1)]),
        "no solution": solved([*simplex(u), u <= 0.001]),
        "closed-form step": solved([*simplex(u), cp.sum(cp.exp(u)) + cp.norm(u) <= 2 * N]),
        "affine in u": solved(simplex(u), phi=cp.sqrt(u) @ cp.square(A @ x)),
    }.items():
        with pytest.raises(cu.ModelError, match=words):
            attempt()

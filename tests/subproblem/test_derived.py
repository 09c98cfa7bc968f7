"""Derived steps, against planted answers and against the conic solver."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import cvxunify as cu
from cvxunify.errors import EmptySet, NoMinimiser
from cvxunify.kernels.mirror_map import Stalled
from cvxunify.kernels.multipliers import Multipliers

N = 12
rng = np.random.default_rng(0)
x, X, Y = cp.Variable(N), cp.Variable((4, 4), symmetric=True), cp.Variable((3, 4))
M = cp.reshape(x, (4, 3), order="C")
A, B, w = rng.standard_normal((3, N)), rng.standard_normal((20, N)), rng.uniform(0.5, 2, N)
p = rng.dirichlet(np.full(N, 5.0))
entropy, fermi_dirac = -cp.sum(cp.entr(x)), -cp.sum(cp.entr(x) + cp.entr(1 - x))
quartic, simplex = cp.norm(x) ** 4 / 4 + cp.sum_squares(x) / 2, [x >= 0, cp.sum(x) == 1]


def mixed_gradient(z):
    rows = z.reshape(4, 3)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return (2 * np.linalg.norm(norms.ravel(), 1.5) ** 0.5 * rows / norms**0.5).ravel()


# Each d with its rule and its gradient, written by hand.
PROX = {
    "Fermi-Dirac": (fermi_dirac, "entrywise", special.logit),
    "weighted": (-w @ (cp.entr(x) + cp.entr(1 - x)), "entrywise", lambda z: w * special.logit(z)),
    "roots": (-cp.sum(cp.sqrt(x)), "entrywise", lambda z: -0.5 / z**0.5),
    "Tsallis": (cp.sum(x**1.5), "entrywise", lambda z: 1.5 * z**0.5),
    "skew cosh": (
        cp.sum(cp.exp(cp.multiply(w, x)) + cp.exp(-x)),
        "entrywise",
        lambda z: w * np.exp(w * z) - np.exp(-z),
    ),
    "barriers": (
        -cp.sum(cp.log(x) + cp.log(1 - 3 * x)),
        "entrywise",
        lambda z: 3 / (1 - 3 * z) - 1 / z,
    ),
    "entropy and squares": (
        entropy + cp.sum_squares(x - w),
        "entrywise",
        lambda z: np.log(z) + 1 + 2 * (z - w),
    ),
    "nested": (cp.sum(cp.exp(x**2)), "entrywise", lambda z: 2 * z * np.exp(z**2)),
    "hyperbola": (
        cp.sum(cp.norm(cp.vstack([x, np.ones(N)]), axis=0) + x**2),
        "entrywise",
        lambda z: z / np.hypot(z, 1) + 2 * z,
    ),
    "quartic": (quartic, "norm", lambda z: (z @ z + 1) * z),
    "moved quartic": (
        cp.sum_squares(x - w) ** 2,
        "norm",
        lambda z: 4 * np.sum((z - w) ** 2) * (z - w),
    ),
    "exp of squares": (cp.exp(cp.sum_squares(x)), "norm", lambda z: 2 * z * np.exp(z @ z)),
    "mixed norm": (cp.mixed_norm(M, 2, 1.5) ** 2, "norm", mixed_gradient),
    "Mahalanobis": (cp.sum_squares(B @ x), "newton", lambda z: 2 * B.T @ B @ z),
    "softmax": (
        cp.log_sum_exp(B @ x) + cp.sum_squares(x),
        "newton",
        lambda z: special.softmax(B @ z) @ B + 2 * z,
    ),
    "entropy and a quadratic": (
        entropy + cp.sum_squares(A @ x),
        "newton",
        lambda z: np.log(z) + 1 + 2 * A.T @ A @ z,
    ),
}
centre = p + 0.03 * rng.standard_normal(N)
# Each Q with a normal at p.
SETS = {
    "free": ([], np.zeros(N)),
    "box": ([x[:4] >= p[:4], x[4:6] <= p[4:6], x <= 0.3], np.repeat([-1.0, 2.0, 0.0], [4, 2, 6])),
    "dependent equations": (
        [A @ x == A @ p, (A[0] + A[1]) @ x == (A[0] + A[1]) @ p, cp.sum(x) == 1],
        A[0] - 2 * A[2] + 1,
    ),
    "inequalities": ([B @ x <= B @ p + 0.02 * (np.arange(20) > 2)], B[:3].sum(axis=0)),
    "rows in any units": (
        [1e12 * A[0] @ x == 1e12 * A[0] @ p, 1e-12 * A[1] @ x <= 1e-12 * A[1] @ p],
        A[1] - A[0],
    ),
    "ball": (
        [cp.norm(A @ (x - centre)) <= np.linalg.norm(A @ (p - centre)), cp.sum(x) == 1],
        A.T @ A @ (p - centre) - 1,
    ),
    "ellipsoid": (
        [cp.quad_form(x - centre, B.T @ B) <= np.sum((B @ (p - centre)) ** 2)],
        B.T @ B @ (p - centre),
    ),
    "l1 ball": (
        [cp.norm1(A @ (x - centre)) <= np.abs(A @ (p - centre)).sum()],
        np.sign(A @ (p - centre)) @ A,
    ),
}


def solver(subproblem):
    return subproblem._current().closed


@pytest.mark.parametrize("where", SETS)
@pytest.mark.parametrize("name", PROX)
def test_a_planted_answer_and_its_mirror_point_are_found(name, where):
    (d, rule, gradient), (constraints, normal) = PROX[name], SETS[where]
    subproblem = cu.Subproblem(d, constraints)
    assert subproblem.backend == "closed_form"
    if where != "box":
        assert subproblem.rules[0] == f"derived_{rule}"
    for beta, pull in ((1.0, 1.0), (0.01, 0.3), (50.0, 2.0)):
        z, mirror, *_ = solver(subproblem).argmin(-beta * (gradient(p) + pull * normal), beta, 0.0)
        np.testing.assert_allclose(z, p, rtol=0, atol=1e-10)
        np.testing.assert_allclose(mirror, gradient(p), rtol=0, atol=1e-8)
    assert solver(subproblem).rescues == 0


C, eye = rng.standard_normal((4, 4)), np.eye(4)
kinks = cp.norm1(x - 0.05) + cp.sum(cp.huber(x, 0.1)) + cp.sum_squares(x)
AGAINST_CONIC = {
    **{name: (d, x, [x <= 0.2, cp.sum(x) >= 0.5], kinks) for name, (d, *_) in PROX.items()},
    "entropy in d and in Ψ": (fermi_dirac, x, [A @ x == A @ p], 2 * entropy),
    "quartic, sparse groups": (quartic, x, [x >= 0], cp.norm1(x) / 4 + cp.norm(x) / 4),
    "mixed norm, group lasso": (PROX["mixed norm"][0], x, [], cp.mixed_norm(M, 2, 1)),
    "two geometries": (cp.norm(x[:5]) ** 4 - cp.sum(cp.entr(x[5:])), x, [cp.sum(x) == 1], None),
    "total variation, rows": (cu.Euclidean(x), x, [A @ x == 1], cp.tv(x)),
    "two balls": (cu.Euclidean(x), x, [cp.norm(x) <= 1, cp.norm1(x - p) <= 2], None),
    "transport": (entropy, x, [cp.sum(M, axis=0) == 4, cp.sum(M, axis=1) == 3], None),
    "log det": (-cp.log_det(X), X, [cp.trace(X) == 1], None),
    "two log dets": (-cp.log_det(X) - cp.log_det(eye - X), X, [], cp.normNuc(X)),
    "trace of the inverse": (cp.tr_inv(X) + cp.sum_squares(X), X, [cp.lambda_max(X) <= 1], None),
    "correlations": (cu.Euclidean(X), X, [X >> 0, cp.diag(X) == 1, cp.vdot(C, X) <= 0], None),
    "Frobenius quartic": (cp.sum_squares(Y) ** 2, Y, [cp.normNuc(Y) <= 0.5], None),
    "nuclear norm, rows": (cu.Euclidean(Y), Y, [cp.sum(Y, axis=0) == 1], cp.normNuc(Y)),
}


@pytest.mark.parametrize("name", AGAINST_CONIC)
def test_it_agrees_with_the_conic_solver(name):
    d, variable, constraints, simple = AGAINST_CONIC[name]
    derived = cu.Subproblem(d, constraints, simple)
    generic = cu.Subproblem(d, constraints, simple, backend="generic")
    assert (derived.backend, generic.backend) == ("closed_form", "generic")
    own = np.random.default_rng(1)
    for beta, weight in ((1.0, 1.0), (0.3, 0.1), (2.0, 0.0)):
        s = own.standard_normal(variable.shape)
        expected = generic.argmin(s, beta, weight)
        np.testing.assert_allclose(derived.argmin(s, beta, weight), expected, rtol=0, atol=1e-4)
    assert solver(derived).rescues == 0


@pytest.mark.parametrize("constraints", [[], [cp.sum(x) == 6, A[0] @ x == A[0].sum() / 2]])
def test_a_step_to_the_edge_can_be_undone(constraints):
    step, push = solver(cu.Subproblem(fermi_dirac, constraints)), np.zeros(N)
    push[:2] = 1e4, -1e4
    z, mirror, *_ = step.argmin(push, 1.0, 0.0)
    np.testing.assert_allclose(z[:2], [0, 1], rtol=0, atol=1e-15)
    np.testing.assert_allclose(step.argmin(-mirror - push, 1.0, 0.0).z, 0.5, rtol=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1e9, np.logspace(-8, 8, N)])
def test_the_units_of_x_do_not_matter(unit):
    y = cp.multiply(1 / unit, x)
    subproblem = cu.Subproblem(-cp.sum(cp.entr(y) + cp.entr(1 - y)), [A @ y == A @ p])
    z = subproblem.argmin(-(special.logit(p) + A[1]) / unit)
    np.testing.assert_allclose(z / unit, p, rtol=1e-10)
    assert solver(subproblem).rescues == 0


@pytest.mark.parametrize("d", [entropy, cu.Euclidean(x)])
def test_a_huge_slope_gives_the_vertex_of_the_linear_program(d):
    constraints, s = [*simplex, A @ x == A @ p], rng.standard_normal(N)
    cp.Problem(cp.Minimize(s @ x), constraints).solve(solver=cp.SCIPY)
    subproblem = cu.Subproblem(d, constraints)
    np.testing.assert_allclose(subproblem.argmin(1e7 * s), x.value, rtol=0, atol=1e-9)
    assert solver(subproblem).rescues == 0


@pytest.mark.parametrize("pinning", [cp.sum(x[2:]) == 0, x[0] + x[1] == 1])
def test_q_in_the_edge_of_the_domain(pinning):
    subproblem = cu.Subproblem(entropy, [cp.sum(x) == 1, pinning])
    np.testing.assert_allclose(
        subproblem.argmin(np.log(3) * np.eye(N)[1])[:3], [0.75, 0.25, 0], atol=1e-11
    )


@pytest.mark.parametrize(
    "constraints",
    [
        [cp.sum(x) == 1, A @ x == A @ p, (A[0] + A[1]) @ x == (A[0] + A[1]) @ p + 1],
        [cp.sum(x) == 1, x[0] - x[1] >= 0.8, x[2] - x[3] >= 0.8],
        [cp.sum(x) == 20, cp.norm(x) <= 1],
        [cp.sum(x) == -1],
    ],
)
def test_an_empty_q_is_reported(constraints):
    with pytest.raises(EmptySet):
        cu.Subproblem(fermi_dirac, constraints).argmin(w)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("d", [cu.Euclidean(x), quartic, PROX["skew cosh"][0]])
def test_contradictory_equations_are_not_solved_by_a_huge_point(d, unit):
    rows = [A @ x == 1, (A[0] + A[1]) @ x == 2.001]
    with pytest.raises(cu.SubproblemError):
        cu.Subproblem(d, rows).argmin(unit * w, unit)


@pytest.mark.parametrize("d", [-cp.sum(cp.sqrt(x)), cp.sum(cp.exp(x) + cp.logistic(x))])
def test_a_slope_that_d_cannot_hold_is_reported(d):
    with pytest.raises(NoMinimiser):
        cu.Subproblem(d).argmin(w - 1)


def test_a_run_goes_on_where_newtons_method_stalls(monkeypatch):
    calls, solve = [], Multipliers.solve

    def stalling(self, v, weight):
        calls.append(weight)
        if len(calls) % 5 == 0:
            raise Stalled
        return solve(self, v, weight)

    monkeypatch.setattr(Multipliers, "solve", stalling)
    problem = cu.Problem(cp.sum_squares(B @ (x - p)) + 1, [A @ x == A @ p], prox_function=entropy)
    assert problem.solve(method="tseng2").value == pytest.approx(1, rel=2e-6)
    assert len(calls) > 5


@pytest.mark.parametrize("method", ["primal_gradient", "tseng2", "tseng3"])
@pytest.mark.parametrize("name", ["Fermi-Dirac", "Tsallis", "quartic", "entropy and a quadratic"])
def test_whole_solves(name, method):
    f, constraints = cp.sum_squares(B @ x - 1) + w @ cp.abs(x), [*simplex, A @ x <= A @ p]
    optimum = cp.Problem(cp.Minimize(f), constraints).solve(solver=cp.CLARABEL)
    problem = cu.Problem(f, constraints, prox_function=PROX[name][0])
    assert "multipliers" in problem.explain(method=method)
    result = problem.solve(method=method, tol=1e-4)
    assert result.status == "optimal"
    assert result.value - result.gap <= optimum * (1 + 1e-8)
    assert result.value == pytest.approx(optimum, rel=1e-4)
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-9


@pytest.mark.parametrize("name", ["dependent equations", "rows in any units", "ball", "l1 ball"])
def test_the_minimum_is_a_bound_and_is_tight_after_a_long_step(name):
    constraints, own = [*simplex, *SETS[name][0]], np.random.default_rng(2)
    tame = (
        [*simplex, A[0] @ x == A[0] @ p, A[1] @ x <= A[1] @ p] if "units" in name else constraints
    )
    step, (s, other) = solver(cu.Subproblem(entropy, constraints)), own.standard_normal((2, N))
    step.argmin(1e6 * s, 1.0, 1e6)
    least, of_other = (cp.Problem(cp.Minimize(c @ x), tame).solve() for c in (s, other))
    assert least - 1e-3 < step.minimum(s) <= least + 1e-7
    assert step.minimum(other) <= of_other


def test_a_d_with_no_minimiser_gets_a_start():
    S = C @ C.T + eye
    result = cu.Problem(cp.vdot(S, X) - cp.log_det(X), prox_function=-cp.log_det(X)).solve()
    np.testing.assert_allclose(result.x, np.linalg.inv(S), atol=2e-3)
    result = cu.Problem(cp.sum_squares(x - p) + 1, prox_function=cp.sum(cp.exp(x))).solve()
    np.testing.assert_allclose(result.x, p, atol=2e-3)


def test_a_long_row_among_many_short_ones():
    y, own = cp.Variable(300), np.random.default_rng(3)
    z = own.dirichlet(np.full(300, 3.0))
    ball = cp.norm(y - 1 / 300) <= np.linalg.norm(z - 1 / 300)
    subproblem = cu.Subproblem(cu.Entropy(y), [cp.sum(y) == 1, ball])
    np.testing.assert_allclose(subproblem.argmin(3 - np.log(z) - 500 * z), z, rtol=1e-9)


def test_a_large_transport_polytope_agrees_with_sinkhorn():
    P, own = cp.Variable((40, 50)), np.random.default_rng(4)
    rows, columns = own.dirichlet(np.ones(40)), own.dirichlet(np.ones(50))
    marginals = [cp.sum(P, axis=1) == rows, cp.sum(P, axis=0) == columns]
    subproblem = cu.Subproblem(cu.Entropy(P), marginals)
    for cost in own.standard_normal((3, 40, 50)):
        plan = np.exp(-cost)
        for _ in range(100):
            plan *= rows[:, None] / plan.sum(axis=1, keepdims=True)
            plan *= columns / plan.sum(axis=0)
        np.testing.assert_allclose(subproblem.argmin(cost), plan, rtol=1e-10)


def test_what_is_iterative_and_what_goes_to_the_dual():
    def backend(*args):
        return cu.Subproblem(*args)._current()

    assert not backend(fermi_dirac).iterative and not backend(entropy, simplex).iterative
    assert backend(fermi_dirac, simplex).iterative and backend(PROX["softmax"][0]).iterative
    many = backend(entropy, [rng.standard_normal((200, N)) @ x <= 1])
    assert many.closed is None and many.dual is not None


def test_answers_are_the_callers_own_and_the_subproblem_pickles():
    subproblem = cu.Subproblem(fermi_dirac, simplex)
    first = subproblem.argmin(w)
    kept, first[:] = first.copy(), np.nan
    np.testing.assert_allclose(subproblem.argmin(w), kept, rtol=1e-11)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(subproblem)).argmin(w), kept, rtol=1e-11)

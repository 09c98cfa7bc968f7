"""Whole solves from plain CVXPY expressions, on real data, against CVXPY's own answers."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import PolynomialFeatures
from support import assert_proven, breast_cancer, diabetes, reference, simplex

import cvxunify as cu
from cvxunify.autodiff.operators import Matrix

(A, b), (F, labels) = diabetes(), breast_cancer()
x, w, t = cp.Variable(10, name="x"), cp.Variable(30, name="w"), cp.Variable(name="t")
design, M = cp.Variable(60), cp.Variable((6, 6), PSD=True)
squares, covariance = cp.sum_squares(A @ x - b) / 2, np.cov(F[:, :6].T)
masks = (F[:80, :30] > 0) + 0.1
counts = np.random.default_rng(0).poisson(masks @ np.linspace(0, 2, 30))


def logistic(scores):
    return cp.sum(cp.logistic(-cp.multiply(labels, scores)))


# The objective, the constraints, and a cap on the steps.
CLOSED = {
    "lasso": (squares + 0.03 * cp.norm1(x), [], 30),
    "least squares": (squares, [], 30),
    "non-negative least squares": (squares, [x >= 0], 30),
    "ridge": (squares + cp.sum_squares(x), [], 30),
    "box": (squares, [x >= -0.05, x <= 0.2], 30),
    "l1 ball": (squares, [cp.norm1(x) <= 0.6], 60),
    "l2 ball": (squares, [cp.norm(x) <= 0.3], 60),
    "simplex": (squares, simplex(x), 30),
    "equation": (squares, [cp.sum(x) == 1], 250),
    "monotone": (squares, [cp.diff(x) >= 0], 100),
    "group lasso": (squares + 0.1 * (cp.norm(x[:3]) + cp.norm(x[3:])), [], 120),
    "fused lasso": (squares + 0.02 * cp.tv(x) + 0.01 * cp.norm1(x), [], 120),
    "huber": (cp.sum(cp.huber(A @ x - b, 0.02)), [], 60),
    "logistic": (logistic(F @ w) + cp.norm1(w), [], 60),
    "logistic with intercept": (logistic(F @ w + t) + cp.norm1(w), [], 60),
    "logistic as a likelihood": (
        cp.sum(cp.logistic(F @ w)) - (labels > 0) @ (F @ w) + cp.norm1(w),
        [],
        60,
    ),
    "logistic, unscaled": (logistic(load_breast_cancer().data @ w + t) + cp.norm1(w), [], 200),
    "poisson": (cp.sum(cp.kl_div(counts, masks @ w)), [w >= 0], 60),
    "optimal design": (
        -cp.log_det(F[:60, :5].T @ cp.diag(design) @ F[:60, :5]),
        simplex(design),
        100,
    ),
    "barrier": (cp.sum_squares(x - 50) - cp.sum(cp.log(A[:40] @ x + 0.1)), [], 150),
    "cube, whose domain binds": (cp.sum(x**3) + A[0] @ x, [], 60),
    "covariance": (cp.trace(covariance @ M) - cp.log_det(M) + cp.trace(M) / 10, [], 30),
}
GENERIC = {
    "polyhedron": (squares, [A[:30] @ x <= 0.01], 100),
    "two equations on the simplex": (squares, [*simplex(x), A[0] @ x == 0.02], 100),
    "correlation matrix": (cp.sum_squares(M - covariance + 0.3), [cp.diag(M) == 1], 40),
    "linear program": (A[0] @ x, [A[:100] @ x <= 1], 20),
    "least absolute deviations": (cp.norm1(A @ x - b), [], 20),
    "square-root lasso": (cp.norm(A @ x - b) + 0.1 * cp.norm1(x), [], 20),
    "variable only in constraints": (squares, [cp.abs(x) <= t, t <= 0.2], 100),
}


@pytest.mark.parametrize("name", [*CLOSED, *GENERIC])
def test_a_plain_expression_is_solved_and_proven(name):
    f, constraints, steps = (CLOSED | GENERIC)[name]
    optimum = reference(f, constraints)
    result = cu.Problem(f, constraints).solve(max_iter=steps)
    assert_proven(result, optimum)
    assert result.backend == ("closed_form" if name in CLOSED else "generic")
    assert f.value == pytest.approx(result.value, rel=1e-10)
    assert all(np.max(constraint.violation()) < 1e-8 for constraint in constraints)


@pytest.mark.parametrize(
    "name", ["lasso", "logistic", "simplex", "l1 ball", "non-negative least squares"]
)
@pytest.mark.parametrize("own_prox", [False, True])
def test_zeros_are_exact(name, own_prox):
    f, constraints, _ = CLOSED[name]
    (variable,) = f.variables()
    reference(f, constraints)
    zeros = np.abs(variable.value) < 1e-7
    result = cu.Problem(
        f, constraints, prox_function=cu.Euclidean(variable) if own_prox else None
    ).solve()
    assert zeros.any() and np.array_equal(result.x == 0, zeros)


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("penalty", ["l1", "groups", "intercept", "non-negative"])
def test_working_sets_find_the_whole_problem_s_optimum(store, penalty):
    features = PolynomialFeatures(4, include_bias=False).fit_transform(A[:150])
    features /= np.linalg.norm(features, axis=0)
    z = cp.Variable(features.shape[1])
    fit = store(features) @ z - b[:150] + (t if penalty == "intercept" else 0)
    groups = cp.sum(cp.norm(cp.reshape(z, (-1, 5), order="C"), axis=1))
    f = cp.sum_squares(fit) / 2 + 0.03 * (groups if penalty == "groups" else cp.norm1(z))
    constraints = [z >= 0] if penalty == "non-negative" else []
    seen = []
    result = cu.Problem(f, constraints).solve(max_iter=1000, callback=seen.append)
    assert f.value == pytest.approx(result.value, rel=1e-10) and len(seen) == result.iterations
    plain = cu.Problem(f, constraints, prox_function=cu.Euclidean(f.variables())).solve(tol=1e-8)
    assert plain.status == "optimal"
    assert_proven(result, plain.value)


def test_an_accepted_step_takes_one_product_each_way(monkeypatch):
    calls = {"apply": 0, "adjoint": 0}
    for name in calls:

        def counted(self, vector, name=name, product=getattr(Matrix, name)):  # noqa: B008
            calls[name] += self.shape == F.shape
            return product(self, vector)

        monkeypatch.setattr(Matrix, name, counted)
    problem = cu.Problem(CLOSED["logistic"][0], prox_function=cu.Euclidean(w))
    monkeypatch.setattr(cp.Expression, "grad", None)
    problem.solve(tol=0, max_iter=400)
    assert 400 <= min(calls.values()) <= max(calls.values()) <= 440  # a few steps are rejected


def test_maximising_flips_value_and_bound():
    concave = cp.sum(cp.log(1 + 5 * x)) - squares
    optimum, result = (
        reference(cp.Maximize(concave), simplex(x)),
        cu.Problem(cp.Maximize(concave), simplex(x)).solve(),
    )
    assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=1e-6)
    assert result.bound >= optimum - 1e-9 and result.gap == pytest.approx(
        result.bound - result.value, abs=1e-14
    )
    assert (np.diff(result.history["value"]) >= -1e-14).all()


def test_points_have_the_variables_shapes():
    N, symmetric = cp.Variable((2, 3)), cp.Variable((2, 2), symmetric=True)
    f = (
        cp.sum_squares(N - A[:2, :3])
        + cp.square(t - 2)
        + cp.sum_squares(symmetric - np.array([[0, 2], [0, 0]]))
    )
    point = cu.Problem(f).solve().x
    assert point[t].shape == () and point[t] == pytest.approx(2, abs=1e-3) == t.value
    np.testing.assert_allclose(point[N], A[:2, :3], atol=1e-3)
    np.testing.assert_allclose(point[symmetric], [[0, 1], [1, 0]], atol=1e-3)


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
@pytest.mark.parametrize(
    "attribute",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [0, 0.5]},
        {"PSD": True},
        {"NSD": True},
        {"diag": True},
        {"sparsity": ([0, 1], [1, 2])},
    ],
    ids=lambda attribute: next(iter(attribute)),
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY")
def test_attributes_are_constraints(attribute, backend):
    f = cp.sum_squares(cp.Variable((3, 3), **attribute) - F[:3, :3])
    optimum = reference(f)
    assert_proven(cu.Problem(f).solve(backend=backend), optimum)
    assert f.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("backend", ["auto", "generic"])
def test_new_parameter_values_take_effect(backend):
    p, limit = cp.Parameter(nonneg=True), cp.Parameter()
    problem = cu.Problem(p * cp.sum_squares(x) / 2 - cp.sum(cp.log(x)), [x <= limit])
    for p.value, limit.value, expected in ((1, 9, 1), (4, 9, 0.5), (1, 0.25, 0.25)):
        np.testing.assert_allclose(problem.solve(backend=backend, tol=1e-9).x, expected, atol=1e-4)


def test_a_parameter_inside_an_atom_takes_effect():
    knee = cp.Parameter(nonneg=True)
    f = cp.sum(cp.huber(A @ x - b, knee))
    problem = cu.Problem(f)
    for knee.value in (0.01, 0.1):
        assert_proven(problem.solve(), reference(f))


@pytest.mark.parametrize("method", ["auto", "tseng2", "dual_averaging"])
def test_an_early_end_leaves_a_true_result(method):
    f, constraints, _ = CLOSED["l1 ball"]
    optimum, problem, seen = reference(f, constraints), cu.Problem(f, constraints), []
    results = {
        "iteration_limit": problem.solve(method, max_iter=3),
        "time_limit": problem.solve(method, time_limit=0),
        "stopped": problem.solve(method, callback=lambda state: seen.append(state) or state.k == 2),
    }
    for status, result in results.items():
        x.value = result.x
        assert result.status == status and result.value == pytest.approx(f.value)
        assert result.bound <= optimum <= result.value
        assert {len(column) for column in result.history.values()} == {result.iterations}
        assert result.history["gap"][-1] == pytest.approx(result.value - result.bound) == result.gap
    assert [state.k for state in seen] == [0, 1, 2] and problem.result is results["stopped"]
    for x.value in (point for state in seen for point in (state.z, state.x_hat)):
        assert results["stopped"].value <= f.value + 1e-15


def test_states_are_immutable_and_distinct():
    first, second = islice(cu.Problem(squares, simplex(x)).iterate("tseng2"), 2)
    assert not np.array_equal(first.z, second.z)
    with pytest.raises(ValueError, match="read-only"):
        first.z[0] = 1
    with pytest.raises(AttributeError):
        first.k = 5


def test_a_radius_or_strong_convexity_bounds_an_unbounded_set():
    def oracle(y):
        return np.sum((A @ y - b) ** 2) / 2, A.T @ (A @ y - b)

    optimum, mu = reference(squares), np.linalg.eigvalsh(A.T @ A)[0]
    assert cu.Problem(cu.Oracle(x, oracle)).solve(max_iter=20).bound == -np.inf
    for term, options in ((cu.Oracle(x, oracle), {"radius": 2}), (cu.Oracle(x, oracle, mu=mu), {})):
        assert 0 < cu.Problem(term).solve(max_iter=20, **options).bound <= optimum
    assert_proven(cu.Problem(cu.Oracle(x, oracle)).solve(), optimum)  # by cuts on every side


def test_converged_is_not_called_optimal():
    """A black box on a large unbounded set leaves nothing to prove a bound with."""
    z, scales = cp.Variable(300), np.linspace(1, 10, 300)
    result = cu.Problem(
        cu.Oracle(z, lambda y: (scales @ (y - 1) ** 2 + 1, 2 * scales * (y - 1)))
    ).solve()
    assert (result.status, result.bound, result.gap) == ("converged", -np.inf, np.inf)
    assert result.value == pytest.approx(1, rel=1e-9)


def test_explain_gives_the_split_the_method_and_the_obstacle():
    text = cu.Problem(squares + cp.norm1(x)).explain()
    assert "norm1(x): Simple" in text and "sum_squares([442x10] @ x - [442]): Smooth" in text
    assert "Method C" in text and "closed form (separable)" in text
    assert "norm1" not in cu.Problem(cu.Nonsmooth(cp.norm_inf(x))).explain()
    assert "Method A" in cu.Problem(cu.Nonsmooth(cp.norm_inf(x))).explain()
    text = cu.Problem(squares, [A @ x <= 1]).explain()
    assert "on the dual" in text and "coupling rows" in text
    text = cu.Problem(squares, [cp.norm(A @ x) + cp.norm1(x) <= 1]).explain()
    assert "generic" in text and "adds several functions" in text


@pytest.mark.parametrize("method", ["dual_averaging", "tseng3"])
def test_the_history_has_the_value_at_each_answer(method):
    f, states = 5 - squares, []
    problem = cu.Problem(cp.Maximize(f), simplex(x))
    history = problem.solve(method, max_iter=12).history
    problem.solve(method, max_iter=12, callback=states.append)
    expected = [5 - np.sum((A @ state.x_hat - b) ** 2) / 2 for state in states]
    np.testing.assert_allclose(history["x_hat_value"], expected, rtol=1e-13)
    assert "x_hat_value" not in problem.solve().history

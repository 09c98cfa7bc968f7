"""Prox-functions in NumPy."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import cvxunify as cu
from cvxunify.errors import EmptySet
from cvxunify.methods.named import PUBLISHED

rng = np.random.default_rng(0)
x, X, Y = cp.Variable(6, name="x"), cp.Variable((4, 4), symmetric=True), cp.Variable((3, 5))
A, b, p = rng.standard_normal((10, 6)), rng.standard_normal(10), rng.dirichlet(np.full(6, 4.0))
simplex = [x >= 0, cp.sum(x) == 1]
EUCLIDEAN_ONLY = {"fista", "estimate_sequence", "lan_lu_monteiro"}


def hyperbolic(t):
    return t * np.arcsinh(t) - np.hypot(t, 1), np.arcsinh(t)


def entropy(t):
    return t * np.log(t), np.log(t) + 1


def schatten(t):
    return t**1.5, 1.5 * t**0.5


def quartic(y):
    return (y @ y) ** 2 / 4 + y @ y / 2, (y @ y + 1) * y


def summed(fn):
    return lambda y: (fn(y)[0].sum(), fn(y)[1])


def exp_less_one(y):
    return np.exp(y - 1)


ORACLES = {
    "entries": ({"fn": hyperbolic, "acts_on": "entries"}, np.arcsinh),
    "entries, inverse": ({"fn": hyperbolic, "acts_on": "entries", "inverse": np.sinh}, np.arcsinh),
    "domain": ({"fn": entropy, "acts_on": "entries", "domain": (0, None)}, lambda z: np.log(z) + 1),
    "domain, inverse": (
        {"fn": entropy, "acts_on": "entries", "domain": (0, np.inf), "inverse": exp_less_one},
        lambda z: np.log(z) + 1,
    ),
    "vector": ({"fn": quartic}, lambda z: quartic(z)[1]),
    "vector, inverse": ({"fn": summed(hyperbolic), "inverse": np.sinh}, np.arcsinh),
    "vector, domain": ({"fn": summed(entropy), "domain": (0, np.inf)}, lambda z: np.log(z) + 1),
}


@pytest.mark.parametrize("name", ORACLES)
def test_planted_answers(name):
    options, gradient = ORACLES[name]
    d, kink = cu.ProxOracle(x, **options), np.array([0.3, 1, 1, -1, -1, 1])
    np.testing.assert_allclose(cu.Subproblem(d).argmin(-2 * gradient(p), 2.0), p, atol=1e-11)
    rows = [A[:2] @ x == A[:2] @ p, cp.norm(x) <= np.linalg.norm(p)]
    s = -gradient(p) - A[0] - 3 * p
    np.testing.assert_allclose(cu.Subproblem(d, rows).argmin(s), p, atol=1e-10)
    centres = p - 0.01 * np.trunc(kink)
    subproblem = cu.Subproblem(d, [*rows, x <= 0.9], cp.norm1(x - centres))
    np.testing.assert_allclose(subproblem.argmin(s - kink / 2, 1.0, 0.5), p, atol=1e-10)


@pytest.mark.parametrize("inverse", [None, lambda y: (y / 1.5) ** 2])
def test_a_schatten_norm_thresholds_singular_values(inverse):
    d = cu.ProxOracle(Y, schatten, acts_on="singular_values", inverse=inverse)
    s = rng.standard_normal((3, 5))
    left, values, right = np.linalg.svd(-s, full_matrices=False)
    expected = left * (np.maximum(values - values[1], 0) / 1.5) ** 2 @ right
    z = cu.Subproblem(d, simple=cp.normNuc(Y)).argmin(s, 1.0, values[1])
    np.testing.assert_allclose(z, expected, atol=1e-12)


def test_entropy_of_eigenvalues_is_von_neumanns():
    d = cu.ProxOracle(X, entropy, acts_on="eigenvalues", domain=(0, np.inf))
    s, trace = 5 * rng.standard_normal((4, 4)), [cp.trace(X) == 1]
    expected = cu.Subproblem(cu.VonNeumann(X), trace).argmin(s)
    np.testing.assert_allclose(cu.Subproblem(d, trace).argmin(s), expected, atol=1e-12)


def test_the_mirror_point_survives_underflow():
    d = cu.ProxOracle(x, entropy, acts_on="entries", domain=(0, np.inf))
    step, push = cu.Subproblem(d, simplex)._current().solver, 2000 * np.eye(6)[0]
    mirror = step.argmin(push, 1.0, 0.0).mirror
    np.testing.assert_allclose(step.argmin(-mirror - push, 1.0, 0.0).z, 1 / 6, rtol=1e-10)


@pytest.mark.parametrize("method", ["auto", *sorted(set(PUBLISHED) - EUCLIDEAN_ONLY)])
def test_every_method_takes_the_steps_of_the_same_d_in_cvxpy(method):
    f = cu.Smooth(cp.sum_squares(A @ x - b), L=2 * np.linalg.norm(A, 2) ** 2)
    oracle = cu.ProxOracle(x, entropy, acts_on="entries", domain=(0, np.inf), sigma=1, norm=1)
    ours, stated = (
        cu.Problem(f, simplex, prox_function=d).solve(method=method, max_iter=15, tol=0)
        for d in (oracle, cu.Entropy(x))
    )
    assert ours.value == pytest.approx(stated.value, rel=1e-7)


def test_it_adds_pickles_compares_and_is_verified():
    d = cu.ProxOracle(x, hyperbolic, acts_on="entries") + cu.ProxOracle(
        Y, schatten, acts_on="singular_values"
    )
    f = cp.sum_squares(A @ x - b) + cp.norm1(x) + cp.sum_squares(Y - 1) + cp.normNuc(Y)
    optimum = cp.Problem(cp.Minimize(f)).solve(solver=cp.CLARABEL)
    problem = pickle.loads(pickle.dumps(cu.Problem(f, prox_function=d)))
    assert "derived_singular_values" in problem.explain()
    assert problem.solve().value == pytest.approx(optimum, rel=2e-6)
    assert "tseng3" in str(cu.compare(problem, ["tseng2", "tseng3"], max_iter=5))
    for sigma, holds in ((0.7, True), (0.9, False)):  # it is 1/√2 on this box
        d = cu.ProxOracle(x, hyperbolic, acts_on="entries", sigma=sigma)
        assert cu.verify_sigma(d, [cp.abs(x) <= 1]).ok == holds


def test_it_adds_to_an_expression_of_the_same_variable():
    d = cu.ProxOracle(x, hyperbolic, acts_on="entries") + cp.sum(cp.logistic(x))
    z = cu.Subproblem(d).argmin(-np.arcsinh(p) - special.expit(p))
    np.testing.assert_allclose(z, p, atol=1e-13)


def test_where_a_conic_solver_is_needed_the_error_says_so():
    d = cu.ProxOracle(x, hyperbolic, acts_on="entries")
    with pytest.raises(cu.ModelError, match="conic solver, because .*not affine.*ProxOracle"):
        cu.Subproblem(d, simple=cp.sum(cp.pos(cp.square(A @ x) - 1)))
    with pytest.raises(cu.ModelError, match="conic solver, because backend='generic'"):
        cu.Subproblem(d, backend="generic")
    with pytest.raises(EmptySet):
        cu.Subproblem(d, [*simplex, x[0] - x[1] >= 0.8, x[2] - x[3] >= 0.8]).argmin(p)
    assert (
        cu.Problem(cp.sum(x), [x >= 0, cp.sum(x) == -1], prox_function=d).solve().status
        == "infeasible"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fn": lambda t: t**2}, "two things"),
        ({"fn": lambda t: (t @ t, 2 * t)}, r"value has shape \(\)"),
        ({"fn": hyperbolic, "acts_on": "vector"}, r"value has shape \(6,\)"),
        ({"fn": lambda t: (t**2, 2 * t[1:])}, "gradient has shape"),
        ({"fn": lambda t: (t**2, 2j * t)}, "real numbers"),
        ({"fn": entropy}, "NaN.*domain"),
        ({"fn": lambda t: (-(t**2), -2 * t)}, "not increasing"),
        ({"fn": lambda y: (-(y @ y), -2 * y), "acts_on": "vector"}, "not increasing"),
        ({"fn": lambda t: (t, 1 + 0 * t)}, "not increasing"),
        ({"fn": lambda t: (t**2, t)}, "does not match its values"),
        ({"fn": hyperbolic, "inverse": np.tanh}, "does not undo"),
        ({"fn": hyperbolic, "domain": (1, 0)}, "low < high"),
        ({"fn": hyperbolic, "acts_on": "rows"}, "acts_on must be"),
        ({"fn": hyperbolic, "acts_on": "eigenvalues"}, "symmetric"),
        ({"fn": 3}, "must be functions"),
    ],
)
def test_a_faulty_declaration_is_explained(options, message):
    with pytest.raises(cu.ModelError, match=message):
        cu.ProxOracle(x, **{"acts_on": "entries"} | options)


@pytest.mark.parametrize(("beyond", "message"), [(np.nan, "NaN"), (-1.0, "not increasing")])
def test_a_fault_further_out_is_explained(beyond, message):
    def fn(t):
        return t**2 / 2, np.where(np.abs(t) < 5, t, beyond * t)

    with pytest.raises(cu.ModelError, match=message):
        cu.Subproblem(cu.ProxOracle(x, fn, acts_on="entries")).argmin(np.full(6, 7.0))

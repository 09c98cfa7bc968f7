"""Runs on a StochasticOracle."""

import pickle
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cvxunify as cu

METHODS = ["auto", "mirror_descent", "dual_averaging", "nedic_lee", "ghadimi_lan"]
_rng = np.random.default_rng(5)
A = _rng.standard_normal((800, 15))
B = A @ _rng.standard_normal(15) + _rng.standard_normal(800)


def loss(y):
    return np.mean((A @ y - B) ** 2) / 2


def minibatch(y, rng):
    rows = rng.integers(len(A), size=16)
    return (A[rows] @ y - B[rows]) @ A[rows] / 16


def boxed(**options):
    x = cp.Variable(15)
    return x, cu.Problem(cu.StochasticOracle(x, minibatch, **options), [cp.abs(x) <= 1])


@pytest.mark.parametrize("method", METHODS)
def test_minibatches_get_within_two_percent_and_prove_nothing(method):
    x, problem = boxed(value=loss, seed=0)
    result = problem.solve(method, max_iter=4000, tol=0.5, radius=10)
    assert result.value <= 1.02 * loss(lsq_linear(A, B, (-1, 1)).x)
    assert result.value == loss(x.value) == min(result.history["x_hat_value"])
    assert (result.status, result.backend) == ("iteration_limit", "closed_form")
    assert (result.bound, result.gap) == (-np.inf, np.inf)
    assert (result.history["bound"] == -np.inf).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_defaults_follow_the_units_of_x(method):
    x = cp.Variable(15)
    term = cu.StochasticOracle(x, lambda y, rng: minibatch(y / 300, rng) / 300, seed=0)
    result = cu.Problem(term, [cp.abs(x) <= 300]).solve(method, max_iter=1500)
    assert loss(result.x / 300) <= 1.1 * loss(lsq_linear(A, B, (-1, 1)).x)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_a_distant_optimum_is_not_thrown_away(method):
    x, best = cp.Variable(15), np.linalg.lstsq(A, B)[0]
    term = cu.StochasticOracle(x, lambda y, rng: minibatch(y - 1000, rng), seed=0)
    result = cu.Problem(term, x0=best + 1000).solve(method, max_iter=500)
    assert loss(result.x - 1000) <= 1.02 * loss(best)


def test_given_weights_make_projected_sgd():
    rng, y, points = np.random.default_rng(3), np.zeros(15), []
    for _ in range(30):
        points.append(y)
        y = np.clip(y - 0.1 * minibatch(y, rng), -1, 1)
    result = boxed(seed=3)[1].solve(cu.Subgradient(weights=0.1, scaling=1), max_iter=30)
    assert result.x == pytest.approx(np.mean(points, axis=0), abs=1e-12)


def test_a_seed_fixes_the_run_and_value_does_not_touch_it():
    problem = boxed(seed=7)[1]
    first = problem.solve("nedic_lee", max_iter=40).x
    again = [
        problem.solve("nedic_lee", max_iter=40).x,
        pickle.loads(pickle.dumps(problem)).solve("nedic_lee", max_iter=40).x,
        cu.compare(problem, ["auto", "nedic_lee"], max_iter=40).results["nedic_lee"].x,
        next(islice(boxed(seed=7, value=loss)[1].iterate("nedic_lee"), 39, None)).x_hat,
    ]
    assert all(np.array_equal(first, each) for each in again)
    for seed in (8, None):
        assert not np.array_equal(first, boxed(seed=seed)[1].solve("nedic_lee", max_iter=40).x)


def test_without_value_the_answer_is_the_last_average_and_says_so(capsys):
    (x, problem), states = boxed(seed=0), []
    result = problem.solve(max_iter=20, callback=states.append, verbose=True)
    assert np.array_equal(result.x, states[-1].x_hat) and np.array_equal(result.x, x.value)
    assert np.isnan([result.value, states[-1].psi_min, *result.history["x_hat_value"]]).all()
    assert (result.bound, result.gap) == (-np.inf, np.inf)
    printed = capsys.readouterr().out
    assert "value=unknown" in printed and "samples prove no bound" in printed
    assert "unknown" in repr(cu.compare(problem, max_iter=2))


def test_no_status_rests_on_samples():
    x = cp.Variable(2)
    for slope in (np.zeros(2), np.ones(2)):  # at rest from the start, and running off
        term = cu.StochasticOracle(x, lambda y, rng, g=slope: g, value=slope.dot)
        assert cu.Problem(term).solve(max_iter=300).status == "iteration_limit"
    assert cu.Problem(term, [x >= 1, x <= 0]).solve().status == "infeasible"
    assert cu.Problem(term).solve(callback=lambda state: state.k == 4).iterations == 5
    assert cu.Problem(term).solve(time_limit=0).status == "time_limit"
    assert cu.Problem(term, [x >= 1]).solve(max_iter=0).value == 2


@pytest.mark.parametrize(
    "method", ["auto", "mirror_descent", cu.Subgradient(), cu.Subgradient("b")]
)
def test_skewed_noise_leaves_no_bias(method):
    """The mean of these numbers is 1 and their median 0, where normalised steps would go."""
    x = cp.Variable()
    term = cu.StochasticOracle(x, lambda y, rng: y - 5.0 * (rng.random() < 0.2), seed=0)
    assert cu.Problem(term).solve(method, max_iter=3000).x == pytest.approx(1, abs=0.2)


CASES = {
    "lasso": lambda x: (0.3 * cp.norm1(x), [], None),
    "no closed form": lambda x: (0.2 * cp.norm1(cp.diff(x)) + cp.sum_squares(x) / 9, [], None),
    "equations": lambda x: (0, [A[:2] @ x == 1, cp.abs(x) <= 1], None),
    "entropy": lambda x: (0, [x >= 0, cp.sum(x) == 3], cu.Entropy(x)),
    "large d": lambda x: (0, [], 1e4 * cp.sum_squares(x)),
    "derived": lambda x: (0, [], -cp.sum(cp.entr(1 + x) + cp.entr(1 - x))),
}


@pytest.mark.parametrize("method", ["auto", "ghadimi_lan"])
@pytest.mark.parametrize("case", CASES)
def test_beside_other_terms_constraints_and_prox_functions(case, method):
    x = cp.Variable(15)
    other, constraints, d = CASES[case](x)
    exact = cp.sum_squares(A @ x - B) / len(A) + other
    region = constraints + ([cp.abs(x) <= 1] if case == "derived" else [])
    optimum = cp.Problem(cp.Minimize(exact), region).solve(cp.CLARABEL)
    term = 2 * cu.StochasticOracle(x, minibatch, value=loss, seed=1) + other
    result = cu.Problem(term, constraints, prox_function=d).solve(method, max_iter=1000)
    assert result.value == pytest.approx(exact.value, rel=1e-12)
    assert -1e-6 < result.value - optimum < 0.05 * abs(optimum)
    assert all(np.max(c.violation()) < 1e-9 and c.dual_value is None for c in constraints)


def test_auto_shortens_a_step_that_leaves_another_term_s_domain():
    x = cp.Variable()
    term = cu.StochasticOracle(x, lambda y, rng: 2 + rng.standard_normal(), seed=0) - cp.log(x + 3)
    assert cu.Problem(term).solve(max_iter=4000).x == pytest.approx(-2.5, abs=0.05)


def test_several_variables_and_a_conic_step():
    x, y = cp.Variable(2), cp.Variable()

    def draw(point, rng):
        return {x: point[x] - 2 + 0.1 * rng.standard_normal(2), y: point[y] + 1}

    term = cu.StochasticOracle([x, y], draw, seed=0)
    result = cu.Problem(term, [cp.sum(cp.exp(x)) <= 2 * np.e]).solve(
        max_iter=250, backend="generic"
    )
    assert result.backend == "generic" and np.exp(x.value).sum() <= 2 * np.e * (1 + 1e-7)
    assert [*x.value, y.value] == pytest.approx([1, 1, -1], abs=0.05)


def test_a_sample_does_not_disprove_a_declared_constant():
    L = np.linalg.norm(A, 2) ** 2 / len(A)
    result = boxed(value=loss, L=L, seed=0)[1].solve("ghadimi_lan", max_iter=2000)
    assert result.value <= 1.02 * loss(lsq_linear(A, B, (-1, 1)).x)


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        ("tseng2", "never damp the noise"),
        ("primal_gradient", "never damp the noise"),
        ("fista", "never averages out"),
        ("universal_fast", "step test"),
        (cu.Subgradient(weights="normalized"), "biases"),
    ],
)
def test_unsound_methods_are_refused(method, reason):
    with pytest.raises(cu.ModelError, match=f"{reason}.*Use 'auto'"):
        boxed(L=2.0)[1].solve(method)


def test_bad_input_names_its_cause():
    x = cp.Variable(15)
    term = cu.StochasticOracle(x, minibatch)

    def solved(fn, **options):
        return lambda: cu.Problem(cu.StochasticOracle(x, fn, **options)).solve(max_iter=2)

    for words, attempt in {
        "must be a cp.Variable": lambda: cu.StochasticOracle(2 * x, minibatch),
        "fn must be a function": solved(None),
        "value must be a function": solved(minibatch, value=1.0),
        "start it afresh": solved(minibatch, seed=np.random.default_rng()),
        "subgradient alone": solved(lambda y, rng: (0.0, y)),
        "has shape": solved(lambda y, rng: y[:2]),
        "not finite": solved(lambda y, rng: y * np.nan),
        "one number": solved(minibatch, value=lambda y: np.nan),
        "Give Smoothed a mu": cu.Problem(term + cu.Smoothed(cp.norm1(A @ x))).solve,
        "cannot be checked": lambda: cu.check(cu.Problem(term), "mirror_descent"),
        "none can be verified": lambda: cu.verify_model(term),
    }.items():
        with pytest.raises(cu.ModelError, match=words):
            attempt()

"""Data as users bring it, degenerate problems, extreme units, and rounding."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu

RNG = np.random.default_rng(0)
A, b = RNG.integers(-3, 4, (12, 5)).astype(float), RNG.integers(-3, 4, 12).astype(float)
x = cp.Variable(5)
BACKENDS = pytest.mark.parametrize("backend", ["auto", "generic"])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def as_sparse(container, array):
    return getattr(sparse, container)(array) if array.ndim == 2 else array


FORMS = {
    "lists": lambda a: a.T.tolist(),  # CVXPY reads nested lists by columns
    "integers": lambda a: a.astype(int),
    "int8": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "Fortran order": np.asfortranarray,
    "view": lambda a: np.repeat(a, 2, axis=0)[::2],
    "read-only": read_only,
    "pandas": lambda a: pd.DataFrame(a).to_numpy().reshape(a.shape),
} | {
    f"{name}_{family}": partial(as_sparse, f"{name}_{family}")
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
    for family in ("array", "matrix")
}


def lasso(matrix, target, **options):
    return cu.Problem(cp.sum_squares(cp.Constant(matrix) @ x - target) + 8 * cp.norm1(x), **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore")
def test_any_container_gives_the_same_answer_and_is_left_alone(form):
    matrix, target, start = (FORMS[form](each) for each in (A, b, np.ones(5)))
    np.testing.assert_allclose(
        lasso(matrix, target, x0=start).solve().x, lasso(A, b).solve().x, atol=1e-9
    )
    assert np.array_equal(cp.Constant(matrix).value @ np.eye(5), A)
    assert np.array_equal(target, b) and np.array_equal(start, np.ones(5))


@pytest.mark.parametrize("start", [np.ones(5, bool), pd.Series(np.ones(5)), (1, 1, 1, 1, 1)])
def test_a_start_may_be_anything_array_like(start):
    assert next(lasso(A > 0, b, x0=start).iterate("tseng2")).x.tolist() == [1.0] * 5


def test_cvxpy_objects_keep_all_but_their_values():
    z, p = cp.Variable(5, nonneg=True), cp.Parameter(5, value=np.ones(5))
    f, constraints = cp.norm1(A @ z - b) + cp.sum_squares(z - p), [cp.sum(z) <= 1, A[:2] @ z <= 1]
    before = str(f), list(map(str, constraints)), dict(z.attributes)
    problem = cu.Problem(f, constraints)
    next(problem.iterate())
    assert z.value is None
    problem.solve()
    assert (str(f), list(map(str, constraints)), z.attributes) == before
    assert p.value.tolist() == [1] * 5


DEGENERATE = {
    "start is optimal": (cp.sum_squares(x) + 1, [], 1),
    "start is a kink": (cp.norm1(x), [], 0),
    "constant objective": (cp.Constant(3), simplex(x), 3),
    "feasibility": (cp.Constant(0), [A @ x <= A.sum(axis=1) + 0.1], 0),
    "no loss at the start": (cp.sum(cp.pos(cp.abs(A @ x - b) - 5)), [], 0),
    "zero times a term": (0 * cp.norm1(x) + 2, [x >= 1], 2),
    "one point, by bounds": (cp.sum_squares(x), [x >= 1, x <= 1], 5),
    "one point, by equations": (cp.norm1(x), [A[:5] @ x == A[:5].sum(axis=1)], 5),
    "one point, by a ball": (cp.sum_squares(x - 1), [cp.norm(x) <= 0], 5),
    "one point, by a simplex": (cp.sum_squares(x - 1), [x >= 0, cp.sum(x) == 0], 5),
    "redundant constraints": (
        cp.sum_squares(x),
        [*simplex(x), *simplex(x), 2 * cp.sum(x) == 2, x <= np.inf, True],
        0.2,
    ),
    "optimum of zero": (cp.sum_squares(A @ x - A.sum(axis=1)), [], 0),
    "optimum of zero, non-smooth": (cp.norm1(A @ x - A.sum(axis=1)), [], 0),
    "optimum at zero": (cp.sum_squares(A @ x - b) + 1e3 * cp.norm1(x), [], b @ b),
    "unused entries": (cp.square(x[0] - 1) + 1, [], 1),
}


@BACKENDS
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_problem(name, backend):
    f, constraints, optimum = DEGENERATE[name]
    result = cu.Problem(f, constraints).solve(backend=backend, max_iter=500)
    assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=1e-6, abs=1e-8)


def test_a_zero_subgradient_ends_method_a():
    problem = cu.Problem(cu.Nonsmooth(cp.sum(cp.pos(x - 1))), x0=np.full(5, 2))
    result = problem.solve(cu.Subgradient(weights="normalized"))
    assert (result.status, result.value) == ("optimal", 0)


@pytest.mark.filterwarnings("ignore")
def test_a_sum_of_thousands_of_terms():
    data, target = (np.tile(each, (5, 1)[: each.ndim]) for each in diabetes())
    z = cp.Variable(10)
    f = sum(cp.square(row @ z - value) for row, value in zip(data, target, strict=True))
    f += sum(0.1 * cp.abs(z[i]) for i in range(10))
    result = cu.Problem(f).solve(backend="closed_form", max_iter=50)
    assert_proven(result, reference(cp.sum_squares(data @ z - target) + 0.1 * cp.norm1(z)))


@BACKENDS
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1.0, 1e6, 1e12])
@pytest.mark.parametrize("declare", [lambda f: f, cu.Smooth])
def test_the_units_of_f_do_not_matter(unit, backend, declare):
    z = cp.Variable(2, bounds=[0, 1])
    result = cu.Problem(declare(unit * cp.sum_squares(z - np.array([2, -1])))).solve(
        backend=backend
    )
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)


@BACKENDS
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4, 1e9])
def test_the_units_of_x_do_not_matter(unit, backend):
    def declared(unit):
        return cp.sum_squares(A @ x / unit - b) + cp.norm_inf(x) / unit, [x >= 0, cp.sum(x) == unit]

    assert_proven(cu.Problem(*declared(unit)).solve(backend=backend), reference(*declared(1)))


@pytest.mark.parametrize("start", [1e3, 1e8])
def test_a_far_start_does_not_loosen_the_tolerance(start):
    f = cp.sum_squares(A @ x - b) + cp.norm(x)
    assert_proven(cu.Problem(f, x0=np.full(5, start)).solve(), reference(f))
    g = cp.sum(cp.exp(x)) + cp.norm1(x - 1) * 2
    assert_proven(cu.Problem(g, x0=np.full(5, np.log(start) * 5)).solve(), reference(g))


def test_an_ill_conditioned_fit_is_never_a_false_optimum():
    grid = np.linspace(0, 1, 60)
    for degree in (6, 10, 14):
        powers, z = np.vander(grid, degree), cp.Variable(degree)
        least = np.sum(
            (
                powers @ np.linalg.lstsq(powers, np.abs(grid - 0.4), rcond=1e-15)[0]
                - np.abs(grid - 0.4)
            )
            ** 2
        )
        result = cu.Problem(cp.sum_squares(powers @ z - np.abs(grid - 0.4))).solve(max_iter=1000)
        assert result.bound <= least * (1 + 1e-9)
        assert result.status != "optimal" or result.value <= least * (1 + 1e-6)


@pytest.mark.parametrize("method", ["auto", "tseng2", "primal_gradient"])
@pytest.mark.parametrize("as_oracle", [False, True])
def test_the_step_does_not_collapse_in_rounding(method, as_oracle):
    z, scales = cp.Variable(2), np.array([1.0, 10])
    oracle = cu.Oracle(z, lambda v: (1e8 + scales @ v**2 / 2, scales * v))
    problem = cu.Problem(oracle if as_oracle else cu.Smooth(1e8 + scales @ z**2 / 2), x0=[1, 1])
    assert np.abs(problem.solve(method, tol=0, max_iter=1500).x).max() < 1e-7
    *_, last = islice(problem.iterate(method), 300)
    assert last.weight / last.scaling > 0.01


@pytest.mark.parametrize("method", ["auto", "tseng3", "fista"])
def test_a_long_run_stays_at_the_optimum(method):
    z = cp.Variable()
    problem = cu.Problem(cu.Smooth(cp.square(z - 3) / 2) + cu.Simple(cp.abs(z)))
    *_, last = islice(problem.iterate(method), 10_000)
    assert last.z == pytest.approx(2, abs=1e-9)
    assert problem.solve(method, tol=0, max_iter=2000).x == pytest.approx(2, abs=1e-7)


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
def test_cvxpy_s_conventions(backend):
    z = cp.Variable()
    for f, expected in ((cp.kl_div(z, 2), 2), (cp.rel_entr(z, 2), 2 / np.e)):
        assert cu.Problem(f).solve(backend=backend, tol=1e-10).x == pytest.approx(
            expected, abs=1e-4
        )


@BACKENDS
def test_threads_do_not_share_state(backend):
    def solve(shift):
        z = cp.Variable(5)
        return (
            cu.Problem(cp.sum_squares(A @ z - b - shift) + cp.norm1(z)).solve(backend=backend).value
        )

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(8))) == [solve(shift) for shift in range(8)]


@pytest.mark.parametrize("offset", [1e4, 1e6])
def test_a_large_offset_in_the_data_loosens_no_tolerance_and_spoils_no_bound(offset):
    rng, X = np.random.default_rng(0), cp.Variable((30, 40))
    image, seen = 0.2 * rng.normal(size=X.shape) + np.tri(30, 40), rng.random(X.shape) < 0.4
    variation = cu.Smoothed(0.2 * cp.tv(X))
    optimum = reference(cp.sum_squares(X - image) + 0.2 * cp.tv(X))
    whole = cu.Problem(cu.Simple(cp.sum_squares(X - (image + offset))) + variation)
    assert_proven(whole.solve(max_iter=1000), optimum)
    optimum = reference(cp.sum_squares(cp.multiply(seen, X - image)) + 0.2 * cp.tv(X))
    fit = cu.Simple(cp.sum_squares(cp.multiply(seen, X - (image + offset))))
    for x0 in (None, image + offset):
        result = cu.Problem(fit + variation, x0=x0).solve(max_iter=1500)
        assert result.status.endswith("limit") or result.value <= optimum * (1 + 1e-5)


def test_least_squares_with_a_large_intercept_comes_to_rest():
    rng, x, t = np.random.default_rng(0), cp.Variable(200), cp.Variable()
    rows, target = rng.normal(size=(1000, 200)), rng.normal(size=1000)
    optimum = np.linalg.lstsq(np.column_stack([rows, np.ones(1000)]), target)[1][0]
    result = cu.Problem(cp.sum_squares(rows @ x + t - (target + 1e7))).solve(max_iter=5000)
    assert result.status in ("optimal", "converged")
    assert result.value == pytest.approx(optimum, rel=1e-7)


def test_slow_progress_is_not_rest():
    rng, x = np.random.default_rng(0), cp.Variable(200)
    rows, target = rng.normal(size=(300, 200)), rng.normal(size=300)
    rows[:, 0] *= 1e6

    def fn(y):
        residual = rows @ y - target
        return residual @ residual / 2, residual @ rows

    assert cu.Problem(cu.Oracle(x, fn)).solve(max_iter=400).status == "iteration_limit"


def test_a_black_box_with_the_optimum_0_comes_to_rest():
    rng, x = np.random.default_rng(0), cp.Variable(400)
    rows = rng.normal(size=(100, 400))

    def fn(y):
        residual = rows @ y - 1
        return residual @ residual / 2, residual @ rows

    result = cu.Problem(cu.Oracle(x, fn)).solve(max_iter=400)
    assert result.status == "converged" and result.value < 1e-24

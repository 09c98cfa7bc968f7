"""What kernels promise besides their minimiser: the minimum, its reach, and accuracy at size."""

import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from catalogue import CATALOGUE, TRAPS

import cvxunify as cu
from cvxunify.kernels import total_variation

# Their minimum is finite only on a thin set of slopes, which rounding would always miss.
WITHOUT_MINIMUM = {"slab", "affine_set", "maximum", "sorted_sum", "monotone_cone"}
WITHOUT_MINIMUM |= {"total_variation", "dense_quadratic", "eigenvalues"}


def true_minimum(case, layout):
    """From CVXPY alone, as a function of the slope; None where its solver is unsure."""
    slope = cp.Parameter(layout.size)
    flat = cp.hstack([cp.vec(variable, order="C") for variable in layout.variables])
    simple = 0 if case.simple is None else case.simple
    domain = [] if case.d is None else case.prox_function.expr.domain
    problem = cp.Problem(cp.Minimize(slope @ flat + simple), [*case.constraints, *domain])

    def solve(s):
        slope.value = s
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return None
        # The solver's own figure: evaluating the objective fails just outside a domain.
        return problem.solution.opt_val if problem.status in ("optimal", "unbounded") else None

    return solve


@pytest.mark.parametrize("case", CATALOGUE + TRAPS, ids=str)
def test_the_minimum_agrees_with_cvxpy(case):
    subproblem = case.subproblem()
    closed, layout = subproblem._current().closed, subproblem._declaration.layout
    if closed is None:
        assert case in TRAPS
        return
    reference, random = true_minimum(case, layout), np.random.default_rng(1)
    noise, zero = random.standard_normal((3, layout.size)), np.zeros(layout.size)
    slopes = [zero, 0.05 * noise[0], 3 * noise[1], np.abs(noise[2]) + 0.1]
    with np.errstate(all="ignore"):
        # Where the minimum is −∞, `reach` must lead back to where it is finite.
        if (
            closed.minimum(zero) not in (None, -np.inf)
            and 0 < (t := closed.reach(slopes[2], zero)) < 1
        ):
            assert closed.minimum(t * slopes[2]) > -np.inf
            assert closed.minimum(slopes[2]) == -np.inf
            slopes.append(0.99 * t * slopes[2])
        minima = [closed.minimum(s) for s in slopes]
    for s, least in zip(slopes, minima, strict=True):
        if least is None:
            assert case in TRAPS or set(subproblem.rules) & WITHOUT_MINIMUM
        elif (expected := reference(s)) is None:
            continue
        elif least == -np.inf:
            # A solver cannot follow a logarithm down, nor be told that an infimum is not attained.
            ran_off = any(v.value is None or np.abs(v.value).max() > 1e4 for v in layout.variables)
            assert ran_off or not s.any(), (s, expected)
        else:
            assert least == pytest.approx(expected, rel=1e-6, abs=1e-6), s


@pytest.mark.parametrize("case", CATALOGUE, ids=str)
def test_extreme_inputs_give_finite_points_and_stay_unchanged(case):
    subproblem = case.subproblem()
    layout, burg = subproblem._declaration.layout, "Burg" in case.name
    noise = np.abs(np.random.default_rng(2).standard_normal(layout.size)) + 0.1
    for size, weight in [(1.0, 0.0), (1e-12, 1e-12), (1e12, 1e12), (1e12, 1e-12), (1e-12, 1e12)]:
        s = size * noise
        s.flags.writeable = False
        z = layout.flatten(
            subproblem.argmin(layout.point(s, copy=False), 1.0, weight), "z", finite=False
        )
        assert np.isfinite(z).all(), (size, weight)
        assert not burg or z.min() > 0


@pytest.mark.parametrize("case", [case for case in CATALOGUE if case.constraints], ids=str)
def test_weight_zero_is_the_limit_of_small_weights(case):
    subproblem = case.subproblem()
    layout = subproblem._declaration.layout
    s = layout.point(np.random.default_rng(3).uniform(0.1, 3, layout.size))
    at_zero, near_zero = (layout.flatten(subproblem.argmin(s, 1.0, w), "z") for w in (0.0, 1e-20))
    np.testing.assert_allclose(at_zero, near_zero, atol=1e-6)


@pytest.mark.parametrize(
    "declare",
    [
        lambda x: (None, [x >= 0, cp.sum(x) == 1]),
        lambda x: (None, [cp.norm1(x) <= 30]),
        lambda x: (None, [x >= 0, x <= 0.01, cp.sum(x) == 1]),
        lambda x: (cp.norm_inf(x), []),
        lambda x: (cp.tv(x), []),
    ],
)
def test_long_rows_which_take_other_branches(declare):
    x = cp.Variable(400)
    simple, constraints = declare(x)
    subproblem = cu.Subproblem(cu.Euclidean(x), constraints, simple, backend="closed_form")
    report = cu.verify(subproblem.argmin, subproblem, trials=11)
    assert report.ok, report


@pytest.mark.parametrize("cap", [np.inf, 0.7])
def test_a_far_point_lands_on_the_hyperplane(cap):
    x = cp.Variable(2)
    subproblem = cu.Subproblem(cu.Euclidean(x), [cp.sum(x) == 1, x <= cap], backend="closed_form")
    np.testing.assert_allclose(subproblem.argmin(np.full(2, -1e17)), 0.5, rtol=1e-14)


def test_a_large_sparse_affine_set():
    X = cp.Variable((150, 150))
    constraints = [cp.sum(X, axis=0) == 1, cp.sum(X[1:], axis=1) == 1]
    v = np.random.default_rng(0).standard_normal(X.shape)
    z = cu.Subproblem(cu.Euclidean(X), constraints, backend="closed_form").argmin(-v)
    expected = v - v.mean(axis=0) - v.mean(axis=1, keepdims=True) + v.mean() + 1 / 150
    np.testing.assert_allclose(z, expected, atol=1e-11)


@pytest.mark.parametrize("with_numba", [True, False])
def test_total_variation_meets_its_optimality_conditions(with_numba, monkeypatch, request):
    if with_numba:
        pytest.importorskip("numba")
    else:
        monkeypatch.setitem(sys.modules, "numba", None)
    total_variation._compiled.cache_clear()
    request.addfinalizer(total_variation._compiled.cache_clear)
    random = np.random.default_rng(0)
    v, weights = random.standard_normal((3, 500)).cumsum(axis=1), random.uniform(0, 4, (3, 499))
    x = total_variation.TotalVariation(weights).prox(v, 0.5)
    assert (total_variation._compiled() is not total_variation.denoise_rows) == with_numba
    multipliers, jumps = (x - v).cumsum(axis=1), np.diff(x)
    np.testing.assert_allclose(multipliers[:, -1], 0, atol=1e-9)
    assert (np.abs(multipliers[:, :-1]) <= weights / 2 + 1e-9).all()
    moving = jumps != 0
    assert 0.1 < moving.mean() < 0.9
    expected = np.sign(jumps) * weights / 2
    np.testing.assert_allclose(multipliers[:, :-1][moving], expected[moving], atol=1e-9)

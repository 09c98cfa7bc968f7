"""`Problem(argmin=...)`: the methods on the user's own formula, right or wrong."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu

A, b = diabetes()
x = cp.Variable(10)
squares, penalty, box = cp.sum_squares(A @ x - b) / 2, 0.03 * cp.norm1(x), [cp.abs(x) <= 0.2]


def shrink(s, beta, weight):
    return (np.sign(-s) * np.maximum(np.abs(s) - 0.03 * weight, 0) / beta).clip(-0.2, 0.2)


CASES = {
    "plain": (squares + penalty, box, None, shrink),
    "declared": (cu.Smooth(squares) + cu.Simple(penalty), box, cu.Euclidean(x), shrink),
    "entropy": (squares, simplex(x), cu.Entropy(x), lambda s, beta, weight: softmax(-s / beta)),
}


@pytest.mark.parametrize("method", ["tseng2", "dual_gradient", "mirror_descent", "universal_fast"])
@pytest.mark.parametrize("name", CASES)
def test_a_right_formula_gives_the_library_s_iterates(name, method):
    f, constraints, d, formula = CASES[name]
    runs = (cu.Problem(f, constraints, prox_function=d, argmin=own) for own in (formula, None))
    for given, own in islice(zip(*(run.iterate(method) for run in runs), strict=True), 8):
        np.testing.assert_allclose(given.x_hat, own.x_hat, atol=1e-9)


def test_it_is_the_function_that_verify_checks_and_auto_runs():
    assert cu.verify(shrink, cu.Subproblem(cu.Euclidean(x), box, penalty), trials=14)
    calls, optimum = [], reference(squares + penalty, box)
    problem = cu.Problem(squares + penalty, box, argmin=lambda *a: calls.append(1) or shrink(*a))
    assert_proven(result := problem.solve(), optimum)
    assert len(calls) > result.iterations and result.route == "first_order"
    assert "your own `argmin`" in problem.explain()


WRONG = {
    "forgets the box": lambda s, beta, weight: -s / beta,
    "forgets the penalty": lambda s, beta, weight: (-s / beta).clip(-0.2, 0.2),
    "has the wrong sign": lambda s, beta, weight: shrink(-s, beta, weight),
    "stands still outside": lambda s, beta, weight: np.ones(10),
}


@pytest.mark.parametrize("options", [{}, {"method": "tseng3"}, {"radius": 1.0}])
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_formula_proves_nothing_false(name, options):
    optimum = reference(squares + penalty, box)
    result = cu.Problem(squares + penalty, box, argmin=WRONG[name]).solve(max_iter=40, **options)
    assert result.status == "iteration_limit" and np.abs(result.x).max() <= 0.2 + 1e-9
    assert result.bound <= optimum + 1e-10 < result.value


def test_bad_formulas_are_named():
    for formula, words in ((3, "must be a function"), (lambda *_: np.ones(3), r"shape \(3,\)")):
        with pytest.raises(cu.ModelError, match=words):
            cu.Problem(squares, argmin=formula).solve()
    with pytest.raises(cu.SubproblemError, match="NaN"):
        cu.Problem(squares, argmin=lambda s, *_: s * np.nan).solve("tseng2")

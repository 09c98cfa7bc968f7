"""Inverses of slopes, by Newton's method and by its table, against formulas."""

import numpy as np
import pytest
from scipy import special

from cvxunify.functions.scalars import AbsPower, Exp, NegLog, Square, XLogX
from cvxunify.kernels.inversion import Inverter, Slopes, Table
from cvxunify.kernels.separable import Curve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def slopes(curves, lower=-np.inf, upper=np.inf):
    return Slopes(curves, np.array([lower]), np.array([upper]))


def pair(scalar, shift, weight=1.0):
    return [Curve(scalar, 1.0, 0.0, weight), Curve(scalar, -1.0, shift, weight)]


def of_barriers(y):
    nearer = 2 / (np.abs(y) + 2 + np.hypot(y, 2))
    return np.where(y < 0, nearer, 1 - nearer)


CASES = {
    "logit": (pair(XLogX(), 1.0), 0.0, 1.0, special.expit),
    "sinh": (pair(Exp(), 0.0, 0.5), -np.inf, np.inf, np.arcsinh),
    "barriers": (pair(NegLog(), 1.0), 0.0, 1.0, of_barriers),
    "cube": (pair(AbsPower(4.0), 0.0, 0.125), -np.inf, np.inf, np.cbrt),
}


@pytest.mark.parametrize("guess", [None, 500.0, -1e-200, np.nan])
@pytest.mark.parametrize("name", CASES)
def test_any_start_leads_to_the_root(name, guess):
    curves, lower, upper, exact = CASES[name]
    y = np.outer([-1, 1], np.logspace(-2, 60, 125)).ravel()
    x = slopes(curves, lower, upper).inverse(y, guess and np.full(len(y), guess))
    np.testing.assert_allclose(x, exact(y), rtol=1e-12, atol=1e-299)


@pytest.mark.parametrize("reach", [1e-3, 5.0, 300.0])
@pytest.mark.parametrize("name", CASES)
def test_a_table_answers_accurately_or_not_at_all(name, reach):
    curves, lower, upper, exact = CASES[name]
    inverter = Inverter(slopes(curves, lower, upper))
    y = np.random.default_rng(0).uniform(-reach, reach, 20_000)
    for each in (y, 3 * y):
        np.testing.assert_allclose(inverter(each, None), exact(each), rtol=2e-12, atol=1e-15)


def test_a_table_covers_ordinary_slopes_and_keeps_the_digits_of_tiny_ones():
    table = Table(
        slopes([Curve(Square(), 1.0, 0.0, 0.5), Curve(AbsPower(4.0), 1.0, 0.0, 0.25)]), 4.0
    )
    x = np.append(np.linspace(-1, 1, 999), 1e-40)
    np.testing.assert_allclose(table(x + x**3), x, rtol=1e-10)

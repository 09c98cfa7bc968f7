"""What the dual asks of an outer function, against definitions and finite differences."""

import numpy as np
import pytest

from cvxunify.functions.maxima import Largest, SortedL1, SortedSum
from cvxunify.functions.norms import norm
from cvxunify.functions.scalars import SQUARES, Huber, Logistic
from cvxunify.functions.separable import ABS, HINGE, NONPOSITIVE, ZERO, Separable
from cvxunify.kernels.dual.newton_system import times
from cvxunify.kernels.dual.outer import Epigraph, OfFunction

_WEIGHTS = np.array([[1.0, 2.0, 0.5], [1.0, 1.0, 1.0]])
ENTRYWISE = [ABS, HINGE, SQUARES, Separable(Huber(0.7)), Separable(Logistic())]
OF_ROWS = [norm(2), norm(np.inf), Largest()]
OUTERS = [
    *(OfFunction(each, 7, 1) for each in [*ENTRYWISE, ZERO, NONPOSITIVE]),
    *(OfFunction(each, 3, 4) for each in OF_ROWS),
    *(OfFunction(each(np.array([1, 1, 0.5, 0, 0])), 3, 5) for each in (SortedSum, SortedL1)),
    *(Epigraph(each, _WEIGHTS, 1) for each in ENTRYWISE),
    *(Epigraph(each, _WEIGHTS[:, :uses], 3) for each in OF_ROWS for uses in (1, 3)),
]
each_outer = pytest.mark.parametrize(
    "outer", OUTERS, ids=lambda outer: f"{type(outer).__name__} of {outer.function.name}"
)


def draws(outer):
    rng = np.random.default_rng(0)
    for scale in (0.3, 1.0, 3.0) * 3:
        step = np.tile(rng.uniform(0.3, 3, outer.count), outer.width)
        yield scale * rng.normal(size=outer.size), step, rng.normal(size=outer.size)


@each_outer
def test_an_ascent_step_ends_on_a_subgradient(outer):
    for point, step, _ in draws(outer):
        u = outer.ascend(point, 0 * point, step)
        y = (point - u) / step
        products = outer.rows(u * y).sum(axis=1)
        np.testing.assert_allclose(outer.values(y) + outer.conjugates(u), products, atol=1e-9)
        assert not outer.is_constraint or outer.violations(y).max() <= 1e-9


@each_outer
def test_its_derivative(outer):
    for point, step, change in draws(outer):
        u, moved = (outer.ascend(point + t * change, 0 * point, step) for t in (0.0, 1e-7))
        derivative = outer.derivative(point, step, u, u)
        np.testing.assert_allclose(times(derivative, change), (moved - u) / 1e-7, atol=1e-5)

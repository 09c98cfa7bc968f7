"""Nedić and Lee's average, and Devolder, Glineur and Nesterov's gradient step."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import (
    DEVIATIONS,
    GEOMETRIES,
    SIZE,
    SQUARES,
    Box,
    InEuclideanNorm,
    Inexact,
    Instance,
    assert_at_most,
    assert_follows,
    column,
    each,
    run,
    variations,
)
from scipy.optimize import brentq

import cvxunify as cu

STEPS, DGN = 150, "devolder_glineur_nesterov"
K = np.arange(STEPS)
WITH_EUCLIDEAN_FORMULA = variations(["euclidean"]) | variations(["entropy"], [False])
each_oracle = each("loss", {"exact": SQUARES, "inexact": Inexact()})


def nedic_lee(instance, a):
    x, points, steps = instance.x0, [], []
    for k in count():
        points.append(x)
        steps.append(a / np.sqrt(k + 1))
        z = instance.prox_step(x, instance.loss.slope(x), steps[-1], 1.0)
        yield x, z, np.average(points, axis=0, weights=1 / np.array(steps))
        x = z


@each("instance_of", variations())
def test_nedic_lee_follows_its_recurrence(instance_of):
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), "nedic_lee", 40)
    assert_follows(states, nedic_lee(instance, states[0].weight))


@each("instance_of", variations(composites=[False]))
@each("loss", {"exact": DEVIATIONS, "inexact": Inexact()})
def test_nedic_lee_has_a_rate_with_no_logarithm(loss, instance_of):
    """α_i (f(x_i) − f* − δ) ≤ ξ(x_i,x*) − ξ(x_{i+1},x*) + α_i²‖g_i‖²/2. Divide by α_i² and sum: the
    ξ come to at most max ξ/α_k², and Σ 1/α_i ≥ ⅔(k + 1)^(3/2)/a."""
    instance = instance_of(loss)
    states = run(instance.problem(), "nedic_lee", STEPS)
    a, M = states[0].weight, np.maximum.accumulate(instance.slope_norms(states))
    xi = np.array([instance.xi(x, instance.solution) for x in [instance.x0, *column(states, "z")]])
    delta, error = loss.delta(instance.x0), instance.error(column(states, "x_hat"))
    rate = 1.5 * (np.maximum.accumulate(xi[:-1]) / a + a * M**2 / 2) / np.sqrt(K + 1) + delta
    assert_at_most(error, rate)

    alpha = a / np.sqrt(K + 1)
    terms = -np.diff(xi) / alpha**2 + instance.slope_norms(states) ** 2 / 2
    summed = terms.cumsum() / (1 / alpha).cumsum() + delta
    report = cu.check(instance.problem(), "nedic_lee", steps=30, solution=instance.solution)
    at_solution = loss.lower(instance.solution, instance.solution) + delta
    assert_allclose(report.history["guarantee"] - at_solution, summed[:30], rtol=1e-7)


def euclidean_step(instance, x, slope, L):
    if isinstance(instance.geometry, Box):
        return instance.prox_step(x, slope, 1.0, L)
    v = x - slope / L
    level = brentq(lambda t: np.maximum(v - t, 0).sum() - 1, v.min() - 1, v.max(), xtol=1e-15)
    return np.maximum(v - level, 0)


def devolder_glineur_nesterov(instance, L):
    x, slopes = instance.x0, 0.0
    for k in count():
        slope = instance.loss.slope(x)
        y, slopes = euclidean_step(instance, x, slope, L), slopes + (k + 1) / 2 * slope
        z = instance.dual_step(slopes, (k + 1) * (k + 2) / 4, L)
        yield x, z, y
        x = y + 2 / (k + 3) * (z - y)


@each("instance_of", WITH_EUCLIDEAN_FORMULA)
@each_oracle
def test_devolder_glineur_nesterov_follows_its_recurrence_and_rate(loss, instance_of):
    """Theorem 5.1 (b′) reaches S_k (l_f + L/2 ‖· − x_k‖² + δ) at Method C's answer. The Euclidean
    norm is no larger there, and the gradient step minimises the result, so (51) follows."""
    instance = instance_of(InEuclideanNorm(loss))
    delta = loss.delta(instance.x0)
    L = Box.L * (2 if delta else 1)
    states = run(instance.problem(), DGN, STEPS)
    assert_follows(states[:25], devolder_glineur_nesterov(instance, L))
    S, x_hat = (K + 1) * (K + 2) / 4, column(states, "x_hat")
    assert_at_most(instance.f(x_hat), (column(states, "psi_min") + delta * S.cumsum()) / S)
    rate = L * instance.d(instance.solution) / S + (K + 3) * delta / 3
    assert_at_most(instance.error(x_hat), rate)


@each("instance_of", WITH_EUCLIDEAN_FORMULA)
def test_devolder_glineur_nesterov_adapts_without_L(instance_of):
    instance = instance_of(SQUARES)
    states = run(instance.problem(declare_L=False), DGN, 30)
    S = column(states, "total_weight")
    assert_at_most(instance.f(column(states, "x_hat")), column(states, "psi_min") / S)
    assert S[-1] > 30 * 31 / 8 / Box.L


def test_an_L_that_holds_only_in_the_norm_of_d_is_refused():
    x = cp.Variable(20)
    signs = np.resize([1.0, -1.0], 20)
    f = cu.Smooth(cp.square(signs @ x - 0.01) / 2, L=1)
    problem = cu.Problem(f, [cp.sum(x) == 1], prox_function=cu.Entropy(x))
    assert cu.check(problem, "nesterov", steps=5)
    with pytest.raises(cu.ModelError, match="too small in the Euclidean norm.* 20"):
        problem.solve(DGN)


def test_a_norm_below_the_euclidean_is_refused():
    x = cp.Variable(SIZE)
    d = cu.ProxFunction(cp.sum_squares(x) / 2, sigma=1, norm=np.inf)
    with pytest.raises(cu.ModelError, match="p ≤ 2"):
        cu.Problem(SQUARES.term(x, None), prox_function=d).solve(DGN)


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
def test_the_euclidean_step_keeps_to_the_domain_of_d(backend):
    x, target = cp.Variable(3), np.array([2.0, -1.0, 0.0])
    f = cu.Smooth(cp.sum_squares(x - target) / 2, L=1)
    problem = cu.Problem(f, [cp.sum(x) == 1], prox_function=cu.Entropy(x))
    assert_allclose(run(problem, DGN, 1, backend=backend)[0].x_hat, [1, 0, 0], atol=1e-4)


@each("geometry", GEOMETRIES)
def test_both_are_compared(geometry):
    instance = Instance(geometry, InEuclideanNorm())
    table = cu.compare(instance.problem(), ["nedic_lee", DGN], max_iter=200)
    errors = [instance.error(result.x) for result in table.results.values()]
    assert not table.errors and errors[0] < 1e-2 and errors[1] < 1e-5

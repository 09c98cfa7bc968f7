"""Ito and Fukuda's objects in plain NumPy, each beside the declaration that it stands for.

Functions of x take one point, or many as the rows of a matrix.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax, xlogy
from support import diabetes, reference, simplex

import cvxunify as cu

A, b = diabetes()
SIZE = A.shape[1]
ROUNDING = 1e-10

_COIN = np.random.default_rng(0).choice(["md", "da"], 1000).tolist()
MODELS = {"md": lambda k: "md", "da": lambda k: "da", "mix": _COIN.__getitem__}


def run(problem, method, steps, **options):
    return list(islice(problem.iterate(method, **options), steps))


def column(states, name):
    return np.array([getattr(state, name) for state in states])


def assert_at_most(left, right, tolerance=ROUNDING):
    """left ≤ right in every entry, up to a tolerance relative to their sizes."""
    excess = (left - right) / (1 + np.abs(left) + np.abs(right))
    assert np.all(excess <= tolerance), f"by {np.max(excess):.3g}, at {np.argmax(excess)}"


def assert_follows(states, recurrence, tolerance=ROUNDING):
    """The recurrence yields (x_k, z_k, x̂_k)."""
    expected = np.array(list(islice(recurrence, len(states))))
    for name, points in zip(("x", "z", "x_hat"), expected.swapaxes(0, 1), strict=True):
        assert_allclose(column(states, name), points, rtol=0, atol=tolerance, err_msg=name)


def beta_hats(steps):
    """(17), for k = −1, …, steps − 1."""
    values = [1.0, 1.0]
    while len(values) <= steps:
        values.append(values[-1] + 1 / values[-1])
    return np.array(values)


class Box:
    """d = ½‖x‖² and Ψ = 0.05‖x‖₁. The box excludes 0, so d − d(x0) is not ξ(x0,·)."""

    norm, dual_norm = 2, 2
    lower, upper = np.array([0.05, *[-0.1] * (SIZE - 1)]), np.full(SIZE, 0.3)
    start = np.linspace(0.25, -0.05, SIZE)
    L = np.linalg.norm(A, 2) ** 2

    def declare(self, x):
        return [x >= self.lower, x <= self.upper], None, 0.05 * cp.norm1(x)

    def d(self, x):
        return (x * x).sum(-1) / 2

    def mirror(self, x):
        return x

    def simple(self, x):
        return 0.05 * np.abs(x).sum(-1)

    def argmin(self, s, beta, weight):
        return self.into(-np.sign(s) * np.maximum(np.abs(s) - 0.05 * weight, 0) / beta)

    def into(self, x):
        return np.clip(x, self.lower, self.upper)

    def sample(self, rng):
        return self.into(rng.uniform(-0.4, 0.6, (100, SIZE)))


class Simplex:
    """d = Σ x log x, for which σ = 1 in the ℓ1 norm, and Ψ = 0.05 d."""

    norm, dual_norm = 1, np.inf
    start = np.arange(SIZE, 0, -1) / (SIZE * (SIZE + 1) / 2)
    L = np.abs(A.T @ A).max()

    def declare(self, x):
        return simplex(x), cu.Entropy(x), -0.05 * cp.sum(cp.entr(x))

    def d(self, x):
        return xlogy(x, x).sum(-1)

    def mirror(self, x):
        with np.errstate(divide="ignore"):
            return np.log(x) + 1

    def simple(self, x):
        return 0.05 * self.d(x)

    def argmin(self, s, beta, weight):
        return softmax(-s / (beta + 0.05 * weight))

    def into(self, x):
        return np.maximum(x, 0) / np.maximum(x, 0).sum()

    def sample(self, rng):
        return np.vstack([np.eye(SIZE), rng.dirichlet(np.ones(SIZE), 50)])


GEOMETRIES = {"euclidean": Box(), "entropy": Simplex()}


class Loss:
    """An objective with the linearisation as its lower model."""

    def lower(self, y, x):
        return self.value(y) + (x - y) @ self.slope(y)

    def delta(self, y):
        return 0.0

    def term(self, x, L):
        return cu.Smooth(self.expression(x), L)


@dataclass(frozen=True)
class Power(Loss):
    """Σ|Ax − b|^p / p, whose gradient is Hölder continuous with exponent p − 1."""

    p: float

    def value(self, x):
        return (np.abs(x @ A.T - b) ** self.p).sum(-1) / self.p

    def slope(self, y):
        residual = A @ y - b
        return A.T @ (np.sign(residual) * np.abs(residual) ** (self.p - 1))

    def expression(self, x):
        if self.p == 1:
            return cp.norm1(A @ x - b)
        if self.p == 2:
            return cp.sum_squares(A @ x - b) / 2
        return cp.sum(cp.power(cp.abs(A @ x - b), self.p)) / self.p

    def term(self, x, L):
        return super().term(x, L) if self.p == 2 else cu.Nonsmooth(self.expression(x))


SQUARES, DEVIATIONS = Power(2), Power(1)


@dataclass(frozen=True)
class Inexact(Loss):
    """Least squares, linearised at y + s instead of y. That is the oracle (8) with twice the L and
    δ = ‖As‖². Per point, both vary and the oracle reports them."""

    per_point: bool = False
    value, expression = SQUARES.value, SQUARES.expression

    def delta(self, y):
        return 1e-3 * (1 + self.per_point * np.sin(40 * y[2]) / 2)

    def local_constant(self, y, L):
        return 2 * L * (1 + self.per_point * np.cos(40 * y[3]) ** 2)

    def _shifted(self, y):
        shift = np.cos(10 * y + np.arange(SIZE))
        return y + shift * self.delta(y) ** 0.5 / np.linalg.norm(A @ shift)

    def slope(self, y):
        return SQUARES.slope(self._shifted(y))

    def lower(self, y, x):
        return SQUARES.lower(self._shifted(y), x)

    def term(self, x, L):
        def oracle(y):
            constants = (self.local_constant(y, L), self.delta(y)) if self.per_point else ()
            return self.lower(y, y), self.slope(y), *constants

        if self.per_point:
            return cu.Oracle(x, oracle)
        return cu.Oracle(x, oracle, L=L and 2 * L, delta=self.delta(np.zeros(SIZE)))


@dataclass(frozen=True)
class InEuclideanNorm(Loss):
    """A loss that declares its Euclidean L in every geometry. That L holds in the ℓ1 norm too."""

    loss: Loss = SQUARES
    value, expression = SQUARES.value, SQUARES.expression

    def slope(self, y):
        return self.loss.slope(y)

    def delta(self, y):
        return self.loss.delta(y)

    def term(self, x, L):
        return self.loss.term(x, L and Box.L)


@dataclass(frozen=True)
class Instance:
    """min loss + Ψ over Q, in a geometry with σ = 1."""

    geometry: Box | Simplex
    loss: Loss
    given_start: bool = False
    composite: bool = False

    def problem(self, declare_L=True):
        x = cp.Variable(SIZE)
        constraints, prox_function, simple = self.geometry.declare(x)
        objective = self.loss.term(x, self.geometry.L if declare_L else None)
        return cu.Problem(
            objective + cu.Simple(simple) if self.composite else objective,
            constraints,
            prox_function=prox_function,
            x0=self.x0 if self.given_start else None,
        )

    @cached_property
    def x0(self):
        geometry = self.geometry
        return geometry.start if self.given_start else geometry.argmin(np.zeros(SIZE), 1, 0)

    @property
    def solution(self):
        return _solution(self.geometry, self.loss, self.composite)

    def simple(self, x):
        return self.composite * self.geometry.simple(x)

    def f(self, x):
        return self.loss.value(x) + self.simple(x)

    def error(self, x):
        return self.f(x) - self.f(self.solution)

    def l_f(self, y, x):
        return self.loss.lower(y, x) + self.simple(x)

    @cached_property
    def _tilt(self):
        return self.given_start * self.geometry.mirror(self.x0)

    def d(self, x):
        return self.geometry.d(x) - self.geometry.d(self.x0) - (x - self.x0) @ self._tilt

    def l_d(self, z, x):
        return self.d(z) + (x - z) @ (self.geometry.mirror(z) - self._tilt)

    def xi(self, z, x):
        return self.d(x) - self.l_d(z, x)

    def prox_step(self, z, slope, weight, beta):
        """argmin over Q of weight·(⟨slope,x⟩ + Ψ(x)) + β ξ(z,x)."""
        s = weight * slope - beta * self.geometry.mirror(z)
        return self.geometry.argmin(s, beta, self.composite * weight)

    def dual_step(self, slope_sum, total_weight, beta):
        """argmin over Q of ⟨slope_sum,x⟩ + total_weight·Ψ(x) + β d(x)."""
        s = slope_sum - beta * self._tilt
        return self.geometry.argmin(s, beta, self.composite * total_weight)

    def slope_norms(self, states):
        slopes = [self.loss.slope(state.x) for state in states]
        return np.linalg.norm(slopes, self.geometry.dual_norm, axis=1)

    def l_d_at_solution(self, states):
        return np.array([self.l_d(state.z, self.solution) for state in states])

    def squared_distances(self, points):
        return np.linalg.norm(points - self.solution, self.geometry.norm, axis=-1) ** 2


@cache
def _solution(geometry, loss, composite):
    x = cp.Variable(SIZE)
    constraints, _, simple = geometry.declare(x)
    reference(loss.expression(x) + (simple if composite else 0), constraints)
    return geometry.into(x.value)


def replayed(instance, variant, states):
    """The steps of Nesterov's "primal", "dual" or "fast" universal method, with a run's own
    weights and with the subgradients at its test points."""
    x_hat = z = instance.x0
    slopes = total = 0.0
    for state in states:
        weight, total = state.weight, total + state.weight
        tau = weight / total
        x = (1 - tau) * x_hat + tau * z if variant == "fast" else z
        slope = instance.loss.slope(state.x)
        slopes = slopes + weight * slope
        stepped = instance.prox_step(z, slope, weight, 1.0)
        z = stepped if variant == "primal" else instance.dual_step(slopes, total, 1.0)
        x_hat = (1 - tau) * x_hat + tau * (stepped if variant == "fast" else z)
        yield x, z, x_hat


def variations(geometries=tuple(GEOMETRIES), composites=(False, True)):
    """Test ids, and for each a function from a loss to an instance."""
    return {
        f"{name}{'-x0' * start}{'-composite' * composite}": partial(
            Instance, GEOMETRIES[name], given_start=start, composite=composite
        )
        for name in geometries
        for start in (False, True)
        for composite in composites
    }


def each(name, cases):
    """Parametrise a test by the values of a dict, with its keys as the ids."""
    return pytest.mark.parametrize(name, cases.values(), ids=cases)

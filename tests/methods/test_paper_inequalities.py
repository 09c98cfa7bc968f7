"""Property A, (R_k) and the corollaries of Ito and Fukuda, at every step."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import (
    DEVIATIONS,
    GEOMETRIES,
    MODELS,
    ROUNDING,
    SIZE,
    SQUARES,
    A,
    Inexact,
    Instance,
    Loss,
    assert_at_most,
    b,
    beta_hats,
    column,
    each,
    run,
    variations,
)

import cvxunify as cu

STEPS = 40
K = np.arange(STEPS)
# A conic solver's z_k is good only to the square root of its accuracy in value, and Property A
# feels that error in full through l_d(z_k;·). (R_k) is held to rounding all the same.
SOLVER_POINT_ERROR = 1e-5

each_model = each("model", MODELS)
each_variation = each("instance_of", variations())
each_gradient_method = each("method", {"B": cu.ClassicalGradient, "C": cu.FastGradient})


def assert_property_a(instance, states, model, first_scaling, tolerance=ROUNDING):
    """Rebuild ψ_k by (26) and (27), as its values on the z_k and on a sample of Q."""
    sample = instance.geometry.sample(np.random.default_rng(0))
    points = np.vstack([column(states, "z"), sample, instance.solution, instance.x0])
    d = instance.d(points)
    z, beta, least = instance.x0, first_scaling, 0.0
    psi, models = beta * d, 0.0
    assert_allclose(states[0].x, z, atol=tolerance)  # (i)
    assert_at_most(0.0, psi)
    for k, state in enumerate(states):
        assert state.k == k and state.weight > 0 and state.scaling >= beta
        lower = state.weight * instance.l_f(state.x, points)
        smallest = least + lower + state.scaling * d - beta * instance.l_d(z, points)
        psi = smallest if model(k) == "md" else psi + lower + (state.scaling - beta) * d
        z, beta, least, models = state.z, state.scaling, psi[k], models + lower
        assert state.psi_min == pytest.approx(least, rel=tolerance, abs=tolerance)
        assert_at_most(least + beta * instance.xi(z, points), psi, tolerance)  # z_k minimises ψ_k
        assert_at_most(smallest, psi, tolerance)  # (ii)
        assert_at_most(state.psi_min, models + beta * instance.l_d(z, points), tolerance)  # (iii)


def assert_relation(instance, states, C, values=None):
    """(R_k) and Lemma 3.4, for f(x̂_k) or for other values that are claimed to satisfy them."""
    S = column(states, "total_weight")
    values = instance.f(column(states, "x_hat")) if values is None else values
    assert_allclose(S, column(states, "weight").cumsum(), rtol=ROUNDING)
    assert_at_most(values, (column(states, "psi_min") + C) / S)
    bound = (column(states, "scaling") * instance.l_d_at_solution(states) + C) / S
    assert_at_most(values - instance.f(instance.solution), bound)


def averaged(states, values):
    weights = column(states, "weight")
    return ((weights * values.T).cumsum(-1) / weights.cumsum()).T


def subgradient_errors(instance, states, first_scaling):
    """C_k of (32). A Ψ is met at z_k but charged at z_{k−1}, which adds the difference."""
    weights, z = column(states, "weight"), np.vstack([instance.x0, column(states, "z")])
    earlier_scalings = np.append(first_scaling, column(states, "scaling")[:-1])
    squares = (weights * instance.slope_norms(states)) ** 2 / (2 * earlier_scalings)
    return (squares - weights * np.diff(instance.simple(z))).cumsum()


def oracle_errors(method, states, deltas):
    """C_k of Corollary 5.2."""
    factor = "weight" if method is cu.ClassicalGradient else "total_weight"
    return (column(states, factor) * deltas).cumsum()


def deltas_at(instance, states, name):
    return np.array([instance.loss.delta(point) for point in column(states, name)])


def assert_within_balls(instance, states, squared_radii):
    """z_k, x_{k+1} and x̂_k lie in the k-th ball. The radii start at k = −1, with z_{−1} = x_0."""
    assert_at_most(instance.squared_distances(column(states, "z")), squared_radii[1:])
    assert_at_most(instance.squared_distances(column(states, "x")), squared_radii[:-1])
    assert_at_most(instance.squared_distances(column(states, "x_hat")), squared_radii[1:])


@each_variation
@each_model
@pytest.mark.parametrize("variant", ["a", "b"])
def test_corollary_4_3_for_irregular_schedules(variant, model, instance_of):
    instance = instance_of(DEVIATIONS)
    method = cu.Subgradient(variant, model, lambda k: 1.5 + np.sin(k), lambda k: 60 + 9 * (k // 3))
    states = run(instance.problem(), method, STEPS)
    assert_allclose(column(states, "weight"), 1.5 + np.sin(K))
    assert_allclose(column(states, "scaling"), 60 + 9 * (K // 3))
    assert_property_a(instance, states, model, first_scaling=51)

    x, x_hat = column(states, "x"), column(states, "x_hat")
    earlier_z = np.vstack([instance.x0, column(states, "z")[:-1]])
    assert_allclose(x_hat, averaged(states, earlier_z), atol=ROUNDING)  # (35) and (36)
    assert_allclose(x, earlier_z if variant == "a" else x_hat, atol=ROUNDING)
    C = subgradient_errors(instance, states, first_scaling=51)
    assert_relation(instance, states, C)
    if variant == "a":
        assert_relation(instance, states, C, averaged(states, instance.f(x)))  # (33) and (37)


RATE = (0.5 + np.sqrt(2 * K + 1)) / (K + 1)


def test_beta_hat_is_17_and_satisfies_38_and_39():
    values = np.array([cu.beta_hat(k) for k in range(-1, STEPS)])
    assert_allclose(values, beta_hats(STEPS))
    assert_allclose(values[1:], (1 / values[:-1]).cumsum())
    assert_at_most(np.sqrt(2 * K + 1), values[1:])
    assert_at_most(values[1:], 1 / (1 + np.sqrt(3)) + np.sqrt(2 * K + 1))


@each("instance_of", variations(composites=[False]))
@each_model
@pytest.mark.parametrize("variant", ["a", "b"])
def test_corollary_4_4_for_simple_averages(variant, model, instance_of):
    instance, gamma = instance_of(DEVIATIONS), 30.0
    method = cu.Subgradient(variant, model, weights=1, scaling=lambda k: gamma * cu.beta_hat(k))
    states = run(instance.problem(), method, STEPS)
    M = np.maximum.accumulate(instance.slope_norms(states))
    bound = (gamma * instance.l_d_at_solution(states) + M**2 / (2 * gamma)) * RATE
    assert_at_most(instance.error(column(states, "x_hat")), bound)  # (40)
    radii = 2 * instance.d(instance.solution) + np.append(0, M / gamma) ** 2
    assert_within_balls(instance, states, radii)  # (41)
    assert_at_most(instance.squared_distances(column(states, "x_hat")), radii[:-1])


@each("instance_of", variations(composites=[False]))
@each_model
def test_corollary_4_4_for_weighted_averages(model, instance_of):
    instance, rho = instance_of(DEVIATIONS), 0.3
    method = cu.Subgradient("a", model, "normalized", lambda k: cu.beta_hat(k) / rho)
    states = run(instance.problem(), method, STEPS)
    norms = instance.slope_norms(states)
    assert_allclose(column(states, "weight"), 1 / norms, rtol=ROUNDING)
    assert_property_a(instance, states, model, first_scaling=1 / rho)
    assert_relation(instance, states, subgradient_errors(instance, states, 1 / rho))
    bound = np.maximum.accumulate(norms) * (instance.l_d_at_solution(states) / rho + rho / 2) * RATE
    assert_at_most(instance.error(column(states, "x_hat")), bound)  # (42)
    radii = np.full(STEPS + 1, 2 * instance.d(instance.solution) + rho**2)
    assert_within_balls(instance, states, radii)  # (43)


def test_weighted_averages_are_refused_where_they_are_circular():
    with pytest.raises(cu.ModelError, match="circular.*x_k depends on λ_k"):
        cu.Subgradient("b", weights="normalized")


@each_variation
@each_model
@each_gradient_method
def test_corollary_5_2_for_irregular_schedules(method, model, instance_of):
    instance, fast = instance_of(SQUARES), method is cu.FastGradient
    L = instance.geometry.L
    weights = (0.7 + 0.3 * np.cos(K)) * ((K + 2) / 3 if fast else 1)
    states = run(
        instance.problem(), method(model, weights.item, lambda k: L * (1 + (k + 1) // 4)), STEPS
    )
    S = weights.cumsum()
    assert_at_most(weights**2 / S if fast else weights, 1 + K // 4)  # the corollary's premise
    assert_allclose(column(states, "weight"), weights)
    assert_property_a(instance, states, model, first_scaling=L)

    z, x_hat = column(states, "z"), column(states, "x_hat")
    tau = (weights / S)[1:, None] if fast else 1
    assert_allclose(x_hat, averaged(states, z), atol=ROUNDING)
    assert_allclose(column(states, "x")[1:], (1 - tau) * x_hat[:-1] + tau * z[:-1], atol=ROUNDING)
    assert_relation(instance, states, 0.0)
    if not fast:
        assert_relation(instance, states, 0.0, averaged(states, instance.f(z)))  # (44) and (45)


@each_variation
@each_model
@each_gradient_method
@each("loss", {"exact": SQUARES, "inexact": Inexact()})
def test_corollary_5_3(loss, method, model, instance_of):
    instance = instance_of(loss)
    delta = loss.delta(instance.x0)
    L = instance.geometry.L * (2 if delta else 1)
    states = run(instance.problem(), method(model), STEPS)
    assert_allclose(column(states, "scaling"), L)
    assert_property_a(instance, states, model, first_scaling=L)
    assert_relation(instance, states, oracle_errors(method, states, delta))

    l_d, k = instance.l_d_at_solution(states), np.arange(-1, STEPS)
    if method is cu.ClassicalGradient:
        weights, bound = 1.0, L * l_d / (K + 1) + delta  # (49)
        growth = 2 * delta / L * (k + 1)  # (50)
        assert_at_most(averaged(states, instance.error(column(states, "z"))), bound)
    else:
        weights, bound = (
            (K + 1) / 2,
            4 * L * l_d / ((K + 1) * (K + 2)) + (K + 3) * delta / 3,
        )  # (51)
        growth = delta / (6 * L) * (k + 1) * (k + 2) * (k + 3)  # (52)
    assert_allclose(column(states, "weight"), weights)
    assert_at_most(instance.error(column(states, "x_hat")), bound)
    assert_within_balls(instance, states, 2 * instance.d(instance.solution) + growth)


@each_variation
@each_model
@each_gradient_method
def test_adaptive_weights_keep_the_relation_with_no_constant_known(method, model, instance_of):
    instance = instance_of(SQUARES)
    states = run(instance.problem(declare_L=False), method(model), 30)
    assert_property_a(instance, states, model, first_scaling=1.0)
    assert_relation(instance, states, 0.0)
    # (R_k) alone would also hold for weights that collapse.
    k = np.arange(30)
    known = (k + 1) * (1 if method is cu.ClassicalGradient else (k + 2) / 4) / instance.geometry.L
    assert_at_most(known[5:] / 2, column(states, "total_weight")[5:])


@each("geometry", GEOMETRIES)
@each_model
@each_gradient_method
def test_corollary_5_2_with_constants_given_point_by_point(method, model, geometry):
    instance = Instance(geometry, Inexact(per_point=True), composite=True)
    fast = method is cu.FastGradient
    largest_L = 4 * geometry.L
    chosen = method(model, lambda k: (k + 1) / 2, largest_L) if fast else method(model)
    states = run(instance.problem(), chosen, STEPS)
    if not fast:
        local = [instance.loss.local_constant(state.x, geometry.L) for state in states]
        assert_allclose(1 / column(states, "weight"), local)
    assert_property_a(instance, states, model, first_scaling=largest_L if fast else 1.0)
    assert_relation(
        instance, states, oracle_errors(method, states, deltas_at(instance, states, "x"))
    )


@each("geometry", GEOMETRIES)
@each_model
@each_gradient_method
def test_adaptive_weights_on_an_inexact_oracle_pay_its_error_twice(method, model, geometry):
    """The step test sees only the oracle's value at the tested point, which may be δ too low."""
    instance = Instance(geometry, Inexact())
    states = run(instance.problem(declare_L=False), method(model), 30)
    assert_property_a(instance, states, model, first_scaling=1.0)
    twice = 2 * deltas_at(instance, states, "x")
    assert_relation(instance, states, oracle_errors(method, states, twice))


@pytest.mark.parametrize("model", ["md", "da"])
def test_method_b_levels_off_while_method_c_accumulates_error(model):
    """f = ½h‖x‖² is linearised a little way from y, in a direction that drives a rotation."""
    h, shift, steps = 0.01, 0.1, 1500
    delta = h * shift**2 / (2 * (1 - h))  # the largest ½h‖x − y − s‖² − ½‖x − y‖²
    turn = np.array([[-1.0, 1.0], [-1.0, -1.0]]) / np.sqrt(2)

    def oracle(y):
        at = y + shift * turn @ y / np.linalg.norm(y)
        return h * (at @ y - at @ at / 2), h * at

    problem = cu.Problem(cu.Oracle(cp.Variable(2), oracle, L=1, delta=delta), x0=[shift, 0.0])
    slow = run(problem, cu.ClassicalGradient(model), steps)
    fast = run(problem, cu.FastGradient(model), steps)
    k, d = np.arange(steps), shift**2 / 2

    level = h / 2 * (column(slow, "z") ** 2).sum(axis=1)
    assert_at_most(level.cumsum() / (k + 1), d / (k + 1) + delta)  # (49)
    assert_allclose(level[1000:], level[-1], rtol=1e-3)
    assert delta / 4 < level[-1] < delta

    error = h / 2 * (column(fast, "x_hat") ** 2).sum(axis=1)
    assert_at_most(error, 4 * d / ((k + 1) * (k + 2)) + (k + 3) * delta / 3)  # (51)
    assert np.all(np.diff(error[100::100]) > 0)
    assert error[-1] > 20 * delta


GROUPS = [slice(start, None, 4) for start in range(4)]


@dataclass(frozen=True)
class WorstGroups(Loss):
    """The mean of the `count` largest of four groups' squared errors: a Max, or else a Saddle."""

    count: int

    def _of_largest(self, per_group):
        return np.sort(per_group, axis=0)[-self.count :].mean(axis=0)

    def value(self, x):
        return self._of_largest([((x @ A[g].T - b[g]) ** 2).sum(-1) / 2 for g in GROUPS])

    def lower(self, y, x):
        r, change = A @ y - b, (x - y) @ A.T
        return self._of_largest([r[g] @ r[g] / 2 + change[..., g] @ r[g] for g in GROUPS])

    def _errors(self, x):
        return [cp.sum_squares(A[g] @ x - b[g]) / 2 for g in GROUPS]

    def expression(self, x):
        return cp.sum_largest(cp.hstack(self._errors(x)), self.count) / self.count

    def term(self, x, L):
        if self.count == 1:
            return cu.Max(self._errors(x), L)
        u = cp.Variable(len(GROUPS), nonneg=True)
        phi = u @ cp.hstack(self._errors(x))
        return cu.Saddle(phi, u, [cp.sum(u) == 1, u <= 1 / self.count], L)


class PartlyCurved(Loss):
    """Least squares, with a model of the user's that keeps the curvature of the first 50 rows."""

    value, expression = SQUARES.value, SQUARES.expression

    def lower(self, y, x):
        return SQUARES.lower(y, x) + (((x - y) @ A[:50].T) ** 2).sum(-1) / 2

    def term(self, x, L):
        y = cp.Parameter(SIZE)
        tangent = self.expression(y) + (A.T @ (A @ y - b)) @ (x - y)
        model = tangent + cp.sum_squares(A[:50] @ (x - y)) / 2
        return cu.LowerModel(self.expression(x), model, at=y, L=L)


@dataclass(frozen=True)
class Mean(Loss):
    parts: tuple

    def value(self, x):
        return sum(part.value(x) for part in self.parts) / len(self.parts)

    def lower(self, y, x):
        return sum(part.lower(y, x) for part in self.parts) / len(self.parts)

    def expression(self, x):
        return sum(part.expression(x) for part in self.parts) / len(self.parts)

    def term(self, x, L):
        return sum(part.term(x, L) for part in self.parts) / len(self.parts)


STRUCTURES = {"max": WorstGroups(1), "saddle": WorstGroups(2), "lower_model": PartlyCurved()}
STRUCTURES["all_three"] = Mean(tuple(STRUCTURES.values()))


@each("loss", STRUCTURES)
@each("model", {"md": MODELS["md"], "da": MODELS["da"], "window": cu.window(4)})
@each_gradient_method
@pytest.mark.parametrize(("geometry", "declare_L"), [("euclidean", False), ("entropy", True)])
def test_every_structure_keeps_the_relation(geometry, declare_L, method, model, loss):
    instance = Instance(GEOMETRIES[geometry], loss, composite=geometry == "euclidean")
    states = run(instance.problem(declare_L), method(model), 10)
    first_scaling = instance.geometry.L if declare_L else 1.0
    assert_property_a(instance, states, model, first_scaling, SOLVER_POINT_ERROR)
    assert_relation(instance, states, 0.0)


def test_a_window_opens_with_an_md_step():
    assert [cu.window(3)(k) for k in range(7)] == ["md", "da", "da", "md", "da", "da", "md"]

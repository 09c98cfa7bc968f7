"""The published recurrences, written out, against the named methods iterate by iterate.

Each recurrence yields (x_k, z_k, x̂_k). The sources are listed in docs/methods.md.
"""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from paper import (
    DEVIATIONS,
    GEOMETRIES,
    ROUNDING,
    SIZE,
    SQUARES,
    A,
    Inexact,
    Instance,
    assert_follows,
    b,
    beta_hats,
    column,
    each,
    replayed,
    run,
    variations,
)

import cvxunify as cu

STEPS = 40
K = np.arange(STEPS)

each_variation = each("instance_of", variations())
each_euclidean_variation = each("instance_of", variations(["euclidean"]))


def mirror_descent(instance, weights):
    """(10). With a Ψ, it is composite mirror descent."""
    x, tested = instance.x0, []
    for k, weight in enumerate(weights):
        z = instance.prox_step(x, instance.loss.slope(x), weight, 1.0)
        tested.append(x)
        yield x, z, np.average(tested, axis=0, weights=weights[: k + 1])
        x = z


def dual_averaging(instance, scalings):
    """(13), with λ_k = 1. With a Ψ, it is regularised dual averaging."""
    x, slopes, tested = instance.x0, 0.0, []
    for k, beta in enumerate(scalings):
        slopes = slopes + instance.loss.slope(x)
        z = instance.dual_step(slopes, k + 1, beta)
        tested.append(x)
        yield x, z, np.mean(tested, axis=0)
        x = z


def default_gamma(instance):
    """M/(√2 R), from the stand-ins for M and R that docs/methods.md gives."""
    x0, geometry = instance.x0, instance.geometry
    M = np.linalg.norm(instance.loss.slope(x0), geometry.dual_norm)
    R = np.linalg.norm(x0, geometry.norm)
    if geometry is GEOMETRIES["euclidean"]:
        R = max(R, instance.loss.value(x0) / M)
    return M / (np.sqrt(2) * R)


def default_scalings(instance, steps=STEPS):
    """β_k for k ≥ 0."""
    return default_gamma(instance) * beta_hats(steps)[1:]


@each_variation
def test_mirror_descent_is_10(instance_of):
    instance = instance_of(DEVIATIONS)
    weights = 1 / (default_gamma(instance) * np.sqrt(K + 1))
    states = run(instance.problem(), "mirror_descent", STEPS)
    assert_follows(states, mirror_descent(instance, weights))


@each_variation
def test_method_a_with_a_constant_weight_is_mirror_descent_for_a_fixed_horizon(instance_of):
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), cu.Subgradient(weights=0.02, scaling=1), STEPS)
    assert_follows(states, mirror_descent(instance, np.full(STEPS, 0.02)))


@each_variation
def test_extended_mirror_descent_is_method_a_1(instance_of):
    instance = instance_of(DEVIATIONS)

    def recurrence():
        x, tested, scalings = instance.x0, [], default_gamma(instance) * beta_hats(STEPS)
        for before, beta in zip(scalings, scalings[1:], strict=False):
            slope_of_d = instance.l_d(x, np.eye(SIZE)) - instance.l_d(x, np.zeros(SIZE))
            z = instance.dual_step(instance.loss.slope(x) - before * slope_of_d, 1, beta)
            tested.append(x)
            yield x, z, np.mean(tested, axis=0)
            x = z

    assert_follows(run(instance.problem(), "extended_mirror_descent", STEPS), recurrence())


@each_variation
def test_dual_averaging_is_13(instance_of):
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), "dual_averaging", STEPS)
    assert_follows(states, dual_averaging(instance, default_scalings(instance)))


@each_variation
def test_method_a_with_square_root_scalings_is_regularised_dual_averaging(instance_of):
    instance = instance_of(DEVIATIONS)
    method = cu.Subgradient(model="da", weights=1, scaling=lambda k: 20 * max(k + 1, 1) ** 0.5)
    states = run(instance.problem(), method, STEPS)
    assert_follows(states, dual_averaging(instance, 20 * np.sqrt(K + 1)))


@each_variation
def test_double_averaging_is_18(instance_of):
    instance = instance_of(DEVIATIONS)

    def recurrence():
        x, slopes = instance.x0, 0.0
        for k, beta in enumerate(default_scalings(instance)):
            slopes = slopes + instance.loss.slope(x)
            z, tau = instance.dual_step(slopes, k + 1, beta), 1 / (k + 2)
            yield x, z, x
            x = (1 - tau) * x + tau * z

    assert_follows(run(instance.problem(), "double_averaging", STEPS), recurrence())


@each_variation
def test_triple_averaging_is_nesterov_and_shikhmans(instance_of):
    instance = instance_of(DEVIATIONS)

    def recurrence():
        x, slopes, gamma = instance.x0, 0.0, default_scalings(instance, STEPS + 1)
        for t in count():
            slopes = slopes + instance.loss.slope(x)
            forecast = instance.dual_step(slopes, t + 1, gamma[t])
            yield x, forecast, x
            share, tau = gamma[t] / gamma[t + 1], 1 / (t + 2)
            x = (1 - tau) * x + tau * (share * forecast + (1 - share) * instance.x0)

    assert_follows(run(instance.problem(), "triple_averaging", STEPS), recurrence())


@each_variation
def test_sliding_averaging_averages_the_later_half_of_mirror_descent(instance_of):
    instance = instance_of(DEVIATIONS)
    weights = 1 / (default_gamma(instance) * np.sqrt(K + 1))

    def recurrence():
        tested = []
        for k, (x, z, _) in enumerate(mirror_descent(instance, weights)):
            tested.append(x)
            later = slice((k + 1) // 2, k + 1)
            yield x, z, np.average(tested[later], axis=0, weights=weights[later])

    assert_follows(run(instance.problem(), "sliding_averaging", STEPS), recurrence())


def test_a_sliding_average_keeps_no_trace_of_the_points_that_left_it():
    """Their rounding error would put x̂_k outside Q once the later points rest on a face."""
    x = cp.Variable(SIZE)
    problem = cu.Problem(cu.Nonsmooth(cp.norm1(x + 0.1)), [x >= 0], x0=np.linspace(1, 9, SIZE))
    states = run(problem, "sliding_averaging", STEPS)
    assert not column(states, "x")[STEPS // 2 - 1 :].any()
    assert not states[-1].x_hat.any()
    assert column(states, "x_hat").min() >= 0


def classical_gradient(instance, model, constant_at):
    """Section 5.3: steps of length 1/L(x_k), from x_k or added up from x_0."""
    x, slopes, weights, landed = instance.x0, 0.0, [], []
    while True:
        slope = instance.loss.slope(x)
        weights.append(1 / constant_at(x))
        slopes = slopes + weights[-1] * slope
        if model == "primal":
            landed.append(instance.prox_step(x, slope, weights[-1], 1.0))
        else:
            landed.append(instance.dual_step(slopes, sum(weights), 1.0))
        yield x, landed[-1], np.average(landed, axis=0, weights=weights)
        x = landed[-1]


@each_variation
@pytest.mark.parametrize("model", ["primal", "dual"])
def test_method_b_is_nesterovs_primal_and_dual_gradient_method(model, instance_of):
    instance = instance_of(SQUARES)
    states = run(instance.problem(), f"{model}_gradient", STEPS)
    assert_follows(states, classical_gradient(instance, model, lambda x: instance.geometry.L))


@pytest.mark.parametrize("per_point", [False, True])
@pytest.mark.parametrize("model", ["primal", "dual"])
def test_method_b_on_an_inexact_oracle_is_devolder_glineur_and_nesterovs(model, per_point):
    box, oracle = GEOMETRIES["euclidean"], Inexact(per_point)
    instance = Instance(box, oracle, given_start=True)
    expected = classical_gradient(instance, model, lambda x: oracle.local_constant(x, box.L))
    assert_follows(run(instance.problem(), f"{model}_gradient", STEPS), expected)


def nesterov(instance, L):
    """(19)."""
    x_hat = z = instance.x0
    slopes = total = 0.0
    for k in count():
        weight = (k + 1) / 2
        total += weight
        tau = weight / total
        x = (1 - tau) * x_hat + tau * z
        slope = instance.loss.slope(x)
        x_hat = (1 - tau) * x_hat + tau * instance.prox_step(z, slope, weight, L)
        slopes = slopes + weight * slope
        z = instance.dual_step(slopes, total, L)
        yield x, z, x_hat


@each_variation
@each("loss", {"exact": SQUARES, "inexact": Inexact()})
def test_nesterov_is_19(loss, instance_of):
    instance = instance_of(loss)
    L = instance.geometry.L * (1 if loss is SQUARES else 2)
    assert_follows(run(instance.problem(), "nesterov", STEPS), nesterov(instance, L))


def tseng_weights():
    weight = 1.0
    while True:
        yield weight
        weight = (1 + np.sqrt(1 + 4 * weight**2)) / 2


@each_variation
@pytest.mark.parametrize("name", ["tseng2", "tseng3"])
def test_tsengs_methods_are_20_and_21(name, instance_of):
    instance = instance_of(SQUARES)

    def recurrence():
        x_hat = z = instance.x0
        slopes, total, L = 0.0, 0.0, instance.geometry.L
        for weight in tseng_weights():
            total += weight
            tau = weight / total
            x = (1 - tau) * x_hat + tau * z
            slope = instance.loss.slope(x)
            slopes = slopes + weight * slope
            if name == "tseng2":
                z = instance.prox_step(z, slope, weight, L)
            else:
                z = instance.dual_step(slopes, total, L)
            x_hat = (1 - tau) * x_hat + tau * z
            yield x, z, x_hat

    assert_follows(run(instance.problem(), name, STEPS), recurrence())


def gradient_step(instance, y):
    return instance.prox_step(y, instance.loss.slope(y), 1.0, instance.geometry.L)


@each_euclidean_variation
def test_fista_is_beck_and_teboulles(instance_of):
    instance = instance_of(SQUARES)

    def recurrence():
        before = y = instance.x0
        t = 1.0
        while True:
            x, next_t = gradient_step(instance, y), (1 + np.sqrt(1 + 4 * t * t)) / 2
            yield y, before + t * (x - before), x
            y, before, t = x + (t - 1) / next_t * (x - before), x, next_t

    assert_follows(run(instance.problem(), "fista", STEPS), recurrence())


@each_euclidean_variation
def test_lan_lu_monteiro_is_as_tfocs_states_it(instance_of):
    instance = instance_of(SQUARES)

    def recurrence():
        x = z = instance.x0
        theta = 1.0
        while True:
            y = (1 - theta) * x + theta * z
            x = gradient_step(instance, y)
            z = instance.prox_step(z, instance.loss.slope(y), 1.0, theta * instance.geometry.L)
            yield y, z, x
            theta = 2 / (1 + np.sqrt(1 + 4 / theta**2))

    assert_follows(run(instance.problem(), "lan_lu_monteiro", STEPS), recurrence())


@pytest.mark.parametrize("name", ["fista", "estimate_sequence", "lan_lu_monteiro"])
def test_methods_with_a_euclidean_step_refuse_entropy(name):
    with pytest.raises(cu.ModelError, match="quadratic prox-function"):
        run(Instance(GEOMETRIES["entropy"], SQUARES).problem(), name, 1)


@each_variation
def test_auslender_teboulle_is_their_improved_interior_algorithm_with_c_equal_to_L(instance_of):
    instance = instance_of(SQUARES)

    def recurrence():
        x = z = instance.x0
        c, step = instance.geometry.L, 1 / instance.geometry.L
        while True:
            alpha = (np.sqrt((c * step) ** 2 + 4 * c * step) - c * step) / 2
            y, c = (1 - alpha) * x + alpha * z, (1 - alpha) * c
            z = instance.prox_step(z, instance.loss.slope(y), alpha / c, 1.0)
            x = (1 - alpha) * x + alpha * z
            yield y, z, x

    assert_follows(run(instance.problem(), "auslender_teboulle", STEPS), recurrence())


@each(
    "prox_function",
    {
        "default": lambda x: None,
        "stated": cu.Euclidean,
        "scaled": lambda x: cu.ProxFunction(2 * cp.sum_squares(x), sigma=4),
    },
)
def test_estimate_sequence_is_nesterovs_scheme_with_gamma_0_equal_to_L(prox_function):
    mu, *_, L = np.linalg.eigvalsh(A.T @ A)
    x0 = np.linspace(-1, 1, SIZE)

    def recurrence():
        x, v, gamma = x0, x0, L
        while True:
            alpha = np.roots([L, gamma - mu, -gamma]).max()
            next_gamma = (1 - alpha) * gamma + alpha * mu
            y = (alpha * gamma * v + next_gamma * x) / (gamma + alpha * mu)
            slope = SQUARES.slope(y)
            v = ((1 - alpha) * gamma * v + alpha * mu * y - alpha * slope) / next_gamma
            x, gamma = y - slope / L, next_gamma
            yield y, v, x

    x = cp.Variable(SIZE)
    f = cu.Smooth(cp.sum_squares(A @ x - b) / 2, L, mu=mu)
    problem = cu.Problem(f, prox_function=prox_function(x), x0=x0)
    assert_follows(run(problem, "estimate_sequence", STEPS), recurrence())


@each_variation
def test_method_c_with_a_constant_scaling_is_ac_sa_for_a_fixed_horizon(instance_of):
    """Lan's form of Ghadimi and Lan's method, with α_t = 2/(t + 1) and γ_t = ct."""
    instance, c = instance_of(DEVIATIONS), 1e-3

    def recurrence():
        aggregate = x = instance.x0
        for t in count(1):
            alpha = 2 / (t + 1)
            middle = (1 - alpha) * aggregate + alpha * x
            x = instance.prox_step(x, instance.loss.slope(middle), c * t, 1.0)
            aggregate = (1 - alpha) * aggregate + alpha * x
            yield middle, x, aggregate

    method = cu.FastGradient("md", weights=lambda k: k + 1, scaling=1 / c)
    assert_follows(run(instance.problem(), method, STEPS), recurrence())


@each_euclidean_variation
@pytest.mark.parametrize("variant", ["primal", "dual", "fast"])
def test_universal_methods_take_the_published_steps_and_pass_their_test(variant, instance_of):
    """The search for the curvature H is the library's own, so H is read off the weights."""
    instance, epsilon = instance_of(DEVIATIONS), 0.1
    states = run(instance.problem(), cu.Universal(variant, epsilon), STEPS)
    assert_follows(states, replayed(instance, variant, states))
    for state in states:
        share = state.weight / state.total_weight if variant == "fast" else 1.0
        u, H = state.x_hat if variant == "fast" else state.z, 1 / (state.weight * share)
        allowed = H / 2 * (u - state.x) @ (u - state.x) + epsilon * share / 2
        assert instance.f(u) <= instance.l_f(state.x, u) + allowed + ROUNDING

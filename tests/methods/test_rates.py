"""Each named method against its bound, at every step. The sources are in docs/methods.md."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import (
    DEVIATIONS,
    GEOMETRIES,
    SIZE,
    SQUARES,
    A,
    Inexact,
    Instance,
    Loss,
    Power,
    assert_at_most,
    b,
    beta_hats,
    column,
    each,
    run,
    variations,
)
from scipy.special import kl_div
from support import reference, simplex

import cvxunify as cu

STEPS = 150
K = np.arange(STEPS)

each_variation = each("instance_of", variations())
each_plain_variation = each("instance_of", variations(composites=[False]))
each_euclidean_variation = each("instance_of", variations(["euclidean"]))


def errors(instance, states):
    return instance.error(column(states, "x_hat"))


def distance_from_start(instance):
    return instance.xi(instance.x0, instance.solution)


@each_plain_variation
def test_mirror_descent_meets_11(instance_of):
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), "mirror_descent", STEPS)
    weights = column(states, "weight")
    squares = ((weights * instance.slope_norms(states)) ** 2).cumsum() / 2
    bound = (distance_from_start(instance) + squares) / weights.cumsum()
    assert_at_most(errors(instance, states), bound)


@each_plain_variation
@pytest.mark.parametrize("name", ["extended_mirror_descent", "dual_averaging", "double_averaging"])
def test_averaging_methods_meet_16(name, instance_of):
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), name, STEPS)
    scalings = states[0].scaling * beta_hats(STEPS)
    squares = (instance.slope_norms(states) ** 2 / scalings[:-1]).cumsum() / 2
    bound = (scalings[1:] * instance.d(instance.solution) + squares) / (K + 1)
    assert_at_most(errors(instance, states), bound)


@each_plain_variation
def test_triple_averaging_meets_16_with_the_newer_scaling(instance_of):
    """Derived, not published: ψ_{k−1} + (β_k − β_{k−1})d grows like ½β_k‖·‖² around the point
    that x_k moves towards, so β_k replaces β_{k−1} in (32)."""
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), "triple_averaging", STEPS)
    scalings = column(states, "scaling")
    C = (instance.slope_norms(states) ** 2 / scalings).cumsum() / 2
    assert_at_most((K + 1) * instance.f(column(states, "x")), column(states, "psi_min") + C)
    bound = (scalings * instance.d(instance.solution) + C) / (K + 1)
    assert_at_most(errors(instance, states), bound)


@each_plain_variation
def test_sliding_averaging_meets_the_bound_for_its_window(instance_of):
    """Theorem 4.1 of Lan's book, with the constant that its proof gives for exact subgradients."""
    instance = instance_of(DEVIATIONS)
    states = run(instance.problem(), "sliding_averaging", STEPS)
    weights, norms = column(states, "weight"), instance.slope_norms(states)
    for k, error in enumerate(errors(instance, states)):
        window = slice((k + 1) // 2, k + 1)
        distance = instance.xi(states[window.start].x, instance.solution)
        squares = ((weights * norms)[window] ** 2).sum() / 2
        assert_at_most(error, (distance + squares) / weights[window].sum())


@each("instance_of", variations(composites=[True]))
@pytest.mark.parametrize("model", ["md", "da"])
def test_composite_mirror_descent_and_regularised_dual_averaging(model, instance_of):
    """Propositions 2 and 3 of Duchi, Hazan and Singer. They start where Ψ is least; the term
    Ψ(x_0) − Ψ(z_k) for any other start, and the bound for entropy, are derived."""
    instance, beta = instance_of(DEVIATIONS), 100.0
    states = run(instance.problem(), cu.Subgradient("a", model, 1, beta), STEPS)
    regret = instance.error(column(states, "x")).cumsum()
    squares = (instance.slope_norms(states) ** 2).cumsum() / (2 * beta)
    shift = instance.simple(instance.x0) - instance.simple(column(states, "z"))
    assert_at_most(regret, beta * instance.d(instance.solution) + squares + shift)


@pytest.mark.parametrize("model", ["md", "da"])
@pytest.mark.parametrize(("height", "width"), [(1, 1), (1e-6, 1e3), (1e6, 1e-3)])
def test_the_default_subgradient_method_needs_neither_M_nor_R(height, width, model):
    """Derived from (37), after the analysis of DADA. With D = ‖x_0 − x*‖ and r_k = λ_k‖g_k‖, the
    r_k stay below max(r_0, 8D/3), and the error is MD/√k up to a logarithm."""
    x, steps = cp.Variable(SIZE), 1000
    solution = width * np.linspace(-1, 2, SIZE)
    problem = cu.Problem(cu.Nonsmooth(height * cp.norm(A @ (x - solution))))
    states = run(problem, cu.Subgradient(model=model), steps)
    residuals = (column(states, "x") - solution) @ A.T
    lengths = np.linalg.norm(residuals, axis=1)
    slopes = np.linalg.norm(residuals @ A, axis=1) / lengths
    r, D = height * slopes * column(states, "weight") / width, np.linalg.norm(solution) / width

    travelled = np.linalg.norm(column(states, "x"), axis=1) / width
    assert_allclose(r, np.maximum(r[0], np.maximum.accumulate(travelled)), rtol=1e-6)
    assert r[0] < D and r.max() <= 8 * D / 3
    best = np.minimum.accumulate(lengths)[:-1] / width
    growth = beta_hats(steps)[1:-1] * (2 * D * r[1:] + r[:-1] ** 2 / 4)
    assert_at_most(best, slopes.max() * growth / r[:-1].cumsum())


@each_variation
@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("primal_gradient", 1 / (K + 1)),
        ("dual_gradient", 1 / (K + 1)),
        ("nesterov", 4 / ((K + 1) * (K + 2))),
        ("tseng3", 4 / ((K + 1) * (K + 2))),
        ("tseng2", 4 / (K + 2) ** 2),
    ],
)
def test_gradient_methods_meet_the_rates_that_the_paper_gives(name, rate, instance_of):
    instance = instance_of(SQUARES)
    states = run(instance.problem(), name, STEPS)
    size = distance_from_start(instance) if name == "tseng2" else instance.d(instance.solution)
    assert_at_most(errors(instance, states), instance.geometry.L * size * rate)


@each_plain_variation
def test_two_subproblems_a_step_accumulate_an_oracles_error_no_faster_than_one(instance_of):
    """Derived: the proof of (51) goes through for (19)."""
    instance = instance_of(Inexact())
    L, delta = 2 * instance.geometry.L, instance.loss.delta(instance.x0)
    bound = 4 * L * instance.d(instance.solution) / ((K + 1) * (K + 2)) + (K + 3) * delta / 3
    assert_at_most(errors(instance, run(instance.problem(), "nesterov", STEPS)), bound)


@each_euclidean_variation
@pytest.mark.parametrize("name", ["fista", "lan_lu_monteiro"])
@pytest.mark.parametrize("declare_L", [True, False])
def test_methods_that_end_on_a_gradient_step_meet_fistas_bound(declare_L, name, instance_of):
    """Beck and Teboulle's Theorem 4.4, where a search that doubles L costs a factor of 2. For Lan,
    Lu and Monteiro it is derived: the gradient step does no worse than the answer of (20)."""
    instance = instance_of(SQUARES)
    states = run(instance.problem(declare_L), name, STEPS)
    L = instance.geometry.L * (1 if declare_L else 2)
    assert_at_most(errors(instance, states), 4 * L * distance_from_start(instance) / (K + 2) ** 2)


@each_variation
def test_auslender_teboulle_meets_their_theorem_5_2(instance_of):
    instance = instance_of(SQUARES)
    states = run(instance.problem(), "auslender_teboulle", STEPS)
    at_start = instance.geometry.L * distance_from_start(instance) + instance.error(instance.x0)
    assert_at_most(errors(instance, states), 4 * at_start / (K + 1) ** 2)
    values = column(states, "total_weight") * instance.f(column(states, "x_hat"))
    assert_at_most(values, column(states, "psi_min"))


CURVATURES, CENTRE, RIDGE = np.geomspace(1e-3, 1, SIZE), np.linspace(-1, 2, SIZE), 0.01


def _bowl(x):
    return cp.sum_squares(cp.multiply(np.sqrt(CURVATURES), x - CENTRE)) / 2


def _bowl_oracle(y):
    return CURVATURES @ (y - CENTRE) ** 2 / 2, CURVATURES * (y - CENTRE)


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
@each(
    ("declare", "ridge"),
    {
        "declared": (lambda x: cu.Smooth(_bowl(x), 1, mu=CURVATURES[0]), 0),
        "oracle": (lambda x: cu.Oracle(x, _bowl_oracle, L=1, mu=CURVATURES[0]), 0),
        "read_off": (
            lambda x: cu.Smooth(_bowl(x) + RIDGE / 2 * cp.sum_squares(x), 1 + RIDGE),
            RIDGE,
        ),
    },
)
def test_estimate_sequence_converges_linearly(declare, ridge, lower):
    """Theorem 2.2.1 and Lemma 2.2.4 of Nesterov's book, for γ_0 = L."""
    x, L, mu = cp.Variable(SIZE), 1 + ridge, ridge or CURVATURES[0]
    problem = cu.Problem(declare(x), [x >= lower] if lower == 0 else [])
    k = np.arange(1, (40 * np.sqrt(L / mu)) // 1)
    solution = np.maximum(CURVATURES * CENTRE / (CURVATURES + ridge), lower)
    slope = _bowl_oracle(solution)[1] + ridge * solution

    def error(points):
        change = points - solution  # expanded about x*, so that it stays exact far below 1e-16
        return change**2 @ (CURVATURES + ridge) / 2 + change @ np.where(solution, 0, slope)

    states = run(problem, "estimate_sequence", len(k))
    rate = np.minimum((1 - np.sqrt(mu / L)) ** k, 4 / (k + 2) ** 2)
    at_start = error(np.zeros(SIZE)) + L / 2 * solution @ solution
    assert np.all(error(column(states, "x_hat")) <= rate * at_start)


class SquaresAndKinks(Loss):
    """Least squares plus a tenth of the absolute deviations: the (L, M) class of Remark 1.2."""

    def value(self, x):
        return SQUARES.value(x) + DEVIATIONS.value(x) / 10

    def expression(self, x):
        return SQUARES.expression(x) + DEVIATIONS.expression(x) / 10

    def term(self, x, L):
        return SQUARES.term(x, L) + DEVIATIONS.term(x, L) / 10


SQUARES_AND_KINKS = SquaresAndKinks()


@each_variation
def test_ghadimi_lan_meets_the_bound_for_the_class_with_L_and_M(instance_of):
    """Theorem 4.4 of Lan's book, carried over to a growing β by the proof of (R_k). Its order is
    L/k² + M/√k. For M, each step takes the least value that Remark 1.2 allows there."""
    instance = instance_of(SQUARES_AND_KINKS)
    geometry, states = instance.geometry, run(instance.problem(), "ghadimi_lan", STEPS)
    weights, S, scalings = (column(states, name) for name in ("weight", "total_weight", "scaling"))
    gamma = (scalings[0] - 2 * geometry.L) / 2**1.5
    assert gamma > 0
    assert_allclose(weights, (K + 1) / 2)
    assert_allclose(scalings, 2 * geometry.L + gamma * (K + 2) ** 1.5)

    changes = [DEVIATIONS.slope(state.x_hat) - DEVIATIONS.slope(state.x) for state in states]
    M = np.linalg.norm(changes, geometry.dual_norm, axis=1) / 10
    room = 2 * geometry.L + gamma * (K + 1) ** 1.5 - geometry.L * weights**2 / S
    C = ((weights * M) ** 2 / (2 * room)).cumsum()
    assert_at_most(S * instance.f(column(states, "x_hat")), column(states, "psi_min") + C)
    assert_at_most(errors(instance, states), (scalings * instance.d(instance.solution) + C) / S)


@each_variation
def test_ghadimi_lan_has_the_accelerated_rate_when_M_is_zero(instance_of):
    instance = instance_of(SQUARES)
    bound = 8 * instance.geometry.L * instance.d(instance.solution) / ((K + 1) * (K + 2))
    assert_at_most(errors(instance, run(instance.problem(), "ghadimi_lan", STEPS)), bound)


@dataclass(frozen=True)
class Holder(Loss):
    """‖x − c‖^(1 + ν) / (1 + ν). Its gradient has the Hölder constant 2^(1 − ν) in the Euclidean
    norm, and so in the ℓ1 norm too. The minimiser c, where it is least smooth, lies in Q."""

    nu: float
    centre = np.linspace(0.19, 0.01, SIZE) ** 2 / (np.linspace(0.19, 0.01, SIZE) ** 2).sum()

    def value(self, x):
        return np.linalg.norm(x - self.centre, axis=-1) ** (1 + self.nu) / (1 + self.nu)

    def expression(self, x):
        if self.nu == 1:
            return cp.sum_squares(x - self.centre) / 2
        return cp.norm(x - self.centre) ** (1 + self.nu) / (1 + self.nu)

    def term(self, x, L):
        return cu.Nonsmooth(self.expression(x))


def _holder_cases():
    """Each loss with ν and M_ν."""
    for nu in (0.0, 0.5, 1.0):
        yield f"radial-{nu}", (Holder(nu), nu, 2 ** (1 - nu))
        M = (2 * np.sqrt(len(b))) ** (1 - nu) * np.linalg.norm(A, 2) ** (1 + nu)
        yield f"regression-{nu}", (Power(1 + nu), nu, M)


@each("geometry", GEOMETRIES)
@each(("loss", "nu", "M"), dict(_holder_cases()))
@pytest.mark.parametrize("variant", ["primal", "dual", "fast"])
def test_universal_methods_adapt_to_holder_smoothness(variant, loss, nu, M, geometry):
    """Nesterov's (4.3) for the fast method. For the others it is derived: every L of at least C
    passes the step test, so a search that doubles it keeps λ_k ≥ 1/(2C)."""
    instance, epsilon = Instance(geometry, loss), 1e-3
    states = run(instance.problem(declare_L=False), cu.Universal(variant, epsilon), STEPS)
    d, k = instance.d(instance.solution), K + 1
    if variant == "fast":
        rate = (2 ** (2 + 4 * nu) * M**2 / (epsilon ** (1 - nu) * k ** (1 + 3 * nu))) ** (
            1 / (1 + nu)
        )
    else:
        rate = 2 * (M**2 / epsilon ** (1 - nu)) ** (1 / (1 + nu)) / k
    assert_at_most(errors(instance, states), d / column(states, "total_weight") + epsilon / 2)
    assert_at_most(errors(instance, states), d * rate + epsilon / 2)


@pytest.mark.parametrize("variant", ["primal", "dual", "fast"])
def test_the_named_universal_methods_aim_at_the_tolerance_of_the_solve(variant):
    instance = Instance(GEOMETRIES["euclidean"], DEVIATIONS)
    result = instance.problem().solve(f"universal_{variant}", tol=0, abs_tol=1e-2, max_iter=5000)
    assert result.status == "optimal"
    assert instance.error(result.x) <= 1e-2


def assert_relative_rate(states, f, L, x0, solution):
    """Derived from (44) with ξ in place of the squared norm: f(z_k) never rises, and exceeds f(u)
    by at most L ξ(x_0,u)/(k + 1) for every u. Burg's ξ is infinite on the edge, so u nears x*."""
    values = np.array([f(x0), *(f(state.z) for state in states)])
    assert_at_most(values[1:], values[:-1])
    for share in (0.1, 0.01, 0.001):
        u = (1 - share) * np.maximum(solution, 0) + share * x0
        assert_at_most(values[1:] - f(u), L * (u / x0 - np.log(u / x0) - 1).sum() / (K + 1))


@pytest.mark.parametrize("declare_L", [True, False])
def test_primal_gradient_on_a_poisson_likelihood_with_burgs_entropy(declare_L):
    rng = np.random.default_rng(0)
    blur = rng.uniform(size=(30, 8)) ** 4
    counts = rng.poisson(blur @ rng.uniform(0, 20, 8)) + 1.0
    x, x0, L = cp.Variable(8), np.ones(8), counts.sum()
    f = cp.sum(cp.kl_div(counts, blur @ x))
    reference(f, [x >= 0])
    problem = cu.Problem(cu.Smooth(f, L if declare_L else None), prox_function=cu.Burg(x), x0=x0)
    states = run(problem, "primal_gradient", STEPS)
    assert_relative_rate(
        states, lambda y: kl_div(counts, blur @ y).sum(), L if declare_L else 2 * L, x0, x.value
    )
    for state in states:
        slope = blur.T @ (1 - counts / (blur @ state.x))
        assert_allclose(1 / state.z, 1 / state.x + slope * state.weight / state.scaling)


@pytest.mark.parametrize("declare_L", [True, False])
def test_primal_gradient_on_d_optimal_design_with_burgs_entropy(declare_L):
    points = A[:15, :4] / A[:15, :4].std()
    x, x0 = cp.Variable(15), np.full(15, 1 / 15)
    f = -cp.log_det(points.T @ cp.diag(x) @ points)
    reference(f, simplex(x))
    problem = cu.Problem(
        cu.Smooth(f, 1 if declare_L else None), simplex(x), prox_function=cu.Burg(x)
    )
    states = run(problem, "primal_gradient", STEPS)
    assert_relative_rate(
        states,
        lambda y: -np.linalg.slogdet(points.T * y @ points)[1],
        1 if declare_L else 2,
        x0,
        x.value,
    )

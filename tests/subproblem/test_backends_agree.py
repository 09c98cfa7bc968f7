"""The generic back end follows the closed forms for 100 steps of every method and model."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import (
    GEOMETRIES,
    MODELS,
    SIZE,
    SQUARES,
    A,
    InEuclideanNorm,
    Instance,
    Loss,
    assert_follows,
    b,
    column,
    each,
    replayed,
    run,
)
from support import simplex

import cvxunify as cu

STEPS, AGREEMENT = 100, 1e-4


class Distance(Loss):
    """‖Ax − b‖, whose kink lies outside Q. At a kink, two runs that differ by rounding may take
    different subgradients, whatever their back ends."""

    def term(self, x, L):
        return cu.Nonsmooth(cp.norm(A @ x - b))


SUBGRADIENT_METHODS = {
    name: name
    for name in (
        "mirror_descent",
        "extended_mirror_descent",
        "dual_averaging",
        "double_averaging",
        "triple_averaging",
        "sliding_averaging",
        "nedic_lee",
    )
} | {
    "A(a)-mix": cu.Subgradient("a", MODELS["mix"], "normalized"),
    "A(b)-md": cu.Subgradient("b", "md", 1),
    "A(b)-mix": cu.Subgradient("b", MODELS["mix"], 1),
    "A-without-constants": cu.Subgradient(),
}
GRADIENT_METHODS = {
    name: name
    for name in (
        "primal_gradient",
        "dual_gradient",
        "tseng2",
        "tseng3",
        "nesterov",
        "auslender_teboulle",
        "ghadimi_lan",
    )
} | {"B-mix": cu.ClassicalGradient(MODELS["mix"]), "C-mix": cu.FastGradient(MODELS["mix"])}

each_instance = each(
    ("geometry", "given_start", "composite"),
    {
        "euclidean-composite": (GEOMETRIES["euclidean"], False, True),
        "entropy-x0": (GEOMETRIES["entropy"], True, False),
    },
)


def assert_backends_agree(problem, method):
    closed = run(problem, method, STEPS, backend="closed_form")
    generic = run(problem, method, STEPS, backend="generic")
    for name in ("x", "z", "x_hat"):
        assert_allclose(
            column(generic, name), column(closed, name), rtol=0, atol=AGREEMENT, err_msg=name
        )
    return closed


@each_instance
@each("method", SUBGRADIENT_METHODS)
def test_subgradient_methods(method, geometry, given_start, composite):
    assert_backends_agree(Instance(geometry, Distance(), given_start, composite).problem(), method)


@each_instance
@each("method", GRADIENT_METHODS)
def test_gradient_methods(method, geometry, given_start, composite):
    assert_backends_agree(Instance(geometry, SQUARES, given_start, composite).problem(), method)


@pytest.mark.parametrize("name", ["fista", "estimate_sequence", "lan_lu_monteiro"])
def test_methods_with_a_euclidean_step(name):
    assert_backends_agree(
        Instance(GEOMETRIES["euclidean"], SQUARES, composite=True).problem(), name
    )


@each_instance
def test_a_euclidean_step_beside_any_d(geometry, given_start, composite):
    instance = Instance(geometry, InEuclideanNorm(), given_start, composite)
    assert_backends_agree(instance.problem(), "devolder_glineur_nesterov")


@each_instance
@pytest.mark.parametrize("variant", ["primal", "dual", "fast"])
def test_universal_methods_given_the_weights_and_test_points_that_they_chose(
    variant, geometry, given_start, composite
):
    """A search tries steps long enough to amplify any difference, so two adaptive runs part ways.
    What the back end answers for is each subproblem along its own run."""
    instance = Instance(geometry, SQUARES, given_start, composite)
    states = run(instance.problem(False), f"universal_{variant}", STEPS, backend="generic")
    assert_follows(states, replayed(instance, variant, states), AGREEMENT)


@each("model", MODELS)
@each(
    "method",
    {
        "A(a)": lambda model: cu.Subgradient("a", model, 1, 1),
        "A(b)": lambda model: cu.Subgradient("b", model, 1, 1),
        "B": cu.ClassicalGradient,
        "C": cu.FastGradient,
    },
)
def test_entropy_with_entries_that_vanish(method, model):
    x, cost = cp.Variable(SIZE), np.append(np.zeros(SIZE - 2), [0.5, 1.0])
    f = cu.Smooth(SQUARES.expression(x) + cost @ x, GEOMETRIES["entropy"].L)
    problem = cu.Problem(f, simplex(x), prox_function=cu.Entropy(x))
    assert assert_backends_agree(problem, method(model))[-1].z.min() < 1e-40


@each("model", MODELS)
def test_entropy_with_an_entry_that_returns_from_1e_40(model):
    """It comes back at the right step only if its logarithm was carried accurately all the way."""
    x, x0 = cp.Variable(SIZE), np.append(np.full(SIZE - 1, 1 / (SIZE - 1)), 1e-40)
    f = cu.Smooth(SQUARES.expression(x) - 1.5 * x[-1], GEOMETRIES["entropy"].L)
    problem = cu.Problem(f, simplex(x), prox_function=cu.Entropy(x), x0=x0)
    assert assert_backends_agree(problem, cu.ClassicalGradient(model))[-1].z[-1] > 0.5

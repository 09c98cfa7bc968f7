"""Steps and scales for sampled subgradients, with no constant known."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from math import hypot

from cvxunify.methods.objective import Model
from cvxunify.methods.psi import Psi, md
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import METHOD_A_A, Models, Step, advance, before_start, leaves_domain

_DRAWS_FOR_SLOPE = 16  # one sample may be 0 or freakishly small; this many cost next to nothing
_FIRST_RADIUS = 1e-4  # of 1 + ‖x0‖: clear of a solver's noise, and it takes few steps to grow
# A pilot run ends after a leg in which its reach has not doubled, and after ten if it runs off.
_STEPS_OF_LEG, _MOST_LEGS = 100, 10
# Corollary 4.4 guards against a worst case in which the slope stays steep. Noise is there in every
# case, and an average of a few thousand steps suffers least from the two at about half its R.
_SHARE_OF_DISTANCE = 0.5
_LATENESS = 3  # x_k weighs about k³, which forgets the approach and costs 1.5 times the noise


def typical_slope(setting: Setting, at_start: Model) -> float:
    """The root mean square of ‖g‖_* at the model's point."""
    objective, norm = setting.objective, setting.geometry.dual_norm
    lifted = objective.lift(at_start.y)
    draws = (objective.model(lifted).linearised() for _ in range(_DRAWS_FOR_SLOPE))
    return float(hypot(*(norm(each.slope) for each in draws)) / _DRAWS_FOR_SLOPE**0.5)


def pilot_radius(setting: Setting) -> float:
    """R, from how far a short run gets, since no value of f is there to suggest one."""
    steps, reach = self_scaling_steps(setting), 0.0
    for last in islice(steps, _STEPS_OF_LEG, _STEPS_OF_LEG * _MOST_LEGS + 1, _STEPS_OF_LEG):
        before, reach = reach, _reach(last.psi)
        if reach <= 2 * before:
            break
    return _SHARE_OF_DISTANCE * reach / setting.geometry.sigma


def _reach(psi: Psi) -> float:
    """2ξ(x0,z)/‖z − x0‖: the distance from x0 times d's own curvature, so no σ has to be known."""
    geometry, start = psi.setting.geometry, psi.centre
    length = geometry.primal_norm(psi.z - start.x)
    return length and 2 * geometry.distance(start.x, start.mirror, psi.z, psi.mirror) / length


def self_scaling_steps(setting: Setting) -> Iterator[Step]:
    """Mirror descent with λ_k = r_k/√Σ‖g_i‖_*², where r_k is the largest reach so far. The answer
    is an average of the test points in which the later ones count more."""
    geometry, x0, models = setting.geometry, setting.centre.x, Models(setting, linearise=True)
    step = before_start(setting, setting.centre, 1.0)
    radius, x_hat = geometry.sigma * _FIRST_RADIUS * (1 + geometry.primal_norm(x0)), step.z
    root_of_squares = typical_slope(setting, models(step.z))
    for k in count():
        radius = max(radius, _reach(step.psi))
        root_of_squares = hypot(root_of_squares, geometry.dual_norm(models(step.z).slope))
        weight, previous = radius / (root_of_squares or 1.0), step
        step = advance(previous, METHOD_A_A, md, weight, 1.0, models)
        while leaves_domain(step, models):
            models.remember(previous.z, step.model)  # a new draw would favour the harmless ones
            step = advance(previous, METHOD_A_A, md, step.weight / 4, 1.0, models)
        share = (_LATENESS + 1) / (k + _LATENESS + 1)
        x_hat = (1 - share) * x_hat + share * step.x
        yield replace(step, x_hat=x_hat)

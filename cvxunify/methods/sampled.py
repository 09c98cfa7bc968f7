"""Steps and scales for sampled subgradients, with no constant known."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice
from math import hypot

from cvxunify.methods.objective import Model
from cvxunify.methods.psi import md
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import METHOD_A_A, Models, Step, advance, before_start, leaves_domain

_DRAWS_FOR_SLOPE = 16  # one sample may be 0 or freakishly small; this many cost next to nothing
_FIRST_RADIUS = 1e-4  # of 1 + ‖x0‖: clear of a solver's noise, and it takes few steps to grow
_PILOT_STEPS = 200  # enough for the radius to grow some millionfold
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
    """R, from σR²/2 = ξ(x0,z) after a short run, since no value of f is there to suggest one."""
    *_, last = islice(self_scaling_steps(setting), _PILOT_STEPS)
    geometry, start = setting.geometry, setting.centre
    distance = geometry.distance(start.x, start.mirror, last.psi.z, last.psi.mirror)
    return float(_SHARE_OF_DISTANCE * (2 * distance / geometry.sigma) ** 0.5)


def self_scaling_steps(setting: Setting) -> Iterator[Step]:
    """Mirror descent with λ_k = σ r_k/√Σ‖g_i‖_*², where r_k is the farthest that z has been from
    x0. The answer is an average of the test points in which the later ones count more."""
    geometry, x0, models = setting.geometry, setting.centre.x, Models(setting, linearise=True)
    step = before_start(setting, setting.centre, 1.0)
    radius, x_hat = _FIRST_RADIUS * (1 + geometry.primal_norm(x0)), step.z
    root_of_squares = typical_slope(setting, models(step.z))
    for k in count():
        radius = max(radius, geometry.primal_norm(step.psi.z - x0))
        root_of_squares = hypot(root_of_squares, geometry.dual_norm(models(step.z).slope))
        weight, previous = geometry.sigma * radius / (root_of_squares or 1.0), step
        step = advance(previous, METHOD_A_A, md, weight, 1.0, models)
        while leaves_domain(step, models):
            models.remember(previous.z, step.model)  # a new draw would favour the harmless ones
            step = advance(previous, METHOD_A_A, md, step.weight / 4, 1.0, models)
        share = (_LATENESS + 1) / (k + _LATENESS + 1)
        x_hat = (1 - share) * x_hat + share * step.x
        yield replace(step, x_hat=x_hat)

"""The one step that Methods A, B and C share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxunify.arrays import TINY, Array
from cvxunify.errors import NoMinimiser
from cvxunify.methods.objective import Model
from cvxunify.methods.psi import Psi, Update, initial, md
from cvxunify.methods.setting import Centre, Setting

_NEGLIGIBLE_WEIGHT = 1e-30  # of S_k: shortening such a step further changes nothing


class OutsideDomain(Exception):
    """f or its gradient is not finite at a test point."""


@dataclass(slots=True)
class Step:
    """The state after ψ_k is minimised. Points are lifted, and never changed afterwards."""

    psi: Psi
    model: Model
    x: Array
    z: Array
    x_hat: Array
    weight: float
    total_weight: float
    value: float | None = None
    """The objective's value at x_hat, if the step has computed it."""
    step_size: float | None = None
    """1/L for the curvature L that the step assumed; None for a subgradient step."""
    z_in_set: bool = True


@dataclass(frozen=True)
class Scheme:
    """How a method picks its test point and its answer."""

    mixes_test_point: bool
    """x_k = (1 − τ)x̂_{k−1} + τ z_{k−1} if so, and z_{k−1} if not."""
    averages_z: bool
    """x̂_k = (1 − τ)x̂_{k−1} + τ z_k if so; else it averages the z_{k−1}."""


METHOD_A_A = Scheme(mixes_test_point=False, averages_z=False)
METHOD_A_B = Scheme(mixes_test_point=True, averages_z=False)
METHOD_B = Scheme(mixes_test_point=False, averages_z=True)
METHOD_C = Scheme(mixes_test_point=True, averages_z=True)


def before_start(
    setting: Setting, centre: Centre, scaling: float, lifted: Array | None = None
) -> Step:
    """The state at k = −1."""
    x0 = setting.objective.lift(centre.x) if lifted is None else lifted
    no_model = Model(centre.x, np.nan, np.nan, centre.x)
    return Step(initial(setting, centre, scaling), no_model, x0, x0, x0, 0.0, 0.0)


def advance(
    previous: Step,
    scheme: Scheme,
    update: Update,
    weight: float,
    scaling: float,
    model_at: Callable[[Array], Model],
) -> Step:
    total = previous.total_weight + weight
    tau = weight / total
    kept, pulled = previous.x_hat * (1 - tau), previous.z * tau
    x = kept + pulled if scheme.mixes_test_point and tau < 1 else previous.z
    model = model_at(x)
    psi = update(previous.psi, model, weight, scaling).minimised(previous.psi)
    z = psi.setting.objective.lift(psi.z)
    kept += np.multiply(z, tau, out=pulled) if scheme.averages_z else pulled
    return Step(psi, model, x, z, kept, weight, total)


class Models:
    """Lower models that are checked to be finite, and not computed twice at one point."""

    def __init__(self, setting: Setting, linearise: bool = False) -> None:
        self.objective, self.linearise = setting.objective, linearise
        self._last: tuple[Array, Model] | None = None

    def remember(self, x: Array, model: Model) -> None:
        self._last = x, model

    def __call__(self, x: Array) -> Model:
        if self._last is not None and self._last[0] is x:
            return self._last[1]
        model = self.objective.model(x)
        if not -np.inf < model.value < np.inf:
            raise OutsideDomain
        if self.objective.steep and not np.isfinite(model.slope).all():
            raise OutsideDomain
        self._last = x, model.linearised() if self.linearise else model
        return self._last[1]


def leaves_domain(step: Step, models: Models) -> bool:
    is_negligible = step.weight < _NEGLIGIBLE_WEIGHT * step.total_weight or step.weight < TINY
    if is_negligible or not models.objective.steep:
        return False
    try:
        models(step.z)
    except OutsideDomain:
        return True
    return False


def gradient_step(setting: Setting, model: Model, step_size: float) -> Psi:
    """The minimised step_size·l_f(y;·) + ξ(y,·), from the model's own point y."""
    centre = setting.centred_at(model.y)
    if not (setting.geometry.is_quadratic or np.isfinite(centre.mirror).all()):
        raise NoMinimiser("The point lies on the edge of the prox-function's domain.")
    return md(initial(setting, centre, 1.0), model, step_size, 1.0).minimised()

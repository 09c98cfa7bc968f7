"""Method A, for problems that offer only subgradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import ClassVar

import numpy as np

from cvxunify.arrays import TINY
from cvxunify.errors import ModelError
from cvxunify.methods.method import Method, Split
from cvxunify.methods.objective import Model
from cvxunify.methods.schedules import (
    ModelChoice,
    Schedule,
    beta_hat,
    check_constants,
    next_scaling,
    positive,
    update_for,
)
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import (
    METHOD_A_A,
    METHOD_A_B,
    Models,
    OutsideDomain,
    Step,
    advance,
    before_start,
)

_NEGLIGIBLE_WEIGHT = 1e-30  # of S_k: shortening such a step further changes nothing
_NORMALISED = "normalized"


@dataclass(frozen=True)
class Scales:
    """Stand-ins for the paper's M and R, read off the start."""

    slope: float
    radius: float
    sigma: float

    @staticmethod
    def at_start(setting: Setting, model: Model) -> "Scales":
        geometry = setting.geometry
        slope = geometry.dual_norm(model.slope) or 1.0
        radius = geometry.primal_norm(model.y)
        drop = model.value - setting.objective.anchor().at(model.y)
        if geometry.is_quadratic and 0 < drop < np.inf:
            radius = max(radius, drop / slope)
        return Scales(slope, radius or 1.0, geometry.sigma)

    def gamma(self) -> float:
        """Corollary 4.4's best γ."""
        return self.slope / (2**0.5 * self.sigma * self.radius)


def _leaves_domain(step: Step, models: Models) -> bool:
    if (
        not models.objective.steep
        or step.weight < _NEGLIGIBLE_WEIGHT * step.total_weight
        or step.weight < TINY
    ):
        return False
    try:
        models(step.z)
    except OutsideDomain:
        return True
    return False


@dataclass(frozen=True)
class Subgradient(Method):
    """Method A. Variant "a" averages its test points; variant "b" tests at the average.

    `weights="normalized"` is λ_k = 1/‖g_k‖_*. A missing `scaling` is β̂_k of (17), times a
    constant estimated at the start. With neither given, the weights grow with the distance
    travelled, so that no constant is needed.
    """

    variant: str = "a"
    model: ModelChoice = "md"
    weights: Schedule | str = None
    scaling: Schedule = None
    split: ClassVar[Split] = "subgradient"

    def __post_init__(self) -> None:
        if self.variant not in ("a", "b"):
            raise ModelError(f"Method A has the variants 'a' and 'b', not {self.variant!r}.")
        if isinstance(self.weights, str) and self.weights != _NORMALISED:
            raise ModelError(
                f"weights={self.weights!r} is unknown. Use a number, a function of k, or "
                f"{_NORMALISED!r} for 1/‖g_k‖."
            )
        if self.weights == _NORMALISED and self.variant == "b":
            raise ModelError(
                "The weights 1/‖g_k‖ are circular in variant 'b': its test point x_k depends on "
                "λ_k, which would depend on the subgradient at x_k. Use variant 'a', or other "
                "weights."
            )
        check_constants(
            self.model, None if self.weights == _NORMALISED else self.weights, self.scaling
        )

    def schedules(self, scales: Scales) -> tuple[Schedule | str, Schedule]:
        if self.scaling is not None:
            return 1.0 if self.weights is None else self.weights, self.scaling
        if self.weights is None:
            return None, lambda k: 2 * scales.sigma**-1 * beta_hat(k)
        first = 1 / scales.slope if self.weights == _NORMALISED else positive(self.weights, 0, "λ")
        return self.weights, lambda k: first * scales.gamma() * beta_hat(k)

    def steps(self, setting: Setting) -> Iterator[Step]:
        models = Models(setting, linearise=True)
        x0 = setting.objective.lift(setting.centre.x)
        scales = Scales.at_start(setting, models(x0))
        weights, scaling = self.schedules(scales)
        weight_for = self._weight_rule(setting, weights, scales, models)
        scheme = METHOD_A_A if self.variant == "a" else METHOD_A_B
        step = before_start(setting, setting.centre, positive(scaling, -1, "scaling β"), x0)
        for k in count():
            beta = next_scaling(scaling, k, step.psi.scaling)
            update, source = update_for(self.model, k), self.source(step, beta)
            weight = weight_for(k, step)
            step = advance(source, scheme, update, weight, beta, models)
            while self.scaling is None and _leaves_domain(step, models):
                weight /= 4
                step = advance(source, scheme, update, weight, beta, models)
            yield step

    def source(self, previous: Step, scaling: float) -> Step:
        """The state that the next step starts from."""
        return previous

    def _weight_rule(
        self, setting: Setting, weights: Schedule | str, scales: Scales, models: Models
    ) -> Callable[[int, Step], float]:
        geometry = setting.geometry
        radius, steepest = 0.01 * scales.radius, scales.slope

        def slope_norm(step: Step) -> float:
            nonlocal steepest
            if self.variant == "a":
                # A zero subgradient marks an optimum, where any weight will do.
                return geometry.dual_norm(models(step.z).slope) or steepest
            if step.total_weight:
                steepest = max(steepest, geometry.dual_norm(step.model.slope))
            return steepest

        def by_distance(k: int, step: Step) -> float:
            nonlocal radius
            radius = max(radius, geometry.primal_norm(step.psi.z - setting.centre.x))
            return radius / slope_norm(step)

        if weights is None:
            return by_distance
        if weights == _NORMALISED:
            return lambda k, step: 1 / slope_norm(step)
        return lambda k, step: positive(weights, k, "weight λ")

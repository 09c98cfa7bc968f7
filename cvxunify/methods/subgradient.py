"""Method A, for problems that offer only subgradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from math import hypot
from typing import ClassVar

import numpy as np

from cvxunify.errors import ModelError, NoMinimiser
from cvxunify.methods.method import Method, Split, refuse_samples
from cvxunify.methods.objective import Model
from cvxunify.methods.sampled import pilot_radius, typical_slope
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
    Step,
    advance,
    before_start,
    leaves_domain,
)

_NORMALISED = "normalized"
_MOST_SHORTENINGS = 600  # of a weight that the library chose, which spans the range of floats


@dataclass(frozen=True)
class Scales:
    """Stand-ins for the paper's M and R, read off the start."""

    slope: float
    radius: float
    sigma: float
    sampled: bool = False

    @staticmethod
    def at_start(setting: Setting, model: Model) -> "Scales":
        geometry = setting.geometry
        radius = geometry.primal_norm(model.y)
        if setting.objective.sampled:
            slope, radius = typical_slope(setting, model), pilot_radius(setting) or radius
            return Scales(slope or 1.0, radius or 1.0, geometry.sigma, sampled=True)
        slope = geometry.dual_norm(model.slope) or 1.0
        drop = model.value - setting.objective.anchor().at(model.y)
        if geometry.is_quadratic and 0 < drop < np.inf:
            radius = max(radius, drop / slope)
        return Scales(slope, radius or 1.0, geometry.sigma)

    def gamma(self) -> float:
        """Corollary 4.4's best γ."""
        return self.slope / (2**0.5 * self.sigma * self.radius)


@dataclass(frozen=True)
class Subgradient(Method):
    """Method A. Variant "a" averages its test points; variant "b" tests at the average.

    `weights="normalized"` is λ_k = 1/‖g_k‖_*. A missing `scaling` is β̂_k of (17), times a
    constant estimated at the start. With neither given, the weights grow with the distance
    travelled, so that no constant is needed. With `linearise=False`, a declared lower model that is
    not affine stays in ψ_k.
    """

    variant: str = "a"
    model: ModelChoice = "md"
    weights: Schedule | str = None
    scaling: Schedule = None
    linearise: bool = field(default=True, kw_only=True)
    split: ClassVar[Split] = "subgradient"

    @property
    def linearises(self) -> bool:
        return self.linearise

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
        weights = None if self.weights == _NORMALISED else self.weights
        check_constants(self.model, weights, self.scaling)

    def schedules(self, scales: Scales) -> tuple[Schedule | str, Schedule]:
        if self.scaling is not None:
            return 1.0 if self.weights is None else self.weights, self.scaling
        if self.weights is None:
            return None, lambda k: 2 * scales.sigma**-1 * beta_hat(k)
        first = 1 / scales.slope if self.weights == _NORMALISED else positive(self.weights, 0, "λ")
        return self.weights, lambda k: first * scales.gamma() * beta_hat(k)

    def steps(self, setting: Setting) -> Iterator[Step]:
        if self.weights == _NORMALISED:
            refuse_samples(setting, "dividing each sample by its own norm biases it")
        models = Models(setting, self.linearise)
        x0 = setting.objective.lift(setting.centre.x)
        if self.scaling is not None and self.weights != _NORMALISED:
            scales = Scales(1.0, 1.0, 1.0)  # the schedules are given, and read none
        else:
            scales = Scales.at_start(setting, models(x0).linearised())
        weights, scaling = self.schedules(scales)
        weight_for = self._weight_rule(setting, weights, scales, models)
        scheme = METHOD_A_A if self.variant == "a" else METHOD_A_B
        step = before_start(setting, setting.centre, positive(scaling, -1, "scaling β"), x0)
        for k in count():
            beta = next_scaling(scaling, k, step.psi.scaling)
            update, source = update_for(self.model, k), self.source(step, beta)
            weight = weight_for(k, step)
            for left in range(_MOST_SHORTENINGS * (self.scaling is None), -1, -1):
                try:
                    step = advance(source, scheme, update, weight, beta, models)
                    if not (left and leaves_domain(step, models)):
                        break
                except NoMinimiser:  # a d such as Burg's entropy holds only short steps
                    if not left:
                        raise
                weight /= 4
            yield step

    def source(self, previous: Step, scaling: float) -> Step:
        """The state that the next step starts from."""
        return previous

    def _weight_rule(
        self, setting: Setting, weights: Schedule | str, scales: Scales, models: Models
    ) -> Callable[[int, Step], float]:
        geometry = setting.geometry
        radius, steepest, root_of_squares = 0.01 * scales.radius, scales.slope, scales.slope

        def slope_norm(step: Step) -> float:
            nonlocal steepest
            if self.variant == "a":
                # A zero subgradient marks an optimum, where any weight will do.
                return geometry.dual_norm(models(step.z).linearised().slope) or steepest
            if step.total_weight:
                steepest = max(steepest, geometry.dual_norm(step.model.linearised().slope))
            return steepest

        def mean_norm(k: int, step: Step) -> float:
            """Over all samples so far, since dividing each by its own norm would bias it."""
            nonlocal root_of_squares
            newest = models(step.z) if self.variant == "a" else step.model if k else None
            if newest is not None:
                norm = geometry.dual_norm(newest.linearised().slope)
                root_of_squares = hypot(root_of_squares, norm)
            return float(root_of_squares / (k + 1) ** 0.5)

        def by_distance(k: int, step: Step) -> float:
            nonlocal radius
            radius = max(radius, geometry.primal_norm(step.psi.z - setting.centre.x))
            return radius / (mean_norm(k, step) if setting.objective.sampled else slope_norm(step))

        if weights is None:
            return by_distance
        if weights == _NORMALISED:
            return lambda k, step: 1 / slope_norm(step)
        return lambda k, step: positive(weights, k, "weight λ")

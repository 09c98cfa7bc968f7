"""Methods B and C, with given schedules or with weights that adapt."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import ClassVar

import numpy as np

from cvxunify.errors import ModelError, NoMinimiser
from cvxunify.methods.constants import constant_at
from cvxunify.methods.curvature import CurvatureSearch, Trial, check_declared_constant
from cvxunify.methods.method import Method, Split, refuse_samples
from cvxunify.methods.objective import Model
from cvxunify.methods.psi import Psi, Update
from cvxunify.methods.schedules import (
    ModelChoice,
    Schedule,
    check_constants,
    next_scaling,
    positive,
    update_for,
)
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import (
    METHOD_B,
    METHOD_C,
    Models,
    OutsideDomain,
    Step,
    advance,
    before_start,
)

# A guess at L(x_k) that proves too low is replaced by this multiple of the L reported. A little
# room usually makes the second guess the last, and a hundred such rises span ten decades.
_ROOM, _MAX_GUESSES = 1.25, 100


@dataclass(frozen=True)
class GradientMethod(Method):
    """What Methods B and C share: the weights, and the test on them."""

    model: ModelChoice = "md"
    weights: Schedule = None
    scaling: Schedule = None
    split: ClassVar[Split] = "structured"

    def __post_init__(self) -> None:
        check_constants(self.model, self.weights, self.scaling)

    def largest_weight(self, previous: Step, curvature: float) -> float:
        """The λ_k that meets the method's condition with equality, for L/σ = curvature."""
        raise NotImplementedError

    def paper_weight(self, k: int, previous: Step, curvature: float) -> float:
        """λ_k when L is declared."""
        return self.largest_weight(previous, curvature)

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        raise NotImplementedError

    def check_constant(self, setting: Setting, trial: Trial, L: float) -> None:
        check_declared_constant(setting, trial, L)

    def nearest_model(self, previous: Step, models: Models) -> Model:
        """The model at x_k, or where x_k depends on λ_k, the latest one."""
        return models(previous.z)

    def start(self, setting: Setting, scaling: float) -> Step:
        return before_start(setting, setting.centre, scaling)

    def steps(self, setting: Setting) -> Iterator[Step]:
        is_given = self.weights is not None and self.scaling is not None
        if not is_given:
            reason = "without both weights and a scaling, its steps never damp the noise"
            refuse_samples(setting, reason)
        if not is_given and not setting.smooth:
            raise ModelError(
                "Methods B and C need every linearised term to be smooth, and one is declared "
                "non-smooth or has a delta(x, y). Declare it Simple or Smoothed, give both weights "
                "and a scaling, or use Method A, 'ghadimi_lan' or a universal method."
            )
        if self.weights is not None and self.scaling is None and not setting.L:
            raise ModelError(
                "Weights were given without a scaling, and there is no declared L to take "
                "β = L/σ from. Give a scaling too, declare L, or leave the weights out."
            )
        if self.weights is None and not setting.L:
            return self.adaptive_steps(setting)
        return self._scheduled_steps(setting)

    def _scheduled_steps(self, setting: Setting) -> Iterator[Step]:
        models, curvature = Models(setting), (setting.L or 0.0) / setting.geometry.sigma
        scaling = self.scaling or curvature
        step = self.start(setting, positive(scaling, -1, "scaling β"))
        for k in count():
            beta = next_scaling(scaling, k, step.psi.scaling)
            if self.weights is None:
                weight = self.paper_weight(k, step, curvature)
            else:
                weight = positive(self.weights, k, "weight λ")
            trial = self.trial(step, update_for(self.model, k), weight, beta, models)
            if setting.L and not setting.objective.sampled:  # a sample cannot disprove L
                self.check_constant(setting, trial, setting.L)
            trial.step.step_size = self.step_size(step, weight)
            step = trial.step
            yield step

    def step_size(self, previous: Step, weight: float) -> float:
        raise NotImplementedError

    def adaptive_steps(self, setting: Setting) -> Iterator[Step]:
        models, search = Models(setting), CurvatureSearch(setting)
        scaling = self.scaling or 1 / setting.geometry.sigma
        step = self.start(setting, positive(scaling, -1, "scaling β"))
        search.guess(step, models(step.z).linearised().slope)
        for k in count():
            beta = next_scaling(scaling, k, step.psi.scaling)
            arguments = step, update_for(self.model, k), beta, models
            step = self._by_reported_constant(*arguments) or self.adapt(*arguments, search)
            yield step

    def _by_reported_constant(
        self, previous: Step, update: Update, beta: float, models: Models
    ) -> Step | None:
        """A step that meets Theorem 5.1's condition for the L(x_k) that oracles report, if they do.

        In Method C, x_k depends on λ_k, so L(x_k) is guessed until the guess is large enough.
        """
        setting = previous.psi.setting
        guess = constant_at(setting, self.nearest_model(previous, models))
        for _ in range(_MAX_GUESSES):
            if guess is None:
                break
            curvature = guess / setting.geometry.sigma
            try:
                trial = self._trial_at(previous, update, beta, models, curvature)
            except (OutsideDomain, NoMinimiser):
                break
            reported = constant_at(setting, trial.step.model)
            if reported is not None and reported <= guess:
                if trial.value() == np.inf:
                    break
                self.check_constant(setting, trial, reported)
                trial.step.step_size = 1 / curvature
                return trial.step
            guess = reported and _ROOM * reported
        return None

    def adapt(
        self, previous: Step, update: Update, beta: float, models: Models, search: CurvatureSearch
    ) -> Step:
        return search.accepted(partial(self._trial_at, previous, update, beta, models))

    def _trial_at(
        self, previous: Step, update: Update, beta: float, models: Models, curvature: float
    ) -> Trial:
        return self.trial(previous, update, self.largest_weight(previous, curvature), beta, models)


def distance_moved(before: Psi, after: Psi) -> float:
    return after.setting.geometry.distance(before.z, before.mirror, after.z, after.mirror)


class ClassicalGradient(GradientMethod):
    """Method B. With L declared, λ_k = 1 and β_k = L/σ; if an oracle gives L point by point,
    λ_k = 1/L(x_k) and β_k = 1/σ; with neither, λ_k adapts."""

    def largest_weight(self, previous: Step, curvature: float) -> float:
        return previous.psi.scaling / curvature

    def step_size(self, previous: Step, weight: float) -> float:
        return weight / previous.psi.scaling

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        step = advance(previous, METHOD_B, update, weight, beta, models)
        return Trial(step, step.z, distance_moved(previous.psi, step.psi))


class FastGradient(GradientMethod):
    """Method C. With L declared, λ_k = (k + 1)/2 and β_k = L/σ; if an oracle gives L point by
    point, β_k = 1/σ and λ_k²/S_k ≤ 1/L(x_k); with neither, λ_k adapts."""

    def nearest_model(self, previous: Step, models: Models) -> Model:
        return previous.model if previous.weight else models(previous.z)

    def largest_weight(self, previous: Step, curvature: float) -> float:
        ratio = previous.psi.scaling / curvature
        return float(ratio * (1 + (1 + 4 * previous.total_weight / ratio) ** 0.5) / 2)

    def paper_weight(self, k: int, previous: Step, curvature: float) -> float:
        if self.scaling is None:
            return (k + 1) / 2 * previous.psi.scaling / curvature
        return self.largest_weight(previous, curvature)

    def step_size(self, previous: Step, weight: float) -> float:
        return weight / (previous.total_weight + weight) * weight / previous.psi.scaling

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        step = advance(previous, METHOD_C, update, weight, beta, models)
        tau = weight / step.total_weight
        return Trial(step, step.x_hat, tau * tau * distance_moved(previous.psi, step.psi))

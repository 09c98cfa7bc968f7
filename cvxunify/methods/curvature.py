"""The step test, and the search for a curvature L that passes it.

Methods B and C need only f(u) − l_f(x_k;u) − δ ≤ L·distance at one point u of each step. Testing
that directly keeps (R_k) for any d, with no constant known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import HUGE, Array
from cvxunify.errors import ModelError, NoMinimiser, SubproblemError
from cvxunify.methods.constants import delta_at
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import OutsideDomain, Step

_UNITS_OF_ROUNDING = 1e3  # of the objective's precision, in a difference of two values
_AMPLE = 1e-4  # of the first guess: below this L, steps grow only while f keeps falling
_LEAST_L = 1e-280  # its reciprocal, summed over many steps, is still a float
_UNSEEN = 1e-6  # a curvature below this share of L is no measurement
_CUT_SHORT = 1e8  # a fall this many times the step's own cost was not earned by its length
_REAL_FALL = 1e-9  # of the value: more than a subproblem's error
# A declared L is refuted only by an excess of this many units of precision, and this share of L.
_UNITS_OF_DOUBT, _SHARE_OF_DOUBT = 1e6, 1e-6
_MAX_REJECTIONS = 200
_MAX_SOLVER_FAILURES = 6
_DECAY = 0.9
_MARGIN = 1.5
_LARGEST_EXCESS = 3.0


class Trial(NamedTuple):
    step: Step
    tested: Array
    """The point u."""
    distance: float
    slack: float = 0.0
    """The excess that a universal method forgives."""

    def value(self) -> float:
        """The objective at u. The step keeps it if u is its answer, which saves an evaluation."""
        value = self.step.psi.setting.objective.value(self.tested)
        if self.tested is self.step.x_hat:
            self.step.value = value
        return value


class CurvatureSearch:
    """Lets L sink while steps pass, and keeps it above the curvature that they measure."""

    def __init__(self, setting: Setting, L: float | None = None, saves: bool = False) -> None:
        """`saves` is for Method C with β = 1."""
        self.saves, self._spare = saves, 0.0
        self.objective = setting.objective
        self.calibrated = L is not None
        self.L = L or np.nan
        self._ample, self._value = 0.0, np.inf
        # With all of f in the subproblem, a step is a proximal point step: the longer the better.
        self._plunge = 0.01 if self.objective.is_linear else 0.1
        self._noise = 0.0

    @property
    def _rounding(self) -> float:
        return _UNITS_OF_ROUNDING * self.objective.precision

    def guess(self, step: Step, slope: Array) -> None:
        """A first step of about the start's size. Too long is better: a failure measures L."""
        if np.isnan(self.L):
            size = max(float(np.linalg.norm(step.psi.mirror)), 1.0)
            self.L = (float(np.linalg.norm(slope)) or 1.0) / size
        self._ample = _AMPLE * self.L

    def accepted(self, attempt: Callable[[float], Trial]) -> Step:
        failures = 0
        for _ in range(_MAX_REJECTIONS):
            try:
                trial = attempt(self.L)
                needed = self.needed(trial)
            except (OutsideDomain, NoMinimiser):
                needed = np.inf
            except SubproblemError:  # a shorter step is better conditioned
                failures, needed = failures + 1, np.inf
                if failures > _MAX_SOLVER_FAILURES:
                    raise
            if needed is None or (needed < np.inf and self._passes(needed, trial)):
                trial.step.step_size = 1 / self.L
                self._relax(needed, trial)
                self.L = max(self.L, _LEAST_L)
                return trial.step
            # Far from the test point, the curvature measured may be far beyond what is needed.
            leap = 4.0 if self.calibrated or needed == np.inf else 100.0
            self.L *= min(max(_MARGIN * needed / self.L, 2.0), leap)
            self.calibrated = True
            if self.L > HUGE:
                break
        raise StepCollapsed(
            "No step is short enough to pass the step test. Either a term declared smooth has a "
            "kink or a wrong gradient, or the optimum lies on the edge of f's domain: declare such "
            "a term Nonsmooth or Simple, or add its domain to the constraints."
        )

    def _passes(self, needed: float, trial: Trial) -> bool:
        """What earlier steps left to spare in (R_k) may pay for a small excess, at no loss."""
        step = trial.step
        if not self.saves:
            return needed <= self.L
        if step.total_weight == step.weight:
            self._spare = 0.0
        spare = self._spare + step.total_weight * (self.L - needed) * trial.distance
        passes = needed <= self.L or (needed <= _LARGEST_EXCESS * self.L and spare >= 0)
        self._spare = spare if passes else self._spare
        return passes

    def _relax(self, needed: float | None, trial: Trial) -> None:
        step = trial.step
        if needed is not None and needed > _UNSEEN * self.L:
            decay = _DECAY if self.calibrated else 0.1
            self.L = max(decay * self.L, _MARGIN * needed)
        elif self.calibrated and (trial.slack or step.model.delta):  # the allowance hides it
            self.L *= 0.5 if self._gains_by_length(trial) else 1.0
        elif needed is not None or not self.calibrated:
            self.L *= self._plunge if self._gains_by_length(trial) else 1.0
        elif self.objective.has_pieces:  # too short to judge, perhaps only because L is too large
            self.L *= 0.95 if self._gains_by_length(trial) else 1.0

    def _gains_by_length(self, trial: Trial) -> bool:
        """With no curvature in sight, steps may grow far, but only while f keeps falling: one
        much longer than needed would let z drift in rounding error."""
        if self._ample < self.L:
            return True
        step = trial.step
        before, self._value = self._value, step.psi.setting.total_value(step.z)
        rounding = self._rounding * float(np.abs(step.model.slope).dot(np.abs(step.psi.z)))
        fall = before - self._value
        # A step that Q stops almost at once has length to spare; its fall may be a solver's error.
        cut_short = _CUT_SHORT * self.L * trial.distance < fall
        return fall > _REAL_FALL * abs(self._value) + rounding and not cut_short

    def needed(self, trial: Trial) -> float | None:
        """The least L that passes the test, or None if the step is too short to tell."""
        step, tested, distance, slack = trial
        objective, model, value = self.objective, step.model, trial.value()
        if value == np.inf or not distance < np.inf:
            return np.inf
        if objective.steep and not self.has_gradient(tested, step.x):
            return np.inf
        excess = value - model.at(tested[: objective.size])
        noise = max(self._rounding * abs(value), self._noise)
        if model.delta or slack:
            excess -= model.delta + slack
        elif not model.pieces and (excess < noise or excess > self.L * distance):
            return self._needed_by_gradients(trial, excess, noise)
        if model.pieces and excess < noise:
            return 0.0 if self.L * distance > noise else None
        return excess / distance if distance > 0 else None

    def _needed_by_gradients(self, trial: Trial, excess: float, noise: float) -> float | None:
        """Differences of values lose half their digits near the optimum; those of slopes do not.

        By convexity the excess lies between 0 and `spread`, and for a short step it is half of it.
        """
        x, tested, objective = trial.step.x, trial.tested, self.objective
        direction = tested - x
        if trial.distance <= 0 or not self._moved(direction, x):
            return None
        spread = objective.derivative(tested, direction) - objective.derivative(x, direction)
        error = max(-excess, excess - spread)
        if error > 0:
            self._noise = max(self._noise, 10 * error)
        if error > 0 or excess < noise:
            excess = spread / 2
        return max(excess, 0.0) / trial.distance

    def _moved(self, direction: Array, x: Array) -> bool:
        size = self.objective.size
        return bool((np.abs(direction[:size]) > 0.05 * self._rounding * np.abs(x[:size])).any())

    def has_gradient(self, tested: Array, x: Array) -> bool:
        if self.objective.has_pieces:
            return True
        return bool(np.isfinite(self.objective.derivative(tested, tested - x)))


class StepCollapsed(ModelError):
    """No curvature, however large, passes the step test."""


def check_declared_constant(setting: Setting, trial: Trial, L: float, where: str = "") -> None:
    """Raise if this step disproves (4), even in its weaker form relative to d."""
    step, objective, geometry = trial.step, setting.objective, setting.geometry
    u, model, value = trial.tested[: objective.size], step.model, trial.value()
    doubt = _UNITS_OF_DOUBT * objective.precision
    noise = doubt * (abs(value) + abs(model.base))
    excess = value - model.at(u) - delta_at(objective, model, u) - noise
    if excess <= L / geometry.sigma * trial.distance:
        return
    allowed = geometry.distance(model.y, geometry.gradient(model.y), u, geometry.gradient(u))
    allowed = max(allowed / geometry.sigma, geometry.primal_norm(u - model.y) ** 2 / 2)
    excess -= doubt * float(np.abs(model.slope).dot(np.abs(u)) + L * u.dot(u))
    if excess > L * allowed * (1 + _SHARE_OF_DOUBT) and allowed > 0:
        raise ModelError(
            f"The declared L = {L:g} is too small{where}: this run has met a curvature of "
            f"{excess / allowed:.3g}. Declare a larger L, or none to let the method adapt."
        )

"""Has the run stalled? The signs prove nothing."""

import numpy as np

from cvxunify.errors import SubproblemError
from cvxunify.methods.step import gradient_step
from cvxunify.run.check import Check
from cvxunify.solvers.callbacks import Halvings
from cvxunify.solvers.incumbent import Incumbent

_FAR_WITHIN = 1e-3  # of the tolerance, which leaves room for an estimate that is too low
_LEAST_TO_GIVE_UP = 500  # steps
_AS_GOOD_AS_ZERO = 1e-6  # of the span of the values, so that a fall towards 0 can count as slow


def estimated_gap(incumbent: Incumbent, check: Check) -> float:
    """The gap, were the optimum no further away than the run has come, or than x is large."""
    setting, model, step_size = check.setting, check.model, check.step_size
    assert step_size is not None
    try:
        landed = gradient_step(setting, model, step_size)
    except SubproblemError:
        return np.inf
    z, residual = landed.z, (landed.centre.mirror - landed.mirror) / step_size
    if setting.geometry.is_quadratic:
        radius = max(np.linalg.norm(z), np.linalg.norm(z - incumbent.setting.centre.x))
        radius = max(radius, (abs(incumbent.value) * step_size) ** 0.5)
        drift = float(np.linalg.norm(residual) * radius)
    else:
        drift = float(np.abs(residual).dot(np.abs(z)))
    below = model.at(z) + model.headroom + setting.solver.simple_value(z)
    estimate = max(incumbent.value - below - model.delta, 0.0) + drift
    return estimate if estimate < np.inf else np.inf


class Stall:
    """A run has stalled when its estimated gap is far within the tolerance and no bound is
    catching up, or when noise has held the estimate near the tolerance for half of the run."""

    def __init__(self, incumbent: Incumbent, provable: bool) -> None:
        """If the run is `provable`, a stall only calls for a proof, and may be suspected sooner."""
        self.incumbent, self.provable = incumbent, provable
        self.gaps, self._estimates = Halvings(), Halvings()
        self._last_fall = 0

    def is_slowing(self, check: Check) -> bool:
        """Far from the optimum, each check sees a fall that dwarfs the tolerance."""
        incumbent, asked = self.incumbent, self.incumbent.asked
        size = abs(incumbent.value + incumbent.offset) + _AS_GOOD_AS_ZERO * incumbent.span
        slowing = check.fall <= 10 * max(asked.relative * size, asked.absolute or 0.0) < np.inf
        if not slowing:
            self._last_fall = check.k
        return slowing

    def can_be_judged(self, check: Check) -> bool:
        # Primal-dual values fall by fits and starts, while the gap is still closing.
        closing = not check.model.touches and check.k - self.gaps.since < check.k // 4
        return not closing and check.step_size is not None and self.incumbent.asked.asks_for_an_end

    def reached(self, check: Check, estimate: float, tolerance: float) -> bool:
        incumbent, k, model = self.incumbent, check.k, check.model
        setting, objective = incumbent.setting, incumbent.setting.objective
        exact = setting.closed is not None and setting.geometry.is_quadratic and model.is_exact
        noise = 20 * objective.precision * abs(incumbent.value) if exact else np.inf
        self._estimates.note(estimate, k)
        if estimate <= _FAR_WITHIN * tolerance and k - self.gaps.since > max(10, k // 4):
            return True
        if check.fall > min(_FAR_WITHIN * tolerance, noise):  # progress, however slow
            self._last_fall = k
        if self._is_frozen(k, 60) and self._estimates.level <= 30 * tolerance:
            return True
        # The rounding in a gradient can keep the estimate high, if x is large or f is all but 0.
        is_all_but_zero = abs(incumbent.value + incumbent.offset) <= tolerance
        if model.is_exact and setting.smooth and is_all_but_zero:
            return k - self._last_fall > max(20, k // 4)
        if self.provable:
            return self._is_frozen(k, 30 if setting.closed is None else 200)
        return exact and objective.has_hessian and self._is_frozen(k, 500)

    def is_final(self, k: int) -> bool:
        """Whether neither the value nor the gap has gained in the last three quarters of a run."""
        return k > _LEAST_TO_GIVE_UP and max(self.gaps.since, self._last_fall) < k // 4

    def _is_frozen(self, k: int, least: int) -> bool:
        """Whether nothing has improved for half of the run, and for `least` steps."""
        return k - max(self._estimates.since, self.gaps.since, self._last_fall) > max(least, k // 2)

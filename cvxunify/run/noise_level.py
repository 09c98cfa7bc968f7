"""Has the run reached the floor that an inexact oracle's δ sets?"""

import numpy as np

from cvxunify.run.check import Check
from cvxunify.solvers.incumbent import Incumbent

_LEAST_STEPS = 40  # fewer say little of a trend, since adaptive weights start cautiously
# Every method's error falls at least like 1/√k. So once half of a run gains only a third of δ, less
# than δ is left to gain, and the oracle cannot tell such points apart.
_SHARE_OF_DELTA = 1 / 3
_SHARE_OF_FALL = 0.1  # of all that was gained: a run that is slow from the start is not at a floor


class NoiseLevel:
    """Tracks the progress of a run beside δ."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        self._since, self._value, self._gap, self._delta = 0, np.inf, np.inf, np.inf

    def reached(self, check: Check) -> str | None:
        """What to tell the user, if it has."""
        incumbent, delta = self.incumbent, check.model.delta
        if not delta or not incumbent.asked.asks_for_an_end:
            return None
        fall = self._value - incumbent.value
        has_halved = incumbent.gap < self._gap / 2 or delta < self._delta / 2
        gains = fall > _SHARE_OF_DELTA * delta or has_halved
        if gains:
            self._since = check.k
            self._value = incumbent.value
            self._gap = incumbent.gap
            self._delta = delta
        whole_fall = incumbent.start_value - incumbent.value
        slowed = fall <= _SHARE_OF_FALL * whole_fall or incumbent.gap <= 3 * delta
        if gains or not slowed or check.k < max(2 * self._since, _LEAST_STEPS):
            return None
        return f"at the floor that the oracle's delta = {delta:.2g} sets"

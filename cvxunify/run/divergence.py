"""Is the run running off? That is suspected from its descent, and left to the verdict."""

import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, Array, largest
from cvxunify.proof.statement import Stage
from cvxunify.run.check import Check
from cvxunify.run.fallbacks import Fallbacks
from cvxunify.solvers.incumbent import Incumbent

# Beside the values or the start, a gap or a point this many times as large says nothing of them.
_OUT_OF_SCALE = 1e6
_REAL_FALL = 1e-6  # of the span of the values: more than rounding or a solver's error
_LEFT_BEHIND = (0.0, 1e-6, 0.1)  # of the longest way: entries that have moved less may have settled


def _is_far(best: Incumbent, x: Array) -> bool:
    return largest(x) > _OUT_OF_SCALE * max(largest(best.setting.centre.x), 1.0)


def _conclude_ahead(best: Incumbent) -> bool:
    """On where the way from the start leads."""
    way = best.x - best.setting.centre.x
    headings = (np.where(np.abs(way) > level * largest(way), way, 0.0) for level in _LEFT_BEHIND)
    return any(best.conclude(Stage.MOVING, heading=heading) for heading in headings)


def nears_an_infimum(best: Incumbent, x: Array, share: float = EPS**2) -> bool:
    """Whether the gap has shrunk to this share of the span on the way out, as it does for 1/x,
    which no bound can prove. For exp(−x), the way is short and the share has to be its square."""
    if not (best.asked.relative and best.gap <= share * best.span < np.inf):
        return False
    outwards = largest(x) > 2 * largest(best.setting.centre.x)
    return _is_far(best, x) or (outwards and best.gap <= share**2 * best.span)


def conclude_unattained(best: Incumbent, x: Array, share: float = EPS**2) -> bool:
    return nears_an_infimum(best, x, share) and _conclude_ahead(best)


class Divergence:
    def __init__(self, fallbacks: Fallbacks) -> None:
        self.fallbacks, self.incumbent = fallbacks, fallbacks.incumbent
        self._values: list[float] = []

    def test(self, check: Check) -> None:
        """A ray of the whole problem proves it. A descent that goes on to the end of the floats
        counts too."""
        best, size = self.incumbent, largest(check.model.y)
        if best.gap < _OUT_OF_SCALE * best.span and self.fallbacks.prover.has_formula:
            return
        ran_off = size > FAR_OUT or best.value < -(FAR_OUT**2)
        if ran_off and _REAL_FALL * best.span < check.fall < np.inf and best.bound == -np.inf:
            _conclude_ahead(best)
        # So far out, rounding can hide a slope from a conic bound, so ask while it is still clear.
        endless = best.gap >= _OUT_OF_SCALE * best.span and self._looks_endless(check.k)
        suspect = (_is_far(best, check.model.y) or endless) and best.statement.infimum == -np.inf
        self.fallbacks.attempt(self.fallbacks.whole_problem(applies=suspect))

    def _looks_endless(self, k: int) -> bool:
        """On a bounded problem, each doubling of the steps eventually gains less than the last."""
        if k < 4 << len(self._values):
            return False
        self._values.append(self.incumbent.value)
        gains = -np.diff(self._values[-5:])
        return len(gains) == 4 and bool(gains[0] > 0 and (gains[1:] > 0.9 * gains[:-1]).all())

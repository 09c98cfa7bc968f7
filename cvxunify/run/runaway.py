"""Is the run running off? Suspected from the descent, and proven by a ray of the whole
problem. A descent that is still going at the end of the floats counts too, without proof."""

import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, Array, largest
from cvxunify.run.check import Check
from cvxunify.run.efforts import Efforts
from cvxunify.solvers.incumbent import Record

# Beside the values or the start, a gap or a point this many times as large says nothing of them.
_OUT_OF_SCALE = 1e6
_REAL_FALL = 1e-6  # of the span of the values: more than rounding or a solver's error


UNATTAINED = "the infimum seems not to be attained"


def _is_far(record: Record, x: Array) -> bool:
    return largest(x) > _OUT_OF_SCALE * max(largest(record.setting.centre.x), 1.0)


def nears_an_infimum(record: Record, x: Array, share: float = EPS**2) -> bool:
    """Whether the gap has shrunk to this share of the span on the way out, as it does for 1/x,
    which no bound can prove. For exp(−x), the way is short and the share has to be its square."""
    if not (record.asked.relative and record.gap <= share * record.span < np.inf):
        return False
    outwards = largest(x) > 2 * largest(record.setting.centre.x)
    return _is_far(record, x) or (outwards and record.gap <= share**2 * record.span)


class Runaway:
    def __init__(self, efforts: Efforts) -> None:
        self.efforts, self.prover, self.record = efforts, efforts.prover, efforts.record
        self._values: list[float] = []

    def is_unbounded(self, check: Check) -> bool:
        record, prover, size = self.record, self.prover, largest(check.model.y)
        if record.gap < _OUT_OF_SCALE * record.span and prover.has_formula:
            return False
        ran_off = size > FAR_OUT or record.value < -(FAR_OUT**2)
        if ran_off and _REAL_FALL * record.span < check.fall < np.inf:
            return record.bound == -np.inf
        # So far out, rounding can hide a slope from a conic bound, so ask while it is still clear.
        far = _is_far(record, check.model.y)
        endless = record.gap >= _OUT_OF_SCALE * record.span and self._looks_endless(check.k)
        if (far or endless) and prover.bounder.floor() == -np.inf:
            self.efforts.last_resort()
        return self.efforts.outcome is not None and self.efforts.outcome.verdict == "unbounded"

    def _looks_endless(self, k: int) -> bool:
        """On a bounded problem, each doubling of the steps eventually gains less than the last."""
        if k < 4 << len(self._values):
            return False
        self._values.append(self.record.value)
        gains = -np.diff(self._values[-5:])
        return len(gains) == 4 and bool(gains[0] > 0 and (gains[1:] > 0.9 * gains[:-1]).all())

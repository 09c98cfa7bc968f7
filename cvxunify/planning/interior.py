"""Keeps the user's code away from the edge of dom d, where it may well be undefined, as x·log x is.

In exact arithmetic no step gets there. In floats an entry underflows to 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Objective, Part
from cvxunify.methods.setting import Solution, Solver
from cvxunify.modeling.lower_models.maxima import MaxOfOracles
from cvxunify.modeling.lower_models.oracle import OraclePart
from cvxunify.modeling.lower_models.user_model import UserModelPart

# Of the way to the start. The first two serve an entry at 0; an eigenvalue, or an entry at any
# other edge, needs more than rounding.
_PULLS = (0.0, 1e-200, 1e-14, 1e-11, 1e-8)


def oracles_in(parts: Sequence[Part]) -> Iterator[OraclePart]:
    for part in parts:
        if isinstance(part, OraclePart):
            yield part
        elif isinstance(part, MaxOfOracles):
            yield from (oracle for _, oracle in part.oracles)
        elif isinstance(part, UserModelPart):
            yield from oracles_in(part.f.parts)


def has_gradient(function: Objective, x: Array) -> bool:
    model = function.model(function.lift(x))
    return bool(np.isfinite(model.value) and np.isfinite(model.slope).all())


@dataclass
class KeptInside:
    """A solver whose points are drawn towards the start until d has a gradient at them."""

    solver: Solver
    d: Objective
    start: Array
    is_spectral: bool

    def argmin(self, *step: Any, **named: Any) -> Solution:
        found = self.solver.argmin(*step, **named)
        points = (found.z + t * (self.start - found.z) for t in _PULLS[2 * self.is_spectral :])
        return found._replace(z=next((z for z in points if has_gradient(self.d, z)), found.z))

    def simple_value(self, x: Array) -> float:
        return self.solver.simple_value(x)

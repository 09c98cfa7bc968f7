"""Steps by the user's own formula. Nothing that it returns is trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError, NoMinimiser, SubproblemError
from cvxunify.kernels.dual.minimise import Allowed
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Solution, Solver
from cvxunify.process_state import call_user
from cvxunify.subproblem.choice import Backend


@dataclass
class Given(Backend):
    """A back end whose steps are the user's own formula."""

    candidate: Callable[..., Any]

    @property
    def name(self) -> str:
        return "closed_form"

    @property
    def solver(self) -> Solver:
        return self

    def argmin(
        self,
        slope: Array,
        prox: float,
        simple: float,
        pieces: Pieces = (),
        allowed: Allowed | None = None,
    ) -> Solution:
        if pieces:
            raise ModelError(
                "`argmin` takes only a linear term, and this lower model is not affine. Declare "
                "such terms Nonsmooth or Smoothed, or leave `argmin` out."
            )
        specification = self.generic.specification
        layout, d = specification.compiler.layout, specification.prox_function
        # A formula for Ψ must not apply it where the method has linearised it.
        weight = simple if specification.simple else 0.0
        answer = call_user(self.candidate, layout.point(slope), prox, weight)
        z = layout.flatten(answer, "What `argmin` returns", finite=False).copy()
        if not np.isfinite(z).all():  # an infinite entry says that d grows too slowly for this s
            error = SubproblemError if np.isnan(z).any() else NoMinimiser
            raise error("`argmin` returned NaN or infinite entries. cvxunify.verify can test it.")
        mirror = d.model(d.lift(z)).slope
        if not np.isfinite(mirror).all():  # an entry has underflowed onto the edge of dom d
            mirror = d.model(d.lift(self.generic.domains.within_bounds(z))).slope
        return Solution(z, mirror)

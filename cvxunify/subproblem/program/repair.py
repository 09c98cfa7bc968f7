"""Screens points before a run counts them, and moves those that narrowly miss Q into it."""

from functools import cached_property

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, largest
from cvxunify.autodiff.program.rewriting import NoProgram
from cvxunify.modeling.region import Region
from cvxunify.proof.statement import Residuals
from cvxunify.proof.tolerance import FEASIBLE
from cvxunify.solvers.correction import repaired
from cvxunify.solvers.equilibration import is_ordinary_program, rough_scaling
from cvxunify.solvers.refinement import snapped
from cvxunify.subproblem.program.lowered import Lowered
from cvxunify.subproblem.program.posed import Posed

_NOISE_LEVELS = (0.0, 1e-12, 1e-9, 1e-7)  # of the largest entry: what a solver leaves of a 0


class Repair:
    """Moves a point that just misses Q into it."""

    def __init__(self, region: Region, fraction: float = FEASIBLE) -> None:
        """A row may be missed by this fraction of its terms."""
        self.region, self.fraction = region, fraction

    def residuals(self, x: Array, centred: bool = False) -> Residuals | None:
        found = self.region.residuals(x, self.fraction)
        # Far from the origin, a small share of a row's terms may still be the whole width of Q.
        if found and not centred and not self.is_well_scaled:
            return self.region.residuals(x, SOLVED_TO / 10)
        return found

    @cached_property
    def is_well_scaled(self) -> bool:
        try:
            program = self.bare.program
        except NoProgram:
            return True
        return not program.is_explicit or is_ordinary_program(program)

    @cached_property
    def bare(self) -> Posed:
        """Q with no objective. Raises `NoProgram`."""
        return Posed(Lowered(self.region))

    def mended(self, x: Array) -> Array | None:
        if not np.isfinite(x).all():
            return None
        if self.residuals(x) is not None:
            return x
        try:
            program, point = self.bare.program, self.bare.lowered.lift(x)
        except NoProgram:
            return None
        starts = [
            program.clipped(snapped(program, point, level * largest(x))) for level in _NOISE_LEVELS
        ]
        if self.is_well_scaled:
            units = rough_scaling(program, point, np.zeros(1))
        else:
            units = self.bare.passes.first_scaling[0]
        repairs = [map(program.clipped, repaired(units, each)) for each in starts[::2]]
        for found in (starts, *repairs):
            for each in found:
                if self.residuals(each[program.columns]) is not None:
                    return np.asarray(each[program.columns])
        return None

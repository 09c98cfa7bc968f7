"""Answers the record's questions about a point: is it in Q, and what are its constraints worth?"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, largest
from cvxunify.autodiff.leeway import Leeway
from cvxunify.errors import SubproblemError
from cvxunify.methods.setting import ClosedSolver
from cvxunify.modeling.constraint_rows import Region
from cvxunify.modeling.summands import Summand, joint_form
from cvxunify.proof.certificates import BACKWARD_ERROR
from cvxunify.proof.tolerance import FEASIBLE
from cvxunify.solvers.correction import repaired
from cvxunify.solvers.dual_recovery import from_point
from cvxunify.solvers.equilibration import is_ordinary_program, rough_units
from cvxunify.solvers.incumbent import Evidence, Misses, Price, Priced
from cvxunify.solvers.refinement import snapped
from cvxunify.subproblem.program.posed import Posed
from cvxunify.subproblem.program.rewriting import NoProgram

_NOISE_LEVELS = (0.0, 1e-12, 1e-9, 1e-7)  # of the largest entry: what a solver leaves of a 0
# A proximal step this long, relative to x, has the multipliers of the minimum to six digits, and
# leaves its point ten.
_LONG_STEP = 1e6
_USABLE = 1e-6  # of their terms: prices that miss by more are worth a conic solve


class Judge:
    def __init__(
        self,
        region: Region,
        simple: Sequence[Summand] = (),
        function: Sequence[Summand] = (),
        projection: Callable[[], ClosedSolver | None] = lambda: None,
        minimise: Callable[[Array], Evidence] = lambda slope: None,
    ) -> None:
        """`simple` is Ψ, `function` the part of f that is made of expressions, and `projection`
        gives a closed form for Q and Ψ under ½‖x‖². Without one, `minimise` solves for a slope."""
        self.region, self.simple, self._minimise = region, list(simple), minimise
        self._function, self._projection = list(function), projection

    def misses(self, x: Array, centred: bool = False) -> Misses | None:
        found = self.region.misses(x)
        # Far from the origin, a small share of a row's terms may still be the whole width of Q.
        if found and not centred and not self.is_ordinary:
            return self.region.misses(x, SOLVED_TO / 10)
        return found

    @cached_property
    def is_ordinary(self) -> bool:
        try:
            program = self.bare.program
        except NoProgram:
            return True
        return not program.is_explicit or is_ordinary_program(program)

    @cached_property
    def bare(self) -> Posed:
        """Q with no objective. Raises `NoProgram`."""
        return Posed(self.region)

    def mended(self, x: Array) -> Array | None:
        if not np.isfinite(x).all():
            return None
        try:
            program, point = self.bare.program, self.bare.lowering.lift(x)
        except NoProgram:
            return None
        starts = [
            program.clipped(snapped(program, point, level * largest(x))) for level in _NOISE_LEVELS
        ]
        units = (
            rough_units(program, point, np.zeros(1))
            if self.is_ordinary
            else self.bare.passes.opening[0]
        )
        for found in (
            starts,
            *(map(program.clipped, repaired(units, each)) for each in starts[::2]),
        ):
            for each in found:
                if self.misses(each[program.columns]) is not None:
                    return np.asarray(each[program.columns])
        return None

    @cached_property
    def _leeway(self) -> Leeway:
        return Leeway(joint_form(self._function))

    def rounding(self, x: Array, share: float) -> float:
        return float(self._leeway.at(x, share)[1][0])

    def prices(self, slope: Array | None, x: Array) -> list[Price] | None:
        try:
            if slope is None:
                return self.bare.prices(np.zeros(len(self.bare.program.b)))
            closed = self._projection()
            if closed is None and isinstance(found := self._minimise(slope), Priced):
                return found()
            z, balanced = _landed(closed, slope, x)
            posed = Posed(self.region, [joint_form(self.simple)]) if self.simple else self.bare
        except NoProgram:
            return None
        program, point = (posed := posed.with_cost(balanced)).program, posed.lowering.lift(z)
        terms = np.abs(program.c) @ np.abs(point) + abs(value := program.value(point))
        own = from_point(program, point, value - FEASIBLE * terms)
        loss = own.residual if own.bound == -np.inf else (value - own.bound) / (terms or 1.0)
        if loss <= _USABLE or closed is None:
            return posed.prices(own.multipliers)
        return found() if isinstance(found := self._minimise(slope), Priced) else None


def _landed(closed: ClosedSolver | None, slope: Array, x: Array) -> tuple[Array, Array]:
    """A point that sits exactly on its bounds and kinks, and a slope that it is optimal for."""
    if closed is None:
        return x, slope
    length = (largest(x) or 1.0) / (largest(slope) or 1.0)
    length *= 1.0 if closed.minimum(slope) == -np.inf else _LONG_STEP
    try:
        z = closed.argmin(length * slope - x, 1.0, length).z
    except SubproblemError:
        return x, slope
    balanced, terms = slope + (z - x) / length, np.abs(slope) + (np.abs(z) + np.abs(x)) / length
    return z, np.where(np.abs(balanced) > BACKWARD_ERROR * terms, balanced, 0.0)

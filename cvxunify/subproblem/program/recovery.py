"""Multipliers for the minimum of ⟨slope,x⟩ + Ψ(x) over Q, by the cheapest way first."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from cvxunify.arrays import SOLVER_TOLERANCE, Array, largest
from cvxunify.errors import SubproblemError
from cvxunify.methods.setting import ClosedSolver
from cvxunify.proof.certificates import Certificate
from cvxunify.solvers.balancing import Balance, Minimiser
from cvxunify.solvers.correction import corrected
from cvxunify.solvers.dual_recovery import from_point
from cvxunify.solvers.effort import spend
from cvxunify.solvers.proposals import SOLVED
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.program.lowered import Lowered
from cvxunify.subproblem.program.posed import Posed

# A proximal step this long, relative to x, has the multipliers of the minimum to nine digits, and
# leaves its point seven. An iterative one has fewer to spare.
_LONG_STEP, _LONG_ITERATIVE_STEP = 1e9, 1e6
_FACTORISATIONS = 15  # in a conic solve
_PASSES = 2  # a run asks again and again, with better cuts


def linear_minimiser(closed: ClosedSolver, slope: Array, near: Array) -> Minimiser | None:
    length = _LONG_STEP if isinstance(closed, ClosedForm) else _LONG_ITERATIVE_STEP
    length *= (largest(near) or 1.0) / (largest(slope) or 1.0)
    try:
        z = closed.argmin(length * slope - near, 1.0, length).z
    except SubproblemError:
        return None
    return Minimiser(z, closed.differences(slope) if isinstance(closed, ClosedForm) else None)


def minimising_multipliers(
    lowered_as: Callable[[bool], Lowered | None],
    z: Minimiser | None,
    deadline: float = np.inf,
    passes: int = _PASSES,
) -> Iterator[tuple[Lowered, Array, Array]]:
    """Each with its program and the x that goes with it. `lowered_as` gives the program, compact
    or not, and z is its minimiser, if that is known."""
    if z is not None and (lowered := lowered_as(True)) and lowered.program.is_explicit:
        yield lowered, Balance(lowered.program, lowered.lift(z.x), z.differences).u, z.x
    if (lowered := lowered_as(False)) is None:
        return
    posed = Posed(lowered, deadline=deadline)
    if z is not None:
        program, point = posed.program, lowered.lift(z.x)
        enough = _nearly(program.value(point), float(np.abs(program.c) @ np.abs(point)))
        yield lowered, from_point(program, point, enough).multipliers, z.x
    for found, point in by_conic_solver(posed, passes):
        yield lowered, found.multipliers, point[posed.program.columns]


def by_conic_solver(posed: Posed, passes: int = _PASSES) -> Iterator[tuple[Certificate, Array]]:
    """With the solver's point. There are none if the program is unbounded."""
    program = posed.program
    if program.is_explicit and np.isfinite(program.c).all() and not program.c[program.unused].any():
        spend(lambda: _FACTORISATIONS * posed.passes.first_scaling[0].equations.seconds)
        for claim, units, point, u, *_ in islice(posed.candidates(0.0), passes):
            if claim != SOLVED:
                return
            yield corrected(units, point, u, _nearly(program.value(point), units.objective)), point


def _nearly(value: float, scale: float) -> float:
    return value - 10 * SOLVER_TOLERANCE * max(abs(value), scale)

"""The one function that may call a problem optimal, converged, infeasible or unbounded.

It works every figure out afresh from the statement and the proposal, and remembers nothing. A
wrong proposal gets a weak bound or no status, and never a false one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from cvxunify.arrays import FAR_OUT, Array, largest
from cvxunify.proof.certificates import (
    bound_anywhere,
    certify,
    emptiness,
    proves_descent,
    recession_program,
)
from cvxunify.proof.statement import (
    ConstraintDuals,
    Multipliers,
    Proposal,
    Residuals,
    Stage,
    Statement,
)
from cvxunify.proof.status import Status
from cvxunify.proof.tolerance import (
    BACKWARD_ERROR,
    FEASIBLE,
    LARGEST_MOVE,
    NEAR,
    NEAR_ENOUGH,
    OF_A_START,
    OF_ITS_CONSTANT,
    SOLVER_ZERO,
    UNAVOIDABLE,
    ZERO_WHEN_STALLED,
    ZERO_WHILE_MOVING,
    Tolerance,
)

UNATTAINED = "the infimum seems not to be attained"
ALL_BUT_ZERO = "the optimum is 0 to within the accuracy of a conic solver"
ONLY_TO_ROUNDING = "the gap is within the rounding of so large an x; subtract any far origin"
KEEPS_FALLING = "f keeps falling beyond the range of floats"
_STRIDES = 10.0 ** np.array([0, 1, 3, 10, 25, 50])  # times |x|; their squares are still floats

LazyDuals = Callable[[], list[ConstraintDuals] | None]


@dataclass(frozen=True, eq=False)
class Verdict:
    """What is known of a minimum. The value and the bound include the statement's offset."""

    status: Status | None = None
    x: Array | None = None
    value: float = np.inf
    bound: float = -np.inf
    gap: float = np.inf
    abs_tol: float = 0.0
    constraint_duals: LazyDuals = lambda: None
    """The multipliers that prove the bound, or that Q is empty."""
    note: str = ""
    assumed: tuple[str, ...] = ()
    excess: float = 0.0
    """By how much the proposed bound lay above f(x), which disproves it or an assumption."""
    is_miscompiled: bool = False


def verdict(problem: Statement, proposal: Proposal, tolerance: Tolerance) -> Verdict:
    with np.errstate(all="ignore"):
        found = _infeasible(problem, proposal) or _of_point(problem, proposal, tolerance)
    return found if tolerance.absolute is None else replace(found, abs_tol=tolerance.absolute)


def _miscompiled(note: str) -> Verdict:
    return Verdict(note=note, is_miscompiled=True)


def _infeasible(problem: Statement, proposal: Proposal) -> Verdict | None:
    """By Farkas' lemma: multipliers that bound the objective 0 by a positive number."""
    if proposal.farkas is None or (lowered := problem.constraints) is None:
        return None
    program, (ray, near) = lowered.program, proposal.farkas
    if (ray.shape, near.shape) != (program.b.shape, program.c.shape):
        return None
    if (proof := emptiness(program, certify(program, ray, near))) is None:
        return None
    if note := problem.disagreement(np.nan_to_num(near[program.columns])):
        return _miscompiled(note)
    duals = partial(lowered.constraint_duals, proof.multipliers)
    assumed = problem.assumptions(None)
    return Verdict(Status.INFEASIBLE, bound=np.inf, constraint_duals=duals, assumed=assumed)


def _of_point(problem: Statement, proposal: Proposal, tolerance: Tolerance) -> Verdict:
    x, multipliers = proposal.x, proposal.multipliers
    residuals = None if x is None else problem.residuals(x)
    if tolerance.start is not None and not _shows_a_point(problem, x, tolerance.start):
        residuals = None
    value = np.inf if x is None or residuals is None else problem.value(x)
    assumed = problem.assumptions(multipliers and multipliers.cuts)
    if x is None or residuals is None or value == np.inf:
        bound = _lower_bound(problem, multipliers, None, tolerance)[0]
        return Verdict(bound=bound + problem.offset, assumed=assumed)
    if note := problem.disagreement(x):
        return _miscompiled(note)
    if _has_ray(problem, proposal.ray, tolerance):
        if not _shows_a_point(problem, x, tolerance.start):
            return Verdict(assumed=assumed)
        return Verdict(Status.UNBOUNDED, None, -np.inf, assumed=assumed)

    rounding = cache(lambda fraction: problem.rounding(x, fraction, tolerance.start))
    relative = tolerance.relative * abs(value + problem.offset)
    bound, constraint_duals = _lower_bound(problem, multipliers, x, tolerance)
    cost = violation_cost(constraint_duals, residuals)
    excess = bound - cost - value
    if excess > max(relative, tolerance.absolute or 0.0) and excess > rounding(ZERO_WHEN_STALLED):
        (bound, constraint_duals), cost = _lower_bound(problem, None, x, tolerance), 0.0
    else:
        excess = 0.0
    # A point may owe its value to what it violates, so a value below the bound earns no credit.
    gap = max(value - bound, 0.0) + cost if bound > -np.inf and value < np.inf else np.inf

    absolute = tolerance.absolute or 0.0
    if tolerance.absolute is None and tolerance.relative and bound + problem.offset <= relative:
        fraction = ZERO_WHEN_STALLED if proposal.stage else ZERO_WHILE_MOVING
        absolute = rounding(fraction) if gap < np.inf else 0.0
        absolute *= value + problem.offset >= -absolute  # only an optimum that may be 0 needs it

    status, note = None, ""
    if gap <= max(relative, absolute):
        status = Status.CONVERGED if problem.moved_rows else Status.OPTIMAL
    elif proposal.heading is not None:
        ahead = _value_far_ahead(problem, x, value, proposal.heading)
        if bound == -np.inf and max(largest(x), -value / FAR_OUT) > FAR_OUT and ahead < value:
            return Verdict(Status.UNBOUNDED, None, -np.inf, assumed=(*assumed, KEEPS_FALLING))
        if gap <= SOLVER_ZERO and ahead - bound <= NEAR_ENOUGH * gap:
            status, note = Status.CONVERGED, UNATTAINED
    elif proposal.stage and value < np.inf:
        size = abs(value + problem.offset)
        near = max(NEAR * relative, NEAR * absolute, NEAR_ENOUGH * size)
        if problem.is_black_box or gap <= near:
            status = Status.CONVERGED
        elif proposal.stage is Stage.EXHAUSTED and max(size, gap) <= SOLVER_ZERO:
            # A solver's error in each entry is a fraction of the largest.
            level = problem.rounding(np.abs(x) + largest(x), NEAR_ENOUGH, None)
            if max(size, gap) <= max(rounding(FEASIBLE), level):
                status, note = Status.CONVERGED, ALL_BUT_ZERO

    is_coarse = UNAVOIDABLE * largest(x) > LARGEST_MOVE and tolerance.absolute is None
    if status and not note and is_coarse and gap > max(NEAR * relative, SOLVER_ZERO):
        status, note = Status.CONVERGED, ONLY_TO_ROUNDING

    # The bound has to hold for the rows as the user gave them.
    moves = [([i], np.abs(rows)) for i, rows in enumerate(problem.moved_rows or ())]
    moved = violation_cost(constraint_duals, moves)
    least = min(bound, value) - cost - moved
    value, least = float(value + problem.offset), float(least + problem.offset)
    gap, absolute = float(gap + moved), float(absolute)
    return Verdict(status, x, value, least, gap, absolute, constraint_duals, note, assumed, excess)


def _shows_a_point(problem: Statement, x: Array | None, start: Array | None) -> bool:
    """Whether Q has a point so near that rounding cannot have swallowed a contradiction."""
    shares = (x, BACKWARD_ERROR / OF_ITS_CONSTANT), (start, OF_A_START)
    near = (p for p, share in shares if p is not None and not problem.swallows_constants(p, share))
    return any(p is x or problem.residuals(p) is not None for p in near)


def _lower_bound(
    problem: Statement, multipliers: Multipliers | None, x: Array | None, tolerance: Tolerance
) -> tuple[float, LazyDuals]:
    """By weak duality, with its rounding charged at x."""
    lowered = multipliers and problem.relaxation(multipliers.cuts, tolerance)
    if multipliers and lowered and multipliers.rows.shape == lowered.program.b.shape:
        program = lowered.program
        found = certify(program, multipliers.rows, 0 * program.c if x is None else lowered.lift(x))
        least = bound_anywhere(program, found, BACKWARD_ERROR) if x is None else found.bound
        bound = program.constant + least
        if bound > problem.infimum:
            return bound, cache(partial(lowered.constraint_duals, found.multipliers))

    def zeros() -> list[ConstraintDuals] | None:
        alone = problem.constraints if problem.infimum > -np.inf else None
        return None if alone is None else alone.constraint_duals(np.zeros(len(alone.program.b)))

    return problem.infimum, cache(zeros)


def violation_cost(constraint_duals: LazyDuals, residuals: Residuals) -> float:
    """What a point may have gained by its violations: each, times its multiplier."""
    known = constraint_duals() if residuals else None
    if known is None:
        return 0.0
    return sum(
        float(np.abs(np.concatenate([known[i].rows for i in own])) @ violations)
        for own, violations in residuals
    )


def _has_ray(problem: Statement, ray: Array | None, tolerance: Tolerance) -> bool:
    whole = None if ray is None else problem.relaxation(None, tolerance)
    if ray is None or whole is None or ray.shape != whole.program.c.shape:
        return False
    return whole.program.is_explicit and proves_descent(recession_program(whole.program), ray)


def _value_far_ahead(problem: Statement, x: Array, value: float, heading: Array) -> float:
    """f as far along the heading as floats go, or +∞ if on the way it rises or Q ends."""
    unit = heading * (largest(x) / largest(heading))
    for stride in _STRIDES:
        point, before = x + stride * unit, value
        value = np.inf if problem.residuals(point) is None else problem.value(point)
        if not value <= before:
            return np.inf
        if largest(point) > FAR_OUT**1.25 or value < -(FAR_OUT**2):
            break
    return value

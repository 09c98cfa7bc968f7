"""A Newton step on the face that a first-order run has found.

It yields a candidate point, which counts only if it is better, and a cut that is level along the
face, which proves optimality where Q is unbounded and the plain cuts slope off to −∞.
"""

from dataclasses import dataclass

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, largest
from cvxunify.methods.objective import Objective
from cvxunify.methods.setting import ClosedSolver, LocalForm
from cvxunify.solvers.active_set import BoxQuadratic

_HESSIAN_ENTRIES = 5e7  # of the data, beyond one product: the most that is worth gathering
MAX_FREE_ENTRIES = 2500


@dataclass(frozen=True)
class Face:
    """Where Q is a box with equations and Ψ is smooth, around a lifted point."""

    lifted: Array
    local: LocalForm
    free: Array
    gradient: Array
    """Of the objective and Ψ together, in the free entries."""

    @property
    def residual(self) -> float:
        """How far the point is from stationary; +∞ where equations leave that unknown."""
        return np.inf if self.local.equations else largest(self.gradient)


@dataclass(frozen=True)
class NewtonStep:
    start: Array
    point: Array
    """Lifted, like the start, and in Q."""
    free: Array
    factorisations: int
    fixings: int


def face_at(objective: Objective, closed: ClosedSolver, lifted: Array, slope: Array) -> Face | None:
    """`slope` is the objective's gradient at the point."""
    local = closed.local_form(lifted[: objective.size], slope) if objective.has_hessian else None
    if local is None or not np.isfinite(slope.sum()):
        return None
    free = np.flatnonzero(local.lower < local.upper)
    return Face(lifted, local, free, (slope + local.slope)[free])


def newton_step(
    objective: Objective, closed: ClosedSolver, lifted: Array, slope: Array, damping: float = 0.0
) -> NewtonStep | None:
    face = face_at(objective, closed, lifted, slope)
    return None if face is None else factorised_step(objective, face, damping)


def factorised_step(objective: Objective, face: Face, damping: float = 0.0) -> NewtonStep | None:
    lifted, local, free, x = face.lifted, face.local, face.free, face.lifted[: objective.size]
    if len(free) > MAX_FREE_ENTRIES:
        return None
    if len(free) * objective.column_cost > _HESSIAN_ENTRIES + objective.work:
        return None
    hessian = np.diag(local.curvature[free])
    for part, image in objective.each(lifted):
        hessian += part.hessian(image, free) if len(free) else 0.0
    diagonal = hessian.diagonal()
    if not np.isfinite(diagonal.sum()):
        return None
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0))
    hessian *= unit
    hessian *= unit[:, None]
    hessian.flat[:: len(free) + 1] += damping
    lower, upper = local.lower[free], local.upper[free]
    ends = (lower - x[free]) / unit, (upper - x[free]) / unit
    equations = _equations(local, free)
    model = BoxQuadratic(hessian, face.gradient * unit, *ends, equations * unit)
    t, moved = model.solve(), x.copy()
    inside = (x[free] + t * unit).clip(lower, upper)
    moved[free] = np.where(t <= ends[0], lower, np.where(t >= ends[1], upper, inside))
    # A nearly singular Hessian can spoil the equations, and then the point is not in Q.
    misses = np.abs(equations @ (moved - x)[free])
    if not (misses <= SOLVED_TO * (np.abs(equations) @ (np.abs(x) + np.abs(moved))[free])).all():
        return None
    return NewtonStep(lifted, objective.lift(moved), free, model.factorisations, model.fixings)


def _equations(local: LocalForm, free: Array) -> Array:
    equations = np.zeros((len(local.equations), len(free)))
    for row, (entries, coefficients) in zip(equations, local.equations, strict=True):
        kept = np.isin(entries, free)
        row[np.searchsorted(free, entries[kept])] = coefficients[kept]
    return equations

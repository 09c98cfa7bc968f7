"""Whether a point is in Q, and by how much it misses each row."""

from functools import cached_property

import numpy as np

from cvxunify.arrays import TINY, Array, largest, symmetric_part
from cvxunify.autodiff.error_bound import ErrorBound
from cvxunify.autodiff.forms import stack
from cvxunify.autodiff.layout import is_symmetric
from cvxunify.autodiff.program.rows import Rows
from cvxunify.autodiff.tape import fused
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.proof.statement import Residuals
from cvxunify.proof.tolerance import (
    BACKWARD_ERROR,
    FEASIBLE,
    LARGEST_MOVE,
    OF_ITS_CONSTANT,
    ROUNDING,
    UNAVOIDABLE,
)


class Region:
    """Q, for the feasibility check."""

    def __init__(self, feasible: FeasibleSet) -> None:
        self.feasible, self.compiler, self.rows = feasible, feasible.compiler, feasible.rows
        self._latest: tuple[Array, float, Residuals | None] = np.zeros(0), 0.0, None

    @cached_property
    def groups(self) -> list[tuple[list[int], ErrorBound]]:
        """Constraints that are measured together, since there may be thousands."""
        groups: dict[tuple[str, int, bool], list[int]] = {}
        for i, rows in enumerate(self.rows):
            alone = rows.sense == "semidefinite" or rows.form.size > 100
            key = rows.sense, i if alone else -1, i in self.feasible.varying
            groups.setdefault(key, []).append(i)
        memo = self.compiler.memo
        return [(own, memo(_together, [self.rows[i] for i in own])) for own in groups.values()]

    @cached_property
    def at_origin(self) -> tuple[float, float]:
        """The largest violation at 0, and roughly how far 0 is from Q."""
        origin, worst, distance = np.zeros(self.feasible.layout.size), 0.0, 0.0
        for own, error_bound in self.groups:
            value, slopes = error_bound.form.at(origin), error_bound.by_moves(origin, 1.0)
            violation, slopes = _violations(self.rows[own[0]], value, slopes)
            worst = max(worst, largest(np.nan_to_num(violation, posinf=0.0)))
            distance = max(distance, largest(np.nan_to_num(violation / slopes, posinf=0.0)))
        return worst, distance

    def residuals(self, x: Array, fraction: float = FEASIBLE) -> Residuals | None:
        """By how much the rows of some constraints are violated, where that is more than rounding.
        None if any row is missed by more than this fraction of its own terms, or by more than
        `proof.tolerance` allows at any origin."""
        if fraction != self._latest[1] or not np.array_equal(x, self._latest[0]):
            self._latest = x.copy(), fraction, self._residuals(x, fraction)
        return self._latest[2]

    def _residuals(self, x: Array, fraction: float) -> Residuals | None:
        layout, found = self.feasible.layout, []
        if x.shape != (layout.size,) or not np.isfinite(x).all():
            return None
        if any(map(is_symmetric, layout.variables)):
            allowed = min(FEASIBLE * largest(x), LARGEST_MOVE + UNAVOIDABLE * largest(x))
            if largest(x - layout.symmetrised(x)) > allowed:
                return None
        is_coarse = UNAVOIDABLE * largest(x) > LARGEST_MOVE
        if is_coarse and self._hides_a_constant(x):
            return None
        for own, error_bound in self.groups:
            first = self.rows[own[0]]
            if first.sense == "opaque":
                alone = FeasibleSet(self.compiler, [self.feasible.constraints[i] for i in own])
                if alone.worst_violation(x)[0] > FEASIBLE:
                    return None
                continue
            violation, room = _violations(first, *error_bound.at(x, fraction))
            if not ((violation <= room) & (violation < np.inf)).all():
                return None
            terms = room / fraction
            is_violated = (violation > ROUNDING * terms).any()
            if is_coarse and first.sense != "semidefinite":  # where rounding is no small matter
                is_violated |= (violation > error_bound.by_moves(x, LARGEST_MOVE)).any()
            if is_violated or error_bound.form.nodes:
                if not np.less_equal(*_violations(first, *error_bound.at_any_origin(x))).all():
                    return None
                constants = np.abs(error_bound.form.offset) * (first.sense != "semidefinite")
                swallowed = violation > OF_ITS_CONSTANT * constants + BACKWARD_ERROR * terms
                if constants[swallowed].any():
                    return None
            found += [(own, violation)] if is_violated else []
        return found

    def _hides_a_constant(self, x: Array) -> bool:
        """Far from the origin, rounding can be as large as the 1 in t₂ − t₁ ≥ 1. No row may then be
        missed by a part of that constant, since one row can pass a contradiction on to another."""
        finest, worst = np.inf, 0.0  # both as distances in x
        for own, error_bound in self.groups:
            if (first := self.rows[own[0]]).sense in ("zero", "nonpositive"):
                value, rounding = error_bound.at(x, UNAVOIDABLE)
                slopes = error_bound.by_moves(x, 1.0) + TINY
                shares = OF_ITS_CONSTANT * np.abs(error_bound.form.offset)
                is_blurred = (value > -rounding) & (shares > 0) & (shares < rounding)
                is_blurred &= rounding > LARGEST_MOVE * slopes
                finest = min(finest, (shares / slopes)[is_blurred].min(initial=np.inf))
                worst = max(worst, largest(_violations(first, value, rounding)[0] / slopes))
        return bool(worst > max(finest, LARGEST_MOVE))


def _together(rows: list[Rows]) -> ErrorBound:
    whole = stack([each.form for each in rows])
    is_a_loop = len(whole.nodes) > 8  # fusing copies the data
    return ErrorBound(fused(whole) if is_a_loop else whole)


def _violations(rows: Rows, value: Array, room: Array) -> tuple[Array, Array]:
    """With the room for each. A matrix counts as one row, which is missed on its diagonal."""
    if rows.sense == "semidefinite" and np.isfinite(value).all():
        shape = -1, rows.order, rows.order
        tops = np.linalg.eigvalsh(symmetric_part(value.reshape(shape)))[:, -1:, None]
        room = np.repeat(room.reshape(len(tops), -1).max(axis=1), rows.order**2)
        value = (tops * np.eye(rows.order)).ravel()
    return (np.abs(value) if rows.sense == "zero" else np.maximum(value, 0.0)), room

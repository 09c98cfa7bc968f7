"""Moves a point, or multipliers, onto their linear rows by affine scaling (Dikin, 1967).

At a degenerate optimum many rows have terms that should all be 0, and no small numbers in their
place will do. So each row has to hold beside its own terms, and each entry moves in proportion to
its room. Those that a row forces to 0 then get there exactly, and the others hardly move.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.functions.separable import ZERO, Separable
from cvxunify.linalg.factorisations import cholesky
from cvxunify.linalg.normal_equations import least_norm
from cvxunify.proof.certificates import fitted
from cvxunify.proof.program import Program
from cvxunify.proof.tolerance import BACKWARD_ERROR, OF_ITS_CONSTANT

_ROUNDS, _STALLS = 12, 2
_RIDGE = 1e-12
_DENSE = 200  # rows, up to which a dense factor costs less than ordering a sparse one
_USED_UP = 1e-3  # of an entry's room: what is left of it is then taken for 0
_FAINT = 1e-6  # of a row's terms: entries with less room than that are lost in the ridge
_HELD = 1e-12  # of the terms of a row of Q


def onto_face(program: Program, point: Array) -> Iterator[Array]:
    """Ever nearer. There are none unless Q has explicit linear rows."""
    linear = program.marks(lambda term: term.is_linear_constraint)
    linear[program.box.rows] = False
    if program.is_explicit and linear.any():
        is_equation = program.marks(lambda term: term.function == ZERO)[linear]
        A = program.memo(_rows, program.A, np.where(linear, 1.0, 0.0))
        b, ends = program.b[linear], program.box[:2]
        for nearer in _scaled(A, b, is_equation, ends, program.clipped(point), _HELD):
            yield program.clipped(nearer)


def onto_dual_face(program: Program, u: Array) -> Iterator[Array]:
    """Until no slope points to a side without a bound. There are none unless each multiplier is
    confined to an interval of its own."""
    if not program.is_explicit:
        return
    ends, box, u = np.zeros((2, len(u))), program.box, fitted(program, u)
    for term in program.terms:
        if not isinstance(term.function, Separable) or term.weights is None:
            return
        ends[:, term.rows] = np.outer(term.function.scalar.slopes, term.weights)
    ends[:, box.rows] = u[box.rows] = 0.0
    has_lower, has_upper = box.lower > -np.inf, box.upper < np.inf
    signs = np.where(has_lower, -1.0, 1.0) * (kept := ~(has_lower & has_upper))
    A, is_free = program.memo(_rows, program.transposed, signs), ~(has_lower | has_upper)[kept]
    yield from _scaled(A, (signs * program.c)[kept], is_free, ends, u, BACKWARD_ERROR / 2)


def _rows(A: Any, signs: Array) -> tuple[Any, Any]:
    """Those whose sign is not 0, times it, and their magnitudes."""
    rows = A.tocsr()[kept := np.flatnonzero(signs)]
    rows.data *= np.repeat(signs[kept], np.diff(rows.indptr))
    return rows, abs(rows)


def _least_move(A: Any, right: Array) -> Array:
    if len(right) <= _DENSE and (factor := cholesky((A @ (turned := A.T)).toarray(), _RIDGE)):
        return np.asarray(turned @ factor(right))
    return least_norm(A, right, _RIDGE)


def _scaled(
    matrices: Any, b: Array, is_equation: Array, ends: Any, point: Array, held: float
) -> Iterator[Array]:
    """Towards Ax + b = 0 or ≤ 0, between the ends, to this fraction of each row's terms, or of
    its constant what a verdict allows."""
    (A, magnitudes), active, edges = matrices, is_equation, np.array([0 * point, *ends])
    of_constant = np.where(b == 0, np.inf, OF_ITS_CONSTANT / 2 * np.abs(b))
    missed, stalls = np.zeros(0), 0
    for _ in range(_ROUNDS):
        v, terms = A @ point + b, magnitudes @ np.abs(point) + np.abs(b)
        misses = np.where(is_equation, np.abs(v), v)
        allowed = np.minimum(held * terms, of_constant + BACKWARD_ERROR / 2 * terms)
        before, missed = missed, misses[misses > allowed]
        stalls += (has_stalled := len(missed) == len(before) and missed.sum() > before.sum() / 2)
        if not len(missed) or stalls > _STALLS:
            return
        active = active | (v > -held * terms)
        nearest = np.take_along_axis(edges, np.abs(point - edges).argmin(axis=0)[None], 0)[0]
        room, rows = np.abs(point - nearest), np.flatnonzero(active & (terms > 0))
        if has_stalled and stalls == 1:  # entries that are faint in every row go to their edge
            is_faint = room * ((1 / np.where(terms > 0, terms, np.inf)) @ magnitudes) < _FAINT
            point, room = np.where(is_faint, nearest, point), room * ~is_faint
            v = A @ point + b
        # Beside its terms, a row whose entries have little room would drown in the ridge.
        reach = (magnitudes @ room + _FAINT * terms)[rows]
        own = A[rows] if len(rows) < len(v) else A.copy()
        own.data = own.data * room[own.indices] / np.repeat(reach, np.diff(own.indptr))
        try:
            move = _least_move(own, -v[rows] / reach)
        except np.linalg.LinAlgError:
            return
        point = (point + move * room).clip(*ends)
        point = np.where(np.abs(point - nearest) <= _USED_UP * room, nearest, point)
        yield point

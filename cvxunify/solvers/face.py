"""Moves a point onto its linear constraints by affine scaling (Dikin, 1967).

At a degenerate optimum many rows have terms that should all be 0, and no small numbers in their
place will do. So each row is measured against its own terms, and each entry moves in proportion to
its room. Those that a row forces to 0 then get there exactly, and the others hardly move.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, Array
from cvxunify.functions.separable import ZERO
from cvxunify.linalg.normal_equations import NormalEquations
from cvxunify.proof.program import Program

_ROUNDS = 8
_RIDGE = 1e-12
_USED_UP = 1e-3  # of an entry's room: what is left of it is then taken for 0
_HELD = 1e-11  # of a row's terms


def onto_face(program: Program, point: Array) -> Iterator[Array]:
    """Ever nearer. There are none unless Q has explicit linear rows."""
    linear = program.marks(lambda term: term.is_linear_constraint)
    linear[program.box.rows] = False
    if not (program.is_explicit and linear.any()):
        return
    A, b, box, like = program.A[linear], program.b[linear], program.box, None
    active = is_equation = program.marks(lambda term: term.function == ZERO)[linear]
    point = program.clipped(point)
    for _ in range(_ROUNDS):
        v, terms = A @ point + b, abs(A) @ np.abs(point) + np.abs(b)
        misses = np.where(is_equation, np.abs(v), v)
        if not (misses > _HELD * terms).any():
            return
        active = active | (v > -_HELD * terms)
        ends = np.array([np.zeros(len(point)), box.lower, box.upper])
        nearest = np.take_along_axis(ends, np.abs(point - ends).argmin(axis=0)[None], 0)[0]
        room, rows = np.abs(point - nearest), np.where(terms > 0, terms, 1.0)
        scales = room[A.indices] / np.repeat(rows, np.diff(A.indptr))
        like = NormalEquations(
            sparse.csr_array((A.data * scales, A.indices, A.indptr), A.shape), like
        )
        weights = np.where(active, 1 / _RIDGE, EPS)
        try:
            move = like.factor(weights, 1.0).both(0 * point, weights * v / rows)[0]
        except np.linalg.LinAlgError:
            return
        point = program.clipped(point + move * room)
        point = np.where(np.abs(point - nearest) <= _USED_UP * room, nearest, point)
        yield point

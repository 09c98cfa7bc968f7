"""Euclidean projections of rows onto simplices, balls and monotone cones."""

import numpy as np
from scipy.optimize import isotonic_regression

from cvxunify.arrays import TINY, Array, Numbers, row_norms

_MOST_PASSES = 16
_QUICKER_TO_SORT = 2000  # entries


def project_simplex(v: Array, total: Numbers) -> Array:
    """Project each row onto {x ≥ 0, Σx = total}."""
    # Measured from the top, entries like 1e17 keep their differences.
    v = v - v.max(axis=1, keepdims=True)
    v -= _threshold(v[0], np.asarray(total).item()) if len(v) == 1 else _by_sorting(v, total)
    return np.asarray(np.maximum(v, 0.0, out=v))


def _by_sorting(rows: Array, total: Numbers) -> Numbers:
    ordered = np.sort(rows, axis=1)[:, ::-1]
    levels = (ordered.cumsum(axis=1) - total) / np.arange(1, ordered.shape[1] + 1)
    return levels.max(axis=1, keepdims=True)


def _threshold(row: Array, total: float) -> Numbers:
    """Michelot's way: drop the entries below a lower bound on it, and bound it again."""
    kept = row[row >= -total]
    for _ in range(_MOST_PASSES):
        if len(kept) <= _QUICKER_TO_SORT:
            break
        level = (np.add.reduce(kept) - total) / len(kept)
        before, kept = len(kept), kept[kept >= level]
        if len(kept) == before:
            return level
    kept = kept if len(kept) else row.copy()
    kept.sort()
    sums = np.add.accumulate(kept[::-1])
    sums -= total
    return np.maximum.reduce(np.divide(sums, np.arange(1.0, len(sums) + 1), out=sums))


def project_solid_simplex(v: Array, total: Numbers) -> Array:
    """Project each row onto {x ≥ 0, Σx ≤ total}."""
    positive = np.maximum(v, 0.0)
    outside = positive.sum(axis=1, keepdims=True) > total
    if not outside.any():
        return positive
    on_face = project_simplex(v, total)
    return on_face if outside.all() else np.where(outside, on_face, positive)


def project_l1_ball(v: Array, radius: Numbers) -> Array:
    return np.asarray(np.copysign(project_solid_simplex(np.abs(v), radius), v))


def project_l2_ball(v: Array, radius: Numbers) -> Array:
    norms = row_norms(v)
    np.maximum(norms, np.maximum(radius, TINY), out=norms)
    return np.asarray(v * np.divide(radius, norms, out=norms))


def project_monotone(rows: Array, increasing: bool) -> Array:
    return np.array([isotonic_regression(row, increasing=increasing).x for row in rows])

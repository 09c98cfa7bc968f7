"""One-dimensional total variation, by dynamic programming in linear time."""

from collections.abc import Callable
from functools import cache

import numpy as np

from cvxunify.arrays import Array, Numbers
from cvxunify.kernels.base import Kernel

# Below this many entries the interpreter finishes a whole solve before Numba has loaded.
_COMPILE_FROM = 200


class TotalVariation(Kernel):
    """Σ weight_i·|x[i+1] − x[i]| in each row."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights

    def prox(self, v: Array, step: Numbers) -> Array:
        denoise = _compiled() if v.size >= _COMPILE_FROM else denoise_rows
        return denoise(np.ascontiguousarray(v), step * self.weights)


@cache
def _compiled() -> Callable[[Array, Array], Array]:
    try:
        from numba import njit
    except ImportError:
        return denoise_rows
    compiled: Callable[[Array, Array], Array]
    try:
        compiled = njit(cache=True, error_model="numpy")(denoise_rows)
        compiled(np.zeros((1, 2)), np.zeros((1, 1)))  # the cache is written at the first call
    except (RuntimeError, OSError):  # there is nowhere to keep it, or no room
        compiled = njit(error_model="numpy")(denoise_rows)
    return compiled


def denoise_rows(v: Array, weights: Array) -> Array:
    """Pass along each row the derivative of the best cost so far, then trace back.

    That derivative is increasing and piecewise linear. Crossing an edge clips it to ±weight; its
    knots sit in a deque, each with the jump that it causes in slope and in intercept.
    """
    n = v.shape[1]
    x = np.empty(v.shape)
    knot, slope_jump, intercept_jump = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    high = np.empty(n)
    for row in range(v.shape[0]):
        first, last, previous = n, n - 1, 0.0
        for i in range(n):
            weight = weights[row, i] if i < n - 1 else 0.0
            slope, intercept = 1.0, -v[row, i] - previous
            while first <= last and slope * knot[first] + intercept < -weight:
                slope += float(slope_jump[first])
                intercept += intercept_jump[first]
                first += 1
            x[row, i] = (-weight - intercept) / slope
            if i == n - 1:
                break
            right_slope, right_intercept = 1.0, -v[row, i] + previous
            while first <= last and right_slope * knot[last] + right_intercept > weight:
                right_slope -= float(slope_jump[last])
                right_intercept -= intercept_jump[last]
                last -= 1
            high[i] = (weight - right_intercept) / right_slope
            first, last, previous = first - 1, last + 1, weight
            knot[first], knot[last] = x[row, i], high[i]
            slope_jump[first], intercept_jump[first] = slope, intercept + weight
            slope_jump[last], intercept_jump[last] = -right_slope, weight - right_intercept
        for i in range(n - 2, -1, -1):
            x[row, i] = min(max(x[row, i + 1], x[row, i]), high[i])
    return x

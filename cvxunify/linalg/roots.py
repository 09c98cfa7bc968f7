"""Roots of many increasing functions at once, to machine precision."""

from collections.abc import Callable
from math import copysign, isinf

import numpy as np
from scipy.optimize import brentq

from cvxunify.arrays import EPS, HUGE, TINY, Array, Numbers

_MAX_ROUNDS = 400


def increasing_root(
    function: Callable[[Array], Array], guess: Array, width: Numbers, noise: Numbers = 0.0
) -> Array:
    """Solve function(t) = 0 entry by entry, searching outwards from `guess` in steps of `width`.

    The function may be flat in places, or infinite beyond its domain. A value within `noise` of
    zero counts as a root. SciPy's vectorised solver costs milliseconds a call, too much for a step.
    """
    with np.errstate(all="ignore"):
        if guess.size == 1:
            numbers = (np.asarray(each).item() for each in (guess, width, noise))
            root = _single_root(lambda t: function(np.full(guess.shape, t)).item(), *numbers)
            return np.full(guess.shape, root)
        low, at_low, high, at_high = _bracket(function, guess, width, noise)
        pull_low, pull_high = at_low, at_high
        moved_low = np.zeros(guess.shape, dtype=bool)
        for round_ in range(_MAX_ROUNDS):
            done = (at_low >= -noise) | (at_high <= noise)
            done |= high - low <= EPS * np.maximum(np.abs(low), np.abs(high))
            if done.all():
                break
            # The Illinois secant, with a bisection now and then so that no case is slow.
            trial = (low * pull_high - high * pull_low) / (pull_high - pull_low)
            usable = (trial > low) & (trial < high) & (round_ % 4 != 3)
            trial = np.where(usable, trial, (low + high) / 2)
            value = function(trial)
            below = value < 0
            again = np.where(below == moved_low, 0.5, 1.0)
            pull_low = np.where(below, value, pull_low * again)
            pull_high = np.where(below, pull_high * again, value)
            raise_low, lower_high = below & ~done, ~below & ~done
            low, at_low = np.where(raise_low, trial, low), np.where(raise_low, value, at_low)
            high, at_high = np.where(lower_high, trial, high), np.where(lower_high, value, at_high)
            moved_low = below
    return np.where(np.abs(at_low) <= np.abs(at_high), low, high)


def _single_root(
    function: Callable[[float], float], guess: float, width: float, noise: float
) -> float:
    """The same in plain floats, which spares dozens of calls to NumPy in each round."""
    known: dict[float, float] = {}

    def value(t: float) -> float:
        if t not in known:
            found = function(t)
            known[t] = 0.0 if abs(found) <= noise else found
        return known[t]

    near = far = guess
    step = -copysign(max(width, 4 * EPS * abs(guess), TINY), value(guess))
    for round_ in range(_MAX_ROUNDS):
        if not value(far) * step < 0 or abs(far) > HUGE:
            break
        near, far, step = far, far + step, step * 2.0 ** min(round_ + 1, 20)
    for _ in range(_MAX_ROUNDS):
        if not isinf(value(near) - value(far)):
            break
        middle = (near + far) / 2
        near, far = (middle, far) if value(middle) * step < 0 else (near, middle)
    if not -np.inf < copysign(1, value(near)) * value(far) < 0 or isinf(value(near)):
        return min(near, far, key=lambda t: abs(value(t)))
    return float(brentq(value, near, far, xtol=TINY, rtol=4 * EPS, maxiter=_MAX_ROUNDS, disp=False))


def _bracket(
    function: Callable[[Array], Array], guess: Array, width: Numbers, noise: Numbers
) -> tuple[Array, Array, Array, Array]:
    low = high = guess
    at_low = at_high = function(guess)
    width = np.maximum(width, np.maximum(4 * EPS * np.abs(guess), TINY))
    for round_ in range(_MAX_ROUNDS):
        left, right = at_low > noise, at_high < -noise
        if not (left | right).any():
            break
        trial = np.where(left, low - width, high + width)
        value = function(trial)
        low, at_low, high, at_high = (
            np.where(left, trial, np.where(right, high, low)),
            np.where(left, value, np.where(right, at_high, at_low)),
            np.where(right, trial, np.where(left, low, high)),
            np.where(right, value, np.where(left, at_low, at_high)),
        )
        width = np.minimum(width * 2.0 ** min(round_ + 1, 20), HUGE)
    return low, at_low, high, at_high

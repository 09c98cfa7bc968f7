"""A prox-function written in NumPy, and the checks that a few calls of it allow."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, Array
from cvxunify.autodiff.trees import Variable, describe
from cvxunify.autodiff.user_prox import ProxOracleAtom, UserCode, not_increasing
from cvxunify.errors import ModelError
from cvxunify.modeling.arguments import as_expression
from cvxunify.modeling.prox_functions import WHOLE, ProxFunction

_ACTS_ON = ("vector", "entries", "eigenvalues", "singular_values")
_SAMPLES = 41
_FAR_SAMPLES = 2.0 ** np.arange(2, 9)  # as far out as a plain exp(t) can go
_ROUNDING = 1e4 * EPS  # a user's formula may lose a few digits
_PLAIN_MISS = 1e-6  # of the slopes; a wrong formula misses by far more


class ProxOracle(ProxFunction):
    """A prox-function in NumPy.

    With `acts_on="vector"`, `fn(y)` returns d(y) and ∇d(y). With "entries", "eigenvalues" or
    "singular_values", d is Σ φ(t_i) over those numbers, and `fn(t)` returns the arrays φ(t) and
    φ′(t), for a flat t of any length. `domain` is the interval (low, high) of each t, and `inverse`
    is the inverse of the gradient, if it is known.
    """

    def __init__(
        self,
        x: Variable,
        fn: Callable[[Array], Any],
        *,
        acts_on: str = "vector",
        domain: tuple[float | None, float | None] | None = None,
        inverse: Callable[[Array], Any] | None = None,
        sigma: float | None = None,
        norm: float | str = 2,
    ) -> None:
        x = as_expression(x, "The argument of ProxOracle", scalar=False)
        _check_argument(x, acts_on)
        if not callable(fn) or not (inverse is None or callable(inverse)):
            raise ModelError("A ProxOracle's fn and inverse must be functions of an array.")
        code = UserCode(fn, inverse, _interval(domain))
        with np.errstate(all="ignore"):
            if acts_on == "vector":
                _check_function(code, x.shape)
            elif acts_on == "singular_values":
                _check_singular(code)
            else:
                _check_scalar(code)
        super().__init__(ProxOracleAtom(x, code, acts_on), sigma, norm)
        own = getattr(fn, "__name__", type(fn).__name__)
        self._spelling = f"ProxOracle({describe(x, WHOLE)}, {own}, acts_on={acts_on!r})"


def _check_argument(x: Variable, acts_on: str) -> None:
    if acts_on not in _ACTS_ON:
        raise ModelError(
            f"acts_on must be one of {', '.join(map(repr, _ACTS_ON))}, not {acts_on!r}."
        )
    if x.is_constant() or not x.is_affine():
        raise ModelError("ProxOracle takes a CVXPY variable, or an affine expression of one.")
    if acts_on == "eigenvalues" and not (x.ndim == 2 and x.is_symmetric()):
        raise ModelError("Eigenvalues need a matrix declared with PSD=True or symmetric=True.")
    if acts_on == "singular_values" and x.ndim != 2:
        raise ModelError(f"Singular values need a matrix, not a variable of shape {x.shape}.")


def _interval(domain: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if domain is None else domain
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ModelError(f"domain must be two numbers (low, high) with low < high, not {domain!r}.")
    return low, high


def _samples(code: UserCode) -> Array:
    """Rising, and well inside the domain."""
    low, high = code.domain
    spread = np.linspace(-3.0, 3.0, _SAMPLES) + 0.01
    if np.isfinite(high - low):
        return np.asarray(low + (high - low) / (1 + np.exp(-spread)))
    if np.isfinite(low):
        return np.asarray(low + np.exp(spread - 2) * max(abs(low), 1.0))
    return high - np.exp(-spread - 2) * max(abs(high), 1.0) if np.isfinite(high) else spread


def _check_chords(values: Array, before: Array, after: Array, noise: Array) -> None:
    """Along each move, d rises by more than its slope at the start says, and less than at the end.
    Samples at which the formula overflows say nothing."""
    noise = _ROUNDING * (noise + np.abs(values[1:]) + np.abs(values[:-1]))
    rises = np.diff(values)
    if (after < before - noise).any() or (after == before).all():
        raise not_increasing("between points inside its domain")
    if ((rises < before - noise) | (rises > after + noise)).any():
        raise ModelError(
            "A ProxOracle's gradient does not match its values: a chord of d is not between the "
            "tangents at its ends. Check the gradient's formula, constant factors included."
        )


def _check_inverse(code: UserCode, t: Array, slopes: Array, value_shape: tuple[int, ...]) -> None:
    """By the slope at its answer, since the inverse of a flat gradient is ill conditioned."""
    if code.inverse is None or not np.isfinite(slopes).all():
        return
    back = code.inverted(slopes)
    again = code(code.inside(np.where(np.isfinite(back), back, t)), value_shape)[1]
    wrong = np.abs(again - slopes) > _PLAIN_MISS * (np.abs(slopes) + np.median(np.abs(slopes)))
    if wrong.any() or np.isnan(back).any():
        raise ModelError(
            "A ProxOracle's inverse does not undo its gradient. Correct it, or leave it out, and "
            "the library will invert the gradient itself."
        )


def _check_scalar(code: UserCode) -> None:
    t = _samples(code)
    values, slopes = code(t, t.shape)
    moves = np.diff(t)
    noise = np.abs(slopes[1:]) * (np.abs(t[1:]) + moves)
    _check_chords(values, slopes[:-1] * moves, slopes[1:] * moves, noise)
    _check_inverse(code, t, slopes, t.shape)
    wide = np.concatenate([-_FAR_SAMPLES[::-1], _FAR_SAMPLES])
    wide = np.union1d(t, wide[(wide > code.domain[0]) & (wide < code.domain[1])])
    slopes = code(wide, wide.shape)[1]
    falling = np.diff(slopes) < -_PLAIN_MISS * (np.abs(slopes[1:]) + np.abs(slopes[:-1]))
    if falling.any():
        raise not_increasing(f"beyond {wide[:-1][falling][0]:.6g}")


def _check_singular(code: UserCode) -> None:
    low, high = code.domain
    if low > 0 or high <= 0:
        raise ModelError("The domain of a function of singular values must begin at 0.")
    positive = UserCode(code.fn, code.inverse, (0.0, high))
    _check_scalar(positive)
    t = np.array([0.0, _samples(positive)[-1]])
    at_zero, typical = positive(t, t.shape)[1]
    if abs(at_zero) > _ROUNDING * abs(typical):
        raise ModelError(
            f"A function of singular values is differentiable and convex only if φ′(0) = 0, but "
            f"this ProxOracle has φ′(0) = {at_zero:g}. Subtract that multiple of t from φ."
        )


def _check_function(code: UserCode, shape: tuple[int, ...]) -> None:
    """On a segment, in short moves, so that the tangents hold each chord tightly."""
    rng = np.random.default_rng(0)
    first, last = rng.choice(_samples(code)[_SAMPLES // 3 : -_SAMPLES // 3], (2, *shape))
    shares = np.linspace(0.0, 1.0, 9)
    points = [np.asarray(first + share * (last - first)) for share in shares]
    values, slopes = map(np.array, zip(*(code(point, ()) for point in points), strict=True))
    move = np.ravel(last - first) * shares[1]
    along = slopes.reshape(len(shares), -1) @ move
    noise = np.abs(slopes[-1]).ravel() @ (np.abs(move) + np.abs(last).ravel())
    if move.any():
        _check_chords(values, along[:-1], along[1:], noise)
    _check_inverse(code, points[0], np.asarray(slopes[0]), ())

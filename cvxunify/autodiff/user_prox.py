"""A prox-function in NumPy: a CVXPY atom that stands for it, and the functions it compiles to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, TINY, Array, Numbers, largest
from cvxunify.autodiff.registration import FunctionAtom
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import Atom
from cvxunify.errors import ModelError
from cvxunify.functions.base import Function
from cvxunify.functions.separable import DOMAIN_SLACK, Scalar, Separable
from cvxunify.functions.spectral import Eigenvalues, SingularValues
from cvxunify.kernels.mirror_map import DIFFERENCE_STEP

# Within these sizes, and this far from an edge, no overflow or underflow explains a NaN.
_ORDINARY_UP_TO, _ORDINARY_FROM = 30.0, 1e-12
_PLAINLY_FALLING = 1e-9  # of the slope: far more than rounding, far less than a difference's step


@dataclass(frozen=True)
class UserCode:
    """The user's formulas, with their answers checked."""

    fn: Callable[[Array], Any]
    inverse: Callable[[Array], Any] | None
    domain: tuple[float, float]

    @property
    def has_edge(self) -> bool:
        return self.domain != (-np.inf, np.inf)

    def inside(self, t: Array) -> Array:
        """Formulas such as t·log t fail on the edge itself."""
        low, high = self.domain
        if low > -np.inf:
            t = np.maximum(t, low + max(TINY, EPS * abs(low)))
        return t if high == np.inf else np.minimum(t, high - max(TINY, EPS * abs(high)))

    def outside(self, t: Array) -> Numbers:
        if not self.has_edge:
            return False
        low, high = self.domain
        slack = DOMAIN_SLACK * largest(t)
        return (t < low - slack) | (t > high + slack)

    def middle(self) -> float:
        low, high = self.domain
        margin = min((high - low) / 2, 1.0)
        return float(np.clip(0.0, low + margin, high - margin))

    def ordinary(self, t: Array) -> Array:
        low, high = self.domain
        near = np.minimum(np.minimum(t - low, high - t), np.where(t == 0, 1.0, np.abs(t)))
        return np.asarray((np.abs(t) <= _ORDINARY_UP_TO) & (near >= _ORDINARY_FROM))

    def __call__(self, t: Array, value_shape: tuple[int, ...]) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            answer = self.fn(t.copy())
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ModelError(
                "A ProxOracle's fn must return two things, the value and the gradient, but it "
                f"returned {type(answer).__name__}."
            )
        value = _shaped(answer[0], value_shape, "value")
        slope = _shaped(answer[1], t.shape, "gradient")
        if np.isnan(value.sum() + slope.sum()):
            ordinary = self.ordinary(t) if value_shape else self.ordinary(t).all()
            failed = (np.isnan(value) | np.isnan(slope)) & ordinary
            if failed.any():
                raise ModelError(
                    f"A ProxOracle's fn returned NaN where an entry is {t[failed][0]:.6g}, which "
                    f"is inside its domain {self.domain}. Correct fn, or give the right `domain`."
                )
        return value, slope

    def inverted(self, y: Array) -> Array:
        assert self.inverse is not None
        return _shaped(self.inverse(y.copy()), y.shape, "inverse")


def _shaped(given: Any, shape: tuple[int, ...], what: str) -> Array:
    try:
        array = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ModelError(f"A ProxOracle's {what} must consist of real numbers.") from None
    if array.shape != shape and not array.size == 1 == np.prod(shape):
        raise ModelError(
            f"A ProxOracle's {what} has shape {array.shape}, where {shape} is needed. With "
            "acts_on='vector', fn returns one number and a gradient in the variable's shape; "
            "otherwise, two arrays in the shape of its argument."
        )
    return array.reshape(shape)


def not_increasing(where: str) -> ModelError:
    return ModelError(
        f"A ProxOracle's gradient is not increasing {where}, so d is not strictly convex. Check "
        "the gradient's sign and formula, or narrow the `domain`."
    )


@dataclass(frozen=True)
class UserScalar(Scalar):
    """The user's function of one number."""

    code: UserCode
    name = "ProxOracle"

    def can(self, ability: str) -> bool:
        """The user's inverse is too rough for a conjugate."""
        return ability in ("curvature", "prox")

    @property
    def has_inverse(self) -> bool:
        return self.code.inverse is not None

    def inverse_slope(self, y: Array) -> Numbers:
        """A user's formula need not hold beyond the range of the slope, so y is kept within it."""
        (least, most), (low, high) = self._range, self.code.domain
        if least < y.min() and y.max() < most:
            return self._inverted(y)
        t = self._inverted(np.clip(y, least, most))
        return np.where(y <= least, low, np.where(y >= most, high, t))

    def _inverted(self, y: Array) -> Numbers:
        return self.code.inverted(y)

    @cached_property
    def _range(self) -> Array:
        slopes = self.slope(np.clip(self.code.domain, -FAR_OUT, FAR_OUT))
        return np.where(np.isnan(slopes), [-np.inf, np.inf], slopes)

    def _at(self, t: Array) -> tuple[Array, Array]:
        value, slope = self.code(np.ravel(t), (np.size(t),))
        return value.reshape(np.shape(t)), slope.reshape(np.shape(t))

    def value(self, v: Array) -> Numbers:
        return np.where(self.code.outside(v), np.inf, self._at(self.code.inside(v))[0])

    def slope(self, v: Array) -> Numbers:
        return self._at(np.clip(v, *self.code.domain) if self.code.has_edge else v)[1]

    def curvature(self, v: Array) -> Numbers:
        """By a difference, which leads away from the nearer edge, and is short beside that edge."""
        low, high = self.code.domain
        room = np.minimum(v - low, high - v)
        length = DIFFERENCE_STEP * np.minimum(room, np.where(v == 0, 1.0, np.abs(v)))
        ahead = v + np.copysign(np.maximum(length, 4 * EPS * np.abs(v)), (high - v > v - low) - 0.5)
        here = self.slope(v)
        rate = (self.slope(ahead) - here) / (ahead - v)
        if (rate < 0).any():
            falling = rate * length < -_PLAINLY_FALLING * np.maximum(np.abs(here), 1.0)
            falling &= (length > 0) & self.code.ordinary(v)
            if falling.any():
                raise not_increasing(f"at {v[falling][0]:.6g}")
        return np.abs(rate)


class SteepUserScalar(UserScalar):
    steep = True


class EvenUserScalar(UserScalar):
    """For singular values, which the user's code gets as they are: never negative."""

    flat_at_zero = True

    def value(self, v: Array) -> Numbers:
        return super().value(np.abs(v))

    def slope(self, v: Array) -> Numbers:
        return np.where(v == 0, 0.0, np.sign(v) * super().slope(np.abs(v)))

    def _inverted(self, y: Array) -> Numbers:
        return np.where(y == 0, 0.0, np.sign(y) * self.code.inverted(np.abs(y)))


class UserFunction(Function):
    name, smooth = "ProxOracle", True

    def __init__(self, code: UserCode, shape: tuple[int, ...]) -> None:
        self.code, self.shape = code, shape
        self.steep = code.has_edge
        self._last: tuple[Array, Array, Array] | None = None

    def _at(self, row: Array) -> tuple[Array, Array]:
        """A value and its gradient are asked for in turn, and cost one call."""
        last = self._last
        if last is None or not np.array_equal(last[0], row):
            value, slope = self.code(self.code.inside(row).reshape(self.shape), ())
            self._last = last = row.copy(), value, slope
        return last[1].reshape(1), last[2].reshape(1, -1)

    def value(self, v: Array) -> Numbers:
        return np.full(1, np.inf) if np.any(self.code.outside(v)) else self._at(v)[0]

    def subgradient(self, v: Array) -> Any:
        return self._at(v)[1]

    def inverse_gradient(self, y: Array) -> Array:
        return self.code.inverted(y.reshape(self.shape)).ravel()


def is_users(rule: Function) -> bool:
    return rule.name.endswith("ProxOracle")


class ProxOracleAtom(FunctionAtom):
    """Stands for the user's d in CVXPY trees."""

    def __init__(self, x: Expression, code: UserCode, acts_on: str) -> None:
        self.code, self.acts_on = code, acts_on
        Atom.__init__(self, x)

    def get_data(self) -> list[Any]:
        return [self.code, self.acts_on]

    def name(self) -> str:
        return f"ProxOracle({self.args[0].name()})"

    @property
    def function(self) -> Function:
        code, shape = self.code, self.args[0].shape
        if self.acts_on == "vector":
            return UserFunction(code, shape)
        if self.acts_on == "singular_values":
            mirrored = UserCode(code.fn, code.inverse, (-code.domain[1], code.domain[1]))
            return SingularValues(Separable(EvenUserScalar(mirrored)), shape)
        rule = Separable(SteepUserScalar(code) if code.has_edge else UserScalar(code))
        return rule if self.acts_on == "entries" else Eigenvalues(rule, shape)

    def _domain(self) -> list[Any]:
        (x,), (low, high) = self.args, self.code.domain
        if self.acts_on == "singular_values":
            return [cp.sigma_max(x) <= high] if high < np.inf else []
        ends = [(sign, end) for sign, end in ((1, low), (-1, high)) if np.isfinite(end)]
        if self.acts_on == "eigenvalues":
            return [sign * (x - end * np.eye(x.shape[0])) >> 0 for sign, end in ends]
        return [x >= end if sign > 0 else x <= end for sign, end in ends]

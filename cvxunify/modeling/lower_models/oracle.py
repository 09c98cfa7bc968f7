"""The part for an `Oracle`: the user's own code, with its answers checked."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxunify.arrays import EPS, Array, from_user
from cvxunify.autodiff.layout import Layout
from cvxunify.errors import ModelError
from cvxunify.methods.constants import TwoPointPart
from cvxunify.methods.objective import Model
from cvxunify.modeling.arguments import check_constant
from cvxunify.modeling.terms import Oracle
from cvxunify.process_state import call_user
from cvxunify.proof.minorants import Minorant

# A user's code rounds in ways that cannot be seen, so only a plain excess refutes its convexity:
# this share of the terms, or this many units of the precision that it answers in.
_PLAIN_EXCESS, UNITS_OF_NOISE = 1e-6, 1e5


class _Answer(NamedTuple):
    y: Array
    value: float
    gradient: Array
    L: float | None
    delta: float


class OraclePart(TwoPointPart):
    """l_f is the linearisation that the user's code returns."""

    steep = approximate = True
    may_call: Callable[[Array], bool] | None = None
    """Where it may not, f counts as infinite."""

    def __init__(self, term: Oracle, scale: float, layout: Layout) -> None:
        self.term, self.scale, self.size = term, scale, layout.size
        self.own, self.entries = Layout(term.roots()), layout.indices(term.roots())
        self._recent: list[_Answer] = []
        self._kept: list[_Answer] = []
        self._size = 0.0
        self.has_two_point_delta = callable(term.delta)

    def value(self, x: Array, image: Array) -> float:
        return self.scale * self._answer(x).value

    def upper_value(self, x: Array, image: Array) -> float:
        answer = self._answer(x)
        return self.scale * (answer.value + answer.delta)

    def model(self, x: Array, image: Array) -> Model:
        answer, slope = self._answer(x), np.zeros(self.size)
        slope[self.entries] = self.scale * answer.gradient
        # An L that is unknown is infinite, so that another oracle's cannot pass for the sum's.
        L = None if self.term.L else self.scale * (answer.L or np.inf)
        value = self.scale * answer.value
        size = (abs(value) + np.abs(slope).dot(np.abs(x))) * self.precision / EPS
        tangent = Minorant.of(self, value - float(slope.dot(x)), size, slope)
        delta = self.scale * answer.delta
        return Model(x, value, value, slope, L=L, delta=delta, duals={self: tangent})

    def remember(self, x: Array) -> None:
        """So that a result can be judged after the user's code has failed."""
        self._kept = [self._answer(x), *self._kept[:1]]

    def added_delta(self, x: Array, y: Array) -> float:
        x, y = x[self.entries], y[self.entries]
        return self.scale * (self._declared_delta(x, y) - self._declared_delta(y, y))

    def _declared_delta(self, x: Array, y: Array) -> float:
        if not callable(self.term.delta):
            return self.term.delta
        delta = from_user(call_user(self.term.delta, self.own.point(x), self.own.point(y)))
        number = delta.item() if delta.size == 1 else delta
        check_constant("An Oracle's delta(x, y)", number, may_be_zero=True)
        return float(number)

    def _answer(self, x: Array) -> _Answer:
        y = x[self.entries]
        known = (*self._recent, *self._kept)
        answer = next((each for each in known if np.array_equal(each.y, y)), None)
        if answer is None:
            if self.may_call is not None and not self.may_call(x):
                return _Answer(y, np.inf, np.zeros(len(y)), None, 0.0)
            answer = self._read(y, call_user(self.term.fn, self.own.point(y)))
            if self._recent:
                self._check_convexity(self._recent[0], answer)
                self._check_convexity(answer, self._recent[0])
            self._recent = [answer, *self._recent[:3]]
        return answer

    def _read(self, y: Array, returned: Any) -> _Answer:
        if not isinstance(returned, tuple | list) or len(returned) not in (2, 4):
            raise ModelError(
                "An Oracle's fn must return (value, gradient) or (value, gradient, L, delta), but "
                f"it returned {type(returned).__name__}."
            )
        value = from_user(returned[0])
        if value.size != 1:
            raise ModelError(
                f"An Oracle returned a value of shape {value.shape}. Return one number."
            )
        if value.item() == np.inf:
            return _Answer(y, np.inf, np.zeros(len(y)), None, 0.0)
        given = returned[1]
        arrays = {k: from_user(g) for k, g in given.items()} if isinstance(given, Mapping) else None
        for array in [value, *(arrays.values() if arrays else [from_user(given)])]:
            self.precision = max(self.precision, _precision(array))
        gradient = self.own.flatten(
            arrays or from_user(given), "An Oracle's gradient", finite=False
        ).copy()
        if not value.item() > -np.inf or np.isnan(gradient).any():
            raise ModelError(
                f"An Oracle returned NaN at y = {np.array2string(y, threshold=8)}. Fix the "
                "function, return +inf outside its domain, or keep y inside it by constraints."
            )
        L, delta = None, self._declared_delta(y, y)
        if len(returned) == 4:
            if self.has_two_point_delta:
                raise ModelError(
                    "An Oracle has both a function delta(x, y) and a delta_y from its fn. Declare "
                    "L, and return only (value, gradient)."
                )
            L, delta = (float(from_user(each).item()) for each in returned[2:])
            check_constant("An Oracle's L_y", L)
            check_constant("An Oracle's delta_y", delta, may_be_zero=True)
        return _Answer(y, float(value.item()), gradient, L, delta)

    def _check_convexity(self, source: _Answer, target: _Answer) -> None:
        if not (np.isfinite(source.value + target.value) and np.isfinite(source.gradient).all()):
            return
        change = target.y - source.y
        above = source.value + source.gradient.dot(change) - target.value - target.delta
        self._size = max(self._size, abs(source.value))
        terms = abs(target.value) + np.abs(source.gradient).dot(np.abs(source.y) + np.abs(target.y))
        noise = max(_PLAIN_EXCESS, UNITS_OF_NOISE * self.precision) * (self._size + terms)
        if above > noise:
            raise ModelError(
                f"An Oracle's lower model lies above f, by {above:.3g}, so f is not convex, the "
                "gradient is wrong, or delta is too small. cvxunify.verify_oracle can tell which."
            )
        if above + self.term.mu / 2 * change.dot(change) > noise:
            raise ModelError(
                f"An Oracle's mu = {self.term.mu:g} is too large: with it, a lower model lies "
                "above f between two points of this run. Declare a smaller mu, or none."
            )


def _precision(array: Array) -> float:
    """Step tests allow a thousand units of it, which single precision cannot spare."""
    if array.dtype.kind != "f" or array.itemsize >= 8:
        return EPS
    return float(np.finfo(array.dtype).eps) / 100

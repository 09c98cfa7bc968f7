"""The inequalities that a declaration claims, each as a test of two points y and x."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.constants import delta_at
from cvxunify.methods.geometry import Geometry
from cvxunify.methods.objective import Model, Objective
from cvxunify.modeling.lower_models.oracle import OraclePart
from cvxunify.modeling.lower_models.user_model import UserModelPart

_ROUNDING_UNITS = 1e4
_DIFFERENCE_STEPS = (1.0, 1e-2, 1e-4, 1e-6)
_REMEMBERED = 8


class Breach(NamedTuple):
    error: float
    """Relative to the terms of the inequality."""
    reason: str


Claim = Callable[[Array, Array], Breach | None]


class Reading(NamedTuple):
    model: Model
    upper: float
    """f lies between `model.value` and this."""
    L: float | None
    precision: float


class Function:
    """An objective, read without the checks between calls by which its parts stop a run."""

    def __init__(self, objective: Objective, constants: Sequence[float | None] = (None,)) -> None:
        """`constants` holds each term's L: None if it has none, 0 if it comes with each answer."""
        self.objective, self._constants = objective, constants
        self.typical = 0.0
        """The size of f at moderate points. Where f is far smaller, terms may have cancelled."""
        self._recent: dict[bytes, Reading] = {}

    def __call__(self, x: Array) -> Reading:
        key = x.tobytes()
        self._recent[key] = self._recent.pop(key) if key in self._recent else self._read(x)
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        return self._recent[key]

    def _read(self, x: Array) -> Reading:
        models, upper, precision, local = [], 0.0, 0.0, []
        for part, image in self.objective.each(self.objective.lift(x)):
            part = copy(part) if isinstance(part, OraclePart | UserModelPart) else part
            models.append(part.model(x, image))
            upper += part.upper_value(x, image)
            precision = max(precision, part.precision)
            local += [models[-1].L] if 0 < (models[-1].L or 0) < np.inf else []
        complete = None not in self._constants and len(local) >= self._constants.count(0.0)
        L = sum(filter(None, [*self._constants, *local])) if complete else None
        return Reading(sum(models[1:], models[0]), upper, L, precision)

    def is_finite(self, x: Array) -> bool:
        model = self(x).model
        return bool(np.isfinite(model.value) and np.isfinite(model.slope).all())

    def noise(self, y: Array, x: Array) -> float:
        here, there = self(y), self(x)
        terms = abs(here.model.value) + abs(there.model.value) + abs(here.model.base)
        terms += float(np.abs(here.model.slope) @ (np.abs(x) + np.abs(y))) + self.typical
        return _ROUNDING_UNITS * here.precision * terms

    def bend(self, y: Array, x: Array) -> tuple[float, Array]:
        here, there = self(y).model, self(x).model
        at_x = replace(here, y=x).linearised().slope
        return there.value - here.at(x), there.linearised().slope - at_x


def convex(f: Function) -> Claim:
    """Reads values only, so a wrong gradient cannot be taken for it."""

    def claim(y: Array, x: Array) -> Breach | None:
        chord, middle = (f(y).upper + f(x).upper) / 2, f((x + y) / 2).model.value
        if not middle - chord > f.noise(y, x):
            return None
        return Breach(
            min((middle - chord) / (abs(middle) + abs(chord)), 1.0) if middle < np.inf else middle,
            f"f is not convex: at (x + y)/2 it lies {middle - chord:.3g} above the chord.",
        )

    return claim


def right_gradient(f: Function, tol: float) -> Claim:
    """Any subgradient of a convex function lies between its backward and forward differences, so
    no step is too long and kinks do no harm. It is read midway, to stay within Q."""

    def claim(y: Array, x: Array) -> Breach | None:
        middle, half = (x + y) / 2, (x - y) / 2
        here, length = f(middle).model, float(np.linalg.norm(half))
        slope = float(here.slope @ half)
        for step in _DIFFERENCE_STEPS:
            behind, ahead = middle - step * half, middle + step * half
            least = (here.value - f(behind).upper) / step
            most = (f(ahead).upper - here.value) / step
            miss = max(least - slope, slope - most)
            if miss > f.noise(middle, ahead) / step + tol * abs(slope):
                return Breach(
                    miss / max(abs(slope), abs(least), abs(most)),
                    f"The gradient at (x + y)/2 is wrong, or delta is too small: its slope towards "
                    f"x is {slope / length:.7g}, but finite differences put that between "
                    f"{least / length:.7g} and {most / length:.7g}.",
                )
        return None

    return claim


def model_below(f: Function) -> Claim:
    def claim(y: Array, x: Array) -> Breach | None:
        model, value = f(y).model.at(x), f(x).upper
        if model - value <= f.noise(y, x):
            return None
        return Breach(
            (model - value) / (abs(model) + abs(value)) if np.isfinite(model) else np.inf,
            f"The lower model at y lies above f at x, by {model - value:.3g}.",
        )

    return claim


Room = Callable[[Array, Array], float]
"""What L multiplies in (4), from y and x."""


def in_norm(geometry: Geometry) -> Room:
    return lambda y, x: geometry.primal_norm(x - y) ** 2 / 2


def relative_to(d: Function, sigma: float) -> Room:
    """ξ(y,x)/σ, rounded up. For a σ-strongly convex d it is at least ½‖x − y‖²."""
    return lambda y, x: (d(x).upper - d(y).model.at(x) + d.noise(y, x)) / sigma


def model_close(f: Function, room_at: Room, tol: float) -> Claim:
    def claim(y: Array, x: Array) -> Breach | None:
        here, room = f(y), room_at(y, x)
        if here.L is None:
            return None
        height, delta = f(x).model.value - here.model.at(x), delta_at(f.objective, here.model, x)
        allowed = here.L * room + delta
        if not height > (1 + tol) * allowed + f.noise(y, x):
            return None
        needed = (height - delta) / room if room else np.inf
        return Breach(
            1 - allowed / height,
            f"L = {here.L:.7g} with delta = {delta:.3g} is too small: f(x) lies "
            f"{height:.3g} above the lower model at y, which needs L ≥ {needed:.7g}.",
        )

    return claim


def strongly_convex(f: Function, geometry: Geometry, name: str, tol: float) -> Claim:
    def claim(y: Array, x: Array) -> Breach | None:
        height, room = f(x).upper - f(y).model.at(x), geometry.primal_norm(x - y) ** 2 / 2
        if not height < (1 - tol) * geometry.sigma * room - f.noise(y, x):
            return None
        return Breach(
            1 - height / room / geometry.sigma,
            f"{name} = {geometry.sigma:.7g} is too large: y and x allow at most "
            f"{height / room:.7g}.",
        )

    return claim

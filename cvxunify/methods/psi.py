"""The auxiliary function ψ_k and its two updates, (26) and (27)."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array
from cvxunify.errors import ModelError
from cvxunify.kernels.dual.minimise import Allowed
from cvxunify.methods.objective import Model, Piece
from cvxunify.methods.setting import Centre, Setting

MAX_PIECES = 2000
MAX_PIECE_ENTRIES = 20_000_000

# For step_tol="auto". An early gap stays in every later average, and first steps are long, so the
# gaps are spread over some dozens of steps. Their sum is below half of β·max ξ(x0,z).
_OF_THE_STEP, _OF_THE_REACH, _SPREAD = 8.0, 0.06, 30

Weighted = dict[Hashable, tuple[float, Piece]]


@dataclass(slots=True)
class Psi:
    """constant + ⟨slope,x⟩ + simple·Ψ(x) + Σ weight·piece(x) + scaling·d(x), with d as written."""

    setting: Setting
    centre: Centre
    constant: float
    slope: Array
    simple: float
    pieces: Weighted
    scaling: float
    z: Array = field(init=False)
    mirror: Array = field(init=False)
    multipliers: Sequence[Array | None] = ()
    minimum: float = np.nan
    """After an inexact step, that of the minorant which z minimises."""
    gap: float = 0.0
    arrivals: tuple[frozenset[Hashable], ...] = ()
    """For `aggregate`, the pieces of the latest steps."""
    k: int = -1
    reach: float = 0.0
    """The largest ξ(x0,z) so far, if the tolerance of a step needs it."""

    def __call__(self, x: Array) -> float:
        value = self.constant + float(self.slope.dot(x))
        if self.scaling:
            value += self.scaling * self.setting.geometry.value(x)
        if self.simple:
            value += self.simple * self.setting.solver.simple_value(x)
        return value + sum(weight * piece.value(x) for weight, piece in self.pieces.values())

    def __add__(self, other: Psi) -> Psi:
        return Psi(
            self.setting,
            self.centre,
            self.constant + other.constant,
            self.slope + other.slope,
            self.simple + other.simple,
            _merged(self.pieces, 1.0, list(other.pieces.values())),
            self.scaling + other.scaling,
        )

    def __rmul__(self, factor: float) -> Psi:
        pieces = _merged({}, factor, list(self.pieces.values()) if factor else [])
        numbers = factor * self.constant, factor * self.slope, factor * self.simple
        return Psi(self.setting, self.centre, *numbers, pieces, factor * self.scaling)

    def minimised(self, previous: Psi | None = None) -> Psi:
        """Exactly, unless the run has a `step_tol` and this ψ follows a `previous` one."""
        setting, pieces = self.setting, list(self.pieces.values()) if self.pieces else ()
        argmin: Any = setting.solver.argmin
        if previous is None or setting.step_tol is None:
            solution = argmin(self.slope, self.scaling, self.simple, pieces)
        else:
            self.k = previous.k + 1
            allowed = self._allowed(previous)
            solution = argmin(self.slope, self.scaling, self.simple, pieces, allowed)
            self.reach = self._reach(previous, *solution[:2]) if setting.step_tol == "auto" else 0.0
        self.z, self.mirror, self.multipliers, self.gap = solution
        if setting.tracks_psi:
            self.minimum = self(self.z) - self.gap
        return self

    def _reach(self, previous: Psi, z: Array, mirror: Array) -> float:
        distance = self.setting.geometry.distance(self.centre.x, self.centre.mirror, z, mirror)
        return max(previous.reach, distance)

    def _allowed(self, previous: Psi) -> Allowed:
        """For "auto", it shrinks with the step's length, and has a finite sum, which keeps each
        method's rate."""
        asked, geometry = self.setting.step_tol, self.setting.geometry
        if not isinstance(asked, str):
            number = checked_step_tol(asked(self.k) if callable(asked) else asked, self.k)
            return Allowed(lambda z, mirror: number, is_binding=True)

        def allowed(z: Array, mirror: Array) -> float:
            moved = geometry.distance(previous.z, previous.mirror, z, mirror)
            reach = previous.reach or self._reach(previous, z, mirror)
            summable = reach / (self.k + _SPREAD) ** 1.1
            return float(self.scaling * min(_OF_THE_STEP * moved, _OF_THE_REACH * summable))

        return Allowed(allowed, is_binding=False)


def checked_step_tol(value: Any, k: int | None = None) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ModelError(
            f"step_tol{'' if k is None else f' at k = {k}'} is {value!r}. Use None, 'auto', a "
            "finite number that is not negative, or a function from k to such a number."
        )
    return float(value)


Update = Callable[[Psi, Model, float, float], Psi]


def initial(setting: Setting, centre: Centre, scaling: float) -> Psi:
    """ψ_{−1} = β_{−1} d."""
    psi = _raised(Psi(setting, centre, 0.0, np.zeros(len(centre.x)), 0.0, {}, 0.0), scaling)
    psi.z, psi.mirror, psi.minimum = centre.x, centre.mirror, 0.0
    return psi


def md(psi: Psi, model: Model, weight: float, scaling: float) -> Psi:
    """(26): ψ_k = min ψ_{k−1} + λ_k l_f(x_k;·) + β_k d − β_{k−1} l_d(z_{k−1};·)."""
    slope = weight * model.slope
    slope -= psi.mirror if psi.scaling == 1 else psi.scaling * psi.mirror
    constant = psi.minimum
    if psi.setting.tracks_psi:
        l_d_at_zero = psi.setting.geometry.value(psi.z) - float(psi.mirror.dot(psi.z))
        constant += weight * (model.constant + psi.setting.objective.offset)
        constant -= psi.scaling * l_d_at_zero
    pieces = _merged({}, weight, model.pieces)
    updated = Psi(psi.setting, psi.centre, constant, slope, weight, pieces, psi.scaling)
    return _raised(updated, scaling)


def da(psi: Psi, model: Model, weight: float, scaling: float) -> Psi:
    """(27): ψ_k = ψ_{k−1} + λ_k l_f(x_k;·) + (β_k − β_{k−1}) d."""
    constant = psi.constant + weight * (model.constant + psi.setting.objective.offset)
    slope, simple = psi.slope + weight * model.slope, psi.simple + weight
    pieces = _merged(psi.pieces, weight, model.pieces)
    updated = Psi(psi.setting, psi.centre, constant, slope, simple, pieces, psi.scaling)
    return _raised(updated, scaling)


def _raised(psi: Psi, scaling: float) -> Psi:
    """Add (scaling − psi.scaling)·d, with d normalised to vanish at x0, to a new ψ."""
    growth, centre = scaling - psi.scaling, psi.centre
    if growth:
        if psi.setting.tracks_psi:
            psi.constant -= growth * psi.setting.geometry.value(centre.x)
        if centre.slope is not None:
            psi.constant += growth * float(centre.slope.dot(centre.x))
            psi.slope -= growth * centre.slope
        psi.scaling = scaling
    return psi


def _merged(pieces: Weighted, factor: float, more: Sequence[tuple[float, Piece]]) -> Weighted:
    if not more:
        return pieces
    merged = dict(pieces)
    for weight, piece in more:
        earlier, piece = merged.get(piece.key, (0.0, piece))
        merged[piece.key] = (earlier + factor * weight, piece)
    entries = sum(piece.size for _, piece in merged.values())
    if pieces and (len(merged) > MAX_PIECES or entries > MAX_PIECE_ENTRIES):
        raise ModelError(
            f"The da model has gathered {len(merged)} pieces with {entries:,} coefficients; the "
            f"limits are {MAX_PIECES} and {MAX_PIECE_ENTRIES:,}. Use model='md', or "
            "cvxunify.aggregate(20) or cvxunify.window(20), which keep fewer."
        )
    return merged


class Construction:
    """Subclass this to build ψ_k in another way that has Property A, and pass it as `model`.

    `update` gets ψ_{k−1}, the lower model at x_k, λ_k and β_k. It returns ψ_k, made from the
    results of `md` and `da` with `+` and multiplication by positive numbers.
    """

    md = staticmethod(md)
    da = staticmethod(da)

    def update(self, psi: Psi, model: Model, weight: float, scaling: float) -> Psi:
        raise NotImplementedError


def constructed(
    construction: Construction, psi: Psi, model: Model, weight: float, scaling: float
) -> Psi:
    built = construction.update(psi, model, weight, scaling)
    if not isinstance(built, Psi):
        raise ModelError("A Construction's update must return what md, da or a sum of them do.")
    if abs(built.scaling - scaling) <= SOLVED_TO * scaling:  # shares rarely add up exactly
        built.scaling = scaling
    return built

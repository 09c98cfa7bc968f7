"""Affine functions below the terms that a method linearises, made from multipliers alone.

A function with a known conjugate turns any array into a cut, by Fenchel's inequality. One that is
known only through its tangents, such as an `Oracle`, issues those as `Minorant`s. Others may add
and scale them, which keeps them true, and hand the sum back as that function's multiplier.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Duals, Linear, Part, Pieces
from cvxunify.proof.tolerance import BACKWARD_ERROR, ROUNDING


@dataclass(frozen=True, eq=False, slots=True)
class Minorant:
    """constant + ⟨slope,x⟩ + Σ factor·piece(x), which lies below weight·function."""

    function: Any
    constant: float
    """With its rounding taken off."""
    slope: Array
    terms: Array
    """The size of the terms that add up to the slope."""
    pieces: Pieces = ()
    u: Array | None = None
    """For a Saddle: the point of U that it rests on, times the weight. It has yet to be checked."""
    weight: float = 1.0

    __array_ufunc__ = None

    @staticmethod
    def of(
        function: Any, constant: float, size: float, slope: Array, terms: Array | None = None
    ) -> Minorant:
        """`size` is that of the terms of the constant."""
        slope = slope.copy()  # a method goes on to work with the original
        terms = np.abs(slope) if terms is None else terms
        return Minorant(function, constant - ROUNDING * size, slope, terms)

    def __mul__(self, factor: float) -> Minorant:
        return Minorant(
            self.function,
            factor * self.constant if factor > 0 else -np.inf,
            factor * self.slope,
            abs(factor) * self.terms,
            [(factor * weight, piece) for weight, piece in self.pieces],
            None if self.u is None else factor * self.u,
            factor * self.weight,
        )

    __rmul__ = __mul__

    def __add__(self, other: Minorant) -> Minorant:
        return Minorant(
            self.function if self.function is other.function else None,
            self.constant + other.constant,
            self.slope + other.slope,
            self.terms + other.terms,
            [*self.pieces, *other.pieces],
            other.u if self.u is None else self.u if other.u is None else self.u + other.u,
            self.weight + other.weight,
        )

    def collapsed(self, multipliers: Mapping[Hashable, Array | None]) -> Minorant | None:
        """With each piece replaced by the cut that its multiplier selects."""
        total = replace(self, pieces=())
        for factor, piece in self.pieces:
            multiplier = multipliers.get(piece.key)
            cut = None if multiplier is None else piece.minorant(multiplier)
            if cut is None:
                return None
            total += factor * cut
        return replace(total, function=self.function, weight=self.weight)


def minorant_of(functions: Sequence[Part], duals: Duals, size: int, thorough: bool) -> Minorant:
    """Below the sum of the functions, whatever the duals are. If not `thorough`, the terms of a
    large product are not added up, which leaves its rounding less room."""
    total = _level(0.0, size)
    for function in functions:
        total += _minorant(function, duals.get(function), size, thorough)
    return total


def _level(constant: float, size: int) -> Minorant:
    return Minorant(None, constant, np.zeros(size), np.zeros(size))


def _minorant(function: Part, multiplier: Any, size: int, thorough: bool) -> Minorant:
    if isinstance(function, Linear):
        return Minorant.of(function, 0.0, 0.0, function.slope)
    found: Minorant | None = None
    share = 1.0
    if isinstance(multiplier, np.ndarray) and np.isfinite(multiplier).all():
        found = function.minorant(multiplier, thorough)
    elif isinstance(multiplier, Minorant) and multiplier.function is function:
        found, share = multiplier * (1 / (multiplier.weight or np.inf)), multiplier.weight
    if found is not None and found.u is not None:
        found = replace(found, constant=found.constant - function.dual_cost(found.u), u=None)
    if found is None or not (abs(found.constant) < np.inf and np.isfinite(found.slope).all()):
        return _level(function.infimum, size)
    if share < 1 - BACKWARD_ERROR and function.infimum > -np.inf:  # that shortens its slope
        return share * found + _level((1 - share) * function.infimum, size)
    return found


def ball_minorant(w: Array, centre: Array, radius: float) -> Minorant:
    """Below the indicator of a Euclidean ball."""
    reach = radius * float(np.linalg.norm(w))
    return Minorant.of(None, -float(w @ centre) - reach, np.abs(w) @ np.abs(centre) + reach, w)


def quadratic_minorant(w: Array, centre: Array, moduli: Array) -> Minorant:
    """Below ½Σ moduli_i (x_i − centre_i)²."""
    w = np.where(moduli > 0, w, 0.0)
    height = float(w @ (w / np.where(moduli > 0, moduli, 1.0))) / 2
    return Minorant.of(None, -float(w @ centre) - height, np.abs(w) @ np.abs(centre) + height, w)

"""The oracle: the part of f that lower models replace, as a sum of parts.

Methods work on *lifted* points: x followed by its images under the data, such as Ax + b. The
lift is affine, so combining lifted points combines their images and takes no product.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, Array, Numbers
from cvxunify.errors import SubproblemError

Duals = dict[Any, Any]
"""The multipliers behind a cut, by function: arrays, or the `Minorant`s of `proof/`."""


@dataclass(slots=True)
class Cut:
    """An affine function below the objective, and the multipliers that produce it."""

    constant: float
    slope: Array
    duals: Duals | None = None

    def __add__(self, other: Cut) -> Cut:
        return Cut(self.constant + other.constant, self.slope + other.slope, _joined(self, other))

    def at(self, x: Array) -> float:
        return self.constant + float(self.slope.dot(x))


class Piece:
    """A non-affine part h_j of a lower model. Pieces with equal keys are one function."""

    key: Hashable
    size: int
    """The number of coefficients that it adds to a subproblem."""

    def value(self, x: Array) -> float:
        raise NotImplementedError

    def multiplier_at(self, x: Array) -> Array:
        """The one whose minorant touches at x."""
        raise NotImplementedError

    def minorant(self, multiplier: Array) -> Any:
        """The affine `Minorant` that a multiplier selects, or None."""
        raise NotImplementedError

    def supporting_cut(self, z: Array, multiplier: Any) -> Cut | None:
        """The minorant that leaves a subproblem's minimiser z as it is, if that is known."""
        return None


Pieces = Sequence[tuple[float, Piece]]


@dataclass(slots=True)
class Model:
    """l_f(y;x) = base + ⟨slope, x − y⟩ + Σ weight·piece(x), without Ψ."""

    y: Array
    value: float
    base: float
    slope: Array
    pieces: Pieces = ()
    L: float | None = None
    delta: float = 0.0
    headroom: float = 0.0
    """How far a smoothed term's model can be raised and stay below the original term."""
    duals: Duals | None = None
    touches: bool = True
    """False for a cut from multipliers other than those that the parts would choose at y."""

    @property
    def is_exact(self) -> bool:
        """Whether it equals the declared objective at y."""
        return self.touches and not (self.delta or self.headroom)

    @property
    def constant(self) -> float:
        return self.base - float(self.slope.dot(self.y))

    def at(self, x: Array) -> float:
        value = self.base + float(self.slope.dot(x - self.y))
        for weight, piece in self.pieces:
            value += weight * piece.value(x)
        return value

    def cut(self) -> Cut:
        """The affine part."""
        return Cut(self.constant + self.headroom, self.slope, self.duals)

    def linearised(self) -> Model:
        """The paper's (3): the pieces give way to a subgradient."""
        if not self.pieces:
            return self
        chosen = {piece.key: piece.multiplier_at(self.y) for _, piece in self.pieces}
        affine = self.collapsed(chosen)
        if affine is None:
            raise SubproblemError("A Saddle's maximiser has missed U. Rescale U's constraints.")
        return affine

    def collapsed(self, multipliers: Mapping[Hashable, Array | None]) -> Model | None:
        """With each piece replaced by the cut that its multiplier selects, if all have one."""
        base, slope, duals = self.base, self.slope, dict(self.duals or {})
        for function, whole in duals.items():
            if getattr(whole, "pieces", None):
                if (affine := whole.collapsed(multipliers)) is None:
                    return None
                added, duals[function] = affine.slope - whole.slope, affine
                base += affine.constant - whole.constant + float(added.dot(self.y))
                base -= 0.0 if affine.u is None else function.cost(affine.u)
                slope = slope + added
        return replace(self, base=base, slope=slope, pieces=(), duals=duals)

    def __add__(self, other: Model) -> Model:
        return Model(
            self.y,
            self.value + other.value,
            self.base + other.base,
            self.slope + other.slope,
            (*self.pieces, *other.pieces),
            other.L if self.L is None else self.L + (other.L or 0.0),
            self.delta + other.delta,
            self.headroom + other.headroom,
            _joined(self, other),
        )


def _joined(first: Cut | Model, second: Cut | Model) -> Duals | None:
    if first.duals and second.duals:
        return first.duals | second.duals
    return first.duals or second.duals


class Part:
    """One summand. Only `value` and `model` are required."""

    image_size = 0
    work = 0
    """Roughly the multiplications in one product with its data."""
    infimum = -np.inf
    precision = EPS
    steep = False
    """Whether there are points where it, or its gradient, is not finite."""
    approximate = False
    """Whether `upper_value` differs from `value`."""
    sampled = False
    """Whether its models are random: each has an unbiased slope, and no height."""
    has_value = True
    has_pieces = False
    has_hessian = False
    has_columns = False
    is_quadratic = False

    @property
    def function(self) -> Part:
        """The term as it was declared, which the verdict asks for cuts."""
        return self

    def minorant(self, multiplier: Array, thorough: bool) -> Any:
        """The `Minorant` that the conjugate gives for this multiplier, if it is known."""
        return None

    def sample_pieces(self) -> Sequence[Piece]:
        """Some like those of its models, from which to tell how steps can be taken."""
        return ()

    def dual_cost(self, u: Array) -> float:
        """For a Saddle, what u costs, which is +∞ outside U."""
        return np.inf

    def remember(self, x: Array) -> None:
        """A hint that the verdict will ask about this point, which was just evaluated."""

    def write_image(self, x: Array, image: Array) -> None:
        return None

    def value(self, x: Array, image: Array) -> float:
        raise NotImplementedError

    def model(self, x: Array, image: Array) -> Model:
        raise NotImplementedError

    def upper_value(self, x: Array, image: Array) -> float:
        """A value that the declared term is sure not to exceed."""
        return self.value(x, image)

    def derivative(self, x: Array, image: Array, dx: Array, dimage: Array) -> float:
        return float(self.model(x, image).slope.dot(dx))

    def shrunk_constant(self, x: Array, image: Array, factor: float) -> float | None:
        """The constant of a minorant whose slope is `factor` times the gradient at x."""
        return None

    def strong_convexity(self) -> Numbers:
        """q such that the part less ½Σ q_i x_i² is convex."""
        return 0.0

    def column_scales(self, image: Array) -> Numbers | None:
        """A rough diagonal of the Hessian."""
        return None

    def hessian(self, image: Array, columns: Array) -> Numbers:
        raise NotImplementedError

    def tilted(self, x: Array, image: Array, dx: Array, dimage: Array) -> Cut:
        """A minorant whose slope is the gradient plus the Hessian times dx."""
        raise NotImplementedError

    def slope_magnitudes(self, x: Array, image: Array, columns: Array) -> Numbers:
        """The size of the terms that add up to these entries of the gradient."""
        raise NotImplementedError

    def offset_sizes(self, image: Array) -> float:
        """The constants in the image, each weighted by the size of the slope there."""
        return 0.0

    def restricted(self, columns: Array) -> Part:
        """The part as a function of these entries, the others being 0, with the same image."""
        raise NotImplementedError


class Linear(Part):
    """⟨slope,x⟩."""

    has_hessian = has_columns = is_quadratic = True

    def __init__(self, slope: Array) -> None:
        self.slope = slope

    def value(self, x: Array, image: Array) -> float:
        return float(self.slope.dot(x))

    def model(self, x: Array, image: Array) -> Model:
        value = float(self.slope.dot(x))
        return Model(x, value, value, self.slope)

    def shrunk_constant(self, x: Array, image: Array, factor: float) -> float:
        return 0.0

    def column_scales(self, image: Array) -> Numbers:
        return 0.0

    def hessian(self, image: Array, columns: Array) -> Numbers:
        return 0.0

    def tilted(self, x: Array, image: Array, dx: Array, dimage: Array) -> Cut:
        return Cut(0.0, self.slope)

    def slope_magnitudes(self, x: Array, image: Array, columns: Array) -> Numbers:
        return np.abs(self.slope[columns])

    def restricted(self, columns: Array) -> Linear:
        return Linear(self.slope[columns])


class Objective:
    """Σ parts. The constant `offset` stays out of every value, where it would swamp digits."""

    def __init__(self, size: int, parts: Sequence[Part], offset: float = 0.0) -> None:
        self.size, self.offset = size, offset
        self.parts = list(parts) or [Linear(np.zeros(size))]
        ends = np.cumsum([size] + [part.image_size for part in self.parts]).tolist()
        self.lifted_size: int = ends[-1]
        self.placed = [(part, slice(ends[i], ends[i + 1])) for i, part in enumerate(self.parts)]
        self.work = sum(part.work for part in parts)
        self.column_cost = self.work / size
        self.steep = any(part.steep for part in parts)
        self.approximate = any(part.approximate for part in parts)
        self.sampled = any(part.sampled for part in parts)
        self.has_value = all(part.has_value for part in parts)
        self.has_pieces = any(part.has_pieces for part in parts)
        self.has_hessian = all(part.has_hessian for part in parts)
        self.has_columns = all(part.has_columns for part in parts)
        self.is_quadratic = all(part.is_quadratic for part in parts)
        self.is_linear = all(isinstance(part, Linear) for part in parts)
        self.precision = EPS
        """That of the least precise part, which an oracle shows only by answering."""
        self.calls = [0]
        """The number of lower models made, in a list that restrictions share."""

    def each(self, lifted: Array) -> Iterator[tuple[Part, Array]]:
        return ((part, lifted[span]) for part, span in self.placed)

    def lift(self, x: Array) -> Array:
        if self.lifted_size == self.size:
            return x
        lifted = np.empty(self.lifted_size)
        lifted[: self.size] = x
        for part, span in self.placed:
            part.write_image(x, lifted[span])
        return lifted

    def value(self, lifted: Array) -> float:
        """+∞ outside the domain."""
        x, total = lifted[: self.size], 0.0
        for part, span in self.placed:
            total += part.value(x, lifted[span])
        return total if total > -np.inf else np.inf

    def upper_value(self, lifted: Array) -> float:
        x = lifted[: self.size]
        total = sum(part.upper_value(x, image) for part, image in self.each(lifted))
        return total if total > -np.inf else np.inf

    def at(self, x: Array) -> float:
        """The whole value, offset included, at a plain point."""
        return self.value(self.lift(x)) + self.offset

    def model(self, lifted: Array) -> Model:
        self.calls[0] += 1
        x, total = lifted[: self.size], None
        for part, span in self.placed:
            model = part.model(x, lifted[span])
            total = model if total is None else total + model
            self.precision = max(self.precision, part.precision)
        assert total is not None
        return total

    def slope_at(self, x: Array) -> Array:
        """That of the lower model at a plain point."""
        return self.model(self.lift(x)).slope

    def derivative(self, lifted: Array, direction: Array) -> float:
        """The slope along a difference of lifted points, mostly without any product."""
        x, dx = lifted[: self.size], direction[: self.size]
        return sum(p.derivative(x, lifted[span], dx, direction[span]) for p, span in self.placed)

    def anchor(self) -> Cut:
        """The minorant that needs no point: the linear parts, and the infima of the others."""
        slopes = (part.slope for part in self.parts if isinstance(part, Linear))
        infimum = sum(part.infimum for part in self.parts if not isinstance(part, Linear))
        return Cut(float(infimum), sum(slopes, np.zeros(self.size)))

    def infimum(self) -> float:
        """What it cannot go below anywhere, such as 0 for a sum of losses."""
        anchor = self.anchor()
        return -np.inf if anchor.slope.any() else anchor.constant

    def restricted(self, columns: Array) -> Objective:
        smaller = Objective(len(columns), [p.restricted(columns) for p in self.parts], self.offset)
        smaller.calls = self.calls
        return smaller

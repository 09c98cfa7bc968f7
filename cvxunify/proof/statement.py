"""What the verdict is given: a problem as it was compiled, and a proposal from anyone at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeAlias

from cvxunify.arrays import Array
from cvxunify.methods.objective import Duals
from cvxunify.proof.program import Program
from cvxunify.proof.tolerance import Tolerance

Residuals: TypeAlias = list[tuple[list[int], Array]]
"""Some constraints, and by how much their rows are violated."""


class ConstraintDuals(NamedTuple):
    """The multipliers of one constraint's rows, and of the functions inside a cone."""

    rows: Array
    inner: list[Array]


@dataclass(frozen=True, eq=False)
class Cuts:
    """Asks for the relaxation of f in which the linearised terms give way to cuts."""

    duals: Sequence[Duals]
    """For each cut, the multipliers of those terms. The largest of the cuts counts."""
    curvature: tuple[Array, Array, bool] | None = None
    """To add strong convexity about a point y: y, the multiplier of that quadratic, and whether
    the modulus is the least eigenvalue. Smooth terms then give their own tangents at y."""
    ball: Array | None = None
    """The multiplier of the ball in which the user has promised an optimum."""
    compact: bool = False
    """Whether maxima and sorted sums stay whole, which is quicker to check but suits no solver."""
    thorough: bool = True
    only_saddles: bool = False
    """Whether each expression stays as it is, and only a Saddle gives way."""


class Multipliers(NamedTuple):
    rows: Array
    cuts: Cuts | None = None
    """Without them, the rows are those of the whole problem."""


class Stage(IntEnum):
    """How far the run has got. A later stage is content with less."""

    MOVING = 0
    STALLED = 1
    EXHAUSTED = 2
    """Every solver has had its turn."""


class Proposal(NamedTuple):
    x: Array | None = None
    multipliers: Multipliers | None = None
    farkas: tuple[Array, Array] | None = None
    """Multipliers for the constraints alone that may contradict each other, and a point near."""
    ray: Array | None = None
    """A direction of the whole program along which f may fall without end."""
    heading: Array | None = None
    """A direction from x, where f is known by its values alone or falls too slowly for a ray."""
    stage: Stage = Stage.MOVING


class Lowered(Protocol):
    """A program, and the way back from its rows to the user's constraints."""

    @property
    def program(self) -> Program: ...

    def lift(self, x: Array) -> Array:
        """ξ for this x."""

    def constraint_duals(self, multipliers: Array) -> list[ConstraintDuals]: ...


class Statement(Protocol):
    """A problem as the compiler has read it. Values leave out the constant `offset`."""

    offset: float
    is_black_box: bool
    """Whether f is partly the user's own code, for which a bound may not exist."""
    moved_rows: list[Array] | None
    """For each constraint, how far its rows were moved to give Q a point."""

    @property
    def infimum(self) -> float:
        """What the signs of f's terms keep it above."""

    def value(self, x: Array) -> float:
        """No less than f(x). It is +∞ outside the domain, and NaN if f cannot be evaluated."""

    def swallows_constants(self, x: Array, share: float) -> bool:
        """Whether x is so far out that this share of its rows' terms is all of Q's constants."""

    def rounding(self, x: Array, fraction: float, start: Array | None) -> float:
        """How far f(x) moves if each of its terms moves by this fraction."""

    def residuals(self, x: Array) -> Residuals | None:
        """None if x is not in Q."""

    def disagreement(self, x: Array) -> str:
        """Where CVXPY's own evaluation at x differs from the compiled one. Empty if nowhere."""

    def relaxation(self, cuts: Cuts | None, tolerance: Tolerance) -> Lowered | None:
        """A program whose objective is at most f on Q, less the offset."""

    @property
    def constraints(self) -> Lowered | None:
        """Q and the domain of f, with no objective."""

    def assumptions(self, cuts: Cuts | None) -> tuple[str, ...]:
        """What only the user can vouch for."""

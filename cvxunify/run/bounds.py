"""Proven lower bounds on the optimal value: the minimum over Q of something below f."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from cvxunify.arrays import Array, Numbers, largest
from cvxunify.methods.objective import Cut, Duals, Objective, Pieces
from cvxunify.methods.setting import ClosedSolver, Setting, Solver
from cvxunify.proof.certificates import ROUNDING
from cvxunify.run.cuts import collapsed
from cvxunify.solvers.incumbent import Bowl, Evidence

_FIRST_RADIUS = 1e-4  # of an entry: where a smooth f leaves its tangent by about the tolerance
MAX_PROBED_ENTRIES = 120


@dataclass(frozen=True)
class Strong:
    """The objective less ½Σ moduli_i x_i² is convex; `closed` has that quadratic in its Ψ."""

    moduli: Numbers
    closed: ClosedSolver


class Solved(NamedTuple):
    bound: float
    multipliers: Sequence[Array | None] = ()
    """One for each piece."""
    evidence: Evidence = None


class ConicBound(Protocol):
    def lower_bound(self, cuts: Sequence[Cut], pieces: Pieces) -> Solved:
        """A checked bound on max(cuts) + Σ weight·piece + Ψ over Q."""


Found = tuple[float, Duals | None, Evidence]
"""A bound, the multipliers of the saddle terms behind it, and what it came from."""


@dataclass
class Bounder:
    """Bounds exclude the objective's offset. The parts that cost time are made on first use."""

    objective: Objective
    closed: ClosedSolver | None
    find_strong: Callable[[bool], Strong | None]
    """With True, it may spend an eigendecomposition."""
    find_conic: Callable[[], ConicBound | None]
    simple_anchor: Cut
    """Below Ψ."""
    runs_user_code: bool
    may_leave_set: bool
    """Whether lower models may be asked for outside Q, which a user's own code need not expect."""
    is_tight: bool = True
    """False if `closed` gives only a bound on a minimum."""
    solver: Solver | None = None
    """For proximal steps, if the run's own are not the library's."""
    known_floor: float = -np.inf
    """From the signs of the expressions."""
    _strengthened: bool = False

    @cached_property
    def anchor(self) -> Cut:
        return self.objective.anchor()

    @cached_property
    def strong(self) -> Strong | None:
        return self.find_strong(False)

    def strengthen(self) -> None:
        if not self._strengthened:
            self.strong, self._strengthened = self.find_strong(True), True

    @cached_property
    def conic(self) -> ConicBound | None:
        return self.find_conic()

    def floor(self) -> float:
        """What f cannot go below anywhere, such as 0 for a sum of losses. It has no rounding."""
        both = self.anchor + self.simple_anchor
        return max(self.known_floor, -np.inf if both.slope.any() else both.constant)

    def of_cut(self, cut: Cut, at: Array | None = None, slack: Array | None = None) -> Found | None:
        """By a closed form, if there is one. `at` is the lifted point that the cut touches."""
        least = None if self.closed is None else self.closed.minimum(cut.slope, slack)
        if least is None or self.closed is None:
            return None
        if least > -np.inf:
            return _less_rounding(cut.constant, least), cut.duals, cut.slope
        # Mixing with the anchor shortens the slope until Ψ or Q can hold it.
        share = self.closed.reach(cut.slope, self.anchor.slope)
        least = self.closed.minimum(slope := share * cut.slope + (1 - share) * self.anchor.slope)
        if least is None or least == -np.inf:
            return -np.inf, None, None
        constant = self.anchor.constant
        if share > 0:
            constant = share * cut.constant + (1 - share) * constant
            constant = max(
                constant, self._shrunk_constant(at, share) if at is not None else -np.inf
            )
        return _less_rounding(constant, least), cut.duals, slope

    def _shrunk_constant(self, at: Array, share: float) -> float:
        total, x = 0.0, at[: self.objective.size]
        for part, image in self.objective.each(at):
            constant = part.shrunk_constant(x, image, share)
            if constant is None:
                return -np.inf
            total += constant
        return total - 2 * ROUNDING * abs(total) if total < np.inf else -np.inf

    def of_strong_model(self, cut: Cut, y: Array) -> Found | None:
        """Of cut(x) + ½Σ moduli_i (x_i − y_i)², for a cut made from the gradient at y."""
        if self.strong is None:
            return None
        pull = self.strong.moduli * y
        bowl = Bowl(cut.slope - pull, self.strong.moduli, self.strong.closed)
        least = self.strong.closed.minimum(bowl.slope)
        if least is None:
            return None
        return _less_rounding(cut.constant + pull.dot(y) / 2, least), cut.duals, bowl

    def by_conic_solve(self, cuts: Sequence[Cut], pieces: Pieces) -> Found:
        if self.conic is None:
            return -np.inf, None, None
        if not pieces and self.anchor.constant > -np.inf:
            cuts = [*cuts, self.anchor]
        bound, multipliers, evidence = self.conic.lower_bound(cuts, pieces)
        whole = collapsed(cuts[0], pieces, multipliers)
        return bound, None if whole is None else whole.duals, evidence

    def by_surrounding(
        self, cut_at: Callable[[Array], Cut | None], x: Array, error: float
    ) -> Found:
        """Cuts on every side of a near-optimal x hold each other up, even on an unbounded Q.

        Each is taken as far out as it can be while staying within `error` of f at x.
        """
        centre = cut_at(x)
        if centre is None or len(x) > MAX_PROBED_ENTRIES or self.conic is None:
            return -np.inf, None, None
        cuts = [centre]
        for direction in np.eye(len(x)):
            radius = _FIRST_RADIUS * (abs(x.dot(direction)) or largest(x) or 1.0)
            for _ in range(6):
                cut = cut_at(x + radius * direction)
                loss = np.inf if cut is None else centre.at(x) - cut.at(x)
                if error / 8 < loss <= error:
                    break
                radius *= np.clip((error / 2 / loss) ** 0.5, 0.01, 30) if loss > 0 else 30
            sides = (cut, cut_at(x - radius * direction))
            cuts += [side for side in sides if side is not None]
        return self.by_conic_solve(cuts, ())


def _less_rounding(constant: float, least: float) -> float:
    bound = float(constant + least - 2 * ROUNDING * (abs(constant) + abs(least)))
    return bound if bound < np.inf else -np.inf


def within_radius(setting: Setting, cut: Cut, radius: float) -> float:
    """A bound that rests on the user's word that an optimum lies within `radius` of x0.

    A proximal step from x0 gives an affine minorant of cut + Ψ on Q, the best one if it ends on
    the sphere.
    """
    x0, mirror = setting.centre.x, setting.centre.mirror
    length, bound = radius / (float(np.linalg.norm(cut.slope)) or 1.0), -np.inf
    for _ in range(6):
        z, mirror_z, _ = setting.solver.argmin(length * cut.slope - mirror, 1.0, length)
        residual, reached = (mirror - mirror_z) / length, float(np.linalg.norm(z - x0))
        least = float(residual.dot(x0 - z) - radius * np.linalg.norm(residual))
        bound = max(bound, _less_rounding(cut.at(z) + setting.solver.simple_value(z), least))
        if not reached or abs(reached - radius) < 0.01 * radius:
            break
        length *= (radius / reached) ** 2 if reached < radius / 2 else radius / reached
    return bound

"""Everything that a method needs to know about a problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from cvxunify.arrays import Array, Numbers
from cvxunify.methods.geometry import Geometry
from cvxunify.methods.objective import Objective, Pieces

DEFAULT_TOLERANCE = 1e-6


class Solution(NamedTuple):
    z: Array
    mirror: Array
    """∇d(z). It is carried as state: near the edge of dom d it cannot be recovered from z."""
    multipliers: Sequence[Array | None] = ()
    """One for each piece."""
    gap: float = 0.0
    """z minimises a minorant of ψ exactly, whose minimum is this far below ψ(z)."""


StepTolerance = float | str | Callable[[int], float] | None


@dataclass(frozen=True)
class LocalForm:
    """Q and Ψ around a point: a box with equations, and a gradient with a diagonal Hessian."""

    lower: Array
    upper: Array
    slope: Array
    curvature: Array
    equations: list[tuple[Array, Array]]
    """Each as the entries that it involves and their coefficients."""


class Solver(Protocol):
    """Minimises ⟨slope,x⟩ + simple·Ψ(x) + Σ weight·piece(x) + prox·d(x) over Q."""

    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution: ...

    def simple_value(self, x: Array) -> float: ...


class ClosedSolver(Solver, Protocol):
    """What closed forms can do besides. `None` means that a formula is missing."""

    rests_at_zero: bool
    """Whether `working_set` applies."""

    @property
    def is_boxed(self) -> bool:
        """Whether entries can be fixed anywhere but at 0."""

    @property
    def modulus(self) -> float:
        """The strong convexity of Ψ's quadratic terms, relative to a quadratic d."""

    def minimum(self, slope: Array, slack: Array | None = None) -> float | None:
        """inf ⟨slope,x⟩ + Ψ(x) over Q. To keep it finite, the slope may move by `slack`."""

    def reach(self, slope: Array, anchor: Array) -> float:
        """A large t ≤ 1 for which `minimum` is finite at t·slope + (1 − t)·anchor."""

    def local_form(self, x: Array, slope: Array) -> LocalForm | None: ...

    def with_metric(self, metric: Array) -> tuple[ClosedSolver, Numbers]:
        """The solver for d = ½Σ m_i x_i², with m as near to `metric` as the kernels allow."""

    def working_set(self, x: Array, slope: Array, least: int) -> tuple[Array, ClosedSolver]:
        """The support of x, the most violating other entries, and the solver for those alone."""


@dataclass(frozen=True)
class Centre:
    """The start x0, and how d is normalised there: d(x) − d(x0) − ⟨slope, x − x0⟩."""

    x: Array
    mirror: Array
    slope: Array | None
    """None if x0 minimises d, in which case only d(x0) is subtracted."""


@dataclass(frozen=True)
class Setting:
    """All that a method runs on: f, d, the subproblem's solver and the start."""

    objective: Objective
    geometry: Geometry
    solver: Solver
    centre: Centre
    closed: ClosedSolver | None = None
    """The solver again, if it is a closed form."""
    L: float | None = None
    """The declared constant; 0 if an oracle gives all of it point by point."""
    known_L: float = 0.0
    """The sum of the constants that were declared, even if some terms have none."""
    modulus: Callable[[], float] = lambda: 0.0
    """The objective's strong convexity in the Euclidean norm, declared or read off."""
    smooth: bool = True
    free_metric: bool = False
    """Whether the user left the choice of d to the library."""
    rests_on_users_word: bool = False
    """Whether bounds rely on something that the library cannot check, such as an oracle."""
    tracks_psi: bool = False
    """Whether min ψ_k is wanted. The iterates do not depend on it."""
    accuracy: Callable[[float], float] = lambda value: DEFAULT_TOLERANCE * abs(value)
    """The error that is wanted, given the size of f."""
    columns: Array | None = None
    """For a working set, the entries of the whole problem that this one keeps."""
    euclidean: Callable[[], tuple[Geometry, Solver]] | None = None
    """Makes ½‖x‖² and its solver, for a method that takes Euclidean steps whatever d is."""
    step_tol: StepTolerance = None
    """Only for a solver whose `argmin` also takes what is `Allowed`."""

    def whole(self, lifted: Array, size: int) -> Array:
        """A lifted point of this setting as one of the whole problem."""
        if self.columns is None:
            return lifted
        x = np.zeros(size)
        x[self.columns] = lifted[: self.objective.size]
        return np.concatenate([x, lifted[self.objective.size :]])

    def total_value(self, lifted: Array) -> float:
        """What the methods minimise: the objective, as smoothed and without its offset, and Ψ."""
        objective = self.objective
        return objective.value(lifted) + self.solver.simple_value(lifted[: objective.size])

    def centred_at(self, x: Array) -> Centre:
        mirror = self.geometry.gradient(x)
        return Centre(x, mirror, mirror)

    def started_at(self, lifted: Array) -> Setting:
        return replace(self, centre=self.centred_at(lifted[: self.objective.size]))

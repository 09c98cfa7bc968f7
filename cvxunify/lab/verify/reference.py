"""Solutions to compare an answer with, and the judgement of that answer.

Only a better point convicts, so it does not matter who has found that point. Only the conic solver
or the answer's own duality gap clears, since the library's own step may be the one under test.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import EPS, SOLVED_TO, Array, largest, probe
from cvxunify.errors import EmptySet, ModelError, SubproblemError
from cvxunify.lab.verify.distances import Distances
from cvxunify.lab.verify.optimality import DualityGap
from cvxunify.methods.setting import Solver
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.conic.generic import BlockCache, GenericSolver
from cvxunify.subproblem.specification import Specification

SOLVER_ERROR = 1e-4
"""A solver that has the objective right to 1e-8 may have the point wrong by this much."""

_CONIC_UP_TO = 300  # entries; beyond, a conic solver is asked only where a gap stays open
_LOST = 1e-2  # a reference this far from a better point has failed, whatever its solver says
_RAN_OFF = 1e6  # where there is no minimiser, a solver may return a far point instead
_DECADES_PER_SOLVER = 3  # the range of sizes that one scaling of the cone program serves
_ROUNDING_UNITS = 100
_SMALL_AND_FAR = 1e-3  # Q's width over its distance from the origin
_MULTIPLIER_ALLOWANCE = 10  # constraints that meet at a sharp angle have large multipliers


@dataclass(frozen=True)
class Trial:
    s: Array
    beta: float
    weight: float
    size: float
    """The magnitude in x that s stands for. Errors are relative to it, or to a larger answer."""


class Solved(NamedTuple):
    x: Array
    by_conic_solver: bool


class Verdict(NamedTuple):
    error: float
    fault: str | None = None
    """The kind of failure."""
    detail: str = ""


def nothing_to_verify() -> ModelError:
    return ModelError("Q is empty, so there is nothing to verify. Relax the constraints.")


class Reference:
    """Has solvers of its own, so it disturbs no warm start."""

    def __init__(self, specification: Specification, compared: Array) -> None:
        """`compared` are the entries that d covers; the others need not be unique."""
        self.specification, self.compared = specification, compared
        self.layout = specification.compiler.layout
        self.prox, self.simple = specification.prox_function, specification.simple_function
        self.outside = Distances(specification.feasible, specification.compiler)
        self.gap, self.is_small = DualityGap(specification), self.layout.size <= _CONIC_UP_TO
        self._is_conic = all(s.has_conic_form for s in (*specification.prox, *specification.simple))
        self._blocks: BlockCache = {}
        self._solvers: dict[int, GenericSolver] = {}

    def _new_solver(self, name: str | None) -> GenericSolver:
        return GenericSolver(self.specification, name, self._blocks)

    @cached_property
    def _second_solver(self) -> GenericSolver:
        return self._new_solver("SCS")

    @cached_property
    def _own(self) -> Backend:
        return Backend.choose(self.specification, "auto", None)

    @cached_property
    def euclidean(self) -> Solver:
        specification = self.specification.with_euclidean_prox(self.layout.variables)
        return Backend.choose(specification, "auto", None).solver

    def check_not_empty(self) -> None:
        try:
            self.euclidean.argmin(probe(self.layout.size), 1.0, 0.0)
        except EmptySet:
            raise nothing_to_verify() from None
        except SubproblemError:
            return

    def relative_width(self) -> float:
        """Of a small Q beside its distance from the origin, or 1. An error of that share of an
        answer's size would cover all of Q."""
        if not isinstance(self.euclidean, ClosedForm):
            return 1.0
        size = self.layout.size
        nearest = self.euclidean.argmin(np.zeros(size), 1.0, 0.0).z
        away = self.layout.symmetrised(largest(nearest) * (probe(size) - 1))
        slopes = (side * away - nearest * far for side in (-1, 1) for far in (1, 2))
        ends = [self.euclidean.argmin(slope, 1.0, 0.0).z for slope in slopes]
        share = largest(np.ptp(ends, axis=0)) / (largest(nearest) or np.inf)
        return share if SOLVED_TO < share < _SMALL_AND_FAR else 1.0

    def solutions(self, trial: Trial) -> Iterator[Solved]:
        """By the conic solver and by the library's own step, the latter first if x is large."""
        for is_conic in (self.is_small, not self.is_small):
            if (x := self.solve(trial) if is_conic else self.step(trial)) is not None:
                yield Solved(x, is_conic)

    def step(self, trial: Trial) -> Array | None:
        return None if self._own.name == "generic" else self._solve_with(self._own.solver, trial)

    def solve(self, trial: Trial, again: bool = False) -> Array | None:
        """None if the conic solver fails. `again` asks one of another kind."""
        if not self._is_conic:
            return None
        if again:
            return self._solve_with(self._second_solver, trial)
        # A solver keeps the scale of its last answer, which may not suit this one.
        band = round(float(np.log10(trial.size)) / _DECADES_PER_SOLVER)
        found = self._solve_with(self._solvers[band], trial) if band in self._solvers else None
        if found is None:
            self._solvers[band] = self._new_solver(None)
            found = self._solve_with(self._solvers[band], trial)
        return found

    def _solve_with(self, solver: Solver, trial: Trial) -> Array | None:
        try:
            z = solver.argmin(trial.s, trial.beta, trial.weight).z
        except SubproblemError:
            return None
        ran_off = self.prox.steep and largest(z) > _RAN_OFF * trial.size
        return z if np.isfinite(self._terms(trial, z)).all() and not ran_off else None

    def scale(self, trial: Trial, solution: Array) -> float:
        return max(trial.size, largest(solution[self.compared]))

    def _terms(self, trial: Trial, x: Array) -> Array:
        """The objective in pieces, without the constants that would swamp their digits."""
        prox, simple = (f.value(f.lift(x)) for f in (self.prox, self.simple))
        return np.array([trial.s @ x, trial.beta * prox, trial.weight * simple])

    def _steepness(self, trial: Trial, x: Array) -> float:
        slopes = trial.beta * self.prox.slope_at(x), trial.weight * self.simple.slope_at(x)
        return sum(float(np.linalg.norm(g[np.isfinite(g)])) for g in (trial.s, *slopes))

    def is_optimal(self, trial: Trial, x: Array, tol: float) -> bool:
        return self.gap.closes(trial.s, trial.beta, trial.weight, x, tol)

    def verdict(
        self, trial: Trial, solutions: Iterable[Solved], answer: Array, tol: float, precision: float
    ) -> tuple[Verdict | None, Array]:
        """With the solution that it rests on. None if nothing can tell."""
        passed, basis = None, answer
        for x, is_conic in solutions:
            found = self.judge(trial, x, answer, tol, precision)
            if found and found.fault:
                return found, x
            is_near = largest((answer - x)[self.compared]) <= tol * self.scale(trial, x)
            if found and is_near and (is_conic or self.is_optimal(trial, answer, tol)):
                return found, x
            if found and (passed is None or is_near):
                passed, basis = found, x
        scale = self.scale(trial, answer)
        if passed is None and (violation := largest(self.outside.at(answer)) / scale) <= tol:
            passed = Verdict(violation) if self.is_optimal(trial, answer, tol) else None
        return passed, basis

    def judge(
        self, trial: Trial, solution: Array, answer: Array, tol: float, precision: float = EPS
    ) -> Verdict | None:
        """None if the reference is too poor to tell.

        Distance alone never convicts: an answer is wrong if it is outside Q, or if the reference
        is better by more than rounding and its own infeasibility can explain.
        """
        scale = self.scale(trial, solution)
        distance = largest((answer - solution)[self.compared]) / scale
        outside = self.outside.at(answer)
        violation = largest(outside) / scale
        if violation > tol:
            detail = f"The answer lies outside Q, by at least {largest(outside):.2g}."
            return Verdict(max(violation, distance), "infeasible", detail)
        if distance <= tol:
            return Verdict(distance)
        if not np.isfinite(self._terms(trial, answer)).all():
            # A barrier of tiny weight leaves the right answer on its domain's edge, up to rounding.
            answer = answer + tol / distance * (solution - answer)
        own, best = self._terms(trial, answer), self._terms(trial, solution)
        if not np.isfinite(own).all():
            return Verdict(distance, "domain", "The answer lies outside the domain of d or of Ψ.")
        steepness = min(self._steepness(trial, x) for x in (answer, solution))
        sensitivity = steepness * scale * np.sqrt(len(answer))
        noise = _ROUNDING_UNITS * (EPS * np.abs([own, best]).sum() + precision * sensitivity / 10)
        trespass = outside.sum() + self.outside.at(solution).sum()
        excess = (own - best).sum() - noise - _MULTIPLIER_ALLOWANCE * steepness * trespass
        if not excess > 0:
            return None if distance > max(_LOST, tol) else Verdict(violation)
        is_close = distance <= tol + SOLVER_ERROR and excess <= tol * sensitivity
        if is_close and not (distance > 2 * tol and self.is_optimal(trial, solution, tol / 10)):
            # An answer within tol can lose to the reference, and yet be the nearer of the two.
            second = self.solve(trial, again=True)
            if second is None or distance <= tol + 3 * largest(second - solution) / scale:
                return Verdict(violation)
        detail = (
            f"The answer is off by {distance * scale:.2g}, and its objective is higher by "
            f"{(own - best).sum():.2g}."
        )
        return Verdict(distance, "suboptimal", detail)

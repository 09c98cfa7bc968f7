"""The generic solver as a reference, and the judgement of an answer against it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import EPS, Array, largest, probe
from cvxunify.errors import EmptySet, ModelError, SubproblemError
from cvxunify.lab.verify.distances import Distances
from cvxunify.methods.objective import Objective
from cvxunify.subproblem.conic.generic import BlockCache, GenericSolver
from cvxunify.subproblem.specification import Specification

SOLVER_ERROR = 1e-4
"""A solver that has the objective right to 1e-8 may have the point wrong by this much."""

_LOST = 1e-2  # a reference this far from a better point has failed, whatever its solver says
_RAN_OFF = 1e6  # where there is no minimiser, a solver may return a far point instead
_DECADES_PER_SOLVER = 3  # the range of sizes that one scaling of the cone program serves
_ROUNDING_UNITS = 100
_MULTIPLIER_ALLOWANCE = 10  # constraints that meet at a sharp angle have large multipliers


@dataclass(frozen=True)
class Trial:
    s: Array
    beta: float
    weight: float
    size: float
    """The magnitude in x that s stands for. Errors are relative to it, or to a larger answer."""


class Verdict(NamedTuple):
    error: float
    fault: str | None = None
    """The kind of failure."""
    detail: str = ""


def nothing_to_verify() -> ModelError:
    return ModelError("Q is empty, so there is nothing to verify. Relax the constraints.")


def slope_at(function: Objective, x: Array) -> Array:
    return function.model(function.lift(x)).slope


class Reference:
    """Has solvers of its own, so it neither uses a closed form nor disturbs a warm start."""

    def __init__(self, specification: Specification, compared: Array) -> None:
        """`compared` are the entries that d covers; the others need not be unique."""
        self.specification, self.compared = specification, compared
        self.layout = specification.compiler.layout
        self.prox, self.simple = specification.prox_function, specification.simple_function
        self.outside = Distances(specification.feasible, specification.compiler)
        self._blocks: BlockCache = {}
        self._solvers: dict[int, GenericSolver] = {}

    def _new_solver(self, name: str | None) -> GenericSolver:
        return GenericSolver(self.specification, name, self._blocks)

    @cached_property
    def _second_solver(self) -> GenericSolver:
        return self._new_solver("SCS")

    def check_not_empty(self) -> None:
        try:
            self._new_solver(None).argmin(probe(self.layout.size), 1.0, 0.0)
        except EmptySet:
            raise nothing_to_verify() from None
        except SubproblemError:
            return

    def solve(self, trial: Trial, again: bool = False) -> Array | None:
        """None if the solver fails. `again` asks a solver of another kind."""
        if again:
            return self._solve_with(self._second_solver, trial)
        # A solver keeps the scale of its last answer, which may not suit this one.
        band = round(float(np.log10(trial.size)) / _DECADES_PER_SOLVER)
        found = self._solve_with(self._solvers[band], trial) if band in self._solvers else None
        if found is None:
            self._solvers[band] = self._new_solver(None)
            found = self._solve_with(self._solvers[band], trial)
        return found

    def _solve_with(self, solver: GenericSolver, trial: Trial) -> Array | None:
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
        slopes = trial.beta * slope_at(self.prox, x), trial.weight * slope_at(self.simple, x)
        return sum(float(np.linalg.norm(g[np.isfinite(g)])) for g in (trial.s, *slopes))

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
        if distance <= tol + SOLVER_ERROR and excess <= tol * sensitivity:
            # An answer within tol can lose to the reference, and yet be the nearer of the two.
            second = self.solve(trial, again=True)
            if second is None or distance <= tol + 3 * largest(second - solution) / scale:
                return Verdict(violation)
        detail = (
            f"The answer is off by {distance * scale:.2g}, and its objective is higher by "
            f"{(own - best).sum():.2g}."
        )
        return Verdict(distance, "suboptimal", detail)

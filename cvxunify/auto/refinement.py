"""Takes what solvers propose for a whole program, and works on it until it is proven."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.proof.certificates import (
    BACKWARD_ERROR,
    Certificate,
    at_infinity,
    certify,
    emptiness,
    proves_descent,
    softened,
)
from cvxunify.proof.correction import corrected, is_small, polished, repaired
from cvxunify.proof.program import Program
from cvxunify.proof.record import Price, Priced, Record
from cvxunify.proof.tolerance import AT_REST, FEASIBLE, NEAR_ENOUGH
from cvxunify.proof.units import Units

SOLVED, INFEASIBLE, UNBOUNDED = "solved", "infeasible", "unbounded"
# In units: entries this near to 0 or to a bound may be a solver's way of saying so.
_NOISE_LEVELS = (1e-10, 1e-6)
_AIM = 0.5  # of the tolerance, for a bound, which leaves the rest for the charge on a violation


class Proposal(NamedTuple):
    claim: str
    """It decides only which certificate is looked for."""
    units: Units
    point: Array
    """Or a direction, if the claim is "unbounded"."""
    multipliers: Array
    route: str = "conic"
    final: bool = True
    """False if its route can improve on it more cheaply than Newton steps would."""


class Posed(Protocol):
    """A program, and what its declaration knows about it."""

    program: Program

    def proposals(self, accuracy: float) -> Iterator[Proposal]: ...

    def pricing(self, certificate: Certificate) -> Priced: ...

    def contains(self, x: Array) -> bool: ...

    def with_program(self, program: Program) -> Posed: ...

    def constraints_alone(self) -> Posed:
        """Q and the domain of the objective, with nothing to minimise. It may be this one."""


class Goal:
    """A minimum to a relative accuracy, with the program's own value for f."""

    def __init__(self, posed: Posed, accuracy: float) -> None:
        self.posed, self.accuracy = posed, accuracy
        self.point: Array | None = None
        self.value, self.certificate = np.inf, Certificate(-np.inf, np.zeros(0), np.inf)
        self._scale = 0.0

    def offer(self, point: Array, units: Units) -> bool:
        program = self.posed.program
        value = program.value(point)
        inside = value < np.inf and self.posed.contains(point[program.columns])
        # Later points are nearer, and an earlier one may owe its value to what it misses.
        if inside and value <= self.value + self.accuracy * self._scale:
            self.point, self.value, self._scale = point, value, units.objective + abs(value)
        return inside

    def prove(self, certificate: Certificate) -> None:
        self.certificate = max(self.certificate, certificate, key=lambda each: each.bound)

    def enough(self) -> float:
        """A bound that would meet the goal."""
        return self.value - self.accuracy * self._scale

    def is_met(self, last: bool = False) -> bool:
        return self.certificate.bound >= self.enough()

    def rests_on_floor(self, units: Units) -> bool:
        """Whether the value is all but that below which f cannot go anywhere."""
        return False

    def is_near(self) -> bool:
        return self.certificate.bound >= self.value - NEAR_ENOUGH * self._scale


class AnyPoint(Goal):
    def enough(self) -> float:
        return np.inf if self.point is None else -np.inf


class ForRecord(Goal):
    def __init__(self, posed: Posed, record: Record) -> None:
        super().__init__(posed, record.asked.relative)
        self.record, self._shift = record, posed.program.constant - record.offset

    def offer(self, point: Array, units: Units) -> bool:
        return self.record.consider(point[self.posed.program.columns], centred=True)

    def prove(self, certificate: Certificate) -> None:
        self.record.prove(certificate.bound + self._shift, None, self.posed.pricing(certificate))

    def enough(self) -> float:
        record = self.record
        room = max(record.asked.relative * abs(record.value + record.offset), record.absolute)
        return record.value - _AIM * room - self._shift if record.value < np.inf else np.inf

    def rests_on_floor(self, units: Units) -> bool:
        return self.record.evidence is None and self.record.gap <= NEAR_ENOUGH * units.objective

    def is_met(self, last: bool = False) -> bool:
        return self.record.is_optimal(AT_REST) if last else self.record.is_optimal(hurried=False)


class Refinement:
    def __init__(self, posed: Posed, goal: Goal, route: str = "conic") -> None:
        self.posed, self.goal, self.program = posed, goal, posed.program
        self.verdict: str | None = None
        self.route = route
        """That of the latest proposal."""
        self.refutation: Callable[[], list[Price]] | None = None
        """The multipliers that prove Q empty."""
        self._has_point = False

    def passes(self) -> Iterator[None]:
        """One for each proposal, until there is a verdict."""
        for proposal in self.posed.proposals(self.goal.accuracy):
            self.route = proposal.route
            if proposal.claim == INFEASIBLE:
                self._judge_empty(proposal)
            elif proposal.claim == UNBOUNDED:
                self._judge_unbounded(proposal)
            elif self._improve(proposal):
                self.verdict = "optimal"
            yield
            if self.verdict:
                return
        if not self._has_point and self._feasibility is not None:
            self.refutation = self._feasibility.refutation
            self.verdict = INFEASIBLE if self.refutation else None

    def run(self) -> str | None:
        for _ in self.passes():
            pass
        return self.verdict

    def _improve(self, proposal: Proposal) -> bool:
        units, point, u = proposal[1:4]
        goal = self.goal
        inside, last = self._offer(point, units), None
        if inside and self._meets(units, point, u):
            return True
        if not proposal.final:
            return False
        if inside and goal.rests_on_floor(units):  # then no constraint has a price
            for nearer, _ in islice(polished(units, point, 0 * u), 2):
                if (self._offer(nearer, units) and goal.is_met()) or self._snap(
                    units, nearer, 0 * u
                ):
                    return True
        for orthogonal in (False, True)[: 1 + is_small(self.program)]:
            for nearer, better in polished(units, point, u, orthogonal):
                if self._offer(nearer, units) and self._meets(units, nearer, better, correct=False):
                    return True
                if _is_accurate(units, nearer):
                    last = nearer, better
            if last and (self._meets(units, *last) or self._snap(units, *last)):
                return True
        if not inside:
            any(self._offer(each, units) for each in repaired(units, point))
            self._meets(units, point, u)
        return self._snap(units, point, u) or goal.is_met(last=True)

    def _meets(self, units: Units, point: Array, u: Array, correct: bool = True) -> bool:
        goal = self.goal
        if not goal.is_met():
            goal.prove(corrected(units, point, u, goal.enough() if correct else -np.inf))
        return goal.is_met()

    def _offer(self, point: Array, units: Units) -> bool:
        point = self.program.clipped(point)
        inside = _is_accurate(units, point) and self.goal.offer(point, units)
        self._has_point |= inside
        return inside

    def _snap(self, units: Units, point: Array, u: Array) -> bool:
        """Only exact zeros make a sum of zeros hold, or a value that is 0 with all of its terms."""
        for level in _NOISE_LEVELS:
            exact = snapped(self.program, point, level * units.columns)
            if self._offer(exact, units) and self._meets(units, exact, u):
                return True
        return False

    @cached_property
    def _feasibility(self) -> Refinement | None:
        alone = self.posed.constraints_alone()
        if alone is self.posed:
            return None
        refinement = Refinement(alone, AnyPoint(alone, FEASIBLE))
        refinement.run()
        return refinement

    def _judge_empty(self, proposal: Proposal) -> None:
        if self._feasibility is not None:
            self.refutation = self._feasibility.refutation
        else:
            proof = next(
                filter(None, (emptiness(self.program, c) for c in self._rays(proposal))), None
            )
            self.refutation = None if proof is None else self.posed.pricing(proof)
        self.verdict = INFEASIBLE if self.refutation else None

    def _rays(self, proposal: Proposal) -> Iterator[Certificate]:
        """The solver's own, and then the multipliers of the least total violation."""
        (units, centre, ray), positive = proposal[1:4], float(np.nextafter(0, 1))
        yield corrected(units.per(largest(ray * units.rows) or 1.0), centre, ray, positive, 0 * ray)
        soft = self.posed.with_program(softened(self.program, units.rows))
        for claim, units, point, u, *_ in islice(soft.proposals(FEASIBLE), 2):
            if claim == SOLVED:
                yield certify(self.program, corrected(units, point, u, positive).multipliers, point)

    def _judge_unbounded(self, proposal: Proposal) -> None:
        feasibility = self._feasibility
        if feasibility is None:
            return
        if feasibility.verdict == INFEASIBLE:
            self._judge_empty(proposal)
        elif feasibility.verdict and _descends(proposal.units, proposal.point):
            self.verdict = UNBOUNDED


def snapped(program: Program, point: Array, noise: Array | float) -> Array:
    point = np.where(np.abs(point) <= noise, 0.0, point)
    for end in (program.box.lower, program.box.upper):
        point = np.where(np.abs(point - end) <= noise, end, point)
    return point


def _is_accurate(units: Units, point: Array) -> bool:
    """Far from the origin a row's own terms are large, and say little of what a miss means."""
    program = units.program
    v, slack = program.image(point), FEASIBLE * units.rows + BACKWARD_ERROR * program.sizes(point)
    for term in program.terms:
        if term.heights is not None or term.atom.is_cone:
            most = 0.0 if term.heights is None else v[term.heights] + 10 * slack[term.heights]
            if (
                not np.isfinite(v).all()
                or not (term.atom.least_near(term.of(v), term.of(slack)) <= most).all()
            ):
                return False
    return True


def _descends(units: Units, direction: Array) -> bool:
    directions = at_infinity(units.program)
    direction = direction / (largest(direction / units.columns) or 1.0)
    mend: Callable[[Array], Iterator[Array]] = partial(
        repaired, Units(directions, units.columns, units.rows)
    )
    for level in (0.0, *_NOISE_LEVELS):
        start = snapped(directions, direction, level * units.columns)
        if proves_descent(directions, start) or any(
            proves_descent(directions, d) for d in mend(start)
        ):
            return True
    return False

"""Takes what solvers propose for a whole program, and works on it until it is proven."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.proof.certificates import (
    BACKWARD_ERROR,
    ROUNDING,
    Certificate,
    at_infinity,
    certify,
    emptiness,
    proves_descent,
    softened,
)
from cvxunify.proof.program import Program
from cvxunify.proof.tolerance import FEASIBLE
from cvxunify.solvers.correction import corrected, is_small, polished, purified, repaired
from cvxunify.solvers.equilibration import Units
from cvxunify.solvers.goals import AnyPoint, Goal
from cvxunify.solvers.incumbent import Price
from cvxunify.solvers.proposals import INFEASIBLE, SOLVED, UNBOUNDED, Posed, Proposal

# In units: entries this near to 0 or to a bound may be a solver's way of saying so.
_NOISE_LEVELS = (1e-10, 1e-6)
_SHARE_OF_DOUBT = 1e-3  # of a suspected contradiction, which a point's misses may add up to


class Refinement:
    def __init__(self, posed: Posed, goal: Goal, route: str = "conic") -> None:
        self.posed, self.goal, self.program = posed, goal, posed.program
        self.verdict: str | None = None
        self.route = route
        """That of the latest proposal."""
        self.refutation: Callable[[], list[Price]] | None = None
        """The multipliers that prove Q empty."""
        self._has_point = False
        self._doubts: list[Array] = []
        """Rays that were said to prove Q empty and did not, each scaled to a contradiction of 1."""

    @property
    def seems_empty(self) -> bool:
        return bool(self._doubts) and not self._has_point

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
        """The proposal as it is, and then ever dearer ways to mend it."""
        units, point, u = proposal.units, proposal.point, proposal.multipliers
        inside = self._offer(point, units)
        if inside and self._meets(units, point, u):
            return True
        if not proposal.final:
            return False
        if inside and self.goal.rests_on_floor(units) and self._reach_floor(units, point):
            return True
        if self._polish(units, point, u):
            return True
        if not inside:
            any(self._offer(each, units) for each in repaired(units, point))
            self._meets(units, point, u)
        return self._snap(units, point, u) or self.goal.is_met(last=True)

    def _reach_floor(self, units: Units, point: Array) -> bool:
        """There no constraint has a price."""
        u = np.zeros(len(self.program.b))
        return any(
            (self._offer(nearer, units) and self.goal.is_met()) or self._snap(units, nearer, u)
            for nearer, _ in islice(polished(units, point, u), 2)
        )

    def _polish(self, units: Units, point: Array, u: Array) -> bool:
        last = None
        for orthogonal in (False, True) if is_small(self.program) else (False,):
            for nearer, better in polished(units, point, u, orthogonal):
                if self._offer(nearer, units) and self._meets(units, nearer, better, correct=False):
                    return True
                if _is_accurate(units, nearer, self._doubts):
                    last = nearer, better
            if last and (self._meets(units, *last) or self._snap(units, *last)):
                return True
        return False

    def _meets(self, units: Units, point: Array, u: Array, correct: bool = True) -> bool:
        goal = self.goal
        if not goal.is_met():
            goal.prove(corrected(units, point, u, goal.enough() if correct else -np.inf))
        return goal.is_met()

    def _offer(self, point: Array, units: Units) -> bool:
        point = self.program.clipped(point)
        inside = _is_accurate(units, point, self._doubts) and self.goal.offer(point, units)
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
        ray = proposal.multipliers
        if proposal.claim == INFEASIBLE and (size := ray @ self.program.image(proposal.point)) > 0:
            self._doubts.append(np.abs(ray) / size)

    def _rays(self, proposal: Proposal) -> Iterator[Certificate]:
        """The solver's own, and then the multipliers of the least total violation."""
        (units, centre, ray), positive = proposal[1:4], float(np.nextafter(0, 1))
        yield corrected(units.per(largest(ray * units.rows) or 1.0), centre, ray, positive, 0 * ray)
        for level in _NOISE_LEVELS:
            yield from purified(units, centre, ray, level)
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


def _is_accurate(units: Units, point: Array, doubts: list[Array]) -> bool:
    """Far from the origin a row's own terms are large, and say little of what a miss means. Far
    enough out, their share would even cover a contradiction, which `doubts` weigh."""
    program = units.program
    v, sizes = program.image(point), program.sizes(point)
    slack = FEASIBLE * units.rows + BACKWARD_ERROR * sizes
    for ray in doubts:
        if ROUNDING * (ray @ sizes) > 1:
            return False
        slack = slack / max(1.0, float(ray @ slack) / _SHARE_OF_DOUBT)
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

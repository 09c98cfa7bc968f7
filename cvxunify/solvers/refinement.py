"""Takes what solvers propose for a whole program, and works on it until a certificate holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.functions.separable import ABS, HINGE, ZERO, Separable
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.proof.certificates import (
    Certificate,
    certify,
    emptiness,
    proves_descent,
    recession_program,
)
from cvxunify.proof.program import Program
from cvxunify.proof.tolerance import BACKWARD_ERROR, FEASIBLE, ROUNDING
from cvxunify.solvers.correction import affords_qr, corrected, polished, purified, repaired
from cvxunify.solvers.equilibration import Scaling
from cvxunify.solvers.face import onto_dual_face, onto_face
from cvxunify.solvers.goals import AnyPoint, Goal
from cvxunify.solvers.proposals import CONIC, INFEASIBLE, SOLVED, UNBOUNDED, Candidate, Posed

# In units: entries this near to 0 or to a bound may be a solver's way of saying so.
_NOISE_LEVELS = (1e-10, 1e-6)
_NOISE, _PLAIN = 1e-11, 1e6  # a miss that is noise, beside coefficients no larger than this
_IN_ANY_UNITS = 1e-12  # of a row's terms, which a point may miss if the row's unit is unknown
_CORRECTIONS_IN_VAIN = 2  # of one candidate's multipliers, that have given no bound at all
_SHARE_OF_DOUBT = 1e-3  # of a suspected contradiction, which a point's misses may add up to


class Refinement:
    """It ends with its goal met, with `farkas`, with a `ray`, or with none of them."""

    def __init__(self, posed: Posed, goal: Goal, route: str = CONIC) -> None:
        self.posed, self.goal, self.program = posed, goal, posed.program
        self.route = route
        """That of the latest candidate."""
        self.is_met = False
        self.farkas: tuple[Array, Array] | None = None
        """Multipliers that show the constraints alone to have no point, and a point near."""
        self.ray: tuple[Array, Array] | None = None
        """A point x of Q, and a direction of the program along which it falls without end."""
        self.near_miss: Array | None = None
        """A solver's x that misses Q by no more than what rounding leaves in its constants."""
        self.final: Candidate | None = None
        """The latest candidate, if it is the best that its route can do."""
        self._has_point = False
        self._tried: set[int] = set()
        self._in_vain = 0
        self._doubts: list[Array] = []
        """Rays that were said to prove Q empty and did not, each scaled to a contradiction of 1."""

    @property
    def seems_empty(self) -> bool:
        return bool(self._doubts) and not self._has_point

    def passes(self) -> Iterator[None]:
        """One for each candidate."""
        for candidate in self.posed.candidates(self.goal.accuracy):
            self.route, self.final = candidate.route, candidate if candidate.final else None
            treat = {INFEASIBLE: self._refute, UNBOUNDED: self._escape}.get(candidate.claim)
            if reason := (treat or self._improve)(candidate):
                self.posed.log(self.route, reason)
            yield
            if not reason:
                return
        if not self._has_point and self._feasibility is not None:
            self.farkas = self._feasibility.farkas

    def run(self) -> None:
        for _ in self.passes():
            pass

    def _improve(self, candidate: Candidate) -> str:
        """The candidate as it is, and then ever costlier ways to mend it. Like `_refute` and
        `_escape`, it returns why it has failed, if it has."""
        units, point, u = candidate.units, candidate.point, candidate.multipliers
        self._in_vain = 0
        inside = self._offer(point, units) or self._offer_on_face(point, units)
        remedies: list[tuple[bool, Callable[[Scaling, Array, Array], bool]]] = [
            # The library's own routes have a factorisation at hand, so Newton steps cost less.
            (inside and candidate.route == CONIC, self._meets_on_face),
            (inside, self._meets),
            (candidate.final and inside, self._reach_floor),
            (candidate.final, self._polish),
            (candidate.final and not inside, self._repair),
            (candidate.final, self._snap),
            (candidate.final, lambda *_: self.goal.is_met(last=True)),
        ]
        self.is_met = any(remedy(units, point, u) for applies, remedy in remedies if applies)
        if self.is_met:
            return ""
        return "its multipliers leave a gap" if self._has_point else "its point is outside Q"

    def _reach_floor(self, units: Scaling, point: Array, u: Array) -> bool:
        """At the infimum of f, every constraint's multiplier is 0."""
        u = np.zeros(len(u))
        return self.goal.rests_on_floor(units) and any(
            (self._offer(nearer, units) and self.goal.is_met()) or self._snap(units, nearer, u)
            for nearer, _ in islice(polished(units, point, u), 2)
        )

    def _repair(self, units: Scaling, point: Array, u: Array) -> bool:
        any(self._offer(each, units) for each in repaired(units, point))
        return self._meets(units, point, u)

    def _polish(self, units: Scaling, point: Array, u: Array) -> bool:
        last = None
        for orthogonal in (False, True) if affords_qr(self.program) else (False,):
            for nearer, better in polished(units, point, u, orthogonal):
                if self._offer(nearer, units) and self._meets(units, nearer, better, correct=False):
                    return True
                if _is_accurate(units, nearer, self._doubts):
                    last = nearer, better
            if last and (self._meets(units, *last) or self._snap(units, *last)):
                return True
        return False

    def _meets_on_face(self, units: Scaling, point: Array, u: Array) -> bool:
        for each in chain(onto_dual_face(self.program, u), [u]):
            if (found := certify(self.program, each, point)).bound > -np.inf:
                self.goal.prove(found)
                return self.goal.is_met()
        return False

    def _meets(self, units: Scaling, point: Array, u: Array, correct: bool = True) -> bool:
        goal, pair = self.goal, hash((point.tobytes(), u.tobytes(), units, correct))
        if pair not in self._tried and not goal.is_met():
            self._tried.add(pair)
            correct &= self._in_vain < _CORRECTIONS_IN_VAIN
            goal.prove(found := corrected(units, point, u, goal.enough() if correct else -np.inf))
            self._in_vain += correct and found.bound == -np.inf
        return goal.is_met()

    def _offer(self, point: Array, units: Scaling) -> bool:
        point = self.program.clipped(point)
        inside = _is_accurate(units, point, self._doubts) and self.goal.offer(point, units)
        self._has_point |= inside
        return inside

    def _offer_on_face(self, point: Array, units: Scaling) -> bool:
        for nearer in onto_face(self.program, point):
            if self._offer(point := nearer, units):
                return True
        if not self._has_point and _misses_by_noise(self.program, point):
            self.near_miss = point[self.program.columns]
        # Rows whose terms are all noise hold once those are 0.
        exact = snapped(self.program, point, _NOISE_LEVELS[-1] * units.columns)
        nearest = chain([exact], onto_face(self.program, exact))
        return not np.array_equal(exact, point) and any(self._offer(p, units) for p in nearest)

    def _snap(self, units: Scaling, point: Array, u: Array) -> bool:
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

    def _refute(self, candidate: Candidate) -> str:
        if (alone := self.posed.constraints_alone()) is not self.posed:
            # As a rule its rows are the first of the whole's, which saves a solve.
            ray, near = candidate.multipliers[: len(alone.program.b)], 0 * alone.program.c
            fits = candidate.claim == INFEASIBLE and len(ray) == len(alone.program.b)
            rays = chain([ray], onto_dual_face(alone.program, ray)) if fits else ()
            proofs = (certify(alone.program, each, near) for each in rays)
            if proof := next((each for each in proofs if emptiness(alone.program, each)), None):
                self.farkas = proof.multipliers, near
            elif self._feasibility is not None:
                self.farkas = self._feasibility.farkas
        else:
            found = (each for each in self._rays(candidate) if emptiness(self.program, each[0]))
            self.farkas = next(((proof.multipliers, near) for proof, near in found), None)
        ray = candidate.multipliers
        size = ray @ self.program.image(candidate.point) if candidate.claim == INFEASIBLE else 0.0
        if size > 0:
            self._doubts.append(np.abs(ray) / size)
        return "" if self.farkas else "it finds Q empty, but no certificate of that holds"

    def _rays(self, candidate: Candidate) -> Iterator[tuple[Certificate, Array]]:
        """The solver's own, and then the multipliers of the least total violation."""
        (units, centre, ray), positive = candidate[1:4], float(np.nextafter(0, 1))
        scaled = units.per(largest(ray * units.rows) or 1.0)
        for each in chain([ray], onto_dual_face(self.program, ray)):
            yield certify(self.program, each, centre), centre
        yield corrected(scaled, centre, ray, positive, 0 * ray), centre
        for level in _NOISE_LEVELS:
            yield from ((each, centre) for each in purified(units, centre, ray, level))
        soft = self.posed.with_program(phase_one(self.program, units.rows))
        for claim, units, point, u, *_ in islice(soft.candidates(FEASIBLE), 2):
            if claim == SOLVED:
                u = corrected(units, point, u, positive).multipliers
                yield certify(self.program, u, point), point

    def _escape(self, candidate: Candidate) -> str:
        if (feasibility := self._feasibility) is not None and feasibility.farkas:
            return self._refute(candidate)
        if feasibility is None or (point := feasibility.goal.point) is None:
            return "it finds f unbounded, but no point of Q"
        if (ray := _descent(candidate.units, candidate.point)) is None:
            return "it finds f unbounded, but its ray does not hold"
        self.ray = point[feasibility.program.columns], ray
        return ""


def phase_one(program: Program, sizes: Array) -> Program:
    """With a price on each violation, for these sizes of the rows, in the place of constraints."""
    terms = []
    for term in program.terms:
        function = term.function
        if isinstance(function, Eigenvalues) and function.is_cone:
            function = replace(function, inner=HINGE)
        elif isinstance(function, Separable) and function.is_cone:
            function = ABS if function == ZERO else HINGE
        if function is not term.function:
            term = replace(term, function=function, weights=1 / term.of(sizes).max(axis=1))
        terms.append(term)
    return replace(program, terms=terms, _cache={})


def snapped(program: Program, point: Array, noise: Array | float) -> Array:
    point = np.where(np.abs(point) <= noise, 0.0, point)
    for end in (program.box.lower, program.box.upper):
        point = np.where(np.abs(point - end) <= noise, end, point)
    return point


def _is_accurate(units: Scaling, point: Array, doubts: list[Array]) -> bool:
    """Far from the origin a row's own terms are large, and say little of what a miss means. Far
    enough out, their share would even cover a contradiction, which `doubts` weigh."""
    program = units.program
    v, sizes = program.image(point), program.sizes(point)
    slack = FEASIBLE * units.rows
    slack = slack if units.is_fitting else np.minimum(slack, _IN_ANY_UNITS * sizes)
    slack = slack + BACKWARD_ERROR * sizes
    for ray in doubts:
        if ROUNDING * (ray @ sizes) > 1:
            return False
        slack = slack / max(1.0, float(ray @ slack) / _SHARE_OF_DOUBT)
    for term in program.terms:
        if term.heights is not None or term.function.is_cone:
            most = 0.0 if term.heights is None else v[term.heights] + 10 * slack[term.heights]
            if not np.isfinite(v).all():
                return False
            if not (term.function.least_near(term.of(v), term.of(slack)) <= most).all():
                return False
    return True


def _misses_by_noise(program: Program, point: Array) -> bool:
    """Among data near 1 a constant of 1e-16 is a 0 that was computed, and may leave Q empty."""
    if not program.is_explicit or not program.A.nnz:
        return False
    linear = program.marks(lambda term: term.is_linear_constraint)
    sizes, constants = np.abs(program.A.data), np.abs(program.b[linear])
    noise, v = _NOISE * min(largest(constants), 1.0), program.image(point)
    misses = np.where(program.marks(lambda term: term.function == ZERO), np.abs(v), v)
    misses = (misses - FEASIBLE * program.sizes(point))[linear]
    is_plain = sizes.max() < _PLAIN and np.median(sizes) > 1 / _PLAIN**0.5
    return bool(
        is_plain
        and 0 < misses.max(initial=0.0) <= noise
        and ((constants > 0) & (constants < noise / 1e3)).any()
    )


def _descent(units: Scaling, direction: Array) -> Array | None:
    """A ray near this one that holds."""
    directions = recession_program(units.program)
    direction = direction / (largest(direction / units.columns) or 1.0)
    for level in (0.0, *_NOISE_LEVELS):
        start = snapped(directions, direction, level * units.columns)
        for ray in chain([start], repaired(Scaling(directions, units.columns, units.rows), start)):
            if proves_descent(directions, ray := snapped(directions, ray, level * units.columns)):
                return ray
    return None

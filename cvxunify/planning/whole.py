"""The problem as one program, where all of f is made of expressions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby, tee
from time import perf_counter
from typing import Any

import numpy as np

from cvxunify.arrays import Array, probe
from cvxunify.autodiff.forms import nodes_below
from cvxunify.autodiff.parts import parts_of
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.objective import Objective, Pieces
from cvxunify.methods.setting import Centre, Setting, Solution
from cvxunify.modeling.summands import joint_form
from cvxunify.modeling.terms import Plain
from cvxunify.planning.plan import Plan
from cvxunify.planning.routes import (
    Route,
    Sizes,
    openings,
    ranked,
    rough_seconds,
    rough_sizes,
    step_seconds,
)
from cvxunify.proof.program import Program
from cvxunify.proof.statement import Multipliers
from cvxunify.proof.tolerance import Tolerance
from cvxunify.solvers.dual_recovery import from_point
from cvxunify.solvers.goals import ForVerdict
from cvxunify.solvers.incumbent import Bound, Incumbent
from cvxunify.solvers.proposals import Log, silent
from cvxunify.solvers.refinement import Refinement
from cvxunify.subproblem.conic.named import checked_solver_name
from cvxunify.subproblem.conic.solvers import ADAPTERS
from cvxunify.subproblem.program.lowered import KnownRows
from cvxunify.subproblem.program.posed import Posed

_USUAL_STEPS = 400  # of a first-order method, where Q or Ψ holds every entry
_NEWTON_STEPS = 20  # what a step with multipliers of its own costs, in plain ones
_LONGEST = 600.0  # seconds; beyond that, first-order steps at least show progress
# By whether the user left the model to the library, and then by whether steps are conic.
_PATIENCE = {True: (60, 20), False: (2000, 400)}
_HOPELESS = 3.0  # times the time left: such a route would only hold up the steps, and overrun
_TIGHTER = 0.01  # for a bound that serves another method, whose own error takes the tolerance


@dataclass
class _NoSubproblem:
    constant: float

    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        raise NotImplementedError

    def simple_value(self, x: Array) -> float:
        return self.constant


class WholeProblem:
    """It costs nothing until it is asked for."""

    def __init__(self, plan: Plan, tolerance: Tolerance, log: Log) -> None:
        self.plan, self.statement, self.tolerance, self.log = plan, plan.statement, tolerance, log
        self.solver = checked_solver_name(plan.choices.solver)
        self._own_openings: Iterator[tuple[float, str, Any]] | None = None

    @cached_property
    def posed(self) -> Posed | None:
        statement, deadline = self.statement, self.plan.backend.generic.deadline
        if statement.whole is None:
            return None
        posed = Posed(
            statement.whole, lambda: statement.constraints, deadline, self.log, statement.offset
        )
        posed.passes.named = self.solver
        posed.openings = lambda program: (each[1:] for each in self._openings(program))
        posed.routes = lambda: [(route.name, route.proposer) for _, route in self._ranked[:-1]]
        return posed

    @property
    def _is_conic_only(self) -> bool:
        return self.solver is not None or self.plan.choices.backend == "generic"

    @cached_property
    def _ranked(self) -> list[tuple[float, Route]]:
        assert self.posed is not None
        return ranked(self.posed.passes.plain_units, self._is_conic_only)

    def _openings(self, program: Program) -> Iterator[tuple[float, str, Any]]:
        """Those of the whole are set up only once, and only when their turn comes."""
        if self._is_conic_only:
            return iter(())
        found = openings(program, self.tolerance.relative, lambda: self._ranked[0][0])
        if self.posed is not None and program is self.posed.program:
            self._own_openings, found = tee(self._own_openings or found)
        return found

    @property
    def first(self) -> tuple[float, str] | None:
        """The estimate and the name of the route that is tried first."""
        if self.posed is None or not self.posed.program.is_explicit:
            return None
        opening = next(self._openings(self.posed.program), None)
        return opening[:2] if opening else (self._ranked[0][0], self._ranked[0][1].name)

    @property
    def routes(self) -> list[tuple[float, str]]:
        """All of them, in the order in which they are tried."""
        if self.posed is None or self.first is None:
            return []
        found = [each[:2] for each in self._openings(self.posed.program)]
        found += [(seconds, route.name) for seconds, route in self._ranked]
        return [next(same) for _, same in groupby(found, key=lambda each: each[1])]

    @cached_property
    def _sizes(self) -> Sizes:
        forms = [self.statement.form, *(rows.form for rows in self.statement.region.rows)]
        # So rough an estimate holds for any values of the parameters.
        return self.statement.memo.recall(
            Sizes, (), lambda: rough_sizes(forms, self.plan.layout.size)
        )

    @cached_property
    def step_seconds(self) -> float:
        plan = self.plan
        in_closed_form = step_seconds(plan.objective, self._sizes)
        if plan.backend.obstacle:  # a conic solve of Q and Ψ alone
            forms = [joint_form(plan.split.simple), *(r.form for r in self.statement.region.rows)]
            return rough_seconds(rough_sizes(forms, plan.layout.size)) + in_closed_form
        return in_closed_form * (_NEWTON_STEPS if plan.backend.iterative else 1)

    def costs_less_than(self, steps: float) -> bool:
        seconds = _LONGEST
        if steps < np.inf:
            each = self.plan.backend.measured_step_seconds or self.step_seconds
            seconds = min(steps * each, seconds)
        return rough_seconds(self._sizes) <= seconds and (self.first or (np.inf,))[0] <= seconds

    @property
    def is_affordable(self) -> bool:
        return self.costs_less_than(np.inf)

    @cached_property
    def _is_left_to_library(self) -> bool:
        plan = self.plan
        plain = all(isinstance(each.term, Plain) for each in plan.compiled.terms)
        automatic = plan.choices.method.split == "auto" and plan.may_choose_d
        return plain and automatic and self.tolerance.asks_for_an_end

    @property
    def patience(self) -> float:
        """The steps that a run takes before it may turn to the whole, for a point or a bound."""
        plan = self.plan
        if plan.choices.backend == "closed_form" or not self.tolerance.asks_for_an_end:
            return np.inf
        if plan.backend.dual:  # which knows what its steps have cost
            return _PATIENCE[True][True]
        return _PATIENCE[self._is_left_to_library][plan.backend.obstacle is not None]

    @property
    def may_go_first(self) -> bool:
        free = self._is_left_to_library and self.plan.choices.backend == "auto"
        return free and self.solver in (None, *ADAPTERS)

    def reason_to_go_first(self) -> str | None:
        """Why it is cheaper than the method's own steps, if it is."""
        plan, closed = self.plan, self.plan.backend.closed
        if not self.may_go_first:
            return None
        if plan.backend.obstacle or closed is None:
            steps, reason = np.inf, "each step would take a conic solve"
        elif not plan.split.smooth:
            steps, reason = np.inf, "subgradient steps give few digits"
        elif plan.backend.iterative:
            steps, reason = np.inf, "each step would take Newton steps of its own"
        elif plan.objective.approximate:
            slope = probe(plan.layout.size) - 1
            held = closed.modulus > 0 or (closed.minimum(slope) or 0.0) > -np.inf
            steps, reason = _USUAL_STEPS * (1 if held else 10), "smoothing would take many steps"
        else:
            return None
        return reason if self.costs_less_than(steps) else None

    def refinement(self, incumbent: Incumbent) -> Refinement:
        assert self.posed is not None and self.first
        return Refinement(self.posed, ForVerdict(self.posed, incumbent), self.first[1])

    def passes(self, refinement: Refinement, incumbent: Incumbent) -> Iterator[None]:
        """The refinement's, with a verdict on any certificate that it finds."""
        for _ in refinement.passes():
            _conclude(refinement, incumbent)
            yield
        _conclude(refinement, incumbent)

    def solve(self, steps: float, best: Array | None) -> tuple[Incumbent, str] | None:
        """For another method's sake: what it has found, and by which route. None if it would cost
        more than that many of the method's steps."""
        seconds_left = self.plan.backend.generic.deadline - perf_counter()
        first = self.first if self.costs_less_than(steps) else None
        if first is None or first[0] > _HOPELESS * seconds_left:
            return None
        asked = self.tolerance
        absolute = asked.absolute and _TIGHTER * asked.absolute
        tighter = replace(asked, relative=_TIGHTER * asked.relative, absolute=absolute)
        refinement = self.refinement(found := idle_incumbent(self.plan, tighter))
        if best is not None:
            found.consider(best)
        for _ in self.passes(refinement, found):
            if found.gap <= found.tolerance() / _TIGHTER / 2 < np.inf:
                break
        return found, refinement.route

    def from_point(self, x: Array, enough: float, known: KnownRows | None = None) -> Bound:
        """From the multipliers that x suggests, once they are corrected."""
        if (posed := self.posed) is None:
            return Bound()
        constant, lowered = posed.constant, posed.lowered
        point, placed = lowered.lift(x), lowered.placed(known or {})
        found = from_point(posed.program, point, enough - constant, placed)
        duals = partial(posed.constraint_duals, found.multipliers)
        return Bound(found.bound + constant, Multipliers(found.multipliers), None, duals)


def idle_incumbent(plan: Plan, tolerance: Tolerance) -> Incumbent:
    """For points that come from no method's steps."""
    statement, size = plan.statement, plan.layout.size
    objective = Objective(size, statement.memo(parts_of, statement.form, size), statement.offset)
    rest, origin = _NoSubproblem(float(statement.form.offset[0])), np.zeros(size)
    setting = Setting(objective, DiagonalGeometry(), rest, Centre(origin, origin, None))
    return Incumbent(setting, tolerance, statement, plan.repair)


def _conclude(refinement: Refinement, incumbent: Incumbent) -> None:
    if incumbent.verdict is None and refinement.farkas is not None:
        incumbent.conclude(farkas=refinement.farkas)
    elif incumbent.verdict is None and refinement.ray is not None:
        x, ray = refinement.ray
        # The point may lie on the edge of f's domain, and the ray lead into it.
        if not incumbent.consider(x, centred=True):
            incumbent.consider(x + ray[refinement.program.columns], centred=True)
        incumbent.conclude(ray=ray)


def whole_of(plan: Plan, tolerance: Tolerance, log: Log = silent) -> WholeProblem | None:
    """None also if f has a term whose own tangents are a better proof than its cones."""
    statement = plan.statement
    exact = all(node.function.exact_cones for node in nodes_below(plan.split.linearised))
    if exact and statement.is_all_expressions and all(s.has_conic_form for s in statement.summands):
        return WholeProblem(plan, tolerance, log)
    return None

"""The problem as one program, where all of f is made of expressions."""

from dataclasses import replace
from functools import cached_property
from time import perf_counter

import numpy as np

from cvxunify.arrays import EPS, Array, largest, probe
from cvxunify.autodiff.forms import nodes_below
from cvxunify.autodiff.parts import objective_of
from cvxunify.cvxpy_internals import UnexpectedInternals
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Centre, Setting, Solution
from cvxunify.modeling.summands import Summand, floor_of, joint_form
from cvxunify.modeling.terms import Plain
from cvxunify.planning.plan import Plan
from cvxunify.planning.routes import Route, Sizes, ranked, rough_seconds, rough_sizes, step_seconds
from cvxunify.proof.tolerance import FEASIBLE, NEAR_ENOUGH, Tolerance
from cvxunify.run.runaway import UNATTAINED, nears_an_infimum
from cvxunify.run.whole import Outcome
from cvxunify.solvers.dual_recovery import from_point
from cvxunify.solvers.goals import ForRecord
from cvxunify.solvers.incumbent import Record
from cvxunify.solvers.refinement import Refinement
from cvxunify.subproblem.conic.named import checked_solver_name
from cvxunify.subproblem.conic.solvers import ADAPTERS
from cvxunify.subproblem.program.posed import Posed
from cvxunify.subproblem.program.rewriting import NoProgram

_USUAL_STEPS = 400  # of a first-order method, where Q or Ψ holds every entry
_NEWTON_STEPS = 20  # what a step with multipliers of its own costs, in plain ones
_LONGEST = 600.0  # seconds; beyond that, first-order steps at least show progress
# By whether the user left the model to the library, and then by whether steps are conic.
_PATIENCE = {True: (60, 20), False: (2000, 400)}
_HOPELESS = 3.0  # times the time left: such a route would only hold up the steps, and overrun
_TIGHTER = 0.01  # for a bound that serves another method, whose own error takes the tolerance


class _NoSubproblem:
    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        raise NotImplementedError

    def simple_value(self, x: Array) -> float:
        return 0.0


class WholeProblem:
    """It costs nothing until it is asked for."""

    def __init__(self, plan: Plan, summands: list[Summand], tolerance: Tolerance) -> None:
        self.plan, self.summands, self.tolerance, self.judge = plan, summands, tolerance, plan.judge
        self.solver = checked_solver_name(plan.choices.solver)

    @cached_property
    def posed(self) -> Posed | None:
        sources = [summand.base for summand in self.summands]
        try:
            posed = Posed(self.judge.region, [joint_form(self.summands)], sources)
        except (NoProgram, UnexpectedInternals):
            return None
        posed = posed.until(self.plan.backend.generic.deadline)
        posed.passes.named = self.solver
        return posed

    @cached_property
    def routes(self) -> list[tuple[float, Route]]:
        """With their estimates, in the order in which they are tried."""
        if self.posed is None or not self.posed.program.is_explicit:
            return []
        found = ranked(
            self.posed, self.solver is not None or self.plan.choices.backend == "generic"
        )
        self.posed.routes = [route.proposer for _, route in found[:-1]]
        return found

    @cached_property
    def _sizes(self) -> Sizes:
        forms = [joint_form(self.summands), *(rows.form for rows in self.judge.region.rows)]
        return rough_sizes(forms, self.plan.layout.size)

    @cached_property
    def step_seconds(self) -> float:
        if self.plan.backend.obstacle:  # a conic solve of Q and Ψ alone
            forms = [joint_form(self.judge.simple), *(rows.form for rows in self.judge.region.rows)]
            return rough_seconds(rough_sizes(forms, self.plan.layout.size)) + step_seconds(
                self.plan.objective, self._sizes
            )
        return step_seconds(self.plan.objective, self._sizes) * (
            _NEWTON_STEPS if self.plan.backend.iterative else 1
        )

    def costs_less_than(self, steps: float) -> bool:
        seconds = min(steps * self.step_seconds, _LONGEST)
        return (
            rough_seconds(self._sizes) <= seconds
            and bool(self.routes)
            and self.routes[0][0] <= seconds
        )

    @property
    def is_affordable(self) -> bool:
        return self.costs_less_than(np.inf)

    @cached_property
    def _is_left_to_library(self) -> bool:
        plan = self.plan
        plain = all(isinstance(each.term, Plain) for each in plan.compiled.terms)
        automatic = plan.choices.method.split == "auto" and plan.is_free
        return plain and automatic and self.tolerance.asks_for_an_end

    @property
    def patience(self) -> float:
        """The steps that a run takes before it may turn to the whole, for a point or a bound."""
        plan = self.plan
        if plan.choices.backend == "closed_form" or not self.tolerance.asks_for_an_end:
            return np.inf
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
            held = (
                closed.modulus > 0 or (closed.minimum(probe(plan.layout.size) - 1) or 0.0) > -np.inf
            )
            steps, reason = _USUAL_STEPS * (1 if held else 10), "smoothing would take many steps"
        else:
            return None
        return reason if self.costs_less_than(steps) else None

    def record(self, tolerance: Tolerance) -> Record:
        size = self.judge.region.feasible.layout.size
        objective, origin = objective_of(joint_form(self.summands), size), np.zeros(size)
        setting = Setting(
            objective, DiagonalGeometry(), _NoSubproblem(), Centre(origin, origin, None)
        )
        record = Record(setting, tolerance, self.judge)
        record.prove(max(objective.floor(), floor_of(self.summands) - objective.offset))
        return record

    def refinement(self, record: Record) -> Refinement:
        assert self.posed is not None and self.routes
        return Refinement(self.posed, ForRecord(self.posed, record), self.routes[0][1].name)

    def solve(self, steps: float, best: Array | None) -> Outcome | None:
        seconds_left = self.plan.backend.generic.deadline - perf_counter()
        if not self.costs_less_than(steps) or self.routes[0][0] > _HOPELESS * seconds_left:
            return None
        asked = self.tolerance
        tighter = replace(
            asked,
            relative=_TIGHTER * asked.relative,
            absolute=asked.absolute and _TIGHTER * asked.absolute,
        )
        refinement = self.refinement(record := self.record(tighter))
        if best is not None:  # the rounding that a bound is allowed depends on the point
            record.consider(best)
        for _ in refinement.passes():
            if record.gap <= record.tolerance() / _TIGHTER / 2 < np.inf:
                break
        outcome = outcome_of(refinement, record)
        # Another route's point would hide a wrong formula.
        return outcome if self.plan.declaration.argmin is None else outcome._replace(point=None)

    def why_steps_are_no_use(self, record: Record) -> str | None:
        """After every solve of the whole has failed: the note of a run that has converged."""
        if record.is_near():
            return ""
        if not record.gap < np.inf:
            return None
        if self.plan.backend.obstacle and nears_an_infimum(record, record.x, EPS):
            return UNATTAINED
        # A solver's error in each entry is a share of the largest.
        level = self.judge.rounding(np.abs(record.x) + largest(record.x), NEAR_ENOUGH)
        unseen = max(record.rounding(FEASIBLE), level if level < np.inf else 0.0)
        doubt = max(abs(record.value + record.offset), max(record.gap, 0.0) + record.charge)
        if self.judge.is_ordinary and doubt <= unseen:
            return "the optimum is 0 to within the accuracy of a conic solver"
        return None

    def from_point(self, x: Array, enough: float) -> Outcome | None:
        if (posed := self.posed) is None:
            return None
        constant = posed.program.constant
        found = from_point(posed.program, posed.lowering.lift(x), enough - constant)
        return Outcome(None, found.bound + constant, posed.pricing(found), None, "")


def outcome_of(refinement: Refinement, record: Record) -> Outcome:
    point = record.x if record.value < np.inf else None
    return Outcome(
        refinement.verdict, record.bound + record.offset, record.evidence, point, refinement.route
    )


def whole_of(plan: Plan, tolerance: Tolerance) -> WholeProblem | None:
    """None also if f has a term whose own tangents are a better proof than its cones."""
    exact = all(node.rule.exact_cones for node in nodes_below(plan.split.linearised))
    return (
        None if plan.summands is None or not exact else WholeProblem(plan, plan.summands, tolerance)
    )

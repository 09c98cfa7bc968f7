"""The problem as one program, where all of f is made of expressions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxunify.arrays import Array
from cvxunify.auto.refinement import ForRecord, Refinement
from cvxunify.autodiff.parts import objective_of
from cvxunify.cvxpy_internals import UnexpectedInternals
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Centre, Setting, Solution
from cvxunify.modeling.declaration import Compiled
from cvxunify.modeling.summands import Summand, joint_form, summands_of
from cvxunify.modeling.terms import Max
from cvxunify.proof.correction import from_point
from cvxunify.proof.record import Record
from cvxunify.proof.tolerance import Tolerance
from cvxunify.run.whole import Outcome
from cvxunify.subproblem.program.judge import Judge
from cvxunify.subproblem.program.posed import Posed
from cvxunify.subproblem.program.rewriting import NoProgram

_TIGHTER = 0.01  # for a bound that serves another method, whose own error takes the tolerance


def all_summands(compiled: Compiled) -> list[Summand] | None:
    """None unless all of f consists of CVXPY expressions."""
    found: list[Summand] = []
    for each in compiled.terms:
        if isinstance(each.term, Max):
            found += summands_of(each.term.expression(), each.scale, compiled.compiler, "Max")
        elif not each.is_expression or not all(s.has_conic_form for s in each.summands):
            return None
        found += each.summands
    return found


class _NoSubproblem:
    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        raise NotImplementedError

    def simple_value(self, x: Array) -> float:
        return 0.0


@dataclass
class WholeProblem:
    summands: list[Summand]
    judge: Judge
    tolerance: Tolerance
    solver: str | None
    deadline: float

    @cached_property
    def posed(self) -> Posed | None:
        try:
            posed = Posed(
                self.judge.region, [joint_form(self.summands)], [s.base for s in self.summands]
            )
        except (NoProgram, UnexpectedInternals):
            return None
        posed.named, posed.deadline = self.solver, self.deadline
        return posed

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
        assert self.posed is not None
        return Refinement(self.posed, ForRecord(self.posed, record))

    def solve(self, seconds: float) -> Outcome | None:
        if self.seconds > seconds or self.posed is None:
            return None
        asked = self.tolerance
        tighter = replace(
            asked,
            relative=_TIGHTER * asked.relative,
            absolute=asked.absolute and _TIGHTER * asked.absolute,
        )
        refinement = self.refinement(record := self.record(tighter))
        for _ in refinement.passes():
            if record.gap <= record.tolerance() / _TIGHTER / 2 < np.inf:
                break
        return outcome_of(refinement, record)

    @cached_property
    def seconds(self) -> float:
        """An estimate for a solve."""
        forms = [arg for node in joint_form(self.summands).all_nodes() for arg in node.args]
        return 1e-2 + sum(5e-6 * f.linear.work + 1e-4 * f.size for f in forms if f.linear)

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


def floor_of(summands: list[Summand]) -> float:
    """What CVXPY's analysis of signs says that their sum cannot go below."""
    total = 0.0
    for summand in summands:
        if summand.form.is_constant:
            total += float(summand.form.offset[0])
        elif not (
            summand.base.is_nonneg() if summand.coefficient > 0 else summand.base.is_nonpos()
        ):
            return -np.inf
    return total

"""Subproblems and bounds that are equilibrated, refined and proven, at several times the cost."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cvxunify.arrays import SOLVER_TOLERANCE, Array
from cvxunify.autodiff.trees import Constraint
from cvxunify.cvxpy_internals import UnexpectedInternals
from cvxunify.errors import EmptySet, NoMinimiser, SubproblemError
from cvxunify.methods.objective import Cut, Pieces
from cvxunify.methods.setting import Solution
from cvxunify.modeling.constraint_rows import Region
from cvxunify.modeling.summands import Summand, joint_form
from cvxunify.proof.certificates import Certificate
from cvxunify.run.bounds import Solved
from cvxunify.solvers.correction import corrected
from cvxunify.solvers.goals import Goal
from cvxunify.solvers.proposals import INFEASIBLE, UNBOUNDED
from cvxunify.solvers.refinement import Refinement
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.conic.pieces import ConicPiece, ExpressionPiece, MaxPiece
from cvxunify.subproblem.program.posed import Posed
from cvxunify.subproblem.program.rewriting import NoProgram
from cvxunify.subproblem.specification import Specification

_PASSES_FOR_A_BOUND = 2  # a run asks again and again, with better cuts


class Careful:
    def __init__(self, specification: Specification, domains: Domains) -> None:
        self.specification, self.domains = specification, domains
        self.region = Region(specification.feasible, specification.compiler)

    def _posed(
        self,
        weighted: list[tuple[float, list[Summand]]],
        pieces: Pieces,
        domains: Sequence[Constraint] = (),
    ) -> Posed:
        forms = [
            joint_form(summands) * weight for weight, summands in weighted if weight and summands
        ]
        forms += [piece.form * w for w, piece in pieces if isinstance(piece, ExpressionPiece)]
        blocks = [(w, piece.block) for w, piece in pieces if _is_block(piece)]  # type: ignore[attr-defined]
        sources = [summand.base for _, summands in weighted for summand in summands]
        return Posed(self.region, forms, sources, blocks, domains)

    def argmin(
        self, slope: Array, prox: float, simple: float, pieces: Pieces, deadline: float
    ) -> Solution:
        specification = self.specification
        weighted = [(prox, specification.prox), (simple, specification.simple)]
        posed = self._posed(weighted, pieces, [] if simple else self.domains.of_simple).with_cost(
            slope
        )
        goal = _solved(posed.until(deadline))
        assert goal.point is not None
        z = self.domains.within_bounds(goal.point[posed.program.columns])
        d = specification.prox_function
        return Solution(z, d.model(d.lift(z)).slope, _multipliers(posed, pieces, goal.certificate))

    @cached_property
    def _set_and_simple(self) -> Posed:
        return self._posed([(1.0, self.specification.simple)], ())

    def least_value(self, slope: Array, deadline: float) -> float:
        posed = self._set_and_simple.with_cost(slope).until(deadline)
        return _solved(posed).value + posed.program.constant

    def lower_bound(self, cuts: Sequence[Cut], pieces: Pieces, deadline: float) -> Solved:
        """On max(cuts) + Σ weight·piece + Ψ over Q."""
        first, more = cuts[0], list(pieces)
        if len(cuts) > 1:
            rows = np.array([c.slope for c in cuts])
            constants = np.array([c.constant for c in cuts])
            more.append((1.0, MaxPiece(rows, constants, np.zeros(1, int))))
            first = Cut(0.0, np.zeros(len(first.slope)))
        try:
            posed = (
                self._posed([(1.0, self.specification.simple)], more)
                if more
                else self._set_and_simple
            )
        except (NoProgram, UnexpectedInternals):
            return Solved(-np.inf)
        program = (posed := posed.with_cost(first.slope).until(deadline)).program
        if not np.isfinite(program.c).all() or program.c[program.unused].any():
            return Solved(-np.inf)
        for _, proposal in zip(range(_PASSES_FOR_A_BOUND), posed.proposals(0.0), strict=False):
            if proposal.claim in (INFEASIBLE, UNBOUNDED):
                break
            units, value = proposal.units, program.value(proposal.point)
            enough = value - 10 * SOLVER_TOLERANCE * max(abs(value), units.objective)
            found = corrected(units, proposal.point, proposal.multipliers, enough)
            if found.bound > -np.inf:
                bound = first.constant + program.constant + found.bound
                return Solved(
                    bound, _multipliers(posed, more, found)[: len(pieces)], posed.pricing(found)
                )
        return Solved(-np.inf)


def _solved(posed: Posed) -> Goal:
    goal = Goal(posed, SOLVER_TOLERANCE)
    verdict = (refinement := Refinement(posed, goal)).run()
    message = f"No solver could minimise the subproblem ({posed.report()})."
    if verdict == INFEASIBLE:
        (empty := EmptySet(message)).refutation = refinement.refutation
        raise empty
    if verdict == UNBOUNDED or goal.point is None or not goal.is_near():
        raise (NoMinimiser if verdict == UNBOUNDED else SubproblemError)(message)
    return goal


def _is_block(piece: object) -> bool:
    return isinstance(piece, ConicPiece) and not isinstance(piece, ExpressionPiece)


def _multipliers(posed: Posed, pieces: Pieces, certificate: Certificate) -> list[Array | None]:
    own = iter(posed.linear_multipliers(certificate.multipliers))
    return [
        piece.multiplier(next(own) / weight)
        if isinstance(piece, ConicPiece) and _is_block(piece)
        else None
        for weight, piece in pieces
    ]

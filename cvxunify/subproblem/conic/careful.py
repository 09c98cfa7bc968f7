"""Subproblems that are equilibrated, refined and checked, at several times the cost."""

from collections.abc import Sequence
from functools import cached_property, partial

from cvxunify.arrays import SOLVER_TOLERANCE, Array
from cvxunify.errors import EmptySet, NoMinimiser, SubproblemError
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Solution
from cvxunify.modeling.region import Region
from cvxunify.modeling.summands import Summand, joint_form
from cvxunify.solvers.goals import Goal
from cvxunify.solvers.refinement import Refinement
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.program.lowered import Lowered
from cvxunify.subproblem.program.posed import Posed
from cvxunify.subproblem.specification import Specification


class Careful:
    """Lowers each subproblem to a program, and refines its solution to a certificate."""

    def __init__(self, specification: Specification, domains: Domains) -> None:
        self.specification, self.domains = specification, domains
        self.region = Region(specification.feasible)

    def argmin(
        self, slope: Array, prox: float, simple: float, pieces: Pieces, deadline: float
    ) -> Solution:
        specification = self.specification
        weighted = [(prox, specification.prox), (simple, specification.simple)]
        forms = [joint_form(each) * weight for weight, each in weighted if weight and each]
        domains = [] if simple else self.domains.of_simple
        lowered = Lowered(self.region, forms, pieces, domains).with_cost(slope)
        goal = self._solved(lowered, [*specification.prox, *specification.simple], deadline)
        assert goal.point is not None
        z = self.domains.within_bounds(goal.point[lowered.program.columns])
        d = specification.prox_function
        own = lowered.piece_multipliers(goal.certificate.multipliers)
        return Solution(z, d.model(d.lift(z)).slope, [own.get(piece.key) for _, piece in pieces])

    @cached_property
    def _set_and_simple(self) -> Lowered:
        return Lowered(self.region, [joint_form(self.specification.simple)])

    def least_value(self, slope: Array, deadline: float) -> float:
        lowered = self._set_and_simple.with_cost(slope)
        goal = self._solved(lowered, self.specification.simple, deadline)
        return goal.value + lowered.program.constant

    def _solved(self, lowered: Lowered, summands: Sequence[Summand], deadline: float) -> Goal:
        alone = partial(Lowered.constraints_of, self.region, [each.base for each in summands])
        goal = Goal(posed := Posed(lowered, alone, deadline), SOLVER_TOLERANCE)
        (refinement := Refinement(posed, goal)).run()
        message = f"No solver could minimise the subproblem ({posed.report()})."
        if refinement.farkas or refinement.ray:
            raise (EmptySet if refinement.farkas else NoMinimiser)(message)
        if goal.point is None or not goal.is_near():
            raise SubproblemError(message)
        return goal

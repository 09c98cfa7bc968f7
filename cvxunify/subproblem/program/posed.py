"""Q with an objective, as a program that can be solved, checked and priced."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from cvxunify.arrays import Array
from cvxunify.auto.refinement import Proposal
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.modeling.constraint_rows import Region, Rows, rows_of
from cvxunify.modeling.feasible_set import atom_domains
from cvxunify.proof.certificates import Certificate
from cvxunify.proof.record import Price
from cvxunify.subproblem.conic.cones import ConeBlock, compile_block
from cvxunify.subproblem.program.lowering import Lowering
from cvxunify.subproblem.program.passes import Passes
from cvxunify.subproblem.program.rewriting import block_rows


class Posed:
    named: str | None = None
    """The solver to try first."""
    deadline = np.inf

    def __init__(
        self,
        region: Region,
        forms: Sequence[Form] = (),
        sources: Sequence[Expression] = (),
        blocks: Sequence[tuple[float, ConeBlock]] = (),
        domains: Sequence[Constraint] = (),
    ) -> None:
        """The objective is the sum of the forms and of the weighted blocks. `sources` are the
        expressions whose domains it has. Raises `NoProgram`."""
        self.region, self.sources = region, sources
        self.is_bare = not (forms or blocks)
        layout = region.feasible.layout
        self.lowering = lowering = Lowering(layout)
        constraints = [*region.feasible.constraints, *domains]
        rows = [*region.rows, *(rows_of(each, region.compiler) for each in domains)]
        for constraint, own in zip(constraints, rows, strict=True):
            if own.sense == "opaque":
                self._add_block(1.0, compile_block(layout, 0.0, [constraint], quadratic=False))
            else:
                lowering.constrain(own)
        for form in forms:
            lowering.minimise(form)
        self._blocks = [self._add_block(*each) for each in blocks]
        self.program = lowering.program()

    def _add_block(self, weight: float, block: ConeBlock) -> list[Rows]:
        size = self.region.feasible.layout.size
        rows, cost = block_rows(block, Form(algebra.diagonal(1.0, size), {}, np.zeros(size)))
        for each in rows:
            self.lowering.constrain(each)
        self.lowering.minimise(cost * weight)
        return rows

    def with_cost(self, slope: Array) -> Posed:
        other = copy(self)
        other.program, other.is_bare = self.program.with_cost(slope), False
        return other

    def proposals(self, accuracy: float) -> Iterator[Proposal]:
        self.passes = Passes(self.program, self.named, self.deadline)
        return self.passes.proposals(accuracy) if self.program.is_explicit else iter(())

    def report(self) -> str:
        return "; ".join(self.passes.reports) or "it is too large to write out"

    def pricing(self, certificate: Certificate) -> Callable[[], list[Price]]:
        return partial(self.prices, certificate.multipliers)

    def _of(self, owner: object, multipliers: Array) -> Array:
        return multipliers[self.lowering.spans.get(owner, slice(0))]

    def prices(self, multipliers: Array) -> list[Price]:
        return [
            Price(self._of(rows, multipliers), [self._of(node, multipliers) for node in rows.cone])
            for rows in self.region.rows
        ]

    def linear_multipliers(self, multipliers: Array) -> list[Array]:
        """For each block, those of its equations and inequalities."""
        return [
            np.concatenate([self._of(each, multipliers) for each in rows[:2]])
            for rows in self._blocks
        ]

    def contains(self, x: Array) -> bool:
        return self.region.misses(x) is not None

    @cached_property
    def _alone(self) -> Posed:
        roots = [*self.sources, *(a for c in self.region.feasible.constraints for a in c.args)]
        return Posed(self.region, domains=[c for root in roots for c in atom_domains(root)])

    def constraints_alone(self) -> Posed:
        alone = self if self.is_bare else self._alone
        alone.deadline = self.deadline
        return alone

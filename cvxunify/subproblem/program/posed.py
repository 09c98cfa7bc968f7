"""Q with an objective, as a program that can be solved, checked and priced."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.modeling.constraint_rows import Region, Rows, rows_of
from cvxunify.modeling.feasible_set import atom_domains
from cvxunify.proof.certificates import Certificate
from cvxunify.proof.program import Program
from cvxunify.solvers.equilibration import Units
from cvxunify.solvers.incumbent import Price, Priced
from cvxunify.solvers.proposals import Proposal
from cvxunify.subproblem.conic.cones import ConeBlock, compile_block
from cvxunify.subproblem.program.lowering import Lowering
from cvxunify.subproblem.program.passes import Passes
from cvxunify.subproblem.program.rewriting import block_rows


class Posed:
    routes: Sequence[Callable[[Units, Array], Any]] = ()
    """What proposes before the conic solvers do, in turn."""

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
        self.passes = Passes(self.program)

    def _add_block(self, weight: float, block: ConeBlock) -> list[Rows]:
        size = self.region.feasible.layout.size
        rows, cost = block_rows(block, Form(algebra.diagonal(1.0, size), {}, np.zeros(size)))
        for each in rows:
            self.lowering.constrain(each)
        self.lowering.minimise(cost * weight)
        return rows

    def with_cost(self, slope: Array) -> Posed:
        other = self.with_program(self.program.with_cost(slope))
        other.is_bare = False
        return other

    def until(self, deadline: float) -> Posed:
        return self.with_program(replace(self.program, deadline=deadline))

    def with_program(self, program: Program) -> Posed:
        other = copy(self)
        other.program, other.passes = program, Passes(program)
        return other

    def proposals(self, accuracy: float) -> Iterator[Proposal]:
        if self.program.is_explicit:
            for route in self.routes:
                yield from route(*self.passes.opening).proposals(accuracy, self.program.deadline)
            yield from self.passes.proposals(accuracy)

    def report(self) -> str:
        return "; ".join(self.passes.reports) or "it is too large to write out"

    def pricing(self, certificate: Certificate) -> Priced:
        return Priced(partial(self.prices, certificate.multipliers), certificate.exposure)

    def _of(self, owner: object, multipliers: Array) -> Array:
        return multipliers[self.lowering.spans.get(owner, slice(0))]

    def prices(self, multipliers: Array) -> list[Price]:
        return [
            # A row that became several has the sum of their multipliers.
            Price(
                self._of(rows, multipliers)
                .reshape(rows.form.size or 1, -1)
                .sum(axis=1)[: rows.form.size],
                [self._of(node, multipliers) for node in rows.cone],
            )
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
        return self if self.is_bare else self._alone.until(self.program.deadline)

"""What the generic path has to know about the edges of Q and of dom d."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxunify.arrays import HUGE, TINY, Array
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.layout import is_symmetric
from cvxunify.autodiff.program.rows import Rows, as_nonpositive, rows_of
from cvxunify.autodiff.trees import Constraint, walk
from cvxunify.modeling.feasible_set import FeasibleSet, atom_domains, convex_domains, is_steep
from cvxunify.modeling.repeated_rows import repeated_rows
from cvxunify.subproblem.closed.normal_form import NormalForm
from cvxunify.subproblem.closed.read_functions import selection
from cvxunify.subproblem.specification import Specification


def _is_of_entries(form: Form) -> bool:
    """Whether it is entries of x themselves, or one function of those."""
    args = [arg for node in form.nodes for arg in node.args] or [form]
    return len(args) == 1 and not (form.nodes and form.linear) and selection(args[0]) is not None


class Domains:
    """Q's constraints and bounds, with and without those of d and Ψ."""

    def __init__(self, specification: Specification) -> None:
        self.specification, self.compiler = specification, specification.compiler
        self.layout = self.compiler.layout

    @cached_property
    def _symmetry(self) -> list[Constraint]:
        matrices = [v for v in self.layout.variables if is_symmetric(v) and v.shape[-1] > 1]
        return [cp.upper_tri(v) == cp.upper_tri(cp.swapaxes(v, -1, -2)) for v in matrices]

    @cached_property
    def all_constraints(self) -> list[Constraint]:
        return self.specification.feasible.constraints + self._symmetry

    @cached_property
    def beyond_prox_domain(self) -> list[Constraint]:
        """Q without what dom d implies. Near the edge, a repeated constraint would take a share
        of the multiplier that ∇d is read from."""
        if not self.specification.prox_function.steep:
            return self.all_constraints
        return self._without(self.all_constraints, self._prox_domain)

    @cached_property
    def beyond_barriers(self) -> FeasibleSet:
        """Q without what the barriers in d keep to by themselves, unless a mirror map can keep to
        it too, as to a bound or a ball."""
        edges = [
            constraint
            for atom in walk(summand.base for summand in self.specification.prox)
            if is_steep(atom, self.compiler)
            for constraint in convex_domains(atom)
            if not _is_of_entries(rows_of(constraint, self.compiler).form)
        ]
        whole = self.specification.feasible
        if not edges:
            return whole
        return replace(whole, constraints=self._without(whole.constraints, edges))

    def _without(self, constraints: list[Constraint], edges: list[Constraint]) -> list[Constraint]:
        asked, known = ([rows_of(c, self.compiler) for c in own] for own in (constraints, edges))
        kept, marks = [], repeated_rows(asked, known, self.layout.size)
        for constraint, repeated in zip(constraints, marks, strict=True):
            nonpositive = as_nonpositive(constraint)
            if nonpositive is not None and repeated.any() and not repeated.all():
                kept.append(cp.vec(nonpositive, order="C")[~repeated] <= 0)
            elif not repeated.all():
                kept.append(constraint)
        return kept

    @cached_property
    def edges_of_d(self) -> list[Rows]:
        return [rows_of(each, self.compiler) for each in self._prox_domain]

    @cached_property
    def _prox_domain(self) -> list[Constraint]:
        return [c for summand in self.specification.prox for c in atom_domains(summand.base)]

    @cached_property
    def of_simple(self) -> list[Constraint]:
        return [c for summand in self.specification.simple for c in atom_domains(summand.base)]

    def _box(self, constraints: list[Constraint]) -> NormalForm:
        box = NormalForm.free(self.layout.size)
        for rows in (rows_of(constraint, self.compiler) for constraint in constraints):
            if rows.sense == "nonpositive" and (arg := selection(rows.form)):
                moving = arg.scale != 0
                box.bound(arg.entries[moving], arg.scale[moving], -np.inf, -arg.shift[moving])
        return box

    @cached_property
    def box(self) -> NormalForm:
        return self._box(self.specification.feasible.constraints)

    @cached_property
    def _clip(self) -> tuple[Array, Array] | None:
        box = self._box(self.specification.feasible.constraints + self.of_simple)
        strict = self._box(self._prox_domain)
        lower = np.maximum(box.lower, np.nextafter(strict.lower, np.inf) + TINY)
        upper = np.minimum(box.upper, np.nextafter(strict.upper, -np.inf) - TINY)
        return (lower, upper) if max(lower.max(), -upper.min()) > -HUGE else None

    def within_bounds(self, z: Array) -> Array:
        """A solver's point, put exactly within its bounds."""
        if self._symmetry:
            z = self.layout.symmetrised(z)
        return z if self._clip is None else z.clip(*self._clip)

    def settle(self, z: Array, by_multiplier: Callable[[], Array]) -> tuple[Array, Array]:
        """The point and ∇d there. A curved d would magnify the solver's error in z."""
        z, function = self.within_bounds(z), self.specification.prox_function
        if function.is_quadratic:
            return z, function.model(function.lift(z)).slope
        return z, by_multiplier()

"""Splits (d, Q, Ψ) into a base that has a closed form, and blocks that take multipliers."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from cvxunify.arrays import Array
from cvxunify.autodiff.forms import Node
from cvxunify.autodiff.program import rewriting
from cvxunify.autodiff.program.rows import Rows
from cvxunify.functions.separable import Separable
from cvxunify.kernels.dual.stack import Block
from cvxunify.kernels.mirror_map import Stalled
from cvxunify.methods.setting import Solution
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.modeling.summands import Summand, joint_form
from cvxunify.subproblem.closed.normal_form import NoClosedForm
from cvxunify.subproblem.closed.read_functions import selection
from cvxunify.subproblem.closed.recognise import recognise
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.derived.solver import Derived, derive
from cvxunify.subproblem.dual.blocks import blocks_of_constraints, blocks_of_terms
from cvxunify.subproblem.specification import Specification

_TRIED_ONE_BY_ONE = 8  # constraints; each trial reads the whole base again


class Splitting(NamedTuple):
    base: ClosedForm | Derived
    terms: list[Block]
    """Of Ψ."""
    constraints: list[Block]
    nodes: list[Node]
    """Those of Ψ that `terms` stand for."""


def _stall(slope: Array, prox: float, simple: float) -> Solution:
    raise Stalled


def _is_entrywise(node: Node) -> bool:
    return isinstance(node.function, Separable) and selection(node.args[0]) is not None


def _is_bound(rows: Rows) -> bool:
    form = (rows.sense == "nonpositive" and rewriting.sides(rows.form)) or rows.form
    return rows.sense in ("zero", "nonpositive") and selection(form) is not None


def splittings(specification: Specification) -> Iterator[Splitting]:
    """First with as much of Q in the base as can be, so that every z is in it. Then with bounds
    alone, whose derivative is diagonal, as Newton's method wants. Raises `NoClosedForm`."""
    simple = joint_form(specification.simple)
    feasible, size = specification.feasible, specification.size
    weights, every = simple.weights(), range(len(feasible.rows))
    dualised = {node: weights[node] for node in weights if not _is_entrywise(node)}
    kept = replace(simple, nodes={n: op for n, op in simple.nodes.items() if n not in dualised})
    terms = blocks_of_terms(dualised, size)

    def with_only(held: list[int]) -> Specification:
        own = FeasibleSet(feasible.compiler, [feasible.constraints[i] for i in held])
        return replace(specification, feasible=own, simple=[Summand(1.0, None, kept)])

    def catalogued(held: list[int]) -> ClosedForm | None:
        with suppress(NoClosedForm):
            return recognise(with_only(held))
        return None

    def splitting(held: list[int], base: ClosedForm | Derived) -> Splitting:
        left = [feasible.rows[i] for i in sorted(set(every) - set(held))]
        return Splitting(base, terms, blocks_of_constraints(left, size), list(dualised))

    bounds = [i for i in every if _is_bound(feasible.rows[i])]
    others, held = sorted(set(every) - set(bounds)), list(every)
    if (base := catalogued(held) if others else None) is None:
        held = bounds
        # Linear inequalities hold exactly with a margin, and their closed forms are slow.
        linear = [
            i
            for i in others
            if feasible.rows[i].sense == "nonpositive" and not feasible.rows[i].form.nodes
        ]
        for i in set(others) - set(linear) if 1 < len(others) <= _TRIED_ONE_BY_ONE else ():
            if (larger := catalogued([*held, i])) is not None:
                held, base = [*held, i], larger
    if base is not None:
        yield splitting(held, base)
    yield splitting(bounds, catalogued(bounds) or derive(Domains(with_only(bounds)), _stall, False))


def bare_splitting(specification: Specification) -> Splitting | None:
    """With d alone as the base, which then has no kinks to upset an interior-point method."""
    simple, size = joint_form(specification.simple), specification.size
    base = [Summand(1.0, None, replace(simple, nodes={}))]
    everywhere = FeasibleSet(specification.feasible.compiler, [])
    with suppress(NoClosedForm):
        closed = recognise(replace(specification, feasible=everywhere, simple=base))
        terms = blocks_of_terms(simple.weights(), size)
        constraints = blocks_of_constraints(specification.feasible.rows, size)
        return Splitting(closed, terms, constraints, list(simple.nodes))
    return None

"""A problem as the user stated it, and its compiled form at today's parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cvxpy as cp

from cvxunify.arrays import Array
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.program.rows import rows_of
from cvxunify.autodiff.trees import (
    Variable,
    describe,
    freeze,
    parametrised_constant,
    variables_in,
    walk,
)
from cvxunify.errors import ModelError
from cvxunify.modeling import terms
from cvxunify.modeling.arguments import as_constraints
from cvxunify.modeling.complex_data import in_real_numbers
from cvxunify.modeling.feasible_set import FeasibleSet, atom_domains, check_variable, feasible_set
from cvxunify.modeling.prox_checks import prox_function_fault
from cvxunify.modeling.prox_functions import Euclidean, ProxFunction, as_prox_function
from cvxunify.modeling.repeated_rows import repeated_rows
from cvxunify.modeling.summands import HalfSquare, Summand, summands_of
from cvxunify.modeling.terms import Term


@contextmanager
def depth_limit() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ModelError(
            "An expression is nested too deeply: the limit is about a fifth of Python's recursion "
            "limit, so 200 levels. Sums of any length are fine. Write a recurrence as one matrix "
            "product, or raise sys.setrecursionlimit."
        ) from None


@dataclass(frozen=True)
class CompiledTerm:
    scale: float
    term: Term
    summands: list[Summand]
    """Scale included. Empty for terms that are not one expression."""

    @property
    def is_expression(self) -> bool:
        return isinstance(source_of(self.term), cp.Expression)


def source_of(term: Term) -> Any:
    return getattr(term, "f" if isinstance(term, terms.LowerModel) else "expr", None)


@dataclass(frozen=True)
class Compiled:
    compiler: Compiler
    terms: list[CompiledTerm]
    feasible: FeasibleSet
    prox: list[Summand]


class Declaration:
    """A problem as the user stated it, with its variables laid out in one vector."""

    argmin: Any = None
    """The user's own formula for the subproblem."""
    moved_rows: list[Array] | None = None
    """For each constraint, how far its rows were moved from where the user had them."""

    def __init__(
        self, objective: Any, constraints: Any, prox_function: Any, leading: Sequence[Variable] = ()
    ) -> None:
        """`leading` variables count as part of the objective."""
        self.sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
        if isinstance(objective, cp.Minimize | cp.Maximize):
            objective = objective.args[0]
        if not isinstance(objective, Term):
            objective = terms.Plain(objective)
        self.terms: tuple[tuple[float, Term], ...] = objective.weighted()
        self.constraints = as_constraints(constraints)
        in_terms = [v for _, term in self.terms for v in term.variables()]
        in_objective = variables_in(*leading, *in_terms)
        self.layout = Layout(variables_in(*in_objective, *self.constraints))
        if not self.layout.size:
            raise ModelError("The problem has no variables. Use a cp.Variable in it.")
        for variable in self.layout.variables:
            check_variable(variable)
        self.geometric: list[Variable] = in_objective or self.layout.variables
        """The variables that d has to cover; the others only help to describe Q."""
        self.chose_prox = prox_function is not None
        if self.chose_prox:
            self.prox_function = as_prox_function(prox_function)
        self._compiled: Compiled | None = None
        self._check_inner_variables()

    @cached_property
    def prox_function(self) -> ProxFunction:
        return Euclidean(self.geometric)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_parameters"} | {"_compiled": None}

    def _check_inner_variables(self) -> None:
        for _, term in self.terms:
            saddle = term.expr if isinstance(term, terms.Smoothed) else term
            for variable in saddle.inner_variables() if isinstance(saddle, terms.Saddle) else ():
                check_variable(variable)
                if variable in self.layout:
                    raise ModelError(
                        f"The variable {variable.name()} is in a Saddle's inner maximum and also "
                        "in the outer problem. U must not depend on x: give each its own variables."
                    )

    def parameters(self) -> list[Any]:
        """Not counting those that stand for y in a lower model."""
        return self._parameters

    @cached_property
    def _parameters(self) -> list[Any]:
        roots = [root for _, term in self.terms for root in term.roots()]
        roots += [*self.constraints, *([self.prox_function.expr] if self.chose_prox else [])]
        bounded = (v for v in self.layout.variables if v.attributes["bounds"] is not None)
        roots += [c for v in bounded for c in v.domain]
        models = (term for _, term in self.terms if isinstance(term, terms.LowerModel))
        reserved = {id(parameter) for model in models for _, parameter in model.placeholders()}
        nodes = list(walk(roots))
        nodes += list(walk(c for c in map(parametrised_constant, nodes) if c is not None))
        return [n for n in nodes if isinstance(n, cp.Parameter) and id(n) not in reserved]

    @cached_property
    def has_parameters(self) -> bool:
        return bool(self.parameters())

    def compiled(self) -> Compiled:
        """Subtrees without parameters are compiled only the first time."""
        earlier = self._compiled
        if earlier is None or self.has_parameters:
            self._compiled = earlier = self._compile(
                Compiler(self.layout, earlier.compiler if earlier else None, self.has_parameters)
            )
        return earlier

    def _compile(self, compiler: Compiler) -> Compiled:
        compiled: list[CompiledTerm] = []
        sources: list[Any] = []
        for scale, term in self.terms:
            source, summands = source_of(term), []
            if isinstance(source, cp.Expression):
                plain = isinstance(term, terms.Plain)
                what = "The objective" if plain else f"The term {type(term).__name__}"
                what = "The negative of the maximised objective" if self.sign < 0 else what
                sources.append(frozen := compiler.once(source, "frozen", partial(_frozen, source)))
                make = partial(summands_of, frozen, scale * self.sign, compiler, what)
                summands = compiler.once(source, ("summands", scale), make)
            if isinstance(term, terms.Smooth):
                _refuse_kinks(summands)
            sources += term.entries() if isinstance(term, terms.Max) else ()
            compiled.append(CompiledTerm(scale, term, summands))
        if not self.chose_prox:
            earlier = self._compiled
            prox: list[Summand] = (
                earlier.prox if earlier else [HalfSquare(v, compiler) for v in self.geometric]
            )
            feasible = feasible_set(self.constraints, sources, compiler)
            return Compiled(compiler, compiled, feasible, prox)
        prox = summands_of(freeze(self.prox_function.expr), 1.0, compiler, "The prox-function")
        # No step can leave dom d, so it is part of Q, for the bounds too.
        of_prox = [c for summand in prox for c in atom_domains(summand.base)]
        if of_prox and self.constraints:
            stated = feasible_set(self.constraints, [], compiler).rows
            own = [rows_of(each, compiler) for each in of_prox]
            repeats = zip(of_prox, repeated_rows(own, stated, self.layout.size), strict=True)
            of_prox = [each for each, is_stated in repeats if not is_stated.all()]
        feasible = feasible_set([*self.constraints, *of_prox], sources, compiler)
        fault = prox_function_fault(prox, self.geometric, feasible, compiler)
        if fault:
            raise ModelError(
                f"{describe(self.prox_function.expr)} cannot be the prox-function: {fault}."
            )
        return Compiled(compiler, compiled, feasible, prox)


def _frozen(source: Any) -> Any:
    real, added = in_real_numbers(frozen := freeze(source))
    return frozen if added else real  # which the compiler then refuses as complex


def _refuse_kinks(summands: list[Summand]) -> None:
    """Polyhedral kinks only: other norms have theirs on thin sets, which a user may avoid."""
    for summand in summands:
        if any(node.function.polyhedral for node in summand.form.nodes):
            raise ModelError(
                f"The term Smooth({describe(summand.base)}) has kinks. Declare it Simple to keep "
                "it in the subproblem, or Nonsmooth, Smoothed or Max."
            )

"""A problem in the free entries of its large diagonal and sparse variables, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff.trees import Constraint, Variable, identity, substitute, walk
from cvxunify.cvxpy_internals import is_opaque, sparsity_pattern
from cvxunify.modeling.declaration import Declaration, source_of
from cvxunify.modeling.terms import Plain
from cvxunify.result import Result

P = TypeVar("P")
_WORTH_PACKING = 2500  # entries that are known to be 0
_SIGNS = ("nonneg", "nonpos")


@dataclass(frozen=True)
class Packed(Generic[P]):
    """Under the Euclidean d it has the same iterates. Its constraints share the dual variables."""

    problem: P
    declaration: Declaration
    free: dict[int, tuple[Variable, Array]]
    """By the `identity` of a variable, what stands for its free entries, and their places."""

    def unpacked(self, result: Result) -> Result:
        layout, flat = self.declaration.layout, None
        if result.x is not None:
            flat = np.zeros(layout.size)
            for variable in layout.variables:
                own, places = self.free.get(identity(variable), (variable, slice(None)))
                value = result.x[own] if isinstance(result.x, dict) else result.x
                flat[layout.span(variable)][places] = np.ravel(value)
        layout.store(flat)
        return replace(result, x=None if flat is None else layout.point(flat))


def _free_places(variable: Variable) -> Array | None:
    traits = {k for k, v in variable.attributes.items() if v is not False and v is not None}
    if variable.size < _WORTH_PACKING or traits - set(_SIGNS) not in ({"diag"}, {"sparsity"}):
        return None
    if "diag" in traits:
        return np.arange(0, variable.size, variable.shape[0] + 1)
    places = np.flatnonzero(sparsity_pattern(variable))
    return places if 0 < len(places) <= variable.size - _WORTH_PACKING else None


def packed(
    declaration: Declaration, make: Callable[[Any, list[Constraint]], P]
) -> Packed[P] | None:
    """None unless it pays, and nothing of the user's own sees the variables whole."""
    free, replacements = {}, {}
    for variable in declaration.layout.variables:
        if (places := _free_places(variable)) is not None:
            signs = {k: variable.attributes[k] for k in _SIGNS}
            own = cp.Variable(len(places), variable.name(), **signs)
            entries = np.ones(len(places)), (places, np.arange(len(places)))
            scatter = sparse.csr_array(entries, (variable.size, len(places)))
            if variable.attributes["diag"]:
                whole = cp.diag(own)
            else:
                whole = cp.reshape(scatter @ own, variable.shape, order="C")
            free[identity(variable)], replacements[identity(variable)] = (own, places), whole
    (scale, term), *others = declaration.terms
    chose_subproblem = declaration.chose_prox or declaration.argmin
    if not free or others or not isinstance(term, Plain) or chose_subproblem:
        return None
    if any(map(is_opaque, walk([source_of(term), *declaration.constraints]))):
        return None
    constraints = [substitute(each, replacements) for each in declaration.constraints]
    for new, old in zip(constraints, declaration.constraints, strict=True):
        new.dual_variables = old.dual_variables
    sense = cp.Minimize if declaration.sign > 0 else cp.Maximize
    objective = sense(scale * substitute(source_of(term), replacements))
    return Packed(make(objective, constraints), declaration, free)

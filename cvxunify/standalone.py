"""`Subproblem`: one argmin on its own, for use in other algorithms and for verifying formulas."""

from typing import Any

import numpy as np

from cvxunify.autodiff.layout import Point
from cvxunify.autodiff.trees import variables_in
from cvxunify.errors import EmptySet, ModelError
from cvxunify.modeling.arguments import check_constant
from cvxunify.modeling.declaration import Declaration, depth_limit
from cvxunify.modeling.prox_functions import as_prox_function
from cvxunify.modeling.terms import Simple, Term
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.specification import Specification


class Subproblem:
    """The minimiser over Q of ⟨s,x⟩ + weight·Ψ(x) + beta·d(x), with d as written.

    `simple` is Ψ: an expression, or `Simple` terms. `backend` says which route was chosen, and
    `rules` names the closed forms that it uses.
    """

    def __init__(
        self,
        prox_function: Any,
        constraints: Any = (),
        simple: Any = None,
        *,
        backend: str = "auto",
        solver: str | None = None,
    ) -> None:
        prox_function = as_prox_function(prox_function)
        simple = simple if isinstance(simple, Term) else Simple(0.0 if simple is None else simple)
        if not all(isinstance(term, Simple) for _, term in simple.weighted()):
            raise ModelError(
                "A Subproblem's `simple` must be an expression or a sum of Simple terms."
            )
        with depth_limit():
            self._declaration = Declaration(
                simple, constraints, prox_function, variables_in(prox_function.expr)
            )
        self._choices = backend, solver
        self._built: tuple[Any, Backend] | None = None
        self._current()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": None}

    def __repr__(self) -> str:
        return f"Subproblem(backend={self.backend!r}, rules={self.rules!r})"

    def _current(self) -> Backend:
        """Rebuilt when there are parameters, whose values may have changed."""
        compiled = self._declaration.compiled()
        if self._built is None or self._built[0] is not compiled:
            simple = [s for term in compiled.terms for s in term.summands]
            specification = Specification(
                compiled.compiler, compiled.feasible, compiled.prox, simple
            )
            self._built = compiled, Backend.choose(specification, *self._choices)
        return self._built[1]

    @property
    def backend(self) -> str:
        return self._current().name

    @property
    def rules(self) -> tuple[str, ...]:
        return self._current().rules

    def argmin(self, s: Point, beta: float = 1.0, weight: float = 1.0) -> Point:
        are_floats = type(beta) is type(weight) is float
        if not (are_floats and 0 < beta < np.inf and 0 <= weight < np.inf):
            check_constant("beta", 0 if beta is None else beta)
            check_constant("weight", weight, may_be_zero=True)
        declaration = self._declaration
        slope = declaration.layout.flatten(s, "s", declaration.geometric)
        try:
            with np.errstate(all="ignore"):
                z = self._current().solver.argmin(slope, float(beta), float(weight)).z
        except EmptySet:
            raise EmptySet(
                "Q is empty, so the subproblem has no minimiser. Relax the constraints."
            ) from None
        return declaration.layout.point(z, copy=False)

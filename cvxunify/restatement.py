"""A CVXPY problem restated as one that `Problem` takes, and the way back for its answer."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.autodiff.trees import Constraint, describe, freeze, parameter_value, substitute, walk
from cvxunify.cvxpy_internals import (
    Complex2Real,
    Dgp2Dcp,
    hidden_problem,
    inverted,
    is_opaque,
    solution_of,
    store_solution,
)
from cvxunify.errors import ModelError
from cvxunify.guest import without_warnings
from cvxunify.methods.setting import DEFAULT_TOLERANCE
from cvxunify.modeling.feasible_set import check_continuous
from cvxunify.modeling.terms import check_constant
from cvxunify.result import Result


class Restatement:
    """Real, convex, with all its constraints in one list, and with a variable."""

    def __init__(self, source: Any, gp: bool) -> None:
        self.gp, self._source_constraints = gp, source.constraints
        self.objective, self.constraints = source.objective, source.constraints
        self._steps: list[tuple[Any, Any, Any]] = []
        nodes = list(walk([self.objective, *self.constraints]))
        self.variables = [node for node in nodes if isinstance(node, cp.Variable)]
        for variable in self.variables:  # a reduction would drop the attribute
            check_continuous(variable)
        if gp:
            _check_rules([self.objective, *self.constraints], gp)
        if any(map(is_opaque, nodes)):
            self._open_hidden_problems()
            nodes = list(walk([self.objective, *self.constraints]))
        leaves = cp.Variable, cp.Parameter, cp.Constant
        if any(isinstance(node, leaves) and node.is_complex() for node in nodes):
            self.objective, *self.constraints = map(freeze, [self.objective, *self.constraints])
            _check_rules([self.objective, *self.constraints], gp)
            self._reduce(Complex2Real())
        if gp:
            for parameter in source.parameters():
                parameter_value(parameter)
            self._reduce(Dgp2Dcp())
        self.changes_variables = bool(self._steps)
        self.holds_parameter_values = self.changes_variables and bool(source.parameters())
        self._own = self.variables
        if self._steps:
            self._own = cp.Problem(self.objective, self.constraints).variables()
        self._is_constant = not any(variable.size for variable in self._own)
        if self._is_constant:
            self.constraints = [*self.constraints, cp.Variable() == 0]

    def _open_hidden_problems(self) -> None:
        """By CVXPY's rules the whole gains from optimising each, so their constraints may join its
        own."""
        roots = [self.objective, *self.constraints]
        opened: dict[int, Any] = {}
        while hidden := [(node, inner) for node in walk(roots) if (inner := hidden_problem(node))]:
            values = {id(node): value for node, (value, _) in hidden}
            _check_rules([root for root in roots if substitute(root, values) is not root], self.gp)
            roots = [substitute(root, values) for root in roots]
            roots += [c for node, (_, own) in hidden if id(node) not in opened for c in own]
            opened |= {id(node): node for node, _ in hidden}
        self.objective, *self.constraints = roots

    def _reduce(self, reduction: Any) -> None:
        with without_warnings():
            before = cp.Problem(self.objective, self.constraints)
            try:
                after, inverse = reduction.apply(before)
            except (ValueError, NotImplementedError, AssertionError) as error:
                raise ModelError(
                    f"CVXPY cannot restate this problem as a real convex one ({error!r}). Write "
                    "it in real variables, or in logarithms, yourself."
                ) from error
        self._steps.append((reduction, inverse, before))
        self.objective, self.constraints = after.objective, after.constraints

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        if not self.gp:
            return given
        for name in ("abs_tol", "radius"):
            if given.get(name):
                raise ModelError(
                    f"gp=True solves in logarithms, where `{name}` has no meaning. Leave it out."
                )
        # A relative gap in f is an absolute one in log f.
        check_constant("tol", tol := given.get("tol", DEFAULT_TOLERANCE), may_be_zero=True)
        return given | {"tol": 0.0, "abs_tol": float(np.log1p(tol))}

    def restore(self, result: Result, status: str) -> Result:
        """Set the source's variables and dual values, and give the result in its terms."""
        if self._steps:
            solution = solution_of(self._own, self.constraints, status, result.value)
            for reduction, inverse, before in reversed(self._steps):
                with np.errstate(over="ignore"):
                    solution = inverted(reduction, inverse, solution, before)
            store_solution(self.variables, self._source_constraints, solution)
        if result.x is not None and (self._steps or self._is_constant):
            with without_warnings():  # of reading a sparse variable as a dense one
                point = {v: _dense(v.value) for v in self.variables}
            result = replace(result, x=point[self.variables[0]] if len(point) == 1 else point)
        return _exponentiated(result) if self.gp else result


def _check_rules(roots: list[Constraint], gp: bool) -> None:
    for root in roots:
        if gp and not root.is_dgp():
            raise ModelError(
                f"{describe(root)} is not log-log convex by CVXPY's rules. gp=True needs variables "
                "declared pos=True, positive constants, and posynomial <= monomial."
            )
        if not gp and not root.is_dcp():
            raise ModelError(
                f"{describe(root)} is not convex by CVXPY's rules. Minimise a convex function or "
                "maximise a concave one, subject to convex <= concave."
            )


def _dense(value: Any) -> Any:
    return value.toarray() if sparse.issparse(value) else np.array(value)


def _exponentiated(result: Result) -> Result:
    with np.errstate(all="ignore"):
        value, bound = float(np.exp(result.value)), float(np.exp(result.bound))
        history = dict(result.history)
        for name in history.keys() & {"value", "bound", "x_hat_value"}:
            history[name] = np.exp(history[name])
        history["gap"] = np.abs(history["value"] - history["bound"])
    gap = result.gap if result.x is None else abs(value - bound)
    return replace(result, value=value, bound=bound, gap=gap, history=history, abs_tol=0.0)

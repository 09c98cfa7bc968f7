"""A CVXPY problem restated as one that `Problem` takes, and the way back for its answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import SOLVED_TO, Array, probe
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.layout import Layout, Point
from cvxunify.autodiff.trees import (
    Constraint,
    Variable,
    describe,
    freeze,
    parameter_value,
    substitute,
    variables_in,
    walk,
)
from cvxunify.cvxpy_internals import (
    Complex2Real,
    Dgp2Dcp,
    hidden_problem,
    imaginary_ids,
    inverted,
    is_opaque,
    kind,
    solution_of,
    store_solution,
)
from cvxunify.errors import ModelError
from cvxunify.methods.setting import DEFAULT_TOLERANCE
from cvxunify.modeling.arguments import check_constant
from cvxunify.modeling.complex_data import has_complex, reduced
from cvxunify.modeling.feasible_set import check_continuous, pattern_constraints
from cvxunify.process_state import without_warnings
from cvxunify.result import Result, State

_LONG_SUM = 200  # entries; below this, the dense triangle costs only milliseconds


class Restatement:
    """Real, convex, with all its constraints in one list, and with a variable."""

    def __init__(self, source: Any, gp: bool, may_add_variables: bool) -> None:
        self.gp, self._source_constraints = gp, source.constraints
        self.objective, self.constraints = source.objective, self._source_constraints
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
        if has_complex([self.objective, *self.constraints]):
            self.objective, *self.constraints = map(freeze, [self.objective, *self.constraints])
            _check_rules([self.objective, *self.constraints], gp)
            self.constraints += [c for v in self.variables if v.is_complex() for c in _pattern(v)]
            self._reduce(Complex2Real())
            self._drop_rounding_from_equations(imaginary_ids(self._steps[-1][1]))
        is_constant = not any(variable.size for variable in self.variables)
        reads_values = gp or is_constant or bool(self._steps)
        values = [parameter_value(each) for each in source.parameters()] if reads_values else []
        self.holds_parameter_values = bool(values)
        if gp:
            self._reduce(Dgp2Dcp())
        self.changes_variables = gp or any(each.is_complex() for each in self.variables)
        if may_add_variables and any(map(_is_long_cumsum, nodes)):
            self._name_running_sums()
        if is_constant:
            self._evaluate()
        self._is_changed = self.constraints is not self._source_constraints

    def _evaluate(self) -> None:
        """CVXPY's test lets 0.1 + 0.2 == 0.3 hold. Outside its domain, f has no point at all."""
        broken = [constraint for constraint in self.constraints if not constraint.value()]
        with np.errstate(all="ignore"):
            worst = np.inf if isinstance(self.objective, cp.Minimize) else -np.inf
            if self.objective.value == worst:
                self.objective, broken = type(self.objective)(0), [cp.Constant(1) <= 0]
        self.constraints = [*broken, cp.Variable() == 0]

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

    def _name_running_sums(self) -> None:
        """y = cumsum(x) has n²/2 coefficients, and the equations y[i] − y[i−1] = x[i] have 3n."""
        names, equations = {}, []
        for node in filter(_is_long_cumsum, walk(self.constraints)):
            sign = {"nonneg": True} if node.is_nonneg() else {"nonpos": node.is_nonpos()}
            names[id(node)] = y = cp.Variable(node.shape, **sign)
            before = (slice(None),) * (node.axis % node.ndim)
            first, early, late = ((*before, s) for s in (0, slice(-1), slice(1, None)))
            x = substitute(node.args[0], names)
            equations += [y[first] == x[first], y[late] - y[early] == x[late]]
        if names:
            self.constraints = [*(substitute(c, names) for c in self.constraints), *equations]

    def _drop_rounding_from_equations(self, imaginary: dict[int, int]) -> None:
        """In tr(AX) = 1 with a computed Hermitian A, the imaginary part is 1e-17·x = 0. That is
        rounding in the complex row, but as a row of its own it would cut Q, or leave it empty."""
        equations = {c.id: c for c in self.constraints if kind(c) in ("equality", "zero")}
        layout = Layout(variables_in(*equations.values()))
        compiler, cleaned = Compiler(layout), {}
        for ids in filter(lambda pair: equations.keys() >= set(pair), imaginary.items()):
            forms = [compiler.form(equations[each].expr) for each in ids]
            for each, noise in zip(ids, _rounding_rows(forms, layout), strict=True):
                if noise.any():
                    side = equations[each].expr
                    kept = cp.multiply(1.0 - noise.reshape(side.shape), side)
                    cleaned[each] = cp.Zero(kept, constr_id=each)
        self.constraints = [cleaned.get(c.id, c) for c in self.constraints]

    def _reduce(self, reduction: Any) -> None:
        with without_warnings():
            before = cp.Problem(self.objective, self.constraints)
        after, inverse = reduced(reduction, before)
        self._steps.append((reduction, inverse, before))
        self.objective, self.constraints = after.objective, after.constraints

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        callback = given.get("callback")
        if self._is_changed and not self.changes_variables and callable(callback):
            given = given | {"callback": lambda state: callback(self._users_state(state))}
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

    def _users_state(self, state: State) -> State:
        if not isinstance(state.x, dict):
            return state
        x, z, x_hat = (self._point(p.__getitem__) for p in (state.x, state.z, state.x_hat))
        return replace(state, x=x, z=z, x_hat=x_hat)

    def _point(self, value_of: Callable[[Variable], Any]) -> Point:
        point = {variable: value_of(variable) for variable in self.variables}
        return point[self.variables[0]] if len(point) == 1 else point

    def restore(self, result: Result, status: str) -> Result:
        """Set the source's variables and dual values, and give the result in its terms."""
        if not self._is_changed:
            return result
        variables = variables_in(self.objective, *self.constraints)
        solution = solution_of(variables, self.constraints, status, result.value)
        for reduction, inverse, before in reversed(self._steps):
            with np.errstate(over="ignore"):
                solution = inverted(reduction, inverse, solution, before)
        store_solution(self.variables, self._source_constraints, solution)
        if result.x is not None:
            result = replace(result, x=self._point(lambda v: _dense(solution.primal_vars[v.id])))
        return _exponentiated(result) if self.gp else result


def _pattern(variable: Variable) -> list[Constraint]:
    """The attributes that CVXPY's reduction to real variables drops."""
    zeros = pattern_constraints(variable)
    if variable.attributes["symmetric"]:
        return [*zeros, variable == cp.swapaxes(variable, -1, -2)]
    return zeros


def _rounding_rows(parts: list[Form], layout: Layout) -> Array:
    """For the real and for the imaginary part, the rows that are as nothing beside the other's."""
    points = [layout.symmetrised(probe(layout.size, seed) - 1) for seed in range(3)]
    linear = (Form(part.linear, {}, np.zeros(part.size)) for part in parts)
    slopes = np.abs([[each.at(point) for point in points] for each in linear]).max(axis=1)
    constants = np.abs([part.offset for part in parts])
    small = (slopes <= SOLVED_TO * slopes[::-1]) & (constants <= SOLVED_TO * constants.max())
    return np.asarray(small & (slopes + constants > 0))


def _is_long_cumsum(node: Any) -> bool:
    if kind(node) != "cumsum" or not node.ndim or node.axis is None:
        return False
    return bool(node.shape[node.axis] > _LONG_SUM and node.is_affine() and node.variables())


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

"""The slow general route for atoms that have no rule: CVXPY's gradient, or a conic solve."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, Numbers
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import (
    TIGHT_CLARABEL,
    atom_gradients,
    has_conic_form,
    is_opaque,
    with_args,
)
from cvxunify.functions.base import Function
from cvxunify.process_state import without_warnings


class Fallback(Function):
    """sign·atom as a function of `inputs`: its arguments, or for an opaque atom its variables.

    The inputs arrive joined into one argument, padded to a whole number of rows.
    """

    steep, native, by_rows = True, False, False

    def __init__(self, atom: Expression, inputs: list[Expression], sign: float) -> None:
        self.atom, self.inputs, self.sign = atom, inputs, sign
        self.name, self.reformulated = type(atom).__name__, has_conic_form(atom)

    def _split(self, joined: Array) -> list[Array]:
        pieces = np.split(joined.ravel(), np.cumsum([source.size for source in self.inputs]))
        return [p.reshape(s.shape) for p, s in zip(pieces, self.inputs, strict=False)]

    def value(self, v: Array) -> Numbers:
        values = self._split(v)
        if is_opaque(self.atom):
            return self._by_conic_solves(values)[0]
        return self.sign * np.ravel(self.atom.numeric(values))

    def subgradient(self, v: Array) -> Any:
        values = self._split(v)
        jacobian = None if is_opaque(self.atom) else self._by_own_gradient(values)
        if jacobian is None:
            jacobian = self._by_conic_solves(values)[1]
        result = sparse.csr_array(jacobian)
        result.resize((self.atom.size, v.size))
        return result

    def _by_own_gradient(self, values: list[Array]) -> Array | None:
        def row_major(shape: tuple[int, ...]) -> Array:
            return np.argsort(positions(shape).ravel(order="F"))

        try:
            blocks = atom_gradients(self.atom, values)
        except (NotImplementedError, ValueError):
            return None
        if len(blocks) != len(values) or any(block is None for block in blocks):
            return None
        columns = [
            np.reshape(b.toarray() if sparse.issparse(b) else b, (v.size, -1))[row_major(v.shape)]
            for b, v in zip(blocks, values, strict=True)
        ]
        return np.asarray(self.sign * np.vstack(columns).T[row_major(self.atom.shape)])

    def on_variables(self) -> tuple[list[Expression], Expression]:
        """The atom with a variable for each input that is not constant, and those inputs."""
        if is_opaque(self.atom):
            return self.inputs, self.atom
        free = [s if s.is_constant() else _variable_like(s) for s in self.inputs]
        return free, with_args(self.atom, free)

    def _by_conic_solves(self, values: list[Array]) -> tuple[Array, Array]:
        """Pin the inputs with equalities: their multipliers are a subgradient."""
        free, function = self.on_variables()
        pins = [f == v for f, v in zip(free, values, strict=True)]
        outputs = cp.vec(function, order="C") if function.size > 1 else [function]
        results = np.full(function.size, np.inf)
        jacobian = np.full((function.size, sum(v.size for v in values)), np.nan)
        for i in range(function.size):
            problem = cp.Problem(cp.Minimize(self.sign * outputs[i]), pins)
            optimum, multipliers = _solve_quietly(problem, pins)
            if multipliers is not None:
                results[i], jacobian[i] = optimum, -multipliers
        return results, jacobian


def _variable_like(source: Expression) -> Expression:
    return cp.Variable(source.shape, symmetric=source.ndim == 2 and source.is_hermitian())


def _solve_quietly(problem: Any, pins: list[Any]) -> tuple[float, Array | None]:
    """Solve without touching any variable's `.value`."""
    with without_warnings():
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        found = chain.solve_via_data(problem, data, solver_opts=TIGHT_CLARABEL)
        solution = chain.invert(found, inverse)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return np.inf, None
    duals = [solution.dual_vars.get(pin.id, np.zeros(pin.shape)) for pin in pins]
    flat = [np.reshape(d, pin.shape, order="F").ravel() for d, pin in zip(duals, pins, strict=True)]
    return float(solution.opt_val), np.concatenate(flat)

"""How far a point lies outside Q, measured on the constraints as they were declared."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array, largest, symmetric_part
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.program.rows import as_nonpositive
from cvxunify.autodiff.tape import Tape
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.cvxpy_internals import kind
from cvxunify.modeling.feasible_set import FeasibleSet


class Distances:
    """Each residual is divided by its gradient's length, so that it is a distance in x, however
    its constraint is scaled."""

    def __init__(self, feasible: FeasibleSet, compiler: Compiler) -> None:
        self.layout, self._compiler = feasible.layout, compiler
        self.sizes: list[float] = []
        """Magnitudes at which the constraints' constants suggest that Q has an edge."""
        self._measures = [self._measure(constraint) for constraint in feasible.constraints]

    def at(self, x: Array) -> Array:
        """One for each scalar constraint or cone: 0 where it holds, +∞ outside its domain."""
        found = [np.abs(x - self.layout.symmetrised(x)), *(each(x) for each in self._measures)]
        return np.asarray(np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf))

    def _measure(self, constraint: Constraint) -> Callable[[Array], Array]:
        name, nonpositive = kind(constraint), as_nonpositive(constraint)
        if name == "soc":
            height, vectors = constraint.args
            axis = constraint.axis if vectors.ndim == 2 else None
            nonpositive = cp.norm(vectors, 2, axis=axis) - height
        if nonpositive is not None:
            return partial(_beyond_rows, self._tape(nonpositive), False)
        if name in ("equality", "zero"):
            return partial(_beyond_rows, self._tape(constraint.expr), True)
        if name == "psd":
            return partial(_beyond_cone, self._tape(constraint.expr), constraint.expr.shape[-1])
        alone = FeasibleSet(Compiler(self.layout), [constraint])
        return lambda x: np.array([alone.worst_violation(x)[0] * (largest(x) or 1.0)])

    def _tape(self, expression: Expression) -> Tape:
        form = self._compiler.form(expression, allow_infinite=True)
        constants = np.abs(form.offset[np.isfinite(form.offset) & (form.offset != 0)])
        self.sizes += [float(np.median(constants))] if len(constants) else []
        return Tape(form, self.layout.size)


def _row_lengths(matrix: AnyMatrix) -> Array:
    squares = matrix.power(2) if sparse.issparse(matrix) else matrix**2
    return np.asarray(np.sqrt(squares.sum(axis=1))).ravel()


def _beyond_rows(tape: Tape, is_equation: bool, x: Array) -> Array:
    image = tape.image(x)
    values = tape.value(image)
    residuals = np.abs(values) if is_equation else np.maximum(values, 0.0)
    if not residuals.any() or not np.isfinite(residuals).all():
        return residuals
    lengths = np.nan_to_num(_row_lengths(tape.jacobian(image)[1]), nan=1.0)
    return np.where(residuals > 0, residuals / lengths, 0.0)


def _beyond_cone(tape: Tape, order: int, x: Array) -> Array:
    values, jacobian = tape.jacobian(tape.image(x))
    spectrum = np.linalg.eigvalsh(symmetric_part(values.reshape(-1, order, order)))
    return np.asarray(np.maximum(-spectrum.ravel(), 0.0) / (largest(_row_lengths(jacobian)) or 1.0))

"""Complex variables as pairs of real ones, for checking a formula that takes complex points."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Layout, Point
from cvxunify.autodiff.trees import Constraint, Expression, Variable, freeze, identity, substitute
from cvxunify.errors import ModelError
from cvxunify.modeling.complex_data import in_real_numbers
from cvxunify.modeling.feasible_set import pattern_constraints
from cvxunify.modeling.terms import Term


class ComplexPoints:
    """It stands in for the `Layout`, wherever the user's function sees a point."""

    def __init__(self, variables: list[Variable]) -> None:
        self.variables = variables
        self.pairs = [
            [
                cp.Variable(v.shape, f"Re {v.name()}", symmetric=v.attributes["hermitian"]),
                cp.Variable(v.shape, f"Im {v.name()}"),
            ]
            if v.is_complex()
            else [v]
            for v in variables
        ]
        self.real = Layout(each for pair in self.pairs for each in pair)

    def restated(
        self, constraints: list[Constraint], term: Term
    ) -> tuple[list[Constraint], Expression]:
        whole, constraints = {}, list(constraints)
        for variable, (real, *imaginary) in zip(self.variables, self.pairs, strict=True):
            for own in imaginary:
                whole[identity(variable)] = real + 1j * own
                constraints += pattern_constraints(variable)
                constraints += [own == -own.T] if variable.attributes["hermitian"] else []
                constraints += [real == 0] if variable.attributes["imag"] else []
        total = sum(scale * each.roots()[0] for scale, each in term.weighted())
        objective, *rest = (substitute(freeze(each), whole) for each in (total, *constraints))
        return in_real_numbers(objective, rest)[::-1]

    def point(self, flat: Array) -> Point:
        found = {}
        for variable, pair in zip(self.variables, self.pairs, strict=True):
            value, *imaginary = (flat[self.real.span(v)].reshape(v.shape).copy() for v in pair)
            value = value + 1j * imaginary[0] if imaginary else value
            is_hermitian = variable.attributes["hermitian"]
            found[variable] = np.asarray((value + value.conj().T) / 2 if is_hermitian else value)
        return found if len(found) > 1 else found[self.variables[0]]

    def flatten(self, point: Point, what: str, finite: bool = True) -> Array:
        if len(self.variables) > 1 and not isinstance(point, Mapping):
            raise ModelError(f"{what} must be a dict keyed by the variables.")
        given = point if isinstance(point, Mapping) else {self.variables[0]: point}
        real: dict[Variable, Any] = {}
        for variable, pair in zip(self.variables, self.pairs, strict=True):
            if (value := given.get(variable)) is not None:
                parts = (np.real(value), np.imag(value)) if len(pair) > 1 else (value,)
                real |= dict(zip(pair, parts, strict=True))
        return self.real.flatten(real, what, finite=finite)

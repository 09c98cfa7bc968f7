"""The part for a `LowerModel`: the user's own l_f."""

import hashlib
from collections.abc import Hashable
from copy import copy
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, probe
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.trees import (
    Expression,
    describe,
    freeze,
    identity,
    mentions,
    substitute,
    variables_in,
    walk,
)
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Model, Objective, Part, Piece
from cvxunify.modeling.arguments import as_expression
from cvxunify.modeling.declaration import CompiledTerm
from cvxunify.modeling.lower_models.oracle import UNITS_OF_NOISE, OraclePart
from cvxunify.modeling.lower_models.pieces import ExpressionPiece
from cvxunify.modeling.summands import Summand, joint_form, scaled_terms, summands_of
from cvxunify.modeling.terms import LowerModel, Oracle
from cvxunify.process_state import call_user
from cvxunify.proof.minorants import Minorant

_PLAIN_EXCESS = 1e-8  # of the largest value seen: more than rounding in a sum of atoms
_WHAT = "A LowerModel's model"


def fingerprint(expression: Expression) -> Hashable:
    """Equal for trees of the same shape, variables and data, though built at different times."""
    nodes = list(walk([expression]))
    place, digest = {identity(node): i for i, node in enumerate(nodes)}, hashlib.blake2b()
    for node in nodes:
        data = [node.value] if isinstance(node, cp.Constant) else node.get_data() or []
        for each in [node.id] if isinstance(node, cp.Variable) else data:
            each = each.value if isinstance(each, cp.Expression) else each
            arrays = sparse.find(each) if sparse.issparse(each) else [each]
            for array in arrays:
                digest.update(
                    array.tobytes() if isinstance(array, np.ndarray) else repr(array).encode()
                )
        digest.update(
            repr((type(node), node.shape, [place.get(identity(a)) for a in node.args])).encode()
        )
    return digest.digest()


class UserModelPart(Part):
    """Summands of the model that do not depend on y are taken out, as `fixed`, to join Ψ."""

    def __init__(self, compiled: CompiledTerm, compiler: Compiler) -> None:
        assert isinstance(compiled.term, LowerModel)
        self.term, self.scale, self.layout = compiled.term, compiled.scale, compiler.layout
        self.own = Layout(variables_in(*self.term.roots_of_f()))
        self.entries = self.layout.indices(self.own.variables)
        self.fixed: list[Summand] = []
        self._varying: list[tuple[float, Expression]] = []
        self._pieces: dict[Hashable, Piece] = {}
        self._previous: Model | None = None
        self._compiler, self._size = compiler, 0.0
        self.has_pieces = callable(self.term.model) or self._separate_fixed_summands()
        self.f = (
            Objective(self.layout.size, [OraclePart(self.term.f, self.scale, self.layout)])
            if isinstance(self.term.f, Oracle)
            else objective_of(joint_form(compiled.summands), self.layout.size)
        )
        self.less = objective_of(joint_form(self.fixed), self.layout.size)
        self.steep, self.approximate = self.f.steep, self.f.approximate

    def __copy__(self) -> "UserModelPart":
        """A copy's calls leave no trace in this part, nor in its oracle."""
        twin = object.__new__(UserModelPart)
        vars(twin).update(vars(self))
        twin.f = Objective(self.f.size, list(map(copy, self.f.parts)), self.f.offset)
        return twin

    def _separate_fixed_summands(self) -> bool:
        """Returns whether the others are ever non-affine."""
        placeholders = [parameter for _, parameter in self.term.placeholders()]
        for coefficient, base in scaled_terms(
            freeze(self.term.model, keep=placeholders), self.scale
        ):
            if base.is_affine() or any(mentions(base, parameter) for parameter in placeholders):
                self._varying.append((coefficient, base))
            else:
                self.fixed += summands_of(base, coefficient, self._compiler, _WHAT)
        return not all(base.is_affine() for _, base in self._terms_at(probe(self.layout.size)))

    def _terms_at(self, x: Array) -> list[tuple[float, Expression]]:
        if callable(self.term.model):
            returned = call_user(self.term.model, self.own.point(x[self.entries]))
            return [(self.scale, freeze(as_expression(returned, f"What {_WHAT.lower()} returns")))]
        values = {
            id(parameter): cp.Constant(x[self.layout.span(variable)].reshape(variable.shape))
            for variable, parameter in self.term.placeholders()
        }
        return [(coefficient, substitute(base, values)) for coefficient, base in self._varying]

    def value(self, x: Array, image: Array) -> float:
        return self.f.at(x) - self.less.at(x)

    def upper_value(self, x: Array, image: Array) -> float:
        return self.f.upper_value(self.f.lift(x)) + self.f.offset - self.less.at(x)

    def remember(self, x: Array) -> None:
        for part in self.f.parts:
            part.remember(x)

    def model(self, x: Array, image: Array) -> Model:
        value = self.value(x, image)
        if not np.isfinite(value):
            return Model(x, np.inf, np.inf, np.zeros(len(x)))
        self._compiler = Compiler(self.layout, self._compiler)
        summands = [
            s for c, e in self._terms_at(x) for s in summands_of(e, c, self._compiler, _WHAT)
        ]
        affine = objective_of(joint_form([s for s in summands if s.is_affine]), len(x))
        pieces = [(abs(s.coefficient), self._piece(s)) for s in summands if not s.is_affine]
        self._pieces = {piece.key: piece for _, piece in pieces}
        upper = self.upper_value(x, image) if self.approximate else value
        delta = self.scale * self.term.delta + (upper - value)
        self.precision = max(part.precision for part in self.f.parts)
        slope = affine.anchor().slope
        whole = replace(Minorant.of(self, affine.offset, abs(affine.offset), slope), pieces=pieces)
        model = Model(x, value, affine.at(x), slope, pieces, delta=delta, duals={self: whole})
        for each in filter(None, (model, self._previous)):
            self._check_below(each, x, upper)
        self._previous = model
        return model

    def _piece(self, summand: Summand) -> Piece:
        sign = float(np.sign(summand.coefficient))
        key = sign, fingerprint(summand.base)
        if key not in self._pieces:
            form = summand.form * (1 / abs(summand.coefficient))
            return ExpressionPiece(key, sign * cp.sum(summand.base), form, self.layout)
        return self._pieces[key]

    def _check_below(self, model: Model, x: Array, value: float) -> None:
        self._size = max(
            self._size, abs(value), abs(model.base), float(np.abs(model.slope) @ np.abs(x))
        )
        above = model.at(x) - value
        if above > max(_PLAIN_EXCESS, UNITS_OF_NOISE * self.precision) * self._size:
            name = "an Oracle" if isinstance(self.term.f, Oracle) else describe(self.term.f)
            raise ModelError(
                f"The lower model of {name} lies above f, by {above:.3g}, so no "
                "bound from it holds. Correct the model; cvxunify.verify_model can test it."
            )

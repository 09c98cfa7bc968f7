"""The part for a `LowerModel`: the user's own l_f."""

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array, probe
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.trees import describe
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Model, Objective, Part, Piece
from cvxunify.modeling.declaration import CompiledTerm
from cvxunify.modeling.lower_models.model_compiler import ModelCompiler
from cvxunify.modeling.lower_models.oracle import UNITS_OF_NOISE, OraclePart
from cvxunify.modeling.summands import joint_form
from cvxunify.modeling.terms import LowerModel, Oracle
from cvxunify.proof.minorants import Minorant

_PLAIN_EXCESS = 1e-8  # of the largest value seen: more than rounding in a sum of atoms


class UserModelPart(Part):
    """l_f is the user's own, checked to lie below f wherever the run meets both."""

    def __init__(self, compiled: CompiledTerm, compiler: Compiler) -> None:
        assert isinstance(compiled.term, LowerModel)
        self.term, self.scale, self.layout = compiled.term, compiled.scale, compiler.layout
        self._models = ModelCompiler(self.term, self.scale, compiler)
        self.fixed, self.has_pieces = self._models.fixed, self._models.has_pieces
        self._previous: Model | None = None
        self._size = 0.0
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
        twin._models = copy(self._models)
        twin.f = Objective(self.f.size, list(map(copy, self.f.parts)), self.f.offset)
        return twin

    def sample_pieces(self) -> list[Piece]:
        """A function is not called before the run."""
        if callable(self.term.model):
            return []
        with suppress(ModelError):
            return [piece for _, piece in copy(self._models).at(probe(self.layout.size))[2]]
        return []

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
        constant, slope, pieces = self._models.at(x)
        upper = self.upper_value(x, image) if self.approximate else value
        delta = self.scale * self.term.delta + (upper - value)
        self.precision = max(part.precision for part in self.f.parts)
        whole = replace(Minorant.of(self, constant, abs(constant), slope), pieces=pieces)
        base = constant + float(slope.dot(x))
        model = Model(x, value, base, slope, pieces, delta=delta, duals={self: whole})
        for each in filter(None, (model, self._previous)):
            self._check_below(each, x, upper)
        self._previous = model
        return model

    def _check_below(self, model: Model, x: Array, value: float) -> None:
        terms = float(np.abs(model.slope) @ np.abs(x))
        self._size = max(self._size, abs(value), abs(model.base), terms)
        above = model.at(x) - value
        if above > max(_PLAIN_EXCESS, UNITS_OF_NOISE * self.precision) * self._size:
            name = "an Oracle" if isinstance(self.term.f, Oracle) else describe(self.term.f)
            raise ModelError(
                f"The lower model of {name} lies above f, by {above:.3g}, so no "
                "bound from it holds. Correct the model; cvxunify.verify_model can test it."
            )

"""The parts for a `Saddle`: the model (9), or the linearisation at the maximiser."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxunify.arrays import SOLVER_TOLERANCE, Array, largest
from cvxunify.autodiff import algebra
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, stack
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.parts import TapedPart
from cvxunify.autodiff.trees import freeze
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Duals, Model, Part
from cvxunify.modeling.feasible_set import feasible_set
from cvxunify.modeling.lower_models.pieces import SaddlePiece
from cvxunify.modeling.lower_models.saddle_function import SaddleFunction
from cvxunify.modeling.lower_models.saddle_structure import read_saddle
from cvxunify.modeling.terms import Saddle
from cvxunify.proof.minorants import Minorant

_SIGN_SLACK = 1e-7  # of the coefficients, since a conic solver may have found the maximum
_SOLVER_PRECISION = 1e-12  # of a value from a conic solver, which aims at this gap


class SaddleTerm:
    """A saddle term, read and checked, with the function that the verdict knows it by."""

    def __init__(self, term: Saddle, scale: float, outer: Compiler, on_u: Any) -> None:
        """`on_u` is the class `InnerMaximum`, since a maximum over U is a subproblem."""
        self.outer, self.layout = outer, Layout(term.inner_variables())
        compiler = Compiler(self.layout)
        self.structure = read_saddle(freeze(term.phi), scale, outer, compiler)
        feasible = feasible_set(term.constraints, [s.base for s in self.structure.h], compiler)
        self.inner = on_u(compiler, feasible, self.structure.h)
        self.smooth_part: Part | None = None
        v, v0 = self.structure.v, self.structure.v0
        self.joint = None if v is None or v0 is None else stack([v, v0])
        """v and then v₀, which has the multiplier 1."""
        self.function = SaddleFunction(self.structure, self.joint, self.inner, outer.layout)
        if self.joint is not None:
            self._check_convexity(self.joint)

    @property
    def is_bilinear(self) -> bool:
        return self.joint is not None and not self.joint.nodes and bool(self.structure.coupled)

    def _check_convexity(self, joint: Form) -> None:
        """Every convex atom needs a non-negative multiplier throughout U."""
        if not joint.smooth:
            raise ModelError(
                "A Saddle's phi must be differentiable in x where it involves u. Move the "
                "non-smooth part into a term of its own."
            )
        bare = self.inner.without_cost()
        lower = bare.domains.box.lower
        for operator in joint.nodes.values():
            columns = algebra.triples(operator)
            in_orthant = np.append(lower >= 0, True)[columns.rows] & (columns.values >= 0)
            for column in np.unique(columns.columns[~in_orthant]):
                coefficients = dense(operator.matrix(np.array([column])))[:, 0]
                if coefficients[-1] - bare.maximum(-coefficients[:-1]) < -_SIGN_SLACK * largest(
                    coefficients
                ):
                    raise ModelError(
                        "A Saddle's phi is not convex in x for every u in U: a non-affine function "
                        "gets a multiplier of the wrong sign. Constrain u, as in u >= 0."
                    )

    def part(self) -> Part:
        self.inner.check_not_empty()
        width = self.outer.layout.size
        if self.joint is not None and not self.inner.strictly_concave:
            return _ModelNine(self, self.joint, width)
        self.smooth_part = (
            _General(self) if self.joint is None else _AtMaximiser(self, self.joint, width)
        )
        return self.smooth_part

    def store_dual(self, x: Array | None, duals: Duals) -> None:
        if x is not None and self.smooth_part is not None:
            image = np.empty(self.smooth_part.image_size)
            self.smooth_part.write_image(x, image)
            duals = self.smooth_part.model(x, image).duals or {}
        found = duals.get(self.function)
        u = found.u if isinstance(found, Minorant) else found
        self.layout.store(None if x is None else u)


class _ModelNine(TapedPart):
    """l_f is the maximum over U with v linearised: the paper's (9)."""

    has_pieces = True

    def __init__(self, saddle: SaddleTerm, joint: Form, width: int) -> None:
        super().__init__(joint, width)
        self.saddle, self.inner = saddle, saddle.inner
        self.precision = self.precision if self.inner.backend.direct else _SOLVER_PRECISION
        self._constant: tuple[SaddlePiece, Minorant] | None = None

    @property
    def function(self) -> Part:
        return self.saddle.function

    def value(self, x: Array, image: Array) -> float:
        v = self.tape.value(image)
        return float(v[-1] + self.inner.maximum(v[:-1]))

    def model(self, x: Array, image: Array) -> Model:
        value, found = self.value(x, image), self._constant
        if found is None:
            v, jacobian = self.tape.jacobian(self.tape.image(x))
            rows, slope = jacobian[:-1], dense(jacobian[-1:])[0]
            piece = SaddlePiece(rows, v[:-1] - rows @ x, self.inner)
            size = abs(v[-1]) + np.abs(slope) @ np.abs(x)
            rest = Minorant.of(self.function, v[-1] - slope @ x, size, slope)
            found = piece, replace(rest, pieces=((1.0, piece),))
            self._constant = None if self.tape.nodes else found
        (piece, whole), base = found, float(self.tape.value(image)[-1])
        value = value if np.isfinite(piece.constants).all() else np.inf
        return Model(x, value, base, whole.slope, whole.pieces, duals={self.function: whole})


class _AtMaximiser(_ModelNine):
    has_pieces = False

    def _at(self, image: Array) -> tuple[float, Array | None]:
        v = self.tape.value(image)
        if not np.isfinite(v).all():
            return np.inf, None
        u = self.inner.maximiser(v[:-1])
        if self.inner.by_solver and (mended := self.inner.mended(u)) is not None:
            u = mended
        return float(v[-1] + u @ v[:-1]) - self.inner.cost(u), u

    def value(self, x: Array, image: Array) -> float:
        return self._at(image)[0]

    def model(self, x: Array, image: Array) -> Model:
        value, u = self._at(image)
        if u is None:
            return Model(x, value, value, np.zeros(len(x)))
        tangent = self.saddle.function.tangent(image, np.append(u, 1.0))
        return Model(x, value, value, tangent.slope, duals={self.function: tangent})


class _General(Part):
    """A φ that is not affine in u: CVXPY finds each maximiser, and φ is compiled at it."""

    steep, precision = True, SOLVER_TOLERANCE

    def __init__(self, saddle: SaddleTerm) -> None:
        self.saddle = saddle
        self._last: Model | None = None

    def value(self, x: Array, image: Array) -> float:
        return self.model(x, image).value

    def model(self, x: Array, image: Array) -> Model:
        if self._last is None or not np.array_equal(self._last.y, x):
            function = self.saddle.function
            u = self.saddle.inner.minimiser_of(function.loss_in_u(x))
            value, tangent = function.general_tangent(x, u)
            value -= function.cost(u)
            self._last = Model(x, value, value, tangent.slope, duals={function: tangent})
        return self._last

    @property
    def function(self) -> Part:
        return self.saddle.function

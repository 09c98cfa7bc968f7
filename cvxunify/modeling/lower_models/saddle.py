"""The parts for a `Saddle`: the model (9), or the linearisation at the maximiser."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import SOLVER_TOLERANCE, AnyMatrix, Array, largest
from cvxunify.autodiff import algebra
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, stack
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.program.rows import dual_values
from cvxunify.autodiff.tape import Tape
from cvxunify.autodiff.trees import Variable, freeze
from cvxunify.cvxpy_internals import store_duals
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Duals, Model, Part, Piece
from cvxunify.modeling.feasible_set import feasible_set
from cvxunify.modeling.lower_models.maxima import LinearisedRows
from cvxunify.modeling.lower_models.pieces import Kept, MaxPiece, SaddlePiece
from cvxunify.modeling.lower_models.saddle_function import SaddleFunction
from cvxunify.modeling.lower_models.saddle_structure import Product, read_saddle
from cvxunify.modeling.terms import Saddle
from cvxunify.proof.minorants import Minorant

_SIGN_SLACK = 1e-7  # of the coefficients, since a conic solver may have found the maximum
_SOLVER_PRECISION = 1e-12  # of a value from a conic solver, which aims at this gap


class SaddleTerm:
    """A saddle term, read and checked, with the function that the verdict knows it by."""

    def __init__(self, term: Saddle, scale: float, outer: Compiler, on_u: Any) -> None:
        """`on_u` is the class `InnerMaximum`, since a maximum over U is a subproblem."""
        self.term, self.outer, self.layout = term, outer, Layout(term.inner_variables())
        compiler = Compiler(self.layout)
        self.structure = read_saddle(freeze(term.phi), scale, outer, compiler, term.constraints)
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
        bare = self.inner.without_cost()
        lower = bare.domains.box.lower
        for operator in (op for node, op in joint.nodes.items() if node.function != Product()):
            columns = algebra.triples(operator)
            in_orthant = np.append(lower >= 0, True)[columns.rows] & (columns.values >= 0)
            for column in np.unique(columns.columns[~in_orthant]):
                coefficients = dense(operator.matrix(np.array([column])))[:, 0]
                least = coefficients[-1] - bare.maximum(-coefficients[:-1])
                if least < -_SIGN_SLACK * largest(coefficients):
                    raise ModelError(
                        "A Saddle's phi is not convex in x for every u in U: a non-affine function "
                        "gets a multiplier of the wrong sign. Constrain u, as in u >= 0."
                    )

    def part(self) -> Part:
        self.inner.check_not_empty()
        width = self.outer.layout.size
        if self.joint is not None and not (self.inner.strictly_concave and self.joint.smooth):
            return _ModelNine(self, self.joint, width)
        self.smooth_part = (
            _General(self) if self.joint is None else _AtMaximiser(self, self.joint, width)
        )
        return self.smooth_part

    def unsmoothed(self, x: Array) -> Minorant | None:
        """The model (9) at x, for a bound beside a run that has none with pieces."""
        if self.joint is None:
            return None
        part = _ModelNine(self, self.joint, len(x))
        found: Minorant = (part.model(x, part.tape.image(x)).duals or {})[self.function]
        if self.function.is_split:
            return replace(found, constant=0.0, slope=0 * x, terms=0 * x)
        return found

    def store_dual(self, x: Array | None, duals: Duals) -> None:
        if x is not None and self.smooth_part is not None:
            image = np.empty(self.smooth_part.image_size)
            self.smooth_part.write_image(x, image)
            duals = self.smooth_part.model(x, image).duals or {}
        found = duals.get(self.function)
        u = found.u if isinstance(found, Minorant) else found
        self.layout.store(None if x is None else u)
        constraints = self.term.constraints
        known = self.function.constraint_duals(x) if constraints and x is not None else None
        for i, constraint in enumerate(constraints):
            if known and self.inner.region.rows[i].sense != "opaque":
                store_duals(constraint, dual_values(constraint, *known[i]))
            else:
                store_duals(constraint, None)

    def in_step(self, model: Model, multipliers: Mapping[Hashable, Any]) -> dict[Variable, Array]:
        """u, from the step's model and the multipliers of its pieces."""
        found = (model.duals or {}).get(self.function)
        if isinstance(found, Minorant):
            found = multipliers.get(found.pieces[0][1].key) if found.pieces else found.u
        u = self.term.u
        return {} if found is None else {u: found[self.layout.span(u)].reshape(u.shape).copy()}


class _ModelNine(LinearisedRows):
    """l_f is the maximum over U with v linearised: the paper's (9)."""

    def __init__(self, saddle: SaddleTerm, joint: Form, width: int) -> None:
        smooth, kinked = joint.split_at_kinks()
        super().__init__(smooth, width, kinked)
        # v and v₀ go to pieces of their own.
        parts = (kinked.select(rows) for rows in np.split(np.arange(joint.size), [-1]))
        self._kept = [Tape(each, width) if self.kept else None for each in parts]
        self.saddle, self.inner = saddle, saddle.inner
        if not self.inner.backend.direct:
            self.precision = _SOLVER_PRECISION
        self._constant: tuple[SaddlePiece, Minorant] | None = None

    @property
    def function(self) -> Part:
        return self.saddle.function

    def value(self, x: Array, image: Array) -> float:
        v = self.entries(x, image)
        return float(v[-1] + self.inner.maximum(v[:-1]))

    def sample_pieces(self) -> list[Piece]:
        x, count = np.zeros(self.tape.width), self.inner.layout.size
        kept = self.kept_at(x)
        rows = sparse.csr_array((count, len(x)))
        return [SaddlePiece(rows, np.zeros(count), self.inner, kept)] * self.has_pieces

    def model(self, x: Array, image: Array) -> Model:
        value, found = self.value(x, image), self._constant
        if found is None:
            jacobian, constants = self.rows_at(x)
            rows, slope = _less_last_row(jacobian)
            kept = [Kept(t, x) if t else None for t in self._kept]
            piece = SaddlePiece(rows, constants[:-1], self.inner, kept[0])
            pieces: list[tuple[float, Piece]] = [(1.0, piece)]
            if kept[1] and any(w.any() for w in kept[1].tape.form.weights().values()):
                of_v0 = MaxPiece(0 * slope[None], np.zeros(1), np.zeros(1, int), kept[1])
                pieces.append((1.0, of_v0))
            size = abs(constants[-1]) + 2 * np.abs(slope) @ np.abs(x)
            rest = Minorant.of(self.function, constants[-1], size, slope)
            found = piece, replace(rest, pieces=pieces)
            self._constant = found if self.is_exact and not self.kept else None
        (piece, whole), base = found, float(self.tape.value(image)[-1])
        value = value if np.isfinite(piece.constants).all() else np.inf
        return Model(x, value, base, whole.slope, whole.pieces, duals={self.function: whole})


def _less_last_row(matrix: AnyMatrix) -> tuple[AnyMatrix, Array]:
    """And that row. Slicing a sparse matrix would copy it."""
    if not sparse.issparse(matrix):
        return matrix[:-1], matrix[-1]
    rows, (height, width) = matrix.tocsr(), matrix.shape
    end = rows.indptr[-2]
    head = sparse.csr_array(
        (rows.data[:end], rows.indices[:end], rows.indptr[:-1]), (height - 1, width)
    )
    return head, np.bincount(rows.indices[end:], rows.data[end:], width).astype(float)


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

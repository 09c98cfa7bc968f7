"""Compiles a `LowerModel`'s model at each y, doing again only what depends on y."""

import hashlib
from collections.abc import Hashable
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, largest, probe
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.trees import (
    Expression,
    freeze,
    identity,
    mentions,
    substitute,
    variables_in,
    walk,
)
from cvxunify.cvxpy_internals import is_opaque
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import SQUARES
from cvxunify.methods.objective import Piece
from cvxunify.modeling.arguments import as_expression
from cvxunify.modeling.lower_models.pieces import ExpressionPiece
from cvxunify.modeling.summands import Summand, require_curvature, scaled_terms, summands_of
from cvxunify.modeling.terms import LowerModel
from cvxunify.process_state import call_user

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
                is_array = isinstance(array, np.ndarray)
                digest.update(array.tobytes() if is_array else repr(array).encode())
        args = [place.get(identity(arg)) for arg in node.args]
        digest.update(repr((type(node), node.shape, args)).encode())
    return digest.digest()


def _curvature_key(form: Form, width: int) -> tuple[Hashable, float] | None:
    """For a quadratic, what it has in common with its multiples and shifts; and its multiple."""
    weights = form.weights()
    quadratic = (n.function == SQUARES or isinstance(n.function, QuadraticForm) for n in weights)
    if not all(quadratic) or not all(node.on_affine_args for node in weights):
        return None
    size, key, x = max(map(largest, weights.values())), [], probe(width)
    for node, own in weights.items():
        image = np.zeros(1) if node.args[0].linear is None else node.args[0].linear.apply(x)
        image = image if node.function == SQUARES else node.function.subgradient(image[None])
        key += [(own / (size or 1.0)).tobytes(), image.tobytes()]
    return (tuple(key), size) if size else None


class ModelCompiler:
    """Summands of the model that do not depend on y are taken out, as `fixed`, to join Ψ."""

    def __init__(self, term: LowerModel, scale: float, compiler: Compiler) -> None:
        self.term, self.scale, self.layout = term, scale, compiler.layout
        self.own = Layout(variables_in(*term.roots_of_f()))
        self.fixed: list[Summand] = []
        self._varying: list[tuple[float, Expression]] = []
        self._pieces: dict[Hashable, Piece] = {}
        self._quadratics: dict[Hashable, ExpressionPiece] = {}
        self._compiler, self._in_place = compiler, Compiler(self.layout)
        self._placeholders = term.placeholders()
        placeholders = [parameter for _, parameter in self._placeholders]
        model = (
            () if callable(term.model) else scaled_terms(freeze(term.model, placeholders), scale)
        )
        for coefficient, base in model:
            if base.is_affine() or any(mentions(base, parameter) for parameter in placeholders):
                self._varying.append((coefficient, base))
            else:
                self.fixed += summands_of(base, coefficient, compiler, _WHAT)
        nodes = list(walk(base for _, base in self._varying))
        self._of_y = [node for node in nodes if any(mentions(node, p) for p in placeholders)]
        self._is_plain = not callable(term.model) and not any(map(is_opaque, nodes))
        self.has_pieces = callable(term.model) or not all(
            base.is_affine() for _, base in self._terms_at(probe(self.layout.size))
        )

    def _values(self, x: Array) -> dict[int, Array]:
        return {
            id(parameter): x[self.layout.span(variable)].reshape(variable.shape)
            for variable, parameter in self._placeholders
        }

    def _terms_at(self, x: Array) -> list[tuple[float, Expression]]:
        if callable(self.term.model):
            point = self.own.point(x[self.layout.indices(self.own.variables)])
            returned = call_user(self.term.model, point)
            return [(self.scale, freeze(as_expression(returned, f"What {_WHAT.lower()} returns")))]
        values = {key: cp.Constant(value) for key, value in self._values(x).items()}
        return [(coefficient, substitute(base, values)) for coefficient, base in self._varying]

    def _without_cvxpy(self, x: Array) -> list[ExpressionPiece] | None:
        """None unless each summand is plainly convex: functions of affine maps, weighted ≥ 0."""
        self._in_place.assign(self._values(x), self._of_y)
        found, y = [], x.copy()
        for i, (coefficient, base) in enumerate(self._varying):
            form = self._in_place.form(base) * coefficient
            for node, weights in form.weights().items():
                if not (node.function.native and node.on_affine_args and weights.min() >= 0):
                    return None
            found.append(ExpressionPiece(None, partial(self._source, y, i), form, self.layout))
        return found

    def _source(self, y: Array, i: int) -> Expression:
        coefficient, base = self._terms_at(y)[i]
        return coefficient * cp.sum(require_curvature(base, coefficient > 0, _WHAT))

    def at(self, x: Array) -> tuple[float, Array, list[tuple[float, Piece]]]:
        """The model's constant, its slope and its pieces."""
        plain = self._without_cvxpy(x) if self._is_plain else None
        self._is_plain = plain is not None
        every = self._by_cvxpy(x) if plain is None else [(1.0, piece) for piece in plain]
        constant, slope, pieces, known = 0.0, np.zeros(len(x)), [], dict(self._quadratics)
        for weight, piece in every:
            form = piece.form
            if not form.nodes:
                constant += weight * float(form.offset[0])
                slope += 0.0 if form.linear is None else weight * form.linear.adjoint(np.ones(1))
            elif (found := _curvature_key(form, len(x))) is None:
                pieces.append((weight, self._pieces.get(piece.key, piece)))
            else:  # quadratics of one curvature differ by an affine function, and so are one piece
                key, size = found
                first = known.setdefault(key, piece)
                ratio = size / max(map(largest, first.form.weights().values()))
                own, other = piece.minorant(x), first.minorant(x)
                slope += weight * (change := own.slope - ratio * other.slope)
                constant += weight * (piece.value(x) - ratio * first.value(x) - change.dot(x))
                pieces.append((weight * ratio, first))
        self._pieces = {piece.key: piece for _, piece in pieces}
        self._quadratics = {k: p for k, p in known.items() if p.key in self._pieces}
        return constant, slope, pieces

    def _by_cvxpy(self, x: Array) -> list[tuple[float, ExpressionPiece]]:
        self._compiler, found = Compiler(self.layout, self._compiler), []
        for coefficient, expression in self._terms_at(x):
            for each in summands_of(expression, coefficient, self._compiler, _WHAT):
                weight, sign = abs(each.coefficient), float(np.sign(each.coefficient))
                key = None if each.is_affine else (sign, fingerprint(each.base))
                source = partial(cp.sum, sign * each.base)
                piece = ExpressionPiece(key, source, each.form * (1 / weight), self.layout)
                found.append((weight, piece))
        return found

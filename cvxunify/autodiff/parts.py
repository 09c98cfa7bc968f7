"""Turns a scalar `Form` into the parts of an `Objective`, with fast ones for the usual losses."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, AnyMatrix, Array, Numbers, compact, pick, weighted_sum
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.grams import KeptGram, column_squares, gram
from cvxunify.autodiff.operators import Entries, Matrix, Operator, Select, absolute, dense
from cvxunify.autodiff.sparse_vectors import ColumnsInUse
from cvxunify.autodiff.tape import Tape
from cvxunify.functions.maxima import LogSumExp
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import SQUARES, Square
from cvxunify.functions.separable import Scalar, Separable
from cvxunify.methods.objective import Cut, Linear, Model, Objective, Part
from cvxunify.proof.minorants import Minorant

# Terms this cheap are stacked, so that a sum written in a Python loop is one product.
_STACK_BELOW = 20_000
_LARGE = 200_000
_SAME_MULTIPLIER = 16 * EPS
_WORTH_GATHERING = 0.5  # of the columns: a copy of more costs what a dozen products would save


def sampled_squares(adjoint: Callable[[Array], Array], weights: Array) -> Array:
    """Weighted squared column norms from a few random products; one number for all of them
    unless they differ by far more than the sampling error."""
    signs = np.random.default_rng(0).standard_normal((6, len(weights)))
    squares = np.mean([adjoint(row * np.sqrt(weights)) ** 2 for row in signs], axis=0)
    low, high = np.quantile(squares[squares > 0], [0.02, 0.98]) if np.any(squares) else (1, 1)
    return np.asarray(squares if high > 100 * low else np.full(len(squares), np.mean(squares)))


class AffineArgument(Part):
    """A function of operator(x) + offset."""

    def __init__(self, operator: Operator, offset: Array) -> None:
        self.operator, self.offset = operator, offset
        self.image_size, self.work = operator.shape[0], operator.work
        self.has_columns, self.has_offset = operator.has_matrix, bool(offset.any())
        self._products: list[tuple[Array, Array]] = []
        large = isinstance(operator, Matrix) and self.work > _LARGE
        self._apply = ColumnsInUse(operator.matrix()).apply if large else operator.apply

    def write_image(self, x: Array, image: Array) -> None:
        if self.work > _LARGE and not (x[0] or x.any()):  # the usual start
            image[:] = self.offset
        elif not self.has_offset:
            image[:] = self._apply(x)
        else:
            np.add(self._apply(x), self.offset, out=image)

    def duals(self, image: Array) -> Numbers:
        """The gradient with respect to the image."""
        raise NotImplementedError

    def slope_magnitudes(self, x: Array, image: Array, columns: Array) -> Numbers:
        return np.abs(self.duals(image)) @ abs(self.operator.matrix(columns))

    def pull_back(self, u: Array) -> Array:
        slope = self.operator.adjoint(u)
        if self.work > max(_LARGE, 8 * (len(u) + len(slope))):
            self._products = [(u.copy(), slope.copy()), *self._products[:2]]
        return slope

    def _recalled(self, u: Array) -> Array:
        """Aᵀu, without a product if u is a multiple of one that has just had its own."""
        for earlier, slope in self._products:
            ratio = float(u.dot(earlier) / earlier.dot(earlier))
            if (np.abs(u - ratio * earlier) <= _SAME_MULTIPLIER * np.abs(u)).all():
                return ratio * slope
        return self.operator.adjoint(u)

    def _cut(self, u: Array, conjugate: float, size: float, thorough: bool) -> Minorant:
        """Fenchel's inequality, given the conjugate at u and the size of its terms."""
        slope, terms, sizes = self._recalled(u), None, np.abs(u)
        if thorough or self.work <= _LARGE:
            terms = absolute(self.operator).adjoint(sizes)
        constant = float(u.dot(self.offset)) - conjugate
        return Minorant.of(self, constant, size + sizes.dot(np.abs(self.offset)), slope, terms)

    def offset_sizes(self, image: Array) -> float:
        return float(np.abs(self.duals(image)).dot(np.abs(self.offset))) if self.has_offset else 0.0

    def weighted_column_squares(self, weights: Numbers) -> Array:
        """Exact for a selection; a guide to scaling otherwise."""
        operator = self.operator
        if isinstance(operator, Select):
            squares = np.broadcast_to(weights * operator.scale**2, operator.index.shape)
            return np.bincount(operator.index, squares, operator.shape[1])
        if isinstance(operator, Entries):
            squares = operator.values**2 * pick(weights, operator.rows)
            return np.bincount(operator.columns, squares, operator.shape[1])
        if not operator.has_matrix:
            return sampled_squares(operator.adjoint, np.broadcast_to(weights, operator.shape[:1]))
        return column_squares(operator.matrix(), weights)


class Loss(AffineArgument):
    """Σ weight_i·φ((Ax + b)_i)."""

    def __init__(self, scalar: Scalar, weight: Numbers, operator: Operator, offset: Array) -> None:
        super().__init__(operator, offset)
        self.scalar, self.weight = scalar, weight
        self.steep = scalar.steep
        self.has_hessian = Separable(scalar).can("hessian") and operator.has_matrix
        self.infimum = weighted_sum(weight, np.full(len(offset), scalar.infimum))
        self.is_quadratic = isinstance(scalar, Square)
        self._plain_squares = self.is_quadratic and isinstance(weight, float)
        self._kept_gram = KeptGram(2 * weight)
        self._names: Array | None = None
        """For a restriction, its columns' places in the whole problem."""

    def value(self, x: Array, image: Array) -> float:
        if self._plain_squares:
            return float(self.weight * image.dot(image))
        return weighted_sum(self.weight, self.scalar.value(image))

    def duals(self, image: Array) -> Numbers:
        if self._plain_squares:
            return image * (2 * self.weight)
        return self.scalar.slope(image) * self.weight

    def model(self, x: Array, image: Array) -> Model:
        value, u = self.value(x, image), self.duals(image)
        slope = self.pull_back(u)
        if not self.scalar.can("conjugate"):
            height = float(u.dot(image))
            u = self._cut(u, height - value, abs(height) + abs(value), False)
        return Model(x, value, value, slope, duals={self: u})

    def minorant(self, multiplier: Array, thorough: bool) -> Minorant | None:
        if not self.scalar.can("conjugate"):
            return None
        atom = Separable(self.scalar)
        slopes = atom.to_dual_domain(multiplier / self.weight)
        each = self.weight * atom.conjugate(slopes[:, None])
        return self._cut(self.weight * slopes, each.sum(), np.abs(each).sum(), thorough)

    def derivative(self, x: Array, image: Array, dx: Array, dimage: Array) -> float:
        return float(self.duals(image).dot(dimage))

    def _constant_for(self, slopes: Array) -> float:
        """The best constant beside the given slopes of φ, by Fenchel's inequality."""
        return weighted_sum(self.weight, slopes * self.offset - self.scalar.conjugate(slopes))

    def shrunk_constant(self, x: Array, image: Array, factor: float) -> float | None:
        known = self.scalar.smooth and self.scalar.can("inverse_slope")
        return self._constant_for(factor * self.scalar.slope(image)) if known else None

    def hessian(self, image: Array, columns: Array) -> Array:
        if self.is_quadratic:
            return self._kept_gram.block(self.operator, columns, self._named(columns))
        return gram(self.operator.matrix(columns), self.weight * self.scalar.curvature(image))

    def hessian_map(self, image: Array, columns: Array) -> tuple[Callable[[Array], Array], Array]:
        operator, weights = self.operator, self.weight * self.scalar.curvature(image)
        if len(columns) < _WORTH_GATHERING * operator.shape[1]:
            operator, columns = Matrix(operator.matrix(columns)), np.arange(len(columns))
        matrix, padded = operator.matrix(), np.zeros(operator.shape[1])
        # Dense columns all meet every weight, so the mean is guide enough, and far cheaper.
        guide = weights if sparse.issparse(matrix) else float(np.mean(weights))

        def product(v: Array) -> Array:
            padded[columns] = v
            return np.asarray(operator.adjoint(weights * operator.apply(padded))[columns])

        return product, column_squares(matrix, guide)[columns]

    def _named(self, columns: Array) -> Array:
        return columns if self._names is None else self._names[columns]

    def column_scales(self, image: Array) -> Array | None:
        if not Separable(self.scalar).can("hessian"):
            return None
        typical = float(np.mean(self.scalar.curvature(image))) or 1.0
        return self.weighted_column_squares(self.weight * typical)

    def tilted(self, x: Array, image: Array, dx: Array, dimage: Array) -> Cut:
        slopes = self.scalar.slope(image) + self.scalar.curvature(image) * dimage
        u = self.weight * slopes
        return Cut(self._constant_for(slopes), self.operator.adjoint(u), {self: u})

    def restricted(self, columns: Array) -> "Loss":
        loss = Loss(self.scalar, self.weight, Matrix(self.operator.matrix(columns)), self.offset)
        loss._kept_gram, loss._names = self._kept_gram, self._named(columns)
        return loss

    def strong_convexity(self) -> Numbers:
        selects = self.is_quadratic and isinstance(self.operator, Select)
        return self.weighted_column_squares(2 * self.weight) if selects else 0.0


class Quadratic(Part):
    """weight·xᵀPx on some entries of x. Its image is Px, so a step takes one product."""

    infimum, is_quadratic, has_hessian, has_columns = 0.0, True, True, True

    def __init__(self, matrix: AnyMatrix, weight: float, selection: Select) -> None:
        self.matrix, self.weight, self.selection = matrix, weight, selection
        self.image_size, self.work = matrix.shape[0], matrix.size // 2

    def write_image(self, x: Array, image: Array) -> None:
        v = self.selection.apply(x)
        is_large = self.work > _LARGE and isinstance(self.matrix, np.ndarray)
        if is_large and 5 * len(used := np.flatnonzero(v)) < len(v):
            # By symmetry a sparse v needs only its own rows, which lie together in memory.
            image[:] = v[used] @ self.matrix[used]
        else:
            image[:] = self.matrix @ v

    def value(self, x: Array, image: Array) -> float:
        return self.weight * float(self.selection.apply(x).dot(image))

    def model(self, x: Array, image: Array) -> Model:
        value = self.value(x, image)
        slope = self.selection.adjoint(2 * self.weight * image)
        return Model(x, value, value, slope, duals={self: x})

    def minorant(self, multiplier: Array, thorough: bool) -> Minorant:
        """Its multiplier is the point of tangency."""
        self.write_image(multiplier, image := np.empty(self.image_size))
        value, slope = self.value(multiplier, image), self.model(multiplier, image).slope
        terms = None
        if thorough or self.work <= _LARGE:
            terms = self.slope_magnitudes(multiplier, image, np.arange(len(slope)))
        size = (np.abs(slope) if terms is None else terms).dot(np.abs(multiplier)) / 2
        return Minorant.of(self, -value, size, slope, terms)

    def hessian(self, image: Array, columns: Array) -> Array:
        picked = sparse.csr_array(self.selection.matrix(columns))
        picked.eliminate_zeros()
        rows = np.flatnonzero(np.diff(picked.indptr))
        block, picked = self.matrix[np.ix_(rows, rows)], picked[rows]
        return np.asarray(2 * self.weight * dense(picked.T @ (picked.T @ block).T))

    def slope_magnitudes(self, x: Array, image: Array, columns: Array) -> Numbers:
        terms = abs(self.matrix) @ np.abs(self.selection.apply(x))
        return 2 * self.weight * np.abs(self.selection.adjoint(terms))[columns]

    def shrunk_constant(self, x: Array, image: Array, factor: float) -> float:
        return -factor * factor * self.value(x, image)

    def column_scales(self, image: Array) -> Array:
        own = 2 * self.weight * self.matrix.diagonal() * self.selection.scale**2
        return np.bincount(self.selection.index, own, self.selection.shape[1])

    def tilted(self, x: Array, image: Array, dx: Array, dimage: Array) -> Cut:
        return self.model(x + dx, image + dimage).cut()

    def restricted(self, columns: Array) -> "Quadratic":
        picked = self.selection.matrix(columns)
        rows = algebra.as_selection(algebra.entries_of(picked))
        assert rows is not None
        return Quadratic(self.matrix, self.weight, rows)


class TapedPart(Part):
    """A function of a form with nested atoms."""

    def __init__(self, form: Form, width: int) -> None:
        self.tape = Tape(form, width)
        self.image_size, self.work = self.tape.image_size, self.tape.work
        self.steep = any(node.function.steep for node in self.tape.nodes)

    def write_image(self, x: Array, image: Array) -> None:
        self.tape.write_image(x, image)


class Nested(TapedPart):
    """Any other sum of atoms."""

    def __init__(self, form: Form, width: int) -> None:
        super().__init__(form, width)
        weights = form.weights().items()
        self.infimum = sum(node.function.infimum * float(w.sum()) for node, w in weights if w.any())

    def value(self, x: Array, image: Array) -> float:
        return float(self.tape.value(image)[0])

    def model(self, x: Array, image: Array) -> Model:
        value, tangent = self.tape.tangent(self, image)
        return Model(x, value, value, tangent.slope, duals={self: tangent})

    def derivative(self, x: Array, image: Array, dx: Array, dimage: Array) -> float:
        return float(self.tape.image_gradient(image)[1].dot(dimage))

    def column_scales(self, image: Array) -> Array | None:
        """Known for rows of a log-sum-exp, whose curvature is at most 1/2 in every entry."""
        if any(node.function != LogSumExp() for node in self.tape.nodes):
            return None
        weight = max(float(weights.max()) for weights in self.tape.form.weights().values())
        return sampled_squares(self.tape.pull_back, np.full(len(image), weight / 4))


def objective_of(form: Form, width: int) -> Objective:
    return Objective(width, parts_of(form, width), float(form.offset[0]))


def parts_of(form: Form, width: int) -> list[Part]:
    """The form, less its constant."""
    parts: list[Part] = []
    to_stack: dict[Scalar, list[tuple[Form, Array]]] = {}
    nested: dict[Node, Operator] = {}
    for node, weights in form.weights().items():
        rule, arg = node.function, node.args[0]
        used = np.flatnonzero(weights)
        if len(used) == 0:
            continue
        if isinstance(rule, Separable) and node.on_affine_args and arg.linear is not None:
            if len(used) < node.size:
                arg, weights = arg.select(used), weights[used]
            if arg.linear is not None and arg.linear.work < _STACK_BELOW:
                to_stack.setdefault(rule.scalar, []).append((arg, weights))
            else:
                parts.append(_loss(rule.scalar, arg, weights))
        elif isinstance(rule, QuadraticForm) and _is_pure_selection(arg):
            assert isinstance(arg.linear, Select)
            parts.append(Quadratic(rule.matrix, float(weights[0]), arg.linear))
        else:
            nested[node] = form.nodes[node]
    for scalar, terms in to_stack.items():
        if len(terms) > 3:
            args, all_weights = zip(*terms, strict=True)
            terms = [(stack(args), np.concatenate(all_weights))]
        parts += [_loss(scalar, arg, weights) for arg, weights in terms]
    if nested:
        parts.append(Nested(Form(None, nested, np.zeros(1)), width))
    if form.linear is not None and (slope := form.linear.adjoint(np.ones(1))).any():
        parts.append(Linear(slope))
    return parts


def _loss(scalar: Scalar, arg: Form, weights: Array) -> Loss:
    assert arg.linear is not None
    return Loss(scalar, compact(weights), arg.linear, arg.offset)


def _is_pure_selection(arg: Form) -> bool:
    return isinstance(arg.linear, Select) and not arg.nodes and not arg.offset.any()


def diagonal_quadratic(form: Form, width: int) -> tuple[Array, Array] | None:
    """If a scalar form is a sum of squares of single entries: its curvatures and its slope at 0."""
    curvature, slope = np.zeros(width), np.zeros(width)
    for node, weights in form.weights().items():
        arg = node.args[0]
        if node.function != SQUARES or arg.nodes or not isinstance(arg.linear, Select):
            return None
        scaled = 2 * np.repeat(weights, arg.size // node.size) * arg.linear.scale
        curvature += np.bincount(arg.linear.index, scaled * arg.linear.scale, width)
        slope += np.bincount(arg.linear.index, scaled * arg.offset, width)
    return curvature, slope if form.linear is None else slope + form.linear.adjoint(np.ones(1))

"""Evaluates a `Form` with nested atoms: forward for values, backward for subgradients."""

from collections.abc import Callable, Hashable
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Entries, Matrix, dense
from cvxunify.proof.minorants import Minorant

_DENSE_JACOBIAN_BELOW = 50_000
_ONE = np.ones(1)


class Tape:
    """All that depends on x directly is gathered in one affine `image`, so that a caller who
    combines points can combine their images and skip the products with the data."""

    def __init__(self, form: Form, width: int) -> None:
        self.form, self.width, self.nodes = form, width, form.all_nodes()
        self.spans: dict[Form, slice] = {}
        self.image_size = 0
        for source in [*(arg for node in self.nodes for arg in node.args), form]:
            if source.linear is not None and source not in self.spans:
                self.spans[source] = slice(self.image_size, self.image_size + source.size)
                self.image_size += source.size
        self._operators = [(f, f.linear, span) for f, span in self.spans.items() if f.linear]
        self.work = sum(operator.work for _, operator, _ in self._operators)

    def write_image(self, x: Array, image: Array) -> None:
        for form, operator, span in self._operators:
            np.add(operator.apply(x), form.offset, out=image[span])

    def image(self, x: Array) -> Array:
        image = np.empty(self.image_size)
        self.write_image(x, image)
        return image

    def _read(self, form: Form, image: Array, outputs: dict[Node, Array]) -> Array:
        value = form.offset if form.linear is None else image[self.spans[form]]
        for node, operator in form.nodes.items():
            value = value + operator.apply(outputs[node])
        return value

    def _forward(self, image: Array) -> tuple[Array, dict[Node, list[Array]]]:
        outputs: dict[Node, Array] = {}
        inputs: dict[Node, list[Array]] = {}
        for node in self.nodes:
            inputs[node] = [self._read(a, image, outputs).reshape(node.size, -1) for a in node.args]
            outputs[node] = node.value(*inputs[node])
        return self._read(self.form, image, outputs), inputs

    def value(self, image: Array) -> Array:
        return self._forward(image)[0]

    def image_gradient(self, image: Array, weights: Array = _ONE) -> tuple[float, Array]:
        """⟨weights, form⟩, and its subgradient with respect to the image."""
        value, inputs = self._forward(image)
        return float(weights.dot(value)), self._backward(inputs, weights)[0]

    def _backward(
        self, inputs: dict[Node, list[Array]], weights: Array
    ) -> tuple[Array, dict[Node, Array]]:
        """The subgradients with respect to the image, and to each node's outputs."""
        gradient = np.zeros(self.image_size)
        pending: dict[Node, Array] = {}

        def pass_back(form: Form, cotangent: Array) -> None:
            if form.linear is not None:
                gradient[self.spans[form]] += cotangent
            for node, operator in form.nodes.items():
                share = operator.adjoint(cotangent)
                pending[node] = pending[node] + share if node in pending else share

        pass_back(self.form, weights)
        for node in reversed(self.nodes):
            cotangent = pending.get(node)
            if cotangent is not None and cotangent.any():
                partials = node.partials(*inputs[node])
                for arg, partial in zip(node.args, partials, strict=True):
                    if isinstance(partial, np.ndarray):
                        pass_back(arg, (partial * cotangent[:, None]).ravel())
                    else:
                        pass_back(arg, cotangent @ partial)
        return gradient, pending

    @cached_property
    def _offsets(self) -> Array:
        """The image of 0."""
        return np.concatenate([np.zeros(0), *(form.offset for form in self.spans)])

    @cached_property
    def _offset_sizes(self) -> Array:
        return np.abs(self._offsets)

    def tangent(self, owner: Any, image: Array, weights: Array = _ONE) -> tuple[float, Minorant]:
        """⟨weights, form⟩ and its tangent, which is true even if no x has this image. The weights
        have to leave it convex."""
        value, gradient = self.image_gradient(image, weights)
        constant = value - float(gradient.dot(image - self._offsets))
        size = abs(value) + float(np.abs(gradient).dot(np.abs(image) + self._offset_sizes))
        if not self.nodes:  # it is its own tangent, with no rounding from the image
            offset = self.form.offset
            constant, size = float(weights.dot(offset)), float(np.abs(weights).dot(np.abs(offset)))
        return value, Minorant.of(owner, constant, size, self.pull_back(gradient))

    def pull_back(self, image_gradient: Array) -> Array:
        shares = [operator.adjoint(image_gradient[span]) for _, operator, span in self._operators]
        return sum(shares[1:], shares[0]) if shares else np.zeros(self.width)

    @cached_property
    def _matrices(self) -> dict[Form, tuple[AnyMatrix, AnyMatrix]]:
        """For each form, its linear part, and its operators on nodes side by side."""
        found = {}
        for form in [*(arg for node in self.nodes for arg in node.args), self.form]:
            of_nodes = [algebra.explicit(operator) for operator in form.nodes.values()]
            beside = _joined(of_nodes, axis=1) if of_nodes else None
            if len(of_nodes) == 1 and algebra.is_identity(*form.nodes.values()):
                beside = None
            found[form] = form.linear and _densified_if_small(algebra.explicit(form.linear)), beside
        return found

    def jacobian(self, image: Array) -> tuple[Array, AnyMatrix]:
        """The value of a vector form, and a subgradient of each entry as the rows of a matrix."""
        value, inputs = self._forward(image)
        return value, self._jacobians(inputs)(self.form)

    def _jacobians(self, inputs: dict[Node, list[Array]]) -> Callable[[Form], AnyMatrix]:
        @cache
        def of_node(node: Node) -> AnyMatrix:
            partials = node.partials(*inputs[node])
            terms = [_chain(p, of_form(a)) for a, p in zip(node.args, partials, strict=True)]
            return sum(terms[1:], terms[0])

        def of_form(form: Form) -> AnyMatrix:
            linear, beside = self._matrices[form]
            if not form.nodes:
                return sparse.csr_array((form.size, self.width)) if linear is None else linear
            inner = _joined([of_node(node) for node in form.nodes], axis=0)
            inner = inner if beside is None else beside @ inner
            return inner if linear is None else inner + linear

        return of_form

    def hessian(self, image: Array) -> tuple[AnyMatrix, Array]:
        """Of a scalar form whose functions all have `hessian_rows`: A and w for Aᵀ·diag(w)·A."""
        inputs = self._forward(image)[1]
        nested = not all(node.on_affine_args for node in self.nodes)
        outer = self._backward(inputs, _ONE)[1] if nested else self._weights
        jacobian, rows, weights = self._jacobians(inputs), [], []
        for node in self.nodes:
            own, each = node.function.hessian_rows(np.hstack(inputs[node]))
            weights.append((each * outer[node][:, None]).ravel())
            found = _joined([jacobian(arg) for arg in node.args], axis=0)
            if len(node.args) > 1:  # side by side in each use
                places = np.split(np.arange(found.shape[0]), [node.args[0].size])
                found = found[np.hstack([p.reshape(node.size, -1) for p in places]).ravel()]
            rows.append(sparse.csr_array(found if own is None else own @ found))
        return sparse.vstack(rows, format="csr"), np.concatenate(weights)

    @cached_property
    def _weights(self) -> dict[Node, Array]:
        return self.form.weights()


def _joined(matrices: list[AnyMatrix], axis: int) -> AnyMatrix:
    if len(matrices) == 1:
        return matrices[0] if axis == 0 else _densified_if_small(matrices[0])
    if not any(map(sparse.issparse, matrices)):
        return np.concatenate(matrices, axis=axis)
    whole = (sparse.hstack if axis else sparse.vstack)(list(map(sparse.csr_array, matrices)), "csr")
    return _densified_if_small(whole)


def _densified_if_small(matrix: AnyMatrix) -> AnyMatrix:
    cells = matrix.shape[0] * matrix.shape[1]
    return dense(matrix) if cells < max(_DENSE_JACOBIAN_BELOW, 6 * matrix.size) else matrix


def _chain(partial: Any, jacobian: AnyMatrix) -> AnyMatrix:
    if isinstance(partial, np.ndarray):
        if isinstance(jacobian, np.ndarray):
            return (partial[:, None] @ jacobian.reshape(*partial.shape, -1))[:, 0]
        if partial.shape[1] == 1:
            return algebra.scaled_rows(jacobian, partial[:, 0])
        starts = np.arange(0, partial.size + 1, partial.shape[1])
        partial = sparse.csr_array((partial.ravel(), np.arange(partial.size), starts))
    return partial @ jacobian


def fused(form: Form) -> Form:
    """With the uses of one function on affine maps as one node, since a loop may write hundreds."""
    alike: dict[Hashable, list[Node]] = {}
    for node in form.nodes:
        linear = node.args[0].linear if len(node.args) == 1 and node.on_affine_args else None
        can_join = linear and linear.has_matrix and node.function.symmetric
        key = (node.function, node.args[0].size // node.size) if can_join else node
        alike.setdefault(key, []).append(node)
    nodes = {}
    for first, *others in alike.values():
        if not others:
            nodes[first] = form.nodes[first]
            continue
        own, args = [first, *others], [node.args[0] for node in (first, *others)]
        matrix = _joined([algebra.explicit(arg.linear) for arg in args if arg.linear], axis=0)
        arg = Form(Matrix(matrix), {}, np.concatenate([arg.offset for arg in args]))
        starts = np.cumsum([0, *(node.size for node in own)])
        links = [algebra.triples(form.nodes[node]) for node in own]
        rows = np.concatenate([link.rows for link in links])
        columns = np.concatenate([link.columns + starts[i] for i, link in enumerate(links)])
        values = np.concatenate([link.values for link in links])
        node = Node(first.function, (arg,), int(starts[-1]))
        nodes[node] = Entries(rows, columns, values, (form.size, node.size))
    return Form(form.linear, nodes, form.offset)

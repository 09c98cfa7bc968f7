"""Which entries a compiled function ties together, and that function on some of the entries."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import SAME_PRODUCT, TINY, Array, Numbers, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.algebra import triples
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Operator
from cvxunify.autodiff.usage import pruned
from cvxunify.kernels.inversion import total
from cvxunify.kernels.mirror_map import DIFFERENCE_STEP
from cvxunify.subproblem.closed.normal_form import Diagonal, NoClosedForm, NormalForm


def require(condition: object) -> None:
    if not condition:
        raise NoClosedForm("d, Ψ and Q do not have the structure that is being tried")


def agree(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= SAME_PRODUCT * np.abs(first)).all())


def extent(node: Node, size: int) -> tuple[Array, Array]:
    """For each output, bounds on the first and the last entry of x that it depends on."""
    first, last = np.full(node.size, size), np.full(node.size, -1)
    for arg in node.args:
        low, high = np.full(arg.size, size), np.full(arg.size, -1)
        if arg.linear is not None:
            chosen = algebra.as_selection(arg.linear)
            if chosen is None:
                return np.full(node.size, -1), np.full(node.size, size)
            low, high = (np.where(chosen.scale != 0, chosen.index, end) for end in (low, high))
        for inner, operator in arg.nodes.items():
            links, (inner_first, inner_last) = triples(operator), extent(inner, size)
            np.minimum.at(low, links.rows, inner_first[links.columns])
            np.maximum.at(high, links.rows, inner_last[links.columns])
        first = np.minimum(first, low.reshape(node.size, -1).min(axis=1))
        last = np.maximum(last, high.reshape(node.size, -1).max(axis=1))
    return first, last


def support(node: Node, used: Array, size: int) -> Array:
    """Marks the entries of x that the marked outputs depend on."""
    found = np.zeros(size, dtype=bool)
    for arg in node.args:
        mixture = np.repeat(used, arg.size // node.size) * probe(arg.size)
        if arg.linear is not None:
            found |= arg.linear.adjoint(mixture) != 0
        for inner, operator in arg.nodes.items():
            found |= support(inner, operator.adjoint(mixture) != 0, size)
    return found


def weighted(terms: dict[Node, Array]) -> Form:
    return Form(None, {node: algebra.row_vector(w) for node, w in terms.items()}, np.zeros(1))


def on_entries(form: Form, entries: Array, size: int) -> Form:
    """A form that depends on these entries alone, as a function of them."""
    if len(entries) == size:
        return form
    embedding = algebra.embedding(entries, size)
    moved: dict[Node, Node] = {}

    def restated(source: Form) -> Form:
        linear = source.linear and algebra.compose(source.linear, embedding)
        return Form(linear, {moved[node]: op for node, op in source.nodes.items()}, source.offset)

    for node in (form := pruned(form)).all_nodes():
        moved[node] = Node(node.function, tuple(map(restated, node.args)), node.size)
    return restated(form)


def part_of(normal: NormalForm, entries: Array) -> NormalForm:
    """Q and Ψ, less Ψ's linear term, on entries that no feature ties to the others."""
    count = len(entries)
    simple = Diagonal(np.zeros(count), normal.simple.curvature[entries])
    part = NormalForm(normal.lower[entries], normal.upper[entries], Diagonal.zero(count), simple)
    if count == normal.size:
        part.items += normal.items
        return part
    place = np.full(normal.size, -1)
    place[entries] = np.arange(count)
    for each in normal.items:
        if (inside := place[each.entries] >= 0).any():
            own = each.subset(inside)
            part.items.append(replace(own, entries=place[own.entries]))
    return part


class Nest:
    """Nested atoms whose every output depends on one entry, as a function of `entries`.

    Slopes are carried forwards with the values, so an overflow in one entry leaves the others be.
    """

    is_uniform = False

    def __init__(
        self, node: Node, weights: Array, owners: Array, entries: Array, size: int
    ) -> None:
        place = np.full(size + 1, -1)
        place[entries] = np.arange(len(entries))
        self.rows = np.flatnonzero((weights != 0) & (place[owners] >= 0))
        self.node, self.weights, self.places = node, weights[self.rows], place[owners[self.rows]]
        self.entries, self.size = entries, size

    @cached_property
    def _maps(self) -> dict[Operator, Any]:
        maps: dict[Operator, Any] = {}
        for arg in (arg for node in self.node.as_form().all_nodes() for arg in node.args):
            if arg.linear is not None:
                maps[arg.linear] = algebra.as_selection(arg.linear)
            for operator in arg.nodes.values():
                links = triples(operator)
                maps[operator] = sparse.csr_array(
                    (links.values, (links.rows, links.columns)), links.shape
                )
        return maps

    def _of_node(self, node: Node, x: Array) -> tuple[Array, Array]:
        values, slopes = [], []
        for arg in node.args:
            value, slope = arg.offset, np.zeros(arg.size)
            if arg.linear is not None:
                chosen = self._maps[arg.linear]
                value, slope = value + chosen.apply(x), slope + chosen.scale
            for inner, operator in arg.nodes.items():
                own, own_slope = (self._maps[operator] @ each for each in self._of_node(inner, x))
                value, slope = value + own, slope + own_slope
            values.append(value.reshape(node.size, -1))
            slopes.append(slope.reshape(node.size, -1))
        output = node.value(*values)
        partials = zip(node.partials(*values), slopes, strict=True)
        return output, total([np.where(s != 0, p * s, 0.0).sum(axis=1) for p, s in partials])

    def slope(self, x: Array) -> Numbers:
        whole = np.zeros(self.size)
        whole[self.entries] = x
        slopes = self._of_node(self.node, whole)[1][self.rows]
        return np.bincount(self.places, self.weights * slopes, len(x))

    def curvature(self, x: Array) -> Numbers:
        ahead = x + DIFFERENCE_STEP * np.where(np.abs(x) > TINY, -x, 1.0)
        return (self.slope(ahead) - self.slope(x)) / (ahead - x)

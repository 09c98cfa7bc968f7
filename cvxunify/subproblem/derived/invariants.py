"""Restates d, Ψ and Q as functions of group norms, or of a matrix's spectrum, where they are."""

from collections.abc import Callable
from math import isqrt
from typing import TypeAlias

import numpy as np

from cvxunify.arrays import Array, compact, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.algebra import triples
from cvxunify.autodiff.forms import Form, Node, apply_function, total
from cvxunify.autodiff.nonlinear_atoms import entrywise
from cvxunify.autodiff.operators import Operator, Select
from cvxunify.functions.norms import Norm
from cvxunify.functions.scalars import AbsPower, Square
from cvxunify.functions.separable import Separable
from cvxunify.functions.spectral import Spectral
from cvxunify.kernels.invariant_maps import EigenvalueMap, NormMap, SingularValueMap
from cvxunify.kernels.mirror_map import MirrorMap
from cvxunify.kernels.separable import SeparableInBox
from cvxunify.subproblem.closed.blocks import blocks_of
from cvxunify.subproblem.closed.matrix_rules import spectrum_block
from cvxunify.subproblem.closed.normal_form import Item, NormalForm
from cvxunify.subproblem.closed.read_functions import Argument, selection
from cvxunify.subproblem.derived.structure import agree, require

Derive: TypeAlias = Callable[[Form, NormalForm], MirrorMap]
Leaf: TypeAlias = Callable[[Node, Argument, Operator], Form]
"""Restates an operator applied to an atom of entries of x."""


def _exponent(node: Node) -> float | None:
    scalar = node.function.scalar if isinstance(node.function, Separable) else None
    return 2.0 if isinstance(scalar, Square) else scalar.p if isinstance(scalar, AbsPower) else None


def _restated(form: Form, leaf: Leaf) -> Form:
    require(form.linear is None)
    terms = [Form.constant(form.offset)]
    for node, operator in form.nodes.items():
        arg = selection(node.args[0]) if len(node.args) == 1 else None
        if arg is not None:
            terms.append(leaf(node, arg, operator))
            continue
        args = [_restated(each, leaf) for each in node.args]
        outer, inner = _exponent(node), args[0].as_node()
        if outer and inner and (power := _exponent(inner[0])):  # a power of a power is one power
            raised = entrywise(AbsPower(outer * power), inner[0].rows(inner[1].index))
            terms.append((raised * np.abs(inner[1].scale) ** outer).mapped(operator))
        else:
            terms.append(apply_function(node.function, node.size, *args).mapped(operator))
    return total(terms)


def _identity(size: int) -> Form:
    return Form(algebra.diagonal(1.0, size), {}, np.zeros(size))


class _Groups:
    """Each entry's group and centre."""

    def __init__(self, label: Array, centre: Array, p: float) -> None:
        require(label.min() >= 0)
        self.label, self.centre, self.p, self.sizes = label, centre, p, np.bincount(label)
        self.count = len(self.sizes)

    def _is_centred(self, arg: Argument) -> bool:
        return agree(arg.shift, -arg.scale * self.centre[arg.entries])

    def constant(self, values: Array) -> Array:
        """The one value that each group has."""
        each = np.zeros(self.count)
        each[self.label] = values
        require(agree(values, each[self.label]))
        return each

    def norms(self, arg: Argument, rows: Array) -> Select:
        """The norms of these rows of the argument, from those of the groups."""
        lengths = np.bincount(rows)
        group, scale = np.zeros(len(lengths), int), np.zeros(len(lengths))
        group[rows], scale[rows] = self.label[arg.entries], np.abs(arg.scale)
        require(self._is_centred(arg) and np.array_equal(group[rows], self.label[arg.entries]))
        require(np.array_equal(lengths, self.sizes[group]))
        require(np.array_equal(scale[rows], np.abs(arg.scale)))
        require(np.diff(np.sort(rows * len(self.label) + arg.entries)).all())
        return Select(group, compact(scale), self.count)

    def powers(self, arg: Argument, operator: Operator) -> Operator:
        """The same sums of p-th powers, from the p-th powers of the groups' norms."""
        raised = np.abs(arg.scale) ** self.p
        mixed = operator.adjoint(probe(operator.shape[0])) * raised
        self.constant(np.bincount(arg.entries, mixed, len(self.label)))
        require(self._is_centred(arg))
        group = self.label[arg.entries]
        return algebra.compose(operator, Select(group, raised / self.sizes[group], self.count))

    def leaf(self, node: Node, arg: Argument, operator: Operator) -> Form:
        radii = _identity(self.count)
        if _exponent(node) == self.p:
            raised = apply_function(node.function, self.count, radii)
            return raised.mapped(self.powers(arg, operator))
        require(isinstance(node.function, Norm) and node.function.p == self.p)
        rows = np.arange(len(arg.entries)) // (len(arg.entries) // node.size)
        return radii.mapped(self.norms(arg, rows)).mapped(operator)


def _groups_of(form: Form, size: int) -> _Groups:
    """From the innermost norms, or sums of powers inside another atom."""
    label, centre, p = np.full(size, -1), np.zeros(size), 0.0
    for outer in form.all_nodes():
        found = []
        if isinstance(outer.function, Norm) and (arg := selection(outer.args[0])):
            place = np.arange(len(arg.entries))
            found.append((outer.function.p, arg, place // (len(place) // outer.size), place))
        for node, operator in outer.args[0].nodes.items():
            if (power := _exponent(node)) and (arg := selection(node.args[0])):
                links = triples(operator)
                found.append((power, arg, links.rows, links.columns))
        for p, arg, rows, place in found:  # noqa: B007  (the last exponent is the one to try)
            require(arg.scale.all())
            if (label[arg.entries[place]] < 0).all():
                numbers = np.unique(rows, return_inverse=True)[1]
                label[arg.entries[place]] = label.max() + 1 + numbers
                centre[arg.entries] = -arg.shift / arg.scale + 0.0
    require(1 < p < np.inf and label.max() + 1 < size)
    return _Groups(label, centre, p)


def _is_norm(each: Item, p: float) -> bool:
    feature = each.feature
    if feature.name == "norm2":
        return bool(p == 2)
    return bool(feature.name == "pnorm" and feature.atom.p == p)


def by_norms(form: Form, normal: NormalForm, derive: Derive) -> MirrorMap:
    groups = _groups_of(form, normal.size)
    inner, l1 = NormalForm.free(groups.count), np.zeros(normal.size)
    inner.lower[:] = 0.0
    for each in normal.items:
        feature = each.feature
        if feature.name == "abs":
            require(agree(feature.shift, -groups.centre[each.entries]))
            np.add.at(l1, each.entries, feature.weight)
            continue
        require(each.group is not None and _is_norm(each, groups.p))
        _, first, rows = np.unique(np.asarray(each.group), return_index=True, return_inverse=True)
        norms = groups.norms(Argument(each.entries, feature.scale, feature.shift), rows)
        if each.role == "penalty":
            inner.simple.linear += norms.adjoint(feature.weight[first])
        else:
            inner.bound(norms.index, norms.scale, -np.inf, feature.most[first])
    if normal.simple.curvature.any():
        require(groups.p == 2 and not groups.centre.any())
        inner.simple.curvature += groups.constant(normal.simple.curvature)
    ends = normal.lower - groups.centre, normal.upper - groups.centre
    require(all((np.isinf(end) | (end == 0)).all() for end in ends))
    kinks = [(0.0, compact(l1))] if l1.any() else []
    signs = SeparableInBox(compact(ends[0]), compact(ends[1]), kinks)
    radial = derive(_restated(form, groups.leaf), inner)
    return NormMap(radial, groups.label, groups.p, compact(groups.centre), signs)


def by_spectrum(form: Form, normal: NormalForm, derive: Derive) -> MirrorMap:
    size = normal.size
    symmetric = any(each.feature.name == "symmetric" for each in normal.items)
    atoms = [node.function for node in form.all_nodes()]
    atoms += [each.feature.atom for each in normal.items]
    shapes = [atom.shape for atom in atoms if isinstance(atom, Spectral)]
    require(symmetric or shapes)
    shape = (isqrt(size), isqrt(size)) if symmetric else shapes[0]
    require(shape[0] * shape[1] == size and all(each == shape for each in shapes))
    whole, order = _Groups(np.zeros(size, int), np.zeros(size), 2.0), min(shape)
    values, summed = _identity(order), algebra.row_vector(np.ones(order))

    def leaf(node: Node, arg: Argument, operator: Operator) -> Form:
        rule = node.function
        if _exponent(node) == 2:
            return entrywise(Square(), values).mapped(summed).mapped(whole.powers(arg, operator))
        require(node.size == 1)
        if rule.is_euclidean_norm:
            scaled = whole.norms(arg, np.zeros(len(arg.entries), int))
            return apply_function(rule, 1, values).mapped(scaled).mapped(operator)
        require(isinstance(rule, Spectral))
        assert isinstance(rule, Spectral)
        singular, inner = rule.singular, rule.inner
        scale, shift = float(arg.scale[0]), float(arg.shift[0])
        require(np.array_equal(arg.entries, np.arange(size)) and (arg.scale == scale).all())
        require(np.array_equal(arg.shift, shift * np.eye(*shape).ravel()))
        require(not shift if singular else symmetric)
        moved = (values * (abs(scale) if singular else scale)).shifted(shift)
        # Only an even function is smooth in singular values, so it can take eigenvalues too.
        require(inner.flat_at_zero or not singular)
        if isinstance(inner, Separable):
            return apply_function(inner, order, moved).mapped(summed).mapped(operator)
        return apply_function(inner, 1, moved).mapped(operator)

    restated = _restated(form, leaf)
    (entries, block), *others = blocks_of(normal)
    require(not others and np.array_equal(entries, np.arange(size)[None]))
    found = spectrum_block(block, shape, symmetric)
    require(found)
    assert found is not None
    inner = NormalForm.free(order)
    inner.lower = np.maximum(found.lower[0], -np.inf if symmetric else 0.0)
    inner.upper = found.upper[0]
    inner.simple.curvature += whole.constant(normal.simple.curvature)
    for role, features in (("penalty", found.penalties), ("constraint", found.constraints)):
        for feature in features:
            single = role == "penalty" and isinstance(feature.atom, Separable)
            flat = feature.map(lambda array: np.broadcast_to(array[0], order))
            group = None if single else np.zeros(order, int)
            inner.items.append(Item(role, flat, np.arange(order), group))
    spectral = derive(restated, inner)
    return EigenvalueMap(spectral, order) if symmetric else SingularValueMap(spectral, shape)

"""The compiled form of an expression: affine in x and in the outputs of convex atoms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, Array, Numbers, clean_sum, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.operators import Operator, Select
from cvxunify.functions.base import Function
from cvxunify.functions.separable import Separable, clip_to_nonnegative


@dataclass(frozen=True, eq=False)
class Node:
    """A convex atom. Its arguments are read as `size` rows, each of which gives one output."""

    function: Function
    args: tuple[Form, ...]
    size: int

    def as_form(self) -> Form:
        return Form(None, {self: algebra.diagonal(1.0, self.size)}, np.zeros(self.size))

    @property
    def on_affine_args(self) -> bool:
        return not any(arg.nodes for arg in self.args)

    @cached_property
    def smooth(self) -> bool:
        smooth_here = self.function.smooth or self._keeps_off_zero()
        return smooth_here and all(map(self._is_smooth_in, self.args))

    @cached_property
    def nonnegative_args(self) -> list[int]:
        starts = np.cumsum([0, *(arg.size // self.size for arg in self.args)]).tolist()
        positive = range(starts[-1])[self.function.positive] if self.function.steep else ()
        return [i for i, start in enumerate(starts[:-1]) if start in positive]

    def _joined(self, args: Sequence[Array]) -> Array:
        """It forgives a solver's noise at the edge of a domain. Scalars see to that themselves."""
        if self.function.steep and self.function.curve is None:
            inside = self.nonnegative_args
            args = [clip_to_nonnegative(a) if i in inside else a for i, a in enumerate(args)]
        return args[0] if len(args) == 1 else np.hstack(args)

    def value(self, *args: Array) -> Array:
        return self.function.value(self._joined(args))

    def partials(self, *args: Array) -> list[Any]:
        """For each argument, the derivative of a row's output in that row's entries; or, where
        outputs share entries, the whole Jacobian as a sparse matrix."""
        whole = self.function.subgradient(self._joined(args))
        return [whole] if len(args) == 1 else np.hsplit(whole, [args[0].shape[1]])

    def _keeps_off_zero(self) -> bool:
        """Whether this is a norm like ‖(x, 1)‖, whose rows each have a constant entry."""
        arg = self.args[0]
        if not self.function.kinks_only_at_zero or arg.nodes or arg.linear is None:
            return False
        if arg.size == self.size or not arg.offset.any():
            return False
        fixed = (arg.linear.apply(probe(arg.linear.shape[1])) == 0) & (arg.offset != 0)
        return bool(fixed.reshape(self.size, -1).any(axis=1).all())

    def _is_smooth_in(self, arg: Form) -> bool:
        return _is_smooth_off_zero(arg) if self.function.flat_at_zero else arg.smooth

    def rows(self, index: Array) -> Form:
        """The first argument, for the given outputs."""
        return self._rows_of(self.args[0], index)

    def sides(self, index: Array) -> Form:
        """For a function with `sides`, the entries that each of these outputs is the largest of."""
        rows = self.rows(index)
        each = [rows * k if k else Form.constant(np.zeros(rows.size)) for k in self.function.sides]
        order = np.arange(len(each) * rows.size).reshape(len(each), -1).T
        return stack(each).select(order) if len(each) > 1 else each[0]

    def args_for(self, index: Array) -> list[Form]:
        """For ascending outputs."""
        return [a if len(index) == self.size else self._rows_of(a, index) for a in self.args]

    def _rows_of(self, arg: Form, index: Array) -> Form:
        width = arg.size // self.size
        return arg.select((index[:, None] * width + np.arange(width)).ravel())


@dataclass(frozen=True, eq=False)
class Form:
    """linear(x) + Σ nodes[node](output of node) + offset, flattened in row-major order."""

    linear: Operator | None
    nodes: dict[Node, Operator]
    offset: Array

    @staticmethod
    def constant(values: Numbers) -> Form:
        return Form(None, {}, np.ravel(values).astype(float, copy=False))

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def is_constant(self) -> bool:
        return self.linear is None and not self.nodes

    @cached_property
    def smooth(self) -> bool:
        return all(node.smooth for node in self.nodes)

    def at(self, x: Array, known: dict[Node, Array] | None = None) -> Array:
        """For a value now and then; a `Tape` is for many. `known` gathers the nodes' outputs."""
        known = {} if known is None else known
        value = self.offset if self.linear is None else self.offset + self.linear.apply_once(x)
        for node, operator in self.nodes.items():
            if node not in known:
                args = (arg.at(x, known).reshape(node.size, -1) for arg in node.args)
                known[node] = node.value(*args)
            value = value + operator.apply(known[node])
        return value

    def mapped(self, operator: Operator) -> Form:
        if algebra.is_identity(operator):
            return self
        return Form(
            self.linear and algebra.compose(operator, self.linear),
            {node: algebra.compose(operator, inner) for node, inner in self.nodes.items()},
            operator.apply(self.offset) if self.offset.any() else np.zeros(operator.shape[0]),
        )

    def select(self, index: Array, scale: Numbers = 1.0) -> Form:
        return self.mapped(Select(index.ravel(), scale, self.size))

    def __mul__(self, scale: float | Array) -> Form:
        return self.mapped(algebra.diagonal(scale, self.size))

    def __neg__(self) -> Form:
        return self * -1.0

    def __add__(self, other: Form) -> Form:
        return total([self, other])

    def __sub__(self, other: Form) -> Form:
        return total([self, -other])

    def shifted(self, by: Numbers) -> Form:
        return Form(self.linear, self.nodes, self.offset + by)

    def as_node(self) -> tuple[Node, Select] | None:
        """The node and the selection of its outputs, if this form is nothing else."""
        if self.linear is not None or len(self.nodes) != 1 or self.offset.any():
            return None
        ((node, operator),) = self.nodes.items()
        selection = algebra.as_selection(operator)
        return None if selection is None else (node, selection)

    def split_at_kinks(self) -> tuple[Form, Form]:
        """Its smooth part, and the rest."""
        smooth = {node: operator for node, operator in self.nodes.items() if node.smooth}
        kinked = {node: operator for node, operator in self.nodes.items() if not node.smooth}
        return Form(self.linear, smooth, self.offset), Form(None, kinked, np.zeros(self.size))

    def weights(self) -> dict[Node, Array]:
        """For a scalar form, the coefficients of each node's outputs."""
        return {node: operator.adjoint(np.ones(1)) for node, operator in self.nodes.items()}

    def all_nodes(self) -> list[Node]:
        """Every node below this form, each after those that it depends on."""
        return nodes_below([self])


def nodes_below(forms: Iterable[Form]) -> list[Node]:
    ordered: dict[Node, None] = {}

    def visit(form: Form) -> None:
        for node in form.nodes:
            if node not in ordered:
                for arg in node.args:
                    visit(arg)
                ordered[node] = None

    for form in forms:
        visit(form)
    return list(ordered)


def _is_smooth_off_zero(form: Form) -> bool:
    """A p-norm is flat in an entry that is 0, so it hides the kinks of norms inside it."""
    inner = form.as_node()
    if inner is None or not inner[0].function.kinks_only_at_zero:
        return form.smooth
    if isinstance(inner[0].function, Separable):
        return all(arg.smooth for arg in inner[0].args)
    return _is_smooth_off_zero(inner[0].args[0])


def total(forms: Iterable[Form]) -> Form:
    forms = list(forms)
    linear = [form.linear for form in forms if form.linear is not None]
    by_node: dict[Node, list[Operator]] = {}
    for form in forms:
        for node, operator in form.nodes.items():
            by_node.setdefault(node, []).append(operator)
    offsets = [form.offset for form in forms if form.offset.any()]
    return Form(
        algebra.add(linear) if linear else None,
        {node: algebra.add(operators) for node, operators in by_node.items()},
        # Offsets may be as large as time stamps, so they lose no more than adding them does.
        clean_sum(offsets or [forms[0].offset], (len(offsets) - 1) * EPS / 2),
    )


def stack(forms: Sequence[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    starts = np.cumsum([0] + [form.size for form in forms]).tolist()
    height, nothing = starts[-1], np.zeros(1)
    joined = total(
        Form(
            form.linear and algebra.placed(form.linear, start, height),
            {node: algebra.placed(op, start, height) for node, op in form.nodes.items()},
            nothing,
        )
        for form, start in zip(forms, starts, strict=False)
    )
    return Form(joined.linear, joined.nodes, np.concatenate([form.offset for form in forms]))


def apply_function(function: Function, size: int, *args: Form) -> Form:
    return Node(function, args, size).as_form()

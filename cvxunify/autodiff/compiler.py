"""Compiles a CVXPY tree, once, into a `Form` on the flat vector."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, all_finite
from cvxunify.autodiff import algebra
from cvxunify.autodiff.affine_atoms import AFFINE_ATOMS, as_form, by_probing, positions
from cvxunify.autodiff.fallback import Fallback
from cvxunify.autodiff.forms import Form, apply_function, stack
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.nonlinear_atoms import NONLINEAR_ATOMS
from cvxunify.autodiff.operators import Sandwich, Select, dense
from cvxunify.autodiff.perspective import Perspective
from cvxunify.autodiff.quantum import QuantumRelativeEntropy
from cvxunify.autodiff.registration import FunctionAtom
from cvxunify.autodiff.trees import Expression, describe, has_parameters, parameter_value
from cvxunify.autodiff.usage import pruned
from cvxunify.cvxpy_internals import is_opaque, kind
from cvxunify.errors import ModelError
from cvxunify.memo import Memo

T = TypeVar("T")


class BadData(ModelError):
    """NaN, infinite or complex data; the caller knows which term to name."""


class Compiler:
    """Remembers each subtree, and reuses those of an `earlier` compiler that still occur."""

    def __init__(
        self, layout: Layout, earlier: "Compiler | None" = None, recurs: bool = False
    ) -> None:
        """It `recurs` if there will be a later one, for other values of the parameters."""
        self.layout, self._keeps_nan = layout, False
        self.memo: Memo = Memo(earlier.memo if earlier else None, is_on=recurs)
        self._done: dict[int, tuple[Expression, Any]] = {}
        self._earlier = earlier._done if earlier else {}
        self._pruned: dict[Form, Form] = {}

    def once(self, root: Any, name: Hashable, make: Callable[[], T]) -> T:
        """What is made of an expression or a constraint. Later compilers reuse it, unless that has
        parameters."""
        if not self.memo.is_on:
            return make()
        known = self.memo.recall(name, [root], lambda: None if has_parameters(root) else make())
        return make() if known is None else known

    def assign(self, values: dict[int, Array], dependent: list[Expression]) -> None:
        """Give some parameters, by their `id`, these values. `dependent` is what uses them."""
        self._pruned = {}
        for node in dependent:
            self._done.pop(id(node), None)
            if id(node) in values:
                self._done[id(node)] = node, _checked(values[id(node)].copy(), False)

    def form(self, expression: Expression, allow_infinite: bool = False) -> Form:
        """A steep atom loses its unused outputs, since 0·∞ would spoil the others."""
        form = self.whole_form(expression, allow_infinite)
        if not any(node.function.steep for node in form.all_nodes()):
            return form
        if form not in self._pruned:
            self._pruned[form] = pruned(form)
        return self._pruned[form]

    def whole_form(self, expression: Expression, allow_infinite: bool = False) -> Form:
        try:
            with np.errstate(all="ignore"):
                return as_form(self._compiled(expression, allow_infinite))
        except BadData as error:
            raise ModelError(f"{describe(expression)} contains {error}") from None

    def _compiled(self, node: Expression, allow_infinite: bool) -> Any:
        """A `Form`, or the value of a constant."""
        key = id(node)
        if key not in self._done:
            self._done[key] = self._earlier.get(key) or (node, self._compile(node, allow_infinite))
        return self._done[key][1]

    def _compile(self, node: Expression, allow_infinite: bool) -> Any:
        if isinstance(node, cp.Variable):
            selection = Select(self.layout.indices([node]), 1.0, self.layout.size)
            return Form(selection, {}, np.zeros(node.size))
        if isinstance(node, (cp.Constant, cp.Parameter)):
            return _checked(parameter_value(node), allow_infinite, self._keeps_nan)
        if node.size == 0:
            return np.zeros(node.shape)
        if is_opaque(node):
            return self._fallback(node, node.variables())
        name = kind(node)
        if name == "mulexpression":
            scaled = self._around_diagonal(node) or self._times_diagonal(node)
            if scaled is not None:
                return scaled
        try:
            args = [self._compiled(arg, allow_infinite) for arg in node.args]
        except BadData:
            if self._keeps_nan or not (name.endswith("index") and node.is_affine()):
                raise
            return self._without_missing_data(node, allow_infinite)
        if not any(isinstance(arg, Form) for arg in args):
            return _checked(_constant_value(node, args), allow_infinite, self._keeps_nan)
        if isinstance(node, FunctionAtom):
            return node.compiled(args[0])
        lowering = AFFINE_ATOMS.get(name) or NONLINEAR_ATOMS.get(name)
        if lowering is None and node.is_atom_affine():
            lowering = by_probing
        form = lowering(node, args) if lowering else self._fallback(node, node.args)
        return form.offset.reshape(node.shape) if form.is_constant else form

    def _without_missing_data(self, selection: Expression, allow_infinite: bool) -> Any:
        """As in CVXPY, entries that an index leaves out may be NaN."""
        lenient = Compiler(self.layout)
        lenient._keeps_nan = True
        if not isinstance(found := lenient._compiled(selection, True), Form):
            return _checked(found, allow_infinite)
        linear = found.linear
        if linear is not None and not all_finite(linear.adjoint(np.ones(found.size))):
            linear = algebra.from_data(_checked(linear.matrix(), False))
        return Form(linear, found.nodes, _checked(found.offset, allow_infinite))

    def _around_diagonal(self, product: Expression) -> Form | None:
        """A @ diag(v) @ B, however it is bracketed."""
        first, last = product.args
        factors = [*first.args, last] if kind(first) == "mulexpression" else [first, *last.args]
        nested = "mulexpression" in (kind(first), kind(last))
        if not nested or any(factor.ndim != 2 for factor in factors):
            return None
        if kind(factors[1]) != "diag_vec" or factors[1].k != 0:
            return None
        left, vector, right = (
            self._compiled(each, False) for each in (factors[0], factors[1].args[0], factors[2])
        )
        if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
            return None
        return vector.mapped(Sandwich(left.T, right)) if isinstance(vector, Form) else None

    def _times_diagonal(self, product: Expression) -> Form | None:
        """A @ diag(v) and diag(v) @ A scale columns or rows, without the square matrix."""
        for side, factor in enumerate(product.args):
            other = product.args[1 - side]
            if kind(factor) == "diag_vec" and factor.k == 0 and other.ndim in (1, 2):
                vector, data = self._compiled(factor.args[0], False), self._compiled(other, False)
                if isinstance(vector, Form) and isinstance(data, np.ndarray):
                    scales_rows = data.ndim > 1 and side == 0
                    index = positions((vector.size, 1) if scales_rows else (vector.size,))
                    return vector.select(np.broadcast_to(index, data.shape), data.ravel())
        return None

    def _fallback(self, node: Expression, inputs: list[Expression]) -> Form:
        convex = node.is_convex() if is_opaque(node) else node.is_atom_convex()
        sign = 1.0 if convex else -1.0
        forms = [as_form(self._compiled(source, False)) for source in inputs]
        padding = -sum(form.size for form in forms) % node.size
        joined = stack([*forms, Form.constant(np.zeros(padding))])
        rule = _EXACT_FALLBACKS.get(kind(node), Fallback)
        return apply_function(rule(node, inputs, sign), node.size, joined) * sign


_EXACT_FALLBACKS: dict[str, Callable[[Expression, list[Expression], float], Fallback]] = {
    "quantum_rel_entr": QuantumRelativeEntropy,
    "perspective": partial(Perspective, compile=lambda layout, f: Compiler(layout).form(f)),
}


def _constant_value(atom: Expression, args: list[Any]) -> Any:
    keeps_sparse = ("transpose", "negexpression", "mulexpression", "multiply", "index")
    if kind(atom) not in keeps_sparse and not kind(atom).endswith("_wrap"):
        args = [dense(arg) for arg in args]
    value = atom.numeric(args)
    if sparse.issparse(value) and value.shape == atom.shape:
        return value
    return np.reshape(dense(value), atom.shape)


def _checked(value: Any, allow_infinite: bool, allow_nan: bool = False) -> Any:
    if np.iscomplexobj(value):
        raise BadData(
            "complex data. Pass a cp.Problem to cvxunify.solve, or use real and imaginary parts."
        )
    if sparse.issparse(value) and value.ndim == 2:
        value = value if value.format in ("csr", "csc") else value.tocsr()
        value = value.astype(float, copy=False)
        entries = value.data
    else:
        value = np.asarray(dense(value), dtype=float)
        entries = value.ravel(order="K")
    if not (allow_nan or all_finite(entries)) and (not allow_infinite or np.isnan(entries).any()):
        raise BadData("NaN or infinite data. Remove or replace those entries.")
    return value

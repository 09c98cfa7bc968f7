"""CVXPY's own values of some expressions, as `.value` gives them but without setting a variable."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.nonlinear_atoms import has_whole_line_domain
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import has_true_value, kind

_FAILURES = ValueError, np.linalg.LinAlgError, MemoryError  # as for the eigenvalues of NaN

_Call = tuple[int, Callable[[list[Any]], Any], list[int]]  # the places of its result and arguments


class Numeric:
    """The trees as one list of calls, each after those of its arguments. It holds no value of a
    parameter."""

    def __init__(self, layout: Layout, roots: Sequence[Expression]) -> None:
        self._layout = layout
        self._places: dict[int, int] = {}
        self._constants: dict[int, Any] = {}
        self._count = count()
        self._leaves: list[tuple[int, Expression]] = []
        self._calls: list[_Call] = []
        self._roots = [(id(root), self._place(root), root.size) for root in roots]
        # Calls on constants alone are made once.
        moving, fixed, self._moving_calls = {place for place, _ in self._leaves}, [], []
        for call in self._calls:
            if moving.isdisjoint(call[2]):
                fixed.append(call)
            else:
                moving.add(call[0])
                self._moving_calls.append(call)
        _run(fixed, self._constants)

    def _new(self, constant: Any) -> int:
        self._constants[place := next(self._count)] = constant
        return place

    def _call(self, function: Callable[[list[Any]], Any], args: list[int]) -> int:
        self._calls.append((place := next(self._count), function, args))
        return place

    def _place(self, node: Expression) -> int:
        if id(node) not in self._places:
            name = kind(node)
            if isinstance(node, cp.Constant):
                place = self._new(node.value)
            elif isinstance(node, cp.Variable | cp.Parameter):
                self._leaves.append((place := next(self._count), node))
            elif not (has_true_value(node) and node.size):
                place = self._new(np.full(node.shape, np.nan))
            else:
                is_product = name == "mulexpression" and node.ndim == 2
                args = [self._factor(arg) if is_product else self._place(arg) for arg in node.args]
                has_edge = name in ("power", "xexp") and not node.is_constant()
                place = self._call(partial(_in_domain, node) if has_edge else node.numeric, args)
            self._places[id(node)] = place
        return self._places[id(node)]

    def _factor(self, node: Expression) -> int:
        """A dense diagonal matrix could take more memory than the whole solve."""
        if kind(node) == "diag_vec" and not node.k:
            return self._call(_sparse_diagonal, [self._place(node.args[0])])
        return self._place(node)

    def at(
        self, x: Array, parameters: dict[int, Any], jitter: Callable[[Any], Any] | None = None
    ) -> dict[int, Array]:
        """Flat arrays by the roots' ids, with NaN where CVXPY has no value. `parameters` has values
        by id, and `jitter` is applied to each dense intermediate result."""
        values = dict(self._constants)
        for place, leaf in self._leaves:
            if isinstance(leaf, cp.Variable):
                found = x[self._layout.span(leaf)].reshape(leaf.shape)
            else:
                found = parameters.get(id(leaf), leaf.value)
            values[place] = jitter(found) if jitter and not sparse.issparse(found) else found
        _run(self._calls if jitter else self._moving_calls, values, jitter)
        return {key: _flat(values.get(place, np.nan), size) for key, place, size in self._roots}


def _run(
    calls: list[_Call], values: dict[int, Any], jitter: Callable[[Any], Any] | None = None
) -> None:
    """A call that fails leaves no value, which makes those after it fail too."""
    for place, function, args in calls:
        try:
            found = function([values[i] for i in args])
            values[place] = jitter(found) if jitter and not sparse.issparse(found) else found
        except (*_FAILURES, KeyError):
            values.pop(place, None)


def _flat(value: Any, size: int) -> Array:
    try:
        flat = np.asarray(value if type(value) is np.ndarray else dense(value), float).ravel()
        return flat if len(flat) == size else np.broadcast_to(flat, size)
    except _FAILURES:
        return np.full(size, np.nan)


def _sparse_diagonal(args: list[Any]) -> Any:
    return sparse.diags_array(np.ravel(dense(args[0])), format="csr")


def _in_domain(atom: Expression, args: list[Any]) -> Any:
    """The formulas of x³ and x·eˣ go on below 0, where the atoms do not. An affine argument is
    then outside the domain, and the conic form takes any other for 0."""
    if kind(atom) == "xexp" or (atom.p.value > 1 and not has_whole_line_domain(atom.p.value)):
        given = dense(args[0])
        args = [np.where(given < 0, np.nan if atom.args[0].is_affine() else 0.0, given)]
    return atom.numeric(args)

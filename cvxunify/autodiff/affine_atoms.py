"""Affine atoms, by name. Each takes the atom and its compiled arguments, and gives a `Form`.

A constant argument arrives as its dense or sparse value.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, compact
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, stack, total
from cvxunify.autodiff.operators import Entries, Implicit, Product, Select, dense
from cvxunify.errors import ModelError

Lowering = Callable[[Any, list[Any]], Form]


def positions(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def as_form(arg: Any) -> Form:
    return arg if isinstance(arg, Form) else Form.constant(dense(arg))


def broadcast(atom: Any, args: list[Any]) -> list[Form]:
    """Every argument as a form of the atom's own shape."""
    return [
        as_form(arg)
        if source.size == atom.size
        else as_form(arg).select(np.broadcast_to(positions(source.shape), atom.shape))
        for source, arg in zip(atom.args, args, strict=True)
    ]


def reduced_rows(shape: tuple[int, ...], axis: Any, order: Any = "C") -> Array:
    """Positions in an array, with one row for each output of a reduction along `axis`."""
    index = positions(shape)
    if axis is None or not shape:
        return index.reshape(1, -1, order=order)
    axes = np.atleast_1d(axis).tolist()
    axes = axes[::-1] if order == "F" else axes
    width = int(np.prod([shape[a] for a in axes]))
    return np.moveaxis(index, axes, range(-len(axes), 0)).reshape(-1, width)


def sum_rows(form: Form, rows: Array) -> Form:
    owners = np.repeat(np.arange(len(rows)), rows.shape[1])
    return form.mapped(Entries(owners, rows.ravel(), np.ones(rows.size), (len(rows), form.size)))


def _rearrange(atom: Any, args: list[Any]) -> Form:
    """Atoms that only move entries: running them on the entries' numbers shows where each goes."""
    numbered, start = [], 1
    for source in atom.args:
        numbered.append(positions(source.shape) + start)
        start += source.size
    origin = np.ravel(atom.numeric(numbered)).astype(int)
    joined = stack([as_form(arg) for arg in args])
    if origin.all():
        return joined.select(origin - 1)
    filled = np.flatnonzero(origin)
    shape = (atom.size, joined.size)
    return joined.mapped(Entries(filled, origin[filled] - 1, np.ones(len(filled)), shape))


def _index(atom: Any, args: list[Any]) -> Form:
    """Entries of a variable cost only their own number, since a loop may take each in turn."""
    form, shape = args[0], atom.args[0].shape
    if form.nodes or not isinstance(form.linear, Select):
        return _rearrange(atom, args)

    def picked(values: Array) -> Array:
        return np.ravel(atom.numeric([values.reshape(shape)]))

    scale = form.linear.scale
    scale = picked(scale) if isinstance(scale, np.ndarray) and scale.ndim else scale
    selection = Select(picked(form.linear.index), scale, form.linear.shape[1])
    return Form(selection, {}, picked(form.offset))


def _split_constant(args: list[Any]) -> tuple[Any, Form, int]:
    """The constant factor of a product, the other factor, and that one's position."""
    if isinstance(args[0], Form) and isinstance(args[1], Form):
        raise ModelError(
            "A product of two expressions that both contain variables is not convex by CVXPY's "
            "rules. Use cp.quad_form, cp.sum_squares or cp.square instead."
        )
    side = 0 if isinstance(args[0], Form) else 1
    return args[1 - side], args[side], side


def _multiply(atom: Any, args: list[Any]) -> Form:
    factor, form, side = _split_constant(args)
    if form.size != atom.size:
        form = form.select(np.broadcast_to(positions(atom.args[side].shape), atom.shape))
    scaled: Form = form * compact(np.broadcast_to(dense(factor), atom.shape).ravel())
    return scaled


def _divide(atom: Any, args: list[Any]) -> Form:
    if isinstance(args[1], Form) or not dense(args[1]).all():
        raise ModelError(
            "An expression divides by zero or by a variable. Divide by non-zero constants only; "
            "cp.inv_pos and cp.quad_over_lin divide by a variable."
        )
    return _multiply(atom, [args[0], 1 / dense(args[1])])


def _matmul(atom: Any, args: list[Any]) -> Form:
    data, form, side = _split_constant(args)
    shape, on_left = atom.args[side].shape, side == 1
    if not shape or not data.shape:
        return _multiply(atom, args)
    if len(shape) > 2 or data.ndim > 2:
        return _batched_matmul(atom, dense(data), form, on_left)
    if data.ndim == 1:
        data = dense(data)[None] if on_left else dense(data)[:, None]
    if len(shape) == 1 or shape[1 if on_left else 0] == 1:
        return form.mapped(algebra.from_data(data if on_left else data.T))
    return form.mapped(Product(data, shape, on_left))


def _batched_matmul(atom: Any, data: Array, form: Form, on_left: bool) -> Form:
    """A sum over the shared axis of an entrywise product."""
    index = positions(atom.args[1 if on_left else 0].shape)
    left, right = (data, index) if on_left else (index, data)
    left, right = np.atleast_2d(left), right[:, None] if right.ndim == 1 else right
    left, right = np.broadcast_arrays(left[..., None, :], right.swapaxes(-1, -2)[..., None, :, :])
    data, index = (left, right) if on_left else (right, left)
    return sum_rows(form.select(index, data.ravel()), reduced_rows(index.shape, -1))


def _kron(atom: Any, args: list[Any]) -> Form:
    data, form, side = _split_constant(args)
    shape, data = atom.args[side].shape, dense(data)

    def kron(of_variable: Array, of_data: Array) -> Array:
        return np.kron(of_variable, of_data) if side == 0 else np.kron(of_data, of_variable)

    index = kron(positions(shape), np.ones(data.shape, int))
    return form.select(index, kron(np.ones(shape), data).ravel())


def _convolve(atom: Any, args: list[Any]) -> Form:
    from scipy import signal  # it takes as long to import as CVXPY does

    data, form, _ = _split_constant(args)
    taps = dense(data).ravel()
    back = partial(signal.convolve, in2=taps[::-1], mode="valid")
    return form.mapped(Implicit(partial(signal.convolve, in2=taps), back, (atom.size, form.size)))


def _cumsum(atom: Any, args: list[Any]) -> Form:
    flat = atom.axis is None or not atom.shape
    shape, axis = ((atom.size,), 0) if flat else (atom.shape, atom.axis)
    operator = Implicit(
        lambda x: x.reshape(shape).cumsum(axis),
        lambda y: np.flip(np.flip(y.reshape(shape), axis).cumsum(axis), axis),
        (atom.size, atom.size),
    )
    operator.is_recurrence = True
    return as_form(args[0]).mapped(operator)


def _trace(atom: Any, args: list[Any]) -> Form:
    diagonals = positions(atom.args[0].shape).diagonal(axis1=-2, axis2=-1)
    return sum_rows(args[0], diagonals.reshape(atom.size, -1))


def _linear_operator(atom: Any, args: list[Any]) -> Form:
    return as_form(args[0]).mapped(atom.compiled())


def by_probing(atom: Any, args: list[Any]) -> Form:
    """Any other affine atom: read its matrix off its values at the unit vectors."""
    at_zero = [
        np.zeros(source.shape) if isinstance(arg, Form) else dense(arg)
        for source, arg in zip(atom.args, args, strict=True)
    ]
    offset = np.ravel(atom.numeric(at_zero))
    terms = [Form.constant(offset)]
    for i, arg in enumerate(args):
        if isinstance(arg, Form):
            units = (np.eye(1, arg.size, j).reshape(at_zero[i].shape) for j in range(arg.size))
            images = (atom.numeric([*at_zero[:i], unit, *at_zero[i + 1 :]]) for unit in units)
            rows = sparse.vstack([sparse.csr_array((np.ravel(y) - offset)[None]) for y in images])
            terms.append(arg.mapped(algebra.entries_of(rows.T)))
    return total(terms)


_MOVE_ENTRIES = (
    "reshape transpose promote broadcast_to hstack vstack concatenate diag_vec diag_mat upper_tri"
)
_CHANGE_NOTHING = (
    "conj real psd_wrap nsd_wrap nonneg_wrap nonpos_wrap symmetric_wrap hermitian_wrap "
    "skew_symmetric_wrap named"
)

AFFINE_ATOMS: dict[str, Lowering] = {
    **dict.fromkeys(_MOVE_ENTRIES.split(), _rearrange),
    **dict.fromkeys(_CHANGE_NOTHING.split(), lambda atom, args: as_form(args[0])),
    "index": _index,
    "special_index": _index,
    "addexpression": lambda atom, args: total(broadcast(atom, args)),
    "negexpression": lambda atom, args: -as_form(args[0]),
    "imag": lambda atom, args: Form.constant(np.zeros(atom.size)),
    "sum": lambda atom, args: sum_rows(args[0], reduced_rows(atom.args[0].shape, atom.axis)),
    "trace": _trace,
    "multiply": _multiply,
    "divexpression": _divide,
    "mulexpression": _matmul,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "cumsum": _cumsum,
    "cvxunify.autodiff.matvec.matvec": _linear_operator,
}

"""Closed forms for matrices: restate the block for the spectrum, and use the rule for that."""

from dataclasses import replace
from math import isqrt

import numpy as np

from cvxunify.arrays import Array
from cvxunify.functions.separable import ABS, Separable
from cvxunify.functions.spectral import Spectral
from cvxunify.kernels.base import Kernel, Moved
from cvxunify.kernels.spectral import (
    MirrorOnEigenvalues,
    OnEigenvalues,
    OnSingularValues,
    Symmetrised,
)
from cvxunify.subproblem.closed.blocks import Block
from cvxunify.subproblem.closed.normal_form import Feature
from cvxunify.subproblem.closed.registry import kernel_for, register_closed_form
from cvxunify.subproblem.closed.vector_rules import per_row, separable_part


class _Spectrum:
    """Gathers the block that a matrix block amounts to for its `order` spectral values."""

    def __init__(self, rows: int, order: int) -> None:
        self.shape = (rows, order)
        self.lower, self.upper = np.full(self.shape, -np.inf), np.full(self.shape, np.inf)
        self.penalties: list[Feature] = []
        self.constraints: list[Feature] = []

    def spread(self, values: Array) -> Array:
        return np.broadcast_to(values, self.shape)

    def at_most(self, scale: Array, shift: Array, most: Array | float) -> None:
        """scale·λ + shift ≤ most for every value λ."""
        end = (most - shift) / scale + 0.0
        self.upper = np.where(scale > 0, np.minimum(self.upper, end), self.upper)
        self.lower = np.where(scale < 0, np.maximum(self.lower, end), self.lower)

    def add(self, feature: Feature, scale: Array, shift: Array, is_penalty: bool) -> bool:
        inner = feature.atom.inner
        own = replace(
            feature, name=inner.name, atom=inner, scale=self.spread(scale), shift=self.spread(shift)
        )
        if not is_penalty:
            if inner == ABS:
                self.constraints.append(replace(own, name="norm1"))
            else:
                for side in inner.sides:
                    self.at_most(side * scale, side * shift, feature.most)
            return bool(inner.sides and (feature.most >= inner.infimum).all())
        if inner == ABS:
            own = replace(
                own,
                scale=self.spread(np.ones(1)),
                shift=own.shift / scale,
                weight=own.weight * np.abs(scale),
            )
        if isinstance(inner, Separable):
            own = replace(own, weight=self.spread(own.weight))
            if inner.scalar.nonnegative_domain:
                self.at_most(-scale, -shift, 0.0)
        self.penalties.append(own)
        return True

    def block(self) -> Block | None:
        if (self.lower > self.upper).any():
            return None
        return Block(self.lower, self.upper, tuple(self.penalties), tuple(self.constraints))


def spectrum_block(block: Block, shape: tuple[int, int], symmetric: bool) -> Block | None:
    """The block for the eigenvalues if the matrix is symmetric, and else for singular values."""
    if block.has_box:
        return None
    if symmetric:
        return _of_eigenvalues(block, shape[0], True)
    return _of_singular_values(block, shape, np.zeros(block.lower.shape))


def _multiple_of_identity(rows: Array, order: int) -> Array | None:
    return rows[:, :1] if np.array_equal(rows, rows[:, :1] * np.eye(order).ravel()) else None


@register_closed_form
def symmetric_separable(block: Block) -> Kernel | None:
    entrywise = all(isinstance(feature.atom, Separable) for feature in block.penalties)
    names = [feature.name for feature in block.penalties]
    if not entrywise or not block.matches(names, ["symmetric"], box=True):
        return None
    order = isqrt(block.lower.shape[1])

    def flipped(rows: Array) -> Array:
        return rows.reshape(-1, order, order).swapaxes(1, 2).reshape(rows.shape)

    data = (a for f in block.penalties for a in (f.scale, f.shift, f.weight))
    if not all(np.array_equal(a, flipped(a)) for a in data):
        return None
    lower = np.maximum(block.lower, flipped(block.lower))
    upper = np.minimum(block.upper, flipped(block.upper))
    inner = separable_part(replace(block, lower=lower, upper=upper))
    return Symmetrised(inner, order) if inner and (lower <= upper).all() else None


@register_closed_form
def eigenvalues(block: Block) -> Kernel | None:
    features = block.penalties + block.constraints
    names = [feature.name for feature in features]
    on_eigenvalues = any(name in ("psd", "symmetric") or name.startswith("eigen") for name in names)
    if not on_eigenvalues or block.has_box or block.geometry not in ("euclidean", "eigen entropy"):
        return None
    order, symmetric = isqrt(block.lower.shape[1]), "symmetric" in names
    if names == ["symmetric"] and block.prox is None:
        return None
    spectrum = _of_eigenvalues(block, order, symmetric)
    if spectrum is None:
        return None
    if block.prox is None:
        inner = kernel_for(spectrum)
        return inner and OnEigenvalues(inner, order, symmetric)
    prox = replace(block.prox, name="entropy", atom=block.prox.atom.inner)
    inner = kernel_for(replace(spectrum, lower=np.maximum(spectrum.lower, 0.0), prox=prox))
    return MirrorOnEigenvalues(inner, order, True) if inner and symmetric else None


def _of_eigenvalues(block: Block, order: int, symmetric: bool) -> Block | None:
    spectrum = _Spectrum(len(block.lower), order)
    for position, feature in enumerate(block.penalties + block.constraints):
        is_penalty = position < len(block.penalties)
        if feature.name != "symmetric" and not _read(spectrum, feature, is_penalty, symmetric):
            return None
    return spectrum.block()


def _read(spectrum: _Spectrum, feature: Feature, is_penalty: bool, symmetric: bool) -> bool:
    order = spectrum.shape[1]
    if feature.name == "linear":
        trace = _multiple_of_identity(feature.scale, order)
        if trace is not None:
            spectrum.constraints.append(
                replace(feature, scale=spectrum.spread(trace), shift=np.zeros(spectrum.shape))
            )
        return trace is not None
    shift, scale = _multiple_of_identity(feature.shift, order), feature.scale[:, :1]
    if shift is None or per_row(feature.scale) is None or not scale.all():
        return False
    if feature.name == "psd":
        spectrum.at_most(-scale, -shift, 0.0)
        return True
    if feature.name == "norm2" and symmetric:
        own = replace(feature, scale=spectrum.spread(scale), shift=spectrum.spread(shift))
        (spectrum.penalties if is_penalty else spectrum.constraints).append(own)
        return True
    if not isinstance(feature.atom, Spectral):
        return False
    # A symmetric matrix has its eigenvalues, up to signs, as singular values.
    applies = feature.name.startswith("eigen") or (
        symmetric and feature.atom.shape == (order, order)
    )
    return applies and spectrum.add(feature, scale, shift, is_penalty)


@register_closed_form
def singular_values(block: Block) -> Kernel | None:
    features = block.penalties + block.constraints
    on_singular_values = features and all(f.name.startswith("singular") for f in features)
    if not on_singular_values or block.has_box or block.prox:
        return None
    shape, first = features[0].atom.shape, features[0]
    centre = -first.shift / first.scale
    spectrum = _of_singular_values(block, shape, centre)
    inner = None if spectrum is None else kernel_for(spectrum)
    if inner is None:
        return None
    kernel = OnSingularValues(inner, shape)
    return Moved(kernel, centre) if centre.any() else kernel


def _of_singular_values(block: Block, shape: tuple[int, int], centre: Array) -> Block | None:
    spectrum = _Spectrum(len(centre), min(shape))
    for position, feature in enumerate(block.penalties + block.constraints):
        if not feature.name.startswith("singular") or feature.atom.shape != shape:
            return None
        if per_row(feature.scale) is None:
            return None
        scale, is_penalty = np.abs(feature.scale[:, :1]), position < len(block.penalties)
        same_centre = np.array_equal(-feature.shift / feature.scale, centre)
        if not same_centre or not spectrum.add(feature, scale, 0 * scale, is_penalty):
            return None
    return spectrum.block()

"""One block with its kernel, and the linear and quadratic terms that are folded around it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, Array, Numbers, compact, is_exactly, pick, weighted_sum
from cvxunify.functions.separable import Separable
from cvxunify.kernels.base import Kernel, Moved
from cvxunify.kernels.separable import SeparableInBox
from cvxunify.kernels.simplex import Simplex
from cvxunify.subproblem.closed.blocks import Block
from cvxunify.subproblem.closed.normal_form import Feature, NoClosedForm, NormalForm
from cvxunify.subproblem.closed.registry import match

_JUST_INSIDE = 1 - 1e-13  # rounding in the mixture must not carry it back over the edge


def _by_rows(values: Array) -> Numbers:
    return compact(values[:, :1] if (values == values[:, :1]).all() else values)


def _varies_within_rows(values: Numbers) -> bool:
    return isinstance(values, np.ndarray) and values.shape[1] > 1


@dataclass(frozen=True)
class SolvedBlock:
    """A block with its kernel. d is metric·ω + ⟨tilt,x⟩ on it, where ω is the block's geometry,
    and Ψ is curvature·ω + ⟨linear,x⟩ + the block's penalties."""

    index: Array
    block: Block
    rule: str
    kernel: Kernel
    metric: Numbers
    tilt: Numbers
    curvature: Numbers
    linear: Numbers

    @staticmethod
    def of(index: Array, block: Block, normal: NormalForm) -> SolvedBlock:
        prox, simple = normal.prox, normal.simple
        metric, curvature = _by_rows(prox.curvature[index]), _by_rows(simple.curvature[index])
        uneven = _varies_within_rows(metric) or _varies_within_rows(curvature)
        found = match(block, uneven)
        if found is None:
            weights = ", with unequal quadratic weights" if uneven else ""
            raise NoClosedForm(f"no rule covers this combination: {block.describe()}{weights}")
        tilt, linear = compact(prox.linear[index]), compact(simple.linear[index])
        return SolvedBlock(index, block, *found, metric, tilt, curvature, linear)

    @cached_property
    def where(self) -> Any:
        flat = self.index.ravel()
        in_order = flat[-1] - flat[0] == len(flat) - 1 and (flat[1:] > flat[:-1]).all()
        return slice(int(flat[0]), int(flat[-1]) + 1) if in_order else flat

    @cached_property
    def _is_plain(self) -> bool:
        return all(is_exactly(each, 0.0) for each in (self.tilt, self.curvature, self.linear))

    @cached_property
    def _unit_metric(self) -> bool:
        return is_exactly(self.metric, 1.0)

    def rows(self, flat: Array) -> Array:
        own: Array = flat[self.where]
        return own.reshape(self.index.shape)

    def argmin(self, s: Array, prox: float, simple: float) -> tuple[Array, Array]:
        if self._is_plain:
            inverse = 1 / (prox * self.metric)
            z, mirror = self.kernel.mirror_prox(s * -inverse, simple * inverse)
            return z, mirror if self._unit_metric else self.metric * mirror
        inverse = 1 / (prox * self.metric + simple * self.curvature)
        v = s + simple * self.linear
        if not is_exactly(self.tilt, 0.0):
            v += prox * self.tilt
        v *= -inverse
        z, mirror = self.kernel.mirror_prox(v, simple * inverse)
        same = self._unit_metric and is_exactly(self.tilt, 0.0)
        return z, mirror if same else self.metric * mirror + self.tilt

    def value(self, x: Array) -> float:
        """Ψ on this block."""
        if isinstance(self.kernel, SeparableInBox):
            total = self.kernel.value(x)
        else:
            total = sum(_penalty(feature, x) for feature in self.block.penalties)
        if self._is_plain:
            return total
        prox = self.block.prox
        if not np.any(self.curvature):
            return total + float((self.linear * x).sum())
        omega = x * x / 2 if prox is None else prox.atom.scalar.value(x)
        return total + float((self.linear * x + self.curvature * omega).sum())

    def minimum(self, s: Array, slack: Array | None) -> float | None:
        if np.all(self.curvature > 0) and self.block.geometry != "-log":
            z = self.argmin(s, 0.0, 1.0)[0]
            gain = float(np.vdot(s, z))
            return gain + self.value(z) - 8 * EPS * float(np.abs((s + self.linear) * z).sum())
        if self.block.prox is not None and np.any(self.curvature):
            return None
        s = s if is_exactly(self.linear, 0.0) else s + self.linear
        kernel = self.kernel
        if slack is not None and isinstance(kernel, SeparableInBox) and kernel.curve is None:
            held = np.clip(s, *kernel.slope_range())
            s = np.where(np.abs(held - s) <= slack + 4 * EPS * np.abs(self.linear), held, s)
        return kernel.minimum(s)

    def reach(self, s: Array, anchor: Array) -> float:
        if np.all(self.curvature > 0):
            return 1.0
        there = self.kernel.excess(s + self.linear)
        if there is None or not (beyond := there > 0).any():
            return 1.0
        here = self.kernel.excess(anchor + self.linear)
        assert here is not None
        room = np.maximum(-here[beyond], 0.0)
        return float((room / (room + there[beyond])).min()) * _JUST_INSIDE

    @cached_property
    def rests_at_zero(self) -> bool:
        if self.block.prox is not None or not is_exactly(self.tilt, 0.0):
            return False
        if isinstance(self.kernel, SeparableInBox):
            return self.kernel.rests_at_zero()
        return isinstance(self.kernel, Simplex) or self._is_group_norm

    @property
    def _is_group_norm(self) -> bool:
        return self.rule == "group_norm" and not isinstance(self.kernel, Moved)

    def violations(self, x: Array, s: Array) -> Array:
        """For each entry, how hard the slope pulls it from 0; +∞ for those that must be kept."""
        if not self.rests_at_zero:
            return np.full(x.shape, np.inf)
        if isinstance(self.kernel, Simplex):
            s = s + self.linear + self.curvature * x
            level = (s * x).sum(axis=1, keepdims=True) / self.kernel.total
            return np.where((x != 0) | (len(x) > 1), np.inf, level - s)
        if self._is_group_norm:
            excess = np.asarray(self.kernel.excess(s + self.linear)).reshape(-1, 1)
            return np.broadcast_to(np.where(x.any(axis=1, keepdims=True), np.inf, excess), x.shape)
        assert isinstance(self.kernel, SeparableInBox)
        s, kernel = s + self.linear, self.kernel
        pull = np.maximum(
            np.where(kernel.upper > 0, -s, -np.inf), np.where(kernel.lower < 0, s, -np.inf)
        )
        return np.where(x != 0, np.inf, pull - kernel.total_weight)

    def restricted(self, kept: Array, renumbered: Array) -> SolvedBlock:
        """`kept` marks entries, and is constant along the rows of a group norm."""
        if kept.all():
            return replace(self, index=renumbered[self.index])
        by_rows = self._is_group_norm
        subset = np.flatnonzero(kept[:, 0]) if by_rows else (slice(None), np.flatnonzero(kept[0]))
        numbers = (self.metric, self.tilt, self.curvature, self.linear)
        numbers = tuple(
            pick(n, subset) if by_rows or _varies_within_rows(n) else n for n in numbers
        )
        block = self.block.subset(subset)
        is_simplex = isinstance(self.kernel, Simplex)
        found = (self.rule, self.kernel) if is_simplex else match(block, not by_rows)
        assert found is not None
        return SolvedBlock(renumbered[self.index[subset]], block, *found, *numbers)


def _penalty(feature: Feature, x: Array) -> float:
    if feature.name == "total variation":
        return weighted_sum(feature.scale[:, :-1], np.abs(np.diff(x)))
    if feature.name == "quadratic":
        return float(x[0] @ feature.atom.values @ x[0]) / 2
    argument = feature.scale * x + feature.shift
    if isinstance(feature.atom, Separable):
        return float((feature.weight * feature.atom.scalar.value(argument)).sum())
    return float(feature.weight[:, 0] @ feature.atom.value(argument))

"""A subproblem solver made of one kernel for each block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxunify.arrays import EPS, Array, Numbers, compact
from cvxunify.kernels.base import Composed
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import LocalForm, Solution
from cvxunify.subproblem.closed.blocks import blocks_of
from cvxunify.subproblem.closed.normal_form import NormalForm
from cvxunify.subproblem.closed.solved_block import SolvedBlock


class ClosedForm:
    """A subproblem solver made of one kernel for each block."""

    def __init__(
        self,
        size: int,
        blocks: list[SolvedBlock],
        constant: float,
        whole: Callable[[Array], float] | None,
    ) -> None:
        """`whole` is Ψ as compiled from the declaration, which does not rely on any rule."""
        self.size, self.blocks, self.constant, self._whole = size, blocks, constant, whole
        self.rules = tuple(dict.fromkeys(block.rule for block in blocks))
        self.rests_at_zero = any(block.rests_at_zero for block in blocks)
        self._single = len(blocks) == 1 and isinstance(blocks[0].where, slice)
        self._has_simple = whole is not None or any(
            each.block.penalties or np.any(each.linear) or np.any(each.curvature) for each in blocks
        )

    @cached_property
    def is_boxed(self) -> bool:
        ends = (end for each in self.blocks for end in (each.block.lower, each.block.upper))
        return any((np.isfinite(end) & (end != 0)).any() for end in ends)

    @cached_property
    def is_only_d(self) -> bool:
        """Whether Q is all of space and Ψ is linear."""
        blocks = (each.block for each in self.blocks)
        is_free = not any(b.has_box or b.penalties or b.constraints for b in blocks)
        return is_free and not any(np.any(each.curvature) for each in self.blocks)

    @cached_property
    def modulus(self) -> float:
        return min(float(np.min(each.curvature / each.metric)) for each in self.blocks)

    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        if self._single:
            block = self.blocks[0]
            z, mirror = block.argmin(slope.reshape(block.index.shape), prox, simple)
            return Solution(z.ravel(), mirror.ravel())
        z, mirror = np.empty(self.size), np.empty(self.size)
        for block in self.blocks:
            own, own_mirror = block.argmin(block.rows(slope), prox, simple)
            z[block.where], mirror[block.where] = own.ravel(), own_mirror.ravel()
        return Solution(z, mirror)

    def simple_value(self, x: Array) -> float:
        if self._whole is not None:
            return self._whole(x)
        if not self._has_simple:
            return self.constant
        return self.constant + sum(block.value(block.rows(x)) for block in self.blocks)

    def minimum(self, slope: Array, slack: Array | None = None) -> float | None:
        if self._whole is not None and self._is_strongly_convex:
            return self._minimum_by_step(slope)
        total = self.constant - 8 * EPS * abs(self.constant)
        for block in self.blocks:
            least = block.minimum(block.rows(slope), None if slack is None else block.rows(slack))
            if least is None:
                return None
            total += least
        return total

    @cached_property
    def _is_strongly_convex(self) -> bool:
        return self.modulus > 0 and all(each.block.prox is None for each in self.blocks)

    def _minimum_by_step(self, slope: Array) -> float:
        """The blocks hold ‖x − b‖² multiplied out, which loses its digits if b is large."""
        z, pull = self.argmin(slope, 0.0, 1.0).z, np.abs(slope)
        for each in self.blocks:
            pull[each.where] += np.abs(each.curvature * each.rows(z) + each.linear).ravel()
        value = self.simple_value(z)
        return float(slope.dot(z) + value - 8 * EPS * (pull.dot(np.abs(z)) + abs(value)))

    def differences(self, slope: Array) -> Array | None:
        """Where total variation or an order shares its entries with another function: the part
        of the slope that it balances, and NaN elsewhere."""
        found = None
        for block in self.blocks:
            if isinstance(block.kernel, Composed):
                found = np.full(self.size, np.nan) if found is None else found
                own = -(block.rows(slope) + block.linear)
                found[block.index] = own - block.kernel.first.prox(own, 1.0)
        return found

    def reach(self, slope: Array, anchor: Array) -> float:
        return min(block.reach(block.rows(slope), block.rows(anchor)) for block in self.blocks)

    def local_form(self, x: Array, slope: Array) -> LocalForm | None:
        lower, upper, slopes, curvature = np.empty((4, self.size))
        local = LocalForm(lower, upper, slopes, curvature, [])
        for block in self.blocks:
            rows = block.rows(x)
            smooth = block.linear + block.curvature * rows
            face = None if block.block.prox else block.kernel.face(rows, block.rows(slope) + smooth)
            if face is None:
                return None
            local.lower[block.index], local.upper[block.index] = face.lower, face.upper
            local.slope[block.index] = face.slope + smooth
            local.curvature[block.index] = block.curvature
            if face.normals is not None:
                local.equations.extend(zip(block.index, face.normals, strict=True))
        return local

    def with_metric(self, metric: Array) -> tuple[ClosedForm, Numbers]:
        blocks, used = [], np.empty(self.size)
        for block in self.blocks:
            own = block.rows(metric)
            own = own if block.kernel.entrywise_steps else own.mean(axis=1, keepdims=True)
            blocks.append(replace(block, metric=own))
            used[block.index] = own
        return ClosedForm(self.size, blocks, self.constant, self._whole), compact(used)

    def working_set(self, x: Array, slope: Array, least: int) -> tuple[Array, ClosedForm]:
        violations = np.empty(self.size)
        for block in self.blocks:
            violations[block.where] = block.violations(block.rows(x), block.rows(slope)).ravel()
        count = min(max(least, int(np.isposinf(violations).sum()) + least // 4), self.size)
        cutoff = np.partition(violations, -count)[-count]
        kept = violations > cutoff
        ties = violations == cutoff
        # Whole groups tie by design; so may very many empty columns, which need not all come.
        if cutoff > 0 or any(len(b.index) > 1 or b.rule == "group_norm" for b in self.blocks):
            kept |= ties
        else:
            kept |= ties & (ties.cumsum() <= count - kept.sum())
        renumbered = kept.cumsum() - 1
        blocks = [b.restricted(b.rows(kept), renumbered) for b in self.blocks if b.rows(kept).any()]
        columns = np.flatnonzero(kept)
        return columns, ClosedForm(len(columns), blocks, self.constant, None)


def solved_blocks(normal: NormalForm) -> list[SolvedBlock]:
    """Raises `NoClosedForm`."""
    return [SolvedBlock.of(index, block, normal) for index, block in blocks_of(normal)]

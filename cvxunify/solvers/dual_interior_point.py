"""The primal-dual interior-point method, on the dual of a subproblem.

Where the active set moves a row at a time, as for a convex curve, a semismooth Newton method takes
a hundred steps. This takes ten to twenty, from just inside the last multipliers. Each solves

    (I + W·ADAᵀ)Δu = r,

with the W and r of `barriers.py`, and x follows u by the base's closed form.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cvxunify.arrays import Array
from cvxunify.functions.separable import Separable
from cvxunify.kernels.dual.minimise import OnPath
from cvxunify.kernels.dual.newton_system import NewtonSystem
from cvxunify.kernels.dual.outer import Derivative, Epigraph, OfFunction, Outer, RankOne
from cvxunify.kernels.dual.problem import Dual, Point
from cvxunify.kernels.mirror_map import Stalled
from cvxunify.solvers.barriers import Block, Piecewise
from cvxunify.solvers.interior_point import Direction, predict_and_correct
from cvxunify.solvers.second_order import SecondOrder

_MOST_STEPS = 50
_UNIT = 10.0  # times the size of the start's rows and multipliers
_ROOM = 3e-3  # in units, at least: too much costs a step or two a decade, and too little dozens
_REGULARISATION = 1e-13
_PASSES = {False: 16, True: 24}  # first-order steps that a step's vector work is worth, by cones


def has_barrier(outer: Outer) -> bool:
    if isinstance(outer, Epigraph):
        return outer.is_second_order
    function = outer.function if isinstance(outer, OfFunction) else None
    if isinstance(function, Separable):
        return bool(function.scalar.dual_terms) and not function.steep
    return bool(function and function.is_euclidean_norm)


def central_path(dual: Dual, near: Point, doubt: float) -> Iterator[OnPath] | None:
    """None if a function has no barrier."""
    if not (dual.stack.is_explicit and all(map(has_barrier, dual.stack.outers))):
        return None
    return _Path(dual).iterates(near, doubt)


class _Path:
    def __init__(self, dual: Dual) -> None:
        self.dual, self.system = dual, NewtonSystem(dual)

    def _start(self, near: Point, doubt: float) -> None:
        """In units in which each row's own curvature is 1."""
        dual = self.dual
        scale = np.sqrt(dual.weights * dual.metric)
        size = float(np.sqrt(np.mean((scale * near.y) ** 2 + (dual.weights * near.u / scale) ** 2)))
        if not 0 < (size := _UNIT * size) < np.inf:
            raise Stalled
        self.to_v, self.to_u = scale / size, scale * size / dual.weights
        """From y, and to u."""
        for outer, span in dual.stack.each():
            if isinstance(outer, Epigraph):
                heights = span.start + outer.places[:, -1]
                self.to_v[heights] /= outer.inner_weights[:, 0]
                self.to_u[heights] /= outer.inner_weights[:, 0]
        u, v = near.u / self.to_u, self.to_v * near.y
        self.blocks = [self._block(outer, span, v) for outer, span in dual.stack.each()]
        for block in self.blocks:
            block.warm_start(u, v, max(doubt, _ROOM))

    def _block(self, outer: Outer, span: slice, v: Array) -> Block:
        rows, weights = span.start + outer.places, 1 / self.to_u[span]
        if isinstance(outer, Epigraph):
            return SecondOrder(rows[:, :-1], v, rows[:, -1], np.ones((outer.count, 1)))
        assert isinstance(outer, OfFunction)
        if not isinstance(outer.function, Separable):
            return SecondOrder(rows, v, None, weights[: outer.count, None])
        scalar = outer.function.scalar
        low, high = (slope * weights for slope in scalar.slopes)
        softness = scalar.dual_terms[0] * self.to_v[span] / weights
        block = Piecewise(np.arange(span.start, span.stop), low, high, softness, 0 * weights, v)
        block.regularisation = _REGULARISATION
        return block

    def _point(self) -> Point:
        u = np.zeros(len(self.to_u))
        for block in self.blocks:
            block.add_multipliers(u)
        if not (point := self.dual.at(u * self.to_u)).is_finite:
            raise Stalled
        return point

    def iterates(self, near: Point, doubt: float) -> Iterator[OnPath]:
        self._start(near, doubt)
        point, has_cones = self._point(), any(isinstance(b, SecondOrder) for b in self.blocks)
        gap = self._complementarity()
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_STEPS):
                seconds = self._step(point, gap)
                point, gap = self._point(), self._complementarity()
                yield OnPath(point, gap, seconds, seconds + _PASSES[has_cones] * self.dual.seconds)

    def _complementarity(self) -> float:
        return sum(block.complementarity(0.0) for block in self.blocks)

    def _step(self, point: Point, gap: float) -> float:
        blocks, to_u, to_v = self.blocks, self.to_u * self.dual.weights, self.to_v
        D, is_diagonal = self.dual.diagonal(point)
        if not is_diagonal:
            raise Stalled
        v, diagonal, root = to_v * point.y, np.zeros(len(to_v)), np.sqrt(to_u * to_v)
        by_block = [block.linearise(v, diagonal) for block in blocks]
        ranks = [each for own in by_block for each in own]
        rank_ones = [
            RankOne(rows, vectors * root[rows] * np.sqrt(abs(rates))[:, None], np.sign(rates[0]))
            for rows, vectors, rates in ranks
        ]
        W = Derivative(diagonal * root**2, rank_ones)
        solve = self.system.factored(paired := self.system.paired(W), W, D)

        def direction(rhs: Array, more: list[Array], final: bool) -> Direction:
            right = rhs.copy()
            for (rows, vectors, _), own in zip(ranks, more, strict=True):
                right[rows] += vectors * own[:, None]
            dv = -to_v * solve(to_u * right)
            combined = [
                own + rates * (vectors * dv[rows]).sum(axis=1)
                for (rows, vectors, rates), own in zip(ranks, more, strict=True)
            ]
            return dv, rhs + diagonal * dv, combined

        predict_and_correct(blocks, by_block, len(v), gap, direction)
        return paired.seconds(W)

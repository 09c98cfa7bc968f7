"""A subproblem solver that works on the dual, starting from the last step's multipliers."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, Array, largest
from cvxunify.autodiff.forms import nodes_below
from cvxunify.autodiff.parts import diagonal_quadratic
from cvxunify.autodiff.program.assembly import entries_in
from cvxunify.errors import NoMinimiser
from cvxunify.functions.spectral import Spectral
from cvxunify.kernels.dual.minimise import EXACT_GAP, Allowed, Barrier, Memory, Minimisation, OnPath
from cvxunify.kernels.dual.outer import OfFunction, Outer
from cvxunify.kernels.dual.problem import Dual, Point
from cvxunify.kernels.dual.stack import Block, Stack
from cvxunify.kernels.mirror_map import Stalled
from cvxunify.linalg.costs import DECOMPOSITION, ENTRY, FLOP, ROW
from cvxunify.methods.objective import Piece, Pieces
from cvxunify.methods.setting import Solution
from cvxunify.modeling.lower_models.pieces import ExpressionPiece
from cvxunify.modeling.summands import joint_form
from cvxunify.solvers.dual_interior_point import central_path, has_barrier
from cvxunify.subproblem.closed.normal_form import NoClosedForm
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.conic.generic import GenericSolver
from cvxunify.subproblem.derived.solver import Derived
from cvxunify.subproblem.dual.bases import Splitting, bare_splitting, splittings
from cvxunify.subproblem.dual.blocks import PieceBlocks, blocks_of_piece
from cvxunify.subproblem.program.lowered import KnownRows

_OVERHEAD = 1e-3  # seconds in a step, beside the iterations
_LONGEST_BACKOFF = 256  # steps that go straight to the next way, after repeated stalls
_CONIC_SOLVES, _ALWAYS_ALLOWED = 3, 0.02  # the most that a step may cost, and seconds more
_WITHOUT_ALTERNATIVE = 300.0  # times that
_OVERWHELMING = 3.0  # times the slope without multipliers: such a warm start has to prove itself


def _kind(outer: Outer) -> Hashable:
    """Blocks of one kind have the same multipliers."""
    owner = outer.function if isinstance(outer, OfFunction) else getattr(outer, "inner", outer)
    return owner, outer.count, outer.width


class _HasKinks(Exception):
    """The base does, which an interior-point method cannot follow. It carries the latest u."""


class _Way:
    """One splitting, with what it has learnt."""

    def __init__(self, splitting: Splitting, barrier: Barrier) -> None:
        self.splitting, self.memory = splitting, Memory(barrier)
        self.multipliers: dict[Hashable, Array] = {}
        self.latest: dict[Hashable, Array] = {}
        """The same by the kind of block."""
        self.stack: tuple[list[Hashable], Stack] | None = None
        self.backoff = self.next_backoff = 0
        self.was_expensive = False
        """Whether its latest step took over half of its budget."""
        self.refusals = 0
        """How often its kinks have kept the interior-point method from finishing a step."""

    def remember(self, u: Array) -> None:
        assert self.stack is not None
        keys, stack = self.stack
        self.multipliers = {key: u[own] for key, own in zip(keys, stack.places, strict=True)}


def _refusal(u: Array) -> Iterator[OnPath]:
    """Raises only once Newton's method has had its turn."""
    yield from ()
    raise _HasKinks(u)


class DualSteps:
    """Raises `NoClosedForm` if some term or constraint can be neither a block nor in the base."""

    def __init__(
        self, generic: GenericSolver, closed: ClosedForm | Derived | None, must_succeed: bool
    ) -> None:
        """`closed` is a closed form for all but the pieces, if there is one."""
        self.generic, self.specification = generic, generic.specification
        forms = [rows.form for rows in self.specification.feasible.rows]
        nodes = nodes_below([joint_form(self.specification.simple), *forms])
        must_succeed |= any(node.function.native and not node.function.conic for node in nodes)
        self._patience = _WITHOUT_ALTERNATIVE if must_succeed else 1.0
        self._splittings = splittings(
            replace(self.specification, feasible=generic.domains.beyond_barriers)
        )
        first = next(self._splittings) if closed is None else Splitting(closed, [], [], [])
        self._ways = [_Way(first, self._central_path)]
        self.rules = tuple(dict.fromkeys((*first.base.rules, "multipliers")))
        self.holds_entries = not (isinstance(first.base, ClosedForm) and first.base.is_only_d)
        """Whether Q or Ψ has bounds or kinks, which can take up a slope."""
        self._pieces: dict[Hashable, PieceBlocks] = {}
        self._last: _Way | None = None
        self.steps, self.seconds = 0, 0.0
        """So far; the seconds by estimate."""
        self.conic_seconds = self._conic_seconds(0, 0)
        """An estimate from below, for the latest step by a conic solver."""
        self.exact_gap = EXACT_GAP

    def _each_way(self) -> Iterator[_Way]:
        yield from self._ways
        with suppress(NoClosedForm):
            for splitting in self._splittings:
                if splitting.terms or splitting.constraints:
                    self._ways.append(_Way(splitting, self._central_path))
                    yield self._ways[-1]

    def argmin(
        self, slope: Array, prox: float, simple: float, pieces: Pieces, allowed: Allowed | None
    ) -> Solution | None:
        """None if it has stalled. Raises `NoClosedForm` for a piece that is no block."""
        size, known = len(slope), self._pieces
        self.steps, self.seconds = self.steps + 1, self.seconds + _OVERHEAD
        self._pieces = {p.key: known.get(p.key) or blocks_of_piece(p, size) for _, p in pieces}
        for way in self._each_way():
            if way.backoff > 0:
                way.backoff -= 1
                continue
            try:
                with np.errstate(all="ignore"):
                    try:
                        found = self._by(way, slope, prox, simple, pieces, allowed)
                    except _HasKinks as refusal:
                        way = self._without_kinks(way, *refusal.args)
                        found = self._by(way, slope, prox, simple, pieces, allowed)
            except Stalled:
                found = None
            if found is None or way.was_expensive:
                way.backoff = way.next_backoff if self._patience == 1 else 0
                way.next_backoff = min(2 * way.next_backoff + 1, _LONGEST_BACKOFF)
            else:
                way.next_backoff = max(way.next_backoff - 1, 0)  # a stall costs many successes
            if found is not None:
                return found
        self.seconds += self.conic_seconds
        self._last = None
        return None

    def _without_kinks(self, way: _Way, u: Array) -> _Way:
        """The first refusal may be due to a cold start, so only the second is for good."""
        assert self._bare is not None
        way.remember(u)
        way.memory, way.refusals = Memory(self._central_path), way.refusals + 1
        if way.refusals > 1:
            self._ways[self._ways.index(way)] = self._bare
        return self._bare

    @cached_property
    def _bare(self) -> _Way | None:
        if self._squares_of_d is None or (found := bare_splitting(self.specification)) is None:
            return None
        way = _Way(found, central_path)
        way.memory.newton_seconds = np.inf
        return way

    def _central_path(self, dual: Dual, near: Point, doubt: float) -> Iterator[OnPath] | None:
        path = central_path(dual, near, doubt)
        if path and dual.known_diagonal is None and self._bare and self._bare not in self._ways:
            blocks = (*self._bare.splitting.terms, *self._bare.splitting.constraints)
            if all(has_barrier(block.outer) for block in blocks):
                return _refusal(near.u)
        return path

    @property
    def step_seconds(self) -> float:
        return self.seconds / self.steps

    def known_multipliers(self) -> KnownRows:
        """Those of Ψ's terms and of the constraints in the latest step, for a weight of 1."""
        found: dict[Hashable, Array] = {}
        if (way := self._last) is not None:
            _, terms, constraints, _ = way.splitting
            for kind, blocks in (("term", terms), ("constraint", constraints)):
                for i, (outer, _, _, owners) in enumerate(blocks):
                    if (u := way.multipliers.get((kind, i))) is not None:
                        by_rows = (outer.rows(u) * outer.weights[:, None]).ravel()
                        found |= {owner: sign * by_rows[places] for owner, places, sign in owners}
        return found

    @cached_property
    def _squares_of_d(self) -> tuple[Array, Array] | None:
        return diagonal_quadratic(joint_form(self.specification.prox), self.specification.size)

    def _by(
        self,
        way: _Way,
        slope: Array,
        prox: float,
        simple: float,
        pieces: Pieces,
        allowed: Allowed | None,
    ) -> Solution:
        base, terms, constraints, nodes = way.splitting
        if not simple and any(node.function.steep for node in nodes):  # 0·Ψ still has its domain
            raise Stalled
        every: list[tuple[Hashable, Block, float]] = [
            *((("term", i), block, simple) for i, block in enumerate(terms) if simple),
            *((("constraint", i), block, simple or prox) for i, block in enumerate(constraints)),
        ]
        for weight, piece in pieces:
            own = self._pieces[piece.key]
            if (like_d := self._as_multiple_of_d(piece)) is not None:
                prox, slope = prox + weight * like_d[0], slope + weight * like_d[1]
            else:
                slope = slope if own.slope is None else slope + weight * own.slope
                every += [((piece.key, i), block, weight) for i, block in enumerate(own.blocks)]
        if not every:
            found = base.argmin(slope, prox, simple)
            return found._replace(multipliers=[p.multiplier_at(found.z) for _, p in pieces])

        def minimiser(tilted: Array) -> tuple[Array, Array]:
            try:
                return base.argmin(tilted, prox, simple)[:2]
            except (NoMinimiser, Stalled):
                return tilted + np.inf, tilted

        keys, blocks, factors = map(list, zip(*every, strict=True))
        if way.stack is None or way.stack[0] != keys:
            way.stack = keys, Stack(blocks, len(slope))
        else:
            way.stack[1].is_reused = True
        stack = way.stack[1]
        dual = Dual(stack, factors, slope, minimiser, prox, self._base_seconds(base))
        dual.is_separable = base.rules == ("separable",)
        start = self._start(dual, way, keys, blocks)
        d = self._squares_of_d
        diagonal = dual.diagonal(start)[0] if d is None else 1 / (prox * d[0])
        dual.choose_metric(diagonal)
        if d is not None and isinstance(base, ClosedForm) and base.is_only_d:
            dual.known_diagonal = diagonal
        entries = stack.A.size + sum(entries_in(each, by_cvxpy=True) for each in stack.operators)
        self.conic_seconds = self._conic_seconds(entries, stack.height)
        is_nested = isinstance(base, Derived) and base.iterative  # and so its cost is a poor guess
        budget = _CONIC_SOLVES * self.conic_seconds + (0.0 if is_nested else _ALWAYS_ALLOWED)
        budget *= self._patience
        run = Minimisation(dual, way.memory, self.exact_gap, allowed, budget, self.generic.deadline)
        try:
            point, gap = run.from_start(start)
        finally:
            self.seconds += run.spent
        way.was_expensive = run.spent > run.budget - budget / 2
        way.remember(point.u)
        way.latest = {_kind(b.outer): way.multipliers[k] for k, b in zip(keys, blocks, strict=True)}
        self._last = way
        multipliers = [self._multiplier(piece, way, point) for _, piece in pieces]
        box = self.generic.domains.box if way.memory.barrier is central_path else None
        z = point.z.copy() if box is None else point.z.clip(box.lower, box.upper)
        return Solution(z, point.mirror, multipliers, gap.value)

    def _as_multiple_of_d(self, piece: Piece) -> tuple[float, Array] | None:
        """If a piece is a multiple of a quadratic d and some slope, it joins the base."""
        own, d = piece.squares if isinstance(piece, ExpressionPiece) else None, self._squares_of_d
        if own is None or d is None or np.ptp(ratios := own[0] / d[0]) > 4 * EPS * ratios[0]:
            return None
        return float(ratios[0]), own[1] - ratios[0] * d[1]

    def _start(self, dual: Dual, way: _Way, keys: list[Hashable], blocks: list[Block]) -> Point:
        """A new piece starts where the latest one like it has ended."""
        guesses = []
        for key, (outer, *_) in zip(keys, blocks, strict=True):
            u = way.multipliers.get(key, way.latest.get(_kind(outer)))
            guesses.append(outer.start() if u is None else u)
        warm = dual.at(dual.stack.spread(guesses))
        if warm.is_finite and largest(warm.slope) <= _OVERWHELMING * largest(dual.slope):
            return warm
        # Multipliers of a far larger problem would have to lose all of their digits first.
        cold = dual.at(dual.stack.spread([block.outer.start() for block in blocks]))
        if warm.is_finite and (not cold.is_finite or dual.rise(cold, warm) > 0):
            return warm
        if not cold.is_finite:
            raise Stalled
        return cold

    def _multiplier(self, piece: Piece, way: _Way, point: Point) -> Any:
        own = self._pieces[piece.key]
        if isinstance(piece, ExpressionPiece) and piece.form.smooth:
            return point.z
        found = [way.multipliers[piece.key, i] for i in range(len(own.blocks))]
        if isinstance(piece, ExpressionPiece):
            rows = [b.outer.rows(u).ravel() for b, u in zip(own.blocks, found, strict=True)]
            sizes = [
                node.args[0].size for node in piece.form.nodes if node.function.can("conjugate")
            ]
            return rows if sizes == list(map(len, rows)) else None
        u = np.concatenate(found)
        return u if own.order is None else u[own.order]

    def _base_seconds(self, base: ClosedForm | Derived) -> float:
        passes = 1 if base.rules == ("separable",) else 4
        if isinstance(base, Derived):
            passes = 40 if base.iterative else 8
        seconds = passes * (2e-5 + ROW * self.specification.size / 2)
        if any("values" in rule or "spectr" in rule for rule in base.rules):
            seconds += sum(2 * DECOMPOSITION * (order**3 + 3e4) for order, _ in self._orders)
        return seconds

    @cached_property
    def _orders(self) -> list[tuple[int, int]]:
        """Of the matrices that are decomposed, and of their cones."""
        specification = self.specification
        nodes = joint_form(specification.simple + specification.prox).all_nodes()
        shapes = [n.function.shape for n in nodes if isinstance(n.function, Spectral)]
        orders = [rows.order for rows in specification.feasible.rows if rows.order]
        return [(max(shape), sum(shape)) for shape in shapes] + [(n, n) for n in orders]

    def _conic_seconds(self, entries: float, height: int) -> float:
        """From below, since it leaves out the fill of a factorisation."""
        entries, rows = entries + self.specification.size, height + self.specification.size
        cones = sum(
            min(FLOP * (n * n / 2) ** 3, 200 * DECOMPOSITION * n**3) for _, n in self._orders
        )
        return float(2e-3 + 15 * (150 * ENTRY * entries + 60 * ROW * rows + cones))

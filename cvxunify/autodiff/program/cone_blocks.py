"""Cone programs as blocks that share the columns of x, so that s and the weights are only data."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.trees import Constraint, Expression, identity, substitute, variables_in
from cvxunify.cvxpy_internals import (
    UnexpectedInternals,
    objective_offset,
    variable_columns,
    with_traits_of,
)
from cvxunify.errors import ModelError, NotCompiled
from cvxunify.process_state import without_warnings

Triples = tuple[Array, Array, Array]
_NO_ENTRIES: Triples = np.zeros(0, int), np.zeros(0, int), np.zeros(0)


@dataclass(frozen=True)
class Cones:
    """Clarabel's cones, in the order of their rows."""

    zero: int = 0
    nonneg: int = 0
    soc: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()

    def heights(self) -> list[int]:
        triangles = sum(order * (order + 1) // 2 for order in self.psd)
        return [self.zero, self.nonneg, sum(self.soc), triangles, 3 * self.exp, 3 * len(self.power)]

    def __add__(self, other: Cones) -> Cones:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Cones(*(a + b for a, b in pairs))


@dataclass(frozen=True, eq=False)
class ConeBlock:
    """The function x ↦ min ½ξᵀPξ + ⟨c,ξ⟩ + constant subject to b − Aξ ∈ cones, where ξ is x and
    then the block's own variables. `c` is given for all of ξ."""

    A: Triples
    b: Array
    cones: Cones
    c: Array
    constant: float = 0.0
    P: Triples = _NO_ENTRIES


def constant_block(size: int, constant: float, holds: bool = True) -> ConeBlock:
    """A constant, on everything or on the empty set."""
    b = np.zeros(0) if holds else np.array([-1.0])
    return ConeBlock(_NO_ENTRIES, b, Cones(nonneg=len(b)), np.zeros(size), constant)


class StandIns:
    """Fresh variables without attributes, so that compiling neither sees nor sets the user's."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.variables = [cp.Variable(variable.shape) for variable in layout.variables]
        pairs = list(zip(layout.variables, self.variables, strict=True))
        self._plain = {identity(old): new for old, new in pairs}
        self._with_traits = {identity(old): with_traits_of(old, new) for old, new in pairs}

    def flat(self) -> Expression:
        return cp.hstack([cp.vec(variable, order="C") for variable in self.variables])

    def rewritten(self, node: Any) -> Any:
        # A constraint that states a trait must not be told that it already holds.
        affine = isinstance(node, cp.Constraint) and all(arg.is_affine() for arg in node.args)
        return substitute(node, self._plain if affine else self._with_traits)

    def problem(self, objective: Expression, constraints: Sequence[Constraint]) -> Any:
        """Of trees that are already rewritten. Opaque atoms keep their variables, so tie those."""
        left = [v for v in variables_in(objective, *constraints) if v in self.layout]
        ties = [variable == self._plain[identity(variable)] for variable in left]
        return cp.Problem(cp.Minimize(objective), [*constraints, *ties])


def compile_block(
    layout: Layout, source: Expression, constraints: Sequence[Constraint], quadratic: bool = True
) -> ConeBlock:
    stand_ins = StandIns(layout)
    objective = stand_ins.rewritten(cp.Constant(0.0) + source)
    problem = stand_ins.problem(objective, [stand_ins.rewritten(c) for c in constraints])
    if not problem.variables():
        holds = all(constraint.value() for constraint in constraints)
        return constant_block(layout.size, float(objective.value), holds)
    with without_warnings():
        try:
            options = {"use_quad_obj": quadratic}
            data, _, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options)
        except NotImplementedError:  # its quadratic route misses some atoms, such as cumsum
            if not quadratic:
                raise
            return compile_block(layout, source, constraints, quadratic=False)
        except ModelError:
            raise
        except ValueError as error:  # as it does on log(1 - sum_squares(x))
            raise NotCompiled(f"CVXPY cannot compile the subproblem ({error}).") from error
    try:
        return _read_block(data, objective_offset(inverse), stand_ins)
    except (KeyError, AttributeError, IndexError, ValueError) as error:
        raise UnexpectedInternals from error


def _read_block(data: dict[str, Any], constant: float, stand_ins: StandIns) -> ConeBlock:
    layout, starts, dims = stand_ins.layout, variable_columns(data), data["dims"]
    cones = Cones(
        dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
    )
    A, b, costs = sparse.coo_array(data["A"]), np.array(data["b"], dtype=float), data["c"]
    if wide := getattr(dims, "pnd", ()):
        rows, links, exponents = _as_trees(wide, sum(cones.heights()))
        A = sparse.block_diag([A, -sparse.eye_array(links)], format="csr")[rows].tocoo()
        b, costs = np.append(b, np.zeros(links))[rows], np.append(costs, np.zeros(links))
        cones += Cones(power=exponents)
    column = np.full(len(costs), -1)
    for old, new in zip(layout.variables, stand_ins.variables, strict=True):
        if new.id in starts:
            own = layout.indices([old]).reshape(old.shape).ravel(order="F")
            column[starts[new.id] : starts[new.id] + old.size] = own
    extra = column < 0
    column[extra] = layout.size + np.arange(extra.sum())
    c = np.zeros(layout.size + extra.sum())
    c[column] = costs
    if sum(cones.heights()) != len(b):
        raise UnexpectedInternals
    # Rows like x ≤ ∞ become 0 ≤ 1, and rows like x ≤ −∞ become 0 ≤ −1.
    endless = np.isinf(b)
    b[endless], kept = np.sign(b[endless]), ~endless[A.row]
    P = sparse.coo_array(data.get("P", (len(column), len(column))))
    quadratic = (column[P.row], column[P.col], P.data)
    entries = (A.row[kept], column[A.col[kept]], A.data[kept])
    return ConeBlock(entries, b, cones, c, constant, quadratic)


def _as_trees(wide: Any, start: int) -> tuple[Array, int, tuple[float, ...]]:
    """Power cones of any width, from row `start` on, as three-dimensional ones. Every solver has
    those, and Clarabel panics on the others. It returns the rows to take, where those past the end
    stand for new variables, the number of these, and the exponents."""
    height = start + sum(len(weights) + 1 for weights in wide)
    rows, exponents, links = list(range(start)), [], 0
    for weights in wide:
        level = deque(enumerate(map(float, weights), start))
        if len(level) == 1:
            level *= 2
        while len(level) > 1:
            (left, first), (right, second) = level.popleft(), level.popleft()
            above = height + links if level else start + len(weights)
            rows += left, right, above
            exponents.append(first / (first + second))
            links += bool(level)
            level.append((above, first + second))
        start += len(weights) + 1
    return np.array(rows), links, tuple(exponents)


class ConeProgram:
    """Blocks side by side. The objective weighs each block by a number given at each solve."""

    def __init__(self, size: int, blocks: Sequence[ConeBlock]) -> None:
        self.size, self.blocks = size, list(blocks)
        self.cones = sum((block.cones for block in blocks), Cones())
        extras = np.cumsum([0] + [len(block.c) - size for block in blocks])
        self.width = size + int(extras[-1])
        self._own = [slice(size + extras[i], size + extras[i + 1]) for i in range(len(blocks))]
        kinds = np.concatenate([np.repeat(np.arange(6), block.cones.heights()) for block in blocks])
        row_of = np.empty(len(kinds), int)
        row_of[np.argsort(kinds, kind="stable")] = np.arange(len(kinds))
        self.rows = np.split(row_of, np.cumsum([len(block.b) for block in blocks])[:-1])
        self.b = np.empty(len(kinds))
        self.b[row_of] = np.concatenate([block.b for block in blocks])
        triples = [
            (self.rows[i][block.A[0]], self._placed(i, block.A[1]), block.A[2])
            for i, block in enumerate(blocks)
        ]
        rows, columns, values = map(np.concatenate, zip(*triples, strict=True))
        self.A = sparse.csc_matrix((values, (rows, columns)), shape=(len(kinds), self.width))
        self.quadratic_blocks = [i for i, block in enumerate(blocks) if len(block.P[2])]
        self._has_cost = [bool(block.c.any()) for block in blocks]

    def _placed(self, i: int, columns: Array) -> Array:
        return np.where(columns < self.size, columns, columns + (self._own[i].start - self.size))

    @cached_property
    def transposed(self) -> Any:
        return self.A.T

    def linear_term(self, slope: Array, weights: Sequence[float]) -> Array:
        c = np.zeros(self.width)
        c[: self.size] = slope
        for block, own, weight, costs in zip(
            self.blocks, self._own, weights, self._has_cost, strict=True
        ):
            if costs:
                c[: self.size] += weight * block.c[: self.size]
                c[own] = weight * block.c[self.size :]
        return c

    def quadratic_term(self, weights: Sequence[float]) -> Any:
        """Its sparsity pattern is the same for all positive weights."""
        triples = [_NO_ENTRIES]
        for i in self.quadratic_blocks:
            rows, columns, values = self.blocks[i].P
            triples.append((self._placed(i, rows), self._placed(i, columns), weights[i] * values))
        rows, columns, values = map(np.concatenate, zip(*triples, strict=True))
        return sparse.csc_matrix((values, (rows, columns)), shape=(self.width, self.width))

    def gradient_of_block(self, i: int, xi: Array, y: Array, weight: float) -> Array:
        """The (sub)gradient of block i's function at x, read off the optimality conditions."""
        block = self.blocks[i]
        rows, columns, values = block.A
        pull = np.bincount(columns, values * y[self.rows[i][rows]], len(block.c)) / weight
        rows, columns, values = block.P
        pull = pull + np.bincount(rows, values * xi[self._placed(i, columns)], len(block.c))
        return np.asarray(pull + block.c)[: self.size]

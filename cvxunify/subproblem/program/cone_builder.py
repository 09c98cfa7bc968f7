"""A program as a conic solver wants it: around a centre, in given units, and in standard cones."""

from __future__ import annotations

from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, Numbers, largest, triangle_places, triangle_scales
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.program.assembly import from_triples
from cvxunify.autodiff.program.cone_blocks import ConeBlock, Cones, compile_block
from cvxunify.functions.cones import RESTING, Affine, Use, fixed
from cvxunify.solvers.equilibration import Scaling

_MOST_SLACK = 10.0  # a row with more is scaled down, or it would set the solver's scale
# The cost of leaving a bound or a kink, beside the other costs, beyond which it changes nothing
# but the solver's accuracy.
_LARGEST_COST = 1e4


def side_by_side(count: int, *parts: Affine) -> Affine:
    """`count` cones, each with its share of every part in turn."""
    widths = [len(part) // count for part in parts]
    places = np.split(np.arange(count * sum(widths)).reshape(count, -1), np.cumsum(widths), axis=1)
    placed = [part.into(own, count * sum(widths)) for part, own in zip(parts, places, strict=False)]
    return sum(placed[1:], placed[0])


@cache
def _entropy_block(order: int) -> ConeBlock:
    matrix = cp.Variable((order, order), symmetric=True)
    return compile_block(Layout([matrix]), -cp.von_neumann_entr(matrix), [], quadratic=False)


def expanded(units: Scaling, centre: Array, settled: bool) -> Expanded:
    cones = ConeBuilder(units, centre, settled)
    for term in units.program.terms:
        term.function.cones(Use(cones, term))
    return cones.finished()


class ConeBuilder:
    """Gathers the rows, cones and costs that the functions of a program state."""

    def __init__(self, units: Scaling, centre: Array, settled: bool) -> None:
        """The centre is `settled` if it is a solver's answer, whose sizes mean something."""
        self.units, self.centre, self.settled = units, centre, settled
        self.v = units.program.image(centre)
        self.width = len(self.v)
        self._costs: list[tuple[Affine, Array]] = []
        self._squares: list[Affine] = []
        self._rows: dict[str, list[Affine]] = {
            k: [] for k in ("zero", "nonneg", "soc", "psd", "exp", "power")
        }
        self._sizes: dict[str, list[Any]] = {"soc": [], "psd": [], "power": []}

    def entries(self, index: Array) -> Affine:
        own = index.ravel()
        return Affine(np.arange(len(own)), own, self.units.rows[own], self.v[own])

    def new(self, count: int) -> Affine:
        own, self.width = np.arange(count), self.width + count
        return Affine(own, own + (self.width - count), np.ones(count), np.zeros(count))

    def cost(self, rows: Affine, resting: Any = False) -> None:
        self._costs.append((rows, np.full(len(rows), resting & self.settled)))

    def cost_squares(self, rows: Affine) -> None:
        """Each row has to hold one variable."""
        self._squares.append(rows)
        self.cost(rows * (2 * rows.constant))

    def zero(self, rows: Affine) -> None:
        self._rows["zero"].append(rows)

    def nonnegative(self, rows: Affine) -> None:
        self._rows["nonneg"].append(rows / np.maximum(rows.constant / _MOST_SLACK, 1.0))

    def second_order(self, height: Affine, *vectors: Affine) -> None:
        self._rows["soc"].append(rows := side_by_side(len(height), height, *vectors))
        self._sizes["soc"] += [len(rows) // len(height)] * len(height)

    def rotated(self, first: Affine, second: Affine, vectors: Affine) -> None:
        """first·second ≥ ‖vectors‖²."""
        self.second_order(first + second, first - second, vectors * 2.0)

    def exponential(self, x: Affine, y: Affine, z: Affine) -> None:
        self._rows["exp"].append(side_by_side(len(x), x, y, z))

    def power(self, x: Affine, y: Affine, z: Affine, alpha: Numbers) -> None:
        if np.all(alpha == 0.5):
            return self.rotated(x, y, z)
        self._sizes["power"] += np.broadcast_to(np.ravel(alpha), len(x)).tolist()
        return self._rows["power"].append(side_by_side(len(x), x, y, z))

    def semidefinite(self, matrices: Affine, order: int) -> None:
        """Their symmetric parts."""
        count, size = len(matrices) // order**2, order * (order + 1) // 2
        places = np.arange(count)[:, None, None] * size + triangle_places(order)
        scale = np.tile(triangle_scales(order).ravel(), count)
        self._rows["psd"].append((matrices * scale).into(places, count * size))
        self._sizes["psd"] += [order] * count

    def _block(self, rows: Affine, cones: Cones) -> None:
        """Rows that are laid out for these cones already."""
        ends = np.cumsum([0, *cones.heights()])
        for kind, start, end in zip(self._rows, ends, ends[1:], strict=False):
            own = (rows.rows >= start) & (rows.rows < end)
            triples = rows.rows[own] - start, rows.columns[own], rows.values[own]
            self._rows[kind].append(Affine(*triples, rows.constant[start:end]))
        for kind, sizes in self._sizes.items():
            sizes += getattr(cones, kind)

    def von_neumann(self, v: Affine, order: int) -> Affine:
        """Σ λ log λ of each matrix, by CVXPY's quadrature, which serves to propose a point."""
        block, count = _entropy_block(order), len(v) // order**2
        values = fixed(np.zeros(count))
        for i, index in enumerate(np.arange(len(v)).reshape(-1, order, order)):
            own = self.new(len(block.c))
            self.zero(own[np.arange(order**2)] - (v[index] + v[index.T]) / 2.0)
            rows = Affine(block.A[0], own.columns[block.A[1]], -block.A[2], block.b)
            self._block(rows, block.cones)
            values += (own * block.c).into(np.full(len(own), i), count)
        return values + block.constant

    def finished(self) -> Expanded:
        blocks = [rows for kind in self._rows.values() for rows in kind] or [fixed(np.zeros(0))]
        starts = np.cumsum([0, *map(len, blocks)])
        row = np.concatenate(
            [rows.rows + start for rows, start in zip(blocks, starts, strict=False)]
        )
        column, values, constant = (
            np.concatenate([getattr(rows, name) for rows in blocks])
            for name in ("columns", "values", "constant")
        )
        zero, nonneg, _, _, exp, _ = (sum(map(len, kind)) for kind in self._rows.values())
        sizes = {name: tuple(each) for name, each in self._sizes.items()}
        cones = Cones(zero, nonneg, sizes["soc"], sizes["psd"], exp // 3, sizes["power"])
        shape = len(constant), self.width
        slacks = self.units.program.memo(from_triples, row, column, values, shape)
        return Expanded(self.units, self.centre, cones, slacks, constant, *self._objective())

    def _objective(self) -> tuple[Array, Array, Array, float]:
        """The costs of δ, and the costs and curvatures of the other variables, with their unit."""
        units, program = self.units, self.units.program
        costs = np.zeros(self.width)
        curvatures = np.zeros(self.width)
        resting = np.zeros(self.width, bool)
        for rows, still in self._costs:
            costs += np.bincount(rows.columns, rows.values, self.width)
            resting[rows.columns] = still[rows.rows]
        for rows in self._squares:
            curvatures[rows.columns] += 2 * rows.values**2
        direct, box = program.c * units.columns, program.box
        room = np.where(direct > 0, self.centre - box.lower, box.upper - self.centre)
        held = (room <= RESTING * units.columns) & self.settled
        unit = max(largest(costs[~resting]), largest(direct[~held]), largest(curvatures))
        expensive = np.abs(np.concatenate([costs[resting], direct[held]]))
        unit = unit or float(expensive[expensive > 0].min(initial=np.inf))
        unit = unit if unit < np.inf else 1.0
        direct, costs = (
            (each / unit).clip(-_LARGEST_COST, _LARGEST_COST) for each in (direct, costs)
        )
        return direct, costs, curvatures / unit, unit


def _with_own_variables(matrix: Any, height: int) -> tuple[Any, Any]:
    """The map from z to the changes of v and the cones' variables, and its transpose."""
    own, width = np.arange(height - matrix.shape[0] + 1), matrix.shape[1]
    data = np.append(matrix.data, np.ones(own[-1])), np.append(matrix.indices, width + own[:-1])
    starts = np.append(matrix.indptr, matrix.nnz + own[1:])
    whole = sparse.csr_array((*data, starts), (height, width + own[-1]))
    return whole, whole.T


def _constraints(slacks: Any, matrix: Any) -> Any:
    return sparse.csc_matrix(-(slacks @ matrix))


def _quadratic(matrix: Any, curvatures: Array, size: int) -> Any:
    if not len(curved := np.flatnonzero(curvatures)):
        return sparse.csc_matrix((matrix.shape[1],) * 2)
    rows = matrix[curved]
    rows.data *= np.repeat(np.sqrt(curvatures[curved]), np.diff(rows.indptr))
    dense = 4 * rows.nnz > len(curved) * size > 10_000
    return sparse.csc_matrix((block := rows.toarray()).T @ block if dense else rows.T @ rows)


class Expanded:
    """Minimise ½zᵀPz + ⟨c,z⟩ with b − Az in the cones. z is δ, the change of ξ from the centre in
    its units, and then the cones' own variables."""

    def __init__(
        self,
        units: Scaling,
        centre: Array,
        cones: Cones,
        slacks: Any,
        constant: Array,
        *objective: Any,
    ) -> None:
        self._direct, self._costs, self._curvatures, unit = objective
        self.units, self.centre, self.cones, self.b = units.per(unit), centre, cones, constant
        self._slacks = slacks
        self.change_basis(units.matrix, self._direct, lambda z: z)

    def change_basis(self, matrix: Any, direct: Array, back: Any) -> None:
        """Solve for coordinates with this matrix and these costs, which `back` takes to δ."""
        memo, self._size, self._back = self.units.program.memo, matrix.shape[1], back
        self._map, self._transposed = memo(_with_own_variables, matrix, len(self._costs))
        self.A = memo(_constraints, self._slacks, self._map)
        self.P = memo(_quadratic, self._map, self._curvatures, self._size)
        self.c = self._transposed @ self._costs
        self.c[: self._size] += direct

    def orthogonalise(self, equations: Any) -> None:
        self.change_basis(
            sparse.csr_array(equations.Q), equations.covector(self._direct), equations.vector
        )

    def move(self, z: Array) -> Array:
        return np.asarray(self._back(z[: self._size]) * self.units.columns)

    def multipliers(self, z: Array | None, y: Array) -> Array:
        """The slope of the Lagrangian in v. Without z, for a ray of multipliers."""
        slope = -(self.units.program.memo(sparse.csr_array.transpose, self._slacks) @ y)
        if z is not None:
            slope += self._costs + self._curvatures * (self._map @ z)
        return np.asarray(slope[: len(self.units.rows)] * self.units.objective / self.units.rows)

"""The sizes in which a program is best measured. They affect only what can be proven, not what is.

They follow the data: restating a row, an entry of x or the objective in another unit, or moving
the origin, changes them to match.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, Array, largest, ragged_rows
from cvxunify.functions.separable import HINGE, NONPOSITIVE
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.linalg.normal_equations import NormalEquations
from cvxunify.proof.program import Program, Term

WELL_SCALED = 1e3  # solvers cope by themselves with data within this factor of 1
_WIDEST = 250.0  # in natural logarithms, so that a product of two units is still a float
# The weights of the hints beside that of a coefficient. The objective is the poorest guide, since
# a penalty may be of any size.
_BY_SIZE, _BY_COST, _BY_DEFAULT = 0.05, 1e-3, 1e-7
_OUTLIER = 5.0  # natural logarithms from the fit, beyond which a hint counts for less and less
_NOISE = 1e3 * EPS  # of a row's terms: a value below it is what rounding left of 0


@dataclass(frozen=True, eq=False)
class Scaling:
    """A unit for each entry of ξ, for each row and for the objective."""

    program: Program
    columns: Array
    rows: Array
    objective: float = 1.0
    is_fitting: bool = True
    """False for the user's own units, where the data are far from 1."""

    @cached_property
    def matrix(self) -> Any:
        """A in these units."""
        return self.program.memo(_in_units, self.program.A, self.columns, self.rows)

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(self.matrix)

    def per(self, objective: float) -> "Scaling":
        return self._with_same_matrix(Scaling(self.program, self.columns, self.rows, objective))

    def zoomed(self, factor: float) -> "Scaling":
        zoomed = Scaling(self.program, self.columns * factor, self.rows * factor)
        return self._with_same_matrix(zoomed)

    def _with_same_matrix(self, other: "Scaling") -> "Scaling":
        vars(other).update({k: v for k, v in vars(self).items() if k in ("matrix", "equations")})
        return other


def _in_units(A: Any, columns: Array, rows: Array) -> Any:
    scales = columns[A.indices] / np.repeat(rows, np.diff(A.indptr))
    return sparse.csr_array((A.data * scales, A.indices, A.indptr), A.shape)


def plain_units(program: Program) -> Scaling:
    return Scaling(program, np.ones(len(program.c)), np.ones(len(program.b)))


def is_well_scaled(A: Any, b: Array | float = 0.0) -> bool:
    """Whether every row and column of a sparse matrix is near 1 as it stands, and b as a whole."""
    starts, sizes, across = A.indptr[:-1], np.abs(A.data), np.zeros(max(A.shape))
    np.maximum.at(across, A.indices, sizes)
    along = np.maximum.reduceat(sizes, starts[starts < A.indptr[1:]])
    return _are_near_one(np.hstack([along, across, np.abs(b).max(initial=0.0)]))


def _are_near_one(tops: Array) -> bool:
    return bool(((tops == 0) | ((tops > 1 / WELL_SCALED) & (tops < WELL_SCALED))).all())


def is_ordinary_program(program: Program) -> bool:
    def test() -> bool:
        as_it_stands = program.memo(is_well_scaled, program.A)
        is_near_one = as_it_stands or is_well_scaled(_significant(program))
        return is_near_one and _are_near_one(np.array([largest(program.b)]))

    return bool(program.cached("ordinary", test))


def _significant(program: Program) -> Any:
    """A without what is rounding beside its column's other rows in one norm, as sin(π) is beside
    cos(π). Such rows share a unit, so this holds in any units."""
    leaders = np.arange(len(program.b))
    for term in program.terms:
        if term.function.shares_unit:
            term.of(leaders)[:] = term.of(leaders)[:, :1]
    if np.diff(leaders).all():
        return program.A
    A = program.A.tocoo()
    groups = np.unique(leaders[A.row] * A.shape[1] + A.col, return_inverse=True)[1]
    np.maximum.at(tops := np.zeros(A.nnz), groups, np.abs(A.data))
    kept = np.abs(A.data) > _NOISE * tops[groups]
    return sparse.csr_array((A.data[kept], (A.row[kept], A.col[kept])), A.shape)


def rough_scaling(program: Program, point: Array, u: Array) -> Scaling:
    """Read off a point and its multipliers, at the cost of a few products."""
    columns = np.full(len(point), np.abs(point).max(initial=0.0) or 1.0)
    rows = program.magnitudes @ columns
    rows = np.where(rows > 0, rows, 1.0)
    for term in program.terms:
        if term.function.shares_unit or isinstance(term.function, Eigenvalues):
            term.of(rows)[:] = term.of(rows).max(axis=1, keepdims=True)
    costs = max((np.abs(u) * rows).max(initial=0.0), (np.abs(program.c) * columns).max())
    return Scaling(program, columns, rows, float(costs) or 1.0)


class Equilibration:
    """Curtis and Reid's scaling: least squares in the logarithms of the units, with a hint from
    each coefficient, from each function, and from the sizes of v at a point."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.height, self.width = height, width = program.A.shape
        self._hints: list[tuple[Array, Array, Array, Array]] = []
        own = _significant(program).tocoo()
        self._hint([own.row, height + own.col], [1.0, -1.0], np.log(np.abs(own.data)), 1.0)
        used, objective = np.flatnonzero(program.c), height + width
        costs = np.log(np.abs(program.c[used]))
        self._hint([np.full(len(used), objective), height + used], [1.0, -1.0], costs, _BY_COST)
        for term in program.terms:
            self._tie(term, objective)
        self._unitless = program.marks(lambda term: term.function.degree is None)
        # Far on its level side, a hinge is as idle as a loose bound.
        self._inequalities = program.marks(lambda term: term.function in (NONPOSITIVE, HINGE))

    def _hint(self, unknowns: list[Array], signs: list[float], target: Any, weight: float) -> None:
        """Σ sign·unknown should be the target."""
        count = unknowns[0].size
        index = np.column_stack([each.ravel() for each in unknowns])
        numbers = np.broadcast_to(target, count), np.full(count, weight)
        self._hints.append((index, np.broadcast_to(signs, index.shape), *numbers))

    def _tie(self, term: Term, objective: int) -> None:
        function, rows = term.function, term.of(np.arange(self.height))
        if function.degree is None:
            self._hint([rows], [1.0], 0.0, 1.0)
        elif function.shares_unit and rows.shape[1] > 1:
            self._hint([rows[:, 1:], rows[:, :-1]], [1.0, -1.0], 0.0, 1.0)
        elif isinstance(function, Eigenvalues):
            first, second = np.divmod(np.arange(function.order**2), function.order)
            ends = [rows[:, each * (function.order + 1)] for each in (first, second)]
            self._hint([rows, *ends], [1.0, -0.5, -0.5], 0.0, 1.0)
        if function.is_cone:
            return
        logs: Array | float
        if term.weights is None:
            value, logs, weight = np.arange(self.height)[term.heights], 0.0, 1.0
        else:
            value, logs, weight = np.full(term.count, objective), np.log(term.weights), _BY_COST
        powers = function.powers(rows.shape[1])
        used = np.flatnonzero(powers)
        self._hint([value, *rows[:, used].T], [1.0, *-powers[used]], logs, weight)

    def _fitted(self, hints: list[tuple[Array, Array, Array, Array]], rounds: int) -> Scaling:
        index, signs, targets, weights = zip(*hints, strict=True)
        design = ragged_rows(index, signs, self.height + self.width + 1)
        design.sum_duplicates()
        target, weight = np.concatenate(targets), np.concatenate(weights)
        equations, trust = NormalEquations(design), weight
        for _ in range(rounds):
            logs = equations.factor(trust, _BY_DEFAULT)(design.T @ (trust * target))
            trust = weight / (1 + ((design @ logs - target) / _OUTLIER) ** 4)
        sizes = 2.0 ** np.round(logs.clip(-_WIDEST, _WIDEST) / np.log(2))  # so scaling is exact
        rows = np.where(self._unitless, 1.0, sizes[: self.height])
        return Scaling(self.program, sizes[self.height : -1], rows, float(sizes[-1]))

    @cached_property
    def relative(self) -> Scaling:
        """From the coefficients alone, which leave a common factor open."""
        return self._fitted(self._hints, 2)

    def centre(self, start: Array) -> Array:
        """A point near which the rows of v are small together. Far bounds are not heeded."""
        units, point = self.relative, start
        for _ in range(3):
            v = self.program.image(point) / units.rows
            slack = np.where(self._inequalities, np.maximum(-v, 0.0), 0.0)
            slack += np.where(self.program.positive, np.maximum(v, 0.0), 0.0)
            weights = 1 / (1 + slack / _typical(np.abs(v), slack == 0)) ** 2
            move = units.equations.factor(weights, _NOISE).both(0 * point, weights * v)[0]
            point = point + move * units.columns
        # The move has rounding errors of its own, which must not replace an exact 0.
        return np.where(np.abs(point - start) > _NOISE * np.abs(start), point, start)

    def around(self, point: Array, noise: Array | float = 0.0) -> Scaling:
        """With the sizes of v at this point, as far as they are above `noise`."""
        program, relative = self.program, self.relative
        v = program.image(point)
        floor = np.maximum(noise, _NOISE * program.sizes(point))
        for term in program.terms:  # a nested value has the noise of its argument
            if term.heights is not None:
                inherited = term.of(floor / relative.rows).max(axis=1) * relative.rows[term.heights]
                floor[term.heights] = np.maximum(floor[term.heights], inherited)
        known = (np.abs(v) > floor) & ~self._unitless
        if not known.any() and not np.any(noise):  # all rows vanish here, so only terms have sizes
            v = program.sizes(point)
            known = (v > floor) & ~self._unitless
        loose = self._inequalities & (v < 0)
        sizes = np.where(known, np.abs(v) / relative.rows, 0.0)
        rows = np.flatnonzero(known & ~(loose & (sizes > WELL_SCALED**2 * _typical(sizes, ~loose))))
        logs, weights = np.log(np.abs(v[rows])), np.full(len(rows), _BY_SIZE)
        hint = rows[:, None], np.ones((len(rows), 1)), logs, weights
        return self._fitted([*self._hints, hint], 3)


def _typical(sizes: Array, needed: Array) -> float:
    """The median of the sizes that have to be dealt with, or else one of the least of the others,
    many of which may be loose caps."""
    for kept, share in ((needed, 0.5), (~needed, 0.1)):
        if len(own := np.sort(sizes[kept & (sizes > 0)])):
            return float(own[int(share * len(own))])
    return 1.0

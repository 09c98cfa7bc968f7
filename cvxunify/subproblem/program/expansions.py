"""Each atom in standard cones, with every row of every cone near 1 at the centre."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, Numbers, triangle_places
from cvxunify.autodiff.layout import Layout
from cvxunify.proof import atoms
from cvxunify.proof.matrix_atoms import Eigenvalues, SingularValues
from cvxunify.proof.program import Term
from cvxunify.solvers.equilibration import Units
from cvxunify.subproblem.conic.cones import ConeBlock, compile_block
from cvxunify.subproblem.program.cone_builder import RESTING, Affine, ConeBuilder, Expanded, fixed

_LARGEST_EXPONENT = 300.0


class _Use:
    """A term while it is expanded. Its arrays have one row for each use of the atom."""

    def __init__(self, cones: ConeBuilder, term: Term) -> None:
        self.cones, self.term, self.atom = cones, term, term.atom
        self.index = term.of(np.arange(len(cones.v)))
        self.count, self.width = self.index.shape
        self.at, self.unit = cones.v[self.index], cones.units.rows[self.index]
        self.size = np.maximum(self.unit, np.abs(self.at))
        self.v = cones.entries(self.index)
        self.each = np.arange(self.index.size) // self.width
        """The row of each entry."""

    def column(self, which: Any) -> Affine:
        return self.cones.entries(self.index[:, which])

    @cached_property
    def ones(self) -> Affine:
        return fixed(np.ones(self.index.size))

    @property
    def inside(self) -> Array:
        """A reference for a function that is steep at 0."""
        return np.where(self.cones.settled & (self.at > RESTING**2 * self.unit), self.at, self.size)

    def top(self, unit: Numbers, centre: Numbers = 0.0, resting: Any = False) -> Affine:
        """A variable for each row's value, which the objective pays for, or which is its height."""
        if self.term.weights is None:
            return self.cones.entries(np.arange(len(self.cones.v))[self.term.heights])
        top: Affine = self.cones.new(self.count) * unit + centre
        self.cones.cost(top * self.term.weights, resting)
        return top

    def below_top(self, value: Affine, unit: Numbers) -> None:
        if self.term.weights is None:
            self.cones.nonnegative((self.top(unit) - value) / unit)
        else:
            self.cones.cost(value * self.term.weights)

    def squares(self, rows: Affine, size: Array, beside: Affine | None = None) -> None:
        """The value is the sum of their squares, and what is beside. `rows` holds variables."""
        if self.term.weights is not None:
            self.cones.cost_squares(rows * np.sqrt(self.term.weights[self.each]))
            return None if beside is None else self.below_top(beside, 1.0)
        unit = np.sqrt((size**2).sum(axis=1))
        room = self.top(unit**2) - (0.0 if beside is None else beside)
        return self.cones.rotated(
            room / unit**2, fixed(np.ones(self.count)), rows / unit[self.each]
        )


def _piecewise(use: _Use) -> None:
    atom: Any = use.atom
    if atom.is_cone:
        scaled = use.v / use.unit
        return use.cones.nonnegative(-scaled) if atom.low == 0 else use.cones.zero(scaled)
    at = use.at[:, 0]
    resting = np.where(atom.low < 0, np.abs(at), at) <= RESTING * use.unit[:, 0]
    top = use.top(use.unit, atom.value(use.at), resting)
    for slope in (atom.low, atom.high):
        use.cones.nonnegative((top - use.v * slope if slope else top) / use.unit)
    return None


def _square(use: _Use) -> None:
    rows, lengths = use.v, np.diff(use.cones.units.program.A.indptr)[use.term.rows]
    # Multiplying a general matrix out would square its condition, and fill it in.
    if use.term.weights is not None and not use.term.factored and lengths.max() > 1:
        rows = use.cones.new(use.index.size) * use.unit + use.at
        use.cones.zero((rows - use.v) / use.unit)
    use.squares(rows, use.size)


def _squared_hinge(use: _Use) -> None:
    above = use.cones.new(use.count) * use.unit + np.maximum(use.at, 0.0)
    use.cones.nonnegative((above - use.v) / use.unit)
    use.squares(above, np.maximum(use.unit, use.at))


def _huber(use: _Use) -> None:
    knee = use.atom.high / 2  # type: ignore[attr-defined]
    size, centre = np.minimum(use.unit, knee or use.unit), use.at.clip(-knee, knee)
    inner = use.cones.new(use.count) * size + centre
    outer = use.cones.new(use.count) * use.unit + np.abs(use.at - centre)
    for sign in (1.0, -1.0):
        use.cones.nonnegative((outer - (use.v - inner) * sign) / use.unit)
    use.squares(
        inner, np.sqrt(use.size * np.minimum(use.size, knee or use.size)), outer * (2 * knee)
    )


def _exp(use: _Use) -> None:
    shift: Numbers = 0.0
    if use.term.weights is None:
        shift = np.log(use.cones.units.rows[use.term.heights])
    elif use.cones.settled:  # one unit for all, that of the largest
        logs = np.log(use.term.weights)
        shift = ((use.at[:, 0] + logs).max() - logs).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    use.cones.exponential(use.v - shift, use.ones, use.top(np.exp(shift)) / np.exp(shift))


def _log_sum_exp(use: _Use) -> None:
    """Also the logistic function, which has one more entry that is 0."""
    top, parts = use.top(1.0, use.atom.value(use.at))[use.each], []
    for exponent in [use.v - top, *([] if isinstance(use.atom, atoms.LogSumExp) else [-top])]:
        parts.append(use.cones.new(use.index.size))
        use.cones.exponential(exponent, use.ones, parts[-1])
    use.cones.nonnegative(-sum(parts[1:], parts[0]).summed(use.count) + 1.0)


def _xexp(use: _Use) -> None:
    square = use.cones.new(use.count)
    use.cones.rotated(square, use.ones, use.v)
    use.cones.exponential(square, use.v, use.top(1.0))


def _neg_log(use: _Use) -> None:
    level = -np.log(use.inside)
    use.cones.exponential(-(use.top(1.0, level) - level), use.ones, use.v / use.inside)


def _entropy(use: _Use) -> None:
    top = use.top(use.size, np.maximum(use.at, 0.0) * np.log(use.size))
    use.cones.exponential((use.v * np.log(use.size) - top) / use.size, use.v / use.size, use.ones)


def _power(use: _Use) -> None:
    p: Any = use.atom.degree
    size = use.inside if p < 0 else use.size
    v, unit = use.v / size, size**p
    if p > 1:
        use.cones.power(use.top(unit) / unit, use.ones, v, 1 / p)
    elif p < 0:
        use.cones.power(use.top(unit) / unit, v, use.ones, 1 / (1 - p))
    else:
        use.cones.power(v, use.ones, root := use.cones.new(use.count), p)
        use.below_top(-root * unit, unit)


def _norm(use: _Use) -> None:
    p, cones, size = use.atom.p, use.cones, use.size.max(axis=1)  # type: ignore[attr-defined]
    v = use.v / size[use.each]
    if p > 1:
        top = use.top(size, resting=(np.abs(use.at) <= RESTING * use.unit).all(axis=1)) / size
        if p == 2:
            return cones.second_order(top, v)
    else:
        use.below_top(-(top := cones.new(use.count)) * size, size)
    shares, spread = cones.new(use.index.size), top[use.each]
    if p > 1:
        cones.power(shares, spread, v, 1 / p)
    elif p > 0:
        cones.power(v, spread, shares, p)
    else:
        cones.power(v, shares, spread, p / (p - 1))
    return cones.zero(shares.summed(use.count) - top)


def _geo_mean(use: _Use) -> None:
    """A tree of three-dimensional cones, on which solvers are surer than on one wide cone."""
    weights = use.atom.exponents  # type: ignore[attr-defined]
    unit, level = np.exp((weights * np.log(use.size)).sum(axis=1)), use.v / use.size
    while (width := weights.shape[1]) > 1:
        index, half = np.arange(weights.size).reshape(weights.shape), width // 2
        left, right = (slice(start, 2 * half, 2) for start in (0, 1))
        joint = weights[:, left] + weights[:, right]
        above = use.cones.new(use.count * (width - half))
        places = np.arange(len(above)).reshape(use.count, -1)
        use.cones.power(
            level[index[:, left]],
            level[index[:, right]],
            above[places[:, :half]],
            weights[:, left] / joint,
        )
        if width % 2:
            use.cones.zero(above[places[:, -1]] - level[index[:, -1]])
        level, weights = above, np.hstack([joint, weights[:, 2 * half :]])
    if use.width == 1:
        use.cones.nonnegative(level)
    use.below_top(-level * unit, unit)


def _quad_over_lin(use: _Use) -> None:
    above, below = use.size[:, :-1].max(axis=1), use.size[:, -1]
    unit, vectors = above**2 / below, use.column(slice(-1)) / np.repeat(above, use.width - 1)
    use.cones.rotated(use.top(unit) / unit, use.column(-1) / below, vectors)


def _relative_entropy(use: _Use) -> None:
    (x, y), (first, second) = (use.column(0), use.column(1)), use.size.T
    use.cones.exponential(
        (x * np.log(first / second) - use.top(first)) / first, x / first, y / second
    )


def _symmetric(use: _Use, order: int) -> tuple[Affine, Affine]:
    """A new symmetric matrix for each row, and their traces."""
    own = use.cones.new(use.count * order * (order + 1) // 2)
    index = np.arange(len(own)).reshape(use.count, -1)[:, triangle_places(order)]
    return own[index], own[index.diagonal(axis1=1, axis2=2)].summed(use.count)


def _blocks(
    use: _Use, first: Affine, beside: Affine, second: Affine, split: int, order: int
) -> None:
    """[[first, beside], [besideᵀ, second]] is semidefinite."""
    index, size = np.arange(use.count * order**2).reshape(-1, order, order), use.count * order**2
    whole = first.into(index[:, :split, :split], size) + second.into(index[:, split:, split:], size)
    use.cones.semidefinite(whole + (beside * 2.0).into(index[:, :split, split:], size), order)


def _nuclear_norm(use: _Use) -> None:
    (rows, columns), size = use.atom.shape, use.size.max(axis=1)  # type: ignore[attr-defined]
    (first, trace), (second, other) = _symmetric(use, rows), _symmetric(use, columns)
    _blocks(use, first, use.v / size[use.each], second, rows, rows + columns)
    use.below_top((trace + other) * (size / 2), size)


def _eigenvalues(use: _Use) -> None:
    atom: Any = use.atom
    order, cones, size = atom.order, use.cones, use.size.max(axis=1)
    diagonal = use.size[:, :: order + 1]
    v = use.v / (
        size[use.each] if atom.shares_unit else np.sqrt(diagonal[:, :, None] * diagonal[:, None])
    )
    name = atom.inner.curve and atom.inner.curve.name
    identity = np.tile(np.eye(order).ravel(), use.count)
    if atom.is_cone:
        cones.semidefinite(-v, order)
    elif name == "-log":  # the determinant is at least that of the diagonal of a triangular Z
        Z, logs = _symmetric(use, order)[0], cones.new(use.count * order)
        _blocks(
            use, v, Z * np.tile(np.tri(order).ravel(), use.count), Z * identity, order, 2 * order
        )
        cones.exponential(logs, fixed(np.ones(len(logs))), Z[np.flatnonzero(identity)])
        use.below_top(-(logs + np.log(diagonal)).summed(use.count), 1.0)
    elif name == "entropy":
        trace = (v * identity).summed(use.count)
        use.below_top((_von_neumann(use, v, order) + trace * np.log(size)) * size, size)
    else:
        above, trace = _symmetric(use, order)
        if name is None:  # the hinge
            cones.semidefinite(above, order)
            cones.semidefinite(above - v, order)
        else:  # the inverse
            _blocks(use, v, fixed(identity), above, order, 2 * order)
        use.below_top(trace * size**atom.degree, size**atom.degree)


@cache
def _entropy_block(order: int) -> ConeBlock:
    matrix = cp.Variable((order, order), symmetric=True)
    return compile_block(Layout([matrix]), -cp.von_neumann_entr(matrix), [], quadratic=False)


def _von_neumann(use: _Use, v: Affine, order: int) -> Affine:
    """By CVXPY's quadrature, which is close enough to propose a point."""
    block, values = _entropy_block(order), fixed(np.zeros(use.count))
    for i, index in enumerate(np.arange(len(v)).reshape(-1, order, order)):
        own = use.cones.new(len(block.c))
        use.cones.zero(own[np.arange(order**2)] - (v[index] + v[index.T]) / 2.0)
        use.cones.block(
            Affine(block.A[0], own.columns[block.A[1]], -block.A[2], block.b), block.cones
        )
        values += (own * block.c).into(np.full(len(own), i), use.count)
    return values + block.constant


_BY_NAME: dict[str, Callable[[_Use], None]] = {
    "square": _square,
    "squared hinge": _squared_hinge,
    "huber": _huber,
    "logistic": _log_sum_exp,
    "exp": _exp,
    "xexp": _xexp,
    "-log": _neg_log,
    "entropy": _entropy,
    **dict.fromkeys(("power", "inverse power", "-root"), _power),
}
_BY_TYPE: dict[type, Callable[[_Use], None]] = {
    atoms.Entries: _piecewise,
    atoms.Norm: _norm,
    atoms.ConcaveNorm: _norm,
    atoms.GeoMean: _geo_mean,
    atoms.QuadOverLin: _quad_over_lin,
    atoms.RelativeEntropy: _relative_entropy,
    atoms.LogSumExp: _log_sum_exp,
    Eigenvalues: _eigenvalues,
    SingularValues: _nuclear_norm,
}


def expanded(units: Units, centre: Array, settled: bool) -> Expanded:
    cones = ConeBuilder(units, centre, settled)
    for term in units.program.terms:
        curve = term.atom.curve
        (_BY_NAME[curve.name] if curve else _BY_TYPE[type(term.atom)])(_Use(cones, term))
    return cones.finished()

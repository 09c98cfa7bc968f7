"""Reads Q as a base, which a mirror map can keep to, and constraints that take multipliers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, Array
from cvxunify.autodiff.algebra import triples
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Matrix, Select, dense
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.kernels.coupling import Ball, Coupling
from cvxunify.subproblem.closed.normal_form import NoClosedForm, NormalForm
from cvxunify.subproblem.closed.read_constraints import ConstraintReader, row_ranges
from cvxunify.subproblem.closed.read_functions import MAX_DENSE_QUADRATIC, explicit_rows

_BALLS = ("norm2", "square", "abs", "quad_form")
_MAX_BALLS = 30  # each costs a solve in every Newton step
_DENSE_UP_TO = 400_000  # rows² times columns, below which SciPy's overhead outweighs sparsity
_DENSE_FROM = 0.1  # the share of nonzeros at which dense products win


@dataclass(frozen=True)
class AffineBall:
    """‖argument(x)‖_p ≤ radius. The argument may need a factorisation, so it is made on demand."""

    argument: Callable[[], Form]
    height: int
    radius: float
    p: float


@dataclass
class Couplings:
    """The constraints that take multipliers."""

    rows: list[tuple[Any, Array, Array]] = field(default_factory=list)
    """Each as a sparse matrix and its two ends."""
    balls: list[AffineBall] = field(default_factory=list)

    @property
    def height(self) -> int:
        return sum(len(least) for _, least, _ in self.rows) + sum(b.height for b in self.balls)

    def add_ball(self, ball: AffineBall) -> None:
        if not 0 <= ball.radius < np.inf:
            raise NoClosedForm("cannot hold")
        if len(self.balls) == _MAX_BALLS:
            raise NoClosedForm(f"brings the number of norm balls to more than {_MAX_BALLS}")
        self.balls.append(ball)

    def without_balls(self, normal: NormalForm) -> NormalForm:
        """Take over the ℓ1 and ℓ2 balls that the base has."""
        kept = []
        for each in normal.items:
            own = each.feature
            if each.role != "constraint" or own.name not in ("norm1", "norm2"):
                kept.append(each)
                continue
            for label in np.unique(np.asarray(each.group)):
                at = np.flatnonzero(each.group == label)
                form = Form(Select(each.entries[at], own.scale[at], normal.size), {}, own.shift[at])
                self.add_ball(_ball(form, own.most[at[0]], 1 if own.name == "norm1" else 2))
        return replace(normal, items=kept)

    def without_bounds(self, normal: NormalForm) -> NormalForm:
        """Take over the bounds on entries that a feature ties, such as a PSD matrix's diagonal."""
        tied = np.zeros(normal.size, dtype=bool)
        for each in normal.items:
            tied[each.entries] |= each.group is not None
        at = np.flatnonzero(tied & (np.isfinite(normal.lower) | np.isfinite(normal.upper)))
        if len(at):
            rows = Select(at, 1.0, normal.size).matrix()
            self.rows.append((rows, normal.lower[at], normal.upper[at]))
        lower, upper = np.where(tied, -np.inf, normal.lower), np.where(tied, np.inf, normal.upper)
        return replace(normal, lower=lower, upper=upper)

    def assembled(self) -> Coupling:
        rows, balls = list(self.rows), []
        for ball in self.balls:
            start, form = sum(len(least) for _, least, _ in rows), ball.argument()
            if ball.radius:
                span = slice(start, start + form.size)
                balls.append(Ball(span, -form.offset, ball.radius, ball.p))
            slack = np.inf if ball.radius else 0.0
            rows.append((explicit_rows(form), -form.offset - slack, -form.offset + slack))
        matrices, leasts, mosts = zip(*rows, strict=True)
        matrix = matrices[0] if len(rows) == 1 else sparse.vstack(matrices, format="csr")
        height, width = matrix.shape
        if height**2 * width <= _DENSE_UP_TO or matrix.nnz >= _DENSE_FROM * height * width:
            matrix = matrix.toarray()
        return Coupling(matrix, np.concatenate(leasts), np.concatenate(mosts), balls)

    def implied_box(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The box, with the ends that single rows imply where it has none: x ≤ 1 on a simplex."""
        low, high = np.full(len(lower), -np.inf), np.full(len(upper), np.inf)
        for rows, least, most in self.rows:
            owner, columns = np.repeat(np.arange(len(least)), np.diff(rows.indptr)), rows.indices
            for data, end in ((rows.data, most), (-rows.data, -least)):
                base = np.where(data > 0, lower[columns], upper[columns])
                terms = np.bincount(owner, np.abs(data * base)) + np.abs(end)
                rounding = 4 * EPS * np.diff(rows.indptr) * terms
                reach = base + (end - np.bincount(owner, data * base) + rounding)[owner] / data
                np.fmin.at(high, columns[data > 0], reach[data > 0])
                np.fmax.at(low, columns[data < 0], reach[data < 0])
        return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)


def _ball(form: Form, radius: float, p: float) -> AffineBall:
    return AffineBall(lambda: form, form.size, float(radius), p)


def _ellipsoid(form: Form, matrix: Any, radius: float) -> AffineBall:
    def argument() -> Form:
        full = dense(matrix)
        unit = np.sqrt(np.maximum(full.diagonal(), 0.0))
        values, vectors = np.linalg.eigh(full / np.outer(*[np.where(unit > 0, unit, 1.0)] * 2))
        kept = values > len(values) * EPS * values[-1]
        return form.mapped(Matrix((vectors[:, kept] * np.sqrt(values[kept])).T * unit))

    return AffineBall(argument, form.size, float(radius), 2)


class SplittingReader(ConstraintReader):
    """Sets aside the constraints that no closed form takes."""

    def __init__(self, normal: NormalForm, compiler: Compiler) -> None:
        super().__init__(normal, compiler)
        self.couplings = Couplings()

    def _read_rows(self) -> None:
        """A row that can only just hold pins its entries, and its multiplier may be infinite."""
        normal = self.normal
        for rows, least, most in self._rows:
            low, high = row_ranges(rows, normal.lower, normal.upper)
            if (low > most).any() or (high < least).any():
                raise NoClosedForm("a linear constraint cannot hold within the bounds")
            needed = (low < least) | (high > most)
            for tight, sign in ((low == most, 1), (high == least, -1)):
                if (tight := tight & needed).any():
                    own = rows[tight]
                    at = own.indices
                    ends = np.where(sign * own.data > 0, normal.lower[at], normal.upper[at])
                    normal.bound(at, np.ones(len(at)), ends, ends)
                    needed &= ~tight
            if needed.any():
                kept = rows if needed.all() else rows[needed]
                self.couplings.rows.append((kept, least[needed], most[needed]))
        if (normal.lower > normal.upper).any():
            raise NoClosedForm("the linear constraints contradict each other")

    def _add_nonlinear(self, form: Form) -> None:
        (node, operator), *others = form.nodes.items()
        name = node.function.name
        if others or form.linear is not None or name not in _BALLS or not node.on_affine_args:
            return super()._add_nonlinear(form)
        if name != "quad_form":  # which would be read as a feature that no map keeps to
            with suppress(NoClosedForm):
                return super()._add_nonlinear(form)
        links = triples(operator)
        for row, most in enumerate(-form.offset):
            own = links.rows == row
            if most < 0:
                raise NoClosedForm("cannot hold")
            if own.any() and most < np.inf:
                weights = np.bincount(links.columns[own], links.values[own], node.size)
                self.couplings.add_ball(_as_ball(node, weights, most))
        return None


def _as_ball(node: Node, weights: Array, most: float) -> AffineBall:
    """Σ weights·outputs ≤ most."""
    used, name = np.flatnonzero(weights), node.function.name
    arg, weights = node.rows(used), weights[used]
    if arg.linear is None or not (arg.linear.has_matrix or arg.size <= MAX_DENSE_QUADRATIC):
        raise NoClosedForm("applies a norm to a map whose matrix is too expensive")
    if name == "abs":
        return _ball(arg * weights, most, 1)
    if name == "square":
        return _ball(arg * np.sqrt(weights), np.sqrt(most), 2)
    if len(used) > 1 or (name == "quad_form" and arg.size > MAX_DENSE_QUADRATIC):
        raise NoClosedForm("is not in the catalogue")
    if isinstance(node.function, QuadraticForm):
        return _ellipsoid(arg, node.function.matrix, np.sqrt(most / weights[0]))
    return _ball(arg, most / weights[0], 2)

"""Constraints that couple entries: the image Ax has to lie in a product of intervals and balls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cvxunify.arrays import FAR_OUT, TINY, AnyMatrix, Array, largest, symmetric_part
from cvxunify.functions.projections import project_l1_ball
from cvxunify.kernels.mirror_map import Derivative, Stalled
from cvxunify.linalg.factorisations import cholesky
from cvxunify.linalg.normal_equations import NormalEquations


@dataclass(frozen=True)
class Ball:
    """‖y[rows] − centre‖_p ≤ radius, for p = 1 or 2 and a positive radius."""

    rows: slice
    centre: Array
    radius: float
    p: float

    def nearest(self, point: Array) -> Array:
        """The point itself, if it is inside."""
        offset = point - self.centre
        norm = float(np.linalg.norm(offset, self.p))
        if not norm > self.radius:
            return point
        if self.p == 2:
            return np.asarray(offset * (self.radius / norm) + self.centre)
        return np.asarray(project_l1_ball(offset[None], self.radius)[0] + self.centre)

    def support(self, u: Array) -> float:
        return self.radius * (largest(u) if self.p == 1 else float(np.linalg.norm(u)))


class Coupling:
    """least ≤ Ax ≤ most, and the balls, whose rows have infinite ends."""

    def __init__(
        self, matrix: AnyMatrix, least: Array, most: Array, balls: Sequence[Ball] = ()
    ) -> None:
        self.matrix, self.least, self.most, self.balls = matrix, least, most, balls
        self.is_equation = least == most
        self.only_equations = bool(self.is_equation.all())

    @cached_property
    def transposed(self) -> AnyMatrix:
        return self.matrix.T

    @cached_property
    def magnitudes(self) -> AnyMatrix:
        return abs(self.matrix)

    @cached_property
    def squares(self) -> AnyMatrix:
        return self.matrix * self.matrix

    @cached_property
    def lengths_squared(self) -> Array:
        return np.asarray(self.squares.sum(axis=1) + TINY)

    @cached_property
    def sparse_system(self) -> NormalEquations:
        return NormalEquations(self.transposed)

    @cached_property
    def signs(self) -> tuple[Array, Array]:
        """The range of each multiplier."""
        low = np.where(np.isinf(self.least), 0.0, -np.inf)
        high = np.where(np.isinf(self.most), 0.0, np.inf)
        for ball in self.balls:
            low[ball.rows], high[ball.rows] = -np.inf, np.inf
        return low, high

    def signed(self, u: Array) -> Array:
        return u if self.only_equations else np.minimum(np.maximum(u, self.signs[0]), self.signs[1])

    def room(self, u: Array, step: Array) -> float:
        """How far a step can be extended before the dual has a kink."""
        shrinking = (u * step < 0) & ~self.is_equation
        for ball in self.balls:
            shrinking[ball.rows] = False
            if step[ball.rows].any() and not (ball.p == 2 and (u + step)[ball.rows].any()):
                return 1.0
        return max(float((-u[shrinking] / step[shrinking]).min(initial=FAR_OUT)), 1.0)

    def turned(self, aims: Array, u: Array) -> Array:
        """The aims, with each on an ℓ2 ball moved to where the multiplier is normal."""
        for ball in self.balls:
            if ball.p == 2 and (own := u[ball.rows]).any():
                aims = aims.copy()
                aims[ball.rows] = ball.centre + own * (ball.radius**2 / ball.support(own))
        return aims

    def residual(self, y: Array, u: Array, terms: Array) -> tuple[float, Array]:
        """The worst miss in its row's own terms; and those terms, given the ones of Ax."""
        aim = self.aim(y, u)
        terms = terms + np.abs(aim)
        for ball in self.balls:
            terms[ball.rows] += ball.radius
        return float((np.abs(y - aim) / terms).max()), terms

    def aim(self, y: Array, u: Array) -> Array:
        """A point of the set, which is y itself just if y is in the set and u is normal there."""
        if self.only_equations:
            return self.most
        inside = np.minimum(np.maximum(y, self.least), self.most)
        aim = np.where(u > 0, self.most, np.where(u < 0, self.least, inside))
        for ball in self.balls:
            own = u[ball.rows]
            push = own * (ball.radius**2 / ball.support(own)) if own.any() else own
            aim[ball.rows] = ball.nearest(y[ball.rows] + push)
        return aim

    def support(self, u: Array) -> tuple[float, float]:
        """The largest ⟨u,y⟩ in the set, and the size of its terms."""
        ends = np.where(u > 0, self.most, np.where(u < 0, self.least, 0.0))
        for ball in self.balls:
            ends[ball.rows] = ball.centre
        rounded = sum(ball.support(u[ball.rows]) for ball in self.balls)
        return float(u @ ends) + rounded, float(np.abs(u) @ np.abs(ends)) + rounded


class DualHessian:
    """A·D·Aᵀ, where D is the derivative of the mirror map."""

    def __init__(self, coupling: Coupling, derivative: Derivative) -> None:
        self.coupling, self.derivative = coupling, derivative
        matrix = coupling.matrix
        self._dense: Array | None = None
        self.factorisations = 0
        self._solver: Callable[[Array], Array] | None = None
        if callable(derivative):
            self._moves = derivative(matrix.toarray() if sparse.issparse(matrix) else matrix)
            if not np.isfinite(self._moves).all():
                raise Stalled
            # Differences leave noise that can make the matrix slightly indefinite.
            dense = symmetric_part(matrix @ self._moves.T)
            unit = np.sqrt(np.abs(dense.diagonal()))
            scales = np.outer(*[np.where(unit > 0, unit, 1.0)] * 2)
            values, vectors = np.linalg.eigh(dense / scales)
            self._dense = (vectors * np.abs(values)) @ vectors.T * np.outer(unit, unit)
        elif not sparse.issparse(matrix):
            self._dense = (matrix * derivative) @ coupling.transposed
        self.diagonal: Array = (
            coupling.squares @ derivative if self._dense is None else self._dense.diagonal()
        )
        if not np.isfinite(self.diagonal).all():
            raise Stalled
        expensive = callable(derivative) or self._dense is None
        self.is_worth_keeping = expensive and coupling.only_equations

    def response(self, change: Array) -> Array:
        """The change in Az for a change in v."""
        if callable(self.derivative):
            return np.asarray(self._moves @ change)
        return np.asarray(self.coupling.matrix @ (self.derivative * change))

    def times(self, u: Array) -> Array:
        if self._dense is None:
            return self.response(self.coupling.transposed @ u)
        return np.asarray(self._dense @ u)

    def solver(self, added: Array) -> Callable[[Array], Array]:
        """For the matrix plus a diagonal, which for equations is only damping, so that an earlier
        one will do. Raises `LinAlgError` if the sum is not definite."""
        if self._solver is None or not self.is_worth_keeping:
            self.factorisations += 1
            self._solver = (
                self.coupling.sparse_system.factor(np.asarray(self.derivative), added)
                if self._dense is None
                else cholesky(self._dense.copy(), added)
            )
        if self._solver is None:
            raise np.linalg.LinAlgError
        return self._solver

"""Checks multipliers and directions, whoever proposed them. docs/proofs.md states what follows.

For multipliers u that fit their atoms, the objective is at least
    ⟨c,ξ⟩ + constant + ⟨u, Aξ + b⟩ − Σ weight·conjugate(u/weight)
at every feasible ξ. That is affine, with the slope r = c + Aᵀu, so its minimum over the bounds on
ξ is a bound on the optimum.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvxunify.arrays import EPS, TINY, Array, all_finite, largest
from cvxunify.functions.separable import ZERO, Separable, piecewise_linear
from cvxunify.proof.program import Program, Term
from cvxunify.proof.tolerance import (
    BACKWARD_ERROR,
    FAR_FROM_THE_DATA,
    HIDDEN_BY_A_CURVE,
    RAY_MARGIN,
    ROUNDING,
)


@dataclass(frozen=True)
class Certificate:
    bound: float
    """Without the program's constant."""
    multipliers: Array
    imbalance: float
    """The largest slope that is left where ξ has no bound to hold it, relative to its terms."""
    residual: float = np.inf
    """The same slope relative to the largest terms of any, which tells near misses from far."""

    def merit(self) -> tuple[float, float]:
        return self.bound, -self.residual


def fitted(program: Program, u: Array) -> Array:
    """The nearest multipliers, roughly, that Fenchel's inequality applies to."""
    u = u.copy() if all_finite(u) else np.where(np.isfinite(u), u, 0.0)
    for term in program.terms:
        if term.heights is not None:
            u[term.heights] = np.minimum(u[term.heights], 0.0)
        own, weights = term.of(u), term.weights_in(u)
        fit = term.function.to_dual_domain(g := _per_weight(own, weights))
        # Dividing and multiplying would spoil the last digit of those that fit already.
        np.multiply(weights, fit, out=own, where=(fit != g) | (g == 0))
    return u


def _per_weight(u: Array, weights: Array) -> Array:
    g = u / weights
    return g if all_finite(g.ravel()) else np.where(np.isfinite(g), g, 0.0)


def certify(program: Program, u: Array, near: Array) -> Certificate:
    """Any u gives a true bound. Rounding is least, and is charged, at the point `near`."""
    with np.errstate(all="ignore"):
        near = np.where(np.isfinite(near), near, 0.0)
        try:
            return _certify(program, fitted(program, u), near)
        except np.linalg.LinAlgError:  # multipliers so wild that they have no spectrum
            return Certificate(-np.inf, np.zeros(len(u)), np.inf)


def _certify(program: Program, u: Array, near: Array) -> Certificate:
    box = program.box
    u[box.rows] = 0.0
    sizes, conjugates, charged = np.abs(u), 0.0, 0.0
    for term in program.terms:
        function, own = term.function, term.of(u)
        if not function.is_homogeneous:
            g = _per_weight(own, weights := term.weights_in(u))
            g = function.to_dual_domain(g) if isinstance(function, Separable) else g
            each = np.where(weights[:, 0] > 0, weights[:, 0] * function.conjugate(g), 0.0)
            conjugates, charged = conjugates + each.sum(), charged + np.abs(each).sum()
        if not isinstance(function, Separable):
            term.of(sizes)[:] = function.multiplier_sizes(own)
    slope = program.c + program.transposed @ u
    terms = program.cost_terms + program.magnitudes_transposed @ sizes

    # Each entry either goes to the bound that its slope points to, or has no slope to speak of.
    sloping = np.flatnonzero(slope)
    slope, own, start = slope[sloping], terms[sloping], near[sloping]
    ends = np.where(slope > 0, box.lower[sloping], box.upper[sloping])
    # A huge cost is best measured from its bound, where it adds nothing that has to cancel.
    start = np.where((2 * np.abs(slope) > own) & (np.abs(ends) < np.abs(start)), ends, start)
    near[sloping], to_bound = start, slope * (ends - start)
    level = np.where(np.abs(slope) <= BACKWARD_ERROR * own, -np.abs(slope * start), -np.inf)
    moves = np.maximum(to_bound, level)

    image = program.image(near)
    spent = terms @ np.abs(near) + np.abs(u) @ np.abs(program.b)
    if largest(near) > FAR_FROM_THE_DATA and program.is_explicit:
        image, doubts = _far_image(program, near)
        spent = program.cost_terms @ np.abs(near) + sizes @ doubts
    charged += spent + np.abs(moves).sum()
    charged += sum(d @ argument(near[program.columns]) ** 2 for d, argument in program.curvatures)
    bound = program.c @ near + u @ image - conjugates + moves.sum()
    bound = float(bound - ROUNDING * charged)

    free = ~np.isfinite(to_bound)
    held = (to_bound >= level) & ~free
    places = (slope[held] < 0).astype(int), sloping[held]
    u[box.sources[places]] = -slope[held] / box.coefficients[places]
    imbalance = float((np.abs(slope[free]) / own[free]).max(initial=0.0))
    residual = largest(slope[free]) / (largest(terms) or 1.0)
    return Certificate(bound if bound < np.inf else -np.inf, u, imbalance, residual)


def _far_image(program: Program, point: Array) -> tuple[Array, Array]:
    """With the size that each row's rounding goes by. Compiling has rounded no row of integers,
    such as time stamps, so for those a longer float gives what cancels."""
    A, b, sizes = program.A, program.b, program.sizes(point)
    image = (A @ point.astype(np.longdouble) + b).astype(float)
    fractions = sparse.csr_array((A.data % 1, A.indices, A.indptr), A.shape).sum(axis=1) + b % 1
    finer = np.abs(image) + sizes * float(np.finfo(np.longdouble).eps / EPS)
    return image, np.where((fractions == 0) & (sizes < 0.1 / EPS), finer, sizes)


def bound_anywhere(program: Program, certificate: Certificate, share: float = 0.0) -> float:
    """Where the point at which rounding was charged is only a guess. The terms of any point that
    holds the rows are as large as their constants, of which at least this share is charged."""
    constants = float(np.abs(certificate.multipliers) @ np.abs(program.b))
    return certificate.bound - min(max(certificate.imbalance, share), 1.0) * constants


def emptiness(program: Program, certificate: Certificate) -> Certificate | None:
    """The proof that a program of constraints alone has no point, where its objective would be 0.
    It is scaled to a bound of 1."""
    if bound_anywhere(program, certificate) > 0:
        return Certificate(1.0, certificate.multipliers / certificate.bound, 0.0)
    box, u = program.box, np.zeros(len(program.b))
    overlap = box.lower - box.upper
    for j in np.flatnonzero(overlap > ROUNDING * (np.abs(box.lower) + np.abs(box.upper)))[:1]:
        u[box.sources[:, j]] = np.array([-1.0, 1.0]) / box.coefficients[:, j] / overlap[j]
        return Certificate(1.0, u, 0.0)
    return None


def recession_program(program: Program) -> Program:
    """The program of directions: its objective is the slope of the original one, far out."""
    terms = []
    for term in program.terms:
        function = term.function.recession() or ZERO
        if term.heights is not None and function.is_cone:
            # It is 0 on its cone, so the height only has to be at least 0.
            ones, nonnegative = np.ones(term.count), piecewise_linear(-np.inf, 0.0)
            terms.append(Term(nonnegative, term.heights, term.count, ones))
            terms.append(Term(function, term.rows, term.count, ones))
        else:
            terms.append(replace(term, function=function))
    return Program(program.A, np.zeros(len(program.b)), program.c, 0.0, terms, program.columns)


def proves_descent(directions: Program, direction: Array) -> bool:
    """Whether the objective falls at least linearly along this direction, from any feasible point.
    `directions` comes from `recession_program`.

    Rounding keeps a ray from holding its rows exactly, and what it misses may be all of its
    descent: (1, 1, 1) + 1e-14·e passes any test of residuals. So it has to pay for them.
    """
    with np.errstate(all="ignore"):
        v, sizes = directions.image(direction), directions.sizes(direction)
        if not np.isfinite(sizes).all():
            return False
        slack, doubt = BACKWARD_ERROR * sizes, np.abs(v) + EPS * sizes
        doubt *= np.abs(v) <= slack  # only a row at a kink or an edge can hide anything
        slope, terms = directions.c @ direction, np.abs(directions.c) @ np.abs(direction)
        for term in directions.terms:
            function, own = term.function, term.of(v)
            values = function.least_near(own, term.of(slack))
            on_edge = np.full(term.count, function.is_cone)
            if term.weights is None:
                heights, room = v[term.heights], slack[term.heights]
                if not (values <= heights + room).all():
                    return False
                on_edge = ~(function.value(own) < heights - room)
            else:
                slope += term.weights @ values
                terms += 0.0 if function.is_cone else term.weights @ term.of(sizes).sum(axis=1)
            if not isinstance(function, Separable):
                spread = np.sqrt(np.abs(own) * term.of(sizes))  # at the apex, nothing is hidden
                widest = spread.max(axis=1, keepdims=True) if function.shares_unit else spread
                term.of(doubt)[:] += on_edge[:, None] * HIDDEN_BY_A_CURVE * widest
        worst = float((doubt / np.maximum(sizes, TINY)).max(initial=0.0))
        if not slope + (RAY_MARGIN * min(worst, HIDDEN_BY_A_CURVE) + BACKWARD_ERROR) * terms < 0:
            return False
        entries = directions.A.tocoo()
        each = np.abs(entries.data * direction[entries.col])
        return not ((each > 0) & (each < RAY_MARGIN * doubt[entries.row])).any()

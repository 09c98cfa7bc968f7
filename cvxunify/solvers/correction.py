"""Improves proposed multipliers and points by Newton steps. Only `certify` says what they prove."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxunify.arrays import EPS, Array, largest
from cvxunify.functions.scalars import SQUARES
from cvxunify.functions.separable import ZERO
from cvxunify.proof.certificates import Certificate, certify, fitted
from cvxunify.proof.program import Program
from cvxunify.proof.tolerance import BACKWARD_ERROR
from cvxunify.solvers.equilibration import Scaling
from cvxunify.solvers.kkt import Linearisation

# For the multipliers alone, a kink need only give way more easily than a curve does. For a point,
# it has to hold, as far as a factorisation in double precision allows.
_PLIANT, RIGID = 1e2, 1e7
_ROUNDS, _HALVINGS, _SETBACKS = 12, 100, 8
_PINNED = EPS**2  # of the largest multiplier: the size at which a 0 is taken to be
_AS_PLANNED = 0.01  # a step that leaves more of its slope, or is more refused, needs a new model
_SHORTENING = 0.8  # after the first three, Newton steps that shorten less are not converging
_CANCELLED = 1e-6  # of what it was before a step: the step meant 0, which only an exact 0 can prove
_DENSE_UP_TO = 4e6  # entries of A up to which a factorisation is the first thing to try
_QR_UP_TO = 3e7  # multiplications in a dense QR factorisation


def _slope(units: Scaling, u: Array) -> Array:
    program = units.program
    return np.asarray((program.c + program.transposed @ u) * units.columns / units.objective)


def _moved(old: Array, change: Array) -> Array:
    new: Array = old + change
    return np.where(np.abs(new) > _CANCELLED * np.abs(old), new, 0.0)


def is_small(program: Program) -> bool:
    return program.is_explicit and len(program.b) * len(program.c) <= _DENSE_UP_TO


def affords_qr(program: Program) -> bool:
    return program.is_explicit and len(program.b) * len(program.c) ** 2 <= _QR_UP_TO


def corrected(
    units: Scaling,
    point: Array,
    u: Array,
    enough: float = np.inf,
    v: Array | None = None,
    stiffness: float = _PLIANT,
) -> Certificate:
    """The best certificate on the way from u to multipliers whose slope vanishes. It stops at a
    bound of `enough`. `v` says which rows are slack, if the point's own image should not."""
    program = units.program
    best, v = certify(program, u, point), program.image(point) if v is None else v
    taken = _absorbed(program, u) if best.bound < enough and not is_small(program) else None
    if taken is not None:
        best = max(best, certify(program, taken, point), key=Certificate.merit)
    for orthogonal in (False, True):
        if best.bound >= enough:
            break
        if orthogonal and (best.bound > -np.inf or not affords_qr(program)):
            break
        try:
            for found in _corrections(units, point, v, fitted(program, u), stiffness, orthogonal):
                best = max(best, found, key=Certificate.merit)
                if best.bound >= enough:
                    break
        except np.linalg.LinAlgError:
            continue
    if -np.inf < best.bound < enough:  # at an optimum of 0, only exact zeros cost nothing
        u = best.multipliers
        sizes = np.abs(u) * units.rows
        exact = certify(program, np.where(sizes > EPS * largest(sizes), u, 0.0), point)
        best = max(best, exact, key=Certificate.merit)
    return best


def _absorbed(program: Program, u: Array) -> Array | None:
    """Where every entry has a square of its own, that takes up its slope at no cost in time."""
    squares = program.marks(lambda term: term.heights is None and term.function == SQUARES)
    rows, columns, values = program.singles(squares)
    shares = np.bincount(columns, values**2, len(program.c))
    if not shares.all():
        return None
    u = fitted(program, u)
    u[rows] -= ((program.c + program.transposed @ u) / shares)[columns] * values
    return u


def _corrections(
    units: Scaling, point: Array, v: Array, u: Array, stiffness: float, orthogonal: bool
) -> Iterator[Certificate]:
    program, back = units.program, units.objective / units.rows
    solve, left, failures = None, np.inf, 0
    for _ in range(_ROUNDS):
        solve = solve or Linearisation(units, v, u, stiffness).solver(EPS**2, orthogonal)
        change = solve(_slope(units, u), False)[1] * back
        wanted = _with_forced_zeros(program, _moved(u, change))
        u = fitted(program, wanted)
        found = certify(program, u, point)
        yield found
        # What did not fit acts as slack from now on, which pins those multipliers.
        refused = (wanted - u) / back
        before, left = left, largest(_slope(units, u))
        if largest(refused) > _AS_PLANNED * largest(change / back) or left > _AS_PLANNED * before:
            v, solve = v + refused * units.rows / stiffness, None
        failures = failures + 1 if left > before / 2 else 0
        balanced = found.imbalance <= BACKWARD_ERROR and left <= BACKWARD_ERROR
        if balanced or failures > 2:
            return


def _with_forced_zeros(program: Program, u: Array) -> Array:
    """An entry with no cost that is in one row alone needs that row's multiplier to be exactly 0,
    which no iteration would reach."""
    if program.is_explicit:
        columns, rows = program.cached("lone entries", lambda: _lone_entries(program))
        u[rows[program.c[columns] == 0]] = 0.0
    return u


def _lone_entries(program: Program) -> tuple[Array, Array]:
    """Those that are in one row alone, and that row."""
    by_entry = program.transposed.tocsr()
    lone = np.flatnonzero(np.diff(by_entry.indptr) == 1)
    return lone, by_entry.indices[by_entry.indptr[lone]]


def polished(
    units: Scaling, point: Array, u: Array, orthogonal: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Steps for ξ and u together, while they shorten. From close by they reach rounding."""
    program, u, longest = units.program, fitted(units.program, u), np.inf
    for round_ in range(_ROUNDS):
        try:
            linear = Linearisation(units, program.image(point), u, RIGID)
            move, change = linear.solver(1 / RIGID, orthogonal)(_slope(units, u), True)
            u = fitted(program, _moved(u, change * units.objective / units.rows))
        except np.linalg.LinAlgError:
            return
        if not largest(move) < (longest if round_ > 2 else np.inf):
            return
        point, longest = _moved(point, move * units.columns), _SHORTENING * largest(move)
        yield point, u


def repaired(units: Scaling, point: Array) -> Iterator[Array]:
    """Ever closer to the nearest point that satisfies the constraints."""
    program = units.program
    terms = [term for term in program.terms if term.weights is None or term.function.is_cone]
    bare = replace(program, c=0 * program.c, added_terms=0.0, terms=terms, _cache={})
    units, u = replace(units, program=bare, objective=1.0), np.zeros(len(program.b))
    for _ in range(_ROUNDS):
        try:
            # Rows that were mended stay so, since their multipliers are kept and have no slope.
            linear = Linearisation(units, bare.image(point), u, RIGID)
            move, change = linear.solver(1 / RIGID, False)(np.zeros(len(point)), True)
            u = fitted(bare, u + change / units.rows)
        except np.linalg.LinAlgError:
            return
        if not 0 < largest(move) < np.inf:
            return
        point = _moved(point, move * units.columns)
        yield point


def purified(units: Scaling, point: Array, ray: Array, noise: float) -> Iterator[Certificate]:
    """For a proof of emptiness on a face of its cones, where Newton steps only halve the error.

    Each multiplier moves in proportion to its size, so those below `noise` stay at exactly 0, and
    a matrix keeps its rank.
    """
    program, least, failures = units.program, np.inf, 0
    for _ in range(_HALVINGS):
        scaled = np.abs(ray) * units.rows
        ray = fitted(program, np.where(scaled > noise * largest(scaled), ray, 0.0))
        yield (found := certify(program, ray, point))
        failures = 0 if found.imbalance < _SHORTENING * least else failures + 1
        if failures > _SETBACKS or not ray.any():
            return
        least, sizes, inward = min(least, found.imbalance), np.abs(ray), np.zeros(len(ray))
        for term in program.terms:
            function, own = term.function, term.of(sizes)
            if function.shares_unit:
                own[:] = own.max(axis=1, keepdims=True)
            else:
                own[:] = function.multiplier_sizes(own)
            if function.is_cone and function != ZERO:
                term.of(inward)[:] = -np.eye(round(own.shape[1] ** 0.5)).ravel()
        rows = 1 / np.maximum(sizes, _PINNED * largest(scaled) / units.rows)
        terms = program.magnitudes_transposed @ (1 / rows)
        relative = Scaling(program, 1 / np.where(terms > 0, terms, 1.0), rows)
        try:
            linear = Linearisation(relative, inward * rows, ray, RIGID)
            ray = ray + linear.solver(EPS, False)(_slope(relative, ray), False)[1] / rows
        except np.linalg.LinAlgError:
            return

"""Multipliers for a point that came without any, such as one from a closed form."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from cvxunify.arrays import Array
from cvxunify.functions.separable import NONPOSITIVE, Separable
from cvxunify.proof.certificates import Certificate, fitted
from cvxunify.proof.program import Program
from cvxunify.solvers.balancing import AT_A_KINK
from cvxunify.solvers.correction import RIGID, corrected, polished
from cvxunify.solvers.equilibration import Scaling, rough_scaling

Known = Sequence[tuple[slice, Array]]

# In units. So small a weight lends a constraint no curvature, and the first correction is then a
# plain fit of the multipliers to the gradients.
_FIRST_WEIGHT = 1e-9
_NEWTON_STEPS = 3  # from so near, more would add nothing


def suggested(program: Program, point: Array, known: Known = ()) -> tuple[Array, Array, Scaling]:
    """The `known` multipliers, and subgradients for the rest; with v and a scaling. The point has
    to sit exactly on those bounds and kinks whose multipliers are not known."""
    v = program.image(point)
    v[np.abs(v) <= AT_A_KINK * program.sizes(point)] = 0.0
    u = np.zeros(len(v))
    for term in program.terms:
        if term.weights is not None:
            term.of(u)[:] = term.weights_in(u) * term.function.valid_multiplier(term.of(v))
    units = rough_scaling(program, point, u)
    nested = [term for term in program.terms if term.heights is not None]
    if nested:  # a weight of 0 would hide the kinks of a function that is constrained
        binding = program.marks(lambda term: term.function == NONPOSITIVE) & (v == 0)
        rows, columns, _ = program.singles(binding)
        binding[rows[columns <= program.columns.max()]] = False  # bounds on x itself
        u[binding] = _FIRST_WEIGHT * units.objective / units.rows[binding]
    for span, own in known:
        u[span] = own
    for term in nested:  # each comes after the terms that use its value
        slopes = (program.c + program.transposed @ u)[program.height_columns(term)]
        u[term.heights] = -np.maximum(slopes, 0.0)
        term.of(u)[:] = term.weights_in(u) * term.function.valid_multiplier(term.of(v))
    for span, own in known:
        u[span] = own
    return u, v, units


def absorbed(program: Program, point: Array, u: Array) -> Array:
    """With the slope that is left taken up by kinks on single entries, as far as they can."""
    v, u = program.image(point), u.copy()
    for term in program.terms:
        if isinstance(term.function, Separable) and term.weights is not None:
            at_kinks = program.marks(lambda other, term=term: other is term) & (v == 0)
            rows, columns, values = program.singles(at_kinks)
            u[rows] -= (program.c + program.transposed @ u)[columns] / values
            u = fitted(program, u)
    return u


def from_point(program: Program, point: Array, enough: float, known: Known = ()) -> Certificate:
    """The multipliers that a point suggests, corrected."""
    u, v, units = suggested(program, point, known)
    best = corrected(units, point, u, enough, v, RIGID)
    if not (best.bound >= enough or (known and best.bound > -np.inf)):
        for nearer, better in islice(polished(units, point, best.multipliers), _NEWTON_STEPS):
            best = max(best, corrected(units, nearer, better, enough), key=Certificate.merit)
            if best.bound >= enough:
                break
    return best

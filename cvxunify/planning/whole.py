"""The last resort for a small problem: f is its own lower model, so one conic solve bounds it."""

from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import NoMinimiser, SubproblemError
from cvxunify.modeling.declaration import Compiled
from cvxunify.modeling.summands import Summand, summands_of
from cvxunify.modeling.terms import Max
from cvxunify.proof.bounds import Whole
from cvxunify.subproblem.conic.generic import GenericSolver
from cvxunify.subproblem.specification import Specification


def _all_summands(compiled: Compiled) -> list[Summand] | None:
    """None unless all of f consists of CVXPY expressions."""
    found: list[Summand] = []
    for each in compiled.terms:
        if isinstance(each.term, Max):
            found += summands_of(each.term.expression(), each.scale, compiled.compiler, "Max")
        elif not each.summands or not all(s.has_conic_form for s in each.summands):
            return None
        found += each.summands
    return found


def solve_whole(
    compiled: Compiled, specification: Specification, near: Array, deadline: float
) -> Whole | None:
    summands = _all_summands(compiled)
    if summands is None:
        return None
    solver = GenericSolver(replace(specification, simple=summands), None)
    solver.set_deadline(deadline)
    try:
        return Whole(*solver.solve_without_prox(near))
    except NoMinimiser:
        return Whole(-np.inf, None)
    except SubproblemError:
        return None

"""Which solvers suit a cone program, and which would break a limit on memory or on time."""

from time import perf_counter
from typing import Any

import numpy as np

from cvxunify.errors import ModelError
from cvxunify.subproblem.conic.memory import free_memory
from cvxunify.subproblem.conic.solvers import Adapter, CautiousClarabel, Clarabel, Ecos, Osqp, Scs

LARGE_MATRIX_CONE = 35  # an interior-point step costs the sixth power of the order
# Clarabel holds a matrix cone's scaling as a dense block, several times over, and aborts the whole
# process if it cannot.
_BYTES_PER_ENTRY = 48
_SECONDS_PER_FLOP = 1e-10
_SHARE_OF_TIME_LEFT = 0.1  # a solver looks at the clock only between its steps
_QUICK_WITHOUT_A_CLOCK = 5000  # coefficients, which ECOS gets through in a fraction of a second


def by_preference(
    program: Any, first: str | None, deadline: float, P: Any = None
) -> list[type[Adapter]]:
    """`program` has a matrix `A` and its `cones`. `first` goes first if it can take them."""
    cones, seconds = program.cones, deadline - perf_counter()
    order: list[type[Adapter]] = [Clarabel, CautiousClarabel, Ecos, Scs, Osqp]
    if max(cones.psd, default=0) > LARGE_MATRIX_CONE:
        sides = np.array([n * (n + 1) / 2 for n in cones.psd])
        needed, free = _BYTES_PER_ENTRY * (sides**2).sum(), free_memory()
        if needed > free and first == Clarabel.name:
            raise ModelError(
                f"CLARABEL would need about {needed / 1e9:.1f} GB for a matrix of order "
                f"{max(cones.psd)}, and {free / 1e9:.1f} GB can be had. Leave `solver` out, or "
                "name SCS."
            )
        slow = _SECONDS_PER_FLOP * (sides**3).sum() > _SHARE_OF_TIME_LEFT * seconds
        order = [Scs] if needed > free or (slow and first != Clarabel.name) else [Scs, *order[:2]]
    entries = program.A.nnz + (0 if P is None else P.nnz)
    if seconds < np.inf and entries > _QUICK_WITHOUT_A_CLOCK and first != Ecos.name:
        order = [each for each in order if each is not Ecos]
    return sorted(
        (each for each in order if each.accepts(cones)), key=lambda each: each.name != first
    )

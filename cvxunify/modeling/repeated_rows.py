"""Finds the rows of constraints that others state too, as when Q repeats the domain of d."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, probe
from cvxunify.autodiff.program.rows import Rows


def _signatures(rows: Rows, size: int) -> Array:
    """Numbers that are equal for rows that are positive multiples of each other. ‖u‖ ≤ h counts as
    ‖u‖² ≤ h² for a constant h, and else as ‖u‖²/h ≤ h, which is how barriers state it."""
    form, points = rows.form, [probe(size, seed) for seed in range(3)]
    offset, values = form.offset, [replace(form, offset=0 * form.offset).at(p) for p in points]
    if rows.sense == "semidefinite":
        offset, *values = (np.array([each @ probe(form.size)]) for each in (offset, *values))
    elif len(form.nodes) == 1 and next(iter(form.nodes)).function.is_euclidean_norm:
        if form.linear is None:
            offset, values = offset * np.abs(offset), [each**2 for each in values]
        else:
            heights = [-form.linear.apply(p) - offset for p in points]
            pairs = zip(values, heights, strict=True)
            values = [(v + offset + h) ** 2 / h - h - offset for v, h in pairs]
    ratios = np.column_stack([*values[1:], offset]) / values[0][:, None]
    kinds = np.sign(values[0]) * (1 + (rows.sense == "semidefinite"))
    return np.column_stack([ratios, kinds if rows.sense != "zero" else np.nan * kinds])


def repeated_rows(asked: Sequence[Rows], known: Sequence[Rows], size: int) -> list[Array]:
    """For each constraint that is `asked` about, marks on those of its rows that are `known`. A
    matrix inequality has one mark."""
    with np.errstate(all="ignore"):
        table = np.vstack([np.full(4, np.nan), *(_signatures(each, size) for each in known)])
        table, found = table[np.argsort(table[:, 0])], []
        for rows in asked:
            if not rows.form.size:  # an opaque constraint
                found.append(np.zeros(1, dtype=bool))
                continue
            own = _signatures(rows, size)
            first = np.searchsorted(table[:, 0], own[:, 0] - SOLVED_TO * np.abs(own[:, 0]))
            # Parallel rows share their first number: two bounds on an entry, each stated twice.
            near = table[np.minimum(first[:, None] + np.arange(4), len(table) - 1)]
            found.append(np.isclose(near, own[:, None], SOLVED_TO, 0.0).all(axis=2).any(axis=1))
    return found

"""From runs to the numbers that a plot draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError
from cvxunify.lab.check import CheckReport
from cvxunify.result import Result

_CREEP = 1e-9  # of equal values the later is kept, so the best one may rise by rounding

Run = Result | CheckReport


class Curve(NamedTuple):
    along: Array
    middle: Array
    band: tuple[Array, Array] | None = None
    """The quartiles, if there are several runs."""


def labelled(results: Any) -> dict[str, list[Run]]:
    """For each label, its run or its repeats."""
    results = getattr(results, "results", results)
    if isinstance(results, Result | CheckReport):
        results = {getattr(results, "method", ""): results}
    if isinstance(results, list | tuple):
        names = [getattr(run, "method", "run") for run in results]
        results = {
            name if names.count(name) == 1 else f"{name} {number}": run
            for number, (name, run) in enumerate(zip(names, results, strict=True), 1)
        }
    groups = {
        str(label): list(runs) if isinstance(runs, list | tuple) else [runs]
        for label, runs in (results.items() if isinstance(results, Mapping) else ())
    }
    if not groups or not all(
        runs and all(isinstance(run, Result | CheckReport) for run in runs)
        for runs in groups.values()
    ):
        raise ModelError(
            "There is nothing to plot. Pass a Result or a report of check, a list or a dict of "
            "them, a dict of lists of them, or a comparison in which at least one run did not fail."
        )
    return groups


def recorded(run: Run, column: str) -> Array | None:
    # The "value" of a report is f(x̂_k) already.
    is_own = isinstance(run, CheckReport) and column == "x_hat_value"
    return run.history.get("value" if is_own else column)


def maximises(run: Run) -> bool:
    if isinstance(run, CheckReport):
        return run._sign < 0
    if np.isnan(run.value):
        return run.bound == np.inf
    values = run.history["value"]
    slack = _CREEP * abs(run.value)
    return bool(run.bound > run.value or (len(values) and values[-1] > values[0] + slack))


def best_value(runs: list[Run], sign: float) -> float:
    """NaN if no run has a finite value."""
    columns = [recorded(run, name) for run in runs for name in ("value", "x_hat_value")]
    finals = [run._at_solution if isinstance(run, CheckReport) else run.value for run in runs]
    signed = sign * np.concatenate([finals, *(each for each in columns if each is not None)])
    finite = signed[np.isfinite(signed)]
    return sign * float(finite.min()) if len(finite) else np.nan


def curve_of(runs: list[Run], x: str, column: str, sign: float, reference: float) -> Curve | None:
    """sign·(column − reference) against x, or None if some run did not record that column."""
    curves = []
    for run in runs:
        values = recorded(run, column)
        if values is None:
            return None
        along = np.arange(1.0, len(values) + 1) if x == "steps" else run.history[x]
        curves.append(Curve(along, sign * (values - reference)))
    started = [curve for curve in curves if len(curve.along)]
    return _summary(started) if len(started) > 1 else (started or curves)[0]


def _summary(curves: list[Curve]) -> Curve:
    """Each run keeps its latest value, even after its end. An unknown one counts as the worst."""
    along = np.unique(np.concatenate([curve.along for curve in curves]))
    along = along[along >= max(curve.along[0] for curve in curves)]
    held = np.array([c.middle[np.searchsorted(c.along, along, "right") - 1] for c in curves])
    ranked = np.sort(np.where(np.isfinite(held), held, np.inf), axis=0)
    quarter = (len(curves) - 1) // 4  # rounded outwards, so the band's edges are values of runs
    return Curve(along, np.median(ranked, axis=0), (ranked[quarter], ranked[-1 - quarter]))

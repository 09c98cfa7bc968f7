"""Convergence plots."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError, optional_module
from cvxunify.lab.check import CheckReport
from cvxunify.result import Result

_CREEP = 1e-9  # of equal values the later is kept, so the best one may rise by rounding
_X_LABELS = {"steps": "steps", "oracle_calls": "oracle calls", "time": "seconds"}
_LINE_STYLES = ("-", "-.", ":")  # dashes are kept for bounds

Run = Result | CheckReport


def plot(
    results: Any,
    *,
    x: str = "steps",
    y: str = "error",
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw runs on a logarithmic y axis, and return the Matplotlib axes.

    `results` is a `Result` or a report of `check`, a list or a dict of them, or a `Comparison`.
    `x` is "steps", "oracle_calls" or "time". `y` is the proven "gap", or the "error" from
    `optimum`, by default the best value known. A report that was given a solution brings the
    paper's bound, which is drawn dashed.
    """
    if x not in _X_LABELS or y not in ("error", "gap"):
        raise ModelError(
            f"Cannot plot {y!r} against {x!r}. y is 'error' or 'gap', and x is 'steps', "
            "'oracle_calls' or 'time'."
        )
    if optimum is not None and not (isinstance(optimum, Real) and np.isfinite(float(optimum))):
        raise ModelError("optimum must be the optimal value, a finite number. Or leave it out.")
    runs = _labelled(results)
    if y == "gap" and any(isinstance(run, CheckReport) for run in runs.values()):
        raise ModelError("A report of check has no proven gap. Plot y='error', or a Result.")
    sign = -1.0 if any(map(_maximises, runs.values())) else 1.0
    reference = _best_value(runs, sign) if optimum is None else optimum
    if ax is None:
        ax = optional_module("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]

    for index, (label, run) in enumerate(runs.items()):
        history = run.history
        along = np.arange(1, len(history["value"]) + 1) if x == "steps" else history[x]
        heights = _drawable(history["gap"] if y == "gap" else sign * (history["value"] - reference))
        shown = np.count_nonzero(np.isfinite(heights))
        (line,) = ax.plot(
            along,
            heights,
            label=label if shown else f"{label} (no finite, positive {y})".strip(),
            linestyle=_LINE_STYLES[index // 10 % 3],  # Matplotlib's ten colours repeat
            marker="." if shown < 20 else None,
        )
        if "guarantee" in history:
            bound = _drawable(sign * (history["guarantee"] - reference))
            name = f"{label}: the paper's bound"
            ax.plot(along, bound, "--", color=line.get_color(), linewidth=1, label=name)

    error = "error" if optimum is not None else "error, from the best value known"
    ax.set(xlabel=_X_LABELS[x], ylabel="proven gap" if y == "gap" else error, yscale="log")
    ax.grid(True, alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax


def _labelled(results: Any) -> dict[str, Run]:
    results = getattr(results, "results", results)
    if isinstance(results, Result | CheckReport):
        results = {getattr(results, "method", ""): results}
    if isinstance(results, list | tuple):
        names = [getattr(run, "method", "run") for run in results]
        results = {
            name if names.count(name) == 1 else f"{name} {number}": run
            for number, (name, run) in enumerate(zip(names, results, strict=True), 1)
        }
    runs = results.values() if isinstance(results, Mapping) else ()
    if not runs or not all(isinstance(run, Result | CheckReport) for run in runs):
        raise ModelError(
            "There is nothing to plot. Pass a Result or a report of check, a list or a dict of "
            "them, or a comparison in which at least one run did not fail."
        )
    return {str(label): run for label, run in results.items()}


def _maximises(run: Run) -> bool:
    if isinstance(run, CheckReport):
        return run._sign < 0
    values = run.history["value"]
    slack = _CREEP * abs(run.value)
    return bool(run.bound > run.value or (len(values) and values[-1] > values[0] + slack))


def _best_value(runs: dict[str, Run], sign: float) -> float:
    values = [run.history["value"] for run in runs.values()]
    values += [np.array([r._at_solution]) for r in runs.values() if isinstance(r, CheckReport)]
    signed = sign * np.concatenate(values)
    return sign * float(signed[np.isfinite(signed)].min(initial=np.inf))


def _drawable(heights: Array) -> Array:
    return np.where(np.isfinite(heights) & (heights > 0), heights, np.nan)

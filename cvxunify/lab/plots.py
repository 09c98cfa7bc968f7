"""Convergence plots."""

import re
from numbers import Real
from textwrap import fill
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError, optional_module
from cvxunify.lab.check import CheckReport
from cvxunify.lab.curves import Curve, Run, best_value, curve_of, labelled, maximises, recorded
from cvxunify.methods.named import PUBLISHED

_X_LABELS = {"steps": "Steps", "oracle_calls": "Oracle calls", "time": "Time (s)"}
_COLUMNS = {"error": "value", "x_hat": "x_hat_value", "gap": "gap"}
_SCALES = ("linear", "log")
_BOUND = ": the paper's bound"
_TITLES = {name: name.replace("_", " ").capitalize() for name in PUBLISHED} | {
    "auslender_teboulle": "Auslender–Teboulle",
    "devolder_glineur_nesterov": "Devolder–Glineur–Nesterov",
    "fista": "FISTA",
    "ghadimi_lan": "Ghadimi–Lan",
    "lan_lu_monteiro": "Lan–Lu–Monteiro",
    "nedic_lee": "Nedić–Lee",
    "tseng2": "Tseng 2",
    "tseng3": "Tseng 3",
}

# Colour, dashes and marker. Dark and light colours alternate, and in grey the dashes and the
# marker each tell the runs apart.
_STYLES = (
    ("#0b3c7a", (), "o"),
    ("#e68a00", (5, 1.5), "s"),
    ("#00694d", (1, 1.2), "^"),
    ("#e0609f", (6, 1.5, 1, 1.5), "D"),
    ("#000000", (2.5, 1.5), "v"),
    ("#3fa9e0", (10, 2), "P"),
    ("#a31515", (5, 1.2, 1, 1.2, 1, 1.2), "X"),
    ("#8fa31e", (1, 3), "<"),
    ("#5e2b97", (8, 1.5, 3, 1.5), "*"),
    ("#8c8c8c", (3.5, 4), ">"),
)
_MARKER_SPACING = 0.15  # of the axes' diagonal
_FEW_POINTS = 20  # below this each point is marked, or a lone one would not show
_LINE_OF_LABEL = 44  # characters
_AXES_INCHES = (4.6, 3.5)  # with its labels; the legend's width is added


def plot(
    results: Any,
    *,
    x: str = "steps",
    y: str = "error",
    optimum: float | None = None,
    ax: Any = None,
    xscale: str = "linear",
    yscale: str = "log",
) -> Any:
    """Draw runs, with the legend beside them, and return the Matplotlib axes.

    `results` is a `Result` or a report of `check`, a list or a dict of them, or a `Comparison`. A
    list within a dict holds repeats, such as seeds, which are drawn as a median and its quartiles.
    `x` is "steps", "oracle_calls" or "time". `y` is the proven "gap", the "error" of the best value
    so far, or that of "x_hat"; errors are from `optimum`, by default the best value known. A report
    that was given a solution brings the paper's bound, which is drawn thin and dashed. In a
    comparison of methods by prox-functions, the colour follows the method and the dashes follow d.
    """
    groups = labelled(results)
    runs = [run for group in groups.values() for run in group]
    _check_options(runs, x, y, optimum, (xscale, yscale))
    sign = -1.0 if any(map(maximises, runs)) else 1.0
    reference = best_value(runs, sign) if optimum is None else optimum
    is_new = ax is None
    if is_new:
        pyplot = optional_module("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=_AXES_INCHES, layout="constrained")[1]
    ax.set(xlabel=_X_LABELS[x], ylabel=_y_label(runs, y, sign, optimum is not None))

    earlier = sum(not line.get_label().endswith(_BOUND) for line in ax.lines)
    measure = (1.0, 0.0) if y == "gap" else (sign, reference)
    names = getattr(results, "_names", None) or {}
    levels = [list(dict.fromkeys(each)) for each in zip(*names.values(), strict=True)]
    is_grid = len(levels) == 2 and min(map(len, levels)) > 1
    for index, (label, group) in enumerate(groups.items(), earlier):
        place = [own.index(name) for own, name in zip(levels, names.get(label, ()), strict=True)]
        label = ", ".join(names.get(label, [label]))
        curve = curve_of(group, x, _COLUMNS[y], *measure) or Curve(np.zeros(0), np.zeros(0))
        heights = _drawable(curve.middle, yscale)
        if np.isnan(heights).all():
            label = f"{label} (no finite{', positive' * (yscale == 'log')} {y})".strip()
        style = _style(index, heights)
        if is_grid:  # the colour is the method's, and the dashes and the marker are those of d
            style = _style(place[1], heights) | {"markevery": style["markevery"]}
            style["color"] = _style(place[0] + earlier, heights)["color"]
        ax.plot(curve.along, heights, label=label, **style)
        _draw_band(ax, curve, style["color"], yscale)
        if bound := curve_of(group, x, "guarantee", *measure):
            thin = {"linestyle": "--", "linewidth": 0.7, "markerfacecolor": "white"}
            heights = _drawable(bound.middle, yscale)
            ax.plot(bound.along, heights, label=label + _BOUND, **style | thin)

    ax.set(xscale=xscale, yscale=yscale)
    ax.grid(True, linewidth=0.4, alpha=0.4)
    _add_legend(ax, is_new)
    return ax


def _check_options(runs: list[Run], x: str, y: str, optimum: Any, scales: tuple[str, str]) -> None:
    if x not in _X_LABELS or y not in _COLUMNS:
        raise ModelError(
            f"Cannot plot {y!r} against {x!r}. y is 'error', 'x_hat' or 'gap', and x is 'steps', "
            "'oracle_calls' or 'time'."
        )
    if not all(scale in _SCALES for scale in scales):
        raise ModelError(f"xscale and yscale are each 'linear' or 'log', not {scales}.")
    if optimum is not None and not (isinstance(optimum, Real) and np.isfinite(float(optimum))):
        raise ModelError("optimum must be the optimal value, a finite number. Or leave it out.")
    if y == "gap" and any(isinstance(run, CheckReport) for run in runs):
        raise ModelError("A report of check has no proven gap. Plot y='error', or a Result.")
    if all(recorded(run, _COLUMNS[y]) is None for run in runs):
        raise ModelError(
            "A run of 'auto' does not record f(x̂_k). Name a method, or plot y='error'."
        )


def _y_label(runs: list[Run], y: str, sign: float, knows_optimum: bool) -> str:
    if y == "gap":
        return "Proven gap"
    of_answer = y == "x_hat" or all(isinstance(run, CheckReport) for run in runs)
    value = r"f(\hat{x}_k)" if of_answer else r"f_k^{\,\mathrm{best}}"
    first, second = (value, "f^*") if sign > 0 else ("f^*", value)
    return f"${first} - {second}$" + ("" if knows_optimum else ", with $f^*$ the best value known")


def _style(index: int, heights: Array) -> dict[str, Any]:
    """Beyond ten runs, the colours return with other dashes and markers."""
    turn, place = divmod(index, len(_STYLES))
    colour, (_, dashes, marker) = _STYLES[place][0], _STYLES[(place + turn) % len(_STYLES)]
    few = np.count_nonzero(np.isfinite(heights)) < _FEW_POINTS
    stagger = _MARKER_SPACING * (3 * place % len(_STYLES)) / len(_STYLES)
    return {
        "color": colour,
        "linestyle": (0, dashes) if dashes else "-",
        "linewidth": 1.3,
        "marker": marker,
        "markersize": 4,
        "markeredgewidth": 0.6,
        "markevery": None if few else (stagger, _MARKER_SPACING),
    }


def _drawable(heights: Array, yscale: str) -> Array:
    return np.where(np.isfinite(heights) & ((heights > 0) | (yscale != "log")), heights, np.nan)


def _draw_band(ax: Any, curve: Curve, colour: str, yscale: str) -> None:
    if curve.band is None:
        return
    low, high, middle = (_drawable(each, yscale) for each in (*curve.band, curve.middle))
    if np.isfinite(high).any():
        # A lower quartile of 0 is off a logarithmic axis, so the band stops at its lowest point.
        low = np.where(np.isnan(low), np.nanmin([low, middle, high]), low)
        ax.fill_between(curve.along, low, high, color=colour, alpha=0.2, linewidth=0)


def _add_legend(ax: Any, may_resize: bool) -> None:
    """Outside the axes, where it covers nothing even after a change of limits or scales."""
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    titles = [re.sub(r"^\w+", lambda word: _TITLES.get(word[0], word[0]), each) for each in labels]
    titles = [each if "$" in each else fill(each, _LINE_OF_LABEL) for each in titles]
    place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1.0), "borderaxespad": 0.0}
    legend = ax.legend(handles, titles, fontsize="small", frameon=False, handlelength=4, **place)
    figure = ax.figure.figure
    if may_resize:
        width, height = legend.get_window_extent().size / figure.dpi
        figure.set_size_inches(_AXES_INCHES[0] + width, max(_AXES_INCHES[1], height + 0.7))
    elif figure.get_layout_engine() is None and ax.get_subplotspec() is not None:
        figure.set_layout_engine("tight")  # or the legend would fall off the page

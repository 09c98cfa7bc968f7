"""What is drawn is what the runs recorded."""

from dataclasses import replace
from io import BytesIO

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from support import diabetes, reference

import cvxunify as cu

pytestmark = pytest.mark.filterwarnings("error")
A, b = diabetes()
x = cp.Variable(10)
f = cp.sum_squares(A @ x - b) / 2
box = [x >= 0, x <= 1]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    return cu.compare(cu.Problem(f, box), ["primal_gradient", "dual_averaging"], max_iter=8)


@pytest.mark.parametrize("along", ["steps", "oracle_calls", "time"])
def test_curves_are_the_histories(table, along):
    ax, optimum = pyplot.subplots()[1], reference(f, box)
    assert table.plot(x=along, optimum=optimum, ax=ax) is ax and ax.get_yscale() == "log"
    gaps = cu.plot(table, x=along, y="gap").lines
    for line, gap, (label, result) in zip(ax.lines, gaps, table.results.items(), strict=True):
        assert line.get_label() == label
        assert np.array_equal(line.get_xdata(), result.history.get(along, np.arange(1, 9)))
        assert np.array_equal(line.get_ydata(), result.history["value"] - optimum)
        assert np.array_equal(gap.get_ydata(), result.history["gap"])


def test_without_an_optimum_the_axis_says_so(table):
    first, second = table.results.values()
    ax = cu.plot([first, second])
    assert "best value known" in ax.get_ylabel()
    assert np.array_equal(ax.lines[1].get_ydata(), second.history["value"] - first.value)


@pytest.mark.parametrize("objective", [cp.Minimize(f), cp.Maximize(-f)])
def test_the_bound_lies_above_the_run(objective):
    problem = cu.Problem(objective, box)
    best = problem.solve(tol=1e-12)
    run, bound = cu.plot(cu.check(problem, "tseng3", steps=15, solution=best)).lines
    assert bound.get_label() == "tseng3: the paper's bound"
    assert (run.get_ydata() > 0).all() and (bound.get_ydata() > run.get_ydata()).all()
    errors = cu.plot(problem.solve("tseng3", max_iter=5), optimum=best.value).lines[0].get_ydata()
    assert (errors > 0).all()


def test_runs_with_nothing_to_show_say_so():
    unproven = cu.Problem(cp.norm1(A @ x - b) - x[0]).solve("dual_averaging", max_iter=3)
    infeasible = cu.Problem(f, [x >= 1, x <= 0]).solve()
    ax = cu.plot({"unproven": unproven, "infeasible": infeasible}, y="gap")
    ax.figure.savefig(BytesIO(), dpi=20)
    assert all("no finite" in line.get_label() for line in ax.lines)


def test_x_hat_is_the_value_at_each_answer():
    problem, optimum = cu.Problem(f, box), reference(f, box)
    states = zip(range(8), problem.iterate("double_averaging"), strict=False)
    expected = [np.sum((A @ state.x_hat - b) ** 2) / 2 - optimum for _, state in states]
    runs = {
        "solved": problem.solve("double_averaging", max_iter=8),
        "checked": cu.check(problem, "double_averaging", steps=8),
        "auto": problem.solve(),
    }
    ax = cu.plot(runs, y="x_hat", optimum=optimum)
    assert ax.get_ylabel() == r"$f(\hat{x}_k) - f^*$" and "no finite" in ax.lines[2].get_label()
    for line in ax.lines[:2]:
        assert line.get_ydata() == pytest.approx(expected)


def with_values(result, values):
    values = np.array(values, dtype=float)
    history = {"value": values, "x_hat_value": values, "gap": values + np.inf}
    return replace(result, value=values[-1], bound=-np.inf, history=history)


def test_repeats_draw_a_median_and_quartiles(table):
    first = table.results["dual_averaging"]
    values = [[9, 1], [8, 7, 6], [5, 4, 3], [np.nan, 5, 2], [7, 6, 5]]
    ax = cu.plot({"seeds": [with_values(first, each) for each in values]}, optimum=0)
    (line,), (band,) = ax.lines, ax.collections
    assert line.get_ydata().tolist() == [8, 5, 3]
    corners = set(map(tuple, band.get_paths()[0].vertices.tolist()))
    assert corners == {(1, 7), (1, 9), (2, 4), (2, 6), (3, 2), (3, 5)}


@pytest.mark.parametrize("y", ["error", "x_hat", "gap"])
@pytest.mark.parametrize("unknown", [np.nan, np.inf])
def test_values_that_are_unknown_are_left_out(table, y, unknown):
    blind = with_values(table.results["dual_averaging"], [unknown] * 30)
    for runs in ({"one": blind, "seeds": [blind, blind]}, {"one": blind, **table.results}):
        ax = cu.plot(runs, y=y)
        ax.figure.canvas.draw()
        assert "no finite" in ax.lines[0].get_label()
    assert np.isfinite(ax.lines[2].get_ydata()).all()


def test_either_axis_has_either_scale(table):
    ax = table.plot(xscale="log", yscale="linear")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert ax.lines[0].get_ydata()[-1] == 0


@pytest.mark.parametrize("own_axes", [False, True])
def test_ten_runs_are_told_apart_and_the_legend_is_clear_of_them(table, own_axes):
    run = table.results["dual_averaging"]
    runs = dict.fromkeys(["nedic_lee", "dual_averaging, Entropy", *"abcdefgh"], run)
    ax = cu.plot(runs, optimum=0, ax=pyplot.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    texts = [text.get_text() for text in legend.get_texts()]
    assert texts[:3] == ["Nedić–Lee", "Dual averaging, Entropy", "a"]
    extent = legend.get_window_extent()
    assert not extent.overlaps(ax.bbox) and all(
        ax.figure.bbox.contains(*p) for p in extent.corners()
    )
    styles = [(s.get_color(), s.get_marker(), str(s._unscaled_dash_pattern)) for s in ax.lines]
    assert [len(set(trait)) for trait in zip(*styles, strict=True)] == [10, 10, 10]


def test_bad_input_raises(table):
    report = cu.check(cu.Problem(f, box), steps=1)
    for results, options, words in [
        (table, {"x": "iterations"}, "Cannot plot"),
        (table, {"optimum": np.inf}, "finite number"),
        (table, {"xscale": "sqrt"}, "'linear' or 'log'"),
        (cu.Problem(f, box).solve(), {"y": "x_hat"}, "Name a method"),
        ({"seeds": []}, {}, "nothing to plot"),
        ([], {}, "nothing to plot"),
        ([1.0], {}, "nothing to plot"),
        (report, {"y": "gap"}, "no proven gap"),
    ]:
        with pytest.raises(cu.ModelError, match=words):
            cu.plot(results, **options)


def test_colour_follows_the_method_and_dashes_follow_d_and_no_label_is_cut_off():
    x = cp.Variable(3, name="a_variable_with_a_long_name")
    ideas = [cu.Entropy(x), cp.sum_squares(x) + cp.sum(cp.exp(x)) + cp.sum(cp.power(x, 4))]
    problem = cu.Problem(cp.sum_squares(x - 0.2), [cp.sum(x) == 1])
    ax = cu.compare(problem, ["tseng2", "tseng3"], prox_functions=ideas, tol=0, max_iter=5).plot()
    colours, markers = zip(
        *((line.get_color(), line.get_marker()) for line in ax.lines), strict=True
    )
    assert colours[0] == colours[1] != colours[2] == colours[3]
    assert markers[0] == markers[2] != markers[1] == markers[3]
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert "..." not in ax.get_legend().get_texts()[1].get_text()

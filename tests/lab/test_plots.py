"""What is drawn is what the runs recorded."""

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


def test_bad_input_raises(table):
    report = cu.check(cu.Problem(f, box), steps=1)
    for results, options, words in [
        (table, {"x": "iterations"}, "Cannot plot"),
        (table, {"optimum": np.inf}, "finite number"),
        ([], {}, "nothing to plot"),
        ([1.0], {}, "nothing to plot"),
        (report, {"y": "gap"}, "no proven gap"),
    ]:
        with pytest.raises(cu.ModelError, match=words):
            cu.plot(results, **options)

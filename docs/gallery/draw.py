"""Redraws the gallery's pictures, by running each example. Give names to redraw only those.

It needs the extra `test`. An example that draws nothing itself is drawn here, from its variables.
"""

import os
import runpy
import sys
from itertools import islice
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import cvxunify as cu

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent.parent / "examples"


def dask_finite_sum(ax, FEATURES, run, Client, LocalCluster, **_):
    blocks = list(np.random.default_rng(0).standard_normal((2, 2000, FEATURES)) + 0.05)
    L = np.linalg.eigvalsh(sum(block.T @ block for block in blocks))[-1] / 4
    cluster = LocalCluster(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        ax.plot(run(blocks, L, None)[0], label="one process")
        ax.plot(run(blocks, L, client)[0], ".", label="two workers")
    ax.set(xlabel="Feature", ylabel="Weight after 10 steps")


def distributionally_robust(ax, losses, u, m, **_):
    ax.loglog(losses.value, m * u.value, ".", label="patients")
    ax.set(xlabel="Loss", ylabel="Worst-case weight, over 1/m", xlim=(1e-3, None))


def inexact_oracle(ax, problem, loss, optimum, **_):
    for method in ("dual_gradient", "tseng3"):
        errors = [loss(state.x_hat) - optimum for state in islice(problem.iterate(method), 3000)]
        ax.loglog(np.arange(1, 3001), errors, label=method)
    ax.set(xlabel="Steps", ylabel="Error")


def lasso(ax, result, x, **_):
    ax.bar(range(x.size), result.x, color="lightsteelblue", label="cvxunify")
    ax.plot(x.value, "k.", label="CVXPY")
    ax.set(xlabel="Feature", ylabel="Coefficient")


def own_closed_form(ax, project, **_):
    points = np.random.default_rng(0).uniform(-1.2, 1.6, (150, 2))
    nearest = np.array([project(point, 1.0, -0.3, 0.9) for point in points])
    ax.plot(*np.stack([points, nearest]).transpose(2, 0, 1), color="lightgrey", linewidth=0.5)
    ax.plot(*nearest.T, ".", label="projections")
    ax.set(aspect="equal")


def own_lower_model(ax, f, L, closer, x, **_):
    terms = {"linearisation": cu.Smooth(f, L=L), "closer model": closer}
    runs = {
        name: cu.Problem(term, [x >= 0]).solve("primal_gradient") for name, term in terms.items()
    }
    cu.plot(runs, y="gap", ax=ax)


def published_figures(ax, PUBLISHED_STEPS, QUICK, steps_to_solve_game, **_):
    games = [(np.random.default_rng(0).uniform(-1, 1, size), gap) for gap, *size in QUICK]
    names = [f"{m} x {n}\nε = {gap:g}" for gap, m, n in QUICK]
    ax.semilogy(names, [PUBLISHED_STEPS[each] for each in QUICK], "k_", ms=30, label="published")
    for label, adaptive in (("L declared", False), ("adaptive", True)):
        ax.plot(names, [steps_to_solve_game(*game, adaptive) for game in games], "o", label=label)
    ax.set(ylabel="Steps", xlim=(-0.5, 2.5))


def regularisation_path(ax, A, b, weight, warm, **_):
    weights = np.abs(A.T @ b).max() * np.geomspace(0.9, 0.02, 40)
    path = []
    for weight.value in weights:
        path.append(warm.solve(warm_start=True).x)
    ax.semilogx(weights, path, linewidth=1)
    ax.set(xlabel="Weight of the penalty", ylabel="Coefficient")


def verify_peers(ax, OPERATORS, **_):
    for library, operators in OPERATORS.items():
        errors = [cu.verify_prox(each.prox, *stated).max_error for _, each, *stated in operators]
        names = [f"{name} ({library[0]})" for name, *_ in operators]
        ax.semilogy(names, np.clip(errors, 1e-12, 1e2), "o", label=library)
    ax.axhline(1e-6, color="grey", linestyle="--", label="tol")
    ax.tick_params("x", labelrotation=90, labelsize=6)
    ax.set(ylabel="Largest error")


def worst_group(ax, errors, u, **_):
    groups = np.arange(1, 5)
    ax.bar(groups - 0.2, [each.value for each in errors], 0.4, label="mean squared error")
    ax.bar(groups + 0.2, u.value, 0.4, label="weight u")
    ax.set(xlabel="Age group", xticks=groups, ylim=(0, 0.7))


def draw(example):
    drawer, picture = globals().get(example.stem), f"{example.stem}.png"
    sys.argv = [example, picture]
    variables = runpy.run_path(example, run_name=example.stem if drawer else "__main__")
    if drawer:
        ax = Figure(figsize=(6.4, 3.6), layout="constrained").subplots()
        drawer(ax, **variables)
        if not ax.get_legend() and ax.get_legend_handles_labels()[0]:
            ax.legend()
        ax.figure.savefig(picture)


if __name__ == "__main__":
    names = sys.argv[1:]
    os.chdir(HERE)
    matplotlib.rcParams["savefig.dpi"] = 75
    for example in sorted(EXAMPLES.glob("*.py")):
        if example.stem in names or not names:
            draw(example)

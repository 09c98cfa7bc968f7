"""The worst mean loss over a KL ball of weights: entropy smoothing beside one conic solve."""

import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import optimize, special

import cvxunify as cu
from benchmarks.timing import duration, header, row

RHO, RIDGE = 0.1, 0.01
SIZES = ((200, 10), (1000, 20), (3000, 30))
SOLVERS = ("CLARABEL", "SCS", "ECOS")
LIMITS = {"CLARABEL": {"time_limit": 10}, "SCS": {"time_limit_secs": 10}}


def losses_of(kind, samples, features):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((samples, features)), cp.Variable(features)
    b = A @ rng.standard_normal(features) / features**0.5 + 0.3 * rng.standard_normal(samples)
    if kind == "logistic":
        return x, cp.logistic(-(np.sign(b)[:, None] * A) @ x)
    return x, cp.square(A @ x - b) if kind == "squares" else 1 - (np.sign(b)[:, None] * A) @ x / 10


def by_smoothing(x, losses):
    u = cp.Variable(losses.size, nonneg=True)
    ball = [cp.sum(u) == 1, cp.sum(cp.rel_entr(u, 1 / u.size)) <= RHO]
    worst = cu.Smoothed(cu.Saddle(u @ losses, u, ball), prox_function=cu.Entropy(u))
    return cu.Problem(worst + RIDGE * cp.sum_squares(x)).solve(time_limit=20).status


def by_conic_dual(solver, x, losses):
    """The least tρ + t log mean exp(losses/t), as exponential cones."""
    n, t, level = losses.size, cp.Variable(nonneg=True), cp.Variable()
    weights, above = cp.Variable(n), losses if losses.is_affine() else cp.Variable(n)
    constraints = [cp.ExpCone(above - level, t * np.ones(n), weights), cp.mean(weights) <= t]
    constraints += [] if above is losses else [losses <= above]
    problem = cp.Problem(cp.Minimize(level + RHO * t + RIDGE * cp.sum_squares(x)), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver, **LIMITS.get(solver, {}))
    except cp.SolverError:
        x.value = None
    return problem.status or "failed"


def true_value(x, losses):
    if x.value is None:
        return np.inf
    v = losses.value

    def dual(exponent):
        t = np.exp(exponent)
        return t * (RHO + special.logsumexp(v / t, b=1 / len(v)))

    worst = optimize.minimize_scalar(dual, bounds=(-20, 10), options={"xatol": 1e-9}).fun
    return worst + RIDGE * x.value @ x.value


def main():
    print(
        f"KL radius {RHO}. Processor time with the modelling, and the error from the best value.\n"
    )
    solvers = [name for name in SOLVERS if name in cp.installed_solvers()]
    header("Losses", "Size", "Smoothed", *solvers)
    for size in SIZES:
        for kind in ("linear", "logistic", "squares"):
            runs = []
            for solve in (by_smoothing, *(partial(by_conic_dual, name) for name in solvers)):
                x, losses = losses_of(kind, *size)
                began = time.process_time()
                status = solve(x, losses)
                runs.append((time.process_time() - began, status, true_value(x, losses)))
            best = min(value for *_, value in runs)
            row(kind, "{} x {}".format(*size), *(cell(*run, best) for run in runs))


def cell(seconds, status, value, best):
    error = f", {(value - best) / abs(best):.0e}" if value < np.inf else ""
    return f"{duration(seconds)}{error}" + ("" if status == "optimal" else f", {status}")


if __name__ == "__main__":
    main()

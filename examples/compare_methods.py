"""Four methods in two geometries, on least squares over a simplex.

Give a path, such as `methods.png`, to save a plot with the paper's bounds beside the runs.
"""

import sys

import cvxpy as cp
import numpy as np

import cvxunify as cu

generator = np.random.default_rng(0)
A = generator.standard_normal((60, 200))
b = A[:, :5].mean(axis=1) + 0.1 * generator.standard_normal(60)
x = cp.Variable(200, name="x")
f, simplex = cp.sum_squares(A @ x - b) / 2, [x >= 0, cp.sum(x) == 1]

table = cu.compare(
    cu.Problem(f, simplex),
    ["dual_averaging", "primal_gradient", "tseng2", "tseng3"],
    prox_functions=[cu.Euclidean(x), cu.Entropy(x)],
    max_iter=500,
)
print(table, end="\n\n")

# With L declared, here in the ℓ1 norm, a named method is exactly the paper's.
L = np.abs(A.T @ A).max()
exact = cu.Problem(cu.Smooth(f, L=L), simplex, prox_function=cu.Entropy(x))
best = cu.Problem(f, simplex).solve(tol=1e-10)
reports = [cu.check(exact, name, steps=300, solution=best) for name in ("dual_gradient", "tseng3")]
print(*reports, sep="\n")

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, (upper, lower) = pyplot.subplots(2, 1, figsize=(7.5, 7), layout="constrained")
    table.plot(x="oracle_calls", optimum=best.value, ax=upper).set_title("No constants given")
    cu.plot(reports, optimum=best.value, ax=lower, xscale="log").set_title("$L$ declared")
    figure.savefig(sys.argv[1])

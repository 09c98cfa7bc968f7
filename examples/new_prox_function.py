"""From an idea for d to a comparison plot. Give a file name to save the plot.

The hyperbolic entropy is Euclidean near 0 and like an entropy beyond `knee`, so it may suit sparse
answers of either sign. CVXPY cannot state it; the library derives its steps from φ and φ′ alone.
"""

import sys

import cvxpy as cp
import numpy as np

import cvxunify as cu


def hyperbolic(t, knee=0.01):
    slope = np.arcsinh(t / knee)
    return t * slope - np.hypot(t, knee), slope


rng = np.random.default_rng(0)
A, truth = rng.standard_normal((60, 300)), np.pad([1.0, -2.0, 0.5, 1.5], (0, 296))
x = cp.Variable(300, name="x")
problem = cu.Problem(
    cp.sum_squares(A @ x - A @ truth) + cp.norm1(x), [cp.sum(x) == 1, x[0] <= x[3]]
)
ideas = {
    "Euclidean": cu.Euclidean(x),
    "quartic": cp.norm(x) ** 4 / 4 + cp.sum_squares(x) / 2,
    "hyperbolic": cu.ProxOracle(x, hyperbolic, acts_on="entries"),
}
table = cu.compare(problem, "tseng2", prox_functions=ideas, max_iter=1000)
print(table)
assert not table.errors
if len(sys.argv) > 1:
    table.plot(x="oracle_calls").figure.savefig(sys.argv[1])

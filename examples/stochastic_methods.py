"""The stochastic methods over five seeds, on a boxed logistic regression for breast cancer data.

Give a path, such as `stochastic.png`, to save the plot of their medians and quartiles.
"""

import sys

import cvxpy as cp
import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import cvxunify as cu

METHODS = ("auto", "mirror_descent", "dual_averaging", "nedic_lee", "ghadimi_lan")
SEEDS, STEPS, BATCH = range(5), 1000, 16

features, labels = load_breast_cancer(return_X_y=True)
signed = (features - features.mean(axis=0)) / features.std(axis=0) * (2 * labels[:, None] - 1)
w = cp.Variable(signed.shape[1], name="w")
box = [cp.abs(w) <= 0.5]


def loss(y):
    return np.logaddexp(0, -signed @ y).mean()


def minibatch(y, rng):
    rows = signed[rng.integers(len(signed), size=BATCH)]
    return -expit(-rows @ y) @ rows / BATCH


optimum = cu.Problem(cp.mean(cp.logistic(-signed @ w)), box).solve(tol=1e-9).value
problems = [cu.Problem(cu.StochasticOracle(w, minibatch, value=loss, seed=s), box) for s in SEEDS]
runs = {name: [each.solve(name, max_iter=STEPS) for each in problems] for name in METHODS}

print(f"Excess over the optimum {optimum:.5f} after {STEPS} minibatches of {BATCH}:")
for name, results in runs.items():
    low, median, high = np.quantile([each.value / optimum - 1 for each in results], [0, 0.5, 1])
    print(f"{name:>15}  median {median:6.2%}, from {low:.2%} to {high:.2%}")

if len(sys.argv) > 1:
    # Oracle calls include the short run from which a named method takes its constants.
    cu.plot(runs, x="oracle_calls", y="x_hat", optimum=optimum).figure.savefig(sys.argv[1])

"""Writes the pickle that stands for what users stored with a release.

From a checkout of that release: python make_pickle.py <its commit>.pickle
"""

import pickle
import sys

import cvxpy as cp
import numpy as np

import cvxunify as cu

TARGET = np.array([2.0, -0.25, 0.5])


def squares(y, block=TARGET):
    return np.sum((y - block) ** 2) / 2, y - block


def half_squares(t):
    return t * t / 2, t


def value(y):
    return squares(y)[0]


def sampled(y, rng):
    return squares(y)[1]


def objects():
    x, u, X = cp.Variable(3, name="x"), cp.Variable(3), cp.Variable((2, 2), PSD=True)
    fit, simplex = cp.sum_squares(x - TARGET) / 2, [x >= 0, cp.sum(x) == 1]
    at, weight = cp.Parameter(3), cp.Parameter(nonneg=True, value=1.0)
    tangent = cp.sum_squares(at - TARGET) / 2 + (at - TARGET) @ (x - at)
    problems = {
        "plain": cu.Problem(fit + weight * cp.norm1(x), x0=np.ones(3)),
        "terms": cu.Problem(cu.Smooth(fit, L=1.0) + 2 * cu.Simple(cp.norm1(x) / 2)),
        "oracle": cu.Problem(cu.Oracle(x, squares, mu=1.0) + cu.Simple(cp.norm1(x))),
        "finite sum": cu.Problem(cu.FiniteSum(x, squares, [TARGET], mu=1.0) + cp.norm1(x)),
        "saddle": cu.Problem(cu.Saddle(u @ x, u, [cp.abs(u) <= 1]) + fit),
        "smoothed": cu.Problem(cu.Smoothed(cp.norm1(x)) + fit),
        "max": cu.Problem(cu.Max([fit, fit - 1]) + cp.norm1(x)),
        "lower model": cu.Problem(cu.LowerModel(fit, tangent, at=at) + cp.norm1(x)),
        "matvec": cu.Problem(cp.sum_squares(cu.matvec(np.eye(3), x) - TARGET) / 2 + cp.norm1(x)),
        "entropy": cu.Problem(fit, simplex, prox_function=cu.Entropy(x)),
    }
    if hasattr(cu, "ProxOracle"):
        d = cu.ProxOracle(x, half_squares, acts_on="entries")
        problems["prox oracle"] = cu.Problem(fit + cp.norm1(x), prox_function=d)
        noisy = cu.StochasticOracle(x, sampled, value=value)
        problems["stochastic"] = cu.Problem(noisy + cu.Simple(cp.norm1(x)))
    bridged = cp.Problem(cp.Minimize(fit), simplex)
    bridged.solve(method="cvxunify")
    subproblem = cu.Subproblem(cu.Euclidean(x), [x >= 0])
    return {
        "problems": problems,
        "bridged": bridged,
        "result": problems["terms"].solve(),
        "state": next(problems["plain"].iterate("tseng2")),
        "comparison": cu.compare(problems["entropy"], ["tseng2", "primal_gradient"], max_iter=5),
        "check": cu.check(problems["terms"], "tseng2", steps=3),
        "verdict": cu.verify(lambda s, beta, weight: -s / beta, subproblem),
        "subproblem": subproblem,
        "methods": [
            cu.Subgradient("b", "da"),
            cu.ClassicalGradient(cu.window(3)),
            cu.FastGradient(),
            cu.Universal("dual"),
        ],
        "others": [cu.Burg(x), cu.PNorm(x, 1.5), cu.VonNeumann(X), cu.Nonsmooth(fit)],
        "names": {name: getattr(cu, name) for name in cu.__all__},
    }


if __name__ == "__main__":
    import make_pickle  # so that `squares` is not stored as a function of __main__

    with open(sys.argv[1], "wb") as file:
        pickle.dump(make_pickle.objects(), file)

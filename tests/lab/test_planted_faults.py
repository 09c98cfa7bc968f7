"""Faults of distinct kinds, each planted in a formula that passes without it."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special
from support import simplex

import cvxunify as cu

x, M, S = cp.Variable(6), cp.Variable((3, 4)), cp.Variable((3, 3), symmetric=True)
WEIGHTS = np.array([0.5, 1, 2, 3, 0, 1.5])
NORMAL = np.array([1.0, -2, 0.5, 1, 3, -1])


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def groups(V, t, axis=1):
    return V * (1 - t / np.maximum(np.linalg.norm(V, axis=axis, keepdims=True), t))


def spectral(V, function):
    left, values, right = np.linalg.svd(V, full_matrices=False)
    return left * function(values) @ right


def by_eigenvalues(V, function):
    values, vectors = np.linalg.eigh(V)
    return vectors * function(values) @ vectors.T


def onto_simplex(v, total=1.0, ordered=lambda v: np.sort(v)[::-1]):
    return np.maximum(v - ((ordered(v).cumsum() - total) / np.arange(1, len(v) + 1)).max(), 0)


def onto_l1_ball(v, radius=1.0):
    return np.sign(v) * onto_simplex(np.abs(v), radius) if np.abs(v).sum() > radius else v


def by_bisection(v, steps):
    low, high = v.max() - 1, v.max()
    for _ in range(steps):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(v - level, 0).sum() > 1 else (low, level)
    return np.maximum(v - level, 0) / np.maximum(v - level, 0).sum()


def barrier(v, t):
    root = np.sqrt(v * v + 4 * t)
    return np.where(v > 0, (v + root) / 2, 2 * t / (root + np.abs(v)))


def in_place(v, t):
    v[:] = soft(v, t)
    return v


def with_the_first_step():
    kept = {}
    return lambda v, t: soft(v, kept.setdefault("step", t))


def prox(simple=None, constraints=()):
    return lambda formula: cu.verify_prox(formula, simple, constraints)


def oracle(**constants):
    return lambda fn: cu.verify_oracle(cu.Oracle(x, fn, **constants))


def softmax_step(formula):
    return cu.verify(formula, cu.Subproblem(cu.Entropy(x), simplex(x)))


# For each subject: the check, the right formula, and the faults.
SUBJECTS = {
    "l1": (
        prox(cp.norm1(x)),
        soft,
        {
            "step ignored": lambda v, t: soft(v, 1.0),
            "step inverted": lambda v, t: soft(v, 1 / t),
            "step kept from the first call": with_the_first_step(),
            "step with a floor": lambda v, t: soft(v, max(t, 1e-3)),
            "threshold 0.1% off": lambda v, t: soft(v, 1.001 * t),
            "hard threshold": lambda v, t: v * (np.abs(v) > t),
            "sign lost": lambda v, t: np.abs(soft(v, t)),
            "last entry skipped": lambda v, t: np.append(soft(v[:-1], t), v[-1]),
            "input clipped at 1e4": lambda v, t: soft(np.clip(v, -1e4, 1e4), t),
            "small entries pruned": lambda v, t: soft(v, t) * (np.abs(v) > 1e-4 * np.abs(v).max()),
            "rounded to six places": lambda v, t: soft(v, t).round(6),
            "half precision": lambda v, t: soft(v, t).astype(np.float16).astype(float),
            "0/0 at a zero entry": lambda v, t: v / np.abs(v) * np.abs(soft(v, t)),
            "input overwritten": in_place,
            "column returned": lambda v, t: soft(v, t)[:, None],
        },
    ),
    "weighted l1": (
        prox(WEIGHTS @ cp.abs(x)),
        lambda v, t: soft(v, t * WEIGHTS),
        {"weights reversed": lambda v, t: soft(v, t * WEIGHTS[::-1])},
    ),
    "elastic net": (
        prox(cp.norm1(x) + cp.sum_squares(x)),
        lambda v, t: soft(v, t) / (1 + 2 * t),
        {
            "a factor of a half assumed": lambda v, t: soft(v, t) / (1 + t),
            "composed in the wrong order": lambda v, t: soft(v / (1 + 2 * t), t),
        },
    ),
    "largest entry": (
        prox(cp.norm_inf(x)),
        lambda v, t: v - onto_l1_ball(v, t),
        {"Moreau's identity unscaled": lambda v, t: v - t * onto_l1_ball(v)},
    ),
    "groups": (
        prox(cp.sum(cp.norm(M, axis=1))),
        groups,
        {
            "wrong axis": lambda V, t: groups(V, t, 0),
            "epsilon in a denominator": lambda V, t: (
                V * np.maximum(1 - t / (np.linalg.norm(V, axis=1, keepdims=True) + 1e-4), 0)
            ),
            "column-major reshape": lambda V, t: groups(V, t).ravel().reshape(3, 4, order="F"),
        },
    ),
    "nuclear norm": (
        prox(cp.normNuc(M)),
        lambda V, t: spectral(V, lambda s: soft(s, t)),
        {
            "singular values under 1e-3 of the largest dropped": lambda V, t: spectral(
                V, lambda s: soft(s, t) * (s > 1e-3 * s[0])
            ),
            "rank capped": lambda V, t: spectral(V, lambda s: soft(s, t) * [1, 1, 0]),
            "entries for singular values": soft,
        },
    ),
    "semidefinite cone": (
        prox(None, [S >> 0]),
        lambda V, t: by_eigenvalues(V, lambda e: np.maximum(e, 0)),
        {
            "singular values for eigenvalues": lambda V, t: by_eigenvalues(V, np.abs),
            "jitter added": lambda V, t: by_eigenvalues(V, lambda e: np.maximum(e, 1e-5)),
        },
    ),
    "simplex": (
        prox(None, simplex(x)),
        lambda v, t: onto_simplex(v),
        {
            "clipped and rescaled": lambda v, t: (p := np.maximum(v, 1e-300)) / p.sum(),
            "ties merged": lambda v, t: onto_simplex(v, ordered=lambda v: np.unique(v)[::-1]),
            "bisection cut short": lambda v, t: by_bisection(v, 8),
        },
    ),
    "l1 ball": (
        prox(None, [cp.norm1(x) <= 1]),
        lambda v, t: onto_l1_ball(v),
        {"interior points moved": lambda v, t: np.where(v < 0, -1, 1) * onto_simplex(np.abs(v))},
    ),
    "orthant": (
        prox(None, [x >= 0]),
        lambda v, t: np.maximum(v, 0),
        {"1e6 for infinity": lambda v, t: np.clip(v, 0, 1e6)},
    ),
    "half-space": (
        prox(None, [NORMAL @ x <= 1]),
        lambda v, t: v - max(NORMAL @ v - 1, 0) / (NORMAL @ NORMAL) * NORMAL,
        {"normal taken for a unit vector": lambda v, t: v - max(NORMAL @ v - 1, 0) * NORMAL},
    ),
    "monotone cone": (
        prox(None, [cp.diff(x) >= 0]),
        lambda v, t: optimize.isotonic_regression(v).x,
        {"feasible but not nearest": lambda v, t: np.maximum.accumulate(v)},
    ),
    "barrier": (
        prox(-cp.sum(cp.log(x))),
        barrier,
        {"wrong root": lambda v, t: v - barrier(v, t)},
    ),
    "entropy step": (
        softmax_step,
        lambda s, beta, weight: special.softmax(-s / beta),
        {
            "beta ignored": lambda s, beta, weight: special.softmax(-s),
            "overflow": lambda s, beta, weight: (e := np.exp(-s / beta)) / e.sum(),
        },
    ),
    "oracle": (
        oracle(L=2.0),
        lambda y: (y @ y, 2 * y),
        {
            "gradient clipped at 1e4": lambda y: (y @ y, np.clip(2 * y, -1e4, 1e4)),
            "a term missing from the gradient": lambda y: (y @ y + y[0], 2 * y),
            "L too small in one direction": lambda y: (
                y @ y + 0.05 * y.mean() ** 2,
                2 * y + 0.1 * y.mean() / 6,
            ),
            "not convex": lambda y: (np.log1p(y @ y), 2 * y / (1 + y @ y)),
        },
    ),
}
FAULTS = {
    name: (check, fault) for check, _, faults in SUBJECTS.values() for name, fault in faults.items()
}


@pytest.mark.parametrize("subject", SUBJECTS)
def test_the_right_formula_passes(subject):
    check, right, _ = SUBJECTS[subject]
    assert check(right)


@pytest.mark.parametrize("name", FAULTS)
def test_the_fault_is_caught(name):
    check, fault = FAULTS[name]
    assert check(fault).counterexample is not None

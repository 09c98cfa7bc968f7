"""Composite and saddle structures that the steps on the dual have not been tuned on."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxunify as cu
from benchmarks.composites import masked_fit, of_squares


def _rng():
    return np.random.default_rng(24)


def boxed_total_variation():
    X, (i, j) = cp.Variable((56, 56)), np.indices((56, 56))
    return masked_fit(X, (i // 14 + j // 19) % 2 * 1.0, 0.08 * cp.tv(X), [X >= 0, X <= 1])


def thin_plate():
    X, (i, j) = cp.Variable((40, 40)), np.indices((40, 40))
    bends = sum(cp.sum(cp.abs(cp.diff(X, 2, axis=axis))) for axis in (0, 1))
    return masked_fit(X, np.abs(i - 15) / 20 + np.abs(j - 25) / 30, 0.1 * bends)


def quantile_loss():
    rng, x = _rng(), cp.Variable(60)
    A = rng.normal(size=(800, 60))
    residual = A @ x - A[:, :6].sum(axis=1) - rng.standard_t(3, 800)
    return masked_fit(x, 0.0, cp.sum(cp.maximum(0.9 * residual, -0.1 * residual)) / 200)


def network_lasso():
    rng, X, heads = _rng(), cp.Variable((400, 4)), np.repeat(np.arange(400), 3)
    tails = (heads + rng.integers(1, 15, len(heads))) % 400
    truth = rng.normal(size=(5, 4))[np.arange(400) // 80]
    return masked_fit(X, truth, 0.05 * cp.sum(cp.norm(X[heads] - X[tails], axis=1)))


def differences_at_three_scales():
    x = cp.Variable(4000)
    penalty = sum(cp.norm1(x[lag:] - x[:-lag]) / lag for lag in (1, 4, 16))
    return masked_fit(x, np.sign(np.sin(np.arange(4000) / 90)), 0.05 * penalty)


def lipschitz_curve():
    x = cp.Variable(3000)
    return masked_fit(x, np.sin(np.arange(3000) / 60), constraints=[cp.abs(cp.diff(x)) <= 0.02])


def bounded_correlations():
    X, factor = cp.Variable((40, 40), symmetric=True), _rng().normal(size=(40, 5))
    Q = [X >> 0, cp.diag(X) == 1, X >= -0.3]
    return masked_fit(X, np.corrcoef(factor), constraints=Q)


def hankel_rank():
    x, t = cp.Variable(49), np.arange(49)
    hankel = x[np.add.outer(np.arange(20), np.arange(30))]
    return masked_fit(x, np.exp(-t / 30) * np.cos(t / 3), 0.05 * cp.normNuc(hankel))


def moments_entropy():
    x, rows = cp.Variable(800), _rng().normal(size=(200, 800))
    Q = [x >= 0, cp.sum(x) == 1, rows @ x <= 0.08]
    return masked_fit(x, np.arange(800) % 40 == 0, constraints=Q, entropy=True)


def largest_residuals():
    rng, x = _rng(), cp.Variable(80)
    A, b = rng.normal(size=(600, 80)), rng.normal(size=600)
    return masked_fit(x, 0.0, cp.sum_largest(A @ x - b, 30) / 30)


def _regression(rows, columns):
    rng = _rng()
    A = sparse.random_array(
        (rows, columns), density=8 / columns, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()
    return cp.Variable(columns), A, rng.normal(size=rows), sparse.linalg.norm(A.T @ A, 1)


def worst_of_forty_sites():
    x, A, b, L = _regression(2000, 1000)
    sites = sparse.kron(sparse.eye_array(40), np.ones((1, 50)), format="csr")
    term = cu.Max(sites @ cp.square(A @ x - b) / 2, L=L)
    return of_squares(x, A, b, term, lambda v: cp.max(sites @ v))


def chi_square_adversary():
    (x, A, b, L), u = _regression(1500, 600), cp.Variable(1500)
    term = cu.Saddle(u @ (cp.square(A @ x - b) / 2), u, [u >= 0, cp.norm(u) <= 1], L=L)
    return of_squares(x, A, b, term, lambda v: cp.norm(cp.pos(v)))


STRUCTURES = [
    boxed_total_variation,
    thin_plate,
    quantile_loss,
    network_lasso,
    differences_at_three_scales,
    lipschitz_curve,
    bounded_correlations,
    hankel_rank,
    moments_entropy,
    largest_residuals,
    worst_of_forty_sites,
    chi_square_adversary,
]

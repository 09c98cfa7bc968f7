"""Composite and saddle structures that the steps on the dual have not been tuned on."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxunify as cu
from benchmarks.composites import masked_fit, of_squares, sparse_regression


def _rng():
    return np.random.default_rng(25)


def colour_total_variation():
    X, (i, j) = cp.Variable((3 * 32, 32)), np.indices((3 * 32, 32))
    planes = (X[32 * c : 32 * (c + 1)] for c in range(3))
    return masked_fit(X, (i % 32 + j > 30) * (1 + i // 32) / 3, 0.05 * cp.tv(*planes))


def huber_total_variation():
    X, (i, j) = cp.Variable((50, 50)), np.indices((50, 50))
    edges = sum(cp.sum(cp.huber(cp.diff(X, axis=axis), 0.02)) for axis in (0, 1))
    return masked_fit(X, np.hypot(i - 22, j - 28) < 14, 2 * edges)


def nonnegative_trend():
    x, t = cp.Variable(2500), np.arange(2500)
    return masked_fit(x, np.abs(t % 200 / 50 - 2) - 0.5, cp.norm1(cp.diff(x, 2)), [x >= 0])


def least_deviations():
    rng, x = _rng(), cp.Variable(120)
    A = rng.normal(size=(700, 120))
    b = A[:, :12].sum(axis=1) + rng.laplace(size=700)
    return masked_fit(x, 0.0, cp.norm1(A @ x - b) / 100 + 0.05 * cp.norm1(x))


def order_on_a_graph():
    rng, x, heads = _rng(), cp.Variable(2500), np.repeat(np.arange(2460), 2)
    tails = heads + rng.integers(1, 40, len(heads))
    return masked_fit(x, np.arange(2500) / 400, constraints=[x[heads] <= x[tails]])


def forty_ellipsoids():
    rng, x = _rng(), cp.Variable(120)
    Q = [cp.norm(rng.normal(size=(6, 120)) @ x) <= 2 for _ in range(40)]
    return masked_fit(x, np.ones(120), constraints=Q)


def sparse_covariance():
    X, factor = cp.Variable((35, 35), symmetric=True), _rng().integers(0, 5, (35, 3)) // 4
    return masked_fit(X, factor @ factor.T, 0.05 * cp.sum(cp.abs(X)), [X >> 0.05 * np.eye(35)])


def tracking_portfolio_entropy():
    rng, x = _rng(), cp.Variable(600)
    shortfall = cp.sum(cp.pos(rng.normal(size=(250, 600)) @ x)) / 25
    return masked_fit(x, rng.random(600), shortfall, [x >= 0, cp.sum(x) == 1], entropy=True)


def worst_of_twelve_in_a_box():
    x, A, b, L = sparse_regression(3000, 1500)
    parts = sparse.kron(np.ones((1, 250)), sparse.eye_array(12), format="csr")
    term = cu.Max(parts @ cp.square(A @ x - b) / 2, L=L)
    structure = of_squares(x, A, b, term, lambda v: cp.max(parts @ v))
    structure.constraints = [cp.abs(x) <= 0.2]
    return structure


def trimmed_adversary():
    (x, A, b, L), u = sparse_regression(1200, 400), cp.Variable(1200)
    U = [u >= 0.2 / 1200, u <= 4.2 / 1200, cp.sum(u) == 1]
    term = cu.Saddle(u @ (cp.square(A @ x - b) / 2), u, U, L=4.2 / 1200 * L)
    return of_squares(
        x, A, b, term, lambda v: (0.2 * cp.sum(v) + 4 * cp.sum_largest(v, 240)) / 1200
    )


def hinges_of_squares():
    (x, A, b, L), y = sparse_regression(1500, 800), cp.Parameter(800)
    residual = A @ y - b
    tangents = cp.square(residual) / 2 + cp.multiply(residual, A @ (x - y))
    f, model = (cp.sum(cp.pos(v)) for v in (cp.square(A @ x - b) / 2, tangents))
    return of_squares(x, A, b, cu.LowerModel(f, model, at=y, L=L), lambda v: cp.sum(cp.pos(v)))


STRUCTURES = [
    colour_total_variation,
    huber_total_variation,
    nonnegative_trend,
    least_deviations,
    order_on_a_graph,
    forty_ellipsoids,
    sparse_covariance,
    tracking_portfolio_entropy,
    worst_of_twelve_in_a_box,
    trimmed_adversary,
    hinges_of_squares,
]

"""Composite and saddle structures that the steps on the dual have been tuned on."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxunify as cu


@dataclass
class Structure:
    x: cp.Variable
    objective: object
    f: cp.Expression
    weighted_model: Callable
    """Gives λ·l_f in parameters, less its slope; and a setter from (y, λ) to that slope."""
    constraints: list = field(default_factory=list)
    entropy: bool = False

    def problem(self):
        d = (cu.Entropy if self.entropy else cu.Euclidean)(self.x)
        return cu.Problem(self.objective, self.constraints, prox_function=d)

    def value(self, point):
        self.x.value = point
        return float(self.f.value)


def _rng(seed=23):
    return np.random.default_rng(seed)


def masked_fit(x, truth, simple=None, constraints=(), entropy=False, noise=0.2):
    """Weighted least squares, whose L is 1 in the Euclidean norm and in the ℓ1 norm."""
    rng = _rng()
    w, target = rng.uniform(0.02, 1, x.shape), truth + noise * rng.normal(size=x.shape)
    fit = cp.sum_squares(cp.multiply(np.sqrt(w), x - target)) / 2

    def weighted_model():
        weight = cp.Parameter(nonneg=True)

        def set_to(y, step):
            weight.value = step
            return step * w * (y - target)

        return 0 if simple is None else weight * simple, set_to

    objective = cu.Smooth(fit, L=1.0)
    if simple is not None:
        objective, fit = objective + cu.Simple(simple), fit + simple
    return Structure(x, objective, fit, weighted_model, list(constraints), entropy)


def fused_lasso_2d():
    X, (i, j) = cp.Variable((48, 48)), np.indices((48, 48))
    edges = cp.sum(cp.abs(X[1:] - X[:-1])) + cp.sum(cp.abs(X[:, 1:] - X[:, :-1]))
    return masked_fit(
        X, 1.0 * (abs(i - 20) + abs(j - 25) < 12), 0.05 * edges + 0.02 * cp.sum(cp.abs(X))
    )


def analysis_lasso():
    x, frame = cp.Variable(200), _rng().normal(size=(400, 200)) / 15
    return masked_fit(x, np.sin(np.arange(200)), 0.1 * cp.norm1(frame @ x))


def hinge_loss():
    rng, x = _rng(), cp.Variable(100)
    features = rng.normal(size=(1000, 100))
    labels = np.sign(features[:, :10].sum(axis=1) + rng.normal(size=1000))
    return masked_fit(x, 0.0, cp.sum(cp.pos(1 - (labels[:, None] * features) @ x)) / 100)


def chebyshev_fit():
    rng, x = _rng(), cp.Variable(100)
    A, b = rng.normal(size=(500, 100)), rng.normal(size=500)
    return masked_fit(x, 0.0, cp.norm_inf(A @ x - b))


def sparse_and_low_rank():
    X, factor = cp.Variable((25, 25)), _rng().integers(0, 4, (25, 2)) // 3
    return masked_fit(X, factor @ factor.T, 0.3 * cp.normNuc(X) + 0.05 * cp.sum(cp.abs(X)))


def polytope():
    x, rows = cp.Variable(150), _rng().normal(size=(600, 150))
    return masked_fit(x, np.ones(150), constraints=[rows @ x <= 3])


def convex_curve():
    x, t = cp.Variable(1500), np.linspace(-1, 1, 1500)
    return masked_fit(x, np.abs(t) + t**4, constraints=[cp.diff(x, 2) >= 0])


def speed_limit():
    X, t = cp.Variable((1000, 2)), np.linspace(0, 20, 1000)
    limit = cp.norm(X[1:] - X[:-1], axis=1) <= 0.025
    return masked_fit(X, np.column_stack([np.cos(t), np.sin(2 * t)]), constraints=[limit])


def variation_budget():
    x = cp.Variable(2000)
    steps = np.arange(2000) // 250 % 2
    return masked_fit(x, steps, constraints=[cp.norm1(cp.diff(x)) <= 40])


def histogram_entropy():
    x, bins = cp.Variable(1000), np.arange(1000) // 100 % 3
    simplex, truth = [x >= 0, cp.sum(x) == 1], (bins + 0.1) / (bins + 0.1).sum()
    return masked_fit(x, 300 * truth, 0.1 * cp.norm1(cp.diff(x)), simplex, entropy=True)


def of_squares(x, A, b, term, outer):
    """A function of the vector (Ax − b)²/2."""

    def weighted_model():
        slopes, levels = cp.Parameter(len(b)), cp.Parameter(len(b))

        def set_to(y, step):
            r = A @ y - b
            slopes.value, levels.value = step * r, step * r * (r / 2 - A @ y)
            return np.zeros(len(y))

        return outer(cp.multiply(slopes, A @ x) + levels), set_to

    return Structure(x, term, outer(cp.square(A @ x - b) / 2), weighted_model)


def worst_square():
    rng, x = _rng(), cp.Variable(80)
    A, b = rng.normal(size=(400, 80)) / 9, rng.normal(size=400)
    term = cu.Max(cp.square(A @ x - b) / 2, L=(A * A).sum(axis=1).max())
    return of_squares(x, A, b, term, cp.max)


def budgeted_adversary():
    rng, x, u = _rng(), cp.Variable(600), cp.Variable(1500)
    A = sparse.random_array(
        (1500, 600), density=0.01, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()
    b, L = rng.normal(size=1500), sparse.linalg.norm(A.T @ A, 1)
    term = cu.Saddle(u @ (cp.square(A @ x - b) / 2), u, [u >= 0, u <= 1, cp.sum(u) <= 100], L=L)
    return of_squares(x, A, b, term, lambda v: cp.sum_largest(cp.pos(v), 100))


def boxed_total_variation():
    X, (i, j) = cp.Variable((56, 56)), np.indices((56, 56))
    return masked_fit(X, (i // 14 + j // 19) % 2 * 1.0, 0.08 * cp.tv(X), [X >= 0, X <= 1])


def thin_plate():
    X, (i, j) = cp.Variable((40, 40)), np.indices((40, 40))
    bends = sum(cp.sum(cp.abs(cp.diff(X, 2, axis=axis))) for axis in (0, 1))
    return masked_fit(X, np.abs(i - 15) / 20 + np.abs(j - 25) / 30, 0.1 * bends)


def quantile_loss():
    rng, x = _rng(24), cp.Variable(60)
    A = rng.normal(size=(800, 60))
    residual = A @ x - A[:, :6].sum(axis=1) - rng.standard_t(3, 800)
    return masked_fit(x, 0.0, cp.sum(cp.maximum(0.9 * residual, -0.1 * residual)) / 200)


def network_lasso():
    rng, X, heads = _rng(24), cp.Variable((400, 4)), np.repeat(np.arange(400), 3)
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
    X, factor = cp.Variable((40, 40), symmetric=True), _rng(24).normal(size=(40, 5))
    Q = [X >> 0, cp.diag(X) == 1, X >= -0.3]
    return masked_fit(X, np.corrcoef(factor), constraints=Q)


def hankel_rank():
    x, t = cp.Variable(49), np.arange(49)
    hankel = x[np.add.outer(np.arange(20), np.arange(30))]
    return masked_fit(x, np.exp(-t / 30) * np.cos(t / 3), 0.05 * cp.normNuc(hankel))


def moments_entropy():
    x, rows = cp.Variable(800), _rng(24).normal(size=(200, 800))
    Q = [x >= 0, cp.sum(x) == 1, rows @ x <= 0.08]
    return masked_fit(x, np.arange(800) % 40 == 0, constraints=Q, entropy=True)


def largest_residuals():
    rng, x = _rng(24), cp.Variable(80)
    A, b = rng.normal(size=(600, 80)), rng.normal(size=600)
    return masked_fit(x, 0.0, cp.sum_largest(A @ x - b, 30) / 30)


def tree_of_groups():
    x = cp.Variable(2048)
    levels = (cp.reshape(x, (-1, size), order="C") for size in (4, 16, 64))
    penalty = sum(cp.sum(cp.norm(level, axis=1)) for level in levels)
    return masked_fit(x, np.arange(2048) % 300 < 40, 0.05 * penalty)


def sparse_regression(rows, columns):
    rng = _rng(24)
    A = sparse.random_array(
        (rows, columns), density=8 / columns, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()
    return cp.Variable(columns), A, rng.normal(size=rows), sparse.linalg.norm(A.T @ A, 1)


def worst_of_forty_sites():
    x, A, b, L = sparse_regression(2000, 1000)
    sites = sparse.kron(sparse.eye_array(40), np.ones((1, 50)), format="csr")
    term = cu.Max(sites @ cp.square(A @ x - b) / 2, L=L)
    return of_squares(x, A, b, term, lambda v: cp.max(sites @ v))


def chi_square_adversary():
    (x, A, b, L), u = sparse_regression(1500, 600), cp.Variable(1500)
    term = cu.Saddle(u @ (cp.square(A @ x - b) / 2), u, [u >= 0, cp.norm(u) <= 1], L=L)
    return of_squares(x, A, b, term, lambda v: cp.norm(cp.pos(v)))


STRUCTURES = [
    fused_lasso_2d,
    analysis_lasso,
    hinge_loss,
    chebyshev_fit,
    sparse_and_low_rank,
    polytope,
    convex_curve,
    speed_limit,
    variation_budget,
    histogram_entropy,
    worst_square,
    budgeted_adversary,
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
    tree_of_groups,
]

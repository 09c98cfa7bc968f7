"""Subproblems in many spellings, each with the rules that must solve it; and near misses."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxunify as cu

N = 6
x, y, t = cp.Variable(N, name="x"), cp.Variable(3, name="y"), cp.Variable(name="t")
column = cp.Variable((N, 1), name="column")
positive = cp.Variable(N, name="positive", nonneg=True)
bounded = cp.Variable(N, name="bounded", bounds=[-1, 2])
M, Z = cp.Variable((3, 4), name="M"), cp.Variable((3, 3), name="Z")
S, P = cp.Variable((3, 3), name="S", symmetric=True), cp.Variable((3, 3), name="P", PSD=True)

_random = np.random.default_rng(0)
a, c = _random.standard_normal((2, N))
w = _random.uniform(0.5, 2.0, N)
A, B, C = (_random.standard_normal(shape) for shape in [(2, N), (8, N), (3, 4)])
H, ones, eye = B.T @ B, np.ones(N), np.eye(3)
G = C @ C.T
signs = np.array([1.0, -1, 1, 1, -1, -1])
falling = np.linspace(2, 0.5, N)
shuffled = [3, 0, 5, 1, 4, 2]
D = sparse.csr_array(np.diff(np.eye(N), axis=0))
metric = cp.sum(cp.multiply(w, cp.square(x))) / 2
entropy, burg = cu.Entropy(x), cu.Burg(x)
simplex, box = [x >= 0, cp.sum(x) == 1], [x >= -0.5, x <= w]
mul = cp.multiply


@dataclass(eq=False)
class Case:
    rules: str
    """Their names, apart by spaces; empty for the generic path."""
    name: str
    simple: Any = None
    constraints: Any = ()
    d: Any = None

    def __str__(self):
        return f"{self.rules or 'generic'}: {self.name}"

    @property
    def prox_function(self):
        if self.d is not None:
            return self.d if isinstance(self.d, cu.ProxFunction) else cu.ProxFunction(self.d)
        trees = [*self.constraints, *([] if self.simple is None else [self.simple])]
        return cu.Euclidean(list({v: None for tree in trees for v in tree.variables()}))

    def subproblem(self, backend="auto"):
        return cu.Subproblem(self.prox_function, self.constraints, self.simple, backend=backend)


def sets(rules, spellings, d=None):
    return [Case(rules, name, None, each, d) for name, each in spellings.items()]


def terms(rules, spellings, d=None):
    return [Case(rules, name, each, (), d) for name, each in spellings.items()]


SEPARABLE = {
    "l1": cp.norm1(x),
    "l1 weighted and shifted": cp.norm(mul(a, x) - c, 1),
    "elastic net": 0.3 * cp.sum(cp.abs(x)) + 2 * cp.sum_squares(x),
    "two kinks": cp.norm1(x - c) + w @ cp.abs(x),
    "hinge": cp.sum(cp.pos(1 - mul(a, x))),
    "negative part": cp.sum(cp.neg(x)),
    "pinball": cp.sum(cp.maximum(0.3 * (x - c), -0.7 * (x - c))),
    "epsilon-insensitive": cp.sum(cp.pos(cp.abs(x - c) - 0.2)),
    "squared hinge": cp.sum_squares(cp.pos(1 - x)),
    "huber": cp.sum(cp.huber(2 * x - c, 0.7)),
    "huber and l1": cp.sum(cp.huber(x)) + cp.norm1(x),
    "diagonal quadratic": cp.quad_form(x - c, np.diag(w)) + a @ x,
    "-log": -w @ cp.log(x),
    "-log of a falling argument": -cp.sum(cp.log(1 - 2 * x)),
    "entropy": -cp.sum(cp.entr(x)),
    "kl_div": cp.sum(cp.kl_div(x, w)),
    "logistic": cp.sum(cp.logistic(mul(a, x))),
    "exp": cp.sum(cp.exp(-x)),
    "cube": cp.sum(cp.abs(x) ** 3),
    "inverse": cp.sum(cp.inv_pos(x)),
    "-sqrt": -cp.sum(cp.sqrt(x)),
}

CATALOGUE = [
    *terms("separable", SEPARABLE),
    *(Case("separable", f"{name} in a box", each, box) for name, each in SEPARABLE.items()),
    *sets(
        "separable",
        {
            "box": box,
            "orthant, reversed": [0 <= x],  # noqa: SIM300
            "falling bounds": [mul(a, x) <= 1],
            "infinite bounds": [x <= np.where(signs > 0, 1.0, np.inf)],
            "fixed entries": [x[:2] == 1, x[2:] >= 0],
            "linf ball": [cp.norm_inf(2 * x - c) <= 1],
            "abs bound": [cp.abs(x) <= w],
            "square bound": [cp.square(x - c) <= 4],
            "max and min": [cp.max(x) <= 1, cp.min(x) >= -2],
        },
    ),
    Case("separable", "bounds attribute", cp.norm1(bounded)),
    Case("separable", "l1 in a metric", cp.norm1(x), box, metric),
    Case("separable", "d centred elsewhere", cp.norm1(x), (), 3 * cp.sum_squares(x - c)),
    Case("separable", "l1 of a slice", cp.norm1(x[1:4]), (), cu.Euclidean(x)),
    Case("separable", "l1 of a column", cp.norm1(column)),
    *sets(
        "slab",
        {
            "half-space": [a @ x <= 1],
            "hyperplane": [a @ x == -2],
            "two sides": [a @ x <= 1, -2 * a @ x <= 3],
            "abs of a row": [cp.abs(a @ x - 1) <= 0.5],
            "row sums": [cp.sum(M, axis=1) == np.arange(3)],
            "two variables": [cp.sum(x) + 2 * cp.sum(y) >= t],
        },
    ),
    Case("slab", "hyperplane in a metric", None, [a @ x == 1], metric),
    Case("slab", "with an uneven quadratic", w @ cp.square(x), [a @ x >= 1]),
    *sets(
        "affine_set",
        {
            "equations": [A @ x == A @ c],
            "dependent equations": [A @ x == A @ c, (A[0] + A[1]) @ x == (A[0] + A[1]) @ c],
            "margins": [cp.sum(Z, axis=0) == 1, cp.sum(Z, axis=1) == 1],
        },
    ),
    *sets(
        "separable_in_slab",
        {
            "box and equation": [*box, a @ x == 0.3],
            "box and inequality": [*box, a @ x <= -0.2],
            "capped simplex": [x >= 0, x <= 0.4, cp.sum(x) == 1],
            "weighted simplex": [x >= 0, w @ x == 2],
            "orthant and half-space": [x >= 0, a @ x >= 1],
            "simplex shell": [x >= 0, cp.sum(x) >= 1, cp.sum(x) <= 2],
        },
    ),
    Case("separable_in_slab", "simplex in a metric", None, simplex, metric),
    Case("separable_in_slab", "l1 on a hyperplane", cp.norm1(x - c), [cp.sum(x) == 1]),
    Case("separable_in_slab", "-log under a budget", -w @ cp.log(x), [w[::-1] @ x <= 2]),
    Case("separable_in_slab", "huber, box and row", cp.sum(cp.huber(x)), [*box, a @ x >= 0.5]),
    Case("separable_in_slab", "entropy on a simplex", -cp.sum(cp.entr(x)), simplex),
    Case("separable separable_in_slab", "l1 and a partial row", cp.norm1(x), [x[0] + x[1] <= -1]),
    *sets(
        "simplex",
        {
            "sum": simplex,
            "ones": [0 <= x, ones @ x == 1],  # noqa: SIM300
            "attribute": [cp.sum(positive) == 1],
            "mean": [x >= 0, cp.mean(x) == 5],
            "negated": [-x <= 0, 3 - 2 * cp.sum(x) == 0],
            "solid": [x >= 0, cp.sum(x) <= 2],
            "shifted": [x >= c, cp.sum(x) == 4],
            "idle cap": [*simplex, x <= 1],
            "rows": [M >= 0, cp.sum(M, axis=1) == np.array([1.0, 2, 3])],
            "columns": [M >= 0, cp.sum(M, axis=0) == 1],
            "unequal slices": [x >= 0, cp.sum(x[:2]) == 1, cp.sum(x[2:]) == 3],
        },
    ),
    Case("simplex", "with linear, l1 and quadratic", a @ x + cp.norm1(x) + cp.sum(x**2), simplex),
    *sets(
        "l1_ball",
        {
            "norm1": [cp.norm1(x) <= 1],
            "sum of abs": [cp.sum(cp.abs(x)) <= 2],
            "scaled and shifted": [3 * cp.norm(2 * x - c, 1) <= 4],
            "rows": [cp.norm(M, 1, axis=1) <= np.array([1.0, 2, 3])],
        },
    ),
    *sets(
        "weighted_l1_ball",
        {
            "weights": [w @ cp.abs(x - c) <= 1],
            "in a box": [cp.norm1(x) <= 2, cp.abs(x) <= 0.6],
            "in the orthant": [cp.norm1(x) <= 2, x >= 0],
        },
    ),
    *sets(
        "group_ball",
        {
            "mixed norm": [cp.mixed_norm(M, 2, 1) <= 1],
            "of columns, about a centre": [cp.sum(cp.norm(M - C, 2, axis=0)) <= 2],
            "weighted, of uneven groups": [cp.norm(x[:2]) + 3 * cp.norm(-x[2:]) <= 1.5],
        },
    ),
    Case("weighted_l1_ball", "in a metric", None, [cp.norm1(x) <= 1], metric),
    *sets(
        "l2_ball",
        {
            "norm": [cp.norm(x) <= 2],
            "sum_squares": [cp.sum_squares(x) <= 4],
            "scaled and shifted": [cp.norm(mul(3 * signs, x) - c) / 2 <= 1],
            "SOC": [cp.SOC(cp.Constant(1.5), x)],
            "quad_form": [cp.quad_form(x, 2 * np.eye(N)) <= 1],
            "in the orthant": [cp.norm(x) <= 1, x >= 0],
            "Frobenius": [cp.norm(M - C, "fro") <= 1],
            "columns": [cp.norm(M, axis=0) <= 1],
        },
    ),
    Case("l2_ball", "with l1", cp.norm1(x), [cp.norm(x) <= 1]),
    *sets(
        "second_order_cone",
        {
            "norm": [cp.norm(x) <= t],
            "SOC": [cp.SOC(t, x)],
            "within one vector": [cp.norm(x[:-1]) <= x[-1]],
            "scaled and shifted": [2 * cp.norm(x - c) <= 1 - 3 * t],
            "rows": [cp.norm(M, axis=1) <= y],
        },
    ),
    *sets(
        "monotone_cone",
        {
            "diff": [cp.diff(x) >= 0],
            "slices": [x[1:] <= x[:-1]],
            "one by one": [x[i] <= x[i + 1] for i in range(N - 1)],
            "in a box": [D @ x >= 0, x >= 0, x <= 1],
            "rows": [cp.diff(M, axis=1) >= 0],
            "columns": [cp.diff(M, axis=0) <= 0],
        },
    ),
    Case("monotone_cone", "with l1", cp.norm1(x), [cp.diff(x) >= 0]),
    *terms(
        "group_norm",
        {
            "l2": cp.norm(x),
            "scaled and shifted": 0.5 * cp.norm(c - 3 * x),
            "with linear and quadratic": cp.norm2(x) + 0.1 * a @ x + cp.sum_squares(x - c),
            "slices": cp.norm(x[:2]) + 2 * cp.norm(x[2:]),
            "scattered groups": cp.norm(x[[4, 0, 2]]) + 3 * cp.norm(x[[1, 5, 3]]),
            "rows": cp.mixed_norm(M, 2, 1),
            "weighted columns": w[:4] @ cp.norm(M, 2, axis=0),
            "sparse group": cp.sum(cp.norm(M, axis=1)) + 0.4 * cp.sum(cp.abs(M)),
            "attribute": cp.norm(positive),
            "across variables": cp.norm(cp.hstack([x, y])),
        },
    ),
    *terms(
        "infinity_norm",
        {
            "norm_inf": cp.norm_inf(x),
            "max of abs": 2 * cp.max(cp.abs(3 * x - c)),
            "rows": cp.sum(cp.norm(M, "inf", axis=1)),
        },
    ),
    *terms(
        "maximum",
        {
            "max": cp.max(x),
            "-min": -2 * cp.min(x - c),
            "mixed signs": cp.max(mul(2 * signs, x) + c),
            "columns": cp.sum(cp.max(M, axis=0)),
        },
    ),
    *terms(
        "sorted_sum",
        {
            "sum_largest": cp.sum_largest(x, 2),
            "fractional k": cp.sum_largest(2 * x + c, 2.5),
            "sum_smallest": -cp.sum_smallest(x, 3),
            "dotsort": cp.dotsort(x, a),
        },
    ),
    *terms(
        "sorted_l1",
        {
            "dotsort": cp.dotsort(cp.abs(x), falling),
            "largest magnitudes": 2 * cp.sum_largest(cp.abs(x - c), 3),
        },
    ),
    *terms(
        "total_variation",
        {
            "tv": cp.tv(x),
            "diff": 0.5 * cp.norm1(cp.diff(x)),
            "weighted matrix": w[1:] @ cp.abs(D @ x),
            "fused lasso": cp.tv(x) + 0.3 * cp.norm1(x),
            "rows": cp.sum(cp.abs(cp.diff(M, axis=1))),
            "columns": cp.sum(cp.abs(M[1:] - M[:-1])),
        },
    ),
    Case("total_variation", "in a box", cp.tv(x), [x >= 0, x <= 1]),
    *terms(
        "dense_quadratic",
        {
            "quad_form": cp.quad_form(x, H) + a @ x,
            "least squares": cp.sum_squares(B @ x - 1),
            "singular": cp.sum_squares(A @ x - 1) + cp.square(a @ x),
            "ridge": cp.sum_squares(A @ x - 1) + cp.sum_squares(x),
        },
    ),
    Case("symmetric_separable", "l1", cp.sum(cp.abs(S)), [S <= 1]),
    Case("symmetric_separable", "stated symmetry", None, [Z == Z.T, np.triu(G) - 1 <= Z]),
    Case("eigenvalues", "PSD attribute", None, (), cu.Euclidean(P)),
    *sets(
        "eigenvalues",
        {
            "PSD cone": [S >> 0],
            "PSD cone, skew part free": [Z >> 0],
            "interval": [S >> -eye, 2 * S << 3 * eye],
            "spectraplex": [cp.trace(P) == 1],
            "solid spectraplex": [S >> 0, cp.sum(cp.diag(S)) <= 2],
            "Fantope": [P << eye, cp.trace(P) == 2],
            "lambda_max bound": [cp.lambda_max(S) <= 1],
            "nuclear ball": [cp.normNuc(S) <= 1],
            "Frobenius ball": [cp.norm(P, "fro") <= 1],
        },
    ),
    *terms(
        "eigenvalues",
        {
            "lambda_max": cp.lambda_max(S),
            "lambda_max, symmetry implied": cp.lambda_max(Z),
            "-lambda_min": -2 * cp.lambda_min(S - eye),
            "lambda_sum_largest": cp.lambda_sum_largest(S, 2),
            "-log_det": -cp.log_det(S),
            "graphical likelihood": cp.trace(G @ P) - cp.log_det(P),
            "shifted -log_det": -cp.log_det(eye + 2 * S),
            "nuclear": cp.normNuc(S),
            "spectral": cp.sigma_max(S),
        },
    ),
    *terms(
        "singular_values",
        {
            "nuclear": cp.normNuc(M),
            "nuclear, shifted and transposed": 2 * cp.norm((C - 3 * M).T, "nuc"),
            "nuclear and quadratic": cp.normNuc(M) + cp.sum_squares(M - C),
            "nuclear of a reshaped vector": cp.normNuc(cp.reshape(x, (2, 3), order="F")),
            "spectral": cp.sigma_max(M),
        },
    ),
    *sets(
        "singular_values",
        {
            "nuclear ball": [cp.normNuc(M) <= 2],
            "spectral ball": [cp.norm(M - C, 2) <= 1],
            "both balls": [cp.normNuc(M) <= 2, cp.sigma_max(M) <= 1],
        },
    ),
    Case("group_norm simplex", "two variables", cp.norm(y), simplex),
    Case("l2_ball separable", "slices", cp.norm1(x[3:]), [cp.norm(x[:3]) <= 1]),
    Case(
        "entropy_simplex separable",
        "two geometries",
        cp.norm1(y),
        simplex,
        entropy + cu.Euclidean(y),
    ),
    *sets(
        "entropy_simplex",
        {
            "simplex": simplex,
            "sign implied": [cp.sum(x) == 1],
            "scaled": [x >= 0, cp.sum(x) == 50],
            "solid": [cp.sum(x) <= 2],
        },
        entropy,
    ),
    Case("entropy_simplex", "kl_div", None, simplex, cp.sum(cp.kl_div(x, w))),
    Case("entropy_simplex", "rel_entr", None, simplex, 2 * cp.sum(cp.rel_entr(x, w))),
    Case("entropy_simplex", "scaled argument", None, simplex, -cp.sum(cp.entr(3 * x))),
    Case("entropy_simplex", "product", None, [cp.sum(M, axis=0) == 1], cu.Entropy(M)),
    Case("entropy_simplex", "with l1", w @ cp.abs(x), simplex, entropy),
    Case("entropy_simplex", "with entropy", -cp.sum(cp.entr(x)), simplex, entropy),
    *sets(
        "entropy_or_burg",
        {
            "entropy, orthant": [x >= 0],
            "entropy, box": [x >= 0.1, x <= w],
            "entropy, capped simplex": [*simplex, x <= 0.3],
            "entropy, weighted simplex": [w @ x == 1],
            "entropy, half-space": [a @ x <= -1],
        },
        entropy,
    ),
    *sets(
        "entropy_or_burg",
        {"Burg, orthant": [], "Burg, simplex": simplex, "Burg, box": [x <= w]},
        burg,
    ),
    Case("entropy_or_burg", "entropy with l1", cp.norm1(x), (), entropy),
    Case("entropy_or_burg", "entropy with shifted l1", cp.norm1(x - w), (), entropy),
    Case("entropy_or_burg", "weighted entropy", cp.norm1(x), (), -w @ cp.entr(x)),
    Case("entropy_or_burg", "Burg with l1", cp.norm1(x), (), burg),
    Case("entropy_or_burg", "Burg, simplex and l1", cp.norm1(x - 0.2), simplex, burg),
    Case("squared_pnorm", "free", None, (), cu.PNorm(x, 1.5)),
    Case("squared_pnorm", "with l1", w @ cp.abs(x), (), cu.PNorm(x, 1.25)),
    Case("squared_pnorm", "p above 2, orthant", cp.norm1(x), [x >= 0], cp.pnorm(x, 3) ** 2),
    Case("eigenvalues", "von Neumann", None, [cp.trace(P) == 1], cu.VonNeumann(P)),
    Case("eigenvalues", "von Neumann, scaled", None, [cp.trace(S) == 3], cu.VonNeumann(S)),
]

NEAR_MISSES = [
    *sets(
        "",
        {
            "simplex and a half-space": [*simplex, a @ x <= 0],
            "ball and a box": [cp.norm(x) <= 1, x <= 0.2],
            "shifted ball in the orthant": [cp.norm(x - c) <= 2, x >= 0],
            "two balls": [cp.norm(x) <= 1, cp.norm(x - 0.3) <= 1],
            "ellipsoid": [cp.norm(mul(w, x)) <= 1],
            "ball with a repeated entry": [cp.norm(x[[0, 0, 1, 2, 3, 4, 5]]) <= 1],
            "ball with a constant entry": [cp.norm(cp.hstack([x, np.ones(1)])) <= 2],
            "l1 ball in a lopsided box": [cp.norm1(x) <= 1, x >= -0.1, x <= 0.5],
            "3-norm ball": [cp.pnorm(x, 3) <= 1],
            "affine set in the orthant": [A @ x == A @ w, x >= 0],
            "two half-spaces": [A @ x <= 1],
            "cone whose height is inside": [cp.norm(x) <= 2 * x[0]],
            "cone with a capped height": [cp.norm(x) <= t, t <= 1],
            "cones that share a height": [cp.norm(M, axis=1) <= t],
            "paraboloid": [cp.sum_squares(x) <= t],
            "rising with a margin": [cp.diff(x) >= 0.1],
            "zigzag": [mul(signs[1:], cp.diff(x)) >= 0],
            "rising under uneven bounds": [cp.diff(x) >= 0, x <= w],
            "convex sequence": [cp.diff(x, 2) >= 0],
            "bounded differences": [cp.abs(cp.diff(x)) <= 1],
            "PSD with a unit diagonal": [cp.diag(P) == 1],
            "PSD and non-negative": [P >= 0],
            "PSD with a weighted trace": [cp.trace(G @ P) == 1],
            "PSD after a mask": [mul(G, S) >> 0],
            "nuclear ball in the orthant": [cp.normNuc(M) <= 1, M >= 0],
            "PSD corner": [S[:2, :2] >> 0],
        },
    ),
    *terms(
        "",
        {
            "overlapping groups": cp.norm(x[:4]) + cp.norm(x[2:]),
            "rows and columns": cp.sum(cp.norm(M, axis=0)) + cp.sum(cp.norm(M, axis=1)),
            "weights within a group": cp.norm(mul(w, x)),
            "weights within linf": cp.norm_inf(mul(w, x)),
            "l1 of a product": cp.norm1(B @ x),
            "group and a shifted l1": cp.norm(x) + cp.norm1(x - c),
            "group and an uneven quadratic": cp.norm(x) + w @ cp.square(x),
            "max with a constant entry": cp.max(cp.hstack([x, np.zeros(1)])),
            "tv and an uneven l1": cp.tv(x) + w @ cp.abs(x),
            "tv and a partial l1": cp.tv(x) + cp.abs(x[0]),
            "tv with an offset": cp.norm1(cp.diff(x) - 1),
            "tv around a ring": cp.tv(x) + cp.abs(x[0] - x[-1]),
            "sums of neighbours": cp.norm1(x[1:] + x[:-1]),
            "tv of an image": cp.tv(M),
            "two curves": cp.sum(cp.huber(x)) + cp.sum(cp.logistic(x)),
            "quadratic and l1": cp.quad_form(x, H) + cp.norm1(x),
            "nuclear and l1": cp.normNuc(M) + cp.sum(cp.abs(M)),
            "nuclear of two shapes": cp.normNuc(M) + cp.normNuc(cp.reshape(M, (2, 6), order="C")),
            "nuclear after a mask": cp.normNuc(mul(C, M)),
            "nuclear norms with two centres": cp.normNuc(M) + cp.normNuc(M - C),
            "matrix 1-norm": cp.norm(M, 1),
            "squared l1": cp.square(cp.norm1(x)),
        },
    ),
    Case("", "group in a box", cp.norm(x), box),
    Case("", "ball in a metric", None, [cp.norm(x) <= 1], metric),
    Case("", "tv in a metric", cp.tv(x), (), metric),
    Case("", "affine set in a metric", None, [A @ x == 1], metric),
    Case("", "dense metric", cp.norm1(x), (), cp.quad_form(x, H)),
    Case("", "nuclear on the non-symmetric cone", cp.normNuc(Z), [Z >> 0]),
    Case("", "uneven l1 of a symmetric matrix", cp.sum(mul(np.abs(C[:, :3]), cp.abs(S)))),
    Case("", "entropy in a ball", None, [cp.norm(x) <= 1], entropy),
    Case("", "entropy with a quadratic", cp.sum_squares(x), simplex, entropy),
    Case("", "p-norm in a box", None, box, cu.PNorm(x, 1.5)),
    Case("", "p-norm with a quadratic", cp.sum_squares(x), (), cu.PNorm(x, 1.5)),
]

_mask, _skew = np.array([1.0, 0, 1, 0, 1, 1]), np.triu(np.ones((3, 3)), 1)
_order = np.array(shuffled)

# Spellings that might fool the recogniser. Either path may take them, but must be right.
TRAPS = [
    *terms(
        "",
        {
            "zero weights in l1": cp.norm1(mul(_mask, x) - c),
            "zero weights in a group": cp.norm(mul(_mask, x)),
            "zero weights in linf": cp.norm_inf(mul(_mask, x)),
            "zero weights in max": cp.max(mul(_mask, x)),
            "zero weights in sorted l1": cp.dotsort(cp.abs(mul(_mask, x)), falling),
            "zero weights in tv": _mask[1:] @ cp.abs(cp.diff(x)),
            "zero weights under a log": -cp.sum(cp.log(mul(_mask, x) + 1)),
            "group with a negative part": cp.norm(cp.pos(x)),
            "group twice": cp.norm(x) + 2 * cp.norm(x),
            "group and part of l1": cp.norm(x) + cp.norm1(x[:2]),
            "group and hinge": cp.norm(x) + cp.sum(cp.pos(x)),
            "nested groups": cp.norm(x) + cp.norm(x[:2]),
            "rows, one with l1": cp.sum(cp.norm(M, axis=1)) + cp.norm1(M[0]),
            "repeated l1": cp.norm1(x[[0, 0, 1, 2, 3, 4, 5]] - np.arange(7)),
            "shuffled tv": cp.tv(x[_order]),
            "reversed tv with weights": w[1:] @ cp.abs(cp.diff(x[::-1])),
            "tv twice": cp.tv(x) + cp.tv(x),
            "tv on a star": cp.norm1(x[1:] - x[0]),
            "tv across variables": cp.norm1(x[:3] - y) + cp.norm1(x[3:]),
            "tv and huber": cp.tv(x) + cp.sum(cp.huber(x - 1)),
            "tv and a log": cp.tv(x) - cp.sum(cp.log(x)),
            "tv of rows and columns": cp.sum(cp.abs(cp.diff(M))) + cp.sum(cp.abs(cp.diff(M.T))),
            "one-sided tv": cp.sum(cp.pos(cp.diff(x))),
            "sorted sums of two lengths": cp.sum_largest(x, 2) + cp.sum_largest(y, 2),
            "shuffled sorted sum": cp.dotsort(mul(signs, x)[_order] + c, a),
            "quadratics on parts": cp.sum_squares(A[:, :3] @ x[:3])
            + cp.sum_squares(B[:, 3:] @ x[3:]),
            "overlapping quadratics": cp.square(x[0] + x[1]) + cp.sum_squares(B @ x),
            "shuffled quadratic": cp.quad_form(x[_order] - c, H),
            "quadratic with a repeated entry": cp.quad_form(x[[0, 0, 1, 2, 3, 4]], H) + x[5],
            "nuclear and its transpose": cp.normNuc(Z) + cp.sigma_max(Z.T),
            "nuclear, shuffled": cp.normNuc(Z) + cp.sigma_max(Z[[1, 0, 2]]),
            "nuclear and spectral": cp.normNuc(M) + cp.sigma_max(2 * M),
            "symmetric, rows shuffled": cp.normNuc(S[[1, 0, 2]]),
            "symmetric, shifted": cp.normNuc(S - G),
            "symmetric, shifted nuclear": cp.normNuc(eye - 2 * S),
            "symmetric, reshaped": cp.normNuc(cp.reshape(S, (1, 9), order="C")),
            "symmetric, skew linear term": cp.lambda_max(S) + cp.sum(mul(_skew, S)),
            "symmetric, uneven quadratic": cp.sum(mul(1 + _skew, cp.square(S))),
            "symmetric, one triangle": cp.norm1(cp.upper_tri(S)),
            "symmetric, rows": cp.sum(cp.norm(S, axis=1)),
            "symmetric, partial Frobenius": cp.norm(cp.diag(S)),
            "-log_det of a general matrix": -cp.log_det(Z),
            "-log_det of a falling argument": -cp.log_det(eye - S),
            "tr_inv": cp.tr_inv(S),
            "von Neumann term": -cp.von_neumann_entr(P),
            "spectral norm on the cone": cp.sigma_max(P),
            "odd power": cp.sum(cp.power(x - c, 3)),
            "xexp": cp.sum(cp.xexp(positive)),
            "huber with no knee": cp.sum(cp.huber(x, 0)) + cp.norm1(x),
            "reverse kl_div": cp.sum(cp.kl_div(_mask, x)),
        },
    ),
    *sets(
        "",
        {
            "ball of radius 0": [cp.norm(x - c) <= 0],
            "l1 ball of radius 0": [cp.norm1(x) <= 0],
            "simplex of total 0": [x >= 0, cp.sum(x) == 0],
            "simplex that is a corner": [x >= 0, x <= 1, cp.sum(x) == N],
            "simplex in the negative orthant": [x <= 0, cp.sum(x) == -1],
            "simplex with a free entry": [x[1:] >= 0, cp.sum(x) == 1],
            "beyond the simplex": [x >= 0, cp.sum(x) >= 1],
            "rows, solid and not": [M >= 0, cp.sum(M[0]) == 1, cp.sum(M[1:], axis=1) <= 1],
            "parallel rows of both signs": [a @ x <= 1, -4 * a @ x == 2],
            "nearly parallel rows": [a @ x <= 1, (a + 1e-3 * c) @ x >= -1],
            "zero weights in an l1 ball": [cp.norm1(mul(_mask, x) - c) <= 3],
            "zero weights in a ball": [cp.sum_squares(mul(_mask, x)) <= 1],
            "l1 ball over two atoms": [cp.norm1(x[:3]) + 2 * cp.norm1(x[3:]) <= 1],
            "l1 ball with a repeated entry": [cp.norm1(x[[0, 0, 1, 2, 3, 4, 5]]) <= 1],
            "l1 ball, signs in the orthant": [cp.norm1(mul(a, x)) <= 1, x >= 0.01],
            "sum of hinges": [cp.sum(cp.pos(x)) <= 1],
            "sum of group norms": [cp.sum(cp.norm(M, axis=1)) <= 1],
            "hinge bound": [cp.pos(x - c) <= 0.5],
            "max of rows, broadcast": [cp.max(M, axis=1) <= np.array([1.0, 2, 3])],
            "linf of columns": [cp.norm(M, "inf", axis=0) <= w[:4]],
            "one norm, many bounds": [cp.norm(x) <= w],
            "max of a product": [cp.max(A @ x) <= 1],
            "exp bound": [cp.exp(x) <= 2],
            "shuffled order": [cp.diff(x[_order]) >= 0],
            "equal neighbours": [cp.diff(x) == 0],
            "two orders": [cp.diff(x[:3]) >= 0, cp.diff(x[3:]) <= 0],
            "cone with mixed signs": [cp.norm(mul(signs, x) + c) <= -t],
            "cone of one entry": [cp.abs(x[:3]) <= y, x[3:] >= 0],
            "cone with an idle entry": [cp.norm(mul(_mask, x)) <= t],
            "cone by columns": [cp.SOC(y, M.T, axis=0)],
            "cone, general height": [cp.norm(x) <= cp.sum(y)],
            "NSD, transposed": [Z.T << eye],
            "PSD, shifted": [S >> G],
            "PSD, skew shift": [Z + _skew >> 0],
            "PSD, rows shuffled": [Z[[1, 0, 2]] >> 0],
            "PSD, rows shuffled, with a trace": [Z[[1, 0, 2]] >> 0, cp.trace(Z) == 1],
            "PSD general, with a trace": [Z >> 0, cp.trace(Z) == 1],
            "PSD general, in a ball": [Z >> 0, cp.norm(Z, "fro") <= 1],
            "PSD with a sum": [cp.sum(P) == 1],
            "skew-symmetric": [Z == -Z.T],
            "symmetric with a trace": [cp.trace(S) == 1],
            "symmetric with one bound": [S[0, 1] >= 1],
            "symmetric, shifted spectral ball": [cp.sigma_max(eye - 2 * S) <= 1],
            "symmetric, shifted nuclear ball": [cp.normNuc(eye - 2 * S) <= 1],
            "lambda_min bound": [cp.lambda_min(S) >= 0.5],
            "log_det bound": [cp.log_det(S) >= 0],
        },
    ),
    Case("", "diagonal attribute", cp.sum(cp.abs(cp.Variable((3, 3), diag=True) - G))),
    Case("", "NSD attribute", cp.normNuc(cp.Variable((3, 3), NSD=True))),
    Case("", "group with mixed sign bounds", cp.norm(x), [mul(signs, x) >= 0]),
    Case("", "l1 with a weighted ball", cp.norm1(x - 0.1), [w @ cp.abs(x) <= 1, x >= 0]),
    Case("", "nuclear in a spectral ball", cp.normNuc(M), [cp.sigma_max(M) <= 1]),
    Case("", "log on part of a slab", -cp.sum(cp.log(x[:3])), [cp.sum(x) == 1]),
    Case("", "kinks on part of a slab", cp.norm1(x[:3] - 1) + cp.norm1(x), [a @ x == 1]),
    Case("", "a metric by rows", cp.sum(cp.norm(M, axis=1)), (), w[:3] @ cp.sum(M**2, axis=1)),
    Case("", "a metric on the cone", None, [S >> 0], cp.sum(mul(1 + _skew, cp.square(S)))),
    Case("", "weighted entropy on a simplex", None, simplex, -w @ cp.entr(x)),
    Case("", "entropy with a scaled entropy", -cp.sum(cp.entr(2 * x)), simplex, entropy),
    Case("", "entropy with an uneven entropy", -w @ cp.entr(x), (), entropy),
    Case("", "entropy with a log", -cp.sum(cp.log(x)), simplex, entropy),
    Case("", "entropy with a hinge", cp.sum(cp.pos(x - 0.3)), [x <= 2], entropy),
    Case("", "entropy above a floor", None, [x >= 0.05, cp.sum(x) == 1], entropy),
    Case("", "entropy beyond the simplex", None, [cp.sum(x) >= 1], entropy),
    Case("", "entropy, mixed row", None, [signs @ x == 0], entropy),
    Case("", "entropy of a symmetric matrix", None, [cp.sum(S) == 1], cu.Entropy(S)),
    Case("", "Burg with a log", -w @ cp.log(x), [x <= 3], burg),
    Case("", "Burg, scaled", None, [cp.sum(x) <= 1], -cp.sum(cp.log(mul(w, x)))),
    Case("", "p-norms of slices", cp.norm1(x), (), cu.PNorm(x[:2], 1.5) + cu.PNorm(x[2:], 3)),
    Case("", "p-norm with a hinge", cp.sum(cp.pos(x)), (), cu.PNorm(x, 1.5)),
    Case("", "p-norm with a shifted l1", cp.norm1(x - c), (), cu.PNorm(x, 1.5)),
    Case("", "von Neumann, capped", None, [cp.trace(P) == 1, P << eye / 2], cu.VonNeumann(P)),
    Case("", "von Neumann with nuclear", cp.normNuc(P), (), cu.VonNeumann(P)),
    Case("", "von Neumann twice", -cp.von_neumann_entr(P), [cp.trace(P) == 1], cu.VonNeumann(P)),
]

"""Every kind of function as a small problem, and the way to a problem's program."""

import cvxpy as cp
import numpy as np

from cvxunify.options import resolve
from cvxunify.planning.plan import Choices, Plan
from cvxunify.planning.whole import whole_of
from cvxunify.proof.tolerance import Tolerance

rng = np.random.default_rng(0)
x = cp.Variable(6, name="x")
v, inside = rng.normal(size=(9, 6)) @ x + rng.normal(size=9), rng.normal(size=(9, 6)) @ x / 4 + 2
square = cp.reshape(v, (3, 3), order="C")
symmetric = (square + square.T) / 2
definite = cp.reshape(inside - 2, (3, 3), order="C")
definite = (definite + definite.T) / 2 + 2 * np.eye(3)
root = rng.normal(size=(9, 7))

FUNCTIONS = {
    "abs": cp.norm1(v),
    "hinge": cp.sum(cp.pos(v)),
    "squares": cp.sum_squares(v),
    "squared hinge": cp.sum_squares(cp.pos(v)),
    "huber": cp.sum(cp.huber(v, 0.4)),
    "logistic": cp.sum(cp.logistic(v)),
    "exp": cp.sum(cp.exp(v)),
    "xexp": cp.sum(cp.xexp(cp.pos(v))),
    "log": -cp.sum(cp.log(inside)),
    "entropy": -cp.sum(cp.entr(inside)),
    "power": cp.sum(cp.abs(v) ** 2.5),
    "inverse": cp.sum(cp.inv_pos(inside)),
    "root": -cp.sum(cp.sqrt(inside)),
    "norm2": cp.sum(cp.norm(square, axis=0)),
    "norm3": cp.norm(v, 3),
    "norm_inf": cp.norm_inf(v),
    "concave norm": -cp.pnorm(inside, 0.5) / 9,
    "harmonic mean": -cp.harmonic_mean(inside),
    "geo_mean": -cp.geo_mean(inside[:5], [1, 2, 1, 3, 1]),
    "max": cp.sum(cp.max(square, axis=1)),
    "cummax": cp.sum(cp.cummax(v)),
    "sum_largest": cp.sum_largest(v, 3),
    "sorted l1": cp.dotsort(cp.abs(v), [3, 2, 2, 1]),
    "log_sum_exp": cp.sum(cp.log_sum_exp(square, axis=1)),
    "quad_form": cp.quad_form(v, root @ root.T / 7),
    "quad_over_lin": cp.quad_over_lin(v, inside[0]),
    "rel_entr": cp.sum(cp.rel_entr(inside[:4], inside[4:8])),
    "lambda_max": cp.lambda_max(symmetric),
    "lambda_sum_largest": cp.lambda_sum_largest(symmetric, 2),
    "sigma_max": cp.sigma_max(square[:2]),
    "nuclear": cp.normNuc(square[:2]),
    "log_det": -cp.log_det(definite),
    "tr_inv": cp.tr_inv(definite),
    "matrix_frac": cp.matrix_frac(v[:3], definite),
    "von_neumann": -cp.von_neumann_entr(cp.symmetric_wrap(definite)),
}
PULL = np.linspace(-1, 1, 6)


def as_objective(name):
    """No entry is held by a bound, so a proof needs its multipliers to balance."""
    return FUNCTIONS[name] + cp.sum_squares(x - PULL), [np.ones(6) @ x == 0.1, x[0] + x[1] <= -0.9]


def as_constraint(name):
    x.value = np.zeros(6)
    return cp.sum_squares(x - 3 * PULL) + 1, [FUNCTIONS[name] <= FUNCTIONS[name].value + 0.05]


def whole(problem, tol=1e-6):
    plan = Plan(problem._declaration, Choices(resolve("auto")), {})
    return whole_of(plan, Tolerance(tol, None))

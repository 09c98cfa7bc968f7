"""Bad input gets an error that names the cause and the remedy, and nothing is lost."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import diabetes, simplex

import cvxunify as cu

A, b = diabetes()
x, u, y = cp.Variable(10, name="x"), cp.Variable(2, name="u"), cp.Parameter(10)
f, box = cp.sum_squares(A @ x - b), [cp.abs(x) <= 1]
nan_data = np.where(A > 0.1, np.nan, A)


def solved(objective, constraints=(), method="auto", x0=None, d=None, **options):
    return cu.Problem(objective, constraints, x0=x0, prox_function=d).solve(method, **options)


def nested(depth):
    expression = x
    for _ in range(depth):
        expression = cp.abs(0.5 * expression[::-1])
    return cp.sum(expression)


def wide():
    z = cp.Variable(30_000)
    return cu.Simple(cp.norm1(cu.matvec(aslinearoperator(sparse.eye_array(z.size)), z) - 1))


BAD = {
    "not convex.*sum_squares.*Check its sign": lambda: solved(cp.norm1(x) - f),
    "Smooth is not convex.*log": lambda: solved(cu.Smooth(cp.sum(cp.log(x)))),
    "maximised objective is not convex": lambda: solved(cp.Maximize(f)),
    "not convex.*quad_form": lambda: solved(cp.quad_form(u, 1e-12 * np.array([[1, 2], [2, 1]]))),
    "product of two.*quad_form": lambda: solved(x @ x),
    "constraint.*not convex.*convex <= concave": lambda: solved(f, [cp.norm(x) >= 1]),
    "integer or Boolean.*Relax": lambda: solved(cp.norm(cp.Variable(2, integer=True))),
    "Boolean": lambda: solved(cp.norm(cp.Variable(2, boolean=True))),
    "complex.*two real": lambda: solved(cp.norm(cp.Variable(2, complex=True))),
    "sum_squares.*NaN or infinite.*Remove": lambda: solved(cp.sum_squares(nan_data @ x)),
    "norm1.*NaN or infinite": lambda: solved(cp.norm1(x - np.inf)),
    "contains NaN": lambda: solved(f, [sparse.csr_array(nan_data) @ x <= 1]),
    r"must be a scalar.*\(10,\).*cp.sum": lambda: solved(cp.abs(x)),
    "must be a CVXPY expression": lambda: solved("x"),
    "must be CVXPY constraints": lambda: solved(f, [box]),
    "no variables": lambda: solved(1.0),
    "positive number": lambda: -1 * cu.Smooth(f),
    "cannot go inside a CVXPY expression": lambda: f + cu.Simple(cp.norm1(x)),
    "11 largest of 10": lambda: solved(cp.sum_largest(x, 11)),
    "L must be": lambda: cu.Smooth(f, L=0),
    "has kinks.*Simple": lambda: solved(cu.Smooth(cp.norm1(x))),
    r"x0 has shape \(3,\).*Reshape": lambda: solved(f, x0=np.ones(3)),
    "x0 must be a dict": lambda: solved(f + cp.norm(u), x0=np.ones(10)),
    "x0 contains NaN": lambda: solved(f, x0=np.full(10, np.nan)),
    r"x0 is outside Q.*sum\(x\) == 1": lambda: solved(f, simplex(x), x0=np.ones(10)),
    "outside the domain of the prox": lambda: solved(
        f, simplex(x), x0=np.eye(10)[0], d=cu.Entropy(x)
    ),
    "outside the domain of the objective": lambda: solved(
        cu.Smooth(-cp.sum(cp.log(x))), x0=-np.ones(10)
    ),
    "has kinks, so it is not differentiable": lambda: solved(f, d=cp.norm1(x) + cp.sum_squares(x)),
    "not strictly convex in x": lambda: solved(f, d=cp.sum(x)),
    "not strictly convex in all of x": lambda: solved(f, d=cp.sum_squares(x[1:])),
    "not strictly convex in x. Add": lambda: solved(f, d=cp.sum(cp.huber(x))),
    "singular quadratic": lambda: solved(f, d=cp.sum_squares(A[:3] @ x)),
    "prox-function is not convex": lambda: solved(f, d=cp.sum(cp.entr(x))),
    "u is not part of this problem": lambda: solved(f, d=cu.Euclidean([x, u])),
    "β decreases.*non-decreasing": lambda: solved(
        f, box, cu.Subgradient(scaling=lambda k: 1 / (k + 2))
    ),
    "weight λ at k = 2.*positive": lambda: solved(
        f, box, cu.FastGradient("md", lambda k: 2 - k, 99)
    ),
    "circular": lambda: cu.Subgradient("b", weights="normalized"),
    "Use 'md', 'da'": lambda: cu.FastGradient("dual"),
    "L = 1 is too small.*larger L": lambda: solved(cu.Smooth(f, L=1), box, "tseng2"),
    "declared non-smooth": lambda: solved(cu.Nonsmooth(cp.norm1(x - 1)), box, "tseng2"),
    "lies above f.*Correct the model": lambda: solved(cu.LowerModel(f, lambda point: f + 1e-3)),
    "lies above f.*gradient is wrong": lambda: solved(
        cu.Oracle(x, lambda v: (v @ v, 2 * v + 1)), box
    ),
    "mu is too large": lambda: solved(cu.Smooth(f, mu=1e3)),
    "returned NaN.*Fix": lambda: solved(cu.Oracle(x, lambda v: (np.nan, v))),
    r"gradient has shape \(3,\)": lambda: solved(cu.Oracle(x, lambda v: (0.0, v[:3]))),
    r"must return \(value, gradient\)": lambda: solved(cu.Oracle(x, lambda v: 0.0)),
    "has no value. Set": lambda: solved(f + y @ x),
    "`at` must be a cp.Parameter of shape": lambda: cu.LowerModel(f, f, at=cp.Parameter(3)),
    "multiplier of the wrong sign": lambda: solved(cu.Saddle(u[0] * f, u, [cp.abs(u) <= 1])),
    "compact": lambda: solved(cu.Saddle(u @ (x[:2] + 1), u, [u >= 0]), box),
    "constraints on u have no solution": lambda: solved(cu.Saddle(u @ x[:2], u, [u >= 1, u <= 0])),
    "U must not depend on x": lambda: solved(cu.Saddle(u @ x[:2], u, [u <= x[:2]]), box),
    "cannot be smoothed": lambda: solved(cu.Smoothed(cp.sum(cp.cummax(x)))),
    "Did you mean 'tseng2'": lambda: solved(f, method="tseng_2"),
    "option 'maxiter' is unknown.*max_iter": lambda: solved(f, maxiter=3),
    "solver 'GUESS' is unknown.*CLARABEL": lambda: solved(f, solver="GUESS"),
    "backend 'fast' is unknown": lambda: solved(f, backend="fast"),
    "no closed form.*several functions.*'generic'": lambda: solved(
        f, [cp.norm(A @ x) + cp.norm1(x) <= 1], backend="closed_form"
    ),
    "tol must be": lambda: solved(f, tol=-1),
    "max_iter must be": lambda: solved(f, max_iter=2.5),
    "nested too deeply": lambda: solved(nested(600)),
    "over the limit": lambda: solved(wide(), backend="generic"),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.filterwarnings("ignore")
def test_a_bad_declaration_is_named(message):
    with pytest.raises(cu.ModelError, match=message) as raised:
        BAD[message]()
    assert isinstance(raised.value, ValueError)
    bare = type(raised.value)(*raised.value.args)  # without its traceback
    assert str(pickle.loads(pickle.dumps(bare))) == str(raised.value)


def test_deep_but_reasonable_nesting_works():
    assert solved(cu.Nonsmooth(nested(40) + f), box, max_iter=3).iterations == 3


EMPTY = [
    [x >= 1, x <= 0],
    [x >= 1, cp.sum(x) <= 1],
    [cp.norm(x) <= -1],
    [cp.norm(x) <= 1, x[0] >= 2],
    [False],
    [cp.sum(x) == 1, cp.sum(x) == 2],
]


@pytest.mark.parametrize("constraints", EMPTY)
@pytest.mark.parametrize("d", [None, cu.Entropy(x)])
def test_an_empty_set_is_infeasible(constraints, d):
    result = solved(f, constraints, d=d)
    assert (result.status, result.value, result.x, x.value) == ("infeasible", np.inf, None, None)


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (cp.sum(x), []),
        (cp.sum(x), [A[:3] @ x <= 1]),
        (cp.sum_squares(x[1:]) - x[0], []),
        (cp.norm1(x) - 2 * x[0], []),
        (cp.max(x), []),
        (-cp.sum(cp.log(x)), []),
        (cp.sum(cp.exp(x)) + x[0], []),
        (cu.Oracle(x, lambda v: (v[0], np.eye(10)[0])), []),
    ],
)
def test_an_endless_descent_is_unbounded(objective, constraints):
    result = solved(objective, constraints)
    assert (result.status, result.value, result.x) == ("unbounded", -np.inf, None)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("source", ["oracle", "callback"])
def test_an_interruption_propagates_and_keeps_the_best_point(error, source):
    fuse = [12]

    def burn(*_):
        fuse[0] -= 1
        if fuse[0] == 0:
            raise error

    def oracle(v):
        if source == "oracle":
            burn()
        return np.sum((A @ v - b) ** 2), 2 * A.T @ (A @ v - b)

    problem = cu.Problem(cu.Oracle(x, oracle), box)
    with pytest.raises(error):
        problem.solve(callback=burn if source == "callback" else None)
    kept = problem.result
    assert kept.status == "stopped" and kept.value == pytest.approx(f.value) and kept.value < 0.6
    assert problem.solve().status == "optimal" and kept.bound <= problem.result.value


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (cp.Maximize(cp.sum(cp.entr(x))), [np.arange(10) @ x == 12, cp.sum(x) == 1]),
        (-cp.sum(cp.log(x)), [cp.sum(x) == -1]),
        (-cp.sum(cp.log(-1 - A @ x)), []),
    ],
)
def test_a_set_that_misses_the_domain_is_infeasible(objective, constraints):
    assert solved(objective, constraints).status == "infeasible"

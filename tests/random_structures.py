"""Small random composite and saddle structures: each kind of g, d, Q and lower model.

`python tests/random_structures.py FIRST LAST` tests those seeds, and prints what fails.
"""

import sys
import warnings
from dataclasses import dataclass
from itertools import islice

import cvxpy as cp
import numpy as np

import cvxunify as cu

STEPS = 6
METHODS = ["primal_gradient", "dual_gradient", "tseng2", "tseng3", "nesterov"]


@dataclass
class Structure:
    name: str
    x: cp.Variable
    objective: object
    f: cp.Expression
    constraints: list
    d: object
    x0: np.ndarray
    method: str

    def problem(self):
        return cu.Problem(self.objective, self.constraints, prox_function=self.d, x0=self.x0)


def _terms(x, data):
    n, A, b = x.size, data(x.size + 2, x.size), data(x.size + 2)
    return {
        "none": None,
        "l1": cp.norm1(A @ x - b),
        "fused": cp.norm1(cp.diff(x)) + cp.norm1(x),
        "hinge": cp.sum(cp.pos(A @ x - b)),
        "l2": cp.norm(A @ x - b),
        "linf": cp.norm_inf(A @ x - b),
        "max": cp.max(A @ x),
        "largest": cp.sum_largest(A @ x - b, 2),
        "huber": cp.sum(cp.huber(A @ x - b)),
        "logistic": cp.sum(cp.logistic(A @ x)) + cp.norm1(x),
        "groups": cp.norm(x[: n - 1]) + cp.norm(x[1:]),
        "nuclear": cp.normNuc(cp.reshape(A[:4] @ x, (2, 2), order="C")),
        "two": cp.norm1(A @ x) + cp.norm(A[:2] @ x - b[:2]),
    }


def _sets(x, data, inside):
    A = data(3 * x.size, x.size)
    at, few = A @ inside, A[:2]
    return {
        "free": [],
        "box": [x >= 0, x <= 2],
        "simplex": [x >= 0, cp.sum(x) == 1],
        "polytope": [A @ x <= at + 1],
        "equations": [few @ x == few @ inside, few[0] @ x == few[0] @ inside],
        "monotone": [cp.diff(x) >= 0, x <= 1],
        "cone": [cp.norm(A @ x - at) <= 1],
        "balls": [cp.norm(x - inside) <= 1, cp.norm1(A @ x - at) <= 2],
        "exponential": [cp.sum(cp.exp(x)) <= np.exp(inside).sum() + 1],
        "semidefinite": [cp.bmat([[x[0], x[1]], [x[1], x[2] + 1]]) >> 0],
    }


def _models(x, data):
    m, y = 5, cp.Parameter(x.size)
    A, b, u = data(m, x.size), data(m), cp.Variable(m)
    r, simplex = A @ x - b, [u >= 0, cp.sum(u) == 1]
    losses, fit, at_y = cp.square(r) / 2, cp.sum_squares(r) / 2, A @ y - b
    tangents = cp.square(at_y) / 2 + cp.multiply(at_y, A @ (x - y))
    hinges, with_norm = cp.sum(cp.pos(losses - 0.5)), cp.maximum(fit + cp.norm1(x), losses[0] + 1)
    return {
        "smooth": (lambda: cu.Smooth(fit), fit),
        "max": (lambda: cu.Max(losses), cp.max(losses)),
        "composite max": (
            lambda: cu.Max([cu.Smooth(fit) + cu.Simple(cp.norm1(x)), losses[0] + 1]),
            with_norm,
        ),
        "simplex": (lambda: cu.Saddle(u @ losses, u, simplex), cp.max(losses)),
        "cvar": (
            lambda: cu.Saddle(u @ losses, u, [*simplex, u <= 0.5]),
            cp.sum_largest(losses, 2) / 2,
        ),
        "bilinear": (lambda: cu.Saddle(u @ r, u, [cp.norm(u) <= 1]) + fit, cp.norm(r) + fit),
        "game": (lambda: cu.Saddle(u @ r, u, [cp.norm1(u) <= 1]) + fit, cp.norm_inf(r) + fit),
        "prox-linear": (
            lambda: cu.LowerModel(hinges + fit, cp.sum(cp.pos(tangents - 0.5) + tangents), at=y),
            hinges + fit,
        ),
        "truncated": (lambda: cu.LowerModel(fit, cp.pos(cp.sum(tangents)), at=y), fit),
    }


def random_structure(seed):
    """Half have small integers for data, and so ties and dependent rows."""
    rng = np.random.default_rng(seed)
    x, in_integers = cp.Variable(int(rng.integers(3, 8)), name="x"), rng.random() < 0.5
    names, inside = [], np.full(x.size, 1 / x.size)

    def data(*shape):
        return rng.integers(-2, 3, shape).astype(float) if in_integers else rng.normal(size=shape)

    def one_of(choices):
        names.append(str(rng.choice(list(choices))))
        return choices[names[-1]]

    (make, f), simple = one_of(_models(x, data)), one_of(_terms(x, data))
    constraints, root = one_of(_sets(x, data, inside)), data(x.size, x.size)
    d = one_of(
        {
            "euclidean": cu.Euclidean(x),
            "weighted": np.arange(1, x.size + 1) @ cp.square(x),
            "metric": cp.sum_squares(root @ x) + cp.sum_squares(x),
            "entropy": cu.Entropy(x),
            "burg": cu.Burg(x) + cp.sum_squares(x),
            "p-norm": cu.PNorm(x, 1.5),
            "quartic": cp.sum(x**4) + cp.sum_squares(x),
        }
    )
    if names[-1] in ("entropy", "burg"):  # the entropy has a σ only on a bounded set
        constraints = [*constraints, x >= 0, x <= 3]
    objective, f = (make(), f) if simple is None else (make() + cu.Simple(simple), f + simple)
    method = one_of(dict(zip(METHODS, METHODS, strict=True)))
    return Structure(", ".join(names), x, objective, f, constraints, d, inside, method)


def _fixed_weights(structure, model):
    """So that two runs take the same subproblems."""
    kind = cu.FastGradient if "tseng" in structure.method else cu.ClassicalGradient
    return kind(model, weights=0.02, scaling=1.0)


def assert_agrees_with_conic_steps(structure):
    method = _fixed_weights(structure, "da" if structure.method in METHODS[1::2] else "md")
    runs = (structure.problem().iterate(method, backend=b) for b in ("auto", "generic"))
    for own, conic in islice(zip(*runs, strict=True), STEPS):
        np.testing.assert_allclose(own.z, conic.z, atol=1e-4 * max(1, np.abs(conic.z).max()))
        assert abs(own.psi_min - conic.psi_min) <= 1e-5 * (1 + abs(conic.psi_min))


def assert_passes_check(structure):
    for step_tol in (None, "auto", 1e-2):
        report = cu.check(structure.problem(), structure.method, steps=STEPS, step_tol=step_tol)
        assert report.ok, f"step_tol={step_tol}: {report}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in range(*map(int, sys.argv[1:3])):
        for test in (assert_agrees_with_conic_steps, assert_passes_check):
            try:
                test(random_structure(seed))
            except Exception as error:
                print(seed, random_structure(seed).name, test.__name__, repr(error)[:300])

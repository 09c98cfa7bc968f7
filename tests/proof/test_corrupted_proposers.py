"""Whatever a method, a kernel, a route or a solver hands over, no bound or status is false.

Each proposer's output is spoiled by 1%, by its sign and by 1e12, in all of its entries or in some.
"""

import dataclasses
from contextlib import suppress
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from support import reference, simplex

import cvxunify as cu
from cvxunify.kernels import norms, separable
from cvxunify.kernels import simplex as simplices
from cvxunify.methods.objective import Model, Objective
from cvxunify.modeling.lower_models.bregman_smoothed import Simplices
from cvxunify.planning import routes
from cvxunify.proof.minorants import Minorant
from cvxunify.run import bounds, prover
from cvxunify.solvers import (
    admm,
    balancing,
    incumbent,
    interior_point,
    pdhg,
    refinement,
    semidefinite,
    smoothing,
)
from cvxunify.subproblem import dual_geometries, inner_maximum
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.conic import solvers
from cvxunify.subproblem.derived.solver import Derived

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
A, b, D = rng.normal(size=(12, 5)), rng.normal(size=12), np.diff(np.eye(5), axis=0)
x, u, X = cp.Variable(5), cp.Variable(12), cp.Variable((3, 3), symmetric=True)
Y = cp.Variable((18, 18), PSD=True)
r, box = A @ x - b, [cp.abs(x) <= 0.2]
squares, ridge = cp.sum_squares(r), cp.sum_squares(x - 0.1)
oracle = cu.Oracle(x, lambda y: (np.sum((A @ y - b) ** 2), 2 * A.T @ (A @ y - b)))
game, soft = cu.Saddle(u @ r, u, simplex(u)), cu.Saddle(u @ r**2, u, simplex(u))

# As it is declared, as CVXPY states it, and Q.
PROBLEMS = {
    "lasso": (squares + 3 * cp.norm1(x), None, []),
    "groups": (squares + 3 * cp.norm(x), None, []),
    "simplex": (squares, None, simplex(x)),
    "ridge": (cu.Smooth(squares + ridge), squares + ridge, []),
    "nested": (cp.log_sum_exp(r), None, box),
    "coupled": (cu.Smooth(squares), squares, [D @ x <= 0.01, cp.norm(x) <= 0.3]),
    "deviations": (cp.norm1(r), None, [D @ x <= 0.1]),
    "cone": (cp.sum_squares(X - A[:3, :3]), None, [X >> 0, cp.diag(X) == 1]),
    "matrices": (
        cp.trace(np.cos(np.add.outer(np.arange(18), np.arange(18))) @ Y),
        None,
        [cp.diag(Y) == 1],
    ),
    "smoothed": (cu.Smoothed(cp.norm(r)) + ridge, cp.norm(r) + ridge, []),
    "softened": (cu.Smoothed(cp.max(r), prox_function=cu.Entropy), cp.max(r), box),
    "maximum": (cu.Max(r**2), cp.max(r**2), box),
    "game": (game, cp.max(r), box),
    "smoothed game": (cu.Smoothed(game), cp.max(r), box),
    "robust": (cu.Smoothed(soft, prox_function=cu.Entropy), cp.max(r**2), box),
    "oracle": (oracle + cu.Simple(cp.norm1(x)), squares + cp.norm1(x), []),
    "empty": (cp.norm1(r), None, [D @ x >= 1, x[4] <= x[0] + 3]),
    "endless": (cp.norm1(D @ x) - cp.sum(x), None, [D @ x >= -1]),
}
TRUE_STATUS = {"empty": "infeasible", "endless": "unbounded"}


@cache
def optimum(name):
    declared, stated, constraints = PROBLEMS[name]
    return reference(declared if stated is None else stated, constraints)


def spoiler(factor, seed):
    """For anything made of numbers. Every other seed spoils only some entries."""
    rng = np.random.default_rng(seed)

    def spoil(value):
        if isinstance(value, np.ndarray) and value.dtype == float:
            return value * np.where(rng.random(value.shape) < 0.5 + seed % 2, factor, 1.0)
        if isinstance(value, float | Minorant):
            return value * factor
        if isinstance(value, dict):
            return {key: spoil(each) for key, each in value.items()}
        if hasattr(value, "_replace"):
            return type(value)(*map(spoil, value))
        if isinstance(value, list | tuple):
            return type(value)(map(spoil, value))
        if isinstance(value, Model | bounds.Cut | bounds.Cuts):
            names = {"base", "constant", "slope", "duals", "headroom", "curvature", "ball"}
            own = (f.name for f in dataclasses.fields(value) if f.name in names)
            return dataclasses.replace(value, **{n: spoil(getattr(value, n)) for n in own})
        return value

    return spoil


# What each proposer returns, and the problems and methods that reach it.
CLOSED, NAMED = ["lasso", "groups", "simplex"], ["auto", "tseng2", "dual_averaging"]
SMOOTHED, WHOLE = ["smoothed", "smoothed game"], ["deviations", "cone", "empty", "endless"]
PROPOSERS = {
    "a kernel's prox": (separable.SeparableInBox, "prox", ["lasso", "nested", "oracle"], NAMED),
    "a norm's prox": (norms.Penalty, "prox", ["groups"], NAMED),
    "a projection": (simplices.Simplex, "prox", ["simplex", "game", "smoothed game"], NAMED[:2]),
    "a closed form's step": (ClosedForm, "argmin", [*CLOSED, "ridge"], NAMED[:2]),
    "a closed form's minimum": (ClosedForm, "minimum", [*CLOSED, "ridge", "game"], NAMED[:2]),
    "a derived step": (Derived, "argmin", ["coupled"], NAMED[:2]),
    "a method's images": (Objective, "lift", ["lasso", "nested", "maximum", "robust"], NAMED[:2]),
    "a method's models": (Objective, "model", ["lasso", "nested", "maximum", "oracle"], NAMED),
    "an average of cuts": (prover.RunningAverage, "cut", ["simplex", "nested", "game"], NAMED[1:]),
    "a smoothing's u": (smoothing.EuclideanSmoothing, "maximiser", SMOOTHED, ["tseng2"]),
    "an entropy's u": (Simplices, "maximiser", ["softened"], NAMED[:2]),
    "a Saddle's smoothed u": (dual_geometries.MirrorSteps, "maximiser", ["robust"], NAMED[:2]),
    "a Saddle's u": (inner_maximum.InnerMaximum, "project", ["game", "smoothed game"], NAMED),
    "a Saddle's value": (inner_maximum.InnerMaximum, "maximum", ["game", "robust"], NAMED[:2]),
    "primal-dual cuts": (pdhg.PrimalDual, "_model", ["smoothed"], ["auto"]),
    "a bound's estimate": (bounds.Bounds, "of_cut", [*CLOSED, "oracle"], NAMED[:2]),
    "a conic solver": (solvers.Adapter, "solve", [*WHOLE, "maximum", "game"], NAMED[:2]),
    "the interior-point route": (interior_point, "Candidate", ["deviations"], ["auto"]),
    "the splitting route": (admm, "Candidate", ["cone"], ["auto"]),
    "a Schur complement": (semidefinite, "Candidate", ["matrices"], ["auto"]),
    "multipliers on a face": (refinement, "certify", ["deviations", "empty"], ["auto"]),
    "recovered multipliers": (balancing.Balance, "_weighted", CLOSED, NAMED[:2]),
    "the whole proposal": (incumbent, "Proposal", list(PROBLEMS), ["auto"]),
    "a named method's proposal": (incumbent, "Proposal", list(PROBLEMS), ["tseng3"]),
}  # fmt: skip


def assert_nothing_false(result, name):
    declared, stated, constraints = PROBLEMS[name]
    right = TRUE_STATUS.get(name)
    if result.status in ("infeasible", "unbounded"):
        assert result.status == right
        return
    best = optimum(name)
    room = 0 if right else 1e-8 * abs(best)
    assert max([result.bound, *result.history["bound"]]) <= best + room, result
    if result.x is not None:
        assert all(
            np.max(c.violation()) <= 1e-7 * max(1, np.abs(result.x).max()) for c in constraints
        )
        at_x = (declared if stated is None else stated).value
        rounding = 1e-7 * abs(at_x) + 1e-14 * np.abs(result.x).max()
        is_saddle = "game" in name or name == "robust"  # whose value is itself a bound, from above
        assert at_x - rounding <= result.value <= (np.inf if is_saddle else at_x + rounding)
    if result.status == "optimal" or (result.status == "converged" and name != "oracle"):
        assert right is None and result.value == pytest.approx(best, rel=1.1e-5), result


@pytest.mark.parametrize("factor", [1.01, 0.99, -1.0, 1e12])
@pytest.mark.parametrize("proposer", PROPOSERS)
def test_a_corrupted_proposer_gets_no_false_claim(monkeypatch, proposer, factor):
    owner, attribute, names, methods = PROPOSERS[proposer]
    honest, calls = getattr(owner, attribute), []
    if "route" in proposer:
        monkeypatch.setattr(routes, "_TINY", 0)
        monkeypatch.setattr(routes, "is_within_reach", lambda program: False)
        route = next(each for each in routes.ROUTES if each.name == owner.ROUTE)
        cheapest = dataclasses.replace(route, seconds=lambda sizes: 0.0)
        monkeypatch.setattr(routes, "ROUTES", (routes.ROUTES[0], cheapest))
    for seed, (name, method) in enumerate((n, m) for n in names for m in methods):
        optimum(name)
        spoil = spoiler(factor, seed)

        def corrupted(*args, spoil=spoil, **options):
            calls.append(1)
            return spoil(honest(*args, **options))

        problem = cu.Problem(PROBLEMS[name][0], PROBLEMS[name][2])
        with monkeypatch.context() as patch:
            patch.setattr(owner, attribute, corrupted)
            # A refusal is no claim, but the result that it leaves behind has to be true.
            with suppress(cu.ModelError, cu.SubproblemError, np.linalg.LinAlgError):
                problem.solve(method, max_iter=2 if "solver" in proposer else 12, time_limit=0.5)
        if problem.result is not None:
            assert_nothing_false(problem.result, name)
    assert calls


@pytest.mark.parametrize("name", PROBLEMS)
def test_honest_proposers_get_their_proof(name):
    optimum(name)
    result = cu.Problem(PROBLEMS[name][0], PROBLEMS[name][2]).solve(tol=1e-5)
    assert result.status == TRUE_STATUS.get(name, "optimal")
    assert_nothing_false(result, name)

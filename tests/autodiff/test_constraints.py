"""Every constraint class of the installed CVXPY is solved with its dual values, or refused."""

import importlib
import pkgutil

import cvxpy as cp
import numpy as np
import pytest
from cvxpy import constraints as cones
from support import OLD_CVXPY

import cvxunify as cu

x, X = cp.Variable(3), cp.Variable((3, 2))
S = cp.Variable((2, 2), symmetric=True)
SOLVED = {
    "Equality": lambda: x[:2] == X[0],
    "Zero": lambda: cones.Zero(x - 1),
    "Inequality": lambda: x >= 1,
    "NonNeg": lambda: cones.NonNeg(x),
    "NonPos": lambda: cones.NonPos(-x),
    "PSD": lambda: S >> 0,
    "SOC": lambda: cones.SOC(x[:2] + 2, X),
    "SOC by rows": lambda: cones.SOC(x + 2, X, axis=1),
    "RSOC": lambda: cones.RSOC(x[0] + 2, x[1] + 1, X[0]),
    "RSOC by columns": lambda: cones.RSOC(x[:2] + 2, X[0] + 1, X[1:]),
    "RSOC by rows": lambda: cones.RSOC(x + 2, X[:, 0] + 1, X[:, 1:], axis=1),
    "ExpCone": lambda: cones.ExpCone(x, X[:, 0] + 2, X[:, 1] + 1),
    "PowCone3D": lambda: cones.PowCone3D(x + 2, X[:, 0] + 1, X[:, 1], 0.3),
    "PowCone3DApprox": lambda: cones.PowCone3DApprox(x[0] + 2, x[1] + 1, X[0, 1], 0.25),
    "PowConeND": lambda: cones.PowConeND(x + 2, X[0, 0] - 3, np.array([0.2, 0.3, 0.5])),
}
WITHOUT_DUALS = {
    "RelEntrConeQuad": lambda: cones.RelEntrConeQuad(x + 3, X[:, 0] + 2, X[:, 1], 3, 3)
}
# Bases, what only CVXPY's own reductions make, and what other tests solve or refuse.
ELSEWHERE = {"Cone", "SvecPSD", "OpRelEntrConeQuad", "FiniteSet"}


def problem_with(constraint):
    target = np.array([[-1.5, 2.0], [-0.5, -3.0], [-2.0, 1.0]])
    f = cp.sum_squares(x + [1.0, 2.0, 1.5]) + cp.sum_squares(X - target)
    return cp.Problem(cp.Minimize(f + cp.sum_squares(S - [[1, 2], [2, -1]]) + 1), [constraint])


@pytest.mark.parametrize("name", SOLVED | WITHOUT_DUALS)
@pytest.mark.filterwarnings("ignore")
def test_the_value_and_the_dual_values(name):
    if not hasattr(cones, name.split()[0]):
        pytest.skip("this CVXPY does not have it")
    if OLD_CVXPY and name == "PowConeND":
        pytest.skip("CVXPY 1.8 itself fails on a single one of these")
    problem = problem_with(constraint := (SOLVED | WITHOUT_DUALS)[name]())
    result = cu.solve(problem, tol=1e-8)
    ours = [dual.value for dual in constraint.dual_variables]
    assert result.status == "optimal"
    assert result.value == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)
    if name in SOLVED and name != "PowCone3DApprox":  # to which CVXPY gives none of its own
        for own, dual in zip(ours, constraint.dual_variables, strict=True):
            np.testing.assert_allclose(np.squeeze(own), np.squeeze(dual.value), atol=2e-3)


def test_the_cases_cover_every_class():
    for module in pkgutil.walk_packages(cones.__path__, "cvxpy.constraints."):
        importlib.import_module(module.name)
    names, pending = set(), [cp.Constraint]
    while pending:
        pending += (below := pending.pop().__subclasses__())
        names |= {cls.__name__ for cls in below if cls.__module__.startswith("cvxpy.")}
    assert names <= SOLVED.keys() | WITHOUT_DUALS.keys() | ELSEWHERE

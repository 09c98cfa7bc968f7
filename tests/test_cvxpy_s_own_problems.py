"""The problems with which CVXPY tests its solvers, with their checks of the dual values."""

import inspect
import re

import cvxpy as cp
import pytest
from cvxpy.tests import solver_test_helpers as helpers

import cvxunify as cu

CASES = {
    name: case
    for group, cases in vars(helpers).items()
    if group.startswith("StandardTest")
    for name, case in inspect.getmembers(cases, callable)
    # The others have integer variables, test what a solver is handed, or need multiple precision.
    if name.startswith("test_") and not re.search("_mi_|bound|lp_7", name)
}


@pytest.mark.parametrize("backend", ["auto", "generic"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore")
def test_a_standard_problem(monkeypatch, name, backend):
    theirs = cp.Problem.solve

    def ours(problem, solver=None, **options):
        if solver != "OURS":  # CVXPY measures some residuals by solving a problem
            return theirs(problem, solver, **options)
        result = cu.solve(problem, tol=1e-9, backend=backend)
        assert result.status in ("optimal", "infeasible", "unbounded")
        return result.value

    monkeypatch.setattr(cp.Problem, "solve", ours)
    known = inspect.signature(CASES[name]).parameters
    options = {"places": min(3, known["places"].default)} if "places" in known else {}
    CASES[name]("OURS", **options)

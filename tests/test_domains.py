"""An atom keeps its domain where its value counts for nothing, as in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_proven

import cvxunify as cu

p, S = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
counts, nothing = np.array([2.0, 0, 1]), cp.Parameter(nonneg=True, value=0.0)
CASES = {
    "a count of 0": (-counts @ cp.log(p), [cp.sum(p) == 1], np.log(27 / 4)),
    "roots": (-counts @ cp.sqrt(p), [cp.sum(p) == 1], -(5**0.5)),
    "entropy": (p[1] - counts @ cp.entr(p), [], -3 / np.e),
    "entries left out": (cp.sum(p) - cp.log(p)[0], [], 1.0),
    "reciprocals": (counts @ cp.inv_pos(p) + cp.sum(p), [], 2 + 8**0.5),
    "in a constraint": (cp.sum(p), [cp.log(p)[0] >= 0], 1.0),
    "weighted in a constraint": (cp.sum(p), [counts @ cp.sqrt(p) >= 1], 0.2),
    "nested": (cp.sum(p) - 2 * cp.log(counts @ cp.sqrt(p)), [], 1 - np.log(5)),
    "nested and left out": (cp.sum(p) - cp.log(cp.sqrt(p) - 1)[0] / 4, [], None),
    "a parameter at 0": (cp.sum_squares(p + 1) - nothing * cp.sum(cp.entr(p)), [], 3.0),
    "a power at 0": (cp.sum_squares(p + 1) + nothing * cp.sum(p**3), [], 3.0),
    "a matrix": (cp.trace(S) + 1 - nothing * cp.log_det(S), [], 1.0),
}


@pytest.mark.parametrize("backend", ["auto", "generic"])
@pytest.mark.parametrize("name", CASES)
def test_an_unused_value_keeps_its_domain(name, backend):
    f, constraints, optimum = CASES[name]
    if optimum is None:  # the other entries sit at 1, and the root r of p[0] has 8r(r − 1) = 1
        root = (1 + 1.5**0.5) / 2
        optimum = 2 + root**2 - np.log(root - 1) / 4
    assert_proven(cu.Problem(f, constraints).solve(backend=backend), optimum)


def test_a_domain_that_the_bounds_imply_costs_no_closed_form():
    rates = np.array([[1.0, 2, 1], [3, 1, 1], [1, 1, 4]]) @ p
    problem = cu.Problem(cp.sum(rates) - counts @ cp.log(rates), [p >= 0])
    assert problem.solve(backend="closed_form").status == "optimal"

"""An atom has the domain that CVXPY gives it, even where its value counts for nothing."""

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


y, M = cp.Variable(), cp.Variable((2, 2))
AS_IN_CVXPY = {
    "a power of a maximum": (cp.sum(p), [cp.power(cp.max(p), 1.5) <= 1, p >= -3], -9.0),
    "a power of a negative maximum": (cp.power(cp.max(p), 3) + cp.norm1(p + 1), [], 0.0),
    "a reference with a 0": (cp.sum(cp.rel_entr(p, counts)), [cp.sum(p) == 1], -np.log(3)),
    "a reference of zeros": (cp.sum(cp.kl_div(p, np.zeros(3))) + cp.sum_squares(p - 1), [], 3.0),
    "a 0 for a scalar": (cp.square(y - 3), [cp.rel_entr(y, counts) <= 5], 9.0),
    "the mean of one entry": (-cp.geo_mean(p, [0, 1, 0]), [p <= -2], 2.0),
    "a fraction needs symmetry": (
        cp.matrix_frac(np.array([1.0, 0]), M) + cp.square(M[0, 1] - M[1, 0] - 2),
        [M[0, 0] == 2, M[1, 1] == 1],
        4.5,
    ),
}


@pytest.mark.parametrize("name", AS_IN_CVXPY)
def test_an_atom_has_the_domain_of_its_conic_form(name):
    if name == "the mean of one entry" and not cp.geo_mean(y).is_affine():
        pytest.skip("this CVXPY keeps the entry from being negative")
    f, constraints, optimum = AS_IN_CVXPY[name]
    assert_proven(cu.Problem(f, constraints).solve(), optimum)


def test_a_set_outside_the_domain_of_a_simple_term_is_infeasible():
    result = cu.Problem(cp.sum(cp.power(p, -2)), [p[0] <= -1]).solve()
    assert result.status == "infeasible" and result.iterations < 200

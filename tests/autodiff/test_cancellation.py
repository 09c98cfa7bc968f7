"""Rows in which an expression meets itself are empty, and not rounding times x."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, sparse
from support import assert_proven

import cvxunify as cu

n, rng = 4, np.random.default_rng(0)
A, B, C, M = rng.normal(size=(4, n, n))
W, X = rng.uniform(0.1, 1, (n, n)), cp.Variable((n, n))
SUMS = {
    "scalars": 0.1 * X + 0.2 * X.T + 0.3 * X,
    "products": A @ X @ B + C @ X,
    "entrywise": cp.multiply(W, X) + cp.multiply(A, X.T),
    "mixed": A @ X + 0.1 * X + cp.multiply(W, X) + X @ B,
    "sparse": sparse.csr_matrix(A) @ (sparse.csc_matrix(B) @ X) + sparse.csr_matrix(C) @ X,
    "offsets": 2 * X + A + B + C,
}
CONSTRAINTS = {
    "symmetric": lambda Y: [Y == Y.T],
    "negated first": lambda Y: [-Y.T + Y == 0],
    "below its transpose": lambda Y: [Y <= Y.T],
    "diagonal": lambda Y: [cp.diag(cp.diag(Y)) == Y],
    "in an atom": lambda Y: [cp.abs(Y - Y.T) <= 0.1 * (1 - np.eye(n))],
    "equal columns": lambda Y: [Y[:, [0]] @ np.ones((1, n)) == Y],
    "entry by entry": lambda Y: [(Y - Y.T)[i, j] == 0 for i in range(n) for j in range(i + 1)],
    "trace": lambda Y: [cp.trace(Y - Y.T) == 0],
}


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("name", SUMS)
def test_what_cancels_does_not_cut_the_set(name, constraints, loss):
    problem = cp.Problem(cp.Minimize(loss(X - M) + 1), CONSTRAINTS[constraints](SUMS[name]))
    optimum = problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    assert_proven(cu.solve(problem), optimum)


def identities(x):
    """Constraints that every x meets, such as laws of conservation that the data already obey."""
    links, eye = np.random.default_rng(1).random((x.size, x.size)), np.eye(x.size)
    laplacian, chain = np.diag(links.sum(axis=0)) - links, links / links.sum(axis=0)
    tall = np.vstack([links, links[:2] * 0.3 + links[2]])
    return {
        "centred": cp.sum(x - cp.mean(x)) == 0,
        "centred with weights": chain[:, 0] @ (x - chain[:, 0] @ x) == 0,
        "laplacian": cp.sum(laplacian @ x) == 0,
        "sparse laplacian": cp.sum(sparse.csr_array(laplacian) @ x) == 0,
        "mass": cp.sum(chain @ x) == cp.sum(x),
        "change of mass": cp.sum(chain @ x - x) == 0,
        "null space": linalg.null_space(tall.T).T @ (tall @ x) == 0,
        "running sums": cp.cumsum(laplacian @ x) <= 1e3 * (1 - eye[-1]),
        "last running sum": cp.cumsum(laplacian @ x)[-1] == 0,
    }


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("name", identities(cp.Variable(3)))
@pytest.mark.parametrize("size", [7, 60])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_identity_constrains_nothing(sign, size, name, loss):
    x = cp.Variable(size)
    target = sign * np.linspace(-1, 2, size)
    assert_proven(cu.Problem(loss(x - target) + 1, [identities(x)[name]]).solve(), 1.0)


def test_a_matrix_that_is_diagonal_in_a_complex_basis():
    U = np.linalg.qr(A + 1j * B)[0]
    H = cp.Variable((n, n), hermitian=True)
    Y = U.conj().T @ H @ U
    problem = cp.Problem(
        cp.Minimize(cp.lambda_max(H)), [cp.diag(cp.diag(Y)) == Y, cp.real(cp.trace(H)) == n]
    )
    assert_proven(cu.solve(problem), 1.0)


@pytest.mark.parametrize("first", [np.array, sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize("second", [np.array, sparse.csr_matrix, sparse.csc_array])
def test_every_kind_of_matrix_is_cleaned_entry_by_entry(first, second):
    x = cp.Variable(n)
    limits = [first(A) @ x + second(B) @ x <= 1, first(C) @ (second(W) @ x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), limits)
    optimum = problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    assert_proven(cu.solve(problem), optimum)


def test_a_small_difference_that_is_no_rounding_stays():
    x = cp.Variable(2)
    row = (1 + 2.0**-40) * x[0] - x[0] + x[1]
    assert_proven(cu.Problem(-x[0], [row <= 1, x >= 0]).solve(), -(2.0**40), tol=1e-3)

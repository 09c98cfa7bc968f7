"""Each kind of factorisation against the dense matrix."""

import numpy as np
import pytest
from scipy import sparse

from cvxunify.linalg.normal_equations import NormalEquations, OrthogonalEquations

rng = np.random.default_rng(0)


def differences(n):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


def grid(n):
    eye = sparse.eye_array(n)
    return sparse.vstack([sparse.kron(eye, differences(n)), sparse.kron(differences(n), eye)])


def stages():
    return sparse.kron(differences(30), rng.normal(size=(10, 20)))


# The rows that couple entries, and whether there is a border, and a band.
SHAPES = {
    "small": (rng.normal(size=(30, 8)), False, False),
    "tall": (rng.normal(size=(400, 90)), False, False),
    "wide": (rng.normal(size=(20, 500)), True, False),
    "grid": (grid(25).tocsc()[:, rng.permutation(625)], False, True),
    "chain with a dense row": (sparse.vstack([grid(25), np.ones((1, 625))]), True, True),
    "stages": (sparse.vstack([stages() for _ in range(5)]), False, True),
    "dense columns": (sparse.hstack([grid(25), rng.normal(size=(1200, 3))]), False, True),
    "chain": (differences(400), False, True),
    "nothing": (np.zeros((0, 100)), None, False),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("negative", [False, True])
def test_a_solve_satisfies_both_equations(name, negative):
    rows, border, banded = SHAPES[name]
    A = sparse.vstack([sparse.csr_array(rows), sparse.eye_array(rows.shape[1])], format="csr")
    (m, n), equations = A.shape, NormalEquations(A)
    d, e, right, pull = rng.uniform(1, 2, m), rng.random(n), rng.normal(size=n), rng.normal(size=m)
    d[0] = -1e-4 if negative else 0.0
    x, y = equations.factor(d, e).both(right, pull)
    np.testing.assert_allclose(y, d * (A @ x) + pull, atol=1e-10)
    np.testing.assert_allclose(A.T @ y + e * x, right, atol=1e-10)
    assert border is None or (equations.border.any(), equations.gram.is_banded) == (border, banded)


@pytest.mark.parametrize("name", SHAPES)
def test_each_of_many_factorisations_keeps_its_own_weights(name):
    """A thin pattern is ordered afresh once it has been factorised often."""
    A = sparse.csr_array(SHAPES[name][0])
    (m, n), equations = A.shape, NormalEquations(A)
    weights = [(rng.integers(0, 3, m) * 1.0, rng.uniform(1, 2, n)) for _ in range(25)]
    solves = [equations.factor(d, e) for d, e in weights]
    for (d, e), solve in zip(weights, solves, strict=True):
        x = solve(right := rng.normal(size=n))
        np.testing.assert_allclose(A.T @ (d * (A @ x)) + e * x, right, atol=1e-9)


def test_equations_like_earlier_ones_keep_their_own_values_and_pattern():
    equations, solves = None, []
    for k in range(12):
        A = sparse.csr_array(grid(25))
        A.data *= rng.uniform(1, 2, A.nnz) * (rng.random(A.nnz) > 0.1 * (k % 4 == 3))
        A.eliminate_zeros()
        equations = NormalEquations(A, like=equations)
        solves.append((A, equations.factor(np.ones(1200), 1.0)))
    for A, solve in solves:
        x = solve(right := rng.normal(size=625))
        np.testing.assert_allclose(A.T @ (A @ x) + x, right, atol=1e-9)


def test_a_tree_is_found_to_have_no_fill():
    children, eye = np.arange(1, 3000), sparse.eye_array(3000, format="csr")
    equations = NormalEquations(eye[children] - eye[(children - 1) // 3])
    as_a_band = equations.seconds
    for _ in range(6):
        solve = equations.factor(np.ones(2999), 1.0)
    assert equations.seconds < as_a_band / 10
    np.testing.assert_allclose(solve(np.ones(3000)), 1.0)


def test_orthogonal_equations_keep_the_digits_of_a_polynomial_basis():
    A = np.vander(np.linspace(0, 1, 50), 14)
    wanted = np.linalg.qr(A)[0] @ rng.normal(size=14)
    factored = OrthogonalEquations(sparse.csr_array(A)).factor(np.ones(50))
    np.testing.assert_allclose(factored.both(A.T @ wanted, np.zeros(50))[1], wanted, atol=1e-5)

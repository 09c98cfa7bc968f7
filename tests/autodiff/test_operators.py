"""Each fast product is checked against the plain matrix."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from support import assert_proven, diabetes, reference

import cvxunify as cu
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.operators import Sandwich
from cvxunify.autodiff.sparse_vectors import ColumnsInUse
from cvxunify.autodiff.stencil import as_stencil


def _triples(matrix):
    found = sparse.coo_array(matrix)
    return found.row.astype(int), found.col.astype(int), found.data, found.shape


@pytest.mark.parametrize("shape", [(400, 400), (398, 400), (450, 400)])
def test_a_stencil_is_its_matrix(shape):
    rng = np.random.default_rng(0)
    matrix = sparse.diags_array([1.0, -2.0, 0.5], offsets=[-3, 0, 40], shape=shape).toarray()
    matrix[::7] = 0
    stencil, x, y = as_stencil(*_triples(matrix)), rng.normal(size=400), rng.normal(size=shape[0])
    before = y.copy()
    assert np.allclose(stencil.apply(x), matrix @ x) and np.allclose(stencil.adjoint(y), y @ matrix)
    assert np.array_equal(y, before)
    for value in (0.0, -1.9):
        matrix[50, 50] = value
        assert as_stencil(*_triples(matrix)) is None


def test_a_repeated_entry_is_no_stencil():
    rows = np.append(np.arange(300), 5)
    assert as_stencil(rows, rows, np.ones(301), (300, 300)) is None


@pytest.mark.parametrize("from_left", [True, False])
def test_a_diagonal_between_two_matrices(from_left):
    rng, x = np.random.default_rng(0), cp.Variable(7)
    A, B, D = rng.normal(size=(3, 7)), rng.normal(size=(7, 4)), cp.diag(x)
    operator = Compiler(Layout([x])).form((A @ D) @ B if from_left else A @ (D @ B)).linear
    matrix = np.column_stack([np.outer(a, b).ravel() for a, b in zip(A.T, B, strict=True)])
    assert isinstance(operator, Sandwich) and np.allclose(operator.matrix(), matrix)
    for v in (rng.normal(size=7), np.eye(7)[2], np.zeros(7)):
        assert np.allclose(operator.apply(v), matrix @ v)
    assert np.allclose(operator.adjoint(np.arange(12.0)), np.arange(12.0) @ matrix)


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
def test_products_over_the_columns_in_use(store):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 600))
    product, x = ColumnsInUse(store(A)), np.zeros(600)
    for k in range(300):  # the support drifts, fills up, and empties
        x[rng.choice(600, 500 if k == 150 else 8)] = rng.normal()
        x[rng.random(600) < (0.05 if k < 200 else 0.5)] = 0
        assert np.allclose(product.apply(x), A @ x, rtol=0, atol=1e-12)
    assert store is sparse.csc_array or 0 < len(product.kept) <= 200


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array, sparse.csr_matrix, np.float32])
def test_matvec_of_a_matrix_is_the_product(store):
    A, b = diabetes()
    A, x = A.astype(np.float32).astype(float), cp.Variable(10)
    optimum = reference(cp.sum_squares(A @ x - b) + 0.1 * cp.norm1(x), [A[:3] @ x <= 0])
    f = cp.sum_squares(cu.matvec(store(A), x) - b) + 0.1 * cp.norm1(x)
    assert_proven(cu.Problem(f, [cu.matvec(store(A[:3]), x) <= 0]).solve(), optimum)
    assert f.value == pytest.approx(optimum, rel=1e-6)


def test_matvec_copies_no_matrix():
    A, x = np.random.default_rng(0).normal(size=(500, 8000)), cp.Variable(8000)
    tracemalloc.start()
    f = cp.sum_squares(cu.matvec(A, x) - A[:, :5].sum(axis=1)) + 100 * cp.norm1(x)
    result, peak = cu.Problem(f).solve(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "optimal" and peak < A.nbytes / 4


def test_matvec_refuses_nan():
    with pytest.raises(cu.ModelError, match="NaN"):
        cu.matvec(np.array([[1.0, np.nan]]), cp.Variable(2))

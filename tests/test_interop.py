"""Operators, other libraries' arrays, what is printed, and missing extras."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import assert_proven, diabetes, reference, simplex

import cvxunify as cu

pytestmark = pytest.mark.filterwarnings("error")
A, b = diabetes()


def lasso(x, product=None):
    return cp.sum_squares((A @ x if product is None else product) - b) / 2 + 0.05 * cp.norm1(x)


@pytest.fixture(scope="module")
def optimum():
    return reference(lasso(cp.Variable(10)))


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
def test_an_operator_stands_for_its_matrix(optimum, backend):
    x = cp.Variable(10, name="x")
    f = lasso(x, cu.matvec(aslinearoperator(A), x))
    assert_proven(cu.Problem(f).solve(backend=backend), optimum)
    assert f.value == pytest.approx(optimum, rel=1e-6) and "matvec([442x10], x)" in str(f)
    assert reference(f) == pytest.approx(optimum, rel=1e-8)


def test_a_pylops_operator(optimum):
    pylops, x = pytest.importorskip("pylops"), cp.Variable(10)
    operator = pylops.MatrixMult(A) @ pylops.Identity(10)
    assert_proven(cu.Problem(lasso(x, cu.matvec(operator, x))).solve(), optimum)


def test_an_operator_in_a_constraint():
    x = cp.Variable(10)
    expected = reference(lasso(x), [A[:5] @ x >= 0.05])
    assert_proven(cu.Problem(lasso(x), [cu.matvec(A[:5], x) >= 0.05]).solve(), expected)


def test_an_operator_too_large_to_be_dense():
    n, products = 2**17, []  # its matrix would take 137 GB

    def forward(v):
        products.append(1)
        assert len(products) < 500, "the operator is being read column by column"
        return dct(v, norm="ortho")

    operator = LinearOperator((n, n), forward, lambda v: idct(v, norm="ortho"), dtype=float)
    x, signal = cp.Variable(n), np.random.default_rng(0).standard_normal(n)
    f = cp.sum_squares(cu.matvec(operator, x) - dct(signal, norm="ortho")) / 2 + cp.norm1(x)
    shrunk = signal - signal.clip(-1, 1)
    least = np.sum((shrunk - signal) ** 2) / 2 + np.abs(shrunk).sum()
    assert_proven(cu.Problem(f).solve(), least)


@pytest.mark.parametrize(
    "operator, x, words",
    [
        (A, cp.Variable(3), "cannot multiply"),
        (A, np.ones(10), "CVXPY expression"),
        (LinearOperator((3, 3), np.fft.fft, np.fft.fft, dtype=float), cp.Variable(3), "complex"),
        (np.cumsum, cp.Variable(10), "takes a LinearOperator"),
        (LinearOperator((3, 3), np.cumsum), cp.Variable(3), "rmatvec"),
    ],
)
def test_bad_operators_are_refused(operator, x, words):
    with pytest.raises(cu.ModelError, match=words):
        cu.matvec(operator, x)


class DeviceArray:
    """Like JAX's: not a NumPy array, and read-only once converted."""

    def __init__(self, data):
        self.data = np.array(data)
        self.data.flags.writeable = False

    def __array__(self, dtype=None, copy=None):
        return self.data


class Tensor:
    """Like PyTorch's while it tracks gradients: it converts only after `detach`."""

    def __init__(self, data):
        self.data = data

    def detach(self):
        return self

    def cpu(self):
        return DeviceArray(self.data)


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("wrap", [DeviceArray, Tensor, lambda array: array.tolist()])
def test_oracles_take_what_converts_to_an_array(optimum, wrap, summed):
    def fn(y, block=None):
        residual = A @ y - b
        return wrap(residual @ residual / 2), wrap(A.T @ residual)

    x = cp.Variable(10)
    term = cu.FiniteSum(x, fn, [0]) if summed else cu.Oracle(x, fn)
    result = cu.Problem(term + 0.05 * cp.norm1(x), [x >= -1, x <= 1]).solve()
    assert_proven(result, optimum)


def test_single_precision_oracles(optimum):
    A32, b32 = A.astype(np.float32), b.astype(np.float32)

    def fn(y):
        residual = A32 @ y.astype(np.float32) - b32
        return DeviceArray(residual @ residual / 2), DeviceArray(A32.T @ residual)

    x = cp.Variable(10)
    problem = cu.Problem(cu.Oracle(x, fn) + 0.05 * cp.norm1(x), [x >= -1, x <= 1])
    result = problem.solve(tol=1e-4)
    assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=1e-4)
    assert cu.check(problem, "tseng2", steps=40)


def test_verbose_prints_a_log(capsys):
    result = cu.Problem(lasso(cp.Variable(10))).solve("tseng2", verbose=True, max_iter=6, tol=0)
    output = capsys.readouterr()
    *rows, last = output.out.split("seconds\n")[1].splitlines()
    assert last == repr(result) and not output.err
    *rows, attempt = rows
    assert attempt.strip() == "first-order steps: they have reached their limit"
    logged = {int(row.split()[0]): float(row.split()[1]) for row in rows}
    assert {0, 1, 2, 4} <= logged.keys() and logged[4] == pytest.approx(result.history["value"][4])


def test_progress_shows_a_bar(capsys):
    cu.Problem(lasso(cp.Variable(10))).solve("tseng2", verbose="progress", max_iter=6, tol=0)
    output = capsys.readouterr()
    assert "6/6" in output.err and "gap=" in output.err and not output.out


@pytest.mark.parametrize("solver", [None, "CLARABEL", "ECOS", "SCS"])
def test_otherwise_it_is_silent(capfd, solver):
    x = cp.Variable(10)
    problem = cu.Problem(lasso(x), simplex(x), prox_function=cu.Entropy(x))
    problem.solve(backend="generic" if solver else "auto", solver=solver, max_iter=4)
    cu.compare(problem, ["tseng2", "fista"], max_iter=4)
    cu.check(problem, steps=2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "module, extra",
    [
        ("matplotlib.pyplot", "plot"),
        ("pandas", "pandas"),
        ("tqdm.auto", "progress"),
        ("distributed", "dask"),
    ],
)
def test_a_missing_extra_says_what_to_install(monkeypatch, module, extra):
    x = cp.Variable(10)
    problem = cu.Problem(lasso(x))
    uses = {
        "plot": lambda: cu.plot(problem.solve()),
        "pandas": lambda: cu.compare(problem).to_pandas(),
        "progress": lambda: problem.solve(verbose="progress"),
        "dask": lambda: cu.FiniteSum(x, max, [0], client=object()),
    }
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\A.*pip install.*\[{extra}\].*\Z"):
        uses[extra]()


def test_importing_is_silent_and_loads_no_extra():
    extras = {"matplotlib", "pandas", "tqdm", "distributed"}
    script = f"import sys, cvxunify; assert not {extras} & set(sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


F = np.fft.fft(np.eye(8))[1:5]


@pytest.mark.parametrize(
    "operator",
    [F, aslinearoperator(F), aslinearoperator(F.real)],
    ids=["array", "operator", "real"],
)
@pytest.mark.parametrize("shape", [(8,), (8, 2), (2, 4)], ids=str)
@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_operators_and_matrix_variables(operator, shape, is_complex):
    z, matrix = cp.Variable(shape, complex=is_complex), operator @ np.eye(8)

    def problem(image):
        return cp.Problem(cp.Minimize(cp.sum_squares(image - 1 - 2j) + cp.sum(cp.abs(z))))

    right = problem(matrix @ (z if shape[0] == 8 else cp.vec(z, order="C"))).solve("CLARABEL")
    assert_proven(cu.solve(problem(cu.matvec(operator, z)), tol=1e-5), right, 2e-5)


def test_a_real_variable_under_complex_data_takes_a_prox_function_and_a_start():
    x = cp.Variable(8)
    f, Q = cp.sum_squares(F @ x - 0.1j), [x >= 0, cp.sum(x) == 1]
    given, right = (
        {"prox_function": cu.Entropy(x), "x0": np.arange(1, 9) / 36},
        reference(f + x[0], Q),
    )
    assert_proven(cu.solve(cp.Problem(cp.Minimize(f + x[0]), Q), **given, tol=1e-3), right, 2e-3)
    assert_proven(cu.Problem(cu.Smooth(f + x[0]), Q, **given).solve(tol=1e-3), right, 2e-3)


def test_a_data_frame_is_a_matrix():
    x, frame = cp.Variable(10), pytest.importorskip("pandas").DataFrame(A)
    assert_proven(
        cu.Problem(cp.sum_squares(cu.matvec(frame, x) - 1)).solve(),
        reference(cp.sum_squares(A @ x - 1)),
    )


def test_a_covariance_is_judged_in_its_own_precision():
    returns, w = np.random.default_rng(0).standard_normal((5, 12)), cp.Variable(12, nonneg=True)
    single, Q = np.cov(returns.T, dtype=np.float32), [cp.sum(w) == 1]
    result = cu.Problem(cp.quad_form(w, single) + cp.sum(w[::2]) + 1, Q).solve()
    right = reference(cp.quad_form(w, cp.psd_wrap(np.cov(returns.T))) + cp.sum(w[::2]) + 1, Q)
    assert (
        result.value == pytest.approx(right, rel=1e-5) and "single precision" in result.assumed[0]
    )
    with pytest.raises(cu.ModelError, match="not convex"):
        cu.Problem(cp.quad_form(w, single - np.float32(1e-3) * np.eye(12, dtype=np.float32)), Q)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_complex_misfit_is_compiled_with_few_products(is_complex):
    n, calls = 3000, []

    def back(v):
        calls.append(1)
        return np.fft.ifft(v, norm="ortho")

    F = LinearOperator((n, n), lambda v: np.fft.fft(v, norm="ortho"), back, dtype=complex)
    x, truth = cp.Variable(n, complex=is_complex), np.arange(n) % 5 - 2.0
    f = cp.sum_squares(cu.matvec(F, x) - F @ truth) / 2 + cp.norm1(x)
    assert cu.solve(cp.Problem(cp.Minimize(f))).status == "optimal"
    assert x.value == pytest.approx(truth - np.sign(truth), abs=1e-2) and len(calls) < 300


@pytest.mark.parametrize("fit", ["equation", "norm", "squares"])
def test_basis_pursuit_with_a_partial_fourier_transform_is_proven_by_products(fit):
    n, rng = 8192, np.random.default_rng(0)
    seen, truth = rng.choice(n, n // 4, replace=False), 1.0 * (np.arange(n) % 170 == 3)

    def back(v):
        whole = np.zeros(n, complex)
        whole[seen] = v
        return np.fft.ifft(whole, norm="ortho")

    F = LinearOperator(
        (n // 4, n), lambda v: np.fft.fft(v, norm="ortho")[seen], back, dtype=complex
    )
    x = cp.Variable(n)
    r = cu.matvec(F, x) - F @ truth
    fits = {"equation": r == 0, "norm": cp.norm(r) <= 0.1, "squares": 4 * cp.sum_squares(r) <= 0.04}
    result = cu.solve(cp.Problem(cp.Minimize(cp.norm1(x)), [fits[fit]]), tol=1e-4, max_iter=20)
    assert (result.status, result.route) == ("optimal", "first_order")
    assert x.value == pytest.approx(truth, abs=0.05)

"""The library leaves the user's process as it found it."""

import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxunify as cu
from cvxunify.kernels import total_variation
from cvxunify.process_state import without_warnings
from cvxunify.subproblem.conic import solvers
from cvxunify.subproblem.conic.interrupts import sharing_ctrl_c
from cvxunify.subproblem.conic.memory import free_memory, room_in_control_groups


def polytope_problem():
    rng, x = np.random.default_rng(3), cp.Variable(30)
    return cu.Problem(cp.sum_squares(x - 2), [rng.standard_normal((20, 30)) @ x <= 1])


def test_solvers_that_take_ctrl_c_never_overlap(monkeypatch):
    running, company, original = [], [], solvers.Adapter.solve

    def counting(adapter, *data):
        if not adapter.takes_ctrl_c:
            return original(adapter, *data)
        running.append(adapter)
        try:
            threading.Event().wait(0.002)  # lets another thread in, if anything does
            company.append(len(running))
            return original(adapter, *data)
        finally:
            running.remove(adapter)

    monkeypatch.setattr(solvers.Adapter, "solve", counting)

    def work(name):
        return polytope_problem().solve("tseng2", backend="generic", solver=name, max_iter=5)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, ["OSQP", "ECOS", "SCS"]))
    assert set(company) == {1}


def test_a_ctrl_c_that_a_worker_s_solver_catches_is_passed_on(monkeypatch):
    raised = []
    monkeypatch.setattr(signal, "raise_signal", raised.append)

    def interrupted():
        with pytest.raises(KeyboardInterrupt), sharing_ctrl_c():
            raise KeyboardInterrupt

    interrupted()
    assert raised == []
    with ThreadPoolExecutor(1) as pool:
        pool.submit(interrupted).result()
    assert raised == [signal.SIGINT]


def test_only_the_library_s_own_thread_is_muted():
    with warnings.catch_warnings(record=True) as seen, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with without_warnings():
            with without_warnings():
                pool.submit(warnings.warn, "another thread's").result()
            warnings.warn("the library's", stacklevel=1)
        warnings.warn("afterwards", stacklevel=1)
        assert warnings.filters == before
    assert [str(each.message) for each in seen] == ["another thread's", "afterwards"]


def test_the_user_s_functions_run_under_the_user_s_errstate():
    x, seen = cp.Variable(2), set()

    def noting(name, function):
        return lambda *args: seen.add((name, np.geterr()["over"])) or function(*args)

    def square(y, *_):
        return (y - 1) @ (y - 1), 2 * (y - 1)

    f = cu.Oracle(x, noting("oracle", square)) + cu.FiniteSum(x, noting("block", square), [0])
    problem = cu.Problem(f, argmin=noting("argmin", lambda s, beta, weight: -s / beta))
    with np.errstate(over="raise"):
        problem.solve("tseng2", max_iter=3, callback=noting("callback", lambda state: None))
        next(problem.iterate("tseng2"))
        assert cu.check(problem, "tseng2", steps=2)
    assert seen == {(name, "raise") for name in ("oracle", "block", "argmin", "callback")}


def test_numba_needs_no_cache(monkeypatch):
    caching = pytest.importorskip("numba.core.caching")
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])  # as when no folder is writable
    denoise = total_variation._compiled.__wrapped__()
    assert denoise is not total_variation.denoise_rows
    assert denoise(np.array([[0.0, 4.0]]), np.ones((1, 1))).tolist() == [[1.0, 3.0]]


@pytest.mark.parametrize("algorithm", ["auto", "tseng2"])
def test_a_general_power_cone_beside_a_ball(algorithm, capfd):
    x = cp.Variable(5)
    sides, exponents = cp.reshape(x[:3] + 0.5, (3, 1), order="F"), np.array([[0.5], [0.25], [0.25]])
    Q = [cp.PowConeND(sides, x[3:4] + 1, exponents), cp.norm(x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([-1, 0, 1, 2, 3]))), Q)
    expected = problem.solve(solver=cp.SCS, eps=1e-9)
    result = cu.solve(problem, method=algorithm, max_iter=50)
    assert result.value == pytest.approx(expected, rel=1e-5) and not capfd.readouterr().err


def test_a_map_too_large_to_write_out_goes_to_the_conic_solver():
    x = cp.Variable(15_000)
    problem = cu.Problem(cp.sum_squares(x - 1), [cp.cumsum(x) <= 0])
    assert problem.solve("tseng2", max_iter=1).value == pytest.approx(15_000, rel=1e-6)


def test_importing_loads_no_heavy_package_that_cvxpy_does_not():
    code = "import sys, cvxpy; old = {*sys.modules}; import cvxunify; print(*{*sys.modules} - old)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = "scipy.signal scipy.stats scipy.interpolate numba matplotlib pandas distributed"
    assert "cvxunify" in done.stdout and not set(heavy.split()) & set(done.stdout.split())


@pytest.mark.skipif(sys.platform == "win32", reason="SCS takes Ctrl-C in another way there")
def test_ctrl_c_during_the_set_up_of_scs_is_not_lost():
    code = """if True:
        import os, signal, threading, cvxpy as cp, cvxunify as cu, numpy as np, scs
        signal.signal(signal.SIGINT, signal.default_int_handler)
        x, set_up = cp.Variable(900), scs.SCS.__init__
        def interrupted(*args, **options):
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
            set_up(*args, **options)
        scs.SCS.__init__ = interrupted
        Q = [np.random.default_rng(0).standard_normal((800, 900)) @ x <= 1]
        cu.Subproblem(cu.Euclidean(x), Q, backend="generic", solver="SCS").argmin(np.ones(900))
    """
    assert (
        b"KeyboardInterrupt"
        in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr
    )


@pytest.mark.parametrize(
    "line, folder, names",
    [
        ("0::/pod/box", "pod", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/box",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_memory_guard_knows_a_container_s_limit(tmp_path, line, folder, names):
    files = {names[0]: "1000", names[1]: "700", "memory.stat": f"anon 5\n{names[2]} 50\n"}
    files = {f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()}
    for name, text in (
        files | {"proc/self/cgroup": line, "sys/fs/cgroup/pod/box/memory.max": "max"}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(room_in_control_groups(tmp_path)) == [350] and 0 < free_memory() < np.inf

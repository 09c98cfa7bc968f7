"""What a step, a compilation and a large problem cost."""

import subprocess
import sys
from itertools import islice
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxunify as cu
from benchmarks.problems import gaussian_regression, lasso, logistic_sparse
from benchmarks.timing import duration, header, median_seconds, row, seconds_per_call, timed


def _lasso_problem(A: Any, b: Any, weight: float, **options: Any) -> cu.Problem:
    """With d given, "auto" is plain adaptive Method C: no working sets and no Newton steps."""
    x = cp.Variable(A.shape[1])
    f = cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)
    return cu.Problem(f, prox_function=cu.Euclidean(x), **options)


def hand_written(A: Any, b: Any, weight: float, steps: int) -> Any:
    """Adaptive Method C with restarts and cached products, and the lasso's gap every 10 steps."""
    z = x_hat = best = np.zeros(A.shape[1])
    r_z = r_hat = -b
    total, L, least, bound = 0.0, 1.0, np.inf, -np.inf
    for k in range(steps):
        while True:
            step = (1 + (1 + 4 * total * L) ** 0.5) / (2 * L)
            tau = step / (total + step)
            r_x = (1 - tau) * r_hat + tau * r_z
            g = A.T @ r_x
            v = z - step * g
            z_new = v - v.clip(-step * weight, step * weight)
            r_new, move = A @ z_new - b, z_new - z
            bend = r_new - r_z
            if bend @ bend <= L * (move @ move):
                break
            L *= 2
        x_hat, r_hat = (1 - tau) * x_hat + tau * z_new, (1 - tau) * r_hat + tau * r_new
        z, r_z, total, L = z_new, r_new, total + step, 0.9 * L
        value = r_hat @ r_hat / 2 + weight * np.abs(x_hat).sum()
        if value < least:
            least, best = value, x_hat
        if k % 10 == 0:
            dual = r_x * min(1.0, weight / np.abs(g).max())
            bound = max(bound, -dual @ dual / 2 - dual @ b)
        if move @ (z - x_hat) < 0:
            z, r_z, total = x_hat, r_hat, 0.0
    return best, least - bound


def steps() -> None:
    header("Measure", "cvxunify", "Peer", "Ratio")

    def compared(name: str, own: float, peer: float) -> None:
        row(name, duration(own), duration(peer), f"{own / peer:.3g}")

    for m, n in ((1000, 4000), (4000, 10_000)):
        A, b = gaussian_regression(m, n, m // 10)
        x, ones = cp.Variable(n), np.ones(n)
        robust = cp.sum(cp.huber(A @ x - b, 0.1)) + cp.sum_squares(x)
        for name, problem in (
            ("lasso", _lasso_problem(A, b, 0.001 * np.abs(A.T @ b).max())),
            ("Huber ridge", cu.Problem(robust, prox_function=cu.Euclidean(x))),
        ):
            count = problem.solve().iterations
            own, bare = median_seconds(
                problem.solve,
                lambda A=A, v=ones, c=count: [A.T @ (A @ v) is None for _ in range(c)],
                effort=20,
            )
            compared(
                f"a step of a dense {m} x {n} {name}, to the two products",
                own / count,
                bare / count,
            )
    A, b = gaussian_regression(100, 100, 30)
    weight = 1e-4 * np.abs(A.T @ b).max()
    problem, count = _lasso_problem(A, b, weight), 500
    own, by_hand = median_seconds(
        lambda: problem.solve(tol=0, max_iter=count), lambda: hand_written(A, b, weight, count)
    )
    compared("a step at n = 100, to a hand-written loop", own / count, by_hand / count)
    (whole,) = seconds_per_call(lambda: _lasso_problem(A, b, weight).solve(max_iter=1))
    row("declaring, compiling and one step at n = 100", duration(whole), "", "")
    x, f, _ = lasso().declare()
    (own,) = median_seconds(lambda: cu.Problem(f).solve())
    default = timed(lambda: cp.Problem(cp.Minimize(f)).solve())[0]
    compared("solving the 1000 x 4000 lasso, to `cvxpy.Problem.solve()`", own, default)


def _polytope(x: Any) -> list[Any]:
    """A capped simplex with a second equation, which has no closed form."""
    return [x >= 0, x <= 3 / x.size, cp.sum(x) == 1, np.linspace(-1, 1, x.size) @ x == 0.1]


def generic() -> None:
    header("d", "n", "Generic step", "CVXPY re-solve", "Speed-up")
    for name, prox in (("Euclidean", cu.Euclidean), ("entropy", cu.Entropy)):
        for n in (20, 200, 2000):
            rng, x, s = np.random.default_rng(0), cp.Variable(n), cp.Parameter(n)
            A, b = rng.standard_normal((40, n)), rng.standard_normal(40)
            d, count = prox(x), 30 if n < 2000 else 10
            problem = cu.Problem(
                cu.Smooth(cp.sum_squares(A @ x - b) / 2, L=_constant(A, prox)),
                _polytope(x),
                prox_function=d,
            )
            # Both solve the subproblems of one run of dual averaging's smooth relative.
            states = list(islice(problem.iterate("dual_gradient", backend="generic"), count + 1))
            slopes = np.cumsum(
                [A.T @ (A @ state.x - b) / state.scaling for state in states], axis=0
            )
            peers = [cp.Problem(cp.Minimize(s @ x + d.expr), _polytope(x)) for _ in range(2)]
            solvers = ("OSQP" if prox is cu.Euclidean else "ECOS", "CLARABEL")

            def resolve(peer: Any, solver: str, slopes: Any = slopes, s: Any = s) -> None:
                for s.value in slopes[1:]:
                    peer.solve(solver=solver)

            own = []
            for _ in range(5):
                run = problem.iterate("dual_gradient", backend="generic")
                next(run)  # compiles, as CVXPY's first solve does
                own.append(timed(lambda run=run, count=count: list(islice(run, count)))[0])
            peer = min(
                median_seconds(
                    *(
                        lambda p=p, name=name: resolve(p, name)
                        for p, name in zip(peers, solvers, strict=True)
                    )
                )
            )
            step, again = float(np.median(own)) / count, peer / count
            row(name, n, duration(step), duration(again), f"{again / step:.1f}x")
    peak = _in_new_process("large_subproblem")
    print(f"\nPeak memory of a generic subproblem, n = 100,000: {peak}")


def _constant(A: Any, prox: Any) -> float:
    return float(np.linalg.norm(A, 2) ** 2 if prox is cu.Euclidean else (A**2).sum(axis=0).max())


def scale() -> None:
    header("Problem", "Non-zeros", "CVXPY builds f", "Compile and solve", "Steps", "One product")
    dense = (lasso(1000, 4000), lasso(3162, 12_649))
    for case in (*dense, logistic_sparse(20_000, 100_000), logistic_sparse(200_000, 1_000_000)):
        A, x, f = case.data["A"], np.ones(case.data["A"].shape[1]), case.declare()[1]
        building, solving, product = median_seconds(
            case.declare, lambda f=f: cu.Problem(f).solve(), lambda A=A, x=x: A @ x, effort=10
        )
        count = cu.Problem(f).solve().iterations
        times = duration(building), duration(solving)
        row(case.name, f"{case.nonzeros:,}", *times, count, duration(product))
    peak = _in_new_process("large_lasso")
    print(f"\nPeak memory of a lasso with n = 1,000,000 and 10 million non-zeros: {peak}")


def _in_new_process(function: str) -> str:
    code = f"from benchmarks import costs; costs.print_peak(costs.{function}())"
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def print_peak(note: str) -> None:
    """Linux only: the peak resident size of the whole process, interpreter and data included."""
    lines = Path("/proc/self/status").read_text().splitlines()
    print(
        next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) // 1024, "MB", note
    )


def large_subproblem() -> str:
    x = cp.Variable(100_000)
    subproblem = cu.Subproblem(cu.Euclidean(x), _polytope(x))
    seconds, _ = timed(
        lambda: subproblem.argmin(np.random.default_rng(0).standard_normal(x.size) / x.size)
    )
    return f"({seconds:.1f} s)"


def large_lasso() -> str:
    rng, m, n, per_column = np.random.default_rng(0), 100_000, 1_000_000, 10
    rows = rng.integers(m, size=n * per_column, dtype=np.int32)
    A = sparse.csc_array(
        (rng.standard_normal(len(rows)), rows, np.arange(n + 1, dtype=np.int32) * per_column),
        (m, n),
    )
    b, x = A[:, :1000] @ rng.standard_normal(1000), cp.Variable(n)
    f = cp.sum_squares(A @ x - b) / 2 + 0.05 * np.abs(A.T @ b).max() * cp.norm1(x)
    seconds, result = timed(lambda: cu.Problem(f).solve())
    return f"({result.status} in {seconds:.1f} s)"

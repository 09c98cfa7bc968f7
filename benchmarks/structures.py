"""Default solves of problems without a closed form, beside CVXPY: large ones, and small."""

import statistics
from functools import partial

import cvxpy as cp
import numpy as np

import cvxunify as cu
from benchmarks.timing import duration, header, median_seconds, row, timed, timed_in_child

ACCURACY = 1e-4
SETTINGS = {
    "CLARABEL": lambda eps: {
        "tol_gap_abs": eps,
        "tol_gap_rel": eps,
        "tol_feas": eps,
        "max_threads": 1,
    },
    "SCS": lambda eps: {"eps_abs": eps, "eps_rel": eps},
    "HIGHS": lambda eps: {"threads": 1},
}


def _by_cvxpy(f, constraints, solver, eps):
    cp.Problem(cp.Minimize(f), constraints).solve(solver=solver, **SETTINGS[solver](eps))
    return float(f.value), _violation(constraints)


def _violation(constraints):
    sizes = (max(1.0, *(np.abs(arg.value).max() for arg in c.args)) for c in constraints)
    return max(
        (np.max(c.violation()) / s for c, s in zip(constraints, sizes, strict=True)), default=0
    )


def _fastest_peer(build, optimum, limit):
    """Each solver at the loosest tolerance that gets its value and its constraints to 1e-4."""
    best = limit, f"none in {limit:g} s"
    for solver in ("SCS", "HIGHS", "CLARABEL"):
        for eps in (1e-4, 1e-5, 1e-6, 1e-8):
            call = partial(_by_cvxpy, *build(np.random.default_rng(0)), solver, eps)
            seconds, found = timed_in_child(call, best[0])
            if found is None:
                break
            if abs(found[0] - optimum) <= ACCURACY * abs(optimum) and found[1] <= ACCURACY:
                best = seconds, solver
                break
    return best


def _ours(f, constraints, **options):
    return cu.Problem(f, constraints).solve(**options)


def families(builders, limit: float = 20.0) -> None:
    header("Family", "Route", "Status", "cvxunify", "CVXPY", "Ratio")
    ratios = []
    for name, build in builders.items():
        f, constraints = build(np.random.default_rng(0))
        seconds, result = timed(partial(_ours, f, constraints, tol=ACCURACY, time_limit=limit))
        assert (
            abs(f.value - result.value) <= 1e-6 * abs(result.value)
            and _violation(constraints) < 1e-6
        )
        peer, solver = _fastest_peer(build, result.value - result.gap / 2, limit)
        ratios.append(peer / seconds)
        times = duration(seconds), f"{duration(peer)}, {solver}", f"{ratios[-1]:.1f}x"
        row(name.replace("_", " "), f"`{result.route}`", result.status, *times)
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}x, least {min(ratios):.1f}x.")


def _small_problems():
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(30, 15)), rng.normal(size=30), cp.Variable(15)
    C, X, P = np.cov(A[:, :8].T), cp.Variable((8, 8), PSD=True), cp.Variable((6, 6), nonneg=True)
    simplex, fit = [x >= 0, cp.sum(x) == 1], lambda: cp.sum_squares(A @ x - b)
    return {
        "least squares": lambda: (fit(), []),
        "lasso": lambda: (fit() + 3 * cp.norm1(x), []),
        "linear program": lambda: (b[:15] @ x, [A @ x <= 1, cp.abs(x) <= 2]),
        "quadratic program": lambda: (fit(), [A[:12] @ x <= -0.1, cp.sum(x) == 1]),
        "Chebyshev fit": lambda: (cp.norm_inf(A @ x - b), []),
        "second-order cones": lambda: (
            b[:15] @ x,
            [cp.norm(A[i::3] @ x - b[i::3]) <= 4 + x[i] for i in range(3)],
        ),
        "portfolio": lambda: (cp.quad_form(x, np.cov(A.T)) - b[:15] @ x, [*simplex, A[0] @ x <= 0]),
        "maximum entropy": lambda: (-cp.sum(cp.entr(x)), [cp.sum(x) == 1, A[:4] @ x == 0]),
        "logistic": lambda: (cp.sum(cp.logistic(A @ x - b)) + cp.norm(x), [cp.sum(x) >= 1]),
        "log-sum-exp": lambda: (cp.log_sum_exp(A @ x + b), [cp.log_sum_exp(-x) <= 3]),
        "geometric mean": lambda: (-cp.geo_mean(x), [np.abs(A[:5]) @ x <= 1]),
        "semidefinite": lambda: (cp.trace(C @ X), [cp.diag(X) == 1]),
        "log-determinant": lambda: (cp.trace(C @ X) - cp.log_det(X), [cp.sum(cp.abs(X)) <= 6]),
        "assignment": lambda: (cp.vdot(A[:6, :6], P), [P.sum(axis=0) == 1, P.sum(axis=1) == 1]),
        "optimum of zero": lambda: (
            cp.sum_squares(A[:8] @ x - b[:8]),
            [A[8:12] @ x <= 0, cp.norm(x) <= 9],
        ),
    }


def _controller(A, B, start, target=None):
    X, U, f, Q = cp.Variable((11, len(A))), cp.Variable((10, 2)), 0, []
    for k in range(10):
        f += cp.sum_squares(X[k] if target is None else X[k] - target) + cp.sum_squares(U[k]) / 9
        Q += [X[k + 1] == A @ X[k] + B @ U[k], cp.abs(U[k]) <= 1]
    return f, [*Q, X[0] == start]


def _re_solved_problems():
    """Each has parameters, for which any numbers between ½ and 1 will do."""
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(30, 15)), rng.normal(size=30), cp.Variable(15)
    cost, side, matrix = cp.Parameter(15), cp.Parameter(30), cp.Parameter((4, 15))
    weight, system = cp.Parameter(nonneg=True), (np.eye(4) + A[:4, :4] / 20, A[4:8, :2])
    risk, simplex = cp.quad_form(x, np.cov(A.T)), [x >= 0, cp.sum(x) == 1]
    return {
        "controller, its start": _controller(*system, cp.Parameter(4)),
        "controller, its target": _controller(*system, cp.Parameter(4), cp.Parameter(4)),
        "linear program, its sides": (b[:15] @ x, [A @ x <= side, cp.abs(x) <= 2]),
        "linear program, its costs": (cost @ x, [A @ x <= 1, cp.abs(x) <= 2]),
        "linear program, its matrix": (b[:15] @ x, [matrix @ x <= 1, cp.abs(x) <= 2]),
        "portfolio, its returns": (risk - cost @ x, [*simplex, A[0] @ x <= 0]),
        "lasso, its weight": (cp.sum_squares(A @ x - b) + weight * cp.norm1(x), []),
    }


def _re_solves():
    rng = np.random.default_rng(0)
    for name, (f, constraints) in _re_solved_problems().items():
        own, peer = cu.Problem(f, constraints), cp.Problem(cp.Minimize(f), constraints)
        rounds = []
        for _ in range(21):
            for parameter in peer.parameters():
                parameter.value = rng.uniform(0.5, 1, parameter.shape)
            rounds.append((timed(own.solve)[0], timed(peer.solve)[0]))
            assert own.result.status == "optimal", (name, own.result)
        yield name, own.result.route, *np.median(rounds[1:], axis=0)


def _first_solves():
    for name, make in _small_problems().items():
        result = _ours(*make())
        assert result.status == "optimal", (name, result)

        def theirs(make=make):
            f, constraints = make()
            cp.Problem(cp.Minimize(f), constraints).solve()

        times = median_seconds(lambda make=make: _ours(*make()), theirs, effort=0.5)
        yield name, result.route, *times


def small() -> None:
    for title, found in (("Solved once", _first_solves()), ("Re-solved", _re_solves())):
        header(title, "Route", "cvxunify", "CVXPY's default", "Times as long")
        ratios = []
        for name, route, ours, peer in found:
            ratios.append(ours / peer)
            row(name, f"`{route}`", duration(ours), duration(peer), f"{ratios[-1]:.1f}")
        print(f"\nMedian {statistics.median(ratios):.1f}, most {max(ratios):.1f}.\n")

"""Lasso and logistic problems beside skglm, in two halves of the same kinds.

The list was fixed before any tuning. Profile and tune on "tuning" only, and report "held-out":
`python -m benchmarks.regressions held-out`.
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, sparse
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from threadpoolctl import threadpool_limits

from benchmarks.peers import TOLERANCES, Contender, _specialists
from benchmarks.problems import Case, _lasso, _logistic
from benchmarks.solves import optimum_of, ours, race
from benchmarks.timing import duration, header, median_seconds, row, timed

HALVES = ("tuning", "held-out")
_LIMIT = 3.0  # seconds before skglm is cut off


def chain(rng: Any, m: int, n: int, correlation: float) -> Any:
    """Columns i and j have the correlation raised to |i − j|."""
    noise = rng.standard_normal((m, n))
    noise[:, 1:] *= (1 - correlation**2) ** 0.5
    return np.ascontiguousarray(signal.lfilter([1.0], [1.0, -correlation], noise, axis=1))


def factors(rng: Any, m: int, n: int, correlation: float) -> Any:
    """Five common factors explain this share of each column's variance."""
    loadings = rng.standard_normal((5, n))
    common = rng.standard_normal((m, 5)) @ (loadings / np.linalg.norm(loadings, axis=0))
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.standard_normal((m, n))


def equal(rng: Any, m: int, n: int, correlation: float) -> Any:
    """Every two columns have the same correlation."""
    common = rng.standard_normal((m, 1))
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.standard_normal((m, n))


def scattered(rng: Any, m: int, n: int, density: float) -> Any:
    count = int(density * m * n)
    places = (
        rng.integers(m, size=count, dtype=np.int32),
        rng.integers(n, size=count, dtype=np.int32),
    )
    return sparse.csc_array((rng.standard_normal(count), places), (m, n))


def text(rng: Any, m: int, n: int, density: float) -> Any:
    """Positive entries, in columns whose frequencies follow Zipf's law."""
    count = int(density * m * n)
    columns = np.minimum(((n + 20) / 20) ** rng.random(count) * 20 - 20, n - 1).astype(np.int32)
    places = rng.integers(m, size=count, dtype=np.int32), columns
    return sparse.csc_array((rng.exponential(size=count), places), (m, n))


class Regression(NamedTuple):
    loss: str
    design: Any
    level: float
    """The design's correlation, or its density."""
    m: int
    n: int
    share: float
    """λ over the least λ at which 0 is optimal."""

    def build(self, seed: int) -> Case:
        rng = np.random.default_rng(seed)
        A = self.design(rng, self.m, self.n, self.level)
        count, truth = min(self.m, self.n) // 10, np.zeros(self.n)
        truth[rng.choice(self.n, count, replace=False)] = rng.standard_normal(count)
        clean = A @ truth
        noisy = (clean - clean.mean()) / clean.std() + rng.standard_normal(self.m) / 3
        name = f"{self.loss}, {self.design.__name__} {self.level}, {self.m}x{self.n}, {self.share}"
        if self.loss == "lasso":
            return _lasso(name, A, noisy, self.share)
        return _logistic(name, A, np.where(noisy > 0, 1.0, -1.0), self.share)


# Each kind: the loss and the design, then (level, m, n, share) for each half.
KINDS = [
    ("lasso", chain, (0.0, 4000, 500, 0.01), (0.0, 3000, 700, 0.003)),
    ("lasso", chain, (0.95, 3000, 600, 0.001), (0.9, 5000, 400, 0.001)),
    ("lasso", chain, (0.0, 500, 5000, 0.1), (0.0, 700, 4000, 0.1)),
    ("lasso", chain, (0.5, 400, 3000, 0.01), (0.6, 300, 5000, 0.01)),
    ("lasso", chain, (0.95, 500, 5000, 0.03), (0.9, 600, 6000, 0.05)),
    ("lasso", chain, (0.99, 200, 4000, 0.003), (0.98, 250, 3000, 0.001)),
    ("lasso", factors, (0.9, 400, 4000, 0.01), (0.8, 300, 6000, 0.02)),
    ("lasso", equal, (0.7, 300, 3000, 0.03), (0.8, 400, 2500, 0.01)),
    ("lasso", scattered, (0.01, 10000, 2000, 0.003), (0.005, 20000, 1500, 0.001)),
    ("lasso", scattered, (0.005, 2000, 20000, 0.1), (0.004, 3000, 15000, 0.05)),
    ("lasso", text, (0.002, 5000, 30000, 0.02), (0.003, 4000, 20000, 0.01)),
    ("logistic", chain, (0.0, 4000, 300, 0.01), (0.3, 3000, 400, 0.003)),
    ("logistic", chain, (0.9, 2000, 500, 0.003), (0.95, 3000, 350, 0.001)),
    ("logistic", chain, (0.0, 500, 5000, 0.1), (0.2, 600, 4000, 0.05)),
    ("logistic", chain, (0.95, 400, 4000, 0.01), (0.9, 300, 6000, 0.02)),
    ("logistic", factors, (0.9, 300, 3000, 0.003), (0.8, 400, 2500, 0.001)),
    ("logistic", scattered, (0.005, 2000, 10000, 0.03), (0.004, 2500, 12000, 0.1)),
    ("logistic", text, (0.002, 5000, 30000, 0.03), (0.003, 6000, 20000, 0.01)),
]


def cases(half: str) -> Iterator[Case]:
    side = HALVES.index(half)
    for number, (loss, design, *sizes) in enumerate(KINDS):
        yield Regression(loss, design, *sizes[side]).build(2 * number + side)


def skglm_solvers(case: Case) -> list[Contender]:
    """Its estimator's own solver, and any other that could be faster."""
    A, b, weight = (case.data[name] for name in ("A", "b", "weight"))

    def fit(datafit: Any, solver: Any, tol: float) -> Any:
        settings = solver(tol=tol, fit_intercept=False, max_iter=100_000)
        penalty = penalties.L1(weight / len(b))
        return GeneralizedLinearEstimator(datafit(), penalty, settings).fit(A, b).coef_

    found = [each for each in _specialists(case) if each.group == "skglm"]
    if case.kind == "logistic":
        run = partial(fit, datafits.Logistic, solvers.AndersonCD)
        found.append(Contender("skglm", "AndersonCD", run, TOLERANCES))
    elif A.shape[0] > A.shape[1]:

        def by_gram(tol: float) -> Any:
            solver = solvers.GramCD(100_000, greedy_cd=False, tol=tol, fit_intercept=False)
            return solver.solve(A, b, None, penalties.L1(weight / len(b)))[0]

        found.append(Contender("skglm", "GramCD", by_gram, TOLERANCES))
    return found


def compile_skglm() -> None:
    """A loose tolerance skips its inner loops, whose compilation would then count as a cut-off."""
    for loss in ("lasso", "logistic"):
        for design in (chain, scattered):
            for solver in skglm_solvers(Regression(loss, design, 0.3, 100, 40, 0.1).build(0)):
                timed(partial(solver.run, 1e-7))


def main(half: str) -> None:
    """Our time is that of a default solve, with its declaration and its proof."""
    compile_skglm()
    header("Problem, λ/λmax", "Nonzeros", "cvxunify", "skglm", "Ratio")
    ratios = []
    for case in cases(half):
        optimum, result = optimum_of(case), ours(case)
        error = case.objective(result.x) - optimum
        assert result.status == "optimal" and error <= case.accuracy * optimum, case.name
        peer = race(case, optimum, skglm_solvers(case), _LIMIT)
        calls = [partial(ours, case), *([peer.again] if peer.again else [])]
        own, theirs, *_ = *median_seconds(*calls, effort=1.0), peer.seconds
        ratios.append(theirs / own)
        sign, who = "> " * peer.cut_off, f", {peer.name}" * (peer.name not in ("skglm", "all"))
        times = duration(own), sign + duration(theirs) + who
        row(case.name, np.count_nonzero(result.x), *times, f"{sign}{ratios[-1]:.2f}x")
    print(f"\nGeometric mean {np.exp(np.log(ratios).mean()):.2f}x, least {min(ratios):.2f}x")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1])

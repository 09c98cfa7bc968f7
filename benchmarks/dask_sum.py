"""What Dask adds to one call of a `FiniteSum`, and what two workers gain on a slow one."""

import time
from functools import partial

import cvxpy as cp
import numpy as np

import cvxunify as cu
from benchmarks.timing import duration, header, median_seconds, row

SIZE, SLOW = 200, 0.2


def instant(y, seconds):
    return y @ y / 2, y


def computing(y, seconds):
    """Holds a core for this much processor time, however busy the machine is."""
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        np.sin(np.arange(10_000.0))
    return instant(y, seconds)


def waiting(y, seconds):
    """Needs no core, so it shows the gain of workers that have cores of their own."""
    time.sleep(seconds)
    return instant(y, seconds)


CASES = [
    ("Instant", instant, 2),
    ("Instant", instant, 16),
    (f"Computes for {SLOW} s", computing, 2),
    (f"Waits for {SLOW} s", waiting, 2),
]


def main() -> None:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    x, y = cp.Variable(SIZE), np.ones(SIZE)
    with cluster, Client(cluster) as client:
        header("Oracle", "Blocks", "One process", "Two workers", "Times as fast")
        for name, fn, count in CASES:
            blocks = [SLOW / count] * count
            terms = [cu.FiniteSum(x, fn, blocks, client=each) for each in (None, client)]
            calls = [partial(term.fn, y) for term in terms]
            calls[1]()  # sends the blocks
            here, there = median_seconds(*calls, effort=3.0, most=100)
            row(name, count, duration(here), duration(there), f"{here / there:.2f}")


if __name__ == "__main__":  # the workers import this file
    main()

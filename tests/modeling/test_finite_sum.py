"""Finite sums, in this process and on a real cluster of processes on loopback."""

import os
import pickle
import time
from itertools import islice

import cloudpickle
import cvxpy as cp
import dask
import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from support import assert_proven, diabetes, reference

import cvxunify as cu

A, b = diabetes()
BLOCKS = list(zip(np.array_split(A, 5), np.array_split(b, 5), strict=True))


def block_loss():
    """A local function travels by value, so the workers need not import this module."""

    def loss(y, block):
        residual = block[0] @ y - block[1]
        return residual @ residual / 2, block[0].T @ residual

    return loss


def lasso(fn=None, blocks=BLOCKS, **options):
    x = cp.Variable(10)
    return cu.Problem(cu.FiniteSum(x, fn or block_loss(), blocks, **options) + 0.05 * cp.norm1(x))


def iterates(states, count):
    return np.array([state.x_hat for state in islice(states, count)])


@pytest.fixture(scope="module")
def cluster_client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # The scheduler serves health routes even so, and its default port may be taken.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    cluster_client.wait_for_workers(2, timeout=60)
    return cluster_client


def test_in_one_process_it_is_the_sum():
    x = cp.Variable(10)
    optimum = reference(cp.sum_squares(A @ x - b) / 2 + 0.05 * cp.norm1(x))
    assert_proven(lasso(mu=np.linalg.norm(A, -2) ** 2).solve(), optimum)


def test_a_block_may_be_outside_its_domain():
    def barrier(y, weight):
        return (weight * (y - np.log(y)), weight * (1 - 1 / y)) if y > 0 else (np.inf, None)

    result = cu.Problem(cu.FiniteSum(cp.Variable(), barrier, [1.0, 2.0]), x0=30.0).solve()
    assert result.value == pytest.approx(3.0)


def test_iterates_are_equal_and_blocks_travel_once(client, tmp_path):
    arrivals = tmp_path / "arrivals"

    def arrive():
        with open(arrivals, "a") as log:
            log.write(f"{os.getpid()}\n")

    class Announced:
        def __reduce__(self):
            return arrive, ()

    blocks = [(*block, Announced()) for block in BLOCKS]
    states = lasso(blocks=blocks, client=client).iterate("tseng2")
    early, placed = iterates(states, 1), arrivals.read_text().split()
    both = np.vstack([early, iterates(states, 7)])
    assert np.array_equal(both, iterates(lasso().iterate("tseng2"), 8))
    workers = set(map(str, client.run(os.getpid).values()))
    assert sum(pid in workers for pid in placed) == len(BLOCKS) and workers <= set(placed)
    assert arrivals.read_text().split() == placed


def test_the_users_exception_comes_back_as_it_is(client):
    def broken(y, block):
        raise FileNotFoundError("no such block")

    with pytest.raises(FileNotFoundError, match="no such block"):
        lasso(broken, client=client).solve()


def test_fn_can_reach_its_worker(client):
    def on_a_worker(y, block):
        return float(get_worker().state.nthreads), y

    term = cu.FiniteSum(cp.Variable(2), on_a_worker, [0, 1, 2], client=client)
    assert term.fn(np.ones(2))[0] == 3


def test_a_pickled_copy_runs_without_the_client(client):
    copied = pickle.loads(cloudpickle.dumps(lasso(client=client)))
    assert np.array_equal(copied.solve().x, lasso().solve().x)


def test_compare_takes_dasks_executor(client):
    w, c = cp.Variable(10), cp.Variable()
    problem = cu.Problem(cp.sum_squares(A @ w + c - b), [w >= 0])
    methods = {"mixed": cu.FastGradient(lambda k: "md" if k % 2 else "da"), "typo": "tseng"}
    table = cu.compare(problem, methods, executor=client.get_executor(), max_iter=10)
    assert list(table.errors) == ["typo"] and "Did you mean" in table.errors["typo"]
    alone = problem.solve(methods["mixed"], max_iter=10)
    assert np.array_equal(table.results["mixed"].x[w], alone.x[w])


def test_a_worker_that_dies_in_mid_step_changes_nothing(client, tmp_path):
    fuse, loss = tmp_path / "fuse", block_loss()

    def fatal(y, block):
        try:
            fuse.unlink()
        except FileNotFoundError:
            return loss(y, block)
        os._exit(1)

    before = set(client.nthreads())
    states = lasso(fatal, client=client).iterate("tseng2")
    early = iterates(states, 3)
    fuse.touch()
    both = np.vstack([early, iterates(states, 3)])
    assert len(before - set(client.nthreads())) == 1
    assert np.array_equal(both, iterates(lasso().iterate("tseng2"), 6))


@pytest.mark.parametrize(
    "options, words",
    [
        ({"blocks": []}, "at least one block"),
        ({"blocks": 5}, "at least one block"),
        ({"fn": "loss"}, "must be a function"),
        ({"fn": lambda y, block: 1.0}, "the pair"),
        ({"fn": lambda y, block: (1.0, 0.0)}, r"gradient of shape \(10,\)"),
        ({"client": "a client"}, "distributed.Client"),
        ({"L": -1}, "L must be"),
    ],
)
def test_bad_input_raises(options, words):
    with pytest.raises(cu.ModelError, match=words):
        lasso(**options).solve()


def in_threads(workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp://", **options
    )


def test_an_adaptive_cluster_starts_a_worker_and_one_that_joins_is_used():
    loss, used = block_loss(), cp.Variable(10)

    def where(y, block):
        return float(get_worker().name != 0), loss(y, block)[1]

    with in_threads(0) as cluster, Client(cluster, set_as_default=False) as client:
        adaptive = cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        term = cu.FiniteSum(used, where, BLOCKS, client=client)
        assert term.fn(np.zeros(10))[0] == 0
        adaptive.stop()
        cluster.scale(2)
        client.wait_for_workers(2, timeout=60)
        time.sleep(0.06)  # workers are not counted more often
        assert term.fn(np.zeros(10))[0] in (2, 3)
        assert "cvxunify_evaluate" in cluster.scheduler.task_prefixes


@pytest.mark.parametrize("kind", ["futures", "delayed", "array", "pairs of chunks"])
@pytest.mark.parametrize("has_client", [False, True])
def test_blocks_that_live_on_the_cluster(client, kind, has_client):
    loss, whole = block_loss(), dask.array.from_array(np.c_[A, b], chunks=(100, 4))
    rows, targets = (
        dask.array.from_array(each, chunks=100).to_delayed().ravel() for each in (A, b)
    )
    fn, blocks = {
        "futures": lambda: (loss, [client.submit(tuple, each, pure=False) for each in BLOCKS]),
        "delayed": lambda: (loss, [dask.delayed(tuple)(each) for each in BLOCKS]),
        "array": lambda: (lambda y, block: loss(y, (block[:, :-1], block[:, -1])), whole),
        "pairs of chunks": lambda: (loss, zip(rows, targets, strict=True)),
    }[kind]()
    states = lasso(fn, blocks, client=client if has_client else None).iterate("tseng2")
    assert iterates(states, 3) == pytest.approx(iterates(lasso().iterate("tseng2"), 3))


def test_a_delayed_block_is_made_on_a_worker(client):
    blocks = [dask.delayed(os.getpid)()]
    term = cu.FiniteSum(cp.Variable(1), lambda y, pid: (pid, y), blocks, client=client)
    assert term.fn(np.zeros(1))[0] in client.run(os.getpid).values()


def test_a_worker_that_retires_between_steps_changes_nothing(client):
    """It comes last, since it leaves the cluster with one worker."""
    states = lasso(client=client).iterate("tseng2")
    early = iterates(states, 2)
    client.retire_workers([min(client.nthreads())], close_workers=True)
    both = np.vstack([early, iterates(states, 2)])
    assert len(client.nthreads()) == 1
    assert np.array_equal(both, iterates(lasso().iterate("tseng2"), 4))

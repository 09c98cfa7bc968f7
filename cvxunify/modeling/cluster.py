"""Keeps blocks of data on the workers of a Dask cluster, and evaluates functions of them there.

Evaluations are ordinary tasks, so the scheduler sees them as work: it does not time out as idle,
and an adaptive cluster grows for them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from threading import Lock
from time import perf_counter
from types import SimpleNamespace
from typing import Any
from uuid import uuid4

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError, optional_module

_ATTEMPTS = 5
_SECONDS_OF_TASK = 0.02  # quicker blocks share a task, since each task costs about a millisecond
_SECONDS_BETWEEN_ASKING = 0.05  # which workers there are, for that takes a round trip


def _lazy_parts(block: Any) -> Iterator[Any]:
    """The futures and Dask collections in a block."""
    if type(block) in (tuple, list, dict):
        for each in block.values() if isinstance(block, dict) else block:
            yield from _lazy_parts(each)
    elif hasattr(block, "__dask_graph__") or type(block).__module__.startswith("distributed."):
        yield block


def _is_lazy(block: Any) -> bool:
    return any(True for _ in _lazy_parts(block))


def chunks_of(blocks: Any) -> Any:
    """A Dask array or DataFrame as its chunks of whole rows. Anything else stays as it is."""
    if hasattr(blocks, "rechunk") and hasattr(blocks, "to_delayed"):
        blocks = blocks.rechunk(dict.fromkeys(range(1, blocks.ndim), -1))
    if hasattr(type(blocks), "to_delayed"):
        blocks = blocks.to_delayed()
    holds_objects = isinstance(blocks, np.ndarray) and blocks.dtype == object and blocks.size
    if (holds_objects and _is_lazy(blocks.flat[0])) or type(blocks).__name__ == "BlockView":
        return list(blocks.ravel())
    return blocks


def client_of(blocks: list[Any]) -> Any:
    """That of the first future among them, if there is one."""
    futures = (each for each in _lazy_parts(blocks) if hasattr(type(each), "client"))
    return next((each.client for each in futures), None)


def computed(block: Any) -> Any:
    return optional_module("dask", "dask").delayed(block).compute() if _is_lazy(block) else block


class Cluster:
    """`make` turns a block into a function of y. Each is kept on one worker."""

    def __init__(self, client: Any, make: Callable[[Any], Any], blocks: list[Any]) -> None:
        self.dask = optional_module("distributed", "dask")
        if not isinstance(client, self.dask.Client) or client.asynchronous:
            raise ModelError(
                "client must be a synchronous dask.distributed.Client. Leave it out to add up the "
                "blocks in this process."
            )
        self.client, self.make, self.blocks = client, make, blocks
        self._held: dict[int, Any] = {}
        """For each block, the future of its function."""
        self._shares: dict[str, list[int]] = {}
        """For each worker, its blocks."""
        self._seconds = np.full(len(blocks), _SECONDS_OF_TASK)
        self._tasks: list[Any] = []
        self._lock, self._asked = Lock(), -np.inf

    def answers(self, y: Array) -> list[Any]:
        if self.client.status in ("closing", "closed"):
            raise ModelError("The FiniteSum's Dask client is closed. Make a new one of each.")
        failure: BaseException | None = None
        with self._lock:
            for _ in range(_ATTEMPTS):
                try:
                    self._place()
                    answers = self._evaluated(y)
                except (CancelledError, OSError, self.dask.KilledWorker) as error:
                    failure, self._shares = error, {}
                    continue
                for each in answers:
                    if isinstance(each, Exception):
                        raise each
                return answers
        raise RuntimeError(
            f"A FiniteSum lost Dask workers or their data {_ATTEMPTS} times in one evaluation. See "
            "the workers' logs; if they run out of memory, use smaller blocks or more workers. "
            "Dask cannot recover a block that you have scattered."
        ) from failure

    def _place(self) -> None:
        """Spreads the blocks over today's workers."""
        client, held = self.client, self._held
        lost = [i for i, each in held.items() if each.status not in ("finished", "pending")]
        if self._shares and not lost and perf_counter() < self._asked + _SECONDS_BETWEEN_ASKING:
            return
        while not (threads := dict(client.nthreads())):
            client.submit(int, pure=False).result()  # an adaptive cluster starts a worker for this
        self._asked = perf_counter()
        if not lost and threads.keys() == self._shares.keys():
            return
        for index in lost:
            del held[index]
        for index, block in enumerate(self.blocks):
            if index not in held and _is_lazy(block):
                own = optional_module("dask", "dask").delayed(self.make)(block)
                held[index] = client.compute(own)
        for each in held.values():
            each.exception()  # waits; an error comes out with the evaluation
        holders = client.who_has(list(held.values())) if held else {}
        shares: dict[str, list[int]] = {name: [] for name in sorted(threads)}
        fair = {
            name: -(-len(self.blocks) * n // sum(threads.values())) for name, n in threads.items()
        }
        for index in range(len(self.blocks)):
            at = holders.get(held[index].key, ()) if index in held else ()
            home = next((w for w in at if w in shares and len(shares[w]) < fair[w]), None)
            worker = home or min(shares, key=lambda name: len(shares[name]) / threads[name])
            shares[worker].append(index)
            if index not in held:
                function = self.make(self.blocks[index])
                (held[index],) = client.scatter([function], workers=[worker], hash=False)
            elif home is None and held[index].status == "finished":
                held[index] = client.submit(
                    _moved, held[index], workers=[worker], allow_other_workers=True, pure=False
                )
        self._shares = shares

    def _evaluated(self, y: Array) -> list[Any]:
        """The scheduler runs each task where its blocks are."""
        groups: list[list[int]] = []
        for share in self._shares.values():
            count = min(int(self._seconds[share].sum() / _SECONDS_OF_TASK) or 1, len(share))
            groups += [share[i::count] for i in range(count)]
        # Dask holds a message back for 10 ms after another. So all tasks go in one, and the last
        # evaluation's are released only after it.
        name = f"cvxunify_evaluate-{uuid4().hex}"
        self._tasks = tasks = self.client.map(
            partial(_evaluate, y, np.geterr()),
            [[self._held[index] for index in own] for own in groups],
            key=[(name, i) for i in range(len(groups))],
        )
        answers: list[Any] = [None] * len(self.blocks)
        for own, found in zip(groups, self.client.gather(tasks), strict=True):
            for index, (answer, seconds) in zip(own, found.answers, strict=True):
                answers[index], self._seconds[index] = answer, seconds
        return answers


def _moved(function: Any) -> Any:
    return function


def _evaluate(y: Array, errstate: Any, functions: list[Callable[[Array], Any]]) -> Any:
    """The user's own OSError must not be taken for a lost worker, so it comes back as a value."""
    found = []
    for function in functions:
        began = perf_counter()
        try:
            with np.errstate(**errstate):  # the user's, wherever this runs
                answer = function(y)
        except Exception as error:
            answer = error
        found.append((answer, perf_counter() - began))
    return SimpleNamespace(answers=found)  # Dask would serialise a list item by item

"""A sum over blocks of data, which may live on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from copy import deepcopy
from threading import Lock
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.trees import Variable
from cvxunify.errors import ModelError, optional_module
from cvxunify.modeling.terms import Oracle

_ATTEMPTS = 5
_SECONDS_BETWEEN_ROLL_CALLS = 0.5
_SECONDS_WITHOUT_WORKERS = 60

Answer = tuple[Array, Array]


class FiniteSum(Oracle):
    """Σ fn(y, block) over `blocks`, where `fn` returns `(value, gradient)`.

    With a Dask `client`, `fn` and the blocks go to the workers once, and again only if a worker is
    lost. The answers are added here, in the blocks' order, so the sum does not depend on where they
    were computed. `L`, `smooth` and `mu` describe the whole sum, as for an `Oracle`.
    """

    def __init__(
        self,
        x: Variable,
        fn: Callable[[Any, Any], Sequence[Any]],
        blocks: Iterable[Any],
        *,
        client: Any = None,
        L: float | None = None,
        smooth: bool = True,
        mu: float = 0.0,
    ) -> None:
        if not isinstance(x, cp.Variable):
            raise ModelError(
                "A FiniteSum takes one cp.Variable. Put several into one, and use slices of it."
            )
        if not callable(fn):
            raise ModelError(
                "A FiniteSum's fn must be a function fn(y, block) -> (value, gradient)."
            )
        is_list = isinstance(blocks, Iterable) and not isinstance(blocks, str | Mapping)
        summands = [_Summand(fn, block) for block in blocks] if is_list else []
        if not summands:
            raise ModelError("A FiniteSum's blocks must be a list with at least one block in it.")
        super().__init__(x, _Sum(summands, client), L, smooth=smooth, mu=mu)


class _Summand:
    """A plain class, which Dask neither searches for tasks nor takes apart."""

    def __init__(self, fn: Callable[[Any, Any], Sequence[Any]], block: Any) -> None:
        self.fn, self.block = fn, _contiguous(block)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Dask unpickles arrays in place in its message, where they may be misaligned. NumPy
        multiplies those slowly, and rounds differently."""
        self.fn, self.block = state["fn"], deepcopy(state["block"])


def _contiguous(block: Any) -> Any:
    """A strided view arrives at a worker as a packed copy, whose products round differently."""
    if type(block) in (tuple, list):
        return type(block)(map(_contiguous, block))
    if type(block) is dict:
        return {key: _contiguous(value) for key, value in block.items()}
    strided = type(block) is np.ndarray and not block.flags.forc
    return block.copy() if strided else block


def _evaluate(summand: _Summand, y: Array) -> Answer:
    with np.errstate(all="ignore"):  # as in a solve, wherever this runs
        returned = summand.fn(y.copy(), summand.block)
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ModelError("A FiniteSum's fn must return the pair (value, gradient) for its block.")
    value, gradient = (np.array(t.detach().cpu() if hasattr(t, "detach") else t) for t in returned)
    if value.size == 1 and value.item() == np.inf:
        return value.reshape(()), np.zeros(y.shape)
    if value.size != 1 or (gradient.shape != y.shape and not gradient.size == y.size == 1):
        raise ModelError(
            f"A FiniteSum's fn returned shapes {value.shape} and {gradient.shape}. Return one "
            f"number, and a gradient of shape {y.shape}."
        )
    return value.reshape(()), gradient.reshape(y.shape)


class _Sum:
    def __init__(self, summands: list[_Summand], client: Any) -> None:
        self.summands = summands
        self.cluster = None if client is None else _Cluster(summands, client)

    def __getstate__(self) -> dict[str, Any]:
        """A client cannot travel, so a pickled copy adds up its blocks wherever it lands."""
        return vars(self) | {"cluster": None}

    def __call__(self, y: Array) -> Answer:
        answers = iter(
            self.cluster.answers(y) if self.cluster else (_evaluate(s, y) for s in self.summands)
        )
        value, gradient = next(answers)
        for more_value, more_gradient in answers:
            value, gradient = value + more_value, gradient + more_gradient
        return value, gradient


class _Cluster:
    """Keeps each summand on one worker, and evaluates it there."""

    def __init__(self, summands: list[_Summand], client: Any) -> None:
        self.dask = optional_module("distributed", "dask")
        if not isinstance(client, self.dask.Client) or client.asynchronous:
            raise ModelError(
                "client must be a synchronous dask.distributed.Client. Leave it out to add up the "
                "blocks in this process."
            )
        self.summands, self.client = summands, client
        self.placed: dict[int, tuple[str, Any]] = {}
        """For each summand, its worker's address and its future."""
        self.batches: list[tuple[str, list[int]]] = []
        """The summands of each task. Tasks are dear, so each thread of a worker gets one."""
        self._lock = Lock()

    def answers(self, y: Array) -> list[Answer]:
        if self.client.status in ("closing", "closed"):
            raise ModelError("The FiniteSum's Dask client is closed. Make a new one of each.")
        failure: BaseException | None = None
        with self._lock:
            for _ in range(_ATTEMPTS):
                try:
                    if failure or not self.batches:
                        self._place_missing()
                    answers = self._attempt(y)
                except (CancelledError, OSError, self.dask.KilledWorker) as error:
                    failure = error
                    continue
                if isinstance(answers, Exception):
                    raise answers
                return answers
        raise RuntimeError(
            f"A FiniteSum lost Dask workers {_ATTEMPTS} times in one evaluation. See the workers' "
            "logs; if they run out of memory, use smaller blocks or more workers."
        ) from failure

    def _place_missing(self) -> None:
        self.client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
        self.batches, threads = [], self.client.nthreads()
        load = dict.fromkeys(sorted(threads), 0)
        if not load:
            raise CancelledError("The last worker has left.")
        for index, (address, future) in list(self.placed.items()):
            if address in load and future.status == "finished":
                load[address] += 1
            else:
                del self.placed[index]
        for index, summand in enumerate(self.summands):
            if index not in self.placed:
                address = min(load, key=lambda worker: load[worker] / threads[worker])
                (future,) = self.client.scatter([summand], workers=[address], hash=False)
                self.placed[index] = address, future
                load[address] += 1
        for address, count in threads.items():
            held = [index for index, (holder, _) in self.placed.items() if holder == address]
            self.batches += [(address, held[i::count]) for i in range(min(count, len(held)))]

    def _attempt(self, y: Array) -> list[Answer] | Exception:
        tasks = [
            self.client.submit(
                _evaluate_or_catch,
                y,
                *(self.placed[index][1] for index in batch),
                workers=[address],  # or an idle worker would steal the task, blocks and all
                pure=False,
            )
            for address, batch in self.batches
        ]
        for task in reversed(tasks):
            while not task.done():
                try:
                    task.exception(timeout=_SECONDS_BETWEEN_ROLL_CALLS)  # only waits
                except TimeoutError:
                    # A task that is pinned to a retired worker would wait for ever.
                    holders = {address for address, _ in self.placed.values()}
                    if not holders <= set(self.client.nthreads()):
                        raise CancelledError("A worker has left.") from None
        answers: dict[int, Answer] = {}
        for (_, batch), outcome in zip(self.batches, self.client.gather(tasks), strict=True):
            if isinstance(outcome, Exception):
                return outcome
            answers.update(zip(batch, outcome, strict=True))
        return [answers[index] for index in range(len(self.summands))]


def _evaluate_or_catch(y: Array, *summands: _Summand) -> list[Answer] | Exception:
    """The user's own OSError must not be taken for a lost worker, so it comes back as a value."""
    try:
        return [_evaluate(summand, y) for summand in summands]
    except Exception as error:
        return error

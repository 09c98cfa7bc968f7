"""A sum over blocks of data, which may live on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextvars import copy_context
from copy import deepcopy
from functools import partial
from threading import Lock
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, from_user
from cvxunify.autodiff.trees import Variable
from cvxunify.errors import ModelError, optional_module
from cvxunify.modeling.terms import Oracle

_ATTEMPTS = 5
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
    returned = summand.fn(y.copy(), summand.block)
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ModelError("A FiniteSum's fn must return the pair (value, gradient) for its block.")
    value, gradient = (from_user(each).copy() for each in returned)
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
    """Keeps each summand on one worker, and evaluates it there.

    Evaluations go by `Client.run`. As tasks they would wait in Dask's batched streams, which takes
    several times as long; as actors they would get one thread, and keep workers from retiring.
    """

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
        self._lock = Lock()

    def answers(self, y: Array) -> list[Answer]:
        if self.client.status in ("closing", "closed"):
            raise ModelError("The FiniteSum's Dask client is closed. Make a new one of each.")
        failure: BaseException | None = None
        with self._lock:
            for _ in range(_ATTEMPTS):
                try:
                    self._place_missing()
                    answers = self._attempt(y)
                except (CancelledError, OSError) as error:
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
        # The roll call comes first, since a call to a worker that has left waits for a timeout.
        threads = self.client.nthreads()
        if not threads:
            self.client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
            threads = self.client.nthreads()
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

    def _attempt(self, y: Array) -> list[Answer] | Exception:
        keys = {index: future.key for index, (_, future) in self.placed.items()}
        holders = sorted({address for address, _ in self.placed.values()})
        replies = self.client.run(_evaluate_held, y, keys, np.geterr(), workers=holders)
        outcomes = {index: each for reply in replies.values() for index, each in reply.items()}
        if missing := self.placed.keys() - outcomes.keys():
            for index in missing:
                del self.placed[index]
            raise CancelledError("Dask has moved or dropped a block.")
        ordered = [outcomes[index] for index in range(len(self.summands))]
        return next((each for each in ordered if isinstance(each, Exception)), ordered)


async def _evaluate_held(
    y: Array, keys: dict[int, Any], errstate: Any, dask_worker: Any
) -> dict[int, Answer | Exception]:
    """Runs in a worker's event loop, and hands the summands that it holds to its own threads."""
    import asyncio  # only a worker needs it, and it is slow to import

    loop, executor, context = asyncio.get_running_loop(), dask_worker.executor, copy_context()
    # `get_worker()` in the user's fn reads this. It is not public, so nothing else depends on it.
    if current := getattr(optional_module("distributed.worker", "dask"), "_worker_cvar", None):
        context.run(current.set, dask_worker)
    threads = asyncio.Semaphore(dask_worker.state.nthreads)  # spilled blocks load only when due
    outcomes: dict[int, Answer | Exception] = {}

    async def evaluate(index: int) -> None:
        async with threads:
            if keys[index] in dask_worker.data:
                call = partial(_evaluate_or_catch, dask_worker.data[keys[index]], y, errstate)
                outcomes[index] = await loop.run_in_executor(executor, context.copy().run, call)

    await asyncio.gather(*map(evaluate, keys))
    return outcomes


def _evaluate_or_catch(summand: _Summand, y: Array, errstate: Any) -> Answer | Exception:
    """The user's own OSError must not be taken for a lost worker, so it comes back as a value."""
    try:
        with np.errstate(**errstate):  # the user's, wherever this runs
            return _evaluate(summand, y)
    except Exception as error:
        return error

"""A sum over blocks of data, which may live on the workers of a Dask cluster."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, from_user
from cvxunify.autodiff.trees import Variable
from cvxunify.errors import ModelError
from cvxunify.modeling.cluster import Cluster, chunks_of, client_of, computed
from cvxunify.modeling.terms import Oracle

Answer = tuple[Array, Array]


class FiniteSum(Oracle):
    """Σ fn(y, block) over `blocks`, where `fn` returns `(value, gradient)`.

    With a Dask `client`, `fn` and the blocks go to the workers once, and again only if workers come
    or go. A block may be, or hold, a future or a delayed object, and `blocks` may be a Dask array,
    whose chunks of rows are the blocks; those never pass through this process. The answers are
    added here, in the blocks' order, so the sum does not depend on where they were computed. `L`,
    `smooth` and `mu` describe the whole sum, as for an `Oracle`.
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
        blocks = chunks_of(blocks)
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

    def __call__(self, y: Array) -> Answer:
        returned = self.fn(y.copy(), self.block)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ModelError(
                "A FiniteSum's fn must return the pair (value, gradient) for its block."
            )
        value, gradient = (from_user(each).copy() for each in returned)
        if value.size == 1 and value.item() == np.inf:
            return value.reshape(()), np.zeros(y.shape)
        if value.size != 1 or (gradient.shape != y.shape and not gradient.size == y.size == 1):
            raise ModelError(
                f"A FiniteSum's fn returned shapes {value.shape} and {gradient.shape}. Return one "
                f"number, and a gradient of shape {y.shape}."
            )
        return value.reshape(()), gradient.reshape(y.shape)

    def __sizeof__(self) -> int:
        """By which a worker decides what to spill."""
        sizes = sys.modules.get("dask.sizeof")
        return int(sizes.sizeof(self.block)) if sizes else super().__sizeof__()


def _contiguous(block: Any) -> Any:
    """A strided view arrives at a worker as a packed copy, whose products round differently."""
    if type(block) in (tuple, list):
        return type(block)(map(_contiguous, block))
    if type(block) is dict:
        return {key: _contiguous(value) for key, value in block.items()}
    strided = type(block) is np.ndarray and not block.flags.forc
    return block.copy() if strided else block


class _Sum:
    def __init__(self, summands: list[_Summand], client: Any) -> None:
        self.summands, blocks = summands, [summand.block for summand in summands]
        client = client or client_of(blocks)
        self.cluster = client and Cluster(client, partial(_Summand, summands[0].fn), blocks)

    def __getstate__(self) -> dict[str, Any]:
        """A client cannot travel, so a pickled copy adds up its blocks wherever it lands."""
        return {"summands": self.summands, "cluster": None}

    @cached_property
    def _here(self) -> list[_Summand]:
        return [_Summand(each.fn, computed(each.block)) for each in self.summands]

    def __call__(self, y: Array) -> Answer:
        answers = iter(self.cluster.answers(y) if self.cluster else (s(y) for s in self._here))
        value, gradient = next(answers)
        for more_value, more_gradient in answers:
            value, gradient = value + more_value, gradient + more_gradient
        return value, gradient

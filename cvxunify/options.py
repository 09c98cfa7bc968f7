"""The options of one solve, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from cvxunify.errors import ModelError
from cvxunify.methods.method import Method
from cvxunify.methods.named import PUBLISHED
from cvxunify.modeling.arguments import check_constant
from cvxunify.proof.tolerance import Tolerance
from cvxunify.result import State
from cvxunify.run.parts import Parts, Written
from cvxunify.solvers.auto import Auto

METHODS: dict[str, Method] = {"auto": Auto(), **PUBLISHED}
AnyMethod: TypeAlias = str | Method | Callable[[Parts], Any]
# Steps of a closed-form "auto" are cheap and converge; the others may do neither.
STEPS_OF_AUTO, STEPS_OTHERWISE = 100_000, 10_000
STEPS_AFTER_WHOLE = 500  # conic steps seldom succeed where solves of the whole have failed


@dataclass(frozen=True)
class Options:
    tolerance: Tolerance
    max_iter: int | None
    time_limit: float | None
    callback: Callable[[State], Any] | None
    verbose: bool | str

    def __post_init__(self) -> None:
        check_constant("tol", self.tolerance.relative, may_be_zero=True)
        check_constant("abs_tol", self.tolerance.absolute or 0.0, may_be_zero=True)
        check_constant("radius", self.tolerance.radius)
        if self.time_limit != np.inf:
            check_constant("time_limit", self.time_limit or 0.0, may_be_zero=True)
        whole = isinstance(self.max_iter, Integral) or (
            isinstance(self.max_iter, float) and self.max_iter.is_integer()
        )
        if self.max_iter is not None and not (whole and self.max_iter >= 0):
            raise ModelError(f"max_iter must be a non-negative integer, not {self.max_iter!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ModelError("callback must be a function that takes a State.")
        if self.verbose not in (False, True, "progress"):
            raise ModelError(f"verbose must be False, True or 'progress', not {self.verbose!r}.")


def resolve(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    if callable(method) and not isinstance(method, type):
        return Written(method)
    close = get_close_matches(str(method), METHODS, n=1)
    raise ModelError(
        f"The method {method!r} is unknown. {f'Did you mean {close[0]!r}? ' if close else ''}"
        f"Use one of {', '.join(METHODS)}, an object such as FastGradient(model='da'), or a "
        "generator function of Problem.parts()."
    )

"""A term that is known only through samples of its subgradient."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.autodiff.trees import Variable
from cvxunify.errors import ModelError
from cvxunify.modeling.arguments import check_constant
from cvxunify.modeling.terms import Term


@dataclass(eq=False)
class StochasticOracle(Term):
    """A convex f for which `fn(y, rng)` returns an unbiased subgradient, drawn with the NumPy
    generator `rng`. Every run starts that generator afresh from `seed`.

    `value(y)`, if given, is f itself; it is used to report, never to step. `L` bounds the
    curvature of f. `x` is a variable, or a list of them, as for an `Oracle`.
    """

    x: Variable | Sequence[Variable]
    fn: Callable[[Any, np.random.Generator], Any]
    _: KW_ONLY
    value: Callable[[Any], float] | None = None
    L: float | None = None
    seed: int | Sequence[int] | np.random.SeedSequence | None = None

    def __post_init__(self) -> None:
        if not self.roots() or not all(isinstance(x, cp.Variable) for x in self.roots()):
            raise ModelError(
                "A StochasticOracle's first argument must be a cp.Variable, or a list of them."
            )
        if not callable(self.fn):
            raise ModelError(
                "A StochasticOracle's fn must be a function from (y, rng) to a subgradient."
            )
        if self.value is not None and not callable(self.value):
            raise ModelError("A StochasticOracle's value must be a function from y to f(y).")
        check_constant("L", self.L)
        try:
            self.generator()
        except (TypeError, ValueError):
            raise ModelError(
                f"seed must be a non-negative integer, a list of them or a SeedSequence, not "
                f"{self.seed!r}. A generator will not do, since every run has to start it afresh."
            ) from None

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.seed))

    def roots(self) -> list[Any]:
        return list(self.x) if isinstance(self.x, list | tuple) else [self.x]

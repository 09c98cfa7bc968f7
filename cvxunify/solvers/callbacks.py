"""What the short cuts may call in the solve around them."""

from typing import Protocol

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Model
from cvxunify.methods.setting import Setting
from cvxunify.solvers.incumbent import Incumbent


class Callbacks(Protocol):
    incumbent: Incumbent
    averages: bool
    """Whether the steps' lower models are worth averaging for a bound."""

    def check(
        self, setting: Setting, x: Array, model: Model, step_size: float | None, full: bool = False
    ) -> None: ...

    def check_soon(self) -> None: ...

    def try_newton(self, lifted: Array) -> None: ...


class Halvings:
    """When a falling quantity last halved."""

    def __init__(self) -> None:
        self.level, self.since = np.inf, 0

    def note(self, level: float, k: int) -> None:
        if level < self.level / 2:
            self.level, self.since = level, k

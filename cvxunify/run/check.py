"""The moment at which a run is judged."""

from dataclasses import dataclass

from cvxunify.arrays import Array
from cvxunify.methods.objective import Model
from cvxunify.methods.setting import Setting


@dataclass(frozen=True)
class Check:
    k: int
    setting: Setting
    x: Array
    """The lifted point at which the model was made."""
    model: Model
    step_size: float | None
    fall: float
    """In the best value, since the last check."""

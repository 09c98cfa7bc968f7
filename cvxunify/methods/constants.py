"""L and δ of (4), where they vary from point to point."""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Model, Objective, Part
from cvxunify.methods.setting import Setting


class TwoPointPart(Part):
    """A part whose δ may depend on both points, as in Remark 1.2. Its models hold δ(y,y)."""

    has_two_point_delta = False

    def added_delta(self, x: Array, y: Array) -> float:
        """δ(x,y) − δ(y,y)."""
        raise NotImplementedError


def two_point_parts(objective: Objective) -> list[TwoPointPart]:
    return [p for p in objective.parts if isinstance(p, TwoPointPart) and p.has_two_point_delta]


def delta_at(objective: Objective, model: Model, x: Array) -> float:
    """δ(x,y), for the model at y."""
    return model.delta + sum(part.added_delta(x, model.y) for part in two_point_parts(objective))


def constant_at(setting: Setting, model: Model) -> float | None:
    """L(y) for the model at y, if every linearised term has declared or reported its share."""
    if setting.L != 0:
        return setting.L
    return model.L + setting.known_L if model.L and np.isfinite(model.L) else None

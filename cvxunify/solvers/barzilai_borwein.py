"""Method B with the step ⟨Δx,Δx⟩/⟨Δx,Δg⟩ (Barzilai and Borwein, 1988), while it converges fast.

A step needs f and its gradient at one point, where Method C needs two points. On a problem that is
well conditioned near its optimum, it also takes fewer steps.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import FAR_OUT, Array
from cvxunify.errors import SubproblemError
from cvxunify.methods.objective import Model, Objective
from cvxunify.methods.psi import Psi
from cvxunify.methods.setting import ClosedSolver, Setting
from cvxunify.methods.step import Models, OutsideDomain, Step, gradient_step
from cvxunify.solvers.callbacks import Halvings

_MEMORY = 5  # a step has to beat the worst of this many values
_PATIENCE = 8  # steps in which the gradient mapping has to halve


class _Landing(NamedTuple):
    psi: Psi
    z: Array
    model: Model
    value: float
    step_size: float


def suits_barzilai_borwein(objective: Objective, closed: ClosedSolver | None) -> bool:
    """On a quadratic, Method C does as well, and its second point costs next to nothing."""
    exact = not (objective.has_pieces or objective.approximate or objective.is_quadratic)
    return exact and closed is not None


class BarzilaiBorwein:
    """Yields steps, and keeps the `best` point for what follows."""

    def __init__(self, setting: Setting, start: Array) -> None:
        self.setting, self.models = setting, Models(setting)
        self.best = start
        """The lifted point that the next method should start from."""

    def steps(self) -> Iterator[Step]:
        model = self.models(self.best)
        least = model.value + self.setting.solver.simple_value(model.y)
        values = deque([least], maxlen=_MEMORY)
        step_size = (self._length(model.y) or 1.0) / (float(np.linalg.norm(model.slope)) or 1.0)
        x, total, mappings, k = self.best, 0.0, Halvings(), 0
        while k - mappings.since < _PATIENCE and not model.delta:
            landing = self._landing(model, step_size, max(values))
            if landing is None:
                return
            psi, z, arrived, value, step_size = landing
            if value < least:
                least, self.best = value, z
            total, k = total + step_size, k + 1
            yield Step(psi, model, x, z, z, step_size, total, arrived.value, step_size)
            move = psi.z - model.y
            length, bend = self._length(move), float(move.dot(arrived.slope - model.slope))
            if not bend > 0:
                return
            mappings.note(length / step_size, k)
            x, model, step_size = z, arrived, length * length / bend
            values.append(value)

    def _landing(self, model: Model, step_size: float, to_beat: float) -> _Landing | None:
        setting = self.setting
        for shortened in (step_size, step_size / 10, step_size / 100, step_size / 1000):
            try:
                psi = gradient_step(setting, model, shortened)
                if not self._length(psi.z) < FAR_OUT:
                    continue
                z = setting.objective.lift(psi.z)
                arrived = self.models(z)
            except (OutsideDomain, SubproblemError):
                continue
            value = arrived.value + setting.solver.simple_value(psi.z)
            if value <= to_beat:
                return _Landing(psi, z, arrived, value, shortened)
        return None

    def _length(self, move: Array) -> float:
        return float(move.dot(self.setting.geometry.gradient(move)) ** 0.5)

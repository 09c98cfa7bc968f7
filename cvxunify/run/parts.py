"""What a method is made of, and the running of a method that a user has written with it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Point
from cvxunify.errors import ModelError
from cvxunify.methods.method import Method, Split
from cvxunify.methods.objective import Model
from cvxunify.methods.psi import Psi, initial
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Models, OutsideDomain, Step
from cvxunify.planning.plan import Plan
from cvxunify.process_state import call_user, quiet_arithmetic
from cvxunify.run.auxiliary import Auxiliary, Space

_MEASURABLE = 1e-6  # of a point: a shorter move shows mostly rounding in the gradients


class Parts:
    """f, l_f, d and ξ of one problem. `d`, `distance(z)`, `model(y)` and `linear(slope)` are
    functions that add, scale and have an `argmin` over Q. When maximising, f is the negative."""

    def __init__(self, plan: Plan, setting: Setting) -> None:
        self._setting = setting = replace(setting, tracks_psi=True)
        self._space, centre = Space(plan, setting), setting.centre
        self._zero = Psi(setting, centre, 0.0, np.zeros(len(centre.x)), 0.0, {}, 0.0)
        self._newest: Model | None = None
        self.x0: Point = self._space.point(centre.x, centre.mirror)
        """The start."""
        self.d = Auxiliary(initial(setting, centre, 1.0), self._space)
        """The prox-function, shifted so that its minimum over Q is 0, at the start."""

    def __repr__(self) -> str:
        space = self._space
        return f"Parts({space.layout.size} entries, backend={space.plan.backend.name!r})"

    def f(self, x: Point) -> float:
        """+∞ outside its domain. Q is not looked at."""
        objective = self._setting.objective
        if not objective.has_value:
            return np.nan
        with quiet_arithmetic():
            lifted = objective.lift(self._space.flat(x, "The point x"))
            return float(self._setting.total_value(lifted) + objective.offset)

    def _model_at(self, y: Array) -> Model:
        try:
            with quiet_arithmetic():
                return Models(self._setting)(self._setting.objective.lift(y))
        except OutsideDomain:
            raise ModelError(
                "f has no lower model at this point, which is outside its domain or on the edge. "
                "Take a shorter step, or test that parts.f(y) is finite."
            ) from None

    def model(self, y: Point) -> Auxiliary:
        """l_f(y;·), with Ψ."""
        self._newest = model = self._model_at(self._space.flat(y, "The point y"))
        pieces: dict[Any, Any] = {}
        for weight, piece in model.pieces:
            pieces[piece.key] = weight + pieces.get(piece.key, (0.0,))[0], piece
        constant = model.constant + self._setting.objective.offset
        psi = replace(self._zero, constant=constant, slope=model.slope, simple=1.0, pieces=pieces)
        return Auxiliary(psi, self._space, (1.0, model))

    def distance(self, z: Point) -> Auxiliary:
        """ξ(z,·). For a z from `argmin`, ∇d(z) comes from that step, and outlasts an underflow."""
        x = self._space.flat(z, "The point z")
        with quiet_arithmetic():
            mirror = self._space.mirror_at(z, x)
            constant = float(mirror.dot(x)) - self._setting.geometry.value(x)
        if not np.isfinite(constant):
            raise ModelError(
                "d has no gradient at this z, so no distance is measured from it. Keep z strictly "
                "inside the domain of d, as the points from argmin are."
            )
        psi = replace(self._zero, constant=constant, slope=-mirror, scaling=1.0)
        return Auxiliary(psi, self._space)

    def linear(self, slope: Point) -> Auxiliary:
        """⟨slope,·⟩."""
        psi = replace(self._zero, slope=self._space.flat(slope, "The slope"))
        return Auxiliary(psi, self._space)


@dataclass(frozen=True, repr=False)
class Written(Method):
    """A generator function of the `Parts`, which yields its answers x̂_k."""

    function: Callable[[Parts], Any]
    split: ClassVar[Split] = "structured"

    def __repr__(self) -> str:
        return f"your own {getattr(self.function, '__name__', 'generator')}"

    def steps_of(self, plan: Plan, setting: Setting) -> Iterator[Step]:
        """Each answer, with the newest model and subproblem on the way to it. The run's bounds
        come from those models, in the weights that the subproblems gave them."""
        parts, lift = Parts(plan, setting), setting.objective.lift
        answers, space = call_user(self.function, parts), parts._space
        if not isinstance(answers, Iterator):
            raise ModelError(
                f"A method must be a generator function, but {self!r} returned "
                f"{type(answers).__name__}. Let it `yield` each answer."
            )
        total, lengths = 0.0, _StepSize(setting)
        while (answer := call_user(next, answers, StopIteration)) is not StopIteration:
            x_hat = space.flat(answer, "What the method yields")
            weight, model = space.newest or (1.0, parts._newest or parts._model_at(x_hat))
            space.newest, parts._newest, total = None, None, total + (weight or 1.0)
            points = lift(model.y), lift(space.latest.z), lift(x_hat)
            yield Step(space.latest, model, *points, weight or 1.0, total, None, lengths.at(model))


class _StepSize:
    """1 over the largest curvature between the method's test points. A run measures with a step of
    that size how near it has come, whatever steps the method itself takes."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self._curvature = setting, 0.0
        self._last: tuple[Array, Array, Array] | None = None

    def at(self, model: Model) -> float | None:
        if not self.setting.smooth:
            return None
        now = model.y, model.linearised().slope, self.setting.geometry.gradient(model.y)
        if self._last is not None:
            move, of_f, of_d = (new - old for new, old in zip(now, self._last, strict=True))
            if np.abs(move).max() > _MEASURABLE * np.abs(model.y).max():
                self._curvature = float(np.fmax(self._curvature, of_f.dot(move) / of_d.dot(move)))
        self._last = now
        return 1 / self._curvature if 0 < self._curvature < np.inf else None


def steps_of(plan: Plan, setting: Setting) -> Iterator[Step]:
    method = plan.choices.method
    return method.steps_of(plan, setting) if isinstance(method, Written) else method.steps(setting)

"""Nesterov's universal methods, which adapt to any Hölder smoothness of f."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from cvxunify.errors import ModelError
from cvxunify.methods.accelerated import Nesterov
from cvxunify.methods.curvature import CurvatureSearch, Trial
from cvxunify.methods.gradient import ClassicalGradient
from cvxunify.methods.method import Method, Split, refuse_samples
from cvxunify.methods.schedules import positive, update_for
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Models, Step

_FINEST = 1e-12  # of f, as the accuracy when none is asked for: rounding hides anything finer
_VARIANTS = {
    "primal": ClassicalGradient("md"),
    "dual": ClassicalGradient("da"),
    "fast": Nesterov("da"),
}


@dataclass(frozen=True)
class Universal(Method):
    """The "primal", "dual" or "fast" method, whose step test forgives an error of ε/2.

    `epsilon` is the accuracy aimed at; by default, the one that `solve` is asked for.
    """

    variant: str = "fast"
    epsilon: float | None = None
    split: ClassVar[Split] = "universal"

    def __post_init__(self) -> None:
        if self.variant not in _VARIANTS:
            raise ModelError(f"The variants are 'primal', 'dual' and 'fast', not {self.variant!r}.")
        if self.epsilon is not None:
            positive(self.epsilon, 0, "accuracy epsilon")

    def steps(self, setting: Setting) -> Iterator[Step]:
        refuse_samples(setting, "its step test needs exact values and gradients")
        method = _VARIANTS[self.variant]
        models, search = Models(setting), CurvatureSearch(setting)
        step, update = method.start(setting, 1.0), update_for(method.model, 0)
        first = models(step.z).linearised()
        search.guess(step, first.slope)
        size = first.value + setting.objective.offset + setting.solver.simple_value(first.y)
        epsilon = self.epsilon or setting.accuracy(size or 1.0) or _FINEST * abs(size or 1.0)

        def attempt(curvature: float) -> Trial:
            weight = method.largest_weight(step, curvature)
            trial = method.trial(step, update, weight, 1.0, models)
            share = weight / trial.step.total_weight if self.variant == "fast" else 1.0
            return trial._replace(slack=epsilon / 2 * share)

        while True:
            step = search.accepted(attempt)
            yield step

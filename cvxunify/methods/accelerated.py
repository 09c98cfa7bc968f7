"""The named relatives of Method C."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cvxunify.arrays import FAR_OUT
from cvxunify.errors import ModelError
from cvxunify.methods.curvature import Trial, check_declared_constant
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.gradient import FastGradient, distance_moved
from cvxunify.methods.method import Split, refuse_samples
from cvxunify.methods.psi import Psi, Update, md
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Models, Step, gradient_step
from cvxunify.methods.subgradient import Scales

_BELOW_L = 1 - 1e-6  # the weights divide by L − μ
_NO_AVERAGE = "its answer is one gradient step, so the noise never averages out"


class Tseng(FastGradient):
    """(20) and (21): λ_0 = 1 and λ_{k+1} = (1 + √(1 + 4λ_k²))/2, that is, λ_k² = S_k."""

    def paper_weight(self, k: int, previous: Step, curvature: float) -> float:
        return self.largest_weight(previous, curvature)


class AuslenderTeboulle(Tseng):
    """Tseng's second method, begun as if a step of weight 1 had already ended at x0."""

    def start(self, setting: Setting, scaling: float) -> Step:
        step = super().start(setting, scaling)
        step.total_weight = 1.0 if setting.L else 0.0
        if setting.L and setting.tracks_psi:
            at_start = setting.objective.at(step.psi.z) + setting.solver.simple_value(step.psi.z)
            step.psi.minimum += at_start
        return step


@dataclass(frozen=True)
class Nesterov(FastGradient):
    """(19): z_k comes from the da model, and the answer from a second, md subproblem."""

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        step = super().trial(previous, update, weight, beta, models).step
        before, tau = previous.psi, weight / step.total_weight
        setting, second = before.setting, md(before, step.model, weight, beta).minimised()
        step.x_hat = (1 - tau) * previous.x_hat + tau * setting.objective.lift(second.z)
        return Trial(step, step.x_hat, tau * tau * distance_moved(before, second))


def _require_quadratic(setting: Setting, name: str) -> None:
    if not setting.geometry.is_quadratic:
        raise ModelError(
            f"{name} takes a Euclidean gradient step, so it needs a quadratic prox-function. "
            "Use 'tseng2', 'tseng3' or 'nesterov' with this one."
        )


class LanLuMonteiro(Tseng):
    """Tseng's second method, but the answer is a gradient step from the test point."""

    def steps(self, setting: Setting) -> Iterator[Step]:
        refuse_samples(setting, _NO_AVERAGE)
        _require_quadratic(setting, "Lan, Lu and Monteiro's method")
        return super().steps(setting)

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        step = super().trial(previous, update, weight, beta, models).step
        setting = previous.psi.setting
        landed = gradient_step(setting, step.model, self.step_size(previous, weight))
        step.x_hat = setting.objective.lift(landed.z)
        return Trial(step, step.x_hat, _length(landed))


class DevolderGlineurNesterov(FastGradient):
    """Method C, but the answer is a Euclidean gradient step from the test point, whatever d is.

    That step minimises l_f + L/2 ‖· − x_k‖₂², so it does no worse than Method C's answer, provided
    that L holds in the Euclidean norm and d is σ-strongly convex in it.
    """

    def steps(self, setting: Setting) -> Iterator[Step]:
        refuse_samples(setting, _NO_AVERAGE)
        norm = setting.geometry.norm
        if not isinstance(norm, str) and norm > 2:
            raise ModelError(
                "Devolder, Glineur and Nesterov's method takes a Euclidean step, so d must be "
                f"strongly convex in a p-norm with p ≤ 2, not p = {norm:g}. State its sigma in the "
                "2-norm, or use 'nesterov'."
            )
        return super().steps(setting)

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        step = super().trial(previous, update, weight, beta, models).step
        setting = previous.psi.setting
        sigma = setting.geometry.sigma
        length = 1 / setting.L if setting.L else self.step_size(previous, weight) / sigma
        landed = gradient_step(_euclidean(setting), step.model, length)
        step.x_hat = setting.objective.lift(landed.z)
        return Trial(step, step.x_hat, sigma * _length(landed))

    def check_constant(self, setting: Setting, trial: Trial, L: float) -> None:
        trial = trial._replace(distance=trial.distance / setting.geometry.sigma)
        where = " in the Euclidean norm, in which this method steps"
        check_declared_constant(_euclidean(setting), trial, L, where)


def _euclidean(setting: Setting) -> Setting:
    assert setting.euclidean is not None
    geometry, solver = setting.euclidean()
    return replace(setting, geometry=geometry, solver=solver, tracks_psi=False)


def _length(landed: Psi) -> float:
    start = landed.centre
    return landed.setting.geometry.distance(start.x, start.mirror, landed.z, landed.mirror)


class Fista(Tseng):
    """The answer is a gradient step, and z_k extrapolates it, so z_k and x_k may leave Q.

    ψ_k is the estimate function: a quadratic whose slope is the gradient mapping, to which a
    strongly convex f adds the curvature μλ_k each step.
    """

    def modulus(self, setting: Setting) -> float:
        return 0.0

    def steps(self, setting: Setting) -> Iterator[Step]:
        refuse_samples(setting, _NO_AVERAGE)
        _require_quadratic(setting, "FISTA, like the estimate-sequence method,")
        return super().steps(setting)

    def trial(
        self, previous: Step, update: Update, weight: float, beta: float, models: Models
    ) -> Trial:
        before, total = previous.psi, previous.total_weight + weight
        setting, gain = before.setting, weight * self.modulus(before.setting)
        share = weight * before.scaling / (before.scaling * total + gain * previous.total_weight)
        x = previous.x_hat + share * (previous.z - previous.x_hat)
        model, scaling = models(x), before.scaling + gain
        step_size = weight / total * weight / scaling
        landed = gradient_step(setting, model, step_size)
        x_hat = setting.objective.lift(landed.z)
        z = (before.scaling * previous.z + gain * x + weight / step_size * (x_hat - x)) / scaling
        psi = replace(before, scaling=scaling, minimum=np.nan)
        psi.z = z[: setting.objective.size]
        psi.pieces, psi.multipliers = landed.pieces, landed.multipliers  # they hold a Saddle's u
        psi.mirror = setting.geometry.gradient(psi.z)
        step = Step(psi, model, x, z, x_hat, weight, total, z_in_set=False)
        return Trial(step, x_hat, _length(landed))


class EstimateSequence(Fista):
    """Nesterov's scheme with γ_0 = L, which has a linear rate if f is strongly convex."""

    def modulus(self, setting: Setting) -> float:
        """μ relative to d."""
        geometry = setting.geometry
        if not setting.L or not isinstance(geometry, DiagonalGeometry):
            return 0.0
        mu = setting.modulus() / float(np.max(geometry.metric))
        return min(mu, _BELOW_L * setting.L / geometry.sigma)

    def start(self, setting: Setting, scaling: float) -> Step:
        return replace(super().start(setting, scaling), total_weight=1.0 if setting.L else 0.0)

    def largest_weight(self, previous: Step, curvature: float) -> float:
        """The root of Lλ² = (β + μλ)(S + λ)."""
        mu = self.modulus(previous.psi.setting)
        beta = previous.psi.scaling
        total = previous.total_weight
        half = (beta + mu * total) / (2 * (curvature - mu))
        return float(half + (half * half + beta * total / (curvature - mu)) ** 0.5)

    def _scheduled_steps(self, setting: Setting) -> Iterator[Step]:
        curvature = (setting.L or 0.0) / setting.geometry.sigma
        models, step = Models(setting), self.start(setting, curvature)
        while True:
            if step.total_weight > FAR_OUT:  # β and S grow geometrically; only their ratio matters
                step.psi.scaling, step.total_weight = step.psi.scaling / step.total_weight, 1.0
            trial = self.trial(step, md, self.largest_weight(step, curvature), np.nan, models)
            check_declared_constant(setting, trial, setting.L or 0.0)
            step = replace(trial.step, step_size=1 / curvature)
            yield step


class GhadimiLan(FastGradient):
    """Method C for f with both an L and an M (Remark 1.2): β_k = 2L/σ + γ(k + 2)^(3/2)."""

    split: ClassVar[Split] = "universal"

    def steps(self, setting: Setting) -> Iterator[Step]:
        at_start = Models(setting, linearise=True)(setting.objective.lift(setting.centre.x))
        has_only_L = setting.smooth and setting.L
        gamma = 0.0 if has_only_L else Scales.at_start(setting, at_start).gamma() / 8
        base = 2 * setting.known_L / setting.geometry.sigma
        method = FastGradient("md", lambda k: (k + 1) / 2, lambda k: base + gamma * (k + 2) ** 1.5)
        return method.steps(setting)

"""The default method: Method C with adaptive weights, restarts and short cuts, or Method A."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import SubproblemError
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.method import Method, Split
from cvxunify.methods.sampled import self_scaling_steps
from cvxunify.methods.setting import Centre, Setting
from cvxunify.methods.step import Step, gradient_step
from cvxunify.methods.subgradient import Subgradient
from cvxunify.solvers.barzilai_borwein import BarzilaiBorwein, suits_barzilai_borwein
from cvxunify.solvers.callbacks import Callbacks
from cvxunify.solvers.continuation import smoothed_steps
from cvxunify.solvers.incumbent import Incumbent
from cvxunify.solvers.pdhg import PrimalDual, suits_pdhg
from cvxunify.solvers.restarts import Restarted
from cvxunify.solvers.smoothing import Smoothing
from cvxunify.solvers.working_sets import uses_working_sets, working_set_steps


class Auto(Method):
    split: ClassVar[Split] = "auto"

    def steps(self, setting: Setting, monitor: Callbacks | None = None) -> Iterator[Step]:
        """With a monitor, it also takes the short cuts that only a whole solve can use."""
        if setting.objective.sampled:
            return self_scaling_steps(setting)
        if not setting.smooth:
            return Subgradient("a", "da").steps(setting)
        objective = setting.objective
        start = objective.lift(setting.centre.x) if monitor is None else monitor.incumbent.start
        if monitor is not None and uses_working_sets(setting):
            return working_set_steps(setting, monitor, preconditioned)
        setting = preconditioned(setting, start)
        if monitor is not None and setting.free_metric:
            if suits_pdhg(objective, setting.closed):
                return _primal_dual_steps(setting, monitor)
            if suits_barzilai_borwein(objective, setting.closed):
                return _opened_steps(setting, monitor, start)
        if any(isinstance(p, Smoothing) and not p.fixed for p in objective.parts):
            return smoothed_steps(setting, monitor, start)
        return Restarted(setting, start).steps(monitor)


def _primal_dual_steps(setting: Setting, monitor: Callbacks) -> Iterator[Step]:
    """Smoothing takes over if they give up."""
    monitor.averages = False
    yield from PrimalDual(setting, monitor.incumbent).steps()
    monitor.averages, best = True, monitor.incumbent.point
    yield from smoothed_steps(setting.started_at(best), monitor, best)


def _opened_steps(setting: Setting, monitor: Callbacks, start: Array) -> Iterator[Step]:
    opening = BarzilaiBorwein(setting, start)
    yield from opening.steps()
    yield from Restarted(setting.started_at(opening.best), opening.best).steps(monitor)


def preconditioned(setting: Setting, lifted: Array) -> Setting:
    """A diagonal d from the sizes of the columns, if the user left d open and they differ."""
    if not setting.free_metric or setting.closed is None:
        return setting
    metric = np.zeros(setting.objective.size)
    for part, image in setting.objective.each(lifted):
        scales = part.column_scales(image)
        if scales is None:
            return setting
        metric += scales
    known = metric[metric > 0]
    if not len(known) or not np.isfinite(known).all():
        return setting
    # A few entries somewhat below the rest, as on the rim of a grid, are not worth a metric.
    if known.max() < (16 if known.max() < 1.2 * known.mean() else 4) * known.min():
        return setting
    typical = float(np.exp(np.log(known).mean()))
    solver, metric = setting.closed.with_metric(np.where(metric > 0, metric / typical, 1.0))
    x = lifted[: setting.objective.size]
    geometry, mirror = DiagonalGeometry(metric), metric * x
    centre = Centre(x, mirror, mirror)
    return replace(setting, geometry=geometry, solver=solver, closed=solver, centre=centre)


def sharpen(incumbent: Incumbent, step: Step | None) -> None:
    """An average is never sparse, so end on a proximal step from it, if that is no worse."""
    setting = incumbent.setting
    if step is None or step.step_size is None:
        return
    if setting.closed is None or not incumbent.best.averaged:
        return
    if step.psi.setting.columns is None:
        setting = step.psi.setting
    model = setting.objective.model(incumbent.point)
    if not np.isfinite(model.slope).all():
        return
    for step_size in (step.step_size, step.step_size / 10):
        try:
            landed = gradient_step(setting, model, step_size).z
        except SubproblemError:
            continue
        incumbent.consider(landed)
        if np.array_equal(incumbent.x, landed):
            return

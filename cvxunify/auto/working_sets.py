"""For sparse solutions: run on the few entries that matter, and check the rest now and then."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array
from cvxunify.auto.restarts import Restarted
from cvxunify.auto.watch import Watcher
from cvxunify.methods.setting import Centre, Setting
from cvxunify.methods.step import Step

_HARDEST_DEMAND = 1e-5  # beyond it, a look at the other entries is worth more than precision
_FIRST_SIZE = 100
_WORTHWHILE_WORK = 50_000
_LONGEST_STAY = 2000


def uses_working_sets(setting: Setting) -> bool:
    objective, closed = setting.objective, setting.closed
    if closed is None or not setting.free_metric or not objective.has_columns:
        return False
    if objective.approximate or objective.work < _WORTHWHILE_WORK:
        return False
    return objective.size >= 3 * _FIRST_SIZE and closed.rests_at_zero


def working_set_steps(
    setting: Setting, monitor: Watcher, precondition: Callable[[Setting, Array], Setting]
) -> Iterator[Step]:
    """Each round takes one full gradient, for the bound and to choose the next set."""
    objective, size, point = setting.objective, setting.objective.size, monitor.record.start
    assert setting.closed is not None
    L, least, demand, earlier = None, _FIRST_SIZE, 0.1, np.zeros(0, int)
    while True:
        model = objective.model(point)
        if L is not None:
            monitor.record.offer(point, setting, model.value)
            monitor.check(setting, point, model, 1 / L, full=True)
            if monitor.verdict:
                return
        columns, solver = setting.closed.working_set(point[:size], model.slope, least)
        if len(columns) > 0.6 * size:
            whole = setting.started_at(point)
            run = Restarted(precondition(whole, point), point, L)
            run.models.remember(point, model)
            for step in run.steps(monitor):
                yield step
                if run.steps_taken % 4 == 0 and np.count_nonzero(step.psi.z) < 0.2 * size:
                    break
            small = whole
        else:
            x = point[columns]
            start = np.concatenate([x, point[size:]])
            small = replace(setting, objective=objective.restricted(columns), columns=columns)
            small = replace(small, solver=solver, closed=solver, centre=Centre(x, x, x))
            run = Restarted(precondition(small, start), start, L)
            run.models.remember(start, replace(model, y=x, slope=model.slope[columns]))
            yield from _until_settled(run, monitor, demand)
        if run.better_point() is not run.step.z:  # an average would keep every entry in the set
            run.restart(run.step.x_hat)
            yield run.advance()
        point, L = small.whole(run.step.z, size), run.search.L
        support = np.flatnonzero(point[:size])
        # Precision is wasted while the support is still changing.
        changing = np.isin(support, earlier, invert=True).sum() > 0.05 * len(support)
        demand = 0.05 if changing else max(demand / 30, _HARDEST_DEMAND)
        least, earlier = max(2 * len(support), _FIRST_SIZE), columns


def _until_settled(run: Restarted, monitor: Watcher, demand: float) -> Iterator[Step]:
    """Steps until the gradient mapping has fallen by the factor `demand`."""
    first = None
    for step in run.steps(monitor):
        yield step
        change = step.psi.z - run.previous.psi.z
        residual = float(change.dot(change)) ** 0.5 / step.weight
        first = residual if first is None else first
        if residual <= demand * first or run.polisher.solved or run.steps_taken >= _LONGEST_STAY:
            return

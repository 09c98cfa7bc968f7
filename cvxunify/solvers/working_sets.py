"""Working sets: run on the few entries that violate the KKT conditions most, and check the others
now and then (Massias, Gramfort and Salmon, Celer, 2018).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Model
from cvxunify.methods.setting import Centre, Setting
from cvxunify.methods.step import Step, gradient_step
from cvxunify.solvers.callbacks import Callbacks
from cvxunify.solvers.polish import Polisher
from cvxunify.solvers.restarts import Restarted

_FIRST_SIZE = 100  # below it, a step costs only the interpreter's overhead
_WORTHWHILE_WORK = 50_000  # likewise, in multiplications
_MOST_OF = 0.5  # of all entries: a set this large saves less than it costs to gather
_SPARSE_AGAIN = 0.2  # of all entries: twice this support is within _MOST_OF
_FEW_ENTRANTS = 0.05  # of the support; with no more, this round is likely to be the last
_ROUGH_DEMAND = 0.05  # precision is wasted while the support is still changing
_HARDEST_DEMAND = 1e-5  # beyond it, a look at the other entries is worth more than precision
_LONGEST_STAY = 2000  # steps, after which the other entries get a look in any case
_ROOM_PER_ENTRANT = 3  # each brings near misses, which may want to join once it has
_FILLED = 0.8  # of a set: a support this large was held back by it
_FASTEST_GROWTH = 4  # times the support; it halves the rounds that doubling takes


def uses_working_sets(setting: Setting) -> bool:
    objective, closed = setting.objective, setting.closed
    if closed is None or not setting.free_metric or not objective.has_columns:
        return False
    if objective.approximate or objective.work < _WORTHWHILE_WORK:
        return False
    return objective.size >= 3 * _FIRST_SIZE and closed.rests_at_zero


def working_set_steps(
    setting: Setting, monitor: Callbacks, precondition: Callable[[Setting, Array], Setting]
) -> Iterator[Step]:
    """Each round takes one full gradient, for the bound and to choose the next set."""
    objective, size, point = setting.objective, setting.objective.size, monitor.incumbent.start
    assert setting.closed is not None
    L, columns = None, np.zeros(0, int)
    polisher: Polisher | None = None
    while True:
        model = objective.model(point)
        if L is not None:
            monitor.incumbent.offer(point, setting, model.value)
            monitor.check(setting, point, model, 1 / L, full=True)
            if monitor.incumbent.verdict:
                return
        support, entrants = int(np.count_nonzero(model.y)), _entrants(setting, model, L or 1.0)
        least = _next_size(support, entrants, len(columns), objective.lifted_size - size)
        columns, solver = setting.closed.working_set(model.y, model.slope, least)
        if len(columns) > _MOST_OF * size:
            small = setting.started_at(point)
            run = Restarted(precondition(small, point), point, L)
            run.models.remember(point, model)
            run.polisher.aim(0.0, polisher)
            yield from _until_sparse(run, monitor)
        else:
            x = point[columns]
            start = np.concatenate([x, point[size:]])
            small = replace(setting, objective=objective.restricted(columns), columns=columns)
            small = replace(small, solver=solver, closed=solver, centre=Centre(x, x, x))
            run = Restarted(precondition(small, start), start, L)
            run.models.remember(start, replace(model, y=x, slope=model.slope[columns]))
            demand = _ROUGH_DEMAND if entrants > _FEW_ENTRANTS * support else 0.0
            run.polisher.aim(demand, polisher)
            yield from _until_settled(run, monitor, max(demand, _HARDEST_DEMAND))
        if run.better_point() is not run.step.z:  # an average would keep every entry in the set
            run.restart(run.step.x_hat)
            yield run.advance()
        point, L, polisher = small.whole(run.step.z, size), run.search.L, run.polisher


def _entrants(setting: Setting, model: Model, L: float) -> int:
    """How many entries a gradient step would move from 0."""
    return int(np.count_nonzero(gradient_step(setting, model, 1 / L).z[model.y == 0]))


def _next_size(support: int, entrants: int, last_size: int, rows: int) -> int:
    """Room for the entrants, up to twice the support.

    More than that is allowed to a support that filled its set, while the data have rows enough to
    determine the larger set. Beyond its rows, a large support only shows an unfinished round.
    """
    room = min(_ROOM_PER_ENTRANT * entrants, support, rows)
    if support >= _FILLED * last_size and _FASTEST_GROWTH * support < rows:
        room = max(room, min(entrants, (_FASTEST_GROWTH - 1) * support))
    return max(support + room, _FIRST_SIZE)


def _until_sparse(run: Restarted, monitor: Callbacks) -> Iterator[Step]:
    for step in run.steps(monitor):
        yield step
        z = step.psi.z
        if run.steps_taken % 4 == 0 and np.count_nonzero(z) < _SPARSE_AGAIN * len(z):
            return


def _until_settled(run: Restarted, monitor: Callbacks, demand: float) -> Iterator[Step]:
    """Steps until the gradient mapping has fallen by the factor `demand`."""
    first = None
    for step in run.steps(monitor):
        yield step
        change = step.psi.z - run.previous.psi.z
        residual = float(change.dot(change)) ** 0.5 / step.weight
        first = residual if first is None else first
        if residual <= demand * first or run.polisher.solved or run.steps_taken >= _LONGEST_STAY:
            return

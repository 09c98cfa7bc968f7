"""Runs on a smoothed problem in stages, moving the smoothing's centre and its μ between them.

A stage of Method C that moves x by ξ and ū to u leaves two errors: its own, ξ/S_k, which falls
as μ grows, and that of smoothing, μξ(ū,u). The next μ is the one that would have balanced them.
"""

from collections.abc import Iterator

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Objective
from cvxunify.methods.setting import Centre, ClosedSolver, Setting
from cvxunify.methods.step import Step
from cvxunify.solvers.callbacks import Callbacks
from cvxunify.solvers.restarts import Restarted
from cvxunify.solvers.smoothing import Smoothing

_SHORTEST_STAGE = 20
_STAGE_SHARE = 0.07  # of the steps so far: hard problems need ever longer stages
_LARGEST_CHANGE = 4.0
_CHANGE_WHEN_SOLVED = 0.3
_NEWTON_EFFORT = 4  # relative to the stage; where Newton steps apply, they do most of the work
_MU_RANGE = (1e-11, 1e4)


def newton_steps_pay(objective: Objective, closed: ClosedSolver | None) -> bool:
    """Not for a maximum over a sparse x, whose faces keep changing, or under a ridge, which makes
    plain steps fast."""
    if closed is None or not objective.has_hessian:
        return False
    boxes = all(part.is_box for part in objective.parts if isinstance(part, Smoothing))
    return boxes or not (closed.rests_at_zero or closed.modulus)


def smoothed_steps(setting: Setting, monitor: Callbacks | None, start: Array) -> Iterator[Step]:
    run, length, mu = Restarted(setting, start), _SHORTEST_STAGE, 1.0
    polishes = newton_steps_pay(setting.objective, setting.closed)
    while True:
        origin = run.step.psi.centre
        for _ in range(length):
            yield run.advance()
        polished = None
        if monitor is not None and polishes:
            run.polisher.earn(_NEWTON_EFFORT * length)
            if (polished := run.polisher.better_point(run.step)) is not None:
                monitor.incumbent.offer(polished, setting)
            if polished is not None and run.polisher.solved:
                monitor.try_newton(polished)
                monitor.check_soon()
        end = run.better_point() if polished is None else polished
        images = [
            (part, image)
            for part, image in setting.objective.each(end)
            if isinstance(part, Smoothing) and not part.fixed
        ]
        change = _CHANGE_WHEN_SOLVED if run.polisher.solved else _balance(run, origin, end, images)
        longer = max(_SHORTEST_STAGE, int(_STAGE_SHARE * run.steps_taken))
        change = float(np.clip(mu * change * length / longer, *_MU_RANGE)) / mu
        for part, image in images:
            part.recentre(image)
            part.mu *= change
        mu, length = mu * change, longer
        run.search.L /= change
        run.restart(end.copy())  # a new array, because the model at the old one is out of date


def _balance(
    run: Restarted, origin: Centre, end: Array, images: list[tuple[Smoothing, Array]]
) -> float:
    arrival = run.setting.centred_at(end[: len(origin.x)])
    own = run.setting.geometry.distance(origin.x, origin.mirror, arrival.x, arrival.mirror)
    smoothing = sum(part.penalty(image) for part, image in images)
    if not (own > 0 and smoothing > 0):
        return 1.0
    ratio = own / run.step.total_weight / smoothing
    return float(np.clip(ratio**0.5, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))

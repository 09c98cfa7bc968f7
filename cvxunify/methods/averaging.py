"""The named subgradient methods: settings of Method A, and other ways to average it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import ClassVar

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.schedules import Schedule
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.methods.subgradient import Scales, Subgradient

# Weights 1/√(k + 1) leave the first few points a share of the average that thousands of steps do
# not dilute. With samples they begin this far along, where they are flat, and this much higher.
_DELAY, _BOOST = 64, 4.0


class MirrorDescent(Subgradient):
    """(10), with λ_k = r/√(k + 1) and β_k = 1."""

    favours_first_points: ClassVar[bool] = True

    def schedules(self, scales: Scales) -> tuple[Schedule, Schedule]:
        r = 1 / scales.gamma()
        if scales.sampled and self.favours_first_points:
            return lambda k: _BOOST * r / (k + _DELAY) ** 0.5, 1.0
        return lambda k: r / (k + 1) ** 0.5, 1.0


class SlidingAveraging(MirrorDescent):
    """Mirror descent whose answer averages the test points ⌈k/2⌉ to k, which it has to store."""

    favours_first_points = False

    def steps(self, setting: Setting) -> Iterator[Step]:
        # Subtracting a point that leaves would keep its rounding error, and so leave Q. Instead the
        # older points are held as sums from each one onwards. The last entry is the weight.
        older: list[Array] = []
        newer: list[Array] = []
        newer_sum: Array | float = 0.0
        for k, step in enumerate(super().steps(setting)):
            newer.append(step.weight * np.append(step.x, 1.0))
            newer_sum = newer_sum + newer[-1]
            if not older:
                older, newer, newer_sum = list(accumulate(reversed(newer))), [], 0.0
            if k % 2:
                older.pop()
            total = older[-1] + newer_sum if older else np.asarray(newer_sum)
            yield replace(step, x_hat=total[:-1] / total[-1])


class NedicLee(MirrorDescent):
    """Mirror descent whose answer weighs each test point by 1/λ_k, so the later ones count more."""

    favours_first_points = False

    def steps(self, setting: Setting) -> Iterator[Step]:
        total, x_hat = 0.0, np.zeros(setting.objective.lifted_size)
        for step in super().steps(setting):
            total += 1 / step.weight
            share = 1 / step.weight / total
            x_hat = (1 - share) * x_hat + share * step.x
            yield replace(step, x_hat=x_hat)


class TripleAveraging(Subgradient):
    """Nesterov and Shikhman's: double averaging, with z_{k−1} first drawn towards x0 by the
    factor β_{k−1}/β_k."""

    def source(self, previous: Step, scaling: float) -> Step:
        psi = previous.psi
        share, x0 = psi.scaling / scaling, psi.setting.objective.lift(psi.centre.x)
        return replace(previous, z=share * previous.z + (1 - share) * x0)

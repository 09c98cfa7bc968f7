"""PDHG (Chambolle and Pock, 2011) for Ψ + maxima of affine maps, with reflected Halpern steps and
restarts (Lu and Yang, Restarted Halpern PDHG for linear programming, 2024).

    x⁺ = prox of τΨ at x − τAᵀu,   u⁺ = projection onto U of u + σ(A(2x⁺ − x) + b)

Each u gives a cut below f. τ and σ are rebalanced between stages.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array, add_multiple, random_direction
from cvxunify.methods.objective import Linear, Model, Objective
from cvxunify.methods.psi import Psi
from cvxunify.methods.setting import ClosedSolver, Setting
from cvxunify.methods.step import Step
from cvxunify.solvers.continuation import newton_steps_pay
from cvxunify.solvers.incumbent import Incumbent
from cvxunify.solvers.newton import MAX_FREE_ENTRIES
from cvxunify.solvers.smoothing import EuclideanSmoothing

_REAL_CHANGE = 1e-26  # in squares: a change in the thirteenth digit
_SHORTEST_STAGE = 6
_STAGE_SHARE = 0.2  # of the steps so far
_SCHEDULED_STEPS = 40
_STRAIN_INTERVAL = 6
_WIDEST_IMBALANCE = 1e9


class _Pair(NamedTuple):
    lifted: Array
    duals: list[Array]


def suits_pdhg(objective: Objective, closed: ClosedSolver | None) -> bool:
    others = [part for part in objective.parts if not isinstance(part, Linear)]
    maxima = [part for part in others if isinstance(part, EuclideanSmoothing) and not part.fixed]
    if closed is None or not maxima or len(maxima) < len(others):
        return False
    small = objective.size <= MAX_FREE_ENTRIES or (closed.rests_at_zero and not closed.modulus)
    return not (small and newton_steps_pay(objective, closed))


class PrimalDual:
    """Distances in x are those of d. Those in u are weighted by each part's μ, which only sets
    the parts' scales beside each other."""

    def __init__(self, setting: Setting, incumbent: Incumbent) -> None:
        assert setting.closed is not None
        self.setting, self.modulus, objective = setting, setting.closed.modulus, setting.objective
        self.incumbent, start = incumbent, incumbent.start
        self.maxima = [
            (p, span) for p, span in objective.placed if isinstance(p, EuclideanSmoothing)
        ]
        self.linear = [part.slope for part in objective.parts if isinstance(part, Linear)]
        self.pair = _Pair(start, [part.centre for part, _ in self.maxima])
        self.model = self._model()
        self.steps_taken, self.total_weight = 0, 0.0
        self._gap_at_boost, self._boosts = np.inf, 0
        curvature = self._typical_curvature()
        self.size, self.ceiling = 0.7 / curvature**0.5, np.inf
        """√(τσ), and what it should stay under."""
        self.tau = 1 / self.modulus if self.modulus else 0.7 / curvature

    @property
    def _scheduled(self) -> bool:
        """The first moves say more of the start than of the problem; strong convexity says more."""
        return self.modulus > 0 and self.steps_taken < _SCHEDULED_STEPS

    def steps(self) -> Iterator[Step]:
        """Ends if τ runs away from σ, as on an unbounded problem or in rounding error."""
        balance = None
        while balance is None or 1 / _WIDEST_IMBALANCE < self.tau / balance < _WIDEST_IMBALANCE:
            origin, value, strain = self.pair, self.incumbent.value, 0.0
            recent: deque[_Pair] = deque(maxlen=3)
            for k, step in enumerate(self._stage(), 1):
                yield step
                recent.append(self.pair)
                due = k % _STRAIN_INTERVAL == 3
                if due and (strain := max(strain, self._strain(*recent))) > 1:
                    break
            self._resize(strain)
            if not self._rebalance(origin, value - self.incumbent.value):
                return
            balance = balance or self.tau

    def _stage(self) -> Iterator[Step]:
        """The iteration is on the arguments of the two proximal maps, since its products then
        fall on points of Q and of U, and give values and cuts for nothing."""
        setting, tau, taken = self.setting, self.tau, self.steps_taken
        rates = [self.size**2 / tau / part.mu for part, _ in self.maxima]
        mirror = setting.geometry.gradient(self.pair.lifted[: setting.objective.size])
        slope = tau * self.model.slope - mirror
        ascents = [
            u - rate * self.pair.lifted[span]
            for (_, span), u, rate in zip(self.maxima, self.pair.duals, rates, strict=True)
        ]
        first_slope, first_ascents = slope, [ascent.copy() for ascent in ascents]
        shortest = min(_SHORTEST_STAGE, max(2, taken)) if self.modulus else _SHORTEST_STAGE
        for k in range(max(shortest, int(_STAGE_SHARE * taken))):
            psi = Psi(setting, setting.centre, np.nan, slope, tau, {}, 1.0).minimised()
            z, duals = setting.objective.lift(psi.z), []
            for (part, span), ascent, rate in zip(self.maxima, ascents, rates, strict=True):
                u = part.dual_set.project(add_multiple(ascent, 2 * rate, z[span]), rate)
                duals.append(u.copy() if np.may_share_memory(u, ascent) else u)
            self.pair = _Pair(z, duals)
            self.model = model = self._model()
            self.steps_taken, self.total_weight = self.steps_taken + 1, self.total_weight + tau
            yield Step(psi, model, z, z, z, tau, self.total_weight, step_size=tau)
            # Curvature in Ψ already damps the swings that the pull is there to cancel.
            pull = (0.2 if self.modulus else 0.6) / (k + 2)
            descent = add_multiple(tau * model.slope, -1.0, psi.mirror)
            slope = _reflect(slope.copy(), descent, first_slope, pull)
            for ascent, u, first in zip(ascents, duals, first_ascents, strict=True):
                _reflect(ascent, u, first, pull)

    def _model(self) -> Model:
        objective, constant, slopes, duals = self.setting.objective, 0.0, list(self.linear), {}
        for (part, _), u in zip(self.maxima, self.pair.duals, strict=True):
            constant += part.constant_for(u) - part.dual_set.cost(u)
            slopes.append(part.pull_back(u))
            duals[part.function] = u
        objective.calls[0] += 1
        x, slope = self.pair.lifted[: objective.size], sum(slopes[1:], slopes[0])
        base = constant + float(slope.dot(x))
        return Model(x, base, base, slope, duals=duals, touches=False)

    def _typical_curvature(self) -> float:
        """Of the smoothed parts, along a random direction. `_strain` finds out if it is too low."""
        objective = self.setting.objective
        metric = self.setting.geometry.gradient(np.ones(objective.size))
        direction = random_direction(objective.size) / np.sqrt(metric)
        bend = sum(p.pull_back(p.push_forward(direction)) / p.mu for p, _ in self.maxima)
        return float(np.mean(bend * bend / metric)) ** 0.5 or 1.0

    def _squares(self, change: _Pair) -> tuple[float, float]:
        dx = change.lifted[: self.setting.objective.size]
        parts = zip(self.maxima, change.duals, strict=True)
        of_duals = sum(part.mu * float(du.dot(du)) for (part, _), du in parts)
        return float(dx.dot(self.setting.geometry.gradient(dx))), of_duals

    def _strain(self, first: _Pair, second: _Pair, third: _Pair) -> float:
        """√(τσ) times a norm of the maps; above 1, the steps are too long to converge.

        The true norm would also count directions that Q and U block. Second differences see
        only those in use, and bring out the zigzag with which divergence begins.
        """
        duals = list(map(_bend, first.duals, second.duals, third.duals))
        zigzag = _Pair(_bend(first.lifted, second.lifted, third.lifted), duals)
        parts = zip(self.maxima, duals, strict=True)
        coupling = sum(float(du.dot(zigzag.lifted[span])) for (_, span), du in parts)
        of_x, of_duals = self._squares(zigzag)
        allowed = (of_x * of_duals) ** 0.5 / self.size
        return abs(coupling) / allowed if allowed > 0 and self._is_real(of_x, of_duals) else 0.0

    def _is_real(self, of_x: float, of_duals: float) -> bool:
        """Whether a change with these squares is more than rounding error."""
        whole = self._squares(self.pair)
        return of_x > _REAL_CHANGE * whole[0] or of_duals > _REAL_CHANGE * whole[1]

    def _resize(self, strain: float) -> None:
        before = self.size
        if strain > 1:
            self.size, self.ceiling = 0.9 * before / strain, 0.95 * before / strain
        elif strain < 0.5 and not self._scheduled:
            self.ceiling *= 1.03
            self.size = min((1.05 if self.modulus else 1.2) * before, self.ceiling)
        self.tau *= self.size / before

    def _rebalance(self, origin: _Pair, fall: float) -> bool:
        """Towards the τ and σ under which x and u came equally far. False if neither moved."""
        duals = [new - old for new, old in zip(self.pair.duals, origin.duals, strict=True)]
        of_x, of_duals = self._squares(_Pair(self.pair.lifted - origin.lifted, duals))
        if self._scheduled:
            self.tau = 1.5 / (self.modulus * (self.steps_taken + 2))
        else:
            ratio = self.size * (of_x / of_duals) ** 0.5 / self.tau if of_duals else np.inf
            self.tau *= min(max(ratio**0.65, 2.0 if self._bound_lags(fall) else 0.1), 10.0)
        return self._is_real(of_x, of_duals)

    def _bound_lags(self, fall: float) -> bool:
        """The value has settled and the gap has not. Longer steps in x level the cuts, so they
        get three tries to halve it."""
        incumbent = self.incumbent
        if incumbent.gap < self._gap_at_boost / 2:
            self._gap_at_boost, self._boosts = incumbent.gap, 0
        close = incumbent.gap < 0.1 * abs(incumbent.value + incumbent.offset)
        lags = self.steps_taken > 60 and close and 0 < fall < 0.03 * incumbent.gap
        self._boosts += lags
        return lags and self._boosts <= 3


def _reflect(point: Array, centre: Array, origin: Array, pull: float) -> Array:
    """(1 − pull)(2·centre − point) + pull·origin, in the place of the point."""
    point *= pull - 1
    return add_multiple(add_multiple(point, 2 - 2 * pull, centre), pull, origin)


def _bend(first: Array, second: Array, third: Array) -> Array:
    return add_multiple(first + third, -2.0, second)

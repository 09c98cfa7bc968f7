"""Coupling constraints on top of a mirror map, by semismooth Newton on their multipliers u.

z(u) is the map's reply to v − Aᵀu, and Az(u) is the gradient of a concave dual. Every z is an exact
minimiser for some right-hand side, so the residual is all that has to be tested.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import EPS, FAR_OUT, TINY, Array, all_finite, largest
from cvxunify.kernels.coupling import Coupling, DualHessian
from cvxunify.kernels.dual_model import model_step
from cvxunify.kernels.mirror_map import MirrorMap, Reply, Stalled

_SOLVED = 1e-13  # of a row's own terms: the accuracy of the mirror maps
_GOOD_ENOUGH = 1e-10  # where rounding stops progress; a conic solver does no better
_DEPENDENT_ROWS = 1e-13  # of the diagonal: keeps a singular matrix definite in spite of rounding
_DEGENERATE = 1e-4  # times the error: guesses at more rows than can hold then stay well posed
_CAUTION = 1e-3  # at first, a row with no curvature may move a thousand times the slopes' size
_FLAT_ENOUGH = 0.25  # below 1/e, so that an exponential's short Newton steps get extended
_MAX_TRIALS = 40  # in one line search, whose strides are squared until it has a bracket
_STAGE_ITERATIONS, _FIRST_ITERATIONS = 30, 100  # from a prediction, and from nothing
_BUDGET = 2000  # calls of the map and factorisations in one step; a conic solve costs less
_ITERATIVE_CALL = 10  # a map with Newton's method inside costs at least this many plain calls
_STALLS = 40  # however few calls they took, this many failed attempts use up the budget
_SHORTEST_STRIDE = 1e-30  # slopes beyond this many times d's own leave no digits of d
_AMPLIFIED = 1e3  # a step this much longer than the diagonal suggests is along near-dependent rows
_CANCELLED = 1e6  # Aᵀu keeps ten digits if its terms are at most this many times its size
_ON_THE_WAY = 1e-3  # a stage only has to give the next one a start
_WILD = 1e12  # a prediction that makes z grow so much is worse than a shorter stride
_QUICK = 1e-2  # while residuals shrink this fast, an expensive factorisation is used again


class _Point(NamedTuple):
    u: Array
    tilted: Array
    """v − Aᵀu, updated by the changes in u, so that a huge v costs z no digits."""
    reply: Reply
    y: Array


class Settled(NamedTuple):
    v: Array
    weight: float
    point: _Point
    hessian: DualHessian | None
    """At this point or a recent one."""


class Multipliers(MirrorMap):
    """A mirror map for a smaller Q, warm-started from its last solution."""

    iterative = True

    def __init__(self, inner: MirrorMap, assemble: Callable[[], Coupling]) -> None:
        self.inner, self._assemble, self.rules = inner, assemble, (*inner.rules, "multipliers")
        self.last: Settled | None = None

    @cached_property
    def coupling(self) -> Coupling:
        return self._assemble()

    def central(self) -> Array:
        return self.inner.central()

    def start_near(self, z: Array) -> None:
        self.inner.start_near(z)

    def solve(self, v: Array, weight: float) -> Reply:
        """Raises `Stalled`."""
        run, last = _Run(self.inner, self.coupling), self.last
        self.last = None
        found = run.newton(v, weight, last)
        if found is None and last is not None:
            found = run.follow(last, v, weight)
        if found is None:
            start = run.newton(self.inner.central(), 0.0, None, _ON_THE_WAY, _FIRST_ITERATIONS)
            found = start and run.follow(start, v, weight)
        if found is None:
            raise Stalled
        self.last = found
        z, mirror, _ = found.point.reply
        return Reply(z, mirror, lambda: self.differenced(v, weight, z))


class _Run:
    """One solve, which counts its cost."""

    def __init__(self, inner: MirrorMap, coupling: Coupling) -> None:
        self.inner, self.coupling, self.calls = inner, coupling, 0

    def follow(self, known: Settled, v: Array, weight: float) -> Settled | None:
        """Along the segment from a solved slope, which keeps within the dual's domain."""
        start, done, stride = known, 0.0, 1 / 4
        while stride > max(_SHORTEST_STRIDE, EPS * done) and self.calls < _BUDGET:
            share = done + stride
            if share >= 1:
                if found := self.newton(v, weight, known):
                    return found
                stride = (1 - done) / 4
                continue
            v_between = start.v + share * (v - start.v)
            weight_between = start.weight + share * (weight - start.weight)
            if found := self.newton(v_between, weight_between, known, _ON_THE_WAY):
                known, done, stride = found, share, 2 * stride
            else:
                stride /= 4
        return None

    def _at(self, u: Array, tilted: Array, weight: float) -> _Point:
        self.calls += _ITERATIVE_CALL if self.inner.iterative else 1
        try:
            reply = self.inner.solve(tilted, weight)
        except Stalled:  # as it does where u leaves the dual's domain
            self.calls += _BUDGET // _STALLS
            reply = Reply(tilted + np.inf, tilted, lambda: tilted)
        return _Point(u, tilted, reply, self.coupling.matrix @ reply.z)

    def _moved(self, point: _Point, step: Array, weight: float) -> _Point:
        tilted = point.tilted - self.coupling.transposed @ step
        return self._at(self.coupling.signed(point.u + step), tilted, weight)

    def _step(
        self, hessian: DualHessian, damping: Array, u: Array, y: Array, terms: Array, error: float
    ) -> tuple[Array, Array]:
        before = hessian.factorisations
        share = _DEPENDENT_ROWS + (0.0 if self.coupling.only_equations else _DEGENERATE * error)
        damping = damping + share * hessian.diagonal + TINY
        found = model_step(hessian, damping, u, y, _SOLVED / 4 * terms)
        self.calls += hessian.factorisations - before
        return found

    def newton(
        self,
        v: Array,
        weight: float,
        known: Settled | None,
        tolerance: float = _SOLVED,
        iterations: int = _STAGE_ITERATIONS,
    ) -> Settled | None:
        coupling = self.coupling
        sizes = np.abs(v) if known is None else np.abs(v) + np.abs(known.point.tilted)
        # The change in each multiplier that would change the slopes by their own size.
        natural = coupling.magnitudes @ sizes / coupling.lengths_squared
        natural[natural == 0] = 1.0
        try:
            u = self._predicted(v, known, natural)
            point = self._at(u, v - coupling.transposed @ u, weight)
            if not all_finite(point.reply.z):
                return None
            if known and largest(point.reply.z) > _WILD * (largest(known.point.reply.z) or np.inf):
                return None
            hessian = None if known is None else known.hessian
            found = self._iterated(point, weight, hessian, natural, tolerance, iterations)
        except Stalled:
            self.calls += _BUDGET // _STALLS
            return None
        return Settled(v, weight, *found)

    def _predicted(self, v: Array, known: Settled | None, natural: Array) -> Array:
        """To first order, which is exact for the part of a change that lies along the rows."""
        if known is None or known.hessian is None:
            return np.zeros(len(natural))
        hessian, u = known.hessian, known.point.u
        y = self.coupling.aim(known.point.y, u) + hessian.response(v - known.v)
        error, terms = self.coupling.residual(y, u, hessian.diagonal * natural + TINY)
        if error <= _SOLVED:
            return u
        damping = (1.0 if self.inner.iterative else _CAUTION**2) * error * terms / natural
        return self.coupling.signed(u + self._step(hessian, damping, u, y, terms, error)[0])

    def _iterated(
        self,
        point: _Point,
        weight: float,
        hessian: DualHessian | None,
        natural: Array,
        tolerance: float,
        iterations: int,
    ) -> tuple[_Point, DualHessian | None]:
        # A map with Newton's method inside is slow to say that a step was far too long.
        coupling, caution, before = self.coupling, 1.0 if self.inner.iterative else _CAUTION, 1.0
        floor: Array | float = TINY
        fresh = False
        for _ in range(iterations):
            if not all_finite(point.reply.z) or self.calls > _BUDGET:
                break
            terms = coupling.magnitudes @ np.abs(point.reply.z) + floor
            error, terms = coupling.residual(point.y, point.u, terms)
            if error <= tolerance or (fresh and before / 2 < error <= _GOOD_ENOUGH):
                return point, hessian
            quick = error < _QUICK * before
            fresh = not (quick and hessian and hessian.is_worth_keeping)
            if fresh or hessian is None:
                hessian = DualHessian(coupling, point.reply.derivative())
            # A row whose terms all tend to 0 is solved once they are far below rounding in v.
            floor = EPS * hessian.diagonal * natural + TINY
            damping = caution * error * terms / natural
            step, ahead = self._step(hessian, damping, point.u, point.y, terms, error)
            if error <= _GOOD_ENOUGH:  # the dual's slope is mostly rounding
                point, length = self._moved(point, step, weight), 1.0
            else:
                point, length = self._search(point, step, ahead, weight)
            if length * largest(step * hessian.diagonal / terms) > _AMPLIFIED * error:
                self._check_cancellation(point)
            caution, before = caution / (10 * length if length >= 1 else length), error
        raise Stalled

    def _check_cancellation(self, point: _Point) -> None:
        """Contradictory rows drive u out along a direction where Aᵀu cancels. Its rounding would
        then make z so large that the contradiction looks like rounding too."""
        coupling = self.coupling
        left = largest(point.tilted) + largest(coupling.transposed @ point.u)
        if largest(coupling.magnitudes.T @ np.abs(point.u)) > _CANCELLED * left:
            raise Stalled

    def _search(
        self, point: _Point, step: Array, ahead: Array, weight: float
    ) -> tuple[_Point, float]:
        """To where the dual has nearly stopped rising. Slopes do not cancel as its values would."""
        first = float(step @ (point.y - ahead))
        short, at_short, long, at_long = 0.0, first, np.inf, -np.inf
        best, length, stride = point, 1.0, 2.0
        for _ in range(_MAX_TRIALS):
            trial = self._moved(point, length * step, weight)
            aims = self.coupling.turned(ahead, trial.u) if length > 1 else ahead
            rise = float(step @ (trial.y - aims)) if all_finite(trial.reply.z) else -np.inf
            flat = abs(rise) <= _FLAT_ENOUGH * first or (first <= 0 and rise > -np.inf)
            if flat and length <= 1:  # further on, an exponential looks flat long before it is
                return trial, length
            if rise > 0:
                best, short, at_short = trial, length, rise
            else:
                long, at_long = length, rise
            share = at_short / (at_short - at_long) if at_long > -np.inf else 0.0
            if long == np.inf:
                length = min(short * stride, self.coupling.room(point.u, step))
                if length == FAR_OUT:  # as it does when Q is empty
                    raise Stalled
            elif not short:
                length = long * min(max(share, 1 / stride), 0.9)
            elif long > 2 * short:
                length = (short * long) ** 0.5
            elif at_short <= _FLAT_ENOUGH * first:
                break
            else:
                length = short + (long - short) * min(max(share, 0.25), 0.75)
            if length <= short:
                break
            stride = min(stride * stride, FAR_OUT**0.25)
        if not short:
            raise Stalled
        return best, short

"""A search of Q for the pairs of points at which a declared inequality fails."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvxunify.arrays import Array
from cvxunify.errors import ModelError, SubproblemError
from cvxunify.lab.verify.claims import Breach, Claim, Function
from cvxunify.lab.verify.relative import RelativeSearch
from cvxunify.lab.verify.report import Counterexample, Report
from cvxunify.lab.verify.sampling import Sampler
from cvxunify.lab.verify.shrinking import with_few_digits, with_many_zeros
from cvxunify.methods.geometry import Geometry
from cvxunify.modeling.terms import LowerModel, Oracle
from cvxunify.planning.plan import Plan

_CLIMB_EVERY = 10


@dataclass(frozen=True)
class Test:
    claim: Claim
    geometry: Geometry | None = None
    """If given, also search along the directions of extreme curvature in its norm."""
    sign: float = 1.0
    """1 for the largest curvature, −1 for the least."""
    relative: RelativeSearch | None = None
    """If given, also search for the largest curvature relative to d."""


class _Unreadable(Exception):
    """The function under test raised an exception at a point."""

    def __init__(self, point: Array, error: Exception) -> None:
        self.point = point
        known = isinstance(error, ModelError)
        self.reason = str(error) if known else f"At y it raised {type(error).__name__}: {error}"


class Search:
    """Looks for points at which a declared inequality fails."""

    def __init__(self, plan: Plan, f: Function, seed: int, d: Function | None = None) -> None:
        self.plan, self.f, self.layout = plan, f, plan.layout
        self.sampler = Sampler(plan.specification, seed)
        self.sampler.is_usable = self.is_usable
        self.d = d
        """If given, points stay where it has a gradient, as those of a run do."""

    def is_usable(self, x: Array) -> bool:
        if not np.isfinite(self.plan.specification.simple_function.at(x)):
            return False
        if self.d and not self.d.is_finite(x):
            return False
        try:
            return self.f.is_finite(x)
        except SubproblemError:
            return False
        except Exception as error:
            raise _Unreadable(x, error) from error

    def _centres(self) -> Iterator[Array]:
        # A run's start lies inside every domain, but finding it would call the user's code.
        terms = self.plan.declaration.terms
        if not any(isinstance(term, Oracle | LowerModel) for _, term in terms):
            with suppress(ModelError, SubproblemError):
                yield self.plan.setting(None).centre.x
        yield from self.sampler.plain_points()

    def run(self, subject: str, tests: list[Test], trials: int) -> Report:
        pairs: list[tuple[Array, Array]] = []
        with np.errstate(all="ignore"):
            try:
                pairs = self.pairs(trials)
                found = (self._worst_breach(test, pairs) for test in tests)
                error, counterexample = next(filter(None, found), (0.0, None))
            except _Unreadable as failure:
                inputs = {"y": self.layout.point(failure.point)}
                error, counterexample = np.inf, Counterexample(failure.reason, inputs)
        return Report(subject, error, len(pairs), trials, counterexample)

    def pairs(self, trials: int) -> list[tuple[Array, Array]]:
        sampler = self.sampler
        centre = next(filter(self.is_usable, self._centres()), None)
        if centre is None:
            return []
        sampler.centre = centre
        moderate = [centre, *(sampler.point(spread) for spread in sampler.spreads(2))]
        for function in filter(None, (self.f, self.d)):
            function.typical = float(np.median([abs(function(x).model.value) for x in moderate]))
        return [(y, x) for y, x in sampler.pairs(trials) if not np.array_equal(x, y)]

    def _breach(self, claim: Claim, y: Array, x: Array) -> Breach | None:
        if not (self.is_usable(y) and self.is_usable(x)):
            return None
        try:
            return claim(y, x)
        except ModelError as error:  # from a point between the two
            return Breach(np.inf, str(error))

    def candidates(
        self, test: Test, pairs: list[tuple[Array, Array]], of: Function | None = None
    ) -> Iterator[tuple[Array, Array]]:
        yield from pairs
        if test.geometry is None:
            return
        for y, x in pairs:  # over long steps, curvature hides a wrong slope
            middle = (x + y) / 2
            yield from ((middle, middle + step * (x - y)) for step in (-1e-3, 1e-3))
        for k, (y, x) in enumerate(pairs):
            if k % _CLIMB_EVERY < 2 and self.is_usable(y) and self.is_usable(x):
                climb = self.sampler.climb((of or self.f).bend, test.geometry, y, x, test.sign)
                yield from ((y, higher) for higher in climb)
                if test.relative:
                    yield from test.relative.climb(y, x)

    def _worst_breach(
        self, test: Test, pairs: list[tuple[Array, Array]]
    ) -> tuple[float, Counterexample] | None:
        tried = ((self._breach(test.claim, *pair), pair) for pair in self.candidates(test, pairs))
        breaches = [(breach, pair) for breach, pair in tried if breach]
        if not breaches:
            return None
        error = max(breach.error for breach, _ in breaches)
        breach, pair = next(each for each in breaches if not each[0].error < error / 2)
        return error, self._shrunk(test.claim, breach, *pair)

    def _shrunk(self, claim: Claim, breach: Breach, y: Array, x: Array) -> Counterexample:
        floor = breach.error / 2

        def still_fails(both: Array) -> bool:
            nonlocal breach, y, x
            points = [self.layout.symmetrised(half) for half in np.split(both, 2)]
            found = all(map(self.sampler.contains, points)) and self._breach(claim, *points)
            if not found or not found.error >= floor:
                return False
            breach, (y, x) = found, points
            return True

        with_many_zeros(np.concatenate([y, x]), still_fails)
        with_few_digits(np.concatenate([y, x]), still_fails)
        return Counterexample(breach.reason, {"y": self.layout.point(y), "x": self.layout.point(x)})

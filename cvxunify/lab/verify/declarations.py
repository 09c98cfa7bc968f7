"""Checks what a user has declared, by sampling: gradients, lower models, L, δ and σ."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.trees import variables_in
from cvxunify.errors import ModelError, SubproblemError
from cvxunify.lab.verify import claims
from cvxunify.lab.verify.claims import Breach, Claim, Function
from cvxunify.lab.verify.formulas import check_effort
from cvxunify.lab.verify.relative import RelativeSearch
from cvxunify.lab.verify.report import Counterexample, Report
from cvxunify.lab.verify.sampling import Sampler
from cvxunify.lab.verify.shrinking import with_few_digits, with_many_zeros
from cvxunify.methods.geometry import DiagonalGeometry, Geometry
from cvxunify.methods.gradient import ClassicalGradient
from cvxunify.modeling.declaration import Declaration, depth_limit
from cvxunify.modeling.prox_functions import as_prox_function
from cvxunify.modeling.terms import LowerModel, Oracle, Simple
from cvxunify.planning.plan import Choices, Plan

_CLIMB_EVERY = 10


def verify_oracle(
    term: Oracle,
    constraints: Any = (),
    *,
    prox_function: Any = None,
    seed: int = 0,
    trials: int = 60,
    tol: float = 1e-6,
) -> Report:
    """Check an `Oracle` on points of Q, and say which fails first: convexity, the gradient against
    finite differences, L and delta, or mu. L is read as in `verify_model`."""
    if not isinstance(term, Oracle):
        raise ModelError(
            f"verify_oracle needs an Oracle, not {type(term).__name__}. Use verify_model for other "
            "terms, and for sums."
        )
    check_effort(trials, tol)
    plan = _plan(term, constraints, prox_function)
    f = Function(plan.objective, plan.split.constants)
    tests, last = [_Test(claims.convex(f)), _Test(claims.right_gradient(f, tol))], []
    if term.mu:
        euclidean = DiagonalGeometry(sigma=term.mu)
        last.append(_Test(claims.strongly_convex(f, euclidean, "mu", tol), euclidean, -1.0))
    return _with_model_tests(_Search(plan, f, seed), "oracle", trials, tol, tests, last)


def verify_model(
    term: Any,
    constraints: Any = (),
    *,
    prox_function: Any = None,
    seed: int = 0,
    trials: int = 60,
    tol: float = 1e-6,
) -> Report:
    """Check l_f(y;x) ≤ f(x) ≤ l_f(y;x) + L/2·‖x − y‖² + δ on points of Q, for a term or a sum.

    With a `prox_function` d, L may be relative to it: ξ(y,x)/σ stands for ½‖x − y‖², and the report
    says if L holds only in that sense. The right side is checked only if every term that needs an L
    has one.
    """
    check_effort(trials, tol)
    plan = _plan(term, constraints, prox_function)
    f = Function(plan.objective, plan.split.constants)
    subject = "lower model" + (", with no L to check" if None in plan.split.constants else "")
    return _with_model_tests(_Search(plan, f, seed), subject, trials, tol)


def verify_sigma(
    prox_function: Any, constraints: Any = (), *, seed: int = 0, trials: int = 60, tol: float = 1e-6
) -> Report:
    """Check ξ(y,x) ≥ σ/2·‖x − y‖² on points of Q, for the σ and the norm that a run would use."""
    check_effort(trials, tol)
    prox_function = as_prox_function(prox_function)
    plan = _plan(Simple(0.0), constraints, prox_function, variables_in(prox_function.expr))
    d = Function(plan.specification.prox_function)
    with np.errstate(all="ignore"):
        geometry = plan.geometry
    test = _Test(claims.strongly_convex(d, geometry, "sigma", tol), geometry, -1.0)
    subject = f"sigma = {geometry.sigma:.7g} in the {geometry.norm}-norm"
    return _Search(plan, d, seed).run(subject, [test], trials)


def _plan(term: Any, constraints: Any, prox_function: Any, leading: Any = ()) -> Plan:
    with np.errstate(all="ignore"), depth_limit():
        declaration = Declaration(term, constraints, prox_function, leading)
        plan = Plan(declaration, Choices(ClassicalGradient()), {})
    if plan.objective.sampled:
        raise ModelError(
            "A StochasticOracle gives a lower model only on average, so none can be verified. "
            "Verify an Oracle of the value and the exact gradient instead."
        )
    return plan


@dataclass(frozen=True)
class _Test:
    claim: Claim
    geometry: Geometry | None = None
    """If given, also search along the directions of extreme curvature in its norm."""
    sign: float = 1.0
    """1 for the largest curvature, −1 for the least."""
    relative: RelativeSearch | None = None
    """If given, also search for the largest curvature relative to d."""


def _with_model_tests(
    search: "_Search",
    subject: str,
    trials: int,
    tol: float,
    first: Sequence[_Test] = (),
    last: Sequence[_Test] = (),
) -> Report:
    plan, f = search.plan, search.f
    with np.errstate(all="ignore"):
        geometry = plan.geometry
    first = [*first, _Test(claims.model_below(f), geometry, -1.0)]
    if None in plan.split.constants:
        return search.run(subject, [*first, *last], trials)
    in_norm = _Test(claims.model_close(f, claims.in_norm(geometry), tol), geometry)
    if not plan.declaration.chose_prox:
        return search.run(subject, [*first, in_norm, *last], trials)
    search.d = d = Function(plan.specification.prox_function)
    claim = claims.model_close(f, claims.relative_to(d, geometry.sigma), tol)
    climber = RelativeSearch(f, d, plan.backend.solver, search.sampler.is_usable)
    report = search.run(subject, [*first, _Test(claim, geometry, 1.0, climber), *last], trials)
    prox = plan.declaration.prox_function
    if not prox.states_sigma:  # it claims nothing about a norm
        return replace(report, subject=f"{subject}, with L relative to d")
    if report.ok and search.run(subject, [in_norm], trials).counterexample:
        return replace(report, subject=f"{subject}, with L relative to d but not in its norm")
    return report


class _Unreadable(Exception):
    """The function under test raised an exception at a point."""

    def __init__(self, point: Array, error: Exception) -> None:
        self.point = point
        known = isinstance(error, ModelError)
        self.reason = str(error) if known else f"At y it raised {type(error).__name__}: {error}"


class _Search:
    """Looks for points at which a declared inequality fails."""

    def __init__(self, plan: Plan, f: Function, seed: int) -> None:
        self.plan, self.f, self.layout = plan, f, plan.layout
        self.sampler = Sampler(plan.specification, seed)
        self.sampler.is_usable = self._is_usable
        self.d: Function | None = None
        """If given, points stay where it has a gradient, as those of a run do."""

    def _is_usable(self, x: Array) -> bool:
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
        if not any(
            isinstance(term, Oracle | LowerModel) for _, term in self.plan.declaration.terms
        ):
            with suppress(ModelError, SubproblemError):
                yield self.plan.setting(None).centre.x
        yield from self.sampler.plain_points()

    def run(self, subject: str, tests: list[_Test], trials: int) -> Report:
        pairs: list[tuple[Array, Array]] = []
        with np.errstate(all="ignore"):
            try:
                pairs = self._pairs(trials)
                found = (self._worst_breach(test, pairs) for test in tests)
                error, counterexample = next(filter(None, found), (0.0, None))
            except _Unreadable as failure:
                inputs = {"y": self.layout.point(failure.point)}
                error, counterexample = np.inf, Counterexample(failure.reason, inputs)
        return Report(subject, error, len(pairs), trials, counterexample)

    def _pairs(self, trials: int) -> list[tuple[Array, Array]]:
        sampler = self.sampler
        centre = next(filter(self._is_usable, self._centres()), None)
        if centre is None:
            return []
        sampler.centre = centre
        moderate = [centre, *(sampler.point(spread) for spread in sampler.spreads(2))]
        for function in filter(None, (self.f, self.d)):
            function.typical = float(np.median([abs(function(x).model.value) for x in moderate]))
        return [(y, x) for y, x in sampler.pairs(trials) if not np.array_equal(x, y)]

    def _breach(self, claim: Claim, y: Array, x: Array) -> Breach | None:
        if not (self._is_usable(y) and self._is_usable(x)):
            return None
        try:
            return claim(y, x)
        except ModelError as error:  # from a point between the two
            return Breach(np.inf, str(error))

    def _candidates(
        self, test: _Test, pairs: list[tuple[Array, Array]]
    ) -> Iterator[tuple[Array, Array]]:
        yield from pairs
        for y, x in (
            pairs if test.geometry else ()
        ):  # over long steps, curvature hides a wrong slope
            middle = (x + y) / 2
            yield from ((middle, middle + step * (x - y)) for step in (-1e-3, 1e-3))
        for k, (y, x) in enumerate(pairs):
            if test.geometry and k % _CLIMB_EVERY < 2 and self._is_usable(y) and self._is_usable(x):
                climb = self.sampler.climb(self.f.bend, test.geometry, y, x, test.sign)
                yield from ((y, higher) for higher in climb)
                yield from test.relative.climb(y, x) if test.relative else ()

    def _worst_breach(
        self, test: _Test, pairs: list[tuple[Array, Array]]
    ) -> tuple[float, Counterexample] | None:
        tried = ((self._breach(test.claim, *pair), pair) for pair in self._candidates(test, pairs))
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

        simplifications: list[Callable[..., Array]] = [with_many_zeros, with_few_digits]
        for simplify in simplifications:
            simplify(np.concatenate([y, x]), still_fails)
        return Counterexample(breach.reason, {"y": self.layout.point(y), "x": self.layout.point(x)})

"""Checks a formula for a subproblem, or for a proximal operator, trial by trial."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from cvxunify.arrays import EPS, SOLVED_TO, Array
from cvxunify.autodiff.layout import Layout, Point
from cvxunify.autodiff.trees import describe, variables_in
from cvxunify.errors import ModelError
from cvxunify.lab.verify.complex_points import ComplexPoints
from cvxunify.lab.verify.coverage import Coverage
from cvxunify.lab.verify.reference import SOLVER_ERROR, Reference, Solved, Trial, Verdict
from cvxunify.lab.verify.report import Counterexample, Report
from cvxunify.lab.verify.shrinking import rounded, with_few_digits, with_many_zeros
from cvxunify.lab.verify.trials import Trials
from cvxunify.modeling.arguments import as_constraints, check_constant
from cvxunify.modeling.complex_data import has_complex
from cvxunify.modeling.prox_functions import Euclidean
from cvxunify.modeling.terms import Simple, Term
from cvxunify.standalone import Subproblem

_IN_SIGHT = 1e3  # times the constants of Q


def verify(
    candidate: Callable[[Point, float, float], Point],
    subproblem: Subproblem,
    *,
    seed: int = 0,
    trials: int = 60,
    tol: float = 1e-6,
) -> Report:
    """Check that `candidate(s, beta, weight)` minimises ⟨s,x⟩ + weight·Ψ(x) + beta·d(x) over Q.

    A conic solver and the answer's own duality gap judge it, whichever back end `subproblem` uses.
    `tol` is the error allowed, relative to the size of the input and the answer. It shrinks for a
    small Q far from the origin.
    """
    if not isinstance(subproblem, Subproblem):
        raise ModelError(
            f"verify needs a cvxunify.Subproblem, not {type(subproblem).__name__}. To check "
            "prox(v, step) against an expression, use verify_prox."
        )
    return _Check(candidate, subproblem, tol, is_prox=False).run(seed, trials)


def verify_prox(
    prox: Callable[[Point, float], Point],
    simple: Any = None,
    constraints: Any = (),
    *,
    seed: int = 0,
    trials: int = 60,
    tol: float = 1e-6,
) -> Report:
    """Check that `prox(v, step)` minimises step·simple(x) + ½‖x − v‖² under the constraints."""
    term = simple if isinstance(simple, Term) else Simple(0.0 if simple is None else simple)
    constraints = as_constraints(constraints)
    in_terms = (variable for _, each in term.weighted() for variable in each.variables())
    variables = variables_in(*in_terms, *constraints)
    if not variables:
        raise ModelError("verify_prox needs `simple` or `constraints` to contain a cp.Variable.")
    roots = [root for _, each in term.weighted() for root in each.roots()]
    if not has_complex([*roots, *constraints]):
        subproblem = Subproblem(Euclidean(variables), constraints, term, backend="generic")
        return _Check(prox, subproblem, tol, is_prox=True).run(seed, trials)
    points = ComplexPoints(variables)
    subproblem = Subproblem(
        Euclidean(points.real.variables), *points.restated(constraints, term), backend="generic"
    )
    penalty = " + ".join(describe(each.roots()[0]) for _, each in term.weighted())
    return _Check(prox, subproblem, tol, True, points, penalty).run(seed, trials)


def check_effort(trials: int, tol: float) -> None:
    if not isinstance(trials, Integral) or trials < 1:
        raise ModelError(f"trials must be a positive integer, not {trials!r}.")
    check_constant("tol", tol, may_be_zero=True)


class _Outcome(NamedTuple):
    trial: Trial
    solution: Array
    got: Any
    verdict: Verdict


@dataclass
class _Check:
    """Compares a user's formula with the reference, trial by trial."""

    function: Callable[..., Point]
    subproblem: Subproblem
    tol: float
    is_prox: bool
    as_complex: ComplexPoints | None = None
    penalty: str = ""
    """As the user wrote it, if it has been restated."""

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(f"The first argument must be a function {self._call}.")
        specification = self.subproblem._current().generic.specification
        self.layout: Layout = specification.compiler.layout
        compared = self.layout.indices(self.subproblem._declaration.geometric)
        self.reference = Reference(specification, compared)
        self.points = self.as_complex or self.layout

    @property
    def _call(self) -> str:
        return "prox(v, step)" if self.is_prox else "candidate(s, beta, weight)"

    def run(self, seed: int, trials: int) -> Report:
        check_effort(trials, self.tol)
        with np.errstate(all="ignore"):
            self.reference.check_not_empty()
            self.tol = max(self.tol * self.reference.relative_width(), min(self.tol, SOLVED_TO))
            inputs = islice(Trials(self.reference, seed, not self.is_prox), trials)
            outcomes = []
            for found in filter(None, (self._outcome(*each) for each in inputs)):
                outcomes.append(found)
                if found.verdict.fault and not self.reference.is_small:
                    break  # each conviction may cost a large conic solve
            failures = (each for each in outcomes if each.verdict.fault)
            failure = min(failures, key=_decades_from_1, default=None)
            counterexample = failure and self._counterexample(self._shrunk(failure))
            coverage = Coverage(self.reference.specification, self.penalty)
            unit = max([1.0, *self.reference.outside.sizes])
            for trial, solution, *_ in outcomes:
                # Far out, a solver's error would hide the difference between near and on.
                if (scale := self.reference.scale(trial, solution)) <= _IN_SIGHT * unit:
                    coverage.note(solution, scale)
        error = max((each.verdict.error for each in outcomes), default=0.0)
        return Report(self._call, error, len(outcomes), trials, counterexample, *coverage.listed())

    def _inputs(self, trial: Trial) -> dict[str, Any]:
        if self.is_prox:
            return {"v": self.points.point(0.0 - trial.s), "step": trial.weight}
        return {"s": self.points.point(trial.s), "beta": trial.beta, "weight": trial.weight}

    def _outcome(self, trial: Trial, solutions: Iterator[Solved]) -> _Outcome | None:
        """Without a solution, even an exception may be right: there may be no minimiser."""
        arguments, before = (list(self._inputs(trial).values()) for _ in range(2))
        try:
            got = self.function(*arguments)
        except Exception as error:
            got, detail = error, f"It raised {type(error).__name__}: {error}"
            answer: Array | Verdict = Verdict(np.inf, type(error).__name__, detail)
        else:
            if _same(arguments[0], before[0]):
                answer = self._read(got)
            else:
                answer = Verdict(np.inf, "changed input", "It changed its input.")
        if isinstance(answer, Verdict):
            first = next(solutions, None)
            return first and _Outcome(trial, first.x, got, answer)
        precision = _precision(got)
        verdict, solution = self.reference.verdict(trial, solutions, answer, self.tol, precision)
        # The function may reuse its buffer.
        return verdict and _Outcome(trial, solution, self.points.point(answer), verdict)

    def _read(self, got: Any) -> Array | Verdict:
        if got is None:
            return Verdict(np.inf, "shape", "It returned None, not a point of the right shape.")
        try:
            answer = self.points.flatten(got, "The answer", finite=False)
        except ModelError as error:
            return Verdict(np.inf, "shape", str(error))
        if not np.isfinite(answer).all():
            what = "NaN" if np.isnan(answer).any() else "infinite entries"
            return Verdict(np.inf, "not finite", f"The answer contains {what}.")
        return answer

    def _shrunk(self, worst: _Outcome) -> _Outcome:
        first = worst.verdict
        # Shrinking must not wear the error down to where the reference's own would show.
        floor = min(first.error / 2, 10 * SOLVER_ERROR)
        tried = 2 if self.reference.is_small else 1

        def still_fails(**changes: Any) -> bool:
            nonlocal worst
            trial = replace(worst.trial, **changes)
            found = self._outcome(trial, islice(self.reference.solutions(trial), tried))
            if found is None or found.verdict.fault != first.fault or found.verdict.error < floor:
                return False
            worst = found
            return True

        def fails_with_slope(s: Array) -> bool:
            return still_fails(s=self.layout.symmetrised(s))

        trial = worst.trial
        still_fails(s=trial.s / trial.beta, beta=1.0, weight=trial.weight / trial.beta)
        if not still_fails(weight=1.0):
            with_few_digits(np.array([worst.trial.weight]), lambda w: still_fails(weight=w.item()))
        with_few_digits(np.array([worst.trial.beta]), lambda b: still_fails(beta=b.item()))
        with_many_zeros(worst.trial.s, fails_with_slope)
        with_few_digits(worst.trial.s, fails_with_slope)
        with_many_zeros(worst.trial.s, fails_with_slope)
        return worst

    def _counterexample(self, outcome: _Outcome) -> Counterexample:
        trial, solution, got, verdict = outcome
        inputs, scale = self._inputs(trial), self.reference.scale(trial, solution)
        allowed = SOLVER_ERROR * scale
        if np.isfinite(verdict.error):
            allowed = min(allowed, verdict.error * scale / 2)
        # Rounded beside the scale, the reference's noise prints as 0.
        digits = 3 + int(np.log10(scale / allowed))
        expected = self.points.point(rounded(np.append(solution, scale), digits)[:-1])
        name, several = next(iter(inputs)), len(self.points.variables) > 1
        each = "[variable]" if several else ""
        lines = [f"got = {self._call}"]
        checks = [
            f"np.testing.assert_allclose(got{each}, expected{each}, rtol=0, atol={allowed:.1e})"
        ]
        if verdict.fault == "shape":
            checks.insert(0, f"assert np.shape(got{each}) == expected{each}.shape")
        if verdict.fault == "changed input":
            copied = f"{{key: {name}[key].copy() for key in {name}}}"
            lines.insert(0, f"before = {copied if several else name + '.copy()'}")
            checks = [f"np.testing.assert_array_equal({name}{each}, before{each})"]
        if several:
            checks = ["for variable in expected:", *(f"    {line}" for line in checks)]
        return Counterexample(verdict.detail, inputs, expected, got, (*lines, *checks))


def _decades_from_1(outcome: _Outcome) -> int:
    trial = outcome.trial
    return sum(int(abs(np.log10(each))) for each in (trial.size, trial.beta, trial.weight))


def _same(point: Point, other: Point) -> bool:
    if isinstance(other, Mapping):
        return len(point) == len(other) and all(_same(point.get(k), v) for k, v in other.items())
    return np.array_equal(point, other)


def _precision(point: Point) -> float:
    arrays = map(np.asarray, point.values() if isinstance(point, Mapping) else [point])
    return max([EPS, *(float(np.finfo(a.dtype).eps) for a in arrays if a.dtype.kind in "fc")])

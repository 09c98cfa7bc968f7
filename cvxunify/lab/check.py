"""The checking mode: the paper's inequalities, asserted on a live run."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from numbers import Integral
from time import perf_counter

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.layout import Point
from cvxunify.autodiff.trees import describe
from cvxunify.errors import ModelError, SubproblemError
from cvxunify.lab import inequalities as named
from cvxunify.lab.claims import claims_of, declared_L
from cvxunify.lab.inequalities import Audit, Violation
from cvxunify.methods.method import Method
from cvxunify.methods.setting import Setting, StepTolerance
from cvxunify.methods.step import Step
from cvxunify.modeling.arguments import check_constant
from cvxunify.options import AnyMethod, resolve
from cvxunify.planning.plan import Plan
from cvxunify.problem import Problem, require_problem
from cvxunify.process_state import quiet_arithmetic
from cvxunify.result import Result
from cvxunify.run.parts import Written
from cvxunify.solvers.smoothing import Smoothing

_ROUGHLY_FEASIBLE = 1e-6  # a solution may come from any solver, at its default accuracy
_UNITS_OF_NOISE = 1e4  # of an oracle's precision, which the inequalities sum over many steps
_TOLERANCES = {"closed_form": 1e-9, "generic": 1e-6}
_SAMPLE_DISTANCES = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
_PROPERTY_A = named.A_I, named.A_II, named.A_III
_RELATIONS = named.RELATION, *named.SUMS.values(), *named.BALLS
_IN_Q = "x̂_k lies in Q"
_ORDER = _IN_Q, named.STRONG_CONVEXITY, named.MODEL, named.MINIMISER, *_PROPERTY_A, *_RELATIONS

# The run's own refusals that disprove an assumption, known by their words. Any other propagates.
_DISPROOFS = {
    "lies above f": named.MODEL,
    "is too small": named.MODEL,
    "No step is short enough": named.MODEL,
    "scaling β decreases": "β_(k−1) ≤ β_k",
}


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport:
    """What `check` found. It is true if nothing failed."""

    method: str
    step: int | None
    """The first k at which something failed."""
    inequality: str | None
    """What failed, such as "(4)", "Property A (ii)" or "(R_k)"."""
    message: str
    counterexample: Point
    """The x at which it failed, if that is known."""
    checked: tuple[str, ...]
    notes: tuple[str, ...]
    """What was not checked, and why."""
    history: dict[str, Array]
    """After each step that passed: the "value" f(x̂_k), "oracle_calls" and "time". Given a solution,
    also the "guarantee", which by Lemma 3.4 that value cannot be worse than."""
    _sign: float
    _at_solution: float

    @property
    def ok(self) -> bool:
        return self.inequality is None

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if not self.ok:
            return f"{self.method}: {self.inequality} fails at step {self.step}.\n{self.message}"
        return "\n".join([f"{self.method}: ok. {self.message}", *self.notes])

    def _repr_html_(self) -> str:
        verdict, *rest = map(escape, repr(self).splitlines())
        return f"<p>{'<br>'.join([f'<b>{verdict}</b>', *rest])}</p>"


def check(
    problem: Problem,
    method: AnyMethod = "auto",
    *,
    steps: int = 100,
    solution: Point | Result = None,
    tol: float | None = None,
    backend: str = "auto",
    solver: str | None = None,
    step_tol: StepTolerance = None,
) -> CheckReport:
    """Run `method`, and test (4), Property A, (R_k), (33) and (44) at its iterates and in Q.

    With a `solution` x*, a point or a `Result`, it also tests the balls (41), (43), (50) and (52),
    and the report holds the paper's bound, for `plot`. `tol` is the allowance for noise, relative
    to the terms of each inequality: by default 1e-9 with closed forms and 1e-6 otherwise.
    The gaps that a `step_tol` leaves count towards C_k. The variables' values are left alone.
    """
    require_problem("check", problem)
    if not isinstance(steps, Integral) or steps < 1:
        raise ModelError(f"steps must be a positive integer, not {steps!r}.")
    check_constant("tol", tol)
    run, violation = _CheckedRun(problem, resolve(method), backend, solver, step_tol), None
    with quiet_arithmetic():
        try:
            run.follow(steps, solution.x if isinstance(solution, Result) else solution, tol)
        except Violation as found:
            violation = found
        except ModelError as error:
            disproved = [name for words, name in _DISPROOFS.items() if words in str(error)]
            if not disproved:
                raise
            violation = Violation(disproved[0], str(error))
    name = getattr(method, "__name__", type(method).__name__)
    return run.report(method if isinstance(method, str) else name, violation)


class _CheckedRun:
    """Steps a method, and tests the paper's inequalities after each step."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        backend: str,
        solver: str | None,
        step_tol: StepTolerance,
    ) -> None:
        self.problem, self.declaration, self.method = problem, problem._declaration, method
        self.choices = method, backend, solver, step_tol
        self.rows: list[tuple[float, float, float, float]] = []
        self.checked: set[str] = set()
        self.notes: list[str] = []
        self.at_solution = np.nan

    def follow(self, steps: int, solution: Point, tol: float | None) -> None:
        plan, setting, stream = self.problem._steps(*self.choices)
        if setting.objective.sampled:
            raise ModelError(
                "With a StochasticOracle the paper's inequalities hold only on average, so one run "
                "cannot be checked. Check the problem with an Oracle of the exact gradient."
            )
        # A plan of its own, so that the run's conic solver is not disturbed in its warm starts.
        samples = list(_samples(self.problem._steps(*self.choices)[1]))
        if solution is not None:
            samples.append(self.declaration.layout.flatten(solution, "The solution"))
            violation, culprit = plan.specification.feasible.worst_violation(samples[-1])
            if violation > _ROUGHLY_FEASIBLE:
                raise ModelError(
                    f"The solution is outside Q: it violates {describe(culprit)}. Pass the Result "
                    "of a solve, or leave it out."
                )
        tol = tol or _TOLERANCES["generic" if plan.backend.dual else plan.backend.name]
        audit, seconds = None, 0.0
        for _ in range(steps):
            began = perf_counter()
            if (step := next(stream, None)) is None:  # a generator of the user's may end
                break
            seconds += perf_counter() - began
            if isinstance(self.method, Written):
                self._check_answer(plan, step.x_hat[: plan.layout.size])
            if audit is None or step.psi.centre is not audit.centre:
                audit = self._audit(setting, step, samples, tol, audit)
            # An oracle's precision is known only once it has answered.
            precision = max(part.precision for part in setting.objective.parts)
            audit.tol = max(tol, _UNITS_OF_NOISE * precision)
            answer = audit.observe(step)
            guarantee = np.nan
            if solution is not None:
                optimum = audit.samples[-1]
                self.at_solution = optimum.f
                audit.check_ball(step, answer, optimum)
                guarantee = audit.guarantee(step, optimum)
            self.checked |= audit.checked
            self.rows.append((answer.f, guarantee, setting.objective.calls[0], seconds))

    def _check_answer(self, plan: Plan, x: Array) -> None:
        """The library's own methods answer with averages of points of Q."""
        violation, culprit = plan.specification.feasible.worst_violation(x)
        if violation > _ROUGHLY_FEASIBLE:
            raise Violation(_IN_Q, f"The answer violates {describe(culprit)}.", x)
        self.checked.add(_IN_Q)

    def _audit(
        self, setting: Setting, first: Step, samples: list[Array], tol: float, earlier: Audit | None
    ) -> Audit:
        declaration = self.declaration
        claims = earlier.claims if earlier else claims_of(self.method, setting, first)
        if earlier:
            self.notes.append("The run restarted: each stretch was checked as a run of its own.")
        if claims.why_no_relation:
            skipped = named.RELATION if claims.family else f"Property A and {named.RELATION}"
            self.notes.append(f"Not checked: {skipped}, since {claims.why_no_relation}.")
        if claims.family == "A" or declared_L(setting, first) is None:
            reason = "Method A does not need it" if claims.family == "A" else "no L is declared"
            self.notes.append(f"Not checked: the upper bound in (4), since {reason}.")
        if any(isinstance(part, Smoothing) for part in setting.objective.parts):
            self.notes.append("f stands for the smoothed objective, on which the method runs.")
        prox = declaration.prox_function
        has_sigma = prox.states_sigma or claims.needs_sigma
        entries = declaration.layout.indices(declaration.geometric) if has_sigma else None
        return Audit(setting, claims, first, samples, tol, entries)

    def report(self, name: str, violation: Violation | None) -> CheckReport:
        sign, layout = self.declaration.sign, self.declaration.layout
        value, guarantee, calls, seconds = np.array(self.rows).reshape(-1, 4).T.copy()
        history = {"value": sign * value, "oracle_calls": calls, "time": seconds}
        if np.isfinite(guarantee).any():
            history["guarantee"] = sign * guarantee
        checked = tuple(each for each in _ORDER if each in self.checked)
        found = checked, tuple(dict.fromkeys(self.notes)), history, sign, sign * self.at_solution
        if violation is None:
            message = f"Held for {len(value)} steps: {', '.join(checked)}."
            return CheckReport(name, None, None, message, None, *found)
        point = None if violation.x is None else layout.point(violation.x)
        return CheckReport(name, len(value), violation.inequality, violation.message, point, *found)


def _samples(setting: Setting) -> Iterator[Array]:
    """Points of Q near and far: mirror steps from the start, in opposite random directions."""
    mirror, generator = setting.centre.mirror, np.random.default_rng(0)
    for distance in _SAMPLE_DISTANCES:
        push = distance * (largest(mirror) or 1.0) * generator.standard_normal(len(mirror))
        for slope in (push - mirror, -push - mirror):
            try:
                yield setting.solver.argmin(slope, 1.0, 0.0).z
            except SubproblemError:  # a d that grows slowly has no minimiser for some slopes
                continue

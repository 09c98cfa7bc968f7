"""The ways to an answer, and the order in which a solve tries them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from sys import maxsize
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, Array
from cvxunify.errors import EmptySet, ModelError, SubproblemError
from cvxunify.methods.curvature import StepCollapsed
from cvxunify.methods.objective import Duals
from cvxunify.methods.setting import Centre, Setting
from cvxunify.methods.step import OutsideDomain, Step
from cvxunify.modeling.declaration import depth_limit
from cvxunify.options import STEPS_AFTER_WHOLE, STEPS_OF_AUTO, STEPS_OTHERWISE, Options
from cvxunify.planning.plan import Plan
from cvxunify.planning.relaxation import relaxation_of, relaxation_to
from cvxunify.planning.start import NoInterior
from cvxunify.planning.whole import WholeProblem, idle_incumbent, whole_of
from cvxunify.proof.statement import Proposal, Stage
from cvxunify.proof.status import Status
from cvxunify.proof.tolerance import FEASIBLE
from cvxunify.proof.verdict import Verdict, verdict
from cvxunify.result import State
from cvxunify.run.auxiliary import Auxiliary, Space
from cvxunify.run.divergence import conclude_unattained
from cvxunify.run.driver import Attempt, Reason, Run, Setback, Steps
from cvxunify.run.monitor import Monitor
from cvxunify.run.parts import Written, steps_of
from cvxunify.solvers.auto import Auto
from cvxunify.solvers.goals import AnyPoint
from cvxunify.solvers.incumbent import STEPS, Incumbent
from cvxunify.solvers.proposals import SOLVED, Candidate
from cvxunify.solvers.refinement import Refinement
from cvxunify.subproblem.program.posed import Posed

_OF_TOL = 1e-2  # the gap of an exact step, so that it cannot hold the run up
_SOLVES_AFTER_AN_ANSWER = 3  # that is near enough to be called converged, or of moved rows
_SAME_VALUE = 1e-4  # relative; at a degenerate optimum, solvers agree to their tolerance's root
_UNPROVEN = "several solves agree on the value, but no multipliers prove it"
SEEMS_EMPTY = "a conic solver finds the problem infeasible, but no certificate of that holds"


@dataclass(frozen=True)
class Task:
    """What every attempt on one plan shares."""

    plan: Plan
    options: Options
    run: Run
    x0: Array | None
    warm: Array | None
    whole: WholeProblem | None
    note: str = ""
    """What the result has to say of an answer to this plan."""
    known: Array | None = None
    """A point of Q."""

    @staticmethod
    def of(plan: Plan, options: Options, run: Run, x0: Array | None, warm: Array | None) -> "Task":
        plan.backend.generic.set_deadline(run.deadline)
        return Task(plan, options, run, x0, warm, whole_of(plan, options.tolerance, run.log))

    def relaxation(self) -> "Task | None":
        """With the rows moved a little, if no attempt has found a point and that may give one."""
        done, plan = self.run.attempts, self.plan
        ended = done[-1].incumbent and done[-1].incumbent.verdict
        if self.note or plan.choices.method.split != "auto" or any(a.has_point for a in done):
            return None
        if ended and ended.status is not Status.INFEASIBLE:
            return None
        with depth_limit():
            last, refutation = done[-1], ended.constraint_duals() if ended else None
            x = last.refinement.near_miss if isinstance(last, Whole) and last.incumbent else None
            found = None if x is None or ended else relaxation_to(plan, x)
            if (found := found or relaxation_of(plan, refutation)) is None:
                return None
            relaxed = Plan(found.declaration, plan.choices, {})
            task = Task.of(relaxed, self.options, self.run, self.x0, self.warm)
            return replace(task, note=found.note, known=found.point)


def attempts(task: Task) -> Iterator[Attempt]:
    """Each is chosen by the reason for which the one before has given way."""
    whole, run = task.whole, task.run
    with depth_limit():
        goes_first = run.max_iter != 0 and whole and whole.reason_to_go_first()
    attempt: Attempt | None = Whole(task) if goes_first else FirstOrder(task)
    solved: Whole | None = None
    while attempt is not None:
        yield attempt
        solved = attempt if isinstance(attempt, Whole) else solved
        setback = attempt.reason.setback if attempt.reason and not attempt.is_decided else None
        if isinstance(attempt, Whole | Feasibility) and (relaxed := task.relaxation()):
            yield from attempts(relaxed)
            return
        has_failed = any(each.reason and each.reason.error for each in run.attempts)
        attempt = _successor(task, attempt, setback, solved, has_failed)


def _successor(
    task: Task, last: Attempt, setback: Setback | None, solved: "Whole | None", has_failed: bool
) -> Attempt | None:
    plan, whole = task.plan, task.whole
    is_automatic = plan.choices.method.split == "auto"
    if last is solved and setback is Setback.EXHAUSTED and not (has_failed or task.note):
        return FirstOrder(task, solved)
    if setback is Setback.NO_INTERIOR and is_automatic and last.plan is plan:
        with depth_limit():
            return FirstOrder(replace(task, plan=plan.with_all_simple()), solved)
    if setback is Setback.EMPTY_SUBPROBLEM:
        return Feasibility(task)
    lacks_steps = setback in (Setback.NO_QUICK_START, Setback.NO_STEP)
    may_switch = solved is None and is_automatic and plan.may_choose_d
    return Whole(task) if lacks_steps and may_switch and whole and whole.is_affordable else None


class OnTask(Attempt):
    def __init__(self, task: Task) -> None:
        self.task, self.plan, self.note = task, task.plan, ""

    @property
    def route(self) -> str:
        return self.incumbent.best.route if self.incumbent else STEPS

    @property
    def duals(self) -> Duals:
        """Those of the best cut, which hold each Saddle's u."""
        return {}

    def final_verdict(self) -> Verdict:
        best = self.incumbent
        if best is None:
            return verdict(self.plan.statement, Proposal(), self.task.options.tolerance)
        if best.verdict is None and self.task.run.limit is None:
            # The user's code may be what has ended the run, and fail again.
            with suppress(Exception):
                return best.ask_verdict()
        return best.verdict or best.ask_verdict()


class Whole(OnTask):
    """The routes for the whole problem. Each of their solves counts as a step."""

    name = "the whole problem"

    def steps(self) -> Steps:
        task, whole = self.task, self.task.whole
        assert whole is not None
        if task.x0 is not None:
            self.plan.check_start(task.x0)
        self.incumbent = best = idle_incumbent(self.plan, task.options.tolerance)
        self.refinement = refinement = whole.refinement(best)
        for x in (task.x0, task.known):
            if x is not None:
                best.consider(x, centred=x is task.known)
        left, idle, before = _SOLVES_AFTER_AN_ANSWER, 0, (np.inf, np.inf)
        for _ in islice(whole.passes(refinement, best), task.run.steps_left(maxsize)):
            yield None, np.nan
            has_near_miss = refinement.near_miss is not None and not best.has_point
            left -= 2 if has_near_miss else bool(task.note) or best.looks_near()
            if refinement.final:
                idle = idle + 1 if self._only_confirms(refinement.final, *before) else 0
                before = best.value, best.gap
            if left < 0 or idle >= _SOLVES_AFTER_AN_ANSWER:
                break
        if refinement.seems_empty and not best.has_point and not best.verdict:
            self.note = SEEMS_EMPTY
            return Reason(Setback.SEEMS_EMPTY, SEEMS_EMPTY)
        if best.gap < np.inf and not best.verdict and task.run.steps_left(1):
            stage = Stage.EXHAUSTED if self.plan.repair.is_well_scaled else Stage.STALLED
            if not best.conclude(stage) and self.plan.backend.obstacle:
                conclude_unattained(best, best.x, EPS)
        if idle >= _SOLVES_AFTER_AN_ANSWER and not best.verdict:
            self.note, task.run.limit = _UNPROVEN, Status.STOPPED
        return Reason(Setback.EXHAUSTED, "no route has led to a proof")

    def _only_confirms(self, candidate: Candidate, value: float, gap: float) -> bool:
        """Whether it has the value that was known before, and has left the gap as it was. In odd
        units, solvers may all be misled alike."""
        best, posed = self.incumbent, self.refinement.posed
        if best is None or candidate.claim != SOLVED or best.gap < gap / 2:
            return False
        own = posed.program.value(candidate.point) + posed.constant
        is_same = abs(own - value) <= _SAME_VALUE * abs(value + best.offset) < np.inf
        return is_same and self.plan.repair.is_well_scaled

    @property
    def obstacle(self) -> str | None:
        backend = self.plan.backend
        why = backend.obstacle or ("Q has coupling rows" if backend.iterative else None)
        return why if self.is_decided and self.plan.declaration.has_parameters else None

    @property
    def route(self) -> str:
        return self.refinement.route if self.incumbent else STEPS

    def state(self, step: Step | None, k: int) -> State | None:
        if self.incumbent is None or not self.has_point:
            return None
        x = self.plan.layout.point(self.incumbent.point, writeable=False)
        return State(k, x, x, x, np.nan, np.nan, np.nan, np.nan)


class Feasibility(OnTask):
    """After a subproblem has had no point: a certificate for Q itself. It takes no steps."""

    name = "a certificate that Q is empty"

    def steps(self) -> Steps:
        yield from ()
        self.incumbent = best = idle_incumbent(self.plan, self.task.options.tolerance)
        if (lowered := self.plan.statement.constraints) is not None:
            posed = Posed(lowered, deadline=self.task.run.deadline, log=self.task.run.log)
            (refinement := Refinement(posed, AnyPoint(posed, FEASIBLE))).run()
            best.conclude(farkas=refinement.farkas)
        return Reason(Setback.SEEMS_EMPTY, "none holds")


class FirstOrder(OnTask):
    """The method's own steps."""

    name = "first-order steps"

    def __init__(self, task: Task, solved: Whole | None = None) -> None:
        super().__init__(task)
        self.solved = solved
        self.monitor: Monitor | None = None

    def steps(self) -> Steps:
        try:
            with depth_limit():
                centre = self._start()
            if centre is None:
                return Reason(Setback.NO_QUICK_START, "finding a start would cost a whole solve")
            setting = self._setting(centre)
            follow = self._sampled if setting.objective.sampled else self._watched
            yield from follow(setting)
            self.close()
        except NoInterior as error:
            return Reason(Setback.NO_INTERIOR, "Q has no point inside the domain of f", error)
        except StepCollapsed as error:
            if self.monitor is not None:
                self.monitor.solve_whole_problem()
            return Reason(Setback.EXHAUSTED, "no step is short enough", error)
        except SubproblemError as error:
            is_empty = isinstance(error, EmptySet) and not self.has_point
            setback = Setback.EMPTY_SUBPROBLEM if is_empty else Setback.NO_STEP
            return Reason(setback, str(error), error)
        why = self.monitor and self.monitor.reason_to_stop
        return Reason(Setback.EXHAUSTED, why or "they have reached their limit")

    def _start(self) -> Centre | None:
        """None if the whole problem, which needs no start, should be tried before a search."""
        plan, task, whole = self.plan, self.task, self.task.whole
        if centre := plan.quick_start(task.x0, self._warm()):
            return centre
        if self.solved is None and whole and whole.may_go_first and whole.is_affordable:
            return None
        return plan.searched_start()

    def _warm(self) -> Array | None:
        earlier = None if self.solved is None else self.solved.incumbent
        return self.task.warm if earlier is None else earlier.x if earlier.has_point else None

    def _setting(self, centre: Centre) -> Setting:
        options, tolerance = self.task.options, self.task.options.tolerance
        setting = replace(
            self.plan.setting_at(centre),
            tracks_psi=options.callback is not None,
            accuracy=lambda size: tolerance.absolute or tolerance.relative * abs(size),
        )
        if (dual := self.plan.backend.dual) and tolerance.relative:
            dual.exact_gap = min(dual.exact_gap, _OF_TOL * tolerance.relative)
        asked = replace(tolerance, start=centre.x)
        self.incumbent = Incumbent(setting, asked, self.plan.statement, self.plan.repair)
        self.incumbent.trusts &= not isinstance(self.plan.choices.method, Written)
        return setting

    def _sampled(self, setting: Setting) -> Iterator[tuple[Step, float]]:
        """Sampled subgradients prove nothing, so only a limit or the user ends them."""
        best, steps = self.incumbent, guarded(steps_of(self.plan, setting))
        assert best is not None
        best.offer(best.start, setting)
        for step in islice(steps, self.task.run.steps_left(STEPS_OTHERWISE)):
            yield step, best.offer(step.x_hat, setting, averaged=True)

    def _watched(self, setting: Setting) -> Iterator[tuple[Step, float]]:
        plan, method, task = self.plan, self.plan.choices.method, self.task
        assert self.incumbent is not None
        automatic = isinstance(method, Auto)
        may_switch = automatic and plan.declaration.argmin is None
        self.monitor = monitor = Monitor(self.incumbent, plan, task.whole, may_switch, task.run.log)
        if self.solved is not None and self.solved.incumbent is not None:
            monitor.fallbacks.inherit(self.solved.incumbent, self.solved.refinement.route)
        is_costly = plan.backend.obstacle or plan.backend.iterative
        quick = automatic and plan.split.smooth and not is_costly
        limit = STEPS_OF_AUTO if quick else STEPS_AFTER_WHOLE if self.solved else STEPS_OTHERWISE
        if isinstance(method, Auto):
            steps = method.steps(setting, monitor)
        else:
            steps = steps_of(plan, setting)
        left = task.run.steps_left(limit)
        for step in islice(guarded(steps), left):
            left -= 1
            yield step, monitor.observe(step)
            if monitor.reason_to_stop:
                return
        if left > 0 and isinstance(method, Written):
            task.run.limit = Status.STOPPED

    def close(self) -> None:
        if self.monitor is not None:
            self.monitor.close()

    def final_verdict(self) -> Verdict:
        if self.monitor is not None:
            self.monitor.count_last_step()
            self.note, last = self.monitor.note, self.monitor.last
            size, is_written = self.plan.layout.size, isinstance(self.plan.choices.method, Written)
            if last and is_written and self.plan.repair.residuals(last.x_hat[:size]) is None:
                self.note = "the method's last answer lies outside Q, and so does not count"
        return super().final_verdict()

    @property
    def duals(self) -> Duals:
        """Those of a cut that has closed the gap; failing that, the run's weighted average."""
        best, prover = self.incumbent, self.monitor and self.monitor.prover
        certified = best and best.certified.duals
        if certified and best and best.verdict:
            return certified
        average = prover.average() if prover else None
        return (average.duals if average else None) or certified or {}

    def state(self, step: Step | None, k: int) -> State | None:
        return None if step is None else state_of(step, k, self.plan)


def state_of(step: Step, k: int, plan: Plan) -> State:
    psi, layout, whole = step.psi, plan.layout, step.psi.setting.whole
    x, z, x_hat = (
        layout.point(whole(p, layout.size), writeable=False) for p in (step.x, step.z, step.x_hat)
    )
    held = dict(zip(psi.pieces, psi.multipliers, strict=False)) if plan.split.saddles else {}
    duals: dict[Any, Array] = {}
    for saddle in plan.split.saddles:
        duals |= saddle.in_step(step.model, held)
    numbers = step.weight, psi.scaling, step.total_weight, psi.minimum, psi.gap
    is_whole = psi.setting.columns is None and step.z_in_set  # which FISTA's z is not
    function = Auxiliary(psi, Space(plan, psi.setting)) if is_whole else None
    return State(k, x, z, x_hat, *numbers, duals, function)


def guarded(steps: Iterator[Step]) -> Iterator[Step]:
    """The same steps, with errors that make sense to a user."""
    k = 0
    try:
        for step in steps:
            yield step
            k += 1
    except SubproblemError as error:
        error.args = (f"At step {k}: {error}",)
        raise
    except OutsideDomain:
        raise ModelError(
            f"Step {k} has left the domain of f, or overflowed, and fixed weights cannot shorten "
            "it. Use smaller weights or an adaptive method, or add the domain to the constraints."
        ) from None

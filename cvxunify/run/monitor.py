"""Watches a stream of steps, and asks at intervals: is it running off, is its gap closed, has it
stalled, and what should be tried next?"""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Model
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.planning.plan import Plan
from cvxunify.planning.whole import WholeProblem
from cvxunify.proof.statement import Stage
from cvxunify.proof.status import Status
from cvxunify.proof.tolerance import ZERO_WHILE_MOVING
from cvxunify.run.bounds import Bounds
from cvxunify.run.check import Check
from cvxunify.run.divergence import Divergence, conclude_unattained, nears_an_infimum
from cvxunify.run.fallbacks import Fallbacks
from cvxunify.run.noise_level import NoiseLevel
from cvxunify.run.prover import Prover
from cvxunify.run.stall import Stall, estimated_gap
from cvxunify.solvers.auto import sharpen
from cvxunify.solvers.incumbent import Incumbent
from cvxunify.solvers.proposals import Log

AT_ROUNDING = "rounding in f is as large as the gap. Move the origin nearer to the answer"
NO_BOUND = "the steps have stalled, and no bound closes the gap. A box or a radius may give one"
_LONGEST_INTERVAL = 10


class Monitor:
    """Spaces its checks so that they cost a fraction of the steps."""

    def __init__(
        self,
        incumbent: Incumbent,
        plan: Plan,
        whole: WholeProblem | None,
        automatic: bool,
        log: Log,
    ) -> None:
        """An `automatic` run may count points that its method did not make, and unless someone
        watches, it evaluates its own only at checks."""
        self.incumbent, self.automatic, self.log = incumbent, automatic, log
        self.setting = setting = incumbent.setting
        incumbent.start_value = incumbent.offer(incumbent.start, setting)
        self.prover = Prover(Bounds(plan, incumbent.asked), incumbent)
        self.k = -1
        self.last: Step | None = None
        self._x_hat_value = np.nan
        # A user's oracle may fail at any call, so its points are counted at once.
        self._thorough = setting.tracks_psi or not automatic or plan.runs_user_code
        # With restarts and exact Euclidean steps, the newest model gives the better bound.
        is_euclidean = setting.closed and setting.geometry.is_quadratic
        exact = is_euclidean and not setting.objective.approximate
        self.averages = not (automatic and exact and setting.smooth)
        self._next_check = self._next_full_check = self._next_effort = self._next_look_ahead = 0
        self._shortest_wait = 5 if setting.closed else 1  # beside cheap steps, a check is expensive
        self.fallbacks = Fallbacks(self.prover, plan, whole, automatic, log)
        self.stall = Stall(incumbent, whole is not None)
        self.divergence = Divergence(self.fallbacks)
        self.noise_level = NoiseLevel(incumbent)
        self.note = ""
        """What the verdict alone does not say."""
        self.reason_to_stop = ""
        """Why more steps would be of no use, though there is no verdict."""
        self._value_at_check = self._estimate_at_effort = np.inf

    def observe(self, step: Step) -> float:
        """Returns f(x̂_k), which is up to date unless the run is automatic."""
        self.k += 1
        self.last, setting = step, step.psi.setting
        due, self.fallbacks.z = self.k >= self._next_check, step.psi.z
        if step.step_size is None:
            self.incumbent.offer(step.x, setting, step.model.value)
            due = due or not step.model.slope.any()
        if due or self._thorough:
            self._offer(step)
        if due:
            self._next_check = self.k + min(1 + self.k // 4, _LONGEST_INTERVAL)
        if setting.columns is None:  # a working set's models say nothing of the other entries
            if self.averages:
                held = dict(zip(step.psi.pieces, step.psi.multipliers, strict=False))
                self.prover.observe(step.model, held, step.weight, step.weight == step.total_weight)
            if due:
                self.check(setting, step.x, step.model, step.step_size)
        return self._x_hat_value

    def _offer(self, step: Step) -> None:
        averaged, setting = step.z is not step.x_hat, step.psi.setting
        self._x_hat_value = self.incumbent.offer(step.x_hat, setting, step.value, averaged)
        if step.z_in_set and averaged:
            self.incumbent.offer(step.z, setting)

    def check_soon(self) -> None:
        self._next_check = self._next_full_check = self.k + 1

    def check(
        self, setting: Setting, x: Array, model: Model, step_size: float | None, full: bool = False
    ) -> None:
        """Look at the run, given the model at the lifted point x."""
        best = self.incumbent
        fall, self._value_at_check = self._value_at_check - best.value, best.value
        check = Check(self.k, setting, x, model, step_size, fall)
        slowing, scheduled = self.stall.is_slowing(check), self.k >= self._next_full_check
        if not (slowing or scheduled or full or self._thorough):
            return
        self.prover.by_formulas(x, model, everything=scheduled or self._thorough)
        if scheduled:
            self._next_full_check = max(int(1.5 * self.k) + 1, self.k + self._shortest_wait)
            self.fallbacks.scheduled(check)
        self.stall.gaps.note(best.gap, self.k)
        self.divergence.test(check)
        if self._is_proven(hurried=not scheduled or self.fallbacks.solved is None):
            return
        if self.k >= self._next_look_ahead and nears_an_infimum(best, model.y):
            self._next_look_ahead = 2 * self.k
            self.fallbacks.attempt(self.fallbacks.zeros(), hurried=False)
            if not self._is_proven(hurried=False):
                conclude_unattained(best, model.y)
        elif note := self.noise_level.reached(check):
            verdict = best.verdict if self._conclude(Stage.STALLED) else None
            self.note = note if verdict and verdict.status is Status.CONVERGED else ""
        elif slowing and self.stall.can_be_judged(check):
            self._on_slowing(check)

    def _is_proven(self, stage: Stage = Stage.MOVING, hurried: bool = True) -> bool:
        best = self.incumbent
        is_due = not best.verdict and best.looks_optimal(stage, hurried)
        if is_due and not self._conclude(stage, only_proven=True):
            self.log("the verdict", f"it finds a gap of {best.gap:.1e}, where the run saw none")
        return best.verdict is not None

    def _conclude(self, stage: Stage, only_proven: bool = False) -> bool:
        if self.automatic:
            sharpen(self.incumbent, self.last)
        return self.incumbent.conclude(stage, only_proven)

    def try_newton(self, lifted: Array) -> None:
        self.fallbacks.attempt(self.fallbacks.newton(lifted))

    def _on_slowing(self, check: Check) -> None:
        best, estimate = self.incumbent, estimated_gap(self.incumbent, check)
        tolerance = best.tolerance(Stage.STALLED)
        stalled = self.stall.reached(check, estimate, tolerance)
        if stalled and self.k >= self._next_effort:
            self._next_effort = 2 * self.k
        elif stalled or estimate > min(tolerance, self._estimate_at_effort / 30):
            return
        self._estimate_at_effort = estimate or -1.0
        stage = Stage.STALLED if stalled else Stage.MOVING
        for _ in range(2):  # once more if the verdict has turned down what the first has found
            self.fallbacks.on_slowing(check, stalled or self.k - self.stall.gaps.since > 5, stalled)
            self.divergence.test(check)
            if not best.looks_optimal(stage, hurried=False) or self._is_proven(stage, False):
                break
            best.estimates_to_ignore += 2
        if not stalled or best.verdict:
            return
        is_near = best.statement.is_black_box or best.looks_near()
        # The verdict charges rounding at the answer, where it may be less than the run has allowed.
        if (is_near or best.gap < np.inf) and self._conclude(stage, only_proven=not is_near):
            self.note = ""
        elif is_near and best.gap <= best.rounding(ZERO_WHILE_MOVING):
            self.reason_to_stop = self.note = AT_ROUNDING
        elif self.stall.is_final(self.k):
            self.reason_to_stop = self.note = NO_BOUND

    def close(self) -> None:
        """A run that ends early still gets the best bound that its last step supports."""
        step, best = self.last, self.incumbent
        if step is None or best.verdict:
            return
        self._offer(step)
        x = step.x if step.psi.setting.columns is None else best.point
        model = step.model if x is step.x else self.setting.objective.model(x)
        best.estimates_to_ignore = 0
        self.prover.by_formulas(x, model, everything=True)
        check, fallbacks = Check(self.k, self.setting, x, model, None, 0.0), self.fallbacks
        fallbacks.attempt(*fallbacks.step_multipliers(check), fallbacks.conic_bound(check))
        self._is_proven()

    def solve_whole_problem(self) -> None:
        """When no step can be taken, a solve of the whole may settle the problem all the same."""
        self.fallbacks.attempt(self.fallbacks.whole_problem())
        self._is_proven()

    def count_last_step(self) -> None:
        """After an interruption: count the last answer, whose value is already known."""
        step = self.last
        if step is not None and self.incumbent.verdict is None and not self._thorough:
            self.incumbent.offer(step.x_hat, step.psi.setting, step.value, averaged=True)

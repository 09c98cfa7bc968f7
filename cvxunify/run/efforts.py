"""What to try next, when a run's own lower models do not prove it."""

from cvxunify.arrays import Array
from cvxunify.auto.newton import newton_step
from cvxunify.proof.prover import Prover
from cvxunify.run.check import Check

_SLOW_AFTER = 200  # steps; most runs that end well have ended by then


class Efforts:
    def __init__(self, prover: Prover, automatic: bool) -> None:
        """An `automatic` run may count points that its method did not make."""
        self.prover, self.record, self.automatic = prover, prover.record, automatic

    def scheduled(self, check: Check) -> None:
        setting, record, prover = check.setting, self.record, self.prover
        # With all of f in a conic subproblem, the whole problem costs no more than a step.
        if self.automatic and setting.objective.is_linear and setting.closed is None:
            self.last_resort()
        # Beside closed-form steps a conic solve is dear, so there it waits for signs of rest.
        patient = setting.closed is not None and check.step_size is not None
        if not (patient or prover.has_formula or record.is_optimal()):
            prover.by_conic_solves(check.model)
        # A barrier as d only creeps towards an optimum on the edge of Q; a Newton step gets there.
        if self.automatic and check.k > _SLOW_AFTER and not setting.geometry.is_quadratic:
            self.newton(record.point)
        struggling = check.k > _SLOW_AFTER * (10 if setting.closed else 2) and record.asked.relative
        if struggling and self.automatic and setting.left_to_library:
            self.last_resort()

    def newton(self, lifted: Array) -> None:
        closed, objective = self.prover.bounder.closed, self.prover.objective
        if closed is None or not objective.has_hessian:
            return
        step = newton_step(objective, closed, lifted, objective.model(lifted).slope)
        if step is not None:
            self.prover.by_level_cut(step.start, step.point, step.free)
            if self.automatic:
                self.record.offer(step.point, self.record.setting)

    def last_resort(self) -> None:
        """A conic solve of a small problem bounds it, and may supply the point if the user chose
        nothing that the point would misrepresent."""
        setting = self.record.setting
        whole = None if self.record.is_optimal() else self.prover.by_whole_solve()
        if whole and whole.point is not None and self.automatic and setting.left_to_library:
            self.record.offer(setting.objective.lift(whole.point), setting, averaged=True)

"""Lower bounds on the optimal value from the run's own lower models: the minimum of a cut plus Ψ
over Q. A closed form only estimates that. The multipliers that prove it are found when a verdict
is asked for.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxunify.arrays import Array, Numbers, largest
from cvxunify.autodiff.operators import Select
from cvxunify.autodiff.parts import Loss
from cvxunify.errors import ModelError, OutOfTime
from cvxunify.methods.objective import Cut, Duals, Model
from cvxunify.methods.setting import ClosedSolver, Setting
from cvxunify.modeling.lower_models.oracle import UNITS_OF_NOISE
from cvxunify.planning.plan import Plan
from cvxunify.proof.certificates import certify
from cvxunify.proof.minorants import minorant_of
from cvxunify.proof.statement import Cuts, Multipliers
from cvxunify.proof.tolerance import ROUNDING, Tolerance
from cvxunify.solvers.balancing import Balance, Minimiser
from cvxunify.solvers.dual_recovery import absorbed, suggested
from cvxunify.solvers.incumbent import Bound
from cvxunify.subproblem.choice import closed_or_reason
from cvxunify.subproblem.closed.normal_form import NoClosedForm
from cvxunify.subproblem.closed.recognise import recognise
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.given import Given
from cvxunify.subproblem.program.lowered import KnownRows, Lowered
from cvxunify.subproblem.program.posed import Posed
from cvxunify.subproblem.program.recovery import (
    by_conic_solver,
    linear_minimiser,
    minimising_multipliers,
)

_SHRINKS = (1e-8, 1e-7, 1e-5, 1e-3)  # each costs the bound that fraction of its size
_FIRST_RADIUS = 1e-4  # of an entry: where a smooth f leaves its tangent by about the tolerance
MAX_PROBED_ENTRIES = 120
_CONIC_BOUND_UP_TO = 20_000  # entries of x; beyond, a conic solve would dwarf a closed-form run
_LONG_STEP = 1e6  # times the inverse curvature
_SPOT_STEP, _PLAIN_SHORTFALL = 1e-3, 1e-6  # of x and of the slopes, in the spot check of a mu


class RunningAverage:
    """A weighted average of cuts, and of their multipliers."""

    def __init__(self) -> None:
        self.weight = self._constant = 0.0
        self._slope: Numbers = 0.0
        self._duals: dict[Hashable, Any] = {}

    def add(self, cut: Cut, weight: float) -> None:
        self.weight += weight
        self._constant += weight * cut.constant
        self._slope += weight * cut.slope
        for function, u in (cut.duals or {}).items():
            if function in self._duals:
                self._duals[function] += weight * u
            else:
                self._duals[function] = weight * u

    def cut(self) -> Cut:
        duals = {function: total * (1 / self.weight) for function, total in self._duals.items()}
        return Cut(self._constant / self.weight, self._slope / self.weight, duals)


class Bounds:
    """They exclude the objective's offset. The parts that cost time are made on first use."""

    def __init__(self, plan: Plan, tolerance: Tolerance) -> None:
        self.plan, self.statement, self.objective = plan, plan.statement, plan.objective
        self.tolerance = tolerance
        self.closed: ClosedSolver | None = plan.backend.closed
        # Bounds do not involve d, and the Euclidean closed forms are the most complete.
        is_unusual = not plan.may_choose_d and not (self.closed and plan.geometry.is_quadratic)
        if is_unusual and plan.choices.backend != "generic":
            self.closed = self._euclidean or self.closed
        self.is_tight = not (plan.backend.iterative and self.closed is plan.backend.closed)
        """False if `closed` gives only a bound on a minimum."""
        self.affords_conic = bool(plan.backend.obstacle) or plan.layout.size <= _CONIC_BOUND_UP_TO
        self.may_leave_set = not (plan.runs_user_code and plan.compiled.feasible.constraints)
        """Whether f may be evaluated outside Q, which a user's own code need not expect."""
        self._strong: dict[bool, tuple[Numbers, ClosedForm] | None] = {}

    @cached_property
    def _euclidean(self) -> ClosedSolver | None:
        if self.plan.may_choose_d and self.plan.backend.direct is not None:
            return self.plan.backend.direct
        found = closed_or_reason(self.plan.specification, euclidean=True)
        return found if isinstance(found, ClosedForm) else None

    @cached_property
    def anchor(self) -> Cut:
        return self.objective.anchor()

    def of_cut(self, cut: Cut, at: Array | None = None, slack: Array | None = None) -> Bound | None:
        """By a closed form, if there is one. `at` is the lifted point that the cut touches."""
        if self.closed is None or (least := self.closed.minimum(cut.slope, slack)) is None:
            return None
        share, constant, slope = 1.0, cut.constant, cut.slope
        if least == -np.inf:  # mixing with the anchor shortens the slope until Ψ or Q can hold it
            share = self.closed.reach(cut.slope, self.anchor.slope)
            slope = share * cut.slope + (1 - share) * self.anchor.slope
            if (least := self.closed.minimum(slope)) is None or least == -np.inf:
                return Bound()
            constant = (share and share * cut.constant) + (1 - share) * self.anchor.constant
            if share and at is not None:
                constant = max(constant, self._shrunk_constant(at, share))

        def evidence(x: Array) -> Iterator[Multipliers]:
            duals = {f: share * u for f, u in (cut.duals or {}).items()} if share else {}
            closed = self._euclidean or (self.closed if self.plan.may_choose_d else None)
            z = None if closed is None else linear_minimiser(closed, slope, x)
            return self._multipliers(Cuts([duals], thorough=slack is not None), z)

        return Bound(_less_rounding(constant, least), evidence, cut.duals)

    def _multipliers(self, cuts: Cuts, z: Minimiser | None) -> Iterator[Multipliers]:
        """For a cut, given the minimiser of it plus Ψ if that is known."""
        forms = {True: replace(cuts, compact=True), False: replace(cuts, thorough=True)}
        asked: list[Cuts] = []

        def lowered_as(compact: bool) -> Lowered | None:
            asked.append(forms[compact])
            return self.statement.relaxation(asked[-1], self.tolerance)

        is_small = self.plan.layout.size <= MAX_PROBED_ENTRIES  # then even a late run gets these
        deadline = np.inf if is_small else self.plan.backend.generic.deadline
        try:
            for tried, (_, rows, _) in enumerate(minimising_multipliers(lowered_as, z, deadline)):
                yield Multipliers(rows, asked[-1])
                if not tried and asked[-1].compact and not cuts.thorough:
                    yield Multipliers(rows, replace(asked[-1], thorough=True))
                if tried and not self.affords_conic:
                    return
        except OutOfTime:
            return

    def _with_slack(
        self, cuts: Callable[[Array], Cuts], w: Array, z: Array
    ) -> Iterator[Multipliers]:
        """Where a ball or a quadratic, with about the multiplier w, can take up any slope."""
        compact = replace(cuts(w), compact=True, thorough=False)
        lowered = self.statement.relaxation(compact, self.tolerance)
        if lowered is not None and lowered.program.is_explicit:
            balance, columns = Balance(lowered.program, lowered.lift(z)), lowered.program.columns
            counts = np.bincount(columns, minlength=len(balance.left)).clip(1)
            w = w - (balance.left / counts)[columns]
            yield Multipliers(balance.u, replace(cuts(w), compact=True, thorough=False))
        yield from self._multipliers(cuts(w), Minimiser(z))

    def _shrunk_constant(self, at: Array, share: float) -> float:
        total, x = 0.0, at[: self.objective.size]
        for part, image in self.objective.each(at):
            constant = part.shrunk_constant(x, image, share)
            if constant is None:
                return -np.inf
            total += constant
        return total - 2 * ROUNDING * abs(total) if total < np.inf else -np.inf

    def _strongly_convex(self, by_eigenvalue: bool) -> tuple[Numbers, ClosedForm] | None:
        """Moduli, and the closed form that has their quadratic in its Ψ."""
        if by_eigenvalue not in self._strong:
            moduli = self.statement.convexity.moduli(by_eigenvalue)
            self._strong[by_eigenvalue] = None
            least = moduli.min()
            uniform = [np.full(len(moduli), least)] if 0 < least < moduli.max() else []
            for each in [moduli, *uniform] if moduli.any() and self.closed else []:
                with suppress(NoClosedForm):
                    closed = recognise(self.plan.specification, True, each)
                    self._strong[by_eigenvalue] = each, closed
                    break
        return self._strong[by_eigenvalue]

    def by_strong_convexity(self, cut: Cut, y: Array, thorough: bool = False) -> Bound | None:
        """Of cut(x) + ½Σ moduli_i (x_i − y_i)², for a cut made from the gradient at y. A
        `thorough` one may spend an eigendecomposition, which later ones then use too."""
        convexity = self.statement.convexity
        by_eigenvalue = True in self._strong or (
            thorough and convexity.modulus > 2 * convexity.diagonal.min()
        )
        if (strong := self._strongly_convex(by_eigenvalue)) is None:
            return None
        (moduli, closed), pull = strong, strong[0] * y
        if (least := closed.minimum(cut.slope - pull)) is None:
            return None

        def evidence(x: Array) -> Iterator[Multipliers]:
            self._spot_check(x, moduli, closed)
            z = _bottom(closed, cut.slope - pull, moduli, x)
            w = moduli * (z - y) + (z - x) * (largest(moduli) / _LONG_STEP)
            return self._with_slack(lambda w: Cuts([cut.duals or {}], (y, w, by_eigenvalue)), w, z)

        return Bound(_less_rounding(cut.constant + pull.dot(y) / 2, least), evidence, cut.duals)

    @cached_property
    def absorber(self) -> tuple[Loss, Select] | None:
        """A loss with a term for each entry, such as a robust fit to y. A square needs no more than
        its strong convexity."""
        plan = self.plan
        is_plain = plan.may_choose_d and plan.backend.direct and not plan.split.saddles
        for part in self.objective.parts if is_plain else ():
            if isinstance(part, Loss) and isinstance(own := part.operator, Select):
                is_whole = np.array_equal(np.sort(own.index), np.arange(own.shape[1]))
                if is_whole and np.all(own.scale) and part.scalar.can("conjugate"):
                    return None if part.is_quadratic else (part, own)
        return None

    def by_absorbing(self, model: Model) -> Bound:
        """The absorber's multipliers take up the gradient mapping, and the end of that step then
        minimises the cut. All multipliers shrink until those are in its conjugate's domain."""
        assert self.absorber and self.closed and model.duals
        (loss, entries), y = self.absorber, model.y
        length = (largest(y) or 1.0) / (largest(model.duals[loss]) or 1.0)
        z = self.closed.argmin(length * model.slope - y, 1.0, length).z
        u = model.duals[loss] - (y - z)[entries.index] / (length * entries.scale)
        ends = loss.weight * np.where(u > 0, *loss.scalar.slopes[::-1])
        share = 1 / np.nanmax(np.abs(u / ends), initial=1.0)
        if share < 1 and self.anchor.slope.any():  # a linear term does not shrink with them
            return Bound()
        duals = {f: share * own for f, own in (model.duals | {loss: u}).items()}
        cut = minorant_of([part.function for part in self.objective.parts], duals, len(y), False)
        least = float(cut.slope @ z) + share * self.closed.simple_value(z)
        evidence = partial(self._multipliers, Cuts([duals], thorough=True), Minimiser(z))
        return Bound(_less_rounding(cut.constant, least), lambda x: evidence(), duals)

    def _spot_check(self, x: Array, moduli: Numbers, closed: ClosedForm) -> None:
        """Of a declared mu, along the step that is still to go, where f tends to be flattest."""
        objective, declared = self.objective, self.statement.convexity.declared
        if objective.has_pieces or not declared.any():
            return
        here = objective.model(objective.lift(x))
        move = _bottom(closed, here.slope - moduli * x, moduli, x) - x
        if here.delta or not move.any():
            return
        if self.may_leave_set:  # a longer step sees more through the rounding
            move *= max(_SPOT_STEP * largest(x) / largest(move), 1.0)
        there = objective.model(objective.lift(x + move))
        sizes = np.abs(here.slope) + np.abs(there.slope) + declared * np.abs(x)
        noise = max(_PLAIN_SHORTFALL, UNITS_OF_NOISE * objective.precision) * sizes @ np.abs(move)
        bend = (there.slope - here.slope) @ move
        if there.value < np.inf and bend + noise < declared @ move**2:
            raise ModelError(
                "A declared mu is too large: near the answer, f has a curvature of "
                f"{bend / (move @ move):.3g}. Declare a smaller mu, or none."
            )

    def within_radius(self, setting: Setting, cut: Cut, radius: float) -> Bound:
        """It rests on the user's word that an optimum lies within `radius` of x0.

        A proximal step from x0 gives an affine minorant of cut + Ψ on Q, the best one if it ends on
        the sphere.
        """
        backend = self.plan.backend
        solver = backend.generic if isinstance(backend, Given) else setting.solver
        x0, mirror = setting.centre.x, setting.centre.mirror
        length, best = radius / (float(np.linalg.norm(cut.slope)) or 1.0), Bound()
        for _ in range(6):
            z, mirror_z, *_ = solver.argmin(length * cut.slope - mirror, 1.0, length)
            w, reached = (mirror_z - mirror) / length, float(np.linalg.norm(z - x0))
            least = float(w.dot(z - x0) - radius * np.linalg.norm(w))
            if (bound := _less_rounding(cut.at(z) + solver.simple_value(z), least)) > best.value:
                evidence = partial(
                    self._with_slack, lambda w: Cuts([cut.duals or {}], ball=w), w, z
                )
                best = Bound(bound, lambda x, found=evidence: found(), cut.duals)  # type: ignore[misc]
            if not reached or abs(reached - radius) < 0.01 * radius:
                break
            length *= (radius / reached) ** 2 if reached < radius / 2 else radius / reached
        return best

    def by_multipliers(self, cut: Cut, known: KnownRows, x: Array) -> Bound:
        """Of the cut plus Ψ, given the multipliers of what a step on the dual has dualised."""
        cuts = Cuts([cut.duals or {}], compact=True)
        lowered = self.statement.relaxation(cuts, self.tolerance)
        if lowered is None:
            return Bound()
        program, point = lowered.program, lowered.lift(x)
        rows = absorbed(program, point, u := suggested(program, point, lowered.placed(known))[0])
        found = certify(program, rows, point)
        # As in basis pursuit, a penalty on x takes up the slope of slightly smaller multipliers.
        for shrink in _SHRINKS if found.bound == -np.inf else ():
            rows = absorbed(program, 0 * point, (1 - shrink) * u)
            if (found := certify(program, rows, point)).bound > -np.inf:
                break
        duals = partial(lowered.constraint_duals, found.multipliers)
        return Bound(found.bound + program.constant, Multipliers(rows, cuts), cut.duals, duals)

    def by_model_nine(self, model: Model) -> Bound:
        """With each `Saddle` as the paper's (9), and the expressions beside it whole. On an
        unbounded Q, no one cut of those is level enough."""
        saddles, duals = self.plan.split.saddles, dict(model.duals or {})
        duals |= {s.function: own for s in saddles if (own := s.unsmoothed(model.y))}
        if whole := self.statement.has_cones_but_for_saddles:
            duals = {saddle.function: duals.get(saddle.function) for saddle in saddles}
        return self.by_conic_solve([duals], replace(model, duals=duals), whole)

    def by_conic_solve(
        self, duals: Sequence[Duals], model: Model | None = None, only_saddles: bool = False
    ) -> Bound:
        """Of the largest of some cuts, or of one `model` with pieces."""
        with_anchor = model is None and self.anchor.constant > -np.inf
        cuts = Cuts([*duals, {}] if with_anchor else duals, only_saddles=only_saddles)
        lowered = self.statement.relaxation(cuts, self.tolerance) if self.affords_conic else None
        if lowered is None:
            return Bound()
        posed = Posed(lowered, deadline=self.plan.backend.generic.deadline)
        for found, _ in by_conic_solver(posed):
            if found.bound > -np.inf:
                rows = found.multipliers
                held = lowered.piece_multipliers(rows)
                affine = None if model is None else model.collapsed(held)
                return Bound(
                    found.bound + lowered.program.constant,
                    Multipliers(rows, cuts),
                    affine.duals if affine else None if model else _mixed(duals, held),
                    partial(lowered.constraint_duals, rows),
                )
        return Bound()

    def by_surrounding(
        self, cut_at: Callable[[Array], Cut | None], x: Array, error: float
    ) -> Bound:
        """Cuts on every side of a near-optimal x hold each other up, even on an unbounded Q.

        Each is taken as far out as it can be while staying within `error` of f at x.
        """
        centre = cut_at(x)
        if centre is None or len(x) > MAX_PROBED_ENTRIES:
            return Bound()
        cuts = [centre]
        for direction in np.eye(len(x)):
            radius = _FIRST_RADIUS * (abs(x.dot(direction)) or largest(x) or 1.0)
            for _ in range(6):
                cut = cut_at(x + radius * direction)
                loss = np.inf if cut is None else centre.at(x) - cut.at(x)
                if error / 8 < loss <= error:
                    break
                radius *= np.clip((error / 2 / loss) ** 0.5, 0.01, 30) if loss > 0 else 30
            sides = (cut, cut_at(x - radius * direction))
            cuts += [side for side in sides if side is not None]
        return self.by_conic_solve([cut.duals or {} for cut in cuts])


def _mixed(duals: Sequence[Duals], held: dict[Hashable, Array | None]) -> Duals:
    """In the shares that the largest of their cuts has given them."""
    shares, average = next(iter(held.values()), None), RunningAverage()
    for each, share in zip(duals, () if shares is None else shares, strict=False):
        if share > 0:
            average.add(Cut(0.0, np.zeros(0), each), float(share))
    return (average.cut().duals if average.weight else None) or duals[0]


def _bottom(closed: ClosedForm, slope: Array, moduli: Numbers, near: Array) -> Array:
    """The step is long beside the curvature, and yet holds the entries that have none."""
    length = _LONG_STEP / largest(moduli)
    return closed.argmin(length * slope - near, 1.0, length).z


def _less_rounding(constant: float, least: float) -> float:
    bound = float(constant + least - 2 * ROUNDING * (abs(constant) + abs(least)))
    return bound if bound < np.inf else -np.inf

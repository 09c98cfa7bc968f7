"""Gathers lower models during a run, and chooses the cuts to make bounds of."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Cut, Model
from cvxunify.proof.statement import Stage
from cvxunify.proof.tolerance import BACKWARD_ERROR, ROUNDING
from cvxunify.run.bounds import Bounds, RunningAverage
from cvxunify.solvers.incumbent import Bound, Incumbent
from cvxunify.subproblem.program.lowered import KnownRows


class Prover:
    """Keeps the averages of cuts that a bound may be made of."""

    def __init__(self, bounds: Bounds, incumbent: Incumbent) -> None:
        self.bounds, self.incumbent, self.objective = bounds, incumbent, bounds.objective
        self._settled = RunningAverage()
        self._live: list[tuple[Model, float]] = []
        self.has_formula = True
        """Whether closed forms got all that there was out of the latest model."""
        self._multipliers: Mapping[Hashable, Array | None] = {}
        self._average_leads = False

    def observe(
        self, model: Model, multipliers: Mapping[Hashable, Array | None], weight: float, first: bool
    ) -> None:
        """Add a lower model to the average, or begin a new one. `multipliers` are those of the
        pieces in ψ, which change for as long as a piece stays there."""
        if first:
            self._settled, self._live = RunningAverage(), []
        renewed, live = {piece.key for _, piece in model.pieces}, []
        for earlier, share in self._live:
            if all(p.key in multipliers and p.key not in renewed for _, p in earlier.pieces):
                live.append((earlier, share))
            else:
                self._add(self._settled, earlier, share)
        self._live, self._multipliers = live, multipliers
        if model.pieces:
            live.append((model, weight))
        else:
            self._add(self._settled, model, weight)

    def _add(self, average: RunningAverage, model: Model, weight: float) -> None:
        if (cut := self._affine(model)) is not None:
            average.add(cut, weight)

    def average(self) -> Cut | None:
        """Of the lower models since the last restart, with the method's own weights."""
        total = RunningAverage() if self._live else self._settled
        if self._live and self._settled.weight:
            total.add(self._settled.cut(), self._settled.weight)
        for model, weight in self._live:
            self._add(total, model, weight)
        return total.cut() if total.weight else None

    def _affine(self, model: Model) -> Cut | None:
        """A model that was not a step's takes the multipliers of the latest one that was."""
        if not model.pieces:
            return model.cut()
        known = self._multipliers
        if self._live and model.pieces[0][1].key not in known:
            pairs = zip(model.pieces, self._live[-1][0].pieces, strict=False)
            known = {new.key: known.get(old.key) for (_, new), (_, old) in pairs}
        affine = model.collapsed(known)
        return None if affine is None else affine.cut()

    def by_formulas(self, x: Array, model: Model, everything: bool) -> None:
        """`model` was made at the lifted point x. The average is tried only if it did well last
        time, or if `everything` is asked for."""
        bounds, best, cut = self.bounds, self.incumbent, self._affine(model)
        touched = x if model.touches and not model.pieces else None
        newest = None if cut is None else bounds.of_cut(cut, touched)
        self.has_formula = newest is not None and not model.pieces and bounds.is_tight
        if cut is None:
            return
        found, cuts = [newest, bounds.by_strong_convexity(cut, model.y)], [cut]
        has_use = newest is not None or best.asked.radius is not None
        if has_use and (everything or self._average_leads) and (average := self.average()):
            cuts.append(average)
            if newest is not None:
                found.append(averaged := bounds.of_cut(average))
                self._average_leads = averaged is not None and averaged.value > newest.value
        if (radius := best.asked.radius) is not None:
            found += [bounds.within_radius(best.setting, each, radius) for each in cuts]
        for each in found:
            if each is not None and each.value > best.bound:
                best.raise_bound(self._less_rounding(each, x))

    def _less_rounding(self, bound: Bound, lifted: Array) -> Bound:
        """A cut carries the rounding of the images that it was made from."""
        sizes = sum(part.offset_sizes(image) for part, image in self.objective.each(lifted))
        return bound._replace(value=bound.value - ROUNDING * sizes)

    def by_conic_solves(self, model: Model) -> Iterator[Bound]:
        duals = [model.duals or {}]
        if self.bounds.plan.split.saddles:
            yield self.bounds.by_model_nine(model)
            duals = [] if model.pieces else duals
        elif model.pieces:
            yield self.bounds.by_conic_solve([duals.pop()], model)
        duals += [average.duals or {}] if (average := self.average()) else []
        if duals and not self.incumbent.looks_optimal():
            yield self.bounds.by_conic_solve(duals)

    def by_step_multipliers(self, model: Model, known: KnownRows, x: Array) -> Iterator[Bound]:
        """Finite where bounds on x take up the slope that the step has left."""
        if (cut := self._affine(model)) is not None:
            yield self.bounds.by_multipliers(cut, known, x)

    def by_level_cut(self, start: Array, end: Array, free: Array) -> Bound:
        """The cut whose slope is the gradient at `end` as predicted from `start`. Its bound is
        finite on an unbounded Q if `end` minimises f's quadratic model at `start` over the `free`
        entries, where the slope is then 0 but for rounding."""
        objective, size, change = self.objective, self.objective.size, end - start
        x, cuts, slack = start[:size], [], np.zeros(size)
        images = zip(objective.each(start), objective.each(change), strict=True)
        for (part, image), (_, dimage) in images:
            cuts.append(part.tilted(x, image, change[:size], dimage))
            slack[free] += BACKWARD_ERROR * part.slope_magnitudes(x, image, free)
        cut = sum(cuts[1:], cuts[0])
        cut.constant -= float(slack.dot(np.abs(end[:size])))
        return self._less_rounding(self.bounds.of_cut(cut, slack=slack) or Bound(), start)

    def by_surrounding(self) -> Bound:
        best = self.incumbent
        return self.bounds.by_surrounding(self._cut_at, best.x, best.tolerance(Stage.STALLED) / 4)

    def _cut_at(self, x: Array) -> Cut | None:
        model = self.objective.model(self.objective.lift(x))
        finite = np.isfinite(model.value) and np.isfinite(model.slope).all()
        return self._affine(model) if finite else None

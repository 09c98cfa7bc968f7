"""Gathers lower models during a run, and tries the bounds on them from cheapest to dearest."""

from collections.abc import Hashable, Mapping

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Cut, Duals, Model
from cvxunify.proof.bounds import Bounder, Whole, within_radius
from cvxunify.proof.cuts import RunningAverage, collapsed, level_cut
from cvxunify.proof.record import AT_REST, Record


class Prover:
    def __init__(self, bounder: Bounder, record: Record) -> None:
        self.bounder, self.record, self.objective = bounder, record, bounder.objective
        record.prove(bounder.floor())
        self.average = RunningAverage()
        self.latest_duals: Duals | None = None
        self.has_formula = True
        """Whether closed forms got all that there was out of the latest model."""
        self._multipliers: list[Array | None] = []
        self._average_leads = self._tried_whole = False
        self.whole: Whole | None = None

    def observe(
        self, model: Model, multipliers: Mapping[Hashable, Array | None], weight: float, first: bool
    ) -> None:
        """Add a lower model to the average, or begin a new one. Multipliers go by piece."""
        if model.pieces:
            self._multipliers = [multipliers.get(piece.key) for _, piece in model.pieces]
        cut = self._affine(model)
        if cut is not None:
            self.average.add(cut, weight, restart=first)
            self.latest_duals = cut.duals

    def _affine(self, model: Model) -> Cut | None:
        return (
            collapsed(model.cut(), model.pieces, self._multipliers) if model.pieces else model.cut()
        )

    def by_formulas(self, x: Array, model: Model, everything: bool) -> None:
        """`model` was made at the lifted point x. The average is tried only if it did well last
        time, or if `everything` is asked for."""
        bounder, record, cut = self.bounder, self.record, self._affine(model)
        touched = x if model.touches and not model.pieces else None
        newest = None if cut is None else bounder.of_cut(cut, touched)
        self.has_formula = newest is not None and not model.pieces
        if cut is None:
            return
        record.prove(newest, cut.duals)
        record.prove(bounder.of_strong_model(cut, model.y), cut.duals)
        cuts = [cut]
        if self.average.weight and (everything or self._average_leads):
            cuts.append(average := self.average.cut())
            if newest is not None:
                bound = bounder.of_cut(average)
                self._average_leads = bound is not None and bound > newest
                record.prove(bound, average.duals)
        if record.asked.radius is not None:
            for each in cuts:
                record.prove(within_radius(record.setting, each, record.asked.radius), each.duals)

    def by_conic_solves(self, model: Model) -> None:
        record, near = self.record, self.record.point[: self.objective.size]
        cuts = [model.cut()]
        if model.pieces:
            record.prove(*self.bounder.by_conic_solve([cuts.pop()], model.pieces, near))
        cuts += [self.average.cut()] if self.average.weight else []
        if cuts and not record.is_optimal():
            record.prove(*self.bounder.by_conic_solve(cuts, (), near))

    def by_level_cut(self, start: Array, end: Array, free: Array) -> None:
        """This one is finite on an unbounded Q if `end` minimises f's quadratic model at `start`
        over the `free` entries."""
        cut, slack = level_cut(self.objective, start, end, free)
        self.record.prove(self.bounder.of_cut(cut, slack=slack), cut.duals)

    def by_all_means(self, model: Model, surround: bool) -> None:
        """The bounds that cost as much as many steps, and succeed only near an optimum."""
        record, bounder = self.record, self.bounder
        if not record.is_optimal() and not model.pieces:
            bounder.strengthen()
            record.prove(bounder.of_strong_model(model.cut(), model.y), model.duals)
        if not record.is_optimal() and not self.has_formula:
            self.by_conic_solves(model)
        exact = model.is_exact and not self.objective.is_linear
        if surround and exact and bounder.may_leave_set and not record.is_optimal():
            x, error = record.point[: self.objective.size], record.tolerance(AT_REST) / 4
            record.prove(bounder.by_surrounding(self._cut_at, x, error))

    def by_whole_solve(self) -> Whole | None:
        """Done at most once in a run."""
        if not self._tried_whole:
            self._tried_whole = True
            self.whole = self.bounder.solve_whole(self.record.point[: self.objective.size])
            if self.whole is not None:
                self.record.prove(self.whole.bound - self.objective.offset)
        return self.whole

    def _cut_at(self, x: Array) -> Cut | None:
        model = self.objective.model(self.objective.lift(x))
        finite = np.isfinite(model.value) and np.isfinite(model.slope).all()
        return self._affine(model) if finite else None

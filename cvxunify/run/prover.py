"""Gathers lower models during a run, and tries the bounds on them from cheapest to dearest."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array
from cvxunify.methods.objective import Cut, Duals, Model
from cvxunify.proof.certificates import ROUNDING
from cvxunify.proof.tolerance import AT_REST
from cvxunify.run.bounds import Bounder, Found, within_radius
from cvxunify.run.cuts import RunningAverage, collapsed, level_cut
from cvxunify.solvers.incumbent import Record


class Prover:
    def __init__(self, bounder: Bounder, record: Record) -> None:
        self.bounder, self.record, self.objective = bounder, record, bounder.objective
        record.prove(bounder.floor())
        self.average = RunningAverage()
        self.latest_duals: Duals | None = None
        self.has_formula = True
        """Whether closed forms got all that there was out of the latest model."""
        self._multipliers: list[Array | None] = []
        self._average_leads = False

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
        self.has_formula = newest is not None and not model.pieces and bounder.is_tight
        if cut is None:
            return
        found, cuts = [newest, bounder.of_strong_model(cut, model.y)], [cut]
        if self.average.weight and (everything or self._average_leads):
            cuts.append(average := self.average.cut())
            if newest is not None:
                found.append(averaged := bounder.of_cut(average))
                self._average_leads = averaged is not None and averaged[0] > newest[0]
        if (radius := record.asked.radius) is not None:
            setting = replace(record.setting, solver=bounder.solver or record.setting.solver)
            found += [(within_radius(setting, c, radius), c.duals, c.slope) for c in cuts]
        for each in found:
            self._prove(each, x)

    def _prove(self, found: Found | None, lifted: Array) -> None:
        """A cut carries the rounding of the images that it was made from."""
        if found is not None and found[0] > self.record.bound:
            sizes = sum(part.offset_sizes(image) for part, image in self.objective.each(lifted))
            self.record.prove(found[0] - ROUNDING * sizes, *found[1:])

    def by_conic_solves(self, model: Model) -> None:
        record, cuts = self.record, [model.cut()]
        if model.pieces:
            self._prove(self.bounder.by_conic_solve([cuts.pop()], model.pieces), record.point)
        cuts += [self.average.cut()] if self.average.weight else []
        if cuts and not record.is_optimal():
            self._prove(self.bounder.by_conic_solve(cuts, ()), record.point)

    def by_level_cut(self, start: Array, end: Array, free: Array) -> None:
        """This one is finite on an unbounded Q if `end` minimises f's quadratic model at `start`
        over the `free` entries."""
        cut, slack = level_cut(self.objective, start, end, free)
        self._prove(self.bounder.of_cut(cut, slack=slack), start)

    def by_all_means(self, model: Model, surround: bool) -> None:
        """The bounds that cost as much as many steps, and succeed only near an optimum."""
        record, bounder = self.record, self.bounder
        if not record.is_optimal() and not model.pieces:
            bounder.strengthen()
            self._prove(
                bounder.of_strong_model(model.cut(), model.y),
                record.point,
            )
        if not record.is_optimal() and not self.has_formula:
            self.by_conic_solves(model)
        exact = model.is_exact and not self.objective.is_linear
        if surround and exact and bounder.may_leave_set and not record.is_optimal():
            error = record.tolerance(AT_REST) / 4
            self._prove(bounder.by_surrounding(self._cut_at, record.x, error), record.point)

    def _cut_at(self, x: Array) -> Cut | None:
        model = self.objective.model(self.objective.lift(x))
        finite = np.isfinite(model.value) and np.isfinite(model.slope).all()
        return self._affine(model) if finite else None

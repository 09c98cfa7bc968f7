"""Decides what becomes of each term: linearised, kept in the subproblem, or smoothed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cvxunify.autodiff.forms import Form, stack
from cvxunify.autodiff.trees import Expression, describe
from cvxunify.errors import ModelError
from cvxunify.functions.scalars import SQUARES
from cvxunify.methods.method import Split as Mode
from cvxunify.methods.objective import Part
from cvxunify.modeling import terms
from cvxunify.modeling.declaration import Compiled, CompiledTerm
from cvxunify.modeling.lower_models.bregman_smoothed import BregmanSmoothed, smoothed_maxima
from cvxunify.modeling.lower_models.max_structure import composite_rows
from cvxunify.modeling.lower_models.maxima import (
    LinearisedRows,
    MaxOfOracles,
    MaxPart,
    branches_of,
    separate_maxima,
)
from cvxunify.modeling.lower_models.oracle import OraclePart
from cvxunify.modeling.lower_models.saddle import SaddleTerm
from cvxunify.modeling.lower_models.sampled import SampledPart
from cvxunify.modeling.lower_models.smoothed import SmoothedAffine, separate_smoothable
from cvxunify.modeling.lower_models.user_model import UserModelPart
from cvxunify.modeling.stochastic import StochasticOracle
from cvxunify.modeling.summands import Summand, joint_form, require_curvature
from cvxunify.subproblem.choice import Backend, closed_or_reason
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.dual_geometries import geometry_on
from cvxunify.subproblem.inner_maximum import InnerMaximum
from cvxunify.subproblem.specification import Specification

# What a conic solver handles quickly, as (coefficients, rows): once, and at every step of a run.
_CHEAP_ONCE, _CHEAP_REPEATEDLY = (150_000, 10_000), (25_000, 1_500)
_TRY_ONE_BY_ONE_UP_TO = 12


@dataclass
class Split:
    linearised: list[Form] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    simple: list[Summand] = field(default_factory=list)
    saddles: list[SaddleTerm] = field(default_factory=list)
    constants: list[float | None] = field(default_factory=list)
    """The declared L of each term that needs one."""
    smooth: bool = True
    found: ClosedForm | str | None = None
    """The outcome of recognising the subproblem with this Ψ, if that was tried."""
    notes: list[tuple[Sequence[Expression], str]] = field(default_factory=list)

    def explained(self) -> list[str]:
        lines = []
        for sources, treatment in self.notes:
            names = [describe(source, 60) for source in sources[:3]]
            more = f" and {len(sources) - 3} more" if len(sources) > 3 else ""
            lines += [f"{', '.join(names)}{more}: {treatment}"] if sources else []
        return lines


class Splitter:
    """Makes one `Split`, term by term."""

    def __init__(
        self,
        compiled: Compiled,
        mode: Mode,
        all_simple: bool = False,
        given: bool = False,
        obstacle: str | None = None,
    ) -> None:
        """With `all_simple`, a plain expression stays in the subproblem whole. If the subproblem's
        formula is `given`, its Ψ must not depend on what the library would prefer. With an
        `obstacle`, no closed form is looked for."""
        self.given, self.obstacle = given, obstacle
        self.sampled = any(isinstance(each.term, StochasticOracle) for each in compiled.terms)
        # Sampled steps are many and rough: no conic solve pays, and no stages reduce a smoothing.
        self.mode: Mode = "universal" if self.sampled and mode == "auto" else mode
        self.compiled, self.all_simple = compiled, all_simple
        self.width, self.split = compiled.compiler.layout.size, Split()
        self._plain: list[Summand] = []
        self._recognised: dict[tuple[Summand, ...], ClosedForm | str] = {}

    def specification(self, simple: list[Summand]) -> Specification:
        compiled = self.compiled
        return Specification(compiled.compiler, compiled.feasible, compiled.prox, simple)

    def run(self) -> Split:
        for each in self.compiled.terms:
            self._add_declared(each)
        self._add_plain(self._plain)
        self.split.found = self.split.found or self._recognised.get(tuple(self.split.simple))
        return self.split

    def _note(self, summands: Sequence[Summand], treatment: str) -> None:
        self.split.notes.append(([summand.base for summand in summands], treatment))

    def _linearise(self, summands: list[Summand], L: float | None, treatment: str) -> None:
        self.split.linearised += [summand.form for summand in summands]
        self.split.constants += [L] if L or not all(s.is_affine for s in summands) else []
        self._note(summands, treatment)

    def _add_part(
        self, part: Part, L: float | None, sources: Sequence[Expression], treatment: str
    ) -> None:
        self.split.parts.append(part)
        if L or not (isinstance(part, LinearisedRows) and part.is_exact):
            self.split.constants.append(L)
        self.split.notes.append((sources, treatment))

    def _add_declared(self, compiled: CompiledTerm) -> None:
        term, split, compiler = compiled.term, self.split, self.compiled.compiler
        L = term.L and compiled.scale * term.L
        if isinstance(term, terms.Plain):
            self._plain += compiled.summands
        elif isinstance(term, terms.Smooth):
            self._linearise(compiled.summands, L, "Smooth, as declared")
        elif isinstance(term, terms.Nonsmooth):
            self._linearise(compiled.summands, None, "Nonsmooth, as declared")
            split.smooth = False
        elif isinstance(term, terms.Simple):
            split.simple += compiled.summands
            self._note(compiled.summands, "Simple, as declared")
        elif isinstance(term, terms.Oracle):
            part = OraclePart(term, compiled.scale, compiler.layout)
            self._add_part(part, L or 0.0, term.roots(), "an Oracle of these, as declared")
            split.smooth &= term.smooth
        elif isinstance(term, StochasticOracle):
            sampled = SampledPart(term, compiled.scale, compiler.layout)
            self._add_part(sampled, L, term.roots(), "a StochasticOracle of these, as declared")
            split.smooth = False
        elif isinstance(term, terms.Smoothed) and self.sampled and term.mu is None:
            raise ModelError(
                "Beside a StochasticOracle, nothing tells when to reduce the smoothing. Give "
                "Smoothed a mu, or leave Smoothed out."
            )
        elif isinstance(term, terms.LowerModel):
            user = UserModelPart(compiled, compiler)
            self._add_part(user, L, term.roots_of_f(), "LowerModel, as declared")
            split.simple += user.fixed
        elif isinstance(term, terms.Max):
            self._add_max(term, compiled.scale, L)
        elif isinstance(term, terms.Saddle):
            self._add_saddle(term, compiled.scale, None)
        elif isinstance(term, terms.Smoothed) and isinstance(term.expr, terms.Saddle):
            self._add_saddle(term.expr, compiled.scale, term)
        elif isinstance(term, terms.Smoothed):
            self._add_smoothed(term, compiled)

    def _add_max(self, term: terms.Max, scale: float, L: float | None) -> None:
        compiler, entries = self.compiled.compiler, term.entries()
        form = stack([compiler.form(each) for each in entries]) * scale
        entries = [require_curvature(each, convex=True, what="An entry of Max") for each in entries]
        infimum = 0.0 if any(each.is_nonneg() for each in entries) else -np.inf
        found = None if term.inner_terms() else branches_of(form)
        if found is not None:
            part = MaxPart((found[0], 0 * found[1]), self.width, infimum)
            return self._add_part(part, L, entries, "Max of these, as declared")
        linearised, kept, oracles = composite_rows(term, scale, compiler)
        self.split.smooth &= linearised.smooth and all(own.term.smooth for _, own in oracles)
        part = (
            MaxOfOracles(linearised, self.width, kept, oracles)
            if oracles
            else MaxPart((linearised, np.zeros(form.size, int)), self.width, infimum, kept)
        )
        how = ", with what is Simple or has kinks kept whole" if part.kept else ""
        return self._add_part(part, L, term.roots(), f"Max of these, as declared{how}")

    def _add_saddle(
        self, term: terms.Saddle, scale: float, smoothed: terms.Smoothed | None
    ) -> None:
        saddle = SaddleTerm(term, scale, self.compiled.compiler, InnerMaximum)
        structure, L = saddle.structure, scale * term.L if term.L else None
        if term.L == 0 and not saddle.is_bilinear:
            raise ModelError("A Saddle has L = 0 only if phi is bilinear. Declare its L, or none.")
        self.split.saddles.append(saddle)
        if L:  # it covers all of φ, so g is linearised with the rest
            self.split.linearised += [s.form for s in structure.g if s.form.smooth]
        self._plain += [s for s in structure.g if not (L and s.form.smooth)]
        mu = scale * smoothed.mu if smoothed and smoothed.mu else None
        if smoothed and smoothed.prox_function:
            if saddle.joint is None or not saddle.joint.smooth:
                raise ModelError(
                    "A Smoothed Saddle must be affine in u wherever it involves x, and smooth in x "
                    "wherever it involves u. Leave out Smoothed."
                )
            geometry = geometry_on(saddle.inner, smoothed.prox_function)
            saddle.function.take_hints(geometry.start, geometry.exact_maximiser)
            own = BregmanSmoothed(saddle.joint, self.width, geometry, saddle.function, mu)
            return self._add_part(own, None, [term.phi], "a Saddle, smoothed by its prox-function")
        can_smooth = saddle.is_bilinear and saddle.inner.backend.closed is not None
        if smoothed and not can_smooth:
            raise ModelError(
                "A Smoothed Saddle must be bilinear, with a closed-form projection onto U. Give "
                "it a prox_function that suits U, or leave out Smoothed to use the model (9)."
            )
        v = structure.v
        large = self.mode == "auto" and v is not None and not _is_cheap([v], self._budget())
        if v and can_smooth and (smoothed or large) and not saddle.inner.strictly_concave:
            why = "as declared" if smoothed else "being large and bilinear"
            self.split.linearised.append(saddle.function.split_off())
            part = SmoothedAffine(v, saddle.inner, saddle.function, -np.inf, mu)
            return self._add_part(part, None, [term.phi], f"a Saddle, smoothed, {why}")
        built = saddle.part()
        route = "with the model (9)" if built.has_pieces else "linearised at its maximiser"
        return self._add_part(built, L, [term.phi], f"a Saddle, {route}")

    def _add_smoothed(self, term: terms.Smoothed, compiled: CompiledTerm) -> None:
        form, mu = joint_form(compiled.summands), term.mu and compiled.scale * term.mu
        if term.prox_function:
            if (maxima := smoothed_maxima(form, self.width, mu)) is None:
                raise ModelError(
                    f"The entropy smooths only maxima of smooth functions, hinges, and ℓ1 and ℓ∞ "
                    f"norms, and {describe(term.expr)} is no sum of those. Leave out prox_function."
                )
            why = "Smoothed by the entropy, as declared"
            return self._use_smoothing(([maxima[0]], maxima[1]), compiled.summands, why)
        found = separate_smoothable(form, mu)
        if found is None:
            raise ModelError(
                f"{describe(term.expr)} cannot be smoothed: Smoothed takes maxima, norms, hinges "
                "and absolute values of affine maps. Leave it as a plain expression."
            )
        return self._use_smoothing(found, compiled.summands, "Smoothed, as declared")

    def _use_smoothing(
        self, found: tuple[Sequence[Part], Form], summands: list[Summand], why: str
    ) -> None:
        self.split.parts += found[0]
        self.split.linearised.append(found[1])
        self.split.constants.append(None)
        self._note(summands, why)

    def _add_plain(self, summands: list[Summand]) -> None:
        smooth = [s for s in summands if s.form.smooth]
        kinked = [s for s in summands if not s.form.smooth]
        if self.all_simple:
            self.split.simple += summands
            return self._note(summands, "Simple, since Q has no point inside its domain")
        if self.mode == "subgradient":
            self.split.smooth &= not kinked
            return self._linearise(summands, None, "linearised by a subgradient, for Method A")
        if self.given:
            self._keep_generically(kinked, "Simple, for `argmin`")
            return self._linearise(smooth, None, "Smooth")
        helpful = self.compiled.compiler.memo(_helpful, smooth) if self.mode == "auto" else []
        kept = self._keep_closed_form(kinked, helpful)
        self._note([s for s in summands if s in kept], "Simple, with a closed form")
        smooth = [s for s in smooth if s not in kept]
        rest = [s for s in kinked if s not in kept]
        repeated = any(not (s.is_affine or s in helpful) for s in smooth)
        # Beside a ridge, closed-form steps are quick, and beat even one conic solve of some size.
        ridged = isinstance(self.split.found, ClosedForm) and self.split.found.modulus > 0
        if rest and self._place_the_rest(rest, self._budget(repeated or ridged)):
            helpful = [s for s in helpful if s not in kept]
            self._keep_generically(helpful, "Simple, since the subproblem is generic anyway")
            smooth = [s for s in smooth if s not in helpful]
        return self._linearise(smooth, None, "Smooth")

    def _keep_closed_form(self, kinked: list[Summand], helpful: list[Summand]) -> set[Summand]:
        """The most summands that can join Ψ and leave a closed form."""
        split = self.split

        def works(more: list[Summand]) -> bool:
            found = self.obstacle or self._recognised.get(key := (*split.simple, *more))
            if found is None:
                found = self._recognised[key] = closed_or_reason(self.specification([*key]))
            if not isinstance(found, str) or not more:
                split.found, split.simple = found, split.simple + more
            return not isinstance(found, str)

        for more in dict.fromkeys([(*kinked, *helpful), tuple(kinked)]):
            if works(list(more)):
                return set(more)
        if not kinked or not works([]):
            return set()
        groups = [[s] for s in kinked + helpful if not _is_a_sliver(s, self.width)]
        if len(groups) > _TRY_ONE_BY_ONE_UP_TO:
            groups = [[s for s in kinked if s.acts_on_entries], helpful]
        return {s for group in groups if group and works(group) for s in group}

    def _budget(self, repeated: bool = False) -> tuple[int, int]:
        others = bool(self.split.parts) or any(form.nodes for form in self.split.linearised)
        return _CHEAP_REPEATEDLY if repeated or others else _CHEAP_ONCE

    def _keep_generically(self, summands: list[Summand], treatment: str) -> None:
        if summands:
            self.split.simple += summands
            self.split.found = None
            self._note(summands, treatment)

    def _has_step_on_arrays(self, more: list[Summand]) -> bool:
        try:
            Backend.choose(self.specification(self.split.simple + more), "closed_form", None)
        except ModelError:
            return False
        return True

    def _place_the_rest(self, summands: list[Summand], budget: tuple[int, int]) -> bool:
        """Non-smooth summands without a closed form. Returns whether any went to a conic solver."""
        # A d with no conic form rules a conic solver out, as a summand without one does.
        conic = all(summand.has_conic_form for summand in (*summands, *self.compiled.prox))
        if not conic and self.mode == "structured" and self._has_step_on_arrays(summands):
            self._keep_generically(summands, "Simple, with a derived step or one on the dual")
            return False
        may_smooth = self.mode == "auto" and not conic
        if may_smooth and (found := separate_smoothable(joint_form(summands), None)):
            self._use_smoothing(found, summands, "smoothed, having no closed or conic form")
            return False
        if self.mode == "universal" or not conic:
            self.split.smooth = False
            self._linearise(summands, None, "linearised by a subgradient, having no closed form")
            return False
        direct = [s for s in summands if all(node.on_affine_args for node in s.form.nodes)]
        nested = [s for s in summands if not all(node.on_affine_args for node in s.form.nodes)]
        if nested and (maxima := separate_maxima(joint_form(nested))):
            is_nonneg = all(s.expression.is_nonneg() for s in nested) and maxima[1].is_constant
            infimum = 0.0 if is_nonneg else -np.inf
            part = MaxPart(maxima[0], self.width, infimum - float(maxima[1].offset[0]))
            why = "Max, being a maximum of smooth functions"
            self._add_part(part, None, [s.base for s in nested], why)
            self.split.linearised.append(maxima[1])
            nested, budget = [], _CHEAP_REPEATEDLY
        has_pieces = any(p.has_pieces for p in self.split.parts)
        generic_anyway = isinstance(self.split.found, str) or has_pieces
        rest = direct + nested
        args = [arg for node in joint_form(rest).all_nodes() for arg in node.args]
        if self.mode != "auto" or generic_anyway or _is_cheap(args, budget):
            self._keep_generically(rest, "Simple, with no closed form")
            return bool(rest)
        if found := separate_smoothable(joint_form(rest), None):
            why = "smoothed, being too large for a conic solve at each step"
            self._use_smoothing(found, rest, why)
        elif _is_cheap(args, _CHEAP_ONCE):
            why = "Simple, left to a conic solver, since it cannot be smoothed"
            self._keep_generically(rest, why)
            return True
        else:
            self.split.smooth = False
            why = "Nonsmooth: too large for a conic solver, and not smoothable"
            self._linearise(rest, None, why)
        return False


def _helpful(summands: list[Summand]) -> list[Summand]:
    return list(filter(_helps_in_subproblem, summands))


def _helps_in_subproblem(summand: Summand) -> bool:
    """A ridge keeps the bound finite; a barrier would force tiny steps near its edge."""
    nodes = summand.form.nodes
    useful = all((n.function.steep or n.function == SQUARES) and n.on_affine_args for n in nodes)
    return bool(nodes) and useful and summand.acts_on_entries


def _is_a_sliver(summand: Summand, width: int) -> bool:
    """Such as the differences along one edge of an image. In Ψ it would cut x into scattered
    blocks, which costs more than treating it like the other differences."""
    rows = sum(arg.size for node in summand.form.nodes for arg in node.args)
    return 50 * rows < width and not summand.acts_on_entries


def _is_cheap(forms: list[Form], budget: tuple[int, int]) -> bool:
    operators = [form.linear for form in forms if form.linear is not None]
    work, rows = budget
    return sum(op.work for op in operators) <= work and sum(op.shape[0] for op in operators) <= rows

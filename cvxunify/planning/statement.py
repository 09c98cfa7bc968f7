"""A compiled problem, as the verdict asks about it. See `proof.statement.Statement`."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.error_bound import ErrorBound
from cvxunify.autodiff.forms import Form, Node, nodes_below
from cvxunify.autodiff.matvec import MatVec
from cvxunify.autodiff.parts import Loss, Nested, Quadratic
from cvxunify.autodiff.program.rewriting import NoProgram
from cvxunify.autodiff.trees import Expression, describe, has_parameters, walk
from cvxunify.cvxpy_internals import UnexpectedInternals, kind
from cvxunify.methods.objective import Duals, Linear, Objective, Part
from cvxunify.modeling import terms
from cvxunify.modeling.declaration import Compiled, Declaration
from cvxunify.modeling.lower_models.maxima import MaxOfOracles
from cvxunify.modeling.lower_models.oracle import OraclePart
from cvxunify.modeling.lower_models.pieces import MaxPiece
from cvxunify.modeling.lower_models.sampled import SampledPart
from cvxunify.modeling.lower_models.user_model import UserModelPart
from cvxunify.modeling.region import Region
from cvxunify.modeling.summands import (
    Summand,
    infimum_of,
    is_semidefinite,
    is_single,
    joint_form,
    summands_of,
)
from cvxunify.planning.convexity import StrongConvexity
from cvxunify.planning.cross_check import CrossCheck
from cvxunify.planning.split import Split
from cvxunify.proof.minorants import Minorant, ball_minorant, minorant_of, quadratic_minorant
from cvxunify.proof.statement import Cuts, Residuals
from cvxunify.proof.tolerance import FAR_FROM_THE_DATA, FEASIBLE, Tolerance
from cvxunify.subproblem.program.lowered import Lowered

_MAY_BE_ASSUMED = "psd_wrap", "nsd_wrap", "quadform"


class CompiledStatement:
    """What it keeps from one question to the next depends on those questions alone."""

    def __init__(
        self,
        declaration: Declaration,
        compiled: Compiled,
        split: Split,
        objective: Objective,
        region: Region,
    ) -> None:
        self.declaration, self.compiled, self.region = declaration, compiled, region
        self.split, self.objective, self.offset = split, objective, objective.offset
        self.memo = compiled.compiler.memo
        self.moved_rows = declaration.moved_rows
        self.convexity = StrongConvexity(compiled, objective)
        self._cross_check = CrossCheck(declaration, compiled, region)
        models = [part.f.parts[0] for part in split.parts if isinstance(part, UserModelPart)]
        code = OraclePart | SampledPart | MaxOfOracles
        self._code: list[Part] = [p for p in (*split.parts, *models) if isinstance(p, code)]
        self.is_black_box = bool(self._code)
        self._without_cuts: dict[bool, Lowered] = {}
        self._relaxed: tuple[Cuts, Lowered | None] | None = None
        self._evaluated: tuple[Array, float, float] | None = None
        self._agreed = np.zeros(0)

    @cached_property
    def summands(self) -> list[Summand]:
        """Of the terms that are expressions."""
        found, compiler = [], self.compiled.compiler
        for each in self.compiled.terms:
            if isinstance(each.term, terms.Max) and not each.term.has_oracles:
                found += summands_of(each.term.expression(), each.scale, compiler, "Max")
            found += each.summands
        return found

    @property
    def is_all_expressions(self) -> bool:
        return not (self._code or self.split.saddles)

    @cached_property
    def form(self) -> Form:
        """Their sum, less the offset."""
        return self.memo(_sum_less, self.summands, self.offset)

    @cached_property
    def _forms(self) -> list[Form]:
        """With the terms of each Saddle that do not involve u."""
        return [self.form, *(joint_form(saddle.structure.g) for saddle in self.split.saddles)]

    @cached_property
    def infimum(self) -> float:
        functions = [part.function for part in self.objective.parts]
        slopes = [each.slope for each in functions if isinstance(each, Linear)]
        level = sum(each.infimum for each in functions if not isinstance(each, Linear))
        simple = joint_form(self.split.simple)
        slopes += [] if simple.linear is None else [simple.linear.adjoint(np.ones(1))]
        for node, weights in simple.weights().items():
            level += node.function.infimum * weights.sum() if weights.any() else 0.0
        by_signs = self.memo(infimum_of, self.summands) if self.is_all_expressions else -np.inf
        by_parts = -np.inf if np.any(sum(slopes)) else float(level + simple.offset[0])
        return max(by_signs - self.offset, by_parts)

    def value(self, x: Array) -> float:
        return self._values(x)[0]

    def _values(self, x: Array) -> tuple[float, float]:
        """Of f, and of `form`."""
        if self._evaluated is None or not np.array_equal(self._evaluated[0], x):
            own = [_strict_value(form, x) for form in self._forms]
            total = sum(own) + sum(s.function.certified_value(x) for s in self.split.saddles)
            total = total + self._of_code(x) if total > -np.inf else np.inf
            self._evaluated = x.copy(), total, own[0]
        return self._evaluated[1:]

    def _of_code(self, x: Array) -> float:
        return sum(p.upper_value(x, x[:0]) if p.has_value else np.nan for p in self._code)

    @cached_property
    def _error_bounds(self) -> list[ErrorBound]:
        coupled = (saddle.joint for saddle in self.split.saddles if saddle.joint)
        return [ErrorBound(form) for form in (*self._forms, *coupled)]

    def rounding(self, x: Array, fraction: float, start: Array | None) -> float:
        found = sum(
            largest(np.minimum(each.at(x, fraction)[1], each.at_any_origin(x)[1]))
            for each in self._error_bounds
        )
        if largest(x) > FAR_FROM_THE_DATA:
            # Far out along a ray on which f is level, rounding could excuse any value.
            reach = FAR_FROM_THE_DATA * max(self.region.at_origin[1], 1.0)
            rise = np.nan_to_num(abs(self.form.at(0 * x) - self.form.at(x))[0], nan=np.inf)
            found = min(found, max(found * reach / largest(x), rise / FAR_FROM_THE_DATA))
        if self._code and start is not None:  # towards the start, since Q may be all it knows
            moved = x + fraction * min(largest(x) / (largest(start - x) or 1.0), 1.0) * (start - x)
            found += abs(self._of_code(moved) - (here := self._of_code(x))) + fraction * abs(here)
        return found if found < np.inf else 0.0

    def swallows_constants(self, x: Array, share: float) -> bool:
        """In the units of x and in those of the rows, since either may be misleading."""
        region, far = self.region, share * largest(x)
        is_far = far > 1 and 0 < region.at_origin[1] < far
        rows = (each.at(x, share) for _, each in region.groups)  # a slack one hides nothing
        return is_far and any((room[v > -room] >= region.at_origin[0]).any() for v, room in rows)

    def residuals(self, x: Array) -> Residuals | None:
        return self.region.residuals(x)

    def disagreement(self, x: Array) -> str:
        if np.array_equal(self._agreed, x):
            return ""
        known = self._evaluated is not None and np.array_equal(self._evaluated[0], x)
        value = self._values(x)[1] if known else float(self.form.at(x)[0])
        note = self._cross_check.disagreement(x, self.form, value + self.offset)
        self._agreed = self._agreed if note else x.copy()
        return note

    @cached_property
    def whole(self) -> Lowered | None:
        """All of f over Q."""
        return _lowered(Lowered.whole, self.region, self.form) if self.is_all_expressions else None

    @cached_property
    def constraints(self) -> Lowered | None:
        sources = [summand.base for summand in self.summands]
        sources += [summand.base for each in self.split.saddles for summand in each.structure.g]
        return _lowered(Lowered.constraints_of, self.region, sources)

    def relaxation(self, cuts: Cuts | None, tolerance: Tolerance) -> Lowered | None:
        if cuts is None:
            return self.whole
        if self._relaxed is None or self._relaxed[0] is not cuts:
            self._relaxed = cuts, _lowered(self._relax, cuts, tolerance)
        return self._relaxed[1]

    @cached_property
    def has_cones_but_for_saddles(self) -> bool:
        functions = [node.function for node in nodes_below(self._forms)]
        return not self._code and all(each.conic and each.exact_cones for each in functions)

    def _beside_saddles(self, duals: Duals) -> Lowered | None:
        functions = [saddle.function for saddle in self.split.saddles]
        split_off = filter(None, (each.structure.v0 for each in functions if each.is_split))
        cut = minorant_of(functions, duals, self.objective.size, True)
        if not (self.has_cones_but_for_saddles and cut.constant > -np.inf):
            return None
        lowered = Lowered(self.region, [*self._forms, *split_off], cut.pieces)
        return lowered.with_cost(cut.slope, cut.constant, cut.terms)

    def _relax(self, cuts: Cuts, tolerance: Tolerance) -> Lowered | None:
        if cuts.only_saddles:
            return self._beside_saddles(cuts.duals[0])
        found = [self._minorant(duals, cuts, tolerance) for duals in cuts.duals]
        if not (found := [each for each in found if each.constant > -np.inf]):
            return None
        cut, simple = found[0], [joint_form(self.split.simple)]
        if len(affine := [each for each in found if not each.pieces]) > 1:
            slopes, constants = np.array([c.slope for c in affine]), [c.constant for c in affine]
            largest_cut = MaxPiece(slopes, np.array(constants), np.zeros(1, int))
            return Lowered(self.region, simple, [(1.0, largest_cut)])
        if cut.pieces:
            lowered = Lowered(self.region, simple, cut.pieces)
        else:
            known = self._without_cuts.get(cuts.compact)
            lowered = known or Lowered(self.region, simple, compact=cuts.compact)
            self._without_cuts[cuts.compact] = lowered
        return lowered.with_cost(cut.slope, cut.constant, cut.terms)

    def _minorant(self, duals: Duals, cuts: Cuts, tolerance: Tolerance) -> Minorant:
        objective, added = self.objective, []
        if cuts.curvature is not None:
            y, w, by_eigenvalue = cuts.curvature
            added.append(quadratic_minorant(w, y, self.convexity.moduli(by_eigenvalue)))
            for part in objective.parts:
                if isinstance(part, Loss | Quadratic | Nested | OraclePart):
                    part.write_image(y, image := np.empty(part.image_size))
                    duals = duals | (part.model(y, image).duals or {})
        if cuts.ball is not None and tolerance.radius and tolerance.start is not None:
            added.append(ball_minorant(cuts.ball, tolerance.start, tolerance.radius))
        functions = [part.function for part in objective.parts]
        return sum(added, minorant_of(functions, duals, objective.size, cuts.thorough))

    def assumptions(self, cuts: Cuts | None) -> tuple[str, ...]:
        found = list(self._always_assumed)
        if cuts and cuts.curvature is not None and self.convexity.declared.any():
            found.append("the declared mu")
        if cuts and cuts.ball is not None:
            found.append("an optimum within the radius")
        return tuple(found)

    @cached_property
    def _always_assumed(self) -> list[str]:
        found, roots = [], list(self.declaration.constraints)
        for _, term in self.declaration.terms:
            roots += term.roots()
            if isinstance(term, terms.LowerModel):
                found.append("the LowerModel lies below f")
        if any(isinstance(part, OraclePart | MaxOfOracles) for part in self._code):
            found.append("the Oracle is convex, with true gradients")
        fixed, varying = self.memo(_taken_on_trust, roots)
        found += [*fixed, *filter(None, map(_assumed_of, varying))]
        nodes = nodes_below([*self._forms, *(each.form for _, each in self.region.groups)])
        found += [f"CVXPY's values of {n.function.name}" for n in nodes if not n.function.native]
        return list(dict.fromkeys(found))


def _sum_less(summands: list[Summand], offset: float) -> Form:
    return joint_form(summands).shifted(-offset)


def _taken_on_trust(roots: list[Expression]) -> tuple[list[str], list[Expression]]:
    """What is assumed of their atoms, and the atoms for which that depends on a parameter."""
    nodes = [n for n in walk(roots) if isinstance(n, MatVec) or kind(n) in _MAY_BE_ASSUMED]
    varying = {id(n): n for n in nodes if has_parameters(n.args[-1])}
    fixed = (_assumed_of(node) for node in nodes if id(node) not in varying)
    return list(filter(None, fixed)), list(varying.values())


def _assumed_of(node: Expression) -> str:
    if isinstance(node, MatVec):
        return "rmatvec is the transpose of matvec" * node.is_implicit
    if kind(node) != "quadform":
        return f"{describe(node)} is semidefinite"
    is_single_only = kind(node.args[1]) != "psd_wrap" and is_single(matrix := node.args[1].value)
    if is_single_only and not is_semidefinite(matrix):
        return f"{describe(node)} is convex, as it is to single precision"
    return ""


def _lowered(make: Callable[..., Lowered | None], *args: object) -> Lowered | None:
    try:
        return make(*args)
    except (NoProgram, UnexpectedInternals):
        return None


def _strict_value(form: Form, x: Array) -> float:
    """An atom's own `value` forgives an entry that is negative but small beside the others. Here
    each has to be within the tolerance of its own terms."""
    known: dict[Node, Array] = {}
    value = float(form.at(x, known)[0])
    for node in known:
        if any(node.args[i].at(x, known).min() < 0 for i in node.nonnegative_args):
            error_bound = ErrorBound(form)
            values = [error_bound.at(x, FEASIBLE)[0], error_bound.at_any_origin(x)[0]]
            return value if np.isfinite(values).all() else np.inf
    return value

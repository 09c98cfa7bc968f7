"""Cuts d, Ψ and the base of Q into independent regions, and finds a mirror map for each."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.forms import Form, Node, stack
from cvxunify.autodiff.operators import Matrix
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.program.assembly import entries_in
from cvxunify.autodiff.tape import Tape, fused
from cvxunify.autodiff.usage import pruned
from cvxunify.autodiff.user_prox import UserFunction, UserScalar
from cvxunify.errors import NoMinimiser
from cvxunify.functions.base import Function
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import Square
from cvxunify.functions.separable import Scalar, Separable
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.kernels.image_map import ImageMap
from cvxunify.kernels.mirror_map import Joined, MirrorMap, Reply
from cvxunify.kernels.multipliers import Multipliers
from cvxunify.kernels.row_sums import RowSum
from cvxunify.kernels.smooth_map import Hessian, MetricMap, SmoothFunction, SmoothMap
from cvxunify.linalg.normal_equations import NormalEquations
from cvxunify.methods.objective import Objective
from cvxunify.subproblem.closed.normal_form import NoClosedForm, NormalForm
from cvxunify.subproblem.closed.read_functions import explicit_rows, read_prox_function, selection
from cvxunify.subproblem.closed.solver import ClosedForm, solved_blocks
from cvxunify.subproblem.derived.constraints import Couplings
from cvxunify.subproblem.derived.entrywise import EntrywiseTerms
from cvxunify.subproblem.derived.invariants import by_norms, by_spectrum
from cvxunify.subproblem.derived.quadrics import LOGS, quadrics_of
from cvxunify.subproblem.derived.structure import (
    extent,
    on_entries,
    part_of,
    require,
    support,
    weighted,
)
from cvxunify.subproblem.derived.substitution import in_image

_MAX_REGIONS = 200  # each costs a pass over x to find, and a call of Python in every step
_ALWAYS_WRITTEN = 400**2  # entries of an operator, whose factorisation costs a few dozen products
_WRITTEN_ONCE = 2500**2  # the same, where one factorisation serves all steps


def mirror_map(
    form: Form, normal: NormalForm, couplings: Couplings
) -> tuple[MirrorMap, NormalForm]:
    """For the scalar form d, and the part of Q that it keeps to. Norm balls, and then bounds, move
    to `couplings` if no map can keep to them."""
    remedies = iter((couplings.without_balls, couplings.without_bounds))
    while True:
        try:
            return _joined(form, normal), normal
        except NoClosedForm:
            height = couplings.height
            for remedy in remedies:
                normal = remedy(normal)
                if couplings.height > height:
                    break
            else:
                raise


def _of_invariants(form: Form, normal: NormalForm) -> MirrorMap:
    couplings = Couplings()
    inner = mirror_map(form, normal, couplings)[0]
    return Multipliers(inner, couplings.assembled) if couplings.height else inner


def _joined(form: Form, normal: NormalForm, by_newton: bool = True) -> MirrorMap:
    size = normal.size
    tilt = np.zeros(1) if form.linear is None else form.linear.adjoint(np.ones(1))
    with suppress(NoClosedForm):  # a product of many cones is one map
        whole = [(np.arange(size), quadrics_of(form, normal))]
        return Joined.of(size, whole, tilt, normal.simple.linear)
    single: dict[Node, tuple[Array, Array]] = {}
    tying: dict[Node, tuple[Array, Array]] = {}
    for node, weights in form.weights().items():
        first, last = extent(node, size)
        if (first >= last)[weights != 0].all():
            single[node] = weights, last
        else:
            tying[node] = weights, np.flatnonzero(support(node, weights != 0, size))
    sets = [entries for _, entries in tying.values()]
    sets += [each.entries for each in normal.items if each.group is not None]
    parts: list[tuple[Array, MirrorMap]] = []
    for entries in _regions(sets, size):
        inside = np.zeros(size + 1, dtype=bool)
        inside[entries] = True
        terms = {node: weights * inside[owners] for node, (weights, owners) in single.items()}
        terms |= {node: weights for node, (weights, own) in tying.items() if inside[own].any()}
        own_form = weighted({node: weights for node, weights in terms.items() if weights.any()})
        tied = any(node in terms for node in tying)
        own = on_entries(own_form, entries, size), part_of(normal, entries)
        parts.append((entries, _of_region(*own, tied, by_newton)))
    return Joined.of(size, parts, tilt, normal.simple.linear)


def _regions(sets: list[Array], size: int) -> list[Array]:
    """The unions of sets that overlap, and all the entries that are in none."""
    if not sets:
        return [np.arange(size)]
    if len(sets) > _MAX_REGIONS:
        raise NoClosedForm(f"d, Ψ and Q have more than {_MAX_REGIONS} terms that tie entries")
    label = np.zeros(size, int)
    for number, entries in enumerate(sets, 1):
        met = np.bincount(label[entries], minlength=number) > 0
        met[0] = False
        label[met[label]] = label[entries] = number
    return [np.flatnonzero(label == number) for number in np.flatnonzero(np.bincount(label))]


def _of_region(form: Form, normal: NormalForm, tied: bool, by_newton: bool) -> MirrorMap:
    """`tied` says whether d itself ties entries together."""
    features = sorted({each.feature.name for each in normal.items if each.group is not None})
    if not tied and not features:
        return EntrywiseTerms.read(form.weights(), normal).map()
    with suppress(NoClosedForm):
        return quadrics_of(form, normal)
    for attempt in (by_spectrum, by_norms) if tied else (by_spectrum,):
        with suppress(NoClosedForm):
            return attempt(form, normal, _of_invariants)
    require(by_newton)
    if not features:
        found = _inverted(form, normal) or _metric(form, normal)
        return found or _substituted(form, normal) or _smooth(form, normal)
    try:
        return _Catalogued(form, normal)
    except NoClosedForm:
        raise NoClosedForm(
            f"no step can be derived for this d with {', '.join(features)}"
        ) from None


class _Catalogued(MirrorMap):
    def __init__(self, form: Form, normal: NormalForm) -> None:
        own = NormalForm(normal.lower, normal.upper, normal.prox, normal.simple)
        read_prox_function(own, form)
        if own.items and normal.simple.curvature.any():
            raise NoClosedForm("Ψ has squares, and d is not Euclidean")
        own.items += normal.items
        solved = solved_blocks(own)
        self.closed = ClosedForm(own.size, solved, 0.0, None)
        self.rules = self.closed.rules

    def solve(self, v: Array, weight: float) -> Reply:
        try:
            z, mirror, *_ = self.closed.argmin(-v, 1.0, weight)
        except NoMinimiser:
            z = mirror = v + np.inf
        return Reply(z, mirror, lambda: self.differenced(v, weight, z))

    def central(self) -> Array:
        return np.full(self.closed.size, -1.0)  # Burg's entropy needs a negative one


class _Inverted(MirrorMap):
    """weight·f(x), where the user knows the inverse of f's gradient."""

    rules = ("derived_inverse",)

    def __init__(self, function: UserFunction, weight: float, by_newton: MirrorMap) -> None:
        self.function, self.weight, self.by_newton = function, weight, by_newton

    def solve(self, v: Array, weight: float) -> Reply:
        z = self.function.inverse_gradient(v / self.weight)
        low, high = self.function.code.domain
        if np.isnan(z).any() or (z < low).any() or (z > high).any():  # an edge takes up some of v
            return self.by_newton.solve(v, weight)
        return Reply(z, v, lambda: self.differenced(v, weight, z))

    def central(self) -> Array:
        return self.by_newton.central()


def _inverted(form: Form, normal: NormalForm) -> MirrorMap | None:
    (node, weights), *others = form.weights().items()
    rule, arg = node.function, selection(node.args[0])
    if others or normal.items or normal.simple.curvature.any() or arg is None:
        return None
    if not isinstance(rule, UserFunction) or rule.code.inverse is None:
        return None
    plain = np.array_equal(arg.entries, np.arange(normal.size)) and (arg.scale == 1).all()
    low, high = rule.code.domain
    free = (normal.lower == low).all() and (normal.upper == high).all()
    if not (plain and free) or arg.shift.any():
        return None
    return _Inverted(rule, float(weights[0]), _smooth(form, normal))


def _is_cheap_to_write(form: Form, anyway: int = _ALWAYS_WRITTEN) -> bool:
    maps = [arg.linear for node in form.all_nodes() for arg in node.args if arg.linear]
    return all(entries_in(each) <= max(8 * each.work, anyway) for each in maps)


class _Compiled:
    def __init__(self, form: Form, size: int) -> None:
        self.form, self.size = form, size
        self._latest: Hessian | None = None

    @cached_property
    def _function(self) -> Objective:
        return objective_of(self.form, self.size)

    @property
    def is_quadratic(self) -> bool:
        return self._function.is_quadratic

    def gradient(self, x: Array) -> Array:
        model = self._function.model(self._function.lift(x))
        return model.slope if np.isfinite(model.value) else np.full(self.size, np.nan)

    @cached_property
    def _tape(self) -> Tape | None:
        """None unless the Hessian can be written out at about the cost of the data."""
        tape = Tape(fused(self.form), self.size)
        functions = [node.function for node in tape.nodes]
        is_known = all(each.can("hessian") or each.can("hessian_rows") for each in functions)
        return tape if _is_cheap_to_write(tape.form) and is_known else None

    def hessian(self, x: Array) -> Hessian | None:
        if (tape := self._tape) is None:
            return None
        if self._latest is None or not self.is_quadratic:
            rows, weights = tape.hessian(tape.image(x))
            like = self._latest and self._latest.equations
            is_alike = like and np.array_equal(like.A.indptr, rows.indptr)
            self._latest = Hessian(NormalEquations(rows, like if is_alike else None), weights)
        return self._latest


def _has_fixed_rows(form: Form) -> bool:
    def is_by_rows(rule: Function) -> bool:
        return isinstance(rule, QuadraticForm) or (
            isinstance(rule, Separable) and rule.can("hessian")
        )

    is_flat = all(node.on_affine_args and is_by_rows(node.function) for node in form.nodes)
    return is_flat and _is_cheap_to_write(form)


def _smooth_function(form: Form, size: int) -> SmoothFunction:
    compiled = _Compiled(form, size)
    if not _has_fixed_rows(form) or compiled.is_quadratic:
        return compiled
    alike: dict[Scalar, list[tuple[Form, Array]]] = {}
    for node, weights in pruned(form).weights().items():
        rule, arg = node.function, node.args[0]
        if isinstance(rule, QuadraticForm):
            rows, (own,) = rule.hessian_rows(arg.offset)
            arg, weights = arg.mapped(Matrix(rows)), weights * own / 2
        scalar = rule.scalar if isinstance(rule, Separable) else Square()
        alike.setdefault(scalar, []).append((arg, weights.repeat(arg.size // len(weights))))
    whole = stack([arg for parts in alike.values() for arg, _ in parts])
    terms = [(each, np.concatenate([w for _, w in parts])) for each, parts in alike.items()]
    return RowSum(explicit_rows(whole), whole.offset, terms)


def _metric(form: Form, normal: NormalForm) -> MirrorMap | None:
    function = _Compiled(weighted(form.weights()), normal.size)
    is_free = np.isinf(normal.lower).all() and np.isinf(normal.upper).all()
    if not (is_free and function.is_quadratic) or normal.items or normal.simple.curvature.any():
        return None
    origin = np.zeros(normal.size)
    hessian = function.hessian(origin)
    return hessian and MetricMap.of(hessian, function.gradient(origin))


def _substituted(form: Form, normal: NormalForm) -> MirrorMap | None:
    """None unless d has a direct map in an image of x that has few more entries."""
    for rule in (node.function for node in form.all_nodes()):
        curve = rule.curve
        if curve and (isinstance(curve, UserScalar) or not curve.strictly_convex):
            return None
    if _is_cheap_to_write(form, _WRITTEN_ONCE):
        with suppress(NoClosedForm, np.linalg.LinAlgError):
            rows, shift, restated, inner = in_image(form, normal)
            found, own = _joined(restated, inner, by_newton=False), _Compiled(form, normal.size)
            return ImageMap(found, rows, shift, _smooth(form, normal), own.gradient)
    return None


def _smooth(form: Form, normal: NormalForm) -> MirrorMap:
    single: dict[Node, Array] = {}
    tying: dict[Node, Array] = {}
    for node, weights in form.weights().items():
        first, last = extent(node, normal.size)
        (single if (first >= last)[weights != 0].all() else tying)[node] = weights
    if len(single) > 1 and _has_fixed_rows(form):  # their sum would be inverted in each trial
        tying |= {node: single.pop(node) for node in list(single) if node.function in LOGS}
    entrywise = EntrywiseTerms.read(single, normal)
    if not entrywise.covered.all():
        if all(node.function.linear_along_a_line for node in tying):
            raise NoClosedForm("d is strictly convex only thanks to the equations in Q")
        functions = (node.function for node in tying)
        if any(isinstance(f, Eigenvalues) and not f.can("hessian_rows") for f in functions):
            raise NoClosedForm("d has eigenvalues of something other than a symmetric variable")

    def starts() -> Iterator[Array]:
        lower, upper = normal.lower, normal.upper
        margin = np.minimum((upper - lower) / 2, 1.0)
        for guess in (0.0, 1.0):
            yield np.clip(guess, lower + margin, upper - margin)

    function = _smooth_function(weighted(tying), normal.size)
    slope = _Compiled(weighted(single), normal.size).gradient if single else np.zeros_like
    return SmoothMap(function, entrywise.map, slope, ~entrywise.covered, starts)

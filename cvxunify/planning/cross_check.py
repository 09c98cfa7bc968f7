"""CVXPY's own values of the user's expressions, to catch a fault in compiling them."""

from collections.abc import Iterator
from functools import cache, cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.error_bound import ErrorBound
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.numeric import Numeric
from cvxunify.autodiff.trees import Constraint, Expression, describe
from cvxunify.cvxpy_internals import kind
from cvxunify.modeling.declaration import Compiled, Declaration, source_of
from cvxunify.modeling.region import Region
from cvxunify.modeling.terms import Max
from cvxunify.process_state import without_warnings
from cvxunify.proof.tolerance import ZERO_WHEN_STALLED

_SAME = 1e-9  # of a value: two right formulas for it, such as for a p-norm, may differ by this
_AS_ROWS = {"equality": 1, "zero": 1, "inequality": 1, "nonpos": 1, "nonneg": -1, "psd": -1}
_JITTERS = 3


class _Pair(NamedTuple):
    sources: list[Constraint | None]
    """For each entry, the constraint that it belongs to."""
    error_bound: ErrorBound
    ours: Array
    theirs: Array


class CrossCheck:
    """Compares compiled values with CVXPY's own."""

    def __init__(self, declaration: Declaration, compiled: Compiled, region: Region) -> None:
        self.declaration, self.compiled, self.region = declaration, compiled, region
        used = declaration.parameters() if declaration.has_parameters else []
        self._parameters = {id(each): each.value for each in used}  # a callback may change them

    @cached_property
    def _stated(self) -> list[Constraint]:
        given = self.declaration.constraints
        return [*given, *self.region.feasible.constraints[len(given) :]]

    @cached_property
    def _terms(self) -> list[tuple[float, list[Expression]]]:
        """Each is a multiple of the largest entry of some expressions."""
        found = []
        for each in self.compiled.terms:
            if isinstance(each.term, Max) and not each.term.has_oracles:
                found.append((each.scale, each.term.entries()))
            elif each.is_expression:
                found.append((each.scale * self.declaration.sign, [source_of(each.term)]))
        return found

    @cached_property
    def _numeric(self) -> Numeric:
        roots = [root for _, own in self._terms for root in own]
        for constraint in self._stated:
            roots += [constraint.expr] if kind(constraint) in _AS_ROWS else constraint.args
        return self.compiled.compiler.memo(Numeric, self.declaration.layout, roots)

    def disagreement(self, x: Array, form: Form, value: float) -> str:
        """`form` is compiled from the terms that are expressions, and has this value at x."""

        @cache
        def pairs(seed: int | None) -> list[_Pair]:
            """With a seed, each intermediate result is jittered, which shows CVXPY's own rounding:
            its terms may cancel where the compiler has left an exact 0."""
            jitter = None if seed is None else partial(_jittered, np.random.default_rng(seed))
            with without_warnings():
                theirs = self._numeric.at(x, self._parameters, jitter)
                return list(self._pairs(theirs, x, form, value))

        for place, (sources, own, ours, theirs) in enumerate(pairs(None)):
            # Just outside a domain CVXPY has no value, which says nothing.
            distance = np.where(np.isfinite(theirs), np.abs(ours - theirs), 0.0)
            if (distance <= _SAME * np.abs(ours)).all():
                continue
            jittered = (np.abs(pairs(seed)[place].theirs - theirs) for seed in range(_JITTERS))
            for room in chain([_SAME * np.abs(ours)], _rounding(own, x), jittered):
                if not (distance := np.where(distance <= room, 0.0, distance)).any():
                    break
            else:
                i = int(distance.argmax())
                name = "the objective" if sources[i] is None else describe(sources[i])
                return (
                    f"cvxunify has compiled {name} to {ours[i]:.9g} where CVXPY evaluates "
                    f"{theirs[i]:.9g}, so it claims nothing. Write that in other atoms"
                )
        return ""

    def _pairs(
        self, known: dict[int, Array], x: Array, form: Form, value: float
    ) -> Iterator[_Pair]:
        total = sum(k * np.max([known[id(e)].max() for e in own]) for k, own in self._terms)
        yield _Pair([None], ErrorBound(form), np.array([value]), np.array([total], float))

        stated, region = self._stated, self.region
        for own, error_bound in region.groups:
            sources, theirs = [], []
            for i in own:
                constraint, size = stated[i], region.rows[i].form.size
                sources += [constraint] * size
                if sign := _AS_ROWS.get(kind(constraint)):
                    theirs.append(known[id(constraint.expr)] * sign)
                    continue
                theirs.append(np.full(size, np.nan))  # a cone goes by its arguments
                forms = map(region.compiler.form, region.feasible.constraints[i].args)
                for arg, compiled in zip(constraint.args, forms, strict=True):
                    owners = [constraint] * arg.size
                    yield _Pair(owners, ErrorBound(compiled), compiled.at(x), known[id(arg)])
            yield _Pair(sources, error_bound, error_bound.form.at(x), np.concatenate(theirs))


def _rounding(error_bound: ErrorBound, x: Array) -> Iterator[Array]:
    """Of its terms, and as in an eigenvalue, of the largest entry."""
    yield error_bound.at(x, ZERO_WHEN_STALLED)[1]
    yield error_bound.by_moves(x, ZERO_WHEN_STALLED * largest(x))


def _jittered(rng: np.random.Generator, value: Any) -> Any:
    return value * (1 + ZERO_WHEN_STALLED * rng.standard_normal(np.shape(value)))

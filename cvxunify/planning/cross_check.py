"""CVXPY's own values of the user's expressions, to catch a fault in compiling them."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.error_bound import ErrorBound
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.nonlinear_atoms import has_whole_line_domain
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.trees import Constraint, Expression, describe
from cvxunify.cvxpy_internals import has_true_value, kind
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
    form: Form
    ours: Array
    theirs: Array


class CrossCheck:
    """Compares compiled values with CVXPY's own."""

    def __init__(self, declaration: Declaration, compiled: Compiled, region: Region) -> None:
        self.declaration, self.compiled, self.region = declaration, compiled, region
        used = declaration.parameters() if declaration.has_parameters else []
        self._parameters = {id(each): each.value for each in used}  # a callback may change them

    def disagreement(self, x: Array, form: Form, value: float) -> str:
        """`form` is compiled from the terms that are expressions, and has this value at x."""

        @cache
        def pairs(seed: int | None) -> list[_Pair]:
            evaluate = _evaluator(self.declaration.layout, x, self._parameters, seed)
            with without_warnings():
                return list(self._pairs(evaluate, x, form, value))

        for place, (sources, own, ours, theirs) in enumerate(pairs(None)):
            # Just outside a domain CVXPY has no value, which says nothing.
            distance = np.where(np.isfinite(theirs), np.abs(ours - theirs), 0.0)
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
        self, evaluate: Callable[[Expression], Array], x: Array, form: Form, value: float
    ) -> Iterator[_Pair]:
        total, sign = 0.0, self.declaration.sign
        for each in self.compiled.terms:
            if isinstance(each.term, Max) and not each.term.has_oracles:
                total += each.scale * np.max([evaluate(one).max() for one in each.term.entries()])
            elif each.is_expression:
                total += each.scale * sign * evaluate(source_of(each.term)).item()
        yield _Pair([None], form, np.array([value]), np.array([total]))

        given, region = self.declaration.constraints, self.region
        stated = [*given, *region.feasible.constraints[len(given) :]]
        for own, error_bound in region.groups:
            sources, theirs = [], []
            for i in own:
                constraint, size = stated[i], region.rows[i].form.size
                sources += [constraint] * size
                if kind(constraint) in _AS_ROWS:
                    theirs.append(_AS_ROWS[kind(constraint)] * evaluate(constraint.expr))
                    continue
                theirs.append(np.full(size, np.nan))  # a cone goes by its arguments
                forms = map(region.compiler.form, region.feasible.constraints[i].args)
                for arg, compiled in zip(constraint.args, forms, strict=True):
                    yield _Pair([constraint] * arg.size, compiled, compiled.at(x), evaluate(arg))
            yield _Pair(sources, error_bound.form, error_bound.form.at(x), np.concatenate(theirs))


def _rounding(form: Form, x: Array) -> Iterator[Array]:
    """Of its terms, and as in an eigenvalue, of the largest entry."""
    error_bound = ErrorBound(form)
    yield error_bound.at(x, ZERO_WHEN_STALLED)[1]
    yield error_bound.by_moves(x, ZERO_WHEN_STALLED * largest(x))


def _within_domain(atom: Expression, args: list[Any]) -> list[Any]:
    """The formulas of x³ and x·eˣ go on below 0, where the atoms do not. An affine argument is
    then outside the domain, and the conic form takes any other for 0."""
    is_power = (
        kind(atom) == "power" and atom.p.value > 1 and not has_whole_line_domain(atom.p.value)
    )
    if not (is_power or kind(atom) == "xexp") or atom.is_constant():
        return args
    given = dense(args[0])
    return [np.where(given < 0, np.nan if atom.args[0].is_affine() else 0.0, given)]


def _evaluator(
    layout: Layout, x: Array, parameters: dict[int, Any], seed: int | None
) -> Callable[[Expression], Array]:
    """As `.value` does it, but without setting any variable. It gives flat arrays.

    With a seed, each intermediate result is jittered, which shows CVXPY's own rounding: its terms
    may cancel where the compiler has left an exact 0.
    """
    known, rng = dict(parameters), None if seed is None else np.random.default_rng(seed)

    def value(node: Expression) -> Any:
        if id(node) not in known:
            if isinstance(node, cp.Variable):
                found = x[layout.span(node)].reshape(node.shape)
            elif isinstance(node, cp.Constant | cp.Parameter):
                found = node.value
            elif not (has_true_value(node) and node.size):
                found = np.full(node.shape, np.nan)
            else:
                is_product = kind(node) == "mulexpression" and node.ndim == 2
                args = [factor(arg) if is_product else value(arg) for arg in node.args]
                found = node.numeric(_within_domain(node, args))
            if rng is not None and not isinstance(node, cp.Constant) and not sparse.issparse(found):
                found = found * (1 + ZERO_WHEN_STALLED * rng.standard_normal(np.shape(found)))
            known[id(node)] = found
        return known[id(node)]

    def factor(node: Expression) -> Any:
        """A dense diagonal matrix could take more memory than the whole solve."""
        if kind(node) == "diag_vec" and not node.k:
            return sparse.diags_array(np.ravel(dense(value(node.args[0]))), format="csr")
        return value(node)

    def flat(node: Expression) -> Array:
        try:
            return np.broadcast_to(np.ravel(dense(value(node))).astype(float), node.size)
        except (ValueError, np.linalg.LinAlgError, MemoryError):  # as for the eigenvalues of NaN
            return np.full(node.size, np.nan)

    return flat

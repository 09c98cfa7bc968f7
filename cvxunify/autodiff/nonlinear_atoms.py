"""Convex and concave atoms, by name, each reduced to a few convex functions.

Different spellings of one function end as the same nodes here, which is what lets closed forms
be recognised and smoothness be seen.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cvxunify.arrays import SAME_PRODUCT, Array, compact, largest, probe
from cvxunify.autodiff.affine_atoms import (
    Lowering,
    as_form,
    broadcast,
    positions,
    reduced_rows,
    sum_rows,
)
from cvxunify.autodiff.algebra import embedding
from cvxunify.autodiff.forms import Form, Node, apply_function, stack
from cvxunify.autodiff.operators import Entries, Select, dense
from cvxunify.autodiff.trees import parameter_value
from cvxunify.cvxpy_internals import geo_mean_weights
from cvxunify.errors import ModelError
from cvxunify.functions import scalars
from cvxunify.functions.base import Function
from cvxunify.functions.maxima import Largest, LogSumExp, RunningMax, SortedL1, SortedSum
from cvxunify.functions.norms import NegConcaveNorm, NegGeoMean, norm
from cvxunify.functions.perspectives import (
    MatrixFraction,
    QuadOverLin,
    QuadraticForm,
    RelativeEntropy,
)
from cvxunify.functions.separable import ABS, HINGE, Scalar, Separable
from cvxunify.functions.spectral import Eigenvalues, NegLogDet, SingularValues


def entrywise(own: Scalar | Separable, form: Form) -> Form:
    return apply_function(Separable(own) if isinstance(own, Scalar) else own, form.size, form)


def _positive_multiple_of(form: Form, *functions: Function) -> tuple[Node, Select] | None:
    found = form.as_node()
    if found and found[0].function in functions and np.all(found[1].scale >= 0):
        return found
    return None


def _inside_abs(form: Form) -> Form | None:
    """v, if the form is |v| for an affine v."""
    found = _positive_multiple_of(form, ABS)
    if found is None or not found[0].on_affine_args:
        return None
    inside: Form = found[0].rows(found[1].index) * found[1].scale
    return inside


def _abs(form: Form) -> Form:
    """|h| is h where h ≥ 0, as in the ℓ1 norm of row norms."""
    found = form.as_node()
    is_idle = found and found[0].function.infimum >= 0 and np.all(found[1].scale > 0)
    return form if is_idle else entrywise(ABS, form)


def square(form: Form) -> Form:
    found = _positive_multiple_of(form, ABS, HINGE, norm(2))
    if found is None:
        return entrywise(scalars.Square(), form)
    node, selection = found
    inner = node.rows(selection.index)
    squares = entrywise(scalars.SquaredHinge(), inner) if node.function == HINGE else square(inner)
    if inner.size > form.size:
        squares = sum_rows(squares, positions((form.size, inner.size // form.size)))
    scaled: Form = squares * selection.scale**2
    return scaled


def hinge(form: Form) -> Form:
    inside = _inside_abs(Form(form.linear, form.nodes, np.zeros(form.size)))
    if inside is not None and (form.offset <= 0).all():  # the ε-insensitive loss (|v| − ε)₊
        return hinge(inside.shifted(form.offset)) + hinge((-inside).shifted(form.offset))
    return entrywise(HINGE, form)


def has_whole_line_domain(p: float) -> bool:
    """CVXPY defines x^p for negative x only when p is 0, 1 or a power of two."""
    return p == 0 or (p >= 1 and np.log2(p) % 1 == 0)


def _power(atom: Any, args: list[Any]) -> Form:
    p, (form,) = float(parameter_value(atom.p)), args
    if p == 0:
        return Form.constant(np.ones(form.size))
    if p in (1, 2):
        return form if p == 1 else square(form)
    if p > 1:
        if not (atom.args[0].is_affine() or atom.args[0].is_nonneg() or has_whole_line_domain(p)):
            form = hinge(form)  # CVXPY asks for a sign of the epigraph, and not of the argument
        return entrywise(scalars.AbsPower(p), _inside_abs(form) or form)
    if p < 0:
        return entrywise(scalars.InversePower(p), form)
    return -entrywise(scalars.NegRoot(p), form)


def _huber(atom: Any, args: list[Any]) -> Form:
    return entrywise(scalars.Huber(float(parameter_value(atom.M))), _inside_abs(args[0]) or args[0])


def _maximum(forms: list[Form]) -> Form:
    """Of two, it is base + (other − base)₊, which has more closed forms. The base's constant
    cancels wherever the other is larger, so an idle floor of −1e11 must not be the base."""
    size, affine = forms[0].size, [form for form in forms if not form.nodes]
    if len(forms) == 2 and affine:
        base = min(affine, key=lambda form: not form.is_constant)
        other = forms[forms[0] is base]
        for floor, rest in ((base, other), (other, base)):
            if (endless := floor.offset == -np.inf).any() and not floor.nodes:  # no floor at all
                kept, idle = np.flatnonzero(~endless), np.flatnonzero(endless)
                capped = [_maximum([base.select(kept), other.select(kept)])] if len(kept) else []
                return stack([*capped, rest.select(idle)]).select(np.argsort(np.append(kept, idle)))
        would_cancel = -base.offset > np.abs(other.offset)
        if not base.is_constant:  # then a large constant of either sign may be idle
            would_cancel = np.abs(base.offset) > np.abs(other.offset)
        if not would_cancel.any():
            return base + hinge(other - base)
        if not other.nodes:
            entries = positions((size,))
            base, other = (
                stack([base, other]).select(entries + size * side)
                for side in (would_cancel, ~would_cancel)
            )
            return base + hinge(other - base)
    return _largest(stack(forms).select(positions((len(forms), size)).T), size)


def _largest(rows: Form, size: int) -> Form:
    if rows.size == size:
        return rows
    inside = _inside_abs(rows)
    return apply_function(norm(np.inf) if inside else Largest(), size, inside or rows)


def _rows(atom: Any, args: list[Any]) -> Form:
    return as_form(args[0]).select(reduced_rows(atom.args[0].shape, atom.axis))


def _summed(atom: Any, entries: Form) -> Form:
    return sum_rows(entries, reduced_rows(atom.args[0].shape, getattr(atom, "axis", None)))


def _norm(atom: Any, args: list[Any], p: float) -> Form:
    rows = _rows(atom, args)
    if p < 1:
        return -apply_function(NegConcaveNorm(p), atom.size, rows)
    if rows.size == atom.size:
        return entrywise(ABS, rows)
    return apply_function(norm(p), atom.size, _inside_abs(rows) or rows)


def _quad_over_lin(atom: Any, args: list[Any]) -> Form:
    if isinstance(args[1], Form):
        divisors = args[1].select(np.zeros(atom.size, int))
        return apply_function(QuadOverLin(), atom.size, _rows(atom, args), divisors)
    if args[1].item() <= 0:
        raise ModelError("quad_over_lin divides by a constant ≤ 0. Make the divisor positive.")
    return _summed(atom, square(args[0])) * (1 / float(args[1].item()))


def _quad_form(atom: Any, args: list[Any]) -> Form:
    form, matrix = args
    diagonal, sample = matrix.diagonal(), probe(form.size)
    image = matrix @ sample
    may_be_diagonal = np.array_equal(image, diagonal * sample)
    if may_be_diagonal and np.count_nonzero(diagonal) == (matrix != 0).sum():
        return sum_rows(square(form) * compact(diagonal), positions((1, form.size)))
    sign = 1.0 if diagonal.sum() >= 0 else -1.0
    if sign < 0 or largest(image - sample @ matrix) > SAME_PRODUCT * largest(image):
        matrix = sign * (matrix + matrix.T) / 2
    return apply_function(QuadraticForm(matrix), 1, form) * sign


def _relative_entropy(first: Form, second: Form) -> Form:
    if any(form.is_constant and form.offset.min() < 0 for form in (first, second)):
        raise ModelError("kl_div and rel_entr need non-negative data. Remove the negative entries.")
    if not (first.is_constant or second.is_constant):
        return apply_function(RelativeEntropy(), first.size, first, second)
    # Beside a 0 in the data the term is 0, and Q has its domain.
    data = (second if second.is_constant else first).offset
    if not len(seen := np.flatnonzero(data)):
        return Form.constant(data)
    if second.is_constant:
        weights = first if data.all() else first.select(seen)
        terms: Form = entrywise(scalars.XLogX(), weights) - weights * compact(np.log(data[seen]))
        return terms if data.all() else terms.mapped(embedding(seen, len(data)))
    spread = Entries(seen, np.arange(len(seen)), data[seen], (len(data), len(seen)))
    logs = entrywise(scalars.NegLog(), second.select(seen)).mapped(spread)
    return logs.shifted(special.xlogy(data, data))


def _kl_div(atom: Any, args: list[Any]) -> Form:
    first, second = broadcast(atom, args)
    return _relative_entropy(first, second) - first + second


def _top_weights(k: float, width: int) -> Array:
    if k > width:  # CVXPY's value and its conic form then disagree
        raise ModelError(f"The sum of the {k} largest of {width} entries is ambiguous. Lower k.")
    return np.asarray(np.clip(float(k) - np.arange(width), 0.0, 1.0))


def _sorted(rows: Form, weights: Array) -> Form:
    inside = _inside_abs(rows) if weights[-1] >= 0 else None
    rule = (SortedSum if inside is None else SortedL1)(weights)
    return apply_function(rule, rows.size // len(weights), inside or rows)


def _sum_largest(atom: Any, args: list[Any]) -> Form:
    rows = args[0].select(reduced_rows(atom.args[0].shape, getattr(atom, "axis", None)))
    return _sorted(rows, _top_weights(atom.k, rows.size // atom.size))


def _dotsort(atom: Any, args: list[Any]) -> Form:
    given = dense(args[1]).ravel()
    return _sorted(args[0], np.sort(np.pad(given, (0, args[0].size - len(given))))[::-1])


def _geo_mean(atom: Any, args: list[Any]) -> Form:
    exponents = geo_mean_weights(atom)
    rows = reduced_rows(atom.args[0].shape, getattr(atom, "axis", None), "F")
    kept = args[0].select(rows[:, exponents > 0])
    if atom.is_atom_convex():  # the mean of one entry is that entry, of either sign
        return as_form(kept)
    return -apply_function(NegGeoMean(exponents[exponents > 0]), atom.size, kept)


def _cummax(atom: Any, args: list[Any]) -> Form:
    rows = reduced_rows(atom.args[0].shape, atom.axis)
    running = apply_function(RunningMax(rows.shape[1]), rows.size, args[0].select(rows))
    return running.select(np.argsort(rows.ravel()))


def _spectral(inner: Callable[[Any], Function], singular: bool = False) -> Lowering:
    return lambda atom, args: apply_function(
        (SingularValues if singular else Eigenvalues)(inner(atom), atom.args[0].shape[-2:]),
        atom.size,
        args[0],
    )


def _largest_eigenvalues(atom: Any) -> Function:
    return SortedSum(_top_weights(atom.k, atom.args[0].shape[-1]))


_von_neumann = _spectral(lambda atom: Separable(scalars.XLogX()))

NONLINEAR_ATOMS: dict[str, Lowering] = {
    "abs": lambda atom, args: _abs(args[0]),
    "exp": lambda atom, args: entrywise(scalars.Exp(), args[0]),
    "xexp": lambda atom, args: entrywise(scalars.XExp(), args[0]),
    "logistic": lambda atom, args: entrywise(scalars.Logistic(), args[0]),
    "log": lambda atom, args: -entrywise(scalars.NegLog(), args[0]),
    "log1p": lambda atom, args: -entrywise(scalars.NegLog1p(), args[0]),
    "entr": lambda atom, args: -entrywise(scalars.XLogX(), args[0]),
    "huber": _huber,
    "power": _power,
    "kl_div": _kl_div,
    "rel_entr": lambda atom, args: _relative_entropy(*broadcast(atom, args)),
    "maximum": lambda atom, args: _maximum(broadcast(atom, args)),
    "minimum": lambda atom, args: -_maximum([-form for form in broadcast(atom, args)]),
    "max": lambda atom, args: _largest(_rows(atom, args), atom.size),
    "min": lambda atom, args: -_largest(-_rows(atom, args), atom.size),
    "cummax": _cummax,
    "norm1": lambda atom, args: _summed(atom, _abs(args[0])),
    "norm_inf": lambda atom, args: _norm(atom, args, np.inf),
    "pnorm": lambda atom, args: _norm(atom, args, float(atom.p)),
    "quad_over_lin": _quad_over_lin,
    "quadform": _quad_form,
    "log_sum_exp": lambda atom, args: apply_function(LogSumExp(), atom.size, _rows(atom, args)),
    "geomean": _geo_mean,
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "lambda_max": _spectral(lambda atom: Largest()),
    "lambda_sum_largest": _spectral(_largest_eigenvalues),
    "tr_inv": _spectral(lambda atom: Separable(scalars.InversePower(-1.0))),
    "von_neumann_entr": lambda atom, args: -_von_neumann(atom, args),
    "normnuc": _spectral(lambda atom: ABS, singular=True),
    "sigma_max": _spectral(lambda atom: norm(np.inf), singular=True),
    "log_det": lambda atom, args: (
        -apply_function(NegLogDet.of_order(atom.args[0].shape[0]), 1, args[0])
    ),
    "matrixfrac": lambda atom, args: apply_function(
        MatrixFraction(atom.args[1].shape[0]), 1, *map(as_form, args)
    ),
}

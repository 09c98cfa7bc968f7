"""Reads d and Q as a dilated entropy on a tree of simplices, if they are one."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff.forms import Form
from cvxunify.functions.perspectives import RelativeEntropy
from cvxunify.functions.scalars import XLogX
from cvxunify.kernels.treeplex import Level, Treeplex
from cvxunify.subproblem.closed.normal_form import NormalForm
from cvxunify.subproblem.closed.read_functions import Argument, selection
from cvxunify.subproblem.derived.constraints import Couplings


class _Terms(NamedTuple):
    """For each entry, weight·x·log(x/y), where y is its parent or else a constant."""

    weights: Array
    parents: Array
    constants: Array


def _terms(form: Form, size: int) -> _Terms | None:
    found = _Terms(np.zeros(size), np.full(size, -1), np.ones(size))
    for node, weights in form.weights().items():
        own, ones = selection(node.args[0]), np.ones(node.size)
        if node.function == RelativeEntropy():
            above = selection(node.args[1])
        else:
            is_entropy = node.function.curve == XLogX() and node.args[0].size == node.size
            above = Argument(-ones.astype(int), 0 * ones, ones) if is_entropy else None
        if own is None or above is None or (own.scale != 1).any() or own.shift.any():
            return None
        is_entry = (above.scale == 1) & (above.shift == 0)
        repeats = found.weights[own.entries].any() or np.bincount(own.entries).max() > 1
        if repeats or not (is_entry | ((above.scale == 0) & (above.shift > 0))).all():
            return None
        found.weights[own.entries] = weights
        found.parents[own.entries] = np.where(is_entry, above.entries, -1)
        found.constants[own.entries] = np.where(is_entry, 1.0, above.shift)
    return found


def treeplex_of(form: Form, normal: NormalForm, couplings: Couplings) -> Treeplex | None:
    size, is_fixed = normal.size, normal.lower == normal.upper
    is_plain = couplings.rows and not (couplings.balls or normal.items)
    is_dilated = any(node.function == RelativeEntropy() for node in form.nodes)
    terms = _terms(form, size) if is_plain and is_dilated else None
    if terms is None or normal.simple.curvature.any() or normal.lower[~is_fixed].any():
        return None
    matrices, leasts, mosts = zip(*couplings.rows, strict=True)
    rows, fixed = sparse.vstack(matrices, format="csr"), np.where(is_fixed, normal.lower, 0.0)
    if not np.array_equal(np.concatenate(leasts), sides := np.concatenate(mosts)):
        return None
    sides = sides - rows @ fixed
    masses: list[float] = []
    tilt = np.zeros(size) if form.linear is None else form.linear.adjoint(np.ones(1)).copy()
    below: dict[int, list[Array]] = {}
    for side, start, end in zip(sides, rows.indptr, rows.indptr[1:], strict=False):
        free = ~is_fixed[rows.indices[start:end]]
        entries, values = rows.indices[start:end][free], rows.data[start:end][free]
        is_child = ~np.isin(entries, terms.parents[entries])
        if not is_child.any():
            return None
        own, unit = entries[is_child], values[is_child][0]
        parent, weight = terms.parents[own[0]], terms.weights[own[0]]
        alike = (terms.parents[own] == parent) & (terms.weights[own] == weight)
        if not (alike.all() and weight > 0 and (values == np.where(is_child, unit, -unit)).all()):
            return None
        if is_child.all():  # a root, whose entropy differs from the one about its mass by a slope
            if side / unit <= 0 or (parent >= 0 and not fixed[parent] > 0):
                return None
            reference = terms.constants[own] if parent < 0 else fixed[parent]
            tilt[own] += weight * np.log(side / unit / reference)
            parent, masses = size + len(masses), [*masses, side / unit]
        elif side:
            return None
        below.setdefault(int(parent), []).append(own)
    levels = _levels(below, np.arange(size, size + len(masses)), terms.weights)
    counts = sum((np.bincount(each.entries, minlength=size) for each in levels), 1 * is_fixed)
    reach = np.append(fixed, masses)
    for level in levels:
        reach[level.entries] = reach[level.parents][level.owners]
    # An entry that is fixed must not bend its parent either.
    is_loose = ~is_fixed[terms.parents[is_fixed & (terms.parents >= 0)]]
    if below or (counts != 1).any() or (normal.upper < reach[:size]).any() or is_loose.any():
        return None
    return Treeplex(levels, np.append(fixed, masses), tilt, normal.simple.linear)


def _levels(below: dict[int, list[Array]], roots: Array, weights: Array) -> list[Level]:
    """Takes the simplices that the roots lead to out of `below`."""
    levels, above = [], roots
    while found := [(parent, own) for parent in above.tolist() for own in below.pop(parent, [])]:
        parents, simplices = zip(*found, strict=True)
        widths, above = np.array([len(own) for own in simplices]), np.concatenate(simplices)
        starts, owners = widths.cumsum() - widths, np.repeat(np.arange(len(widths)), widths)
        levels.append(Level(above, starts, owners, np.array(parents), weights[above[starts]]))
    return levels

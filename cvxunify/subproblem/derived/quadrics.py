"""Recognises a sum of logarithmic barriers of quadrics, each on entries of its own."""

import numpy as np

from cvxunify.arrays import SAME_PRODUCT, SOLVED_TO, Array
from cvxunify.autodiff.algebra import entries_of
from cvxunify.autodiff.forms import Form, stack
from cvxunify.functions.perspectives import QuadOverLin
from cvxunify.functions.scalars import NegLog, NegLog1p, Square
from cvxunify.functions.separable import Separable
from cvxunify.kernels.quadrics import QuadricMap
from cvxunify.subproblem.closed.normal_form import NormalForm
from cvxunify.subproblem.closed.read_functions import explicit_rows, selection
from cvxunify.subproblem.derived.structure import agree, require

LOGS = Separable(NegLog()), Separable(NegLog1p())


def _entries(form: Form) -> Array:
    """Of the affine part, a row for each output: the entry of x or −1, its scale, and the shift."""
    if form.linear is None:
        return np.column_stack([np.full(form.size, -1), np.zeros(form.size), form.offset])
    arg = selection(Form(form.linear, {}, form.offset))
    require(arg)
    assert arg is not None
    return np.column_stack([np.where(arg.scale != 0, arg.entries, -1), arg.scale, arg.shift])


def _squares(slacks: Form) -> tuple[Array, Array, Array]:
    """For each term −u²/t in the slacks: its row, and the entries of its u and its t."""
    found = []
    for node, operator in slacks.nodes.items():
        require(node.on_affine_args and node.function in (Separable(Square()), QuadOverLin()))
        links = entries_of(explicit_rows(Form(operator, {}, slacks.offset)))  # each pair once
        width = node.args[0].size // node.size
        require((links.values < 0).all())
        t = _entries(node.args[1] if len(node.args) > 1 else Form.constant(np.ones(node.size)))
        u = _entries(node.args[0]).reshape(node.size, width, 3)[links.columns]
        u[:, :, 1:] *= np.sqrt(-links.values)[:, None, None]
        found.append(
            (links.rows.repeat(width), u.reshape(-1, 3), t[links.columns].repeat(width, 0))
        )
    rows, u, t = map(np.concatenate, zip(*found, strict=True))
    return rows, u, t


def quadrics_of(form: Form, normal: NormalForm) -> QuadricMap:
    """For −Σ w·log(s − ‖u‖²/t), and logarithms of the t. Raises `NoClosedForm`."""
    logs, size = form.weights(), normal.size
    require(all(node.function in LOGS and node.args[0].size == node.size for node in logs))
    require(not all(node.on_affine_args for node in logs))
    require(not (normal.items or normal.simple.curvature.any()))
    weights = np.concatenate(list(logs.values()))
    slacks = stack([node.args[0].shifted(-node.function.curve.edge) for node in logs])
    slacks, weights = slacks.select(np.flatnonzero(weights)), weights[weights != 0]
    affine, (rows, u, divisors) = _entries(slacks), _squares(slacks)

    curved, first, label = np.unique(rows, return_index=True, return_inverse=True)
    s, t, w = affine[curved], divisors[first], weights[curved]
    require(len(curved) and np.array_equal(divisors, t[label]))
    has_t = t[:, 0] >= 0
    is_cone = has_t & (s[:, 0] == t[:, 0])
    has_s = (s[:, 0] >= 0) & ~is_cone
    require((has_s | is_cone)[has_t].all() and (t[~has_t, 2] > 0).all())
    u[:, 1:] /= np.sqrt(np.where(has_t, 1.0, t[:, 2]))[label, None]
    fixed = u[:, 0] < 0
    s[:, 2] -= (constants := np.bincount(label[fixed], u[fixed, 2] ** 2, len(s)))
    require(not constants[has_t].any())

    entries, scales, shifts = np.vstack([u[~fixed], s[has_s], t[has_t]]).T
    order = np.argsort(entries)
    require(np.array_equal(entries[order], np.arange(size)))
    owner = np.concatenate([label[~fixed], np.flatnonzero(has_s), np.flatnonzero(has_t)])[order]
    scale, centre = scales[order], (-shifts / scales)[order]

    def multiples_of_t(own: Array) -> tuple[Array, Array]:
        at = own[:, 0].astype(int)
        require((at >= 0).all() and np.array_equal(at, t[owner[at], 0]))
        require(agree(-own[:, 2] / own[:, 1], centre[at]) and (own[:, 1] * scale[at] > 0).all())
        return owner[at], own[:, 1] / scale[at]

    alpha = np.where(has_s, 1.0, s[:, 2])
    alpha[is_cone] = multiples_of_t(s[is_cone])[1]
    plain = np.setdiff1d(np.arange(len(weights)), curved)
    rho = np.bincount(multiples_of_t(affine[plain])[0], weights[plain], len(w)) / w
    require((alpha > 0).all() and rho[has_s & has_t].all())
    places = np.where(has_s, s[:, 0], -1).astype(int), t[:, 0].astype(int)
    signs = np.zeros(size)
    radii = np.where(has_s | has_t, np.inf, np.sqrt(alpha))[owner] / np.abs(scale)
    for sign, ends in ((1, normal.lower), (-1, normal.upper)):
        # Either dom d implies a bound, or it is a sign.
        reach = sign * (centre - ends)
        is_sign = np.abs(reach) <= SAME_PRODUCT * np.abs(centre)
        is_sign &= ~np.isin(np.arange(size), np.append(*places)) & (signs == 0)
        signs[is_sign] = sign
        at = np.flatnonzero((reach < (1 - SOLVED_TO) * radii) & ~is_sign)
        multiples_of_t(np.column_stack([at, np.full(len(at), sign), -sign * ends[at]]))
    return QuadricMap(scale, centre, owner, signs, *places, alpha, w, rho)

"""Closed forms under a Euclidean d, for vectors. General rules come before their special cases."""

from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array, Numbers, compact
from cvxunify.functions.base import Function
from cvxunify.functions.separable import Separable
from cvxunify.functions.spectral import Spectral
from cvxunify.kernels import linear, norms
from cvxunify.kernels.base import Composed, Kernel, Moved
from cvxunify.kernels.separable import Curve, SeparableInBox
from cvxunify.kernels.simplex import Simplex
from cvxunify.kernels.total_variation import TotalVariation
from cvxunify.subproblem.closed.blocks import Block
from cvxunify.subproblem.closed.normal_form import Feature
from cvxunify.subproblem.closed.registry import register_closed_form

_DENSE_AFFINE_UP_TO = 4_000_000


def per_row(values: Array) -> Numbers | None:
    """The one value of each row, if each has only one."""
    return compact(values[:, :1]) if (values == values[:, :1]).all() else None


def coupling(block: Block, name: str) -> tuple[Feature, SeparableInBox] | None:
    """The block's one feature that ties entries together, if so named, and all the rest."""
    tied = [f for f in block.penalties if not isinstance(f.atom, Separable)]
    tied += block.constraints
    if block.geometry != "euclidean" or len(tied) != 1:
        return None
    role = "penalty" if not block.constraints else "constraint"
    rest = separable_part(block) if f"{role} {tied[0].name}" == name else None
    return None if rest is None else (tied[0], rest)


def curve_of(feature: Feature) -> Curve:
    numbers = map(compact, (feature.scale, feature.shift, feature.weight))
    return Curve(feature.atom.scalar, *numbers)


def separable_part(block: Block) -> SeparableInBox | None:
    """The box and the entrywise penalties, if at most one of them is curved."""
    entrywise = [feature for feature in block.penalties if isinstance(feature.atom, Separable)]
    curves = [feature for feature in entrywise if feature.name != "abs"]
    if len(curves) > 1 or not all(feature.scale.all() for feature in curves):
        return None
    kinks = [(-f.shift + 0.0, f.weight) for f in entrywise if f.name == "abs"]
    if len(kinks) > 1:
        centres, weights = map(np.array, zip(*kinks, strict=True))
        order = np.argsort(centres, axis=0)
        ascending = (np.take_along_axis(each, order, 0) for each in (centres, weights))
        kinks = list(zip(*ascending, strict=True))
        if (centres == centres[0]).all():
            kinks = [(centres[0], weights.sum(axis=0))]
    curve = curve_of(curves[0]) if curves else None
    compacted = [(compact(centre), compact(weight)) for centre, weight in kinks]
    return SeparableInBox(compact(block.lower), compact(block.upper), compacted, curve)


def _is_nothing(rest: SeparableInBox) -> bool:
    return not (rest.boxed or rest.kinks or rest.curve)


def is_homogeneous(rest: SeparableInBox) -> bool:
    """At most an ℓ1 norm and sign constraints."""
    signs = all(np.all(np.isinf(end) | (end == 0)) for end in (rest.lower, rest.upper))
    return signs and (rest.is_l1 or not (rest.kinks or rest.curve))


def _treats_entries_alike(rest: SeparableInBox, shape: tuple[int, ...]) -> bool:
    data = [rest.lower, rest.upper, *(each for kink in rest.kinks for each in kink)]
    data += [rest.curve.scale, rest.curve.shift, rest.curve.weight] if rest.curve else []
    return all(per_row(np.broadcast_to(each, shape)) is not None for each in data)


def _centred(kernel: Kernel, feature: Feature, signed: bool = False) -> Kernel:
    """Undo the feature's shift and, if the kernel cares, the signs of its scale."""
    sign = compact(np.sign(feature.scale)) if signed else 1.0
    if not feature.shift.any() and np.all(sign == 1):
        return kernel
    return Moved(kernel, -feature.shift / feature.scale, sign)


def _alone(block: Block, name: str) -> tuple[Feature, Numbers] | None:
    """A feature with nothing beside it and one |scale| for each row, and that scale."""
    found = coupling(block, name)
    size = per_row(np.abs(found[0].scale)) if found and _is_nothing(found[1]) else None
    return None if found is None or size is None or not np.all(size) else (found[0], size)


def slab_meets_box(feature: Feature, block: Block) -> bool:
    with np.errstate(invalid="ignore"):
        ends = [
            np.nan_to_num(feature.scale * end, posinf=np.inf, neginf=-np.inf)
            for end in (block.lower, block.upper)
        ]
    low, high = (extreme(*ends).sum(axis=1, keepdims=True) for extreme in (np.minimum, np.maximum))
    return bool((low <= feature.most).all() and (high >= feature.least).all())


@register_closed_form
def separable(block: Block) -> Kernel | None:
    entrywise = all(isinstance(feature.atom, Separable) for feature in block.penalties)
    plain = entrywise and not block.constraints and block.geometry == "euclidean"
    return separable_part(block) if plain else None


@register_closed_form
def separable_in_slab(block: Block) -> Kernel | None:
    found = coupling(block, "constraint linear")
    if found is None or not slab_meets_box(found[0], block):
        return None
    feature, rest = found
    return linear.SeparableInSlab(rest, feature.scale, feature.least, feature.most, block.metric)


@register_closed_form
def slab(block: Block) -> Kernel | None:
    if not block.matches(constraints=["linear"]):
        return None
    (feature,) = block.constraints
    return linear.Slab(feature.scale, feature.least, feature.most, block.metric)


def simplex_total(block: Block) -> tuple[Numbers, bool] | None:
    """If Q is x ≥ lower with Σ(x − lower) = total, or ≤ total: the total, and whether it is ≤."""
    if [feature.name for feature in block.constraints] != ["linear"]:
        return None
    (feature,) = block.constraints
    scale = per_row(feature.scale)
    if scale is None or not np.isfinite(block.lower).all():
        return None
    floor = block.lower.sum(axis=1, keepdims=True)
    ends = feature.least / scale - floor, feature.most / scale - floor
    least, total = np.minimum(*ends), np.maximum(*ends)
    if not np.all((total > 0) & (total < np.inf)) or (block.upper - block.lower < total).any():
        return None
    solid = bool((least <= 0).all())
    return (compact(total), solid) if solid or (least == total).all() else None


@register_closed_form
def simplex(block: Block) -> Kernel | None:
    found = simplex_total(block) if block.matches(constraints=["linear"], box=True) else None
    if found is None:
        return None
    return Moved(Simplex(*found), block.lower) if block.lower.any() else Simplex(*found)


@register_closed_form
def affine_set(block: Block) -> Kernel | None:
    if not block.matches(constraints=["affine"]):
        return None
    matrix, target = block.constraints[0].atom.values
    lengths = np.sqrt(matrix.power(2).sum(axis=1))
    matrix, target = (matrix / lengths[:, None]).tocsr(), target / lengths
    cells = matrix.shape[0] * matrix.shape[1]
    dense = cells <= 40_000 or matrix.nnz > cells / 10
    try:
        return linear.AffineSet(matrix.toarray() if dense else matrix, target)
    except (np.linalg.LinAlgError, RuntimeError):  # SuperLU reports a singular matrix so
        if cells > _DENSE_AFFINE_UP_TO:
            return None
    try:
        return linear.AffineSet(matrix.toarray(), target)
    except np.linalg.LinAlgError:
        return None


@register_closed_form
def dense_quadratic(block: Block) -> Kernel | None:
    if not block.penalties or not block.matches(["quadratic"] * len(block.penalties)):
        return None
    return linear.DenseQuadratic(np.sum([f.atom.values for f in block.penalties], axis=0))


def _with_homogeneous_rest(
    block: Block, name: str
) -> tuple[Feature, Numbers, SeparableInBox | None] | None:
    found = coupling(block, name)
    size = per_row(np.abs(found[0].scale)) if found else None
    if found is None or size is None:
        return None
    feature, rest = found
    if _is_nothing(rest):
        return feature, size, None
    return (feature, size, rest) if is_homogeneous(rest) and not feature.shift.any() else None


@register_closed_form
def group_norm(block: Block) -> Kernel | None:
    found = _with_homogeneous_rest(block, "penalty norm2")
    if found is None:
        return None
    feature, size, rest = found
    kernel = norms.Penalty(feature.atom, feature.weight, size)
    return _centred(kernel if rest is None else Composed(rest, kernel), feature)


@register_closed_form
def l2_ball(block: Block) -> Kernel | None:
    found = _with_homogeneous_rest(block, "constraint norm2")
    return found and _centred(norms.L2Ball(compact(found[0].most / found[1]), found[2]), found[0])


@register_closed_form
def weighted_l1_ball(block: Block) -> Kernel | None:
    """Also within a box that is symmetric, or lies in the orthant."""
    found = coupling(block, "constraint norm1")
    if found is None or not found[0].scale.all():
        return None
    feature, rest = found
    as_slab = replace(feature, scale=np.abs(feature.scale))
    cut = as_slab.scale, -np.inf, feature.most, block.metric
    if (block.lower >= 0).all() and not feature.shift.any():
        meets = slab_meets_box(as_slab, block)
        return linear.SeparableInSlab(rest, *cut) if meets else None
    symmetric = np.array_equal(block.lower, -block.upper) and not (rest.kinks or rest.curve)
    if not symmetric or (feature.shift.any() and rest.boxed):
        return None
    half = linear.SeparableInSlab(SeparableInBox(0.0, rest.upper), *cut)
    return _centred(norms.Mirrored(half), feature)


@register_closed_form
def l1_ball(block: Block) -> Kernel | None:
    found = _alone(block, "constraint norm1")
    return found and _centred(norms.L1Ball(compact(found[0].most / found[1])), found[0])


@register_closed_form
def group_ball(block: Block) -> Kernel | None:
    if not block.matches(constraints=["group norms"]):
        return None
    (feature,) = block.constraints
    starts, sizes = feature.atom.values, np.abs(feature.scale[0])
    weights = np.maximum.reduceat(sizes, starts)
    if (weights != np.minimum.reduceat(sizes, starts)).any():
        return None
    radii = linear.SeparableInSlab(SeparableInBox(0.0), weights[None], -np.inf, feature.most)
    is_plain = (weights == weights[0]).all() and feature.most.all()
    inner = Simplex(feature.most.item() / weights[0], solid=True) if is_plain else radii
    return _centred(norms.OnGroupNorms(inner, starts), feature)


def _rule_for_penalty(rule_name: str, name: str | None = None) -> None:
    """For the function of this name or, without one, for any that has a prox."""

    def rule(block: Block) -> Kernel | None:
        own = block.penalties[0] if len(block.penalties) == 1 else None
        if own is None or name not in (None, own.name) or not isinstance(own.atom, Function):
            return None
        has_own_rule = isinstance(own.atom, Spectral) or own.atom.is_euclidean_norm
        if has_own_rule or not own.atom.can("prox"):
            return None
        found = _alone(block, f"penalty {own.name}")
        return found and _centred(norms.Penalty(own.atom, own.weight, found[1]), own, signed=True)

    rule.__name__ = rule_name
    register_closed_form(rule)


_rule_for_penalty("prox")
_rule_for_penalty("infinity_norm", "norm_inf")
_rule_for_penalty("maximum", "max")
_rule_for_penalty("sorted_sum", "sorted_sum")
_rule_for_penalty("sorted_l1", "sorted_l1")


@register_closed_form
def second_order_cone(block: Block) -> Kernel | None:
    if not block.matches(constraints=["second-order cone"]):
        return None
    (feature,) = block.constraints
    size = per_row(np.abs(feature.scale[:, 1:]))
    if size is None or not feature.scale.all():
        return None
    cone = norms.SecondOrderCone(np.abs(feature.scale[:, :1]) / size)
    return _centred(cone, feature, signed=True)


def _then_the_rest(first: Kernel, rest: SeparableInBox, block: Block) -> Kernel | None:
    if _is_nothing(rest):
        return first
    return Composed(first, rest) if _treats_entries_alike(rest, block.lower.shape) else None


@register_closed_form
def total_variation(block: Block) -> Kernel | None:
    found = coupling(block, "penalty total variation")
    return found and _then_the_rest(TotalVariation(found[0].scale[:, :-1].copy()), found[1], block)


@register_closed_form
def monotone_cone(block: Block) -> Kernel | None:
    found = coupling(block, "constraint increasing") or coupling(block, "constraint decreasing")
    return found and _then_the_rest(
        norms.MonotoneCone(found[0].name == "increasing"), found[1], block
    )

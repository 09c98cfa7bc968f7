"""Closed forms under entropy, Burg's entropy and squared p-norms."""

from dataclasses import replace

import numpy as np

from cvxunify.kernels.base import Kernel
from cvxunify.kernels.mirror import EntropySimplex, SeparableMirror, SquaredPNorm
from cvxunify.subproblem.closed.blocks import Block
from cvxunify.subproblem.closed.registry import kernel_for, register_closed_form
from cvxunify.subproblem.closed.vector_rules import is_homogeneous, separable_part, simplex_total


@register_closed_form
def entropy_or_burg(block: Block) -> Kernel | None:
    kinks, slabs = ["abs"] * len(block.penalties), ["linear"] * min(len(block.constraints), 1)
    geometry = block.geometry
    if geometry not in ("entropy", "-log"):
        return None
    if not block.matches(kinks, slabs, geometry=geometry, box=True):
        return None
    euclidean, box = kernel_for(replace(block, prox=None)), separable_part(block)
    if euclidean is None or box is None or block.prox is None or (block.upper <= 0).any():
        return None
    slab = None
    for feature in block.constraints:
        at_lower = feature.scale * block.lower
        low = np.where(feature.scale > 0, at_lower, -np.inf).sum(axis=1, keepdims=True)
        high = np.where(feature.scale < 0, at_lower, np.inf).sum(axis=1, keepdims=True)
        if not block.lower.all() and ((low >= feature.most) | (high <= feature.least)).any():
            return None  # Q lies in the edge of dom d
        slab = (feature.scale, feature.least, feature.most)
    return SeparableMirror(euclidean, block.prox.atom.scalar, box, slab)


@register_closed_form
def entropy_simplex(block: Block) -> Kernel | None:
    if not block.matches(constraints=["linear"], geometry="entropy", box=True) or block.lower.any():
        return None
    found, euclidean = simplex_total(block), kernel_for(replace(block, prox=None))
    return EntropySimplex(euclidean, *found) if found and euclidean else None


@register_closed_form
def squared_pnorm(block: Block) -> Kernel | None:
    kinks = ["abs"] * len(block.penalties)
    if block.prox is None or not block.matches(kinks, geometry="squared pnorm", box=True):
        return None
    rest = separable_part(block)
    return SquaredPNorm(rest, block.prox.atom.p) if rest and is_homogeneous(rest) else None

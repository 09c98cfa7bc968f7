"""Reads sums of functions of single entries."""

from dataclasses import dataclass, replace

import numpy as np

from cvxunify.arrays import Array, compact
from cvxunify.autodiff.forms import Node
from cvxunify.functions.scalars import Square
from cvxunify.functions.separable import Separable
from cvxunify.kernels.entry_map import EntryMap
from cvxunify.kernels.inversion import Term
from cvxunify.kernels.mirror_map import Joined, MirrorMap
from cvxunify.kernels.separable import Curve, SeparableInBox
from cvxunify.subproblem.closed.blocks import Block, blocks_of
from cvxunify.subproblem.closed.normal_form import NoClosedForm, NormalForm, item
from cvxunify.subproblem.closed.read_functions import Argument, Data, add_curve, selection
from cvxunify.subproblem.closed.vector_rules import curve_of, separable_part
from cvxunify.subproblem.derived.structure import Nest, extent

_OF_D = "prox "  # marks d's terms while they pass through the blocks beside those of Ψ


@dataclass
class EntrywiseTerms:
    """d = ⟨tilt,x⟩ + ½Σ curvature_i x_i² + the marked penalties of `normal`."""

    normal: NormalForm
    tilt: Array
    curvature: Array
    covered: Array
    """The entries that d involves."""

    @staticmethod
    def read(terms: dict[Node, Array], normal: NormalForm) -> "EntrywiseTerms":
        size, items = normal.size, list(normal.items)
        tilt, curvature, covered = np.zeros(size), np.zeros(size), np.zeros(size, dtype=bool)
        for node, weights in terms.items():
            rule, arg = node.function, selection(node.args[0])
            if arg is None or not isinstance(rule, Separable):
                owners = extent(node, size)[1]
                entries = np.flatnonzero(np.bincount(owners[(weights != 0) & (owners >= 0)]))
                nested = Data((node, weights, owners))
                items.append(item("penalty", _OF_D + "nest", entries, atom=nested))
                covered[entries] = True
                continue
            used = (weights != 0) & (arg.scale != 0)
            entries, scale, shift, weights = (
                each if used.all() else each[used]
                for each in (arg.entries, arg.scale, arg.shift, weights)
            )
            covered[entries] = True
            if isinstance(rule.scalar, Square):
                curvature += np.bincount(entries, 2 * weights * scale**2, size)
                tilt += np.bincount(entries, 2 * weights * scale * shift, size)
            else:
                add_curve(items, _OF_D + rule.name, rule, Argument(entries, scale, shift), weights)
        return EntrywiseTerms(replace(normal, items=items), tilt, curvature, covered)

    def map(self, added_curvature: Array | float = 0.0) -> MirrorMap:
        normal, curvature = self.normal, self.curvature + added_curvature
        if (curvature > 0).any() and not curvature.all():  # keep those entries in their own blocks
            marker = item("penalty", _OF_D + "square", np.flatnonzero(curvature))
            normal = replace(normal, items=[*normal.items, marker])
        parts = [
            (index[0], self._of_block(index[0], b, curvature)) for index, b in blocks_of(normal)
        ]
        return Joined.of(normal.size, parts, self.tilt, np.zeros(1))

    def _of_block(self, entries: Array, block: Block, curvature: Array) -> EntryMap:
        block = block.subset(0)
        terms: list[Term] = list(_squares(curvature[entries]))
        curves = _squares(self.normal.simple.curvature[entries])
        kinks = []
        for feature in block.penalties:
            if isinstance(feature.atom, Data):
                node, weights, owners = feature.atom.values
                terms.append(Nest(node, weights, owners, entries, self.normal.size))
            elif feature.name == "abs":
                kinks.append(feature)
            elif feature.atom is not None:
                (terms if feature.name.startswith(_OF_D) else curves).append(curve_of(feature))
        rest = separable_part(replace(block, penalties=tuple(kinks)))
        assert isinstance(rest, SeparableInBox)
        if not terms:
            raise NoClosedForm("some variables are not in the prox-function")
        if (fixed := block.lower == block.upper).any():
            for curve in (each for each in [*terms, *curves] if isinstance(each, Curve)):
                values = curve.scalar.value(curve.scale * block.lower + curve.shift)
                if np.isposinf(values[fixed]).any():
                    raise NoClosedForm("Q lies in the edge of a barrier's domain")
        return EntryMap(len(entries), terms, curves, rest)


def _squares(curvature: Array) -> list[Curve]:
    return [Curve(Square(), 1.0, 0.0, compact(curvature / 2))] if curvature.any() else []

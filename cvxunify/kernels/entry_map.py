"""The mirror map of a sum of functions of single entries, with a box and an entrywise Ψ."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxunify.arrays import HUGE, Array, Numbers, compact
from cvxunify.kernels.inversion import Inverter, Slopes, Term, total
from cvxunify.kernels.mirror_map import MirrorMap, Reply
from cvxunify.kernels.separable import Curve, SeparableInBox


def _merged(terms: Sequence[Term], more: Sequence[Curve], weight: float) -> list[Term]:
    """Multiples of one function become one term, which may well have an inverse."""
    merged = list(terms)
    for curve in more:
        for place, term in enumerate(merged):
            if (
                isinstance(term, Curve)
                and term.scalar == curve.scalar
                and np.all((term.scale == curve.scale) & (term.shift == curve.shift))
            ):
                merged[place] = replace(term, weight=term.weight + weight * curve.weight)
                break
        else:
            merged.append(replace(curve, weight=weight * curve.weight))
    return merged


class _Smooth:
    """The smooth terms at one weight, with the box and the kinks moved to the mirror space."""

    def __init__(self, terms: list[Term], rest: SeparableInBox, size: int) -> None:
        first = terms[0]
        self.unit: Numbers = 1.0
        curves = [term for term in terms if isinstance(term, Curve)]
        alone = len(terms) == 1 and isinstance(first, Curve) and first.scalar.has_inverse
        if not alone and len(curves) == len(terms) and np.ndim(curves[0].weight):
            self.unit = curves[0].weight  # Σ w_i φ(x_i) is one function, in each entry's own unit
            terms = [replace(each, weight=compact(each.weight / self.unit)) for each in curves]
        length = 1 if all(term.is_uniform for term in terms) else size

        def spread(x: Numbers) -> Array:
            return np.full(length, x) if isinstance(x, float) else x

        self.slopes = slopes = Slopes(terms, spread(rest.lower), spread(rest.upper))
        self._curve = first if alone and isinstance(first, Curve) else None
        self._inverter = None if alone else Inverter(slopes)
        self.kinks = [(self._mirrored(slopes.at(spread(c))), w) for c, w in rest.kinks]
        self.box = SeparableInBox(
            self._mirrored(slopes.floor), self._mirrored(slopes.ceiling), self.kinks
        )
        ends = (self.box.lower, rest.lower), (self.box.upper, rest.upper)
        self.pins = [(at, c) for (at, _), (c, _) in zip(self.kinks, rest.kinks, strict=True)]
        self.pins += [(at, end) for at, end in ends if np.isfinite(at).any()]
        """Each slope that holds z at a kink or a bound, and that place."""
        self.inexact_pins = [
            (at, place)
            for at, place in self.pins
            if not (alone and np.all(self.inverse(spread(at), None) == place))
        ]

    def _mirrored(self, slopes: Numbers) -> Numbers:
        return compact(np.asarray(slopes * self.unit))

    def inverse(self, y: Array, guess: Array | None) -> Array:
        if self._curve is not None:
            return np.asarray(self._curve.inverse_slope(y))
        assert self._inverter is not None
        return self._inverter(y if isinstance(self.unit, float) else y / self.unit, guess)

    def curvature(self, x: Array) -> Numbers:
        return self.unit * self.slopes.curvature(x)


class EntryMap(MirrorMap):
    """d is the sum of `terms`; Ψ is that of `curves`, and the kinks of `rest`, which has the box.

    The mirror point comes from v, and not from z, so it survives where z rounds to an edge.
    """

    rules, is_diagonal = ("derived_entrywise",), True

    def __init__(
        self, size: int, terms: Sequence[Term], curves: Sequence[Curve], rest: SeparableInBox
    ) -> None:
        self.size, self.terms, self.curves, self.rest = size, terms, curves, rest
        self._last: Array | None = None
        self._weighted: tuple[float, _Smooth] | None = None

    @cached_property
    def _plain(self) -> _Smooth:
        return _Smooth(list(self.terms), self.rest, self.size)

    def _smooth(self, weight: float) -> _Smooth:
        if not (self.curves and weight):
            return self._plain
        known = self._weighted
        if known is None or known[0] != weight:
            terms = _merged(self.terms, self.curves, weight)
            self._weighted = known = weight, _Smooth(terms, self.rest, self.size)
        return known[1]

    def solve(self, v: Array, weight: float) -> Reply:
        smooth, rest = self._smooth(weight), self.rest
        box = smooth.box
        y = box.prox(v, weight) if box.boxed or box.kinks else v
        z = smooth.inverse(y, self._last)
        for at, place in smooth.inexact_pins:
            z = np.where(y == at, place, z)
        if rest.boxed:
            z = z.clip(rest.lower, rest.upper)
        self._last = z

        def derivative() -> Array:
            rates = np.ones(len(z)) / smooth.curvature(z)
            for at, _ in smooth.pins:
                rates[y == at] = 0.0
            if not rates.sum() < HUGE:  # d is flat somewhere; any large rate serves Newton's method
                known = rates < HUGE
                rates = np.where(known, rates, rates[known].max(initial=0.0) or 1.0)
            return np.asarray(rates)

        plain = smooth is self._plain
        return Reply(z, y if plain else self._share_of_d(y, z, smooth), derivative)

    def _share_of_d(self, y: Array, z: Array, smooth: _Smooth) -> Array:
        """What the slopes at the rounded z leave of y goes to d and Ψ as they are curved."""
        x = z.clip(smooth.slopes.low, smooth.slopes.high)
        share = total([term.curvature(x) for term in self.terms]) / smooth.curvature(x)
        left = y - smooth.unit * smooth.slopes.at(x)
        own = total([term.slope(x) for term in self.terms])
        return np.asarray(
            own + np.nan_to_num(share, nan=1.0) * np.nan_to_num(left, posinf=0, neginf=0)
        )

    def middle(self) -> Array:
        return np.broadcast_to(self._plain.slopes.middle, self.size)

    def central(self) -> Array:
        return np.asarray(self._plain.unit * self._plain.slopes.at(self.middle()))

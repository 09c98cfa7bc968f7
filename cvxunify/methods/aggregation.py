"""Dual averaging whose old pieces give way to affine minorants, as in a bundle method."""

from dataclasses import dataclass, replace

import numpy as np

from cvxunify.errors import ModelError
from cvxunify.methods.objective import Model
from cvxunify.methods.psi import Construction, Psi, da


@dataclass(frozen=True)
class _Aggregate(Construction):
    length: int

    def update(self, psi: Psi, model: Model, weight: float, scaling: float) -> Psi:
        """A piece's minorant at its own multiplier leaves z and min ψ as they are, and so
        Property A holds."""
        newest = frozenset(piece.key for _, piece in model.pieces)
        arrivals = (*psi.arrivals, newest)[-self.length :]
        young = frozenset().union(*arrivals)
        kept, constant, slope = dict(psi.pieces), psi.constant, psi.slope
        with_multipliers = zip(psi.pieces.items(), psi.multipliers, strict=False)
        for (key, (own, piece)), multiplier in with_multipliers:
            if key not in young and (cut := piece.supporting_cut(psi.z, multiplier)) is not None:
                constant, slope = constant + own * cut.constant, slope + own * cut.slope
                del kept[key]
        aggregated = replace(psi, constant=constant, slope=slope, pieces=kept)
        built = da(aggregated, model, weight, scaling)
        built.arrivals = arrivals
        return built


def aggregate(length: int) -> Construction:
    """A `model` like "da", in which each piece older than `length` steps is replaced by its affine
    minorant at its multiplier, so that a step's cost stays constant."""
    if not isinstance(length, int | np.integer) or length < 1:
        raise ModelError(f"aggregate's length must be a positive integer, not {length!r}.")
    return _Aggregate(int(length))

"""The part for a `StochasticOracle`."""

from collections.abc import Mapping

import numpy as np

from cvxunify.arrays import Array, all_finite, from_user
from cvxunify.autodiff.layout import Layout
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Model, Part
from cvxunify.modeling.stochastic import StochasticOracle
from cvxunify.process_state import call_user


class SampledPart(Part):
    """l_f is a sampled linearisation, which lies below f only in expectation."""

    sampled = True

    def __init__(self, term: StochasticOracle, scale: float, layout: Layout) -> None:
        self.term, self.scale, self.size = term, scale, layout.size
        self.own, self.entries = Layout(term.roots()), layout.indices(term.roots())
        self.generator, self.has_value = term.generator(), term.value is not None
        self._last = self._kept = np.zeros(0), np.nan

    def value(self, x: Array, image: Array) -> float:
        assert self.term.value is not None
        known = (value for y, value in (self._last, self._kept) if np.array_equal(x, y))
        if (found := next(known, None)) is not None:
            return found
        value = from_user(call_user(self.term.value, self.own.point(x[self.entries])))
        if value.size != 1 or value.dtype.kind not in "fiu" or not value.item() > -np.inf:
            raise ModelError(
                f"A StochasticOracle's value returned {np.array2string(value, threshold=8)}. "
                "Return the one number f(y), or leave `value` out."
            )
        self._last = x.copy(), self.scale * float(value.item())
        return self._last[1]

    def remember(self, x: Array) -> None:
        self._kept = self._last

    def model(self, x: Array, image: Array) -> Model:
        """Only its slope means anything. Its height is NaN, so no bound can come from it."""
        slope = np.zeros(self.size)
        slope[self.entries] = self.scale * self._draw(x[self.entries])
        return Model(x, 0.0, np.nan, slope, touches=False)

    def _draw(self, y: Array) -> Array:
        drawn = call_user(self.term.fn, self.own.point(y), self.generator)
        if drawn is None or isinstance(drawn, tuple):
            raise ModelError(
                f"A StochasticOracle's fn returned {'None' if drawn is None else 'a tuple'}. "
                "Return the subgradient alone, as an array, and give f as `value`."
            )
        several = isinstance(drawn, Mapping)
        arrays = {v: from_user(g) for v, g in drawn.items()} if several else from_user(drawn)
        slope = self.own.flatten(arrays, "A StochasticOracle's subgradient", finite=False)
        if not all_finite(slope):
            raise ModelError(
                f"A StochasticOracle's subgradient is not finite at y = "
                f"{np.array2string(y, threshold=8)}. If y is outside its domain, or the steps have "
                "diverged, add constraints, or use 'auto'; otherwise fix the function."
            )
        return slope

"""s·f(x/s), with its exact value and gradient, so that neither is a conic solver's word."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, Numbers, largest
from cvxunify.autodiff.fallback import Fallback
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.tape import Tape
from cvxunify.autodiff.trees import Expression, freeze

_TOWARDS_ZERO = np.array([1e-50, 1e-100])


class Perspective(Fallback):
    """Only its conic form comes from CVXPY. `compile` makes a form of an expression."""

    native = True

    def __init__(
        self,
        atom: Expression,
        inputs: list[Expression],
        sign: float,
        compile: Callable[[Layout, Expression], Form],
    ) -> None:
        super().__init__(atom, inputs, sign)
        self._compile, self._layout = compile, Layout(inputs)
        self._scale = self._layout.span(atom.args[0]).start
        self._kept: Tape | None = None

    def _tape(self) -> Tape:
        if self._kept is None or self.atom.f.parameters():
            form = self._compile(self._layout, freeze(self.atom.f)) * self.sign
            self._kept = Tape(form, self._layout.size)
        return self._kept

    def value(self, v: Array) -> Numbers:
        joined, tape = v.ravel(), self._tape()
        s, size = float(joined[self._scale]), largest(joined)
        if s or not size:
            return s * tape.value(tape.image(joined / s)) if s > 0 else np.full(1, s and np.inf)
        # At s = 0 it is the limit, which is infinite unless f grows at most linearly.
        near, nearer = (t * tape.value(tape.image(joined / t)) for t in size * _TOWARDS_ZERO)
        return np.where(nearer <= np.maximum(near, 0.0) + SOLVED_TO * np.abs(near), nearer, np.inf)

    def subgradient(self, v: Array) -> Any:
        joined, tape = v.ravel(), self._tape()
        if not joined[self._scale] > 0:
            return np.full(v.shape, np.nan)
        ratio = joined / joined[self._scale]
        at_ratio, gradient = tape.image_gradient(tape.image(ratio))
        slope = tape.pull_back(gradient).copy()
        slope[self._scale] += at_ratio - slope.dot(ratio)
        return slope[None]

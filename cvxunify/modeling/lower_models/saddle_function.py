"""A `Saddle` as the verdict knows it: a cut for each u that is in U, and a certified value."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import isqrt
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, largest, symmetric_part
from cvxunify.autodiff.algebra import row_vector
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.operators import Operator, absolute
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.tape import Tape, fused
from cvxunify.autodiff.trees import Expression, substitute
from cvxunify.methods.objective import Part
from cvxunify.modeling.lower_models.saddle_structure import Product, SaddleStructure
from cvxunify.modeling.summands import Summand, joint_form, summands_of
from cvxunify.proof.minorants import Minorant
from cvxunify.proof.tolerance import DUAL_FEASIBLE, ROUNDING
from cvxunify.solvers.balancing import Minimiser


class SaddleFunction(Part):
    """The maximum over U of φ's terms that involve u. `joint` is (v, v₀) where those are
    ⟨u,v(x)⟩ + v₀(x) − h(u). `inner` is the `InnerMaximum` on U."""

    def __init__(
        self, structure: SaddleStructure, joint: Form | None, inner: Any, outer: Layout
    ) -> None:
        self.structure, self.joint, self.inner, self.outer = structure, joint, inner, outer
        self._h, self.is_split = joint_form(structure.h), False
        self._maximiser: Callable[[Array], Minimiser | None] = inner.exact_maximiser
        self._latest: tuple[Array, Callable[[], Any]] = np.zeros(0), lambda: None

    @cached_property
    def _tape(self) -> Tape:
        assert self.joint is not None
        return Tape(fused(self.joint), self.outer.size)

    def cost(self, u: Array) -> float:
        return float(self._h.at(u)[0])

    def dual_cost(self, u: Array) -> float:
        if self.inner.region.residuals(u, DUAL_FEASIBLE) is None:
            return np.inf
        return (cost := self.cost(u)) + ROUNDING * abs(cost)

    def minorant(self, multiplier: Array, thorough: bool) -> Minorant | None:
        """For a bilinear φ whose v₀ has been split off, the multiplier is u itself."""
        v = self.structure.v
        if not self.is_split or v is None or v.linear is None:
            return None
        if (u := self.inner.mended(multiplier)) is None:
            return None
        constant, size = float(u @ v.offset), float(np.abs(u) @ np.abs(v.offset))
        terms = absolute(v.linear).adjoint(np.abs(u)) if thorough else None
        return replace(Minorant.of(self, constant, size, v.linear.adjoint(u), terms), u=u)

    def split_off(self) -> Form:
        """v₀ of a bilinear φ, which the cuts leave out from now on."""
        assert self.structure.v0 is not None
        self.is_split = True
        return self.structure.v0

    def tangent(self, image: Array, weights: Array) -> Minorant:
        """Of ⟨u,v⟩ + v₀, for the weights (u, 1). An average of these is true if the average of
        their u is in U, and no convex function has a negative weight in any of them."""
        weights = np.append(weights[:-1], 1.0)
        found = replace(self._tape.tangent(self, image, weights)[1], u=weights[:-1])
        of_nodes = (_weights_or_spectrum(*pair, weights) for pair in self._tape.form.nodes.items())
        is_convex = all(each.min() >= -DUAL_FEASIBLE * largest(each) for each in of_nodes)
        return found if is_convex else replace(found, constant=-np.inf)

    def take_hints(self, u: Array, maximiser: Callable[[Array], Minimiser | None]) -> None:
        """From a smoothing, which may know U better. Any u in U gives a function below the
        maximum, such as the mean of some losses, and so a floor."""
        self._maximiser = maximiser
        assert self.joint is not None
        below = objective_of(self.joint.mapped(row_vector(np.append(u, 1.0))), self.outer.size)
        self.infimum = max(self.infimum, below.infimum() + below.offset - self.dual_cost(u))

    def general_tangent(self, x: Array, u: Array) -> tuple[float, Minorant]:
        """The same for any φ, which is compiled at u. With its value."""
        what = "A Saddle's phi, as a function of x,"
        summands = summands_of(self._at(self.inner.layout, u), 1.0, Compiler(self.outer), what)
        tape = Tape(joint_form(summands), len(x))
        value, found = tape.tangent(self, tape.image(x))
        return value, replace(found, u=u.copy())

    def loss_in_u(self, x: Array) -> list[Summand]:
        """−φ(·,x)."""
        what = "The negative of a Saddle's phi, as a function of u,"
        compiler = Compiler(self.inner.layout)
        return [*summands_of(self._at(self.outer, x), -1.0, compiler, what), *self.structure.h]

    def _at(self, layout: Layout, flat: Array) -> Expression:
        values = layout.constants(flat)
        return sum(c * cp.sum(substitute(base, values)) for c, base in self.structure.coupled)

    def certified_value(self, x: Array) -> float:
        """From above."""
        if self.joint is None:
            value, duals = self.inner.upper_bound(joint_form(self.loss_in_u(x)))
        elif np.isfinite(v := self.joint.at(x)).all():
            value, duals = self.inner.upper_bound(None, v, self._maximiser(v[:-1]))
        else:
            return np.inf
        self._latest = x.copy(), duals
        return float(value)

    def constraint_duals(self, x: Array) -> Any:
        """Those of U's constraints, in the maximum at x."""
        if not np.array_equal(self._latest[0], x):
            self.certified_value(x)
        return self._latest[1]()


def _weights_or_spectrum(node: Node, operator: Operator, u: Array) -> Array:
    """What must not be negative if ⟨u,v⟩ is to be convex."""
    own = operator.adjoint(u)
    if node.function != Product():
        return own
    return np.linalg.eigvalsh(symmetric_part(own.reshape(isqrt(node.size), -1)))

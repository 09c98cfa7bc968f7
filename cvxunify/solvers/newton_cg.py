"""Truncated Newton on a face: conjugate gradients on Hd = −g, where H is expensive to factorise
(Nocedal and Wright, Numerical Optimization, section 7.1).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.methods.objective import Linear, Objective
from cvxunify.solvers.newton import Face

_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03)  # of a pass; one that has to be shorter has found too little
_FIX_AFTER = 0.2  # the residual's fall, after which an entry beyond its bound is likely to stay so
_ON_TRIAL = 0.3  # of the products allowed: enough to show a pace, and not much to waste


@runtime_checkable
class Curved(Protocol):
    def hessian_map(self, image: Array, columns: Array) -> tuple[Callable[[Array], Array], Array]:
        """The product with a block of the Hessian, and that block's diagonal."""


class InexactStep(NamedTuple):
    point: Array
    """Lifted, and in Q."""
    products: int
    arrived: bool
    """Whether the quadratic model's residual has met the target."""


def has_hessian_map(objective: Objective) -> bool:
    return all(isinstance(part, Linear | Curved) for part in objective.parts)


def inexact_step(
    objective: Objective, face: Face, target: float, most_products: int
) -> InexactStep:
    """For a face without equations."""
    search = _Search(objective, face, target, most_products)
    while search.goes_on(search.gradient) and search.descend():
        pass
    moved = face.lifted[: objective.size].copy()
    moved[face.free] = search.x
    arrived = search.residual(search.gradient) <= target
    return InexactStep(objective.lift(moved), search.products, arrived)


class _Search:
    """Lowers the quadratic model within the face's box. Fixed entries are never freed."""

    def __init__(self, objective: Objective, face: Face, target: float, most_products: int) -> None:
        free, images = face.free, objective.each(face.lifted)
        self.maps = [p.hessian_map(image, free) for p, image in images if isinstance(p, Curved)]
        self.ridge = face.local.curvature[free]
        diagonal = sum((own for _, own in self.maps), self.ridge)
        self.scale = 1 / np.where(diagonal > 0, diagonal, np.inf)
        self.lower, self.upper = face.local.lower[free], face.local.upper[free]
        self.x, self.gradient, self.loose = face.lifted[free], face.gradient, np.ones(len(free))
        self.target, self.most_products, self.products = target, most_products, 0
        self.pace = (target / face.residual) ** _ON_TRIAL * face.residual

    def residual(self, gradient: Array) -> float:
        return largest(gradient * self.loose)

    def goes_on(self, gradient: Array) -> bool:
        residual = self.residual(gradient)
        allowed = self.most_products * (1 if residual <= self.pace else _ON_TRIAL)
        return residual > self.target and self.products < allowed

    def descend(self) -> bool:
        """One pass, projected on the box and shortened until the model falls. False if it won't."""
        far, gradient = self._conjugate_gradients()
        if not self._violates(far):
            return self._accept(far, gradient)
        for length in _LENGTHS:
            x = (self.x + length * (far - self.x)).clip(self.lower, self.upper)
            if self._accept(x, self.gradient + self._hessian(x - self.x)):
                self.loose *= (self.lower < x) & (x < self.upper)
                return True
        return False

    def _conjugate_gradients(self) -> tuple[Array, Array]:
        x, gradient, scale = self.x.copy(), self.gradient.copy(), self.scale * self.loose
        direction = np.zeros(len(x))
        energy = np.inf
        fix_below = _FIX_AFTER * self.residual(gradient)
        while self.goes_on(gradient):
            scaled = scale * gradient
            energy, previous = float(scaled.dot(gradient)), energy
            direction = energy / previous * direction - scaled
            response = self._hessian(direction)
            if not (energy > 0 and 0 < (bend := float(direction.dot(response))) < np.inf):
                break
            x += energy / bend * direction
            gradient += energy / bend * response
            if self.residual(gradient) <= fix_below and self._violates(x):
                break
        return x, gradient

    def _accept(self, x: Array, gradient: Array) -> bool:
        falls = bool((self.gradient + gradient).dot(x - self.x) < 0)  # twice the model's change
        if falls:
            self.x, self.gradient = x, gradient
        return falls

    def _violates(self, x: Array) -> bool:
        return bool(((x < self.lower) | (x > self.upper)).any())

    def _hessian(self, v: Array) -> Array:
        self.products += 1
        return sum((product(v) for product, _ in self.maps), self.ridge * v)

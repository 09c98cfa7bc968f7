"""How strongly convex the linearised part of f is: as declared, or as read off its quadratics."""

from functools import cached_property

import numpy as np

from cvxunify.arrays import EPS, Array
from cvxunify.methods.objective import Objective
from cvxunify.modeling.declaration import Compiled
from cvxunify.modeling.terms import Oracle, Smooth

_EIGENVALUES_UP_TO = 1500


class StrongConvexity:
    """The modulus of f: what the user has declared, and what its squares prove."""

    def __init__(self, compiled: Compiled, objective: Objective) -> None:
        self.objective = objective
        self.declared = np.zeros(objective.size)
        for each in compiled.terms:
            if isinstance(each.term, Smooth | Oracle):
                entries = compiled.compiler.layout.indices(each.term.variables())
                self.declared[entries] += each.scale * each.term.mu

    @cached_property
    def diagonal(self) -> Array:
        """A declared mu may already count a ridge, so the two are never added."""
        if self.declared.any():
            return self.declared
        return np.asarray(sum((p.strong_convexity() for p in self.objective.parts), self.declared))

    @cached_property
    def modulus(self) -> float:
        parts, size = self.objective.parts, self.objective.size
        quadratics = [p for p in parts if p.is_quadratic and p.has_hessian and p.image_size]
        least = float(self.diagonal.min())
        if sum(p.image_size for p in quadratics) < size or size > _EIGENVALUES_UP_TO:
            return least
        hessian = sum(p.hessian(np.zeros(p.image_size), np.arange(size)) for p in quadratics)
        values = np.linalg.eigvalsh(hessian)
        return max(least, float(values[0] - 10 * size * EPS * values[-1]))

    def moduli(self, by_eigenvalue: bool) -> Array:
        """The linearised terms less ½Σ moduli_i x_i² are convex."""
        return np.full(self.objective.size, self.modulus) if by_eigenvalue else self.diagonal

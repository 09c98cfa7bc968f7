"""The prox-function d, as the methods see it."""

from math import isqrt

import numpy as np

from cvxunify.arrays import Array, Numbers, is_exactly, largest
from cvxunify.methods.objective import Objective

# Below this share of d's own size, d(x) − l_d(z;x) is mostly rounding.
_CANCELLATION = 1e-9


class Geometry:
    """Any differentiable d, σ-strongly convex in a p-norm or in the nuclear norm."""

    def __init__(self, function: Objective, sigma: float = 1.0, norm: float | str = 2) -> None:
        self.function, self.sigma, self.norm = function, sigma, norm
        self.is_quadratic = function.is_quadratic

    def value(self, x: Array) -> float:
        return self.function.at(x)

    def gradient(self, x: Array) -> Array:
        return self.function.slope_at(x)

    def distance(self, z: Array, mirror_z: Array, x: Array, mirror_x: Array) -> float:
        """ξ(z,x), given ∇d at both points."""
        change = x - z
        symmetrised = float((mirror_x - mirror_z).dot(change))
        if not self.is_quadratic:
            at_z, at_x = self.value(z), self.value(x)
            direct = at_x - at_z - float(mirror_z.dot(change))
            if _CANCELLATION * (abs(at_z) + abs(at_x)) < direct <= symmetrised:
                return direct
        return max(symmetrised / 2, 0.0)

    def primal_norm(self, x: Array) -> float:
        if isinstance(self.norm, str):
            return float(_singular_values(x).sum())
        return _vector_norm(x, self.norm)

    def dual_norm(self, g: Array) -> float:
        if isinstance(self.norm, str):
            return largest(_singular_values(g))
        return _vector_norm(g, np.inf if self.norm == 1 else 1 / (1 - 1 / self.norm))


def _vector_norm(flat: Array, p: float) -> float:
    top = largest(flat)
    return top * float(np.linalg.norm(flat / top, p)) if 0 < top < np.inf else top


def _singular_values(flat: Array) -> Array:
    return np.linalg.svd(flat.reshape(isqrt(len(flat)), -1), compute_uv=False)


class DiagonalGeometry(Geometry):
    """d = ½ Σ metric_i x_i², which needs no compiled function."""

    def __init__(self, metric: Numbers = 1.0, sigma: float = 1.0, norm: float | str = 2) -> None:
        self.metric, self.sigma, self.norm, self.is_quadratic = metric, sigma, norm, True
        self._unit = is_exactly(metric, 1.0)

    def value(self, x: Array) -> float:
        return float(x.dot(self.gradient(x))) / 2

    def gradient(self, x: Array) -> Array:
        return x if self._unit else self.metric * x

    def distance(self, z: Array, mirror_z: Array, x: Array, mirror_x: Array) -> float:
        change = x - z
        return float(change.dot(change if self._unit else self.metric * change)) / 2

"""Points of Q, and a search for the pairs between which a function bends the most or the least."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.errors import EmptySet, SubproblemError
from cvxunify.lab.verify.distances import Distances
from cvxunify.lab.verify.reference import nothing_to_verify
from cvxunify.lab.verify.trials import LARGE_DECADES, absolute
from cvxunify.methods.geometry import Geometry
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.specification import Specification

_CLIMBING_STEPS = 30
_EXTREME_EVERY = 7  # coprime to the other cycles in `pairs`, so it meets each of their cases
_UNEVEN_DECADES = 5  # within one point; smaller entries would hide beneath the default tolerance
_RETREATS = (1.0, 0.999, 0.9, *(0.5**k for k in range(1, 20)))
_IN_Q = 1e-8  # relative; what a conic solver's projection achieves

Bend = Callable[[Array, Array], tuple[float, Array]]
"""From (y, x) to a function's height at x above its model at y, and the gradient of that in x."""


class Sampler:
    """Draws points of Q, inside it and on its faces."""

    def __init__(self, specification: Specification, seed: int) -> None:
        compiler = specification.compiler
        self.layout, self.random = compiler.layout, np.random.default_rng(seed)
        bare = replace(specification, simple=[]).with_euclidean_prox(self.layout.variables)
        self._projector = Backend.choose(bare, "auto", None).solver
        self._outside = Distances(specification.feasible, compiler)
        self.sizes = self._outside.sizes
        self.centre = np.zeros(self.layout.size)
        self.is_usable: Callable[[Array], bool] = lambda x: True
        """Whether the functions under test are finite at a point, as they are at the centre."""

    def project(self, v: Array) -> Array | None:
        try:
            return self._projector.argmin(-v, 1.0, 0.0).z
        except EmptySet:
            raise nothing_to_verify() from None
        except SubproblemError:
            return None

    def plain_points(self) -> Iterator[Array]:
        """Candidates for the centre."""
        ones = np.ones(self.layout.size)
        tries = [0 * ones, ones, *(absolute(self.layout, self.noise()) for _ in range(5))]
        return (point for point in map(self.project, tries) if point is not None)

    def contains(self, x: Array) -> bool:
        return largest(self._outside.at(x)) <= _IN_Q * largest(x) and self.is_usable(x)

    def noise(self) -> Array:
        return self.layout.symmetrised(self.random.standard_normal(self.layout.size))

    def near(self, v: Array, anchor: Array) -> Array:
        """The projection of v, drawn towards the anchor until it is usable."""
        target = self.project(v)
        if target is None:
            return anchor
        points = (anchor + share * (target - anchor) for share in _RETREATS)
        return next(filter(self.is_usable, points), anchor)

    def point(self, spread: float) -> Array:
        noise = self.noise()
        noise = absolute(self.layout, noise) if self.random.random() < 0.3 else noise
        return self.near(self.centre + spread * noise, self.centre)

    def spreads(self, trials: int) -> Iterator[float]:
        """About 1 at first, since the first failure is the one that gets reported."""
        units = [largest(self.centre) or 1.0, 1.0, *self.sizes]
        for k in range(trials):
            decades = min(k / 4, 3.0)
            yield float(units[k % len(units)] * 10 ** self.random.uniform(-decades, decades))

    def pairs(self, trials: int) -> Iterator[tuple[Array, Array]]:
        """(y, x): far apart or close; y at the centre, on the boundary or inside."""
        for k, spread in enumerate(self.spreads(trials)):
            y, x = self.centre if k % 5 == 0 else self.point(spread), self.point(spread)
            y = (y + self.centre) / 2 if k % 2 else y
            if k % _EXTREME_EVERY == _EXTREME_EVERY - 1:
                y, x = self._extreme_pair(spread, is_uneven=k // _EXTREME_EVERY % 2 == 1)
            yield y, y + (1.0, 0.1, 0.01)[k % 3] * (x - y)

    def _extreme_pair(self, spread: float, is_uneven: bool) -> tuple[Array, Array]:
        """Far out, or with entries of very different sizes."""
        if is_uneven:
            sizes = spread * 10 ** self.random.uniform(-_UNEVEN_DECADES, 0, self.layout.size)
        else:
            sizes = np.full(self.layout.size, 10 ** self.random.uniform(*LARGE_DECADES))
        steps = (self.layout.symmetrised(sizes * self.noise()) for _ in range(2))
        y, x = (self.near(self.centre + step, self.centre) for step in steps)
        return y, x

    def climb(
        self, bend: Bend, geometry: Geometry, y: Array, x: Array, sign: float
    ) -> Iterator[Array]:
        """Ever better x for sign·height/‖x − y‖². In many dimensions a random direction has the
        average curvature, and would let a constant pass that is far from the extreme one."""

        def score(x: Array) -> tuple[float, Array, Array]:
            height, slope = bend(y, x)
            length = np.float64(geometry.primal_norm(x - y))
            uphill = slope - 2 * height / length * _norm_gradient(x - y, geometry.norm)
            return sign * height / length**2, sign * uphill, slope

        best, uphill, slope = score(x)
        stride = 0.5
        for k in range(_CLIMBING_STEPS):
            change = x - y
            length = np.linalg.norm(change)
            if sign > 0 and k % 3 == 0:  # a step of the power method
                change = _steepest(slope, geometry.norm, paired=k % 2 == 1)
            else:
                change = change + stride * length * uphill / np.linalg.norm(uphill)
            change = change * (length / np.linalg.norm(change))
            if not np.isfinite(change).all():
                continue
            moved = self.near(y + change, y)
            found = score(moved)
            if found[0] > best:
                x, (best, uphill, slope), stride = moved, found, min(1.5 * stride, 2.0)
                yield x
            elif sign < 0 or k % 3:
                stride /= 2


def _norm_gradient(h: Array, norm: float | str) -> Array:
    if isinstance(norm, str):
        left, _, right = np.linalg.svd(h.reshape(round(len(h) ** 0.5), -1))
        return np.asarray(left @ right).ravel()
    unit = np.abs(h) / np.linalg.norm(h, norm)
    return np.asarray(np.sign(h) * unit ** (norm - 1))


def _steepest(g: Array, norm: float | str, paired: bool) -> Array:
    """The direction that gains most from g for its norm. A `paired` one keeps Σx in ℓ1."""
    if isinstance(norm, str):
        left, _, right = np.linalg.svd(np.nan_to_num(g).reshape(round(len(g) ** 0.5), -1))
        return np.outer(left[:, 0], right[0]).ravel()
    if norm > 1:
        return _norm_gradient(g, 1 / (1 - 1 / norm))
    direction = np.zeros(len(g))
    if paired:
        direction[g.argmax()], direction[g.argmin()] = 1.0, -1.0
    else:
        top = np.abs(g).argmax()
        direction[top] = np.sign(g[top])
    return direction

"""Nesterov's smoothing (Smooth minimization of non-smooth functions, 2005).

h(v) = max over U of ⟨u,v⟩ − c(u) becomes the same maximum less μξ(ū,u), where ξ is ½‖u − ū‖² or
another Bregman distance. Each maximiser u also gives a cut below h itself, so the bound and the gap
are those of the original problem. Moving the centre ū to the latest maximisers removes the bias
without driving μ to 0.
"""

import numpy as np

from cvxunify.arrays import Array, random_direction
from cvxunify.methods.objective import Cut, Model, Objective, Part

BEYOND_U = 1e6  # a push that reaches the edge of any U of ordinary size


class DualSet:
    """The set U and the cost c of a maximum."""

    is_box = False
    has_faces = False
    """Whether each face of U pins some entries and puts at most one equation on the others."""

    def project(self, u: Array, step: float) -> Array:
        """The minimiser over U of step·c + ½‖· − u‖²."""
        raise NotImplementedError

    def cost(self, u: Array) -> float:
        return 0.0

    def maximum(self, v: Array) -> float:
        raise NotImplementedError

    def face(self, u: Array) -> tuple[Array, Array | None]:
        """The free entries on the face of u, and the unit normal of any equation on them."""
        raise NotImplementedError


class Smoothing(Part):
    """The smoothed h, with what it takes to choose μ and to move ū."""

    approximate = True
    is_box = False

    def __init__(self, original: Part, infimum: float, mu: float | None) -> None:
        self.original, self.infimum = original, infimum
        self.fixed = mu is not None
        self.mu = mu or 1.0

    @property
    def function(self) -> Part:
        return self.original

    def penalty(self, image: Array) -> float:
        """μξ(ū,u) at the maximiser."""
        raise NotImplementedError

    def recentre(self, image: Array) -> None:
        """Move ū to the maximiser."""
        raise NotImplementedError

    def response(self, image: Array, dx: Array) -> tuple[Array, Array]:
        """v, and its derivative along dx."""
        raise NotImplementedError

    def diameter(self, along: Array) -> float:
        """Of U, in one direction."""
        raise NotImplementedError


class EuclideanSmoothing(Smoothing):
    """Of a function of the image v itself. Subclasses supply the affine map."""

    def __init__(self, dual_set: DualSet, original: Part, infimum: float, mu: float | None) -> None:
        Smoothing.__init__(self, original, infimum, mu)
        self.dual_set, self.is_box = dual_set, dual_set.is_box
        self.centre: Array = dual_set.project(np.zeros(self.image_size), 0.0)

    def push_forward(self, dx: Array) -> Array:
        raise NotImplementedError

    def pull_back(self, u: Array) -> Array:
        raise NotImplementedError

    def constant_for(self, u: Array) -> float:
        """⟨u, the image of 0⟩."""
        raise NotImplementedError

    def penalty(self, image: Array) -> float:
        return self.mu * float(np.sum((self.maximiser(image) - self.centre) ** 2)) / 2

    def recentre(self, image: Array) -> None:
        self.centre = self.maximiser(image)

    def response(self, image: Array, dx: Array) -> tuple[Array, Array]:
        return image, self.push_forward(dx)

    def diameter(self, along: Array) -> float:
        far = BEYOND_U / (float(np.linalg.norm(along)) or 1.0) * along
        ends = [self.dual_set.project(self.centre + side, 0.0) for side in (far, -far)]
        return float(np.linalg.norm(ends[0] - ends[1]))

    def maximiser(self, image: Array) -> Array:
        return self.dual_set.project(self.centre + image * (1 / self.mu), 1 / self.mu)

    def _at(self, image: Array) -> tuple[Array, float, float]:
        u = self.maximiser(image)
        moved = u - self.centre
        penalty = self.mu / 2 * float(moved.dot(moved))
        return u, float(u.dot(image)) - self.dual_set.cost(u) - penalty, penalty

    def value(self, x: Array, image: Array) -> float:
        return self._at(image)[1]

    def upper_value(self, x: Array, image: Array) -> float:
        return self.dual_set.maximum(image)

    def model(self, x: Array, image: Array) -> Model:
        u, value, penalty = self._at(image)
        return Model(x, value, value, self.pull_back(u), headroom=penalty, duals={self.function: u})

    def derivative(self, x: Array, image: Array, dx: Array, dimage: Array) -> float:
        return float(self.maximiser(image).dot(dimage))

    def tilted(self, x: Array, image: Array, dx: Array, dimage: Array) -> Cut:
        u = self.maximiser(image)
        free, normal = self.dual_set.face(u)
        change = free * dimage / self.mu
        if normal is not None:
            change -= normal.dot(change) * normal
        u = self.dual_set.project(u + change, 0.0)
        return Cut(self.constant_for(u), self.pull_back(u), {self.function: u})


def calibrate(objective: Objective, start: Array) -> None:
    """Start so smooth that the images of points on the scale of the start just span each U.

    The start's own image would not do: it may be 0, or point where U has no width.
    """
    if not any(isinstance(part, Smoothing) for part in objective.parts):
        return
    direction = random_direction(objective.size)
    found = [
        (part, float(np.linalg.norm(v)), typical)
        for part, image in objective.each(objective.lift(start))
        if isinstance(part, Smoothing) and not part.fixed
        for v, typical in [part.response(image, direction)]
    ]
    gains = [float(np.linalg.norm(typical)) or 1.0 for _, _, typical in found]
    offsets = (size / gain for (_, size, _), gain in zip(found, gains, strict=True))
    scale = float(np.mean(start**2)) ** 0.5 or max(offsets, default=0.0) or 1.0
    for (part, size, typical), gain in zip(found, gains, strict=True):
        part.mu = max(size, scale * gain) / (part.diameter(typical) or 1.0)

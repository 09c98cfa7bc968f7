"""The part that smooths a maximum of smooth functions with a prox-function d on its dual set."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cvxunify.arrays import Array, all_finite, largest
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, stack
from cvxunify.autodiff.parts import TapedPart, objective_of
from cvxunify.methods.objective import Model
from cvxunify.modeling.lower_models.maxima import MaxPart, separate_maxima
from cvxunify.modeling.lower_models.saddle_function import SaddleFunction
from cvxunify.solvers.smoothing import BEYOND_U, Smoothing

# A centre keeps this share of the start, so that an entry on the edge of dom d can come back.
_SHARE_OF_START = 1e-8
_SHORT_STEP = 1e-6  # of the image: a difference over it is a derivative to several digits
_REMEMBERED = 3  # a step returns to its test point and to its answer


class DualGeometry:
    start: Array
    """The minimiser of d on U."""

    def prox_value(self, u: Array) -> float:
        raise NotImplementedError

    def prox_gradient(self, u: Array) -> Array:
        raise NotImplementedError

    def maximiser(self, v: Array, mu: float) -> Array:
        """Of ⟨u,v⟩ − c(u) − μd(u). It is in U, so it gives a true cut."""
        raise NotImplementedError

    def maximum(self, v: Array) -> float:
        """Of ⟨u,v⟩ − c(u), rounded up."""
        raise NotImplementedError

    def cost(self, u: Array) -> float:
        return 0.0


class Simplices(DualGeometry):
    """The entropy on one simplex for each maximum. `owners` numbers them, in order."""

    def __init__(self, owners: Array) -> None:
        self.owners, self.starts = owners, np.flatnonzero(np.diff(owners, prepend=-1))
        self.start = self.maximiser(np.zeros(len(owners)), 1.0)

    def prox_value(self, u: Array) -> float:
        return -float(special.entr(u).sum())

    def prox_gradient(self, u: Array) -> Array:
        return np.asarray(1 + np.log(u))

    def maximiser(self, v: Array, mu: float) -> Array:
        weights = np.exp((v - np.maximum.reduceat(v, self.starts)[self.owners]) / mu)
        return np.asarray(weights / np.add.reduceat(weights, self.starts)[self.owners])

    def maximum(self, v: Array) -> float:
        return float(np.maximum.reduceat(v, self.starts).sum())


class _Smoothed(NamedTuple):
    image: Array
    value: float
    penalty: float
    multipliers: Array
    """u, and then 1 for v₀."""


class BregmanSmoothed(Smoothing, TapedPart):
    """v₀(x) + the maximum over U of ⟨u,v(x)⟩ − c(u) − μξ(ū,u). `joint` is v and then v₀."""

    def __init__(
        self,
        joint: Form,
        width: int,
        geometry: DualGeometry,
        original: MaxPart | SaddleFunction,
        mu: float | None,
    ) -> None:
        TapedPart.__init__(self, joint, width)
        Smoothing.__init__(self, original, original.infimum, mu)
        self.geometry, self._tangent = geometry, original.tangent
        self._centre_at(geometry.start)

    def _centre_at(self, u: Array) -> None:
        self._mirror = self.geometry.prox_gradient(u)
        self._centre, self._height = u, self.geometry.prox_value(u)
        self._recent: list[tuple[float, _Smoothed]] = []

    def _distance(self, u: Array) -> float:
        rise = self.geometry.prox_value(u) - self._height
        return max(rise - float(self._mirror.dot(u - self._centre)), 0.0)

    def _at(self, image: Array) -> _Smoothed:
        for mu, known in self._recent:
            if mu == self.mu and np.array_equal(known.image, image):
                return known
        v = self.tape.value(image)
        if not all_finite(v):
            return _Smoothed(image, np.inf, 0.0, np.zeros(len(v)))
        u = self.geometry.maximiser(v[:-1] + self.mu * self._mirror, self.mu)
        penalty, multipliers = self.mu * self._distance(u), np.append(u, 1.0)
        value = float(multipliers.dot(v)) - self.geometry.cost(u) - penalty
        found = _Smoothed(image.copy(), value, penalty, multipliers)
        self._recent = [(self.mu, found), *self._recent[: _REMEMBERED - 1]]
        return found

    def _image_gradient(self, image: Array) -> Array:
        return self.tape.image_gradient(image, self._at(image).multipliers)[1]

    def value(self, x: Array, image: Array) -> float:
        return self._at(image).value

    def upper_value(self, x: Array, image: Array) -> float:
        v = self.tape.value(image)
        return float(v[-1]) + self.geometry.maximum(v[:-1]) if all_finite(v) else np.inf

    def model(self, x: Array, image: Array) -> Model:
        _, value, penalty, multipliers = self._at(image)
        tangent = self._tangent(image, multipliers)
        return Model(
            x, value, value, tangent.slope, headroom=penalty, duals={self.function: tangent}
        )

    def derivative(self, x: Array, image: Array, dx: Array, dimage: Array) -> float:
        return float(self._image_gradient(image).dot(dimage))

    def penalty(self, image: Array) -> float:
        return self._at(image).penalty

    def recentre(self, image: Array) -> None:
        u = self._at(image).multipliers[:-1]
        self._centre_at(u + _SHARE_OF_START * (self.geometry.start - u))

    def response(self, image: Array, dx: Array) -> tuple[Array, Array]:
        dimage = self.tape.image(dx) - self.tape.image(0 * dx)
        length = _SHORT_STEP * (largest(image) or 1.0) / (largest(dimage) or 1.0)
        v, moved = (self.tape.value(each)[:-1] for each in (image, image + length * dimage))
        return v, np.nan_to_num((moved - v) / length, posinf=0.0, neginf=0.0)

    def diameter(self, along: Array) -> float:
        """As ½‖·‖² would have it: 4ξ over the way that u goes from the centre to the edge."""
        unit = along / (float(np.linalg.norm(along)) or 1.0)
        far = self.geometry.maximiser(BEYOND_U * unit + self._mirror, 1.0)
        way = float(unit.dot(far - self._centre))
        return 4 * self._distance(far) / way if way > 0 else 0.0


def smoothed_maxima(
    form: Form, width: int, mu: float | None
) -> tuple[BregmanSmoothed, Form] | None:
    """A scalar form's maxima under the entropy, if it has no other kinks, and the remainder."""
    found = separate_maxima(form)
    if found is None:
        return None
    (branches, owners), remainder = found
    kinked = form.split_at_kinks()[1]
    geometry = Simplices(owners)
    mean = objective_of(branches.mapped(algebra.row_vector(geometry.start)), width)
    infimum = max(mean.infimum() + mean.offset, objective_of(kinked, width).infimum())
    joint = stack([branches, Form.constant(0.0)])  # a last maximum, of 0 alone, stands for v₀
    original = MaxPart((joint, np.append(owners, -2)), width, infimum)
    return BregmanSmoothed(joint, width, geometry, original, mu), remainder

"""How a multiplier follows its argument, for Newton steps. No proof rests on any of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, Numbers


@dataclass
class NewtonModel:
    """How a multiplier should follow its argument: Δg = D·(excess + Δv) + shift.

    D is diag(rate), less (rate·normal)(rate·normal)ᵀ/(⟨normal, rate·normal⟩ + compliance) in each
    row. An infinite rate marks a kink. With a `rotation`, all of this holds in its coordinates.
    """

    rate: Array
    excess: Array
    normal: Array | None = None
    compliance: Numbers = 0.0
    shift: Numbers = 0.0
    rotation: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None
    """A linear map, and its adjoint."""


def face_normal(g: Array) -> Array:
    """For rows on a simplex or on the sphere of the ℓ1 norm."""
    return np.asarray(np.sign(g) / np.maximum((g != 0).sum(axis=1, keepdims=True), 1) ** 0.5)


def pair_rates(rates: Array, v: Array, g: Array) -> Array:
    """The rate for each pair of directions: a divided difference, kept between their own rates."""
    divided = np.abs((g[:, :, None] - g[:, None]) / (v[:, :, None] - v[:, None]))
    ends = rates[:, :, None], rates[:, None]
    slower = np.minimum(*ends)
    # Two directions that are fixed at opposite ends of the range can still turn into each other.
    faster = np.where(g[:, :, None] * g[:, None] < 0, np.inf, np.maximum(*ends))
    return np.where(np.isnan(divided), slower, divided.clip(slower, faster))


def with_common_vectors(V: Array, G: Array) -> Array:
    """A point and its multiplier share their vectors, and their sum tells all of them apart."""
    norms = [np.linalg.norm(each, axis=(1, 2), keepdims=True) + TINY for each in (V, G)]
    return np.asarray(V / norms[0] + G / norms[1])


def without_noise(values: Array) -> Array:
    noise = 10 * values.shape[1] * EPS * np.abs(values).max(axis=1, keepdims=True)
    return np.where(np.abs(values) > noise, values, 0.0)

"""Functions of eigenvalues and of singular values, seen from their multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, symmetric_part
from cvxunify.kernels.spectral import with_spectrum
from cvxunify.proof.atoms import Atom, Entries, Response


def _flipped(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _diagonals(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _outer(scales: Array) -> Array:
    return np.asarray(scales[:, :, None] * scales[:, None, :])


def _between(rates: Array, v: Array, g: Array) -> Array:
    """The rate for each pair of directions: a divided difference, kept between their own rates."""
    divided = np.abs((g[:, :, None] - g[:, None]) / (v[:, :, None] - v[:, None]))
    ends = rates[:, :, None], rates[:, None]
    slower = np.minimum(*ends)
    # Two directions that are pinned at opposite ends of the range can still turn into each other.
    faster = np.where(g[:, :, None] * g[:, None] < 0, np.inf, np.maximum(*ends))
    return np.where(np.isnan(divided), slower, divided.clip(slower, faster))


@dataclass(frozen=True)
class Eigenvalues(Atom):
    """A symmetric function of the spectrum, for the symmetric part of a matrix."""

    inner: Atom
    order: int

    @property
    def degree(self) -> float | None:  # type: ignore[override]
        return self.inner.degree

    @property
    def shares_unit(self) -> bool:  # type: ignore[override]
        """The cone and the log-determinant let each row and column have a unit of its own."""
        return not (self.is_cone or self.degree == 0)

    @property
    def is_cone(self) -> bool:
        return self.inner.is_cone

    @property
    def is_homogeneous(self) -> bool:
        return self.inner.is_homogeneous

    def _matrices(self, rows: Array) -> Array:
        return symmetric_part(rows.reshape(*rows.shape[:-1], self.order, self.order))

    def _scales(self, sizes: Array) -> Array:
        """For the rows and columns, such that a matrix of these sizes gets a unit diagonal."""
        if self.shares_unit:
            return np.ones((len(sizes), self.order))
        diagonal = np.abs(_diagonals(self._matrices(sizes)))
        return np.sqrt(np.where(diagonal > 0, diagonal, TINY**0.5))

    def _spectrum(self, rows: Array) -> tuple[Array, Array]:
        """After scaling, and what that took from a log-determinant."""
        scales = self._scales(rows)
        values = np.linalg.eigvalsh(self._matrices(rows) / _outer(scales))
        return values, 2 * np.log(scales).sum(axis=1)

    def value(self, v: Array) -> Array:
        values, logs = self._spectrum(v)
        return self.inner.value(values) - (logs if self.inner.curve else 0.0)

    def slope(self, v: Array) -> Array:
        scales = _outer(self._scales(v))
        values, vectors = np.linalg.eigh(self._matrices(v) / scales)
        found = with_spectrum(vectors, self.inner.slope(values), _flipped(vectors))
        return np.asarray(found / scales.reshape(v.shape))

    def fit(self, g: Array) -> Array:
        matrices = self._matrices(g)
        if not self.shares_unit:  # a diagonal entry outside the range has no scale to offer
            diagonal = _diagonals(matrices)
            matrices = matrices * _outer(self.inner.fit(diagonal) != 0)
        scales = _outer(self._scales(matrices.reshape(g.shape)))
        values, vectors = np.linalg.eigh(matrices / scales)
        fitted = self.inner.fit(values)
        noise = self.order * EPS * np.abs(values).max(axis=1, keepdims=True)
        # Changing only what has to change keeps exact zeros, which free entries of x may need.
        change = np.where(np.abs(fitted - values) > noise, fitted - values, 0.0)
        moved = self._matrices(with_spectrum(vectors, change, _flipped(vectors))) * scales
        return np.asarray(matrices + moved).reshape(g.shape)

    def conjugate(self, g: Array) -> Array:
        if self.inner.curve is None:
            return np.zeros(len(g))
        values, logs = self._spectrum(g)
        return self.inner.conjugate(self.inner.fit(values)) - logs

    def sizes(self, g: Array) -> Array:
        return _outer(np.sqrt(np.abs(_diagonals(self._matrices(g))))).reshape(g.shape)

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        scales = self._scales(unit)
        V, G = self._matrices(v) / _outer(scales), self._matrices(g) * _outer(scales)
        vectors = np.linalg.eigh(_joined(V, G))[1]
        V, G = (_flipped(vectors) @ each @ vectors for each in (V, G))
        values, multipliers = _without_noise(_diagonals(V)), self.inner.fit(_diagonals(G))
        own, basis = self.inner.response(values, multipliers, unit), vectors / scales[:, :, None]
        off = 1 - np.eye(self.order)
        excess = V * off + own.excess[:, :, None] * np.eye(self.order)

        def rotate(rows: Array) -> Array:
            return np.asarray(_flipped(basis) @ self._matrices(rows) @ basis).reshape(rows.shape)

        def unrotate(rows: Array) -> Array:
            return np.asarray(basis @ self._matrices(rows) @ _flipped(basis)).reshape(rows.shape)

        rate, excess, shift = (
            each.reshape(v.shape)
            for each in (_between(own.rate, values, multipliers), excess, -G * off)
        )
        return Response(rate, excess, shift=shift, rotation=(rotate, unrotate))

    def at_infinity(self) -> Atom:
        return replace(self, inner=self.inner.at_infinity())

    def least_near(self, v: Array, slack: Array) -> Array:
        scales = _outer(self._scales(slack))
        values = np.linalg.eigvalsh(self._matrices(v) / scales)
        room = (
            np.minimum(self._matrices(slack) / scales, 1.0).sum(axis=2).max(axis=1, keepdims=True)
        )
        return self.inner.least_near(values, room)


def _joined(V: Array, G: Array) -> Array:
    """A point and its multiplier share their vectors, and their sum tells all of them apart."""
    norms = [np.linalg.norm(each, axis=(1, 2), keepdims=True) + TINY for each in (V, G)]
    return np.asarray(V / norms[0] + G / norms[1])


def _without_noise(values: Array) -> Array:
    noise = 10 * values.shape[1] * EPS * np.abs(values).max(axis=1, keepdims=True)
    return np.where(np.abs(values) > noise, values, 0.0)


@dataclass(frozen=True)
class SingularValues(Atom):
    """A norm of the singular values. Solvers meet only the default, the nuclear norm."""

    shape: tuple[int, int]
    inner: Atom = Entries(-1.0, 1.0)

    def _tall(self, rows: Array) -> Array:
        matrices = rows.reshape(*rows.shape[:-1], *self.shape)
        return matrices if self.shape[0] >= self.shape[1] else _flipped(matrices)

    def _rows(self, tall: Array) -> Array:
        matrices = tall if self.shape[0] >= self.shape[1] else _flipped(tall)
        return matrices.reshape(*tall.shape[:-2], -1)

    def value(self, v: Array) -> Array:
        return self.inner.value(np.linalg.svd(self._tall(v), compute_uv=False))

    def slope(self, v: Array) -> Array:
        left, values, right = np.linalg.svd(self._tall(v), full_matrices=False)
        return self._rows((left * self.inner.slope(_without_noise(values))[:, None]) @ right)

    def fit(self, g: Array) -> Array:
        left, values, right = np.linalg.svd(self._tall(g), full_matrices=False)
        excess = values - self.inner.fit(values)
        excess *= excess > values.shape[1] * EPS * values
        return np.asarray(g - self._rows((left * excess[:, None]) @ right))

    def response(self, v: Array, g: Array, unit: Array) -> Response:
        V, G, order = self._tall(v), self._tall(g), min(self.shape)
        left, _, right = np.linalg.svd(_joined(V, G))
        lower = np.tri(order, k=-1, dtype=bool)

        def paired(matrices: Array) -> Array:
            """Its own inverse: symmetric parts go above the diagonal, and skew ones below."""
            square, result = matrices[..., :order, :], matrices.copy()
            mixed = np.where(lower, _flipped(square) - square, _flipped(square) + square) / 2**0.5
            result[..., :order, :] = np.where(np.eye(order, dtype=bool), square, mixed)
            return result

        def rotate(rows: Array) -> Array:
            return self._rows(paired(_flipped(left) @ self._tall(rows) @ _flipped(right)))

        def unrotate(rows: Array) -> Array:
            return self._rows(left @ paired(self._tall(rows)) @ right)

        V, G = self._tall(rotate(v)), self._tall(rotate(g))
        values, multipliers = _without_noise(_diagonals(V)), self.inner.fit(_diagonals(G))
        own = self.inner.response(values, multipliers, unit).rate
        sums = [np.abs(each[:, :, None] + each[:, None]) for each in (multipliers, values)]
        rate = np.empty(V.shape)
        rate[:] = np.where(values == 0, np.inf, np.abs(multipliers / values))[:, None]
        turning = np.where(sums[1] > 0, sums[0] / sums[1], np.inf)
        rate[:, :order] = np.where(lower, turning, _between(own, values, multipliers))
        shift = -G * (1 - np.eye(*V.shape[1:]))
        return Response(
            self._rows(rate), self._rows(V), None, 0.0, self._rows(shift), (rotate, unrotate)
        )

    def least_near(self, v: Array, slack: Array) -> Array:
        return np.asarray(np.maximum(self.value(v) - slack.max(axis=1), 0.0))

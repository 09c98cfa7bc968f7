"""Symmetric functions of the eigenvalues or of the singular values. Each row is one flat matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, Numbers, symmetric_part
from cvxunify.functions.base import Function
from cvxunify.functions.cones import Use
from cvxunify.functions.newton_models import (
    NewtonModel,
    pair_rates,
    with_common_vectors,
    without_noise,
)
from cvxunify.functions.scalars import NegLog
from cvxunify.functions.separable import ABS, Separable
from cvxunify.linalg.factorisations import cholesky
from cvxunify.linalg.spectra import map_eigenvalues, map_singular_values, with_spectrum

_DENSE_HESSIAN = 50  # the order up to which that of a log-determinant is written out


def _flipped(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _diagonals(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _outer(scales: Array) -> Array:
    return np.asarray(scales[:, :, None] * scales[:, None, :])


@dataclass(frozen=True)
class Spectral(Function):
    """It has the traits and the abilities of the inner function, by Lewis's theorem."""

    inner: Function
    shape: tuple[int, int]

    singular = False

    def __post_init__(self) -> None:
        inner, shared = self.inner, ("smooth", "steep", "degree", "is_cone", "is_homogeneous")
        vars(self).update(
            {trait: getattr(inner, trait) for trait in (*shared, "reformulated", "prox_passes")},
            name=("singular " if self.singular else "eigen ") + inner.name,
            infimum=0.0 if inner.infimum == 0 else -np.inf,
            # The cone and the log-determinant let each row and column have a unit of its own.
            shares_unit=self.singular or not (inner.is_cone or inner.degree == 0),
        )

    def can(self, ability: str) -> bool:
        return ability in ("conjugate", "prox") and self.inner.can(ability)

    def recession(self) -> Function | None:
        inner = self.inner.recession()
        return inner and (SingularValues if self.singular else Eigenvalues)(inner, self.shape)


class Eigenvalues(Spectral):
    """Of the symmetric part of a square matrix."""

    @property
    def order(self) -> int:
        return self.shape[0]

    def can(self, ability: str) -> bool:
        if ability == "cones":
            return isinstance(self.inner, Separable) and self.inner.scalar.can("matrix_cones")
        return super().can(ability)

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
        if not np.isfinite(v).all():
            return np.full(len(v), np.inf)
        values, logs = self._spectrum(v)
        return np.asarray(self.inner.value(values) - (logs if self.inner.curve else 0.0))

    def subgradient(self, v: Array) -> Any:
        if np.isfinite(v).all():
            values, vectors = np.linalg.eigh(self._matrices(v))
            if np.isfinite(self.inner.value(values)).all():
                return with_spectrum(vectors, self.inner.subgradient(values), _flipped(vectors))
        return np.full(v.shape, np.nan)

    def multiplier_at(self, v: Array) -> Array:
        scales = _outer(self._scales(v))
        values, vectors = np.linalg.eigh(self._matrices(v) / scales)
        found = with_spectrum(vectors, self.inner.multiplier_at(values), _flipped(vectors))
        return np.asarray(found / scales.reshape(v.shape))

    def to_dual_domain(self, g: Array) -> Array:
        matrices = self._matrices(g)
        if not self.shares_unit:  # a diagonal entry outside the range has no scale to offer
            diagonal = _diagonals(matrices)
            matrices = matrices * _outer(self.inner.to_dual_domain(diagonal) != 0)
        scales = _outer(self._scales(matrices.reshape(g.shape)))
        values, vectors = np.linalg.eigh(matrices / scales)
        fitted = self.inner.to_dual_domain(values)
        noise = self.order * EPS * np.abs(values).max(axis=1, keepdims=True)
        # Changing only what has to change keeps exact zeros, which free entries of x may need.
        change = np.where(np.abs(fitted - values) > noise, fitted - values, 0.0)
        moved = self._matrices(with_spectrum(vectors, change, _flipped(vectors))) * scales
        return np.asarray(matrices + moved).reshape(g.shape)

    def conjugate(self, g: Array) -> Array:
        if self.inner.curve is None:
            return np.zeros(len(g))
        values, logs = self._spectrum(g)
        return self.inner.conjugate(self.inner.to_dual_domain(values)) - logs

    def multiplier_sizes(self, g: Array) -> Array:
        return _outer(np.sqrt(np.abs(_diagonals(self._matrices(g))))).reshape(g.shape)

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        scales = self._scales(unit)
        V, G = self._matrices(v) / _outer(scales), self._matrices(g) * _outer(scales)
        vectors = np.linalg.eigh(with_common_vectors(V, G))[1]
        V, G = (_flipped(vectors) @ each @ vectors for each in (V, G))
        values = without_noise(_diagonals(V))
        multipliers = self.inner.to_dual_domain(_diagonals(G))
        own = self.inner.newton_model(values, multipliers, unit)
        basis = vectors / scales[:, :, None]
        off = 1 - np.eye(self.order)
        excess = V * off + own.excess[:, :, None] * np.eye(self.order)

        def rotate(rows: Array) -> Array:
            return np.asarray(_flipped(basis) @ self._matrices(rows) @ basis).reshape(rows.shape)

        def unrotate(rows: Array) -> Array:
            return np.asarray(basis @ self._matrices(rows) @ _flipped(basis)).reshape(rows.shape)

        rate = pair_rates(own.rate, values, multipliers).reshape(v.shape)
        shift = (-G * off).reshape(v.shape)
        return NewtonModel(rate, excess.reshape(v.shape), shift=shift, rotation=(rotate, unrotate))

    def prox(self, v: Array, step: Numbers) -> Array:
        matrices = v.reshape(-1, *self.shape)
        return map_eigenvalues(matrices, lambda values: self.inner.prox(values, step), skew=True)

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        matrices, inner = g.reshape(-1, *self.shape), self.inner.conjugate_prox
        return map_eigenvalues(matrices, lambda values: inner(values, step), skew=False)

    def cones(self, use: Use) -> None:
        """The argument is divided by its size, or else scaled to a unit diagonal."""
        assert isinstance(self.inner, Separable)
        size, diagonal = use.size.max(axis=1), use.size[:, :: self.order + 1]
        v = use.v / (size[use.each] if self.shares_unit else np.sqrt(_outer(diagonal)))
        self.inner.scalar.matrix_cones(use, v, self.order, size)

    def least_near(self, v: Array, slack: Array) -> Array:
        scales = _outer(self._scales(slack))
        values = np.linalg.eigvalsh(self._matrices(v) / scales)
        row_sums = np.minimum(self._matrices(slack) / scales, 1.0).sum(axis=2)
        return self.inner.least_near(values, row_sums.max(axis=1, keepdims=True))


class NegLogDet(Eigenvalues):
    """Evaluated by Cholesky's factorisation, which is several times cheaper than a spectrum."""

    @staticmethod
    def of_order(order: int) -> "NegLogDet":
        return NegLogDet(Separable(NegLog()), (order, order))

    def value(self, v: Array) -> Array:
        factors = map(cholesky, self._matrices(v))
        return np.array([np.inf if each is None else -each.log_determinant() for each in factors])

    def subgradient(self, v: Array) -> Any:
        factors, none = map(cholesky, self._matrices(v)), np.full(v.shape[1], np.nan)
        return np.array([none if each is None else -each.inverse().ravel() for each in factors])

    def can(self, ability: str) -> bool:
        return self.order <= _DENSE_HESSIAN if ability == "hessian_rows" else super().can(ability)

    def hessian_rows(self, v: Array) -> tuple[Array, Array]:
        """The entries of L⁻¹·V·L⁻ᵀ on and above the diagonal, where LLᵀ is the matrix."""
        root = np.linalg.inv(np.linalg.cholesky(self._matrices(v)[0]))
        first, second = np.triu_indices(self.order)
        rows = symmetric_part(root[first, :, None] * root[second, None, :])
        return rows.reshape(len(first), -1), np.where(first == second, 1.0, 2.0)[None]


class SingularValues(Spectral):
    """The inner function has to be even."""

    singular = True

    def can(self, ability: str) -> bool:
        if ability == "conjugate" and not self.is_homogeneous:
            return False
        return self.inner == ABS if ability == "cones" else super().can(ability)

    def _tall(self, rows: Array) -> Array:
        matrices = rows.reshape(*rows.shape[:-1], *self.shape)
        return matrices if self.shape[0] >= self.shape[1] else _flipped(matrices)

    def _rows(self, tall: Array) -> Array:
        matrices = tall if self.shape[0] >= self.shape[1] else _flipped(tall)
        return matrices.reshape(*tall.shape[:-2], -1)

    def value(self, v: Array) -> Array:
        if not np.isfinite(v).all():
            return np.full(len(v), np.inf)
        return self.inner.value(np.linalg.svd(self._tall(v), compute_uv=False))

    def subgradient(self, v: Array) -> Any:
        if not np.isfinite(v).all():
            return np.full(v.shape, np.nan)
        return map_singular_values(v.reshape(-1, *self.shape), self.inner.subgradient)

    def prox(self, v: Array, step: Numbers) -> Array:
        matrices, inner = v.reshape(-1, *self.shape), self.inner
        return map_singular_values(matrices, lambda values: inner.prox(values, step), inner == ABS)

    def conjugate_prox(self, g: Array, step: Numbers) -> Array:
        inner = self.inner.conjugate_prox
        return map_singular_values(g.reshape(-1, *self.shape), lambda values: inner(values, step))

    def cones(self, use: Use) -> None:
        (rows, columns), size = self.shape, use.size.max(axis=1)
        (first, trace), (second, other) = use.symmetric(rows), use.symmetric(columns)
        use.blocks(first, use.v / size[use.each], second, rows, rows + columns)
        use.below_top((trace + other) * (size / 2), size)

    def multiplier_at(self, v: Array) -> Array:
        left, values, right = np.linalg.svd(self._tall(v), full_matrices=False)
        return self._rows((left * self.inner.multiplier_at(without_noise(values))[:, None]) @ right)

    def to_dual_domain(self, g: Array) -> Array:
        left, values, right = np.linalg.svd(self._tall(g), full_matrices=False)
        excess = values - self.inner.to_dual_domain(values)
        excess *= excess > values.shape[1] * EPS * values
        return np.asarray(g - self._rows((left * excess[:, None]) @ right))

    def newton_model(self, v: Array, g: Array, unit: Array) -> NewtonModel:
        V, G, order = self._tall(v), self._tall(g), min(self.shape)
        left, _, right = np.linalg.svd(with_common_vectors(V, G))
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
        values = without_noise(_diagonals(V))
        multipliers = self.inner.to_dual_domain(_diagonals(G))
        own = self.inner.newton_model(values, multipliers, unit).rate
        sums = [np.abs(each[:, :, None] + each[:, None]) for each in (multipliers, values)]
        rate = np.empty(V.shape)
        rate[:] = np.where(values == 0, np.inf, np.abs(multipliers / values))[:, None]
        turning = np.where(sums[1] > 0, sums[0] / sums[1], np.inf)
        rate[:, :order] = np.where(lower, turning, pair_rates(own, values, multipliers))
        shift = self._rows(-G * (1 - np.eye(*V.shape[1:])))
        rotation = rotate, unrotate
        return NewtonModel(self._rows(rate), self._rows(V), shift=shift, rotation=rotation)

    def least_near(self, v: Array, slack: Array) -> Array:
        return np.asarray(np.maximum(self.value(v) - slack.max(axis=1), 0.0))

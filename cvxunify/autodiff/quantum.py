"""tr X(log X − log Y), whose conic form in CVXPY is only a quadrature."""

from typing import Any

import numpy as np
from scipy import special

from cvxunify.arrays import EPS, Array, Numbers, symmetric_part
from cvxunify.autodiff.fallback import Fallback
from cvxunify.functions.separable import clip_to_nonnegative


class QuantumRelativeEntropy(Fallback):
    """With its exact value and gradient, so that its tangents give true bounds."""

    smooth, native, exact_cones = True, True, False

    def _spectra(self, joined: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The eigenvalues and vectors of X and of Y, and X in Y's basis."""
        X, Y = map(symmetric_part, self._split(joined))
        (x, U), (y, V) = np.linalg.eigh(X), np.linalg.eigh(Y)
        return clip_to_nonnegative(x), U, clip_to_nonnegative(y), V, V.T @ X @ V

    def value(self, v: Array) -> Numbers:
        if not np.isfinite(v).all():
            return np.full(1, np.inf)
        x, _, y, _, turned = self._spectra(v)
        shares = turned.diagonal() * (turned.diagonal() > len(x) * EPS * turned.trace())
        return np.full(1, (special.xlogy(x, x) - special.xlogy(shares, y)).sum())

    def subgradient(self, v: Array) -> Any:
        if not np.isfinite(self.value(v)).all():
            return np.full(v.shape, np.nan)
        x, U, y, V, turned = self._spectra(v)
        # The divided differences of the logarithm, in a form that has its limit where they tie.
        rates = 1 / (y * special.exprel(np.log(y[:, None] / y)))
        slopes = (U * (1 + np.log(x))) @ U.T - (V * np.log(y)) @ V.T, -V @ (rates * turned) @ V.T
        used = (
            np.zeros(slope.shape) if source.is_constant() else slope
            for source, slope in zip(self.inputs, slopes, strict=True)
        )
        return np.concatenate(list(used), axis=None)[None]

"""The mirror map of d(x) = g(Cx), from that of g, by the change of variables y = Cx.

The first rows of C are a basis B, which is factorised once: x = B⁻¹y, and the slope in y is B⁻ᵀv.
Any further rows R become the equations y_R = R·B⁻¹·y_B + b, which take multipliers.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvxunify.arrays import EPS, TINY, AnyMatrix, Array, all_finite, largest, probe
from cvxunify.kernels.coupling import Coupling
from cvxunify.kernels.mirror_map import Derivative, MirrorMap, Reply, Stalled, times
from cvxunify.kernels.multipliers import Multipliers

_DENSE_FROM = 0.1  # the share of nonzeros at which LAPACK beats SuperLU
_ACCURATE = 1e-10  # the error in a known x; Newton's method, which refines, takes a worse basis
_LONGEST_PULL = 1e-9  # towards the centre, relative to z: more is not rounding


class Basis:
    """A square CSR array, and its LU factors. Raises `LinAlgError` if it is nearly singular."""

    def __init__(self, matrix: AnyMatrix) -> None:
        size = matrix.shape[1]
        if matrix.shape[0] != size:
            raise np.linalg.LinAlgError("the matrix is not square")
        if matrix.nnz >= _DENSE_FROM * size**2:
            factors = lapack.dgetrf(matrix.toarray())[:2]
            self.solve = partial(linalg.lu_solve, factors, check_finite=False)
            self.solve_transposed = partial(self.solve, trans=1)
        else:
            try:
                self.solve = partial(splu(matrix.tocsc()).solve)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            self.solve_transposed = partial(self.solve, trans="T")
        known = probe(size) / abs(matrix).sum(axis=0)  # in each entry's own unit
        if not largest(self.solve(matrix @ known) / known - 1) <= _ACCURATE:
            raise np.linalg.LinAlgError("the matrix is ill-conditioned")


class ImageMap(MirrorMap):
    rules = ("derived_newton",)

    def __init__(
        self,
        inner: MirrorMap,
        rows: AnyMatrix,
        shift: Array,
        by_newton: MirrorMap,
        gradient: Callable[[Array], Array],
    ) -> None:
        """`shift` is b. `by_newton` is the map of d itself, for the steps at which this stalls,
        and `gradient` is that of d, which is not finite outside its domain."""
        self.size, self.transposed, self.by_newton = rows.shape[1], rows.T, by_newton
        self.basis, self._rest, self._shift = Basis(rows[: self.size]), rows[self.size :], shift
        self.inner = Multipliers(inner, self._equations) if len(shift) else inner
        self.iterative, self._gradient = self.inner.iterative, gradient
        self._last: Array | None = None

    def _equations(self) -> Coupling:
        in_basis = self.basis.solve_transposed(self._rest.toarray().T).T
        return Coupling(np.hstack([in_basis, -np.eye(len(in_basis))]), -self._shift, -self._shift)

    def _slope(self, v: Array) -> Array:
        return np.append(self.basis.solve_transposed(v), np.zeros(len(self._shift)))

    def _point(self, y: Array) -> Array:
        return np.asarray(self.basis.solve(y[: self.size]))

    def solve(self, v: Array, weight: float) -> Reply:
        try:
            y, mirror, of_inner = self.inner.solve(self._slope(v), weight)
            z = self._last = self._inside(self._point(y)) if all_finite(y) else v + np.inf
        except Stalled:
            if self._last is not None:
                self.start_near(self._last)
            return self.by_newton.solve(v, weight)

        def derivative() -> Derivative:
            inner = of_inner()
            return lambda rows: np.array(
                [self._point(move) for move in times(inner, np.array(list(map(self._slope, rows))))]
            )

        return Reply(z, self.transposed @ mirror, derivative)

    @cached_property
    def _centre(self) -> Array:
        return self._point(self.inner.solve(self._slope(self.central()), 0.0).z)

    def _inside(self, z: Array) -> Array:
        """A slack that y holds may be lost to rounding in z, which is then pulled back inside."""
        if all_finite(self._gradient(z)):
            return z
        inwards = self._centre - z
        unit = min(largest(z) / (largest(inwards) + TINY), 1.0)
        for pull in np.geomspace(4 * EPS, _LONGEST_PULL, 8):
            if all_finite(self._gradient(pulled := z + pull * unit * inwards)):
                return np.asarray(pulled)
        raise Stalled

    def start_near(self, z: Array) -> None:
        self._last = None
        self.by_newton.start_near(z)

    def central(self) -> Array:
        return np.asarray(self.transposed @ self.inner.central())

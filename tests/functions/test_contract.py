"""Every function keeps one contract: Fenchel, Moreau, finite differences, and its CVXPY atom."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

from cvxunify.functions import maxima, norms, perspectives, scalars, spectral
from cvxunify.functions.base import Function
from cvxunify.functions.separable import ABS, HINGE, Scalar, Separable, piecewise_linear

pytestmark = pytest.mark.filterwarnings("ignore")
W, P = np.array([3.0, 1, 1, 0]), np.eye(4) + 1
SHARES = np.array([0.125, 0.125, 0.25, 0.5])


def square(v):
    return cp.reshape(v, (2, 2), order="C")


def symmetric(v):
    return cp.symmetric_wrap((square(v) + square(v).T) / 2)


def eigen(inner):
    return spectral.Eigenvalues(Separable(inner) if isinstance(inner, Scalar) else inner, (2, 2))


ANYWHERE = [
    (ABS, cp.abs),
    (HINGE, cp.pos),
    (piecewise_linear(-0.25, 2.0), lambda v: cp.maximum(-v / 4, 2 * v)),
    (scalars.Square(), cp.square),
    (scalars.SquaredHinge(), lambda v: cp.pos(v) ** 2),
    (scalars.Huber(0.5), lambda v: cp.huber(v, 0.5)),
    (scalars.Logistic(), cp.logistic),
    (scalars.Exp(), cp.exp),
    (scalars.AbsPower(1.5), lambda v: cp.abs(v) ** 1.5),
    (norms.norm(2), cp.norm),
    (norms.norm(3), lambda v: cp.pnorm(v, 3)),
    (norms.norm(np.inf), cp.norm_inf),
    (maxima.Largest(), cp.max),
    (maxima.LogSumExp(), cp.log_sum_exp),
    (maxima.SortedSum(W), lambda v: cp.dotsort(v, W)),
    (maxima.SortedL1(W), lambda v: cp.dotsort(cp.abs(v), W)),
    (maxima.RunningMax(4), cp.cummax),
    (perspectives.QuadraticForm(P), lambda v: cp.quad_form(v, P)),
    (eigen(maxima.Largest()), lambda v: cp.lambda_max(symmetric(v))),
    (spectral.SingularValues(ABS, (2, 2)), lambda v: cp.normNuc(square(v))),
    (spectral.SingularValues(norms.norm(np.inf), (2, 2)), lambda v: cp.sigma_max(square(v))),
]
# Their points are positive, and definite as matrices.
IN_A_DOMAIN = [
    (scalars.XExp(), cp.xexp),
    (scalars.NegLog(), lambda v: -cp.log(v)),
    (scalars.NegLog1p(), lambda v: -cp.log1p(v)),
    (scalars.XLogX(), lambda v: -cp.entr(v)),
    (scalars.InversePower(-2.0), lambda v: v**-2),
    (scalars.NegRoot(0.5), lambda v: -cp.sqrt(v)),
    (norms.NegConcaveNorm(0.5), lambda v: -cp.pnorm(v, 0.5)),
    (norms.NegGeoMean(SHARES), lambda v: -cp.geo_mean(v, [1, 1, 2, 4])),
    (perspectives.QuadOverLin(), lambda v: cp.quad_over_lin(v[:3], v[3])),
    (perspectives.RelativeEntropy(), lambda v: cp.rel_entr(v[0], v[1])),
    (perspectives.MatrixFraction(1), lambda v: cp.quad_over_lin(v[:3], v[3])),
    (spectral.NegLogDet.of_order(2), lambda v: -cp.log_det(symmetric(v))),
    (eigen(scalars.XLogX()), lambda v: -cp.von_neumann_entr(symmetric(v))),
    (eigen(scalars.InversePower(-1.0)), lambda v: cp.tr_inv(symmetric(v))),
]
TABLE = ANYWHERE + IN_A_DOMAIN


@pytest.fixture(params=range(len(TABLE)), ids=[own.name for own, _ in TABLE])
def case(request):
    """The function, its atom, points in general position, and points in small integers."""
    (own, atom), rng = TABLE[request.param], np.random.default_rng(request.param)
    function = Separable(own) if isinstance(own, Scalar) else own
    general, tied = rng.normal(size=(12, 1, 4)), rng.integers(-1, 2, (12, 1, 4)) * 1.0
    if request.param >= len(ANYWHERE):
        general, tied = (np.tanh(general) / 2 + [3, 1, 1, 3]), np.abs(tied) + [3, 1, 1, 3]
    width = 2 if function.name == "rel_entr" else 4
    return function, atom, general[..., :width], tied[..., :width]


def slope_of(function, v):
    found = function.subgradient(v)
    return found if function.by_rows else found.sum(axis=0)[None]


def test_the_table_has_every_function():
    listed = {type(own) for own, _ in TABLE}
    for module in (maxima, norms, perspectives, scalars, spectral):
        for _, own in inspect.getmembers(module, inspect.isclass):
            if issubclass(own, Function | Scalar) and getattr(own, "name", ""):
                assert own in listed


def test_its_value_is_cvxpy_s_and_its_traits_hold(case):
    function, atom, general, tied = case
    for v in (*general, *tied):
        value = function.value(v).sum()
        assert value == pytest.approx(np.sum(atom(cp.Constant(v[0])).value), abs=1e-12)
        assert value >= function.infimum * v.size
        if function.is_homogeneous:
            assert function.value(3 * v).sum() == pytest.approx(3 * value, abs=1e-12)
        if function.symmetric:
            assert function.value(np.roll(v, 1)).sum() == pytest.approx(value, abs=1e-12)
        if function.sides:
            assert function.value(v[:, :1]) == max(k * v[0, 0] for k in function.sides)


def test_its_subgradient_is_its_derivative_and_lies_below_it(case):
    function, _, general, tied = case
    for v, direction in zip(general, general[::-1] - general.mean(), strict=True):
        ahead, behind = (function.value(v + t * direction).sum() for t in (1e-6, -1e-6))
        slope = slope_of(function, v)
        assert np.vdot(slope, direction) == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)
        if function.can("hessian"):
            diagonal, less = function.hessian(v, slope)
            foretold = diagonal * direction - (
                0 if less is None else less * np.vdot(less, direction)
            )
            change = (slope_of(function, v + 1e-7 * direction) - slope) / 1e-7
            assert change == pytest.approx(foretold, rel=1e-3, abs=1e-4)
    for v in tied:
        for w in (*tied, *general):
            tangent = function.value(v).sum() + np.vdot(slope_of(function, v), w - v)
            assert function.value(w).sum() >= tangent - 1e-12


def test_fenchel_s_inequality_holds_and_is_tight_at_a_subgradient(case):
    function, _, general, tied = case
    if not function.can("conjugate"):
        assert function.reformulated
        return
    for v in (*general, *tied):
        g = function.to_dual_domain(function.subgradient(v))
        assert function.value(v) + function.conjugate(g) == pytest.approx(np.vdot(g, v), abs=1e-9)
        for wild in (*(3 * (general - general.mean())), *-tied):
            g = function.to_dual_domain(wild)
            assert function.value(v) + function.conjugate(g) >= np.vdot(g, v) - 1e-9


@pytest.mark.parametrize("step", [0.3, 2.0])
def test_its_prox_is_a_minimiser_and_obeys_moreau_s_identity(case, step):
    function, _, general, tied = case
    for v in (*general, *tied) if function.can("prox") else ():
        x, g = function.prox(v, step), function.conjugate_prox(v / step, 1 / step)
        assert x + step * g == pytest.approx(v, abs=1e-9)
        assert function.value(x) + function.conjugate(g) == pytest.approx(np.vdot(g, x), abs=1e-8)
        for w in general:
            assert function.value(w) >= function.value(x) + np.vdot(g, w - x) - 1e-8

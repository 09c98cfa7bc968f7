"""Every atom of CVXPY: the compiled value equals CVXPY's, and subgradients hold, also at kinks."""

import importlib
import inspect
import pkgutil
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.atom import Atom
from scipy import sparse
from support import OLD_CVXPY, assert_proven, reference

import cvxunify as cu
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.tape import Tape
from cvxunify.autodiff.trees import walk
from cvxunify.cvxpy_internals import has_true_value

RNG = np.random.default_rng(0)
C, D, W = RNG.normal(size=(3, 4)), RNG.normal(size=(4, 2)), RNG.normal(size=4)
P = C.T @ C + np.eye(4)
v, X, T = cp.Variable(4, name="v"), cp.Variable((3, 4), name="X"), cp.Variable((2, 3, 4), name="T")
S, s = cp.Variable((3, 3), symmetric=True, name="S"), cp.Variable(nonneg=True, name="s")
G, free = cp.Variable((4, 4), name="G"), cp.Variable(4)
positive, definite = X + 4, S + 9 * np.eye(3)

CASES = """
    -v + W; X + v; 2 * X / 3; X / (C + 9); cp.multiply(C, X); cp.multiply(v, C)
    cp.multiply(sparse.csr_array(C), X); C @ v; v @ D; W @ v; X @ D; X @ W; C.T @ X; W[:3] @ X
    sparse.csc_array(C) @ v; X @ sparse.csr_array(D); T @ D; C.T @ T; T @ W; X.T; X[1:, ::-2]
    X[[0, 2, 2], [1, 1, 3]]; X[C > 0]; T[1, :, None, 2]; cp.transpose(T, (2, 0, 1))
    cp.reshape(X, (2, 6), order="F"); cp.vec(X, order="C"); cp.promote(v[0], (2, 2))
    cp.broadcast_to(v, (3, 4)); cp.hstack([v, 1, v[0]]); cp.vstack([X, v, W])
    cp.concatenate([X, C], axis=1); cp.bmat([[X, X], [C, X]]); cp.diag(v); cp.diag(v, 1)
    cp.diag(G, -1); C @ cp.diag(v) @ D; cp.diag(v) @ D; cp.upper_tri(G); cp.vec_to_upper_tri(v[:3])
    cp.sum(X); cp.sum(X, axis=0); cp.sum(T, axis=(0, 2), keepdims=True); cp.mean(X, axis=1)
    cp.trace(G); cp.trace(D @ D.T @ G); cp.cumsum(v); cp.cumsum(X, axis=1); cp.diff(X, 2, axis=1)
    cp.kron(D, X); cp.kron(X, D); cp.convolve(W[:2], v); cp.conv(W[:3], v); cp.outer(W, v)
    cp.partial_trace(G, (2, 2)); cp.partial_transpose(G, (2, 2)); cp.real(v); cp.imag(v) + v
    cp.conj(v); cp.psd_wrap(S); cp.vdot(C, X); cp.einsum("ij,ij->j", C, X); cp.matmul(C, v)
    cp.abs(X); cp.pos(X); cp.neg(X); cp.scalene(v, 2, 3); cp.square(X); cp.exp(X); cp.logistic(X)
    cp.huber(X, 1); cp.huber(cp.pos(v), 2); cp.huber(cp.abs(v)); cp.square(cp.pos(1 - v))
    cp.pos(cp.abs(v) - 1); cp.power(v, 4); cp.power(cp.abs(v), 1.5); cp.power(positive, 3)
    cp.power(v, 1); cp.power(v, 0) + v; cp.sqrt(positive); cp.power(positive, -2)
    cp.power(positive, 0.3, approx=False); cp.inv_pos(positive); cp.log(positive)
    cp.log1p(positive); cp.entr(positive); cp.xexp(cp.abs(v)); cp.log_normcdf(v); cp.loggamma(v + 4)
    cp.kl_div(positive, v + 5); cp.kl_div(positive, 2); cp.kl_div(np.arange(4.0), v + 4)
    cp.rel_entr(positive, v + 5); cp.rel_entr(v + 4, 2); cp.rel_entr(3, v + 4)
    cp.maximum(X, v); cp.maximum(1, v); cp.maximum(v, -v, 1); cp.maximum(v**2, cp.abs(v))
    cp.minimum(X, v, 0); cp.minimum(v, 1); cp.max(X); cp.max(X, axis=0); cp.max(T, axis=(0, 1))
    cp.min(X, axis=1, keepdims=True); cp.max(cp.abs(v)); cp.ptp(X, axis=1); cp.cummax(v)
    cp.cummax(X, axis=0); cp.cummax(X, axis=1); cp.norm1(X); cp.norm1(X, axis=0); cp.norm(X, 1)
    cp.norm_inf(X); cp.norm_inf(X, axis=1); cp.norm(X, "fro"); cp.norm(X, 2, axis=0)
    cp.norm(X, 2, axis=1, keepdims=True); cp.pnorm(v, 3); cp.pnorm(v, 1.5, approx=False)
    cp.pnorm(v + 4, 0.5); cp.harmonic_mean(v + 4); cp.mixed_norm(X, 2, 1); cp.square(cp.norm(v, 3))
    cp.square(cp.norm(X, 2, axis=0)); cp.norm(cp.hstack([v, 1])); cp.norm(cp.exp(v)); cp.tv(v)
    cp.tv(X); cp.sum_squares(X); cp.sum_squares(X, axis=1); cp.quad_over_lin(X, v[0] + 4)
    cp.quad_form(v, P); cp.quad_form(2 * v - 1, P); cp.quad_form(v, -P); cp.quad_form(v[::-1], P)
    cp.quad_form(v, sparse.csr_array(P)); cp.quad_form(v, np.diag(W**2)); cp.var(v); cp.std(v)
    cp.log_sum_exp(X); cp.log_sum_exp(X, axis=0); cp.log_sum_exp(T, axis=2); cp.geo_mean(v + 4)
    cp.geo_mean(v + 4, [1, 0, 2, 3]); cp.geo_mean(v + 4, approx=False); cp.inv_prod(v + 4)
    cp.geo_mean(positive, [1, 2, 3], axis=0); cp.sum_largest(X, 5); cp.sum_largest(X, 1.5, axis=1)
    cp.sum_smallest(v, 2); cp.sum_largest(cp.abs(v), 2); cp.dotsort(X, W); cp.cvar(v, 0.6)
    cp.dotsort(cp.abs(v), [3, 1]); cp.lambda_max(S); cp.lambda_min(S); cp.lambda_sum_largest(S, 2)
    cp.lambda_sum_smallest(S, 2); cp.sigma_max(X); cp.normNuc(X); cp.log_det(definite)
    cp.tr_inv(definite); cp.von_neumann_entr(definite); cp.matrix_frac(v[:3], definite)
    cp.matrix_frac(X, definite); cp.matrix_frac(v, P)
    cp.quantum_rel_entr(cp.psd_wrap(definite), np.eye(3)); cp.quantum_rel_entr(P[:3, :3], definite)
    cp.quantum_rel_entr(definite, cp.symmetric_wrap(2 * S[::-1, ::-1] + 19 * np.eye(3)))
    cp.log(positive)[::2]; np.array([1, 0, 2]) @ cp.sqrt(positive); cp.log(cp.sqrt(v + 4))[1:]
    cp.perspective(cp.sum_squares(v), s); cp.suppfunc(free, [cp.norm(free) <= 2, free >= -1])(v)
"""
SOURCES = [each.strip() for each in CASES.replace("\n", ";").split(";") if each.strip()]
if "t" in inspect.signature(cp.huber).parameters:
    SOURCES.append("cp.huber(v, 1, t=v[0] + 4)")
BY_SOLVER = ("perspective", "suppfunc")
# Some versions of CVXPY cannot state these.
NOT_EVERYWHERE = ("T @ W", "3], axis=0)", "1.5, axis=1)")


def built(source):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return eval(source, {"sparse": sparse, **globals()})
        except (TypeError, ValueError):
            if any(mark in source for mark in NOT_EVERYWHERE):
                return None
            raise


def samples(layout, count):
    """General points, and small integers, which make ties, zeros and equal eigenvalues common."""
    rng = np.random.default_rng(1)
    points = [np.zeros(layout.size), np.ones(layout.size)]
    points += [rng.integers(-1, 2, layout.size) for _ in range(count)]
    points += [rng.uniform(-2, 2, layout.size) for _ in range(count)]
    for point in points:
        point = layout.symmetrised(point.astype(float))
        if s in layout:
            point[layout.span(s)] = 3 + point[layout.span(s)]
        yield point


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.filterwarnings("ignore")
def test_value_and_subgradient(source):
    expression, solved = built(source), any(name in source for name in BY_SOLVER)
    if expression is None or ("quantum" in source and not has_true_value(expression)):
        pytest.skip("this CVXPY cannot state it, or gives it the wrong value")
    layout, tolerance = Layout(expression.variables()), 1e-4 if solved else 1e-10
    form = Compiler(layout).form(expression if expression.is_convex() else -expression)
    sign, weights = 1 if expression.is_convex() else -1, np.linspace(1, 2, expression.size)
    tape = Tape(form, layout.size)
    scalar = objective_of(
        Compiler(layout).form(sign * weights @ cp.vec(expression, order="C")), layout.size
    )
    points, values = list(samples(layout, 1 if solved else 5)), []
    for point in points:
        layout.store(point)
        values.append(tape.value(tape.image(point)))
        expected = (
            expression.value.toarray() if sparse.issparse(expression.value) else expression.value
        )
        np.testing.assert_allclose(sign * values[-1], np.ravel(expected), tolerance, tolerance)
        assert scalar.at(point) == pytest.approx(weights @ values[-1], tolerance, tolerance)
    for point, value in zip(points, values, strict=True):
        jacobian, slope = (
            tape.jacobian(tape.image(point))[1],
            scalar.model(scalar.lift(point)).slope,
        )
        # Short steps catch a slope that is only roughly right.
        nearby = [point + 1e-3 * sign * (other - point) for other in points for sign in (1, -1)]
        for other in points + ([] if solved else nearby):
            rise = tape.value(tape.image(other)) - value
            assert (jacobian @ (other - point) <= rise + 10 * tolerance).all()
            assert slope @ (other - point) <= weights @ rise + 100 * tolerance


@pytest.mark.skipif(OLD_CVXPY, reason="some cases need CVXPY 1.9")
def test_the_cases_cover_every_atom_that_can_be_convex_or_concave():
    for module in pkgutil.walk_packages(cp.atoms.__path__, "cvxpy.atoms."):
        importlib.import_module(module.name)
    atoms, pending = set(), [Atom]
    while pending:
        pending += (below := pending.pop().__subclasses__())
        atoms |= {cls for cls in below if cls.__module__.startswith("cvxpy.")}
    stated = [each for each in map(built, SOURCES) if each is not None]
    covered = {base for node in walk(stated) for base in type(node).__mro__}
    never_convex = """
        And Or Xor Not LogicExpression _NaryLogicExpression ceil floor sign length dist_ratio
        condition_number gen_lambda_max cumprod Prod eye_minus_inv gmatmul one_minus_pos
        pf_eigenvalue sin cos tan sinh tanh asinh atanh normcdf SymbolicQuadForm
    """
    missing = {cls.__name__ for cls in atoms - covered if not cls.__name__.endswith("_wrap")}
    assert missing <= set(never_convex.split())


class Cosh(cp.atoms.elementwise.elementwise.Elementwise):
    """An atom from the future, which has only CVXPY's own value and gradient."""

    def numeric(self, values):
        return np.cosh(values[0])

    def _grad(self, values):
        return [sparse.diags_array(np.sinh(values[0]).ravel(order="F"))]

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    is_decr = is_incr


def test_an_unknown_atom_takes_the_slow_route_and_says_so():
    constraints = [cp.sum(X) == 1, cp.abs(X) <= 5]
    f, optimum = (
        cp.sum(Cosh(X - C)),
        reference(cp.sum(cp.exp(X - C) + cp.exp(C - X)) / 2, constraints),
    )
    assert "Slow general route: Cosh" in cu.Problem(f, constraints).explain()
    assert cu.Problem(f, constraints).solve(max_iter=500).value == pytest.approx(optimum, rel=1e-3)
    assert_proven(cu.Problem(cu.Smooth(f), constraints).solve(), optimum)
    with pytest.raises(cu.ModelError, match="no conic form"):
        cu.Problem(cu.Simple(f), constraints).solve()


@pytest.mark.parametrize("declare", [lambda f: f, cu.Simple])
def test_an_opaque_atom_is_solved(declare):
    f, constraints = cp.perspective(cp.sum_squares(v - 1), s), [s >= 1, s <= 2, v <= W]
    assert_proven(cu.Problem(declare(f) + s, constraints).solve(), reference(f + s, constraints))


def gradient(expression, at):
    layout = Layout(expression.variables())
    function = objective_of(Compiler(layout).form(expression), layout.size)
    with np.errstate(all="ignore"):
        return layout.point(function.model(function.lift(np.ravel(at).astype(float))).slope)


def test_gradients_keep_shape_and_order():
    column, M, weights = cp.Variable((2, 1)), cp.Variable((2, 3)), np.arange(1.0, 7).reshape(2, 3)
    assert gradient(cp.quad_form(column, np.array([[2, 1], [1, 3]])), [1, 2]).tolist() == [
        [8],
        [14],
    ]
    for order in "CF":
        flat, folded = cp.vec(M, order=order), cp.reshape(M, (3, 2), order=order)
        np.testing.assert_array_equal(gradient(weights.ravel(order) @ flat, weights), weights)
        paired = cp.vdot(weights.reshape(3, 2, order=order), folded)
        np.testing.assert_array_equal(gradient(paired, weights), weights)


def test_gradients_that_cvxpy_lacks_or_that_could_overflow():
    x, M = cp.Variable(2), cp.Variable((2, 2))
    assert gradient(cp.norm_inf(x), [1, -3]).tolist() == [0, -1]
    np.testing.assert_allclose(
        gradient(cp.lambda_sum_largest(S, 2), np.diag([3, 2, 1])), np.diag([1, 1, 0])
    )
    rows = gradient(cp.sum(cp.norm(M, axis=1)), [[0, 0], [3, 4]])
    assert np.linalg.norm(rows[0]) <= 1 and rows[1].tolist() == [0.6, 0.8]
    assert gradient(cp.log_sum_exp(x), [1000, 1000]).tolist() == [0.5, 0.5]
    np.testing.assert_allclose(gradient(cp.sum(cp.logistic(x)), [1000, -1000]), [1, 0], atol=1e-300)

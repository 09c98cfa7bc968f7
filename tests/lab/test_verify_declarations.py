"""The verifier passes right gradients, models and constants, and catches wrong ones."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import special
from support import breast_cancer, diabetes, simplex

import cvxunify as cu


def logistic(w):
    X, y = breast_cancer()
    margins = y * (X @ w)
    return np.logaddexp(0, -margins).sum(), -X.T @ (y * special.expit(-margins))


def test_an_oracles_constant_is_checked_in_its_worst_direction():
    x, L = cp.Variable(30), np.linalg.norm(breast_cancer()[0], 2) ** 2 / 4
    assert cu.verify_oracle(cu.Oracle(x, logistic, L=L))
    assert "too small" in repr(cu.verify_oracle(cu.Oracle(x, logistic, L=0.95 * L)))
    assert cu.verify_oracle(cu.Oracle(x, lambda w: (*logistic(w), L, 0.0)))
    assert not cu.verify_oracle(cu.Oracle(x, lambda w: (*logistic(w), L / 2, 0.0)))


def _one_entry_off(w):
    value, gradient = logistic(w)
    gradient[7] *= 1.001
    return value, gradient


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (_one_entry_off, "gradient at"),
        (lambda w: (w @ w, w), "gradient at"),
        (lambda w: (np.log1p(w @ w), 2 * w / (1 + w @ w)), "not convex"),
        (lambda w: (np.linalg.norm(w), w / np.linalg.norm(w)), "NaN"),
        (lambda w: (w @ w, 2 * w[1:]), "shape"),
        (lambda w: w[99], "IndexError"),
    ],
)
def test_an_oracles_fault_is_named(fn, words):
    report = cu.verify_oracle(cu.Oracle(cp.Variable(30), fn))
    assert not report.ok and words in report.counterexample.reason


@pytest.mark.parametrize(
    "fn",
    [
        lambda w: (np.abs(w).sum(), np.sign(w)),
        lambda w: (np.sqrt(1 + w @ w) - 1, w / np.sqrt(1 + w @ w)),
        lambda w: (1e8 + w @ w, 2 * w),
        lambda w: (np.float32(w @ w), (2 * w).astype(np.float32)),
        lambda w: (-np.log(w).sum(), -1 / w) if w.min() > 0 else (np.inf, None),
    ],
)
def test_kinks_cancellation_and_domains_do_not_fail_an_oracle(fn):
    report = cu.verify_oracle(cu.Oracle(cp.Variable(5), fn))
    assert report.ok, report


def test_an_inexact_oracle_needs_its_delta_and_mu_is_checked():
    x = cp.Variable(4)

    def inexact(w):
        return w @ w / 2 - 0.05 * (1 + np.sin(50 * w.sum())), w

    assert cu.verify_oracle(cu.Oracle(x, inexact, L=1.0, delta=0.1))
    assert not cu.verify_oracle(cu.Oracle(x, inexact, L=1.0, delta=0.01))
    scales = np.array([1.0, 2, 3, 4])
    for mu, ok in [(1.0, True), (1.1, False)]:
        term = cu.Oracle(x, lambda w: (scales @ w**2 / 2, scales * w), mu=mu)
        assert cu.verify_oracle(term).ok == ok


@pytest.mark.parametrize(("share", "ok"), [(1.0, True), (0.9, False)])
def test_the_constant_of_a_sum_and_in_the_norm_of_d(share, ok):
    A, b = diabetes()
    x = cp.Variable(10)
    loss = cp.sum_squares(A @ x - b) / 2
    term = 2 * cu.Smooth(loss, L=share * np.linalg.norm(A, 2) ** 2) + cu.Simple(cp.norm1(x))
    assert cu.verify_model(term).ok == ok
    along_edges = np.square(A[:, :, None] - A[:, None]).sum(axis=0).max() / 4
    term = cu.Smooth(loss, L=share * along_edges)
    assert cu.verify_model(term, simplex(x), prox_function=cu.Entropy(x)).ok == ok


def test_a_constant_may_hold_only_on_q():
    x = cp.Variable(3)
    term = cu.Smooth(cp.sum(cp.exp(x)), L=np.e)
    assert cu.verify_model(term, [x <= 1])
    report = cu.verify_model(term, [x <= 2])
    assert report.counterexample.x.max() <= 2 and report.counterexample.y.max() <= 2


def test_lower_models():
    x, y = cp.Variable(3), cp.Parameter(3)
    f = cp.sum_squares(x) + cp.norm1(x)

    def term(slope=2.0, lift=0.0, **constants):
        model = cp.sum_squares(y) + slope * y @ (x - y) + cp.norm1(x) + lift
        return cu.LowerModel(f, model, at=y, **constants)

    assert cu.verify_model(term(L=2.0), trials=10)
    assert cu.verify_model(term(lift=-0.5, L=2.0, delta=0.5), trials=10)
    assert "too small" in repr(cu.verify_model(term(lift=-0.5, L=2.0, delta=0.4), trials=10))
    assert "above f" in repr(cu.verify_model(term(slope=2.2), trials=10))
    assert "above f" in repr(cu.verify_model(term(lift=0.1), trials=10))
    assert cu.verify_model(cu.LowerModel(f, lambda v: 2 * v @ x - v @ v + cp.norm1(x)), trials=4)


def test_other_terms():
    x, u = cp.Variable(3), cp.Variable(3)
    branches = [cp.sum_squares(x - 1), 2 * cp.sum_squares(x + 1)]
    assert cu.verify_model(cu.Max(branches, L=4.0), trials=20)
    assert not cu.verify_model(cu.Max(branches, L=3.0), trials=20)
    phi = u @ x - cp.sum_squares(u) / 2
    assert cu.verify_model(cu.Saddle(phi, u, simplex(u), L=1.0), trials=20)
    assert not cu.verify_model(cu.Saddle(phi, u, simplex(u), L=0.5), trials=20)
    report = cu.verify_model(cu.Nonsmooth(cp.norm_inf(x)) + cu.Smoothed(cp.norm1(x)), trials=20)
    assert report.ok and "no L" in repr(report)


def test_sigma():
    x, X = cp.Variable(40), cp.Variable((3, 3), PSD=True)
    entropy, weights = -cp.sum(cp.entr(x)), np.linspace(1, 9, 40)
    for d, constraints, sigma, norm in [
        (entropy, simplex(x), 1.0, 1),
        (entropy, [cp.sum(x) == 1e9], 1e-9, 1),
        (weights @ cp.square(x) / 2, [], 1.0, 2),
        (cp.sum_squares(x) / 2, [], 1 / 40, 1),
        (cu.PNorm(x, 1.5).expr, [], 0.5, 1.5),
        (-cp.von_neumann_entr(X), [cp.trace(X) == 1], 1.0, "nuc"),
    ]:
        report = cu.verify_sigma(cu.ProxFunction(d, sigma, norm), constraints)
        assert report.ok, report
        report = cu.verify_sigma(cu.ProxFunction(d, 1.2 * sigma, norm), constraints)
        assert "too large" in repr(report), (d, report)
    assert cu.verify_sigma(cu.Entropy(x), [cp.sum(x) <= 7])
    assert not cu.verify_sigma(cu.Entropy(x))


@pytest.mark.parametrize(("share", "ok"), [(1.0, True), (0.9, False)])
def test_a_constant_relative_to_d(share, ok):
    """Each constant is the least possible: it is approached as x nears a face of the orthant."""
    rows, targets = (np.abs(each[:20]) for each in diabetes())
    x = cp.Variable(10)
    poisson = cu.Smooth(cp.sum(cp.kl_div(targets, rows @ x)), L=share * targets.sum())
    regression = cu.Smooth(cp.sum(cp.kl_div(rows @ x, targets)), L=share * rows.sum(axis=0).max())
    quartic = cu.Oracle(x, lambda y: (np.sum(y**4), 4 * y**3), L=share * 4)
    for term, d in [
        (poisson, cu.Burg(x)),
        (regression, -cp.sum(cp.entr(x))),
        (quartic, cp.sum(cp.power(x, 4)) / 4 + cp.sum_squares(x) / 2),
    ]:
        report = cu.verify_model(term, prox_function=d, trials=20)
        assert report.ok == ok and ("relative to d" if ok else "too small") in repr(report)


def test_a_constant_that_holds_in_the_norm_but_not_relative_to_d_is_rejected():
    x = cp.Variable(3)
    term = cu.Smooth(cp.sum_squares(x) / 2, L=1)
    assert cu.verify_model(term, [x <= 1], prox_function=cu.Burg(x), trials=20)
    assert not cu.verify_model(term, [x <= 2], prox_function=cu.Burg(x), trials=20)


def test_the_report_says_if_a_constant_fails_in_the_norm_of_d():
    x = cp.Variable(3)
    for f, only_relative in [(cp.sum_squares(x) / 2, False), (-cp.sum(cp.entr(x)), True)]:
        report = cu.verify_model(cu.Smooth(f, L=1), simplex(x), prox_function=cu.Entropy(x))
        assert report.ok and ("not in its norm" in repr(report)) == only_relative

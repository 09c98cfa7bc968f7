"""The verifier passes right formulas, and catches each kind of wrong one."""

import re
import signal
import subprocess
import sys

import cvxpy as cp
import mutations
import numpy as np
import pytest
from scipy import special
from support import simplex

import cvxunify as cu
from cvxunify.lab.verify.formulas import _Check
from cvxunify.lab.verify.reference import Reference, Trial
from cvxunify.subproblem.closed.solver import ClosedForm


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def block_soft(v, step):
    return v * (1 - step / max(np.linalg.norm(v), step))


def onto_simplex(v, total=1.0):
    levels = (np.sort(v)[::-1].cumsum() - total) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels.max(), 0)


def clip_top(v, step):
    return v - np.sign(v) * onto_simplex(np.abs(v), step) if np.abs(v).sum() > step else 0 * v


def huber(v, step, switch=None):
    inside = np.abs(v) <= (1 + 2 * step if switch is None else switch)
    return np.where(inside, v / (1 + 2 * step), v - 2 * step * np.sign(v))


def onto_ball(v, radius=1.0):
    return v * radius / max(np.linalg.norm(v), radius)


OPERATORS = {
    "l1": (soft, lambda x: (cp.norm1(x), [])),
    "l2": (block_soft, lambda x: (cp.norm(x), [])),
    "linf": (clip_top, lambda x: (cp.norm_inf(x), [])),
    "huber": (huber, lambda x: (cp.sum(cp.huber(x)), [])),
    "l1 in the orthant": (lambda v, t: np.maximum(v - t, 0), lambda x: (cp.sum(x), [x >= 0])),
}


def paste(report, **names):
    exec(repr(report.counterexample), {"np": np, **names})


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.parametrize("name", OPERATORS)
def test_a_right_operator_passes_and_a_threshold_slightly_off_fails(name, n):
    prox, declare = OPERATORS[name]
    declared = declare(cp.Variable(n))
    report = cu.verify_prox(prox, *declared, trials=20)
    assert report and report.ok and report.counterexample is None, report
    assert report.max_error <= 1e-6
    for factor in (1.001, 0.999)[: 2 if n < 10 else 1]:

        def wrong(v, step, factor=factor):
            return prox(v, factor * step)

        report = cu.verify_prox(wrong, *declared, trials=20)
        assert not report and report.max_error > 1e-4
        paste(report, prox=prox)
        with pytest.raises(AssertionError):
            paste(report, prox=wrong)


def _in_place(v, step):
    v[:] = soft(v, step)
    return v


def _raising(v, step):
    return soft(v, step) + 0 * (1 / float(v.any()))


FAULTS = {
    "ignored step": (lambda v, t: soft(v, 1.0), "l1", "off by"),
    "wrong branch": (lambda v, t: huber(v, t, switch=1.0), "huber", "off by"),
    "NaN at zero": (
        lambda v, t: v * np.maximum(1 - t / np.linalg.norm(v), 0) + 0 * v / np.abs(v).max(),
        "l2",
        "NaN",
    ),
    "NaN at a zero entry": (lambda v, t: v / np.abs(v) * np.abs(soft(v, t)), "l1", "NaN"),
    "column": (lambda v, t: soft(v, t)[:, None], "l1", "shape"),
    "nothing": (lambda v, t: None, "l1", "None"),
    "changed input": (_in_place, "l1", "changed its input"),
    "exception": (_raising, "l1", "ZeroDivisionError"),
    "constraint ignored": (lambda v, t: v - t, "l1 in the orthant", "outside Q"),
}


@pytest.mark.parametrize("n", [4, 200])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_and_its_counterexample_runs(fault, n):
    wrong, name, words = FAULTS[fault]
    right, declare = OPERATORS[name]
    report = cu.verify_prox(wrong, *declare(cp.Variable(n)), trials=12)
    assert not report.ok and words in report.counterexample.reason
    assert np.count_nonzero(report.counterexample.v) <= 2
    assert len(repr(report)) < 700
    paste(report, prox=right)
    with np.errstate(all="ignore"), pytest.raises((AssertionError, ZeroDivisionError)):
        paste(report, prox=wrong)


@pytest.mark.parametrize("radius", [1e-6, 1.0, 1e6])
def test_sets_are_probed_at_their_own_size(radius):
    x = cp.Variable(5)
    ball = [cp.norm(x) <= radius]
    assert cu.verify_prox(lambda v, t: onto_ball(v, radius), None, ball)
    for factor in (0.999, 1.001):
        assert not cu.verify_prox(lambda v, t, f=factor: onto_ball(v, f * radius), None, ball)
    always_scaled = cu.verify_prox(lambda v, t: radius * v / (np.linalg.norm(v) or 1), None, ball)
    assert np.linalg.norm(always_scaled.counterexample.v) < radius


@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_steps_follow_the_units_of_the_penalty(weight):
    x = cp.Variable(5)
    assert cu.verify_prox(lambda v, t: soft(v, weight * t), weight * cp.norm1(x))
    assert not cu.verify_prox(lambda v, t: soft(v, 1.001 * weight * t), weight * cp.norm1(x))


def test_a_noisy_reference_does_not_fail_an_exact_projection(monkeypatch):
    solve, random, x = Reference.solve, np.random.default_rng(0), cp.Variable(3)

    def noisy(self, trial, again=False):
        return solve(self, trial, again) + 4e-5 * trial.size * random.standard_normal(3)

    monkeypatch.setattr(Reference, "solve", noisy)
    report = cu.verify_prox(lambda v, t: onto_simplex(v), None, simplex(x))
    assert report.ok and report.max_error <= 1e-6


def test_answers_within_the_tolerance_pass():
    x = cp.Variable(6)
    assert cu.verify_prox(lambda v, t: block_soft(v, t).astype(np.float32), cp.norm(x))
    assert cu.verify_prox(lambda v, t: onto_ball(v, 1 - 1e-8), None, [cp.norm(x) <= 1])
    assert cu.verify_prox(lambda v, t: soft(v, 1.001 * t), cp.norm1(x), tol=1e-2)


@np.errstate(all="ignore")
def test_a_barrier_of_tiny_weight_may_leave_its_answer_on_the_edge():
    x = cp.Variable(2)
    subproblem = cu.Subproblem(cu.Euclidean(x), (), -cp.sum(cp.log(x)), backend="generic")
    reference = Reference(subproblem._current().generic.specification, np.arange(2))
    trial, rough = Trial(np.array([1.0, -1.0]), 1.0, 1e-30, 1.0), np.array([1e-3, 1.0])
    assert reference.judge(trial, rough, np.array([0.0, 1.0]), 1e-6).fault is None
    assert reference.judge(trial, rough, np.array([-1e-3, 1.0]), 1e-6).fault is not None


def test_too_few_references_are_not_ok(monkeypatch):
    monkeypatch.setattr(Reference, "solve", lambda *args, **kwargs: None)
    monkeypatch.setattr(Reference, "step", lambda *args: None)
    assert cu.verify_prox(soft, cp.norm1(cp.Variable(3))).judged > 50  # by its gap alone
    monkeypatch.setattr(Reference, "is_optimal", lambda *args: False)
    report = cu.verify_prox(soft, cp.norm1(cp.Variable(3)))
    assert not report.ok and report.counterexample is None and "INCONCLUSIVE" in repr(report)


def test_the_reference_never_uses_a_closed_form(monkeypatch):
    x, argmin = cp.Variable(4), ClosedForm.argmin
    monkeypatch.setattr(ClosedForm, "argmin", lambda self, s, b, w: argmin(self, s, b, 1.001 * w))
    subproblem = cu.Subproblem(cu.Euclidean(x), (), cp.norm1(x), backend="closed_form")
    assert not cu.verify(subproblem.argmin, subproblem)


def test_beta_and_overflow_under_entropy():
    x = cp.Variable(5)
    subproblem = cu.Subproblem(cu.Entropy(x), simplex(x))
    assert cu.verify(lambda s, beta, weight: special.softmax(-s / beta), subproblem)
    report = cu.verify(lambda s, beta, weight: special.softmax(-s), subproblem)
    assert report.counterexample.beta != 1
    assert not cu.verify(lambda s, beta, weight: special.softmax(-1.001 * s / beta), subproblem)
    report = cu.verify(lambda s, b, w: np.exp(-s / b) / np.exp(-s / b).sum(), subproblem)
    assert "NaN" in report.counterexample.reason


def test_several_variables_and_matrices():
    x, Y = cp.Variable(3, name="x"), cp.Variable((2, 3), name="Y")
    x.value = np.arange(3.0)

    def prox(v, step, factor=1.0):
        left, values, right = np.linalg.svd(v[Y], full_matrices=False)
        return {x: soft(v[x], step), Y: left * soft(values, factor * step) @ right}

    simple = cu.Simple(cp.norm1(x)) + cu.Simple(cp.normNuc(Y))
    assert cu.verify_prox(prox, simple, trials=20)
    report = cu.verify_prox(lambda v, t: prox(v, t, 1.001), simple, trials=20)
    paste(report, prox=prox, x=x, Y=Y)
    with pytest.raises(AssertionError):
        paste(report, prox=lambda v, t: prox(v, t, 1.001), x=x, Y=Y)
    assert "no entry for Y" in repr(cu.verify_prox(lambda v, t: {x: v[x]}, simple, trials=2))
    assert Y.value is None and x.value.tolist() == [0, 1, 2]


def test_reports_are_seeded_and_print():
    x = cp.Variable(4)
    first, again, other = (
        cu.verify_prox(lambda v, t: soft(v, 1.001 * t), cp.norm1(x), seed=seed, trials=8)
        for seed in (1, 1, 2)
    )
    assert repr(first) == repr(again) and first.max_error == again.max_error != other.max_error
    assert "FAILED" in repr(first) and "<pre>" in first._repr_html_()


def test_misuse_is_refused():
    x = cp.Variable(2)
    for call, words in [
        (lambda: cu.verify(soft, cp.norm1(x)), "verify_prox"),
        (lambda: cu.verify_prox(soft), "cp.Variable"),
        (lambda: cu.verify_prox(None, cp.norm1(x)), "function"),
        (lambda: cu.verify_prox(soft, cp.norm1(x), trials=0), "trials"),
        (lambda: cu.verify_prox(soft, None, [x >= 1, x <= 0]), "empty"),
        (lambda: cu.verify_model(cu.Smooth(cp.sum_squares(x)), [x >= 1, x <= 0]), "empty"),
        (lambda: cu.verify_oracle(cu.Smooth(cp.sum_squares(x))), "verify_model"),
    ]:
        with pytest.raises(cu.ModelError, match=words):
            call()


def test_a_failed_assertion_shows_the_whole_counterexample(tmp_path):
    (tmp_path / "test_mine.py").write_text(
        "import cvxpy as cp, cvxunify as cu\n"
        "def test_it():\n"
        "    assert cu.verify_prox(lambda v, step: v, cp.norm1(cp.Variable(30)), trials=2)\n"
    )
    command = [sys.executable, "-m", "pytest", "-q"]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8").stdout
    code = re.search(r"^# .*?^np.testing[^\n]*$", shown, re.S | re.M)[0]
    exec(code, {"np": np, "prox": soft})
    with pytest.raises(AssertionError):
        exec(code, {"np": np, "prox": lambda v, step: v})


def test_outside_pytest_a_report_prints_nothing(monkeypatch, capsys):
    monkeypatch.delenv("PYTEST_CURRENT_TEST")
    assert not cu.verify_prox(lambda v, step: v, cp.norm1(cp.Variable(3)), trials=2)
    assert capsys.readouterr().out == ""


def test_slopes_beyond_the_range_of_the_mirror_map_are_tried():
    x = cp.Variable(6, name="x")
    step = cu.Subproblem(cu.Burg(x), [x[:3] <= 2])
    caps = np.array([2, 2, 2, np.inf, np.inf, np.inf])
    assert not cu.verify(lambda s, beta, weight: np.minimum(beta / s, caps), step)
    assert cu.verify(lambda s, beta, weight: beta / np.maximum(s, beta / caps), step)


@pytest.mark.parametrize("n", [4, 3000])
def test_a_prox_function_in_numpy_at_any_size(n):
    x = cp.Variable(n)
    d = cu.ProxOracle(x, lambda t: (np.cosh(t), np.sinh(t)), acts_on="entries")
    step, one = cu.Subproblem(d, [cp.abs(x) <= 3]), np.eye(1, n)[0]

    def formula(slip):
        return lambda s, beta, weight: np.arcsinh(-s / beta * (1 + slip * one)).clip(-3, 3)

    assert cu.verify(formula(0), step, trials=17) and not cu.verify(formula(1e-3), step, trials=17)


def test_a_large_answer_is_cleared_by_its_gap_and_not_by_a_closed_form(monkeypatch):
    x, argmin = cp.Variable(2000), ClosedForm.argmin
    with monkeypatch.context() as patch:
        patch.setattr(Reference, "solve", lambda *args, **kwargs: pytest.fail("a conic solve"))
        assert cu.verify_prox(soft, cp.norm1(x), trials=14)
    monkeypatch.setattr(ClosedForm, "argmin", lambda self, s, b, w: argmin(self, s, b, 1.001 * w))
    monkeypatch.setattr(_Check, "_shrunk", lambda self, worst: worst)
    assert not cu.verify_prox(lambda v, t: soft(v, 1.001 * t), cp.norm1(x), trials=3)


def test_the_report_says_what_was_never_active():
    x = cp.Variable(3, name="x")
    Q = [x <= 1, x[0] + x[1] <= 5]
    report = cu.verify_prox(lambda v, t: np.minimum(soft(v, t), 1), cp.norm1(x), Q)
    assert report.active == ("x <= 1", "the kinks of norm1(x)")
    assert report.never_active == ("x[...] + x[...] <= 5",) and "Never active" in repr(report)


def test_a_counterexample_runs_whatever_its_variables_are_called():
    a, c = cp.Variable(2, name="v"), cp.Variable(2)
    report = cu.verify_prox(lambda v, t: v, cp.norm1(a) + cp.norm1(c), trials=4)
    paste(report, prox=lambda v, t: {key: soft(each, t) for key, each in v.items()}, a=a, c=c)


def test_complex_variables():
    z, H = cp.Variable(3, complex=True), cp.Variable((3, 3), hermitian=True)

    def shrink(v, step):
        return v * np.maximum(1 - step / np.maximum(abs(v), 1e-300), 0)

    def onto_cone(V, step):
        values, vectors = np.linalg.eigh(V)
        return vectors * values.clip(0) @ vectors.conj().T

    assert cu.verify_prox(shrink, cp.norm1(z)) and cu.verify_prox(
        onto_cone, None, [H >> 0], trials=20
    )
    report = cu.verify_prox(lambda v, t: soft(v.real, t) + 1j * soft(v.imag, t), cp.norm1(z))
    assert not report
    paste(report, prox=shrink)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="mutants need a timer")
@pytest.mark.parametrize(
    "rule", ["separable", "entropy_simplex", "entropy_or_burg", "derived_tree"]
)
def test_automatic_mutations_are_caught(rule):
    case = next(each for each in mutations.DERIVED + mutations.CATALOGUE if each.rules == rule)
    outcomes = list(mutations.outcomes(case, set()))
    assert len(outcomes) > 3 and [text for _, text, is_right in outcomes if not is_right] == []


@pytest.mark.parametrize("origin", [1e4, 1e6, 1e9])
def test_a_far_origin_does_not_hide_all_of_q(origin):
    t = cp.Variable(4)

    def onto_ball(v, step):
        return origin + (v - origin) / max(np.linalg.norm(v - origin), 1)

    box, ball = [t >= origin, t <= origin + 1], [cp.norm(t - origin) <= 1]
    assert cu.verify_prox(lambda v, step: v.clip(origin, origin + 1), None, box, trials=17)
    assert cu.verify_prox(onto_ball, None, ball, trials=17)
    for constraints in (box, ball):
        report = cu.verify_prox(lambda v, step: v.clip(origin, origin + 0.5), None, constraints)
        assert report.counterexample

"""The checking mode passes what is right, and names what is wrong."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from support import diabetes, reference, simplex

import cvxunify as cu
from cvxunify.options import METHODS

A, b = diabetes()
L = np.linalg.norm(A, 2) ** 2
EUCLIDEAN_ONLY = {"fista", "estimate_sequence", "lan_lu_monteiro"}
WITHOUT_PSI = {"fista", "estimate_sequence"}
OTHER_AVERAGES = {"sliding_averaging", "triple_averaging", "nedic_lee"}


def least_squares(x):
    return cp.sum_squares(A @ x - b) / 2


def value_and_gradient(y):
    residual = A @ y - b
    return residual @ residual / 2, A.T @ residual


def lasso(L=None):
    x = cp.Variable(10)
    return cu.Problem(cu.Smooth(least_squares(x), L=L) + cu.Simple(0.05 * cp.norm1(x) + 3))


def on_simplex(L=None, prox=cu.Entropy):
    x = cp.Variable(10)
    return cu.Problem(cu.Smooth(least_squares(x), L=L), simplex(x), prox_function=prox(x))


@pytest.mark.parametrize("backend", ["closed_form", "generic"])
@pytest.mark.parametrize("name", METHODS)
def test_every_named_method_passes(name, backend):
    problems = [lasso(L), lasso()]
    in_its_norm = L if name == "devolder_glineur_nesterov" else 1.0
    problems += [] if name in EUCLIDEAN_ONLY else [on_simplex(in_its_norm), on_simplex()]
    for problem in problems:
        options = {"steps": 10 if backend == "generic" else 20, "solution": problem.solve()}
        report = cu.check(problem, name, backend=backend, **options)
        assert report, report
        history = report.history
        assert (history["value"] <= history.get("guarantee", np.inf) + 1e-6).all()
        assert ("Property A (iii)" in report.checked) == (name not in WITHOUT_PSI)
        if name in WITHOUT_PSI | OTHER_AVERAGES:
            assert "(R_k)" not in report.checked and "(R_k), since" in repr(report)
        elif name != "ghadimi_lan":
            assert "(R_k)" in report.checked


def test_restarts_are_checked_stretch_by_stretch():
    report = cu.check(lasso(), "auto", steps=60)
    assert report and "restarted" in repr(report) and "(R_k)" in report.checked


def test_noise_at_the_edge_of_the_entropy_is_allowed_for():
    x = cp.Variable(10)
    f = cu.Simple(cp.norm1(A[:30] @ x - b[:30]))
    assert cu.check(cu.Problem(f, simplex(x), prox_function=cu.Entropy(x)), "tseng3", steps=20)


@pytest.mark.parametrize("name", ["mirror_descent", "double_averaging", "universal_fast"])
def test_nonsmooth_problems_pass(name):
    x = cp.Variable(10)
    problem = cu.Problem(cu.Nonsmooth(cp.norm1(A @ x - b)), [x >= 0], x0=np.ones(10))
    assert cu.check(problem, name, steps=40)


@pytest.mark.parametrize("variant", ["primal", "dual", "fast"])
def test_universal_methods_pass_with_a_coarse_accuracy(variant):
    assert cu.check(lasso(), cu.Universal(variant, epsilon=0.05), steps=40)


@pytest.mark.parametrize(
    "name", ["primal_gradient", "tseng3", "nedic_lee", "devolder_glineur_nesterov"]
)
@pytest.mark.parametrize("constants", ["declared", "pointwise", "none"])
def test_inexact_oracles_pass(name, constants):
    def inexact(y):
        value, gradient = value_and_gradient(y)
        answer = value - 1e-3 * np.sin(1e3 * y.sum()) ** 2, gradient
        return (*answer, L + y @ y, 1e-3) if constants == "pointwise" else answer

    x = cp.Variable(10)
    term = cu.Oracle(x, inexact, L=L if constants == "declared" else None, delta=1e-3)
    assert cu.check(cu.Problem(term, [x >= 0]), name, steps=40)


def test_models_with_pieces_pass():
    x, u = cp.Variable(10), cp.Variable(6)
    largest = cu.Max([least_squares(x), cp.sum_squares(x - 0.1)], L=L)
    game = cu.Saddle(u @ (A[:6] @ x), u, simplex(u)) + cu.Smooth(least_squares(x))
    for objective in (largest, game):
        assert cu.check(cu.Problem(objective), cu.FastGradient(cu.window(3)), steps=8)


def test_smoothness_relative_to_d_is_enough():
    x, counts = cp.Variable(10), np.abs(b[:20])
    term = cu.Smooth(cp.sum(cp.kl_div(counts, np.abs(A[:20]) @ x)), L=counts.sum())
    assert cu.check(cu.Problem(term, [x <= 1], prox_function=cu.Burg(x)), "primal_gradient")


def test_a_plain_cvxpy_problem_is_refused():
    with pytest.raises(cu.ModelError, match="p.objective"):
        cu.check(cp.Problem(cp.Minimize(0)))


def test_a_wrong_sigma_is_named():
    problem = on_simplex(1.0, lambda x: cu.ProxFunction(cp.sum_squares(x) / 2, sigma=1, norm=1))
    report = cu.check(problem, "dual_averaging")
    assert not report and not report.ok
    assert (report.step, report.inequality) == (0, "σ-strong convexity")
    moved = report.counterexample - 0.1
    assert np.abs(moved).sum() ** 2 > moved @ moved


def test_a_small_L_is_named():
    report = cu.check(lasso(L / 10), "tseng2")
    assert (report.step, report.inequality) == (0, "(4)")
    assert "too small" in report.message and "(4) fails at step 0" in repr(report)


def test_a_small_L_that_the_run_never_meets_is_named():
    x = cp.Variable(2)
    f = cu.Smooth(cp.square(x[0] - 1) + 50 * cp.square(x[1]), L=2)
    assert cu.Problem(f).solve("tseng2", max_iter=20).value < 1e-12
    report = cu.check(cu.Problem(f), "tseng2")
    assert report.inequality == "(4)" and report.counterexample[1] != 0


def test_a_wrong_gradient_is_named():
    def wrong(y):
        value, gradient = value_and_gradient(y)
        return value, 1.3 * gradient

    assert cu.check(cu.Problem(cu.Oracle(cp.Variable(10), wrong)), "tseng2").inequality == "(4)"


@pytest.mark.parametrize("curvature, right", [(0.0, True), (2.0, False)])
def test_a_lower_model_above_f_is_named(curvature, right):
    x = cp.Variable(10)

    def model(y):
        value, gradient = value_and_gradient(y)
        return value + gradient @ (x - y) + curvature * cp.sum_squares(x - y)

    report = cu.check(cu.Problem(cu.LowerModel(least_squares(x), model, L=L)), "tseng2", steps=4)
    assert report.inequality == (None if right else "(4)")


def test_a_wrong_schedule_is_named_at_its_first_step():
    method = cu.FastGradient(weights=lambda k: (k + 1) / 2 if k < 3 else 500.0, scaling=L)
    report = cu.check(lasso(L), method)
    assert (report.step, report.inequality) == (3, "(R_k)")
    assert "smaller weights" in report.message and len(report.history["value"]) == 3


def test_a_falling_scaling_is_named():
    report = cu.check(lasso(L), cu.ClassicalGradient(weights=1, scaling=lambda k: 9 - (k > 3)))
    assert (report.step, report.inequality) == (4, "β_(k−1) ≤ β_k")


@pytest.mark.parametrize(
    "method, names",
    [
        ("dual_averaging", {"(33)", "(41)"}),
        ("nedic_lee", {"(33)", "(41)"}),
        ("double_averaging", {"(41)"}),
        (cu.Subgradient(weights="normalized"), {"(33)", "(43)"}),
        ("dual_gradient", {"(44)", "(50)"}),
        ("tseng2", {"(52)"}),
        ("auto", {"(52)"}),
        ("triple_averaging", set()),
    ],
)
def test_the_sums_and_balls_of_each_method_hold_about_any_point(method, names):
    problem, numbered = lasso(L), {"(33)", "(41)", "(43)", "(44)", "(50)", "(52)"}
    for solution in (problem.solve(), np.zeros(10), np.ones(10)):
        report = cu.check(problem, method, steps=30, solution=solution)
        assert report and numbered & set(report.checked) == names


def tampered(kind, field, point, *settings):
    """A method that reports `point` in place of one of its own, from step 3 on."""

    class Tampered(kind):
        def steps(self, setting):
            for k, step in enumerate(super().steps(setting)):
                lifted = setting.objective.lift(np.array(point))
                yield replace(step, **{field: lifted}) if k >= 3 else step

    return Tampered(*settings)


def flat_valley(**constants):
    """½(x_0 − 1)², which ignores x_1."""
    term = cu.Oracle(cp.Variable(2), lambda y: ((y[0] - 1) ** 2 / 2, [y[0] - 1, 0]), **constants)
    return cu.Problem(term)


def test_a_sum_of_values_can_fail_where_the_answer_is_good():
    report = cu.check(flat_valley(), tampered(cu.Subgradient, "x", [9.0, 0], "a", "md", 1, 2))
    assert (report.step, report.inequality) == (3, "(33)")
    overshooting = "md", lambda k: 0.1 if k < 3 else 1.3, 1
    report = cu.check(
        flat_valley(), tampered(cu.ClassicalGradient, "x_hat", [1.0, 0], *overshooting)
    )
    assert (report.step, report.inequality) == (3, "(44)")


@pytest.mark.parametrize(
    "kind, settings, name, squared_radius",
    [
        # With d(x*) = ½, k = 3, and δ = 0.1 and L = 2, or ρ = 3.
        (cu.Subgradient, ("a", "da", "normalized", lambda k: cu.beta_hat(k) / 3), "(43)", 1 + 9),
        (cu.ClassicalGradient, (), "(50)", 1 + 2 * 0.1 / 2 * 4),
        (cu.FastGradient, (), "(52)", 1 + 0.1 / (6 * 2) * 4 * 5 * 6),
    ],
)
def test_the_balls_are_the_papers(kind, settings, name, squared_radius):
    def declared_but_exact(y):
        return (y[0] - 1) ** 2 / 2, [y[0] - 1, 0], 2.0, 0.1 * (name != "(43)" and y[1] != 1e-99)

    # The oracle is exact at this solution, so no doubt about f(x*) widens the ball.
    problem = cu.Problem(cu.Oracle(cp.Variable(2), declared_but_exact, L=2))
    for share, failure in [(0.999, None), (1.001, name)]:
        method = tampered(kind, "x_hat", [1, (share * squared_radius) ** 0.5], *settings)
        assert cu.check(problem, method, steps=4, solution=[1, 1e-99]).inequality == failure


class Average(cu.Construction):
    def update(self, psi, model, weight, scaling):
        arguments = psi, model, weight, scaling
        return 0.5 * self.md(*arguments) + 0.5 * self.da(*arguments)


class Shifted(cu.Construction):
    def __init__(self, shift):
        self.shift = shift

    def update(self, psi, model, weight, scaling):
        return self.da(psi, replace(model, base=model.base + self.shift), weight, scaling)


@pytest.mark.parametrize("kind", [cu.Subgradient, cu.ClassicalGradient, cu.FastGradient])
def test_the_average_of_md_and_da_has_property_a(kind):
    for problem in (lasso(L), on_simplex()):
        assert cu.check(problem, kind(model=Average()), steps=30)


def test_a_construction_is_a_method_of_its_own():
    problem = on_simplex(L, cu.Euclidean)
    optimum = problem.solve(tol=1e-10).value
    runs = [problem.solve(cu.FastGradient(model)) for model in (Average(), "md", "da")]
    assert runs[0].status == "optimal" and runs[0].value == pytest.approx(optimum, rel=1e-6)
    assert all(runs[0].value != other.value for other in runs[1:])


@pytest.mark.parametrize("shift, name", [(-1e-3, "Property A (ii)"), (1e-3, "Property A (iii)")])
@pytest.mark.parametrize("backend", ["closed_form", "generic"])
def test_a_wrong_construction_is_named(shift, name, backend):
    method = cu.FastGradient(lambda k: Shifted(shift) if k == 2 else "da")
    report = cu.check(lasso(L), method, backend=backend)
    assert (report.step, report.inequality) == (2, name)


def test_the_guarantee_is_the_papers():
    x = cp.Variable(10)
    optimum = reference(least_squares(x), [x >= 0])
    solution, problem = x.value, cu.Problem(cu.Smooth(least_squares(x), L=L), [x >= 0])
    history = cu.check(problem, "nesterov", steps=50, solution=solution).history
    states = [state for _, state in zip(range(50), problem.iterate("nesterov"), strict=False)]
    lemma = [s.scaling * (s.z @ solution - s.z @ s.z / 2) / s.total_weight for s in states]
    assert history["guarantee"] - optimum == pytest.approx(lemma, abs=1e-9)
    assert (history["value"] <= history["guarantee"]).all()
    assert np.array_equal(x.value, solution) and problem.result is None


def test_a_report_shows_itself_and_pickles():
    report = pickle.loads(pickle.dumps(cu.check(lasso(), "tseng2", steps=3)))
    assert repr(report).startswith("tseng2: ok. Held for 3 steps")
    assert "no L is declared" in report._repr_html_()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"steps": 0}, "positive integer"),
        ({"tol": -1}, "tol must be"),
        ({"method": "tseng"}, "Did you mean"),
        ({"method": "fista"}, "quadratic prox-function"),
        ({"solution": np.ones(10)}, "outside Q"),
        ({"solution": np.ones(3)}, "shape"),
    ],
)
def test_bad_input_raises(options, words):
    with pytest.raises(cu.ModelError, match=words):
        cu.check(on_simplex(), **options)

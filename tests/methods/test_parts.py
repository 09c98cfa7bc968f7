"""Methods written from `Problem.parts()`, and ψ_k as a function."""

import copy
import pickle
import runpy
from itertools import count, islice
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from support import assert_proven, reference

import cvxunify as cu

rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 4)), rng.standard_normal(12)
x, u, y = cp.Variable(4, name="x"), cp.Variable(12, name="u"), cp.Parameter(4)
LOSS, L, BOX = cp.sum_squares(A @ x - b) / 2, np.linalg.norm(A, 2) ** 2, [cp.abs(x) <= 1]
SIMPLEX = [u >= 0, cp.sum(u) == 1]
STRUCTURES = {
    "lasso": cu.Smooth(LOSS) + cu.Simple(cp.norm1(x)) + 3,
    "total variation": cu.Smooth(LOSS) + cu.Simple(cp.norm1(A[:3] @ x)),
    "max": cu.Max(cp.square(A @ x - b)),
    "composite max": cu.Max([LOSS + cp.norm1(x), cp.sum(cp.exp(x)) + cp.norm(x[:2] - 1)]),
    "saddle": cu.Saddle(u @ cp.square(A @ x - b), u, SIMPLEX),
    "saddle of hinges": cu.Saddle(u @ cp.pos(A @ x - b), u, SIMPLEX) + cu.Smooth(LOSS),
    "own model": cu.LowerModel(cp.sum(cp.exp(x)), cp.exp(y) @ (1 + x - y), y) + cu.Simple(LOSS),
}


def accelerated(parts):
    psi, z, answer, total = L * parts.d, parts.x0, parts.x0, 0.0
    while True:
        weight = (1 + (1 + 4 * total) ** 0.5) / 2
        total += weight
        psi = psi + weight * parts.model(answer + weight / total * (z - answer))
        z = psi.argmin()
        yield (answer := answer + weight / total * (z - answer))


def descent(parts):
    z = parts.x0
    while True:
        yield (z := (parts.model(z) + L * parts.distance(z)).argmin())


@pytest.mark.parametrize("backend", ["auto", "generic"])
@pytest.mark.parametrize("d", [None, cu.Entropy(x)], ids=str)
def test_written_methods_take_the_named_ones_steps(backend, d):
    problem = cu.Problem(cu.Smooth(LOSS, L=L) + cp.norm1(x), [cp.sum(x) == 1], prox_function=d)
    for own, name, field in ((accelerated, "tseng3", "x_hat"), (descent, "primal_gradient", "z")):
        pairs = zip(own(problem.parts(backend=backend)), problem.iterate(name), strict=False)
        for answer, state in islice(pairs, 8):
            assert answer == pytest.approx(
                getattr(state, field), abs=1e-5 if backend != "auto" else 1e-12
            )


@pytest.mark.parametrize("Q", [BOX, []], ids=["box", "free"])
@pytest.mark.parametrize("method", [accelerated, descent])
def test_a_written_method_gets_a_proof_and_a_history(method, Q):
    f = LOSS + cp.norm1(A[:2] @ x) * bool(Q)
    result = cu.Problem(f, Q).solve(method, tol=1e-5)
    assert_proven(result, reference(f, Q), 2e-5)
    assert len(result.history["x_hat_value"]) == result.iterations < 1500


def test_a_written_method_is_checked_and_cannot_cheat():
    problem = cu.Problem(cu.Smooth(LOSS, L=L), [x >= 0.5])
    assert cu.check(problem, descent, steps=5).checked == (
        "x̂_k lies in Q",
        "σ-strong convexity",
        "(4)",
    )
    outside = np.linalg.lstsq(A, b)[0]
    result = problem.solve(lambda parts: (outside for _ in range(30)))
    assert (result.x >= 0.5 - 1e-9).all() and result.history["value"].min() >= result.bound


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.filterwarnings("ignore")
def test_psi_is_the_same_function_in_cvxpy(name):
    *_, state = islice(cu.Problem(STRUCTURES[name], BOX).iterate("tseng3"), 3)
    assert state.psi(state.z) == pytest.approx(state.psi_min, rel=1e-6)
    assert state.psi.argmin() == pytest.approx(state.z, abs=1e-4)
    assert reference(state.psi.expr, BOX) == pytest.approx(state.psi_min, rel=1e-5)
    text = state.psi._repr_latex_()
    assert text.count("{") == text.count("}") and text.count(r"\left") == text.count(r"\right")
    assert pickle.loads(pickle.dumps(state)).psi is None and copy.deepcopy(state).psi is state.psi


def test_the_mirror_point_outlasts_an_underflow():
    parts = cu.Problem(x[0], [cp.sum(x) == 1], prox_function=cu.Entropy(x)).parts()
    push = np.array([2000.0, 0, 0, 0])
    z = (parts.linear(push) + parts.d).argmin()
    assert z[0] == 0
    for same in (z, z.copy()):
        assert (parts.linear(-push) + parts.distance(same)).argmin() == pytest.approx(0.25)
    with pytest.raises(cu.ModelError, match="no gradient"):
        parts.distance(np.array([0.0, 0.0, 0.5, 0.5]))


@pytest.mark.parametrize("Q", [[cp.norm1(x) <= 1], [cp.abs(A @ x) <= 1]], ids=["ball", "polytope"])
def test_without_d_it_is_a_conditional_gradient_step(Q):
    def frank_wolfe(parts):
        answer = parts.x0
        for k in count():
            yield (answer := answer + 2 / (k + 2) * (parts.model(answer).argmin() - answer))

    assert_proven(cu.Problem(LOSS, Q).solve(frank_wolfe, tol=1e-2), reference(LOSS, Q), 2e-2)
    with pytest.raises(cu.SubproblemError):
        cu.Problem(LOSS).parts().model(np.zeros(4)).argmin()


def test_points_of_several_variables_add_and_scale():
    t = cp.Variable(name="t")
    f = cp.sum_squares(A @ x + t / 4 - b) / 3 + cp.norm1(x)
    assert_proven(cu.Problem(f).solve(accelerated, tol=1e-5), reference(f), 2e-5)


def test_an_inexact_step_stays_within_its_gap():
    parts = cu.Problem(cu.Smooth(LOSS) + cu.Simple(cp.norm1(A @ x - 1))).parts()
    psi = parts.model(np.ones(4)) + L * parts.d
    assert psi(psi.argmin(step_tol=1e-2)) <= psi(psi.argmin()) + 1e-2


@pytest.mark.parametrize(
    "misuse, words",
    [
        (lambda problem: -1 * problem.parts().d, "≥ 0"),
        (lambda problem: problem.parts().d + problem.parts().d, "same parts"),
        (lambda problem: problem.parts().model(np.ones(3)), "shape"),
        (lambda problem: problem.parts().d.argmin(step_tol=-1), "step_tol"),
        (lambda problem: problem.solve(lambda parts: parts.x0), "generator"),
        (lambda problem: problem.solve(lambda parts: iter([None])), "yields"),
        (lambda problem: problem.solve(cu.FastGradient), "unknown"),
    ],
)
def test_misuse_is_refused(misuse, words):
    with pytest.raises(cu.ModelError, match=words):
        misuse(cu.Problem(LOSS, BOX))


def test_the_accelerated_bregman_example_agrees_with_its_authors_code():
    accbpg = pytest.importorskip("accbpg")
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "accelerated_bregman.py")
    f, h = accbpg.PoissonRegression(example["A"], example["counts"]), accbpg.BurgEntropy()
    theirs, values, *_ = accbpg.ABPG_gain(f, h, example["L"], np.ones(40), 2, 60, verbose=False)
    parts = example["problem"].parts()
    answers = list(islice(example["gain_adapted"](parts), 60))
    # They solve for θ to six digits.
    assert list(map(parts.f, answers[:-1])) == pytest.approx(values[1:], rel=1e-3)
    assert answers[-1] == pytest.approx(theirs, rel=1e-3)


def test_a_method_that_ends_has_stopped_and_is_checked_as_far_as_it_goes():
    def short(parts):
        yield from [parts.x0] * 3

    problem = cu.Problem(LOSS, BOX)
    result, report = problem.solve(short), cu.check(problem, short)
    assert (result.status, result.iterations) == ("stopped", 3)
    assert report.ok and len(report.history["value"]) == 3
    assert len(list(problem.iterate(short))) == 3
    assert problem.solve(short, max_iter=3).status == "iteration_limit"


def test_a_forgotten_projection_is_named():
    def unprojected(parts):
        point = parts.x0
        while True:
            yield (point := point - parts.model(point).slope / L)

    problem = cu.Problem(LOSS, [cp.abs(x) <= 0.01])
    assert cu.check(problem, unprojected).inequality == "x̂_k lies in Q"
    assert "outside Q" in problem.solve(unprojected, max_iter=5).note


def test_only_linear_functions_are_subtracted_and_points_have_an_inner_product():
    w = cp.Variable((2, 2))
    parts = cu.Problem(LOSS + cp.sum_squares(w)).parts()
    point = {x: np.arange(4.0), w: np.eye(2)}
    found = (parts.d - parts.linear(point) - 1).argmin()
    assert found @ point == pytest.approx(16) and found[x] == pytest.approx(point[x])
    with pytest.raises(cu.ModelError, match="Only a linear"):
        parts.linear(point) - parts.d

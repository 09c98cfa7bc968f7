"""Every rule, in many spellings, against the generic solver.

CVXUNIFY_SEEDS=100 repeats each case over that many seeds.
"""

import os
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from catalogue import CATALOGUE, NEAR_MISSES, TRAPS, a, c, w, x

import cvxunify as cu
from cvxunify.subproblem.choice import closed_or_reason
from cvxunify.subproblem.closed.registry import RULES, rule_name

SEEDS = range(int(os.environ.get("CVXUNIFY_SEEDS", "1")))
TRIALS = 17  # one of each kind
# The last six spread so widely that Newton's method can stall, and leave the step to a conic
# solver, which is no more accurate than the verifier's reference.
PLAIN_TRIALS = 11


def assert_verified(subproblem, trials=TRIALS):
    for seed in SEEDS:
        report = cu.verify(subproblem.argmin, subproblem, seed=seed, trials=trials)
        if not report.ok and report.counterexample is None:  # the solver failed on most of so few
            report = cu.verify(subproblem.argmin, subproblem, seed=seed)
        assert report.ok, f"seed {seed}: {report}"


@pytest.mark.parametrize("case", CATALOGUE, ids=str)
def test_the_rule_fires_and_is_right(case):
    subproblem = case.subproblem()
    assert sorted(subproblem.rules) == sorted(case.rules.split())
    assert subproblem.backend == "closed_form"
    assert_verified(subproblem)


@pytest.mark.parametrize("case", NEAR_MISSES, ids=str)
def test_a_near_miss_is_derived_and_right_or_goes_generic(case):
    subproblem = case.subproblem()
    assert isinstance(closed_or_reason(subproblem._current().generic.specification), str)
    if subproblem.rules:
        assert_verified(subproblem, PLAIN_TRIALS if "multipliers" in subproblem.rules else TRIALS)
        return
    assert subproblem.backend == "generic"
    with pytest.raises(cu.ModelError, match="no closed form"):
        case.subproblem("closed_form")


@pytest.mark.parametrize("case", TRAPS, ids=lambda case: case.name)
def test_an_odd_spelling_goes_generic_or_is_right(case):
    subproblem = case.subproblem()
    if subproblem.rules:
        assert_verified(subproblem, PLAIN_TRIALS if "multipliers" in subproblem.rules else TRIALS)
    else:
        assert subproblem.backend == "generic"


@pytest.mark.parametrize(
    ("simple", "constraints"),
    [
        (-cp.norm1(x), []),
        (a @ cp.abs(x), []),
        (cp.norm(x[:3]) - 0.1 * cp.norm(x[3:]), []),
        (None, [cp.norm(x) == 1]),
        (None, [cp.norm1(x) >= 1]),
        (None, [a @ cp.abs(x) <= 1]),
    ],
)
def test_a_negative_weight_or_a_nonconvex_set_is_refused(simple, constraints):
    with pytest.raises(cu.ModelError, match="convex"):
        cu.Subproblem(cu.Euclidean(x), constraints, simple)


@pytest.mark.parametrize(
    "constraints",
    [
        [x >= 1, x <= 0],
        [x >= 0, cp.sum(x) == -1],
        [x >= 0, x <= 0.1, cp.sum(x) == 1],
        [cp.norm(x) <= -1],
        [cp.norm1(x) <= 1, x >= 1],
        [a @ x == 1, 2 * a @ x == 1],
        [a @ x == 1, c @ x == 1, (a + c) @ x == 1],
        [cp.diff(x) >= 0, x[0] >= 1, x[-1] <= 0],
    ],
)
def test_an_empty_set_is_not_projected_on(constraints):
    with pytest.raises(cu.SubproblemError, match="empty"):
        cu.Subproblem(cu.Euclidean(x), constraints).argmin(w)


def test_the_cases_and_the_manual_list_every_rule():
    page = (Path(__file__).parents[2] / "docs" / "closed-forms.md").read_text(encoding="utf-8")
    documented = re.findall(r"^\| `(\w+)` \|", page.split("\n## ")[1], re.MULTILINE)
    built_in = [rule_name(rule) for rule in RULES if rule.__module__.startswith("cvxunify")]
    assert sorted(documented) == sorted(built_in)
    assert {name for case in CATALOGUE for name in case.rules.split()} | {"prox"} == set(built_in)


def test_a_registered_rule_is_tried_first():
    class Clip(cu.Kernel):
        def prox(self, v, step):
            return np.maximum(v, 0.0)

    def orthant(block):
        fits = block.matches(box=True) and (block.lower == 0).all() and np.isinf(block.upper).all()
        return Clip() if fits else None

    cu.register_closed_form(orthant)
    try:
        subproblem = cu.Subproblem(3 * cp.sum_squares(x - c), [x >= 0], a @ x + cp.sum_squares(x))
        assert subproblem.rules == ("orthant",)
        assert_verified(subproblem)
        assert cu.Subproblem(cu.Euclidean(x), [x >= 1]).rules == ("separable",)
    finally:
        RULES.remove(orthant)


def _project(variable, constraints, v, backend, simple=None, step=1.0):
    subproblem = cu.Subproblem(cu.Euclidean(variable), constraints, simple, backend=backend)
    return subproblem.argmin(-np.array(v, dtype=float), 1.0, step)


@pytest.mark.parametrize(("backend", "atol"), [("closed_form", 1e-12), ("generic", 1e-4)])
class TestPitfalls:
    def test_entropy_slightly_outside_its_domain(self, backend, atol):
        u = cp.Variable(3)
        subproblem = cu.Subproblem(cu.Entropy(u), [u >= 0, cp.sum(u) == 1], backend=backend)
        z = subproblem.argmin(np.array([-1000.0, -1000, 0]))
        np.testing.assert_allclose(z, [0.5, 0.5, 0], atol=atol)
        assert z.min() >= 0

    def test_underflow_does_not_stick(self, backend, atol):
        u = cp.Variable(2)
        subproblem = cu.Subproblem(cu.Entropy(u), [cp.sum(u) == 1], backend=backend)
        solver, g = subproblem._current().solver, np.array([-1000.0, 0])
        there = solver.argmin(g, 1.0, 0.0)
        back = solver.argmin(-g - there.mirror, 1.0, 0.0)
        np.testing.assert_allclose(there.z, [1, 0], atol=atol)
        np.testing.assert_allclose(back.z, [0.5, 0.5], atol=atol)

    def test_simplex_of_another_size(self, backend, atol):
        u = cp.Variable(2)
        subproblem = cu.Subproblem(cu.Entropy(u), [cp.sum(u) == 1e9], backend=backend)
        z = subproblem.argmin(np.array([0, np.log(3)]))
        np.testing.assert_allclose(z / 1e9, [0.75, 0.25], atol=atol)

    @pytest.mark.parametrize("unit", [1e-12, 1e-6, 1.0, 1e6, 1e12])
    def test_units(self, backend, atol, unit):
        u = cp.Variable(2)
        d = unit * cp.sum_squares(u - np.array([2, -1]))
        z = cu.Subproblem(d, [u >= 0, u <= 1], backend=backend).argmin(np.zeros(2))
        np.testing.assert_allclose(z, [1, 0], atol=atol)

    def test_constraint_given_as_an_attribute(self, backend, atol):
        z = _project(cp.Variable(2, bounds=[0, 1]), [], [2, -1], backend)
        np.testing.assert_allclose(z, [1, 0], atol=atol)

    def test_two_meanings_of_psd(self, backend, atol):
        v, general = [[0, 2], [0, 0]], cp.Variable((2, 2))
        z = _project(cp.Variable((2, 2), PSD=True), [], v, backend)
        np.testing.assert_allclose(z, np.full((2, 2), 0.5), atol=atol)
        z = _project(general, [general >> 0], v, backend)
        np.testing.assert_allclose(z, [[0.5, 1.5], [-0.5, 0.5]], atol=atol)

    def test_conventions_of_cvxpy(self, backend, atol):
        u, pair = cp.Variable(), cp.Variable(2)
        for d, least in [(cp.kl_div(u, 2), 2), (cp.rel_entr(u, 2), 2 / np.e)]:
            z = cu.Subproblem(d, backend=backend).argmin(0.0)
            np.testing.assert_allclose(z, least, atol=atol)
        z = _project(pair, [], [1.5, 6], backend, cp.sum(cp.huber(pair, 1)))
        np.testing.assert_allclose(z, [0.5, 4], atol=atol)

    def test_stale_data(self, backend, atol):
        u, p = cp.Variable(3), cp.Parameter(pos=True, value=1.0)
        subproblem = cu.Subproblem(
            p * cp.sum_squares(u) / 2, (), -cp.sum(cp.log(u)), backend=backend
        )
        np.testing.assert_allclose(subproblem.argmin(np.zeros(3)), 1, atol=atol)
        p.value = 4.0
        np.testing.assert_allclose(subproblem.argmin(np.zeros(3)), 0.5, atol=atol)

    def test_step_and_weight(self, backend, atol):
        u, four = cp.Variable(2), cp.Variable(4)
        z = _project(u, [], [3, 1], backend, cp.norm_inf(u), 0.5)
        np.testing.assert_allclose(z, [2.5, 1], atol=atol)
        z = _project(four, [], [2] * 4, backend, cp.norm1(cp.multiply([1, 0, 1, 3], four)))
        np.testing.assert_allclose(z, [1, 2, 1, 0], atol=atol)

    @pytest.mark.parametrize("p", [1, 2])
    def test_interior_point(self, backend, atol, p):
        u = cp.Variable(2)
        z = _project(u, [cp.norm(u, p) <= 1], [0.2, -0.1], backend)
        np.testing.assert_allclose(z, [0.2, -0.1], atol=atol)

    @pytest.mark.parametrize(
        ("v", "expected"), [([0.5, 0, 0], [2 / 3, 1 / 6, 1 / 6]), ([1e17, 1e17], [0.5, 0.5])]
    )
    def test_threshold_edges(self, backend, atol, v, expected):
        u = cp.Variable(len(v))
        z = _project(u, [u >= 0, cp.sum(u) == 1], v, backend)
        np.testing.assert_allclose(z, expected, atol=atol)

    def test_empty_group(self, backend, atol):
        U = cp.Variable((2, 2))
        z = _project(U, [], [[0, 0], [3, 4]], backend, cp.sum(cp.norm(U, axis=1)))
        np.testing.assert_allclose(z, [[0, 0], [2.4, 3.2]], atol=atol)

    def test_column_shaped_variable(self, backend, atol):
        u = cp.Variable((2, 1))
        z = _project(u, [], [[3], [-0.5]], backend, cp.norm1(u))
        np.testing.assert_allclose(z, np.array([[2.0], [0]]), atol=atol, strict=True)

    @pytest.mark.parametrize("dtype", [int, bool, float])
    def test_callers_arrays(self, backend, atol, dtype):
        u, s = cp.Variable(3), np.array([1, 0, 1], dtype=dtype)
        s.flags.writeable = False
        z = cu.Subproblem(cu.Euclidean(u), (), cp.norm1(u) / 4, backend=backend).argmin(s)
        np.testing.assert_allclose(z, [-0.75, 0, -0.75], atol=atol)

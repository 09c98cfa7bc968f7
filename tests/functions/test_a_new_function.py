"""A function that the package has never heard of works everywhere, by the manual's own recipe."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from programs import whole
from support import reference

import cvxunify as cu
from cvxunify.autodiff.registration import register_function
from cvxunify.functions.base import Sublinear
from cvxunify.functions.separable import Scalar
from cvxunify.planning.routes import ROUTES
from cvxunify.proof.statement import Multipliers, Proposal
from cvxunify.proof.verdict import verdict
from cvxunify.solvers.correction import corrected

PACKAGE = Path(cu.__file__).parent
RECIPE = {"__name__": "recipe"}
page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
exec(re.search(r"^```python\n(.*?)^```$", page, re.S | re.M)[1], RECIPE)
rng = np.random.default_rng(0)
A, b, x = rng.normal(size=(12, 5)), 3 * rng.normal(size=12), cp.Variable(5)
fit = cp.sum_squares(A @ x - b) / 2


def charbonnier_in_cvxpy(v):
    return cp.sum(cp.norm(cp.vstack([v, np.ones(v.size)]), axis=0) - 1)


class PositivePartNorm(Sublinear):
    """‖v₊‖₂, which ties entries together and has kinks."""

    name, infimum, symmetric = "positive part norm", 0.0, True

    def value(self, v):
        return np.linalg.norm(np.maximum(v, 0), axis=1)

    def subgradient(self, v):
        return np.maximum(v, 0) / np.maximum(self.value(v), 1e-300)[:, None]

    def to_dual_domain(self, g):
        return np.maximum(g, 0) / np.maximum(self.value(g), 1)[:, None]

    def conjugate_prox(self, g, step):
        return self.to_dual_domain(g)

    def cones(self, use):
        above = use.cones.new(use.index.size)
        use.cones.nonnegative(above - use.v)
        use.cones.second_order(use.top(1.0), above)


FUNCTIONS = {
    "scalar": (RECIPE["charbonnier"], charbonnier_in_cvxpy),
    "vector": (register_function(PositivePartNorm()), lambda v: cp.norm(cp.pos(v))),
}
PLACES = {
    "objective": lambda h: (h(A @ x - b) + cp.norm1(x), []),
    "psi": lambda h: (fit + 4 * h(x), []),
    "of Ax": lambda h: (fit + 4 * h(A[:7] @ x + 1), []),
    "constraint": lambda h: (fit, [h(A[:7] @ x) <= 0.5]),
}


@pytest.fixture(params=[(f, p) for f in FUNCTIONS for p in PLACES], ids="-".join)
def stated(request):
    (new, known), place = FUNCTIONS[request.param[0]], PLACES[request.param[1]]
    return *place(new), reference(*place(known))


@pytest.mark.parametrize(
    "options", [{}, {"method": "tseng2"}, {"backend": "generic"}, {"solver": "ECOS"}], ids=str
)
def test_it_is_solved_with_a_proof(stated, options):
    f, constraints, optimum = stated
    result = cu.Problem(f, constraints).solve(**options)
    assert result.status == "optimal" and not result.assumed
    assert result.value == pytest.approx(optimum, rel=2e-6) and result.bound <= optimum + 1e-7


def test_every_route_that_suits_it_proves_it(stated):
    f, constraints, optimum = stated
    own = whole(cu.Problem(f, constraints))
    routes = [route for route in ROUTES[1:] if route.suits(own.posed.program)]
    assert routes or constraints
    for route in routes:
        with np.errstate(all="ignore"):
            steps = route.proposer(*own.posed.passes.first_scaling).candidates(1e-9, np.inf)
            _, scaling, point, u, *_ = next(steps)
            u = corrected(scaling, point, u).multipliers
        proposal = Proposal(point[own.posed.program.columns], Multipliers(u))
        found = verdict(own.statement, proposal, own.tolerance)
        assert found.status == "optimal" and found.value == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize(("name", "rule"), [("scalar", "separable"), ("vector", "prox")])
def test_as_psi_it_has_a_closed_form_that_agrees_with_its_cones(name, rule):
    problem = cu.Problem(cu.Smooth(fit) + cu.Simple(4 * FUNCTIONS[name][0](x)))
    assert f"closed form ({rule})" in problem.explain("tseng2")
    closed, conic = (next(problem.iterate("tseng2", backend=each)) for each in ("auto", "generic"))
    assert closed.z == pytest.approx(conic.z, abs=1e-5)


def test_a_sublinear_one_is_smoothed():
    new, known = FUNCTIONS["vector"]
    result = cu.Problem(cu.Smoothed(4 * new(A[:7] @ x + 1)) + fit).solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(reference(*PLACES["of Ax"](known)), rel=2e-6)


def test_what_it_lacks_is_named_and_the_rest_works():
    class LogCosh(Scalar):
        name = "log cosh"

        def value(self, v):
            return np.logaddexp(v, -v)

        def slope(self, v):
            return np.tanh(v)

    problem = cu.Problem(register_function(LogCosh())(A @ x - b), [cp.abs(x) <= 1])
    assert "log cosh has no `cones`" in problem.explain()
    assert "log cosh has no `conjugate`" in problem.explain()
    known = cp.sum(cp.logistic(2 * (A @ x - b)) - (A @ x - b))
    result = problem.solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(reference(known, [cp.abs(x) <= 1]), rel=2e-6)


def test_few_files_know_any_one_function():
    assert sum("huber" in path.read_text().lower() for path in PACKAGE.rglob("*.py")) <= 3


class Cosh(Scalar):
    name = "cosh"

    def __init__(self, factor):
        self.factor = factor

    def value(self, v):
        return self.factor * np.cosh(v)

    def slope(self, v):
        return self.factor * np.sinh(v)


@pytest.mark.parametrize("term", [cu.Smooth, cu.Simple])
def test_two_instances_with_different_constants_are_two_functions(term):
    y, (steep, gentle) = cp.Variable(1), (register_function(Cosh(factor)) for factor in (5, 1))
    f = cu.Smooth(steep(y)) + term(gentle(y - 3))
    optimum = np.sqrt((5 + np.exp(3)) * (5 + np.exp(-3)))
    assert cu.Problem(f, [cp.abs(y) <= 4]).solve(max_iter=200).value == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (Cosh, "an instance"),
        (type("Typo", (Scalar,), {"name": "t", "value": np.cosh, "slop": np.sinh})(), "`slope`"),
        (type("Summed", (Cosh,), {"value": lambda self, v: v.sum()})(1), "has the shape"),
        (type("Namesake", (Cosh,), {"name": "abs"})(1), "Rename yours"),
        (type("Namesake", (PositivePartNorm,), {"name": "norm2"})(), "Rename yours"),
        (type("Log", (Cosh,), {"value": lambda self, v: -np.log(v)})(1), "steep = True"),
    ],
)
def test_a_slip_is_named(slip, words):
    with pytest.raises(cu.ModelError, match=words):
        register_function(slip)(x)

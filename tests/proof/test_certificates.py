"""Whatever multipliers are proposed, and whatever a solver claims, nothing false comes of it."""

import cvxpy as cp
import numpy as np
import pytest
import restated
from programs import FUNCTIONS, as_constraint, as_objective, whole
from support import reference

import cvxunify as cu
from cvxunify.proof.certificates import certify, emptiness, proves_descent, recession_program
from cvxunify.solvers.correction import corrected
from cvxunify.subproblem.conic import solvers

pytestmark = pytest.mark.filterwarnings("ignore")


def spoiled(u, rng):
    yield from (-u, 0 * u, 1e30 * u, np.full(len(u), np.nan), u * rng.choice([-1, 1], len(u)))
    for size in (1e-12, 1e-6, 1e-2, 1.0, 1e4):
        yield u * (1 + size * rng.normal(size=len(u)))
        yield size * rng.normal(size=len(u))


@pytest.mark.parametrize("pose", [as_objective, as_constraint])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_wrong_multipliers_give_weak_bounds_and_right_ones_a_tight_one(name, pose):
    f, constraints = pose(name)
    for box in ([], [cp.abs(f.variables()[0]) <= 5]):  # in a box, any multipliers give a bound
        problem, rng = cu.Problem(f, constraints + box), np.random.default_rng(0)
        result, posed = problem.solve(backend="generic", tol=1e-8), whole(problem).posed
        # CVXPY approximates some of these functions, but its point is feasible for all.
        assert result.status == "optimal"
        assert result.value == pytest.approx(reference(f, constraints + box), rel=1e-5)
        program, (_, units, point, u, *_) = posed.program, next(posed.candidates(1e-8))
        optimum = result.value - program.constant
        assert corrected(units, point, u).bound == pytest.approx(optimum, rel=1e-6, abs=1e-7)
        for i, wrong in enumerate(spoiled(u, rng)):
            near = point + rng.normal(size=len(point))
            found = corrected(units, near, wrong) if i % 5 == 0 else certify(program, wrong, near)
            assert found.bound <= optimum + 1e-8 * abs(result.value)


@pytest.mark.parametrize("seed", [s for s in range(40) if restated.planted(s).status == "optimal"])
def test_no_ray_refutes_a_problem_that_has_an_optimum(seed):
    p, rng = restated.planted(seed), np.random.default_rng(seed)
    posed = whole(cu.Problem(*p.stated(restated.Statement(len(p.point), rng)))).posed
    alone, directions = posed.constraints_alone().program, recession_program(posed.program)
    units = posed.passes.first_scaling[0]
    for _ in range(30):
        ray = rng.normal(size=len(alone.b)) * 10 ** rng.uniform(-8, 8, len(alone.b))
        assert emptiness(alone, certify(alone, ray, np.zeros(len(alone.c)))) is None
        assert not proves_descent(directions, rng.normal(size=len(units.columns)) * units.columns)


LIES = {
    "infeasible": lambda a, rng: a._replace(status=solvers.INFEASIBLE),
    "unbounded": lambda a, rng: a._replace(status=solvers.UNBOUNDED),
    "solved": lambda a, rng: a._replace(status=solvers.SOLVED),
    "at the centre": lambda a, rng: a._replace(status=solvers.SOLVED, xi=0 * a.xi),
    "flipped": lambda a, rng: a._replace(y=-a.y),
    "noise": lambda a, rng: a._replace(xi=rng.normal(size=len(a.xi)), y=rng.normal(size=len(a.y))),
}


@pytest.mark.parametrize("options", [{}, {"method": "tseng2", "backend": "generic"}])
@pytest.mark.parametrize("lie", LIES)
def test_a_lying_solver_gets_nothing_false_past_the_checks(monkeypatch, lie, options):
    honest, rng = solvers.Adapter.solve, np.random.default_rng(0)
    monkeypatch.setattr(solvers.Adapter, "solve", lambda *args: LIES[lie](honest(*args), rng))
    seeds = (0, 1, 2, 3, 8, 46)
    assert {restated.planted(s).status for s in seeds} == {"optimal", "infeasible", "unbounded"}
    for seed in seeds:
        try:
            restated.check(seed, max_iter=2, **options)
        except cu.SubproblemError as error:
            assert "No solver could" in str(error)

"""Programs written for CVXPY give CVXPY's answers through the one changed line."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxunify as cu
from cvxunify.subproblem.closed.read_constraints import ConstraintReader

pytestmark = pytest.mark.filterwarnings("error")


def largest_box():
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    walls = cp.Parameter(pos=True, value=100.0)
    limits = [2 * (h * w + h * d) <= walls, w * d <= 20, h / w <= 2, d / w <= 0.8]
    return cp.Problem(cp.Maximize(h * w * d), limits)


def posynomial(scale=1.0):
    x = cp.Variable(2, pos=True)
    return cp.Problem(cp.Minimize(scale * (x[0] + 2 * x[1])), [x[0] * x[1] >= 1 / 8])


def least_norm():
    z = cp.Variable(3, complex=True)
    target = cp.Parameter(2, complex=True, value=np.array([1 + 2j, -1j]))
    A = np.array([[1, 1j, 2], [2 - 1j, 0, 1j]])
    return cp.Problem(cp.Minimize(cp.sum_squares(z)), [A @ z == target, cp.real(z[0]) >= 0.5])


def nearest_state():
    X = cp.Variable((2, 2), hermitian=True)
    misfit = cp.sum_squares(X - np.array([[2, 1j], [-1j, -1]]))
    return cp.Problem(cp.Minimize(misfit), [X >> 0, cp.real(cp.trace(X)) == 1])


def complex_data():
    x = cp.Variable(2)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(np.array([[1j, 2], [1, 0]]) @ x - 1 - 1j)), [x <= 0.7]
    )


def indicators():
    x = cp.Variable(2)
    f = cp.sum_squares(x - 3) + 2 * indicator([cp.norm(x) <= 2])
    return cp.Problem(cp.Maximize(-f), [x[0] + indicator([x[1] <= 1.5]) <= 1])


def partial_minimum():
    x, y = cp.Variable(2), cp.Variable(2)
    envelope = partial_optimize(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [y <= 0]), [y])
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [envelope <= 1])


def running_sums():
    X = cp.Variable((2, 300))
    wanted = np.linspace(0, 1, 600).reshape(2, 300)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - wanted)), [cp.cumsum(X, axis=1) <= 5])


def cones():
    X, t, s = cp.Variable((3, 2)), cp.Variable(2), cp.Variable(2)
    misfit = cp.sum_squares(X - np.arange(6).reshape(3, 2)) + cp.sum_squares(cp.hstack([t, s]))
    Q = [cp.SOC(t, X), cp.ExpCone(X[0], np.ones(2), s), cp.PowCone3D(t, s, X[2] + 1, 0.3)]
    return cp.Problem(cp.Minimize(misfit), Q)


def asymmetric_argument():
    X = cp.Variable((2, 2))
    misfit = cp.sum_squares(X - np.array([[0, 3], [-1, 0]]))
    return cp.Problem(cp.Minimize(misfit), [cp.lambda_max(X) <= 0.5])


def power_with_a_domain():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(x[0] - x[1]), [cp.power(x, 2.5) <= 1])


def numbers(problem):
    duals = [dual.value for each in problem.constraints for dual in each.dual_variables]
    own = [v.value for v in problem.variables()]
    return np.concatenate([np.ravel(each) for each in [problem.value, *own, *duals]])


GEOMETRIC = [largest_box, posynomial]
OTHERS = [least_norm, nearest_state, complex_data, indicators, partial_minimum, running_sums]


@pytest.mark.parametrize(
    "make", [*GEOMETRIC, *OTHERS, cones, asymmetric_argument, power_with_a_domain]
)
def test_values_and_dual_values_are_cvxpy_s(make):
    theirs, ours, gp = make(), make(), make in GEOMETRIC
    theirs.solve(solver=cp.SCS, gp=gp, eps=1e-9, canon_backend="SCIPY")
    result = cu.solve(ours, gp=gp, tol=1e-9)
    assert ours.status == cp.OPTIMAL and result.value == pytest.approx(theirs.value, rel=1e-6)
    assert result.bound == pytest.approx(result.value, rel=2e-9)
    assert numbers(ours) == pytest.approx(numbers(theirs), rel=1e-3, abs=1e-3)
    found, first = numbers(ours), ours.variables()[0]
    point = result.x[first] if len(ours.variables()) > 1 else result.x
    assert np.array_equal(point, first.value)
    solution = ours.solution
    ours.solve(solver=cp.SCS, gp=gp, eps=1e-3, canon_backend="SCIPY")
    ours.unpack(solution)
    assert numbers(ours)[1:] == pytest.approx(
        found[1:], abs=1e-12 if make != partial_minimum else 1e-4
    )


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_geometric_program_s_tolerance_is_relative_to_its_own_value(scale):
    result = cu.solve(posynomial(scale), gp=True)
    assert result.status == "optimal" and result.gap <= 1e-6 * scale
    assert result.bound <= scale * (1 + 1e-12) and result.history["value"][-1] == result.value


@pytest.mark.parametrize(
    "clone", [lambda p: p, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
@pytest.mark.parametrize("make", [largest_box, least_norm])
def test_a_restated_problem_follows_its_parameters(make, clone):
    problem, gp = make(), make in GEOMETRIC
    first = problem.solve(method="cvxunify", gp=gp)
    problem = clone(problem)
    problem.parameters()[0].value = 2 * problem.parameters()[0].value
    second = problem.solve(method="cvxunify", gp=gp, warm_start=True)
    assert second == pytest.approx(problem.solve(solver=cp.CLARABEL, gp=gp), rel=1e-5)
    assert second > 1.5 * first


def test_an_infeasible_complex_problem():
    z = cp.Variable(complex=True, value=np.array(1j))
    problem = cp.Problem(cp.Minimize(cp.abs(z)), [z == 2j, cp.abs(z) <= 1])
    assert problem.solve(method="cvxunify") == np.inf
    assert problem.status == cp.INFEASIBLE and z.value is None


@pytest.mark.parametrize("scale", [1e-9, 1.0])
def test_rounding_in_hermitian_data_adds_no_constraint(scale):
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))[0]
    energy, level = (U @ np.diag(d) @ U.conj().T for d in ([1.0, 2, 4], [0.0, 1, 0]))
    X = cp.Variable((3, 3), hermitian=True)
    Q = [X >> 0, cp.trace(U @ U.conj().T @ X) == 1, cp.trace(scale * level @ X) == scale / 4]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(energy @ X))), Q)
    assert cu.solve(problem).status == "optimal" and problem.value == pytest.approx(1.25, rel=1e-6)
    assert Q[2].dual_value * scale == pytest.approx(-1, rel=1e-3)
    fixed = cp.Problem(cp.Minimize(cp.real(X[0, 0])), [X == energy])  # noqa: SIM300
    assert cu.solve(fixed).value == pytest.approx(energy[0, 0].real)


def test_a_small_imaginary_part_is_still_a_constraint():
    z = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - 1)), [z[0] + 1e-9j * z[1] == 1])
    assert cu.solve(problem).value == pytest.approx(1.0)


def test_a_geometric_atom_keeps_the_domain_of_entries_that_it_leaves_out():
    X = cp.Variable((2, 2), pos=True)
    problem = cp.Problem(cp.Minimize(cp.trace(cp.eye_minus_inv(X))), [X == 0.1])
    assert cu.solve(problem, gp=True, max_iter=8).status == "optimal"
    assert problem.value == pytest.approx(2.25)


def test_quantum_relative_entropy_is_proven_without_its_quadrature():
    X, Y = cp.Variable((3, 3), PSD=True), np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    for f, optimum in (cp.quantum_rel_entr(X, Y), -1), (cp.quantum_rel_entr(Y, X), 6):
        result = cu.solve(cp.Problem(cp.Minimize(f), [cp.trace(X) == 1]))
        assert result.status == "optimal" and result.value == pytest.approx(optimum * np.log(6))
        np.testing.assert_allclose(X.value, Y / 6, atol=1e-3)


def test_an_unattained_infimum_ends_soon_and_says_so():
    y = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.inv_pos(y[0])), [cp.norm(y[1:] - 1, 3) <= y[0] + y[1]])
    result = cu.solve(problem, max_iter=30)
    assert problem.status == cp.OPTIMAL_INACCURATE and "not to be attained" in result.note
    separable = cp.Problem(cp.Minimize(cp.sum(cp.logistic(np.tri(3) @ y))))
    assert cu.solve(separable, max_iter=400).status in ("converged", "optimal")


def test_a_constant_outside_its_domain_has_no_point():
    problem = cp.Problem(cp.Maximize(cp.log(0.0)))
    assert problem.solve(method="cvxunify") == -np.inf and problem.status == cp.INFEASIBLE


def test_a_problem_without_variables():
    level = cp.Parameter(value=1.0)
    problem = cp.Problem(
        cp.Maximize(cp.sqrt(level + 3)), [level <= 2, cp.Constant(0.1) + 0.2 == 0.3]
    )
    assert problem.solve(method="cvxunify") == 2 and problem.status == cp.OPTIMAL
    level.value = 3.0
    assert problem.solve(method="cvxunify") == -np.inf and problem.status == cp.INFEASIBLE


def test_a_callback_sees_only_the_user_s_variables():
    shapes = set()
    cu.solve(running_sums(), callback=lambda state: shapes.add(state.x_hat.shape))
    assert shapes == {(2, 300)}


def test_statistics_are_those_of_the_latest_solve():
    problem = complex_data()
    result, stats = cu.solve(problem), problem.solver_stats
    assert (stats.solver_name, stats.num_iters) == ("CVXUNIFY", result.iterations)
    assert stats.solve_time == result.time and stats.extra_stats["bound"] == result.bound
    assert problem.solution.attr["num_iters"] == result.iterations


x, positive = cp.Variable(2), cp.Variable(pos=True)
NEAREST = cp.Minimize(cp.norm(x - np.array([1, 2]))), [x[0] + x[1] <= 1, x[0] - x[1] >= -0.5]
REFUSALS = {
    "not convex.*CVXPY's own solve": (cp.Minimize(cp.sqrt(positive)), {"qcp": True}),
    "does not differentiate": (NEAREST[0], {"requires_grad": True}),
    "integer": (cp.Minimize(cp.Variable(pos=True, integer=True)), {"gp": True}),
    "log-log.*pos=True": (NEAREST[0], {"gp": True}),
    "`abs_tol` has no meaning": (cp.Minimize(positive), {"gp": True, "abs_tol": 1.0}),
    "other variables": (cp.Minimize(positive), {"gp": True, "x0": 1.0}),
    "not convex": (cp.Minimize(x[0] - indicator([x >= 0])), {}),
    "'eps' is unknown.*`solver`": (NEAREST[0], {"eps": 1e-3}),
    **{
        f"{name} refuses.*max_itr": (NEAREST[0], {"solver": name, "max_itr": 5})
        for name in ("SCS", "CLARABEL", "OSQP", "ECOS", "HIGHS")
    },
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_gives_its_reason(words):
    objective, options = REFUSALS[words]
    with pytest.raises(cu.ModelError, match=words):
        cp.Problem(objective).solve(method="cvxunify", **options)


@pytest.mark.parametrize("algorithm, backend", [("auto", "auto"), ("tseng2", "generic")])
def test_options_reach_the_named_solver(monkeypatch, algorithm, backend):
    import scs

    seen, original = [], scs.SCS

    def recording(data, cones, **settings):
        seen.append((data["A"].shape[1], settings["eps_rel"], settings["alpha"]))
        return original(data, cones, **settings)

    monkeypatch.setattr(scs, "SCS", recording)
    objective = NEAREST[0] if algorithm == "auto" else cp.Minimize(cp.sum_squares(x - 1))
    options = {"solver": "SCS", "eps": 3e-9, "alpha": 1.4}
    result = cu.solve(
        cp.Problem(objective, NEAREST[1]), method=algorithm, backend=backend, **options
    )
    assert result.status == "optimal" and max(seen)[0] > 1
    assert {each[1:] for each in seen} == {(3e-9, 1.4)}


def test_scalar_constraints_from_a_loop_are_read_together(monkeypatch):
    reads, original = [], ConstraintReader._add_rows
    monkeypatch.setattr(ConstraintReader, "_add_rows", lambda *a: reads.append(1) or original(*a))
    y = cp.Variable(200)
    rows = [y[i] + 2 * y[i + 1] - y[i + 2] <= np.cos(i) for i in range(198)] + [y[0] == 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - 1)), rows)
    assert cu.solve(problem).value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
    assert len(reads) < 10


def test_rounding_in_a_filter_s_response_does_not_set_the_units():
    frequencies, taps = np.linspace(0, np.pi, 150), cp.Variable(10)
    response = np.exp(-1j * np.outer(frequencies, np.arange(10))) @ taps
    problem = cp.Problem(cp.Minimize(cp.max(cp.abs(response - np.exp(-4.25j * frequencies)))))
    result = cu.solve(problem, max_iter=5)
    assert result.status == "optimal" and result.value == pytest.approx(0.5**0.5)


def test_a_constant_inside_a_nuclear_norm_does_not_hide_a_descent():
    X = cp.Variable((2, 2))
    assert cu.Problem(cp.sum(X), [cp.normNuc(0 * X) <= 5]).solve().status == "unbounded"


def test_an_optimum_of_zero_without_multipliers_ends_soon_and_says_so():
    x = cp.Variable(2)
    result = cu.Problem(x[1], [cp.norm(x) <= 1, x[0] >= 1]).solve()
    assert result.status in ("optimal", "converged") and result.iterations <= 10
    assert abs(result.value) < 1e-6 and result.bound <= 0


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("weight", [0.7, 1.0, 1.3154374871981343, 1.9])
def test_a_value_below_the_bound_does_not_cancel_the_charge_for_a_miss(size, weight):
    x = cp.Variable(size)  # Q is one point, and a miss of 1e-8 is worth 1e-4
    result = cu.Problem(weight * x[1], [cp.norm(x) <= 1, x[0] >= 1]).solve(max_iter=10)
    assert result.bound <= 0 and abs(result.value) < 3e-5
    assert result.status != "optimal" or result.gap <= result.abs_tol


@pytest.mark.parametrize("make", [least_norm, posynomial])
def test_a_restated_problem_may_end_without_a_point(make):
    problem = make()
    cu.solve(problem, gp=make is posynomial, time_limit=1e-9)
    assert problem.status == cp.USER_LIMIT

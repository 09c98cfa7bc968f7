"""The public names and signatures, which every later release has to keep."""

import inspect
import re
from pathlib import Path

import pytest

import cvxunify as cu
from cvxunify.options import METHODS

REFERENCE = (Path(__file__).parent.parent / "docs" / "api.md").read_text()

# As released. A line is never edited: new names get new lines, and new parameters go in `ADDED`.
SIGNATURES = (
    """
Burg(x)
ClassicalGradient(model='md', weights=None, scaling=None)
Comparison.plot(**options)
Comparison.to_pandas()
Construction.update(psi, model, weight, scaling)
Entropy(x)
Euclidean(x)
FastGradient(model='md', weights=None, scaling=None)
FiniteSum(x, fn, blocks, *, client=None, L=None, smooth=True, mu=0.0)
Kernel.excess(s)
Kernel.minimum(s)
Kernel.mirror_prox(v, step)
Kernel.prox(v, step)
LowerModel(f, model, at=None, L=None, delta=0.0)
Max(exprs, L=None)
Nonsmooth(expr)
Oracle(x, fn, L=None, delta=0.0, smooth=True, *, mu=0.0)
PNorm(x, p)
Problem(objective, constraints=(), *, prox_function=None, x0=None)
Problem.explain(method='auto', *, backend='auto')
Problem.iterate(method='auto', *, backend='auto', solver=None)
Problem.solve(method='auto', *, tol=1e-06, abs_tol=None, max_iter=None, time_limit=None,
    backend='auto', solver=None, callback=None, verbose=False, warm_start=False, radius=None)
ProxFunction(expr, sigma=None, norm=2)
StochasticOracle(x, fn, *, value=None, L=None, seed=None)
ProxOracle(x, fn, *, acts_on='vector', domain=None, inverse=None, sigma=None, norm=2)
Result(x, value, bound, gap, status, iterations, backend, history=<factory>, time=0.0)
Saddle(phi, u, constraints=(), L=None)
Simple(expr)
Smooth(expr, L=None, *, mu=0.0)
Smoothed(expr, mu=None)
State(k, x, z, x_hat, weight, scaling, total_weight, psi_min)
Subgradient(variant='a', model='md', weights=None, scaling=None)
Subproblem(prox_function, constraints=(), simple=None, *, backend='auto', solver=None)
Subproblem.argmin(s, beta=1.0, weight=1.0)
Universal(variant='fast', epsilon=None)
VonNeumann(X)
beta_hat(k)
check(problem, method='auto', *, steps=100, solution=None, tol=None, backend='auto', solver=None)
compare(problem, methods='auto', *, prox_functions=None, executor=None, **options)
matvec(operator, x)
plot(results, *, x='steps', y='error', optimum=None, ax=None)
register_closed_form(rule)
solve(cvxpy_problem, *, prox_function=None, x0=None, **options)
verify(candidate, subproblem, *, seed=0, trials=60, tol=1e-06)
verify_model(term, constraints=(), *, prox_function=None, seed=0, trials=60, tol=1e-06)
verify_oracle(term, constraints=(), *, prox_function=None, seed=0, trials=60, tol=1e-06)
verify_prox(prox, simple=None, constraints=(), *, seed=0, trials=60, tol=1e-06)
verify_sigma(prox_function, constraints=(), *, seed=0, trials=60, tol=1e-06)
window(length)
aggregate(length)
constants(problem, *, seed=0)
Problem.parts(*, backend='auto', solver=None)
""".strip()
    .replace("\n    ", " ")
    .splitlines()
)

ADDED = {
    "Smoothed": ("prox_function",),
    "Problem": ("argmin",),
    "Result": ("abs_tol", "route", "note", "assumed"),
    "plot": ("xscale", "yscale"),
    "Problem.iterate": ("step_tol",),
    "Problem.solve": ("step_tol",),
    "check": ("step_tol",),
    "State": ("step_gap", "duals", "psi"),
    "compare": ("constants",),
    "Subgradient": ("linearise",),
}

METHOD_NAMES = """
    auto mirror_descent extended_mirror_descent dual_averaging double_averaging triple_averaging
    sliding_averaging primal_gradient dual_gradient tseng2 tseng3 nesterov fista estimate_sequence
    auslender_teboulle lan_lu_monteiro ghadimi_lan universal_primal universal_dual universal_fast
    nedic_lee devolder_glineur_nesterov
"""


def signature(name):
    target = cu
    for part in name.split("."):
        target = getattr(target, part)
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(target).parameters.values()
        if parameter.name not in ("self", "unknown")
    ]
    for added in reversed(ADDED.get(name, ())):  # last and optional, so no call changes its meaning
        last = parameters.pop(-2 if parameters[-1].name == "options" else -1)
        assert last.name == added and last.default is not last.empty
    return f"{name}{inspect.Signature(parameters)}"


@pytest.mark.parametrize("pinned", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_signature_is_as_released(pinned):
    assert signature(pinned.partition("(")[0]) == pinned


def test_the_public_names_are_pinned_and_documented():
    not_constructed = {"CheckReport", "Comparison", "Construction", "Kernel", "Status"}
    errors = {"ModelError", "SubproblemError"}
    pinned = {re.split(r"[.(]", line)[0] for line in SIGNATURES}
    assert set(cu.__all__) == pinned | not_constructed | errors
    assert [name for name in cu.__all__ if f"`{name}" not in REFERENCE] == []
    assert set(METHODS) == set(METHOD_NAMES.split())

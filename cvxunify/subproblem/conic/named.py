"""The conic solver that the user names, and the options that are meant for it."""

from collections.abc import Mapping
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.autodiff.program.cone_blocks import Cones
from cvxunify.errors import ModelError
from cvxunify.process_state import without_warnings
from cvxunify.subproblem.conic.interrupts import sharing_ctrl_c
from cvxunify.subproblem.conic.silence import silenced
from cvxunify.subproblem.conic.solvers import ADAPTERS


class SolverWithOptions(str):
    """A solver's name, which takes its options with it wherever the name is handed down."""

    options: dict[str, Any]


def checked_solver_name(solver: str | None) -> str | None:
    if solver is None or isinstance(solver, SolverWithOptions):
        return solver
    name = str(solver).upper()
    if name not in ADAPTERS and name not in cp.installed_solvers():
        raise ModelError(
            f"The solver {solver!r} is unknown or not installed. Use one of "
            f"{', '.join(cp.installed_solvers())}, or leave `solver` out."
        )
    return name


def with_options(solver: str, options: Mapping[str, Any]) -> SolverWithOptions:
    """They are tried at once, since a solver that fails in a run is passed over in silence."""
    named = SolverWithOptions(checked_solver_name(solver))
    named.options = dict(options)
    try:
        with without_warnings(), silenced():
            _solve_a_trifle(str(named), named.options)
    except Exception as error:  # each solver has its own kinds
        given = ", ".join(f"{name}={value!r}" for name, value in options.items())
        raise ModelError(
            f"{named} refuses the options {given}: {str(error).rstrip('.')}. Check them against "
            "its manual, and against those of Problem.solve."
        ) from None
    return named


def options_for(name: str, named: str | None) -> dict[str, Any]:
    return named.options if isinstance(named, SolverWithOptions) and named == name else {}


def _solve_a_trifle(name: str, options: dict[str, Any]) -> None:
    """Minimise x over x ≥ 0."""
    if name not in ADAPTERS:
        x = cp.Variable()
        problem = cp.Problem(cp.Minimize(x), [x >= 0])
        data, chain, _ = problem.get_problem_data(name, solver_opts=dict(options))
        chain.solve_via_data(problem, data, solver_opts=dict(options))
        return
    program = SimpleNamespace(A=sparse.csc_matrix([[-1.0]]), cones=Cones(nonneg=1))
    adapter = ADAPTERS[name](program, options=options)
    with sharing_ctrl_c() if adapter.takes_ctrl_c else nullcontext():
        adapter.solve(sparse.csc_matrix((1, 1)), np.ones(1), np.zeros(1), np.inf)

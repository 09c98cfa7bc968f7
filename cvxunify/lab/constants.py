"""The constants in the paper's bounds, found by a search of Q."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.errors import ModelError, SubproblemError
from cvxunify.lab.verify import claims
from cvxunify.lab.verify.claims import Function
from cvxunify.lab.verify.relative import RelativeSearch
from cvxunify.lab.verify.search import Search, Test
from cvxunify.methods.gradient import ClassicalGradient
from cvxunify.modeling.declaration import depth_limit
from cvxunify.planning.plan import Choices, Plan
from cvxunify.problem import Problem, require_problem
from cvxunify.process_state import quiet_arithmetic

_TRIALS, _STARTS, _ASCENTS = 60, 12, 8
_ABOVE_NOISE = 10.0  # a height nearer to its rounding than this measures nothing
_FAR = 1e6  # times the size of Q's data; a Q that reaches a tenth as far counts as unbounded


@dataclass(frozen=True, repr=False)
class Constants:
    """Each is the most extreme value that a search has found, so the true `sigma` may be smaller,
    and the others larger."""

    sigma: float
    """The least 2ξ(y,x)/‖x − y‖²."""
    L: float
    """The largest 2(f(x) − l_f(y;x))/‖x − y‖²; infinite if a linearised term has kinks."""
    relative_L: float
    """The largest (f(x) − l_f(y;x))/ξ(y,x)."""
    d_range: float
    """max d − min d over Q."""
    norm: float | str
    """That of d, in which `sigma` and `L` are measured."""

    def _rows(self) -> list[tuple[str, str, str]]:
        norm = f"in the {self.norm if isinstance(self.norm, str) else f'{self.norm:g}'}-norm"
        return [
            ("sigma", f"≤ {self.sigma:.4g}", norm),
            ("L", f"≥ {self.L:.4g}", norm),
            ("relative_L", f"≥ {self.relative_L:.4g}", "relative to d"),
            ("d_range", f"≥ {self.d_range:.4g}", "max d − min d over Q"),
        ]

    def __repr__(self) -> str:
        lines = (f"{name:<11}{value:<13}{text}" for name, value, text in self._rows())
        return "\n".join(["Found by a search, so each errs on the side shown:", *lines])

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in self._rows())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def constants(problem: Problem, *, seed: int = 0) -> Constants:
    """σ and L in the norm of d, L relative to d, and the range of d, by a search of Q. The lower
    model is the one that Methods B and C would use. The variables' values are left alone."""
    require_problem("constants", problem)
    with quiet_arithmetic(), depth_limit():
        plan = Plan(problem._declaration, Choices(ClassicalGradient()), {})
        if plan.objective.sampled:
            raise ModelError("A StochasticOracle has no L to measure. Use an Oracle of f instead.")
        f, d = Function(plan.objective), Function(plan.specification.prox_function)
        search = Search(plan, f, seed, d)
        if not (pairs := search.pairs(_TRIALS)):
            raise ModelError("Q has no two points at which f and d have gradients to compare.")
        entries, geometry = plan.layout.indices(plan.declaration.geometric), plan.geometry

        def in_norm(y: Array, x: Array) -> float:
            return geometry.primal_norm((x - y)[entries]) ** 2 / 2

        def ratios(of: Function, room: claims.Room, test: Test) -> Iterator[float]:
            for y, x in search.candidates(test, pairs, of):
                if search.is_usable(y) and search.is_usable(x) and (height := _height(of, y, x)):
                    yield height / (room(y, x) or np.inf)

        relative = RelativeSearch(f, d, plan.backend.solver, search.is_usable)
        most, least = (Test(claims.convex(f), geometry, sign) for sign in (1.0, -1.0))
        L = relative_L = np.inf
        if plan.split.smooth:
            L = max(ratios(f, in_norm, most), default=0.0)
            climbing = Test(most.claim, geometry, 1.0, relative)
            relative_L = max(ratios(f, lambda y, x: _height(d, y, x), climbing), default=0.0)
        sigma = min(ratios(d, in_norm, least), default=0.0)
        return Constants(sigma, L, relative_L, _range_of_d(plan, search, entries), geometry.norm)


def _height(function: Function, y: Array, x: Array) -> float:
    """Above the lower model at y, beyond δ; 0 where rounding would show."""
    model = function(y).model
    height = function(x).model.value - model.at(x) - model.delta
    return float(height) if _ABOVE_NOISE * function.noise(y, x) < height < np.inf else 0.0


def _range_of_d(plan: Plan, search: Search, entries: Array) -> float:
    """Each ascent goes to the point of Q that lies furthest along ∇d."""
    d, sampler = plan.specification.prox_function, search.sampler
    try:
        bottom = plan.backend.solver.argmin(np.zeros(plan.layout.size), 1.0, 0.0).z
    except SubproblemError:
        return np.inf
    top, far = d.at(bottom), _FAR * max(largest(bottom), *sampler.sizes, 1.0)
    for _ in range(_STARTS):
        x, slope = bottom, sampler.noise()
        for _ in range(_ASCENTS):
            ahead = sampler.project(x + slope * (far / (largest(slope) or 1.0)))
            if ahead is None:
                break
            if largest(ahead[entries]) > far / 10 or not d.at(x := ahead) < np.inf:
                return np.inf
            top = max(top, d.at(x))
            slope = d.slope_at(x + (bottom - x) / _FAR)  # it has none on an edge
    return float(top - d.at(bottom))

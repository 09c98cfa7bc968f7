"""The start x0: the user's, or the minimiser of d, or else a point inside the domains."""

from collections.abc import Callable
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.layout import Layout
from cvxunify.autodiff.program.cone_blocks import StandIns
from cvxunify.autodiff.program.rows import as_nonpositive
from cvxunify.autodiff.trees import Expression, describe
from cvxunify.cvxpy_internals import kind
from cvxunify.errors import EmptySet, ModelError, NoMinimiser, SubproblemError
from cvxunify.methods.geometry import Geometry
from cvxunify.methods.objective import Objective
from cvxunify.methods.setting import Centre
from cvxunify.modeling.feasible_set import atom_domains
from cvxunify.planning.interior import has_gradient
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.conic.public_solve import solve_with_retries

# A solver stops following a barrier down about where its slope falls to the solver's tolerance.
_RAN_OFF_TO, _WITH_SLOPE = 1e5, 1e-4
_WELL_INSIDE = 1e-6  # of the largest entry: far more than a solver's error
_LEAST_MARGIN = 1e-9  # a solver cannot tell a smaller margin from none
FEASIBILITY_TOLERANCE = 1e-7


class NoInterior(ModelError):
    """Q only touches the domain of f or of d."""


class StartFinder:
    """Finds the centre of d, or checks the user's."""

    def __init__(
        self,
        backend: Backend,
        geometry: Geometry,
        objective: Objective,
        sources: Callable[[], list[Expression]],
    ) -> None:
        """`sources` gives the expressions whose domains matter."""
        self.backend = backend
        self.geometry = geometry
        self.objective = objective
        self.sources = sources
        self.specification = backend.generic.specification
        self.layout = self.specification.compiler.layout
        self._is_exact = backend.direct is not None

    def _centred(self, x: Array) -> Centre | None:
        if not np.isfinite(self.geometry.value(x)):
            return None
        mirror = self.geometry.gradient(x)
        return Centre(x, mirror, mirror) if np.isfinite(mirror).all() else None

    def _f_is_finite(self, x: Array) -> bool:
        return not self.objective.steep or has_gradient(self.objective, x)

    def given(self, x0: Array) -> Centre:
        violation, culprit = self.specification.feasible.worst_violation(x0)
        if violation > FEASIBILITY_TOLERANCE:
            raise ModelError(
                f"The start x0 is outside Q: it violates {describe(culprit)}. Give a feasible x0, "
                "or leave it out."
            )
        centre = self._centred(x0)
        if centre is None or not self._f_is_finite(x0):
            owner = "the objective" if centre else "the prox-function"
            raise ModelError(
                f"The start x0 is outside the domain of {owner}, or on its edge, where there is "
                "no gradient. Move x0 strictly inside, or leave it out."
            )
        return centre

    def near(self, guess: Array) -> Centre | None:
        """The Bregman projection of a point onto Q, if that is a usable start."""
        centre = self._centred(guess)
        if centre is None:
            return None
        try:
            z, mirror, *_ = self.backend.solver.argmin(-centre.mirror, 1.0, 0.0)
        except EmptySet:
            raise
        except SubproblemError:
            return None
        return Centre(z, mirror, mirror) if self._f_is_finite(z) else None

    def quick(self) -> Centre | None:
        """A start that takes no search. Raises `EmptySet` if Q is empty."""
        steep_prox = not self.geometry.is_quadratic and self.specification.prox_function.steep
        try:
            z, mirror, *_ = self.backend.solver.argmin(np.zeros(self.layout.size), 1.0, 0.0)
            # A barrier on an unbounded Q has no minimiser, which a solver may take for a far one.
            is_far = largest(z) > _RAN_OFF_TO and largest(mirror) < _WITH_SLOPE
            ran_off = steep_prox and not self._is_exact and is_far
            if not ran_off and self._f_is_finite(z):
                return Centre(z, mirror, None)
        except EmptySet:
            raise
        except SubproblemError as error:
            if not (steep_prox or isinstance(error, NoMinimiser)):
                raise
        centre = self._near_ones
        return centre if centre and self._is_well_inside(centre.x) else None

    @cached_property
    def _near_ones(self) -> Centre | None:
        return self.near(_ones_or_identities(self.layout))

    def searched(self) -> Centre:
        """Where there is no quick one. It costs about as much as solving the whole problem."""
        deepest = self._deepest_point()
        centre = (None if deepest is None else self.near(deepest)) or self._near_ones
        if centre is None:
            raise NoInterior(
                "Q has no point strictly inside the domains of f and of d, so there is nowhere to "
                "take a gradient. Declare terms such as logarithms Simple, choose another "
                "prox-function, or give a start x0."
            )
        return centre

    def _is_well_inside(self, x: Array) -> bool:
        """A conic solver leaves 1e-10 where it means 0, which is inside only in name."""
        return self._is_exact or np.abs(x).min() > _WELL_INSIDE * largest(x)

    def _deepest_point(self) -> Array | None:
        """A point of Q with a wide margin in every domain."""
        stand_ins, margin = StandIns(self.layout), cp.Variable()
        constraints = [stand_ins.rewritten(c) for c in self.backend.generic.domains.all_constraints]
        sources = self.sources() + [summand.base for summand in self.specification.prox]
        for domain in (stand_ins.rewritten(c) for source in sources for c in atom_domains(source)):
            nonpositive = as_nonpositive(domain)
            if nonpositive is not None:
                constraints.append(nonpositive + margin <= 0)
            elif kind(domain) == "psd":
                constraints.append(domain.expr >> margin * np.eye(domain.expr.shape[-1]))
        size = cp.norm(stand_ins.flat())
        try:
            solve_with_retries(
                stand_ins.problem(_LEAST_MARGIN * size - margin, [*constraints, margin <= 1])
            )
            if not margin.value > _LEAST_MARGIN:
                return None
            solve_with_retries(stand_ins.problem(size, [*constraints, margin >= margin.value / 2]))
        except SubproblemError:
            return None
        return np.ravel(stand_ins.flat().value)


def _ones_or_identities(layout: Layout) -> Array:
    blocks = []
    for v in layout.variables:
        is_symmetric = v.ndim == 2 and v.shape[0] == v.shape[1] and v.is_symmetric()
        blocks.append((np.eye(v.shape[0]) if is_symmetric else np.ones(v.shape)).ravel())
    return np.concatenate(blocks)

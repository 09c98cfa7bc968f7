"""Picks the back end for a subproblem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.user_prox import is_users
from cvxunify.errors import EmptySet, ModelError, SubproblemError
from cvxunify.kernels.dual.minimise import Allowed
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Solution, Solver
from cvxunify.subproblem.closed.normal_form import NoClosedForm
from cvxunify.subproblem.closed.recognise import recognise
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.conic.generic import BlockCache, GenericSolver
from cvxunify.subproblem.conic.named import checked_solver_name
from cvxunify.subproblem.derived.solver import Derived, derive
from cvxunify.subproblem.dual.blocks import blocks_of_piece
from cvxunify.subproblem.dual.solver import DualSteps
from cvxunify.subproblem.specification import Specification

BACKENDS = ("auto", "closed_form", "generic")


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ModelError(
            f"The backend {backend!r} is unknown. Use 'auto', 'closed_form' or 'generic'."
        )


def closed_or_reason(specification: Specification, euclidean: bool = False) -> ClosedForm | str:
    """By the catalogue alone."""
    try:
        return recognise(specification, euclidean)
    except NoClosedForm as reason:
        return str(reason)


def _derived_or_reason(generic: GenericSolver, in_numpy: bool) -> Derived | str:
    rescue = partial(_without_rescue, generic) if in_numpy else generic.argmin
    try:
        return derive(generic.domains, rescue, has_rescue=not in_numpy)
    except NoClosedForm as reason:
        return str(reason)


def _without_rescue(generic: GenericSolver, slope: Array, prox: float, simple: float) -> Solution:
    generic.least_value(0 * slope)  # needs no d, and raises EmptySet if that is the cause
    raise SubproblemError(
        "Newton's method found no minimiser of a subproblem, and a conic solver cannot take over, "
        "because a ProxOracle has no conic form. Check that d is strictly convex, that it grows "
        "faster than linearly or Q is bounded, and that Q has a point strictly inside its domain."
    )


def _needs_conic_solver(why: str) -> ModelError:
    return ModelError(
        f"The steps would need a conic solver, because {why}; but a ProxOracle is NumPy code, "
        "which no conic solver can read. Declare such terms of f Nonsmooth or Smoothed, keep Q to "
        "bounds, linear constraints and norm balls, or state d in CVXPY."
    )


@dataclass
class Backend:
    """The generic solver costs nothing until it is used, and serves steps that have pieces."""

    generic: GenericSolver
    closed: ClosedForm | Derived | None
    obstacle: str | None
    """Why the steps are not all in closed form."""
    empty: EmptySet | None = field(default=None, kw_only=True)
    """What any step raises, if Q is already known to be empty."""
    pieces: Callable[[], Pieces] | None = field(default=None, kw_only=True)
    must_succeed: bool = field(default=False, kw_only=True)
    in_numpy: bool = field(default=False, kw_only=True)

    @staticmethod
    def choose(
        specification: Specification,
        backend: str,
        solver: str | None,
        found: ClosedForm | str | None = None,
        pieces: Callable[[], Pieces] | None = None,
        cache: BlockCache | None = None,
    ) -> "Backend":
        """`found` is the outcome of recognition, if that has been tried. `pieces` gives some like
        those that steps will have, if they will have any."""
        check_backend(backend)
        generic = GenericSolver(specification, checked_solver_name(solver), cache)
        in_numpy = any(is_users(n.function) for s in specification.prox for n in s.form.all_nodes())
        step: ClosedForm | Derived | str = "backend='generic' was asked for"
        if backend != "generic":
            step = found or closed_or_reason(specification)
            step = _derived_or_reason(generic, in_numpy) if isinstance(step, str) else step
        closed, obstacle = (None, step) if isinstance(step, str) else (step, None)
        obstacle = obstacle or ("the lower model is not affine" if pieces else None)
        chosen = Backend(generic, closed, obstacle, in_numpy=in_numpy, pieces=pieces)
        # A user who names a conic solver gets it.
        if not (obstacle and backend != "generic" and (solver is None or backend == "closed_form")):
            chosen.dual = None
        chosen.must_succeed = in_numpy or backend == "closed_form"
        if not (obstacle and chosen.must_succeed) or chosen.dual:
            return chosen
        if not in_numpy:
            raise ModelError(
                f"There is no closed form: {chosen.obstacle}. Use backend='auto' or 'generic'."
            )
        try:
            generic.least_value(np.zeros(specification.size))
        except EmptySet as empty:  # the deeper cause
            chosen.closed, chosen.empty = None, empty
            return chosen
        raise _needs_conic_solver(str(chosen.obstacle))

    @cached_property
    def dual(self) -> DualSteps | None:
        """Takes the steps in spite of the obstacle, with no conic solver. It is made on first use,
        since a solve of the whole needs none."""
        if self.obstacle is None:
            return None
        try:
            dual = DualSteps(self.generic, self.direct, self.must_succeed)
            for _, piece in self.pieces() if self.pieces else ():
                blocks_of_piece(piece, self.generic.specification.size)
        except NoClosedForm as reason:
            self.obstacle += "" if str(reason) in self.obstacle else f", and {reason}"
            return None
        return dual

    @property
    def measured_step_seconds(self) -> float | None:
        dual = vars(self).get("dual")
        return dual.step_seconds if dual and dual.steps else None

    @property
    def name(self) -> str:
        return "generic" if self.obstacle and not self.dual else "closed_form"

    @property
    def rules(self) -> tuple[str, ...]:
        own = self.dual or self.closed
        return () if own is None else own.rules

    @property
    def iterative(self) -> bool:
        """Whether the closed form has Newton's method on multipliers, or Newton-CG, inside."""
        return isinstance(self.closed, Derived) and self.closed.iterative

    @property
    def direct(self) -> ClosedForm | Derived | None:
        """The closed form, unless it is iterative, and so may fall back on a conic solver."""
        return None if self.iterative else self.closed

    @property
    def solver(self) -> Solver:
        if self.closed is None and self.empty is None and self.dual is None:
            return self.generic
        return self if self.obstacle or self.closed is None else self.closed

    def argmin(
        self,
        slope: Array,
        prox: float,
        simple: float,
        pieces: Pieces = (),
        allowed: Allowed | None = None,
    ) -> Solution:
        if self.empty is not None:
            raise self.empty
        if self.closed is not None and not pieces:
            return self.closed.argmin(slope, prox, simple)
        try:
            if self.dual and (found := self.dual.argmin(slope, prox, simple, pieces, allowed)):
                return found
        except NoClosedForm as reason:  # a function may return any model
            self.dual, self.obstacle = None, str(reason)
        if self.in_numpy:
            return _without_rescue(self.generic, slope, prox, simple)
        return self.generic.argmin(slope, prox, simple, pieces)

    def simple_value(self, x: Array) -> float:
        return self.generic.simple_value(x)

"""The maximum over U of ⟨u,v⟩ − h(u): its value, its maximiser, and its conic dual."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array, largest
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.program.cone_blocks import ConeBlock, Cones, StandIns, compile_block
from cvxunify.autodiff.program.rewriting import NoProgram
from cvxunify.errors import EmptySet, ModelError, NoMinimiser
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.modeling.prox_checks import prox_function_fault
from cvxunify.modeling.region import Region
from cvxunify.modeling.summands import Summand, joint_form
from cvxunify.proof.certificates import certify
from cvxunify.proof.tolerance import DUAL_FEASIBLE
from cvxunify.solvers.balancing import Minimiser
from cvxunify.solvers.smoothing import DualSet
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.conic.public_solve import solve_with_retries
from cvxunify.subproblem.dual_geometries import WithinBall, ball_of, empty_dual_set
from cvxunify.subproblem.program.lowered import Lowered
from cvxunify.subproblem.program.passes import PASSES
from cvxunify.subproblem.program.recovery import linear_minimiser, minimising_multipliers
from cvxunify.subproblem.program.repair import Repair
from cvxunify.subproblem.specification import Specification

# A proximal step this long, relative to the size of U, all but reaches the maximiser.
_LONG_STEP = 1e7


class InnerMaximum(DualSet):
    """A `Saddle`'s subproblem on U."""

    def __init__(self, compiler: Compiler, feasible: FeasibleSet, h: list[Summand]) -> None:
        self.layout, self.h = compiler.layout, h
        variables = self.layout.variables
        self.specification = Specification(compiler, feasible, [], h).with_euclidean_prox(variables)
        self.backend = Backend.choose(self.specification, "auto", None)
        curved, kinked = [s for s in h if s.form.smooth], [s for s in h if not s.form.smooth]
        fault = prox_function_fault(curved, variables[:1], feasible, compiler)
        self.strictly_concave = fault is None
        # Then h itself serves as the prox-function of a subproblem that yields the maximiser.
        self._strict = Specification(compiler, feasible, curved, kinked)
        self.domains = self.backend.generic.domains
        self._lowered: dict[bool, Lowered] = {}

    def without_cost(self) -> "InnerMaximum":
        own = self.specification
        return InnerMaximum(own.compiler, own.feasible, []) if self.h else self

    @cached_property
    def _centre(self) -> Array:
        return self.project(np.zeros(self.layout.size), 0.0)

    @cached_property
    def _size(self) -> float:
        return largest(self._centre) or 1.0

    def check_not_empty(self) -> None:
        """It may take a conic solve, which smoothing has no other need for."""
        _ = self.ball or self._size

    @cached_property
    def ball(self) -> WithinBall | None:
        """Mirror steps on U, where it has no closed-form projection but has those."""
        if self.backend.direct:
            return None
        self.ball = None  # while it is being looked for
        return ball_of(self)

    @property
    def has_step(self) -> bool:
        return bool(self.ball or self.backend.closed)

    @cached_property
    def _strict_backend(self) -> Backend:
        return Backend.choose(self._strict, "auto", None)

    @property
    def by_solver(self) -> bool:
        """Whether a maximiser may miss U by a solver's error."""
        return not (self._strict_backend if self.strictly_concave else self.backend).direct

    def project(self, u: Array, step: float) -> Array:
        try:
            return self.backend.solver.argmin(-u, 1.0, step).z
        except EmptySet:
            raise empty_dual_set() from None

    @cached_property
    def region(self) -> Region:
        return self.backend.generic.careful.region

    @cached_property
    def _repair(self) -> Repair:
        return Repair(self.region, DUAL_FEASIBLE / 10)

    def within(self, u: Array) -> Array | None:
        """A solver's u, which may miss U, moved into it."""
        return self.project(u, 0.0) if self.backend.direct else self.mended(u)

    def mended(self, u: Array) -> Array | None:
        """u itself if it passes the check against U's constraints, or a point nearby that does."""
        return self._repair.mended(u)

    def cost(self, u: Array) -> float:
        return self.backend.simple_value(u)

    def maximiser(self, v: Array) -> Array:
        if self.strictly_concave:
            try:
                return self._strict_backend.solver.argmin(-v, 1.0, 1.0).z
            except NoMinimiser:
                raise _not_compact() from None
        if self.ball:
            return self.ball.exact_maximiser(v).x
        step = _LONG_STEP * self._size / (largest(v) or 1.0)
        return self.project(step * v, step)

    def exact_maximiser(self, v: Array) -> Minimiser | None:
        """One that sits exactly on its bounds and kinks, if a closed form can give that."""
        if self.ball:
            return self.ball.exact_maximiser(v)
        closed = self.backend.closed
        return None if closed is None else linear_minimiser(closed, -v, self._centre)

    def maximum(self, v: Array) -> float:
        if not np.isfinite(v).all():
            return np.inf
        if self.ball:
            return self.ball.maximum(v)
        closed = self.backend.direct  # an iterative one knows only a bound
        least = closed.minimum(-v) if closed else None
        if least is None:
            least = self.backend.generic.least_value(-v)
        if least == -np.inf:
            raise _not_compact()
        return -least

    def minimiser_of(self, loss: list[Summand]) -> Array:
        """For a φ that is not affine in u, by CVXPY."""
        own, box = StandIns(self.layout), self.domains.box
        constraints = [own.rewritten(c) for c in self.domains.all_constraints]
        problem = own.problem(own.rewritten(sum(s.expression for s in loss)), constraints)
        try:
            solve_with_retries(problem)
        except NoMinimiser:
            raise _not_compact() from None
        u = np.asarray(np.ravel(own.flat().value).clip(box.lower, box.upper))
        return u if (mended := self.mended(u)) is None else mended

    def upper_bound(self, loss: Form | None, v: Any = None, guess: Any = None) -> tuple[float, Any]:
        """On the maximum of −loss, or of ⟨(u, 1), v⟩ − h(u): by weak duality, like any optimum.
        With a function that gives the dual values of U's constraints."""

        def program_in_u(compact: bool) -> Lowered:
            if loss is not None:
                return Lowered(self.region, [loss], compact=compact)
            if compact not in self._lowered:
                self._lowered[compact] = Lowered(self.region, [joint_form(self.h)], compact=compact)
            return self._lowered[compact].with_cost(-v[:-1], -v[-1])

        least = -np.inf
        duals: Callable[[], Any] = type(None)
        with suppress(NoProgram):
            for lowered, rows, u in minimising_multipliers(program_in_u, guess, passes=PASSES):
                program, point = lowered.program, lowered.lift(u)
                found = (certificate := certify(program, rows, point)).bound
                if found + program.constant > least:
                    least = found + program.constant
                    duals = partial(lowered.constraint_duals, certificate.multipliers)
                terms = np.abs(program.c) @ np.abs(point) + abs(value := program.value(point))
                if found >= value - DUAL_FEASIBLE * terms:
                    break
        return -least, duals

    @cached_property
    def conic_form(self) -> ConeBlock:
        cost = sum(summand.expression for summand in self.h)
        return compile_block(self.layout, cost, self.domains.all_constraints, False)

    @cached_property
    def dual_cone_rows(self) -> tuple[AnyMatrix, Cones]:
        """R such that y is in the dual cone just when R·y is in these cones."""
        cones = self.conic_form.cones
        blocks = [sparse.eye_array(sum(cones.heights()[1:4]))]
        blocks += [np.array([[0, -1, 0], [-1, 0, 0], [0, 0, np.e]])] * cones.exp
        blocks += [np.diag([1 / alpha, 1 / (1 - alpha), 1.0]) for alpha in cones.power]
        rows = sparse.block_diag(blocks, format="coo")
        free = sparse.coo_array((rows.shape[0], cones.zero))
        return sparse.hstack([free, rows]), replace(cones, zero=self.conic_form.c.size)


def _not_compact() -> ModelError:
    return ModelError(
        "A Saddle's maximum over u is infinite. Its constraints must describe a compact set: add "
        "bounds on u."
    )

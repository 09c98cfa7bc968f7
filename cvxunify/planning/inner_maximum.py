"""The maximum over U of ⟨u,v⟩ − h(u): its value, its maximiser, and its conic dual."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import AnyMatrix, Array, largest
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.trees import Constraint, Expression
from cvxunify.errors import EmptySet, ModelError, NoMinimiser
from cvxunify.modeling.constraint_rows import Region
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.modeling.prox_checks import prox_function_fault
from cvxunify.modeling.summands import Summand
from cvxunify.proof.minorants import Minorant
from cvxunify.proof.tolerance import DUAL_FEASIBLE
from cvxunify.solvers.balancing import Minimiser
from cvxunify.solvers.smoothing import DualSet
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.conic.cones import ConeBlock, Cones, StandIns, compile_block
from cvxunify.subproblem.conic.pieces import AffineRows
from cvxunify.subproblem.program.recovery import linear_minimiser
from cvxunify.subproblem.program.repair import Repair
from cvxunify.subproblem.specification import Specification

# A proximal step this long, relative to the size of U, all but reaches the maximiser.
_LONG_STEP = 1e7


class InnerMaximum(DualSet):
    def __init__(self, compiler: Compiler, feasible: FeasibleSet, h: list[Summand]) -> None:
        self.layout, self.h = compiler.layout, h
        variables = self.layout.variables
        self.specification = Specification(compiler, feasible, [], h).with_euclidean_prox(variables)
        self.backend = Backend.choose(self.specification, "auto", None)
        curved, kinked = [s for s in h if s.form.smooth], [s for s in h if not s.form.smooth]
        self.strictly_concave = (
            prox_function_fault(curved, variables[:1], feasible, compiler) is None
        )
        # Then h itself serves as the prox-function of a subproblem that yields the maximiser.
        self._strict = Specification(compiler, feasible, curved, kinked)

    @cached_property
    def _centre(self) -> Array:
        return self.project(np.zeros(self.layout.size), 0.0)

    @cached_property
    def _size(self) -> float:
        return largest(self._centre) or 1.0

    def check_not_empty(self) -> None:
        """It may take a conic solve, which smoothing has no other need for."""
        _ = self._size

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
        step = _LONG_STEP * self._size / (largest(v) or 1.0)
        return self.project(step * v, step)

    def exact_maximiser(self, v: Array) -> Minimiser | None:
        """One that sits exactly on its bounds and kinks, if a closed form can give that."""
        closed = self.backend.closed
        return None if closed is None else linear_minimiser(closed, -v, self._centre)

    def maximum(self, v: Array) -> float:
        if not np.isfinite(v).all():
            return np.inf
        closed = self.backend.direct  # an iterative one knows only a bound
        least = closed.minimum(-v) if closed else None
        if least is None:
            least = self.backend.generic.least_value(-v)
        if least == -np.inf:
            raise _not_compact()
        return -least

    @cached_property
    def conic_form(self) -> ConeBlock:
        cost = sum(summand.expression for summand in self.h)
        return compile_block(self.layout, cost, self.backend.generic.domains.all_constraints, False)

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


def empty_dual_set() -> ModelError:
    return ModelError("A Saddle's constraints on u have no solution. Relax them.")


def _not_compact() -> ModelError:
    return ModelError(
        "A Saddle's maximum over u is infinite. Its constraints must describe a compact set: add "
        "bounds on u."
    )


class SaddlePiece(AffineRows):
    """x ↦ max over U of ⟨u, rows·x + constants⟩ − h(u), which is the paper's (9)."""

    def __init__(self, rows: AnyMatrix, constants: Array, inner: InnerMaximum) -> None:
        super().__init__(rows, constants)
        self.inner = inner

    def value(self, x: Array) -> float:
        return self.inner.maximum(self.image(x))

    def multiplier_at(self, x: Array) -> Array:
        return self.inner.maximiser(self.image(x))

    def minorant(self, multiplier: Array) -> Minorant | None:
        u = self.inner.within(multiplier)
        return None if u is None else replace(self.combination(u), u=u)

    def make_block(self) -> ConeBlock:
        """Conic duality: the maximum is min ⟨b,y⟩ over Aᵀy + c = v, with y in the dual cone."""
        primal, width = self.inner.conic_form, self.rows.shape[1]
        unit, row, column, values = self.scaled_triples()
        cone_rows, cones = self.inner.dual_cone_rows
        equations = len(primal.c)
        A = (
            np.concatenate([row, primal.A[1], equations + cone_rows.row]),
            np.concatenate([column, width + primal.A[0], width + cone_rows.col]),
            np.concatenate([-values, primal.A[2], -cone_rows.data]),
        )
        b = np.concatenate([-primal.c, np.zeros(cone_rows.shape[0])])
        b[: len(self.constants)] += self.constants
        c = np.concatenate([np.zeros(width), unit * primal.b])
        self._unit = unit
        return ConeBlock(A, b / unit, cones, c, -primal.constant)

    def multiplier(self, y: Array) -> Array:
        return np.asarray(-y[: len(self.constants)] / self._unit)

    def expression(self, stand_ins: StandIns) -> tuple[Expression, Constraint]:
        inner, own = self.inner, StandIns(self.inner.layout)
        joint, v = cp.Variable(inner.layout.size + 1), cp.Variable(inner.layout.size)
        cost = sum((own.rewritten(summand.expression) for summand in inner.h), cp.Constant(0.0))
        region = [own.rewritten(c) for c in inner.backend.generic.domains.all_constraints]
        support = cp.suppfunc(joint, [joint[:-1] == own.flat(), joint[-1] >= cost, *region])
        return support(cp.hstack([v, -1.0])), self.rows @ stand_ins.flat() + self.constants == v

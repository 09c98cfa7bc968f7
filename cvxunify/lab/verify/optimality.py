"""An answer's own duality gap, from its optimality conditions and the functions' conjugates.

No solver and no closed form has a part in it. It can clear an answer, but never convict one, since
the multipliers that it finds may be poor.
"""

from functools import cached_property

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, largest
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.nonlinear_atoms import square
from cvxunify.autodiff.program.rewriting import NoProgram
from cvxunify.cvxpy_internals import UnexpectedInternals
from cvxunify.modeling.region import Region
from cvxunify.modeling.summands import joint_form
from cvxunify.solvers.dual_recovery import from_point
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.program.lowered import Lowered
from cvxunify.subproblem.specification import Specification

_UNITS_OF_ROUNDING = 300  # of the objective's terms: what a certificate charges, and some room
_DIFFERENCE = 1e-6


class DualityGap:
    def __init__(self, specification: Specification) -> None:
        self.specification, self.d = specification, specification.prox_function
        self.has_conjugate = all(summand.has_conic_form for summand in specification.prox)

    @cached_property
    def _region(self) -> Region:
        return Region(self.specification.feasible)

    def _stand_in(self, x: Array) -> Form:
        """For a d with no conjugate, a quadratic with its gradient at x, and roughly its curvature.
        That changes nothing in whether x is optimal."""
        x = Domains(self.specification).within_bounds(x)
        gradient, step = self.d.slope_at(x), -_DIFFERENCE * np.where(np.abs(x) > TINY, x, -TINY)
        curvature = np.nan_to_num(np.abs((self.d.slope_at(x + step) - gradient) / step), posinf=0.0)
        known = curvature[curvature > 0]
        curvature = np.where(curvature > 0, curvature, known.min() if len(known) else 1.0)
        move = Form(algebra.diagonal(1.0, len(x)), {}, -x)
        bend = square(move).mapped(algebra.row_vector(curvature / 2))
        return bend + Form(algebra.row_vector(gradient), {}, np.zeros(1))

    def closes(self, s: Array, beta: float, weight: float, x: Array, tol: float) -> bool:
        """Whether the gap at x is no more than a relative error of `tol` in x would leave."""
        specification = self.specification
        d = joint_form(specification.prox) if self.has_conjugate else self._stand_in(x)
        forms = [d * beta, joint_form(specification.simple) * weight]
        try:
            lowered = Lowered(self._region, [each.shifted(-each.offset) for each in forms])
        except (NoProgram, UnexpectedInternals):
            return False
        program, point = lowered.with_cost(s).program, lowered.lift(x)
        pull, value = beta * np.nan_to_num(self.d.slope_at(x) * x), program.value(point)
        terms = np.abs(s) @ np.abs(x) + np.abs(pull).sum() + abs(value - s @ x)
        allowed = tol**2 * largest(pull) + _UNITS_OF_ROUNDING * EPS * terms
        is_finite = np.isfinite(value + allowed) and np.isfinite(program.c).all()
        if not (program.is_explicit and is_finite):
            return False
        return bool(abs(value - from_point(program, point, value - allowed).bound) <= allowed)

"""A subproblem solver made of a mirror map, and multipliers for the constraints it leaves out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cvxunify.arrays import EPS, Array, Numbers, all_finite
from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.trees import Constraint
from cvxunify.cvxpy_internals import kind
from cvxunify.errors import NoMinimiser
from cvxunify.kernels.mirror_map import MirrorMap, Stalled
from cvxunify.kernels.multipliers import Multipliers
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import LocalForm, Solution
from cvxunify.modeling.feasible_set import FeasibleSet, atom_domains
from cvxunify.modeling.summands import joint_form
from cvxunify.subproblem.closed.normal_form import Diagonal, NoClosedForm, NormalForm
from cvxunify.subproblem.closed.read_functions import read_simple, simple_atoms
from cvxunify.subproblem.closed.solver import ClosedForm, solved_blocks
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.derived.constraints import Couplings, SplittingReader
from cvxunify.subproblem.derived.dilated import treeplex_of
from cvxunify.subproblem.derived.maps import mirror_map
from cvxunify.subproblem.specification import Specification

Rescue: TypeAlias = Callable[[Array, float, float], Solution]

# Up to these, Newton's method on the multipliers is 3 to 10 times as fast as `kernels/dual/`, and
# has five more digits. Beyond them, first-order steps on the dual open better.
_MAX_PRODUCTS = 20  # rows, where the derivative is known only by a product for each
_MAX_DENSE_ROWS = 3000
_MAX_INEQUALITIES = 100
_LONGEST_BACKOFF = 256  # steps that go straight to the conic solver after repeated stalls


def derive(domains: Domains, rescue: Rescue, has_rescue: bool = True) -> Derived:
    """Raises `NoClosedForm`. `rescue` takes the steps at which Newton's method stalls; if all it
    can do is to raise an error, nothing is declined merely for being slow."""
    feasible = domains.beyond_barriers
    if domains.specification.prox_function.steep and not all(map(_is_affine, feasible.constraints)):
        lean = [*filter(_is_affine, feasible.constraints), *_curved_beyond_d(domains.specification)]
        if len(lean) < len(feasible.constraints):
            with suppress(NoClosedForm):  # a ball that is dom d helps a map of norms, and no other
                derived = _derived(domains, feasible, rescue, has_rescue)
                if not derived.couplings.balls:
                    return derived
            feasible = replace(feasible, constraints=lean)
    return _derived(domains, feasible, rescue, has_rescue)


def _is_affine(constraint: Constraint) -> bool:
    return all(arg.is_affine() for arg in constraint.args)


def _curved_beyond_d(specification: Specification) -> list[Constraint]:
    """Q's nonlinear constraints that dom d does not imply. `Domains` compares values at a few
    points, which may be infinite, so 0 ≤ the very argument of an atom is taken out first."""

    def signed(constraint: Constraint) -> int | None:
        low = constraint.args[0]
        is_sign = kind(constraint) == "inequality" and low.is_constant() and not np.any(low.value)
        return id(constraint.args[1]) if is_sign else None

    whole = specification.feasible
    own = [each for summand in specification.prox for each in atom_domains(summand.base)]
    edges = set(map(signed, own)) - {None}
    rest = replace(whole, constraints=[c for c in whole.constraints if signed(c) not in edges])
    beyond = Domains(replace(specification, feasible=rest)).beyond_prox_domain
    return [each for each in beyond if not _is_affine(each)]


def _derived(domains: Domains, feasible: FeasibleSet, rescue: Rescue, has_rescue: bool) -> Derived:
    specification = domains.specification
    normal, form = NormalForm.free(specification.size), joint_form(specification.prox)
    if not all(node.function.native for node in form.all_nodes()):
        raise NoClosedForm("the prox-function has an atom with no native rule")
    with np.errstate(all="ignore"):
        atoms = simple_atoms(normal, joint_form(specification.simple))
        reader = SplittingReader(normal, specification.compiler)
        reader.read(feasible)
        read_simple(normal, atoms)
        if (normal.lower > normal.upper).any():
            raise NoClosedForm("Q does not meet the domain of Ψ")
        derived = Derived(specification, form, normal, reader.couplings, rescue, has_rescue)
    if has_rescue and isinstance(derived.map, Multipliers):
        _check_effort(derived.couplings, derived.inner, normal.size)
    return derived


def _check_effort(couplings: Couplings, inner: MirrorMap, size: int) -> None:
    height = couplings.height
    inequalities = sum(int((least < most).sum()) for _, least, most in couplings.rows)
    dense = sum(
        len(least) for rows, least, _ in couplings.rows if rows.nnz > len(least) * size / 10
    )
    if (
        (height > _MAX_PRODUCTS and not inner.is_diagonal)
        or dense > _MAX_DENSE_ROWS
        or inequalities > _MAX_INEQUALITIES
    ):
        raise NoClosedForm(f"Q has {height} coupling rows")


class Derived:
    """Takes a step by the map, and by the conic solver if that stalls."""

    rests_at_zero, is_boxed, modulus = False, False, 0.0

    def __init__(
        self,
        specification: Specification,
        form: Form,
        normal: NormalForm,
        couplings: Couplings,
        rescue: Rescue,
        has_rescue: bool,
    ) -> None:
        self.specification, self.couplings = specification, couplings
        self._rescue, self._has_rescue = rescue, has_rescue
        self._tree = treeplex_of(form, normal, couplings)
        self.inner, self.normal = (
            (self._tree, normal) if self._tree else mirror_map(form, normal, couplings)
        )
        self.map: MirrorMap = self.inner
        if self.couplings.height and not self._tree:
            self.map = Multipliers(self.inner, self.couplings.assembled)
        self.rules, self.iterative = self.map.rules, self.map.iterative
        self.rescues = 0
        """How many steps have gone to the conic solver."""
        self._backoff, self._next_backoff = 0, 0

    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        if self._backoff > 0:
            self._backoff -= 1
        else:
            try:
                with np.errstate(all="ignore"):
                    z, mirror, _ = self.map.solve(slope * (-1 / prox), simple / prox)
            except Stalled:
                self._backoff = self._next_backoff * self._has_rescue
                self._next_backoff = min(2 * self._next_backoff + 1, _LONGEST_BACKOFF)
            else:
                if not all_finite(z):
                    raise NoMinimiser(
                        "The subproblem is unbounded below: d grows too slowly for this s."
                    )
                self._next_backoff = max(self._next_backoff - 1, 0)  # a stall costs many successes
                return Solution(z.copy() if self.iterative else z, mirror)  # the multipliers keep z
        self.rescues += 1
        solution = self._rescue(slope, prox, simple)
        self.map.start_near(solution.z)
        if self.inner.iterative and not self._backoff:  # all that it lacked may have been a start
            with suppress(Stalled), np.errstate(all="ignore"):
                return Solution(*self.map.solve(slope * (-1 / prox), simple / prox)[:2])
        return solution

    def simple_value(self, x: Array) -> float:
        return self.specification.simple_value(x)

    @cached_property
    def _relaxed(self) -> ClosedForm | None:
        """Ψ on the base of Q, with no regard to d."""
        size = self.normal.size
        normal = replace(self.normal, prox=Diagonal(np.zeros(size), np.ones(size)))
        with np.errstate(all="ignore"):
            lower, upper = self.couplings.implied_box(normal.lower, normal.upper)
            for each in (replace(normal, lower=lower, upper=upper), normal):
                try:
                    solved = solved_blocks(each)
                except NoClosedForm:
                    continue
                self._widths = np.maximum(np.abs(each.lower), np.abs(each.upper))
                whole = self.simple_value if self.specification.simple else None
                return ClosedForm(each.size, solved, each.simple.constant, whole)
        return None

    def minimum(self, slope: Array, slack: Array | None = None) -> float | None:
        """With coupling constraints, this is only a lower bound: the Lagrangian's minimum at the
        latest multipliers, which is tight if the latest step was mostly about this slope."""
        if self._tree is not None:
            return self._tree.minimum(slope) + self.normal.simple.constant
        relaxed = self._relaxed
        if relaxed is None:
            return None
        if not isinstance(self.map, Multipliers):
            return relaxed.minimum(slope, slack)
        last, coupling = self.map.last, self.map.coupling
        if last is None or not last.weight:
            return None
        u = last.point.u / last.weight
        least = relaxed.minimum(slope + coupling.transposed @ u)
        if least is None or not np.isfinite(least):
            return None
        highest, terms = coupling.support(u)
        reach = np.where(np.isfinite(self._widths), self._widths, 2 * np.abs(last.point.reply.z))
        terms += abs(least) + np.abs(slope) @ reach + np.abs(u) @ (coupling.magnitudes @ reach)
        return float(least - highest - (8 + np.count_nonzero(u) ** 0.5) * EPS * terms)

    def reach(self, slope: Array, anchor: Array) -> float:
        coupled = isinstance(self.map, Multipliers)
        return 1.0 if coupled or self._relaxed is None else self._relaxed.reach(slope, anchor)

    def local_form(self, x: Array, slope: Array) -> LocalForm | None:
        return None

    def with_metric(self, metric: Array) -> tuple[Derived, Numbers]:
        """d stays as it is: the conic solver, which may have to take a step, knows no other."""
        return self, 1.0

    def working_set(self, x: Array, slope: Array, least: int) -> tuple[Array, Derived]:
        return np.arange(len(x)), self

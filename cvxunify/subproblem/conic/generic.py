"""The generic path: any Q, Ψ, d and pieces that CVXPY accepts, compiled once."""

from contextlib import suppress
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array
from cvxunify.autodiff.program.cone_blocks import ConeBlock, ConeProgram, compile_block
from cvxunify.autodiff.program.rewriting import NoProgram
from cvxunify.autodiff.trees import Constraint, Expression, describe, substitute, walk
from cvxunify.cvxpy_internals import UnexpectedInternals, kind
from cvxunify.errors import EmptySet, ModelError, NoMinimiser, NotCompiled, SubproblemError
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Solution
from cvxunify.modeling.lower_models.pieces import AffineRows, ConicPiece
from cvxunify.modeling.summands import Summand
from cvxunify.solvers.equilibration import WELL_SCALED, is_well_scaled
from cvxunify.subproblem.conic.careful import Careful
from cvxunify.subproblem.conic.checked_solve import CheckedProgram, Optimum, Session, typical_size
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.conic.public_solve import PublicSolve
from cvxunify.subproblem.conic.solvers import ADAPTERS
from cvxunify.subproblem.specification import Specification

BlockCache = dict[tuple[object, ...], tuple[object, ConeBlock]]


def _entropies_relative_to(size: float, expression: Expression) -> Expression:
    args = {id(node): node.args[0] for node in walk([expression]) if kind(node) == "entr"}
    plain = {key: arg for key, arg in args.items() if arg.is_affine()}
    return substitute(
        expression, {key: -cp.rel_entr(v, size) - np.log(size) * v for key, v in plain.items()}
    )


class GenericSolver:
    """Takes the quick path if Q is well scaled, and else the careful one."""

    def __init__(
        self, specification: Specification, solver: str | None, cache: BlockCache | None = None
    ) -> None:
        """`cache` holds compiled blocks from earlier solves of the same problem."""
        self.specification, self._cache = specification, {} if cache is None else cache
        self.domains = Domains(specification)
        self._named, self.deadline = solver, np.inf
        self._public = solver is not None and solver not in ADAPTERS
        self._steps, self._bounds = Session(solver), Session(None)
        self._programs: dict[Session, CheckedProgram] = {}

    def set_deadline(self, deadline: float) -> None:
        self.deadline = self._steps.deadline = self._bounds.deadline = deadline

    def simple_value(self, x: Array) -> float:
        return self.specification.simple_value(x)

    def _block(
        self, summands: list[Summand], constraints: list[Constraint]
    ) -> tuple[float, ConeBlock]:
        """A block and its weight. A common factor stays outside, so that it can change for free."""
        for summand in summands:
            if not summand.has_conic_form:
                raise ModelError(
                    f"{describe(summand.base)} has no conic form in CVXPY, so it cannot stay in "
                    "the subproblem of a conic solver. Declare a term Smooth or Nonsmooth, and "
                    "state a prox-function in CVXPY."
                )
        unit = abs(summands[0].coefficient) if summands else 1.0
        terms = [(summand.coefficient / unit, summand.base) for summand in summands]
        key = (*((ratio, id(base)) for ratio, base in terms), *map(id, constraints))
        if key not in self._cache:
            objective: Expression = sum(ratio * cp.sum(base) for ratio, base in terms)
            block = compile_block(self.specification.compiler.layout, objective, constraints)
            self._cache[key] = (terms, constraints), block  # holding them keeps the ids their own
            for stale in list(self._cache)[:-8]:
                del self._cache[stale]
        return unit, self._cache[key][1]

    @cached_property
    def _prox(self) -> tuple[float, ConeBlock]:
        """Far from 1, an entropy is restated relative to the size of x, or its cones are too skewed
        for any solver."""
        prox, size = self.specification.prox, typical_size(self._set_for_steps.b) or 1.0
        if not 1 / WELL_SCALED < size < WELL_SCALED:
            prox = [
                Summand(s.coefficient, _entropies_relative_to(size, s.base), s.form) for s in prox
            ]
        return self._block(prox, [])

    @cached_property
    def _simple(self) -> tuple[float, ConeBlock]:
        return self._block(self.specification.simple, [])

    @cached_property
    def _set_for_steps(self) -> ConeBlock:
        return self._block([], self.domains.beyond_prox_domain)[1]

    @cached_property
    def _whole_set(self) -> ConeBlock:
        return self._block([], self.domains.all_constraints)[1]

    @cached_property
    def _by_public_route(self) -> PublicSolve:
        return PublicSolve(self.specification, self.domains, self._named)

    def _solve(
        self, session: Session, slope: Array, fixed: list[tuple[float, ConeBlock]], pieces: Pieces
    ) -> tuple[ConeProgram, Optimum, list[Array | None]]:
        conic = [(weight, piece) for weight, piece in pieces if isinstance(piece, ConicPiece)]
        of_pieces = [(weight, piece.block) for weight, piece in conic]
        weights, blocks = zip(*fixed, *of_pieces, strict=True)
        checked = self._programs.get(session)
        if checked is None or checked.program.blocks != list(blocks):
            repeated = session is self._steps and not pieces
            checked = CheckedProgram(ConeProgram(len(slope), blocks), session, repeated)
            self._programs[session] = checked
        optimum, rows = checked.solve(slope, weights), checked.program.rows[len(fixed) :]
        multipliers = [
            p.multiplier(optimum.y[own] / w) for (w, p), own in zip(conic, rows, strict=True)
        ]
        return checked.program, optimum, multipliers

    @cached_property
    def careful(self) -> Careful:
        return Careful(self.specification, self.domains)

    @cached_property
    def _is_well_scaled(self) -> bool:
        """Whether one scale serves all rows and columns of Q, as the quick path assumes."""
        block = self._set_for_steps
        return is_well_scaled(
            sparse.csr_array((block.A[2], block.A[:2]), (len(block.b), len(block.c)))
        )

    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        """Raises `EmptySet` only with a certificate."""
        step = slope, prox, simple, pieces
        if any(isinstance(piece, AffineRows) and piece.kept for _, piece in pieces):
            return self.careful.argmin(*step, self.deadline)  # which alone reads compiled forms
        try:
            if not self._public and not self._is_well_scaled:
                with suppress(NoProgram):
                    return self.careful.argmin(*step, self.deadline)
            return self._quickly(*step)
        except UnexpectedInternals:
            self._public = True
            return self.argmin(*step)
        except NotCompiled:
            self._is_well_scaled = False  # the careful path does its own compiling
            with suppress(NoProgram):
                return self.careful.argmin(*step, self.deadline)
            raise
        except SubproblemError as error:
            if isinstance(error, NoMinimiser) and not self.specification.prox_function.is_quadratic:
                raise  # d grows too slowly
            if not np.isfinite(slope).all() or not (self._public or self._is_well_scaled):
                raise
            report = str(error)
        try:
            return self.careful.argmin(*step, self.deadline)
        except EmptySet:
            raise
        except (SubproblemError, NoProgram, UnexpectedInternals):
            raise SubproblemError(report) from None

    def _quickly(self, slope: Array, prox: float, simple: float, pieces: Pieces) -> Solution:
        if self._public:
            z, pull, multipliers = self._by_public_route.argmin(slope, prox, simple, pieces)
            return Solution(*self.domains.settle(z, lambda: pull), multipliers)
        unit, prox_block = self._prox
        fixed = [(prox * unit, prox_block), (1.0, self._set_for_steps)]
        if simple and self.specification.simple:
            fixed.append((simple * self._simple[0], self._simple[1]))
        elif self.domains.of_simple:  # 0·Ψ still has Ψ's domain
            fixed.append(self._block([], self.domains.of_simple))
        program, optimum, multipliers = self._solve(self._steps, slope, fixed, pieces)

        def by_multiplier() -> Array:
            return unit * program.gradient_of_block(0, optimum.xi, optimum.y, prox * unit)

        return Solution(*self.domains.settle(optimum.xi[: len(slope)], by_multiplier), multipliers)

    def least_value(self, slope: Array) -> float:
        """min ⟨slope,x⟩ + Ψ(x) over Q, to the solver's accuracy."""
        try:
            if not self._public and not self._is_well_scaled:
                with suppress(NoProgram):
                    return self.careful.least_value(slope, self.deadline)
            return self._solve(self._bounds, slope, self._set_and_simple, ())[1].dual_value
        except UnexpectedInternals:
            return self._by_public_route.least_value(slope)
        except NoMinimiser:
            return -np.inf
        except (EmptySet, NotCompiled):
            return self.careful.least_value(slope, self.deadline)

    @cached_property
    def _set_and_simple(self) -> list[tuple[float, ConeBlock]]:
        return [(1.0, self._whole_set), *([self._simple] if self.specification.simple else [])]

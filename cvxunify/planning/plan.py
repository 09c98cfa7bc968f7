"""Puts a declaration, a method and a back end together into what the method runs on."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxunify.arrays import Array, compact
from cvxunify.autodiff.forms import Form, total
from cvxunify.autodiff.operators import Select
from cvxunify.autodiff.parts import Loss, parts_of
from cvxunify.autodiff.trees import Expression, freeze
from cvxunify.errors import ModelError
from cvxunify.functions.spectral import Spectral
from cvxunify.methods.geometry import DiagonalGeometry, Geometry
from cvxunify.methods.method import Method
from cvxunify.methods.objective import Objective, Part, Pieces
from cvxunify.methods.psi import checked_step_tol
from cvxunify.methods.setting import Centre, Setting, Solver, StepTolerance
from cvxunify.modeling import terms
from cvxunify.modeling.declaration import Declaration
from cvxunify.modeling.lower_models.maxima import MaxOfOracles
from cvxunify.modeling.summands import joint_form
from cvxunify.planning.interior import KeptInside, has_gradient, oracles_in
from cvxunify.planning.split import Splitter
from cvxunify.planning.start import NoInterior, StartFinder
from cvxunify.planning.statement import CompiledStatement
from cvxunify.solvers.smoothing import calibrate
from cvxunify.subproblem.choice import Backend, check_backend, closed_or_reason
from cvxunify.subproblem.conic.generic import BlockCache, GenericSolver
from cvxunify.subproblem.conic.named import checked_solver_name
from cvxunify.subproblem.given import Given
from cvxunify.subproblem.program.repair import Repair


@dataclass(frozen=True)
class Choices:
    method: Method
    backend: str = "auto"
    solver: str | None = None
    step_tol: StepTolerance = None

    def __post_init__(self) -> None:
        given = self.step_tol
        if not (given is None or callable(given) or (isinstance(given, str) and given == "auto")):
            checked_step_tol(given)


def _parts_of(forms: list[Form], size: int) -> tuple[list[Part], float]:
    """Of their sum, with its constant."""
    whole = total([Form.constant(0.0), *forms])
    return parts_of(whole, size), float(whole.offset[0])


class Plan:
    """Made afresh for each run, since smoothing and solvers keep state."""

    def __init__(
        self,
        declaration: Declaration,
        choices: Choices,
        blocks: BlockCache,
        all_simple: bool = False,
        obstacle: str | None = None,
    ) -> None:
        """An `obstacle` to closed-form steps may be known from a solve with other parameters."""
        self.declaration, self.choices, self.blocks = declaration, choices, blocks
        self.compiled, self.layout = declaration.compiled(), declaration.layout
        is_given = declaration.argmin is not None
        splitter = Splitter(self.compiled, choices.method.split, all_simple, is_given, obstacle)
        self.split = split = splitter.run()
        self.specification = splitter.specification(split.simple)
        parts, offset = self.compiled.compiler.memo(_parts_of, split.linearised, self.layout.size)
        self.objective = Objective(self.layout.size, parts + split.parts, offset)
        keeps_pieces = self.objective.has_pieces and not choices.method.linearises
        self._pieces = self._sample_pieces if keeps_pieces else None
        if obstacle:
            generic = GenericSolver(self.specification, None, blocks)
            self.backend = Backend(generic, None, obstacle, pieces=self._pieces)
        else:
            self.backend = self._given() or Backend.choose(
                self.specification,
                choices.backend,
                choices.solver,
                split.found,
                self._pieces,
                blocks,
            )
        self.may_choose_d = not declaration.chose_prox and declaration.argmin is None
        """Whether the user left d, and so the subproblem, to the library."""
        own_code = (terms.Oracle, terms.LowerModel)
        self.runs_user_code = any(isinstance(each.term, own_code) for each in self.compiled.terms)
        self.runs_user_code |= any(isinstance(part, MaxOfOracles) for part in split.parts)
        self._guards_code = declaration.chose_prox and self.specification.prox_function.steep
        self._guards_code &= self.runs_user_code or self.objective.sampled
        for oracle in oracles_in(split.parts) if self._guards_code else ():
            oracle.may_call = partial(has_gradient, self.specification.prox_function)

    def _sample_pieces(self) -> Pieces:
        return [(1.0, piece) for part in self.split.parts for piece in part.sample_pieces()]

    def _given(self) -> Given | None:
        if self.declaration.argmin is None:
            return None
        check_backend(self.choices.backend)
        if self.choices.backend == "generic":
            raise ModelError("backend='generic' would ignore `argmin`. Leave one of them out.")
        solver = checked_solver_name(self.choices.solver)
        generic = GenericSolver(self.specification, solver, self.blocks)
        return Given(generic, None, "it is your own `argmin`", self.declaration.argmin)

    @cached_property
    def geometry(self) -> Geometry:
        covers_all = len(self.declaration.geometric) == len(self.layout.variables)
        if covers_all and not self.declaration.chose_prox:
            return DiagonalGeometry()
        declared, function = self.declaration.prox_function, self.specification.prox_function
        sigma = declared.sigma_on_set(self._largest_on_set)
        diagonal = all(
            isinstance(p, Loss)
            and p.is_quadratic
            and isinstance(p.operator, Select)
            and not p.offset.any()
            for p in function.parts
        )
        if diagonal and not function.offset:
            metric = np.asarray(sum(part.strong_convexity() for part in function.parts))
            return DiagonalGeometry(compact(metric), sigma, declared.norm)
        return Geometry(function, sigma, declared.norm)

    def _largest_on_set(self, expression: Expression) -> float:
        form = self.compiled.compiler.form(freeze(expression))
        assert form.linear is not None
        bare, slope = replace(self.specification, simple=[]), -form.linear.adjoint(np.ones(1))
        closed = closed_or_reason(bare, euclidean=True)
        least = None if isinstance(closed, str) else closed.minimum(slope)
        least = GenericSolver(bare, None).least_value(slope) if least is None else least
        return float(form.offset[0] - least)

    @property
    def declared_constant(self) -> float | None:
        constants = self.split.constants
        if None in constants:
            return None
        return 0.0 if 0.0 in constants else sum(filter(None, constants))

    def _sources(self) -> list[Expression]:
        """Every expression of f whose domain a start has to respect."""
        found = [summand.base for each in self.compiled.terms for summand in each.summands]
        for each in self.compiled.terms:
            found += each.term.entries() if isinstance(each.term, terms.Max) else ()
        for saddle in self.split.saddles:
            found += [summand.base for summand in saddle.structure.g]
            found += saddle.structure.functions(self.layout)
        return found

    def _finder(self, backend: Backend) -> StartFinder:
        return StartFinder(backend, self.geometry, self.objective, self._sources)

    def check_start(self, x0: Array) -> None:
        self._finder(self.backend).given(x0)

    def quick_start(self, x0: Array | None, warm: Array | None = None) -> Centre | None:
        """None if it takes a search. Raises `EmptySet` if Q is empty."""
        finder = self._finder(self.backend)
        centre = None if warm is None else finder.near(warm)
        centre = centre or (finder.quick() if x0 is None else finder.given(x0))
        is_unchecked = centre and isinstance(self.backend, Given) and x0 is None
        if centre and is_unchecked and self.repair.residuals(centre.x) is None:
            return self._finder(Backend.choose(self.specification, "auto", None)).quick()
        return centre

    def searched_start(self) -> Centre:
        """Raises `NoInterior` if there is none."""
        backend = self.backend
        if isinstance(backend, Given):  # a wrong formula must not choose the start
            backend = Backend.choose(self.specification, "auto", None)
        return self._finder(backend).searched()

    def setting(self, x0: Array | None) -> Setting:
        return self.setting_at(self.quick_start(x0) or self.searched_start())

    def setting_at(self, centre: Centre) -> Setting:
        calibrate(self.objective, centre.x)

        def guarded(solver: Solver) -> Solver:
            if not self._guards_code:
                return solver
            nodes = joint_form(self.specification.prox).all_nodes()
            is_spectral = any(isinstance(node.function, Spectral) for node in nodes)
            return KeptInside(solver, self.specification.prox_function, centre.x, is_spectral)

        on_trust = self.runs_user_code or bool(self.statement.convexity.declared.any())
        return Setting(
            self.objective,
            self.geometry,
            guarded(self.backend.solver),
            centre,
            closed=None if self.backend.obstacle else self.backend.closed,
            L=self.declared_constant,
            known_L=sum(filter(None, self.split.constants)),
            modulus=lambda: self.statement.convexity.modulus,
            smooth=self.split.smooth,
            rests_on_users_word=on_trust,
            free_metric=self.may_choose_d,
            euclidean=lambda: (self._euclidean[0], guarded(self._euclidean[1])),
            step_tol=self.choices.step_tol if self.backend.dual else None,
        )

    @cached_property
    def _euclidean(self) -> tuple[Geometry, Solver]:
        specification = self.specification.with_euclidean_prox(self.declaration.geometric)
        choices = self.choices
        backend = Backend.choose(specification, choices.backend, choices.solver, None, self._pieces)
        backend.generic.set_deadline(self.backend.generic.deadline)
        return Geometry(specification.prox_function), backend.solver

    @cached_property
    def statement(self) -> CompiledStatement:
        region = self.backend.generic.careful.region
        return CompiledStatement(
            self.declaration, self.compiled, self.split, self.objective, region
        )

    @cached_property
    def repair(self) -> Repair:
        return Repair(self.statement.region)

    def with_all_simple(self) -> "Plan":
        """If Q only touches the domain of a plain expression, the subproblem takes all of it."""
        plan = Plan(self.declaration, self.choices, self.blocks, all_simple=True)
        plan.backend.generic.set_deadline(self.backend.generic.deadline)
        return plan

    def started(self, x0: Array | None) -> tuple["Plan", Setting]:
        try:
            return self, self.setting(x0)
        except NoInterior:
            if self.choices.method.split != "auto":
                raise
        return (plan := self.with_all_simple()), plan.setting(x0)

"""Picks the back end for a subproblem."""

from dataclasses import dataclass

from cvxunify.arrays import Array
from cvxunify.errors import ModelError
from cvxunify.methods.objective import Pieces
from cvxunify.methods.setting import Solution, Solver
from cvxunify.subproblem.closed.normal_form import NoClosedForm
from cvxunify.subproblem.closed.recognise import recognise
from cvxunify.subproblem.closed.solver import ClosedForm
from cvxunify.subproblem.conic.generic import BlockCache, GenericSolver, checked_solver_name
from cvxunify.subproblem.specification import Specification

BACKENDS = ("auto", "closed_form", "generic")


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ModelError(
            f"The backend {backend!r} is unknown. Use 'auto', 'closed_form' or 'generic'."
        )


def closed_or_reason(specification: Specification, euclidean: bool = False) -> ClosedForm | str:
    try:
        return recognise(specification, euclidean)
    except NoClosedForm as reason:
        return str(reason)


@dataclass
class Backend:
    """The generic solver costs nothing until it is used, and serves steps that have pieces."""

    generic: GenericSolver
    closed: ClosedForm | None
    obstacle: str | None
    """Why the steps are not all in closed form."""

    @staticmethod
    def choose(
        specification: Specification,
        backend: str,
        solver: str | None,
        found: ClosedForm | str | None = None,
        has_pieces: bool = False,
        cache: BlockCache | None = None,
    ) -> "Backend":
        """`found` is the outcome of recognition, if that has been tried."""
        check_backend(backend)
        generic = GenericSolver(specification, checked_solver_name(solver), cache)
        if backend == "generic":
            return Backend(generic, None, "backend='generic' was asked for")
        found = found or closed_or_reason(specification)
        closed, obstacle = (None, found) if isinstance(found, str) else (found, None)
        obstacle = obstacle or ("the lower model is not affine" if has_pieces else None)
        if obstacle and backend == "closed_form":
            raise ModelError(
                f"There is no closed form: {obstacle}. Use backend='auto' or 'generic'."
            )
        return Backend(generic, closed, obstacle)

    @property
    def name(self) -> str:
        return "generic" if self.obstacle else "closed_form"

    @property
    def solver(self) -> Solver:
        return self.generic if self.closed is None else self if self.obstacle else self.closed

    def argmin(self, slope: Array, prox: float, simple: float, pieces: Pieces = ()) -> Solution:
        return (self.generic if pieces else self.closed or self.generic).argmin(
            slope, prox, simple, pieces
        )

    def simple_value(self, x: Array) -> float:
        return self.generic.simple_value(x)

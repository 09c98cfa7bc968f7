"""The ways to an answer: what each needs, and how many seconds it is estimated to cost."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cvxunify.autodiff.forms import Form
from cvxunify.autodiff.program.assembly import entries_in
from cvxunify.functions.spectral import Eigenvalues, SingularValues, Spectral
from cvxunify.linalg.costs import DECOMPOSITION, ENTRY, FLOP, ROW
from cvxunify.methods.objective import Objective
from cvxunify.proof.program import Program
from cvxunify.solvers import admm, interior_point
from cvxunify.solvers.equilibration import Scaling, is_ordinary_program
from cvxunify.solvers.proposals import CONIC
from cvxunify.solvers.semidefinite import Semidefinite, suits_semidefinite
from cvxunify.subproblem.conic.selection import LARGE_MATRIX_CONE
from cvxunify.subproblem.program.plain import PlainSolve, is_within_reach

_EQUILIBRATING = 3.0  # times a route's estimate, where it has to find its units first
_SURER = 3.0  # times the estimate for ADMM, whose steps may be many more
_OVERRUN = 1.5  # times the estimate for the conic route
_TINY = 1500  # coefficients and rows, below which a compiled solver is done before NumPy has begun


@dataclass(frozen=True)
class Sizes:
    entries: float
    rows: float
    factor: float
    """Seconds for one factorisation of the normal equations."""
    orders: list[tuple[int, int]]
    """For each matrix that is decomposed: its order, and that of its cone."""

    @property
    def decomposing(self) -> float:
        return DECOMPOSITION * sum(order**3 + 3e4 for order, _ in self.orders)


def _by_conic_solver(sizes: Sizes) -> float:
    """Its factorisations use neither BLAS nor a band."""
    linear = 150 * ENTRY * sizes.entries + 60 * ROW * sizes.rows + 15 * sizes.factor
    cones = [cone for _, cone in sizes.orders]
    if max(cones, default=0) > LARGE_MATRIX_CONE:
        return 3 * linear + 1000 * (2 * DECOMPOSITION * sum(n**3 for n in cones) + linear / 100)
    return 2e-3 + 15 * (linear + FLOP * sum((n * n / 2) ** 3 for n in cones))


def _by_interior_point(sizes: Sizes) -> float:
    step = 8e-4 + 10 * ENTRY * sizes.entries + 20 * ROW * sizes.rows + sizes.factor
    return interior_point.TYPICAL_STEPS * step


def _admm_step(sizes: Sizes) -> float:
    linear = 6 * ENTRY * sizes.entries + 8 * ROW * sizes.rows + sizes.factor / 30
    return 2e-4 + linear + sizes.decomposing


def _by_admm(sizes: Sizes) -> float:
    """Without a matrix to decompose, it is the flat faces that make its steps many."""
    return admm.TYPICAL_STEPS * (1 if sizes.orders else 20) * _admm_step(sizes)


@dataclass(frozen=True)
class Route:
    name: str
    suits: Callable[[Program], bool]
    seconds: Callable[[Sizes], float]
    proposer: Any = None


ROUTES = (
    Route(CONIC, lambda program: True, _by_conic_solver),
    Route(
        interior_point.ROUTE,
        interior_point.suits_interior_point,
        _by_interior_point,
        interior_point.InteriorPoint,
    ),
    Route(admm.ROUTE, admm.suits_admm, _by_admm, admm.Admm),
)


def _orders(program: Program) -> list[tuple[int, int]]:
    orders = []
    for term in program.terms:
        if isinstance(function := term.function, Eigenvalues):
            orders += [(function.order, function.order * (2 - function.is_cone))] * term.count
        elif isinstance(function, SingularValues):
            orders += [(max(function.shape), sum(function.shape))] * term.count
    return orders


def _has_large_matrix(program: Program) -> bool:
    return any(cone >= LARGE_MATRIX_CONE / 2 for _, cone in _orders(program))


def _is_tiny(program: Program) -> bool:
    return program.A.nnz + len(program.b) < _TINY and not _has_large_matrix(program)


def ranked(units: Scaling, conic_only: bool) -> list[tuple[float, Route]]:
    """The cheapest first, as far as the conic route, which is the last to be tried."""
    tiny = _is_tiny(program := units.program)
    factor = 0.0 if tiny else units.equations.seconds
    sizes = Sizes(program.A.nnz, len(program.b), factor, _orders(program))
    usable = ROUTES[:1] if tiny or conic_only else [r for r in ROUTES if r.suits(program)]
    found = [(route.seconds(sizes), _limited(route, sizes)) for route in usable]
    found.sort(key=lambda pair: pair[0])
    return found[: 1 + [route.name for _, route in found].index(CONIC)]


def openings(
    program: Program, accuracy: float, rival: Callable[[], float]
) -> Iterator[tuple[float, str, PlainSolve | Semidefinite]]:
    """What needs no equilibration and is worth trying first, with its estimate and its name.
    `rival` gives the estimate for the best of the other routes."""
    if not is_within_reach(program):
        return
    plain, has_schur = PlainSolve(program, accuracy), suits_semidefinite(program)
    if _is_tiny(program) or plain.by_simplex:
        # On ordinary data the conic route opens in the same way.
        if plain.by_simplex or has_schur or not is_ordinary_program(program):
            yield plain.least_seconds, CONIC, plain
    elif not _has_large_matrix(program) and not has_schur:
        unfactorised = _by_interior_point(Sizes(program.A.nnz, len(program.b), 0.0, []))
        factor = 1 if is_ordinary_program(program) else _EQUILIBRATING
        # Ranking the others has a cost too.
        if plain.takes_less_than(factor * unfactorised) or plain.takes_less_than(factor * rival()):
            yield plain.seconds, CONIC, plain
    if has_schur and (own := Semidefinite(program)).seconds < _SURER * rival() + 0.1:
        yield own.seconds, interior_point.ROUTE, own


def _limited(route: Route, sizes: Sizes) -> Route:
    """ADMM may take any number of steps, so it gives way to what is sure to cost less."""
    if route.name != admm.ROUTE:
        return route
    steps = int(_OVERRUN * _by_conic_solver(sizes) / _admm_step(sizes))
    return replace(route, proposer=partial(route.proposer, affordable_steps=steps))


def rough_sizes(forms: Iterable[Form], width: int) -> Sizes:
    """Without making the program. Only dense blocks count towards its factorisation."""
    forms = list(forms)
    nodes = [node for form in forms for node in form.all_nodes()]
    maps = [f.linear for f in (*forms, *(arg for node in nodes for arg in node.args)) if f.linear]
    entries = [entries_in(operator) for operator in maps]
    factor = sum(
        FLOP * n * min(n / max(op.shape), *op.shape) for op, n in zip(maps, entries, strict=True)
    )
    orders = [round(n.args[0].size ** 0.5) for n in nodes if isinstance(n.function, Spectral)]
    rows = width + sum(op.shape[0] for op in maps)
    return Sizes(sum(entries), rows, factor, [(n, 2 * n) for n in orders])


def rough_seconds(sizes: Sizes) -> float:
    """For making the program, and for the route that is likely to be the cheapest."""
    own = _by_admm(sizes) if sizes.orders else _by_interior_point(sizes)
    return 3e-3 + 100 * ENTRY * sizes.entries + min(own, _by_conic_solver(sizes))


def step_seconds(objective: Objective, sizes: Sizes) -> float:
    """For a step in closed form."""
    return 1e-4 + ENTRY / 2 * sizes.entries + ROW * objective.lifted_size + sizes.decomposing

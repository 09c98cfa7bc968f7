"""`Problem`, which wires a declaration to a method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count
from time import perf_counter
from typing import Any

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Point
from cvxunify.errors import EmptySet, ModelError
from cvxunify.methods.gradient import ClassicalGradient
from cvxunify.methods.setting import DEFAULT_TOLERANCE, Setting, StepTolerance
from cvxunify.methods.step import Step
from cvxunify.modeling.declaration import Declaration, depth_limit
from cvxunify.options import AnyMethod, Options, resolve
from cvxunify.planning.explain import explain
from cvxunify.planning.plan import Choices, Plan
from cvxunify.planning.whole import whole_of
from cvxunify.process_state import quiet_arithmetic
from cvxunify.proof.tolerance import Tolerance
from cvxunify.result import Result, State
from cvxunify.run.attempts import guarded, state_of
from cvxunify.run.packing import Packed, packed
from cvxunify.run.parts import Parts, steps_of
from cvxunify.run.solving import Solve
from cvxunify.solvers.auto import Auto
from cvxunify.subproblem.conic.generic import BlockCache
from cvxunify.subproblem.conic.named import with_options


class Problem:
    """Minimise a convex f over the set Q that `constraints` and the variables' attributes describe.

    `objective` is a CVXPY expression, `cp.Minimize` or `cp.Maximize`, or a sum of terms such as
    `Smooth` and `Simple`. `prox_function` is d, by default ½‖x‖². Without `x0`, runs start at the
    minimiser of d. `argmin(s, beta, weight)` is your own formula for `Subproblem.argmin`, with
    which every step is then taken.
    """

    _obstacle: str | None = None
    """Why the last solve took no steps of its own. It holds for other parameters too, as a rule."""

    def __init__(
        self,
        objective: Any,
        constraints: Any = (),
        *,
        prox_function: Any = None,
        x0: Point = None,
        argmin: Callable[[Point, float, float], Point] | None = None,
    ) -> None:
        if argmin is not None and not callable(argmin):
            raise ModelError(
                "argmin must be a function argmin(s, beta, weight) that returns a point."
            )
        with depth_limit():
            self._declaration = declaration = Declaration(objective, constraints, prox_function)
            declaration.argmin = argmin
            self._x0 = None if x0 is None else declaration.layout.flatten(x0, "The start x0").copy()
            if not (declaration.has_parameters or self._packed):
                declaration.compiled()
        self._blocks: BlockCache = {}
        self._last_point: Array | None = None
        self.result: Result | None = None
        """The latest result, also after an interruption or an exception."""

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_packed"} | {"_blocks": {}}

    def __repr__(self) -> str:
        declaration = self._declaration
        sizes = f"{declaration.layout.size} entries, {len(declaration.constraints)} constraints"
        return f"Problem({sizes}, {self.result.status if self.result else 'not solved'})"

    def solve(
        self,
        method: AnyMethod = "auto",
        *,
        tol: float = DEFAULT_TOLERANCE,
        abs_tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        backend: str = "auto",
        solver: str | None = None,
        callback: Callable[[State], Any] | None = None,
        verbose: bool | str = False,
        warm_start: bool = False,
        radius: float | None = None,
        step_tol: StepTolerance = None,
        **unknown: Any,
    ) -> Result:
        """Run until the proven gap is at most max(tol·|value|, abs_tol), and set the variables.

        `method` is a name, a method object, or a generator function of `parts()`.
        `warm_start` starts from the previous solve's answer. `radius` is your promise that an
        optimum lies within that Euclidean distance of the start, which bounds an unbounded Q.
        `callback(state)` stops the run by returning True. `verbose` is True or "progress".
        `step_tol` is the duality gap that a step on the dual may leave: a number, a function of k,
        or "auto". Any other option goes to the `solver` that you name.
        """
        began = perf_counter()
        if unknown and solver is None:
            known = ", ".join(Problem.solve.__kwdefaults__ or ())
            raise ModelError(
                f"The option {next(iter(unknown))!r} is unknown. The options are {known}. "
                "An option of a conic solver needs `solver` to name it."
            )
        options = Options(Tolerance(tol, abs_tol, radius), max_iter, time_limit, callback, verbose)
        solver = with_options(solver, unknown) if solver and unknown else solver
        choices = Choices(resolve(method), backend, solver, step_tol)
        if callback is None and self._packed is not None:
            own = self._packed.problem
            try:
                own._run(choices, options, began, warm_start)
            finally:
                self.result = own.result and self._packed.unpacked(own.result)
        else:
            self._run(choices, options, began, warm_start)
        assert self.result is not None
        return self.result

    @cached_property
    def _packed(self) -> "Packed[Problem] | None":
        with depth_limit():
            return packed(self._declaration, Problem) if self._x0 is None else None

    def _run(self, choices: Choices, options: Options, began: float, warm_start: bool) -> None:
        is_default = isinstance(choices.method, Auto) and choices == Choices(choices.method)
        runs_to_end = options.max_iter is None and options.tolerance.asks_for_an_end
        obstacle = self._obstacle if is_default and runs_to_end else None
        with quiet_arithmetic():
            warm = self._last_point if warm_start else None
            with depth_limit():
                plan = Plan(self._declaration, choices, self._blocks, obstacle=obstacle)
                solve = Solve(plan, options, began, self._x0, warm)
            try:
                solve.drive()
            finally:
                if solve.has_begun:
                    self.result, self._last_point = solve.finish(), solve.best
                    self._obstacle = solve.run.attempts[0].obstacle if is_default else None

    def _follow(self, earlier: "Problem") -> None:
        """Start warm from the answer to the same problem with other data."""
        if earlier._declaration.layout.size == self._declaration.layout.size:
            self._last_point = earlier._last_point

    def iterate(
        self,
        method: AnyMethod = "auto",
        *,
        backend: str = "auto",
        solver: str | None = None,
        step_tol: StepTolerance = None,
    ) -> Iterator[State]:
        """The states for k = 0, 1, …, without end. The variables' values are left alone."""
        plan, _, steps = self._steps(method, backend, solver, step_tol)
        return (state_of(step, k, plan) for k, step in zip(count(), steps))

    def parts(self, *, backend: str = "auto", solver: str | None = None) -> Parts:
        """f, l_f, d and ξ, at today's values of the parameters, to write a method with."""
        plan, setting, _ = self._steps(ClassicalGradient(), backend, solver)
        return Parts(plan, setting)

    def _steps(
        self, method: AnyMethod, backend: str, solver: str | None, step_tol: StepTolerance = None
    ) -> tuple[Plan, Setting, Iterator[Step]]:
        choices = Choices(resolve(method), backend, solver, step_tol)
        with quiet_arithmetic(), depth_limit():
            try:
                plan, setting = Plan(self._declaration, choices, self._blocks).started(self._x0)
            except EmptySet:
                raise ModelError(
                    "Q is empty, so there is nothing to iterate on. Relax the constraints."
                ) from None
            setting = replace(setting, tracks_psi=True)
            return plan, setting, _quietly(guarded(steps_of(plan, setting)))

    def explain(self, method: AnyMethod = "auto", *, backend: str = "auto") -> str:
        """How f is split, which method, closed form and route apply, and why."""
        with quiet_arithmetic(), depth_limit():
            plan = Plan(self._declaration, Choices(resolve(method), backend), self._blocks)
            return explain(plan, whole_of(plan, Tolerance(DEFAULT_TOLERANCE, None)))


def _quietly(steps: Iterator[Step]) -> Iterator[Step]:
    """Trial points may overflow or leave a domain; the caller's own code should still be warned."""
    while True:
        with quiet_arithmetic():
            if (step := next(steps, None)) is None:
                return
        yield step


def require_problem(caller: str, problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ModelError(
            f"{caller} takes a cvxunify.Problem. For a cp.Problem p, pass "
            "cvxunify.Problem(p.objective, p.constraints)."
        )

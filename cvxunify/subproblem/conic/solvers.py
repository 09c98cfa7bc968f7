"""One thin adapter for each solver, which keeps its object and updates its data where it can.

Each solves min ½ξᵀPξ + ⟨c,ξ⟩ subject to b − Aξ ∈ cones, with a multiplier y in the dual cone.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxunify.arrays import SOLVER_TOLERANCE, Array
from cvxunify.autodiff.program.cone_blocks import Cones
from cvxunify.cvxpy_internals import scs_settings
from cvxunify.errors import EmptySet, ModelError, NoMinimiser, SubproblemError
from cvxunify.linalg.factorisations import root_matrix
from cvxunify.memo import FORGETFUL, Memo
from cvxunify.solvers.proposals import INFEASIBLE, SOLVED, UNBOUNDED
from cvxunify.subproblem.conic.interrupts import keeping_ctrl_c
from cvxunify.subproblem.conic.silence import silenced

_NO_TIME_LIMIT = 1e10
_FEASIBLE = 1e-9  # whatever the gap, so that a point is seldom refused for missing a row
_CERTAIN = 1e-9  # for a ray; at their defaults, solvers take a long thin set for an empty one


class Answer(NamedTuple):
    status: str
    xi: Array = np.zeros(0)
    y: Array = np.zeros(0)
    slack: Array = np.zeros(0)


class Adapter:
    """Calls one conic solver directly, and keeps its set-up between solves."""

    name: str
    talks = False
    """Whether it prints even when told not to."""
    takes_ctrl_c = False
    """Whether it swaps the process's handler for its own while it runs."""
    patience = 3
    """After this many failures in a row, other solvers are tried first."""

    def __init__(
        self,
        program: Any,
        tolerance: float = SOLVER_TOLERANCE,
        once: bool = False,
        options: Mapping[str, Any] | None = None,
        memo: Memo = FORGETFUL,
    ) -> None:
        """`program` has the matrix `A` and its `cones`. If it is solved only `once`, the solver may
        rearrange it and take its time. The user's `options` override the library's. Through
        the `memo`, the next solve of the problem may take its set-up over."""
        self.options, self.memo = dict(options or {}), FORGETFUL if options else memo
        self.program, self.tolerance, self.once = program, tolerance, once
        self._solver: Any = None
        self._found: Any = None
        self._matrices: tuple[Any, Array] | None = None

    @staticmethod
    def accepts(cones: Cones) -> bool:
        return True

    def solve(self, P: Any, c: Array, b: Array, seconds: float) -> Answer:
        """`P` and `b` are the same objects as before unless they have changed."""
        unchanged = self._matrices is not None and self._matrices[0] is P and self._matrices[1] is b
        self._matrices = P, b
        return self._solve(P, c, b, min(seconds, _NO_TIME_LIMIT), unchanged)

    def forget(self) -> None:
        self._matrices = self._found = None

    def _solve(self, P: Any, c: Array, b: Array, seconds: float, unchanged: bool) -> Answer:
        raise NotImplementedError


def _upper(P: Any) -> Any:
    return sparse.triu(P, format="csc") if P.nnz else P


class Clarabel(Adapter):
    name = "CLARABEL"
    step_fraction = 0.99
    refines_below = 500.0
    """With more exponential cones, refining its linear solves costs a third of a step, and adds no
    digit that the caller's check can see."""
    _is_set_up = False
    _STATUSES = {
        "PrimalInfeasible": INFEASIBLE,
        "DualInfeasible": UNBOUNDED,
        "MaxTime": "time limit",
    }

    def _solve(self, P: Any, c: Array, b: Array, seconds: float, unchanged: bool) -> Answer:
        if unchanged and seconds == _NO_TIME_LIMIT and self._solver.is_data_update_allowed():
            self._solver.update(q=c)
        elif not self._is_set_up:
            self._set_up(P, c, b, seconds)
        self._is_set_up = False
        found = self._solver.solve()
        if str(found.status) == "Solved":  # else its equilibration may not suit these data
            self._spare[:] = [(self._solver, self._data)]
        status = self._STATUSES.get(str(found.status).removeprefix("Almost"), str(found.status))
        # When it stops short, its last iterate is often good enough, which the caller checks.
        status = SOLVED if status.endswith("Solved") else status
        return Answer(status, np.array(found.x), np.array(found.z), np.array(found.s))

    def _set_up(self, P: Any, c: Array, b: Array, seconds: float) -> None:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, seconds
        settings.tol_gap_abs = settings.tol_gap_rel = self.tolerance / 10
        settings.tol_feas = min(self.tolerance, _FEASIBLE)
        settings.max_step_fraction = self.step_fraction
        settings.iterative_refinement_enable = (
            self.once or self.program.cones.exp < self.refines_below
        )
        settings.presolve_enable = False  # it bars updates, as the decomposition does
        settings.chordal_decomposition_enable = self.once
        for name, value in self.options.items():
            setattr(settings, name, value)
        upper, A = self.memo(_upper, P), self.program.A
        pattern = upper.indptr, upper.indices, A.indptr, A.indices, (self.program.cones,)
        self._spare: list[Any] = self.memo.recall(self.name, pattern, list)
        self._solver, earlier = self._spare.pop() if self._spare else (None, None)
        self._data = {"P": upper, "A": A}
        if earlier and self._solver.is_data_update_allowed():
            changed = {key: new.data for key, new in self._data.items() if new is not earlier[key]}
            self._solver.update(q=c, b=b, settings=settings, **changed)
        else:
            self._solver = clarabel.DefaultSolver(upper, c, A, b, self._cones(clarabel), settings)

    def factor_entries(self, P: Any, c: Array, b: Array, seconds: float) -> int:
        """By its symbolic factorisation, which the next solve of these data uses."""
        self._set_up(P, c, b, min(max(seconds, 0.0), _NO_TIME_LIMIT))
        self._is_set_up = True
        return int(self._solver.get_info().linsolver.nnzL)

    def _cones(self, clarabel: Any) -> list[Any]:
        cones = self.program.cones
        return [
            *([clarabel.ZeroConeT(cones.zero)] if cones.zero else []),
            *([clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []),
            *map(clarabel.SecondOrderConeT, cones.soc),
            *map(clarabel.PSDTriangleConeT, cones.psd),
            *(clarabel.ExponentialConeT() for _ in range(cones.exp)),
            *map(clarabel.PowerConeT, cones.power),
        ]


class CautiousClarabel(Clarabel):
    """Shorter steps keep it near the central path, and so rescue stalls in exponential cones."""

    name, step_fraction, refines_below = "CLARABEL (short steps)", 0.8, np.inf


class Osqp(Adapter):
    name, talks, takes_ctrl_c = "OSQP", True, True
    patience, max_iter = 1, 400  # about what an interior-point solve costs
    _STATUSES = {"solved": SOLVED, "primal infeasible": INFEASIBLE, "dual infeasible": UNBOUNDED}

    @staticmethod
    def accepts(cones: Cones) -> bool:
        return not any(cones.heights()[2:])

    def _solve(self, P: Any, c: Array, b: Array, seconds: float, unchanged: bool) -> Answer:
        import osqp

        program, equations = self.program, self.program.cones.zero
        if unchanged:
            self._solver.update(q=c)
        else:
            previous, self._solver = self._found, osqp.OSQP(algebra="builtin")
            lower = np.concatenate([b[:equations], np.full(len(b) - equations, -np.inf)])
            settings = {
                "verbose": False,
                "eps_abs": self.tolerance,
                "eps_rel": self.tolerance,
                "eps_prim_inf": _CERTAIN,
                "eps_dual_inf": _CERTAIN,
                "max_iter": self.max_iter * (25 if self.once else 1),
                "check_termination": 10,
                "adaptive_rho_interval": 50,  # the default is timed, and so not repeatable
            }
            upper = sparse.triu(P, format="csc")
            self._solver.setup(upper, c, program.A.copy(), lower, b, **settings | self.options)
            self._seconds = _NO_TIME_LIMIT
            if previous and previous.info.status == "solved":
                self._solver.warm_start(x=previous.x, y=previous.y)
        if seconds != self._seconds:
            self._solver.update_settings(time_limit=seconds)
            self._seconds = seconds
        self._found = found = self._solver.solve(raise_error=False)
        status = self._STATUSES.get(found.info.status, found.info.status)
        if status == "interrupted":  # it catches Ctrl-C itself
            raise KeyboardInterrupt
        if status != SOLVED:
            self._matrices = None  # its iterate is no place to start from
            return Answer(status)
        y, slack = found.y.copy(), np.maximum(b - program.A @ found.x, 0.0)
        slack[:equations] = 0
        np.maximum(y[equations:], 0.0, out=y[equations:])
        return Answer(status, found.x.copy(), y, slack)


class Scs(Adapter):
    name, talks, takes_ctrl_c = "SCS", True, True
    _STATUSES = {1: SOLVED, 2: SOLVED, -1: UNBOUNDED, -2: INFEASIBLE}

    def _solve(self, P: Any, c: Array, b: Array, seconds: float, unchanged: bool) -> Answer:
        import scs

        cones, order = self.program.cones, self._row_order()
        if not len(b):
            return Answer("needs a constraint")
        if unchanged and seconds == _NO_TIME_LIMIT:
            self._solver.update(c=c)
        else:
            data = {
                "P": sparse.triu(P, format="csc"),
                "A": self.program.A[order],
                "b": b[order],
                "c": c,
            }
            sizes = {"z": cones.zero, "l": cones.nonneg, "q": list(cones.soc), "s": list(cones.psd)}
            sizes |= {"ep": cones.exp, "p": list(cones.power)}
            settings = {
                "verbose": False,
                "eps_abs": 10 * self.tolerance,
                "eps_rel": 10 * self.tolerance,
                "eps_infeas": _CERTAIN,
                "max_iters": 20_000,
                "time_limit_secs": seconds if seconds < _NO_TIME_LIMIT else 0.0,
            }

            def set_up() -> Any:
                with silenced():
                    return scs.SCS(data, sizes, **scs_settings(settings | self.options))

            self._solver = keeping_ctrl_c(set_up)
        found = self._solver.solve(warm_start=True)
        if found["info"]["status_val"] == -5:  # it catches Ctrl-C itself
            raise KeyboardInterrupt
        status = self._STATUSES.get(found["info"]["status_val"], found["info"]["status"])
        self._matrices = self._matrices if status == SOLVED else None
        back = np.argsort(order)
        return Answer(status, found["x"].copy(), found["y"][back], found["s"][back])

    def _row_order(self) -> Array:
        """SCS lists a matrix's lower triangle by columns, where Clarabel lists the upper one."""
        cones = self.program.cones
        order, start = np.arange(self.program.A.shape[0]), sum(cones.heights()[:3])
        for size in cones.psd:
            row, column = np.triu_indices(size)
            order[start : start + len(row)] = start + column * (column + 1) // 2 + row
            start += len(row)
        return order


class Ecos(Adapter):
    """It has no quadratic objective, no reusable object and no time limit."""

    name, takes_ctrl_c = "ECOS", True
    _STATUSES = {0: SOLVED, 10: SOLVED, 1: INFEASIBLE, 2: UNBOUNDED}

    @staticmethod
    def accepts(cones: Cones) -> bool:
        return not (cones.psd or cones.power)

    def _solve(self, P: Any, c: Array, b: Array, seconds: float, unchanged: bool) -> Answer:
        if not unchanged:
            used = np.flatnonzero(P.diagonal())
            picked = sparse.eye(P.shape[0], format="csr")[used]
            own = sparse.csr_matrix(root_matrix(P[used][:, used])) @ picked if len(used) else picked
            self._root = own
        answer, centre, length = Answer(SOLVED), np.zeros(len(c)), 1.0
        # A quadratic put into a cone costs half the digits of the distance from its centre.
        for _ in range(3 if P.nnz else 1):
            again = self._solve_around(centre, length, c + P @ centre, b)
            if again.status != SOLVED:
                return answer if len(answer.xi) else again
            answer, centre, length = again, again.xi, length * 1e-2
        return answer

    def _solve_around(self, centre: Array, length: float, c: Array, b: Array) -> Answer:
        import ecos

        cones, root, width = self.program.cones, self._root, len(c)
        order = np.arange(len(b))
        first_exp = len(b) - 3 * cones.exp
        order[first_exp:] = order[first_exp:].reshape(-1, 3)[:, [0, 2, 1]].ravel()
        A = sparse.hstack([self.program.A[order], sparse.csr_matrix((len(b), 1))], format="csr")
        room = (b - self.program.A @ centre)[order] / length
        # With ξ = centre + length·δ: ½‖root·δ‖² ≤ t, as ‖(t − ½, root·δ)‖ ≤ t + ½.
        top = sparse.csr_matrix(([-1.0, -1.0], ([0, 1], [width, width])), shape=(2, width + 1))
        quadratic_cone = sparse.vstack(
            [top, sparse.hstack([root, sparse.csr_matrix((root.shape[0], 1))])]
        )
        cone_room = np.concatenate([[0.5, -0.5], np.zeros(root.shape[0])])
        G = sparse.vstack([A[cones.zero : first_exp], quadratic_cone, A[first_exp:]], format="csc")
        h = np.concatenate([room[cones.zero : first_exp], cone_room, room[first_exp:]])
        sizes = {"l": cones.nonneg, "q": [*cones.soc, len(cone_room)], "e": cones.exp}
        equations = (A[: cones.zero].tocsc(), room[: cones.zero]) if A[: cones.zero].nnz else ()
        tolerances = dict.fromkeys(("abstol", "reltol", "feastol"), self.tolerance)
        settings = {"verbose": False, **tolerances, **self.options}
        found = ecos.solve(np.append(c / length, 1.0), G, h, sizes, *equations, **settings)
        if found["info"]["exitFlag"] == -4:  # it catches Ctrl-C itself
            raise KeyboardInterrupt
        status = self._STATUSES.get(found["info"]["exitFlag"], found["info"]["infostring"])
        own = np.delete(np.arange(len(h)), first_exp - cones.zero + np.arange(len(cone_room)))
        y = np.concatenate([found["y"] if equations else np.zeros(cones.zero), found["z"][own]])
        slack = np.concatenate([np.zeros(cones.zero), found["s"][own]])
        return Answer(
            status, centre + length * found["x"][:-1], length * y[order], length * slack[order]
        )


class Highs(Adapter):
    """The simplex method, for linear programs. Its vertices settle what is degenerate."""

    name = "HIGHS"
    accepts = staticmethod(Osqp.accepts)
    _STATUSES = {"kOptimal": SOLVED, "kInfeasible": INFEASIBLE, "kUnbounded": UNBOUNDED}

    def _solve(self, P: Any, c: Array, b: Array, seconds: float, unchanged: bool) -> Answer:
        import highspy

        solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        settings = {
            "output_flag": False,
            "time_limit": seconds,
            "primal_feasibility_tolerance": _FEASIBLE,
            "dual_feasibility_tolerance": _FEASIBLE,
            "simplex_iteration_limit": 100 + 3 * (len(b) + len(c)),
        }
        for name, value in settings.items():
            solver.setOptionValue(name, value)
        # An inequality in one entry is a bound, which the simplex method handles without a row.
        A, is_equation = self.program.A.tocsr(), np.arange(len(b)) < self.program.cones.zero
        A.eliminate_zeros()
        is_bound = (np.diff(A.indptr) == 1) & ~is_equation
        single, rows, ends = A[is_bound], A[~is_bound], np.full((2, len(c)), np.inf)
        places, limits = (1 * (single.data > 0), single.indices), b[is_bound] / np.abs(single.data)
        np.minimum.at(ends, places, limits)
        sides = np.where(is_equation, b, -np.inf)[~is_bound], b[~is_bound]
        form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
        matrix = rows.indptr, rows.indices, rows.data, np.zeros(len(c), np.int32)
        solver.passModel(
            len(c), rows.shape[0], rows.nnz, *form, c, -ends[0], ends[1], *sides, *matrix
        )
        solver.run()

        def multipliers(of_rows: Any, cost: Array) -> Array:
            y, sources = np.zeros(len(b)), np.full(ends.shape, -1)
            y[~is_bound] = -np.array(of_rows)
            binding = np.flatnonzero(limits == ends[places])
            sources[places[0][binding], places[1][binding]] = binding
            own = sources[sources >= 0]
            left = -(cost + y @ A)[single.indices[own]] / single.data[own]
            y[np.flatnonzero(is_bound)[own]] = np.maximum(left, 0.0)
            return y

        status = self._STATUSES.get(name := solver.getModelStatus().name, name)
        if status == SOLVED:
            found = solver.getSolution()
            xi = np.array(found.col_value)
            return Answer(SOLVED, xi, multipliers(found.row_dual, c), b - A @ xi)
        if status == INFEASIBLE:
            _, has_ray, ray = solver.getDualRay()
            return Answer(status, y=multipliers(ray, 0 * c) if has_ray else 0 * b)
        if status == UNBOUNDED and (ray := solver.getPrimalRay())[1]:
            return Answer(status, np.array(ray[2]))
        return Answer(name)


ADAPTERS: dict[str, type[Adapter]] = {each.name: each for each in (Clarabel, Osqp, Scs, Ecos)}


def no_solver_could(tried: dict[str, str], verdict: str) -> SubproblemError:
    """A verdict is only the solver's word. The caller has to prove it before it counts."""
    error = {INFEASIBLE: EmptySet, UNBOUNDED: NoMinimiser}.get(verdict, SubproblemError)
    report = "; ".join(f"{name}: {status}" for name, status in tried.items())
    return error(
        f"No solver could minimise the subproblem ({report}). Rescaling the data may help."
    )


def unsuited(name: str) -> ModelError:
    return ModelError(
        f"{name} cannot handle this subproblem's cones. Leave `solver` out, or name CLARABEL."
    )

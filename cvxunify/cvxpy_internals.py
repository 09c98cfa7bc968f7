"""Every use of CVXPY's non-public parts, so that a new CVXPY release is checked in one place."""

from collections import defaultdict
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom as AffineAtom
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap, psd_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from scipy import sparse

from cvxunify.arrays import SOLVER_TOLERANCE, Array
from cvxunify.process_state import without_warnings

__all__ = ["AffineAtom", "Atom", "Complex2Real", "Dgp2Dcp"]

TIGHT_CLARABEL = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SOLVER_TOLERANCE)


class UnexpectedInternals(Exception):
    """CVXPY's compiled form is not laid out as this module expects."""


class Named(Wrap):  # type: ignore[misc]
    """Its argument under another `name`, which a rewritten copy does not keep."""

    def copy(self, args: Any = None, id_objects: Any = None) -> Any:
        return self if args is None else args[0]


class Complex2Real(complex2real.Complex2Real):  # type: ignore[misc]
    """CVXPY's own takes a sum of squares apart entry by entry, and nests the moduli inside every
    norm, even of a real vector. Here both stay functions of an affine map."""

    def canonicalize_expr(self, expr: Any, real: Any, imaginary: Any, *rest: Any) -> Any:
        name = kind(expr)
        if name in ("norm1", "norm_inf", "pnorm") and imaginary[0] is None:
            return with_args(expr, real), None
        is_euclidean = name == "quad_over_lin" or (name == "pnorm" and expr.p == 2)
        if is_euclidean and expr.shape == () and imaginary[0] is not None:
            parts = [each for each in (real[0], imaginary[0]) if each is not None]
            both = cp.hstack([cp.vec(each, order="F") for each in parts])
            return cp.norm(both) if name == "pnorm" else cp.quad_over_lin(both, real[1]), None
        return super().canonicalize_expr(expr, real, imaginary, *rest)


def kind(node: Any) -> str:
    """The name under which an atom or a constraint is looked up in the library's tables."""
    cls: type = type(node)
    return _kind_of(cls)


@cache
def _kind_of(cls: type) -> str:
    if not cls.__module__.startswith("cvxpy."):
        if issubclass(cls, Named):
            return "named"
        return f"{cls.__module__}.{cls.__name__.lower()}"
    return cls.__name__.removesuffix("Approx").removesuffix("Atom").lower()


def is_opaque(node: Any) -> bool:
    """Whether a node hides variables or a whole problem outside its `args`."""
    return kind(node) in ("perspective", "suppfunc", "partialproblem", "indicator")


def has_true_value(node: Any) -> bool:
    """An opaque node's would be a conic solver's. CVXPY 1.8 evaluates the quantum relative
    entropy as if X had a trace of 1, which shows in its value at two equal matrices."""
    if kind(node) == "quantum_rel_entr":
        return bool(np.isclose(node.numeric([2 * np.eye(2)] * 2), 0.0))
    return not is_opaque(node)


def has_conic_form(atom: Any) -> bool:
    return is_opaque(atom) or type(atom) in CANON_METHODS


def with_args(node: Any, args: list[Any]) -> Any:
    if kind(node) in ("norm1", "norm_inf"):  # their own copy() forgets keepdims
        return type(node)(args[0], axis=node.axis, keepdims=node.keepdims)
    return node.copy(args)


def with_traits_of(variable: Any, stand_in: Any) -> Any:
    """Let DCP analysis see a variable's sign and symmetry on an expression that replaces it."""
    traits = variable.attributes
    if traits["PSD"] or traits["NSD"]:
        if variable.ndim != 2:
            return stand_in
        return psd_wrap(stand_in) if traits["PSD"] else -psd_wrap(-stand_in)  # 1.8 has no nsd_wrap
    if (traits["symmetric"] or traits["diag"]) and variable.ndim == 2:
        stand_in = symmetric_wrap(stand_in)
    if variable.is_nonneg():
        return nonneg_wrap(stand_in)
    return nonpos_wrap(stand_in) if variable.is_nonpos() else stand_in


def reserve_ids(variables: list[Any]) -> None:
    """Unpickled variables keep the ids of another process, which new ones here must not repeat."""
    if (top := max((variable.id for variable in variables), default=0)) >= ID_COUNTER.count:
        ID_COUNTER.count = top + 1


def store_value(variable: Any, value: Array | None) -> None:
    """Set `.value` as a solve does, without the setter's projection and tolerance check."""
    if value is not None and variable.attributes["diag"]:
        variable.save_value(sparse.diags_array(np.diag(value)))
    else:
        variable.save_value(value)


def sparsity_pattern(variable: Any) -> Array:
    allowed = np.zeros(variable.shape, dtype=bool)
    allowed[variable.sparse_idx] = True
    return allowed


def geo_mean_weights(atom: Any) -> Array:
    """The exponent of each reduced entry, in column-major order."""
    weights = np.array([float(w) for w in atom.w])
    kept = getattr(atom, "_keep", np.ones(len(weights), dtype=bool))
    full = np.zeros(len(kept))
    full[kept] = weights
    return full


def atom_gradients(atom: Any, values: list[Any]) -> list[Any]:
    """CVXPY's own transposed Jacobians, in column-major order, without setting any `.value`."""
    return list(atom._grad(values))


def own_domain(node: Any) -> list[Any]:
    """An atom's domain, without those of its arguments."""
    return list(node._domain()) if isinstance(node, Atom) and not is_opaque(node) else []


def variable_columns(data: dict[str, Any]) -> dict[int, int]:
    """Where each variable starts, by id, in the vector of a compiled cone program."""
    try:
        return dict(data[cp.settings.PARAM_PROB].var_id_to_col)
    except (KeyError, AttributeError, TypeError) as error:
        raise UnexpectedInternals from error


def objective_offset(inverse_data: list[Any]) -> float:
    try:
        return float(inverse_data[-1][cp.settings.OFFSET])
    except (KeyError, IndexError, TypeError) as error:
        raise UnexpectedInternals from error


def scs_settings(options: dict[str, Any]) -> dict[str, Any]:
    """CVXPY accepts spellings, such as `eps`, that SCS itself has dropped."""
    return dict(SCS.parse_solver_options(options))


def hidden_problem(node: Any) -> tuple[Any, list[Any]] | None:
    """The objective and the constraints that an indicator or a partial optimum stands for."""
    if kind(node) == "indicator":
        return cp.Constant(0.0), list(node.args)
    if kind(node) == "partialproblem":
        return node.args[0].objective.expr, list(node.args[0].constraints)
    return None


def solution_of(variables: list[Any], constraints: list[Any], status: str, value: float) -> Any:
    """What the variables and the constraints now hold, as CVXPY's reductions pass it on."""
    primal = {v.id: _held(v) for v in variables if v._value is not None}
    dual = {c.id: _packed_dual(c) for c in constraints if c.dual_variables[0].value is not None}
    return Solution(status, value, primal, dual, {})


def _held(variable: Any) -> Any:
    with without_warnings():  # of reading a sparse variable as a dense one
        return variable.value


def _packed_dual(constraint: Any) -> Any:
    """A cone's dual values in the one array that its `save_dual_value` takes apart."""
    name, parts = kind(constraint), constraint.dual_value
    if name in ("soc", "powconend"):
        heights, vectors = parts if name == "soc" else parts[::-1]
        rows = np.atleast_2d(vectors if constraint.axis else np.transpose(vectors))
        rows, heights = rows.reshape(np.size(heights), -1), np.ravel(heights)
        if name == "soc":
            return np.column_stack([heights, rows]).ravel()
        return np.vstack([rows.T, heights])
    if name == "rsoc":
        rows = parts[2] if constraint.axis else np.transpose(parts[2])
        return [np.ravel(parts[0]), np.ravel(parts[1]), np.reshape(rows, (np.size(parts[0]), -1))]
    if name in ("expcone", "powcone3d"):
        columns = np.array([np.ravel(part, order="F") for part in parts])
        return columns.T.ravel() if name == "expcone" else columns
    return parts


def imaginary_ids(inverse: Any) -> dict[int, int]:
    """From the id of each complex constraint, which its real part keeps, to that of the other."""
    return dict(inverse.real2imag)


def inverted(reduction: Any, inverse: Any, solution: Any, source: Any) -> Any:
    """A solution of `source`, from one of the problem that the reduction made of it."""
    if not isinstance(reduction, Complex2Real):
        return reduction.invert(solution, inverse)
    # It expects every number: also a part of a variable that nothing uses, and unknown duals.
    if not solution.primal_vars:
        return Solution(solution.status, solution.opt_val, {}, {}, {})
    for variable in source.variables():
        solution.primal_vars.setdefault(variable.id, np.zeros(variable.shape))
    duals = solution.dual_vars = defaultdict(lambda: np.nan, solution.dual_vars)
    for constraint in source.constraints:
        if kind(constraint) == "psd" and constraint.is_complex():
            duals[constraint.id] = _as_complex_blocks(duals[constraint.id], constraint.shape[-1])
    found = reduction.invert(solution, inverse)
    found.dual_vars = {i: y for i, y in found.dual_vars.items() if not np.isnan(y).any()}
    return found


def _as_complex_blocks(dual: Any, order: int) -> Any:
    """The equivalent multiplier [[A, −B], [B, A]], of which CVXPY reads only the left half."""
    turn = np.kron([[0, -1], [1, 0]], np.eye(order))
    dual = np.broadcast_to(dual, turn.shape) if np.ndim(dual) == 0 else dual
    return np.asarray(dual + turn @ dual @ turn.T) / 2


def store_solution(variables: list[Any], constraints: list[Any], solution: Any) -> None:
    for variable in variables:
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in constraints:
        if constraint.id in solution.dual_vars:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
        else:
            store_duals(constraint, None)


def store_outcome(
    problem: Any, solution: Any, setup_time: float, solve_time: float, steps: int, details: Any
) -> None:
    """Set what a CVXPY problem says of its last solve; its variables already hold their values."""
    names = cp.settings
    solution.attr = {
        names.SETUP_TIME: setup_time,
        names.SOLVE_TIME: solve_time,
        names.NUM_ITERS: steps,
        names.EXTRA_STATS: details,
    }
    problem._status, problem._value, problem._solution = solution.status, solution.opt_val, solution
    problem._compilation_time, problem._solve_time = setup_time, solve_time
    problem._solver_stats = SolverStats.from_dict(solution.attr, "CVXUNIFY")


def store_duals(constraint: Any, values: list[Any] | None) -> None:
    """With None, those of an earlier solve are cleared, since they would mislead."""
    for i, dual in enumerate(constraint.dual_variables):
        dual.save_value(None if values is None else values[i])

"""Every use of CVXPY's non-public parts, so that a new CVXPY release is checked in one place."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom as AffineAtom
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, nsd_wrap, psd_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from scipy import sparse

from cvxunify.arrays import SOLVER_TOLERANCE, Array

__all__ = ["AffineAtom", "Atom"]

TIGHT_CLARABEL = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SOLVER_TOLERANCE)


class UnexpectedInternals(Exception):
    """CVXPY's compiled form is not laid out as this module expects."""


def kind(node: Any) -> str:
    """The name under which an atom or a constraint is looked up in the library's tables."""
    cls = type(node)
    name = cls.__name__.removesuffix("Approx").lower()
    return name if cls.__module__.startswith("cvxpy.") else f"{cls.__module__}.{name}"


def is_opaque(node: Any) -> bool:
    """Whether a node hides variables or a whole problem outside its `args`."""
    return kind(node) in ("perspective", "suppfuncatom", "partialproblem", "indicator")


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
        return (
            (psd_wrap if traits["PSD"] else nsd_wrap)(stand_in) if variable.ndim == 2 else stand_in
        )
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


def store_outcome(problem: Any, status: str, value: float) -> None:
    """Set a CVXPY problem's status and value; its variables already hold theirs."""
    problem._status, problem._value = status, value
    primal = {v.id: v._value for v in problem.variables() if v._value is not None}
    dual = {
        c.id: c.dual_value for c in problem.constraints if c.dual_variables[0].value is not None
    }
    problem._solution = Solution(status, value, primal, dual, {})


def store_duals(constraint: Any, values: list[Any] | None) -> None:
    """With None, those of an earlier solve are cleared, since they would mislead."""
    for i, dual in enumerate(constraint.dual_variables):
        dual.save_value(None if values is None else values[i])

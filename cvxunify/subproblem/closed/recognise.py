"""From (d, Q, Ψ) to a closed-form solver, or to the reason why there is none."""

import numpy as np

from cvxunify.arrays import Numbers
from cvxunify.modeling.summands import joint_form
from cvxunify.subproblem.closed import matrix_rules, mirror_rules  # noqa: F401  (for their rules)
from cvxunify.subproblem.closed.normal_form import NormalForm
from cvxunify.subproblem.closed.read_constraints import ConstraintReader
from cvxunify.subproblem.closed.read_functions import read_prox_function, read_simple, simple_atoms
from cvxunify.subproblem.closed.solver import ClosedForm, solved_blocks
from cvxunify.subproblem.specification import Specification


def recognise(
    specification: Specification, euclidean: bool = False, added_curvature: Numbers = None
) -> ClosedForm:
    """Raises `NoClosedForm`. With `euclidean`, ½‖x‖² stands in for d, and Ψ may gain the term
    ½Σ added_curvature_i x_i²."""
    normal = NormalForm.free(specification.size)
    with np.errstate(all="ignore"):
        atoms = simple_atoms(normal, joint_form(specification.simple))
        if euclidean:
            normal.prox.curvature += 1
        else:
            read_prox_function(normal, joint_form(specification.prox))
        ConstraintReader(normal, specification.compiler).read(specification.feasible)
        read_simple(normal, atoms)
        if added_curvature is not None:
            normal.simple.curvature += added_curvature
        solved = solved_blocks(normal)
    as_declared = specification.simple and added_curvature is None
    whole = specification.simple_function.at if as_declared else None
    return ClosedForm(normal.size, solved, normal.simple.constant, whole)

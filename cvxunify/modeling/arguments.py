"""Checks on what a user passes."""

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.autodiff.trees import Constraint, Expression, describe
from cvxunify.errors import ModelError


def as_expression(value: Any, what: str, scalar: bool = True) -> Expression:
    if isinstance(value, Real | np.ndarray):
        value = cp.Constant(value)
    if not isinstance(value, cp.Expression):
        raise ModelError(f"{what} must be a CVXPY expression, not {type(value).__name__}.")
    if scalar and value.size != 1:
        raise ModelError(
            f"{what} must be a scalar, but {describe(value)} has shape {value.shape}. "
            "Reduce it, for example with cp.sum."
        )
    return value


def check_constant(name: str, value: Any, may_be_zero: bool = False) -> None:
    if value is None and not may_be_zero:
        return
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or not (value or may_be_zero):
        kind = "non-negative" if may_be_zero else "positive"
        raise ModelError(f"{name} must be a finite, {kind} number, not {value!r}.")


def as_constraints(constraints: Any) -> list[Constraint]:
    given = [constraints] if isinstance(constraints, cp.Constraint) else constraints or ()
    kept = []
    for constraint in given:
        if isinstance(constraint, bool | np.bool_):  # CVXPY accepts these too
            constraint = cp.Constant(0) <= cp.Constant(0 if constraint else -1)
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"Constraints must be CVXPY constraints such as x >= 0, but one is of type "
                f"{type(constraint).__name__}. Pass them in one flat list."
            )
        kept.append(constraint)
    return kept

"""Naming a constraint that binds through numbers which may be mere rounding.

sin(πn) @ x == 0 was meant to say nothing, but in its own units it is a row like any other. It is
solved as written, and its dual value gives it away.
"""

from math import isfinite

from cvxunify.arrays import largest
from cvxunify.autodiff.trees import Constraint, describe

TINY_NUMBERS = (
    "has a huge dual value, so it acts through tiny numbers. cvxunify counts them in full, unlike "
    "a conic solver. If they are rounding, set them to 0."
)
_HUGE_MULTIPLIER = 1e12  # beside the value, or 1: that of a row whose coefficients are near ε


def tiny_row_note(constraints: list[Constraint], value: float) -> str:
    """From the dual values as they stand. Empty if there is no such constraint."""
    huge = _HUGE_MULTIPLIER * (max(abs(value), 1.0) if isfinite(value) else 1.0)
    for constraint in constraints:
        duals = (dual.value for dual in constraint.dual_variables)
        if any(dual is not None and largest(dual) > huge for dual in duals):
            return f"{describe(constraint)} {TINY_NUMBERS}"
    return ""

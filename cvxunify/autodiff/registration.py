"""Gives a function that CVXPY does not have an atom, which this package alone can solve with."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from cvxunify.autodiff.algebra import row_vector
from cvxunify.autodiff.forms import Form, apply_function
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import Atom
from cvxunify.errors import ModelError, NotCompiled
from cvxunify.functions.base import Function
from cvxunify.functions.separable import Scalar, Separable


def register_function(own: Function | Scalar) -> Callable[[Expression], Expression]:
    """What applies it to all entries of an affine expression. A `Scalar` is summed over them."""
    function = Separable(own) if isinstance(own, Scalar) else own
    if not isinstance(function, Function) or not getattr(function, "name", ""):
        raise ModelError("register_function takes an instance of Scalar or Function with a `name`.")
    required = ("value", "slope" if isinstance(own, Scalar) else "subgradient")
    if missing := [method for method in required if not own.can(method)]:
        raise ModelError(f"{function.name} has no method `{missing[0]}`. Define it.")
    if not isinstance(own, Hashable):
        raise ModelError(f"{function.name} cannot be hashed. Declare its dataclass frozen=True.")
    return lambda argument: FunctionAtom(argument, function)


class FunctionAtom(Atom):  # type: ignore[misc]
    """A `Function` as CVXPY sees it: convex, of unknown sign, and not monotone."""

    def __init__(self, x: Expression, function: Function) -> None:
        self._function = function
        super().__init__(x)
        own: Any = function.curve or function
        with np.errstate(all="ignore"):
            shape = np.shape(own.value(rows := np.ones((2, self.args[0].size))))
        if shape != (wanted := rows.shape if function.curve else (2,)):
            raise ModelError(
                f"For an array of shape {rows.shape}, the `value` of {function.name} has the shape "
                f"{shape}. Return {wanted}: a Scalar acts on each entry, a Function on each row."
            )

    @property
    def function(self) -> Function:
        return self._function

    def compiled(self, arg: Form) -> Form:
        if not isinstance(function := self.function, Separable):
            return apply_function(function, 1, arg)
        return apply_function(function, arg.size, arg).mapped(row_vector(np.ones(arg.size)))

    def numeric(self, values: list[Any]) -> Any:
        return float(self.function.value(np.reshape(values[0], (1, -1)).astype(float))[0])

    def name(self) -> str:
        return f"{self.function.name}({self.args[0].name()})"

    def get_data(self) -> list[Any]:
        return [self._function]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self, idx: int = 0) -> bool:
        return False

    is_incr = is_decr = is_atom_concave

    def graph_implementation(self, *args: Any) -> Any:
        raise NotCompiled(
            f"A conic solver is needed here, and for that {self.function.name} needs `cones` and "
            "a conjugate. See 'Adding a function' in the manual."
        )

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None]

    def _domain(self) -> list[Any]:
        kept = np.arange(self.args[0].size)[self.function.positive]
        return [self.args[0].flatten(order="C")[kept] >= 0] if len(kept) else []

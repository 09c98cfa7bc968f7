"""Gives a function that CVXPY does not have an atom, which this package alone can solve with."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from cvxunify.autodiff.algebra import row_vector
from cvxunify.autodiff.forms import Form, apply_function
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import Atom
from cvxunify.errors import ModelError, NotCompiled
from cvxunify.functions.base import Function
from cvxunify.functions.separable import Scalar, Separable

# What the catalogue's rules match, beside the names of the package's own classes.
_FEATURES = (
    *("abs", "hinge", "norm1", "linear", "quadratic", "total variation", "group norms"),
    *("increasing", "decreasing", "symmetric", "psd", "second-order cone", "squared pnorm"),
)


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
    if function.name in {*_FEATURES, *_own_names(Function), *_own_names(Scalar)}:
        raise ModelError(f"Closed forms know {function.name!r} as another function. Rename yours.")
    if isinstance(own, Scalar) and not own.steep:
        _check_domain(own)
    return lambda argument: FunctionAtom(argument, function)


def _own_names(base: Any) -> Iterator[str]:
    for each in base.__subclasses__():
        if each.__module__.startswith("cvxunify."):
            yield from (getattr(each, "name", ""), *_own_names(each))


def _check_domain(scalar: Scalar) -> None:
    points = np.array([0.0, 1.0] if scalar.nonnegative_domain else [0.0, 1.0, -1.0])
    with np.errstate(all="ignore"):
        outside = points[~np.isfinite(scalar.value(points) + scalar.slope(points))]
    if len(outside):
        raise ModelError(
            f"{scalar.name} has no finite value or slope at {outside[0]:g}. Set `steep = True` if "
            "its slope is infinite on the edge of its domain, and `nonnegative_domain = True` if "
            "that domain is v >= 0."
        )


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
            f"CVXPY's own solve cannot take {self.function.name}. Use method='cvxunify'."
            if self.function.conic
            else f"A conic solver is needed here, and for that {self.function.name} needs both "
            "`cones` and a conjugate. See 'Adding a function' in the manual."
        )

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None]

    def _domain(self) -> list[Any]:
        kept = np.arange(self.args[0].size)[self.function.positive]
        return [self.args[0].flatten(order="C")[kept] >= 0] if len(kept) else []

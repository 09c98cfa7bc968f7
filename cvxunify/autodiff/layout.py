"""Where each CVXPY variable sits in the flat vector that the methods work on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.arrays import Array, all_finite, symmetric_part
from cvxunify.autodiff.trees import Variable, identity
from cvxunify.cvxpy_internals import reserve_ids, store_value
from cvxunify.errors import ModelError

Point: TypeAlias = Any  # an array, or a dict keyed by variable where there are several


def is_symmetric(variable: Variable) -> bool:
    return any(variable.attributes[trait] for trait in ("symmetric", "PSD", "NSD"))


class Layout:
    """Variables side by side, each in row-major order. A symmetric one keeps both triangles."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = list(variables)
        reserve_ids(self.variables)
        ends = np.cumsum([0] + [variable.size for variable in self.variables]).tolist()
        self.size: int = ends[-1]
        self._shapes = [variable.shape for variable in self.variables]
        self._spans = {v.id: slice(ends[i], ends[i + 1]) for i, v in enumerate(self.variables)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.variables,)  # a deep copy gives its variables new ids

    def __contains__(self, variable: Variable) -> bool:
        return variable.id in self._spans

    def span(self, variable: Variable) -> slice:
        if not isinstance(variable, cp.Variable):
            raise ModelError(f"A point's keys must be variables, not {type(variable).__name__}.")
        if variable not in self:
            raise ModelError(
                f"The variable {variable.name()} is not part of this problem. Use it in the "
                "objective or a constraint, or leave it out here."
            )
        return self._spans[variable.id]

    def indices(self, variables: Iterable[Variable]) -> Array:
        spans = [self.span(variable) for variable in variables]
        return np.concatenate([np.arange(0)] + [np.arange(s.start, s.stop) for s in spans])

    def point(self, flat: Array, writeable: bool = True, copy: bool = True) -> Point:
        own = flat[: self.size].copy() if copy else flat
        if not writeable:
            own.flags.writeable = False
        if len(self.variables) == 1:
            return own.reshape(self._shapes[0])
        return {v: own[self.span(v)].reshape(v.shape) for v in self.variables}

    def flatten(
        self,
        point: Point,
        what: str,
        required: Sequence[Variable] | None = None,
        finite: bool = True,
    ) -> Array:
        """Variables that are not `required` may be left out, and are then 0. May return a view."""
        required = self.variables if required is None else required
        if len(self.variables) == 1 and type(point) is np.ndarray:
            flat = _as_shape(point, self.variables[0], what).ravel()
        else:
            if not isinstance(point, Mapping):
                if len(required) > 1:
                    names = ", ".join(variable.name() for variable in required)
                    raise ModelError(f"{what} must be a dict keyed by the variables {names}.")
                point = {required[0]: point}
            given, flat = {getattr(each, "id", None) for each in point}, np.zeros(self.size)
            for variable in required:
                if variable.id not in given:
                    raise ModelError(f"{what} has no entry for {variable.name()}. Add one.")
            for variable, value in point.items():
                flat[self.span(variable)] = _as_shape(value, variable, what).ravel()
        if finite and not all_finite(flat):
            raise ModelError(f"{what} contains NaN or infinite entries. Give finite numbers.")
        return flat

    def constants(self, flat: Array) -> dict[int, Any]:
        """What `substitute` takes to fix the variables at this point."""
        return {
            identity(v): cp.Constant(flat[self.span(v)].reshape(v.shape)) for v in self.variables
        }

    def symmetrised(self, flat: Array) -> Array:
        flat = flat.copy()
        for variable in filter(is_symmetric, self.variables):
            span = self.span(variable)
            flat[span] = symmetric_part(flat[span].reshape(variable.shape)).ravel()
        return flat

    def store(self, flat: Array | None) -> None:
        for variable in self.variables:
            value = None if flat is None else flat[self.span(variable)].reshape(variable.shape)
            store_value(variable, None if value is None else value.copy())


def _as_shape(value: Any, variable: Variable, what: str) -> Array:
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        casting: Any = "unsafe" if array.dtype == object else "same_kind"
        array = array.astype(float, casting=casting, copy=False)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be an array of real numbers: {error}.") from None
    if array.shape != variable.shape and not array.size == variable.size == 1:
        raise ModelError(
            f"{what} has shape {array.shape}, but {variable.name()} has shape {variable.shape}. "
            "Reshape it to match."
        )
    return array

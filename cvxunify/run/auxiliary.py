"""ψ_k and its ingredients in the user's hands: functions that add, scale and minimise."""

from __future__ import annotations

import weakref
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff import latex
from cvxunify.autodiff.expressions import flat_variables
from cvxunify.autodiff.layout import Point
from cvxunify.autodiff.trees import Expression
from cvxunify.errors import ModelError
from cvxunify.methods.geometry import DiagonalGeometry
from cvxunify.methods.objective import Model
from cvxunify.methods.psi import Psi, initial
from cvxunify.methods.setting import Setting, StepTolerance
from cvxunify.modeling.lower_models.pieces import ConicPiece
from cvxunify.modeling.summands import Summand
from cvxunify.planning.plan import Choices, Plan
from cvxunify.process_state import quiet_arithmetic
from cvxunify.subproblem.program.recovery import linear_minimiser

_SHOWN_TERMS = 6
_LEAST = 1e-9  # of its terms: a value this near to the known minimum marks a minimiser
_COMPARED = 8  # recent minimisers, among which a copy of one is recognised


class Points(dict[Any, Array]):
    """A point of several variables, which adds and scales like an array."""

    __array_ufunc__ = None

    def __add__(self, other: Point) -> Points:
        is_zero = isinstance(other, Real) and other == 0
        return Points({key: own + (0 if is_zero else other[key]) for key, own in self.items()})

    def __mul__(self, factor: float) -> Points:
        return Points({key: own * factor for key, own in self.items()})

    def __sub__(self, other: Point) -> Points:
        return Points({key: own - other[key] for key, own in self.items()})

    def __neg__(self) -> Points:
        return self * -1.0

    def __truediv__(self, divisor: float) -> Points:
        return self * (1 / divisor)

    def __matmul__(self, other: Point) -> float:
        """The inner product."""
        return float(sum(np.vdot(own, other[key]) for key, own in self.items()))

    __radd__, __rmul__ = __add__, __mul__


class Space:
    """What the functions of one run share."""

    def __init__(self, plan: Plan, setting: Setting) -> None:
        self.plan, self.setting, self.layout = plan, setting, plan.layout
        self.newest: tuple[float, Model] | None = None
        """The newest model in the `latest` ψ, with its weight there."""
        self._mirrors: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def latest(self) -> Psi:
        """The latest ψ that was minimised."""
        return initial(self.setting, self.setting.centre, 1.0)

    def flat(self, point: Point, what: str) -> Array:
        return self.layout.flatten(point, what).copy()

    def point(self, x: Array, mirror: Array | None = None) -> Point:
        """∇d is carried with it for as long as the user holds it."""
        point = self.layout.point(x)
        point = Points(point) if isinstance(point, dict) else point
        if mirror is not None:
            self._mirrors[id(point)] = x, mirror
            weakref.finalize(point, self._mirrors.pop, id(point), None)
        return point

    def mirror_at(self, point: Point, x: Array) -> Array:
        recent = [*list(self._mirrors.values())[-_COMPARED:], (self.latest.z, self.latest.mirror)]
        for known in filter(None, [self._mirrors.get(id(point)), *reversed(recent)]):
            if np.array_equal(known[0], x):
                return known[1]
        return self.setting.geometry.gradient(x)


class Auxiliary:
    """constant + ⟨slope,x⟩ + multiples of Ψ, of the pieces of lower models, and of d.

    These add, scale by numbers that are not negative, and are called on points. In a notebook one
    shows as mathematics.
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__

    def __init__(self, psi: Psi, space: Space, newest: tuple[float, Model] | None = None) -> None:
        self._psi, self._space, self._newest = psi, space, newest

    def __reduce__(self) -> tuple[Any, ...]:
        """It belongs to a live run, so a pickled `State` has None in its place."""
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> Auxiliary:
        return self

    def __call__(self, x: Point) -> float:
        with quiet_arithmetic():
            value = self._psi(self._space.flat(x, "The point"))
        return np.inf if np.isnan(value) else float(value)

    def __add__(self, other: Any) -> Auxiliary:
        if isinstance(other, Real):
            shifted = replace(self._psi, constant=self._psi.constant + float(other))
            return Auxiliary(shifted, self._space, self._newest)
        objective = self._psi.setting.objective
        if not isinstance(other, Auxiliary) or other._psi.setting.objective is not objective:
            raise ModelError(
                "A function adds only to numbers, and to functions from the same parts() or the "
                "same run. For a linear term, use parts.linear(slope)."
            )
        return Auxiliary(self._psi + other._psi, self._space, other._newest or self._newest)

    def __mul__(self, factor: Any) -> Auxiliary:
        if not isinstance(factor, Real) or not 0 <= float(factor) < np.inf:
            raise ModelError(f"A function scales only by a finite number ≥ 0, not by {factor!r}.")
        newest = self._newest and (self._newest[0] * float(factor), self._newest[1])
        return Auxiliary(float(factor) * self._psi, self._space, newest)

    def __neg__(self) -> Auxiliary:
        psi = self._psi
        if psi.scaling or psi.pieces or (psi.simple and self._space.plan.specification.simple):
            raise ModelError("Only a linear function or a number can be subtracted.")
        negative = replace(psi, constant=-psi.constant, slope=-psi.slope, simple=0.0)
        return Auxiliary(negative, self._space)

    def __sub__(self, other: Any) -> Auxiliary:
        return self.__add__(-other)

    def __truediv__(self, divisor: float) -> Auxiliary:
        return self * (1 / divisor)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def slope(self) -> Point:
        """Of its linear term. For `model(y)` of a smooth f, that is the gradient at y."""
        return self._space.point(self._psi.slope)

    def argmin(self, step_tol: StepTolerance = None) -> Point:
        """Its minimiser over Q. `step_tol` is as in `Problem.solve`, whose own is the default."""
        space, psi = self._space, self._psi
        if not np.isfinite(psi.slope).all():
            raise ModelError("The function's slope has overflowed. Use smaller weights.")
        if step_tol is not None:
            Choices(space.plan.choices.method, step_tol=step_tol)  # raises if it is not valid
        is_asked = step_tol is not None and space.plan.backend.dual
        setting = replace(psi.setting, step_tol=step_tol) if is_asked else psi.setting
        psi = replace(psi, setting=setting)
        with quiet_arithmetic():
            if not psi.scaling:
                return space.point(self._without_d())
            space.latest, space.newest = psi.minimised(space.latest), self._newest
        return space.point(psi.z, psi.mirror)

    def _without_d(self) -> Array:
        """As in the conditional gradient method."""
        psi, plan = self._psi, self._space.plan
        closed = plan.backend.direct if plan.geometry.is_quadratic and not psi.pieces else None
        if closed and (psi.simple or not plan.specification.simple):
            slope = psi.slope / (psi.simple or 1.0)
            least, found = closed.minimum(slope), linear_minimiser(closed, slope, psi.centre.x)
            if found and least is not None:
                simple = closed.simple_value(found.x)
                terms = largest(slope) * np.abs(found.x).sum() + abs(simple)
                if slope @ found.x + simple - least <= _LEAST * terms:
                    return found.x
        pieces, generic = list(psi.pieces.values()), plan.backend.generic
        return generic.careful.argmin(psi.slope, 0.0, psi.simple, pieces, generic.deadline).z

    @cached_property
    def _terms(self) -> list[tuple[float, Expression]]:
        """All but the affine part."""
        psi, plan = self._psi, self._space.plan
        x, geometry = flat_variables(plan.layout), psi.setting.geometry

        def of(weight: float, summands: list[Summand]) -> list[tuple[float, Expression]]:
            return [
                (weight * s.coefficient, cp.sum(s.base) if s.base.shape else s.base)
                for s in summands
                if weight
            ]

        terms = of(psi.simple, plan.specification.simple)
        terms += [(w, p.stated(x)) for w, p in psi.pieces.values() if isinstance(p, ConicPiece)]
        if geometry is plan.geometry or not isinstance(geometry, DiagonalGeometry):
            return terms + of(psi.scaling, plan.specification.prox)
        return [*terms, (psi.scaling / 2, cp.sum(cp.multiply(geometry.metric, cp.square(x))))]

    @property
    def expr(self) -> Expression:
        """In CVXPY, in the problem's own variables. Q is not part of it."""
        psi, x = self._psi, flat_variables(self._space.layout)
        constant = 0.0 if np.isnan(psi.constant) else psi.constant  # a sample has no height
        return sum((weight * term for weight, term in self._terms), psi.slope @ x + constant)

    def __repr__(self) -> str:
        psi = self._psi
        counts = f"{psi.simple:.4g}·Ψ", f"{len(psi.pieces)} pieces", f"{psi.scaling:.4g}·d"
        shown = psi.simple and self._space.plan.specification.simple, psi.pieces, psi.scaling
        terms = [text for text, is_shown in zip(counts, shown, strict=True) if is_shown]
        return f"Auxiliary({' + '.join([f'{psi.constant:.4g}', '⟨slope,x⟩', *terms])})"

    def _repr_latex_(self) -> str:
        psi, layout = self._psi, self._space.layout
        terms = [latex.number(psi.constant)] if abs(psi.constant) > 0 else []
        for variable in layout.variables:
            if (slope := psi.slope[layout.span(variable)].reshape(variable.shape)).any():
                pair = f"{latex.array(slope)}, {latex.latex(variable)}"
                terms.append(rf"\left\langle {pair}\right\rangle")
        try:
            curved = [rf"{latex.number(w)}\,{latex.factor(term)}" for w, term in self._terms]
        except ModelError:
            curved = [r"\cdots"]
        if (hidden := len(curved) - _SHOWN_TERMS) > 0:
            curved[_SHOWN_TERMS - 2 : -1] = [rf"\left({hidden + 1}\ \mathrm{{more}}\right)"]
        return "$" + (" + ".join(terms + curved) or "0").replace("+ -", "- ") + "$"

"""A maximum over U of ⟨u,v⟩ − c(u), together with a prox-function d on U."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import EPS, Array, all_finite, largest, probe
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.program.rows import as_nonpositive
from cvxunify.autodiff.trees import Constraint, describe, freeze, variables_in
from cvxunify.errors import EmptySet, ModelError, SubproblemError
from cvxunify.functions.separable import Separable
from cvxunify.linalg.roots import increasing_root
from cvxunify.methods.geometry import Geometry
from cvxunify.modeling.feasible_set import FeasibleSet, atom_domains
from cvxunify.modeling.lower_models.bregman_smoothed import DualGeometry
from cvxunify.modeling.prox_checks import prox_function_fault
from cvxunify.modeling.prox_functions import as_prox_function
from cvxunify.modeling.summands import joint_form, summands_of
from cvxunify.solvers.balancing import Minimiser
from cvxunify.subproblem.choice import Backend
from cvxunify.subproblem.specification import Specification

_OUTSIDE_DOMAIN = 1e-4  # of u: more than a conic solver misses a bound by
_MULTIPLIER_RANGE = 27.0  # in logarithms: twelve digits either way from the size of the slope
_FIRST_STRIDE = 0.02  # in logarithms: about what a multiplier changes by between two steps
_UNITS_OF_ROUNDING = 16  # of a ball's terms: the root is aimed this far inside


class MirrorSteps(DualGeometry):
    """Any d whose step on U is a closed form, or can be derived."""

    def __init__(self, inner: Any, specification: Specification) -> None:
        self.inner, self.d = inner, Geometry(specification.prox_function)
        self.backend = Backend.choose(specification, "auto", None)
        if self.backend.name == "generic":
            inner.check_not_empty()  # the deeper cause
            raise ModelError(
                f"Smoothing needs a closed-form step on U, but {self.backend.obstacle}. Keep U to "
                "bounds, linear constraints, norm balls and one ball of the prox-function itself, "
                "or leave out Smoothed to use the model (9)."
            )

    def find_start(self) -> None:
        try:
            self.start = self._step(np.zeros(self.inner.layout.size), 1.0, 0.0)
        except EmptySet:
            raise empty_dual_set() from None
        if not all_finite(self.prox_gradient(self.start)):
            raise ModelError(
                "U has no point at which Smoothed's prox-function has a gradient. Remove the "
                "entries of u that U pins to the edge of its domain, or choose another."
            )

    def _step(self, slope: Array, prox: float, simple: float) -> Array:
        u = self.backend.solver.argmin(slope, prox, simple).z
        return self._checked(u)

    def _checked(self, u: Array) -> Array:
        """Newton's method may have left the step to a conic solver, whose point can miss U."""
        inside = u if self.backend.direct else self.inner.mended(u)
        if inside is None:
            raise SubproblemError("A step on a Saddle's u has missed U. Leave out Smoothed.")
        return np.asarray(inside)

    def prox_value(self, u: Array) -> float:
        return self.d.value(u)

    def prox_gradient(self, u: Array) -> Array:
        return self.d.gradient(u)

    def maximiser(self, v: Array, mu: float) -> Array:
        return self._step(-v, mu, 1.0)

    def maximum(self, v: Array) -> float:
        return float(self.inner.maximum(v))

    def exact_maximiser(self, v: Array) -> Minimiser | None:
        """Without d."""
        found: Minimiser | None = self.inner.exact_maximiser(v)
        return found

    def cost(self, u: Array) -> float:
        return float(self.inner.cost(u))


class WithinBall(MirrorSteps):
    """U has a constraint g ≤ 0 where g is a multiple of d plus an affine function, as a KL ball is
    for the entropy. Adding θg leaves a step on the rest of U, so only the number θ is to find."""

    def __init__(self, inner: Any, rest: Specification, g: Form, multiple: float) -> None:
        super().__init__(inner, rest)
        self.g, self.multiple = objective_of(g, rest.size), multiple
        self.tilt = self.g.anchor().slope - multiple * rest.prox_function.anchor().slope
        self.deepest = self.backend.solver.argmin(self.tilt, multiple, 0.0).z
        terms = multiple * abs(self.d.value(self.deepest))
        terms += np.abs(self.tilt) @ np.abs(self.deepest)
        self.margin = _UNITS_OF_ROUNDING * EPS * float(terms + abs(self.g.offset))
        if not self.g.at(self.deepest) < -2 * self.margin:
            raise ModelError(
                "A Saddle's constraints on u have no solution strictly inside the ball of the "
                "prox-function. Enlarge its radius."
            )
        self._guesses: dict[bool, float] = {}

    def _search(self, slope: Array, prox: float, simple: float) -> list[tuple[float, float, Array]]:
        """Each θ that was tried, with g and the point there."""
        unit = (largest(slope) or prox or 1.0) / self.multiple
        tried: dict[float, tuple[float, float, Array]] = {}

        def room(exponent: Array) -> Array:
            clipped = min(max(float(exponent[0]), -_MULTIPLIER_RANGE), _MULTIPLIER_RANGE)
            if clipped not in tried:
                theta = unit * np.exp(clipped)
                tilted, scaling = slope + theta * self.tilt, prox + theta * self.multiple
                u = self.backend.solver.argmin(tilted, scaling, simple).z
                tried[clipped] = theta, self.g.at(u), u
            left = -self.margin - tried[clipped][1]
            is_idle = clipped == -_MULTIPLIER_RANGE and left > 0
            return np.array([0.0 if is_idle else left])

        guess = np.array([self._guesses.get(bool(prox), 0.0)])
        root = increasing_root(room, guess, _FIRST_STRIDE, self.margin)
        self._guesses[bool(prox)] = float(root.clip(-_MULTIPLIER_RANGE, _MULTIPLIER_RANGE)[0])
        return list(tried.values())

    def _step(self, slope: Array, prox: float, simple: float) -> Array:
        inside = [(theta, u) for theta, g, u in self._search(slope, prox, simple) if g <= 0]
        return self._checked(min(inside, key=lambda each: each[0])[1] if inside else self.deepest)

    def exact_maximiser(self, v: Array) -> Minimiser:
        return Minimiser(self._step(-v, 0.0, 1.0))

    def maximum(self, v: Array) -> float:
        """By weak duality, every θ gives a value that is not too small."""
        tried = self._search(-v, 0.0, 1.0)
        return min(float(u @ v) - self.cost(u) + theta * (self.margin - g) for theta, g, u in tried)


def empty_dual_set() -> ModelError:
    return ModelError("A Saddle's constraints on u have no solution. Relax them.")


def ball_of(inner: Any) -> WithinBall | None:
    """If U is a set with a closed form, cut by a ball of some prox-function, such as a KL ball."""
    feasible = inner.specification.feasible
    for constraint, rows in zip(feasible.constraints, feasible.rows, strict=True):
        is_one_row = rows.sense == "nonpositive" and rows.form.size == 1 and not rows.cone
        if is_one_row and rows.form.nodes and rows.form.smooth:
            with suppress(ModelError, SubproblemError):
                found = geometry_on(inner, cp.sum(as_nonpositive(constraint)))
                if isinstance(found, WithinBall) and found.backend.direct:
                    return found
    return None


def geometry_on(inner: Any, prox_function: Any) -> MirrorSteps:
    expr = freeze(as_prox_function(prox_function).expr)
    plain: Specification = inner.specification
    compiler, layout, constraints = plain.compiler, inner.layout, plain.feasible.constraints
    if not all(variable in layout for variable in variables_in(expr)):
        raise ModelError(
            f"Smoothed's prox-function {describe(expr)} must be a function of the Saddle's u "
            "alone. A prox-function for x goes to Problem."
        )
    prox = summands_of(expr, 1.0, compiler, "Smoothed's prox-function")
    if fault := prox_function_fault(prox, layout.variables[:1], plain.feasible, compiler):
        raise ModelError(f"{describe(expr)} cannot be Smoothed's prox-function: {fault}.")
    domain = [c for summand in prox for c in atom_domains(summand.base)]

    def specification(kept: list[Constraint]) -> Specification:
        return replace(plain, feasible=FeasibleSet(compiler, kept + domain), prox=prox)

    for constraint, rows in zip(constraints, plain.feasible.rows, strict=True):
        g, is_inequality = rows.form, rows.sense == "nonpositive"
        if is_inequality and (multiple := _multiple(g, joint_form(prox), layout.size)):
            rest = specification([c for c in constraints if c is not constraint])
            geometry: MirrorSteps = WithinBall(inner, rest, g, multiple)
            break
    else:
        geometry = MirrorSteps(inner, specification(constraints))
        _check_covered(inner, FeasibleSet(compiler, domain))
    geometry.find_start()
    return geometry


def _check_covered(inner: Any, domain: FeasibleSet) -> None:
    """Steps never leave dom d, so they would miss any part of U beyond it."""
    direction = probe(inner.layout.size)
    for v in (direction, -direction, direction - direction.mean()) if domain.constraints else ():
        violation, culprit = domain.worst_violation(inner.maximiser(v))
        if violation > _OUTSIDE_DOMAIN:
            raise ModelError(
                f"Smoothed's prox-function needs {describe(culprit)}, which does not hold on all "
                "of U. Add that to the Saddle's constraints, or choose another prox-function."
            )


def _multiple(g: Form, d: Form, size: int) -> float | None:
    """The a > 0 for which g − a·d is affine, if that can be read off their atoms."""
    if g.size != 1 or len(g.nodes) != len(d.nodes):
        return None
    unmatched, of_g, of_d = g.weights(), [], []
    for node, weights in d.weights().items():
        twin = next((other for other in unmatched if _are_same(node, other, size)), None)
        if twin is None:
            return None
        of_g.append(unmatched.pop(twin))
        of_d.append(weights)
    top, bottom = np.concatenate(of_g), np.concatenate(of_d)
    multiple = float(top.sum() / bottom.sum())
    agree = np.allclose(top, multiple * bottom, rtol=_UNITS_OF_ROUNDING * EPS, atol=0)
    return multiple if agree and multiple > 0 else None


def _are_same(first: Node, second: Node, size: int) -> bool:
    rules, (one, other) = (first.function, second.function), (first.args[0], second.args[0])
    scalars = [rule.scalar for rule in rules if isinstance(rule, Separable)]
    if len(scalars) < 2 or scalars[0] != scalars[1] or one.nodes or other.nodes:
        return False
    if one.linear is None or other.linear is None or not np.array_equal(one.offset, other.offset):
        return False
    return np.array_equal(one.linear.apply(probe(size)), other.linear.apply(probe(size)))

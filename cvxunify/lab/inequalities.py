"""(4), Property A, (R_k) and what follows from them, tested step by step at a few points of Q."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.lab.claims import Claims, declared_L
from cvxunify.methods.constants import delta_at
from cvxunify.methods.objective import Piece
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.solvers.smoothing import Smoothing

STRONG_CONVEXITY, MODEL, RELATION = "σ-strong convexity", "(4)", "(R_k)"
MINIMISER = "z_k minimises ψ_k"
A_I, A_II, A_III = "Property A (i)", "Property A (ii)", "Property A (iii)"
SUMS, BALLS = {"A": "(33)", "B": "(44)"}, ("(41)", "(43)", "(50)", "(52)")


@dataclass
class Violation(Exception):
    inequality: str
    message: str
    x: Array | None = None


@dataclass(frozen=True)
class Probe:
    """A point of Q, and what is known there."""

    x: Array
    f: float
    """Ψ and the constant included. An inexact oracle's f lies between this and f + doubt."""
    doubt: float
    simple: float
    """Ψ(x) and the constant, which every lower model shares."""
    d: float
    """As written, before it is normalised."""


def probe_at(setting: Setting, x: Array) -> Probe:
    objective = setting.objective
    x = x[: objective.size]
    lifted, simple = objective.lift(x), setting.solver.simple_value(x) + objective.offset
    value = objective.value(lifted)
    doubt = sum(
        part.upper_value(x, image) - part.value(x, image)
        for part, image in objective.each(lifted)
        if part.approximate and not isinstance(part, Smoothing)
    )
    return Probe(x, value + simple, doubt, simple, setting.geometry.value(x))


class Audit:
    """Follows one ψ from its start. It keeps its own sums, and trusts none of the method's."""

    def __init__(
        self,
        declared: Setting,
        claims: Claims,
        first: Step,
        samples: Sequence[Array],
        tol: float,
        prox_entries: Array | None,
    ) -> None:
        """`prox_entries` are those in which d claims to be σ-strongly convex, if it does."""
        self.declared, self.claims, self.tol = declared, claims, tol
        self.prox_entries = prox_entries
        self.setting, self.centre = first.psi.setting, first.psi.centre
        self.samples = [probe_at(self.setting, x) for x in samples]
        self.start = self.z = probe_at(self.setting, self.centre.x)
        self.mirror, self.scaling = self.centre.mirror, claims.first_scaling
        # Auslender and Teboulle's method counts x0 as a step already taken.
        self.head_start = first.total_weight - first.weight
        self.minimum = self.head_start * self.start.f
        self.C = 0.0
        self.checked: set[str] = set()
        self._summed_values = self._widening = 0.0
        self._last_excess: float | None = None
        self._inverse_excess = self._inverse_weight = 0.0
        self._weight, self._constant, self._slope = 0.0, self.minimum, np.zeros(len(self.mirror))
        self._pieces: dict[Hashable, tuple[float, Piece]] = {}
        self._f_size = self._d_size = self._reach = 0.0
        self._steepest = np.zeros(len(self.mirror))

    def require(
        self, name: str, formula: str, left: float, right: float, size: float, at: Probe
    ) -> None:
        """left ≤ right, up to noise in terms of the given size."""
        self.checked.add(name)
        if not left <= right + self.tol * (size + abs(left) + abs(right)) or left == np.inf:
            sides = f"the left side is {left:.9g} and the right side {right:.9g}"
            raise Violation(name, f"{formula} is false: {sides}.", at.x)

    def observe(self, step: Step) -> Probe:
        """Raises a `Violation`, or returns the probe at x̂_k."""
        answer = probe_at(self.setting, step.x_hat)
        z = probe_at(self.setting, step.psi.z) if step.z_in_set else answer
        if step.z_in_set and not np.isfinite(z.simple + z.d):
            message = "The subproblem's answer z_k lies outside the domain of d or of Ψ."
            raise Violation(MINIMISER, message, z.x)
        probes = [z, answer, self.z, self.start, *self.samples]
        probes = [p for p in probes if np.isfinite(p.simple + p.d)]
        self._note_sizes(step, z)
        for probe in probes:
            self._check_strong_convexity(probe)
        for probe in probes:
            self._check_model(step, probe)
        if self.claims.family:
            self._add_model(step)
            self._check_property_a(step, probes)
            self.C += self._growth_of_C(step, z, answer) + step.psi.gap
        if not self.claims.why_no_relation:
            self._check_relation(RELATION, "S_k f(x̂_k)", step.total_weight * answer.f, step, answer)
        if self.claims.sums_values:
            self._check_sum(step, z)
        if step.z_in_set:
            self.z, self.mirror = z, step.psi.mirror
        self.scaling, self.minimum = step.psi.scaling, step.psi.minimum
        return answer

    def guarantee(self, step: Step, solution: Probe) -> float:
        """Lemma 3.4, once after each `observe`: f(x̂_k) ≤ f(x*) + (β_k l_d(z_k;x*) + C_k)/S_k."""
        at_solution = solution.f + solution.doubt
        excess = self.scaling * self._l_d(self.z, self.mirror, solution) + self.C
        if self.claims.inverse_weights:
            return at_solution + self._reweighted(step.weight, excess, solution)
        if self.claims.why_no_relation:
            return np.nan
        excess += self.head_start * (self.start.f - at_solution)
        return at_solution + excess / step.total_weight

    def _reweighted(self, weight: float, excess: float, solution: Probe) -> float:
        """In mirror descent, λ_k (f(x_k) − f(x*)) is at most the growth of the lemma's numerator.
        Divided by λ_k² and summed, that bounds Nedić and Lee's average."""
        if self._last_excess is None:
            self._last_excess = self.scaling * self._l_d(self.start, self.centre.mirror, solution)
        self._inverse_excess += (excess - self._last_excess) / weight / weight
        self._inverse_weight += 1 / weight
        self._last_excess = excess
        return self._inverse_excess / self._inverse_weight

    def check_ball(self, step: Step, answer: Probe, solution: Probe) -> None:
        """After `observe`. Lemma 3.4 gives ξ(z_k,x*) ≤ d(x*) + C_k/β_k, and the paper's four balls
        are this one for particular schedules. An x* that the run beats widens it accordingly."""
        claims, geometry, entries = self.claims, self.setting.geometry, self.prox_entries
        if not claims.ball or entries is None or geometry is not self.declared.geometry:
            return
        at_solution, total = solution.f + solution.doubt, step.total_weight
        reached = self._summed_values if claims.sums_values else total * answer.f
        slack = self.C + self.head_start * (self.start.f - at_solution)
        slack += max(total * at_solution - reached, 0.0)
        earlier, self._widening = self._widening, max(self._widening, slack / self.scaling)
        points = [("z_k", self.z, self._widening)]
        if claims.averages_z:
            tested = replace(answer, x=step.model.y)
            points += [("x_k", tested, earlier), ("x̂_k", answer, self._widening)]
        size = self._size_of_psi(step, solution) / self.scaling / geometry.sigma
        for name, at, widening in points:
            left = geometry.primal_norm((at.x - solution.x)[entries]) ** 2
            right = 2 * (self._d(solution) + widening) / geometry.sigma
            formula = f"‖{name} − x*‖² ≤ 2 (d(x*) + max C_i/β_i)/σ"
            self.require(claims.ball, formula, left, right, size, at)

    def _d(self, at: Probe) -> float:
        slope = self.centre.slope
        return at.d - self.start.d - (0.0 if slope is None else slope.dot(at.x - self.start.x))

    def _l_d(self, z: Probe, mirror: Array, at: Probe) -> float:
        slope = mirror if self.centre.slope is None else mirror - self.centre.slope
        return self._d(z) + float(slope.dot(at.x - z.x))

    def _note_sizes(self, step: Step, z: Probe) -> None:
        """Noise goes with the terms that cancel in a sum, and earlier steps' noise stays in ψ."""
        model, self._reach = step.model, largest(z.x) if self.setting.closed is None else 0.0
        self._steepest = np.maximum(self._steepest, np.abs(model.slope))
        f_size = abs(model.value) + abs(z.simple) + self._steepest.dot(np.abs(model.y))
        d_size = abs(z.d) + abs(self.start.d) + np.abs(step.psi.mirror).dot(np.abs(z.x))
        self._f_size, self._d_size = max(self._f_size, f_size), max(self._d_size, d_size)

    def _size_of_f(self, at: Probe) -> float:
        return self._f_size + abs(at.simple) + float(self._steepest.dot(np.abs(at.x)))

    def _size_of_d(self, at: Probe) -> float:
        """A conic solver leaves 1e-11 where z has e^−1000, and there ∇d(z) magnifies it."""
        slope = np.abs(self.mirror) + np.abs(self.centre.mirror)
        return self._d_size + abs(at.d) + float(slope.dot(np.abs(at.x) + self._reach))

    def _size_of_psi(self, step: Step, at: Probe) -> float:
        return step.total_weight * self._size_of_f(at) + step.psi.scaling * self._size_of_d(at)

    def _check_strong_convexity(self, at: Probe) -> None:
        geometry, entries = self.setting.geometry, self.prox_entries
        if entries is None or geometry is not self.declared.geometry:
            return
        least = geometry.sigma / 2 * geometry.primal_norm((at.x - self.z.x)[entries]) ** 2
        distance = self._d(at) - self._l_d(self.z, self.mirror, at)
        formula = f"With σ = {geometry.sigma:g}, σ/2 ‖x − z_(k−1)‖² ≤ ξ(z_(k−1),x)"
        self.require(STRONG_CONVEXITY, formula, least, distance, self._size_of_d(at), at)

    def _check_model(self, step: Step, at: Probe) -> None:
        model, geometry, size = step.model, self.declared.geometry, self._size_of_f(at)
        l_f = model.at(at.x) + at.simple
        if at.f < np.inf:
            self.require(MODEL, "l_f(x_k;x) ≤ f(x)", l_f, at.f + at.doubt, size, at)
        L = declared_L(self.declared, step)
        if L is None or self.claims.family == "A":
            return
        allowed = geometry.primal_norm(at.x - model.y) ** 2 / 2
        delta = delta_at(self.setting.objective, model, at.x)
        if at.f > l_f + L * allowed + delta and not geometry.is_quadratic:
            # Smoothness relative to d serves the proofs as well.
            slope = self.mirror if np.array_equal(model.y, self.z.x) else geometry.gradient(model.y)
            distance = at.d - geometry.value(model.y) - float(slope.dot(at.x - model.y))
            allowed = max(allowed, distance / geometry.sigma)
        elif geometry.is_quadratic:
            slopes = geometry.gradient(model.y), geometry.gradient(at.x)
            distance = geometry.distance(model.y, slopes[0], at.x, slopes[1])
            allowed = max(allowed, distance / geometry.sigma)
        formula = f"With L = {L:g}, f(x) ≤ l_f(x_k;x) + L/2 ‖x − x_k‖² + δ"
        self.require(MODEL, formula, at.f, l_f + L * allowed + delta, size, at)

    def _add_model(self, step: Step) -> None:
        self._weight += step.weight
        self._constant += step.weight * step.model.constant
        self._slope = self._slope + step.weight * step.model.slope
        for weight, piece in step.model.pieces:
            earlier, _ = self._pieces.get(piece.key, (0.0, piece))
            self._pieces[piece.key] = earlier + step.weight * weight, piece

    def _sum_of_models(self, at: Probe) -> float:
        pieces = sum(weight * piece.value(at.x) for weight, piece in self._pieces.values())
        return self._constant + float(self._slope.dot(at.x)) + self._weight * at.simple + pieces

    def _check_property_a(self, step: Step, probes: list[Probe]) -> None:
        psi, z = step.psi, probes[0]
        if self.z is self.start:
            for at in probes:
                self.require(A_I, "0 = d(x0) ≤ d(x)", 0.0, self._d(at), self._size_of_d(at), at)
        evaluated = [(at, psi(at.x), self._size_of_psi(step, at)) for at in probes]
        for at, value, size in evaluated:
            self.require(MINIMISER, "ψ_k(z_k) ≤ ψ_k(x)", psi.minimum, value, size, at)
        formula = "min ψ_(k−1) + λ_k l_f(x_k;x) + β_k d(x) − β_(k−1) l_d(z_(k−1);x) ≤ ψ_k(x)"
        for at, value, size in evaluated:
            least = self.minimum + step.weight * (step.model.at(at.x) + at.simple)
            least += psi.scaling * self._d(at) - self.scaling * self._l_d(self.z, self.mirror, at)
            self.require(A_II, formula, least, value, size, at)
        formula = "min ψ_k ≤ Σ λ_i l_f(x_i;x) + β_k l_d(z_k;x)"
        for at, _, size in evaluated:
            most = self._sum_of_models(at) + psi.scaling * self._l_d(z, psi.mirror, at)
            self.require(A_III, formula, psi.minimum, most, size, at)

    def _growth_of_C(self, step: Step, z: Probe, answer: Probe) -> float:
        claims, geometry, weight = self.claims, self.setting.geometry, step.weight
        if claims.family == "A":
            squared = (weight * geometry.dual_norm(step.model.linearised().slope)) ** 2
            # The paper's Method A has no Ψ. With one, ψ_k meets it at z_k, and x̂_k at z_{k−1}.
            lag = self.z.simple - z.simple
            return squared / (2 * geometry.sigma * self.scaling) + weight * (lag + step.model.delta)
        factor, tested = (weight, z) if claims.family == "B" else (step.total_weight, answer)
        if claims.adaptive:  # the step test sees an inexact oracle's value, and f may lie above it
            delta = step.model.delta + tested.doubt
        else:
            delta = delta_at(self.setting.objective, step.model, tested.x)
        return factor * delta + weight * claims.epsilon / 2

    def _check_sum(self, step: Step, z: Probe) -> None:
        family = self.claims.family
        at, index = (probe_at(self.setting, step.x), "i") if family == "A" else (z, "(i+1)")
        self._summed_values += step.weight * at.f
        self._check_relation(SUMS[family], f"Σ λ_i f(x_{index})", self._summed_values, step, at)

    def _check_relation(self, name: str, text: str, left: float, step: Step, at: Probe) -> None:
        right, size = step.psi.minimum + self.C, self._size_of_psi(step, at) + abs(self.C)
        try:
            self.require(name, f"{text} ≤ min ψ_k + C_k", left, right, size, at)
        except Violation as violation:
            violation.message += self._advice(step)
            raise

    def _advice(self, step: Step) -> str:
        if self.claims.family == "A" or self.claims.adaptive:
            return ""
        ratio, name = self.setting.geometry.sigma * self.scaling / step.weight, "σβ_(k−1)/λ_k"
        if self.claims.family == "C":
            ratio, name = ratio * step.total_weight / step.weight, "σβ_(k−1)S_k/λ_k²"
        return (
            f" Method {self.claims.family} needs {name} ≥ L at every step, and here it is "
            f"{ratio:.3g}. Use smaller weights or a larger scaling."
        )

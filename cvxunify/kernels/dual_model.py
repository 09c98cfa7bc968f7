"""One Newton step on the multipliers: the maximum of the dual's quadratic model.

The model keeps the constraints' signs and balls exactly. It is solved by guessing which rows hold,
which costs linear solves but no calls of the mirror map.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cvxunify.arrays import Array
from cvxunify.kernels.coupling import Ball, Coupling, DualHessian
from cvxunify.kernels.mirror_map import Stalled

_Map: TypeAlias = Callable[[Array], Array]

_MAX_GUESSES = 40  # a warm start needs one or two; beyond this many, damping is cheaper
_PATIENCE = 3  # wholesale revisions that may fail to help
_SAME_LEVEL = 1e-9  # rounding parts the multipliers on a face of an ℓ1 ball by less
# Damping makes the matrix more nearly diagonal, and with a diagonal one the first guess is right.
_EXTRA_DAMPING = (0.0, 1e-6, 1e-3, 1e-1, 10.0)
_RELEASED = 1e40  # beside the diagonal, this much takes a row out of a factorisation
_STIFF_ENOUGH = 0.03  # a change this small is as good as linear


def model_step(
    hessian: DualHessian, damping: Array, u: Array, y: Array, noise: Array
) -> tuple[Array, Array]:
    """The change in u, and the Az that the model expects there. Now Az is y, give or take noise."""
    coupling = hessian.coupling
    for extra in _EXTRA_DAMPING:
        added = damping + extra * hessian.diagonal if extra else damping
        try:
            if coupling.only_equations:
                return hessian.solver(added)(y - coupling.most), coupling.most
            if found := _settle(coupling, hessian, added, u, y, noise):
                return found
        except np.linalg.LinAlgError:
            continue
    raise Stalled


class _Sides:
    """For each row, the end at which it holds: ±1, or 0 for neither. For an ℓ1 ball that holds, the
    signs of its face. All wrong guesses change at once while their number falls, and else only one,
    which cannot go round in a circle (Júdice and Pires's block pivoting)."""

    def __init__(self, coupling: Coupling, u: Array, y: Array, noise: Array) -> None:
        self.coupling, self.noise = coupling, noise
        self.low, self.high = coupling.least - noise, coupling.most + noise
        self.signs = np.sign(u)
        for ball in coupling.balls:
            own = np.abs(u[ball.rows])
            self.signs[ball.rows] *= (ball.p == 1) & (own >= (1 - _SAME_LEVEL) * own.max())
        self.signs = self._proposed(u, y)
        self._fewest, self._patience = np.inf, _PATIENCE

    def _proposed(self, u: Array, y: Array) -> Array:
        signs = self.signs
        violated = np.subtract(y > self.high, y < self.low, dtype=float)
        proposed = np.where(signs, signs * (signs * u > 0), violated)
        proposed[self.coupling.is_equation] = 1.0
        for ball in (each for each in self.coupling.balls if each.p == 1):
            face, own, noise = signs[ball.rows], u[ball.rows], self.noise[ball.rows]
            offset = y[ball.rows] - ball.centre
            if not face.any():
                is_outside = np.abs(offset).sum() > ball.radius + noise.min()
                proposed[ball.rows] = np.sign(offset) * is_outside
                continue
            level = face @ own / (face @ face)
            joins = np.sign(own) * (np.abs(own) > (1 + _SAME_LEVEL) * level)
            stays = face * (face * offset >= min(-noise.max(), (face * offset).max()))
            proposed[ball.rows] = np.where(face, stays, joins) * (level > 0)
        return proposed

    def are_right(self, u: Array, y: Array) -> bool:
        """If not, they are revised."""
        proposed = self._proposed(u, y)
        wrong = np.flatnonzero(proposed != self.signs)
        self._patience = _PATIENCE if len(wrong) < self._fewest else self._patience - 1
        self._fewest = min(self._fewest, len(wrong) or np.inf)
        changed = wrong if self._patience > 0 else wrong[-1:]
        for ball in self.coupling.balls:  # a ball is taken up or released whole
            if proposed[ball.rows].any() != self.signs[ball.rows].any():
                self.signs[ball.rows] = proposed[ball.rows]
        self.signs[changed] = proposed[changed]
        return not len(wrong)


class _Guess:
    """On the rows that are held, Az = aims + softness·across, where `across` is the multiplier less
    its part along the `normals`. Each normal has an equation of its own."""

    def __init__(self, side: Array, aims: Array, u: Array, released: Array) -> None:
        self.held, self.aims, self.across = side != 0, aims, u.copy()
        self.softness = np.where(self.held, 0.0, released)
        self.normals: list[Array] = []

    def add_normal(self, rows: slice, normal: Array) -> None:
        self.normals.append(np.zeros(len(self.aims)))
        self.normals[-1][rows] = normal

    def along_normals(self, misses: list[float], solve: _Map, times: _Map) -> tuple[Array, Array]:
        """The change in u that lowers each ⟨normal,Az⟩ by its miss while the held rows go on
        holding, and how much of each normal it has."""
        images = np.array([times(normal) for normal in self.normals])
        echoes = [self.held * solve(self.held * image) for image in images]
        moves = np.array(self.normals) - echoes
        amounts = np.linalg.solve(images @ moves.T, misses)
        return amounts @ moves, amounts

    def hold_polyhedron(self, ball: Ball, face: Array) -> None:
        """On a face of an ℓ1 ball, some entries are 0 and the others have a fixed signed sum."""
        rows, count = ball.rows, face @ face
        self.aims[rows], self.held[rows] = ball.centre + face * (ball.radius / count), face == 0
        self.softness[rows] *= face != 0
        self.across[rows] -= face * (face @ self.across[rows] / count)
        self.add_normal(rows, face)

    def hold_sphere(self, ball: Ball, stiffness: float) -> None:
        """The multiplier of an ℓ2 ball is stiffness·(Az − centre)."""
        self.aims[ball.rows], self.held[ball.rows] = ball.centre, True
        self.softness[ball.rows] = 1 / stiffness


def _settle(
    coupling: Coupling, hessian: DualHessian, damping: Array, u: Array, y: Array, noise: Array
) -> tuple[Array, Array] | None:
    def times(change: Array) -> Array:
        return np.asarray(hessian.times(change) + damping * change)

    least, most = coupling.least, coupling.most
    released, sides = _RELEASED * (hessian.diagonal + damping), _Sides(coupling, u, y, noise)
    spheres = [ball for ball in coupling.balls if ball.p == 2]
    stiffness = np.array([np.linalg.norm(u[ball.rows]) / ball.radius for ball in spheres])
    for _ in range(_MAX_GUESSES):
        side = sides.signs.copy()
        faces = [ball for ball in coupling.balls if side[ball.rows].any()]
        for ball in faces:
            side[ball.rows] = 0.0
        guess = _Guess(side, np.where(side > 0, most, np.where(side < 0, least, y)), u, released)
        for ball in faces:
            guess.hold_polyhedron(ball, sides.signs[ball.rows])
        for number in np.flatnonzero(stiffness).tolist():
            guess.hold_sphere(spheres[number], stiffness[number])
        held, solve = guess.held, hessian.solver(damping + guess.softness)
        step = np.where(held, 0.0, -guess.across)  # released multipliers vanish
        right = y - guess.aims - guess.softness * guess.across
        step += held * solve(held * (right - times(step) if step.any() else right))
        ahead = y - times(step)
        if faces:
            off_faces = [normal @ (ahead - guess.aims) for normal in guess.normals]
            step += guess.along_normals(off_faces, solve, times)[0]
            ahead = y - times(step)
        misses, active, settled = [0.0] * len(faces), [], True
        for number, ball in enumerate(spheres):
            offset = ahead[ball.rows] - ball.centre
            norm = float(np.linalg.norm(offset))
            if stiffness[number] or norm > ball.radius:
                # As for a trust region: 1/norm is nearly linear in the stiffness.
                guess.add_normal(ball.rows, offset)
                misses.append(norm**2 * (norm / ball.radius - 1))
                active.append(number)
        if active:
            more, amounts = guess.along_normals(misses, solve, times)
            growth = amounts[len(faces) :]
            settled = bool((np.abs(growth) <= _STIFF_ENOUGH * stiffness[active]).all())
            stiffness[active] = np.maximum(stiffness[active] + growth, 0.0)
            if settled:
                step += more
                ahead = y - times(step)
        ahead = np.where(side, guess.aims, ahead)
        if sides.are_right(u + step, ahead) and settled:
            return step, ahead
    return None

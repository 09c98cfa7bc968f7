"""One Newton step on the multipliers: the maximum of the dual's quadratic model.

The model keeps the constraints' signs and balls exactly. It is solved by guessing which rows hold,
which costs linear solves but no calls of the mirror map.
"""

import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, largest
from cvxunify.kernels.coupling import Ball, Coupling, DualHessian
from cvxunify.kernels.mirror_map import Stalled

_MAX_GUESSES = 12  # they settle within a few, or go round in a circle
# Damping makes the matrix more nearly diagonal, and with a diagonal one the first guess is right.
_EXTRA_DAMPING = (0.0, 1e-9, 1e-5, 1e-3, 1e-1, 10.0)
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


class _Guess:
    """Which rows hold, and at what. On those, Az = aims + softness·across, where `across` is the
    multiplier less its part along the `normals`; each normal has an equation of its own."""

    def __init__(self, side: Array, aims: Array, u: Array, released: Array) -> None:
        self.held, self.aims, self.across, self.released = side != 0, aims, u.copy(), released
        self.softness = np.where(self.held, 0.0, released)
        self.normals: list[Array] = []

    def add_normal(self, rows: slice, normal: Array) -> None:
        self.normals.append(np.zeros(len(self.aims)))
        self.normals[-1][rows] = normal

    def hold_polyhedron(self, ball: Ball, nearest: Array) -> None:
        """On a face of an ℓ1 ball, some entries are 0 and the others have a fixed signed sum."""
        rows, normal = ball.rows, np.sign(nearest - ball.centre)
        self.aims[rows], self.held[rows] = nearest, normal == 0
        self.softness[rows] *= normal != 0
        self.across[rows] -= normal * (normal @ self.across[rows] / (normal @ normal))
        self.add_normal(rows, normal)

    def hold_sphere(self, ball: Ball, stiffness: float) -> None:
        """The multiplier of an ℓ2 ball is stiffness·(Az − centre)."""
        self.aims[ball.rows], self.held[ball.rows] = ball.centre, True
        self.softness[ball.rows] = 1 / stiffness


def _settle(
    coupling: Coupling, hessian: DualHessian, damping: Array, u: Array, y: Array, noise: Array
) -> tuple[Array, Array] | None:
    def times(change: Array) -> Array:
        return np.asarray(hessian.times(change) + damping * change)

    least, most, diagonal = coupling.least, coupling.most, hessian.diagonal + damping
    low, high, released = least - noise, most + noise, _RELEASED * diagonal
    spheres = [ball for ball in coupling.balls if ball.p == 2]
    polyhedra = [ball for ball in coupling.balls if ball.p == 1]
    stiffness = np.array([np.linalg.norm(u[ball.rows]) / ball.radius for ball in spheres])
    side, step, ahead, settled = np.sign(u), np.zeros(len(u)), y, False
    for _ in range(_MAX_GUESSES):
        target, before, faces = u + step, side, []
        violated = np.subtract(ahead > high, ahead < low, dtype=float)
        side = np.where(side, side * (side * target > 0), violated)
        side[coupling.is_equation] = 1.0
        for ball in coupling.balls:
            side[ball.rows] = 0.0
        for ball in polyhedra:
            point = ahead[ball.rows] + diagonal[ball.rows].mean() * target[ball.rows]
            nearest = ball.nearest(point)
            faces += [] if nearest is point else [(ball, nearest)]
            rounding = largest(noise[ball.rows]) + SOLVED_TO * largest(point)
            settled &= largest(nearest - ahead[ball.rows]) <= rounding
        if settled and (side == before).all():
            return step, ahead
        guess = _Guess(side, np.where(side > 0, most, np.where(side < 0, least, y)), u, released)
        for ball, nearest in faces:
            guess.hold_polyhedron(ball, nearest)
        for number in np.flatnonzero(stiffness):
            guess.hold_sphere(spheres[number], stiffness[number])
        held, solve = guess.held, hessian.solver(damping + guess.softness)
        step = np.where(held, 0.0, -guess.across)  # released multipliers vanish
        right = y - guess.aims - guess.softness * guess.across
        step += held * solve(held * (right - times(step) if step.any() else right))
        ahead, settled = y - times(step), True
        misses, active = [normal @ (ahead - guess.aims) for normal in guess.normals], []
        for number, ball in enumerate(spheres):
            offset = ahead[ball.rows] - ball.centre
            norm = np.linalg.norm(offset)
            if stiffness[number] or norm > ball.radius:
                # As for a trust region: 1/norm is nearly linear in the stiffness.
                guess.add_normal(ball.rows, offset)
                misses.append(norm**2 * (norm / ball.radius - 1))
                active.append(number)
        if misses:
            images = np.array([times(normal) for normal in guess.normals])
            moves = np.array(guess.normals) - [held * solve(held * image) for image in images]
            amounts = np.linalg.solve(images @ moves.T, misses)
            step += amounts @ moves
            ahead, growth = y - times(step), amounts[len(faces) :]
            settled = bool((np.abs(growth) <= _STIFF_ENOUGH * stiffness[active]).all())
            stiffness[active] = np.maximum(stiffness[active] + growth, 0.0)
        ahead = np.where(side, guess.aims, ahead)
    return None

"""One Newton step on the multipliers: the maximum of the dual's quadratic model.

The model keeps the constraints' signs and balls exactly. It is solved by guessing which rows hold,
which costs linear solves but no calls of the mirror map.
"""

import numpy as np

from cvxunify.arrays import TINY, Array, largest
from cvxunify.kernels.coupling import Coupling, DualHessian
from cvxunify.kernels.mirror_map import Stalled

_MAX_GUESSES = 10  # they settle within a few, or go round in a circle
# Damping makes the matrix more nearly diagonal, and with a diagonal one the first guess is right.
_EXTRA_DAMPING = (0.0, 1e-9, 1e-5, 1e-3, 1e-1, 10.0)
_RELEASED = 1e40  # beside the diagonal, this much takes a row out of a factorisation
_BALL_PROGRESS = 1e-2  # the outer iteration finishes what is left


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


def _settle(
    coupling: Coupling, hessian: DualHessian, damping: Array, u: Array, y: Array, noise: Array
) -> tuple[Array, Array] | None:
    def times(change: Array) -> Array:
        return np.asarray(hessian.times(change) + damping * change)

    least, most, diagonal = coupling.least, coupling.most, hessian.diagonal + damping
    low, high, released = least - noise, most + noise, _RELEASED * diagonal
    side, step, ahead = np.sign(u), np.zeros(len(u)), y
    first_miss = 0.0
    for guess in range(_MAX_GUESSES):
        target, before = u + step, side
        violated = np.subtract(ahead > high, ahead < low, dtype=float)
        side = np.where(side, side * (side * target > 0), violated)
        side[coupling.is_equation] = 1.0
        miss, faces = 0.0, []
        for ball in coupling.balls:
            side[ball.rows] = 0.0
            give = float(diagonal[ball.rows].mean())
            aim, normal, follows = ball.face(ahead[ball.rows] + give * target[ball.rows])
            faces.append((ball.rows, aim, normal, give * follows / (1 - follows + TINY)))
            beyond = largest(ahead[ball.rows] - aim) - largest(noise[ball.rows])
            miss = max(miss, beyond / ball.radius)
        if guess and (side == before).all() and miss <= _BALL_PROGRESS * first_miss:
            return step, ahead
        first_miss = first_miss if guess else miss
        held = side != 0
        aims = np.where(held, np.where(side > 0, most, least), y)
        softness, across, normals = np.where(held, 0.0, released), u.copy(), []
        for rows, aim, normal, soft in faces:
            aims[rows] = aim
            if normal is not None:
                held[rows] = soft < released[rows]
                softness[rows] = np.minimum(soft, released[rows])
                across[rows] -= normal * (normal @ u[rows] / (normal @ normal))
                normals.append(np.zeros(len(u)))
                normals[-1][rows] = normal
        # Released multipliers go to 0, or to a multiple of their ball's normal.
        forced = np.where(held, 0.0, -across)
        right = y - aims - times(forced)
        solve = hessian.solver(damping + softness)
        free = held * solve(held * (right - softness * across))
        if normals:
            columns = np.array(normals)
            images = np.array([times(normal) for normal in normals])
            echoes = np.array([held * solve(held * image) for image in images])
            reduced = images @ (columns - echoes).T
            free += np.linalg.solve(reduced, columns @ right - images @ free) @ (columns - echoes)
        step = forced + free
        ahead = np.where(side, aims, y - times(step))
    return None

"""Nemirovski's mirror prox on a matrix game, written from the parts. It saves `mirror_prox.png`."""

from itertools import count

import cvxpy as cp
import numpy as np

import cvxunify as cu

A = np.random.default_rng(0).uniform(-1, 1, (60, 80))
x, u = cp.Variable(80, name="x"), cp.Variable(60, name="u")
game = cu.Problem(cu.Max(A @ x), [cp.sum(x) == 1], prox_function=cu.Entropy(x))
opponent = cu.Problem(cu.Max(-A.T @ u), [cp.sum(u) == 1], prox_function=cu.Entropy(u)).parts()


def mirror_prox(player):
    def step(x, u, x_seen, u_seen, size=1 / np.abs(A).max()):  # noqa: B008
        """Each side moves from its own point, against the other's play."""
        new_x = (size * player.linear(A.T @ u_seen) + player.distance(x)).argmin()
        new_u = (size * opponent.linear(-A @ x_seen) + opponent.distance(u)).argmin()
        return new_x, new_u

    x, u, average = player.x0, opponent.x0, 0.0
    for k in count(1):
        x_ahead, u_ahead = step(x, u, x, u)
        x, u = step(x, u, x_ahead, u_ahead)
        average = average + (x_ahead - average) / k
        yield average


methods = {"mirror prox": mirror_prox, "mirror_descent": "mirror_descent"}
comparison = cu.compare(game, methods, tol=0, max_iter=1500)
print(comparison)
optimum = comparison.results["mirror prox"].bound
comparison.plot(y="x_hat", optimum=optimum, xscale="log").figure.savefig("mirror_prox.png")

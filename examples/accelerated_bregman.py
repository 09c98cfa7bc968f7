"""Hanzely, Richtárik and Xiao's accelerated Bregman proximal gradient method with gain adaptation
(2021), written from the parts, on a Poisson inverse problem. It saves `accelerated_bregman.png`."""

import cvxpy as cp
import numpy as np

import cvxunify as cu

rng = np.random.default_rng(0)
A = rng.random((100, 40)) / 50
counts = A @ rng.exponential(size=40) * rng.uniform(0.95, 1.05, 100)
x, L = cp.Variable(40, name="x"), counts.sum()  # relative to Burg's entropy
f = cu.Smooth(cp.sum(cp.kl_div(counts, A @ x)), L=L)
problem = cu.Problem(f, prox_function=cu.Burg(x), x0=np.ones(40))


def gain_adapted(parts, factor=1.2):
    """For a triangle scaling exponent of 2, with (1 − θ)/(Gθ²) = 1/(G'θ'²) after G' and θ'."""
    answer, z, gain, earlier = parts.x0, parts.x0, 1.0, None
    while True:
        gain, distance = gain / factor**2, parts.distance(z)
        while True:
            gain *= factor
            theta = 1.0 if earlier is None else 2 / (1 + (1 + 4 * gain / earlier) ** 0.5)
            model = parts.model((1 - theta) * answer + theta * z)
            new_z = (model + gain * theta * L * distance).argmin()
            new = (1 - theta) * answer + theta * new_z
            if parts.f(new) <= model(new) + gain * theta**2 * L * distance(new_z):
                break
        answer, z, earlier = new, new_z, gain * theta**2
        yield answer


if __name__ == "__main__":
    methods = {"gain adaptation": gain_adapted, "primal_gradient": "primal_gradient"}
    comparison = cu.compare(problem, methods, tol=0, max_iter=1000)
    print(comparison)
    optimum = cu.Problem(f).solve(tol=1e-9).bound
    comparison.plot(optimum=optimum, xscale="log").figure.savefig("accelerated_bregman.png")

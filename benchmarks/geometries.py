"""Structured prox-functions at 2,000 entries, beside a parametrised CVXPY loop.

Each step has a planted answer z, with s = −∇d(z), so its error is known. The answers are drawn
afresh, and are no nearer to each other than chance makes them.
"""

from time import perf_counter

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

import cvxunify as cu

STEPS = 6


def differences(n):
    return sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)


def metric(matrix, rng):
    x = cp.Variable(matrix.shape[0])
    d = cp.quad_form(x, cp.psd_wrap(matrix)) / 2
    return x, d, [], lambda: (z := rng.standard_normal(x.size), -(matrix @ z)), matrix


def tridiagonal(n, rng):
    diagonals = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return metric(n * diagonals.tocsc(), rng)


def grid_laplacian(n, rng):
    side = round(n**0.5)
    line = differences(side).T @ differences(side)
    return metric((sparse.kronsum(line, line) + sparse.eye_array(side**2) / n).tocsc(), rng)


def dense_metric(n, rng):
    root = rng.standard_normal((n, n))
    return metric(root @ root.T / n + np.eye(n) / 100, rng)


def barrier(C, rng, width):
    x = cp.Variable(C.shape[1])

    def planted():
        z = rng.uniform(-width, width, x.size)
        return z, -C.T @ (1 / (1 - C @ z))

    return x, -cp.sum(cp.log(1 - C @ x)), [C @ x <= 1], planted, None


def polytope(n, rng):
    box = sparse.eye_array(n)
    return barrier(sparse.vstack([box, -box, differences(n)], format="csr"), rng, 0.499)


def polytope_with_dense_rows(n, rng):
    box, rows = sparse.eye_array(n), rng.standard_normal((5, n)) / (3 * n**0.5)
    return barrier(sparse.vstack([box, -box, rows], format="csr"), rng, 0.9)


def polyhedral_cone(n, rng):
    """0 < x₁ < x₂ < …"""
    x, C = cp.Variable(n), sparse.csr_array(sparse.eye_array(n) - sparse.eye_array(n, k=-1))

    def planted():
        gaps = rng.uniform(0.2, 2.0, n)
        return gaps.cumsum(), C.T @ (1 / gaps)

    return x, -cp.sum(cp.log(C @ x)), [C @ x >= 0], planted, None


def ellipsoid(n, rng):
    x, B = cp.Variable(n), sparse.vstack([sparse.eye_array(n), 3 * differences(n)], format="csr")

    def planted():
        z = rng.standard_normal(n)
        z *= rng.uniform(0.5, 0.99) / np.linalg.norm(B @ z)
        return z, -2 * B.T @ (B @ z) / (1 - np.sum((B @ z) ** 2))

    return x, -cp.log(1 - cp.sum(cp.square(B @ x))), [cp.norm(B @ x) <= 1], planted, None


def second_order_cone(n, rng):
    x = cp.Variable(n)
    t, u = x[0], x[1:]

    def planted():
        z = rng.standard_normal(n) / n**0.5
        z[0] = np.linalg.norm(z[1:]) * rng.uniform(1.05, 2.0)
        return z, 2 * np.append(z[0], -z[1:]) / (z[0] ** 2 - z[1:] @ z[1:])

    return (
        x,
        -cp.sum(cp.log(cp.hstack([t - cp.quad_over_lin(u, t), t]))),
        [cp.norm(u) <= t],
        planted,
        None,
    )


def dilated_entropy(n, rng):
    """Under each entry hang two simplices of three entries."""
    count = (n - 1) // 3
    x, owners = cp.Variable(1 + 3 * count), np.repeat(np.arange(count), 3)
    parents, weights = owners // 2, 1 + 8 / (1 + owners)
    sums = sparse.csr_array((np.ones(3 * count), (owners, np.arange(3 * count))))
    Q = [x >= 0, x[0] == 1, sums @ x[1:] == x[parents[::3]]]

    def planted():
        shares, z = rng.dirichlet(np.ones(3), count).ravel(), np.ones(x.size)
        for j, parent in enumerate(parents):
            z[j + 1] = z[parent] * shares[j]
        gradient = np.append(0.0, weights * (1 + np.log(shares)))
        return z, np.bincount(parents, weights * shares, x.size) - gradient

    return x, weights @ cp.rel_entr(x[1:], x[parents]), Q, planted, None


def group_ball(n, rng):
    X = cp.Variable((n // 4, 4))

    def planted():
        directions = rng.standard_normal(X.shape)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        radii = rng.random((len(directions), 1)) * (rng.random((len(directions), 1)) < 0.3)
        radii[0] = 1.0
        pulls = np.where(radii > 0, radii / radii.sum() + 1, rng.random(radii.shape))
        return directions * radii / radii.sum(), -directions * pulls

    return X, cp.sum_squares(X) / 2, [cp.mixed_norm(X, 2, 1) <= 1], planted, None


GEOMETRIES = (
    tridiagonal,
    grid_laplacian,
    dense_metric,
    polytope,
    polytope_with_dense_rows,
    polyhedral_cone,
    ellipsoid,
    second_order_cone,
    dilated_entropy,
    group_ball,
)


def timed(step, cases):
    """The median seconds after the first step, and the largest relative error."""
    seconds, errors = [], []
    for z, s in cases:
        began = perf_counter()
        found = step(s)
        seconds.append(perf_counter() - began)
        errors.append(np.inf if found is None else np.abs(found - z).max() / np.abs(z).max())
    return float(np.median(seconds[1:])), max(errors)


def in_cvxpy(x, d, Q):
    s = cp.Parameter(x.shape)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(s, x)) + d), Q)

    def step(value):
        s.value = value
        try:
            problem.solve()
        except cp.SolverError:
            return None
        return x.value

    return step


def triangular_solves(matrix):
    if sparse.issparse(matrix):
        return lambda s, factor=splu(matrix): factor.solve(-s)  # noqa: B008
    return lambda s, factor=cho_factor(matrix): cho_solve(factor, -s, check_finite=False)  # noqa: B008


def main(n=2000, geometries=GEOMETRIES):
    print("| d | ms a step | Error | CVXPY loop / ours | Its error | Ours / triangular solves |")
    print("|---|---|---|---|---|---|")
    for geometry in geometries:
        x, d, Q, planted, matrix = geometry(n, np.random.default_rng(0))
        cases = [planted() for _ in range(5 * STEPS)]
        ours, error = timed(cu.Subproblem(d, Q).argmin, cases)
        theirs, their_error = timed(in_cvxpy(x, d, Q), cases[:STEPS])
        solves = (
            "" if matrix is None else f"{ours / timed(triangular_solves(matrix), cases)[0]:.1f}"
        )
        cells = f"{1e3 * ours:.2g}", f"{error:.0e}", f"{theirs / ours:.0f}", f"{their_error:.0e}"
        print(
            "|", " | ".join([geometry.__name__.replace("_", " "), *cells, solves]), "|", flush=True
        )


if __name__ == "__main__":
    main()

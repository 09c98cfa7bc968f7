"""Derived steps beside a parametrised CVXPY problem, beside hand-written NumPy, and at scale."""

import statistics
import time
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
from scipy import special

import cvxunify as cu
from benchmarks.timing import duration, header, row

N, STEPS, DRIFT = 2000, 40, 0.02


def walk(rng, shape, steps=STEPS):
    """A random walk, each step a small share of the start."""
    moves = DRIFT * rng.standard_normal((steps, *shape))
    return rng.standard_normal(shape) + moves.cumsum(axis=0)


def fermi_dirac(x):
    return -cp.sum(cp.entr(x) + cp.entr(1 - x))


def cosh(x):
    return cp.sum(cp.exp(x) + cp.exp(-x)) / 2


def cases(rng):
    """Name, variable, d, Q, Ψ, and pairs of a slope and its answer, which is planted through the
    optimality conditions: −s = ∇d(z) + Aᵀu + a subgradient of Ψ + a normal of the box."""
    x, A = cp.Variable(N), rng.standard_normal((10, N))
    path, us = walk(rng, (N,)), walk(rng, (10,))

    def keeping(matrix, start, moves):
        """Positive points near `start` with the same image."""
        rows = matrix * start
        moves = moves - (np.linalg.pinv(rows) @ (rows @ moves.T)).T
        return start * (1 + moves)

    drift = path - path[0]
    yield "Fermi-Dirac", x, fermi_dirac(x), [], None, [(-v, special.expit(v)) for v in path]
    zs = keeping(A, rng.uniform(0.1, 0.55, N), drift)
    pairs = [(-special.logit(z) - u @ A, z) for z, u in zip(zs, us, strict=True)]
    yield "Fermi-Dirac, 10 equations", x, fermi_dirac(x), [A @ x == A @ zs[0]], None, pairs
    pairs = [(-np.log(z) - 1 - u @ A, z) for z, u in zip(zs, us, strict=True)]
    yield "Entropy, 10 equations", x, -cp.sum(cp.entr(x)), [A @ x == A @ zs[0]], None, pairs
    pairs = []
    for v, u in zip(path, us[:, 0], strict=True):
        v = v / np.linalg.norm(np.maximum(v, 0))
        pairs.append((-1.5 * v - u, np.maximum(v, 0) ** 2))
    yield "Tsallis on a simplex", x, cp.sum(x**1.5), [cp.sum(x) == 1], None, pairs
    yield "cosh", x, cosh(x), [], None, [(-v, np.arcsinh(v)) for v in path]
    quartic = cp.norm(x) ** 4 / 4 + cp.sum_squares(x) / 2
    yield "Quartic", x, quartic, [], None, [(-(z @ z + 1) * z, z) for z in path / N**0.5]
    X = cp.Variable((25, 25), symmetric=True)
    squares = [np.eye(25) + B @ B.T / 25 for B in walk(rng, (25, 25))]
    yield (
        "−log det, order 25",
        X,
        -cp.log_det(X),
        [],
        None,
        [(S, np.linalg.inv(S)) for S in squares],
    )
    P, ones = cp.Variable((45, 45)), np.ones(45)
    sums = np.vstack([np.kron(np.eye(45), ones), np.kron(ones, np.eye(45))])
    moves = walk(rng, (45 * 45,))
    zs = keeping(sums, np.exp(moves[0]) / 45**2, moves - moves[0])
    plan = zs[0].reshape(45, 45)
    marginals = [cp.sum(P, axis=1) == plan.sum(axis=1), cp.sum(P, axis=0) == plan.sum(axis=0)]
    pairs = [
        ((-np.log(z) - 1 - u @ sums).reshape(45, 45), z.reshape(45, 45))
        for z, u in zip(zs, walk(rng, (90,)), strict=True)
    ]
    yield "Entropy, 45 x 45 transport", P, -cp.sum(cp.entr(P)), marginals, None, pairs
    yield "ℓ1 in a box, 10 inequalities", x, cp.sum_squares(x) / 2, *boxed_l1(x, A, path, us)


def boxed_l1(x, A, path, us):
    """Five of the inequalities bind. Entries pass their kinks and bounds as the slope drifts."""

    def point(v):
        return np.clip(np.sign(v) * np.maximum(np.abs(v) - 0.5, 0), -1, 1)

    b, pairs = A @ point(path[0]), []
    for v, u in zip(path, us, strict=True):
        for _ in range(30):  # move v until its point has the binding rows' values
            free = (np.abs(v) > 0.5) & (np.abs(v) < 1.5)
            v = v - np.linalg.solve(A[:5] * free @ A[:5].T, A[:5] @ point(v) - b[:5]) @ A[:5]
        pairs.append((-v - np.abs(u[:5]) @ A[:5], point(v)))
    b[5:] = np.max([A[5:] @ z for _, z in pairs], axis=0) + 1
    return [cp.abs(x) <= 1, A @ x <= b], cp.norm1(x) / 2, pairs


def on_each(step, slopes):
    """The seconds of each call, and its answers."""
    seconds, answers = [], []
    for s in slopes:
        began = time.process_time()
        answers.append(step(s))
        seconds.append(time.process_time() - began)
    return seconds, answers


def parametrised(x, d, constraints, simple):
    s = cp.Parameter(x.shape)
    problem = cp.Problem(cp.Minimize(cp.vdot(s, x) + d + (simple or 0)), constraints)

    def step(slope):
        s.value = slope
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return np.full(x.shape, np.nan)
        return x.value

    return step


def worst_error(answers, exact):
    pairs = zip(answers, exact, strict=False)
    return np.max([np.abs(a - z).max() / np.abs(z).max() for a, z in pairs])


def beside_cvxpy():
    header("Step", "Derived", "CVXPY with Clarabel", "Times as fast", "Error", "Clarabel's error")
    for name, x, d, constraints, simple, pairs in cases(np.random.default_rng(0)):
        slopes, exact = zip(*pairs, strict=True)
        seconds, answers = on_each(cu.Subproblem(d, constraints, simple).argmin, slopes)
        theirs, solved = on_each(parametrised(x, d, constraints, simple), slopes[:6])
        ours, theirs = statistics.median(seconds[1:]), statistics.median(theirs[1:])
        errors = (f"{worst_error(each, exact):.0e}" for each in (answers, solved))
        row(name, duration(ours), duration(theirs), f"{theirs / ours:.0f}", *errors)


def hyperbolic(t):
    return t * np.arcsinh(t) - np.hypot(t, 1), np.arcsinh(t)


BY_HAND = {
    "Fermi-Dirac": (fermi_dirac, lambda s: special.expit(-s)),
    "cosh": (cosh, lambda s: np.arcsinh(-s)),
    "Tsallis": (lambda x: cp.sum(x**1.5), lambda s: (np.maximum(-s, 0) / 1.5) ** 2),
    "Hyperbolic entropy, a ProxOracle": (
        lambda x: cu.ProxOracle(x, hyperbolic, acts_on="entries"),
        lambda s: np.sinh(-s),
    ),
}


def beside_numpy():
    header("d", "n", "Derived", "NumPy with the inverse", "Ratio", "Error")
    for name, (declare, by_hand) in BY_HAND.items():
        for n in (N, 100_000):
            slopes = walk(np.random.default_rng(0), (n,))
            seconds, answers = on_each(cu.Subproblem(declare(cp.Variable(n))).argmin, slopes)
            theirs, exact = on_each(by_hand, slopes)
            ours, theirs = statistics.median(seconds), statistics.median(theirs)
            error = f"{worst_error(answers, exact):.0e}"
            row(name, f"{n:,}", duration(ours), duration(theirs), f"{ours / theirs:.1f}", error)


def at_scale():
    header("Step", "n", "Declaring and first step", "Later steps", "Peak bytes an entry")
    for name in ("Fermi-Dirac", "Fermi-Dirac with Σx = n/4"):
        for n in (10_000, 100_000, 1_000_000):
            x, slopes = cp.Variable(n), walk(np.random.default_rng(0), (n,), 6)

            def declared(s, x=x, n=n, name=name):
                step = cu.Subproblem(fermi_dirac(x), [cp.sum(x) == n / 4] * ("Σ" in name)).argmin
                step(s)
                return step

            (first,), (step,) = on_each(declared, slopes[:1])
            later = statistics.median(on_each(step, slopes[1:])[0])
            tracemalloc.start()
            declared(slopes[0])(slopes[1])
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            row(name, f"{n:,}", duration(first), duration(later), round(peak / n))


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for table in (beside_cvxpy, beside_numpy, at_scale):
            table()
            print()


if __name__ == "__main__":
    main()

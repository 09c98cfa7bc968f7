"""Tiny problems in small integers, with their optima in exact arithmetic.

Each is a linear or quadratic program in at most five variables, full of ties, dependent rows and
single points. Run `python tests/tiny_problems.py 0 20000` for a long search.
"""

import sys
from dataclasses import dataclass, field
from fractions import Fraction

import cvxpy as cp
import numpy as np

import cvxunify as cu

METHODS = ["auto"] * 6 + [
    "tseng2", "tseng3", "primal_gradient", "fista", "nesterov", "mirror_descent",
    "dual_averaging", "universal_fast",
]  # fmt: skip
IDLE = 10**5  # no vertex of these problems lies this far out


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


def lemke(M, q):
    """A z ≥ 0 with Mz + q ≥ 0 and complementary to it, for a monotone M; or None if there is none.
    Ties in the ratio test are broken lexicographically."""
    n = len(q)
    if all(each >= 0 for each in q):
        return exact(np.zeros(n))
    table = np.column_stack([q, exact(np.eye(n)), -M, exact(-np.ones(n))])
    basis, entering = list(range(1, n + 1)), 2 * n + 1
    row = min(range(n), key=lambda i: tuple(table[i, : n + 1]))
    while True:
        table[row] = table[row] / table[row, entering]
        for i in range(n):
            if i != row and table[i, entering]:
                table[i] = table[i] - table[i, entering] * table[row]
        leaving, basis[row] = basis[row], entering
        if leaving == 2 * n + 1:
            found = dict(zip(basis, table[:, 0], strict=True))
            return np.array([found.get(n + 1 + j, Fraction(0)) for j in range(n)])
        entering = leaving + n if leaving <= n else leaving - n
        if not (rows := [i for i in range(n) if table[i, entering] > 0]):
            return None
        row = min(rows, key=lambda i: tuple(table[i, : n + 1] / table[i, entering]))


@dataclass
class Tiny:
    """Σ (squares·(x, 1))² + Σ max(rows·(x, 1)) + linear·(x, 1), with inequalities·(x, 1) ≤ 0."""

    x: cp.Variable
    linear: np.ndarray
    squares: list = field(default_factory=list)
    maxima: list = field(default_factory=list)
    inequalities: list = field(default_factory=list)
    f: cp.Expression = 0
    constraints: list = field(default_factory=list)

    def affine(self, rows):
        return rows[:, :-1] @ self.x + rows[:, -1]

    def at(self, x):
        point = np.append(exact(x), 1)
        total = exact(self.linear) @ point + sum((exact(row) @ point) ** 2 for row in self.squares)
        return total + sum(max(exact(rows) @ point) for rows in self.maxima)

    def contains(self, x):
        """To within the documented tolerance."""
        point = np.append(exact(x), 1)
        return all(
            row @ point <= Fraction(1, 10**8) * (abs(row) @ abs(point))
            for row in map(exact, self.inequalities)
        )

    def _minimiser(self, with_objective):
        """By the KKT conditions, in x and one height for each maximum, each split by its sign."""
        n, k = self.x.size, len(self.maxima)
        rows = [np.insert(row, n, np.zeros(k)) for row in self.inequalities]
        for j, own in enumerate(self.maxima):
            rows += [np.insert(row, n, -np.eye(k)[j]) for row in own]
        G = np.reshape(rows, (-1, n + k + 1)).astype(float)
        B = np.reshape(self.squares, (-1, n + 1)) * with_objective
        H, c = np.zeros((n + k, n + k)), np.append(self.linear[:n], np.ones(k)) * with_objective
        H[:n, :n], c[:n] = 2 * B[:, :n].T @ B[:, :n], c[:n] + 2 * B[:, n] @ B[:, :n]
        S = np.hstack([np.eye(n + k), -np.eye(n + k)])
        A = G[:, :-1] @ S
        M = np.block([[S.T @ H @ S, A.T], [-A, np.zeros((len(A), len(A)))]])
        z = lemke(exact(M), exact(np.append(c @ S, -G[:, -1])))
        return None if z is None else (z[: n + k] - z[n + k : 2 * (n + k)])[:n]

    def truth(self):
        """The status, the optimal value, and a point of Q."""
        if (x := self._minimiser(True)) is not None:
            point = np.append(x, 1)
            value = exact(self.linear) @ point + sum((exact(r) @ point) ** 2 for r in self.squares)
            return "optimal", value + sum(max(exact(rows) @ point) for rows in self.maxima), x
        x = self._minimiser(False)
        return ("infeasible", np.inf, None) if x is None else ("unbounded", -np.inf, x)


def draw(rng):
    n = int(rng.integers(1, 6))

    def rows(count, top=3):
        return rng.integers(-top, top + 1, (count, n + 1)) * (rng.random((count, n + 1)) < 0.75)

    p = Tiny(cp.Variable(n), rows(1)[0] * (rng.random() < 0.6))
    p.f = p.linear[:-1] @ p.x + p.linear[-1]
    for kind in rng.choice(6, rng.integers(0, 3)):
        own = rows(rng.integers(1, 4))
        if rng.random() < 0.5:  # of the entries themselves, which has a closed form
            own = np.column_stack([np.eye(n, dtype=int), rng.integers(-2, 3, n)])
        v = p.affine(own)
        if kind < 2:
            p.f, p.squares = p.f + cp.sum_squares(v), [*p.squares, *own]
            continue
        f, maxima = {
            2: (cp.norm1(v), [np.array([row, -row]) for row in own]),
            3: (cp.sum(cp.pos(v)), [np.array([row, 0 * row]) for row in own]),
            4: (cp.max(v), [own]),
            5: (cp.norm_inf(v), [np.vstack([own, -own])]),
        }[kind]
        p.f, p.maxima = p.f + f, p.maxima + maxima
    for kind in rng.choice(7, rng.choice(4, p=[0.2, 0.5, 0.22, 0.08])):
        own, eye = rows(rng.integers(1, 4)), np.eye(n, n + 1, dtype=int)
        if kind == 0:  # a last row that depends on the others, and may contradict them
            own = np.vstack([own, rng.integers(-2, 3, len(own)) @ own])
            own[-1, -1] += rng.random() < 0.2
        elif kind == 1:  # every row through one point
            own[:, -1] = -own[:, :-1] @ rng.integers(-2, 3, n)
        elif kind == 2:
            own = np.vstack([-eye, np.append(np.ones(n, int), -1), np.append(-np.ones(n, int), 1)])
            p.constraints += [p.x >= 0, cp.sum(p.x) == 1]
        elif kind == 3:
            low = rng.integers(-2, 2, n)
            high = low + rng.integers(0, 3, n)
            own = np.vstack(
                [np.column_stack([-np.eye(n), low]), np.column_stack([np.eye(n), -high])]
            )
            p.constraints += [p.x >= low, p.x <= high]
        if kind not in (2, 3):
            is_equation = rng.random() < 0.4
            p.constraints.append(p.affine(own) == 0 if is_equation else p.affine(own) <= 0)
            own = np.vstack([own, -own]) if is_equation else own
        p.inequalities += list(own)
    return p


def add_idle_cap(p, rng):
    """In a way that changes nothing where the entries stay below it."""
    cap, x = 10.0 ** rng.integers(6, 21), p.x
    kind = rng.integers(4)
    if kind == 0:
        p.constraints.append(x <= cap)
    elif kind == 1:
        p.constraints.append(cp.minimum(x, cap) >= -IDLE)
    elif kind == 2:
        p.constraints.append(cp.abs(cp.sum(x)) <= cap)
    else:
        p.f = p.f + cp.maximum(x[0], -cap) - x[0]


def check(seed, **options):
    """Raises AssertionError on anything false. Returns the status, and the true one."""
    p = draw(rng := np.random.default_rng(seed))
    status, optimum, inside = p.truth()
    if status == "optimal" and max(abs(inside)) < IDLE / 10 and rng.random() < 0.3:
        add_idle_cap(p, rng)
    x0 = None
    if not p.constraints and rng.random() < 0.5:
        x0 = rng.integers(-3, 4, p.x.size) * 10.0 ** rng.integers(0, 13)
    elif (
        inside is not None and all(each.denominator == 1 for each in inside) and rng.random() < 0.2
    ):
        x0 = inside.astype(float)
    options = {"method": str(rng.choice(METHODS)), "max_iter": 30} | options
    result = cu.Problem(p.f, p.constraints, x0=x0).solve(**options)

    if result.status in ("infeasible", "unbounded"):
        assert result.status == status, f"{result.status}, but {status}"
        return result.status, status
    room = 1e-12 * max(abs(optimum), 1) if status == "optimal" else 0
    assert result.bound <= optimum + room, f"the bound {result.bound} passes {float(optimum)}"
    if result.x is not None:
        assert status != "infeasible" and p.contains(result.x), "a point outside Q"
        size = max(1.0, np.abs(result.x).max()) ** (2 if p.squares else 1)
        assert abs(p.at(result.x) - Fraction(result.value)) <= 1e-12 * size, "a wrong value"
    if result.status in ("optimal", "converged"):
        assert status == "optimal" and result.x is not None, f"{result.status}, but {status}"
        allowed = max(1e-6 * abs(optimum), min(result.abs_tol, 1e-5), 1e-12)
        allowed = allowed if result.status == "optimal" else max(10 * allowed, 1e-6 * (not optimum))
        assert abs(result.value - optimum) <= 1.001 * allowed, f"{result.status}, but far off"
    return result.status, status


if __name__ == "__main__":
    from collections import Counter

    outcomes = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            outcome = "{}, truly {}".format(*check(seed, time_limit=2.0))
        except Exception as error:
            outcome = "fault"
            print(seed, type(error).__name__, str(error)[:150], flush=True)
        outcomes[outcome] += 1
    print(dict(outcomes))

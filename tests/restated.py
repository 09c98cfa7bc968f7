"""Problems with a planted optimum, restated in other units and about another origin.

`python tests/restated.py 0 20000` checks that many, and prints each fault and each missing proof.
Further arguments, such as backend=generic or method=tseng2, go to `solve`.
"""

import sys
import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvxunify as cu

FAMILIES = ("linear", "quadratic", "second-order", "exponential", "power", "semidefinite")
DECADES = 8  # either way


class Statement:
    """Writes affine maps of x as maps of y = columns·(x + origin), multiplied out."""

    def __init__(self, size, rng=None):
        self.y, self.rng = cp.Variable(size), rng
        self.columns, self.origin = self.scales(size), np.zeros(size)
        if rng is not None and rng.random() < 0.6:
            self.origin = 10 ** rng.uniform(0, 6) * rng.uniform(-1, 1, size)

    def scales(self, size=()):
        return (
            np.ones(size) if self.rng is None else 10 ** self.rng.uniform(-DECADES, DECADES, size)
        )

    def __call__(self, A, b, rows=1.0):
        A, rows = np.atleast_2d(A), np.broadcast_to(rows, len(b))
        return (rows[:, None] * A / self.columns) @ self.y + rows * (b - A @ self.origin)


@dataclass
class Planted:
    """Each part is a function of a statement. The slopes of the parts add up to 0 at `point`."""

    rng: object
    point: np.ndarray
    slope: np.ndarray
    value: float = 0.0
    terms: list = field(default_factory=list)
    constraints: list = field(default_factory=list)
    status: str = "optimal"

    def through(self, values):
        """A random affine map with these values at the point."""
        A = self.rng.normal(size=(len(values), len(self.point)))
        return A, values - A @ self.point

    def multipliers(self, count):
        """Half are for active constraints; the others get slack."""
        active = self.rng.random(count) < 0.5
        return active * self.rng.uniform(0.2, 2, count), ~active * self.rng.uniform(0.2, 2, count)

    def add_term(self, name):
        rng, m = self.rng, int(self.rng.integers(2, 2 * len(self.point) + 2))
        v, w = rng.normal(size=m), rng.uniform(0.3, 2)
        kinked, positive, top = v * (rng.random(m) < 0.6), np.abs(v) + 0.3, np.abs(v).argmax()
        shares = np.exp(v) / np.exp(v).sum()
        # The function, its argument, its value and subgradient there, and its degree.
        function, v, value, slope, degree = {
            "squares": (cp.sum_squares, v, v @ v, 2 * v, 2),
            "huber": (
                lambda e: cp.sum(cp.huber(e)),
                v,
                np.sum(v**2 - np.maximum(abs(v) - 1, 0) ** 2),
                2 * v.clip(-1, 1),
                0,
            ),
            "norm1": (
                cp.norm1,
                kinked,
                abs(kinked).sum(),
                np.where(kinked, np.sign(v), np.tanh(v)),
                1,
            ),
            "max": (cp.norm_inf, v, abs(v[top]), np.eye(m)[top] * np.sign(v), 1),
            "norm2": (cp.norm, v, (v @ v) ** 0.5, v / (v @ v) ** 0.5, 1),
            "logistic": (
                lambda e: cp.sum(cp.logistic(e)),
                v,
                np.log1p(np.exp(v)).sum(),
                1 / (1 + np.exp(-v)),
                0,
            ),
            "log_sum_exp": (cp.log_sum_exp, v, np.log(np.exp(v).sum()), shares, 0),
            "log": (
                lambda e: -cp.sum(cp.log(e)),
                positive,
                -np.log(positive).sum(),
                -1 / positive,
                0,
            ),
            "entropy": (
                lambda e: -cp.sum(cp.entr(e)),
                positive,
                positive @ np.log(positive),
                1 + np.log(positive),
                0,
            ),
            "power": (
                lambda e: cp.sum(e**1.5),
                positive,
                np.sum(positive**1.5),
                1.5 * positive**0.5,
                1.5,
            ),
            "norm3": (
                lambda e: cp.norm(e, 3),
                v,
                np.sum(abs(v) ** 3) ** (1 / 3),
                v * abs(v) / np.sum(abs(v) ** 3) ** (2 / 3),
                1,
            ),
        }[name]
        A, b = self.through(v)
        self.value, self.slope = self.value + w * value, self.slope + w * slope @ A

        def term(state):
            r = state.scales() if degree else 1.0
            return w / r**degree * function(state(A, b, r))

        self.terms.append(term)

    def add_rows(self, count, equations=False, bounds=False):
        u, slack = (
            (self.rng.normal(size=count), np.zeros(count)) if equations else self.multipliers(count)
        )
        A, b = self.through(-slack)
        if bounds:
            A = np.diag(self.rng.choice([-1.0, 1.0], count))
            b = -slack - A @ self.point
        self.slope = self.slope + u @ A
        self.constraints.append(
            lambda state: (
                state(A, b, state.scales(count)) == 0
                if equations
                else state(A, b, state.scales(count)) <= 0
            )
        )

    def add_cone(self, name):
        rng, (u, slack) = self.rng, (each[0] for each in self.multipliers(1))
        v, (p, q), alpha = rng.normal(size=3), rng.uniform(0.5, 2, 2), rng.uniform(0.2, 0.8)
        if name == "semidefinite":
            basis, (us, slacks) = np.linalg.qr(rng.normal(size=(3, 3)))[0], self.multipliers(3)
            A = rng.normal(size=(3, 3, len(self.point)))
            A = (A + A.swapaxes(0, 1)).reshape(9, -1) / 2
            b = (basis * slacks @ basis.T).ravel() - A @ self.point
            self.slope = self.slope - (basis * us @ basis.T).ravel() @ A
            return self.constraints.append(
                lambda s: cp.reshape(s(A, b, s.scales()), (3, 3), order="C") >> 0
            )
        length, mean, rise = (v @ v) ** 0.5, p**alpha * q ** (1 - alpha), np.exp(v[0] / p)
        # The arguments, the gradient of a function that is 0 on the edge, and the constraint.
        values, gradient, make = {
            "ball": ([*v, length + slack], [*v / length, -1], lambda e, r: cp.norm(e[:3]) <= e[3]),
            "ellipsoid": (
                [*v, v @ v + slack],
                [*2 * v, -1],
                lambda e, r: cp.sum_squares(e[:3]) <= r * e[3],
            ),
            "exponential": (
                [v[0], p, p * rise + slack],
                [rise, rise * (1 - v[0] / p), -1],
                lambda e, r: cp.ExpCone(e[0], e[1], e[2]),
            ),
            "power": (
                [p, q, mean / (1 + slack)],
                [-alpha * mean / p, (alpha - 1) * mean / q, 1],
                lambda e, r: cp.PowCone3D(e[0], e[1], e[2], alpha),
            ),
        }[name]
        A, b = self.through(np.array(values))
        self.slope = self.slope + u * np.array(gradient) @ A
        return self.constraints.append(lambda state: make(state(A, b, r := state.scales()), r))

    def make_infeasible(self):
        """The slopes of the constraints give a half-space that holds Q. Ask for its outside."""
        self.add_rows(1, equations=True)
        A, self.status = self.slope[None], "infeasible"
        self.constraints.append(lambda s: s(A, -A @ self.point - 0.3, s.scales()) >= 0)

    def stated(self, state):
        linear = state(-self.slope, self.slope[None] @ self.point)[0]
        return linear + sum(term(state) for term in self.terms), [
            c(state) for c in self.constraints
        ]


TERMS = {
    "linear": ["norm1", "max"],
    "quadratic": ["squares", "squares", "huber", "norm1"],
    "second-order": ["norm2", "squares", "norm1"],
    "exponential": ["logistic", "log_sum_exp", "log", "entropy", "norm1"],
    "power": ["power", "norm3", "norm1"],
    "semidefinite": ["squares", "norm2", "max"],
}
CONES = {"second-order": ["ball", "ellipsoid"], **{name: [name] for name in FAMILIES[3:]}}


def planted(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    n, fate = int(rng.integers(2, 9)), rng.random()
    p = Planted(rng, rng.normal(size=n), np.zeros(n))
    if rng.random() < 0.7:
        p.add_rows(int(rng.integers(1, 2 * n)))
    if rng.random() < 0.3:
        p.add_rows(int(rng.integers(1, n // 2 + 1)), equations=True)
    if rng.random() < 0.4:
        p.add_rows(n, bounds=True)
    for _ in range(rng.integers(3) if family in CONES else 0):
        p.add_cone(rng.choice(CONES[family]))
    if fate < 0.08:
        p.make_infeasible()
    for _ in range(rng.integers(family != "linear", 3)):
        p.add_term(rng.choice(TERMS[family]))
    p.terms.append(lambda state: 3.0)
    p.value += 3.0
    return unbounded(p) if fate > 0.92 else p


def unbounded(p):
    """With one more entry, in a rotated basis, that no part but the linear one sees."""
    n = len(p.point)
    basis = np.linalg.qr(p.rng.normal(size=(n + 1, n + 1)))[0]
    wider = Planted(p.rng, p.point @ basis[:n], np.append(p.slope, 1.0) @ basis, status="unbounded")

    def widened(part):
        def seen_through(state):
            def narrow(A, b, rows=1.0):
                return state(np.atleast_2d(A) @ basis[:n], b, rows)

            narrow.scales = state.scales
            return part(narrow)

        return seen_through

    wider.terms, wider.constraints = (
        [widened(each) for each in own] for own in (p.terms, p.constraints)
    )
    return wider


def check(seed, **options):
    """Raises AssertionError on anything false. Returns whether the answer was proven."""
    p = planted(seed)
    plain, state = (
        Statement(len(p.point)),
        Statement(len(p.point), np.random.default_rng(seed + 10**9)),
    )
    (f, constraints), scale = p.stated(state), float(state.scales())
    result = cu.Problem(scale * f, constraints).solve(**options)
    if result.status in ("infeasible", "unbounded") or p.status != "optimal":
        assert result.status == p.status or result.status.endswith("limit"), (
            f"{result.status}, but {p.status}"
        )
        assert result.x is None or p.status == "unbounded", "a point of an empty set"
        return result.status == p.status
    # Multiplying the data out has rounded them, which moves the optimum by about this much.
    room = 1e-9 + 1e-13 * np.abs(state.origin).max()
    assert result.bound / scale <= p.value + room, (
        f"the bound is {result.bound / scale - p.value:.1e} too high"
    )
    if result.x is not None:
        plain.y.value = result.x / state.columns - state.origin
        f, constraints = p.stated(plain)
        size = max(1.0, np.abs(plain.y.value).max())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert all(_miss(c) <= 1e-6 * size for c in constraints), "a point outside Q"
        assert abs(f.value - result.value / scale) <= 1e-6 * size * abs(p.value) + room * size, (
            "a wrong value"
        )
        allowed = {"optimal": 1e-6, "converged": 1e-5}.get(result.status, np.inf) * abs(p.value)
        assert result.value / scale - p.value <= allowed + room, f"{result.status}, but far off"
    if result.status == "optimal":
        assert result.gap <= max(1e-6 * abs(result.value), result.abs_tol), "optimal, with a gap"
    return result.status == "optimal"


def _miss(constraint):
    """CVXPY would solve a problem to measure the distance from these two cones."""
    if isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        x, y, z = (float(np.ravel(arg.value)[0]) for arg in constraint.args)
        if isinstance(constraint, cp.ExpCone):
            y, z = y + 1e-7, z + 1e-7
            return x + y * np.log(y / z) if min(y, z) > 0 else np.inf
        alpha = float(np.ravel(constraint.alpha.value)[0])
        return (
            abs(z) - (x + 1e-7) ** alpha * (y + 1e-7) ** (1 - alpha)
            if min(x, y) > -1e-7
            else np.inf
        )
    return np.max(constraint.violation())


if __name__ == "__main__":
    from collections import Counter

    given, outcomes = dict(each.split("=") for each in sys.argv[3:]), Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            outcome = "proven" if check(seed, time_limit=2.0, **given) else "unproven"
        except Exception as error:
            outcome = f"fault: {type(error).__name__} {str(error)[:150]}"
        if outcome != "proven":
            print(seed, FAMILIES[seed % len(FAMILIES)], planted(seed).status, outcome, flush=True)
        outcomes[outcome.partition(":")[0]] += 1
    print(dict(outcomes))

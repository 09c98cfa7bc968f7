"""The inputs that a formula is tried on: many scales and steps, and the edges between its cases."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count, cycle, tee

import numpy as np

from cvxunify.arrays import Array, largest
from cvxunify.autodiff.layout import Layout, is_symmetric
from cvxunify.errors import SubproblemError
from cvxunify.lab.verify.reference import Reference, Solved, Trial

_SOLVER_NOISE = 1e-6  # of the trial's size: what a conic solver leaves where the answer is 0
# Of an input's largest part, in turn. A formula that drops small parts does so at some power of
# ten, and loses the most just below it. Under 1e-5, the loss is within the default tolerance.
_SMALL_SHARES = (1e-3, 1e-4, 1e-2, 1e-5)
_AVERAGED, _HALVINGS = 12, 12
_STRENGTHS = (10.0, 3e3, 100.0)  # of a pull, beside ∇d; an exponential overflows at 710
LARGE_DECADES = (5, 9)
"""Beyond the usual stand-ins for infinity, while a step of 1 still shows in double precision."""


def absolute(layout: Layout, x: Array) -> Array:
    """|x| by entries, or by eigenvalues for a symmetric variable: inside most domains."""
    result = np.abs(x)
    for variable in filter(is_symmetric, layout.variables):
        values, vectors = np.linalg.eigh(x[layout.span(variable)].reshape(variable.shape))
        rebuilt = (vectors * np.abs(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
        result[layout.span(variable)] = rebuilt.ravel()
    return result


class Trials:
    """A trial is the step from some point p, with s = −β∇d(p). Later points are built from the
    reference's earlier answers, which is how they find the edges of any Q and Ψ.

    The slopes that have a minimiser are those −β∇d(p) less a subgradient of Ψ and a normal of Q.
    Where ∇d has a bounded range, or grows slowly, only such a pull gets to most of them.
    """

    def __init__(self, reference: Reference, seed: int, varies_beta: bool) -> None:
        self.reference, self.layout, self.varies_beta = reference, reference.layout, varies_beta
        self.random = np.random.default_rng(seed)
        self._seen: list[tuple[Trial, Array]] = []
        self._units = [1.0, *reference.outside.sizes]
        self._shares = {spectral: cycle(_SMALL_SHARES) for spectral in (False, True)}
        self._pulls = zip(cycle(_STRENGTHS), cycle((0, 1, 0, -1)), strict=False)

    def __iter__(self) -> Iterator[tuple[Trial, Iterator[Solved]]]:
        """Without end: a trial, and the solutions that can be found for it."""
        # The plainest come first, since they make the clearest counterexamples.
        opening = [
            lambda: self._from_point(self._noise(), 0.5),
            lambda: self._from_point(self._noise(), 1.0),
            lambda: Trial(np.zeros(self.layout.size), 1.0, 1.0, 1.0),
        ]
        independent = [self._dense, self._tied, self._sparse, self._one_sided]
        derived = [self._on_threshold, self._on_boundary, self._inside, self._nearby]
        extreme = [lambda: self._uneven(True), self._large, lambda: self._uneven(False)]
        extreme += [self._held] if self.reference.prox.is_quadratic else [self._pulled] * 3
        kinds = [kind for pair in zip(independent, derived, strict=True) for kind in pair] + extreme
        for k in count():
            make: Callable[[], Trial] = opening[k] if k < 3 else kinds[(k - 3) % len(kinds)]
            trial = make() if self._seen or make not in derived else self._dense()
            solutions, ahead = tee(self.reference.solutions(trial))
            first = next(ahead, None)
            if first is None and (other := self._in_domain()):
                again, ahead = tee(self.reference.solutions(other))
                if first := next(ahead, None):
                    trial, solutions = other, again
            if first is not None and make not in extreme:
                self._seen.append((trial, first.x))
            yield trial, solutions

    def _noise(self) -> Array:
        return self.layout.symmetrised(self.random.standard_normal(self.layout.size))

    def _magnitude(self) -> float:
        decades = self.random.choice([1.0, 3.0])
        return float(self.random.choice(self._units) * 10 ** self.random.uniform(-decades, decades))

    def _earlier(self) -> tuple[Trial, Array]:
        return self._seen[self.random.integers(len(self._seen))]

    def _from_point(self, point: Array, step: float | None = None, size: float = 0.0) -> Trial:
        point, prox = self.layout.symmetrised(point), self.reference.prox
        size = max(size, largest(point)) or 1.0
        if prox.steep:
            point = absolute(self.layout, point + 1e-3 * size * self._noise() * (not point.all()))
        return self._at(point, step, size)

    def _at(self, point: Array, step: float | None, size: float) -> Trial:
        prox = self.reference.prox
        mirror = prox.slope_at(point) if np.isfinite(prox.at(point)) else point
        mirror = mirror if np.isfinite(mirror).all() else point
        if step is not None:
            return self._trial(mirror, 1.0, step, size)
        beta = float(10 ** self.random.uniform(-2, 2)) if self.varies_beta else 1.0
        return self._trial(mirror, beta, beta * self._step(point, mirror), size)

    def _in_domain(self) -> Trial | None:
        """For a dom d such as a cone, which few random points are in, and whose dual cone holds few
        random slopes: a point is halved towards an earlier answer until it is inside."""
        prox = self.reference.prox
        if not prox.steep:
            return None
        anchor = self._earlier()[1] if self._seen else self._interior
        if anchor is None:
            return None
        anchor = anchor * 10 ** self.random.uniform(-1, 1)
        move = largest(anchor) * self._noise()
        points = (anchor + move / 2**k for k in range(_HALVINGS))
        point = next((each for each in points if np.isfinite(prox.at(each))), None)
        return None if point is None else self._at(point, None, largest(point))

    @cached_property
    def _interior(self) -> Array | None:
        """The mean of some projections onto Q, which is off the edges that they lie on."""
        if not self.reference.is_small:
            return None
        try:
            solver = self.reference.euclidean
            points = [solver.argmin(self._noise(), 1.0, 0.0).z for _ in range(_AVERAGED)]
        except SubproblemError:
            return None
        return np.asarray(np.mean(points, axis=0))

    def _trial(self, mirror: Array, beta: float, weight: float, size: float) -> Trial:
        s, compared = np.zeros(self.layout.size), self.reference.compared
        s[compared] = -beta * self.layout.symmetrised(mirror)[compared]
        return Trial(s + 0.0, beta, weight, size)

    def _step(self, point: Array, mirror: Array) -> float:
        """Mostly one at which Ψ pulls about as hard as d, whatever their units."""
        simple = self.reference.simple
        inside = (p for p in (point, absolute(self.layout, point)) if np.isfinite(simple.at(p)))
        pull = next((np.linalg.norm(simple.slope_at(p)) for p in inside), 0.0)
        balance = np.linalg.norm(mirror) / pull
        return float((balance if 0 < balance < np.inf else 1) * 10 ** self.random.uniform(-2, 1))

    def _dense(self) -> Trial:
        return self._from_point(self._magnitude() * self._noise())

    def _tied(self) -> Trial:
        levels = [[1.0], [-1.0, 1.0], [-2.0, -1.0, 0.0, 1.0, 2.0]][self.random.integers(3)]
        pattern = self.random.choice(levels, self.layout.size)
        if self.random.random() < 0.5:
            return self._from_point(pattern, float(self.random.choice([0.5, 1.0, 2.0])))
        return self._from_point(self._magnitude() * pattern)

    def _sparse(self) -> Trial:
        """Zeros at scattered places, or in whole stretches, rows or columns, which empty groups."""
        kept = self.random.random(self.layout.size) < 0.5
        for variable in self.layout.variables if self.random.random() < 0.7 else ():
            axis = int(self.random.integers(variable.ndim or 1))
            place = np.indices(variable.shape or (1,))[axis].ravel()
            kept[self.layout.span(variable)] = (place > place.max() / 2) == kept[0]
        return self._from_point(np.where(kept, self._magnitude() * self._noise(), 0.0))

    def _one_sided(self) -> Trial:
        if self.reference.prox.steep:  # slopes so far apart that exponentials overflow
            near = self._earlier()[0] if self._seen else self._dense()
            spread = near.beta * self.random.choice([5.0, 1e3]) * (1 + np.abs(self._noise()))
            return self._trial(-(near.s + spread) / near.beta, near.beta, near.weight, near.size)
        sign = self.random.choice([-1.0, 1.0])
        return self._from_point(sign * self._magnitude() * absolute(self.layout, self._noise()))

    def _held(self) -> Trial:
        """The mean of earlier pulls, which Ψ and Q hold with room to spare, as a cone does all of
        its polar."""
        prox, pulls = self.reference.prox, []
        for trial, solution in self._seen[-_AVERAGED:]:
            pull = -trial.s / trial.beta - prox.slope_at(solution)
            pulls += [pull / largest(pull)] if largest(pull) > _SOLVER_NOISE * trial.size else []
        if not pulls:
            return self._dense()
        return self._from_point(self._magnitude() * np.mean(pulls, axis=0))

    def _pulled(self) -> Trial:
        """A Euclidean step from v to q shows that (v − q)/step is such a pull, at q."""
        strength, side = next(self._pulls)
        unit = float(self.random.choice(self._units))
        noise = side * absolute(self.layout, self._noise()) if side else self._noise()
        v = unit * 10 ** self.random.uniform(0, 1) * noise
        plain = self._from_point(unit * self._noise())
        step = self._step(v, v)
        try:
            q = self.reference.euclidean.argmin(-v, 1.0, step).z
        except SubproblemError:
            return plain
        if largest(v - q) <= _SOLVER_NOISE * largest(v):
            return plain
        mirror = -plain.s / plain.beta
        length = strength * (1 + float(np.median(np.abs(mirror)))) / largest(v - q)
        weight, size = plain.beta * length * step, max(plain.size, largest(q))
        return self._trial(mirror + length * (v - q), plain.beta, weight, size)

    def _large(self) -> Trial:
        size = max(self._units) * 10 ** self.random.uniform(*LARGE_DECADES)
        return self._from_point(size * self._noise())

    def _uneven(self, spectral: bool) -> Trial:
        """Large and small entries, or singular values, with a step that the small ones survive."""
        share, point = next(self._shares[spectral]), self._noise()
        for variable in self.layout.variables:
            block = point[self.layout.span(variable)]
            if spectral and variable.ndim == 2:
                left, values, right = np.linalg.svd(block.reshape(variable.shape), False)
                block[:] = (left * self._two_sizes(len(values), share) @ right).ravel()
            else:
                block[:] = np.sign(block) * self._two_sizes(len(block), share)
        point = absolute(self.layout, point) if self.random.random() < 0.5 else point
        trial = self._from_point(self._magnitude() * point)
        return replace(trial, weight=trial.weight * share / 10)

    def _two_sizes(self, length: int, share: float) -> Array:
        is_large = self.random.permutation(length) <= length // 4
        return np.where(is_large, 1.0, share * self.random.uniform(0.5, 1.0, length))

    def _on_threshold(self) -> Trial:
        """Keeps the pull of Ψ and Q on an earlier answer, and moves that answer almost to 0."""
        trial, solution = self._earlier()
        prox = self.reference.prox
        if prox.steep:
            return self._dense()
        pull = -trial.s / trial.beta - prox.slope_at(solution)
        stretch = 1 + self.random.choice([-1e-2, 0.0, 3e-4, 1e-2])
        mirror = prox.slope_at(1e-2 * solution) + stretch * pull
        share = largest(mirror) * trial.beta / (largest(trial.s) or np.inf)
        return self._trial(mirror, trial.beta, trial.weight, trial.size * min(share or 1.0, 1.0))

    def _near_answers(self, point: Array, trial: Trial) -> Trial:
        if largest(point) < _SOLVER_NOISE * trial.size:
            return self._dense()
        return self._from_point(point)

    def _on_boundary(self) -> Trial:
        trial, solution = self._earlier()
        stretch = 1 + self.random.choice([-1e-2, 0.0, 0.0, 1e-2])
        return self._near_answers(stretch * solution, trial)

    def _inside(self) -> Trial:
        earlier = [self._earlier() for _ in range(3)]
        mean = np.mean([solution for _, solution in earlier], axis=0)
        return self._near_answers(mean, max((t for t, _ in earlier), key=lambda t: t.size))

    def _nearby(self) -> Trial:
        trial, solution = self._earlier()
        spread = largest(solution) * 10 ** self.random.uniform(-2, 0.5)
        return self._near_answers(solution + spread * self._noise(), trial)

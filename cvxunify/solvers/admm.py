"""ADMM in graph form, with Anderson's acceleration (Parikh and Boyd, Block splitting for
distributed optimization, 2014; Fu, Zhang and Boyd, Anderson accelerated Douglas-Rachford
splitting, 2020).

    y = prox of step·g at w,   v = projection of 2y − w onto the graph of A,   w ← w + v − y

The projection takes one factorisation, made once.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from cvxunify.arrays import EPS, TINY, Array, Numbers, largest
from cvxunify.errors import OutOfTime
from cvxunify.functions.separable import ABS, ZERO
from cvxunify.kernels.norms import SecondOrderCone
from cvxunify.proof.program import Program, Term
from cvxunify.proof.tolerance import FEASIBLE
from cvxunify.solvers.equilibration import Scaling
from cvxunify.solvers.proposals import SOLVED, Candidate, Candidates

ROUTE = "splitting"
TYPICAL_STEPS, _MOST_STEPS = 300, 20_000
_MEMORY = 10
_EQUALITY_PENALTY = 1e9  # an equation's weight in the projection, which then all but satisfies it
_CHECK_INTERVAL = 15  # steps between looks at the balance and at the gap
_OUT_OF_BALANCE = 3.0  # a new step size costs the acceleration its memory
_EARLY_LOOKS = (2, 6)  # the first step size may be far off
_LARGEST_CHANGE = 100.0  # in the step size, at one look
_OVERSTATED = 10  # the gap's estimate bounds a product by its norms, so it is about this much high
_NEARLY = 100  # times what counts as met, from where a correction gets the rest
_PATIENCE = 1500  # steps in which the residual has to halve


def _prox_of(term: Term) -> Callable[[Array, Numbers], Array] | None:
    """For an epigraph, it acts on rows that begin with the height."""
    function = term.function
    if term.heights is None:
        return function.prox if function.can("prox") else None
    return SecondOrderCone(1.0).prox if function == ABS or function.is_euclidean_norm else None


def suits_admm(program: Program) -> bool:
    return program.is_explicit and all(map(_prox_of, program.terms))


class _Anderson:
    """Extrapolates a fixed-point iteration from its last steps, and goes back if that does harm."""

    def __init__(self, size: int) -> None:
        self.moves, self.changes = np.zeros((2, _MEMORY, size))
        self.gram = np.zeros((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self.count, self._last = 0, (np.zeros(0), np.zeros(0), np.inf)

    def next(self, point: Array, image: Array) -> Array:
        residual, (unaccelerated, earlier, length) = image - point, self._last
        size = float(residual @ residual)
        if self.count > 1 and size > length:
            self.forget()
            return unaccelerated
        self._last, self.count = (image, residual, size), self.count + 1
        if self.count == 1:
            return image
        slot, used = (self.count - 2) % _MEMORY, min(self.count - 1, _MEMORY)
        self.moves[slot], self.changes[slot] = image - unaccelerated, residual - earlier
        self.gram[slot, :used] = self.gram[:used, slot] = self.changes[:used] @ self.changes[slot]
        gram = self.gram[:used, :used]
        ridge = (EPS**0.5 * gram.trace() + TINY) * np.eye(used)
        shares = np.linalg.solve(gram + ridge, self.changes[:used] @ residual)
        return np.asarray(image - shares @ self.moves[:used])


class Admm:
    """Proposes candidates whenever its residuals suggest that one may do."""

    def __init__(self, units: Scaling, centre: Array, affordable_steps: int = _MOST_STEPS) -> None:
        self.most_steps = min(affordable_steps, _MOST_STEPS)
        program, rows = units.program, units.rows.copy()
        self._terms: list[tuple[Array, Callable[[Array, Numbers], Array], Array]] = []
        for term in program.terms:
            index, prox = term.of(np.arange(len(rows))), _prox_of(term)
            if term.heights is not None:
                index = np.column_stack([np.arange(len(rows))[term.heights], index])
            rows[index] = np.exp(np.log(rows[index]).mean(axis=1, keepdims=True))
            assert prox is not None
            weights = np.ones(term.count) if term.weights is None else term.weights
            self._terms.append((index, prox, weights[:, None]))
        # Rows of equal length weigh alike in the projection.
        lengths = np.sqrt(Scaling(program, units.columns, rows).matrix.power(2).sum(axis=1))
        for index, _, _ in self._terms:
            rows[index] *= np.maximum(lengths[index].max(axis=1, keepdims=True), 1.0)
        self.units, self.centre = Scaling(program, units.columns, rows), centre
        self.free = ~program.marks(lambda term: term.function == ZERO)
        self.projection = self.units.equations.factor(
            np.where(self.free, 1.0, _EQUALITY_PENALTY), 1 / _EQUALITY_PENALTY
        )

    def _prox(self, w: Array, step: float) -> Array:
        rows, y = self.units.rows, np.empty(len(w))
        for index, prox, weights in self._terms:
            unit = rows[index[:, :1]]
            y[index] = prox(w[index] * unit, step * weights * unit**2) / unit
        return y

    def candidates(self, accuracy: float, deadline: float) -> Candidates:
        """The iterate w is y + step·u, for the terms' arguments y and their multipliers u."""
        units, program = self.units, self.units.program
        A, b, c = units.matrix, program.image(self.centre) / units.rows, program.c * units.columns
        w, step, memory, move = b * self.free, 1.0, _Anderson(len(b)), np.zeros(len(c))
        least, since, threshold, of_equations = np.inf, 0, 1.0, np.zeros(len(b))
        for k in range(self.most_steps):
            y = self._prox(w, step)
            # The equations keep their multipliers, so that their weight need not be infinite.
            rhs = np.where(self.free, b - 2 * y + w, _EQUALITY_PENALTY * b + of_equations)
            move, of_equations = self.projection.both(move / _EQUALITY_PENALTY - step * c, rhs)
            v = A @ move + b
            if k % _CHECK_INTERVAL == _CHECK_INTERVAL - 1 or k in _EARLY_LOOKS:
                u = np.where(self.free, w - y, of_equations) / step
                sizes = [float(np.linalg.norm(each[self.free])) for each in (v - y, y, u)]
                if not np.isfinite(sum(sizes)):
                    return "its iterates have overflowed"
                point, late = self.centre + move * units.columns, perf_counter() > deadline
                error = sizes[0] / (max(sizes[1], step * sizes[2]) or 1.0)
                least, since = (error, k) if error < least / 2 else (least, since)
                wanted = _OVERSTATED * accuracy * abs(program.value(point) + program.constant)
                gap = sizes[0] * (sizes[2] + sizes[1] / step)
                ready = gap <= threshold * wanted and self._is_nearly_feasible(v, y)
                last = k - since > _PATIENCE or error < _NEARLY * EPS
                if ready or late or last:
                    scaled = units.per(largest(u) or 1.0)
                    yield Candidate(SOLVED, scaled, point, u / units.rows, ROUTE, last)
                    threshold = min(threshold, gap / (wanted + TINY)) / 10
                if late:
                    raise OutOfTime
                if last:
                    return "its residual has stopped falling"
                ratio = _imbalance(sizes[1], step * sizes[2])
                if not 1 / _OUT_OF_BALANCE < ratio < _OUT_OF_BALANCE and k < 2 * since + 100:
                    w, step = y + ratio * (w - y), step * ratio
                    memory.forget()
                    continue
            w = memory.next(w, (w + v - y) * self.free)
        return f"it has had the {self.most_steps} steps that the next route would cost"

    def _is_nearly_feasible(self, v: Array, y: Array) -> bool:
        program = self.units.program
        cones = program.marks(lambda term: term.function.is_cone and term.function != ZERO)
        return largest((v - y)[cones]) <= _NEARLY * FEASIBLE * largest(y)


def _imbalance(of_arguments: float, of_multipliers: float) -> float:
    """The factor for the step size that would make these two sizes equal."""
    if not (of_arguments and of_multipliers):
        return float(_LARGEST_CHANGE ** (0.5 if of_arguments else -0.5))
    return float(np.clip(of_arguments / of_multipliers, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))

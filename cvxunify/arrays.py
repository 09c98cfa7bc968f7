"""Array types and the few helpers that every layer shares."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import daxpy

Array: TypeAlias = NDArray[Any]
Numbers: TypeAlias = Any  # a float, or an array that broadcasts in its place
AnyMatrix: TypeAlias = Any  # a dense array or a SciPy sparse one

EPS = float(np.finfo(float).eps)
# The ends of the range of floats, with room left for a few more operations. As a divisor, TINY
# stands in for 0.
TINY, HUGE = 1e-300, 1e300
SOLVER_TOLERANCE = 1e-11  # about the most that a conic solver can be asked for in double precision
# Two ways to compute one product agree to this share of its size, or they are different maps.
SAME_PRODUCT = 1e-14
# The share of its terms by which a linear solve in double precision may miss an equation.
SOLVED_TO = 1e-12
CANCELLED = 16 * EPS  # of its terms: a coefficient this small is what rounding left of a 0
FAR_OUT = 1e100  # the square or the cube of such a number is still a float


def compact(values: Array) -> Numbers:
    """One float if all entries are equal, which NumPy handles faster; else the array."""
    first = values.flat[0] if values.size else 0.0
    return float(first) if (values == first).all() else values


def pick(values: Numbers, index: Any) -> Numbers:
    """Index an array, or pass a float through."""
    return values[index] if isinstance(values, np.ndarray) else values


def is_exactly(values: Numbers, number: float) -> bool:
    """Whether this is that float, as opposed to another or an array."""
    return isinstance(values, float) and values == number


def cleaned(sums: Numbers, magnitudes: Numbers, share: float = CANCELLED) -> Numbers:
    """With an exact 0 for each sum that is only rounding beside its terms. Otherwise the diagonal
    of Y == Y.T could read 1e-17·x = 0, which in its own units says that x is 0."""
    if sparse.issparse(sums):
        return sums.multiply(abs(sums) > share * magnitudes).asformat(sums.format)
    return np.multiply(sums, (abs(sums) > share * magnitudes) | (magnitudes == np.inf))


def clean_sum(terms: Sequence[Numbers], share: float = CANCELLED) -> Numbers:
    """Of floats, arrays or sparse arrays."""
    if len(terms) == 1:
        return terms[0]
    return cleaned(sum(terms[1:], terms[0]), sum(map(abs, terms[1:]), abs(terms[0])), share)


def weighted_sum(weights: Numbers, values: Array) -> float:
    if isinstance(weights, float):
        return weights * float(values.sum())
    return float(np.vdot(weights, values))


def add_multiple(total: Array, factor: float, values: Array) -> Array:
    """total += factor·values, in one pass. `total` has to be a contiguous vector of floats."""
    daxpy(values, total, a=factor)
    return total


def all_finite(values: Array) -> bool:
    """For a vector. One threaded pass that allocates nothing settles the usual case."""
    return bool(np.isfinite(np.vdot(values, values)) or np.isfinite(values).all())


def largest(values: Array) -> float:
    """The largest magnitude, 0 for no entries."""
    return float(np.abs(values).max(initial=0.0))


def probe(size: int, seed: int = 0) -> Array:
    """A fixed vector in general position, for telling linear maps apart by one product."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, size)


def random_direction(size: int) -> Array:
    """A fixed vector with entries of about ±1, which a linear map stretches by a typical amount."""
    direction = np.random.default_rng(0).random(size) - 0.5
    return np.asarray(direction / np.mean(direction**2) ** 0.5)


def dot_rows(a: Array, b: Array) -> Array:
    """The inner products of rows, as a column."""
    if a.shape[1] == 1:
        return np.asarray(a * b)
    products: Array = a @ b.T if len(a) == len(b) == 1 else np.einsum("ij,ij->i", a, b)[:, None]
    return products


def row_norms(rows: Array) -> Array:
    """Euclidean norms as a column; much faster than `linalg.norm` on short rows."""
    squares = dot_rows(rows, rows)
    return np.sqrt(squares, out=squares)


def symmetric_part(matrices: Array) -> Array:
    result: Array = (matrices + matrices.swapaxes(-1, -2)) * 0.5
    return result


def from_user(value: Any) -> Array:
    detach = getattr(value, "detach", None)  # a PyTorch tensor may still track gradients
    return np.asarray(detach().cpu() if detach else value)


def ragged_rows(columns: Sequence[Array], values: Sequence[Array], width: int) -> AnyMatrix:
    """A sparse matrix from blocks of rows, whose rows within a block are equally long."""
    lengths = np.concatenate([np.full(len(each), each.shape[1]) for each in columns])
    data = np.concatenate(values, axis=None), np.concatenate(columns, axis=None)
    return sparse.csr_array((*data, np.append(0, lengths.cumsum())), (len(lengths), width))


def triangle_places(order: int) -> Array:
    """For each entry of a symmetric matrix, its place in the upper triangle taken by columns."""
    low, high = np.sort(np.indices((order, order)), axis=0)
    return np.asarray(high * (high + 1) // 2 + low)


def triangle_scales(order: int) -> Array:
    """What keeps the norm of a symmetric matrix when both triangles are added into one."""
    return np.where(np.eye(order, dtype=bool), 1.0, 0.5**0.5)

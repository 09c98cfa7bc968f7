"""Which bounds, kinks and constraints the trials' answers have touched."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxunify.arrays import Array, largest, symmetric_part
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.program.rewriting import sides
from cvxunify.autodiff.program.rows import Rows
from cvxunify.autodiff.trees import describe
from cvxunify.modeling.repeated_rows import repeated_rows
from cvxunify.subproblem.conic.domains import Domains
from cvxunify.subproblem.specification import Specification

_TOUCHING = 1e-5  # of the answer's size: how near a conic solver comes to what it means
_JUMP = 0.05  # of a subgradient, over so short a move


def _at_edge(form: Form, x: Array, move: Array) -> Array:
    value = form.at(x)
    reach = np.fmax(*(np.abs(form.at(x + side * move) - value) for side in (1, -1)))
    return np.asarray(value >= -3 * np.nan_to_num(reach, nan=np.inf))


def _singular(rows: Rows, x: Array, move: Array) -> Array:
    matrices = symmetric_part(rows.form.at(x).reshape(-1, rows.order, rows.order))
    reach = largest(rows.form.at(x + move) - rows.form.at(x))
    return np.asarray(np.linalg.eigvalsh(matrices)[:, -1] >= -reach)


def _at_kink(node: Node, used: Array, x: Array, move: Array) -> Array:
    def slopes(point: Array) -> Array:
        found = node.partials(*(arg.at(point).reshape(node.size, -1) for arg in node.args))[0]
        return found if isinstance(found, np.ndarray) else found.toarray()

    before, after = slopes(x - move), slopes(x + move)
    sizes = (np.abs(before) + np.abs(after)).max(axis=1)
    return np.asarray(np.abs(after - before).max(axis=1) > _JUMP * sizes)[used]


class Coverage:
    """Equations are always active, and the edge of a steep d never is, so neither is listed."""

    def __init__(self, specification: Specification, penalty: str = "") -> None:
        self.layout, feasible = specification.compiler.layout, specification.feasible
        self._random = np.random.default_rng(0)
        self._tests: list[tuple[str, Callable[[Array, Array], Array]]] = []
        edges = repeated_rows(feasible.rows, Domains(specification).edges_of_d, self.layout.size)
        for constraint, rows, edge in zip(feasible.constraints, feasible.rows, edges, strict=True):
            if rows.sense == "nonpositive" and not edge.all():
                form = sides(rows.form) or rows.form
                self._tests.append((describe(constraint), partial(_at_edge, form)))
            elif rows.sense == "semidefinite" and not edge.all():
                self._tests.append((describe(constraint), partial(_singular, rows)))
        for summand in specification.simple:
            for node, weights in summand.form.weights().items():
                if not node.function.smooth and node.function.native:
                    name = f"the kinks of {penalty or describe(summand.base)}"
                    self._tests.append((name, partial(_at_kink, node, weights != 0)))
        self._met: list[Array] = []

    def note(self, x: Array, scale: float) -> None:
        signs = self._random.choice([-1.0, 1.0], len(x))
        lengths = self._random.uniform(0.5, 1.5, len(x))
        move = self.layout.symmetrised(_TOUCHING * scale * signs * lengths)
        found = [test(x, move) for _, test in self._tests]
        self._met = [new | old for new, old in zip(found, self._met or found, strict=True)]

    def listed(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What was active in some trial, and what never was. One that has several rows or kinks
        may be in both."""
        active: list[str] = []
        never: list[str] = []
        for (name, _), met in zip(self._tests, self._met, strict=False):
            for names, count in ((active, met.sum()), (never, (~met).sum())):
                if count:
                    names.append(name + (f" ({count} of {len(met)})" if count < len(met) else ""))
        return tuple(active), tuple(never)

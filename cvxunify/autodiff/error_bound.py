"""A running error bound: how far a form can move when each number in it moves a little."""

from functools import cached_property

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Operator, absolute
from cvxunify.proof.tolerance import LARGEST_MOVE, UNAVOIDABLE


class ErrorBound:
    """Of one form, with the magnitudes of its operators kept for the next question."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self._absolutes: dict[Operator, Operator] = {}

    @cached_property
    def _nodes(self) -> list[Node]:
        return self.form.all_nodes()

    def _absolute(self, operator: Operator) -> Operator:
        if operator not in self._absolutes:
            self._absolutes[operator] = absolute(operator)
        return self._absolutes[operator]

    def at(self, x: Array, share: float) -> tuple[Array, Array]:
        """The value, and how far it can move when each term moves by this share. Just outside a
        domain, the value is that at the edge; further out, it is NaN."""
        return self._propagated(x, share, share * np.abs(x))

    def at_any_origin(self, x: Array) -> tuple[Array, Array]:
        """The same for the largest move that any tolerance allows, and unavoidable rounding."""
        return self._propagated(x, UNAVOIDABLE, LARGEST_MOVE + UNAVOIDABLE * np.abs(x))

    def by_moves(self, x: Array, size: float) -> Array:
        """How far the value can move when each entry of x moves this far."""
        return self._propagated(x, 0.0, np.full(len(x), size))[1]

    def _propagated(self, x: Array, share: float, of_x: Array) -> tuple[Array, Array]:
        found: dict[Node, tuple[Array, Array]] = {}

        def read(form: Form) -> tuple[Array, Array]:
            value, room = form.offset, share * np.abs(form.offset)
            sources = [(form.linear, (x, of_x))] if form.linear else []
            sources += [(operator, found[node]) for node, operator in form.nodes.items()]
            for operator, (inner, moves) in sources:
                value = value + operator.apply(inner)
                room = room + self._absolute(operator).apply(moves)
            return value, room

        for node in self._nodes:
            values, rooms = (
                [a.reshape(node.size, -1) for a in each]
                for each in zip(*map(read, node.args), strict=True)
            )
            value, room = _through(node, values, rooms)
            found[node] = value, room + share * np.abs(value)
        return read(self.form)


def _through(node: Node, args: list[Array], rooms: list[Array]) -> tuple[Array, Array]:
    if any((args[i] + rooms[i] < 0).any() for i in node.nonnegative_args):
        return np.full(node.size, np.nan), np.zeros(node.size)
    args = [np.maximum(a, 0.0) if i in node.nonnegative_args else a for i, a in enumerate(args)]
    value = node.value(*args)
    if not node.function.native:  # each value may cost a conic solve, and has that solve's accuracy
        return value, np.full(node.size, max(float(room.max()) for room in rooms))
    # Uphill is out of the domain where there is no slope, so the other way leads into it.
    pushes = [
        room * np.where(partial >= 0, 1.0, -1.0) if isinstance(partial, np.ndarray) else room
        for room, partial in zip(rooms, node.partials(*args), strict=True)
    ]
    above, below = (
        node.value(*(arg + side * push for arg, push in zip(args, pushes, strict=True)))
        for side in (1.0, -1.0)
    )
    value = np.where(np.isfinite(value), value, below)
    changes = np.abs([above - value, below - value])
    return value, np.where(np.isfinite(changes), changes, 0.0).max(axis=0)

"""How far the value of a form can move when each number in it moves by a small share."""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.forms import Form, Node
from cvxunify.autodiff.operators import Operator, absolute


class Leeway:
    def __init__(self, form: Form) -> None:
        self.form, self._nodes = form, form.all_nodes()
        self._absolutes: dict[Operator, Operator] = {}

    def _absolute(self, operator: Operator) -> Operator:
        if operator not in self._absolutes:
            self._absolutes[operator] = absolute(operator)
        return self._absolutes[operator]

    def at(self, x: Array, share: float) -> tuple[Array, Array]:
        """The value, and how far it can move. Just outside a domain, it is that at the edge."""
        found: dict[Node, tuple[Array, Array]] = {}

        def read(form: Form) -> tuple[Array, Array]:
            value, room = form.offset, share * np.abs(form.offset)
            sources = [(form.linear, (x, share * np.abs(x)))] if form.linear else []
            for operator, (inner, moves) in sources + [
                (op, found[n]) for n, op in form.nodes.items()
            ]:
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
    rule, value = node.rule, node.rule.value(*args)
    if not rule.native:  # each value may cost a conic solve, and has that solve's accuracy
        return value, np.full(node.size, max(float(room.max()) for room in rooms))
    # Uphill is out of the domain where there is no slope, so the other way leads into it.
    pushes = [
        room * np.where(partial >= 0, 1.0, -1.0) if isinstance(partial, np.ndarray) else room
        for room, partial in zip(rooms, rule.partials(value, *args), strict=True)
    ]
    above, below = (
        rule.value(*(arg + side * push for arg, push in zip(args, pushes, strict=True)))
        for side in (1.0, -1.0)
    )
    value = np.where(np.isfinite(value), value, below)
    changes = np.abs([above - value, below - value])
    return value, np.where(np.isfinite(changes), changes, 0.0).max(axis=0)

"""Which outputs of a form's atoms count, as all do but those under a weight of 0 or left out."""

from collections.abc import Sequence

import numpy as np

from cvxunify.arrays import Array, probe
from cvxunify.autodiff import algebra
from cvxunify.autodiff.forms import Form, Node, nodes_below


def outputs_in_use(forms: Sequence[Form]) -> dict[Node, Array]:
    """Marks for every node, each before those that it depends on."""
    used = {node: np.zeros(node.size, dtype=bool) for node in reversed(nodes_below(forms))}

    def mark(form: Form, rows: Array | bool) -> None:
        for node, operator in form.nodes.items():
            used[node] |= operator.adjoint(rows * probe(form.size)) != 0

    for form in forms:
        mark(form, True)
    for node, outputs in used.items():
        if not node.function.by_rows:
            outputs[:] = outputs.any()
        for arg in node.args:
            mark(arg, np.repeat(outputs, arg.size // (node.size or 1)))
    return used


def pruned(form: Form) -> Form:
    """With only the outputs that count."""
    used = outputs_in_use([form])
    if all(outputs.all() for outputs in used.values()):
        return form
    kept: dict[Node, Node] = {}

    def rebuilt(source: Form) -> Form:
        nodes = {}
        for node, operator in source.nodes.items():
            if node in kept:
                embedding = algebra.embedding(np.flatnonzero(used[node]), node.size)
                nodes[kept[node]] = algebra.compose(operator, embedding)
        return Form(source.linear, nodes, source.offset)

    for node, outputs in reversed(used.items()):
        if outputs.any():
            rows = np.flatnonzero(outputs)
            kept[node] = Node(node.function, tuple(map(rebuilt, node.args_for(rows))), len(rows))
    return rebuilt(form)

"""From compiled forms to a `Program`: each nested function gets entries of ξ and an epigraph."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.affine_atoms import positions
from cvxunify.autodiff.forms import Form, Node, total
from cvxunify.autodiff.layout import Layout, is_symmetric
from cvxunify.autodiff.program import rewriting
from cvxunify.autodiff.program.assembly import Placed, assembled
from cvxunify.autodiff.program.rows import Rows
from cvxunify.functions.base import Function
from cvxunify.functions.norms import NegGeoMean
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import SQUARES
from cvxunify.functions.separable import NONPOSITIVE, ZERO
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.proof.program import Program, Term


def atom_of(node: Node, compact: bool = False) -> Function | None:
    """Its function, unless that has to be reformulated. A `compact` program is for a certificate
    alone, and so needs no cones."""
    function = node.function
    if function.can("conjugate") and (compact or function.can("cones")):
        return function
    if not function.reformulated:
        raise rewriting.NoProgram
    return None


@dataclass
class _Batch:
    """Uses of one function that become one term."""

    function: Function
    width: int
    factored: bool
    members: list[tuple[Hashable, list[Form], Array | Node]] = field(default_factory=list)
    """Each with its owner, its arguments, and its weights or the node that is its height."""


class Lowering:
    """Gathers constraints and costs, and then makes the `program`."""

    def __init__(self, layout: Layout, compact: bool = False) -> None:
        self.layout, self.compact, self._cost = layout, compact, [Form.constant(0.0)]
        self._batches: dict[tuple[int, Function, int, bool], _Batch] = {}
        self._own: dict[Node, None] = {}
        """The nodes whose values are entries of ξ."""
        self._replaced: dict[Node, Form] = {}
        self._curvatures: list[tuple[Array, Form]] = []
        self.spans: dict[Hashable, slice] = {}
        """In the finished program, the rows of each constraint, node and ("cost", node)."""

    def _use(
        self,
        owner: Hashable,
        function: Function,
        args: list[Form],
        outer: Array | Node,
        depth: int,
        factored: bool = False,
    ) -> None:
        args = [self._declared(arg, depth + 1) for arg in args]
        count = outer.size
        if count and (width := sum(arg.size for arg in args) // count):
            batch = _Batch(function, width, factored)
            self._batches.setdefault((depth, function, width, factored), batch).members.append(
                (owner, args, outer)
            )

    def constrain(self, rows: Rows) -> None:
        if rows.sense == "semidefinite":
            function: Function = Eigenvalues(NONPOSITIVE, (rows.order, rows.order))
        else:
            function = ZERO if rows.sense == "zero" else NONPOSITIVE
        if (form := rows.kept.get("sides")) is None:
            may_open = rows.sense == "nonpositive" and not rows.cone
            form = rows.kept["sides"] = (may_open and rewriting.sides(rows.form)) or rows.form
        self._use(rows, function, [form], np.ones(form.size // (rows.order**2 or 1)), 0)

    def minimise(self, form: Form) -> None:
        """Add a scalar form to the objective."""
        rest = [Form(form.linear, {}, form.offset)]
        for node, weights in form.weights().items():
            used, function = np.flatnonzero(weights), atom_of(node, self.compact)
            if not len(used):
                continue
            if isinstance(node.function, QuadraticForm):
                root, diagonal = rewriting.root_of(node)
                self._curvatures += [] if root.nodes else [(weights[0] * diagonal, node.args[0])]
                self._use(None, SQUARES, [root], np.full(root.size, weights[0]), 0, True)
            elif function is None and (same := self._replacement(node)) is not None:
                self.minimise(same.mapped(form.nodes[node]))
            elif function is None or (len(used) < node.size and isinstance(function, NegGeoMean)):
                rest.append(Form(None, {node: form.nodes[node]}, np.zeros(1)))
            else:
                self._use(("cost", node), function, node.args_for(used), weights[used], 0)
        self._cost.append(self._declared(total(rest), 1))

    def _replacement(self, node: Node) -> Form | None:
        if atom_of(node, self.compact) is not None:
            return None
        if node not in self._replaced and (same := rewriting.equivalent(node)) is not None:
            self._replaced[node] = same
        return self._replaced.get(node)

    def _declared(self, form: Form, depth: int) -> Form:
        """The same form, in nodes that are all entries of ξ."""
        if not form.nodes:
            return form
        found = [Form(form.linear, {}, form.offset)]
        for node, operator in form.nodes.items():
            same = rewriting.merged_squares(node, operator)
            if same is None and (own := self._replacement(node)) is not None:
                same = own.mapped(operator)
            if same is not None:
                found.append(self._declared(same, depth))
                continue
            found.append(Form(None, {node: operator}, np.zeros(form.size)))
            if node not in self._own:
                self._own[node] = None
                if (function := atom_of(node, self.compact)) is not None:
                    self._use(node, function, list(node.args), node, depth)
                else:
                    for rows in rewriting.epigraph(node):
                        self.constrain(rows)
        return total(found)

    def program(self) -> Program:
        columns, placed, terms, row = _columns(self.layout), [], [], 0
        ends = np.cumsum([columns.max() + 1, *(node.size for node in self._own)]).tolist()
        self.starts = starts = dict(zip(self._own, ends, strict=False))
        for (depth, *_), batch in sorted(self._batches.items(), key=lambda item: item[0][0]):
            first = row
            for owner, args, outer in batch.members:
                index = row + positions((outer.size, batch.width))
                row = row + outer.size * batch.width
                self.spans[owner] = slice(int(index[0, 0]), row)
                widths = np.cumsum([arg.size // outer.size for arg in args])
                placed += [
                    Placed(a, own.ravel())
                    for a, own in zip(args, np.split(index, widths[:-1], 1), strict=True)
                ]
            outers = [outer for *_, outer in batch.members]
            rows = slice(first, row)
            count = (row - first) // batch.width
            if not depth:
                weights = np.concatenate([each for each in outers if not isinstance(each, Node)])
                terms.append(Term(batch.function, rows, count, weights, None, batch.factored))
                continue
            terms.append(Term(batch.function, rows, count, None, slice(row, row + count)))
            for node in outers:
                assert isinstance(node, Node)
                placed.append(Placed(node.as_form(), row + np.arange(node.size)))
                row += node.size
        cost, c = total(self._cost), np.zeros(ends[-1])
        if cost.linear is not None:
            c += np.bincount(columns, cost.linear.adjoint(np.ones(1)), len(c))
        for node, weights in cost.weights().items():
            c[starts[node] : starts[node] + node.size] += weights
        A, b = assembled(placed, (row, len(c)), columns, starts)
        curvatures = [(diagonal, form.at) for diagonal, form in self._curvatures]
        self._shape = columns, len(c)
        return Program(A, b, c, float(cost.offset[0]), terms, columns, curvatures)

    def lift(self, x: Array) -> Array:
        """ξ for this x, with 0 for what only a solver can tell."""
        point = np.zeros(self._shape[1])
        values: dict[Node, Array] = {}
        point[self._shape[0]] = x
        for node, start in self.starts.items():
            point[start : start + node.size] = node.as_form().at(x, values)
        return np.where(np.isfinite(point), point, 0.0)


def _columns(layout: Layout) -> Array:
    index = np.arange(layout.size)
    symmetric = list(filter(is_symmetric, layout.variables))
    for variable in symmetric:
        own = index[layout.span(variable)].reshape(variable.shape)
        own[:] = np.minimum(own, own.swapaxes(-1, -2))
    return np.unique(index, return_inverse=True)[1] if symmetric else index

"""From compiled forms to a `Program`: each nested function gets entries of ξ and an epigraph."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.forms import Form, Node, stack, total
from cvxunify.autodiff.layout import Layout, is_symmetric
from cvxunify.autodiff.operators import Operator
from cvxunify.autodiff.program import rewriting
from cvxunify.autodiff.program.assembly import Placed, assembled
from cvxunify.autodiff.program.rows import Rows
from cvxunify.functions.base import Function
from cvxunify.functions.norms import NegGeoMean
from cvxunify.functions.perspectives import QuadraticForm
from cvxunify.functions.scalars import SQUARES
from cvxunify.functions.separable import NONPOSITIVE, ZERO
from cvxunify.functions.spectral import Eigenvalues
from cvxunify.memo import FORGETFUL, Memo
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


def _as_function(rows: Rows) -> tuple[Function, list[Form], Array]:
    """A cone's indicator, with its argument and its weights."""
    if rows.sense == "semidefinite":
        function: Function = Eigenvalues(NONPOSITIVE, (rows.order, rows.order))
    else:
        function = ZERO if rows.sense == "zero" else NONPOSITIVE
    may_open = rows.sense == "nonpositive" and not rows.cone
    form = (may_open and rewriting.sides(rows.form)) or rows.form
    return function, [form], np.ones(form.size // (rows.order**2 or 1))


def _in_cost(node: Node, operator: Operator, compact: bool) -> tuple[Array, Array, Function | None]:
    weights = operator.adjoint(np.ones(1))
    return weights, np.flatnonzero(weights), atom_of(node, compact)


class _Batch(NamedTuple):
    """What the uses of a function share if they become one term."""

    depth: int
    function: Function
    width: int
    factored: bool


_Use = tuple[Hashable, list[Form], Array | Node]
"""Its owner, its arguments, and its weights or the node that is its height."""


class Lowering:
    """Gathers constraints and costs, and then makes the `program`."""

    def __init__(self, layout: Layout, compact: bool = False, memo: Memo = FORGETFUL) -> None:
        self.memo = memo
        self.layout, self.compact, self._cost = layout, compact, [Form.constant(0.0)]
        self._batches: dict[_Batch, list[_Use]] = {}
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
        if outer.size and (width := sum([arg.size for arg in args]) // outer.size):
            key = _Batch(depth, function, width, factored)
            self._batches.setdefault(key, []).append((owner, args, outer))

    def constrain(self, rows: Rows) -> None:
        self._use(rows, *self.memo(_as_function, rows), 0)

    def minimise(self, form: Form) -> None:
        """Add a scalar form to the objective."""
        rest = [Form(form.linear, {}, form.offset)]
        for node, operator in form.nodes.items():
            weights, used, function = self.memo(_in_cost, node, operator, self.compact)
            if not len(used):
                continue
            if isinstance(node.function, QuadraticForm):
                root, diagonal = self.memo(rewriting.root_of, node)
                self._curvatures += [] if root.nodes else [(weights[0] * diagonal, node.args[0])]
                self._use(None, SQUARES, [root], np.full(root.size, weights[0]), 0, True)
            elif function is None and (same := self._replacement(node)) is not None:
                self.minimise(same.mapped(operator))
            elif function is None or (len(used) < node.size and isinstance(function, NegGeoMean)):
                rest.append(Form(None, {node: operator}, np.zeros(1)))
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
        for batch, members in sorted(self._batches.items(), key=lambda item: item[0].depth):
            first = row
            for owner, args, outer in members:
                start, row = row, row + outer.size * batch.width
                self.spans[owner] = slice(start, row)
                for arg in args:  # side by side in each use
                    placed.append(Placed(arg, start, width := arg.size // outer.size, batch.width))
                    start += width
            outers = [outer for *_, outer in members]
            rows = slice(first, row)
            count = (row - first) // batch.width
            if not batch.depth:
                weights = np.concatenate([each for each in outers if not isinstance(each, Node)])
                terms.append(Term(batch.function, rows, count, weights, None, batch.factored))
                continue
            terms.append(Term(batch.function, rows, count, None, slice(row, row + count)))
            for node in outers:
                assert isinstance(node, Node)
                placed.append(Placed(node.as_form(), row))
                row += node.size
        cost, c = total(self._cost), np.zeros(ends[-1])
        if cost.linear is not None:
            c += np.bincount(columns, cost.linear.adjoint(np.ones(1)), len(c))
        for node, weights in cost.weights().items():
            c[starts[node] : starts[node] + node.size] += weights
        A, b = assembled(placed, (row, len(c)), columns, starts, self.memo)
        curvatures = []
        if self._curvatures:
            diagonals, forms = zip(*self._curvatures, strict=True)
            curvatures = [(np.concatenate(diagonals), self.memo(stack, list(forms)).at)]
        self._of_x, self._width = columns, len(c)
        return Program(A, b, c, float(cost.offset[0]), terms, columns, curvatures, memo=self.memo)

    def lift(self, x: Array) -> Array:
        """ξ for this x, with 0 for what only a solver can tell."""
        point = np.zeros(self._width)
        values: dict[Node, Array] = {}
        point[self._of_x] = x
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

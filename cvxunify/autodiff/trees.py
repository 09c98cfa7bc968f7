"""Walking and rewriting CVXPY expression trees, which are never changed in place."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxunify.cvxpy_internals import Named, is_opaque, kind, with_args
from cvxunify.errors import ModelError

Expression: TypeAlias = Any
Constraint: TypeAlias = Any
Variable: TypeAlias = Any


def identity(node: Any) -> int:
    """What tells nodes apart. As in CVXPY, variables with one `id` are one variable."""
    return -1 - node.id if isinstance(node, cp.Variable) else id(node)


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Each distinct node once, left to right. An opaque node's children are its leaves."""
    seen: set[int] = set()
    stack = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if (key := identity(node)) not in seen:
            seen.add(key)
            yield node
            children = node.variables() + node.parameters() if is_opaque(node) else node.args
            stack.extend(reversed(children))


def variables_in(*roots: Any) -> list[Variable]:
    return [node for node in walk(roots) if isinstance(node, cp.Variable)]


def mentions(root: Any, leaf: Any) -> bool:
    return any(node is leaf for node in walk([root]))


def substitute(root: Any, replacements: dict[int, Any]) -> Any:
    """Replace nodes, given by their `identity`. Untouched subtrees, and opaque ones, are shared."""
    done = dict(replacements)

    def rewrite(node: Any) -> Any:
        if (key := identity(node)) not in done:
            args = node.args if is_opaque(node) else [rewrite(arg) for arg in node.args]
            unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
            done[key] = node if unchanged else with_args(node, args)
        return done[key]

    return rewrite(root) if replacements else root


def parameter_value(parameter: Any) -> Any:
    value = parameter.value
    if value is None:
        raise ModelError(
            f"The parameter {parameter.name()} has no value. Set its .value before solving."
        )
    return value


def freeze(root: Any, keep: Sequence[Any] = ()) -> Any:
    """The tree with today's value in place of every parameter but those to `keep`."""
    kept = set(map(id, keep))
    replacements = {}
    for node in walk([root]):
        if isinstance(node, cp.Parameter) and id(node) not in kept:
            replacements[id(node)] = cp.Constant(_stored(parameter_value(node)))
        elif (constant := parametrised_constant(node)) is not None:
            arg = freeze(node.args[0], keep)
            replacements[id(node)] = type(node)(arg, float(parameter_value(constant)))
    return substitute(root, replacements)


def has_parameters(root: Any) -> bool:
    nodes = walk([root])
    return any(isinstance(n, cp.Parameter) or parametrised_constant(n) is not None for n in nodes)


def parametrised_constant(node: Any) -> Expression | None:
    """A constant such as a power's p can depend on parameters, and is not among the arguments."""
    name = {"huber": "M", "power": "p"}.get(kind(node))
    constant = name and getattr(node, name)
    return constant if isinstance(constant, cp.Expression) and constant.parameters() else None


def _stored(value: Any) -> Any:
    return value if sparse.issparse(value) else np.asarray(value)


def describe(node: Any, limit: int = 70) -> str:
    """A short name for messages, in which data shows as its shape."""
    text = _name(node, depth=8).replace("+ -", "- ")
    return text if len(text) <= limit else text[: limit - 3] + "..."


_SPELLINGS = {
    "quadform": "quad_form",
    "normnuc": "normNuc",
    "geomean": "geo_mean",
    "proxoracleatom": "ProxOracle",
}
_INFIX = {
    "addexpression": " + ",
    "mulexpression": " @ ",
    "multiply": " * ",
    "divexpression": " / ",
    "inequality": " <= ",
    "equality": " == ",
}


def _name(node: Any, depth: int) -> str:
    name = kind(node).rpartition(".")[2]
    if isinstance(node, cp.Constant):
        number = node.size == 1 and not sparse.issparse(node.value)
        return f"{np.ravel(node.value)[0]:g}" if number else f"[{'x'.join(map(str, node.shape))}]"
    if isinstance(node, cp.Variable | cp.Parameter | Named):
        return str(node.name())
    if is_opaque(node) or not depth:
        return f"{name}(...)"
    args = [_name(arg, depth - 1) for arg in node.args[:6]]
    if name in ("mulexpression", "multiply", "divexpression", "negexpression"):
        args = [
            f"({a})" if kind(n.args[0] if kind(n) == "named" else n) == "addexpression" else a
            for a, n in zip(args, node.args, strict=True)
        ]
    if name == "functionatom":
        name = node.function.name
    if name in _INFIX:
        return _INFIX[name].join(args)
    if name == "negexpression":
        return "-" + args[0]
    if name == "promote" or name.endswith("_wrap"):
        return args[0]
    if name.endswith("index"):
        return f"{args[0]}[...]"
    if name == "quad_over_lin" and args[1] == "1":
        return f"sum_squares({args[0]})"
    if name in ("power", "pnorm"):
        args.append(f"{float(getattr(node.p, 'value', node.p) or np.nan):g}")
    return f"{_SPELLINGS.get(name, name)}({', '.join(args)})"

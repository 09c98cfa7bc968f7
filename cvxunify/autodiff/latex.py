"""CVXPY expressions as LaTeX, in which data shows as its shape."""

import re
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.arrays import Array
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.trees import Expression
from cvxunify.cvxpy_internals import is_opaque, kind

_WRITTEN_OUT = 8  # entries of a vector
_DEEPEST = 8
_TEMPLATES = {
    "norm1": r"\left\|@\right\|_1",
    "norm_inf": r"\left\|@\right\|_\infty",
    "normnuc": r"\left\|@\right\|_*",
    "abs": r"\left|@\right|",
    "exp": r"e^{@}",
    "log": r"\log\left(@\right)",
    "log_det": r"\log\det\left(@\right)",
    "max": r"\max\left(@\right)",
    "maximum": r"\max\left(@\right)",
    "lambda_max": r"\lambda_{\max}\left(@\right)",
    "hstack": r"\left(@\right)",
    "reshape": "@",
    "promote": "@",
}
_INFIX = {"mulexpression": r"\,", "multiply": r"\,", "divexpression": "/"}


def number(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", f"{value + 0.0:.4g}")


def array(values: Array) -> str:
    if values.size == 1:
        return number(values.item())
    if values.ndim == 1 and values.size <= _WRITTEN_OUT:
        return rf"\left({', '.join(map(number, values))}\right)"
    return r"\left[" + r"\times ".join(map(str, values.shape)) + r"\right]"


def _name(text: str) -> str:
    return text if len(text) == 1 else r"\mathit{" + re.sub(r"[^A-Za-z0-9]", r"\\_", text) + "}"


def factor(node: Expression, depth: int = _DEEPEST) -> str:
    """In brackets, if it needs them in a product."""
    text = latex(node, depth)
    return rf"\left({text}\right)" if kind(node) == "addexpression" or text[0] == "-" else text


def latex(node: Any, depth: int = _DEEPEST) -> str:
    name = kind(node).rpartition(".")[2]
    if isinstance(node, cp.Variable | cp.Parameter):
        return _name(node.name())
    if isinstance(node, cp.Constant):
        is_small = node.size <= _WRITTEN_OUT
        return array(dense(node.value) if is_small else np.broadcast_to(0.0, node.shape))
    if is_opaque(node) or not depth:
        return rf"\operatorname{{{name}}}(\cdots)".replace("_", r"\_")
    first, depth = node.args[0], depth - 1
    if name == "addexpression":
        return " + ".join(latex(arg, depth) for arg in node.args).replace("+ -", "- ")
    if name in _INFIX:
        return _INFIX[name].join(factor(arg, depth) for arg in node.args)
    inside = ", ".join(latex(arg, depth) for arg in node.args)
    if name in _TEMPLATES or name.endswith("_wrap"):
        return _TEMPLATES.get(name, "@").replace("@", inside)
    if name == "negexpression":
        return "-" + factor(first, depth)
    if name == "sum":
        return (r"\sum " if first.size > 1 else "") + factor(first, depth)
    if name == "entr":
        return rf"-{factor(first, depth)}\log {factor(first, depth)}"
    if name.endswith("index"):
        return rf"{{{factor(first, depth)}}}_{{[\cdot]}}"
    if name == "power":
        return rf"{{{factor(first, depth)}}}^{{{number(float(node.p.value))}}}"
    if name == "pnorm":
        return rf"\left\|{inside}\right\|_{{{number(float(node.p))}}}"
    if name == "quad_over_lin":
        below = latex(node.args[1], depth)
        squares = rf"\left\|{latex(first, depth)}\right\|_2^2"
        return squares if below == "1" else rf"\frac{{{squares}}}{{{below}}}"
    own = getattr(getattr(node, "function", None), "name", name)
    return rf"\operatorname{{{own}}}".replace("_", r"\_") + rf"\left({inside}\right)"

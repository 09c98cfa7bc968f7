"""Plants faults in the code of every closed form and derived map, and asks `verify` to find them.

    python tests/mutations.py [PART PARTS]

A mutant is one function with one change. It counts if it moves the answer by more than ten times
the verifier's tolerance on one of this file's own inputs, which share nothing with the trials.
"""

import ast
import copy
import inspect
import signal
import sys
import textwrap
import types
from collections import Counter
from contextlib import suppress
from functools import cache
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from catalogue import CATALOGUE, Case, M, P, S, w, x

import cvxunify as cu
from cvxunify.lab.verify.formulas import _Check
from cvxunify.lab.verify.reference import Reference

MUTABLE = ("cvxunify/kernels/", "cvxunify/functions/", "solved_block.py", "linalg/spectra.py")
WEIGHTS = {"step": "1.0", "weight": "1.0", "prox": "simple", "simple": "prox"}
SWAPS = {"maximum": "minimum", "max": "min", "lower": "upper", "least": "most"}
SWAPS |= {new: old for old, new in SWAPS.items()}
BOX, COSH = [x >= -0.5, x <= w], cp.sum(cp.exp(x) + cp.exp(-x))
TREE = [cp.sum(x[:2]) == 1, cp.sum(x[2:4]) == x[0], cp.sum(x[4:]) == x[1]]
CONE = cp.hstack([x[0] - cp.quad_over_lin(x[1:], x[0]), x[0]])
DERIVED = [
    Case("derived_entrywise", "cosh", cp.norm1(x), BOX, COSH),
    Case("derived_entrywise", "entropy and a ridge", cp.sum_squares(x), [x <= w], cu.Entropy(x)),
    Case("derived_norm", "quartic", cp.norm1(x), [], cp.sum_squares(x) ** 2 + cp.sum_squares(x)),
    Case("derived_eigenvalues", "log det", None, [cp.trace(P) <= 2], -cp.log_det(P)),
    Case(
        "derived_singular_values",
        "Frobenius",
        cp.normNuc(M),
        [],
        cp.sum_squares(M) ** 2 + cp.sum_squares(M),
    ),
    Case(
        "derived_newton", "metric", cp.norm1(x), BOX, cp.sum_squares(cp.diff(x)) + cp.sum_squares(x)
    ),
    Case("derived_newton", "ellipsoid", None, [], -cp.log(2 - cp.sum_squares(cp.cumsum(x) - 0.1))),
    Case("derived_newton", "cone", None, [], -cp.sum(cp.log(CONE))),
    Case("derived_newton", "simplex", None, [], -cp.sum(cp.log(x)) - cp.log(1 - cp.sum(x))),
    Case(
        "derived_tree",
        "tree",
        None,
        TREE,
        cp.sum(cp.rel_entr(x[2:], x[[0, 0, 1, 1]])) - cp.sum(cp.entr(x[:2])),
    ),
    Case("derived_eigenvalues", "von Neumann and a ridge", cp.sum_squares(S), [], cu.VonNeumann(S)),
]


def changes(node):
    """Each kind of fault that this node allows, with what takes its place."""
    name = getattr(getattr(node, "func", None), "attr", None)
    if name in ("clip", "maximum", "minimum") and not node.keywords:
        is_method = not (isinstance(node.func.value, ast.Name) and node.func.value.id == "np")
        yield "dropped clip", node.func.value if is_method else node.args[0]
    if name == "where" and len(node.args) == 3:
        yield from (("dropped branch", each) for each in node.args[1:])
    if isinstance(node, ast.IfExp):
        yield from (("dropped branch", each) for each in (node.body, node.orelse))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        other = ast.Sub() if isinstance(node.op, ast.Add) else ast.Add()
        yield "swapped sign", ast.BinOp(node.left, other, node.right)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield "swapped sign", node.operand
    if isinstance(node, ast.Attribute) and node.attr in SWAPS and isinstance(node.ctx, ast.Load):
        yield "swapped bound", ast.Attribute(node.value, SWAPS[node.attr], ast.Load())
    if isinstance(node, ast.Name) and node.id in WEIGHTS and isinstance(node.ctx, ast.Load):
        yield "misplaced weight", ast.parse(WEIGHTS[node.id], mode="eval").body
    if name in ("max", "reduceat") and "maximum" in ast.unparse(node) + "maximum" * (name == "max"):
        yield "naive exponential", ast.BinOp(ast.Constant(0.0), ast.Mult(), node)
    if name == "wrightomega":
        text = f"special.lambertw(np.exp({ast.unparse(node.args[0])})).real"
        yield "naive exponential", ast.parse(text, mode="eval").body


class Replace(ast.NodeTransformer):
    def __init__(self, old, new):
        self.old, self.new = old, new

    def visit(self, node):
        return self.new if node is self.old else self.generic_visit(node)


@cache
def mutants(function):
    """(kind, text, code). A closure's code cannot be exchanged."""
    if function.__code__.co_freevars:
        return []
    tree, found = ast.parse(textwrap.dedent(inspect.getsource(function))), []
    tree.body[0].decorator_list, has_exp = (
        [],
        "exp(" in ast.unparse(tree) or "omega" in ast.unparse(tree),
    )
    for place, node in enumerate(ast.walk(tree)):
        for number, (kind, _) in enumerate(changes(node)):
            if kind == "naive exponential" and not has_exp:
                continue
            own = copy.deepcopy(tree)
            old = list(ast.walk(own))[place]
            text, new = ast.unparse(old), list(changes(old))[number][1]
            source = ast.unparse(ast.fix_missing_locations(Replace(old, new).visit(own)))
            constants = compile(
                "from __future__ import annotations\n" + source, "mutant", "exec"
            ).co_consts
            code = next(each for each in constants if isinstance(each, types.CodeType))
            found.append((kind, f"{function.__qualname__}: {text} -> {ast.unparse(new)}", code))
    return found


@cache
def functions_by_code():
    modules = [m for name, m in sys.modules.items() if name.startswith("cvxunify.")]
    owners = modules + [c for m in modules for c in vars(m).values() if isinstance(c, type)]
    every = (f for owner in owners for f in vars(owner).values() if inspect.isfunction(f))
    return {f.__code__: f for f in every if any(p in f.__code__.co_filename for p in MUTABLE)}


class Endless(BaseException):
    """A mutant that never answers has no answer to judge."""


def give_up(*_):
    raise Endless


def mutant(case, function, code):
    own, right = case.subproblem(), function.__code__  # its own, since a map keeps state

    def candidate(*step):
        function.__code__, earlier = code, signal.signal(signal.SIGVTALRM, give_up)
        signal.setitimer(signal.ITIMER_VIRTUAL, 1.0)
        try:
            return own.argmin(*step)
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            function.__code__ = right
            signal.signal(signal.SIGVTALRM, earlier)

    return candidate


def inputs(subproblem, count=40):
    rng, layout = np.random.default_rng(1), subproblem._declaration.layout
    for k in range(count):
        beta, weight = 10 ** rng.uniform(-1, 1, 2)
        s = rng.standard_normal(layout.size) * 10 ** rng.uniform(-2, 3.5) * beta
        s = (s, np.abs(s), -np.abs(s), np.round(s))[k % 4]
        yield layout.point(layout.symmetrised(s)), float(beta), float(weight)


def flat(subproblem, point):
    return subproblem._declaration.layout.flatten(point, "", finite=False)


def known_answers(subproblem):
    """With the functions that finding them has called."""
    known, called = [], {}
    sys.setprofile(lambda frame, event, _: called.setdefault(frame.f_code))
    for each in inputs(subproblem):
        with suppress(cu.SubproblemError):
            known.append((each, flat(subproblem, subproblem.argmin(*each))))
    sys.setprofile(None)
    return known, [functions_by_code()[code] for code in called if code in functions_by_code()]


def matters(candidate, subproblem, known):
    is_euclidean = subproblem._current().generic.specification.prox_function.is_quadratic
    for (s, beta, weight), right in known:
        scale = max(
            np.abs(right).max(), np.abs(flat(subproblem, s)).max() / beta if is_euclidean else 1
        )
        try:
            if (
                not np.abs(flat(subproblem, candidate(s, beta, weight)) - right).max()
                <= 1e-5 * scale
            ):
                return True
        except Exception:
            return True
    return False


def remembered(solve):
    """The trials are the same for every mutant of a case, and so are the conic solver's answers."""
    known = {}

    def once(self, trial, again=False):
        key = trial.s.tobytes(), trial.beta, trial.weight, again
        if key not in known:
            known[key] = solve(self, trial, again)
        return known[key]

    return once


def outcomes(case, seen, every=1):
    """For the case's own step, and then for each mutant that matters and is not yet `seen`: its
    kind, its text, and whether `verify` was right."""
    subproblem = case.subproblem()
    known, functions = known_answers(subproblem)
    with (
        patch.object(Reference, "solve", remembered(Reference.solve)),
        patch.object(_Check, "_shrunk", lambda self, worst: worst),
        np.errstate(all="ignore"),
    ):
        yield "unchanged", str(case), bool(cu.verify(subproblem.argmin, subproblem))
        for function, (kind, text, code) in [(f, m) for f in functions for m in mutants(f)][
            ::every
        ]:
            if (case.rules, text) in seen:
                continue
            with suppress(Endless):
                if matters(mutant(case, function, code), subproblem, known):
                    seen.add((case.rules, text))
                    report = cu.verify(mutant(case, function, code), subproblem)
                    yield kind, text, report.counterexample is not None


def main(part=0, parts=1):
    totals, right, seen = Counter(), Counter(), set()
    rules = list(dict.fromkeys(case.rules for case in CATALOGUE + DERIVED))[part::parts]
    for case in (each for each in DERIVED + CATALOGUE if each.rules in rules):
        for kind, text, is_right in outcomes(case, seen):
            totals[kind] += 1
            right[kind] += is_right
            if not is_right:
                print(f"WRONG {case}: {kind}, {text}", flush=True)
    for kind, total in totals.items():
        print(f"{kind}: {right[kind]} of {total}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Reads the entries of a `Max` as what is linearised, what is kept, and `Oracle`s."""

from dataclasses import replace

from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.forms import Form, stack, total
from cvxunify.autodiff.trees import freeze
from cvxunify.modeling import terms
from cvxunify.modeling.lower_models.oracle import OraclePart
from cvxunify.modeling.summands import require_curvature


def composite_rows(
    term: terms.Max, scale: float, compiler: Compiler
) -> tuple[Form, Form, list[tuple[int, OraclePart]]]:
    rows: list[tuple[Form, Form]] = []
    oracles, height, nothing = [], 0, Form.constant(0.0)
    for entry in term.exprs:
        if not isinstance(entry, terms.Term):
            rows.append((compiler.form(freeze(entry)) * scale).split_at_kinks())
        else:
            pairs = [(nothing, nothing)]
            for factor, own in entry.weighted():
                if isinstance(own, terms.Oracle):
                    oracles.append((height, OraclePart(own, scale * factor, compiler.layout)))
                    continue
                expression = require_curvature(freeze(own.roots()[0]), True, "An entry of Max")
                form = compiler.form(expression) * (scale * factor)
                if isinstance(own, terms.Simple):
                    pairs.append((replace(form, nodes={}), Form(None, form.nodes, nothing.offset)))
                elif isinstance(own, terms.Nonsmooth):
                    pairs.append((form, nothing))
                else:
                    pairs.append(form.split_at_kinks())
            rows.append((total(pair[0] for pair in pairs), total(pair[1] for pair in pairs)))
        height += rows[-1][0].size
    return stack([row[0] for row in rows]), stack([row[1] for row in rows]), oracles

"""Q: the user's constraints, the variables' attributes, and domains that a step could run into."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from cvxunify.arrays import SOLVED_TO, Array, largest, probe
from cvxunify.autodiff.affine_atoms import AFFINE_ATOMS
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.layout import Layout, is_symmetric
from cvxunify.autodiff.nonlinear_atoms import has_whole_line_domain
from cvxunify.autodiff.operators import dense
from cvxunify.autodiff.program.rows import INEQUALITIES, Rows, rows_of
from cvxunify.autodiff.trees import (
    Constraint,
    Expression,
    Variable,
    describe,
    freeze,
    has_parameters,
    substitute,
    walk,
)
from cvxunify.autodiff.usage import outputs_in_use
from cvxunify.cvxpy_internals import Atom, kind, own_domain, sparsity_pattern
from cvxunify.errors import ModelError
from cvxunify.modeling.summands import with_tested_quadratics

_OF_SYMMETRIC = ("lambda_max", "lambda_sum_largest", "matrixfrac")


@dataclass(frozen=True)
class FeasibleSet:
    """Free of parameters. Symmetry of variables is read off the layout, and is not listed."""

    compiler: Compiler
    constraints: list[Constraint]
    varying: frozenset[int] = frozenset()
    """The places of the constraints that had parameters."""

    @property
    def layout(self) -> Layout:
        return self.compiler.layout

    @cached_property
    def rows(self) -> list[Rows]:
        """The one reading of each constraint."""
        compiler = self.compiler
        return [compiler.once(c, "rows", partial(rows_of, c, compiler)) for c in self.constraints]

    def worst_violation(self, x: Array) -> tuple[float, Constraint | None]:
        """Relative to the size of the two sides."""
        layout, worst, culprit = self.layout, 0.0, None
        values = layout.constants(x)
        symmetric = [v == cp.swapaxes(v, -1, -2) for v in filter(is_symmetric, layout.variables)]
        for constraint in self.constraints + symmetric:
            fixed = substitute(constraint, values)
            with np.errstate(all="ignore"):
                sides = [np.nan_to_num(arg.value, posinf=0, neginf=0) for arg in fixed.args]
                violation = largest(np.nan_to_num(fixed.residual, nan=np.inf))
            relative = violation / (max(largest(x), *map(largest, sides)) or 1.0)
            if relative > worst:
                worst, culprit = relative, constraint
        return worst, culprit


def check_continuous(variable: Variable) -> None:
    traits = variable.attributes
    if traits["integer"] is not False or traits["boolean"] is not False:
        raise ModelError(
            f"The variable {variable.name()} is integer or Boolean, so Q is not convex. Relax it "
            "to a real variable with bounds, or use a mixed-integer solver through CVXPY."
        )


def check_variable(variable: Variable) -> None:
    check_continuous(variable)
    if variable.is_complex():
        raise ModelError(
            f"The variable {variable.name()} is complex. Use two real variables for its real and "
            "imaginary parts, or pass a cp.Problem to cvxunify.solve."
        )


def feasible_set(
    constraints: Sequence[Constraint], expressions: Sequence[Expression], compiler: Compiler
) -> FeasibleSet:
    """The closed domains of the `expressions` join Q, and so do those inside the constraints."""
    memo = compiler.memo
    checked = [compiler.once(c, "checked", partial(_checked, c, compiler)) for c in constraints]
    found = [constraint for constraint, _ in checked]
    roots = [*expressions, *(arg for constraint in found for arg in constraint.args)]
    each = [compiler.once(e, "atoms", partial(_with_domains, e, compiler)) for e in expressions]
    each += [own for _, own in checked]
    atoms = list({id(atom): atom for own in each for atom in own}.values())
    for variable in compiler.layout.variables:
        own = memo(_attributes, variable)
        found += [compiler.once(c, "frozen", partial(freeze, c)) for c in own]
    for atom in atoms:
        found += compiler.once(atom, "domain", partial(_closed_domain, atom, compiler))
    return FeasibleSet(
        compiler,
        found + _idle_domains(atoms, roots, compiler),
        memo(_varying, list(constraints)) if memo.is_on else frozenset(),
    )


def _varying(constraints: list[Constraint]) -> frozenset[int]:
    return frozenset(i for i, each in enumerate(constraints) if has_parameters(each))


def _attributes(variable: Variable) -> list[Constraint]:
    return [*variable.domain, *pattern_constraints(variable)]


def _with_domains(root: Expression, compiler: Compiler) -> list[Expression]:
    """The atoms that may have one."""
    nodes = walk([root])
    found = [n for n in nodes if kind(n) not in AFFINE_ATOMS and isinstance(n, cp.Expression)]
    return [n for n in found if _closed_domain(n, compiler) or is_steep(n, compiler)]


def is_steep(atom: Expression, compiler: Compiler) -> bool:
    nodes = compiler.whole_form(atom, allow_infinite=True).nodes if isinstance(atom, Atom) else ()
    return any(node.function.steep for node in nodes)


def _checked(constraint: Constraint, compiler: Compiler) -> tuple[Constraint, list[Expression]]:
    """With its atoms that may have a domain."""
    constraint = freeze(constraint)
    for arg in constraint.args:
        compiler.form(arg, allow_infinite=kind(constraint) in INEQUALITIES)
    marked = with_tested_quadratics(constraint)
    if kind(constraint) == "finiteset" or marked is None or not marked.is_dcp():
        raise ModelError(
            f"The constraint {describe(constraint)} is not convex by CVXPY's rules. Write it as "
            "convex <= concave, or as an equality of affine expressions."
        )
    return marked, _with_domains(marked, compiler)


def pattern_constraints(variable: Variable) -> list[Constraint]:
    """The zeros of a diagonal or a sparse variable."""
    if variable.attributes["diag"]:
        zeros = ~np.eye(variable.shape[0], dtype=bool)
    elif variable.attributes["sparsity"] is not False:
        zeros = ~sparsity_pattern(variable)
    else:
        return []
    return [variable[zeros] == 0] if zeros.any() else []


def _closed_domain(atom: Expression, compiler: Compiler) -> list[Constraint]:
    """Where the slope stays finite up to the edge, the optimum may lie on it: a constraint."""
    name = kind(atom)
    if name == "indicator":
        raise ModelError(
            "An indicator cannot be a term. Pass its constraints as constraints, or pass a "
            "cp.Problem to cvxunify.solve."
        )
    if name in ("kl_div", "rel_entr"):
        return _beside_zeros(atom)
    if name not in ("power", "xexp", *_OF_SYMMETRIC) or (arg := atom.args[-1]).is_constant():
        return []
    if name in _OF_SYMMETRIC:
        return [] if _stays_symmetric(arg, compiler) else [arg == cp.swapaxes(arg, -1, -2)]
    if name == "power" and (atom.p.value < 1 or has_whole_line_domain(float(atom.p.value))):
        return []
    return [arg >= 0] if arg.is_affine() and not arg.is_nonneg() else []


def _beside_zeros(divergence: Expression) -> list[Constraint]:
    """0·log(0/y) needs y ≥ 0, and x·log(x/0) needs x = 0."""
    first, second = divergence.args
    data, arg = (first, second) if first.is_constant() else (second, first)
    if arg.is_constant() or not data.is_constant():
        return []
    zeros = np.broadcast_to(dense(data.value) == 0, divergence.shape)
    if not zeros.any() or (data is first and arg.is_nonneg()):
        return []
    if arg.size > 1:
        arg = (arg if arg.shape == zeros.shape else cp.broadcast_to(arg, zeros.shape))[zeros]
    return [arg >= 0 if data is first else arg == 0]


def _idle_domains(
    atoms: list[Expression], roots: list[Expression], compiler: Compiler
) -> list[Constraint]:
    """As in CVXPY, 0·log x still needs x ≥ 0. No slope keeps x from that edge: a constraint."""
    steep = [(a, compiler.whole_form(a, True)) for a in atoms if is_steep(a, compiler)]
    if not steep:
        return []
    used, found = outputs_in_use([compiler.whole_form(root, True) for root in roots]), []
    for atom, form in steep:
        unused = (op.apply(1.0 - used.get(n, np.zeros(n.size))) for n, op in form.nodes.items())
        idle = np.any([each != 0 for each in unused], axis=0).reshape(atom.shape)
        for domain in convex_domains(atom) if idle.any() else ():
            by_entry = kind(domain) == "inequality" and domain.shape == atom.shape
            found.append(domain.expr[idle] <= 0 if by_entry and not idle.all() else domain)
    return found


def _stays_symmetric(matrix: Expression, compiler: Compiler) -> bool:
    form, layout = compiler.form(matrix), compiler.layout
    assert form.linear is not None
    x = layout.symmetrised(probe(layout.size))
    sample = (form.linear.apply(x) + form.offset).reshape(matrix.shape)
    return largest(sample - np.swapaxes(sample, -1, -2)) <= SOLVED_TO * largest(sample)


def atom_domains(expression: Expression) -> list[Constraint]:
    """The convex constraints under which the atoms are finite, without the variables' own."""
    return [domain for node in walk([expression]) for domain in convex_domains(node)]


def convex_domains(atom: Expression) -> list[Constraint]:
    domain = [] if isinstance(atom, Atom) and atom.is_atom_affine() else own_domain(atom)
    return [c for c in domain if c.variables() and c.is_dcp() and not _is_plainly_true(c)]


def _is_plainly_true(domain: Constraint) -> bool:
    """Such as 0 ≤ √x, inside a logarithm."""
    return kind(domain) == "inequality" and not domain.expr.is_affine() and domain.expr.is_nonpos()

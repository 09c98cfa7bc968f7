"""The text of `Problem.explain`."""

from html import escape
from typing import Any

from cvxunify.autodiff.forms import nodes_below
from cvxunify.autodiff.trees import describe
from cvxunify.errors import SubproblemError
from cvxunify.modeling.feasible_set import atom_domains
from cvxunify.modeling.summands import joint_form
from cvxunify.planning.plan import Plan
from cvxunify.planning.whole import WholeProblem
from cvxunify.solvers.auto import Auto
from cvxunify.solvers.incumbent import STEPS
from cvxunify.solvers.pdhg import suits_pdhg
from cvxunify.solvers.smoothing import Smoothing

_ABILITIES = {
    "conjugate": "a proof from multipliers, a step on the dual or a conic solver",
    "prox": "a closed form, a step on the dual or ADMM",
    "cones": "a conic solver",
}
"""The methods that a function may lack, and what each one opens."""


class Explanation(str):
    """A string that a notebook shows line by line."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        rows = []
        for line in self.replace(":\n", ": \n").split("\n"):
            head, _, text = line.partition(": ")
            first = f"<code>{escape(head)}</code>" if head[0] == " " else f"<b>{escape(head)}</b>"
            span = "" if text else ' colspan="2"'
            rest = f'<td style="text-align: left">{escape(text)}</td>' if text else ""
            rows.append(f'<tr><td style="text-align: left"{span}>{first}</td>{rest}</tr>')
        return f"<table>{''.join(rows)}</table>"


def explain(plan: Plan, whole: WholeProblem | None) -> str:
    sense = "Maximise (as the minimum of the negative)" if plan.declaration.sign < 0 else "Minimise"
    names = ", ".join(variable.name() for variable in plan.layout.variables[:6])
    lines = [f"{sense} over {names} ({plan.layout.size} entries).", "Objective:"]
    lines += [f"  {line}" for line in plan.split.explained()]
    if plan.objective.has_pieces and plan.choices.method.linearises:
        lines.append("  Method A linearises each declared model; linearise=False would keep it.")
    lines += [
        _prox_function(plan),
        f"Method: {_method(plan)}.",
        f"Subproblem: {_subproblem(plan)}.",
        f"Route: {_route(plan, whole)}.",
    ]
    summands = [summand for each in plan.compiled.terms for summand in each.summands]
    nodes = joint_form(summands + plan.compiled.prox).all_nodes()
    nodes += nodes_below(rows.form for rows in plan.compiled.feasible.rows)
    if slow := sorted({node.function.name for node in nodes if not node.function.native}):
        atoms = ", ".join(slow)
        lines.append(f"Slow general route: {atoms} has no native rule, so CVXPY evaluates it.")
    for function in dict.fromkeys(node.function for node in nodes):
        is_added = not type(function.curve or function).__module__.startswith("cvxunify.")
        lacking = [(m, use) for m, use in _ABILITIES.items() if is_added and not function.can(m)]
        lines += [f"{function.name} has no `{m}`, which {use} would need." for m, use in lacking]
    return Explanation("\n".join(lines))


def _prox_function(plan: Plan) -> str:
    declaration = plan.declaration
    if not declaration.chose_prox:
        return "Prox-function: Euclidean, the default; 'auto' may rescale it by column norms."
    try:
        constants = f", with σ = {plan.geometry.sigma:g} in the {plan.geometry.norm}-norm"
    except SubproblemError:
        constants = ""
    restricts = any(atom_domains(summand.base) for summand in plan.compiled.prox)
    domain = " Its domain counts as part of Q." if restricts else ""
    d = declaration.prox_function
    return f"Prox-function: {describe(d.expr)}{constants if d.states_sigma else ''}.{domain}"


def _method(plan: Plan) -> str:
    method = plan.choices.method
    if not isinstance(method, Auto):
        L = plan.declared_constant
        return f"{method!r}, " + (f"with the declared L = {L:g}" if L else "with no declared L")
    if plan.objective.sampled:
        return "Method A (mirror descent that scales its own steps), since f offers only samples"
    if not plan.split.smooth:
        return "Method A (dual averaging with adaptive weights), since f offers only subgradients"
    smoothing = any(isinstance(part, Smoothing) and not part.fixed for part in plan.objective.parts)
    stages = ", in stages that reduce the smoothing" if smoothing else ""
    usual = f"Method C with adaptive weights and restarts{stages}, since the model is smooth"
    closed = None if plan.backend.obstacle or plan.declaration.chose_prox else plan.backend.closed
    if suits_pdhg(plan.objective, closed):
        return f"in solve, primal-dual steps take the place of smoothing; in iterate, {usual}"
    return usual


def _subproblem(plan: Plan) -> str:
    backend = plan.backend
    if plan.declaration.argmin is not None:
        return "your own `argmin`, whose points are checked against Q"
    if backend.dual is not None:
        rules = ", ".join(backend.rules)
        return f"on the dual ({rules}), because {backend.obstacle}; backend closed_form"
    if backend.obstacle is None:
        return f"closed form ({', '.join(backend.rules)}); backend closed_form"
    return f"generic, by a conic solver, because {backend.obstacle}"


def _route(plan: Plan, whole: WholeProblem | None) -> str:
    if plan.objective.sampled:
        return f"{STEPS}, the method's own steps up to a limit, since samples prove no bound"
    if whole is None:
        return f"{STEPS}, the method's own steps, since f has a term with no exact conic form"
    reason = whole.reason_to_go_first()
    if reason is None and not (isinstance(plan.choices.method, Auto) and whole.is_affordable):
        return f"{STEPS}, the method's own steps"
    routes = ", then ".join(
        f"{name} (about {float(f'{seconds:.1g}'):g} s)" for seconds, name in whole.routes
    )
    if reason is not None:
        return f"{routes}, on the whole problem, since {reason}; failing that, {STEPS} as above"
    return f"{STEPS}, the method's own steps; if they fall behind or stall unproven, {routes}"

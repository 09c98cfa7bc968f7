"""Which way a solve goes."""

from cvxunify.modeling import terms
from cvxunify.planning.plan import Plan
from cvxunify.planning.whole import WholeProblem
from cvxunify.subproblem.conic.solvers import ADAPTERS


def goes_whole(plan: Plan, whole: WholeProblem | None) -> bool:
    choices = plan.choices
    left_to_library = (
        choices.method.split == "auto"
        and not plan.declaration.chose_prox
        and choices.backend == "auto"
        and all(isinstance(each.term, terms.Plain) for each in plan.compiled.terms)
    )
    if (
        whole is None
        or not left_to_library
        or not (whole.tolerance.relative or whole.tolerance.absolute)
    ):
        return False
    if plan.backend.obstacle is None or whole.solver not in (None, *ADAPTERS) or whole.seconds > 1:
        return False
    return whole.posed is not None and whole.posed.program.is_explicit

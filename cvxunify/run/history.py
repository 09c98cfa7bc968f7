"""The columns of `Result.history`."""

import numpy as np

from cvxunify.arrays import Array
from cvxunify.planning.plan import Plan
from cvxunify.proof.verdict import Verdict
from cvxunify.run.driver import HISTORY_COLUMNS, Run
from cvxunify.solvers.auto import Auto


def history_of(run: Run, plan: Plan, verdict: Verdict) -> dict[str, Array]:
    table = np.array(run.history).reshape(-1, len(HISTORY_COLUMNS))
    if len(table) and verdict.x is not None:
        table[-1, 0] = verdict.value
    # The run's bounds were estimates, and only those below the verdict's are known to hold.
    table[-1:, 1] = verdict.bound if verdict.bound < np.inf else table[-1:, 1]
    table[:, 1] = np.minimum.accumulate(table[::-1, 1])[::-1]
    history = dict(zip(HISTORY_COLUMNS, table.T.copy(), strict=True))
    history["gap"] = np.maximum(history["value"] - history["bound"], 0.0)
    for name in ("value", "bound", "x_hat_value"):
        history[name] *= plan.declaration.sign
    if isinstance(plan.choices.method, Auto) and not plan.objective.sampled:
        del history["x_hat_value"]
    return history

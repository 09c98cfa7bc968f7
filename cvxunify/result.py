"""What a run hands back."""

from dataclasses import dataclass, field
from html import escape
from math import isnan
from typing import TYPE_CHECKING, Any

from cvxunify.arrays import Array
from cvxunify.autodiff.layout import Point
from cvxunify.proof.status import Status

if TYPE_CHECKING:
    from cvxunify.run.auxiliary import Auxiliary


@dataclass(frozen=True, eq=False)
class State:
    """The iterates after ψ_k is minimised. Its arrays are read-only copies."""

    k: int
    x: Point
    """The test point x_k."""
    z: Point
    """The minimiser z_k of ψ_k."""
    x_hat: Point
    """The method's answer x̂_k."""
    weight: float
    """λ_k."""
    scaling: float
    """β_k."""
    total_weight: float
    """S_k."""
    psi_min: float
    """min ψ_k; after an inexact step, that of the minorant of ψ_k which z_k minimises."""
    step_gap: float = 0.0
    """The duality gap that this step has left. (R_k) holds with their sum added to C_k."""
    duals: dict[Any, Array] = field(default_factory=dict)
    """For each `Saddle`'s u, its value in this step."""
    psi: "Auxiliary | None" = field(default=None, repr=False)
    """ψ_k. None where a step has none in all of x: FISTA's, and some that "auto" takes."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has no `duals`."""
        vars(self).update({"duals": {}} | state)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a solve has found, and how much of it is proven."""

    x: Point
    """The best point seen, in Q, or the last x̂_k if the value is unknown; None if the problem is
    infeasible or unbounded, or if no point of Q was found."""
    value: float
    """f(x). With an inexact oracle, the largest value that f(x) can have. NaN if it is unknown,
    because a StochasticOracle has no `value`."""
    bound: float
    """A proven bound on the optimal value, from below or, when maximising, above; infinite if
    there is none."""
    gap: float
    status: Status
    """It equals the string of its name, such as "optimal"."""
    iterations: int
    backend: str
    history: dict[str, Array] = field(default_factory=dict)
    """After each step: the best "value" and "bound", their "gap", "oracle_calls" and "time";
    and unless the method is "auto", "x_hat_value", which is f(x̂_k)."""
    time: float = 0.0
    """Seconds, planning included."""
    abs_tol: float = 0.0
    """The absolute tolerance that was in force."""
    route: str = "first_order"
    """What produced `x`: the method's own steps, or a solve of the whole problem."""
    note: str = ""
    """What the status alone does not say, if anything."""
    assumed: tuple[str, ...] = ()
    """What the status and the bound take on the user's word, such as an Oracle's gradients."""

    def _rows(self) -> dict[str, str]:
        remarks = {"note": self.note, "assumed": "; ".join(self.assumed)}
        return {
            "status": self.status,
            "value": "unknown" if isnan(self.value) else f"{self.value:.10g}",
            "gap": f"{self.gap:.2e}",
            "iterations": str(self.iterations),
            "time": f"{self.time:.3g}s",
            "backend": self.backend,
            "route": self.route,
        } | {name: text for name, text in remarks.items() if text}

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{name}={text}' for name, text in self._rows().items())})"

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{name}</th><td>{escape(text)}</td></tr>"
            for name, text in self._rows().items()
        )
        return f"<table>{''.join(rows)}</table>"

"""What the theory claims of each method: which inequalities hold, and with which C_k."""

from dataclasses import dataclass, replace

from cvxunify.methods.accelerated import (
    DevolderGlineurNesterov,
    Fista,
    GhadimiLan,
    LanLuMonteiro,
    Nesterov,
)
from cvxunify.methods.averaging import NedicLee, SlidingAveraging, TripleAveraging
from cvxunify.methods.constants import constant_at, two_point_parts
from cvxunify.methods.gradient import ClassicalGradient, GradientMethod
from cvxunify.methods.method import Method
from cvxunify.methods.schedules import positive
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.methods.subgradient import Scales, Subgradient
from cvxunify.methods.universal import Universal
from cvxunify.solvers.auto import Auto


@dataclass(frozen=True)
class Claims:
    family: str
    """"A", "B" or "C"; empty if ψ_k is not of the paper's kind."""
    first_scaling: float
    """β_{−1}. Methods B and C meet it only in (ii) at k = 0, which still holds with β_0."""
    why_no_relation: str = ""
    """Why (R_k) is not claimed, if it is not."""
    adaptive: bool = False
    """Whether weights come from the step test, and not from L."""
    epsilon: float = 0.0
    """A universal method adds λ_k ε/2 to C_k."""
    sums_values: bool = False
    """Whether the relation also holds for Σ λ_i f, as (33) in Method A and (44) in Method B."""
    averages_z: bool = True
    """Whether x_k and x̂_k are averages of the z_i, and so stay in any ball that holds those."""
    inverse_weights: bool = False
    """Whether x̂_k weighs the test points by 1/λ_i."""
    needs_sigma: bool = False
    """Whether the proof uses σ even if d states none."""
    ball: str = ""
    """The paper's number for the ball about x* that the iterates stay in."""


def claims_of(method: Method, setting: Setting, first: Step) -> Claims:
    scaling = first.psi.scaling
    fast = Claims("C", scaling, ball="(52)")
    classical = Claims("B", scaling, sums_values=True, ball="(50)")
    if isinstance(method, Auto):
        if first.step_size is not None:
            return replace(fast, adaptive=True)
        method = Subgradient("a", "da")
    if isinstance(method, Subgradient):
        return _of_method_a(method, setting, first)
    if isinstance(method, Universal):
        model = first.model
        at_start = model.value + setting.objective.offset + setting.solver.simple_value(model.y)
        epsilon = method.epsilon or setting.accuracy(at_start or 1.0)
        claims = replace(fast, averages_z=False) if method.variant == "fast" else classical
        return replace(claims, adaptive=True, epsilon=epsilon)
    if isinstance(method, Fista) or not isinstance(method, GradientMethod):
        return Claims("", scaling, "this method has no ψ_k of the paper's kind")
    L = declared_L(setting, first)
    if isinstance(method, GhadimiLan) and not (L and setting.L):
        return Claims("C", scaling, "its C_k needs a declared L, and at a kink a delta(x, y)")
    return replace(
        classical if isinstance(method, ClassicalGradient) else fast,
        adaptive=method.weights is None and L is None,
        averages_z=not isinstance(method, Nesterov | LanLuMonteiro | DevolderGlineurNesterov),
        needs_sigma=isinstance(method, DevolderGlineurNesterov),
    )


def _of_method_a(method: Subgradient, setting: Setting, first: Step) -> Claims:
    schedule = method.schedules(Scales.at_start(setting, first.model.linearised()))[1]
    ball = "(43)" if method.weights == "normalized" else "(41)"
    otherwise = isinstance(method, SlidingAveraging | TripleAveraging | NedicLee)
    return Claims(
        "A",
        positive(schedule, -1, "scaling β"),
        "this method averages otherwise than Method A" if otherwise else "",
        sums_values=method.variant == "a",
        inverse_weights=isinstance(method, NedicLee),
        needs_sigma=True,
        ball="" if isinstance(method, TripleAveraging) else ball,
    )


def declared_L(setting: Setting, step: Step) -> float | None:
    """L(x_k), if (4) is claimed with it."""
    claimed = setting.smooth or two_point_parts(setting.objective)
    return constant_at(setting, step.model) if claimed else None

"""What the theory claims of each method: which inequalities hold, and with which C_k."""

from dataclasses import dataclass, replace

from cvxunify.auto.method import Auto
from cvxunify.methods.accelerated import Fista, GhadimiLan
from cvxunify.methods.averaging import SlidingAveraging, TripleAveraging
from cvxunify.methods.gradient import ClassicalGradient, GradientMethod
from cvxunify.methods.method import Method
from cvxunify.methods.schedules import positive
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step
from cvxunify.methods.subgradient import Scales, Subgradient
from cvxunify.methods.universal import Universal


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


def claims_of(method: Method, setting: Setting, first: Step) -> Claims:
    scaling = first.psi.scaling
    if isinstance(method, Auto):
        if first.step_size is not None:
            return Claims("C", scaling, adaptive=True)
        method = Subgradient("a", "da")
    if isinstance(method, Subgradient):
        schedule = method.schedules(Scales.at_start(setting, first.model))[1]
        claims = Claims("A", positive(schedule, -1, "scaling β"))
        if isinstance(method, SlidingAveraging | TripleAveraging):
            return replace(claims, why_no_relation="this method averages otherwise than Method A")
        return claims
    if isinstance(method, Universal):
        model = first.model
        at_start = model.value + setting.objective.offset + setting.solver.simple_value(model.y)
        epsilon = method.epsilon or setting.accuracy(at_start or 1.0)
        family = "C" if method.variant == "fast" else "B"
        return Claims(family, scaling, adaptive=True, epsilon=epsilon)
    if isinstance(method, Fista) or not isinstance(method, GradientMethod):
        return Claims("", scaling, "this method has no ψ_k of the paper's kind")
    if isinstance(method, GhadimiLan) and not (setting.smooth and setting.L):
        return Claims("C", scaling, "its C_k needs the constant M of Remark 1.2, or a declared L")
    adaptive = method.weights is None and not setting.L
    if isinstance(method, ClassicalGradient):
        return Claims("B", scaling, adaptive=adaptive and declared_L(setting, first) is None)
    return Claims("C", scaling, adaptive=adaptive)


def declared_L(setting: Setting, step: Step) -> float | None:
    """L(x_k), if every linearised term has declared its share."""
    if setting.L is None or not setting.smooth:
        return None
    return setting.L or (step.model.L and step.model.L + setting.known_L)

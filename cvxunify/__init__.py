"""Ito and Fukuda's family of first-order methods, for problems declared in CVXPY."""

from cvxunify import released as _released  # noqa: F401  (lets old pickles load)
from cvxunify.autodiff.matvec import matvec
from cvxunify.bridge import solve
from cvxunify.errors import ModelError, SubproblemError
from cvxunify.kernels.base import Kernel
from cvxunify.lab.check import CheckReport, check
from cvxunify.lab.compare import Comparison, compare
from cvxunify.lab.constants import constants
from cvxunify.lab.plots import plot
from cvxunify.lab.verify import verify, verify_model, verify_oracle, verify_prox, verify_sigma
from cvxunify.methods.aggregation import aggregate
from cvxunify.methods.gradient import ClassicalGradient, FastGradient
from cvxunify.methods.psi import Construction
from cvxunify.methods.schedules import beta_hat, window
from cvxunify.methods.subgradient import Subgradient
from cvxunify.methods.universal import Universal
from cvxunify.modeling.finite_sum import FiniteSum
from cvxunify.modeling.prox_functions import (
    Burg,
    Entropy,
    Euclidean,
    PNorm,
    ProxFunction,
    VonNeumann,
)
from cvxunify.modeling.prox_oracle import ProxOracle
from cvxunify.modeling.stochastic import StochasticOracle
from cvxunify.modeling.terms import (
    LowerModel,
    Max,
    Nonsmooth,
    Oracle,
    Saddle,
    Simple,
    Smooth,
    Smoothed,
)
from cvxunify.problem import Problem
from cvxunify.proof.status import Status
from cvxunify.result import Result, State
from cvxunify.standalone import Subproblem
from cvxunify.subproblem.closed.registry import register_closed_form

__version__ = "0.1.0"

__all__ = [
    "Burg",
    "CheckReport",
    "ClassicalGradient",
    "Comparison",
    "Construction",
    "Entropy",
    "Euclidean",
    "FastGradient",
    "FiniteSum",
    "Kernel",
    "LowerModel",
    "Max",
    "ModelError",
    "Nonsmooth",
    "Oracle",
    "PNorm",
    "Problem",
    "ProxFunction",
    "ProxOracle",
    "Result",
    "Saddle",
    "Simple",
    "Smooth",
    "Smoothed",
    "State",
    "Status",
    "StochasticOracle",
    "Subgradient",
    "Subproblem",
    "SubproblemError",
    "Universal",
    "VonNeumann",
    "aggregate",
    "beta_hat",
    "check",
    "compare",
    "constants",
    "matvec",
    "plot",
    "register_closed_form",
    "solve",
    "verify",
    "verify_model",
    "verify_oracle",
    "verify_prox",
    "verify_sigma",
    "window",
]

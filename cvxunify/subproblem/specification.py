"""The fixed parts of a subproblem, in both the CVXPY and the compiled form."""

from dataclasses import dataclass, replace
from functools import cached_property

from cvxunify.arrays import Array
from cvxunify.autodiff.compiler import Compiler
from cvxunify.autodiff.parts import objective_of
from cvxunify.autodiff.trees import Variable
from cvxunify.methods.objective import Objective
from cvxunify.modeling.feasible_set import FeasibleSet
from cvxunify.modeling.summands import HalfSquare, Summand, joint_form


@dataclass(frozen=True)
class Specification:
    compiler: Compiler
    feasible: FeasibleSet
    prox: list[Summand]
    """d."""
    simple: list[Summand]
    """Ψ."""

    @property
    def size(self) -> int:
        return self.compiler.layout.size

    def with_euclidean_prox(self, variables: list[Variable]) -> "Specification":
        return replace(self, prox=[HalfSquare(each, self.compiler) for each in variables])

    @cached_property
    def prox_function(self) -> Objective:
        return objective_of(joint_form(self.prox), self.size)

    @cached_property
    def simple_function(self) -> Objective:
        return objective_of(joint_form(self.simple), self.size)

    def simple_value(self, x: Array) -> float:
        return self.simple_function.at(x) if self.simple else 0.0

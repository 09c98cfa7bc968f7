"""A method is immutable settings plus an endless stream of steps."""

from collections.abc import Iterator
from typing import ClassVar, Literal

from cvxunify.errors import ModelError
from cvxunify.methods.setting import Setting
from cvxunify.methods.step import Step

Split = Literal["subgradient", "universal", "structured", "auto"]
"""What a method wants done with the non-smooth terms of a plain expression: linearise them all;
linearise those without a closed form; keep them in the subproblem; or whatever is fastest."""


class Method:
    split: ClassVar[Split]

    @property
    def linearises(self) -> bool:
        """Whether it replaces every lower model by an affine one."""
        return False

    def steps(self, setting: Setting) -> Iterator[Step]:
        raise NotImplementedError


def refuse_samples(setting: Setting, reason: str) -> None:
    if setting.objective.sampled:
        raise ModelError(
            f"This method cannot use a StochasticOracle, because {reason}. Use 'auto', "
            "'mirror_descent', 'dual_averaging', 'nedic_lee' or 'ghadimi_lan'."
        )

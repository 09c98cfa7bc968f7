"""The ordered rules that turn a block into a kernel."""

from collections.abc import Callable
from typing import TypeAlias

from cvxunify.kernels.base import Kernel
from cvxunify.subproblem.closed.blocks import Block

ClosedFormRule: TypeAlias = Callable[[Block], Kernel | None]

RULES: list[ClosedFormRule] = []
"""Oldest first."""


def register_closed_form(rule: ClosedFormRule) -> ClosedFormRule:
    """Add a function that returns a `Kernel` for the blocks that it accounts for entirely, and
    None for all others. The newest rule is tried first. Usable as a decorator."""
    RULES.append(rule)
    return rule


def rule_name(rule: ClosedFormRule) -> str:
    return getattr(rule, "__name__", type(rule).__name__)


def match(block: Block, entrywise_steps: bool = False) -> tuple[str, Kernel] | None:
    for rule in reversed(RULES):
        kernel = rule(block)
        if kernel is not None and (kernel.entrywise_steps or not entrywise_steps):
            return rule_name(rule), kernel
    return None


def kernel_for(block: Block) -> Kernel | None:
    """For rules that reduce a block to a simpler one."""
    found = match(block)
    return found and found[1]

"""The library's exceptions."""

from importlib import import_module
from typing import Any


class ModelError(ValueError):
    """A declaration or an option is wrong; the message names the cause and the remedy."""


class SubproblemError(RuntimeError):
    """No solver could minimise a subproblem."""


class NoMinimiser(SubproblemError):
    """The subproblem is unbounded below, as it can be when d grows slowly."""


class EmptySet(SubproblemError):
    """The constraints have no point in common."""


class NotCompiled(SubproblemError):
    """CVXPY has failed on a valid problem."""


class OutOfTime(Exception):
    """The time limit passed inside a subproblem."""


def optional_module(name: str, extra: str) -> Any:
    """Import a module that an optional extra provides."""
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or add cvxunify's [{extra}] extra."
        ) from None

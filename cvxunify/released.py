"""What keeps the pickles of earlier releases loading.

A pickle names each class and function by its module, so a module that has moved stays importable
under its old name. It also holds attributes as they were, so an attribute that a pickled class
has gained since needs a default on the class.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "lab.finite_sum": "modeling.finite_sum",
    "lab.verify_declarations": "lab.verify.declarations",
    "lab.verify_report": "lab.verify.report",
    "auto": "solvers",
    "auto.method": "solvers.auto",
    "methods.auto": "solvers.auto",
    "subproblem.registry": "subproblem.closed.registry",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that scan sys.modules must not take it for the new one
            raise AttributeError(name)
        home = MOVED[self.__name__.removeprefix("cvxunify.")]
        return getattr(import_module(f"cvxunify.{home}"), name)


sys.modules.update({f"cvxunify.{old}": _Moved(f"cvxunify.{old}") for old in MOVED})

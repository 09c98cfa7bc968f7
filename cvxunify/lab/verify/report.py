"""What a check returns, and how its counterexample becomes code."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

# By CVXPY's names, which need not be Python's, and may be those of the inputs.
_FIND_VARIABLES = (
    "named = {v.name(): v for v in (globals() | vars()).values() if type(v).__name__ == 'Variable'}"
)
_SPARSE_FROM = 12  # entries; shorter arrays are clearer written out


@dataclass(frozen=True, repr=False, eq=False)
class Counterexample:
    """Inputs on which a check fails. It prints as code, and each input is also an attribute."""

    reason: str
    inputs: dict[str, Any]
    expected: Any = None
    got: Any = None
    assertions: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["inputs"][name]
        except KeyError:
            raise AttributeError(name) from None

    def __repr__(self) -> str:
        values = self.inputs | ({} if self.expected is None else {"expected": self.expected})
        lines = [f"# {line}" for line in self.reason.splitlines()]
        if any(isinstance(value, Mapping) for value in values.values()):
            lines.append(_FIND_VARIABLES)
        for name, value in values.items():
            lines += _assignment(name, value)
        return "\n".join([*lines, *self.assertions])


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of a check; true if it passed.

    `max_error` is the largest relative error that the trials showed, and infinite if some answer
    was unusable. `judged` of the `trials` had a reference to be judged by. For a formula, `active`
    names the bounds, kinks and constraints that some trial's answer was on, and `never_active` the
    others, about which a pass says nothing.
    """

    subject: str
    max_error: float
    judged: int
    trials: int
    counterexample: Counterexample | None = None
    active: tuple[str, ...] = ()
    never_active: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return self.counterexample is None and 2 * self.judged >= self.trials

    def __bool__(self) -> bool:
        # pytest cuts the report in a failed assertion to one short line, but shows output whole.
        if not self.ok and "PYTEST_CURRENT_TEST" in os.environ:
            print(self)
        return self.ok

    def _headline(self) -> tuple[str, str]:
        verdict = "ok" if self.ok else "FAILED" if self.counterexample else "INCONCLUSIVE"
        detail = f"{self.judged} of {self.trials} trials judged, max error {self.max_error:.1e}"
        if verdict == "INCONCLUSIVE":
            detail += "; too few to tell, so try a smaller or better scaled problem"
        return f"{self.subject}: {verdict}", detail

    def __repr__(self) -> str:
        headline = "{} ({})".format(*self._headline())
        return "\n".join([headline, *self._details()])

    def _details(self) -> list[str]:
        if self.counterexample is not None:
            return [repr(self.counterexample)]
        listed = {"Active in some trial": self.active, "Never active": self.never_active}
        return [f"{title}: {'; '.join(names)}" for title, names in listed.items() if names]

    def _repr_html_(self) -> str:
        verdict, detail = map(escape, self._headline())
        colour = "green" if self.ok else "crimson"
        code = "".join(f"<pre>{escape(text)}</pre>" for text in self._details())
        return f'<div><b style="color: {colour}">{verdict}</b> ({detail}){code}</div>'


def _assignment(name: str, value: Any) -> list[str]:
    if isinstance(value, Mapping):
        parts = (_assignment(f"{name}[named[{key.name()!r}]]", each) for key, each in value.items())
        return [f"{name} = {{}}", *(line for part in parts for line in part)]
    if not isinstance(value, np.ndarray):
        return [f"{name} = {float(value)!r}"]
    if value.size < _SPARSE_FROM or np.count_nonzero(value) > value.size / 3:
        return [f"{name} = np.array({value.tolist()})"]
    kind = ", complex" * np.iscomplexobj(value)
    lines = [f"{name} = np.zeros({value.shape if value.ndim > 1 else value.size}{kind})"]
    if value.any():
        index = ", ".join(str(axis.tolist()) for axis in value.nonzero())
        lines.append(f"{name}[{index}] = {value[value != 0].tolist()}")
    return lines

"""Several methods, or several prox-functions, on one problem."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from html import escape
from typing import Any

import cvxpy as cp
import numpy as np

from cvxunify.autodiff.trees import Variable, describe, variables_in
from cvxunify.cvxpy_internals import store_value
from cvxunify.errors import ModelError, SubproblemError, optional_module
from cvxunify.lab.constants import Constants
from cvxunify.lab.constants import constants as constants_of
from cvxunify.lab.plots import plot
from cvxunify.methods.method import Method
from cvxunify.modeling.prox_functions import WHOLE, ProxFunction
from cvxunify.modeling.terms import TermSum
from cvxunify.problem import Problem, require_problem
from cvxunify.result import Result

_FORMATS = {
    "steps": ".0f",
    "oracle_calls": ".0f",
    "time": ".3f",
    "value": ".10g",
    "gap": ".2e",
    "status": "",
}
_OF_CONSTANTS = dict.fromkeys(("sigma", "L", "relative_L", "d_range"), ".4g")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table that `compare` returns, with one row for each run."""

    _outcomes: dict[str, Result | str]
    _names: dict[str, tuple[str, ...]] | None = None
    """For each run, its method and its prox-function in full, as far as they vary."""
    _constants: dict[str, Constants] | None = None

    def _title(self, label: str) -> str:
        return ", ".join(self._names[label]) if self._names else label

    @property
    def constants(self) -> dict[str, Constants]:
        """By label, if they were asked for."""
        return self._constants or {}

    @property
    def _formats(self) -> dict[str, str]:
        *numbers, status = _FORMATS.items()
        return dict([*numbers, *(_OF_CONSTANTS.items() if self._constants else ()), status])

    def _row(self, label: str) -> dict[str, Any]:
        known = self.constants.get(label)
        return _row(self._outcomes[label]) | (vars(known) if known else {})

    @property
    def results(self) -> dict[str, Result]:
        """The runs that ended without an exception, by label."""
        return {name: each for name, each in self._outcomes.items() if isinstance(each, Result)}

    @property
    def errors(self) -> dict[str, str]:
        """What each of the other runs raised, by label."""
        return {name: each for name, each in self._outcomes.items() if isinstance(each, str)}

    def to_pandas(self) -> Any:
        """A DataFrame indexed by label. A failed run has NaN for its numbers, and an "error"."""
        frame = optional_module("pandas", "pandas").DataFrame(
            map(self._row, self._outcomes), index=list(self._outcomes), columns=list(self._formats)
        )
        frame["error"] = [self.errors.get(label) for label in self._outcomes]
        return frame.rename_axis("run")

    def plot(self, **options: Any) -> Any:
        """`cvxunify.plot` of the results."""
        return plot(self, **options)

    def _cells(self) -> list[list[str]]:
        table, formats = [["run", *self._formats]], self._formats.items()
        for label in self._outcomes:
            row = self._row(label)
            cells = (format(row[name], f) if name in row else "" for name, f in formats)
            table.append([self._title(label), *("unknown" if c == "nan" else c for c in cells)])
        return table

    def __repr__(self) -> str:
        table = self._cells()
        first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, numbers, widths), status])
            for label, *numbers, status in table
        ]
        return "\n".join(lines + [f"{label}: {error}" for label, error in self.errors.items()])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
            for index, row in enumerate(self._cells())
            for tag in ["td" if index else "th"]
        )
        errors = (f"<p>{escape(f'{label}: {text}')}</p>" for label, text in self.errors.items())
        return f"<table>{rows}</table>{''.join(errors)}"


def _row(outcome: Result | str) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"status": "failed"}
    calls = int(np.max(outcome.history["oracle_calls"], initial=0))
    values = outcome.iterations, calls, outcome.time, outcome.value, outcome.gap, outcome.status
    return dict(zip(_FORMATS, values, strict=True))


class _Run:
    """One solve of a Problem of its own. It is one object, so that it is pickled in one piece
    and its expressions still share their variables in another process."""

    def __init__(self, problem: Problem, method: Any, prox: Any, options: dict[str, Any]) -> None:
        declaration = problem._declaration
        self.objective: Any = TermSum(declaration.terms)
        if declaration.sign < 0:
            self.objective = cp.Maximize(*declaration.terms[0][1].roots())
        self.constraints, self.method, self.options = declaration.constraints, method, options
        own_prox = declaration.prox_function if declaration.chose_prox else None
        self.prox_function = own_prox if prox is None else prox
        self.argmin = declaration.argmin if prox is None else None  # a formula is for one d
        self.x0 = None if problem._x0 is None else declaration.layout.point(problem._x0)
        self.last_point = problem._last_point

    def problem(self) -> Problem:
        given = {"prox_function": self.prox_function, "x0": self.x0, "argmin": self.argmin}
        return Problem(self.objective, self.constraints, **given)

    def __call__(self) -> Result | str:
        try:
            problem = self.problem()
            problem._last_point = self.last_point
            return problem.solve(self.method, **self.options)
        except Exception as error:  # as text, since not every exception survives pickling
            return _text_of(error)


def _text_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def compare(
    problem: Problem,
    methods: Any = "auto",
    *,
    prox_functions: Any = None,
    executor: Executor | None = None,
    constants: bool = False,
    **options: Any,
) -> Comparison:
    """Solve `problem` by every method, with every prox-function.

    `methods` and `prox_functions` are each one item, a list, or a dict from labels to items. A
    prox-function of None is the problem's own. The other options go to `Problem.solve`. A run that
    raises becomes a row with the status "failed". `problem` and its variables stay as they were.
    With `constants`, each row also shows what `cvxunify.constants` finds for its prox-function.
    """
    require_problem("compare", problem)
    if executor is not None and not isinstance(executor, Executor):
        raise ModelError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    known = Problem.solve.__kwdefaults__ or {}
    unknown = [name for name in options if name not in known]
    if unknown and not options.get("solver"):
        raise ModelError(
            f"The option {unknown[0]!r} is unknown. The options are methods, prox_functions, "
            f"executor, constants, {', '.join(known)}."
        )
    by_method, by_prox = _labelled(methods, "methods"), _labelled(prox_functions, "prox_functions")
    runs, names, measured = {}, {}, {}
    found: dict[str, Constants] = {}
    for method_label, method in by_method.items():
        for prox_label, prox in by_prox.items():
            is_named = prox is None or isinstance(prox_functions, Mapping)
            prox_name = prox_label if is_named else describe(prox, WHOLE)
            if prox_functions is None:
                label, in_full = method_label, [method_label]
            elif methods == "auto":
                label, in_full = prox_label, [prox_name]
            else:
                label, in_full = f"{method_label}, {prox_label}", [method_label, prox_name]
            runs[label], names[label] = _Run(problem, method, prox, options), tuple(in_full)
            with suppress(ModelError, SubproblemError):  # which the run will report
                if constants and prox_label not in measured:
                    measured[prox_label] = constants_of(runs[label].problem())
            if prox_label in measured:
                found[label] = measured[prox_label]

    # Runs share the variables, because the user's own functions refer to them. They only write
    # to `.value`, so threads cannot disturb one another, and putting the values back is enough.
    declaration = problem._declaration
    roots = (root for _, term in declaration.terms for root in term.roots())
    duals = (dual for constraint in declaration.constraints for dual in constraint.dual_variables)
    saved = [(v, _value_of(v)) for v in variables_in(*declaration.layout.variables, *roots, *duals)]
    try:
        outcomes = _outcomes(list(runs.values()), executor)
    finally:
        for variable, value in saved:
            store_value(variable, value)
    keyed = (_keyed_by(declaration.layout.variables, outcome) for outcome in outcomes)
    return Comparison(dict(zip(runs, keyed, strict=True)), names, found)


def _value_of(variable: Variable) -> Any:
    sparse_storage = variable.attributes["sparsity"] is not False
    value = variable.value_sparse if sparse_storage else variable.value
    return value.toarray() if hasattr(value, "toarray") else value


def _outcomes(runs: list[_Run], executor: Executor | None) -> list[Result | str]:
    if executor is None:
        return [run() for run in runs]
    futures: list[Future[Result | str]] = []
    try:
        for run in runs:
            try:
                futures.append(executor.submit(run))
            except Exception as error:  # Dask pickles here, and a process pool later
                futures.append(Future())
                futures[-1].set_exception(error)
        return [_outcome_of(future) for future in futures]
    finally:
        for future in futures:  # after Ctrl-C, the runs that have not begun never do
            future.cancel()


def _outcome_of(future: Future[Result | str]) -> Result | str:
    try:
        return future.result()
    except Exception as error:
        return _text_of(error)


def _keyed_by(variables: list[Variable], outcome: Result | str) -> Result | str:
    """Another process answers with copies of the variables, in the same order."""
    if isinstance(outcome, str) or not isinstance(outcome.x, dict):
        return outcome
    return replace(outcome, x=dict(zip(variables, outcome.x.values(), strict=True)))


def _labelled(given: Any, what: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(label), item) for label, item in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str | cp.Expression)
        pairs = [(_label(item), item) for item in (given if several else [given])]
    if not pairs:
        raise ModelError(f"{what} is empty. Give at least one, or leave it out.")
    labelled: dict[str, Any] = {}
    for label, item in pairs:
        unique, copies = label, 1
        while unique in labelled:
            copies += 1
            unique = f"{label} #{copies}"
        labelled[unique] = item
    return labelled


def _label(item: Any) -> str:
    if isinstance(item, Method) and is_dataclass(item):
        changed = (f.name for f in fields(item) if getattr(item, f.name) != f.default)
        settings = ", ".join(f"{name}={_label(getattr(item, name))}" for name in changed)
        return f"{type(item).__name__}({settings})"
    if type(item) is ProxFunction:
        return describe(item.expr, 40)
    if isinstance(item, cp.Expression) and not isinstance(item, ProxFunction):
        return describe(item, 40)
    if isinstance(item, str | int | float):
        return f"{item:g}" if isinstance(item, float) else str(item)
    return "own" if item is None else getattr(item, "__name__", type(item).__name__).strip("<_>")

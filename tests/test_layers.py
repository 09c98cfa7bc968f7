"""Imports run one way, and the packages that work on arrays never see CVXPY."""

import ast
from pathlib import Path

import cvxunify as cu

PACKAGE = Path(cu.__file__).parent
ON_ARRAYS = ["linalg", "functions", "kernels", "methods", "proof", "solvers"]
LAYERS = [*ON_ARRAYS, "autodiff", "modeling", "subproblem", "planning", "run", "top", "lab"]
BASE = ("arrays", "errors", "memo", "process_state", "cvxpy_internals")
OPTIONS_AND_RESULTS = ("options", "result")  # public, and yet what a run is given and gives


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def layer(first_part):
    first_part = "run" if first_part in OPTIONS_AND_RESULTS else first_part
    return -1 if first_part in BASE else LAYERS.index(first_part if first_part in LAYERS else "top")


def test_imports_run_one_way_and_the_array_layers_never_see_cvxpy():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for package, *rest in (name.split(".") for name in imports(path)):
            if package == "cvxunify":
                assert layer(rest[0]) <= layer(own), f"{path.name} imports {rest}"
            if own in ON_ARRAYS:
                assert package != "cvxpy" and rest != ["cvxpy_internals"], path.name
            assert package != "cvxpy" or not rest or own == "cvxpy_internals", path.name


def test_every_package_has_its_layer():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert packages == set(LAYERS) - {"top"}

"""Sets up `.venv` if need be, then runs a task in it: python3 tasks.py demo | test | lint | bench.

`lowest` runs the tests in `.venv-lowest`, with each dependency at the floor that is declared.
Further arguments go to the task's last command. Only the standard library is needed to start.
"""

import hashlib
import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = "Scripts/python.exe" if os.name == "nt" else "bin/python"

# The extra that each task needs, and its commands.
TASKS = {
    "demo": ("examples", [["examples/lasso.py"]]),
    "test": ("test", [["-m", "pytest", "-q", "-n", "auto"]]),
    "lowest": ("test", [["-m", "pytest", "-q", "-n", "auto"]]),
    "lint": (
        "lint",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "bench": ("bench", [["-m", "benchmarks"]]),
}


def floors() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def install(environment: Path, extra: str, pins: list[str]) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = environment / f"installed-{extra}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing cvxunify[{extra}] into {environment.name} ...", flush=True)
    if not (environment / PYTHON).exists():
        venv.create(environment, with_pip=True)
    subprocess.run(
        [environment / PYTHON, "-m", "pip", "install", "-q", "-e", f".[{extra}]", *pins],
        cwd=ROOT,
        check=True,
    )
    stamp.write_text(wanted)


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        print(__doc__)
        return 2
    extra, commands = TASKS[sys.argv[1]]
    lowest = sys.argv[1] == "lowest"
    environment = ROOT / (".venv-lowest" if lowest else ".venv")
    install(environment, extra, floors() if lowest else [])
    for command in [*commands[:-1], commands[-1] + sys.argv[2:]]:
        if failure := subprocess.run([environment / PYTHON, *command], cwd=ROOT).returncode:
            return failure
    return 0


if __name__ == "__main__":
    sys.exit(main())

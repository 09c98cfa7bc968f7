"""Runs the benchmarks and prints Markdown tables. Run nothing else meanwhile."""

import argparse

from threadpoolctl import threadpool_limits

from benchmarks import (
    costs,
    dask_sum,
    derived,
    dual_steps,
    figure,
    geometries,
    kernels,
    regressions,
    robust_loss,
    solves,
    structures,
)
from benchmarks.families import FAMILIES
from benchmarks.held_out import HELD_OUT


def main() -> None:
    run = {
        "dual-steps": dual_steps.main,
        "solves": lambda: solves.main(arguments.problems, arguments.against, arguments.limit),
        "held-out": lambda: structures.families(HELD_OUT, arguments.limit),
        "families": lambda: structures.families(FAMILIES, arguments.limit),
        "small": structures.small,
        "regressions": lambda: regressions.main("held-out"),
        "derived": derived.main,
        "geometries": geometries.main,
        "steps": costs.steps,
        "generic": costs.generic,
        "scale": costs.scale,
        "kernels": kernels.main,
        "robust": robust_loss.main,
        "dask": dask_sum.main,
        "figure": figure.main,
    }
    parser = argparse.ArgumentParser(prog="python3 tasks.py bench", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(run)} (default: all but figure)"
    )
    parser.add_argument("--problems", nargs="*", default=[], help="function names in problems.py")
    parser.add_argument("--against", nargs="*", default=list(solves.GROUPS), choices=solves.GROUPS)
    parser.add_argument(
        "--limit", type=float, default=20.0, help="seconds before a peer is cut off"
    )
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads, for every contender")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(run):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(run)}")
    with threadpool_limits(arguments.threads):
        for section in arguments.sections or list(run)[:-1]:
            print(f"\n## {section}\n", flush=True)
            run[section]()


if __name__ == "__main__":  # Dask's workers import this module
    main()

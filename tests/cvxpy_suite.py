"""Every continuous convex problem that CVXPY's installed tests solve, through the changed line.

python tests/cvxpy_suite.py record FOLDER   runs those tests, and keeps each problem
python tests/cvxpy_suite.py replay FOLDER   solves them here, and lists those that differ
"""

import os
import pickle
import sys
import warnings
from collections import Counter
from itertools import count
from pathlib import Path

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

SETTLED = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
AGREEMENT = 1e-4  # CVXPY's default solvers give no more
SECONDS = 60


def is_in_scope(problem, options):
    if options.get("nlp") or options.get("method") or problem.is_mixed_integer():
        return False
    return problem.is_dgp() if options.get("gp") else problem.is_dcp()


def record(folder):
    theirs, depth, numbers = cp.Problem.solve, [0], count()

    def solve(problem, *args, **options):
        depth[0] += 1
        try:
            value = theirs(problem, *args, **options)
        finally:
            depth[0] -= 1
        status = (problem.status or "").removesuffix("_inaccurate")
        if not depth[0] and status in SETTLED and is_in_scope(problem, options):
            test = os.environ.get("PYTEST_CURRENT_TEST", "").rpartition("/")[2]
            bare = cp.Problem(problem.objective, problem.constraints)
            case = test, bare, bool(options.get("gp")), status, float(value)
            (folder / f"{next(numbers):05}").write_bytes(cloudpickle.dumps(case))
        return value

    folder.mkdir(exist_ok=True)
    cp.Problem.solve = solve
    home = Path(cp.__file__).parent / "tests"
    pytest.main([str(home), "-q", "-c", os.devnull, "-p", "no:cacheprovider", "--tb=no"])


def agree(ours, theirs):
    return ours == theirs or abs(ours - theirs) <= AGREEMENT * max(abs(theirs), 1.0) < np.inf


def verdict(problem, gp, status, value):
    """A test may have stopped its solver early, so a tight solve has the last word."""
    import cvxunify  # noqa: F401  (only now, so that recording sees CVXPY as it comes)

    try:
        ours = problem.solve(method="cvxunify", gp=gp, time_limit=SECONDS)
    except Exception as error:
        return "raised", f"{type(error).__name__}: {error}"
    found = problem.status
    detail = f"{found} {ours:.9g}, {problem.solver_stats.extra_stats}; CVXPY {status} {value:.9g}"
    if found == status and agree(ours, value):
        return "same", ""
    try:
        value = problem.solve(solver=cp.CLARABEL, gp=gp)
    except cp.SolverError:
        return "differs", detail
    same = found == problem.status and agree(ours, value)
    return "same as Clarabel" if same else "differs", f"{detail}, Clarabel {value:.9g}"


def replay(paths):
    ID_COUNTER.count, tally = 10**9, Counter()  # beyond the ids in the pickles
    for path in paths:
        test, *case = pickle.loads(path.read_bytes())
        kind, detail = verdict(*case)
        tally[kind] += 1
        if not kind.startswith("same"):
            print(path.name, test, kind, detail, flush=True)
    print(dict(tally))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[2])
    if sys.argv[1] == "record":
        record(folder)
    else:
        replay([folder / name for name in sys.argv[3:]] or sorted(folder.iterdir()))

"""Steps of Tseng's second method beside a parametrised CVXPY loop."""

import warnings
from contextlib import suppress
from itertools import islice
from time import process_time

import cvxpy as cp
import numpy as np

from benchmarks import composites, composites_held_out

METHOD, STEPS = "tseng2", 20
_LOOP_STEPS = (1, 9, 19)  # after step 0, which compiles
_SAME_STEP = 0.02  # of its length: a solver that is further from our z has not taken that step


def timed_steps(structure, **options):
    states = structure.problem().iterate(METHOD, **options)
    while True:
        began, state = process_time(), next(states)
        yield process_time() - began, state


def loop_seconds(structure, states):
    """For one of the same steps by CVXPY's fastest free solver that agrees with them."""
    x, slope, best = structure.x, cp.Parameter(structure.x.shape), np.inf
    d, mirror = cp.sum_squares(x) / 2, np.asarray
    if structure.entropy:
        d, mirror = (
            cp.sum(cp.rel_entr(x.size * x, 1)) / x.size,
            lambda z: np.log(z.size * z + 1e-300) + 1,
        )
    model, set_to = structure.weighted_model()
    loop = cp.Problem(cp.Minimize(cp.sum(cp.multiply(slope, x)) + d + model), structure.constraints)
    for solver in (cp.CLARABEL, cp.OSQP, cp.SCS):
        seconds, misses = [], []
        with suppress(cp.SolverError, TypeError):  # it cannot take the cones, or has no answer
            for k in (0, *_LOOP_STEPS):
                state, began = states[k], process_time()
                before = states[k - 1].z if k else state.x
                slope.value = set_to(state.x, state.weight / state.scaling) - mirror(before)
                loop.solve(solver=solver, warm_start=True)
                seconds.append(process_time() - began)
                misses.append(np.linalg.norm(x.value - state.z) / np.linalg.norm(state.z - before))
            if np.median(misses) <= _SAME_STEP:
                best = min(best, np.mean(seconds[1:]))
    return best if best < np.inf else np.nan


def measure(make):
    """Milliseconds for the loop and for a default step, and the three ratios."""
    structure = make()
    seconds, states = zip(*islice(timed_steps(structure), STEPS), strict=True)
    loop, goal, spent = loop_seconds(make(), states), structure.value(states[-1].x_hat), 0.0
    for each, state in islice(timed_steps(structure, step_tol="auto"), 10 * STEPS):
        spent += each * (state.k > 0)
        if state.k + 1 >= STEPS and structure.value(state.x_hat) <= goal + 1e-6 * abs(goal):
            break
    else:
        spent = np.nan
    began = process_time()
    structure.problem().solve(METHOD, max_iter=STEPS)
    overhead = (process_time() - began) / (sum(seconds) + loop)
    step = np.mean(seconds[1:])
    return 1e3 * loop, 1e3 * step, loop / step, loop * (STEPS - 1) / spent, overhead


def main():
    warnings.simplefilter("ignore")
    for each in (composites_held_out, composites):
        print(f"{each.__doc__}\n")
        table(each.STRUCTURES)


def table(structures):
    print(
        '| Structure | Loop, ms | Step, ms | Default | `step_tol="auto"` | `solve` over its steps |'
    )
    print("|---|---|---|---|---|---|")
    rows = []
    for make in structures:
        rows.append(row := measure(make))
        print(
            f"| `{make.__name__}` | " + "{:.0f} | {:.1f} | {:.1f} | {:.1f} | {:.1f} |".format(*row),
            flush=True,
        )
    means = np.exp(np.nanmean(np.log(rows), axis=0))[2:]
    print("| Geometric mean | | | {:.1f} | {:.1f} | {:.1f} |\n".format(*means))

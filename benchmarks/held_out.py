"""Families like those of `families.py`, on which nothing was tuned or mended.

If one of them leads to a change in the library, move it there and write another.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits

from benchmarks.families import correlated, incidence_of, spikes


def square_root_lasso(rng):
    A, x = correlated(rng, 500, 1200), cp.Variable(1200)
    b = A @ spikes(rng, 1200, 30) + rng.normal(size=500)
    return cp.norm(A @ x - b) + 2.5 * cp.norm1(x), []


def multiclass_hinge(rng):
    X, digits = load_digits(return_X_y=True)
    W, truth = cp.Variable((64, 10)), np.eye(10)[digits]
    scores = X / 16 @ W
    worst = cp.max(scores + 1 - truth, axis=1) - cp.sum(cp.multiply(truth, scores), axis=1)
    return cp.sum(worst) + cp.sum_squares(W), []


def radiation_plan(rng):
    dose = sparse.random_array((5000, 500), density=0.05, rng=rng, format="csr")
    beams = cp.Variable(500, nonneg=True)
    target, organ = dose[:1500] @ beams, 0.5 * dose[1500:] @ beams
    return cp.sum_squares(cp.pos(organ - 0.6)) + cp.sum(target) / 50, [target >= 1, beams <= 0.5]


def multicommodity_flow(rng):
    incidence, flows = incidence_of(rng, 200, 1200), cp.Variable((1200, 12), nonneg=True)
    planted = rng.random(flows.shape) * (rng.random(flows.shape) < 0.3)
    limits = [incidence @ flows == incidence @ planted, flows.sum(axis=1) <= planted.sum(1) + 0.2]
    return cp.sum(rng.uniform(1, 4, 1200) @ flows), limits


def robust_linear_program(rng):
    x = cp.Variable(200)
    rows = [
        rng.normal(size=200) @ x + cp.norm(rng.normal(size=(15, 200)) @ x) / 5 <= 1
        for _ in range(150)
    ]
    return rng.normal(size=200) @ x, [*rows, cp.abs(x) <= 1]


def battery_schedule(rng):
    hours = np.arange(20_000)
    load = 2 + np.sin(hours * np.pi / 12) + 0.3 * rng.normal(size=len(hours))
    charge, level = cp.Variable(len(hours)), cp.Variable(len(hours) + 1)
    grid = load + charge
    cost = rng.uniform(1, 2, len(hours)) @ cp.pos(grid) + 0.1 * cp.sum_squares(grid)
    limits = [cp.abs(charge) <= 0.8, level >= 0, level <= 5, level[0] == 0]
    return cost + 0.05 * cp.norm1(charge), [*limits, level[1:] == 0.99 * level[:-1] + charge]


def maximum_cut_relaxation(rng):
    edges, X = np.triu(rng.random((150, 150)) < 0.1, 1), cp.Variable((150, 150), PSD=True)
    return cp.sum(cp.multiply(edges + edges.T, X)), [cp.diag(X) == 1]


def convex_clustering(rng):
    points = rng.normal(size=(1500, 4)) + 3 * rng.normal(size=(6, 4))[np.arange(1500) % 6]
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    ends = np.repeat(np.arange(1500), 5), np.argsort(distances, axis=1)[:, 1:6].ravel()
    U = cp.Variable(points.shape)
    return cp.sum_squares(U - points) + 1.5 * cp.sum(cp.norm(U[ends[0]] - U[ends[1]], axis=1)), []


def shape_constrained_poisson(rng):
    t, x = np.linspace(0, 1, 400), cp.Variable(400)
    blur = np.exp(-(((np.linspace(0, 1, 1000)[:, None] - t) / 0.02) ** 2))
    blur *= blur > 1e-6
    counts = rng.poisson(blur @ (1 + 8 * t**2)) + 1
    return cp.sum(cp.kl_div(counts, blur @ x)), [cp.diff(x) >= 0, x[0] >= 0]


def largest_inscribed_box(rng):
    A = rng.normal(size=(1200, 150))
    low, high = cp.Variable(150), cp.Variable(150)
    corners = np.maximum(A, 0) @ high - np.maximum(-A, 0) @ low
    return -cp.sum(cp.log(high - low)), [corners <= rng.uniform(5, 10, 1200)]


def antenna_array(rng):
    places, angles = 12 * rng.random((120, 2)), np.linspace(0, 2 * np.pi, 720, endpoint=False)
    phases = 2 * np.pi * np.column_stack([np.cos(angles), np.sin(angles)]) @ places.T
    w = cp.Variable(240)
    real, imaginary = (
        np.hstack(pair) @ w
        for pair in ([np.cos(phases), -np.sin(phases)], [np.sin(phases), np.cos(phases)])
    )
    lobes = cp.norm(cp.vstack([real[12:-12], imaginary[12:-12]]), axis=0)
    return cp.max(lobes), [real[0] == 1, imaginary[0] == 0, cp.norm(w) <= 0.3]


def graph_trend_filter(rng):
    incidence, x = incidence_of(rng, 3000, 6000), cp.Variable(3000)
    noisy = np.repeat(rng.normal(size=10), 300) + 0.5 * rng.standard_t(3, 3000)
    return cp.sum(cp.huber(x - noisy)) + 0.4 * cp.norm1(incidence.T @ x), [cp.sum(x) == 0]


HELD_OUT = {
    build.__name__: build
    for build in (
        square_root_lasso,
        multiclass_hinge,
        radiation_plan,
        multicommodity_flow,
        robust_linear_program,
        battery_schedule,
        maximum_cut_relaxation,
        convex_clustering,
        shape_constrained_poisson,
        largest_inscribed_box,
        antenna_array,
        graph_trend_filter,
    )
}

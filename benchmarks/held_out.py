"""Families like those of `families.py`, on which nothing was tuned or mended.

If one of them leads to a change in the library, move it there and write another.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.families import correlated, incidence_of, spikes


def square_root_lasso(rng):
    A, x = correlated(rng, 500, 1200), cp.Variable(1200)
    b = A @ spikes(rng, 1200, 30) + rng.normal(size=500)
    return cp.norm(A @ x - b) + 2.5 * cp.norm1(x), []


def isotonic_logistic(rng):
    scores = np.sort(rng.normal(size=6000))
    labels = np.where(rng.random(6000) < 1 / (1 + np.exp(-2 * scores)), 1.0, -1.0)
    logits = cp.Variable(6000)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, logits)))
    return loss + 5 * cp.sum_squares(cp.diff(logits)), [cp.diff(logits) >= 0, cp.abs(logits) <= 6]


def radiation_plan(rng):
    dose = sparse.random_array((5000, 500), density=0.05, rng=rng, format="csr")
    beams = cp.Variable(500, nonneg=True)
    target, organ = dose[:1500] @ beams, 0.5 * dose[1500:] @ beams
    return cp.sum_squares(cp.pos(organ - 0.6)) + cp.sum(target) / 50, [target >= 1, beams <= 0.5]


def production_plan(rng):
    made, stock = cp.Variable((120, 60), nonneg=True), cp.Variable((120, 61), nonneg=True)
    usage = rng.random((15, 120)) * (rng.random((15, 120)) < 0.2)
    demand = rng.gamma(2.0, size=(120, 60)) * (1 + 0.5 * np.sin(np.arange(60) / 5))
    cost = cp.vdot(rng.uniform(1, 2, made.shape), made) + 0.05 * cp.sum(stock)
    return cost + 20 * cp.sum(stock[:, 0]), [
        stock[:, 1:] == stock[:, :-1] + made - demand,
        usage @ made <= 2.3 * usage.sum(axis=1, keepdims=True),
    ]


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


def fastest_mixing_weights(rng):
    incidence, weights, rate = incidence_of(rng, 90, 300), cp.Variable(300), cp.Variable()
    centred = np.eye(90) - 1 / 90 - incidence @ cp.diag(weights) @ incidence.T
    return rate, [centred << rate * np.eye(90), centred >> -rate * np.eye(90), weights >= 0]


def sensor_placement(rng):
    anchors, sensors = rng.random((1500, 2)), cp.Variable((1500, 2))
    first, second = rng.integers(1500, size=(2, 2500))
    wires = cp.norm(sensors[first] - sensors[second], axis=1)
    return cp.sum(wires), [cp.norm(sensors - anchors, axis=1) <= 0.2]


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


def deconvolution_in_a_box(rng):
    taps = np.exp(-(np.arange(-8, 9) ** 2) / 18)
    blur = sparse.diags_array(list(taps), offsets=range(-8, 9), shape=(8000, 8000), format="csr")
    x, seen = cp.Variable(8000), blur @ np.repeat(rng.random(80), 100) + rng.laplace(size=8000) / 5
    return cp.norm1(blur @ x - seen) + 10 * cp.tv(x), [x >= 0, x <= 1]


HELD_OUT = {
    build.__name__: build
    for build in (
        square_root_lasso,
        isotonic_logistic,
        radiation_plan,
        production_plan,
        robust_linear_program,
        battery_schedule,
        fastest_mixing_weights,
        sensor_placement,
        shape_constrained_poisson,
        largest_inscribed_box,
        antenna_array,
        deconvolution_in_a_box,
    )
}

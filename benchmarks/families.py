"""Problem families as a CVXPY user writes them, at sizes where a conic solver needs a second or so.

Each takes a random generator and returns an objective to minimise, and constraints. Faults that
they showed have been mended, so the headline figure comes from `held_out.py`.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits, load_sample_image

FAMILIES = {}


def family(build):
    FAMILIES[build.__name__] = build
    return build


def correlated(rng, m, n, share=0.3):
    return rng.normal(size=(m, n)) * (1 - share) ** 0.5 + share**0.5 * rng.normal(size=(m, 1))


def spikes(rng, n, count):
    return rng.normal(size=n) * (rng.permutation(n) < count)


def incidence_of(rng, nodes, arcs):
    tails = np.append(np.arange(nodes), rng.integers(nodes, size=arcs - nodes))
    heads = (tails + np.append(np.ones(nodes, int), rng.integers(1, nodes, arcs - nodes))) % nodes
    places = np.append(tails, heads), np.tile(np.arange(arcs), 2)
    return sparse.csr_array((np.repeat([1.0, -1.0], arcs), places))


@family
def quantile_regression(rng):
    A, x = correlated(rng, 3000, 120), cp.Variable(120)
    residual = A @ rng.normal(size=120) + rng.standard_t(2, 3000) - A @ x - cp.Variable()
    return cp.sum(cp.maximum(0.8 * residual, -0.2 * residual)), []


@family
def support_vector_machine(rng):
    X, digits = load_digits(return_X_y=True)
    features = np.cos(X / 16 @ rng.normal(size=(64, 200)) / 3 + rng.uniform(0, 6, 200))
    w, slack = cp.Variable(200), cp.Variable(len(X), nonneg=True)
    margins = cp.multiply(np.where(digits % 2, 1, -1), features @ w + cp.Variable())
    return cp.sum_squares(w) / 2 + cp.sum(slack), [margins >= 1 - slack]


@family
def dantzig_selector(rng):
    A, x = rng.normal(size=(150, 450)) / 150**0.5, cp.Variable(450)
    b = A @ spikes(rng, 450, 20) + 0.02 * rng.normal(size=150)
    return cp.norm1(x), [cp.norm_inf(A.T @ A @ x - A.T @ b) <= 0.06]


@family
def noisy_sparse_recovery(rng):
    A, x = rng.normal(size=(300, 1000)), cp.Variable(1000)
    b = A @ spikes(rng, 1000, 50) + 0.1 * rng.normal(size=300)
    return cp.norm1(x), [cp.norm(A @ x - b) <= 0.1 * 300**0.5]


@family
def risk_limited_portfolio(rng):
    returns, w = correlated(rng, 900, 600) * rng.uniform(0.5, 2, 600), cp.Variable(600)
    sectors = rng.integers(12, size=600) == np.arange(12)[:, None]
    limits = [cp.sum(w) == 1, w >= 0, w <= 0.03, sectors @ w <= 0.12]
    return -rng.uniform(0, 1, 600) @ w, [*limits, cp.quad_form(w, np.cov(returns.T)) <= 0.3]


@family
def congested_network_flow(rng):
    incidence, flow = incidence_of(rng, 1500, 12_000), cp.Variable(12_000)
    cost = rng.uniform(1, 5, 12_000) @ flow + cp.sum(cp.square(flow)) / 10
    return cost, [incidence @ flow == incidence @ rng.random(12_000), flow >= 0, flow <= 1.5]


@family
def fair_logistic_regression(rng):
    A, w = correlated(rng, 2000, 150), cp.Variable(150)
    labels = np.sign(A @ rng.normal(size=150) + 3 * rng.normal(size=2000))
    groups = rng.normal(size=(30, 2000)) @ A / 2000
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ w)))
    return loss, [cp.abs(groups @ w) <= 0.02, cp.norm1(w) <= 20]


@family
def largest_inscribed_ball(rng):
    A, centre, radius = rng.normal(size=(2500, 150)), cp.Variable(150), cp.Variable()
    return -radius, [A @ centre + radius * np.linalg.norm(A, axis=1) <= rng.uniform(5, 15, 2500)]


@family
def convex_smoothing(rng):
    t, x = np.linspace(-1, 1, 400), cp.Variable((400, 40))
    noisy = np.exp(np.outer(t, np.linspace(1, 2, 40))) + 0.3 * rng.normal(size=x.shape)
    fit = cp.sum(cp.huber(x - noisy, 0.3)) + cp.sum_squares(cp.diff(x, axis=1))
    return fit, [cp.diff(x, 2) >= 0]


@family
def facility_location(rng):
    clients, sites = rng.random((6000, 2)), cp.Variable((300, 2))
    served = sparse.csr_array((np.ones(6000), (np.arange(6000), rng.integers(300, size=6000))))
    links = incidence_of(rng, 300, 2000).T
    trips = cp.sum(cp.norm(served @ sites - clients, axis=1))
    return trips + 0.3 * cp.sum(cp.norm(links @ sites, axis=1)), [cp.norm(sites, axis=1) <= 0.72]


@family
def exact_matrix_completion(rng):
    truth, X = rng.normal(size=(110, 4)) @ rng.normal(size=(4, 90)), cp.Variable((110, 90))
    seen = rng.random(X.shape) < 0.4
    return cp.normNuc(X), [X[seen] == truth[seen]]


@family
def sparse_principal_component(rng):
    samples, X = correlated(rng, 60, 110, 0.2), cp.Variable((110, 110), PSD=True)
    gain = cp.trace(np.cov(samples.T) @ X)
    return 0.2 * cp.sum(cp.abs(X)) - gain, [cp.trace(X) == 1]


@family
def impulse_noise_removal(rng):
    image = load_sample_image("flower.jpg")[100:330:2, 200:430:2].mean(axis=2) / 255
    noisy, U = (
        np.where(rng.random(image.shape) < 0.2, rng.random(image.shape), image),
        cp.Variable(image.shape),
    )
    return cp.sum(cp.abs(U - noisy)) + 0.7 * cp.tv(U), []


@family
def market_equilibrium(rng):
    values, shares = rng.random((150, 200)), cp.Variable((150, 200), nonneg=True)
    utilities = cp.sum(cp.multiply(values, shares), axis=1)
    return -rng.uniform(1, 3, 150) @ cp.log(utilities), [cp.sum(shares, axis=0) <= 1]


@family
def multiclass_hinge(rng):
    X, digits = load_digits(return_X_y=True)
    W, truth = cp.Variable((64, 10)), np.eye(10)[digits]
    scores = X / 16 @ W
    worst = cp.max(scores + 1 - truth, axis=1) - cp.sum(cp.multiply(truth, scores), axis=1)
    return cp.sum(worst) + cp.sum_squares(W), []


@family
def multicommodity_flow(rng):
    incidence, flows = incidence_of(rng, 200, 1200), cp.Variable((1200, 12), nonneg=True)
    planted = rng.random(flows.shape) * (rng.random(flows.shape) < 0.3)
    limits = [incidence @ flows == incidence @ planted, flows.sum(axis=1) <= planted.sum(1) + 0.2]
    return cp.sum(rng.uniform(1, 4, 1200) @ flows), limits


@family
def maximum_cut_relaxation(rng):
    edges, X = np.triu(rng.random((150, 150)) < 0.1, 1), cp.Variable((150, 150), PSD=True)
    return cp.sum(cp.multiply(edges + edges.T, X)), [cp.diag(X) == 1]


@family
def convex_clustering(rng):
    points = rng.normal(size=(1500, 4)) + 3 * rng.normal(size=(6, 4))[np.arange(1500) % 6]
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    ends = np.repeat(np.arange(1500), 5), np.argsort(distances, axis=1)[:, 1:6].ravel()
    U = cp.Variable(points.shape)
    return cp.sum_squares(U - points) + 1.5 * cp.sum(cp.norm(U[ends[0]] - U[ends[1]], axis=1)), []


@family
def graph_trend_filter(rng):
    incidence, x = incidence_of(rng, 3000, 6000), cp.Variable(3000)
    noisy = np.repeat(rng.normal(size=10), 300) + 0.5 * rng.standard_t(3, 3000)
    return cp.sum(cp.huber(x - noisy)) + 0.4 * cp.norm1(incidence.T @ x), [cp.sum(x) == 0]

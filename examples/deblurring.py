"""Total-variation deblurring of 256 x 256 pixels of scikit-learn's sample photograph.

Tseng's step has no closed form, so it is taken on its dual, to a gap that the library chooses.
The picture goes to `deblurring.png`, or to the path that you give.
"""

import sys
from itertools import islice

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_sample_image

import cvxunify as cu

photograph = load_sample_image("china.jpg")[40:296, 70:326].mean(axis=2) / 255


def blur(flat):
    """It is its own transpose, and its norm is 1."""
    return gaussian_filter(flat.reshape(photograph.shape), 1.2, mode="reflect").ravel()


noise = 0.01 * np.random.default_rng(0).standard_normal(photograph.size)
observed = (blur(photograph) + noise).reshape(photograph.shape)

X = cp.Variable(photograph.shape, name="X")
B = LinearOperator((X.size, X.size), blur, blur, dtype=float)
misfit = cp.sum_squares(cu.matvec(B, cp.vec(X, order="C")) - observed.ravel()) / 2
objective = cu.Smooth(misfit, L=1) + cu.Simple(0.0005 * cp.tv(X))
problem = cu.Problem(objective, [X >= 0, X <= 1], x0=observed.clip(0, 1))
print(problem.explain("tseng2"))


def decibels(picture):
    return -10 * np.log10(np.mean((picture - photograph) ** 2))


for state in islice(problem.iterate("tseng2", step_tol="auto"), 61):
    if state.k % 15 == 0:
        print(f"step {state.k:2}: {decibels(state.x_hat):.2f} dB, step gap {state.step_gap:.1e}")

pictures = {
    "Original": photograph,
    f"Blurred, {decibels(observed):.1f} dB": observed,
    f"Restored, {decibels(state.x_hat):.1f} dB": state.x_hat,
}
figure = Figure(figsize=(10, 3.7), layout="constrained")
for ax, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "deblurring.png")

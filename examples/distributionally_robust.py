"""A logistic regression on the Wisconsin breast cancer data that holds up if the sample is off.

An adversary may reweight the patients within a Kullback-Leibler ball about the uniform weights.
That is a `Saddle`, and its u is the worst case.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer

import cvxunify as cu

features, benign = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)
m, n = features.shape

x, intercept = cp.Variable(n, name="x"), cp.Variable(name="intercept")
losses = cp.logistic(-cp.multiply(2.0 * benign - 1, features @ x + intercept))
ridge = 0.005 * cp.sum_squares(x)

u = cp.Variable(m, nonneg=True, name="u")
ball = cp.sum(cp.rel_entr(u, 1 / m)) <= 0.05
robust = cu.Problem(cu.Saddle(u @ losses, u, [cp.sum(u) == 1, ball]) + ridge)
print(robust.explain("tseng2"))

for name, problem, method in (
    ("plain", cu.Problem(cp.mean(losses) + ridge), "auto"),
    ("robust", robust, "tseng2"),
):
    result = problem.solve(method, tol=1e-4)
    print(f"{name}: {result}")
    print(f"  mean loss {losses.value.mean():.4f}, largest {losses.value.max():.2f}")

print(
    f"worst-case loss {u.value @ losses.value:.4f}; the radius costs {ball.dual_value:.3f} a unit"
)
print("patient  weight x m  loss")
for i in np.argsort(-u.value)[:5]:
    print(f"{i:7}  {m * u.value[i]:10.2f}  {losses.value[i]:4.2f}")

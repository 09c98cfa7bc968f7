"""`constants`, beside values that are known."""

import cvxpy as cp
import numpy as np
import pytest

import cvxunify as cu

rng = np.random.default_rng(0)
A, x = rng.standard_normal((20, 5)), cp.Variable(5, name="x")
LOSS, SIMPLEX = cp.sum_squares(A @ x - 1) / 2, [cp.sum(x) == 1, x >= 0]
TOP, M = np.linalg.norm(A, 2) ** 2, np.diag([1.0, 2, 3, 4, 5]) + 0.3


@pytest.mark.parametrize(
    "f, Q, d, known",
    [
        (
            LOSS + cp.norm1(x),
            [cp.norm(x - 1) <= 1],
            None,
            {"sigma": 1, "L": TOP, "d_range": 2 * 5**0.5},
        ),
        (
            LOSS,
            [],
            cp.quad_form(x, M) / 2,
            {
                "sigma": np.linalg.eigvalsh(M)[0],
                "d_range": np.inf,
                "relative_L": np.linalg.eigvals(np.linalg.solve(M, A.T @ A)).max(),
            },
        ),
        (LOSS, [cp.sum(x) == 2], cu.Entropy(x), {"sigma": 0.5, "d_range": 2 * np.log(5)}),
        (cp.sum(cp.exp(x)), [cp.abs(x) <= 1], None, {"L": np.e, "d_range": 2.5}),
        (cu.Nonsmooth(cp.norm1(x)), SIMPLEX, cu.Burg(x), {"L": np.inf, "d_range": np.inf}),
        (cp.sum(cp.kl_div(np.arange(1, 21), np.abs(A) @ x)), [], cu.Burg(x), {"relative_L": 210}),
    ],
)
def test_each_is_near_and_on_the_side_that_it_says(f, Q, d, known):
    found = cu.constants(cu.Problem(f, Q, prox_function=d))
    for name, value in known.items():
        own = getattr(found, name)
        assert own == pytest.approx(value, rel=0.03), name
        assert own >= value * (1 - 1e-3) if name == "sigma" else own <= value * (1 + 1e-3)
    assert "sigma      ≤" in repr(found)


def test_compare_shows_them_beside_each_prox_function():
    ideas = [cu.PNorm(x, 1.2), cu.PNorm(x, 1.5)]
    table = cu.compare(cu.Problem(LOSS, SIMPLEX), prox_functions=ideas, constants=True, max_iter=3)
    assert list(table.constants) == list(table.results) == ["PNorm", "PNorm #2"]
    assert table.constants["PNorm"].sigma >= 0.2 and "relative_L" in table.to_pandas()
    assert "PNorm(x, 1.5)" in repr(table)

"""A constraint that binds through rounding is named, however the problem is solved."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg

import cvxunify as cu


def sines(x):
    return np.sin(np.pi * np.arange(x.size)) @ x == 0


def null_space(x):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((x.size + 5, x.size)) * np.logspace(-3, 3, x.size + 5)[:, None]
    return linalg.null_space(A.T).T @ A @ x == 0


def fit(row):
    x = cp.Variable(12, name="x")
    constraints = [cp.sum(x) == 1, row(x)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(12))), constraints)


@pytest.mark.parametrize("row", [sines, null_space])
def test_the_changed_line_warns(row):
    with pytest.warns(UserWarning, match="If they are rounding") as caught:
        fit(row).solve(method="cvxunify")
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("method", ["auto", "tseng2"])
def test_the_result_names_the_constraint(method):
    source = fit(sines)
    own = cu.Problem(source.objective, source.constraints).solve(method)
    for result in (own, cu.solve(source, method=method)):
        assert "If they are rounding" in result.note
        assert result.note.startswith("[12] @ x == 0 ")


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_row_in_other_units_gets_no_note(unit):
    result = cu.solve(fit(lambda x: unit * x[11] <= 0))
    assert (result.status, result.note) == ("optimal", "")

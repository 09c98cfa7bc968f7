"""What users stored with a release still loads and works."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import cvxunify as cu

# Soft thresholding takes (2, −¼, ½) to (1, 0, 0), which is also its projection onto the simplex.
ON_THE_SIMPLEX = (1 + 1 / 16 + 1 / 4) / 2


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.pickle")), ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


def test_problems_solve(stored):
    if noisy := stored["problems"].pop("stochastic", None):
        assert noisy.solve(max_iter=500).value == pytest.approx(ON_THE_SIMPLEX + 1, rel=0.02)
    for name, problem in stored["problems"].items():
        expected = ON_THE_SIMPLEX + (name != "entropy")
        assert problem.solve().value == pytest.approx(expected, rel=2e-6), name
        assert "Method" in problem.explain()
    terms = stored["problems"]["terms"]
    assert terms.solve(warm_start=True, backend="generic").status == "optimal"
    assert all(terms.solve(method, max_iter=3).iterations for method in stored["methods"])
    assert stored["bridged"].solve(method="cvxunify") == pytest.approx(ON_THE_SIMPLEX)
    assert stored["subproblem"].argmin(np.array([-1.0, 1, -2])).tolist() == [1, 0, 2]


def test_what_was_returned_is_whole(stored):
    result, comparison = stored["result"], stored["comparison"]
    assert "optimal" in repr(result) and "optimal" in result._repr_html_()
    assert result.history["value"][-1] == pytest.approx(ON_THE_SIMPLEX + 1)
    assert stored["state"].k == 0 and "weight" in repr(stored["state"])
    assert len(comparison.to_pandas()) == 2 and comparison.plot().lines
    assert stored["check"].ok and "ok" in repr(stored["check"])
    assert not stored["verdict"] and "s =" in repr(stored["verdict"])


def test_classes_and_functions_are_today_s(stored):
    assert all(each is getattr(cu, name) for name, each in stored["names"].items())
    assert [type(each).__name__ for each in stored["others"]] == [
        "Burg",
        "PNorm",
        "VonNeumann",
        "Nonsmooth",
    ]

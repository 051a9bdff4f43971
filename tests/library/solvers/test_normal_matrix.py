"""The interior-point method's linear equations, against the matrix written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from plantwide.solvers import normal_matrix
from plantwide.solvers.normal_matrix import NormalMatrix

N = 60


@pytest.mark.parametrize("stacked", [1, 100, 100_000])
@pytest.mark.parametrize("reach", [6, N])  # a band, and a whole matrix
@pytest.mark.parametrize("seed", range(3))
def test_families_of_any_shape_add_up(seed, reach, stacked, monkeypatch):
    monkeypatch.setattr(normal_matrix, "_MOST_STACKED", stacked)
    rng = np.random.default_rng(seed)
    families, A = rng.integers(80, size=200), np.zeros((200, N))
    for family in range(80):  # some touch no variable, and many touch the same ones
        columns = rng.integers(N - reach + 1) + rng.choice(reach, rng.integers(7), replace=False)
        rows = np.flatnonzero(families == family)
        A[np.ix_(rows, columns)] = rng.normal(size=(len(rows), len(columns)))
    H = np.diag(rng.uniform(1, 2, N))
    normal = NormalMatrix(sparse.csr_array(H), sparse.csr_array(A), families)
    for _ in range(2):
        d, w, b = rng.uniform(size=N), rng.uniform(size=len(A)), rng.normal(size=N)
        assert_allclose((H + np.diag(d) + A.T * w @ A) @ normal.factorised(d, w)(b), b, atol=1e-11)
    assert normal.factorised(np.full(N, -1e3), w) is None


@pytest.mark.parametrize("weight", [1, 100, 1e6, 1e12, 1e40])
def test_single_precision_is_refused_before_it_loses_its_digits(weight):
    """By Sherman and Morrison, (I + w 11') x = b has x = b - sum(b) / (n + 1 / w)."""
    normal = NormalMatrix(sparse.eye_array(N, format="csr"), sparse.csr_array(np.ones((1, N))), np.zeros(1))
    solve, b = normal.factorised_in_single(np.zeros(N), np.array([weight])), np.linspace(0, 1, N)
    if weight > 100:
        assert solve is None
    else:
        assert_allclose(solve(b), b - b.sum() / (N + 1 / weight), atol=1e-3)

"""The eigenvectors that are found in place, beside NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adk_rt.base import eigen


@pytest.mark.parametrize("side", [0, 1, 2, 150])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("order", ["C", "F"])
def test_it_diagonalises_the_lower_triangle(side, kind, order):
    rows = np.random.default_rng(side).normal(size=(side, side))
    whole = rows + rows.T
    values, vectors = eigen.eigh_in_place(np.array(np.tril(whole), kind, order=order))
    tolerance = 10 * side * np.finfo(kind).eps
    assert values.dtype == vectors.dtype == kind
    assert_allclose(values, np.linalg.eigvalsh(whole), atol=tolerance)
    assert_allclose(vectors * values @ vectors.T, whole, atol=tolerance)


def test_the_vectors_take_the_place_of_the_matrix():
    matrix = np.diag([2.0, 1.0])
    assert np.shares_memory(eigen.eigh_in_place(matrix)[1], matrix)


def test_a_matrix_with_no_value_somewhere_is_refused():
    matrix = np.eye(60)
    matrix[40, 3] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        eigen.eigh_in_place(matrix)


def test_numpy_stands_in_if_scipy_exports_no_such_routine(monkeypatch):
    monkeypatch.setattr(eigen, "cython_lapack", object())
    assert_allclose(eigen.eigh_in_place(np.diag([2.0, 1.0]))[0], [1, 2])

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adk_rt.extract import engines
from adk_rt.reduction.products import Products


@pytest.mark.parametrize("is_plain", [False, True])
@pytest.mark.parametrize("width", [1, 7, 47, 48, 49, 200])
def test_products_of_either_sign_are_those_of_float64(width, is_plain, monkeypatch):
    monkeypatch.setattr(engines, "_fast_has_failed", is_plain)
    rng, products, expected = np.random.default_rng(width), Products(width), 0

    for n_rows, sign in ((0, 1), (1, 1), (127, 1), (129, -1), (300, -1), (5000, 1), (3, 1)):
        rows = rng.normal(size=(n_rows, width))
        products.add(rows, sign)
        expected = expected + sign * rows.T @ rows

    assert_allclose(products.in_parts().matrix(), expected, rtol=0, atol=1e-6 * expected.max())
    assert engines._fast_has_failed == is_plain

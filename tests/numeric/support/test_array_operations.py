"""The shared array operations against their plain definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from numeric.support.arrays import group_sums, subtract_product, sweep, upper_inverse


@pytest.mark.parametrize("columns", [0, 1, 3, 9])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_group_sums(columns, is_weighted):
    rng = np.random.default_rng(0)
    codes, values, weights = rng.integers(0, 5, 30), rng.normal(size=(30, columns)), rng.normal(size=30)
    expected = np.eye(6)[codes].T * (weights if is_weighted else 1) @ values
    assert_allclose(group_sums(codes, 6, values, weights if is_weighted else None), expected, atol=1e-13)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_sweep_inverts_and_solves(k):
    rng = np.random.default_rng(0)
    roots, right = rng.normal(size=(5, k, k + 2)), rng.normal(size=(5, k, 3))
    matrices = roots @ roots.mT
    both = np.concatenate([matrices, right], axis=2).transpose(1, 2, 0).copy()
    assert_allclose(sweep(both), np.linalg.slogdet(matrices)[1])
    assert_allclose(both.transpose(2, 0, 1)[:, :, :k], np.linalg.inv(matrices))
    assert_allclose(both.transpose(2, 0, 1)[:, :, k:], np.linalg.solve(matrices, right))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(("inner", "columns"), [(0, 1), (1, 1), (1, 4), (3, 1), (3, 4)])
def test_a_product_is_subtracted_in_place(order, form, inner, columns):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(7, inner)), rng.normal(size=(inner, columns))
    target = np.ones((7, columns), order=order)
    subtract_product(target, form(left), right)
    assert_allclose(target, 1 - left @ right)


def test_a_singular_triangle_has_no_inverse():
    assert_allclose(upper_inverse(np.array([[2.0, 1], [0, 4]])), [[0.5, -0.125], [0, 0.25]])
    with pytest.raises(np.linalg.LinAlgError):
        upper_inverse(np.array([[2.0, 1], [0, 0]]))

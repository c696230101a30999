"""Float64 host data in a float32 solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import tajax

A, B = np.array([[2.0, 0], [0, 4], [0, 0]]), np.ones(3)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: tajax.solve(1e-50 * A, 1e-30 * B), "A"),
        (lambda: tajax.solve(A * [1e-30, 1e-40], B), "A"),
        (lambda: tajax.prepare(1e-50j * A), "A"),
        (lambda: tajax.solve(scipy.sparse.csr_array(1e-50 * A), B), "A"),
        (lambda: tajax.solve(1e-30 * A, [1e-50, 1e-50, 0]), "b"),
        (lambda: tajax.solve(1e-30 * A, np.c_[B, 1e-50 * B]), "b"),
        (lambda: tajax.solve(tajax.Operator(lambda x: x, jnp.zeros(3)), 1e-50 * B), "b"),
        (lambda: tajax.solve(A, B, weights=1e-50 * B), "weights"),
        (lambda: tajax.nn.fit(1e-50 * A, B), "features"),
        (lambda: tajax.nn.fit(A, 1e-50 * B), "targets"),
        (lambda: tajax.nn.fit(A, B, 1e-50 * B), "weights"),
        (lambda: tajax.nn.fit(1e-25 * A, B, ridge=1e-50), "ridge"),
    ],
)
def test_data_that_would_become_zero_is_an_error(call, name):
    with pytest.raises(ValueError, match=f"^{name} .* is 0 in float32.*Rescale"):
        call()


def test_tiny_entries_beside_ordinary_ones_are_zeros():
    assert_allclose(tajax.solve(A[::-1] + 1e-90, [1e-90, 1, 1]).x, [0.5, 0.25], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("system", [(1e50 * A, B), (A, 1e50 * B)])
def test_data_that_overflows_fails_the_solve(system):
    assert tajax.solve(*system, on_failure="nan").status == tajax.Status.NONFINITE

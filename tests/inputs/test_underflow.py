"""Data that would count as 0: float64 in a float32 solve, and numbers below the normal range."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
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


def single(*values):
    return np.array(values, np.float32)


@jax.jit
def traced(arguments):
    return tajax.solve(**arguments, on_failure="ignore")


IDENTITY, ONES = np.eye(2, dtype=np.float32), single(1, 1)
PLAIN = {"A": IDENTITY, "b": ONES, "weights": ONES, "ridge": np.float32(0), "x0": 0 * ONES}


@pytest.mark.parametrize(
    "change",
    [
        {"A": 1e-30 * IDENTITY, "b": single(1e-39, 2e-39)},
        {"A": 1e-30 * IDENTITY, "b": single(1e-37, 2e-39)},
        {"A": 1e-30 * IDENTITY, "b": single(0, 1e-36), "weights": single(1, 1e-6)},
        {"A": np.diag(single(1e-39, 2e-39)), "b": single(1e-30, 1e-30)},
        {"A": np.diag(single(1e-36, 2e-39)), "b": single(1e-30, 1e-30)},
        {"weights": single(1e-39, 1e-39)},
        {"A": 1e-20 * IDENTITY, "ridge": np.float32(1e-40)},
        {"A": 0 * IDENTITY, "b": 0 * ONES, "x0": single(1e-39, 0)},
    ],
)
def test_traced_data_below_the_normal_range_fails_the_solve(change):
    solution = traced(PLAIN | change)
    assert solution.status == tajax.Status.NONFINITE and np.isnan(solution.x).all()


@pytest.mark.parametrize(
    ("change", "x"),
    [
        ({"A": 1e-36 * IDENTITY, "b": single(1e-37, 0)}, [0.1, 0]),
        ({"A": IDENTITY + np.float32(1e-40), "b": single(1, 1e-40)}, [1, 0]),
        ({"A": 1e-30 * IDENTITY, "b": single(1e-36, 1e-40), "weights": single(1, 0)}, [1e-6, 0]),
        ({"ridge": np.float32(1e-40), "x0": single(1e-40, 0)}, [1, 1]),
    ],
)
def test_data_that_is_tiny_but_normal_or_negligible_is_solved(change, x):
    assert_allclose(traced(PLAIN | change).x, x, rtol=1e-6)


TINY = jnp.asarray(np.diag(single(1e-39, 2e-39)))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("call", "entry"),
    [
        (lambda: tajax.solve(tajax.prepare(TINY), ONES), r"A\[0, 0\]"),
        (lambda: tajax.solve(scipy.sparse.csr_array(np.asarray(TINY)), ONES), r"A\[0, 0\]"),
        (lambda: tajax.solve(IDENTITY, TINY[1], radius=1.0), r"b\[1\]"),
        (lambda: tajax.nn.fit(TINY, ONES), r"features\[0, 0\]"),
    ],
)
def test_an_error_names_the_entry_that_is_below_the_normal_range(call, entry):
    with pytest.raises(RuntimeError, match=f"{entry} is .e-39, which counts as 0 in float32"):
        call()


@pytest.mark.parametrize("padding", [1.0, np.nan])
def test_the_padding_of_a_sparse_matrix_hides_no_underflow(padding):
    indices = np.array([[0, 0], [1, 1], [2, 2]])
    A = BCOO((jnp.asarray(single(1e-40, 1e-40, padding)), indices), shape=(2, 2))
    assert tajax.solve(A, ONES, on_failure="nan").status == tajax.Status.NONFINITE


@pytest.mark.parametrize(("entry", "weight"), [(1e-39, 1.0), (1e-39j, 1.0), (1e-30, 1e-20)])
def test_an_entry_that_counts_as_0_beside_weighted_ones_that_are_tiny_fails(entry, weight):
    A = jnp.asarray(np.array([[1e-26, entry], [1e-26, 0]], np.complex64))
    solution = tajax.solve(A, ONES, weights=jnp.asarray(single(weight, 1)), on_failure="nan")
    assert solution.status == tajax.Status.NONFINITE


@pytest.mark.thorough
def test_a_cast_between_the_two_precisions_loses_nothing_unseen():
    solve = partial(tajax.solve, method=tajax.ConjugateTriangle(memory_bytes=0), on_failure="nan")
    with jax.enable_x64(True):
        operator = tajax.Operator(lambda x: 1e-30 * x, ONES)
        for A, b in ((np.eye(2), TINY[1]), (TINY, np.ones(2)), (operator, jnp.full(2, 1e-50))):
            assert solve(A, b).status == tajax.Status.NONFINITE
        transposed = jax.linear_transpose(lambda b: solve(2 * np.eye(2), b).x, ONES)
        assert_allclose(transposed(np.ones(2))[0], [0.5, 0.5])

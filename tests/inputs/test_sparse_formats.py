"""Every layout of a sparse matrix means what its dense form means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import tajax
from tajax._inputs.sparse_formats import read_entries

INDEX_DTYPES = [np.int8, np.uint8, np.int16, np.uint32, np.int64]
LAYOUTS = [(0, 2), (1, 1), (0, 1), (2, 0), (1, 0), (0, 0)]  # batch axes, and sparse axes


def values_of(rng, shape, dtype):
    """Floats hold whole numbers, which add up exactly. Sums of int8 overflow."""
    return jnp.asarray(rng.integers(-1, 2, shape) * 100).astype(dtype)


def indices_of(rng, shape, size, dtype):
    """Few distinct ones, so that they repeat: at both ends, negative, and out of range."""
    info = np.iinfo(dtype)
    choices = [0, 1, size - 1, size, -1, -size, -size - 1, 127]
    return rng.choice([i for i in choices if info.min <= i <= info.max], shape).astype(dtype)


@st.composite
def matrices(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = draw(st.sampled_from([(300, 3), (3, 300)]))
    index_dtype = draw(st.sampled_from(INDEX_DTYPES))
    dtype, nse = draw(st.sampled_from([float, np.int8])), draw(st.sampled_from([6, 6, 0]))
    layout = draw(st.sampled_from([*LAYOUTS, "BCSR"]))
    if layout == "BCSR":
        shape = (3, 300)  # with more rows, `todense` would count them in too narrow a dtype
    n_batch, n_sparse = (0, 2) if layout == "BCSR" else layout
    if index_dtype == np.int8 and 300 in shape[n_batch : n_batch + n_sparse]:
        index_dtype = np.int16  # or `todense` raises
    if layout == "BCSR":
        starts = np.sort(np.r_[0, rng.integers(nse + 1, size=3)]).astype(index_dtype)
        indices = indices_of(rng, nse, shape[1], index_dtype)
        return BCSR((values_of(rng, nse, dtype), indices, starts), shape=shape)
    value_batch, index_batch = (
        [draw(st.sampled_from([size, 1])) for size in shape[:n_batch]] for _ in range(2)
    )
    indices = np.zeros((*index_batch, nse, n_sparse), index_dtype)
    for axis in range(n_sparse):
        indices[..., axis] = indices_of(rng, indices.shape[:-1], shape[n_batch + axis], index_dtype)
    values = values_of(rng, (*value_batch, nse, *shape[n_batch + n_sparse :]), dtype)
    return BCOO((values, indices), shape=shape)


def assembled(entries, shape):
    values, rows, columns = map(np.asarray, entries)
    dense = np.zeros((shape[0] + 1, shape[1] + 1))
    np.add.at(dense, (rows, columns), values)
    return dense[:-1, :-1]


@pytest.mark.thorough
@settings(max_examples=40)
@given(matrices())
def test_the_entries_are_those_of_todense_with_known_or_traced_indices(A):
    for read in (read_entries, jax.jit(read_entries)):
        assert_array_equal(assembled(read(A), A.shape), np.asarray(A.todense(), float))


def test_rows_beyond_the_range_of_the_index_dtype_stay_where_they_are():
    A = BCOO.fromdense(np.eye(300, 3, -280), n_batch=1, index_dtype="uint8")
    assert_allclose(tajax.solve(A, np.arange(300.0)).x, [280, 281, 282])


@pytest.mark.parametrize("dtype", [bool, np.int8, float])
def test_repeats_add_up_as_in_scipys_toarray(dtype):
    A = scipy.sparse.coo_array((np.full(3, 100).astype(dtype), ([1, 0, 1], [0, 1, 0])))
    for stored in (A, BCOO((A.data, np.c_[A.row, A.col]), shape=A.shape)):
        assert_array_equal(assembled(read_entries(stored), A.shape), A.toarray())
    assert A.nnz == 3

"""Sparse products and solves, against dense arithmetic in NumPy."""

import math

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import tajax
from tajax._inputs.sparse_formats import sparse_map
from tests.systems import assert_accurate, double, eps, gaussian, relative_error

FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]


def bcoo(A, values=None):
    """The BCOO with the stored entries of a SciPy COO array, in their order."""
    values = jnp.asarray(A.data) if values is None else values
    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(np.stack([A.row, A.col], axis=1))
    return BCOO((values, indices), shape=A.shape)


def scattered(m, n, count, dtype=np.float64, seed=0):
    """Entries in no order, with repeats and stored zeros. Rows and columns 0 and 1 are long."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(m, size=count), rng.integers(n, size=count)
    rows[rng.random(count) < 0.3] %= 2
    columns[rng.random(count) < 0.3] %= 2
    values = gaussian(rng, count, dtype)
    values[::17] = 0
    return scipy.sparse.coo_array((values, (rows, columns)), shape=(m, n))


def padded(A, index_dtype=np.int32):
    """A as a BCOO with NaN in entries whose row, column or both are out of range."""
    m, n = A.shape
    largest = np.iinfo(index_dtype).max
    padding = np.array([[m, n], [0, n], [m, 0], [largest, 1], [1, largest]], index_dtype)
    indices = np.insert(np.stack([A.row, A.col], axis=1).astype(index_dtype), 3, padding, axis=0)
    values = np.insert(A.data, 3, np.full(len(padding), np.nan))
    return BCOO((jnp.asarray(values), jnp.asarray(indices)), shape=A.shape)


@eqx.filter_jit
def products(A, x, y):
    """A x and Aᴴ y, by the general products and then by those of the loop."""
    A = A.astype(x.dtype)
    return [(each.matvec(x), each.rmatvec(y)) for each in (A, A.arranged())]


@jax.jit
def traced_products(A, x, y):
    return products(sparse_map(A), x, y)


def assert_multiplies_as(A, dense, *, traced=False, dtype=np.float64, k=2):
    rng = np.random.default_rng(1)
    x, y = (gaussian(rng, (k, size), dtype) for size in dense.shape[::-1])
    results = traced_products(A, x, y) if traced else products(sparse_map(A), x, y)
    tolerance = 100 * eps(dtype) * np.linalg.norm(double(dense))
    for forward, backward in results:
        assert forward.dtype == backward.dtype == dtype
        np.testing.assert_allclose(forward, x @ double(dense).T, rtol=0, atol=tolerance)
        np.testing.assert_allclose(backward, y @ double(dense).conj(), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("traced", "dtype", "k"),
    [(False, np.float32, 1), (False, np.complex128, 3), (True, np.complex64, 3)],
)
def test_repeated_unsorted_and_padded_entries_multiply_as_the_dense_matrix(traced, dtype, k):
    A = scattered(300, 200, 6000, dtype)
    assert_multiplies_as(padded(A), A.toarray(), traced=traced, dtype=dtype, k=k)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("index_dtype", [np.int8, np.uint32, np.int64])
def test_indices_may_have_any_integer_dtype(index_dtype, traced):
    A = scattered(7, 5, 20)
    assert_multiplies_as(padded(A, index_dtype), A.toarray(), traced=traced)


def test_negative_indices_count_from_the_end_as_in_jax():
    indices = jnp.array([[-1, 0], [0, -2], [-4, 1]])
    A = BCOO((jnp.array([1.0, 2.0, 3.0]), indices), shape=(3, 2))
    assert_multiplies_as(A, np.asarray(A.todense()))


@pytest.mark.parametrize("traced", [False, True])
def test_bcsr_entries_after_the_last_row_are_padding(traced):
    values = jnp.array([1.0, 2.0, 3.0, 4.0, np.nan])
    A = BCSR((values, jnp.array([1, 0, 1, 1, 0]), jnp.array([0, 2, 2, 4])), shape=(3, 2))
    assert_multiplies_as(A, np.array([[2, 1], [0, 0], [0, 7]]), traced=traced)


@pytest.mark.parametrize("layout", [{"n_batch": 1}, {"n_dense": 1}])
def test_bcoo_may_have_a_batch_or_dense_dimension(layout):
    dense = np.array([[1.0, 0, 2], [0, 0, 0], [0, 3, 0]])
    assert_multiplies_as(BCOO.fromdense(jnp.asarray(dense), **layout), dense)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("name", FORMATS)
def test_every_scipy_format_works(name, kind):
    dense = scattered(7, 5, 20).toarray()
    assert_multiplies_as(getattr(scipy.sparse, f"{name}_{kind}")(dense), dense)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.longdouble])
def test_scipy_values_may_have_any_dtype(dtype):
    dense = np.array([[1, 0, 2], [0, 3, 0]]).astype(dtype)
    assert_multiplies_as(scipy.sparse.csr_array(dense), dense)


def test_large_integers_survive_without_64_bit_numbers():
    dense = np.array([[2**40, 0], [1, -(2**35)]])
    with jax.enable_x64(False):
        assert_multiplies_as(scipy.sparse.csr_array(dense), dense, dtype=np.float32)


def test_a_scipy_matrix_is_neither_changed_nor_shared():
    A = scipy.sparse.csr_array(([1.0, 2.0, 0.0, 3.0], [1, 0, 1, 1], [0, 3, 4]), shape=(2, 2))
    held = sparse_map(A)
    assert (A.data.tolist(), A.indices.tolist()) == ([1, 2, 0, 3], [1, 0, 1, 1])
    A.data[:], A.indices[:] = 9, 0
    np.testing.assert_array_equal(held.matvec(jnp.eye(2)).T, [[2, 1], [0, 3]])


@pytest.mark.parametrize("shape", [(3, 2), (0, 2), (3, 0), (0, 0)])
def test_a_matrix_without_entries_is_zero(shape):
    A = scipy.sparse.coo_array(shape)
    assert_multiplies_as(A, np.zeros(shape))
    assert_multiplies_as(bcoo(A), np.zeros(shape), traced=True)


def test_a_matrix_of_padding_alone_is_zero():
    A = BCOO((jnp.full(4, np.nan), jnp.full((4, 2), 3)), shape=(3, 2))
    assert_multiplies_as(A, np.zeros((3, 2)))


def test_a_matrix_too_large_for_its_indices_is_refused():
    with pytest.raises(ValueError, match="at most 2000000000 rows"):
        sparse_map(scipy.sparse.coo_array((2**32, 3)))


@pytest.mark.parametrize("traced", [False, True])
def test_a_float32_column_of_a_million_entries_is_summed_to_a_few_eps(traced):
    m = 1_000_000
    # An intercept among short columns. Equal terms are the worst case: in order they lose 1 %.
    columns = np.stack([np.zeros(m, int), 1 + np.arange(m) // 10], axis=1).ravel()
    A = scipy.sparse.coo_array((np.full(2 * m, 0.1, np.float32), (np.arange(2 * m) // 2, columns)))
    x, y = np.ones((1, A.shape[1]), np.float32), np.ones((1, m), np.float32)
    results = traced_products(bcoo(A), x, y) if traced else products(sparse_map(A), x, y)
    expected = np.bincount(columns) * float(np.float32(0.1))
    for _, backward in results:
        np.testing.assert_allclose(backward[0], expected, rtol=10 * eps(np.float32))


@pytest.mark.parametrize("lengths", ["one long", "geometric", "mostly empty"])
def test_the_layout_stays_within_a_few_times_the_entries(lengths):
    m = 20_000
    lengths = {
        "one long": np.r_[m, np.ones(m - 1, int)],
        "geometric": m // np.arange(1, m + 1),
        "mostly empty": np.where(np.arange(m) % 100, 0, 17),
    }[lengths]
    rows = np.repeat(np.arange(m), lengths)
    A = scipy.sparse.coo_array((np.ones(len(rows)), (rows, np.arange(len(rows)) % m)), (m, m))
    arranged = jax.eval_shape(lambda: sparse_map(A).arranged())
    slots = sum(leaf.size for leaf in jax.tree.leaves(arranged) if leaf.dtype == float)
    # No layout is chosen that is slower than a scatter, which costs six slots for each entry.
    assert A.nnz <= slots / 2 <= 6 * A.nnz


def test_nan_in_a_cleared_row_reaches_no_other_row():
    A = scattered(300, 200, 6000)
    masked = np.arange(300) % 7 == 0
    expected = np.where(masked[:, None], 0, A.toarray())
    A.data[masked[A.row]] = np.nan
    cleared = sparse_map(padded(A)).clear_rows(jnp.asarray(masked))
    x, y = np.ones((1, 200)), np.ones((1, 300))
    for forward, backward in products(cleared, x, y):
        assert relative_error(forward, x @ expected.T) < 1e-14
        assert relative_error(backward, y @ expected) < 1e-14


def test_summand_size_is_that_of_the_absolute_values():
    dense = scattered(7, 5, 20, np.complex128).toarray()
    y = gaussian(np.random.default_rng(0), (2, 7), np.complex128)
    size = jax.jit(lambda y: sparse_map(scipy.sparse.csr_array(dense)).summand_size(y))(y)
    np.testing.assert_allclose(size, np.linalg.norm(abs(y) @ abs(dense), axis=1), rtol=1e-14)


def test_known_indices_keep_the_fast_layout_under_jit_grad_and_vmap():
    A = scattered(7, 5, 20).tocsr()
    indices, starts = jnp.asarray(A.indices), jnp.asarray(A.indptr)
    planned = []

    def total(values):
        for matrix in bcoo(A.tocoo(), values), BCSR((values, indices, starts), shape=A.shape):
            held = sparse_map(matrix)
            planned.append(held.arranged() is not held)
        return values.sum()

    jax.eval_shape(jax.vmap(jax.grad(total)), jnp.ones((2, A.nnz)))
    assert planned == [True, True]


def test_each_matrix_of_a_batch_may_have_its_own_pattern():
    rng = np.random.default_rng(0)
    dense = gaussian(rng, (3, 90, 4)) * (rng.random((3, 90, 4)) < 0.9)
    batch = [scipy.sparse.coo_array(each) for each in dense]
    count = max(each.nnz for each in batch)
    values, indices = np.zeros((3, count)), np.full((3, count, 2), 90)
    for item, each in enumerate(batch):
        values[item, : each.nnz], indices[item, : each.nnz] = each.data, np.c_[each.row, each.col]
    A = BCOO((jnp.asarray(values), jnp.asarray(indices)), shape=dense.shape)
    x, y = gaussian(rng, (1, 4)), gaussian(rng, (1, 90))
    for forward, backward in jax.vmap(lambda A: traced_products(A, x, y))(A):
        assert relative_error(forward, x @ dense.mT) < 1e-14
        assert relative_error(backward, y @ dense) < 1e-14


def test_padding_has_zero_derivatives_and_spoils_no_other():
    A = scattered(90, 80, 600)
    matrix = padded(A)
    x = gaussian(np.random.default_rng(0), 80)

    def loss(values, x):
        held = sparse_map(BCOO((values, matrix.indices), shape=A.shape))
        return jnp.sum(held.matvec(x[None]) ** 2) / 2

    by_values, by_x = jax.jit(jax.grad(loss, (0, 1)))(matrix.data, x)
    assert relative_error(by_values, np.insert((A @ x)[A.row] * x[A.col], 3, np.zeros(5))) < 1e-14
    assert relative_error(by_x, A.T @ (A @ x)) < 1e-14


def with_masked_rows():
    """A and b with NaN in every seventh row, the weights that mask those, and the other rows."""
    A, b = scattered(41, 13, 200), gaussian(np.random.default_rng(1), 41)
    kept = np.arange(41) % 7 != 0
    rest = A.toarray()[kept], b[kept]
    A.data[~kept[A.row]], b[~kept] = np.nan, np.nan
    return A, b, kept.astype(float), rest


def test_a_traced_matrix_is_solved_with_nan_in_masked_rows_and_padding():
    A, b, weights, rest = with_masked_rows()
    assert_accurate(jax.jit(tajax.solve)(padded(A), b, weights=weights), *rest)


def test_new_values_with_the_same_pattern_compile_nothing(caplog):
    A, b, weights, rest = with_masked_rows()
    ones = scipy.sparse.coo_array((np.ones(A.nnz), A.coords), A.shape)
    with jax.log_compiles():
        tajax.solve(ones, b, weights=weights)
        assert "Compiling" in caplog.text
        caplog.clear()
        solution = tajax.solve(A, b, weights=weights)  # now with stored zeros and masked NaN
        assert "Compiling" not in caplog.text
    assert_accurate(solution, *rest)


@pytest.mark.thorough
def test_gradients_of_a_batch_of_values_match_the_closed_form():
    A = scattered(12, 4, 30)
    rng = np.random.default_rng(1)
    values, b, c = gaussian(rng, (2, A.nnz)), gaussian(rng, 12), gaussian(rng, 4)
    gradient = jax.grad(lambda values: jnp.sum(c * tajax.solve(bcoo(A, values), b).x))
    for each, found in zip(values, jax.jit(jax.vmap(gradient))(values), strict=True):
        dense = scipy.sparse.coo_array((each, A.coords), A.shape).toarray()
        x, z = np.linalg.lstsq(dense, b)[0], np.linalg.solve(dense.T @ dense, c)
        expected = np.outer(b - dense @ x, z) - np.outer(dense @ z, x)
        assert relative_error(found, expected[A.row, A.col]) < 1e-12


def largest_array(jaxpr):
    sizes = [math.prod(getattr(var.aval, "shape", ())) for eqn in jaxpr.eqns for var in eqn.outvars]
    return max([0, *sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


@pytest.mark.thorough
def test_second_derivatives_of_a_batch_of_values_stay_sparse():
    A = scattered(20_000, 10_000, 60_000)
    method = tajax.ConjugateTriangle(memory_bytes=0)

    def loss(values):
        return jnp.sum(tajax.solve(bcoo(A, values), np.ones(20_000), method=method).x ** 2)

    def curvature(values):
        return jax.jvp(jax.grad(loss), (values,), (values,))[1]

    traced = jax.make_jaxpr(jax.vmap(curvature))(jnp.ones((2, A.nnz)))
    assert 2 * A.nnz <= largest_array(traced.jaxpr) <= 20 * A.nnz

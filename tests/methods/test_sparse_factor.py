import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import tajax
from benchmarks.problems import one_hot_system, scattered_system
from tajax._blocks.double import Precision
from tajax._factors.building import Request, build_factor
from tajax._inputs.matrices import read_map
from tajax._operators.promoted import promoted
from tests.oracles import along, minimiser, pairing, random_like
from tests.systems import assert_accurate, double, gaussian, relative_error

# Two factors and an intercept, so 28 columns of rank 26. The last two columns are numbers.
DESIGN, TARGET = one_hot_system(6000, (20, 5))
DESIGN = DESIGN.tocoo()


def with_column(A, index, values):
    """A with new values for the entries of one column."""
    data = A.data.copy()
    data[A.col == index] = values
    return scipy.sparse.coo_array((data, A.coords), A.shape)


def numbers(index):
    return DESIGN.data[DESIGN.col == index]


@jax.jit
def solve_values(values, b):
    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(np.column_stack(DESIGN.coords))
    return tajax.solve(BCOO((values, indices), shape=DESIGN.shape), b)


def solve_in_float32(A):
    A, b = A.astype(np.float32), np.tile(TARGET, (4, 1)).T.astype(np.float32)
    return solve_values(A.data, b), A.toarray(), b


@pytest.mark.parametrize(
    ("A", "rank"),
    [
        (DESIGN * 0.3, 26),
        (with_column(DESIGN, 27, 1e6 * numbers(27)), 26),
        (with_column(DESIGN, 27, numbers(26)), 25),
        (with_column(DESIGN, 27, 0), 25),
    ],
    ids=["one-hot", "dollars", "repeated", "dead"],
)
def test_the_default_rounds_a_design_to_its_rank_and_least_norm(A, rank):
    solution, A, b = solve_in_float32(A)
    assert relative_error(solution.x, np.linalg.lstsq(double(A), double(b), 1e-12)[0]) < 2e-6
    assert np.all(solution.rank == rank)
    assert solution.steps.max() <= 3
    lengths = np.linalg.norm(A, axis=0)
    values = np.linalg.svd(double(A) / np.where(lengths > 0, lengths, 1), compute_uv=False)
    assert 0.1 < float(solution.condition[0]) / (values[0] / values[rank - 1]) < 10


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_a_direction_that_a_32_bit_gram_matrix_cannot_see_takes_64_bits_or_a_qr(gap):
    design = with_column(DESIGN, 27, numbers(26) + gap * numbers(27))
    solution, A, b = solve_in_float32(design)
    expected = np.linalg.lstsq(double(A), double(b), 1e-9)[0]
    assert np.all(solution.rank == 26)
    assert relative_error(solution.x, expected) < (1e-6 if gap > 1e-4 else 1e-4)  # κ is 1.6 / gap
    solution = tajax.solve(design.astype(np.float32), b, method=tajax.RoundedTriangle(double=False))
    assert np.all(solution.rank == 26)
    assert relative_error(solution.x, expected) < 1e-2


@pytest.mark.thorough
def test_a_direction_that_a_64_bit_gram_matrix_cannot_see_takes_steps():
    design = with_column(DESIGN, 27, numbers(26) + 1e-8 * numbers(27))
    solution = tajax.solve(design, TARGET, method=tajax.RoundedTriangle())
    assert np.all(solution.rank == -1)
    assert relative_error(solution.x, np.linalg.lstsq(design.toarray(), TARGET, 1e-12)[0]) < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize(("wide", "ridge"), [(False, None), (True, 0.5)])
def test_gradients_through_the_factor_are_those_of_the_solution(wide, ridge):
    rng, A = np.random.default_rng(0), DESIGN.T if wide else DESIGN
    indices = jnp.asarray(np.column_stack(A.coords))
    arguments = A.data, gaussian(rng, A.shape[0]), rng.uniform(0.5, 2, A.shape[0])
    # Scaling rows and columns keeps the rank.
    scales = gaussian(rng, A.shape[0])[A.row] + gaussian(rng, A.shape[1])[A.col]
    direction = scales * A.data, *random_like(rng, arguments[1:])

    def loss(arguments):
        matrix, method = BCOO((arguments[0], indices), shape=A.shape), tajax.RoundedTriangle()
        found = tajax.solve(matrix, arguments[1], weights=arguments[2], ridge=ridge, method=method)
        return jnp.sum(found.x**3), found.rank

    def expected(t):
        _, b, weights = (a + t * d for a, d in zip(arguments, direction, strict=True))
        values = A.data * np.exp(t * scales)
        matrix = scipy.sparse.coo_array((values, A.coords), A.shape).toarray()
        return np.sum(minimiser(matrix, b, weights=weights, ridge=ridge or 0) ** 3)

    gradient, rank = jax.jit(jax.grad(loss, has_aux=True))(arguments)
    assert rank == (28 if ridge else 26)
    np.testing.assert_allclose(pairing(gradient, direction), along(expected, 0.0, 1.0), rtol=1e-7)


@pytest.mark.thorough
def test_prepare_rounds_unless_steps_are_quicker():
    prepared = tajax.prepare(DESIGN)
    assert prepared.rank == 26
    assert_accurate(tajax.solve(prepared, TARGET), DESIGN.toarray(), TARGET)
    easy = tajax.prepare(scattered_system(2000, 1000, 3)[0])
    assert easy.rank == -1
    assert max(leaf.size for leaf in jax.tree.leaves(easy)) < 1000**2


@pytest.mark.thorough
def test_steps_that_have_most_of_their_digits_are_not_given_up_for_a_factor():
    A, b = one_hot_system(10_000, (260, 120))
    solution = tajax.solve(A, b)
    assert solution.rank == -1 and solution.steps > 41  # so many cost a quarter of the factor
    assert_accurate(solution, A.toarray(), b)


@pytest.mark.thorough
def test_a_very_tall_matrix_is_never_made_dense():
    A, b = one_hot_system(50_000, (200,))
    solve = jax.jit(lambda A, b: tajax.solve(A, b, method=tajax.RoundedTriangle()).x)
    memory = solve.lower(BCOO.from_scipy_sparse(A), b).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 50_000 * 203 / 2


def test_the_gram_matrix_adds_repeats_ignores_padding_and_keeps_the_digits_of_long_sums():
    rng, m = np.random.default_rng(0), 100_000
    rows = np.r_[np.arange(m), rng.integers(50, size=3000), m]
    columns = np.r_[np.zeros(m, int), rng.integers(1, 9, size=3000), 2]
    values = np.r_[np.full(m, 0.3), gaussian(rng, 3000, complex), np.nan].astype(np.complex64)
    A = BCOO((jnp.asarray(values), jnp.asarray(np.c_[rows, columns])), shape=(m, 9))
    dense = scipy.sparse.coo_array((double(values[:-1]), (rows[:-1], columns[:-1]))).toarray()
    expected, lengths = dense.conj().T @ dense, np.linalg.norm(dense, axis=0)

    def gram(A):
        return (
            promoted(read_map(A), Precision(np.dtype("complex64"), np.dtype(complex)))
            .entry_list()
            .gram()
        )

    known, traced = jax.jit(lambda: gram(A))(), jax.jit(gram)(A)
    for found in (known, traced):
        assert np.max(abs(double(found) - expected) / np.outer(lengths, lengths)) < 1e-11


def test_each_matrix_of_a_batch_gets_its_own_rank_from_products_alone():
    rng = np.random.default_rng(0)
    stack = np.stack([gaussian(rng, (90, r), complex) @ gaussian(rng, (r, 70)) for r in (2, 69)])
    stack = np.concatenate([stack, gaussian(rng, (1, 90, 70), complex)])

    def pseudoinverse(T):
        request = Request(wide=False, double=None, many=False, dense=False)
        root = build_factor(read_map(T), None, request)[0].root
        return root.inverse @ (T @ root.inverse).conj().T, root.rank

    found, ranks = jax.jit(jax.vmap(pseudoinverse))(stack)
    assert list(ranks) == [2, 69, 70]
    assert np.all(relative_error(found, np.linalg.pinv(stack, 1e-10), axis=(1, 2)) < 1e-9)

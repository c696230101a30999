"""The dense default at any rank and condition, against SVDs in its own and double precision."""

import functools
import os

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import tajax
from benchmarks.real_matrices import real_system
from tests.oracles import assert_status_is_true
from tests.systems import double, eps, gaussian, relative_error, with_spectrum

SWEEP = int(os.environ.get("TAJAX_SWEEP", 0))


# 32-bit data has two routes: in 64 bits, and in its own precision.
ROUTES = pytest.mark.parametrize("double_", [None, False], ids=["double", "single"])


@functools.partial(jax.jit, static_argnums=3)
def step(A, b, cotangent, double_=None):
    def fit(A, b):
        solution = tajax.solve(A, b, method=tajax.RoundedTriangle(double=double_))
        return solution.x, solution

    x, pull_back, solution = jax.vjp(fit, A, b, has_aux=True)
    return solution, (x, *(part.conj() for part in pull_back(cotangent.conj())))


def step_by_svd(A, b, cotangent, rank):
    """x, and Golub and Pereyra's gradients in A and b, in the precision of A."""
    left, values, right = scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
    left, values, right = left[:, :rank], values[:rank], right[:rank].conj().T
    parts, seen = left.conj().T @ b / values, right.conj().T @ cotangent
    x, in_b = right @ parts, left @ (seen / values)
    in_A = -np.outer(in_b, x.conj())
    if rank < len(A):
        in_A += np.outer(b - left @ (left.conj().T @ b), (right @ (seen / values**2)).conj())
    if rank < A.shape[1]:
        in_A += np.outer(left @ (parts / values), (cotangent - right @ seen).conj())
    return x, in_A, in_b


def with_faults(rng, shape, dtype, decades, clustered, below, dead, repeated):
    """A matrix with `below` singular values under the cutoff, and dead and repeated columns."""
    m, n = shape[0], shape[1] - dead - repeated
    rank = max(min(m, n) - below, 1)
    exponents = np.arange(rank) >= rank / 2 if clustered else np.linspace(0, 1, rank)
    values = np.r_[10.0 ** (-decades * exponents), rng.uniform(0, eps(dtype), min(m, n) - rank)]
    left, _, right = np.linalg.svd(double(gaussian(rng, (m, n), dtype)), full_matrices=False)
    A, tail = ((left[:, part] * values[part]) @ right[part] for part in np.s_[:rank, rank:])
    # The rank is judged at unit length, so a short column (of a wide A, row) gets less of the tail.
    A = (A + tail * np.linalg.norm(A, axis=int(m < n), keepdims=True)).astype(dtype)
    A = np.c_[A, np.zeros((m, dead), dtype), A[:, rng.integers(n, size=repeated)]]
    return A[:, rng.permutation(shape[1])], rank


@pytest.mark.thorough(after=2)
# Beyond 32 columns the null space is shed, and beyond 1024 rows a QR's are dithered.
@ROUTES
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((40, 12), np.float32), ((12, 40), np.complex64), ((1100, 130), np.float32)]
    + [((14, 14), np.float32), ((60, 300), np.float32), ((1100, 60), np.complex64)] * bool(SWEEP),
)
def test_x_and_its_gradient_are_within_ten_times_the_error_of_an_svd(shape, dtype, double_):
    short, errors = min(shape), []

    @settings(max_examples=SWEEP or 60)
    @given(
        seed=st.integers(0, 2**32),
        decades=st.floats(0, -np.log10(64 * eps(dtype))),
        clustered=st.booleans(),
        below=st.sampled_from([0, 0, 1, short // 2, short - 3]),
        dead=st.integers(0, 2),
        repeated=st.integers(0, 2),
        noise=st.sampled_from([0, 1e-3, 1]),
    )
    def check(seed, decades, clustered, below, dead, repeated, noise):
        rng = np.random.default_rng(seed)
        A, rank = with_faults(rng, shape, dtype, decades, clustered, below, dead, repeated)
        trials = []
        # One error may be small by luck, so each is taken over a few right-hand sides.
        for _ in range(3):
            b = (A @ gaussian(rng, shape[1]) + noise * gaussian(rng, shape[0], dtype)).astype(dtype)
            cotangent = gaussian(rng, shape[1], dtype)
            solution, ours = step(A, b, cotangent, double_)
            assert solution.rank == rank
            assert_status_is_true(solution, A, b)
            exact = step_by_svd(double(A), double(b), double(cotangent), rank)
            theirs = step_by_svd(A, b, cotangent, rank)
            trials.append([list(map(relative_error, found, exact)) for found in (ours, theirs)])
        ours, theirs = np.mean(trials, axis=0)
        errors.append(ours / np.maximum(theirs, eps(dtype)))
        values = np.linalg.svdvals(double(A))
        # An SVD can be exact by luck too. No stable method is expected to beat eps κ.
        expected = np.maximum(theirs, eps(dtype) * values[0] / values[rank - 1] / 2)
        np.testing.assert_array_less(ours, 10 * expected)

    check()
    assert np.all(np.median(errors, axis=0) < 2)


@pytest.mark.thorough(after=2)
@ROUTES
@pytest.mark.parametrize("shape", [(40, 12), (1100, 130)])
def test_the_units_of_the_columns_cost_no_digits(shape, double_):
    (m, n), dtype = shape, np.float32

    @settings(max_examples=SWEEP or 40)
    @given(
        seed=st.integers(0, 2**32),
        decades=st.floats(0, 3),
        grading=st.floats(0, 5),
        dead=st.integers(0, 2),
        repeated=st.integers(0, 2),
    )
    def check(seed, decades, grading, dead, repeated):
        rng, rank = np.random.default_rng(seed), n - dead - repeated
        even = with_spectrum(rng, m, rank, np.geomspace(1, 10**-decades, rank))
        units = 10 ** rng.uniform(-grading, 0, rank) / np.linalg.norm(even, axis=0)
        distinct = (even * units).astype(dtype)
        b = (even @ gaussian(rng, rank)).astype(dtype)
        # Copies share their column's coefficient equally, and a dead column has none.
        source = rng.permutation(np.r_[:rank, rng.integers(rank, size=repeated), [rank] * dead])
        source = source.astype(int)
        A = np.c_[distinct, np.zeros(m, dtype)][:, source]
        fit = np.linalg.lstsq(double(distinct) / units, double(b))[0] / units
        expected = np.r_[fit, 0][source] / np.bincount(source)[source]
        solution, _ = step(A, b, np.ones(n, dtype), double_)
        lengths = np.linalg.norm(double(A), axis=0)
        assert solution.rank == rank
        error = relative_error(lengths * double(solution.x), lengths * expected)
        assert error < 30 * eps(dtype) * 10**decades
        values = np.linalg.svdvals(double(A)[:, lengths > 0] / lengths[lengths > 0])
        assert 0.1 < float(solution.condition) / (values[0] / values[rank - 1]) < 10

    check()


@pytest.mark.parametrize("name", ["raw house table", "raw cancer table"])
def test_a_raw_table_gets_its_coefficients_in_float32(name):
    A, b = (array.astype(np.float32) for array in real_system(name))
    lengths = np.linalg.norm(double(A), axis=0)
    expected = np.linalg.lstsq(A / lengths, double(b))[0] / lengths[:, None]
    assert relative_error(tajax.solve(A, b).x, expected) < 1e-3


@ROUTES
def test_a_direction_that_lstsq_keeps_is_kept(double_):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = with_spectrum(rng, 3, 3, np.array([1, 0.5, 1e-6]), np.float32)
        b = gaussian(rng, 3, np.float32)
        solution = tajax.solve(A, b, method=tajax.RoundedTriangle(double=double_))
        assert solution.rank == 3
        assert relative_error(solution.x, np.linalg.solve(double(A), b)) < 1e6 * eps(np.float32)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("dtype", "double_"), [(np.float32, None), (np.float32, False), (np.float64, None)]
)
def test_long_sums_of_equal_terms_do_not_hide_a_dependent_column(dtype, double_):
    rng, m = np.random.default_rng(0), 100_000
    for _ in range(5):
        factors = [np.eye(levels)[rng.integers(levels, size=m)] for levels in (2, 5)]
        A = (np.c_[np.ones(m), *factors] * rng.uniform(0.1, 1)).astype(dtype)
        b = (A @ gaussian(rng, 8) + gaussian(rng, m)).astype(dtype)
        solution = tajax.solve(A, b, method=tajax.RoundedTriangle(double=double_))
        assert solution.rank == 6
        expected = np.linalg.lstsq(double(A), double(b), rcond=1e-6)[0]
        assert relative_error(solution.x, expected) < 300 * eps(dtype)


@pytest.mark.thorough
def test_long_sums_hide_no_dependent_column_from_a_cutoff_or_from_leave_one_out():
    rng, m = np.random.default_rng(0), 100_001
    factors = [np.eye(levels)[rng.integers(levels, size=m)] for levels in (2, 5)]
    A, b = 0.37 * np.c_[np.ones(m), *factors], gaussian(rng, m)
    expected = np.linalg.lstsq(A, b, rcond=1e-6)[0]
    x, _, rank, _ = tajax.lstsq(A, b, 64 * eps(float))
    assert rank == 6 and relative_error(x, expected) < 1e-11
    leverages = np.sum(np.linalg.svd(A, full_matrices=False).U[:, :6] ** 2, axis=1)
    assert relative_error(tajax.leave_one_out(A, b), (b - A @ expected) / (1 - leverages)) < 1e-11


@pytest.mark.thorough
def test_rank_and_condition_are_reported_with_and_without_a_factor():
    rng = np.random.default_rng(0)
    A, b = with_spectrum(rng, 40, 12, np.geomspace(1, 1e-4, 9)), gaussian(rng, (40, 2))
    values = np.linalg.svdvals(A / np.linalg.norm(A, axis=0))
    prepared, solution = tajax.prepare(A), tajax.solve(A, b)
    assert solution.rank.shape == solution.condition.shape == (2,)
    for found in (prepared, solution):
        assert np.all(found.rank == 9)
        assert np.all(np.abs(np.log10(found.condition * values[8] / values[0])) < 1)
    assert np.all(tajax.solve(A, b, ridge=1e-3).rank == 12)
    stepped = tajax.solve(A, b, method=tajax.ConjugateTriangle())
    assert np.all(stepped.rank == -1)
    assert np.all((stepped.condition > 100) & (stepped.condition < 1.01e4))

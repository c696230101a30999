"""Bounded solves against SciPy and closed forms. TAJAX_SWEEP sets the number of random examples."""

import os

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tajax
from benchmarks.real_matrices import real_system
from tajax import Status
from tests.bounds.support import assert_minimises, by_scipy, solve
from tests.systems import double, eps, relative_error, with_spectrum

TALL, WIDE = (23, 9), (5, 24)
STEPS_ONLY = tajax.ConjugateTriangle(memory_bytes=0)


def spectrum(rng, m, n, decades):
    return with_spectrum(rng, m, n, np.logspace(0, -decades, min(m, n)))


def peaks(rng, m, n, decades):
    distances = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
    return np.exp(-((distances * 20 / (1 + decades)) ** 2))


def of_low_rank(rng, m, n, _):
    return with_spectrum(rng, m, n, np.ones(rng.integers(min(m, n))))


MATRICES = [
    spectrum,
    peaks,
    of_low_rank,
    lambda rng, m, n, _: rng.integers(-1, 2, (m, n)) * (rng.random((m, n)) < 0.4),
    lambda rng, m, n, _: rng.normal(size=(m, n))[:, rng.integers(n // 2, size=n)],
    lambda rng, m, n, decades: rng.normal(size=(m, 1)) + 10**-decades * rng.normal(size=(m, n)),
]


def mixed(rng, n):
    lower = rng.choice([-np.inf, -0.5, 0, 0.25], n)
    return lower, np.where(np.isinf(lower), 0, lower) + rng.choice([0, 0.5, np.inf, np.inf], n)


BOXES = [(0, np.inf), (-1, 1), (0.5, 2), (-np.inf, np.inf), None]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("shape", "dtype", "kind", "method", "has_ridge"),
    [
        (TALL, np.float32, "dense", None, False),
        (WIDE, np.float32, "prepared", None, False),
        (WIDE, np.float64, "sparse", tajax.ConjugateTriangle(), True),
        (TALL, np.float64, "function", STEPS_ONLY, False),
    ],
)
def test_x_is_a_minimiser_with_a_true_status_and_certificate(shape, dtype, kind, method, has_ridge):
    converged = []

    @settings(max_examples=int(os.environ.get("TAJAX_SWEEP", 150)))
    @given(
        seed=st.integers(0, 2**32),
        matrix=st.sampled_from(MATRICES),
        decades=st.floats(0, -1.3 * np.log10(eps(dtype))),
        column_decades=st.sampled_from([0, 0, 4]),
        box=st.sampled_from(BOXES),
        inside=st.booleans(),
        noise=st.sampled_from([0, 1e-5, 1e-2, 1, 1e3]),
        start=st.sampled_from([0, 1, 1e6]),
        ridge=st.sampled_from([0, 1e-10, 1e-3, 1e6]),
        scales=st.tuples(st.integers(-30, 30), st.integers(-30, 30)),
    )
    def check(seed, matrix, decades, column_decades, box, inside, noise, start, ridge, scales):
        rng, (m, n), (of_A, of_x) = np.random.default_rng(seed), shape, 2.0 ** np.array(scales)
        A = matrix(rng, m, n, decades) * 10 ** -rng.uniform(0, column_decades, n)
        lower, upper = (of_x * side for side in box or mixed(rng, n))
        x = of_x * rng.normal(size=n)
        b = A @ (x.clip(lower, upper) if inside else x) + of_x * noise * rng.normal(size=m)
        A, b = (of_A * A).astype(dtype), (of_A * b).astype(dtype)
        ridge = np.asarray(ridge * of_A**2, dtype) if has_ridge else None
        x0 = start * of_x * rng.normal(size=n)
        solution = solve(A, b, lower, upper, x0=x0, ridge=ridge, kind=kind, method=method)
        converged.append(bool(solution.converged))
        if solution.converged or method is not STEPS_ONLY:
            assert_minimises(solution, A, b, lower, upper, ridge)

        # No x within the bounds and the radius reaches yᵀb.
        y, radius = double(solution.certificate.direction), float(solution.certificate.radius)
        least, most = map(double, solution.certificate.bounds)
        assert np.all((least <= lower) & (upper <= most))
        pull = (A.astype(np.longdouble).T @ y).astype(float)
        ahead = np.where(pull > 0, most, least)
        held, rest = np.isfinite(ahead), np.linalg.norm(pull[np.isinf(ahead)])
        assert radius == 0 or y @ b >= pull[held] @ ahead[held] + radius * rest

    check()
    assert np.mean(converged) > 0.8


def tall(seed=0):
    rng = np.random.default_rng(seed)
    return rng.random(TALL).astype(np.float32), rng.normal(size=TALL[0]).astype(np.float32)


@pytest.mark.parametrize("decades", [1, 3])
def test_an_exact_fit_has_its_zeros_exactly(decades):
    for seed in range(10):
        A = spectrum(np.random.default_rng(seed), *TALL, decades).astype(np.float32)
        x = np.array([1, 0, 2, 0, 0, 3, 0, 1, 0])
        solution = solve(A, double(A) @ x)
        assert solution.status == Status.SOLVED
        assert_array_equal(solution.x > 0, x > 0)


def test_a_zero_b_gives_the_point_that_the_bounds_force():
    A, b = tall()
    assert_array_equal(solve(A, 0 * b).x, 0)
    assert solve(A, 0 * b).status == Status.SOLVED
    for scale in np.float32([1e-30, 0.1, 1e30]):
        solution = solve(A, 0 * b, scale)
        assert_array_equal(solution.x, scale)
        assert solution.status == Status.ON_BOUNDARY


def test_equal_bounds_fix_x():
    A, b = tall()
    x = np.linspace(-1, 1, 9, dtype=np.float32)
    assert_array_equal(solve(A, b, x, x).x, x)


def test_the_status_says_whether_a_bound_binds_and_rank_and_condition_are_the_free_columns():
    A, b = tall()
    assert solve(A, b, -100, 100).status == Status.LEAST_SQUARES
    solution = solve(A, b, -0.5, 0.5)
    free = (A / np.linalg.norm(A, axis=0))[:, abs(by_scipy(A, b, -0.5, 0.5)) < 0.5]
    assert solution.status == Status.ON_BOUNDARY
    assert 1 < solution.rank == free.shape[1] < 9
    assert 0.1 < solution.condition / np.linalg.cond(free) < 10


def test_free_entries_have_the_least_norm_for_their_columns():
    rng = np.random.default_rng(1)
    twins = tall()[0][:, [0, 1, 2, 3, 4, 5, 0, 1, 1]], "dense", 1
    wide = rng.normal(size=WIDE).astype(np.float32), "prepared", 0.1
    for A, kind, most in (twins, wide):
        for _ in range(10):
            b = A @ rng.normal(0, 2 * most, A.shape[1])
            x = double(solve(A, b, -most, most, x0=rng.normal(size=A.shape[1]), kind=kind).x)
            free = abs(x) < np.float32(most)
            expected = np.linalg.pinv(double(A)[:, free], 1e-6) @ (b - A[:, ~free] @ x[~free])
            assert_allclose(x[free], expected, atol=1e-4 * most)


def test_bounds_that_hold_the_plain_answer_do_not_change_it():
    rng = np.random.default_rng(2)
    A, b = rng.normal(size=WIDE).astype(np.float32), rng.normal(size=5)
    expected = np.linalg.pinv(double(A)) @ b
    most = 1.01 * abs(expected).max()
    assert relative_error(solve(A, b, -most, most, kind="prepared").x, expected) < 1e-5


def assert_no_longer_than_need_be(A, b):
    A, b = A.astype(np.float32), b.astype(np.float32)
    solution, expected = solve(A, b), by_scipy(A, b)
    assert_minimises(solution, A, b)
    ours, theirs = (np.linalg.norm(b - double(A) @ double(x)) for x in (solution.x, expected))
    if ours > (1 - 1e-4) * theirs - 1e-6 * np.linalg.norm(b):
        assert np.linalg.norm(solution.x) <= 10 * np.linalg.norm(expected)


def test_a_faint_column_is_not_used_where_the_others_fit_as_well():
    for seed in range(400):
        rng = np.random.default_rng(seed)
        A = np.c_[rng.uniform(0.02, 0.5, (6, 7)), np.full(6, 1e-6)]
        assert_no_longer_than_need_be(A, A[:, :7] @ rng.random(7) + 0.01 * rng.normal(size=6))


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(20, 60), (60, 40), (12, 100)])
def test_a_basis_of_many_widths_gets_no_vast_coefficient_for_nothing(shape):
    t = np.linspace(0, 1, shape[0])[:, None]
    for seed in range(150):
        rng = np.random.default_rng(seed)
        centres, widths = rng.random(shape[1]), 10 ** rng.uniform(-2.7, 0, shape[1])
        b = 2 + np.sin(6 * t[:, 0]) + seed % 2 * 0.1 * rng.normal(size=len(t))
        assert_no_longer_than_need_be(np.exp(-(((t - centres) / widths) ** 2)), b)


def test_equal_columns_share_their_amount_wherever_the_solve_starts():
    A, b = tall()[0][:, [0, 1, 2, 3, 4, 5, 6, 7, 0]], tall()[0] @ np.r_[4, np.ones(7), 0]
    for x0 in (0, 4 * np.eye(9)[0], 4 * np.eye(9)[8]):
        assert_allclose(solve(A, b, x0=x0).x, np.r_[2, np.ones(7), 2], rtol=1e-5)


def test_a_start_at_the_answer_saves_steps():
    A, b = tall(3)
    for arguments, options in [
        ((A, b, -0.3, 0.3), {}),
        ((double(A), b, -0.3, 0.3), {"kind": "function", "method": STEPS_ONLY}),
    ]:
        cold = solve(*arguments, **options)
        warm = solve(*arguments, x0=cold.x, **options)
        assert warm.converged
        assert warm.steps < cold.steps
        assert_allclose(warm.x, cold.x, atol=1e-6)


@pytest.mark.thorough
def test_float32_keeps_the_digits_that_a_gram_matrix_loses():
    A, b = (part.astype(np.float32) for part in real_system("raw quadratic table"))
    for lower, upper in ((0, np.inf), (-1, 1)):  # the second frees 48 columns, with κ near 5,000
        solution = solve(A, b[:, 0], lower, upper)
        assert_minimises(solution, A, b[:, 0], lower, upper)
        assert relative_error(solution.x, by_scipy(A, b[:, 0], lower, upper)) < 2e-4


def test_the_certificate_proves_that_no_solution_is_non_negative():
    A = tall()[0]
    x = np.array([1, -1, 1, 1, 1, 1, 1, 1, 1], np.float32)
    certificate = solve(A, A @ x).certificate
    assert certificate.radius > 1e3
    assert certificate.verify(A, A @ x)
    assert not certificate.verify(A, A @ abs(x))
    least = np.linalg.norm(A @ (x - by_scipy(A, A @ x)))
    assert 0.99 * least < float(certificate.distance_bound(A, A @ x, 4.0)) <= least


def test_an_invalid_traced_bound_or_start_fails_its_item():
    A, b = tall()
    for lower, upper, x0 in [(1, 0, 0), (np.nan, 1, 0), (np.inf, np.inf, 0), (0, 1, np.nan)]:
        solution = solve(A, b, lower, upper, x0=x0)
        assert solution.status == Status.NONFINITE
        assert np.isnan(solution.x).all()
    assert solve(A * np.float32(np.nan), b).status == Status.NONFINITE


@pytest.mark.thorough
def test_many_sides_under_vmap_take_turns_within_the_memory():
    rng, k, budget = np.random.default_rng(4), 300, 2**17
    A, b = rng.normal(size=(20, 16)), rng.normal(size=(20, k))
    A[:, 1] = A[:, 0] + 1e-9 * A[:, 1]  # sides that free both of these leave the Gram matrix
    lowers, b[0, 7] = rng.uniform(-1, 0, (k, 16)), np.nan
    options = {"method": tajax.RoundedTriangle(budget), "on_failure": "nan"}
    one = lambda A, b, lower: tajax.solve(A, b, bounds=(lower, 1), **options).x  # noqa: E731
    program = jax.jit(jax.vmap(one, (None, 1, 0))).lower(A, b, lowers).compile()
    vectors = 16 * k * sum(A.shape) * A.itemsize
    assert program.memory_analysis().temp_size_in_bytes < budget + vectors
    for index, x in enumerate(np.asarray(program(A, b, lowers))):
        if index == 7:
            assert np.isnan(x).all()
            continue
        expected = by_scipy(A, b[:, index], lowers[index], 1)
        assert_allclose(A @ x, A @ expected, atol=1e-7)

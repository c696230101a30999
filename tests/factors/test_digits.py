"""The digits that 32-bit data keeps, against float64 solves of the same data, with x64 off."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import tajax
from benchmarks.real_matrices import real_system
from tests.factors.test_building import ROUTES, step, step_by_svd
from tests.oracles import along, minimiser
from tests.systems import double, eps, gaussian, relative_error, with_spectrum

EPS = eps(np.float32)


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


def solver(double_):
    return functools.partial(tajax.solve, method=tajax.RoundedTriangle(double=double_))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((40, 12), np.float32), ((40, 90), np.complex64), ((1100, 130), np.float32)],
)
def test_x_has_six_digits_up_to_a_condition_of_1e4_and_four_beyond(shape, dtype):
    rng, short = np.random.default_rng(0), min(shape)
    conditions, ranks = (1, 100, 9e3, 1 / (65 * EPS)), (short, short - 1, short // 2)
    for condition, rank, noise, misfit in itertools.product(
        conditions, ranks, (0, 0.8), (0, 1, 1e4)
    ):
        values = np.r_[np.geomspace(1, 1 / condition, rank), np.full(short - rank, noise * EPS)]
        A, cotangent = with_spectrum(rng, *shape, values, dtype), gaussian(rng, shape[1], dtype)
        b = (A @ gaussian(rng, shape[1]) + misfit * gaussian(rng, shape[0], dtype)).astype(dtype)
        solution, found = step(A, b, cotangent)
        assert solution.rank == rank and solution.x.dtype == dtype
        exact = step_by_svd(double(A), double(b), double(cotangent), rank)
        allowed = np.array([1, 10, 10]) * (1e-6 if condition < 1e4 else 1e-4)
        np.testing.assert_array_less(list(map(relative_error, found, exact)), allowed)


@pytest.mark.parametrize(("shape", "rank"), [((40, 12), 12), ((12, 40), 8)])
def test_a_residual_that_is_orthogonal_to_the_range_costs_no_digits(shape, rank):
    rng = np.random.default_rng(0)
    for size in (1, 100):
        A = with_spectrum(rng, *shape, np.geomspace(1, 2e-4, rank), np.float32)
        outside = np.linalg.svd(double(A)).U[:, rank:] @ gaussian(rng, shape[0] - rank)
        b, cotangent = np.float32(A @ gaussian(rng, shape[1]) + size * outside), A[0]
        expected = step_by_svd(double(A), double(b), double(cotangent), rank)[0]
        assert relative_error(step(A, b, cotangent)[0].x, expected) < 1e-6


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("shape", "rank"), [((40, 12), 6), ((1100, 130), 65), ((12, 40), 6)])
def test_a_residual_along_the_dropped_directions_does_not_leak_into_x(shape, rank):
    rng, dropped = np.random.default_rng(0), np.full(min(shape) - rank, 0.8 * EPS)
    for condition, size, allowed in (5e3, 100, 1e-6), (1e5, 1, 1e-4):
        # Several strong directions, or a short column's share of the dropped ones would count.
        values = np.r_[1, 1, 1, np.geomspace(1, 1 / condition, rank - 3), dropped]
        A = with_spectrum(rng, *shape, values, np.float32)
        left = np.linalg.svd(double(A), full_matrices=False).U[:, rank:]
        b = np.float32(A @ gaussian(rng, shape[1]) + size * left @ gaussian(rng, len(dropped)))
        expected = step_by_svd(double(A), double(b), double(A[0]), rank)[0]
        assert relative_error(step(A, b, A[0])[0].x, expected) < allowed


def test_a_full_rank_just_above_the_cutoff_loses_nothing():
    rng = np.random.default_rng(0)
    A = with_spectrum(rng, 1100, 130, np.geomspace(1, 1 / 4e5, 130), np.float32)
    b, cotangent = gaussian(rng, 1100, np.float32), gaussian(rng, 130, np.float32)
    solution = step(A, b, cotangent)[0]
    assert solution.rank == 130
    assert relative_error(solution.x, np.linalg.lstsq(double(A), double(b))[0]) < 1e-4


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
def test_weights_and_x0_cost_no_digits_of_x_or_of_its_tangent(shape):
    rng, (m, n) = np.random.default_rng(0), shape
    turns = gaussian(rng, (m, m)), gaussian(rng, (n, n))

    @jax.jit
    def tangent(A, change, b, weights, x0):
        return jax.jvp(lambda A: tajax.solve(A, b, weights=weights, x0=x0).x, (A,), (change,))

    for rank in (12, 9):
        A = with_spectrum(rng, m, n, np.geomspace(1, 1e-3, rank), np.float32)
        b, x0 = np.float32(A @ gaussian(rng, n)), gaussian(rng, n, np.float32)
        weights, change = np.float32(rng.uniform(0.5, 2, m)), turns[0] @ A + A @ turns[1]

        def exact(t, A=A, b=b, weights=weights, x0=x0):
            moved = (np.eye(m) + t * turns[0]) @ A @ (np.eye(n) + t * turns[1])
            return minimiser(moved, b, weights=double(weights), x0=double(x0), cutoff=1e-6)

        x, slope = tangent(A, np.float32(change), b, weights, x0)
        assert relative_error(x, exact(0)) < 1e-6
        # The tangent of A is itself rounded, which κ magnifies.
        assert relative_error(slope, along(exact, 0.0, 1.0, step=1e-6)) < 1e3 * EPS


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0), (None, None)])
def test_a_batch_of_matrices_or_of_weights_or_of_targets_gets_every_digit(axes):
    rng = np.random.default_rng(0)
    As, b = gaussian(rng, (2, 40, 12), np.float32), gaussian(rng, 40, np.float32)
    weights = np.float32(rng.uniform(0.5, 2, (2, 40)))
    As, weights = (
        v if axis == 0 else v[[0, 0]] for v, axis in zip((As, weights), axes, strict=True)
    )
    if axes == (None, None):  # each target has its own weights
        weights[1] = weights[0, ::-1]
        found = tajax.solve(As[0], np.c_[b, b], weights=weights.T).x.T
    else:
        given = (v if axis == 0 else v[0] for v, axis in zip((As, weights), axes, strict=True))
        found = jax.vmap(lambda A, w: tajax.solve(A, b, weights=w).x, axes)(*given)
    for x, A, w in zip(found, As, weights, strict=True):
        assert relative_error(x, minimiser(A, b, weights=double(w))) < 1e-6


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize(
    "name", ["raw house table, one-hot", "raw cancer table", "deep ReLU features"]
)
def test_real_matrices_get_every_digit(name):
    A, b = (array.astype(np.float32) for array in real_system(name))
    expected = np.linalg.lstsq(double(A), double(b), 1e-12)[0]
    assert relative_error(tajax.solve(A, b).x, expected) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["random tanh basis", "reservoir states"])
@ROUTES
def test_with_no_gap_the_fit_is_no_worse_than_an_svds(name, double_):
    A, b = (array.astype(np.float32) for array in real_system(name))
    ours, theirs = solver(double_)(A, b).x, jnp.linalg.lstsq(A, b)[0]
    assert np.linalg.norm(b - A @ double(ours)) <= np.linalg.norm(b - A @ double(theirs))


def test_a_small_ridge_on_exactly_dependent_columns_keeps_four_digits():
    rng = np.random.default_rng(0)
    for largest in (3, 5, 9, 20):
        left, right = (
            rng.integers(-largest, largest + 1, shape) for shape in [(300, 10), (10, 40)]
        )
        A, b = np.float32(left @ right), gaussian(rng, 300, np.float32)
        assert relative_error(tajax.solve(A, b, ridge=1e-4).x, minimiser(A, b, ridge=1e-4)) < 1e-4


def tanh_features(seed, m, n, dtype):
    rng = np.random.default_rng(seed)
    t = rng.uniform(size=m)
    return np.tanh(np.outer(t, gaussian(rng, n)) + gaussian(rng, n)).astype(dtype), np.sin(
        6 * t
    ).astype(dtype)


CASES = [(40, 12, np.float32, None), (40, 12, np.float32, False), (200, 30, np.float64, None)]


@pytest.mark.thorough
@pytest.mark.parametrize(("m", "n", "dtype", "double_"), CASES)
def test_each_item_of_a_path_with_no_gap_is_what_its_own_solve_gives(m, n, dtype, double_):
    ridges, cotangent = np.array([0, 1e-4, 1e-2, 1, 100], dtype), np.ones(n, dtype)

    def x_and_gradient(A, b, ridge):
        x, pull_back = jax.vjp(lambda A: solver(double_)(A, b, ridge=ridge).x, A)
        return x, *pull_back(cotangent)

    path, alone = jax.jit(jax.vmap(x_and_gradient, (None, None, 0))), jax.jit(x_and_gradient)
    with jax.enable_x64(dtype == np.float64):
        for seed in range(20):
            A, b = tanh_features(seed, m, n, dtype)
            for ridge, x, gradient in zip(
                ridges, *map(np.asarray, path(A, b, ridges)), strict=True
            ):
                own = alone(A, b, ridge)
                if ridge == 0 and (double_ is False or dtype == np.float64):
                    # At the cutoff a QR leaves x only a digit or two, but its fit is the same.
                    fits = (np.linalg.norm(b - double(A) @ double(v)) for v in (x, own[0]))
                    np.testing.assert_allclose(
                        *fits, rtol=0.01, atol=eps(dtype) * np.abs(x).sum() * m**0.5
                    )
                    continue
                allowed = 1e-5 if double_ is None else 1e-3
                assert relative_error(x, own[0]) < allowed
                assert relative_error(gradient, own[1]) < 10 * allowed


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n", "dtype", "double_"), CASES)
def test_a_radius_finds_its_minimiser_where_there_is_no_gap(m, n, dtype, double_):
    with jax.enable_x64(dtype == np.float64):
        for seed, radius in itertools.product(range(20), (1.0, 10.0)):
            A, b = tanh_features(seed, m, n, dtype)
            solution = solver(double_)(A, b, radius=radius)
            error = relative_error(solution.x, minimiser(A, b, radius=radius, cutoff=0))
            assert error < (1e-5 if double_ is None else 1e-3), (seed, radius)


@pytest.mark.thorough
def test_a_path_on_a_raw_table_with_a_repeated_column_gets_every_digit():
    A, b = (array.astype(np.float32) for array in real_system("raw house table, one-hot"))
    A, ridges = np.c_[A, A[:, 3]], np.float32([0, 1e-6, 1e-2, 1, 1e3, 1e9])
    path = jax.vmap(lambda ridge: tajax.solve(A, b[:, 0], ridge=ridge).x)(ridges)
    for x, ridge in zip(path, ridges, strict=True):
        assert relative_error(x, minimiser(A, b[:, 0], ridge=float(ridge), cutoff=1e-12)) < 1e-5


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("m", "levels", "method", "allowed"),
    [
        (3000, (30, 8), None, 1e-6),
        (30_000, (30, 8), tajax.RoundedTriangle(double=False), 1e-3),
        (3000, (1000, 60), None, 1e-6),
    ],
)
def test_a_sparse_design_with_rare_levels_and_a_year_gets_the_dense_answer(
    m, levels, method, allowed
):
    rng = np.random.default_rng(0)
    draws = (np.minimum(rng.geometric(5 / k, m), k) - 1 for k in levels)
    factors = [np.eye(k)[draw] for k, draw in zip(levels, draws, strict=True)]
    A = np.float32(np.c_[*factors, np.ones(m), rng.integers(1990, 2025, m)])
    b = np.float32(A[:, :-1] @ gaussian(rng, A.shape[1] - 1) + 0.05 * A[:, -1] + gaussian(rng, m))
    solution = tajax.solve(scipy.sparse.csr_array(A), b, method=method)
    assert relative_error(solution.x, np.linalg.lstsq(double(A), double(b), 1e-12)[0]) < allowed


@ROUTES
def test_a_heavy_row_beside_dependent_ones_leaves_the_gradient_right(double_):
    rng, weights = np.random.default_rng(0), np.float32([1e8, 1, 1, 1])
    gradient = jax.jit(
        jax.grad(lambda A, b: jnp.sum(solver(double_)(A, b, weights=weights).x ** 2))
    )
    for _ in range(20):
        A, b = np.float32(rng.integers(-5, 6, (4, 5))), np.float32(rng.integers(-5, 6, 4))
        A[3] = A[1] + A[2]
        x, root = minimiser(A, b, weights=double(weights)), np.sqrt(double(weights))
        in_rows = step_by_svd(root[:, None] * A, root * b, 2 * x, rank=3)[1]
        error = relative_error(gradient(A, b), root[:, None] * in_rows)
        assert error < (1e-5 if double_ is None else 1e-2)


@pytest.mark.parametrize(("unit", "double_"), [(1e11, None), (1e11, False), (1e25, None)])
def test_a_column_is_not_dropped_beside_a_vast_one(unit, double_):
    A, b = np.float32([[unit, 1], [2 * unit, 1], [3 * unit, 1]]), np.float32([3, 2, 1])
    np.testing.assert_allclose(solver(double_)(A, b).x, [-1 / unit, 4], rtol=1e-5)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("options", [{}, {"radius": 1e9}, {"bounds": (-1e9, 1e9)}])
def test_a_residual_is_not_called_solved_beside_a_column_of_timestamps(options):
    t = np.arange(80.0)
    A, b = np.c_[1.7e9 + 60 * t, np.ones(80)], 50 + 2 * t + np.c_[(-1) ** t, 0 * t].T
    with jax.enable_x64(True):
        assert str(tajax.solve(A, b.T, **options).status) == "[LEAST_SQUARES SOLVED]"


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_steps_too_judge_a_residual_by_the_terms_of_the_product(kind):
    t = np.arange(80.0)
    A, b = np.c_[1.7e9 + 6000 * t, np.ones(80)], 50 + 2 * t + (-1) ** t / 4
    with jax.enable_x64(True):
        solution = tajax.solve(kind(A), b, method=tajax.ConjugateTriangle())
    assert solution.status == tajax.Status.LEAST_SQUARES
    np.testing.assert_allclose(solution.residual_norm, 80**0.5 / 4, rtol=1e-3)


def test_steps_solve_a_system_that_has_one_vast_column():
    rng, units = np.random.default_rng(0), np.r_[1e6, np.ones(29)]
    A, x = with_spectrum(rng, 30, 30, np.linspace(1, 2, 30)) * units, 1 / units
    with jax.enable_x64(True):
        solution = tajax.solve(A, A @ x, method=tajax.ConjugateTriangle())
    assert solution.status == tajax.Status.SOLVED
    assert relative_error(double(solution.x) * units, x * units) < 1e-12


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(110_003, 20), (20, 110_003)])
def test_a_matrix_that_is_promoted_in_runs_gets_every_digit(shape):
    rng = np.random.default_rng(0)
    A = with_spectrum(rng, *shape, np.geomspace(1, 1e-3, 15), np.complex64)
    b, weights = gaussian(rng, shape[0], np.complex64), np.float32(rng.uniform(0.5, 2, shape[0]))
    expected = minimiser(A, b, weights=double(weights), cutoff=1e-6)
    assert relative_error(tajax.solve(A, b, weights=weights).x, expected) < 1e-6


def test_a_cutoff_keeps_six_digits():
    rng = np.random.default_rng(0)
    for least in (1e-4, 1e-9):
        A = with_spectrum(rng, 40, 12, np.r_[np.geomspace(1, 1e-3, 11), least], np.float32)
        b = np.float32(A @ gaussian(rng, 12))
        expected = np.linalg.lstsq(double(A), double(b), 3e-4)[0]
        assert relative_error(tajax.lstsq(A, b, 3e-4)[0], expected) < 1e-6


def test_double_must_be_a_flag():
    with pytest.raises(TypeError, match=r"double is 64\. Pass True, False or None"):
        tajax.RoundedTriangle(double=64)

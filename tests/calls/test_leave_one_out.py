"""`leave_one_out` against refits in NumPy, their finite differences, and scikit-learn."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import RidgeCV

import tajax
from benchmarks.real_matrices import real_system
from tests.oracles import along, minimiser, random_like
from tests.systems import double, gaussian, relative_error, with_spectrum

SHAPES = [(9, 6, np.float64), (6, 9, np.complex128)]
PATH = jax.jit(
    jax.vmap(
        lambda A, b, ridge, weights: tajax.leave_one_out(A, b, ridge=ridge, weights=weights),
        (None, None, 0, None),
    )
)


def refits(A, b, ridge, weights, rows=None, cutoff=1e-9):
    def without(row):
        others = np.where(np.arange(len(A)) == row, 0, weights)
        return b[row] - double(A[row]) @ minimiser(A, b, ridge=ridge, weights=others, cutoff=cutoff)

    return np.array([without(row) for row in (range(len(A)) if rows is None else rows)])


def matrices(rng, m, n, dtype):
    """Equal singular values, a low rank, and a row of leverage 1 beside a row that repeats."""
    lone = gaussian(rng, (m, n), dtype)
    lone[1:, 0], lone[:, 1], lone[3] = 0, 0, lone[2]
    return [with_spectrum(rng, m, n, np.array(s), dtype) for s in (6 * [2.0], [2, 2, 1.0])] + [lone]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n", "dtype"), [*SHAPES, (6, 6, np.float64)])
def test_each_residual_is_that_of_a_refit_at_any_rank_leverage_weight_and_scale(m, n, dtype):
    rng, ridges = np.random.default_rng(0), np.array([0, 1e-13, 1e-3, 1, 1e40])
    for A in matrices(rng, m, n, dtype):
        for last in (1, 1e-6, 0):
            b, weights = gaussian(rng, m, dtype), np.append(rng.uniform(0.5, 2, m - 1), last)
            expected = [refits(A, b, ridge, weights) for ridge in ridges]
            np.testing.assert_allclose(PATH(A, b, ridges, weights), expected, rtol=1e-8)
            scaled = PATH(1e-170 * A, 1e150 * b, 1e-240 * ridges, 1e100 * weights)
            np.testing.assert_allclose(scaled / 1e150, expected, rtol=1e-8)


def test_a_masked_row_of_nan_gives_0_and_any_other_bad_value_gives_nan():
    rng, ridges = np.random.default_rng(0), np.array([0, 1, -1, np.nan, np.inf])
    A, b, weights = gaussian(rng, (9, 6)), gaussian(rng, 9), np.append([0, 0], np.ones(7))
    expected = refits(A, b, 1.0, weights)
    A[0, 0], b[1], expected[:2] = np.nan, np.inf, 0
    found = PATH(A, b, ridges, weights)
    np.testing.assert_allclose(found[1], expected)
    assert np.isnan(found[2:]).all()
    for bad in ([1, 0, *weights[2:]], [0, 1, *weights[2:]], [0, 0, -1, *weights[3:]]):
        assert np.isnan(PATH(A, b, ridges, np.array(bad, float))).all()
    np.testing.assert_array_equal(PATH(A, b, ridges, 0 * weights)[0, 2:], b[2:])


def test_a_ridge_for_each_column_matches_scikit_learn():
    rng, ridges = np.random.default_rng(0), np.array([0.01, 1, 100])
    A, b = gaussian(rng, (9, 6)), gaussian(rng, (9, 3))
    squares = RidgeCV(ridges, fit_intercept=False, store_cv_results=True).fit(A, b).cv_results_
    found = tajax.leave_one_out(A, b, ridge=ridges)
    np.testing.assert_allclose(found**2, np.diagonal(squares, axis1=1, axis2=2))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [("raw quadratic table", 300, 64), ("digit pixels", 300, 64), ("wide tanh features", 64, 300)],
)
def test_float32_keeps_three_digits(name, rows, columns):
    A, b = real_system(name)
    A, b = np.float32(A[:rows, :columns]), np.float32(b[:rows, 0])
    ridges, weights = np.float32([0, 1e-8, 1e-3, 1, 1e6]), np.ones(rows, np.float32)
    hardest = np.argsort(np.diag(double(A) @ np.linalg.pinv(double(A), 1e-13)))[-12:]
    for ridge, found in zip(ridges, np.asarray(PATH(A, b, ridges, weights)), strict=True):
        expected = refits(A, b, float(ridge), weights, hardest, cutoff=1e-13)
        assert relative_error(found[hardest], expected) < 1e-3, ridge


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_row_that_only_seems_lone_keeps_its_residual_under_a_ridge(dtype):
    A, b = np.array([[1, 0, 0], [1, 1e-4, 0], [1, 2e-6, 0]], dtype), np.array([1, 2, 5], dtype)
    np.testing.assert_allclose(tajax.leave_one_out(A, b, ridge=1.0), [-4 / 3, 0, 4], atol=1e-5)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gaussian_kernel_has_the_residuals_of_its_refits(dtype):
    rng, ridges, weights = (
        np.random.default_rng(0),
        np.array([1e-3, 0.1, 10], dtype),
        np.ones(30, dtype),
    )
    for width in np.geomspace(0.3, 1000, 20):
        t = rng.uniform(size=30)
        A, b = np.exp(-width * (t[:, None] - t) ** 2).astype(dtype), gaussian(rng, 30, dtype)
        expected = [refits(A, b, float(ridge), weights, cutoff=0) for ridge in ridges]
        errors = relative_error(PATH(A, b, ridges, weights), expected, axis=1)
        assert np.all(errors < (1e-5 if dtype == np.float32 else 1e-12))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n", "dtype"), SHAPES)
def test_first_and_second_derivatives_are_those_of_the_refits(m, n, dtype):
    rng = np.random.default_rng(0)
    probe = gaussian(rng, m, dtype)

    def loss(t, at, direction, turn, residuals):
        A, b, ridge, weights = jax.tree.map(lambda a, d: a + t.astype(a.dtype) * d, at, direction)
        A = A + t.astype(A.dtype) * A @ turn
        return (probe @ residuals(A, b, ridge, weights)).real

    def own(A, b, ridge, weights):
        return tajax.leave_one_out(A, b, ridge=ridge, weights=weights)

    @jax.jit
    def derivatives(*line):
        return jax.jvp(jax.grad(lambda t: loss(t, *line, own)), (np.float64(0),), (np.float64(1),))

    for A in matrices(rng, m, n, dtype):
        for ridge, last in ((0.5, 1.0), (0.5, 0.0), (90.0, 1.0), (0.0, 1.0), (0.0, 0.0)):
            weights = np.append(rng.uniform(0.5, 2, m - 1), last)
            at = A, gaussian(rng, m, dtype), np.float64(ridge), weights
            change, b_change, *_ = random_like(rng, at)
            if ridge:
                direction = change, b_change, np.float64(1), rng.uniform(size=m)
            else:  # with no ridge, the change must keep every refit's rank
                direction = rng.normal(size=(m, 1)) * A, b_change, np.float64(0), weights**2
            line = at, direction, gaussian(rng, (n, n), dtype) / 3
            for order, found in enumerate(derivatives(*line), 1):
                expected = along(
                    lambda t, line=line: loss(np.float64(t), *line, refits),
                    *(0.0, 1.0, order, 3e-4),
                    one_sided=True,
                )
                np.testing.assert_allclose(found, expected, rtol=1e-5 ** (1 / order))


@pytest.mark.thorough
def test_a_path_and_its_gradient_in_the_ridges_share_one_factor():
    def memory(count):
        def loss(ridges, A):
            return (PATH(A, np.ones(400), ridges, None) ** 2).sum()

        program = jax.jit(jax.grad(loss)).lower(np.ones(count), np.ones((400, 100))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(1002) - memory(2) < 1000 * 8 * (10 * 400)


def test_with_no_columns_the_residual_is_b():
    assert tajax.leave_one_out(np.ones((2, 0)), [3.0, 4.0]).tolist() == [3, 4]
    assert tajax.leave_one_out(np.ones((0, 2)), np.ones((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (scipy.sparse.eye_array(3), {}, "A is sparse, but tajax.leave_one_out needs a dense array"),
        (tajax.Operator(lambda x: x, np.ones(3)), {}, "A is matrix-free"),
        (np.ones((4, 2)), {}, "b has 3 rows but A has 4"),
        (np.ones((3, 2)), {"ridge": -1.0}, "ridge is -1"),
        (np.ones((3, 2)), {"ridge": [1.0, 2.0, 3.0]}, "ridge has the shape"),
        (np.ones((3, 2)), {"weights": [1.0, 2.0]}, "weights has the shape"),
    ],
)
def test_a_bad_argument_is_named(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tajax.leave_one_out(A, np.ones(3), **options)

"""`lstsq` against NumPy's, and its derivatives against finite differences of NumPy's SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tajax
from benchmarks.real_matrices import real_system
from tests.oracles import along, random_like
from tests.systems import double, gaussian, relative_error, system, with_spectrum

SHAPES = [(9, 6, np.float64), (6, 9, np.complex128)]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n", "dtype"), SHAPES)
def test_all_four_results_are_numpys_at_any_rank_and_cutoff(m, n, dtype):
    for rank in (6, 4):
        a, b = system(m, n, rank=rank, condition=1e3, dtype=dtype, k=2)
        for rcond in (None, 1e-10, 0.02, 0.5):
            found, expected = tajax.lstsq(a, b, rcond), np.linalg.lstsq(a, b, rcond)
            assert relative_error(found[0], expected[0]) < 1e-11
            squares = np.sum(np.abs(b - a @ expected[0]) ** 2, axis=0)
            np.testing.assert_allclose(found[1], squares, atol=1e-20)
            assert int(found[2]) == expected[2]
            np.testing.assert_allclose(found[3], expected[3], atol=1e-14)
            as_numpy = tajax.lstsq(a, b, rcond, numpy_resid=True)[1]
            np.testing.assert_allclose(as_numpy, expected[1], strict=True)


def test_the_cutoff_keeps_a_value_that_equals_it_and_a_negative_one_is_eps():
    a, b = np.eye(9, 6) * [4, 2, 1, 1e-14, 1e-17, 0], np.ones((9, 2))
    assert [tajax.lstsq(a, b, rcond)[2] for rcond in (2.0, 1.0, 0.25, -1.0, 0.0)] == [0, 1, 3, 4, 5]
    for rcond in (None, 0.0):
        x, residuals, rank, values = tajax.lstsq(0 * a, b, rcond)
        assert (x.any(), residuals.tolist(), rank, values.any()) == (False, [9, 9], 0, False)


@pytest.mark.parametrize("rcond", [None, 0.1])
@pytest.mark.parametrize(
    ("a", "b"),
    [((5, 3), (5,)), ((3, 5), (3, 2)), ((0, 3), (0,)), ((5, 0), (5, 2)), ((5, 3), (5, 0))],
)
def test_shapes_and_dtypes_are_those_of_jax(a, b, rcond):
    a, b = jnp.ones(a, jnp.float32), jnp.ones(b, jnp.float32)
    found, expected = (jax.eval_shape(f, a, b, rcond) for f in (tajax.lstsq, jnp.linalg.lstsq))
    assert [(r.shape, r.dtype) for r in found] == [(r.shape, r.dtype) for r in expected]


def test_with_no_columns_all_of_b_is_left_and_with_no_rows_x_is_zero():
    assert tajax.lstsq(np.ones((2, 0)), [3.0, 4.0])[1].tolist() == [25]
    x, residuals, rank, _ = tajax.lstsq(np.ones((0, 2)), np.ones(0))
    assert (x.tolist(), residuals.tolist(), rank) == ([0, 0], [0], 0)


@pytest.mark.thorough
@pytest.mark.parametrize("rcond", [None, 0.2])
def test_stacks_broadcast_and_nan_spoils_only_its_own_matrix_or_column(rcond):
    rng = np.random.default_rng(0)
    a, b = gaussian(rng, (4, 1, 5, 3)), gaussian(rng, (3, 5, 2))
    a[1, 0, :, 2], a[2, 0, 0, 0], a[3, 0, 1, 1] = a[1, 0, :, 0], np.nan, np.inf
    b[1, 0, 0], b[2] = np.inf, np.nan
    x, residuals, rank, values = map(np.asarray, tajax.lstsq(a, b, rcond))
    assert (x.shape, residuals.shape, values.shape) == ((4, 3, 3, 2), (4, 3, 2), (4, 3, 3))
    for i, j, k in np.ndindex(residuals.shape):
        if i < 2 and np.isfinite(b[j, :, k]).all():
            expected = np.linalg.lstsq(a[i, 0], b[j, :, k], rcond)
            assert relative_error(x[i, j, :, k], expected[0]) < 1e-13
            assert rank[i].tolist() == 3 * [expected[2]]
        else:
            assert np.isnan([*x[i, j, :, k], residuals[i, j, k]]).all()
    assert np.isfinite(values[:2]).all()
    assert np.isnan(values[2:]).all()
    assert np.all(rank[2:] == -1)


@pytest.mark.thorough
def test_the_rank_is_right_where_plain_steps_could_finish_a_solve():
    a, b = system(900, 700, rank=5, condition=2, dtype=np.float32, solvable=True)
    assert tajax.solve(a, b, rtol=1e-4).rank == -1
    x, _, rank, _ = tajax.lstsq(a, b)
    assert rank == 5
    assert relative_error(x, np.linalg.lstsq(double(a), double(b), 1e-4)[0]) < 1e-5


def test_a_raw_float32_table_keeps_all_its_columns():
    a, b = (array.astype(np.float32) for array in real_system("raw house table"))
    x, _, rank, _ = tajax.lstsq(pd.DataFrame(a), pd.Series(b[:, 0]))
    assert rank == 6
    np.testing.assert_allclose(x, np.linalg.lstsq(double(a), double(b[:, 0]))[0], rtol=1e-3)


def test_a_cutoff_on_a_raw_float32_table_is_as_accurate_as_its_columns_allow():
    a, b = (array.astype(np.float32) for array in real_system("raw cancer table"))
    for rcond in (1e-5, 1e-9):
        found, expected = tajax.lstsq(a, b, rcond), np.linalg.lstsq(double(a), double(b), rcond)
        assert relative_error(found[0], expected[0]) < 1e-3
        assert int(found[2]) == expected[2]
        np.testing.assert_allclose(found[3], expected[3], rtol=1e-3)


def test_unused_results_are_not_computed():
    def factorisations(function):
        text = jax.jit(function).lower(*system(9, 6, k=2)).as_text()
        return text.count("custom_call @lapack")

    only_x = factorisations(lambda a, b: tajax.lstsq(a, b)[0])
    assert only_x == factorisations(lambda a, b: tajax.solve(a, b).x) < factorisations(tajax.lstsq)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n", "dtype"), SHAPES)
def test_a_truncated_solution_has_its_true_derivatives_at_repeated_singular_values(m, n, dtype):
    rng = np.random.default_rng(0)
    probe = gaussian(rng, n, dtype)

    def loss(arguments, lstsq=tajax.lstsq):
        a, b = arguments
        x, residuals = lstsq(a, b, 0.3)[:2]
        return (probe @ x).real + residuals.sum()

    def by_numpy(a, b, rcond):
        x = np.linalg.lstsq(a, b, rcond)[0]
        return x, np.abs(b - a @ x) ** 2

    @jax.jit
    def derivatives(at, direction):
        def forward(at):
            return jax.jvp(loss, (at,), (direction,))[1]

        def reverse(function, at):
            return sum(
                jax.tree.map(lambda g, d: (g * d).sum().real, jax.grad(function)(at), direction)
            )

        second = jax.jvp(forward, (at,), (direction,))[1], reverse(lambda at: reverse(loss, at), at)
        return (forward(at), reverse(loss, at)), second

    for values in ([3, 3, 2, 0.4, 0.4, 0], [3, 3, 3, 3, 3, 3], [3, 2, 2, 0, 0, 0]):
        at = with_spectrum(rng, m, n, np.array(values, float), dtype), gaussian(rng, m, dtype)
        direction = random_like(rng, at)
        for order, found in enumerate(derivatives(at, direction), 1):
            expected = along(lambda at: loss(at, by_numpy), at, direction, order)
            np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_without_a_cutoff_gradients_are_right_at_repeated_singular_values_and_deficient_rank():
    def loss(a, b, lstsq):
        x, _, _, values = lstsq(a, b, None)
        return (x**3).sum() + (values**2).sum()

    rng, gradient = np.random.default_rng(0), jax.jit(jax.grad(loss), static_argnums=2)
    for values in ([2, 2, 2, 2, 2, 2], [2, 2, 1, 0, 0, 0]):
        a, b = with_spectrum(rng, 9, 6, np.array(values, float)), gaussian(rng, 9)
        turns = gaussian(rng, (9, 9)), gaussian(rng, (6, 6))  # these keep the rank

        def moved(t, a=a, b=b, turns=turns):
            return loss(
                (np.eye(9) + t * turns[0]) @ a @ (np.eye(6) + t * turns[1]), b, np.linalg.lstsq
            )

        found = np.vdot(gradient(a, b, tajax.lstsq), turns[0] @ a + a @ turns[1])
        np.testing.assert_allclose(found, along(moved, 0.0, 1.0), rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), np.ones(3)), r"a has the shape \(3,\)"),
        ((np.ones((3, 2)), 1.0), r"b has the shape \(\) but a has 3 rows"),
        ((np.ones((4, 3, 2)), np.ones((4, 3))), r"pass b\[..., None\]"),
        ((np.ones((4, 3, 2)), np.ones((5, 3, 1))), "do not broadcast"),
        ((np.ones((3, 2)), np.ones(3), [0.1, 0.2]), "rcond has the shape"),
        ((np.ones((3, 2)), np.ones(3), 1j), "rcond is complex"),
        ((scipy.sparse.eye_array(3), np.ones(3)), "a is sparse.*tajax.solve"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tajax.lstsq(*arguments)


def test_numpy_resid_says_why_it_cannot_be_traced():
    with pytest.raises(TypeError, match="pass numpy_resid=False"):
        jax.eval_shape(lambda a, b: tajax.lstsq(a, b, numpy_resid=True), *system(9, 6, k=2))

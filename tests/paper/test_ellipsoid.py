"""`in_ellipsoid`, judged by an SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tajax
from tests.paper.oracles import assert_true_of_ellipsoid, batched, column, norm, on_host
from tests.systems import KINDS, double, eps, gaussian, system


def solvable(dtype=np.float64, seed=0):
    """A 6 × 4 system of rank 3, and the least norm of a solution."""
    A, b = system(6, 4, rank=3, condition=3.0, dtype=dtype, solvable=True, seed=seed)
    return A, b, norm(np.linalg.pinv(double(A), rcond=1e-5) @ double(b))


def test_the_iterates_are_those_of_algorithm_1():
    A, b, least = solvable()
    radius, x = 1.1 * least, np.zeros(4)
    for _ in range(7):
        c = A.T @ (b - A @ x)
        segment = A @ (radius * c / norm(c) - x)
        x += min(1, (b - A @ x) @ segment / (segment @ segment)) * (radius * c / norm(c) - x)
    answer = tajax.in_ellipsoid(A, b, radius, atol=1e-9, max_steps=7)
    np.testing.assert_allclose(answer.coefficients, x, rtol=1e-12)
    np.testing.assert_allclose(answer.point, A @ x, rtol=1e-12)
    assert (answer.steps, answer.inside, answer.outside) == (7, False, False)
    assert_true_of_ellipsoid(answer, A, b, radius, 1e-9)


def in_batch(cases, pivot="plain"):
    def one(A, b, radius, atol):
        return tajax.in_ellipsoid(A, b, radius, atol=atol, pivot=pivot, max_steps=2000)

    return batched(one, 216)(cases)


@pytest.mark.parametrize("kind", ["bcoo", "bcsr", "scipy"])
def test_each_column_of_b_is_its_own_question_for_a_complex_sparse_matrix(kind):
    A, b, least = solvable(np.complex128)
    columns = np.stack([b / 2, 2 * b, 0 * b, np.nan * b], axis=1)
    answer = on_host(tajax.in_ellipsoid(KINDS[kind](A), columns, least, atol=1e-8))
    assert answer.inside.tolist() == [True, False, True, False]
    assert answer.outside.tolist() == [False, True, False, False]
    assert answer.steps[2:].tolist() == [0, 0]
    for index in range(3):
        assert_true_of_ellipsoid(column(answer, index), A, columns[:, index], least, 1e-8)


def test_a_prepared_matrix_stands_for_its_matrix():
    A, b, least = solvable()
    prepared = tajax.prepare(A, method=tajax.Triangle())
    answer = tajax.in_ellipsoid(prepared, b, 1.2 * least, atol=1e-9)
    assert answer.inside
    assert_true_of_ellipsoid(answer, A, b, 1.2 * least, 1e-9)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("dtype", "pivot"), [(np.float32, "plain"), (np.complex64, "alternating")])
def test_no_claim_is_false_at_the_boundary(dtype, pivot):
    cases = []
    for seed in range(6):
        A, b, least = solvable(dtype, seed)
        for ulps in (-1e4, -300, -30, -3, 0, 3, 30, 1e4, 1e6):
            radius = least * (1 + ulps * eps(dtype))
            cases += [(A, b, radius, atol * eps(dtype)) for atol in (0, 8, 64, 1e4)]
    answers = in_batch(cases, pivot)
    for answer, case in zip(answers, cases, strict=True):
        assert_true_of_ellipsoid(answer, *case)
    assert any(answer.inside for answer in answers)
    assert any(answer.outside for answer in answers)


def test_a_long_sum_of_equal_terms_does_not_fake_a_verdict():
    A = np.full((1, 20_000), 0.1, np.float32)
    b = np.array([1000.0], np.float32)
    least = 1000 / norm(double(A))
    radii = np.float32(least * (1 + np.array([-1e-2, -1e-5, -1e-6, 1e-6, 1e-5, 1])))
    given = KINDS["bcoo"](A)
    for atol in (1e-3, 1e-2, 1.0):
        answers = [tajax.in_ellipsoid(given, b, radius, atol=atol) for radius in radii]
        for answer, radius in zip(answers, radii, strict=True):
            assert_true_of_ellipsoid(answer, A, b, float(radius), atol)
    assert answers[0].outside
    assert answers[-1].inside


@pytest.mark.parametrize(
    ("of_A", "of_b"), [(1e18, 1), (1e-18, 1), (1, 1e18), (1, 1e-18), (1e18, 1e-12), (1e-18, 1e18)]
)
def test_float32_works_at_any_scale(of_A, of_b):
    A, b, least = solvable(np.float32)
    A, b = A * np.float32(of_A), b * np.float32(of_b)
    for factor in (0.9, 1.2):
        radius, atol = factor * least * of_b / of_A, 1e-4 * of_b
        [answer] = in_batch([(A, b, radius, atol)])
        assert (answer.inside, answer.outside) == (factor > 1, factor < 1)
        assert answer.point.dtype == np.float32
        assert_true_of_ellipsoid(answer, A, b, radius, atol)


def test_a_vast_radius_does_not_overflow():
    A, b, _ = solvable(np.float32)
    [answer] = in_batch([(A, b, 1e30, 1e-4)])
    assert answer.inside
    assert_true_of_ellipsoid(answer, A, b, 1e30, 1e-4)


def test_an_ellipsoid_that_is_one_point_is_at_the_distance_of_b():
    A, b, _ = solvable()
    for answer in (
        tajax.in_ellipsoid(A, b, 0.0, atol=0.0),
        tajax.in_ellipsoid(0 * A, b, 1.0, atol=0.0),
    ):
        assert answer.outside
        np.testing.assert_allclose(answer.distance_bounds, norm(b), rtol=1e-13)
    assert tajax.in_ellipsoid(A, 0 * b, 0.0, atol=0.0).inside


def test_a_tolerance_below_rounding_ends_early_and_undecided():
    A, b, least = solvable()
    answer = tajax.in_ellipsoid(A, b, 2 * least, atol=0.0)
    assert (answer.inside, answer.outside) == (False, False)
    assert answer.steps < 1000
    assert answer.distance_bounds.upper < 1e-13


def test_bad_traced_input_is_undecided_at_once_and_spoils_no_neighbour():
    A, b, least = solvable(np.float32)
    poisoned = A.copy()
    poisoned[2, 1] = np.inf
    cases = [(A, b, 2 * least, 1e-4), (poisoned, b, 1.0, 1e-4), (np.nan * A, b, 1.0, 1e-4)]
    cases += [(A, b, radius, 1e-4) for radius in (-1.0, np.nan, np.inf)] + [(A, b, 1.0, -1.0)]
    good, *bad = in_batch(cases)
    assert good.inside
    for answer in bad:
        assert (answer.inside, answer.outside, answer.steps) == (False, False, 0)
        assert answer.distance_bounds == (0, np.inf)


def test_an_operator_takes_and_gives_pytrees():
    A = tajax.Operator(lambda x: {"sum": x[0] + x[1]}, (jnp.zeros(2), jnp.zeros(2)))
    answer = tajax.in_ellipsoid(A, {"sum": np.array([2.0, 4.0])}, 4.0, atol=1e-9)
    assert answer.inside
    np.testing.assert_allclose(answer.coefficients, [[1, 2], [1, 2]], atol=1e-9)
    np.testing.assert_allclose(answer.point["sum"], [2, 4], atol=1e-9)


def test_new_numbers_compile_nothing(caplog):
    A, b, _ = solvable()
    tajax.in_ellipsoid(A, b, 1.0, atol=1e-3)
    with jax.log_compiles():
        tajax.in_ellipsoid(2 * A, gaussian(np.random.default_rng(0), 6), 7, atol=0.5)
    assert not caplog.records


def test_a_verdict_may_steer_a_differentiated_function():
    A, b, least = solvable()

    def loss(b):
        return jnp.where(tajax.in_ellipsoid(A, b, 2 * least, atol=1e-6).inside, b @ b, 0)

    assert jax.eval_shape(jax.grad(loss), b).shape == b.shape


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"radius": -1.0}, ValueError, "radius is -1.0"),
        ({"radius": np.inf}, ValueError, "radius is inf"),
        ({"radius": [1.0, 2.0]}, ValueError, "radius has the shape .* jax.vmap"),
        ({"atol": np.nan}, ValueError, "atol is nan"),
        ({"atol": 1j}, TypeError, "atol is complex"),
        ({"atol": None}, TypeError, "atol is a NoneType"),
        ({"pivot": "best"}, ValueError, "pivot is 'best'"),
        ({"max_steps": 2.5}, ValueError, "max_steps is 2.5"),
        ({"max_steps": -1}, ValueError, "max_steps is -1"),
        ({"b": np.ones(3)}, ValueError, "b has 3 rows but A has 2"),
    ],
)
def test_misuse_names_the_argument(change, error, message):
    with pytest.raises(error, match=message):
        tajax.in_ellipsoid(**{"A": np.eye(2), "b": np.ones(2), "radius": 1, "atol": 0.1} | change)

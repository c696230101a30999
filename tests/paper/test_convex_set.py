"""`in_convex_set`, on sets whose distance has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tajax
from tests.paper.oracles import assert_true_answer, batched, norm
from tests.systems import double, eps, gaussian


def farthest_in_ball(radius, c):
    return c * (radius / jnp.linalg.norm(c)).astype(c.dtype)


def in_ball(radius, p, start):
    support = jax.tree_util.Partial(farthest_in_ball, np.array(radius))
    return tajax.in_convex_set(support, p, start, atol=1e-9)


# A point may have any shape.
P = gaussian(np.random.default_rng(0), (2, 2), np.complex128)


def test_no_claim_about_a_cube_is_false_in_float32():
    rng, ulp = np.random.default_rng(0), eps(np.float32)
    cases = []
    for height in (0.5, 0.99, 1 - ulp, 1, 1 + ulp, 1 + 100 * ulp, 1.01, 1.2):
        for atol in (0, 1e-6, 1e-4, 1e-2):
            cases += [(np.float32([height, *rng.uniform(-1, 1, 2)]), atol) for _ in range(3)]

    def in_cube(p, atol):
        return tajax.in_convex_set(jnp.sign, p, 0 * p, atol=atol, max_steps=5000)

    for answer, (p, atol) in zip(batched(in_cube, len(cases))(cases), cases, strict=True):
        nearest, point = np.clip(double(p), -1, 1), np.clip(double(answer.point), -1, 1)
        assert_true_answer(answer, p, atol, norm(p - nearest), lambda y: norm(y, 1), point)
        if atol >= 1e-4 and p[0] == 0.5:
            assert answer.inside
        if p[0] > 1.1:
            assert answer.outside


@pytest.mark.parametrize("factor", [0.5, 0.99, 1.01, 2.0])
def test_a_ball_of_complex_matrices_holds_what_is_short_enough(factor):
    radius = factor * norm(P)
    answer = in_ball(radius, P, radius * np.array([[0, 0.5j], [0, 0]]))
    assert (answer.inside, answer.outside) == (factor > 1, factor < 1)
    assert answer.coefficients is None
    distance, point = max(0, norm(P) - radius), double(answer.point)
    assert_true_answer(answer, P, 1e-9, distance, lambda y: radius * norm(y), point)


def test_the_arrays_of_a_support_function_are_traced(caplog):
    in_ball(1.0, P, 0 * P)
    with jax.log_compiles():
        in_ball(7.0, P, 0 * P)
    assert not caplog.records


def test_a_start_at_p_is_inside_without_a_step():
    answer = in_ball(10.0, P, P)
    assert (answer.inside, answer.steps) == (True, 0)


def test_a_support_function_that_returns_nan_decides_nothing():
    answer = in_ball(np.nan, P, 0 * P)
    assert (answer.inside, answer.outside, answer.steps) == (False, False, 0)
    np.testing.assert_allclose(answer.distance_bounds, [0, norm(P)])


@pytest.mark.parametrize(
    ("support", "start", "error", "message"),
    [
        (np.eye(2), np.zeros(2), TypeError, "support is a ndarray.*in_hull"),
        (jnp.sign, np.zeros(3), ValueError, r"start has the shape \(3,\)"),
        (jnp.max, np.zeros(2), ValueError, r"support\(c\) has the shape \(\)"),
    ],
)
def test_misuse_names_the_argument(support, start, error, message):
    with pytest.raises(error, match=message):
        tajax.in_convex_set(support, np.ones(2), start, atol=0.1)

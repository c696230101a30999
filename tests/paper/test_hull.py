"""`in_hull`, judged by SciPy's linear programming and NNLS."""

import numpy as np
import pytest
from hypothesis import given

import tajax
from tests.paper.oracles import assert_true_of_hull, batched, hull_holds, seeds
from tests.systems import eps, gaussian

POINTS = gaussian(np.random.default_rng(0), (20, 3))


@given(seed=seeds)
def test_the_verdict_is_that_of_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    points, p = gaussian(rng, (20, 3)), gaussian(rng, 3)
    answer = tajax.in_hull(points, p, atol=1e-6)
    holds = hull_holds(points, p)
    assert (answer.inside, answer.outside) == (holds, not holds)
    assert_true_of_hull(answer, points, p, 1e-6)


in_batch = batched(lambda points, p, atol: tajax.in_hull(points, p, atol=atol, max_steps=1000), 252)


def test_no_claim_is_false_on_a_face_or_a_vertex_in_complex64():
    rng = np.random.default_rng(0)
    cases = []
    for shift in (0, 0, 100):
        points = gaussian(rng, (4, 3), np.complex64) + shift
        for on_boundary in (points[0], points[:2].mean(axis=0), points[:3].mean(axis=0)):
            for ulps in (-1e5, -30, 0, 3, 30, 300, 1e5):
                p = on_boundary + ulps * eps(np.float32) * (on_boundary - points.mean(axis=0))
                cases += [(points, p, atol) for atol in (0, 1e-6, 1e-5, 1e-2)]
    answers = in_batch(cases)
    for answer, case in zip(answers, cases, strict=True):
        assert_true_of_hull(answer, *case)
    assert any(answer.inside for answer in answers)
    assert any(answer.outside for answer in answers)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_single_precision_works_at_any_scale(scale):
    square = np.complex64(np.outer([0, 1, 1j, 1 + 1j], [scale, 0, 0]))
    p, atol = np.complex64([(0.3 + 0.6j) * scale, 0, 0]), 1e-5 * scale
    inside, outside = in_batch([(square, p, atol), (square, 2 * p, atol)])
    assert inside.inside
    np.testing.assert_allclose(inside.coefficients @ square, p, rtol=0, atol=atol)
    assert outside.outside
    assert outside.distance_bounds.lower <= 2 * float(p[0].imag) - scale
    assert outside.distance_bounds.upper >= 2 * float(p[0].imag) - scale


def test_one_of_the_points_is_inside_without_a_step():
    answer = tajax.in_hull(POINTS.tolist(), POINTS[7], atol=1e-12)
    assert (answer.inside, answer.steps) == (True, 0)
    np.testing.assert_array_equal(answer.coefficients, np.eye(20)[7])


def test_nan_is_undecided_at_once():
    poisoned = np.vstack([POINTS[:-1], [0, np.nan, 0]])
    for points, p in ((POINTS, [np.nan, 0.0, 0.0]), (poisoned, POINTS[0])):
        answer = tajax.in_hull(points, p, atol=0.1)
        assert (answer.inside, answer.outside, answer.steps) == (False, False, 0)
        assert answer.distance_bounds == (0, np.inf)


@pytest.mark.parametrize(
    ("points", "p", "message"),
    [
        (np.ones(3), np.ones(3), r"points has the shape \(3,\)"),
        (np.ones((0, 2)), np.ones(2), "at least one row"),
        (POINTS, np.ones((5, 2)), r"p has the shape \(5, 2\).*jax.vmap"),
    ],
)
def test_misuse_names_the_argument(points, p, message):
    with pytest.raises(ValueError, match=message):
        tajax.in_hull(points, p, atol=0.1)

"""Each statement of the paper, under its own hypotheses, on random instances."""

import jax
import numpy as np
import pytest
from hypothesis import assume, given, strategies

import tajax
from tajax._methods.geometry import is_pivot, is_strict_pivot
from tests.paper.oracles import ellipsoid_distance, hull_distance, hull_holds, norm, on_host, seeds
from tests.systems import gaussian, system

ranks = strategies.integers(1, 4)
conditions = strategies.floats(1, 10)
short_radii = strategies.floats(0.05, 0.95)


def instance(seed, rank, condition, solvable=True):
    """A 6 × 4 matrix of norm 1, b, and the minimum-norm least-squares solution."""
    A, b = system(6, 4, rank=rank, condition=condition, solvable=solvable, seed=seed)
    return A, b, np.linalg.pinv(A, rcond=1e-10) @ b


def cloud(seed, inside):
    """Twenty points in space, and a p in their hull or beyond it."""
    rng = np.random.default_rng(seed)
    points, direction = gaussian(rng, (20, 3)), gaussian(rng, 3)
    p = rng.dirichlet(np.full(20, 0.3)) @ points
    if not inside:
        beyond = (points @ direction).max() - p @ direction + rng.uniform(0.2, 1)
        p = p + beyond * direction / (direction @ direction)
    assert hull_holds(points, p) == inside
    return points, p


@given(seed=seeds)
def test_distance_duality_inside_every_iterate_has_a_strict_pivot(seed):
    points, p = cloud(seed, inside=True)
    iterates = np.random.default_rng(seed + 1).dirichlet(np.full(20, 0.2), 50) @ points
    residuals, targets = p - iterates, np.broadcast_to(p, iterates.shape)
    pivots = points[np.argmax(residuals @ points.T, axis=1)]
    assert np.all(norm(iterates - pivots, axis=1) >= norm(p - pivots, axis=1))
    reach = np.sum(residuals * pivots, axis=1)
    assert is_pivot(reach, targets, residuals).all()
    assert is_strict_pivot(reach, targets, residuals).all()
    assert not tajax.in_hull(points, p, atol=0.0, max_steps=1000).outside


@given(seed=seeds)
def test_distance_duality_outside_there_is_a_witness_within_twice_the_distance(seed):
    points, p = cloud(seed, inside=False)
    answer = on_host(tajax.in_hull(points, p, atol=0.0))
    witness, distance = answer.coefficients @ points, hull_distance(points, p)
    assert answer.outside
    assert np.all(norm(points - witness, axis=1) < norm(points - p, axis=1))
    assert distance * (1 - 1e-12) <= norm(p - witness) <= 2 * distance


@given(
    seed=seeds, rank=ranks, condition=conditions, part=short_radii, solvable=strategies.booleans()
)
def test_the_bisector_of_a_witness_separates_and_the_distance_is_within_a_factor_of_2(
    seed, rank, condition, part, solvable
):
    A, b, x = instance(seed, rank, condition, solvable)
    radius = part * norm(x)
    answer = on_host(tajax.in_ellipsoid(A, b, radius, atol=0.0))
    normal, distance = b - answer.point, ellipsoid_distance(A, b, radius)
    assert answer.outside
    assert radius * norm(A.T @ normal) < normal @ (b + answer.point) / 2 < normal @ b
    assert distance * (1 - 1e-12) <= norm(normal) <= 2 * distance
    lower, upper = answer.distance_bounds
    assert lower <= distance <= upper <= 2 * lower


@given(seed=seeds, rank=ranks, condition=conditions, part=short_radii)
def test_a_failed_strict_pivot_separates_no_later_than_a_witness(seed, rank, condition, part):
    A, b, x = instance(seed, rank, condition)
    radius = part * norm(x)
    answer = on_host(tajax.in_ellipsoid(A, b, radius, atol=0.0, pivot="strict"))
    normal, offset = answer.hyperplane
    assert answer.outside
    assert radius * norm(A.T @ normal) <= offset < normal @ b
    assert answer.steps <= tajax.in_ellipsoid(A, b, radius, atol=0.0).steps


def test_a_failed_strict_pivot_does_not_bound_the_distance_within_a_factor_of_2():
    b = np.eye(6)[0]
    answer = tajax.in_ellipsoid(np.eye(6, 4), b, 0.99, atol=0.0, pivot="strict")
    assert answer.outside
    assert norm(b - answer.point) == pytest.approx(100 * (1 - 0.99))


@given(seed=seeds, rank=ranks, condition=conditions, part=short_radii)
def test_corollary_1_lies_between_the_radius_and_the_least_norm(seed, rank, condition, part):
    A, b, x = instance(seed, rank, condition)
    residual = b - np.asarray(tajax.in_ellipsoid(A, b, part * norm(x), atol=0.0).point)
    assert part * norm(x) < residual @ b / norm(A.T @ residual) <= norm(x) * (1 + 1e-12)


@given(seed=seeds, rank=ranks, condition=conditions, length=strategies.floats(0.01, 1e4))
def test_algorithm_2_from_a_small_radius_stays_within_twice_the_least_norm(
    seed, rank, condition, length
):
    A, b, x = instance(seed, rank, condition)
    b, method = b * (length / norm(x)), tajax.Triangle(initial_radius=0.005)
    run = on_host(tajax.trace(A, b, steps=400, method=method, atol=0.05 * norm(b)))
    assert run.residual[-1] <= 0.05 * norm(b)
    assert np.all(norm(run.x, axis=1) <= run.radius * (1 + 1e-12))
    assert run.radius.max() <= 2 * length
    # The stored b is solvable only to rounding, so a residual at that level can prove any bound.
    assert np.all(run.lower_bound[run.residual > 1e-12 * length] <= length)


@given(
    seed=seeds,
    rank=ranks,
    condition=conditions,
    solvable=strategies.booleans(),
    atol=strategies.floats(1e-6, 0.5),
)
def test_part_ii_a_large_radius_solves_the_system_or_its_normal_equations(
    seed, rank, condition, solvable, atol
):
    A, b, _ = instance(seed, rank, condition, solvable)
    radius = b @ b / atol
    x = np.asarray(tajax.in_ellipsoid(A, b, radius, atol=atol, pivot="strict").coefficients)
    assert norm(x) <= radius
    assert min(norm(b - A @ x), norm(A.T @ (b - A @ x))) <= atol


def part_iii(A, b, x, radius, atol):
    """Whether each of the three inequalities holds at the witness for this radius."""
    answer = on_host(tajax.in_ellipsoid(A, b, radius, atol=atol))
    assume(not answer.inside)
    assert answer.outside
    residual, least = b - A @ answer.coefficients, norm(b - A @ x)
    return [
        norm(A.T @ residual) <= atol,
        abs(residual @ b - residual @ residual) <= atol,
        4 * least**2 >= residual @ b - atol,
    ]


@given(
    seed=seeds,
    rank=ranks,
    condition=conditions,
    length=strategies.floats(0.3, 30),
    atol=strategies.floats(1e-5, 0.05),
)
def test_part_iii_holds_at_the_corrected_radius(seed, rank, condition, length, atol):
    A, b, x = instance(seed, rank, condition, solvable=False)
    b, x = b * (length / norm(b)), x * (length / norm(b))
    least_singular = np.linalg.svd(A, compute_uv=False)[rank - 1]
    radius = length / atol * max(length, 2 * max(1, length**2) / least_singular)
    assert all(part_iii(A, b, x, radius, atol))


def test_part_iii_fails_at_the_printed_radius_for_a_long_b():
    A, b, atol = np.eye(6, 4) * [1, 0.1, 1, 1], np.array([1.0, 14, 0, 0, 14, 0]), 1e-3
    radius = norm(b) / atol * max(norm(b), 2 / 0.1)
    answer = tajax.in_ellipsoid(A, b, radius, atol=atol)
    residual = b - np.asarray(answer.point)
    assert answer.outside
    assert abs(residual @ b - residual @ residual) > 10 * atol


# A step with a strict pivot adds at least 1/R² to 1/‖p − p'‖², and with any pivot 1/(4R²). That
# gives the constants which the paper's O(·) leaves out.


@given(seed=seeds, rank=ranks, condition=conditions, part=strategies.floats(0.02, 0.5))
def test_on_the_boundary_the_steps_are_at_most_R2_over_epsilon2(seed, rank, condition, part):
    A, b, x = instance(seed, rank, condition)
    farthest, atol = norm(x) + norm(b), part * norm(b)
    answer = tajax.in_ellipsoid(A, b, norm(x), atol=atol)
    assert answer.inside
    assert int(answer.steps) <= np.ceil((farthest / atol) ** 2)


@given(seed=seeds, atol=strategies.floats(0.02, 0.5))
def test_in_a_hull_the_steps_are_at_most_R2_over_epsilon2(seed, atol):
    points, p = cloud(seed, inside=True)
    answer = tajax.in_hull(points, p, atol=atol)
    assert answer.inside
    assert int(answer.steps) <= np.ceil((norm(points - p, axis=1).max() / atol) ** 2)


@given(seed=seeds, rank=ranks, condition=conditions, part=short_radii)
def test_outside_the_steps_are_at_most_4_R2_over_delta2(seed, rank, condition, part):
    A, b, x = instance(seed, rank, condition)
    radius = part * norm(x)
    answer = tajax.in_ellipsoid(A, b, radius, atol=0.0)
    assert answer.outside
    assert int(answer.steps) <= 4 * ((radius + norm(b)) / ellipsoid_distance(A, b, radius)) ** 2


def steps_for_digits(seed, condition, digits):
    A, b, x = instance(seed, 4, condition)
    radius = 3 * norm(x)
    # A ball of this radius about b lies in the ellipsoid, within the range of A.
    room, farthest = (radius - norm(x)) / condition, radius + norm(b)
    answers = [tajax.in_ellipsoid(A, b, radius, atol=norm(x) * 10.0**-d) for d in digits]
    inside, steps = jax.tree.map(
        lambda *parts: np.array(parts), *[(a.inside, a.steps) for a in answers]
    )
    assert inside.all()
    assert np.all(steps <= 2 * (farthest / room) ** 2 * digits * np.log(10))
    return steps


def test_well_inside_the_steps_grow_with_the_logarithm_of_the_tolerance():
    conditions, digits = np.linspace(3, 10, 25), np.array([4, 8, 12])
    steps = [steps_for_digits(*instance, digits) for instance in enumerate(conditions)]
    # The theorem bounds each run. That the rate is steady holds only on average.
    first, second = np.diff(np.sum(steps, axis=0))
    assert 0.8 * first <= second <= 1.25 * first


@given(seed=seeds, condition=strategies.floats(3, 10))
def test_doubling_a_tight_radius_saves_steps(seed, condition):
    A, b, x = instance(seed, 4, condition)
    tight, doubled = (tajax.in_ellipsoid(A, b, f * norm(x), atol=1e-8) for f in (1.01, 2.02))
    assert tight.inside
    assert doubled.inside
    assert doubled.steps < tight.steps

"""`trace` for every method, and the certificate's `distance_bound`."""

import functools

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy.sparse.linalg import lsqr

import tajax
from tests.paper.oracles import ellipsoid_distance, norm, on_host, seeds
from tests.systems import system

A, B = system(6, 4, condition=5.0, solvable=True)
LEAST_NORM = norm(np.linalg.pinv(A) @ B)
INITIAL_RADIUS = 0.005
METHODS = {
    "triangle": tajax.Triangle(initial_radius=INITIAL_RADIUS),
    "conjugate": tajax.ConjugateTriangle(),
    "rounded": tajax.RoundedTriangle(),
}


@functools.cache
def run_of(name):
    return on_host(tajax.trace(A, B, steps=400, method=METHODS[name], atol=1e-6))


@pytest.mark.parametrize("name", METHODS)
def test_each_entry_describes_its_iterate(name):
    run = run_of(name)
    residuals = B - run.x @ A.T
    lengths = norm(residuals, axis=1)
    np.testing.assert_allclose(run.residual, lengths, rtol=0, atol=1e-14)
    assert np.all(np.diff(lengths) <= 1e-14)
    assert np.all(norm(run.x, axis=1) <= run.radius * (1 + 1e-14))
    assert np.all(np.diff(run.radius) >= 0)
    assert run.lower_bound.max() <= LEAST_NORM

    clear = lengths > 1e-7
    reach = norm(residuals[clear] @ A, axis=1)
    corollary = (residuals[clear] @ B / reach).clip(0)
    np.testing.assert_allclose(run.lower_bound[clear], corollary, rtol=0, atol=1e-7)
    bisector = np.sum(residuals[clear] * (B - residuals[clear] / 2), axis=1)
    assert np.array_equal(run.witness[clear], run.radius[clear] * reach < bisector)


@pytest.mark.parametrize("name", METHODS)
def test_the_last_entry_repeats_once_the_solve_has_ended(name):
    run = run_of(name)
    assert run.status == tajax.Status.SOLVED
    assert 0 < run.steps < 400
    assert run.residual[run.steps - 1] <= 1e-6
    assert np.all(run.x[run.steps - 1 :] == run.x[-1])


def test_after_a_witness_the_iterate_stays_and_the_radius_follows_the_rule():
    run = run_of("triangle")
    assert run.initial_radius == INITIAL_RADIUS
    assert run.radius[0] == pytest.approx(B @ B / norm(A.T @ B))
    assert run.witness.any()
    for step in range(run.steps - 1):
        if run.witness[step]:
            grown = max(2 * run.radius[step], run.lower_bound[step])
            assert run.radius[step + 1] == pytest.approx(grown)
            assert np.array_equal(run.x[step + 1], run.x[step])
        else:
            assert run.radius[step + 1] == run.radius[step]
            assert run.residual[step + 1] < run.residual[step]


def test_the_conjugate_iterates_are_those_of_lsqr():
    expected = [lsqr(A, B, iter_lim=steps, atol=0, btol=0)[0] for steps in (1, 2, 3)]
    np.testing.assert_allclose(run_of("conjugate").x[:3], expected, rtol=1e-11)


def test_on_an_unsolvable_system_the_lower_bound_grows_vast():
    b = system(6, 4, condition=5.0)[1]
    run = on_host(tajax.trace(A, b, steps=400, method=METHODS["conjugate"]))
    assert run.status == tajax.Status.LEAST_SQUARES
    assert run.residual[-1] == pytest.approx(norm(b - A @ np.linalg.pinv(A) @ b))
    assert run.lower_bound[-1] > 1e12


@given(seed=seeds, rank=strategies.integers(1, 4), part=strategies.floats(0.01, 100))
def test_the_distance_bound_is_true_at_any_radius_and_tight_past_the_least_norm(seed, rank, part):
    A, b = system(6, 4, rank=rank, seed=seed)
    x = np.linalg.pinv(A, rcond=1e-10) @ b
    radius, residual = part * norm(x), b - A @ x
    certificate = tajax.Certificate(residual / norm(residual), np.array(0.0))
    bound, distance = certificate.distance_bound(A, b, radius), ellipsoid_distance(A, b, radius)
    assert 0 < bound <= distance
    if part >= 1:
        assert bound == pytest.approx(distance, rel=1e-9)


@given(seed=seeds)
def test_the_distance_bound_of_a_solvable_system_is_0_along_any_direction(seed):
    y = np.random.default_rng(seed).standard_normal(6)
    assert tajax.Certificate(y / norm(y), np.array(0.0)).distance_bound(A, B, LEAST_NORM) == 0

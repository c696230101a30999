"""Ridge, weights, radius and x0: values."""

import functools
import itertools

import jax
import numpy as np
import pytest
from sklearn.linear_model import Ridge

import tajax
from tajax import Status
from tests.oracles import minimiser
from tests.systems import KINDS, C, assert_accurate, double, eps, gaussian, relative_error, system

SHAPES = [(12, 7), (7, 12)]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_a_weighted_ridge_path_matches_scikit_learn_and_ends_at_the_minimum_norm_answer(m, n):
    A, b = system(m, n, rank=5)
    weights, ridges = np.linspace(0, 3, m), np.array([0, 1e-4, 0.1, 10, 1e12, 1e80])
    A_with_nan, b_with_nan = A.copy(), b.copy()
    A_with_nan[0], b_with_nan[0] = np.nan, np.inf
    path = jax.vmap(
        lambda ridge: tajax.solve(A_with_nan, b_with_nan, ridge=ridge, weights=weights)
    )(ridges)
    assert relative_error(path.x[0], minimiser(A, b, weights=weights)) < 1e-12
    for x, ridge in zip(path.x[1:], ridges[1:], strict=True):
        model = Ridge(alpha=ridge, fit_intercept=False).fit(A, b, sample_weight=weights)
        assert relative_error(x, model.coef_) < 1e-10
    residuals = np.sqrt(weights) * (b - np.asarray(path.x) @ A.T)
    np.testing.assert_allclose(path.residual_norm, np.linalg.norm(residuals, axis=1))
    assert np.all(path.status == Status.LEAST_SQUARES)
    certificate = jax.tree.map(lambda a: a[0], path.certificate)
    assert certificate.direction[0] == 0
    assert certificate.radius > 1e10
    assert certificate.verify(A_with_nan, b_with_nan)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("m", "n", "dtype", "kind"),
    [(12, 7, np.float32, "dense"), (7, 12, np.complex128, "dense"), (12, 7, np.float64, "scipy"),
     (7, 12, np.float64, "function")],
)  # fmt: skip
def test_the_answer_in_a_ball_is_the_true_minimiser(m, n, dtype, kind):
    rng = np.random.default_rng(0)
    A, b = system(m, n, rank=5, condition=30, dtype=dtype)
    operator, weights = KINDS[kind](A), rng.uniform(0.5, 2, m)
    exact = np.linalg.svd(double(A), full_matrices=False)
    clean = (exact.U[:, :5] * exact.S[:5]) @ exact.Vh[:5]
    for ridge in (0, 0.01):
        free = np.linalg.norm(minimiser(clean, b, ridge=ridge, weights=weights))
        for part in (1e-20, 1e-5, 0.1, 0.6, 0.999, 1.001, 3, np.inf):
            for x0 in (np.zeros(n, dtype), 100 * gaussian(rng, n, dtype)):
                options = {"ridge": ridge, "weights": weights, "radius": part * free, "x0": x0}
                solution = tajax.solve(operator, b, **options)
                expected = minimiser(clean, b, **options)
                allowed = 1e4 * eps(dtype)
                if kind != "dense" and part < 1:  # the manual's bound for steps with a small ridge
                    residual = weights * (b - A @ expected)
                    allowed += (
                        eps(dtype) * np.linalg.norm(residual) / np.linalg.norm(A.T @ residual)
                    )
                assert relative_error(solution.x, expected) < allowed, options
                assert solution.status == (Status.ON_BOUNDARY if part < 1 else Status.LEAST_SQUARES)
                if part < 1:
                    assert abs(np.linalg.norm(double(solution.x)) / (part * free) - 1) < C * eps(
                        dtype
                    )
    at_origin = tajax.solve(operator, b, **(options | {"radius": 0}))
    assert at_origin.status == Status.ON_BOUNDARY
    assert not np.any(at_origin.x)

    options["radius"], options["x0"] = 0.5 * free, np.zeros(n, dtype)
    cold = tajax.solve(operator, b, **options)
    if kind == "dense":  # the factor gives the multiplier, and one solve is left
        assert cold.steps <= 3
    else:
        assert 2 * tajax.solve(operator, b, **(options | {"x0": cold.x})).steps < cold.steps


def test_the_search_for_the_multiplier_ends_on_offset_features_and_at_loose_tolerances():
    rng, weights, x0 = np.random.default_rng(0), np.ones(12), np.zeros(7, np.float32)
    for offset, rtol in itertools.product((0, 5, 60), (0, 1e-5, 1e-3, 1e-2)):
        for part in (0.01, 0.1, 0.5, 0.9, 0.99) * 3:
            A, b = gaussian(rng, (12, 7), np.float32) + offset, gaussian(rng, 12, np.float32)
            radius = part * np.linalg.norm(minimiser(A, b))
            solution = tajax.solve(A, b, ridge=0, weights=weights, radius=radius, x0=x0, rtol=rtol)
            A, x = double(A), double(solution.x)
            residual, size = b - A @ x, np.linalg.norm(A, 2)
            pull, length = A.T @ residual, np.linalg.norm(x)
            multiplier = (
                max(0, pull @ x / length**2) if solution.status == Status.ON_BOUNDARY else 0
            )
            augmented = np.hypot(np.linalg.norm(residual), multiplier**0.5 * length)
            size = np.hypot(size, multiplier**0.5)
            rounding = C * eps(np.float32) * (np.linalg.norm(b) + size * length)
            assert np.linalg.norm(pull - multiplier * x) <= size * (rtol * augmented + rounding)
            assert length <= radius * (1 + C * eps(np.float32))


@pytest.mark.thorough
def test_each_right_hand_side_has_its_own_multiplier():
    A, b = system(12, 7, rank=5, k=3)
    b = b * [1e-3, 1, 1e3]
    solution = tajax.solve(A, b, radius=1.0)
    assert str(solution.status) == "[LEAST_SQUARES ON_BOUNDARY ON_BOUNDARY]"
    for x, column in zip(solution.x.T, b.T, strict=True):
        assert relative_error(x, minimiser(A, column, radius=1.0)) < 1e-12


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("m", "n"), [(120, 70), (70, 120)])
def test_x0_chooses_among_minimisers_and_a_good_one_saves_steps(m, n):
    rng = np.random.default_rng(0)
    A, b = system(m, n, rank=60, condition=3)
    solve = functools.partial(tajax.solve, A, b, method=tajax.ConjugateTriangle())
    for ridge in (0.0, 0.1):
        x0 = gaussian(rng, n)
        cold = solve(x0=x0, ridge=ridge)
        assert relative_error(cold.x, minimiser(A, b, x0=x0, ridge=ridge)) < 1e-13
        warm = solve(x0=cold.x + 1e-10 * gaussian(rng, n), ridge=ridge)
        assert relative_error(warm.x, cold.x) < 1e-9
        assert 5 * warm.steps < 3 * cold.steps


def test_an_absurd_x0_costs_no_accuracy():
    A, b = system(12, 7, dtype=np.float32)
    for size in (1e3, 1e10, 1e25):
        x0 = np.full(7, size, np.float32)
        assert_accurate(tajax.solve(A, b, x0=x0), A, b)
        assert not np.any(tajax.solve(A, 0 * b, x0=x0).x)

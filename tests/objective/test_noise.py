"""Fits of float32 features far from 0, against float64 fits of them before their rounding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tajax

M, N = 1000, 6


@jax.jit
def fitted(features, targets, weights, ridge):
    return tajax.nn.fit(features, targets, weights, ridge=ridge).coefficients


def single(array):
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def minimum_norm(features, targets, weights):
    A, b = (
        np.sqrt(weights)[:, None] * (part - np.average(part, axis=0, weights=weights))
        for part in (features, targets[:, None])
    )
    return np.linalg.lstsq(A, b[:, 0], rcond=1e-11)[0]


def sample(seed):
    rng = np.random.default_rng(seed)
    t, u, v = rng.uniform(size=(3, M))
    return t, u, v, t + 2 * u - v + 0.1 * rng.standard_normal(M)


def table(*columns):
    return np.column_stack([*columns, np.zeros((M, N - len(columns)))])


@pytest.mark.parametrize("method", [None, tajax.ConjugateTriangle()])
def test_a_column_and_the_same_plus_2000_share_their_coefficient(method):
    layer = tajax.nn.LeastSquares(0.0, method=method)
    for seed in range(12):
        t, u, _, _ = map(single, sample(seed))
        fit = layer.fit(np.column_stack([t, t + 2000]), t + 0.1 * u)
        assert_allclose(fit.coefficients, np.polyfit(t, t + 0.1 * u, 1)[0] / 2, atol=1e-3)


TABLES = {
    "a small offset": lambda t, u, v: table(t, t + 100, u, v),
    "equal errors": lambda t, u, v: table(*(t + offset for offset in range(1100, 1700, 100))),
    "several offsets": lambda t, u, v: table(t + 30, t + 2000, u - 1e3, t + u, v, 3 * v + 500),
    "a short column": lambda t, u, v: table(t, t + 2000, u / 1000, v),
    "a column that is all noise": lambda t, u, v: table(t, u, 1e7 + 0.6 * v**8, t + 2000),
}


@pytest.mark.parametrize("ridge", [0.0, 1e-12, 1e-9])
@pytest.mark.parametrize("name", TABLES)
def test_no_offset_makes_a_feature_with_or_without_weights_and_a_tiny_ridge(name, ridge):
    t, u, v, targets = sample(0)
    features = TABLES[name](t, u, v)
    known = np.where(features > 1e6, 0, features)
    for weights in (np.ones(M), np.where(u < 0.1, 0, v**2)):
        given = np.where(weights[:, None] > 0, features, np.nan)
        x = fitted(single(given), single(targets), single(weights), ridge)
        assert_allclose(x, minimum_norm(known, targets, weights), rtol=5e-3, atol=5e-3)


def test_a_timestamp_costs_the_other_features_nothing():
    t, u, v, _ = sample(1)
    # The timestamp is known to 64 s, and the next two columns differ by less than 10.
    features = single(table(1.7e9 + 4000 * t, 3000 * u, 3000 * u + 10 * v, 50 * v * t))
    features = features.astype(float)
    targets = (features - features[0]) @ [1, 2, 3, 40, 0, 0]
    x = fitted(single(features), single(targets), np.ones(M, np.float32), 0.0)
    assert_allclose(x, [1, 2, 3, 40, 0, 0], rtol=1e-3)


def test_two_heavy_rows_do_not_turn_what_the_others_show_into_noise():
    t, u, v, _ = sample(2)
    features, weights = single(table(t, u, v) + 1e4).astype(float), np.r_[1e6, 1e6, np.ones(M - 2)]
    targets = (features[:, :3] - 1e4) @ [1.0, 2.0, 3.0]
    x = fitted(single(features), single(targets), single(weights), 0.0)
    assert_allclose(x, [1, 2, 3, 0, 0, 0], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("ridge", [0.0, 1e-6])
def test_wide_complex_features_of_low_rank_keep_their_rank(ridge):
    rng = np.random.default_rng(0)
    left, right, targets = (
        rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
        for shape in [(12, 3), (3, 40), 12]
    )
    weights = np.r_[0, 0, rng.uniform(0.1, 2, 10)]
    expected = minimum_norm(left @ right, targets, weights)
    for offsets in (rng.uniform(0, 3000, 40) * (1 - 2j), 3000 * np.eye(40)[0]):
        x = fitted(single(left @ right + offsets), single(targets), single(weights), ridge)
        assert np.linalg.norm(np.asarray(x) - expected) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.thorough
def test_each_item_of_a_batch_has_the_gradient_of_its_fit_without_offsets():
    t, u, _, targets = sample(3)
    features = np.stack([table(t, t + offset, u) for offset in (0, 2000)])

    def total(features, scale):
        return tajax.nn.fit(scale * features, single(targets), ridge=0.0).coefficients.sum()

    run = jax.jit(jax.vmap(jax.value_and_grad(total, 1), (0, None)))
    values, slopes = run(single(features), np.float32(1))
    expected = minimum_norm(features[0], targets, np.ones(M)).sum()
    assert_allclose(values, expected, rtol=1e-3)
    assert_allclose(slopes, -expected, rtol=1e-2)  # x is inversely proportional to the scale


def test_float32_features_keep_their_noise_level_beside_float64_targets():
    t, u, v, targets = sample(4)
    features = table(single(t), single(t) + 2000.0 * np.ones(M), single(u), single(v))
    x = fitted(single(features), targets, np.ones(M), 0.0)
    assert_allclose(x, minimum_norm(features, targets, np.ones(M)), atol=1e-3)

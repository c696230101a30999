"""The layer against scikit-learn's Ridge, under JAX's transformations, and as a stored format."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, Ridge

import tajax
from tajax.nn import LeastSquares

# One set of shapes serves most tests, so that they share a compiled solve.
M, N, K, Q = 9, 4, 2, 3
rng = np.random.default_rng(0)
FEATURES, TARGETS = 3 + rng.standard_normal((M, N)), 5 + rng.standard_normal((M, K))
QUERY, WEIGHTS = 3 + rng.standard_normal((Q, N)), rng.uniform(0.5, 2, M)
MASK = np.arange(M) >= 3

# Written by release 0.1.0. Never write it again: every later release must open it.
STORED = Path(__file__).with_name("stored_layers.eqx")


def expected(ridge, features=FEATURES, targets=TARGETS, weights=WEIGHTS, query=QUERY):
    return Ridge(ridge).fit(features, targets, weights).predict(query)


def padded(array, filler=np.nan):
    return np.where(MASK[:, None], array, filler)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("learn_ridge", [True, False])
@pytest.mark.parametrize("ridge", [0.3, 1e6])
def test_the_fit_is_that_of_scikit_learn(ridge, learn_ridge, intercept):
    layer = LeastSquares(ridge, learn_ridge=learn_ridge, intercept=intercept)
    model = Ridge(ridge, fit_intercept=intercept).fit(FEATURES, TARGETS, WEIGHTS)
    fit = layer.fit(FEATURES, TARGETS, WEIGHTS)
    assert_allclose(fit.coefficients, model.coef_.T, rtol=1e-10)
    assert_allclose(fit.intercept, model.intercept_, rtol=1e-10)
    assert_allclose(layer(FEATURES, TARGETS, QUERY, WEIGHTS), model.predict(QUERY), rtol=1e-10)
    misfit = np.sqrt(WEIGHTS @ (model.predict(FEATURES) - TARGETS) ** 2)
    assert_allclose(fit.solution.residual_norm, misfit, rtol=1e-10)


@pytest.mark.thorough
def test_a_wide_fit_of_integer_targets_without_a_ridge_has_the_least_norm():
    features, targets = FEATURES.T, np.array([1, 0, 4, 2])
    model = LinearRegression().fit(features, targets)
    fit = LeastSquares(0).fit(features, targets)
    assert_allclose(fit.coefficients, model.coef_, rtol=1e-10)
    assert fit.intercept.shape == ()
    assert_allclose(fit(TARGETS.T), model.predict(TARGETS.T), rtol=1e-10)


def test_queries_may_have_any_leading_axes_and_another_dtype():
    fit = LeastSquares().fit(FEATURES, TARGETS, WEIGHTS)
    assert_allclose(fit(QUERY[0]), expected(1)[0], rtol=1e-10, strict=True)
    assert_allclose(fit(QUERY[:, None]), expected(1)[:, None], rtol=1e-10, strict=True)
    assert_allclose(fit([[1, 2, 3, 4]]), expected(1, query=[[1, 2, 3, 4]]), rtol=1e-10)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 1e300, 1e100])
def test_rows_of_weight_zero_are_left_out(filler):
    prediction = LeastSquares()(padded(FEATURES, filler), padded(TARGETS, filler), QUERY, MASK)
    assert_allclose(prediction, expected(1, FEATURES[MASK], TARGETS[MASK], None), rtol=1e-10)


@pytest.mark.thorough
def test_float32_centring_neither_invents_a_feature_nor_loses_one_far_from_zero():
    layer, weights = LeastSquares(0), WEIGHTS.astype(np.float32)
    targets = TARGETS[:, 0].astype(np.float32)
    constant = np.tile(np.float32([0.1, 1e4 / 3, -7.7e6, 0]), (M, 1))
    fit = layer.fit(constant, targets, weights)
    assert_array_equal(fit.coefficients, np.zeros(N, np.float32), strict=True)
    assert_allclose(fit.intercept, np.average(targets, weights=weights), rtol=1e-6)

    features = constant.copy()
    features[:, 0] = 1e6 + FEATURES[:, 0]
    exact = features[:, :1].astype(float)
    model = LinearRegression().fit(exact, targets.astype(float), weights.astype(float))
    fit = layer.fit(features, targets, weights)
    assert_allclose(fit.coefficients, [model.coef_[0], 0, 0, 0], rtol=1e-5)
    assert_allclose(fit(features), model.predict(exact), rtol=1e-6)


def test_an_empty_support_set_predicts_zero():
    prediction = LeastSquares(0)(np.zeros((0, N)), np.zeros(0), QUERY)
    assert_array_equal(prediction, np.zeros(Q), strict=True)


@eqx.filter_jit
@eqx.filter_value_and_grad
def loss_and_gradient(inputs):
    """Two episodes, the second with its rows reversed, by scan and with rematerialisation."""
    layer, *support, query = inputs

    @jax.checkpoint
    def add(total, episode):
        features, targets, weights = episode
        return total + jnp.sum(layer(features, targets, query, weights) ** 2), None

    return jax.lax.scan(add, 0.0, [jnp.stack([part, part[::-1]]) for part in support])[0]


def differentiate(features=FEATURES, targets=TARGETS, weights=WEIGHTS):
    layer = LeastSquares(0.3, learn_ridge=True)
    return loss_and_gradient((layer, *map(jnp.asarray, (features, targets, weights, QUERY))))


@pytest.mark.thorough
@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS * MASK], ids=["positive", "some zero"])
def test_gradients_through_scan_and_checkpoint_match_differences_of_scikit_learn(weights):
    def loss(log_ridge, *data):
        return 2 * np.sum(expected(np.exp(log_ridge), *data) ** 2)

    point = [np.log(0.3), FEATURES, TARGETS, weights, QUERY]
    value, gradient = differentiate(weights=weights)
    assert_allclose(value, loss(*point), rtol=1e-10)
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        # One-sided, of second order, since no weight may fall below 0.
        step = 1e-5 * np.random.default_rng(index).uniform(size=slope.shape)
        at = [loss(*point[:index], point[index] + t * step, *point[index + 1 :]) for t in range(3)]
        assert_allclose(np.sum(slope * step), 2 * at[1] - 1.5 * at[0] - 0.5 * at[2], rtol=1e-6)
    assert index == len(point) - 1


def test_nan_padding_changes_no_gradient_of_the_other_rows():
    clean = differentiate(weights=WEIGHTS * MASK)[1]
    gradient = differentiate(padded(FEATURES), padded(TARGETS), WEIGHTS * MASK)[1]
    assert_allclose(gradient[0].log_ridge, clean[0].log_ridge, rtol=1e-10)
    for index in (1, 2, 3):
        assert_allclose(gradient[index][MASK], clean[index][MASK], rtol=1e-9)
    assert_array_equal(gradient[1][~MASK], 0)
    assert np.isfinite(gradient[3]).all()


def test_all_weights_zero_give_zero_and_a_zero_gradient():
    value, gradient = differentiate(padded(FEATURES), padded(TARGETS), np.zeros(M))
    assert value == 0
    for leaf in jax.tree.leaves(gradient):
        assert_array_equal(leaf, 0)


@pytest.mark.thorough
def test_vmap_maps_over_layers_and_weights_and_a_failed_item_spoils_no_other():
    ridges, weights = np.array([0.1, 10.0, 1.0]), np.stack([WEIGHTS, WEIGHTS * MASK, -WEIGHTS])

    @eqx.filter_jit
    @eqx.filter_vmap
    def run(ridge, weights):
        layer = LeastSquares(ridge, learn_ridge=True, on_failure="nan")
        fit = layer.fit(FEATURES, TARGETS, weights)
        return fit, fit(QUERY)

    fits, predictions = run(ridges, weights)
    for item in (0, 1):
        model = Ridge(ridges[item]).fit(FEATURES, TARGETS, weights[item])
        assert_allclose(predictions[item], model.predict(QUERY), rtol=1e-10)
        assert_allclose(fits.intercept[item], model.intercept_, rtol=1e-10)
    assert np.isnan(predictions[2]).all()
    assert np.all(fits.solution.status[2] == tajax.Status.NONFINITE)
    with pytest.raises(ValueError, match="batch of fits"):
        fits(QUERY)


@pytest.mark.thorough
def test_the_solver_settings_reach_the_solve():
    method = tajax.ConjugateTriangle()
    settings = {"method": method, "max_steps": 1, "on_failure": "ignore", "intercept": False}
    fit = LeastSquares(0, **settings).fit(FEATURES, TARGETS[:, 0])
    # One conjugate step is one of steepest descent.
    direction = FEATURES.T @ TARGETS[:, 0]
    length = direction @ direction / np.sum((FEATURES @ direction) ** 2)
    assert_allclose(fit.coefficients, length * direction, rtol=1e-10)
    assert fit.solution.status == tajax.Status.MAX_STEPS
    assert LeastSquares(0, rtol=0.9, **settings).fit(FEATURES, TARGETS[:, 0]).solution.converged


def test_weight_decay_cannot_move_a_fixed_ridge():
    layers = LeastSquares(0.3), LeastSquares(0.3, learn_ridge=True)
    updates, _ = optax.add_decayed_weights(0.5).update(layers, optax.EmptyState(), layers)
    fixed, learnt = optax.apply_updates(layers, updates)
    assert fixed.ridge == 0.3
    assert_allclose(learnt.ridge, 0.3**2.5)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("update", [-1e4, 1e4])
def test_a_learnt_ridge_stays_positive_and_finite(update, dtype):
    layer = LeastSquares(learn_ridge=True, dtype=dtype)
    assert 0 < jax.tree.map(lambda leaf: leaf + update, layer).ridge < np.inf


def stored_layers(fixed, first, second):
    return (
        LeastSquares(first, learn_ridge=True, dtype=jnp.float32),
        LeastSquares(fixed),
        LeastSquares(second, learn_ridge=True, intercept=False, dtype=jnp.float64),
    )


def test_the_file_of_the_first_release_opens():
    first, fixed, second = eqx.tree_deserialise_leaves(STORED, stored_layers(2.0, 1.0, 1.0))
    assert_allclose([first.ridge, fixed.ridge, second.ridge], [0.25, 2, 8], rtol=1e-6)
    assert_allclose(first(FEATURES, TARGETS, QUERY, WEIGHTS), expected(0.25), rtol=1e-6)


def test_a_saved_layer_holds_the_logarithm_of_a_learnt_ridge_and_nothing_else(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "layers.eqx", stored_layers(2.0, 0.25, 8.0))
    for path in (tmp_path / "layers.eqx", STORED):
        with path.open("rb") as file:
            assert_allclose(np.load(file), np.log(np.float32(0.25)), strict=True)
            assert_allclose(np.load(file), np.log(8.0), strict=True)
            assert file.read() == b""


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LeastSquares(-1.0), "ridge is -1"),
        (lambda: LeastSquares(np.nan, learn_ridge=True), "ridge is nan"),
        (lambda: LeastSquares(0.0, learn_ridge=True), "Start it above 0"),
        (lambda: jax.jit(LeastSquares)(1.0), "learn_ridge=True"),
        (lambda: LeastSquares(learn_ridge=True, dtype=int), "floating-point dtype"),
        (lambda: LeastSquares(intercept="no"), "intercept is 'no'"),
        (lambda: LeastSquares(on_failure="skip"), "on_failure is 'skip'"),
        (lambda: LeastSquares(rtol=-1.0), "rtol is -1"),
        (lambda: LeastSquares(max_steps=1.5), "max_steps is 1.5"),
        (lambda: LeastSquares(method="qr").fit(FEATURES, TARGETS), "method is 'qr'"),
        (lambda: LeastSquares().fit(FEATURES[None], TARGETS), "support_features .* jax.vmap"),
        (lambda: LeastSquares().fit(FEATURES, TARGETS[1:]), "support_targets .* 9 rows"),
        (lambda: LeastSquares().fit(FEATURES, TARGETS, WEIGHTS[:1]), r"weights .* \(9,\)"),
        (lambda: LeastSquares().fit(FEATURES, TARGETS, -WEIGHTS), "weights holds -"),
        (lambda: LeastSquares()(FEATURES, TARGETS, QUERY[:, :1], WEIGHTS), "has 4 features"),
    ],
)
def test_misuse_is_an_error_that_names_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

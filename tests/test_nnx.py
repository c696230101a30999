"""The NNX layer and `nn.fit`, trained, saved and restored under the real Flax."""

import importlib
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx, serialization
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import tajax
from tajax.nnx import LeastSquares
from tests.test_nn import FEATURES, QUERY, TARGETS, WEIGHTS, expected

# Written by the first release with this layer. Never write it again: every later one must open it.
STORED = Path(__file__).with_name("stored_nnx_state.msgpack")

# Only a ridge of 5 makes these predictions, and training starts at 1.
GOAL = expected(5.0)
STEPS, OPTIMISER = 150, optax.adam(0.1, b1=0.5)


@pytest.fixture(autouse=True)
def promotion_that_optax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


def misfit(predictions):
    return jnp.sum((predictions - GOAL) ** 2)


def test_an_nnx_optimiser_finds_the_ridge_that_made_the_targets():
    class Model(nnx.Module):
        def __init__(self):
            self.head = LeastSquares(learn_ridge=True, method=tajax.RoundedTriangle())
            self.fixed = LeastSquares(0.3)

    @nnx.jit
    def step(model, optimiser):
        gradient = nnx.grad(lambda model: misfit(model.head(FEATURES, TARGETS, QUERY, WEIGHTS)))
        optimiser.update(model, gradient(model))

    model = Model()
    optimiser = nnx.Optimizer(model, OPTIMISER, wrt=nnx.Param)
    for _ in range(STEPS):
        step(model, optimiser)
    assert_allclose(model.head.ridge, 5, rtol=0.02)
    assert_allclose(model.fixed(FEATURES, TARGETS, QUERY, WEIGHTS), expected(0.3), rtol=1e-10)


@pytest.mark.thorough
def test_a_linen_module_learns_its_ridge_through_fit():
    class Head(linen.Module):
        @linen.compact
        def __call__(self, query):
            log_ridge = self.param("log_ridge", linen.initializers.zeros, (), jnp.float64)
            return tajax.nn.fit(FEATURES, TARGETS, WEIGHTS, ridge=jnp.exp(log_ridge))(query)

    @jax.jit
    def step(variables, state):
        gradient = jax.grad(lambda variables: misfit(Head().apply(variables, QUERY)))(variables)
        updates, state = OPTIMISER.update(gradient, state)
        return optax.apply_updates(variables, updates), state

    variables = start = Head().init(jax.random.key(0), QUERY)
    state = OPTIMISER.init(variables)
    for _ in range(STEPS):
        variables, state = step(variables, state)
    restored = serialization.from_bytes(start, serialization.to_bytes(variables))
    assert_allclose(np.exp(restored["params"]["log_ridge"]), 5, rtol=0.02)


def test_a_param_is_read_as_the_array_that_it_holds():
    features, targets, weights, ridge, query = (
        nnx.Param(jnp.asarray(part)) for part in (FEATURES, TARGETS, WEIGHTS, 0.3, QUERY)
    )
    assert_allclose(tajax.nn.fit(features, targets, weights, ridge=ridge)(query), expected(0.3))
    model = Ridge(0.3, fit_intercept=False).fit(FEATURES, TARGETS, WEIGHTS)
    assert_allclose(tajax.solve(features, targets, weights=weights, ridge=ridge).x, model.coef_.T)


def stored_layers(fixed, first, second):
    return nnx.Dict(
        first=LeastSquares(first, learn_ridge=True, dtype=jnp.float32),
        fixed=LeastSquares(fixed),
        second=LeastSquares(second, learn_ridge=True, intercept=False, dtype=jnp.float64),
    )


def saved(model):
    return serialization.msgpack_serialize(nnx.to_pure_dict(nnx.state(model)))


def test_the_stored_state_opens_and_holds_the_logarithm_of_a_learnt_ridge_and_nothing_else():
    for data in (STORED.read_bytes(), saved(stored_layers(2.0, 0.25, 8.0))):
        stored = serialization.msgpack_restore(data)
        assert jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), stored) == {
            "first": {"log_ridge": ((), np.float32)},
            "second": {"log_ridge": ((), np.float64)},
        }
        model = stored_layers(2.0, 1.0, 1.0)
        nnx.update(model, stored)
        ridges = [model.first.ridge, model.fixed.ridge, model.second.ridge]
        assert_allclose(ridges, [0.25, 2, 8], rtol=1e-6)
        assert_allclose(model.first(FEATURES, TARGETS, QUERY, WEIGHTS), expected(0.25), rtol=1e-6)


def test_without_flax_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "flax", None)
    monkeypatch.delitem(sys.modules, "tajax.nnx")
    with pytest.raises(ImportError, match="pip install flax"):
        importlib.import_module("tajax.nnx")


def test_an_operator_takes_a_param_for_an_array():
    double = tajax.Operator(lambda x: 2 * x, jnp.zeros(2))
    assert_allclose(tajax.solve(double, nnx.Param(jnp.array([2.0, 4.0]))).x, [1, 2])


def test_bounds_add_nothing_to_the_state():
    assert not jax.tree.leaves(nnx.state(LeastSquares(bounds=(0, np.ones(4)))))

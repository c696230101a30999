"""A network trains in float32 through a head whose matrix never has full rank."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tajax.nn import LeastSquares

STEPS, TASKS, SUPPORT, QUERIES, INPUTS, HIDDEN = 200, 4, 24, 8, 6, 4
OPTIMISER = optax.apply_if_finite(optax.adam(0.02), max_consecutive_errors=3)


class Model(eqx.Module):
    matrix: jax.Array
    head: LeastSquares

    def features(self, inputs):
        """Each unit twice, then each again as a ReLU that never fires."""
        hidden = jnp.tanh(inputs @ self.matrix)
        return jnp.hstack([hidden, hidden, jax.nn.relu(hidden - 2)])

    def loss(self, inputs, targets):
        features = self.features(inputs)
        prediction = self.head(features[:SUPPORT], targets[:SUPPORT], features[SUPPORT:])
        return jnp.mean((prediction - targets[SUPPORT:]) ** 2)


def batch(seed):
    """Tasks that each mix the same two features in their own way, so the best loss is 0."""
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((TASKS, SUPPORT + QUERIES, INPUTS), np.float32)
    mix = rng.standard_normal((TASKS, 1, 2), np.float32)
    return inputs, 1 + np.sum(mix * np.tanh(inputs[..., :2]), axis=-1)


@eqx.filter_jit
@eqx.debug.assert_max_traces(max_traces=2)  # one for each head
def step(model, state, inputs, targets):
    loss, gradient = eqx.filter_value_and_grad(
        lambda model: jax.vmap(model.loss)(inputs, targets).mean()
    )(model)
    with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power
        updates, state = OPTIMISER.update(gradient, state)
    return eqx.apply_updates(model, updates), state, loss


def start(head):
    matrix = 0.4 * np.random.default_rng(STEPS).standard_normal((INPUTS, HIDDEN), np.float32)
    model = Model(jnp.asarray(matrix), head)
    return model, OPTIMISER.init(model)


NO_RIDGE = LeastSquares(0.0)
LEARNT_RIDGE = LeastSquares(1.0, learn_ridge=True, on_failure="nan", dtype=jnp.float32)


@pytest.mark.thorough
@pytest.mark.parametrize("head", [NO_RIDGE, LEARNT_RIDGE], ids=["no ridge", "learnt ridge"])
def test_the_loss_falls_over_200_steps_with_one_compilation_and_no_nan(head, caplog):
    model, state, first = step(*start(head), *batch(0))
    losses = [first]
    with jax.log_compiles():
        for seed in range(1, STEPS):
            model, state, loss = step(model, state, *batch(seed))
            losses.append(loss)
    assert not [message for message in caplog.messages if "Compiling" in message]
    assert np.isfinite(losses).all()
    assert state.total_notfinite == 0
    assert np.mean(losses[-20:]) < 0.05 * np.mean(losses[:5])
    assert np.linalg.matrix_rank(model.features(batch(0)[0][0, :SUPPORT])) <= HIDDEN
    # The targets hold no noise, so a learnt ridge should shrink.
    assert model.head.ridge <= head.ridge / 2


def test_a_poisoned_batch_is_skipped_as_if_it_had_never_come():
    inputs, targets = batch(1)
    targets[2, 0] = np.nan
    model, state, _ = step(*start(LEARNT_RIDGE), *batch(0))
    skipped, skipped_state, loss = step(model, state, inputs, targets)
    assert np.isnan(loss)
    assert skipped_state.total_notfinite == 1
    assert eqx.tree_equal(skipped, model)
    resumed = step(skipped, skipped_state, *batch(2))[0]
    assert eqx.tree_equal(resumed, step(model, state, *batch(2))[0])
    assert not eqx.tree_equal(resumed, model)


def test_by_default_a_poisoned_batch_raises():
    inputs, targets = batch(1)
    targets[2, 0] = np.nan
    with pytest.raises(RuntimeError, match="NONFINITE"):
        jax.block_until_ready(step(*start(NO_RIDGE), inputs, targets))

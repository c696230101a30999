"""Whether conjugate steps would take longer than a factor, judged from a few of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Scalar, Scalars, epsilon, inner, probe, ratio, times
from tajax._operators.linear_map import LinearMap

# Hardly any solve takes fewer steps than this, and fewer do not show a rate.
FEWEST_STEPS = 8


class _Trial(NamedTuple):
    residual: Block
    search: Block
    image: Block
    """Of `search`. Unless it is carried, XLA computes it anew for each gather of a sparse Tᴴ."""
    square: Scalars
    least: Scalars
    """The least `square` so far."""
    steps: Scalar


def needs_more_steps(T: LinearMap, ridge: Scalar | None, steps: float) -> Bool[Array, ""]:
    """Whether a solve with T is expected to take more than this many steps.

    Conjugate gradients run on the normal equations of one random right-hand side, until they have
    half the digits, or until their mean rate is too slow to reach all of them in time.
    """
    if steps <= 2 * FEWEST_STEPS:
        return jnp.array(True)
    pull = T.rmatvec(probe(T.shape[0], T.dtype))
    first, eps = inner(pull, pull), epsilon(T.dtype)

    def is_slow(trial: _Trial) -> Bool[Array, ""]:
        on_time = first * eps ** (2 * trial.steps / steps)
        return (trial.steps >= FEWEST_STEPS) & (trial.least > on_time)[0]

    def is_open(trial: _Trial) -> Bool[Array, ""]:
        return (trial.least > eps * first)[0] & ~is_slow(trial)

    def step(old: _Trial) -> _Trial:
        curvature, bent = inner(old.image, old.image), T.rmatvec(old.image)
        if ridge is not None:
            curvature += ridge * inner(old.search, old.search)
            bent += times(ridge, old.search)
        residual = old.residual - times(ratio(old.square, curvature), bent)
        square = inner(residual, residual)
        search = residual + times(ratio(square, old.square), old.search)
        steps = old.steps + is_open(old).astype(old.steps.dtype)
        least = jnp.where(is_open(old), jnp.minimum(old.least, square), old.least)
        return _Trial(residual, search, T.matvec(search), square, least, steps)

    start = _Trial(pull, pull, T.matvec(pull), first, first, jnp.zeros((), first.dtype))
    return is_slow(lax.while_loop(lambda trial: any_in_batch(is_open(trial)), step, start))

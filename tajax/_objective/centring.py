"""Subtract a weighted mean, and leave no constant behind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from tajax._blocks.vectors import Scalar, epsilon, power_of_two, ratio
from tajax._objective.noise import Cleaned, remove_noise
from tajax._operators.linear_map import without_garbage


class Centred(NamedTuple):
    """Rows less their weighted mean, and that mean as a constant plus a small offset."""

    rows: Inexact[Array, "m *n"]
    centre: Inexact[Array, "*n"]
    offset: Inexact[Array, "*n"]


def shares_of(weights: Float[Array, " m"]) -> Float[Array, " m"]:
    """The weights with a sum of 1, or zeros if they are all 0."""
    scaled = weights / power_of_two(jnp.max(lax.stop_gradient(weights), initial=0))
    return ratio(scaled, scaled.sum())


def centre(rows: Inexact[Array, "m *n"], weights: Float[Array, " m"] | None) -> Centred:
    """Centre each column.

    Subtracting a rounded mean leaves a constant column of noise, which a fit with no ridge would
    take for a feature. So the first mean is taken from one of the rows, which makes it exact for a
    constant column, and a second mean removes its rounding from the others.
    """
    if not len(rows):
        return Centred(rows, rows.sum(axis=0), rows.sum(axis=0))
    shares, anchor = jnp.asarray(1 / len(rows), rows.dtype), rows[0]
    if weights is not None:
        shares = jnp.expand_dims(shares_of(weights), range(1, rows.ndim)).astype(rows.dtype)
        rows = without_garbage(rows, (weights == 0).reshape(shares.shape))
        anchor = jnp.where(jnp.any(weights > 0), rows[jnp.argmax(weights)], 0)

    def mean(values: Array) -> Array:
        return jnp.sum(shares * values, axis=0)

    constant = lax.stop_gradient(anchor + mean(rows - anchor[None]))
    offset = mean(rows - constant[None])
    return Centred((rows - constant[None]) - offset[None], constant, offset)


def centre_features(
    features: Inexact[Array, "m n"], weights: Float[Array, " m"] | None, ridge: Scalar, eps: float
) -> tuple[Centred, Cleaned | None]:
    """Centre them, and remove the noise that this ridge would not hide. They came with this eps."""
    A = centre(features, weights)
    if features.size == 0:
        return A, None
    weights = jnp.ones(len(features), ridge.dtype) if weights is None else weights
    ridge, eps = ratio(ridge, weights.sum()), max(eps, epsilon(features.dtype))
    cleaned = remove_noise(A.rows, A.centre, shares_of(weights), ridge, eps=eps)
    return A._replace(rows=cleaned.features), cleaned

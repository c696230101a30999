"""Allowances for rounding, so that a verdict still holds when it is checked in higher precision."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from tajax._blocks.products import LONGEST_RUN
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    entrywise,
    epsilon,
    probe,
    real_dtype,
    safe_norm,
)

# A product that is taken only once is allowed this many times `sum_error`.
_UNCHECKED = 4


def sum_error(terms: Array | int, dtype: DTypeLike) -> Array:
    """The rounding in a sum of products, relative to its largest partial sum.

    Errors of random sign grow as √terms. Added in order, terms of one sign give a standard
    deviation near √terms eps / 8, and the constant covers the worst case of a short sum.
    """
    return (4 + jnp.sqrt(jnp.asarray(terms).astype(real_dtype(dtype))) / 2) * epsilon(dtype)


def product_error(size: Scalars, terms: int) -> Scalars:
    """An allowance for the rounding of sums whose terms add up to `size` in magnitude.

    It costs no second product, as `checked_product` does, and so is more generous: the worst case
    for a short sum, and for a long one some sixteen standard deviations. No run is longer than
    `LONGEST_RUN`.
    """
    worst = (2 + terms / 2) * epsilon(size.dtype)
    relative = jnp.minimum(worst, _UNCHECKED * sum_error(min(terms, LONGEST_RUN), size.dtype))
    return relative * size + _flushed(max(terms, 1), size.dtype)


def _flushed(terms: Array | int, dtype: DTypeLike) -> Array:
    """XLA flushes any term below the least normal number to zero."""
    return jnp.asarray(terms).astype(real_dtype(dtype)) * jnp.finfo(dtype).tiny


def checked_product(
    product: Callable[[Block], Block],
    v: Block,
    size: Scalars | Scalar,
    measure: Callable[[Block], Scalars] = safe_norm,
) -> tuple[Block, Scalars]:
    """A linear function of v, and an allowance for the `measure` of its rounding error.

    `size` bounds the partial sums. Sums of equal terms round the same way again and again, which
    `sum_error` does not foresee. So the product is taken once more, with v split unevenly in two,
    and the disagreement is added.
    """
    part = entrywise(0.5 + probe(v.shape[-1], real_dtype(v.dtype))[0] / 4, v)
    value, first, second = jnp.split(product(jnp.concatenate([v, part, v - part])), 3)
    terms = jnp.count_nonzero(v, axis=-1)
    foreseen = sum_error(terms, v.dtype) * size + value.shape[-1] * _flushed(terms, v.dtype)
    return value, foreseen + 2 * measure(value - (first + second))

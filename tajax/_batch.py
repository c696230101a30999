"""Reductions that also reach across every enclosing `vmap`.

A `lax.cond` on a batched predicate runs both branches and copies whatever they close over, A
included, for each item. A predicate that is reduced over the batch keeps it a real branch.
"""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped


@custom_vmap
def _max(values: Array) -> Array:
    return jnp.max(values, initial=jnp.zeros((), values.dtype))


@_max.def_vmap
def _max_batched(_size: int, _batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _max(values), False


def max_in_batch(values: Array) -> Shaped[Array, ""]:
    """The largest of non-negative `values`, over all batch items."""
    return _max(lax.stop_gradient(values))


def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, in any batch item."""
    return _max(flags)

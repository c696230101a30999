"""Columns of b that cannot share a factor, since each has weights or ridges of its own."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool, Float, PyTree

from tajax._blocks.control import in_groups
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method
from tajax._operators.linear_map import LinearMap, UserMap

T = TypeVar("T")

# What XLA keeps for one column and its gradient, with a margin: copies of A's entries, of its
# factor, and of a vector.
_MATRICES, _SQUARES, _VECTORS = 6, 24, 32


def each_column(
    function: Callable[..., T],
    arrays: PyTree,
    A: LinearMap,
    method: Method | None,
    has_feature_ridge: bool,
) -> T:
    """`function(*arrays)` along the last axis of each array, in groups that fit the memory."""
    k = jax.tree.leaves(arrays)[0].shape[-1]
    memory = getattr(method, "memory_bytes", DEFAULT_MEMORY_BYTES)
    short = A.shape[1] if has_feature_ridge else min(A.shape)  # its rows make a wide A tall
    numbers = _MATRICES * A.cost + _SQUARES * short**2 + _VECTORS * sum(A.shape)
    most = max(memory // max(numbers * max(A.dtype.itemsize, 4), 1), 1)
    if is_symbolic_dim(k) or k <= most:
        return jax.vmap(function, -1, -1)(*arrays)
    # A gradient solves each group again, or it would keep the factors of all of them.
    rows = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), arrays)
    results = in_groups(jax.checkpoint(jax.vmap(function)), most, *rows)
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), results)


def masked_for_columns(
    A: UserMap, weights: Float[Array, "m k"]
) -> tuple[UserMap, Bool[Array, " k"]]:
    """One finite A for all the columns, and which of them give a weight to NaN or inf in it.

    To clear each column's masked rows for it alone would give each an A of its own.
    """
    values, pattern = eqx.partition(
        A.clear_rows(jnp.all(weights == 0, axis=1)), eqx.is_inexact_array
    )
    finite = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), values)
    marks = jax.tree.map(lambda part: (~jnp.isfinite(part)).astype(part.dtype), values)
    counts = eqx.combine(marks, pattern).matvec(jnp.ones((1, A.shape[1]), A.dtype))
    return eqx.combine(finite, pattern), jnp.any((counts.T != 0) & (weights != 0), axis=0)

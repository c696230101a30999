"""Control flow over many right-hand sides, and across every enclosing `vmap`.

A `lax.cond` on a batched predicate runs both branches and copies whatever they close over, A
included, for each item. A predicate that is reduced over the batch keeps it a real branch.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree, Shaped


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


def in_groups(function: Callable[..., PyTree], most: int | None, *blocks: PyTree) -> PyTree:
    """Apply `function` to at most `most` rows of every array at a time.

    The last group is filled with copies of the last row. Groups take every n-th row, so that rows
    that are sharded over devices stay where they are.
    """
    rows = len(jax.tree.leaves(blocks)[0])
    if most is None or most >= rows:
        return function(*blocks)
    groups = math.ceil(rows / most)
    size = math.ceil(rows / groups)

    def split(array: Array) -> Array:
        filler = jnp.repeat(array[-1:], groups * size - rows, axis=0)
        return (
            jnp.concatenate([array, filler]).reshape(size, groups, *array.shape[1:]).swapaxes(0, 1)
        )

    def join(array: Array) -> Array:
        return array.swapaxes(0, 1).reshape(size * groups, *array.shape[2:])[:rows]

    return jax.tree.map(join, lax.map(lambda group: function(*group), jax.tree.map(split, blocks)))

"""Control flow over many right-hand sides, and across every enclosing `vmap`.

A `lax.cond` on a batched predicate runs both branches and copies whatever they close over, A
included, for each item. A predicate that is reduced over the batch keeps it a real branch.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree, Shaped

from tajax._blocks.vectors import Block

T = TypeVar("T")


@custom_vmap
def _max(values: Array) -> Array:
    return lax.reduce(values, np.zeros((), values.dtype), lax.max, range(values.ndim))


@_max.def_vmap
def _max_batched(_size: int, _batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _max(values), False


def max_in_batch(values: Array) -> Shaped[Array, ""]:
    """The largest of `values` and 0, over all batch items."""
    return _max(lax.stop_gradient(values))


def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, in any batch item."""
    return _max(flags)


def each_row(function: Callable[..., T], *blocks: PyTree) -> T:
    """`jax.vmap(function)(*blocks)`, but a single row gets the plain, cheaper program."""
    if len(jax.tree.leaves(blocks)[0]) != 1:
        return jax.vmap(function)(*blocks)
    only = function(*jax.tree.map(lambda part: part[0], blocks))
    return jax.tree.map(lambda part: part[None], only)


def each_alone(function: Callable[..., T], *rows: PyTree) -> T:
    """`function` of each row as a block of its own, and so with a matrix of its own."""

    def one(*row: PyTree) -> T:
        return jax.tree.map(lambda part: part[0], function(*jax.tree.map(lambda a: a[None], row)))

    return each_row(one, *rows)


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


def unless_zero(linear: Callable[[Block], T], v: Block, source: Array | None = None) -> T:
    """`linear(v)`, with no work if v, or the `source` that it is a multiple of, is zero.

    If XLA can see that it is, as for an unused cotangent, none is compiled either.
    """

    def work() -> T:
        return linear(v)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work))
    return lax.cond(
        any_in_batch((v if source is None else source).astype(bool)), work, lambda: zeros
    )

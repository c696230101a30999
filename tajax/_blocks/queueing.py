"""Work that only some right-hand sides need, and that takes much memory for each."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from tajax._blocks.control import max_in_batch
from tajax._blocks.vectors import Flags, choose

State = TypeVar("State")


def update_rows(
    update: Callable[[PyTree, State], State],
    most: int,
    chosen: Flags,
    inputs: PyTree,
    state: State,
) -> State:
    """Apply `update(inputs, state)` to the chosen rows, at most `most` at a time.

    Only the chosen rows are paid for. The last group is filled with others, and what `update`
    makes of those is thrown away.
    """
    rows = len(chosen)
    size, count = min(most, rows), jnp.sum(chosen, dtype=jnp.int32)
    if size == 0:
        return state
    length = -(-rows // size) * size
    places = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, length)
    queue = jnp.full(length, rows, jnp.int32)
    queue = queue.at[places].set(jnp.arange(rows, dtype=jnp.int32), mode="drop")

    def next_group(group: Array, state: State) -> State:
        if size == rows:
            return choose(chosen, update(inputs, state), state)
        index = lax.dynamic_slice_in_dim(queue, group * size, size)
        given, old = jax.tree.map(lambda array: array.at[index].get(mode="clip"), (inputs, state))
        new = update(given, old)
        return jax.tree.map(lambda array, part: array.at[index].set(part, mode="drop"), state, new)

    groups = (max_in_batch(count) + size - 1) // size
    return lax.fori_loop(jnp.zeros_like(groups), groups, next_group, state)

"""Work that only some right-hand sides need, and that takes much memory for each."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Flags

State = TypeVar("State")


def where_rows(flags: Flags, if_true: State, if_false: State) -> State:
    """Row by row, the arrays of one pytree or of the other."""

    def select(one: Array, other: Array) -> Array:
        return jnp.where(jnp.expand_dims(flags, range(1, one.ndim)), one, other)

    return jax.tree.map(select, if_true, if_false)


def update_rows(
    update: Callable[[PyTree, State, Flags], State],
    most: int,
    chosen: Flags,
    inputs: PyTree,
    state: State,
) -> State:
    """Apply `update(inputs, state, wanted)` to the chosen rows, at most `most` at a time.

    Only the chosen rows are paid for. The last group is filled with others, which are not
    `wanted`, and what `update` makes of those is thrown away.
    """
    rows = len(chosen)

    def all_at_once(state: State, waiting: Flags) -> tuple[State, Flags]:
        return where_rows(waiting, update(inputs, state, waiting), state), waiting & False

    def next_group(state: State, waiting: Flags) -> tuple[State, Flags]:
        places = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, most)
        index = jnp.full(most, rows, jnp.int32)
        index = index.at[places].set(jnp.arange(rows, dtype=jnp.int32), mode="drop")
        given, old = jax.tree.map(lambda array: array.at[index].get(mode="clip"), (inputs, state))
        new = update(given, old, index < rows)
        state = jax.tree.map(lambda array, part: array.at[index].set(part, mode="drop"), state, new)
        return state, waiting & (places >= most)

    work = all_at_once if most >= rows else next_group
    return lax.while_loop(
        lambda s: any_in_batch(s[1]), lambda s: work(s[0], s[1]), (state, chosen)
    )[0]

"""What `vmap` does to a solve.

Right-hand sides that share a matrix join one block, so that they share its products, its factor
and its memory budget. Only a batch of matrices is mapped in the ordinary way, and the method is
told how many there are. A batch of ridges on one matrix joins one block too.

A batch whose size `jax.export` leaves open is mapped in the ordinary way too, and each of its items
has the whole budget.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, PyTree

T = TypeVar("T")

# (shared, columns, copies) -> (one result for each column, a result for the matrix or None)
Run: TypeAlias = Callable[[PyTree, PyTree, int], tuple[PyTree, PyTree]]


class _Level(NamedTuple):
    """One `vmap` over matrices: its size, and the axis of each shared array."""

    size: int
    axes: tuple[int | None, ...]


class Tracked(eqx.Module):
    """Rows among the columns, that tell whether a `vmap` has made them differ within one block."""

    rows: Array | None
    varied: bool = eqx.field(static=True, default=False)


def per_column(function: Callable[..., T], static: tuple, shared: PyTree, columns: PyTree) -> T:
    """`function(*static, shared, columns, copies)`, whose result has a row for each column.

    `copies` is how many matrices run side by side. Nothing here has a derivative.
    """
    return _call(function, static, True, *lax.stop_gradient((shared, columns)))[0]


def per_matrix(function: Callable[..., T], static: tuple, shared: PyTree, columns: PyTree) -> T:
    """The same, for a result that all the columns share."""
    return _call(function, static, False, *lax.stop_gradient((shared, columns)))[1]


@partial(jax.jit, static_argnums=(0, 1, 2))  # so that a gradient's solves share their traces
def _call(
    function: Callable, static: tuple, by_column: bool, shared: PyTree, columns: PyTree
) -> tuple[PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(shared)

    def run(leaves: tuple[Array, ...], columns: PyTree, copies: int) -> tuple[PyTree, PyTree]:
        result = function(*static, jax.tree.unflatten(structure, leaves), columns, copies)
        return (result, None) if by_column else (None, result)

    return _at_levels(run, ())(tuple(leaves), columns)


def _at_levels(run: Run, levels: tuple[_Level, ...]) -> Callable[..., tuple[PyTree, PyTree]]:
    def mapped(shared: tuple[Array, ...], columns: PyTree) -> tuple[PyTree, PyTree]:
        known = (level.size for level in levels if not is_symbolic_dim(level.size))
        return run(shared, columns, max(1, math.prod(known)))

    for level in levels:
        mapped = jax.vmap(mapped, in_axes=(level.axes, 0))

    @custom_vmap
    def call(shared: tuple[Array, ...], columns: PyTree) -> tuple[PyTree, PyTree]:
        return mapped(shared, columns)

    @call.def_vmap
    def rule(size: int, batched: list, shared: tuple[Array, ...], columns: PyTree) -> tuple:
        def with_batch(is_batched: bool, array: Array) -> Array:
            return array if is_batched else jnp.broadcast_to(array, (size, *array.shape))

        columns = jax.tree.map(with_batch, batched[1], columns)
        if not any(batched[0]) and not is_symbolic_dim(size):
            axis = len(levels)
            count = jax.tree.leaves(columns)[0].shape[axis + 1]
            columns = jax.tree.map(_noted, batched[1], columns, is_leaf=_is_tracked)
            results, common = call(shared, jax.tree.map(partial(_fold, axis), columns))
            results = jax.tree.map(partial(_unfold, axis, size, count), results)
            return (results, common), (_all(True, results), _all(False, common))

        level = _Level(size, tuple(0 if flag else None for flag in batched[0]))
        results, common = _at_levels(run, (*levels, level))(shared, columns)
        return (results, common), _all(True, (results, common))

    return call


def _is_tracked(node: object) -> bool:
    return isinstance(node, Tracked)


def _noted(batched: PyTree, node: PyTree) -> PyTree:
    return Tracked(node.rows, True) if _is_tracked(node) and batched.rows else node


def _fold(axis: int, array: Array) -> Array:
    """Merge the leading axis into the columns, which are axis `axis` of an item."""
    array = jnp.moveaxis(array, 0, axis)
    before, (size, count), after = (
        array.shape[:axis],
        array.shape[axis : axis + 2],
        array.shape[axis + 2 :],
    )
    return array.reshape(*before, size * count, *after)


def _unfold(axis: int, size: int, count: int, array: Array) -> Array:
    shape = (*array.shape[:axis], size, count, *array.shape[axis + 1 :])
    return jnp.moveaxis(array.reshape(shape), axis, 0)


def _all(flag: bool, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: flag, tree)

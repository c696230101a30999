"""Sums of scattered terms whose rounding does not grow with the length of a row.

A scatter adds in order, which loses thousands of eps over a million float32 terms. So the terms of
a long row are first added in short runs, those sums in runs again, and so on: a tree.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from tajax._blocks.vectors import probe

# Equal terms are the worst case, and this many of them, added in order, lose about 5 eps.
_RUN = 64


class SumTree(NamedTuple):
    """The way from a list of terms to the rows that they add to.

    A level says which input of the next level each of its own inputs adds to. The last one names
    rows. A term whose target is out of range is dropped.
    """

    levels: tuple[Int[Array | np.ndarray, " _"], ...]

    def add(
        self, total: Inexact[Array, "k m"], terms: Inexact[Array, "k terms"]
    ) -> Inexact[Array, "k m"]:
        """`total` with each term added to its row."""
        # Transposed, because a scatter is several times faster when its k numbers are adjacent.
        sums = terms.T
        for level, above in itertools.pairwise(self.levels):
            sums = _scatter(jnp.zeros((len(above), len(terms)), terms.dtype), level, sums)
        return _scatter(total.T, self.levels[-1], sums).T


def _scatter(total: Array, targets: Array | np.ndarray, terms: Array) -> Array:
    return total.at[targets].add(terms, mode="drop", wrap_negative_indices=False)


def places(lengths: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " terms"]:
    """The place of each term in its row, for rows of these lengths that lie end to end."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def known_tree(
    rows: Int[np.ndarray, " terms"],
    lengths: Int[np.ndarray, " _"],
    order: Int[np.ndarray, " kept"] | slice = slice(None),
) -> SumTree:
    """The tree for terms whose rows are known.

    `order` lists the terms that count, row by row, and `lengths` says how many each row has.
    """
    levels = []
    while lengths.max(initial=0) > _RUN:
        starts_run = places(lengths) % _RUN == 0
        owners = rows[order][starts_run]
        runs = np.full(len(rows), len(owners), np.int32)
        runs[order] = np.cumsum(starts_run, dtype=np.int32) - 1
        levels.append(runs)
        rows, lengths, order = owners, -(-lengths // _RUN), slice(None)
    return SumTree((*levels, rows))


@functools.partial(jax.jit, static_argnums=(1, 2))
def traced_tree(rows: Int[Array, " terms"], m: int, n: int) -> SumTree:
    """The tree for terms whose rows are traced, deep enough for a full row of an m × n matrix.

    Each row gets as many runs as it needs, and a hash of a term's position picks one of them.
    That keeps the runs near their mean length without a sort, which costs as much as 100 products.
    """
    levels = []
    longest = min(len(rows), n)
    while longest > _RUN:
        size = min(m, len(rows)) + len(rows) // _RUN
        counts = -(-_scatter(jnp.zeros(m, np.int32), rows, jnp.ones_like(rows)) // _RUN)
        first = (jnp.cumsum(counts, dtype=np.int32) - counts).at[rows].get(mode="clip")
        count = counts.at[rows].get(mode="clip")
        fraction = jnp.abs(probe(len(rows), np.float32)[0])
        choice = jnp.minimum((fraction * count.astype(np.float32)).astype(np.int32), count - 1)
        runs = jnp.where(rows < m, first + choice, size)
        levels.append(runs)
        rows = jnp.full(size, m, np.int32).at[runs].set(rows, mode="drop")
        longest = math.ceil(longest / _RUN)
    return SumTree((*levels, rows))

"""The layout of a sparse matrix that XLA multiplies fast: gathers of a fixed width.

The first few entries of every row form the head, a table with one slot for each. Whatever a row has
beyond those is cut into pieces, which form a second table, the tail. Rows and pieces that are too
short are padded with zeros. Only the sums of the pieces need a scatter, which is the slow part.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int, Shaped

from tajax._operators.sparse_sums import SumTree, known_tree, places

# Every slot is compiled on its own, and beyond this many a wider table runs no faster.
_WIDEST_HEAD = 12
_TAIL_WIDTHS = (1, 2, 4, 8)

# Times measured on a CPU, counted in gathered entries: to scatter one term, and to start a tail.
SCATTER_TIME = 5
_TAIL_TIME = 300

# The price of compiling a slot, in the same unit. It keeps the tables of a small matrix narrow.
_SLOT_TIME = 100


class Table(NamedTuple):
    """Rows of equal width. A slot holds an entry and its column."""

    entries: Shaped[Array | np.ndarray, "width height"]
    """Their positions in the stored list, until `fill` puts their values there."""
    columns: Int[Array | np.ndarray, "width height"]

    def fill(self, values: Inexact[Array, " entries"]) -> "Table":
        """The table of the matrix that has these stored values."""
        slots = values.at[self.entries].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return Table(slots, self.columns)

    def multiply(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k height"]:
        """The product, slot by slot, which XLA fuses. One gather and a sum is far slower."""
        total = jnp.zeros((len(x), self.entries.shape[1]), x.dtype)
        for values, columns in zip(self.entries, self.columns, strict=True):
            columns = columns.astype(np.int32)
            gathered = x.at[:, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            total += values[None] * gathered
        return total


class Layout(NamedTuple):
    """Where each stored entry goes. It is planned from the indices alone, and then filled."""

    head: Table
    tail: Table
    tail_sums: SumTree

    @property
    def time(self) -> int:
        """The time of one product, counted in gathered entries."""
        return int(_time(*self.head.entries.shape, *self.tail.entries.shape))

    def fill(self, values: Inexact[Array, " entries"]) -> "Layout":
        """The layout of the matrix that has these stored values."""
        return Layout(self.head.fill(values), self.tail.fill(values), self.tail_sums)

    def multiply(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        """A x, once it is filled."""
        # Without the barrier, XLA computes x anew for every slot that gathers from it.
        x = lax.optimization_barrier(x)
        total = self.head.multiply(x)
        if self.tail.entries.size:
            total = self.tail_sums.add(total, self.tail.multiply(x))
        return total


def plan_layout(
    columns: Int[np.ndarray, " entries"],
    lengths: Int[np.ndarray, " m"],
    order: Int[np.ndarray, " kept"],
) -> Layout:
    """The layout of rows of these lengths, where `order` lists their entries row by row."""
    head_width, tail_width = _choose_widths(lengths)
    padded_columns = np.append(columns, np.int32(0))
    if padded_columns.max() <= np.iinfo(np.uint16).max:
        padded_columns = padded_columns.astype(np.uint16)  # up to a fifth faster to gather by

    def table(starts: np.ndarray, counts: np.ndarray, width: int) -> Table:
        positions = np.empty((width, len(starts)), np.int32)
        for slot in range(width):
            taken = order.take(starts + slot, mode="clip")
            positions[slot] = np.where(counts > slot, taken, len(columns))
        return Table(positions, padded_columns.take(positions))

    starts = np.cumsum(lengths) - lengths
    long = np.flatnonzero(lengths > head_width)
    pieces = -(-(lengths[long] - head_width) // tail_width)
    owners = np.repeat(long, pieces).astype(np.int32)
    skipped = head_width + tail_width * places(pieces)
    return Layout(
        table(starts, lengths, head_width),
        table(starts[owners] + skipped, lengths[owners] - skipped, tail_width),
        known_tree(owners, pieces),
    )


def _choose_widths(lengths: Int[np.ndarray, " m"]) -> tuple[int, int]:
    """The widths of head and tail that take the least time, which also bounds the padding."""
    histogram = np.bincount(lengths)
    distinct = np.flatnonzero(histogram)
    head = np.tile(np.arange(_WIDEST_HEAD + 1), len(_TAIL_WIDTHS))
    tail = np.repeat(_TAIL_WIDTHS, _WIDEST_HEAD + 1)
    excess = np.maximum(distinct - head[:, None], 0)
    pieces = -(-excess // tail[:, None]) @ histogram[distinct]
    slots = head + tail * (pieces > 0)
    best = np.argmin(_time(head, len(lengths), tail, pieces) + _SLOT_TIME * slots)
    return int(head[best]), int(tail[best])


def _time(
    head_width: int | np.ndarray, m: int, tail_width: int | np.ndarray, pieces: int | np.ndarray
) -> int | np.ndarray:
    return (head_width + 1) * m + (tail_width + SCATTER_TIME) * pieces + _TAIL_TIME * (pieces > 0)

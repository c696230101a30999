"""A sparse matrix as a list of entries, and its Gram matrix from the pairs that share a row."""

import math
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from tajax._blocks.control import any_in_batch
from tajax._operators.sparse_sums import places

# Entries are paired this many at a time: enough to hide a loop's overhead, and few enough that the
# rows among them are of much the same length.
_CHUNK = 1024

# Measured on a CPU, in dense multiply-adds: to add one pair, and to sort one entry.
_PAIR_COST = 50
_SORT_COST = 2000

Indices = Int[Array | np.ndarray, " entries"]


class EntryList(eqx.Module):
    """Entries may repeat or be out of order; those out of range are padding."""

    values: Inexact[Array, " entries"]
    rows: Indices
    columns: Indices
    order: Int[Array | np.ndarray, " kept"] | None
    """`longest_first` for the tall one of A and Aᴴ, if the indices are known."""
    shape: tuple[int, int] = eqx.field(static=True)
    pairs: int = eqx.field(static=True)
    """About how many pairs of entries share a row of the tall one."""

    @property
    def gram_cost(self) -> int:
        """The time of `gram`, in dense multiply-adds."""
        return _PAIR_COST * self.pairs + _SORT_COST * len(self.rows) * (self.order is None)

    def adjoint(self) -> "EntryList":
        """The entries of Aᴴ."""
        values, (m, n) = self.values.conj(), self.shape
        return EntryList(values, self.columns, self.rows, self.order, (n, m), self.pairs)

    def times(self, factors: Float[Array, " m"] | Float[Array, ""]) -> "EntryList":
        """Each row times its own factor, or all of them times the same."""
        if factors.ndim:
            factors = factors.at[self.rows].get(mode="clip")
        return replace(self, values=factors.astype(self.values.dtype) * self.values)

    def gram(self) -> Inexact[Array, "s s"]:
        """TᴴT for this tall T, in memory that is proportional to the entries and s².

        Each entry meets itself, then its neighbour in the row, then the one after that, and so on.
        """
        # The barrier keeps XLA from gathering the entries of a constant A while it compiles.
        T, (p, s) = lax.optimization_barrier(self), self.shape
        order = _traced_order(T.rows, p) if T.order is None else T.order
        chunks = math.ceil(len(order) / _CHUNK)
        order = jnp.pad(order, (0, (chunks + 1) * _CHUNK - len(order)), constant_values=len(T.rows))
        rows, columns, values = (
            array.at[order].get(mode="fill", fill_value=filler)
            for array, filler in ((T.rows, p), (T.columns, s), (T.values, 0))
        )

        def add_pairs(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            total, start, gap = state
            (row, column, value), (next_row, next_column, next_value) = (
                [lax.dynamic_slice_in_dim(array, at, _CHUNK) for array in (rows, columns, values)]
                for at in (start, start + gap)
            )
            paired = (row == next_row) & (row < p)
            terms = jnp.where(paired, value.conj() * next_value, 0)
            terms = jnp.where(gap == 0, terms / 2, terms)
            total = total.at[column, next_column].add(terms, mode="drop")
            more = any_in_batch(paired) & (start + gap + _CHUNK < len(rows))
            return total, jnp.where(more, start, start + _CHUNK), jnp.where(more, gap + 1, 0)

        zero = jnp.zeros((), jnp.int32)
        start = jnp.zeros((s, s), values.dtype), zero, zero
        half = lax.while_loop(lambda state: state[1] < chunks * _CHUNK, add_pairs, start)[0]
        return half + half.conj().T


def longest_first(lengths: Int[np.ndarray, " m"], order: Int[np.ndarray, " kept"]) -> np.ndarray:
    """The positions of the entries, row by row and the longest rows first.

    `order` lists them row by row already, and `lengths` says how many each row has.
    """
    starts, rows = np.cumsum(lengths) - lengths, np.argsort(-lengths, kind="stable")
    return order[np.repeat(starts[rows], lengths[rows]) + places(lengths[rows])].astype(np.int32)


def _traced_order(rows: Array, m: int) -> Array:
    """`longest_first` for traced indices. Padding comes last."""
    lengths = jnp.zeros(m, jnp.int32).at[rows].add(1, mode="drop")
    keys = -lengths.at[rows].get(mode="fill", fill_value=0), rows
    return lax.sort((*keys, jnp.arange(len(rows), dtype=jnp.int32)), num_keys=2)[2]

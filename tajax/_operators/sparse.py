"""A matrix stored as a list of entries."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from tajax._blocks.vectors import Scalars, safe_norm
from tajax._operators.entry_list import EntryList, longest_first
from tajax._operators.linear_map import LinearMap, UserMap, without_garbage
from tajax._operators.sparse_layout import SCATTER_TIME, Layout, plan_layout
from tajax._operators.sparse_sums import SumTree, known_tree, traced_tree
from tajax._operators.wrappers import Wrapper

# A gathered entry takes about as long as this many multiply-adds of a dense product.
_GATHER_COST = 5

# Beyond this short side a Gram matrix takes gigabytes, and no pairs are planned for it.
_LONGEST_PAIRED = 8192


class _Direction(NamedTuple):
    """What the product with A, or with Aᴴ, needs to know of the indices."""

    sources: Int[Array | np.ndarray, " entries"]
    sums: SumTree
    layout: Layout | None  # None where the indices are traced

    @property
    def time(self) -> int:
        """The time of one product in a loop, counted in gathered entries."""
        if self.layout is not None:
            return self.layout.time
        return SCATTER_TIME * sum(level.size for level in self.sums.levels)

    def multiply(
        self, values: Inexact[Array, " entries"], v: Inexact[Array, "k _"], size: int
    ) -> Inexact[Array, "k size"]:
        """The general product. Padding is out of range on both sides, so no derivative sees it."""
        total = jnp.zeros((len(v), size), v.dtype)
        if v.size == 0 or size == 0 or values.size == 0:
            return total
        gathered = v.T.at[self.sources].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return self.sums.add(total, (values[:, None] * gathered).T)


class SparseMap(UserMap):
    """A sparse matrix. Entries may repeat or be out of order; those out of range are padding."""

    values: Inexact[Array, " entries"]
    forward: _Direction
    backward: _Direction
    pair_order: Int[Array | np.ndarray, " kept"] | None
    size: tuple[int, int] = eqx.field(static=True)
    pairs: int = eqx.field(static=True)
    """As for an `EntryList`, or 0 where there is none."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def cost(self) -> int:
        return _GATHER_COST * (self.forward.time + self.backward.time) // 2

    def matvec(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        return self.forward.multiply(self.values, x, self.size[0])

    def rmatvec(self, y: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
        return self.backward.multiply(self.values.conj(), y, self.size[1])

    def entry_list(self) -> EntryList | None:
        if not self.pairs:
            return None
        rows, columns = self.backward.sources, self.forward.sources
        return EntryList(self.values, rows, columns, self.pair_order, self.size, self.pairs)

    def arranged(self) -> LinearMap:
        if self.forward.layout is None or self.backward.layout is None:
            return self
        # The barrier keeps XLA from filling the tables of a constant A while it compiles.
        values, forward, backward = lax.optimization_barrier(
            (self.values, self.forward.layout, self.backward.layout)
        )
        return _ArrangedMap(self, forward.fill(values), backward.fill(values.conj()))

    def astype(self, dtype: np.dtype) -> "SparseMap":
        return replace(self, values=jnp.asarray(self.values).astype(dtype))

    def clear_rows(self, masked: Bool[Array, " m"]) -> "SparseMap":
        if masked.size == 0:
            return self
        masked = masked.at[self.backward.sources].get(mode="fill", fill_value=True)
        return replace(self, values=without_garbage(self.values, masked))

    def summand_size(self, y: Inexact[Array, "k m"]) -> Scalars:
        return safe_norm(self.backward.multiply(jnp.abs(self.values), jnp.abs(y), self.size[1]))


class _ArrangedMap(Wrapper):
    """A sparse matrix and its adjoint, each in its own layout."""

    forward: Layout
    backward: Layout

    def matvec(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        return self.forward.multiply(x)

    def rmatvec(self, y: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
        return self.backward.multiply(y)

    def entry_list(self) -> EntryList | None:
        return self.inner.entry_list()


def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> SparseMap:
    """The map with these entries. Where the indices are NumPy arrays, this plans the layout."""
    (m, n), count = shape, len(rows)
    if m == 0 or n == 0 or count == 0:
        forward = _Direction(columns, SumTree((rows,)), None)
        backward = _Direction(rows, SumTree((columns,)), None)
        return SparseMap(values, forward, backward, None, shape, 0)
    order, paired = None, min(shape) <= _LONGEST_PAIRED
    if isinstance(rows, np.ndarray):
        by_row, by_column = _by_row(rows, m), _by_row(columns, n)
        forward, backward = _plan(rows, columns, *by_row), _plan(columns, rows, *by_column)
        lengths, positions = by_row if m >= n else by_column
        pairs = int(np.sum(lengths**2))
        order = longest_first(lengths, positions) if paired else None
    else:
        forward = _Direction(columns, traced_tree(rows, m, n), None)
        backward = _Direction(rows, traced_tree(columns, n, m), None)
        pairs = max(count, count**2 // max(shape))
    # A power of two, so that patterns of much the same shape share their compiled programs.
    pairs = 2 ** round(math.log2(pairs)) if paired and pairs else 0
    return SparseMap(values, forward, backward, order, shape, pairs)


def _plan(rows: Any, columns: Any, lengths: np.ndarray, order: np.ndarray) -> _Direction:
    return _Direction(
        columns, known_tree(rows, lengths, order), plan_layout(columns, lengths, order)
    )


def _by_row(rows: Int[np.ndarray, " entries"], m: int) -> tuple[np.ndarray, np.ndarray]:
    """The length of each row, and the positions of the entries row by row, without the padding.

    SciPy's change of format is a counting sort, several times faster than `numpy.argsort`.
    """
    count = len(rows)
    one_a_column = np.ones(count, bool), rows, np.arange(count + 1, dtype=np.int32)
    grouped = scipy.sparse.csc_array(one_a_column, shape=(m + 1, count)).tocsr()
    return np.diff(grouped.indptr[:-1]).astype(np.int64), grouped.indices[: grouped.indptr[m]]

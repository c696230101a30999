"""A with further rows below it, which stand for a ridge on each feature or for constraints."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from tajax._blocks.products import contract
from tajax._blocks.vectors import Block, entrywise
from tajax._operators.dense import DenseMap
from tajax._operators.entry_list import EntryList
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Wrapper

# Beyond this many columns no factor fits the default memory, and zeros are not worth storing.
_WIDEST_DIAGONAL = 4096

Diagonal = Float[Array, " n"] | None


def extended(
    A: LinearMap, scales: Diagonal, diagonal: Diagonal, rows: Inexact[Array, "p n"]
) -> LinearMap:
    """A with its columns scaled, then the rows of a diagonal matrix if there is one, then these."""
    if not A.is_dense or (diagonal is not None and len(diagonal) > _WIDEST_DIAGONAL):
        return _Extended(A, scales, diagonal, rows)
    middle = [] if diagonal is None else [jnp.diag(diagonal).astype(A.dtype)]
    return DenseMap(jnp.concatenate([entrywise(scales, A.as_array()), *middle, rows]))


class _Extended(Wrapper):
    scales: Diagonal
    diagonal: Diagonal
    rows: Inexact[Array, "p n"]

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return m + n * (self.diagonal is not None) + len(self.rows), n

    @property
    def cost(self) -> int:
        return self.inner.cost + self.rows.size + self.shape[1]

    @property
    def is_dense(self) -> bool:
        return False

    def arranged(self) -> LinearMap:
        return _Extended(self.inner.arranged(), self.scales, self.diagonal, self.rows)

    def matvec(self, x: Block) -> Block:
        middle = [] if self.diagonal is None else [entrywise(self.diagonal, x)]
        parts = (
            self.inner.matvec(entrywise(self.scales, x)),
            *middle,
            contract(x, self.rows, axis=1),
        )
        return jnp.concatenate(parts, axis=1)

    def rmatvec(self, y: Block) -> Block:
        above, own, below = jnp.split(y, [self.inner.shape[0], self.shape[0] - len(self.rows)], 1)
        x = entrywise(self.scales, self.inner.rmatvec(above)) + DenseMap(self.rows).rmatvec(below)
        return x if self.diagonal is None else x + entrywise(self.diagonal, own)

    def entry_list(self) -> EntryList | None:
        listed, (m, n), total = self.inner.entry_list(), self.inner.shape, self.shape[0]
        if listed is None:
            return None
        p, values = len(self.rows), listed.values
        diagonal = jnp.arange(total - m - p, dtype=jnp.int32)
        below, along = jnp.indices((p, n), jnp.int32).reshape(2, -1)
        columns = jnp.concatenate([listed.columns, diagonal])
        if self.scales is not None:
            values = self.scales.at[listed.columns].get(mode="clip").astype(self.dtype) * values
        if self.diagonal is not None:
            values = jnp.append(values, self.diagonal.astype(self.dtype))
        rows = jnp.where(listed.rows < m, listed.rows, total), m + diagonal, total - p + below
        order = None
        if listed.order is not None and m >= n:  # it still goes row by row
            added = len(listed.rows) + jnp.arange(len(diagonal) + p * n, dtype=jnp.int32)
            order = jnp.concatenate([listed.order, added])
        values, columns = jnp.append(values, self.rows), jnp.append(columns, along)
        pairs = listed.pairs + n + p * n**2
        return EntryList(values, jnp.concatenate(rows), columns, order, self.shape, pairs)

"""A with further rows below it, which stand for a ridge on each feature or for constraints."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from tajax._blocks.products import contract
from tajax._blocks.vectors import Block, entrywise
from tajax._operators.dense import DenseMap
from tajax._operators.entry_list import EntryList
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Wrapper

# Beyond this many columns no factor fits the default memory, and I is not worth storing.
_WIDEST_IDENTITY = 4096


def extended(
    A: LinearMap, scales: Float[Array, " n"] | None, rows: Inexact[Array, "p n"], identity: bool
) -> LinearMap:
    """[A D; D; rows], where D has these scales. The rows of D are there only with `identity`."""
    n = A.shape[1]
    if not A.is_dense or (identity and n > _WIDEST_IDENTITY):
        return _Extended(A, scales, rows, identity)
    parts = A.as_array(), jnp.eye(n * identity, n, dtype=A.dtype)
    return DenseMap(jnp.concatenate([*(entrywise(scales, part) for part in parts), rows]))


class _Extended(Wrapper):
    scales: Float[Array, " n"] | None
    rows: Inexact[Array, "p n"]
    identity: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return m + n * self.identity + len(self.rows), n

    @property
    def cost(self) -> int:
        return self.inner.cost + self.rows.size + self.shape[1]

    @property
    def is_dense(self) -> bool:
        return False

    def arranged(self) -> LinearMap:
        return _Extended(self.inner.arranged(), self.scales, self.rows, self.identity)

    def matvec(self, x: Block) -> Block:
        scaled = entrywise(self.scales, x)
        parts = self.inner.matvec(scaled), *[scaled] * self.identity, contract(x, self.rows, axis=1)
        return jnp.concatenate(parts, axis=1)

    def rmatvec(self, y: Block) -> Block:
        above, own, below = jnp.split(y, [self.inner.shape[0], self.shape[0] - len(self.rows)], 1)
        x = self.inner.rmatvec(above) + (own if self.identity else 0)
        return entrywise(self.scales, x) + DenseMap(self.rows).rmatvec(below)

    def entry_list(self) -> EntryList | None:
        listed, (m, n), total = self.inner.entry_list(), self.inner.shape, self.shape[0]
        if listed is None:
            return None
        p, diagonal = len(self.rows), jnp.arange(n * self.identity, dtype=jnp.int32)
        below, along = jnp.indices((p, n), jnp.int32).reshape(2, -1)
        columns = jnp.concatenate([listed.columns, diagonal])
        values = jnp.concatenate([listed.values, jnp.ones(len(diagonal), self.dtype)])
        if self.scales is not None:
            values = self.scales.at[columns].get(mode="clip").astype(self.dtype) * values
        rows = jnp.where(listed.rows < m, listed.rows, total), m + diagonal, total - p + below
        order = None
        if listed.order is not None and m >= n:  # it still goes row by row
            added = len(listed.rows) + jnp.arange(len(diagonal) + p * n, dtype=jnp.int32)
            order = jnp.concatenate([listed.order, added])
        values, columns = jnp.append(values, self.rows), jnp.append(columns, along)
        pairs = listed.pairs + n + p * n**2
        return EntryList(values, jnp.concatenate(rows), columns, order, self.shape, pairs)

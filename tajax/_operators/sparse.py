"""A matrix stored as a list of entries."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array, Bool, Inexact, Int

from tajax._operators.base import UserMap, without_garbage
from tajax._vectors import Scalars, safe_norm

# A gathered entry takes about as long as this many multiply-adds of a dense product.
_GATHER_COST = 8


class SparseMap(UserMap):
    """A sparse matrix. Entries may repeat or be out of order; those out of range are padding."""

    values: Inexact[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    size: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def cost(self) -> int:
        return _GATHER_COST * self.values.size

    def matvec(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        return _product(self.values, self.rows, self.columns, self.size[0], x)

    def rmatvec(self, y: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
        return _product(self.values.conj(), self.columns, self.rows, self.size[1], y)

    def astype(self, dtype: np.dtype) -> "SparseMap":
        return self._with(jnp.asarray(self.values).astype(dtype))

    def clear_rows(self, masked: Bool[Array, " m"]) -> "SparseMap":
        masked = masked.at[self.rows].get(mode="fill", fill_value=True)
        return self._with(without_garbage(self.values, masked))

    def summand_size(self, y: Inexact[Array, "k m"]) -> Scalars:
        return safe_norm(self._with(jnp.abs(self.values)).rmatvec(jnp.abs(y)))

    def _with(self, values: Array) -> "SparseMap":
        return SparseMap(values, self.rows, self.columns, self.size)


def _product(values: Array, targets: Array, sources: Array, size: int, v: Array) -> Array:
    out = jnp.zeros((len(v), size), v.dtype)
    if v.size == 0 or size == 0:
        return out
    terms = values[None] * v.at[:, sources].get(mode="fill", fill_value=0)
    return out.at[:, targets].add(terms, mode="drop")


def is_sparse(A: Any) -> bool:
    """Whether A is a sparse matrix of JAX or of SciPy."""
    return isinstance(A, BCOO | BCSR) or scipy.sparse.issparse(A)


def sparse_map(A: Any) -> SparseMap:
    """The map of a 2-D sparse matrix."""
    if scipy.sparse.issparse(A):
        A = A.tocoo()
        return SparseMap(A.data, A.row, A.col, A.shape)
    if isinstance(A, BCSR):
        A = A.to_bcoo()
    return SparseMap(A.data, A.indices[:, 0], A.indices[:, 1], A.shape)

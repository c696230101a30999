"""From the sparse formats of JAX and SciPy to one list of entries."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from tajax._inputs.arrays import as_array, is_known
from tajax._inputs.underflow import check_no_underflow
from tajax._operators.sparse import SparseMap, from_entries

# Indices are int32, which gathers faster. The margin leaves room for the runs of a `SumTree`.
_LARGEST_SIZE = 2_000_000_000


class Triplets(NamedTuple):
    """The stored entries. Padding has the row m and the column n.

    The indices are NumPy arrays if they are known, and JAX arrays if they are traced.
    """

    values: Any
    rows: Any
    columns: Any


def read_entries(A: Any) -> Triplets:
    """The entries of a 2-D sparse matrix. They share no memory that its owner could change."""
    if scipy.sparse.issparse(A):
        return _padded(_scipy_entries(A), A.shape)
    entries = _padded(_bcsr_entries(A) if isinstance(A, BCSR) else _bcoo_entries(A), A.shape)
    return entries if jnp.issubdtype(A.dtype, jnp.inexact) else _merged(entries)


def _scipy_entries(A: Any) -> Triplets:
    A = A.tocoo(copy=False)
    if A.dtype.kind in "biu" and A.dtype.itemsize < 8 and not A.has_canonical_format:
        A = A.tocsr().tocoo()  # adds repeats in A's own dtype, as `_merged` does
    values = as_array(A.data, "A").copy()
    check_no_underflow(values, "A")
    return Triplets(values, A.row, A.col)


def _bcsr_entries(A: BCSR) -> Triplets:
    xp = _module_for(A.indices, A.indptr)
    columns = xp.asarray(A.indices)
    # Entries after the end of the last row come out in row m, as padding.
    positions = xp.arange(len(columns), dtype=np.int32)
    rows = xp.searchsorted(xp.asarray(A.indptr).astype(np.int32), positions, side="right") - 1
    return Triplets(A.data, rows, columns)


def _bcoo_entries(A: BCOO) -> Triplets:
    _check_size(A.shape, math.prod(_grid(A)))
    values, (rows, columns) = bcoo_coordinates(A)
    return Triplets(values, rows, columns)


def bcoo_coordinates(A: BCOO) -> tuple[jax.Array, list[Any]]:
    """The values as a vector, and their indices along each axis, batch and dense axes included.

    `BCOO.update_layout` would count along those in the dtype of the indices, and wrap around.
    """
    xp, grid = _module_for(A.indices), _grid(A)
    stored = xp.asarray(A.indices)
    if A.n_sparse == A.ndim:
        return A.data, list(stored.T)
    counted = xp.indices(grid, np.int32, sparse=True)
    listed = (stored[..., axis][(..., *[None] * A.n_dense)] for axis in range(A.n_sparse))
    indices = (*counted[: A.n_batch], *listed, *counted[A.n_batch + 1 :])
    values = jnp.broadcast_to(A.data, grid).ravel()
    return values, [xp.broadcast_to(index, grid).ravel() for index in indices]


def _grid(A: BCOO) -> tuple[int, ...]:
    """The shape of the values. They, and the indices, may be stored once for a whole batch axis."""
    return *A.shape[: A.n_batch], A.nse, *A.shape[A.n_batch + A.n_sparse :]


def _padded(entries: Triplets, shape: tuple[int, int]) -> Triplets:
    """The same entries with int32 indices, and those out of range marked as padding."""
    (values, rows, columns), (m, n) = entries, shape
    _check_size(shape, len(values))
    xp = _module_for(rows, columns)
    if xp is np and _all_in_range(rows, m) and _all_in_range(columns, n):
        return Triplets(values, rows.astype(np.int32), columns.astype(np.int32))
    rows, columns = _in_range(rows, m, xp), _in_range(columns, n, xp)
    padding = (rows == m) | (columns == n)
    return Triplets(values, xp.where(padding, m, rows), xp.where(padding, n, columns))


def _merged(entries: Triplets) -> Triplets:
    """Add repeats in their own dtype, as a dense matrix would: True and True make True, not 2."""
    if len(entries.values) == 0:
        return entries
    xp = _module_for(entries.rows, entries.columns)
    order = xp.lexsort((entries.columns, entries.rows))
    rows, columns = entries.rows[order], entries.columns[order]
    is_new = xp.append(True, (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]))
    if xp is np and is_new.all():
        return entries
    run = xp.cumsum(is_new, dtype=np.int32)
    first = xp.searchsorted(run, run)
    values = jnp.asarray(entries.values)
    totals = jnp.zeros_like(values).at[first]
    add = totals.max if values.dtype == bool else totals.add
    return Triplets(add(values[order]), rows, columns)


def _check_size(shape: tuple[int, ...], count: int) -> None:
    if max(*shape, count) > _LARGEST_SIZE:
        raise ValueError(
            f"A has the shape {shape} and {count} entries, but a sparse A may have at most "
            f"{_LARGEST_SIZE} rows, columns and entries. Wrap its product in tajax.Operator."
        )


def _module_for(*indices: Any) -> ModuleType:
    """NumPy if the host can read these arrays, and otherwise `jax.numpy`."""
    return np if all(map(is_known, indices)) else jnp


def _all_in_range(indices: np.ndarray, size: int) -> bool:
    return indices.size == 0 or 0 <= int(indices.min()) <= int(indices.max()) < size


def _in_range(indices: Any, size: int, xp: ModuleType) -> Any:
    """Indices as int32, with `size` for those out of range. Negative ones count from the end."""
    if indices.dtype.itemsize < 4:
        indices = indices.astype(np.int32)
    if indices.dtype.kind == "i":
        indices = xp.where(indices < 0, indices + size, indices)
    return xp.where((indices >= 0) & (indices < size), indices, size).astype(np.int32)


def is_sparse(A: Any) -> bool:
    """Whether A is a sparse matrix of JAX or of SciPy."""
    return isinstance(A, BCOO | BCSR) or scipy.sparse.issparse(A)


def sparse_map(A: Any) -> SparseMap:
    """The map of a 2-D sparse matrix."""
    return from_entries(*read_entries(A), (int(A.shape[0]), int(A.shape[1])))

"""From the sparse formats of JAX and SciPy to one list of entries."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from tajax._inputs.arrays import as_array
from tajax._operators.sparse import SparseMap, from_entries

# Indices are int32, which gathers faster. The margin leaves room for the runs of a `SumTree`.
_LARGEST_SIZE = 2_000_000_000


class Triplets(NamedTuple):
    """The stored entries in their stored order. Padding has the row m and the column n.

    The indices are NumPy arrays if they are known, and JAX arrays if they are traced.
    """

    values: Any
    rows: Any
    columns: Any


def read_entries(A: Any) -> Triplets:
    """The entries of a 2-D sparse matrix. They share no memory that its owner could change."""
    values: np.ndarray | jax.Array
    if scipy.sparse.issparse(A):
        A = A.tocoo(copy=False)
        values, rows, columns = as_array(A.data, "A").copy(), A.row, A.col
        xp: ModuleType = np
    elif isinstance(A, BCSR):
        xp = _module_for(A.indices, A.indptr)
        values, columns = A.data, xp.asarray(A.indices)
        # Triplets after the end of the last row come out in row m, as padding.
        positions = xp.arange(len(columns), dtype=np.int32)
        rows = xp.searchsorted(xp.asarray(A.indptr).astype(np.int32), positions, side="right") - 1
    else:
        A = _flattened(A)
        xp = _module_for(A.indices)
        values, (rows, columns) = A.data, xp.asarray(A.indices).T
    if max(*A.shape, len(values)) > _LARGEST_SIZE:
        raise ValueError(
            f"A has the shape {A.shape} and {len(values)} entries, but a sparse A may have at most "
            f"{_LARGEST_SIZE} rows, columns and entries. Wrap its product in tajax.Operator."
        )
    m, n = A.shape
    if xp is np and _all_in_range(rows, m) and _all_in_range(columns, n):
        return Triplets(values, rows.astype(np.int32), columns.astype(np.int32))
    rows, columns = _in_range(rows, m, xp), _in_range(columns, n, xp)
    padding = (rows == m) | (columns == n)
    return Triplets(values, xp.where(padding, m, rows), xp.where(padding, n, columns))


def _flattened(A: BCOO) -> BCOO:
    """A with a row and a column index for each entry, where it has batch or dense dimensions."""
    if A.n_sparse == 2:
        return A
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        return A.update_layout(n_batch=0, n_dense=0)


def _module_for(*indices: Any) -> ModuleType:
    """NumPy if the host can read these arrays, and otherwise `jax.numpy`."""
    hidden = (
        isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True)
        for array in indices
    )
    return jnp if any(hidden) else np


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

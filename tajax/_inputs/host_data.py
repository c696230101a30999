"""Checks on host data that need several of a solve's arguments at once."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from tajax._blocks.vectors import epsilon, working_dtype
from tajax._inputs.arrays import is_known
from tajax._inputs.tables import check_no_nan, is_table
from tajax._inputs.underflow import check_no_underflow

_TINY_IN_FLOAT32 = np.finfo(np.float32).tiny


def check_host_data(
    given: dict[str, Any], A: Any, b: Any, weights: Any, ridge: Any, on_failure: str
) -> None:
    """Refuse NaN in a table, and weights or a ridge that would be 0 in the dtype of the solve.

    `given` has A and b by name, as the user passed them. The other arguments have been read, and
    `A` is a map or an array.
    """
    for place, (name, value) in enumerate(given.items()):
        # Only where the NaN would raise an error in any case, and this one can name its column.
        if is_table(value) and on_failure == "raise" and is_known(weights):
            known = None if weights is None else np.asarray(weights)
            is_shared = known is not None and known.ndim == 2 and place == 0
            check_no_nan(value, name, np.any(known, axis=1) if is_shared else known)  # type: ignore[arg-type]
    least = ridge.min(where=ridge > 0, initial=1) if isinstance(ridge, np.ndarray) else 1
    if isinstance(weights, np.ndarray) or least < _TINY_IN_FLOAT32:
        dtype = working_dtype(A.dtype, *(leaf.dtype for leaf in jax.tree.leaves(b)))
        check_no_underflow(weights, "weights", dtype=dtype)
        if least < np.finfo(dtype).tiny:
            _check_negligible(float(least), A, weights, dtype)


def _check_negligible(ridge: float, A: Any, weights: Any, dtype: np.dtype) -> None:
    entries = [leaf for leaf in jax.tree.leaves(A) if eqx.is_inexact_array(leaf)]
    weights = jax.tree.leaves(weights)
    if not all(map(is_known, entries + weights)):
        return
    size = _largest(entries) * (_largest(weights) ** 0.5 if weights else 1)
    if 0 < epsilon(dtype) * size < ridge**0.5:
        raise ValueError(
            f"ridge is {ridge}, which is 0 in {np.finfo(dtype).dtype} but matters beside data of "
            f"size {size:.1e}. Rescale the data, or compute in float64."
        )


def _largest(arrays: list[Any]) -> float:
    sizes = (np.abs(np.asarray(array)) for array in arrays)
    return max((float(size.max(where=np.isfinite(size), initial=0)) for size in sizes), default=0)

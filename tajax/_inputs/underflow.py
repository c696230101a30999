"""Data that a cast to the dtype of the solve would turn into zeros.

A number that is too large becomes inf, and fails the solve. One that is too small becomes 0, and
leaves no trace: the solve would be right about another problem. So it is caught before the cast.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from tajax._blocks.sizes import is_flushed, underflow_mark


def check_no_underflow(
    values: Any, name: str, *, by_column: bool = False, dtype: DTypeLike | None = None
) -> None:
    """Refuse values whose flush to 0 would matter beside the largest. A kernel's tail does not.

    The bar is eps² of the largest, since a weight acts by its root, and a short column of A counts
    as much as a long one. With `by_column`, each column is a right-hand side, and the bar is eps.
    """
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fc" or values.size == 0:
        return
    if dtype is None:
        dtype = jax.dtypes.canonicalize_dtype(float)
    info = np.finfo(np.dtype(dtype))
    if np.finfo(values.dtype).bits <= info.bits:
        return
    bar, tiny, most = float(info.eps) ** (1 if by_column else 2), float(info.tiny), float(info.max)
    values = values.reshape(len(values), -1) if by_column and values.ndim else values[..., None]
    first = np.abs(values[(0,) * (values.ndim - 1)])
    if ((tiny <= bar * first) & (first <= most)).all():  # spares ordinary data a pass
        return
    sizes = np.abs(values).reshape(-1, values.shape[-1])
    largest = np.max(sizes, axis=0, where=sizes <= most, initial=0)
    lost = sizes[(sizes < tiny) & (sizes > bar * largest)]
    if lost.size:
        raise ValueError(
            f"{name} holds a number of size {np.format_float_scientific(lost.max(), 2, trim='-')}, "
            f"which is 0 in {info.dtype}. Rescale the data"
            + (", or compute in float64 with jax_enable_x64." if info.bits < 64 else ".")
        )


def before_cast(values: Array, dtype: DTypeLike, *, in_matrix: bool) -> Array:
    """The values, with NaN for those that matter and that a cast to `dtype` would make 0.

    XLA's casts between 32 and 64 bits do that in both directions, to what is not normal in 32.
    """
    if not jnp.issubdtype(values.dtype, jnp.inexact) or values.dtype == jnp.float16:
        return values
    if (jnp.finfo(values.dtype).bits == 64) == (jnp.finfo(dtype).bits == 64):
        return values
    mark = underflow_mark(np.float32, in_matrix=in_matrix)
    axis = 0 if values.ndim == 2 and not in_matrix else None

    def spoil(_: Any, values: Array) -> Array:
        has_large = jnp.any(jnp.abs(values) > mark, axis, keepdims=True)
        return jnp.where(is_flushed(values, np.float32) & ~has_large, jnp.nan, values)

    # As a solve with the identity, this stays linear to JAX, which can then transpose x in b.
    return lax.custom_linear_solve(lambda v: v, jnp.asarray(values), spoil, lambda _, v: v)

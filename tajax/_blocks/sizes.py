"""The size of data, measured so that it also tells whether the data can be used.

XLA computes as if every number below the normal range were 0. That leaves no trace: a solve would
be right about another problem. Only the bits of such a number show it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

# Any factor near 1 with all its digits, so that no data has the size of the mark by design.
_ODD = 1.0471975511965976


def underflow_mark(dtype: DTypeLike, *, in_matrix: bool) -> float:
    """The size under which data may not hold numbers that count as 0.

    Beside anything larger they are rounding errors. In a matrix they have to be smaller by eps
    again, since a short column counts as much as a long one, and a weight acts by its root.
    """
    info = jnp.finfo(dtype)
    return _ODD * float(info.tiny) / float(info.eps) ** (2 if in_matrix else 1)


def marked_sizes(
    values: Inexact[Array, "*shape"], factors: Float[Array, "..."] | None, mark: float
) -> Float[Array, "*shape"]:
    """|factors × values|, but inf for NaN, and `mark` for what counts as 0 and is not.

    The largest of these is the mark just where an underflow matters, so one pass finds both.
    """
    values = lax.stop_gradient(values)
    sizes, lost = jnp.abs(values), is_flushed(values)
    if factors is not None:
        lost = (factors > 0) & (lost | ((sizes > 0) & (factors * sizes == 0)))
        sizes = factors * sizes
    return jnp.where(jnp.isnan(sizes), jnp.inf, jnp.where(lost, jnp.maximum(sizes, mark), sizes))


def underflows(values: Inexact[Array, "m *k"], *, in_matrix: bool) -> Bool[Array, "..."]:
    """Whether an underflow matters to a matrix, or else to each column. It broadcasts to both."""
    mark, axis = underflow_mark(values.dtype, in_matrix=in_matrix), None if in_matrix else 0
    return jnp.max(marked_sizes(values, None, mark), axis, initial=0, keepdims=True) == mark


def is_flushed(values: Array, dtype: DTypeLike | None = None) -> Bool[Array, "..."]:
    """Which values are not 0, but count as 0 in their own dtype or in `dtype`."""
    if jnp.iscomplexobj(values):
        return is_flushed(values.real, dtype) | is_flushed(values.imag, dtype)
    if not jnp.issubdtype(values.dtype, jnp.floating) or values.dtype.itemsize < 2:
        return jnp.zeros(values.shape, bool)
    tiny = max(smallest_normal(values.dtype), 0 if dtype is None else smallest_normal(dtype))
    unsigned = np.dtype(f"uint{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(values, unsigned) << 1
    return (magnitude > 0) & (magnitude < np.array(tiny, values.dtype).view(unsigned) << 1)


def smallest_normal(dtype: DTypeLike) -> float:
    """The least positive number that XLA computes with. It widens the short formats first."""
    return min(float(jnp.finfo(dtype).tiny), float(np.finfo(np.float32).tiny))

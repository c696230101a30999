"""The size of data, measured so that it also tells whether the data can be used.

XLA computes as if every number below the normal range were 0. That leaves no trace: a solve would
be right about another problem. Only the bits of such a number show it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, UInt

from tajax._blocks.reductions import in_one_pass

# Any factor near 1 with all its digits, so that no data has the size of the mark by design.
_ODD = 1.0471975511965976


def underflow_mark(dtype: DTypeLike, *, in_matrix: bool) -> float:
    """The size under which data may not hold numbers that count as 0.

    Beside anything larger they are rounding errors. In a matrix they have to be smaller by eps
    again, since a short column counts as much as a long one, and a weight acts by its root.
    """
    info = jnp.finfo(dtype)
    return _ODD * float(info.tiny) / float(info.eps) ** (2 if in_matrix else 1)


def marked_size(
    values: Inexact[Array, "*k size"], factors: Float[Array, "..."] | None, *, in_matrix: bool
) -> Float[Array, "..."]:
    """The largest of |factors × values|, in a whole matrix or else in each row.

    It is inf where there is a NaN, and the `underflow_mark` just where an underflow matters.
    """
    values, mark = lax.stop_gradient(values), underflow_mark(values.dtype, in_matrix=in_matrix)
    sizes, lost = lax.abs(values), is_flushed(values)
    if factors is not None:
        lost = (factors > 0) & (lost | ((sizes > 0) & (factors * sizes == 0)))
        sizes = factors * sizes
    bits = magnitude_bits(sizes)  # XLA compares these faster than floats, and skips no NaN
    bits, lost = in_one_pass(maxima=[bits, lost.astype(bits.dtype)], whole=in_matrix)
    least, most = np.array([mark, np.inf], sizes.dtype).view(bits.dtype)
    return lax.bitcast_convert_type(lax.clamp(lost * least, bits, most), sizes.dtype)


def extremes(matrix: Inexact[Array, "m n"]) -> Float[Array, "m 2"]:
    """Each row's largest magnitude and its least but for 0, among real and imaginary parts."""
    parts = jnp.hstack([matrix.real, matrix.imag]) if jnp.iscomplexobj(matrix) else matrix
    bits = magnitude_bits(lax.stop_gradient(parts))
    most, least = in_one_pass(maxima=[bits, -bits])  # negation reverses all unsigned bits but 0
    return lax.bitcast_convert_type(jnp.stack([most, -least], axis=1), parts.dtype)


def underflows(values: Inexact[Array, "m *k"], *, in_matrix: bool) -> Bool[Array, "..."]:
    """Whether an underflow matters to a matrix, or else to each column."""
    size = marked_size(values if in_matrix else values.T, None, in_matrix=in_matrix)
    return size == underflow_mark(values.dtype, in_matrix=in_matrix)


def magnitude_bits(values: Float[Array, "*shape"]) -> UInt[Array, "*shape"]:
    """They sort as the magnitudes do, with NaN last."""
    unsigned = np.dtype(f"uint{8 * values.dtype.itemsize}")
    all_but_sign = unsigned.type(np.iinfo(unsigned).max >> 1)
    return lax.bitwise_and(lax.bitcast_convert_type(values, unsigned), all_but_sign)


def is_flushed(values: Array, dtype: DTypeLike | None = None) -> Bool[Array, "..."]:
    """Which values are not 0, but count as 0 in their own dtype or in `dtype`."""
    if jnp.iscomplexobj(values):
        return is_flushed(values.real, dtype) | is_flushed(values.imag, dtype)
    if not jnp.issubdtype(values.dtype, jnp.floating) or values.dtype.itemsize < 2:
        return jnp.zeros(values.shape, bool)
    tiny = max(smallest_normal(values.dtype), 0 if dtype is None else smallest_normal(dtype))
    bits = magnitude_bits(values)
    return (bits > 0) & (bits < np.array(tiny, values.dtype).view(bits.dtype))


def smallest_normal(dtype: DTypeLike) -> float:
    """The least positive number that XLA computes with. It widens the short formats first."""
    return min(float(jnp.finfo(dtype).tiny), float(np.finfo(np.float32).tiny))

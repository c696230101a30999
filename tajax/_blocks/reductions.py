"""Several reductions in one kernel, since each kernel takes XLA about 10 ms to compile.

XLA turns a plain sum or maximum into a tree of three or four kernels, but leaves a reduction of
several arrays whole. That adds in order, so it is for sizes that need only a few digits.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from tajax._blocks.meshes import mesh_size

# A longer sum of floats loses too many digits in order, and runs faster as a tree.
_LONGEST = 2**14


def in_one_pass(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = (), *, whole: bool = False
) -> list[Array]:
    """The sums and then the maxima of two or more real arrays of one shape, with no derivative.

    They are over the last axis, or else over the `whole` of each array. A maximum is at least 0.
    """
    arrays = lax.stop_gradient([*sums, *maxima])
    length = arrays[0].size if whole else arrays[0].shape[-1]
    is_long = length > _LONGEST and any(array.dtype.kind == "f" for array in arrays)
    if is_long or mesh_size(arrays[0]) > 1:
        axis = None if whole else -1
        totals = [jnp.sum(array, axis, array.dtype) for array in arrays[: len(sums)]]
        return totals + [jnp.max(array, axis, initial=0) for array in arrays[len(sums) :]]
    joins = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def join(ones: list[Array], others: list[Array]) -> list[Array]:
        return [f(*pair) for f, *pair in zip(joins, ones, others, strict=True)]

    arrays = [lax.reshape(array, [length]) for array in arrays] if whole else arrays
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(arrays, zeros, join, [arrays[0].ndim - 1])

"""A user's function on x that is near the inverse of AᴴWA + ridge I."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from tajax._blocks.control import each_row
from tajax._blocks.vectors import Block, inner, power_of_two, probe
from tajax._operators.frames import Frame
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Scaled


class Preconditioner(LinearMap):
    """M. It is Hermitian, so its function is only ever called, and never transposed."""

    function: Callable[[PyTree], PyTree]
    frame: Frame = eqx.field(static=True)
    size: int = eqx.field(static=True)
    row_dtype: np.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def dtype(self) -> np.dtype:
        return self.row_dtype

    @property
    def cost(self) -> int:
        return self.size  # the least that it can be

    def matvec(self, x: Block) -> Block:
        def on_row(row: Array) -> Array:
            image = self.function(self.frame.from_rows(row[None]))
            return self.frame.to_rows(image, "preconditioner(x)")[0]

        return each_row(on_row, x)

    def rmatvec(self, y: Block) -> Block:
        return self.matvec(y)

    def balanced(self) -> tuple[LinearMap, Bool[Array, ""]]:
        """A constant multiple of M whose size is near 1, and whether xᴴMx > 0 on a test vector.

        The steps are the same for every multiple, so M need not follow the scaling of A.
        """
        M, x = lax.stop_gradient(self), probe(self.size, self.dtype)
        mean = inner(x / max(self.size, 1), M.matvec(x))[0]
        positive = ((mean > 0) & jnp.isfinite(mean)) | (self.size == 0)
        return Scaled(M, 1 / power_of_two(jnp.sqrt(mean))), positive

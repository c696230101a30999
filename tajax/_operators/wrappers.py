"""Maps made from other maps. Scaling, weights and a ridge all reach the solver as one of these."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.meshes import mesh_size
from tajax._blocks.vectors import Block, Scalar, Scalars, entrywise, times
from tajax._operators.entry_list import EntryList
from tajax._operators.linear_map import LinearMap


class Wrapper(LinearMap):
    """A map that takes its shape, dtype and cost from another."""

    inner: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def cost(self) -> int:
        return self.inner.cost

    @property
    def is_dense(self) -> bool:
        return self.inner.is_dense


class Adjoint(Wrapper):
    """Aᴴ."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[1], self.inner.shape[0]

    def matvec(self, x: Block) -> Block:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Block) -> Block:
        return self.inner.matvec(y)

    def entries(self) -> Inexact[Array, "m n"] | None:
        entries = self.inner.entries()
        return None if entries is None else entries.conj().T

    def entry_list(self) -> EntryList | None:
        entries = self.inner.entry_list()
        return None if entries is None else entries.adjoint()


def adjoint(A: LinearMap) -> LinearMap:
    """Aᴴ, with no wrapper left where two would cancel."""
    return A.inner if isinstance(A, Adjoint) else Adjoint(A)


class Scaled(Wrapper):
    """sqrt_scale² A. One factor goes before the product and one after, against overflow."""

    sqrt_scale: Scalar

    def matvec(self, x: Block) -> Block:
        return times(self.sqrt_scale, self.inner.matvec(times(self.sqrt_scale, x)))

    def rmatvec(self, y: Block) -> Block:
        return times(self.sqrt_scale, self.inner.rmatvec(times(self.sqrt_scale, y)))

    def entries(self) -> Inexact[Array, "m n"] | None:
        entries = self.inner.entries()
        return None if entries is None else times(self.sqrt_scale, times(self.sqrt_scale, entries))

    def entry_list(self) -> EntryList | None:
        entries = self.inner.entry_list()
        return None if entries is None else entries.times(self.sqrt_scale).times(self.sqrt_scale)


class RowScaled(Wrapper):
    """diag(factors) A."""

    weights: Float[Array, " m"]
    factors: Float[Array, " m"]
    """Their square roots."""

    def matvec(self, x: Block) -> Block:
        return entrywise(self.factors, self.inner.matvec(x))

    def rmatvec(self, y: Block) -> Block:
        return self.inner.rmatvec(entrywise(self.factors, y))

    def entries(self) -> Inexact[Array, "m n"] | None:
        entries = self.inner.entries()
        return None if entries is None else times(self.factors, entries)

    def entry_list(self) -> EntryList | None:
        entries = self.inner.entry_list()
        return None if entries is None else entries.times(self.factors)


def weighted(A: LinearMap, weights: Float[Array, " m"] | None) -> LinearMap:
    """√W A; None stands for the identity."""
    return A if weights is None else RowScaled(A, weights, jnp.sqrt(weights))


class Masked(Wrapper):
    """A with zeros for the columns that are not free. Each vector of a block has its own mask.

    A block with several times as many vectors has them in runs that share one.
    """

    free: Bool[Array, "k n"]

    @property
    def is_dense(self) -> bool:
        return self.inner.is_dense and len(self.free) == 1

    def matvec(self, x: Block) -> Block:
        return self.inner.matvec(self._masked(x))

    def rmatvec(self, y: Block) -> Block:
        return self._masked(self.inner.rmatvec(y))

    def _masked(self, x: Block) -> Block:
        k = len(self.free)
        free = jnp.repeat(self.free, len(x) // k, axis=0) if 1 < k < len(x) else self.free
        return jnp.where(free, x, 0)

    def entries(self) -> Inexact[Array, "m n"] | None:
        return jnp.where(self.free, self.inner.as_array(), 0) if self.is_dense else None


class Damped(Wrapper):
    """A with the rows of damping × I below it. Each vector of a block has its own damping."""

    damping: Scalars

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return m + n, n

    @property
    def is_dense(self) -> bool:
        return False

    def matvec(self, x: Block) -> Block:
        above, below = self.inner.matvec(x), times(self.damping, x)
        if mesh_size(above) <= 1:
            return jnp.concatenate([above, below], axis=1)
        # A sum, because XLA would gather a sharded A x in order to concatenate it.
        m, n = self.inner.shape
        return jnp.pad(above, ((0, 0), (0, n))) + jnp.pad(below, ((0, 0), (m, 0)))

    def rmatvec(self, y: Block) -> Block:
        m = self.inner.shape[0]
        return self.inner.rmatvec(y[:, :m]) + times(self.damping, y[:, m:])

"""Maps made from other maps. Scaling, weights and a ridge all reach the solver as one of these."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from tajax._blocks.products import gram_in_pieces, mesh_size
from tajax._blocks.vectors import Block, Scalar, entrywise, times
from tajax._operators.linear_map import Entries, LinearMap


class _Wrapper(LinearMap):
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


class Adjoint(_Wrapper):
    """Aᴴ."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[1], self.inner.shape[0]

    def matvec(self, x: Block) -> Block:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Block) -> Block:
        return self.inner.matvec(y)

    def entries(self) -> Entries | None:
        entries = self.inner.entries()
        return entries and entries._replace(array=entries.array.conj().T)

    def gram(self) -> Inexact[Array, "n n"]:
        entries = self.entries()
        if entries is None or mesh_size(entries.array) <= 1:
            return super().gram()
        # Each row of A meets every other in AAᴴ, so one product would gather a sharded A whole.
        gram = gram_in_pieces(entries.array, mesh_size(entries.array))
        return gram if entries.factor is None else times(entries.factor**2, gram)


def adjoint(A: LinearMap) -> LinearMap:
    """Aᴴ, with no wrapper left where two would cancel."""
    return A.inner if isinstance(A, Adjoint) else Adjoint(A)


class Scaled(_Wrapper):
    """root² A. One factor goes before the product and one after, so that neither side overflows."""

    root: Scalar
    own_root: Scalar
    """The root that brings A alone to a norm near 1. `root` may also depend on a batched ridge."""

    def matvec(self, x: Block) -> Block:
        return times(self.root, self.inner.matvec(times(self.root, x)))

    def rmatvec(self, y: Block) -> Block:
        return times(self.root, self.inner.rmatvec(times(self.root, y)))

    def entries(self) -> Entries | None:
        entries = self.inner.entries()
        if entries is None:
            return None
        return Entries(times(self.own_root**2, entries.array), (self.root / self.own_root) ** 2)


class RowScaled(_Wrapper):
    """diag(factors) A."""

    factors: Float[Array, " m"]

    def matvec(self, x: Block) -> Block:
        return entrywise(self.factors, self.inner.matvec(x))

    def rmatvec(self, y: Block) -> Block:
        return self.inner.rmatvec(entrywise(self.factors, y))

    def entries(self) -> Entries | None:
        entries = self.inner.entries()
        return entries and entries._replace(array=times(self.factors, entries.array))


def row_scaled(A: LinearMap, factors: Float[Array, " m"] | None) -> LinearMap:
    """diag(factors) A; None stands for the identity."""
    return A if factors is None else RowScaled(A, factors)


class Damped(_Wrapper):
    """A with the rows of damping × I below it."""

    damping: Scalar

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return m + n, n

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

    def gram(self) -> Inexact[Array, "n n"]:
        identity = jnp.eye(self.shape[1], dtype=self.dtype)
        return self.inner.gram() + times(self.damping * self.damping, identity)

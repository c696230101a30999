"""What the solver asks of a matrix."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import in_groups
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    column_squares,
    norm,
    probe,
    ratio,
    real_dtype,
    safe_norm,
    squared,
    times,
    unit_of,
)
from tajax._operators.entry_list import EntryList

# Products with A and Aᴴ in the estimate of ‖A‖. Six bring it within a factor of about n^(1/10).
_POWER_STEPS = 3

# Products with Aᴴ in the estimate of the lengths of the columns.
_PROBES = 8

# A sparse product's memory grows with its vectors, so entries are found from this many at a time.
_PRODUCTS_AT_ONCE = 16


class LinearMap(eqx.Module):
    """An m × n linear map that acts on each row of a block."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The dtype of the vectors on both sides."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """The time of one product, counted in the multiply-adds of a dense one."""

    @abc.abstractmethod
    def matvec(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        """A x."""

    @abc.abstractmethod
    def rmatvec(self, y: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
        """Aᴴ y."""

    @property
    def is_dense(self) -> bool:
        """Whether `entries` gives them."""
        return False

    def arranged(self) -> "LinearMap":
        """The same map, laid out for the many products of a loop. It is never differentiated."""
        return self

    def entries(self) -> Inexact[Array, "m n"] | None:
        """A's entries if it is stored as a dense array, and otherwise None."""
        return None

    def entry_list(self) -> EntryList | None:
        """A's entries if it is sparse and small enough for a Gram matrix, and otherwise None."""
        return None

    def as_array(self) -> Inexact[Array, "m n"]:
        """A's entries, by min(m, n) products if it does not store them."""
        entries, (m, n) = self.entries(), self.shape
        if entries is not None:
            return entries
        units = jnp.eye(min(m, n), dtype=self.dtype)
        products = in_groups(self.matvec if n <= m else self.rmatvec, _PRODUCTS_AT_ONCE, units)
        return products.T if n <= m else products.conj()

    def column_lengths(self) -> Float[Array, " n"]:
        """Exact if the entries are stored, and otherwise within a factor of about 2."""
        if (entries := self.entries()) is not None:
            return jnp.sqrt(column_squares(entries))
        if (listed := self.entry_list()) is not None:
            squares = jnp.zeros(self.shape[1], real_dtype(self.dtype))
            return jnp.sqrt(squares.at[listed.columns].add(squared(listed.values), mode="drop"))
        images = self.rmatvec(probe(_PROBES * self.shape[0], self.dtype).reshape(_PROBES, -1))
        return jnp.sqrt(3 * column_squares(images) / _PROBES)  # a probe's mean square is a third

    def estimate_norm(self) -> Scalar:
        """A lower bound on ‖A‖ by power steps. It is not finite if an entry of A is not."""

        def step(_: int, state: tuple[Block, Block]) -> tuple[Block, Block]:
            image = self.matvec(times(1 / unit_of(state[1]), state[1]))
            image = times(1 / unit_of(image), image)
            return image, self.rmatvec(image)

        m, n = self.shape
        start = jnp.zeros((1, m), self.dtype), probe(n, self.dtype)
        y, back = lax.fori_loop(0, _POWER_STEPS, step, start)
        return ratio(safe_norm(back), norm(y))[0]


class UserMap(LinearMap):
    """A map that holds what the user gave, as opposed to one that wraps another map."""

    def is_linear(self) -> Bool[Array, ""] | bool:
        """Whether the map is what it claims to be. Only a function can fail that."""
        return True

    @abc.abstractmethod
    def astype(self, dtype: np.dtype) -> "UserMap":
        """The same map on vectors of `dtype`."""

    @abc.abstractmethod
    def clear_rows(self, masked: Bool[Array, " m"]) -> "UserMap":
        """The same map with `without_garbage` applied to the entries of the masked rows."""

    @abc.abstractmethod
    def summand_size(self, y: Inexact[Array, "k m"]) -> Scalars:
        """‖ |A|ᴴ |y| ‖, or a generous estimate of it: the rounding in Aᴴy is relative to this."""


def without_garbage(values: Array, masked: Bool[Array, "..."]) -> Array:
    """Zero the masked values that would survive a weight of 0: NaN, inf and what may overflow.

    Ordinary values stay, since the derivative with respect to that weight depends on them.
    """
    ordinary = jnp.abs(lax.stop_gradient(values)) < float(jnp.finfo(values.dtype).max) ** 0.5
    return jnp.where(masked & ~ordinary, 0, values)

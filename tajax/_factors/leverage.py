"""The SVD of A, with what each row's leverage lacks of 1 to full relative accuracy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Precision, in_precision
from tajax._blocks.vectors import (
    Block,
    Scalar,
    column_squares,
    entrywise,
    epsilon,
    inner,
    norm,
    ratio,
    times,
)
from tajax._factors.factor import CUTOFF, Square, product
from tajax._factors.singular import singular
from tajax._operators.dense import DenseMap

# Where a leverage is within one over this of 1, subtracting it from 1 would lose over a digit.
_NEAR = 16

# A row is never taken for lone if it lies further than this from the range, however ill-conditioned
# A is. With no gap at the cutoff, the estimate of the noise would otherwise cover ordinary rows.
_MOST_NOISE = 1 / 32


class Leverage(NamedTuple):
    """T = long diag(values) shortᴴ, where T is A if it has more rows than columns, and else Aᴴ.

    Q is the projector on what lies outside A's range, so row i has the leverage 1 − Qᵢᵢ.
    """

    long: Inexact[Array, "p s"]
    """Its columns are orthonormal, or zero where they are not kept."""
    values: Float[Array, " s"]
    short: Square
    kept: Bool[Array, " s"]
    outside: Float[Array, " m"]
    """Q's diagonal. In a lone row it is only rounding."""
    lone: Bool[Array, " m"]
    """The rows of leverage 1, each of which has a direction to itself."""
    noise: Scalar
    """The size of A's rounding along the dropped directions."""
    blur: Scalar
    """The most that it is along any direction."""

    def at(self, ridge: Scalar) -> "Leverage":
        """The same, with the rows that are lone at this ridge.

        Rounding turns a weak direction into the others, so a row that seems to lie a little outside
        the range may be lone. But with a ridge λ, that moves no row by more than blur / 2√λ.
        """
        stays = (4 * ridge * self.outside <= self.blur**2) | (ridge <= self.noise**2)
        return self._replace(lone=self.lone & stays)

    @property
    def wide(self) -> bool:
        """Whether T is Aᴴ."""
        return len(self.outside) == len(self.short)

    @property
    def left(self) -> Inexact[Array, "m s"]:
        """A's left singular vectors, with zeros for the dropped ones."""
        return jnp.where(self.kept[None], self.short, 0) if self.wide else self.long

    @property
    def right(self) -> Inexact[Array, "n s"]:
        """A's right singular vectors."""
        return self.long if self.wide else self.short

    def outside_part(self, b: Block) -> Block:
        """Q b. A second projection makes its error relative to Q b, and not to b."""
        if self.wide:
            null = DenseMap(jnp.where(self.kept[None], 0, self.short))
            b = null.matvec(null.rmatvec(jnp.where(self.lone[None], 0, b)))
            return jnp.where(self.lone[None], 0, b)
        U = DenseMap(self.long)
        for _ in range(2):
            b = b - U.matvec(U.rmatvec(b))
        return b


def build_leverage(A: Inexact[Array, "m n"], weights: Float[Array, " m"] | None) -> Leverage:
    """The factor of a √W A whose largest entry is near 1. It has the rank that a solve finds."""
    return in_precision(_build, A.dtype, None, A, weights)


def _build(precision: Precision, A: Array, weights: Array | None) -> Leverage:
    (A, weights), wide, eps = precision.promote((A, weights)), len(A) <= A.shape[1], precision.eps
    A = A if weights is None else times(jnp.sqrt(weights), A)
    T = A.conj().T if wide else A
    long, values, short, kept = singular(T, precision, at_rank=True)

    # Each column's rounding is relative to its own length, and so is what counts as noise.
    lengths = jnp.sqrt(column_squares(T))
    spreads = norm(entrywise(lengths, short.T))
    unit_norm = jnp.maximum(jnp.max(ratio(jnp.where(kept, values, 0), spreads)), 1)
    cutoffs, blur = (CUTOFF * eps * unit_norm * part for part in (lengths, spreads))
    noise = jnp.max(jnp.where(kept, 0, blur))
    inverse = entrywise(jnp.where(kept, ratio(1, values), 0), short)
    if wide:
        null = jnp.where(kept[None], 0, short)
        outside = inner(null, null)
        lone = _is_lone(outside, noise * norm(inverse), eps)
        # A null vector that was found in 64 bits keeps the digits of its small entries in 32.
        blur = noise * (epsilon(noise.dtype) / eps) ** 0.5
    else:
        outside, lone = _outside_of_tall(long, entrywise(cutoffs, inverse.T), eps)
    noise = jnp.maximum(noise, eps**1.5 * jnp.max(values))  # one over a smaller square may overflow
    return precision.demote(
        Leverage(long, values, short, kept, outside, lone, noise, jnp.max(blur))
    )


def _is_lone(outside: Array, noise: Array, eps: float) -> Bool[Array, " m"]:
    return jnp.sqrt(outside) <= jnp.clip(noise, CUTOFF * eps, _MOST_NOISE)


def _outside_of_tall(
    U: Inexact[Array, "m s"], to_noise: Square, eps: float
) -> tuple[Float[Array, " m"], Bool[Array, " m"]]:
    """Q's diagonal, and the lone rows. Near a leverage of 1 it is the square of Q's whole row."""
    (m, s), outside = U.shape, 1 - inner(U, U)
    none = jnp.zeros(m, bool)

    def closely() -> tuple[Array, Array]:
        # The leverages add up to the rank, so no more rows than these are near 1.
        rows = lax.top_k(-outside, min(m, s + s // (_NEAR - 1) + 1))[1]
        chosen = U[rows].conj()
        units = (rows[:, None] == jnp.arange(m, dtype=rows.dtype)[None]).astype(U.dtype)
        squares = inner(*2 * [units - DenseMap(U).matvec(chosen)])
        lone = _is_lone(squares, norm(product(chosen, to_noise)), eps)
        return outside.at[rows].set(squares), none.at[rows].set(lone)

    return lax.cond(any_in_batch(_NEAR * outside < 1), closely, lambda: (outside, none))

"""The SVD of A, with what each row's leverage lacks of 1 to full relative accuracy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import gram
from tajax._blocks.vectors import Block, Scalar, entrywise, epsilon, inner, norm, ratio
from tajax._factors.graded import graded_svd, product, whole_basis
from tajax._factors.ladder import build_rounding
from tajax._factors.rounding import CUTOFF, Rounding, Square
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
    """Q's diagonal."""
    lone: Bool[Array, " m"]
    """The rows of leverage 1, each of which has a direction to itself."""
    noise: Scalar
    """The size of A's rounding along the dropped directions."""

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
            return null.matvec(null.rmatvec(b))
        U = DenseMap(self.long)
        for _ in range(2):
            b = b - U.matvec(U.rmatvec(b))
        return b


def build_leverage(A: Inexact[Array, "m n"]) -> Leverage:
    """The factor of an A whose largest entry is near 1. It has the rank that a solve finds."""
    wide, eps = A.shape[0] <= A.shape[1], epsilon(A.dtype)
    T = A.conj().T if wide else A
    rounding, size = build_rounding(T, None, roughly=True)
    U = _orthonormal_basis(rounding)
    K = DenseMap(U).rmatvec(T.T).T
    left, values, short, kept = graded_svd(K, whole_basis(rounding), rounding.kept)
    long = product(U, left)

    # Each column's rounding is relative to its own length, and so is what counts as noise.
    cutoffs = CUTOFF * eps * rounding.unit_norm * rounding.lengths
    noise = jnp.max(jnp.where(kept, 0, norm(entrywise(cutoffs, short.T))))
    inverse = entrywise(ratio(1, values), short)
    if wide:
        null = jnp.where(kept[None], 0, short)
        outside = inner(null, null)
        lone = _is_lone(outside, noise * norm(inverse))
        short = jnp.where(lone[:, None] & ~kept[None], 0, short)
    else:
        outside, lone = _outside_of_tall(long, entrywise(cutoffs, inverse.T))
    noise = jnp.maximum(noise, eps**1.5 * size)  # one over a smaller square may overflow
    return Leverage(long, values, short, kept, jnp.where(lone, 0, outside), lone, noise)


def _orthonormal_basis(rounding: Rounding) -> Inexact[Array, "p s"]:
    """U, which Cholesky leaves only nearly orthonormal. A second pass finishes it (CholeskyQR2)."""
    U = rounding.basis_times(rounding.mixing.T).T
    G = gram(U) + jnp.diag(~rounding.kept).astype(U.dtype)
    lower = lax.linalg.cholesky(G, symmetrize_input=False)
    return lax.linalg.triangular_solve(lower, U, lower=True, transpose_a=True, conjugate_a=True)


def _is_lone(outside: Float[Array, " m"], noise: Float[Array, " m"]) -> Bool[Array, " m"]:
    return jnp.sqrt(outside) <= jnp.clip(noise, CUTOFF * epsilon(noise.dtype), _MOST_NOISE)


def _outside_of_tall(
    U: Inexact[Array, "m s"], to_noise: Square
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
        lone = _is_lone(squares, norm(product(chosen, to_noise)))
        return outside.at[rows].set(squares), none.at[rows].set(lone)

    return lax.cond(any_in_batch(_NEAR * outside < 1), closely, lambda: (outside, none))

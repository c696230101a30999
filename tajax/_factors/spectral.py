"""One rounding for many ridges.

Turning M by its right singular vectors leaves U orthonormal, and makes M's own columns orthogonal.
A further ridge then changes only their lengths. M comes from the ladder, so this keeps the ladder's
rank and its indifference to the units of the columns, which an SVD of T would lose.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import matmul
from tajax._blocks.vectors import Scalar, entrywise, inner
from tajax._factors.qr import thin_qr
from tajax._factors.rounding import Rounding, Spectrum


def for_one_ridge(rounding: Rounding, ridge: Scalar) -> Rounding:
    """The rounding with a spectrum of the same structure as `for_larger_ridges` gives it."""
    zeros = jnp.zeros_like(rounding.lengths)
    return replace(rounding, spectrum=Spectrum(ridge, zeros, zeros))


def for_larger_ridges(rounding: Rounding, ridge: Scalar) -> Rounding:
    """The rounding that was built for `ridge`, turned so that it serves any larger one."""
    kept, M, Z = rounding.kept, rounding.inverse, rounding.row_space
    # A ridge brings the dropped directions back, so they take M's empty columns.
    null = lax.cond(
        any_in_batch(jnp.diag(kept).astype(Z.dtype) != Z),
        lambda: thin_qr(Z)[0],
        lambda: jnp.eye(len(Z), dtype=Z.dtype),
    )
    # There they are made the longest, which puts their singular vectors first and apart.
    longest = 1 + 2 * jnp.sqrt(jnp.sum(inner(M, M)))
    filled = jnp.where(kept[None], M, longest.astype(M.dtype) * null)
    V = jnp.linalg.svd(jnp.where(jnp.isfinite(filled), filled, 0))[2].conj().T
    now_kept = jnp.arange(len(kept), dtype=jnp.int32) >= jnp.sum(~kept, dtype=jnp.int32)
    V = jnp.where(kept[:, None] == now_kept[None], V, 0)
    M = matmul("ij,jk->ik", jnp.where(kept[None], M, null), V)
    scaled = entrywise(rounding.lengths, M.T)
    return replace(
        rounding,
        inverse=M,
        mixing=matmul("ij,jk->ik", rounding.mixing, V),
        kept=now_kept,
        spectrum=Spectrum(ridge, inner(M.T, M.T), inner(scaled, scaled)),
    )

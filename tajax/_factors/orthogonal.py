"""The second rung: T = QR, and M is the inverse of R."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Scalar, epsilon, ratio, times
from tajax._factors.qr import tall_qr
from tajax._factors.revealing import reveal
from tajax._factors.rounding import CUTOFF, Rounding, Square, power_steps, triangular_inverse


def by_qr(
    first: Rounding, ridge: Scalar | None, G: Square | None, cutoff: Scalar, roughly: bool
) -> Rounding:
    """The rounding that replaces an untrusted `first`, whose basis is T. G is as for `tall_qr`."""
    T, eps = first.basis, epsilon(cutoff.dtype)
    identity = jnp.eye(T.shape[1], dtype=T.dtype)
    below = None if ridge is None else times(jnp.sqrt(ridge), identity)
    Q, R = tall_qr(T, below, G, roughly=roughly)
    scale = ratio(1, first.lengths).astype(T.dtype)
    unit_R, least = R * scale[None], CUTOFF * eps * first.unit_norm
    # The least singular value is below every entry of the diagonal.
    unit_inverse = triangular_inverse(unit_R, jnp.all(jnp.abs(jnp.diagonal(unit_R)) > least))
    inverse_norm = power_steps(unit_inverse, 4)[1]
    clearly_full = (inverse_norm > 0) & (least * inverse_norm < 1)

    def direct() -> tuple:
        return scale[:, None] * unit_inverse, identity, identity, first.kept, inverse_norm

    def revealed() -> tuple:
        found, inverse_norm = reveal(R, first.lengths, cutoff)
        return *found, inverse_norm

    unclear = any_in_batch(~clearly_full & jnp.isfinite(cutoff))
    M, N, Z, kept, inverse_norm = lax.cond(unclear, revealed, direct)
    return replace(
        first,
        inverse=M,
        basis=Q,
        mixing=N,
        row_space=Z,
        kept=kept,
        inverse_norm=inverse_norm,
        contraction=eps * inverse_norm,
    )

"""QR factorisations: Householder's, and one from Gram matrices for a sharded or long matrix."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.meshes import mesh_size
from tajax._blocks.products import LONGEST_RUN, gram, matmul
from tajax._blocks.vectors import Scalar, epsilon, inner, probe, ratio, times
from tajax._factors.rounding import Square

Tall = Inexact[Array, "p s"]

# LAPACK adds the terms of a long sum in order. If they are equal, as with one-hot columns, each
# rounds the same way, and the error can pass the cutoff. Rows that are scaled at random by this
# many eps kept it under 5 eps, up to a million rows.
_DITHER = 1024

# Rounding moves the eigenvalues of a Gram matrix of s unit columns by a few √s eps. The first shift
# is this many, and each one that fails is followed by one this many times larger.
_SHIFT = 8

# A Gram matrix this near the identity, in the squared Frobenius norm, needs only one more pass.
_NEAR_IDENTITY = 0.25

# Three passes are the rule. This limit only ends the loop on a matrix that is not finite.
_MOST_PASSES = 6


def thin_qr(T: Tall) -> tuple[Tall, Square]:
    """T = QR, by Householder's reflections.

    R is made to wait for Q. In jaxlib 0.10, two batched LAPACK calls that run at once can each
    wait for the other's threads for ever.
    """
    Q, R = jnp.linalg.qr(T)
    return Q, R + 0 * Q[..., :1, :1]


def tall_qr(
    T: Tall, below: Square | None = None, G: Square | None = None, *, roughly: bool = False
) -> tuple[Tall, Square]:
    """The QR of T with the rows `below` it, of whose Q only T's rows are returned.

    No row leaves its device, and no rounding of a long sum hides a dependent column. Along
    directions in which T is at rounding level, Q may be short of unit length.

    Args:
        G: the Gram matrix of all the rows, if it is known.
        roughly: let Q be orthonormal only to about 1000 eps, which halves the time for a long T.
            T = QR still holds to rounding.
    """
    if not needs_gram(T, roughly):
        return _by_reflections(T, below)
    (p, s), shards = T.shape, _shards(T)
    pieces = T.reshape(shards, -1, s)
    if below is not None:
        share = jnp.broadcast_to(below / math.sqrt(shards), (shards, s, s))
        pieces = jnp.concatenate([pieces, share], axis=1)
    pieces, R = _by_gram_matrices(pieces, gram(pieces.reshape(-1, s)) if G is None else G)
    return pieces[:, : p // shards].reshape(p, s), R


def needs_gram(T: Tall, roughly: bool) -> bool:
    """Whether `tall_qr` starts from T's Gram matrix."""
    # A long T may be sharded by the `in_shardings` of a `jit`, which its type does not show.
    may_reflect = len(T) <= LONGEST_RUN or (roughly and jax.device_count() == 1)
    return _shards(T) > 1 or not may_reflect


def _shards(T: Tall) -> int:
    return math.gcd(len(T), mesh_size(T) or 1)


def _by_reflections(T: Tall, below: Square | None) -> tuple[Tall, Square]:
    def factor(rows: Tall) -> tuple[Tall, Square]:
        Q, R = thin_qr(rows if below is None else jnp.concatenate([rows, below]))
        return Q[: len(T)], R

    if len(T) <= LONGEST_RUN:
        return factor(T)
    scales = 1 + _DITHER * epsilon(T.dtype) * probe(len(T), T.real.dtype)[0]
    Q, R = factor(times(scales, T))
    return times(1 / scales, Q), R


def cholesky(G: Square) -> Square:
    """The lower factor, or NaN. That is an answer here, and no fault for JAX's debugger to find."""
    with jax.debug_nans(False):
        return lax.linalg.cholesky(G, symmetrize_input=False)


class _Pass(NamedTuple):
    Q: Inexact[Array, "shards rows s"]
    R: Square
    G: Square
    """Of Q, unless this pass was the last."""
    blur: Scalar
    """The squared size below which the shifts so far hide a singular value of T's unit columns."""
    passes: Array
    more: Bool[Array, ""]


def _by_gram_matrices(T: Inexact[Array, "shards rows s"], G: Square) -> tuple[Array, Square]:
    """Shifted CholeskyQR (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa).

    Each pass divides Q by the Cholesky factor of its shifted Gram matrix. That keeps T = QR to
    rounding, and lifts Q's small singular values by 1 / √shift. It is mostly matrix products.
    """
    s, eps = len(G), epsilon(G.dtype)
    identity = jnp.eye(s, dtype=G.dtype)

    def one_pass(old: _Pass) -> _Pass:
        lengths = jnp.sqrt(jnp.diagonal(old.G).real)
        scale = ratio(1, lengths).astype(G.dtype)
        coupling = jnp.where(identity == 0, scale[:, None] * old.G * scale[None], 0)
        lower, shift = _shifted_cholesky(coupling)
        divisor = times(jnp.where(lengths > 0, lengths, 1), lower)
        divisors = jnp.broadcast_to(divisor.conj(), (len(T), s, s))
        Q = lax.linalg.triangular_solve(divisors, old.Q.mT, left_side=True, lower=True).mT
        R = matmul("ij,jk->ik", times(lengths, lower).conj().T, old.R)
        blur, far = old.blur * shift, jnp.sum(inner(coupling, coupling)) > _NEAR_IDENTITY
        more = any_in_batch(far & (blur > eps**2)) & (old.passes < _MOST_PASSES)
        next_gram = lax.cond(more, lambda: gram(Q.reshape(-1, s)), lambda: old.G)
        return _Pass(Q, R, next_gram, blur, old.passes + 1, more)

    start = _Pass(T, identity, G, jnp.ones((), G.real.dtype), jnp.int32(1), jnp.array(True))
    return lax.while_loop(lambda state: state.more, one_pass, start)[:2]


def _shifted_cholesky(coupling: Square) -> tuple[Square, Scalar]:
    """The factor of I + coupling / (1 + shift) for the least shift that has one, and that shift."""
    s, real = len(coupling), coupling.real.dtype

    def attempt(state: tuple[Square, Scalar, Array]) -> tuple[Square, Scalar, Array]:
        shift = jnp.where(state[2], _SHIFT * state[1], state[1])
        lower = cholesky(jnp.eye(s, dtype=coupling.dtype) + times(1 / (1 + shift), coupling))
        return lower, shift, jnp.isnan(lower[-1, -1]) & (shift < 1)

    start = coupling, jnp.asarray(math.sqrt(s) * epsilon(real), real), jnp.array(True)
    return lax.while_loop(lambda state: any_in_batch(state[2]), attempt, start)[:2]

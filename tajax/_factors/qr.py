"""QR factorisations that suit a batch, a long matrix and a sharded one."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from tajax._blocks.meshes import mesh_size
from tajax._blocks.products import LONGEST_RUN, matmul
from tajax._factors.rounding import Square

Tall = Inexact[Array, "p s"]

# A piece of a long matrix has at least this many rows a column, so that its R is small beside it.
_PIECE_ASPECT = 16


def thin_qr(T: Tall) -> tuple[Tall, Square]:
    """T = QR.

    R is made to wait for Q. In jaxlib 0.10, two batched LAPACK calls that run at once can each
    wait for the other's threads for ever.
    """
    Q, R = jnp.linalg.qr(T)
    return Q, R + 0 * Q[..., :1, :1]


def tall_qr(T: Tall, below: Square | None = None) -> tuple[Tall, Square]:
    """The QR of T with the rows `below` it, of whose Q only T's rows are returned.

    A long or sharded T is factored piece by piece, and then the stacked R's are (TSQR). No row
    leaves its device, and no sum is long enough for its rounding to hide a dependent column.
    """
    (p, s), shards = T.shape, math.gcd(len(T), mesh_size(T) or 1)
    pieces = math.ceil(p / shards / max(2 * LONGEST_RUN, _PIECE_ASPECT * s))
    if shards * pieces == 1:
        return _stacked_qr(T, below)
    rows = math.ceil(p / shards / pieces)
    padded = jnp.pad(T.reshape(shards, -1, s), ((0, 0), (0, pieces * rows - p // shards), (0, 0)))
    Q, R = lax.map(thin_qr, padded.reshape(shards, pieces, rows, s).swapaxes(0, 1))
    stacked = R.reshape(-1, s)
    turns, R = (tall_qr if shards == 1 else _stacked_qr)(stacked, below)
    Q = matmul("pdri,pdij->dprj", Q, turns.reshape(pieces, shards, -1, s))
    return Q.reshape(shards, -1, s)[:, : p // shards].reshape(p, s), R


def _stacked_qr(T: Tall, below: Square | None) -> tuple[Tall, Square]:
    if below is None:
        return thin_qr(T)
    Q, R = thin_qr(jnp.concatenate([T, below]))
    return Q[: len(T)], R

"""Householder's QR, for a tall matrix whose rows may be sharded."""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from tajax._blocks.products import LONGEST_RUN, gram, matmul, shards_of
from tajax._blocks.vectors import Scalar, epsilon, probe, times
from tajax._factors.factor import Square, Tall, product
from tajax._operators.entry_list import EntryList

# LAPACK adds the terms of a long sum in order. If they are equal, as with one-hot columns, each
# rounds the same way, and the error can pass the cutoff. So a QR takes this many rows at a time, or
# the second figure for each column, and then one is taken of their triangles.
_RUN_ROWS = 4096
_RUN_ASPECT = 4

# In such a run, rows that are scaled at random by this many eps keep the error under 5 eps.
_DITHER = 1024

# A sparse matrix is made dense in runs of about this many entries.
_RUN_ENTRIES = 2**20

Sharded = Inexact[Array, "shards rows s"]


def thin_qr(T: Tall) -> tuple[Tall, Square]:
    """T = QR, by Householder's reflections.

    R is made to wait for Q. In jaxlib 0.10, two batched LAPACK calls that run at once can each
    wait for the other's threads for ever.
    """
    Q, R = jnp.linalg.qr(T)
    return Q, R + 0 * Q[..., :1, :1]


def triangle_of(T: Tall) -> Square:
    """An R for which TR⁻¹ is orthonormal to about 1000 eps. No row leaves its device."""
    if len(T) < T.shape[1]:  # as the free columns of a wide A may be
        T = jnp.pad(T, ((0, T.shape[1] - len(T)), (0, 0)))
    T, s = _in_shards(times(_dither(T), T)), T.shape[1]
    while (runs := _in_runs(T)) is not None:
        T = lax.map(partial(jnp.linalg.qr, mode="r"), runs).swapaxes(0, 1).reshape(len(T), -1, s)
    triangles = jnp.linalg.qr(T, mode="r")
    if len(triangles) == 1:
        return triangles[0]

    def join(index: Array, R: Square) -> Square:
        is_next = (jnp.arange(len(triangles), dtype=index.dtype) == index)[:, None, None]
        return _stacked(R, jnp.sum(jnp.where(is_next, triangles, 0), axis=0))

    return lax.fori_loop(0, len(triangles), join, jnp.zeros((s, s), T.dtype))


def sparse_triangle_of(T: EntryList) -> Square:
    """`triangle_of` for a sparse T, of which only a run of rows is dense at a time."""
    p, s = T.shape
    length = min(p, max(2 * s, _RUN_ENTRIES // s))

    def join(run: Array, R: Square) -> Square:
        rows = jnp.where(T.rows // length == run, T.rows % length, length)
        values = jnp.where(T.rows < p, T.values, 0)
        dense = jnp.zeros((length, s), R.dtype).at[rows, T.columns].add(values, mode="drop")
        return _stacked(R, triangle_of(dense))

    runs = jnp.int32(0), jnp.int32(math.ceil(p / length))
    return lax.fori_loop(*runs, join, jnp.zeros((s, s), T.values.dtype))


def with_ridge_rows(R: Square, ridge: Scalar | None) -> Square:
    """The triangle of R with the rows of √λ I below it."""
    if ridge is None:
        return R
    return _stacked(R, times(jnp.sqrt(ridge), jnp.eye(len(R), dtype=R.dtype)))


def tall_qr(T: Tall) -> tuple[Tall, Square]:
    """T = QR, where R is nearly a triangle. Only a square leaves each device."""
    dither = _dither(T)
    Q, triangles = _qr_by_runs(_in_shards(times(dither, T)))
    R = triangles[0]
    if len(triangles) > 1:
        mixing, R = thin_qr(triangles.reshape(-1, T.shape[1]))
        Q = matmul("dri,dij->drj", Q, mixing.reshape(len(Q), -1, len(R)))
    Q = Q.reshape(T.shape)
    if len(T) <= LONGEST_RUN:
        return Q, R
    # Without the dither Q is only nearly orthonormal, which one Newton step mends.
    Q = times(1 / dither, Q)
    half = (gram(Q) - jnp.eye(len(R), dtype=R.dtype)) / 2
    return Q - product(Q, half), R + product(half, R)


def _qr_by_runs(T: Sharded) -> tuple[Sharded, Inexact[Array, "shards s s"]]:
    runs, (shards, rows, s) = _in_runs(T), T.shape
    if runs is None:
        return thin_qr(T)
    Q, R = (part.swapaxes(0, 1) for part in lax.map(thin_qr, runs))
    mixing, top = _qr_by_runs(R.reshape(shards, -1, s))
    Q = matmul("drli,drij->drlj", Q, mixing.reshape(R.shape))
    return Q.reshape(shards, -1, s)[:, :rows], top


def _in_runs(T: Sharded) -> Inexact[Array, "runs shards length s"] | None:
    """None if it is only one. They are for a loop, as a batch of QRs may hang: see `thin_qr`."""
    shards, rows, s = T.shape
    runs = math.ceil(rows / max(_RUN_ROWS, _RUN_ASPECT * s))
    if runs <= 1:
        return None
    padded = jnp.pad(T, ((0, 0), (0, -rows % runs), (0, 0)))
    return padded.reshape(shards, runs, -1, s).swapaxes(0, 1)


def _stacked(R: Square, below: Square) -> Square:
    """The triangle of R with these rows below it."""
    return jnp.linalg.qr(jnp.concatenate([R, below]), mode="r")


def _dither(T: Tall) -> Array:
    if len(T) <= LONGEST_RUN:
        return jnp.ones((), T.real.dtype)
    return 1 + _DITHER * epsilon(T.dtype) * probe(len(T), T.real.dtype)[0]


def _in_shards(T: Tall) -> Sharded:
    return T.reshape(shards_of(T, len(T)), -1, T.shape[1])

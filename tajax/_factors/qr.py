"""Householder's QR, for a tall matrix whose rows may be sharded."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from tajax._blocks.products import LONGEST_RUN, matmul, shards_of
from tajax._blocks.vectors import Scalar, epsilon, probe, times
from tajax._factors.factor import Square, Tall
from tajax._operators.entry_list import EntryList

# LAPACK adds the terms of a long sum in order. If they are equal, as with one-hot columns, each
# rounds the same way, and the error can pass the cutoff. Rows that are scaled at random by this
# many eps keep it under 5 eps, up to a million rows.
_DITHER = 1024

# A sparse matrix is made dense in runs of about this many entries.
_RUN_ENTRIES = 2**20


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
    triangles, s = jnp.linalg.qr(_in_shards(times(_dither(T), T)), mode="r"), T.shape[1]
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
    """T = QR. Only a triangle leaves each device."""
    Q, R = thin_qr(_in_shards(T))
    if len(Q) == 1:
        return Q[0], R[0]
    mixing, R = thin_qr(R.reshape(-1, T.shape[1]))
    return matmul("dri,dij->drj", Q, mixing.reshape(len(Q), -1, len(R))).reshape(T.shape), R


def _stacked(R: Square, below: Square) -> Square:
    """The triangle of R with these rows below it."""
    return jnp.linalg.qr(jnp.concatenate([R, below]), mode="r")


def _dither(T: Tall) -> Array:
    if len(T) <= LONGEST_RUN:
        return jnp.ones((), T.real.dtype)
    return 1 + _DITHER * epsilon(T.dtype) * probe(len(T), T.real.dtype)[0]


def _in_shards(T: Tall) -> Inexact[Array, "shards rows s"]:
    return T.reshape(shards_of(T, len(T)), -1, T.shape[1])

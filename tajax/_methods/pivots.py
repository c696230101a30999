"""The vectors that conjugate steps keep, and the rotations that turn their products into x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from tajax._blocks.products import matmul
from tajax._blocks.vectors import Block, Scalars, ratio

# Kept pivots are read this many at a time, so that a step pays only for those that exist.
PIVOTS_AT_ONCE = 64

Kept = Inexact[Array, "k capacity length"]


def remember(kept: Kept, newest: Block, taken: Array) -> Kept:
    """`kept` with one more vector. Once the memory is full, its last place holds the newest."""
    return lax.dynamic_update_index_in_dim(kept, newest, taken, axis=1) if kept.size else kept


def orthogonalised(v: Block, kept: Kept, count: Array, images: Kept | None = None) -> Block:
    """v without its part in the span of the first `count` kept vectors. Twice is enough.

    They are orthonormal in the inner product uᴴMv, where `images` holds M times each of them.
    """
    capacity = kept.shape[1]
    if capacity == 0:
        return v
    size = min(capacity, PIVOTS_AT_ONCE)
    parts = (jnp.minimum(count, capacity) + size - 1) // size

    def project_out(index: Array, v: Block) -> Block:
        def part_of(vectors: Kept) -> Kept:
            return lax.dynamic_slice_in_dim(vectors, (index % parts) * size, size, axis=1)

        part = part_of(kept)
        along = matmul("ks,kps->kp", v.conj(), part if images is None else part_of(images))
        return v - matmul("kp,kps->ks", along.conj(), part)

    return lax.fori_loop(jnp.zeros_like(parts), 2 * parts, project_out, v)


class Rotation(NamedTuple):
    """Paige and Saunders' plane rotation, which removes the entry below the diagonal."""

    length: Scalars
    cosine: Scalars
    sine: Scalars

    @classmethod
    def of(cls, diagonal: Scalars, below: Scalars) -> "Rotation":
        length = jnp.sqrt(diagonal**2 + below**2)
        return cls(length, ratio(diagonal, length), ratio(below, length))

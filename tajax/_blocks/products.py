"""Dense products whose rounding does not grow with the length of the sum."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.meshes import mesh_size

# XLA adds the terms of a thin product in order, which loses 100 eps or more over a million rows.
# Longer sums than this are cut into runs, and the runs are added as a tree.
LONGEST_RUN = 1024

# With more rows and columns than this, a product goes to a kernel that makes such runs itself.
_THIN = 64

# Errors pile up fastest in the few smooth columns of a fitted curve. With many columns they stay
# near 10 eps up to this length, and cutting would only cost time.
_UNCUT = 4096

# A run of a Gram matrix has at least this many rows a column, so that the partial sums are small.
_RUN_ASPECT = 8

# From this many entries on, a copy of a matrix no longer stays in the cache.
_LARGE = 2**20


def matmul(subscripts: str, left: Array, right: Array) -> Array:
    """`einsum` at full precision, which accelerators do not use for float32 unless asked."""
    return jnp.einsum(subscripts, left, right, precision=lax.Precision.HIGHEST)


def contract(
    vectors: Inexact[Array, "k length"], matrix: Inexact[Array, "_ _"], axis: int = 0
) -> Inexact[Array, "k size"]:
    """Sum each row of `vectors` against one axis of `matrix`.

    The matrix is never transposed, because inside a loop XLA would do so at every step.
    """
    length, size = matrix.shape[axis], matrix.shape[1 - axis]
    if length <= (LONGEST_RUN if size <= _THIN else _UNCUT) or min(len(vectors), size) > _THIN:
        return matmul("kl,ls->ks" if axis == 0 else "kl,sl->ks", vectors, matrix)
    subscripts = "krl,rls->rks" if axis == 0 else "krl,srl->rks"
    shards = _shards(matrix, length)
    return matmul(subscripts, _in_runs(vectors, 1, shards), _in_runs(matrix, axis, shards)).sum(0)


def gram(T: Inexact[Array, "p s"]) -> Inexact[Array, "s s"]:
    """TᴴT."""
    p, s = T.shape
    if p <= (LONGEST_RUN if s <= _THIN else _UNCUT):
        # XLA has a faster kernel for a transpose that is an array of its own: 11 ms against 17
        # at 2048 × 512, for a copy that takes 4.
        adjoint = lax.optimization_barrier(T.conj().T) if s > _THIN else T.conj().T
        return matmul("il,lj->ij", adjoint, T)

    def in_runs() -> Array:
        longest = LONGEST_RUN if s <= _THIN else max(_UNCUT, _RUN_ASPECT * s)
        runs = _in_runs(T, 0, _shards(T, p), longest)
        return matmul("rli,rlj->rij", runs.conj(), runs).sum(0)

    if T.size < _LARGE or jax.device_count() > 1:
        return in_runs()
    # XLA would compute a scaled T again in the shape of the runs, which took a fifth of a solve of
    # a million rows. It does not look through a branch.
    return lax.cond(any_in_batch(T[0, 0] == T[0, 0]), in_runs, lambda: jnp.full((s, s), T[0, 0]))


def _shards(array: Array, length: int) -> int:
    return math.gcd(length, mesh_size(array) or jax.device_count())


def _in_runs(array: Array, axis: int, shards: int, longest: int = LONGEST_RUN) -> Array:
    """Split one axis into (runs, length of a run), without moving entries between devices."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    length = array.shape[axis] // shards
    fewest = math.ceil(length / longest)
    runs = next((count for count in range(fewest, 8 * fewest) if length % count == 0), fewest)
    padding = [(0, 0)] * (array.ndim + 1)
    padding[axis + 1] = (0, -length % runs)
    padded = jnp.pad(array.reshape(*before, shards, length, *after), padding)
    return padded.reshape(*before, shards * runs, math.ceil(length / runs), *after)

"""Dense products whose rounding does not grow with the length of the sum."""

import math
import re
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Inexact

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

# XLA's fastest kernel takes longer to start than a product of up to this many entries takes.
TINY = 256

# From this release on, a dot product with one vector can take ten times as long as a plain sum.
_DOT_IS_SLOW = jax.__version_info__ >= (0, 12, 2)


def matmul(subscripts: str, left: Array, right: Array) -> Array:
    """A product in `einsum`'s notation, which `einsum` itself takes several times as long to trace.

    It has full precision, which accelerators do not use for float32 unless asked.
    """
    first, second, result = re.split(",|->", subscripts)
    batch = [axis for axis in first if axis in second and axis in result]
    summed = [axis for axis in first if axis not in result]
    made = batch + [axis for axis in first + second if axis not in batch + summed]
    axes: Any = [
        ([*map(first.index, kind)], [*map(second.index, kind)]) for kind in (summed, batch)
    ]
    found = lax.dot_general(left, right, axes, lax.Precision.HIGHEST)
    return lax.transpose(found, [*map(made.index, result)])


def contract(
    vectors: Inexact[Array, "k length"], matrix: Inexact[Array, "_ _"], axis: int = 0
) -> Inexact[Array, "k size"]:
    """Sum each row of `vectors` against one axis of `matrix`.

    The matrix is never transposed, because inside a loop XLA would do so at every step.
    """
    if not is_cut(vectors, matrix, axis):
        return _dot(axis, vectors, matrix)
    subscripts = "krl,rls->rks" if axis == 0 else "krl,srl->rks"
    shards = shards_of(matrix, matrix.shape[axis])
    return matmul(subscripts, _in_runs(vectors, 1, shards), _in_runs(matrix, axis, shards)).sum(0)


def is_cut(vectors: Array, matrix: Array, axis: int) -> bool:
    """Whether `contract` cuts these sums into runs."""
    length, size = matrix.shape[axis], matrix.shape[1 - axis]
    return length > (LONGEST_RUN if size <= _THIN else _UNCUT) and min(len(vectors), size) <= _THIN


def contract_constant(
    vectors: Inexact[Array, "k length"], matrix: Inexact[Array, "_ _"], axis: int
) -> Inexact[Array, "k size"]:
    """`contract` with no runs and no derivative. The matrix may have the fewer bits."""
    vectors, matrix = lax.stop_gradient((vectors, matrix))
    # A sum also promotes the matrix as it goes, where a dot product would first make a copy.
    sums = matrix.dtype != vectors.dtype or (_DOT_IS_SLOW and vectors.dtype.kind == "f")
    if len(vectors) != 1 or not sums or matrix.size <= TINY:
        return _dot(axis, vectors, matrix)

    @custom_vmap
    def by_sum(vector: Array, matrix: Array) -> Array:
        return jnp.sum((vector if axis else vector.T) * matrix.astype(vector.dtype), axis)[None]

    @by_sum.def_vmap
    def rule(_: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return jax.vmap(partial(_dot, axis), [0 if b else None for b in batched])(*arrays), True

    return by_sum(vectors, matrix)


def _dot(axis: int, vectors: Array, matrix: Array) -> Array:
    return matmul("kl,ls->ks" if axis == 0 else "kl,sl->ks", vectors, matrix.astype(vectors.dtype))


def gram(T: Inexact[Array, "p s"]) -> Inexact[Array, "s s"]:
    """TᴴT."""
    p, s = T.shape
    if p <= (LONGEST_RUN if s <= _THIN else _UNCUT):
        return row_gram(T.conj().T)
    longest = LONGEST_RUN if s <= _THIN else max(_UNCUT, _RUN_ASPECT * s)
    runs = _in_runs(T, 0, shards_of(T, p), longest)
    return matmul("rli,rlj->rij", runs.conj(), runs).sum(0)


def by_rows(matrix: Array) -> Array:
    """The matrix, stored row by row. XLA would keep a transpose, and copy it for each product."""
    if matrix.size <= TINY:
        return matrix
    if mesh_size(matrix) > 1:
        return lax.optimization_barrier(matrix)
    return lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)


def row_gram(rows: Inexact[Array, "s p"]) -> Inexact[Array, "s s"]:
    """TᴴT from the rows of Tᴴ, in one sum each."""
    rows = by_rows(rows)
    return matmul("il,jl->ij", rows, rows.conj())


def shards_of(array: Array, length: int) -> int:
    """Into how many pieces an axis of this length may be sharded."""
    return math.gcd(length, mesh_size(array) or 1)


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

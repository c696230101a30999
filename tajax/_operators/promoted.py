"""The same maps in 64 bits, for work inside `in_precision`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Inexact

from tajax._blocks.double import Precision
from tajax._blocks.meshes import mesh_size, split_by_rows
from tajax._blocks.products import TINY, by_rows, contract_constant, matmul, row_gram, shards_of
from tajax._blocks.vectors import Block, entrywise, times
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Masked, RowScaled, Scaled, adjoint, weighted

# A 64-bit copy of more entries than this leaves the cache, and takes longer than the product that
# it is for. So such a matrix is promoted in runs of rows, if it is this many runs long.
_MOST_AT_ONCE = 2**21
_FEWEST_RUNS = 4

# A run has about this many entries, and at least this many rows for each column.
_RUN_ENTRIES = 2**16
_RUN_ASPECT = 8


def promoted(A: LinearMap, precision: Precision, *, beside_gram: bool = False) -> LinearMap:
    """A dense or sparse A, with its scale and weights, in the precision of the work.

    `beside_gram` says that the same program forms A's Gram matrix, and so has a copy to share.
    """
    if not precision.is_mixed:
        return A
    if isinstance(A, Masked):
        return Masked(promoted(A.inner, precision), A.free)
    A, weights = (A.inner, precision.promote(A.weights)) if isinstance(A, RowScaled) else (A, None)
    if not A.is_dense:
        return weighted(precision.promote(A), weights)
    scale, is_wide = None, A.shape[0] < A.shape[1]
    if isinstance(A, Scaled):  # in 64 bits the whole factor is in range
        scale, A = precision.promote(A.sqrt_scale)[None] ** 2, A.inner
    if weights is not None:  # targets with their own weights have their own scale, but one A
        weights, scale = entrywise(scale, entrywise(scale, weights[None]))[0], None
    A = _PromotedDense(A.as_array(), scale)
    if not (beside_gram and A.is_copied_whole):
        return weighted(A, weights)
    # `gram` makes this very copy, and XLA keeps one of the two only while they are identical.
    if is_wide:
        return weighted(_PromotedDense(by_rows(A.entries())), weights)
    rows = A.entries().conj().T
    if weights is not None:
        rows, weights = _absorbed(rows, weights)
    return weighted(adjoint(_PromotedDense(by_rows(rows))), weights)


def _absorb(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The rows of (√W A)ᴴ, and weights of 1."""
    return entrywise(jnp.sqrt(weights), rows), jnp.ones_like(weights)


_absorbed = custom_vmap(_absorb)


@_absorbed.def_vmap
def _absorbed_batched(_: int, batched: list[bool], *arrays: Array) -> tuple[tuple, tuple]:
    """The weights of many targets stay apart from the A that they share."""
    if not batched[0]:
        return arrays, (False, True)
    return jax.vmap(_absorb, (0, 0 if batched[1] else None))(*arrays), (True, True)


def exact_gram(A: LinearMap, *, wide: bool) -> Inexact[Array, "s s"]:
    """AᴴA for a `promoted` dense A, or AAᴴ if it is wide."""
    A, roots = (A.inner, A.factors) if isinstance(A, RowScaled) else (A, None)
    assert isinstance(A, _PromotedDense)
    if not wide:
        return A.gram(roots)
    G = _PromotedDense(split_by_rows(A.matrix.conj().T), A.scale).gram(None)
    return G if roots is None else times(roots, entrywise(roots, G))


class _PromotedDense(DenseMap):
    """A multiple of a matrix that acts on 64-bit vectors, though it may have only 32 bits."""

    scale: Float[Array, " 1"] | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.matrix.dtype, np.float64)

    @property
    def is_copied_whole(self) -> bool:
        """Whether its Gram matrix comes from a copy that is laid out for products too."""
        is_long = _Runs.of(self.matrix) or _Runs.of(self.matrix.T)
        return not is_long and mesh_size(self.matrix) <= 1 and self.matrix.size > TINY

    def entries(self) -> Inexact[Array, "m n"]:
        return entrywise(self.scale, self.matrix.astype(self.dtype))

    def matvec(self, x: Block) -> Block:
        if runs := _Runs.of(self.matrix):
            y = runs.stacked(lambda rows: matmul("kn,drn->kdr", x, rows), len(x))
        elif runs := _Runs.of(self.matrix.T):
            y = runs.summed(lambda rows, x: matmul("kdr,drm->dkm", x, rows), x)
        else:
            y = contract_constant(x, self.matrix, 1)
        return entrywise(self.scale, y)

    def rmatvec(self, y: Block) -> Block:
        if runs := _Runs.of(self.matrix):
            x = runs.summed(lambda rows, y: matmul("kdr,drn->dkn", y, rows.conj()), y)
        elif runs := _Runs.of(self.matrix.T):
            x = runs.stacked(lambda rows: matmul("km,drm->kdr", y, rows.conj()), len(y))
        else:
            x = contract_constant(y.conj(), self.matrix, 0).conj()
        return entrywise(self.scale, x)

    def gram(self, roots: Float[Array, " m"] | None) -> Inexact[Array, "n n"]:
        """AᴴWA, where `roots` are those of the weights."""
        runs = _Runs.of(self.matrix)
        if runs is None and roots is None:
            return row_gram(self.entries().conj().T)
        if runs is None:
            return _weighted_gram(self.entries(), roots)
        roots = jnp.ones(len(self.matrix), np.float64) if roots is None else roots
        roots = entrywise(self.scale, roots[None])
        return runs.summed(lambda rows, roots: jax.vmap(_one_gram)(rows, roots[0]), roots)


def _one_gram(T: Inexact[Array, "m n"], roots: Float[Array, " m"]) -> Inexact[Array, "n n"]:
    return row_gram(entrywise(roots, T.conj().T))


_weighted_gram = custom_vmap(_one_gram)


@_weighted_gram.def_vmap
def _many_grams(size: int, batched: list[bool], T: Array, roots: Array) -> tuple[Array, bool]:
    """Many sets of weights on one T are one product, with the outer products of its rows."""
    if batched[0] or is_symbolic_dim(size) or size < T.shape[1]:
        return jax.vmap(_one_gram, [0 if flag else None for flag in batched])(T, roots), True
    outer = (T.conj()[:, :, None] * T[:, None, :]).reshape(len(T), -1)
    grams = matmul("km,mi->ki", (roots**2).astype(T.dtype), outer)
    return grams.reshape(size, T.shape[1], T.shape[1]), True


class _Runs:
    """The rows of a long matrix, a run from each device at a time. The last run may overlap."""

    def __init__(self, matrix: Array, length: int) -> None:
        self.rows = matrix.reshape(shards_of(matrix, len(matrix)), -1, matrix.shape[1])
        self.length, self.count = length, math.ceil(self.rows.shape[1] / length)

    @classmethod
    def of(cls, matrix: Array) -> "_Runs | None":
        """None unless the matrix is long enough to gain by runs."""
        p, s = matrix.shape
        length = max(_RUN_ENTRIES // max(s, 1), _RUN_ASPECT * s)
        is_long = p // shards_of(matrix, p) >= _FEWEST_RUNS * length
        return cls(matrix, length) if is_long and matrix.size > _MOST_AT_ONCE else None

    def _at(self, index: Array) -> tuple[Array, Array]:
        """Where a run starts, and its rows in 64 bits."""
        start = jnp.minimum(index * self.length, self.rows.shape[1] - self.length)
        rows = lax.dynamic_slice_in_dim(self.rows, start, self.length, axis=1)
        return start, rows.astype(np.promote_types(rows.dtype, np.float64))

    def summed(self, function: Callable[[Array, Array], Array], vectors: Block) -> Array:
        """The sum of `function(rows, entries)`, which gives a term for each device."""
        vectors = vectors.reshape(len(vectors), *self.rows.shape[:2])

        def term(index: Array) -> Array:
            start, rows = self._at(index)
            is_new = start + jnp.arange(self.length) >= index * self.length
            entries = lax.dynamic_slice_in_dim(vectors, start, self.length, axis=2)
            return function(rows, jnp.where(is_new[None, None], entries, 0))

        zeros = jnp.zeros_like(jax.eval_shape(term, 0))
        return lax.fori_loop(0, self.count, lambda index, total: total + term(index), zeros).sum(0)

    def stacked(self, function: Callable[[Array], Array], k: int) -> Block:
        """`function(rows)`, which gives k numbers for each row, as a block."""

        def write(index: Array, block: Array) -> Array:
            start, rows = self._at(index)
            return lax.dynamic_update_slice_in_dim(block, function(rows), start, axis=2)

        shards, length = self.rows.shape[:2]
        block = jnp.zeros((k, shards, length), np.promote_types(self.rows.dtype, np.float64))
        return lax.fori_loop(0, self.count, write, block).reshape(k, shards * length)

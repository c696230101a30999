"""The root of a T that is never made dense, at a deficient rank, on the fallback.

An eigenvalue near eps may belong to a singular value of 0 or to one of √eps, which a solve must
keep. Only T can tell: each such eigenvector is refined against it, and must then be null at
rounding level. The rank is judged on unit columns, but the least norm is in the user's units.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from tajax._blocks.control import any_in_batch, max_in_batch
from tajax._blocks.products import matmul
from tajax._blocks.vectors import (
    Block,
    Scalar,
    choose,
    entrywise,
    epsilon,
    norm,
    probe,
    ratio,
    times,
)
from tajax._factors.cholesky import MOST_LEFT, TRUST, error_left
from tajax._factors.columns import Columns
from tajax._factors.factor import CUTOFF, Root, Square, diagonal, plain_root
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Damped

# Each pass leaves at most κ² eps of a null vector's error, and the last one only checks.
_MOST_PASSES = 4

# A column whose share in the null space is under this many eps, times κ, has none.
_NOISE = 8

# Products take this many vectors at once, or fewer where that would cost more than the second
# figure, since a product's memory grows with its cost.
_MOST_AT_ONCE = 64
_COST_AT_ONCE = 2**24


def columns_at_once(T: LinearMap) -> int:
    """How many vectors to multiply by T together."""
    return max(1, min(_MOST_AT_ONCE, T.shape[1], _COST_AT_ONCE // (T.cost + T.shape[0])))


def unresolved(G: Square, columns: Columns) -> Root:
    """What stands in for the root of a T that has to be solved by steps."""
    lengths, one, none = columns.lengths, jnp.ones_like(columns.cutoff), jnp.int32(-1)
    return plain_root(jnp.zeros_like(G), lengths, columns.live, none, one, 0 * lengths)


def by_null_vectors(
    T: LinearMap, G: Square, ridge: Scalar | None, columns: Columns
) -> tuple[Root, Square]:
    """The root of G = TᴴT with this ridge, or `unresolved`, and the projector on its range."""
    lengths, eps = columns.lengths, epsilon(T.dtype)
    live, scale = lengths > 0, ratio(1, lengths)
    unit_gram = jnp.where(jnp.eye(len(G), dtype=bool), 1, times(scale, entrywise(scale, G)))
    T = T if ridge is None else Damped(T, jnp.sqrt(ridge)[None])
    # The eigenvalue −1 sorts dead columns first, and keeps them out of the null vectors.
    marked = jnp.where(live[None], jnp.nan_to_num(unit_gram), -jnp.eye(len(live), dtype=T.dtype))
    V, values = lax.linalg.eigh(marked, symmetrize_input=False)
    kept = values > TRUST * eps * jnp.maximum(values[-1], 1)
    reciprocals = jnp.where(kept, lax.rsqrt(values), 0)
    unit_inverse, inverse_norm = entrywise(reciprocals, V), jnp.max(reciprocals)

    dead = jnp.sum(~live, dtype=jnp.int32)
    count = jnp.sum(~kept, dtype=jnp.int32) - dead
    null, are_null = _refined(T, scale, unit_inverse, jnp.roll(V.T, -dead, axis=0), count)
    # In the user's units, noise in the share of a short column would outweigh the true shares.
    noise = eps * inverse_norm
    shares = jnp.where(
        norm(null.T) > _NOISE * noise * jnp.sqrt(count.astype(noise.dtype)), scale, 0
    )
    projector, shortest = _projector(entrywise(shares, null), count, live)
    M = matmul("ij,jk->ik", projector, times(scale, unit_inverse))
    trials = jnp.concatenate(
        [(reciprocals == inverse_norm)[None].astype(M.dtype), probe(len(M), M.dtype)]
    )
    left = error_left(T, None, M, jnp.where(kept[None], trials, 0))
    trusted = are_null & (noise * jnp.max(shares) < eps**0.5 * shortest) & (left < MOST_LEFT)
    root = unresolved(G, columns)._replace(
        inverse=jnp.where(trusted, M, 0),
        pivots=_pivots(M, kept),
        contraction=jnp.maximum(eps * inverse_norm**2, 2 * left),
        rank=jnp.where(trusted, jnp.sum(kept, dtype=jnp.int32), -1),
        condition=jnp.where(trusted, jnp.maximum(jnp.sqrt(values[-1]) * inverse_norm, 1), 1),
    )
    return root, projector


def _pivots(M: Square, kept: Bool[Array, " s"]) -> Float[Array, " s"]:
    """From M's own volume. Its kept columns come last. XLA drops this QR unless they are read."""
    return jnp.where(kept[::-1], 1 / jnp.abs(diagonal(jnp.linalg.qr(M[:, ::-1], mode="r"))), 1)


def _refined(
    T: LinearMap, scale: Float[Array, " s"], unit_inverse: Square, vectors: Square, count: Array
) -> tuple[Square, Bool[Array, ""]]:
    """The first `count` rows without their part in the row space, and whether T makes them 0."""
    width, M, cutoff = columns_at_once(T), DenseMap(unit_inverse), CUTOFF * epsilon(T.dtype)

    def one_pass(state: tuple[Block, Array, Array]) -> tuple[Block, Array, Array]:
        image = T.matvec(entrywise(scale, state[0]))
        change = M.matvec(M.rmatvec(entrywise(scale, T.rmatvec(image))))
        return state[0] - change, jnp.all(norm(image) <= cutoff), state[2] + 1

    def unfinished(state: tuple[Block, Array, Array]) -> Array:
        return any_in_batch(~state[1]) & (state[2] < _MOST_PASSES)

    def one_block(state: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        null, all_null, first = state
        rows = first + jnp.arange(width, dtype=jnp.int32)
        start = null.at[rows].get(mode="fill", fill_value=0), all_null & False, 0 * first
        block, are_null, _ = lax.while_loop(unfinished, one_pass, start)
        return null.at[rows].set(block, mode="drop"), all_null & are_null, first + width

    null = choose(jnp.arange(len(vectors), dtype=jnp.int32) < count, vectors, 0)
    start = null, jnp.array(True), jnp.zeros((), jnp.int32)
    return lax.while_loop(lambda s: any_in_batch(s[1] & (s[2] < count)), one_block, start)[:2]


def _projector(null: Square, count: Array, live: Bool[Array, " s"]) -> tuple[Square, Scalar]:
    """The projector off the dead columns and the first `count` rows of `null`.

    With it comes the least length that a row has left, once it is orthogonal to those before it.
    """
    width, shared = min(_MOST_AT_ONCE, len(null)), jnp.any(null != 0, axis=0)

    def one_block(index: Array, state: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        P, rows = DenseMap(state[0]), width * index + jnp.arange(width, dtype=jnp.int32)
        block = null.at[rows].get(mode="fill", fill_value=0)
        Q, R = jnp.linalg.qr(P.matvec(P.matvec(block)).T)
        Q = jnp.where(shared[:, None] & (rows < count)[None], Q, 0)
        lengths = jnp.where(rows < count, jnp.abs(diagonal(R)), jnp.inf)
        return P.matrix - matmul("ij,kj->ik", Q, Q.conj()), jnp.minimum(state[1], jnp.min(lengths))

    blocks = (max_in_batch(count) + width - 1) // width
    start = jnp.diag(live.astype(null.dtype)), jnp.full((), jnp.inf, null.real.dtype)
    return lax.fori_loop(jnp.zeros_like(blocks), blocks, one_block, start)

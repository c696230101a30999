"""Round a dense matrix, climbing only as far as it needs.

| rung | when | file |
| --- | --- | --- |
| Cholesky of the Gram matrix | κ² eps is small, once the columns have length 1 | `cholesky` |
| QR | otherwise, if R is clearly of full rank | `orthogonal` |
| a rank-revealing factorisation of R | otherwise | `revealing` |

In a batch, every matrix climbs as far as the hardest one.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import gram
from tajax._blocks.vectors import Scalar, column_squares, epsilon, norm, probe, ratio, times
from tajax._factors.cholesky import by_cholesky, may_be_trusted
from tajax._factors.orthogonal import by_qr
from tajax._factors.qr import Tall, needs_gram
from tajax._factors.rounding import CUTOFF, MANY_COLUMNS, Rounding, Square, power_steps
from tajax._operators.dense import DenseMap

# A column under eps to this power, times ‖T‖, is dead whatever the other columns are: the square of
# its coefficient would be near overflow.
_SHORTEST_POWER = 1.5


def build_rounding(T: Tall, ridge: Scalar | None, *, roughly: bool) -> tuple[Rounding, Scalar]:
    """The rounding of T with this ridge, and a lower bound on ‖T‖.

    `roughly` is as for `tall_qr`. It costs nothing where steps on T itself follow.
    """
    if T.shape[1] < MANY_COLUMNS or jnp.finfo(T.dtype).bits == 64 or needs_gram(T, roughly):
        G = gram(T)
        rounding, size, trusted = _first_rung(T, ridge, G)
        G = _with_ridge(G, ridge)
    else:
        # In 32 bits many matrices go on to the QR, and the Gram matrix is a fifth of their time.
        hopeful, G = any_in_batch(may_be_trusted(T, ridge)), None
        rounding, size, trusted = lax.cond(
            hopeful, lambda: _first_rung(T, ridge, gram(T)), lambda: _sizes_alone(T, ridge)
        )

    def climb(state: tuple[Rounding, Array]) -> tuple[Rounding, Array]:
        return by_qr(state[0], ridge, G, _cutoff(T, size), roughly), jnp.array(False)

    # A loop of at most one pass, which leaves the basis in place where a `cond` would copy it.
    start = replace(rounding, basis=T), any_in_batch(~trusted & jnp.isfinite(size))
    return lax.while_loop(lambda state: state[1], climb, start)[0], size


def _first_rung(T: Tall, ridge: Scalar | None, G: Square) -> tuple[Rounding, Scalar, Array]:
    """A rounding without its basis, ‖T‖, and whether the rounding can be trusted."""
    squares = jnp.diagonal(G).real
    longest = jnp.max(squares)
    size = jnp.sqrt(longest * jnp.maximum(power_steps(times(ratio(1, longest), G), 3)[1], 1))
    lengths = _live_lengths(T, squares, ridge, size)
    rounding, trusted = by_cholesky(T, ridge, _with_ridge(G, ridge), lengths)
    return replace(rounding, basis=T[:0]), size, trusted


def _sizes_alone(T: Tall, ridge: Scalar | None) -> tuple[Rounding, Scalar, Array]:
    """What the second rung needs of the first, from power steps on T."""
    squares, B = column_squares(T), DenseMap(T)
    longest, s = jnp.sqrt(jnp.max(squares)), len(squares)
    units = jnp.sqrt(squares if ridge is None else squares + ridge)
    # One row finds T's norm, and the other that of T with unit columns.
    scales = ratio(1, jnp.stack([jnp.broadcast_to(longest, s), units])).astype(T.dtype)
    image = B.matvec(scales * probe(s, T.dtype))
    for _ in range(2):
        image = B.matvec(scales * (back := scales * B.rmatvec(image)))
    norms = jnp.maximum(ratio(norm(image), norm(back)), 1)
    size, zeros = longest * norms[0], jnp.zeros((s, s), T.dtype)
    lengths = _live_lengths(T, squares, ridge, size)
    sizes = lengths, norms[1], 0 * size, 0 * size
    return Rounding(zeros, T[:0], zeros, zeros, lengths > 0, *sizes), size, jnp.array(False)


def _with_ridge(G: Square, ridge: Scalar | None) -> Square:
    return G if ridge is None else G + times(ridge, jnp.eye(len(G), dtype=G.dtype))


def _cutoff(T: Tall, size: Scalar) -> Scalar:
    """lstsq's cutoff is max(m, n) eps, and ours is never the coarser one."""
    return min(CUTOFF, 0.75 * len(T)) * epsilon(T.dtype) * size


def _live_lengths(T: Tall, squares: Array, ridge: Scalar | None, size: Scalar) -> Array:
    lengths = jnp.sqrt(squares if ridge is None else squares + ridge)
    return jnp.where(is_dead(lengths, size, _cutoff(T, size)), 0, lengths)


def is_dead(lengths: Float[Array, " s"], size: Scalar, cutoff: Scalar) -> Bool[Array, " s"]:
    """Which columns count as zero, where `size` is ‖T‖.

    A column below the cutoff is noise if it is that short beside most of the others too. If only a
    few columns dwarf it, as in a table with dollars beside flags, its units are merely smaller.
    """
    eps = epsilon(lengths.dtype)
    if len(lengths) < MANY_COLUMNS:
        dwarfs = lengths[:, None] < CUTOFF * eps * lengths[None]
        is_odd_one_out = jnp.sum(jnp.where(dwarfs, 1, -jnp.sign(lengths)[None]), axis=1) > 0
    else:
        median = jnp.sort(lengths)[-1 - jnp.sum(lengths > 0, dtype=jnp.int32) // 2]
        is_odd_one_out = lengths < CUTOFF * eps * median
    return (lengths <= eps**_SHORTEST_POWER * size) | ((lengths <= cutoff) & is_odd_one_out)

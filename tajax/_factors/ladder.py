"""Round a dense matrix, climbing only as far as it needs.

| rung | when | file |
| --- | --- | --- |
| Cholesky of the Gram matrix | κ² eps is small, once the columns have length 1 | `cholesky` |
| QR | otherwise, if R is clearly of full rank | `orthogonal` |
| a rank-revealing factorisation of R | otherwise | `revealing` |

In a batch, every matrix climbs as far as the hardest one.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import gram
from tajax._blocks.vectors import Scalar, epsilon, ratio, times
from tajax._factors.cholesky import by_cholesky
from tajax._factors.orthogonal import by_qr
from tajax._factors.rounding import CUTOFF, Rounding, power_steps

# A column under eps to this power, times ‖T‖, is dead whatever the other columns are: the square of
# its coefficient would be near overflow.
_SHORTEST_POWER = 1.5


def build_rounding(T: Inexact[Array, "p s"], ridge: Scalar | None) -> tuple[Rounding, Scalar]:
    """The rounding of T with this ridge, and a lower bound on ‖T‖."""
    G = gram(T)
    longest = jnp.max(_diagonal(G))
    norm = jnp.sqrt(longest * jnp.maximum(power_steps(times(ratio(1, longest), G), 3)[1], 1))
    if ridge is not None:
        G = G + times(ridge, jnp.eye(len(G), dtype=G.dtype))
    # lstsq's cutoff is max(m, n) eps, and ours is never the coarser one.
    cutoff = min(CUTOFF, 0.75 * len(T)) * epsilon(T.dtype) * norm
    lengths = jnp.sqrt(_diagonal(G))
    lengths = jnp.where(is_dead(lengths, norm, cutoff), 0, lengths)
    rounding, trusted = by_cholesky(T, ridge, G, lengths)

    def climb(state: tuple[Rounding, Array]) -> tuple[Rounding, Array]:
        return by_qr(state[0], ridge, G, cutoff), jnp.array(False)

    # A loop of at most one pass, which leaves the basis in place where a `cond` would copy it.
    needed = any_in_batch(~trusted & jnp.isfinite(norm))
    return lax.while_loop(lambda state: state[1], climb, (rounding, needed))[0], norm


def _diagonal(G: Array) -> Float[Array, " s"]:
    return jnp.diagonal(G).real


def is_dead(lengths: Float[Array, " s"], norm: Scalar, cutoff: Scalar) -> Bool[Array, " s"]:
    """Which columns count as zero.

    A column below the cutoff is noise if it is that short beside most of the others too. If only a
    few columns dwarf it, as in a table with dollars beside flags, its units are merely smaller.
    """
    eps = epsilon(lengths.dtype)
    dwarfs = lengths[:, None] < CUTOFF * eps * lengths[None]
    votes = jnp.where(dwarfs, 1, -jnp.sign(lengths)[None])
    is_odd_one_out = jnp.sum(votes, axis=1) > 0
    return (lengths <= eps**_SHORTEST_POWER * norm) | ((lengths <= cutoff) & is_odd_one_out)

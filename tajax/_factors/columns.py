"""What the Gram matrix shows before it is factored: ‖T‖, the cutoff, and the dead columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tajax._blocks.double import Precision
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.sizes import magnitude_bits
from tajax._blocks.vectors import Scalar, epsilon, ratio, squared
from tajax._factors.factor import CUTOFF, FEW_COLUMNS, Square, damps, diagonal, power_iterates

# Columns are graded if their lengths differ by more than this factor.
_GRADED = 8


class Columns(NamedTuple):
    """The columns of T with the rows of √λ I below it."""

    lengths: Float[Array, " s"]
    """0 for a dead column."""
    live: Int[Array, ""]
    """How many are not."""
    units: Float[Array, " s"]
    """What each is divided by before the rank is judged: if they are graded, its own length."""
    graded: Bool[Array, ""]
    cutoff: Scalar
    """In those units, where it drops no direction that is above the cutoff in the user's."""
    damped: Bool[Array, ""]
    """Whether the ridge lifts every direction above the cutoff."""


def norm_of(G: Square) -> Scalar:
    """A lower bound on ‖T‖, from TᴴT."""
    if len(G) > FEW_COLUMNS:
        *_, before, v = power_iterates(G, 3)
        sums = [squared(v).ravel(), squared(before).ravel()]
        last, previous, longest = in_one_pass(sums, [jnp.tile(diagonal(G), len(v))])
        return jnp.sqrt(jnp.maximum(longest, jnp.sqrt(ratio(last, previous))))
    own = jnp.where(jnp.eye(len(G), dtype=bool), G.real, 0)
    squares, trace, longest = in_one_pass([squared(G), own], [own], whole=True)
    return jnp.sqrt(jnp.maximum(longest, ratio(squares, trace)))


def column_lengths(G: Square, ridge: Scalar | None) -> Float[Array, " s"]:
    """Those of T with the ridge's rows, from TᴴT."""
    return jnp.sqrt(diagonal(G) + (0 if ridge is None else ridge))


def without_noise_columns(lengths: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """The lengths of an A's columns, with 0 for those that are mere rounding beside most others."""
    n, eps = lengths.shape[-1], epsilon(lengths.dtype)
    if n == 0:
        return lengths
    middle = n - 1 - jnp.count_nonzero(lengths, axis=-1, keepdims=True) // 2
    ordered = jnp.sort(lengths, axis=-1)
    typical = jnp.take_along_axis(ordered, middle, axis=-1)
    return jnp.where(
        lengths > eps * jnp.maximum(CUTOFF * typical, eps * ordered[..., -1:]), lengths, 0
    )


def measure_columns(
    lengths: Float[Array, " s"], ridge: Scalar | None, norm: Scalar, rows: int, precision: Precision
) -> Columns:
    """From the `column_lengths`, ‖T‖, and the number of T's rows."""
    eps = precision.eps
    # lstsq's cutoff is max(m, n) eps, and ours stays a quarter under it.
    cutoff = min(CUTOFF, 0.75 * rows) * eps * norm

    # A column below the cutoff is noise if it is that short beside most of the others too. If only
    # a few columns dwarf it, as in a table with dollars beside flags, its units are merely smaller.
    dwarfed = lengths[:, None] < CUTOFF * eps * lengths[None]
    others = jnp.broadcast_to(lengths[None] > 0, dwarfed.shape)
    counted = [flags.astype(jnp.int32) for flags in (dwarfed, others)]
    # As bits, since XLA would compare floats one by one.
    bits = jnp.broadcast_to(magnitude_bits(lengths)[None], dwarfed.shape)
    dwarfing, all_others, longest = in_one_pass(counted, [bits])
    is_odd_one_out = 2 * dwarfing > all_others
    longest = lax.bitcast_convert_type(longest[0], lengths.dtype)
    # The square of a shorter column's coefficient would be near overflow.
    shortest = 0 if precision.is_mixed else eps**2 * norm
    live = (lengths > shortest) & ~((lengths <= cutoff) & is_odd_one_out)

    is_short = live & (_GRADED * lengths < longest)
    count, short = in_one_pass([live.astype(jnp.int32), is_short.astype(jnp.int32)])
    graded = short > 0
    damped = jnp.array(False) if ridge is None else damps(ridge, norm, eps)
    lengths, units = jnp.where(live, lengths, 0), jnp.where(graded, lengths, longest)
    return Columns(
        lengths, count, jnp.where(live, units, 0), graded, ratio(cutoff, longest), damped
    )

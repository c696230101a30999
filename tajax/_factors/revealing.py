"""The third rung: find the rank and the row space of R, and round R on that space alone.

Three QRs, of R Ω for a fixed Ω with no pattern, then of Rᴴ and R times the last Q, give R Z = N K.
K's diagonal falls as the singular values do, and Z's first columns span the row space (Gopal and
Martinsson's powerURV). A pivoted QR would serve too, but JAX can neither export one nor run it on a
TPU, and it costs as much at a low rank as at a high one.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch, max_in_batch
from tajax._blocks.products import matmul
from tajax._blocks.vectors import Scalar, entrywise, epsilon, norm, probe, ratio, times
from tajax._factors.qr import thin_qr
from tajax._factors.rounding import MANY_COLUMNS, Square, power_steps

# With many columns, these parts of Z are tried first. One stands if its last few are dropped.
_LOW_RANKS = (0.3, 0.6)
_SPARE = 8

# R's diagonal hints at the rank, if entries up to this many times the cutoff count as zero.
_HINT = 4

# Columns are graded if their lengths differ by more than this factor.
_GRADED = 8

# A coefficient of a dependent column is taken for noise under this many eps, times its own
# sensitivity, but never above the second figure.
_NOISE = 8
_MOST_NOISE = 0.05

Columns = Inexact[Array, "s width"]


class Revealed(NamedTuple):
    """M, N = RM and Z, whose columns are zero where they are not kept."""

    inverse: Columns
    mixing: Columns
    row_space: Columns
    kept: Bool[Array, " width"]


def reveal(R: Square, lengths: Float[Array, " s"], cutoff: Scalar) -> tuple[Revealed, Scalar]:
    """The rounding of R, and ‖R⁺‖ for unit columns. A dead column has the length 0.

    The rank of graded columns is judged at unit length, so that their units do not matter. No
    direction above the user's `cutoff` is dropped, and Z is orthonormal in the user's units, which
    gives x the user's least norm.
    """
    s, live, longest = len(R), lengths > 0, jnp.max(lengths)
    graded = any_in_batch(jnp.where(live, lengths, longest) * _GRADED < longest)
    stretch = jnp.where(live, jnp.where(graded, ratio(longest, lengths), 1), 0)
    even = entrywise(stretch, R)

    def at_width(width: int) -> Revealed:
        def half_step(_: int, state: tuple[Square, Columns]) -> tuple[Square, Columns]:
            return state[0].conj().T, thin_qr(_product(*state))[0]

        start = even, probe(s * width, R.dtype).reshape(s, width)
        Z = lax.fori_loop(0, 2, half_step, start)[1]
        found = _round_on(even, jnp.where(live[:, None], Z, 0), cutoff)
        return jax.tree.map(lambda a: jnp.pad(a, [(0, s - size) for size in a.shape]), found)

    if s < MANY_COLUMNS:
        found = at_width(s)
    else:
        widths = [int(part * s) for part in _LOW_RANKS]
        branches = [partial(at_width, width) for width in (*widths, s)]

        def needs(rank: Array) -> Array:
            return max_in_batch(
                jnp.sum(rank + _SPARE > jnp.array(widths, jnp.int32), dtype=jnp.int32)
            )

        def attempt(state: tuple[Revealed, Array, Array]) -> tuple[Revealed, Array, Array]:
            found = lax.switch(state[1], branches)
            index = needs(jnp.sum(found.kept, dtype=jnp.int32))
            return found, index, index > state[1]

        hint = jnp.sum(jnp.abs(jnp.diagonal(even)) > _HINT * cutoff, dtype=jnp.int32)
        start = Revealed(even, even, even, live), needs(hint), jnp.array(True)
        found = lax.while_loop(lambda state: state[2], attempt, start)[0]
    inverse_norm = power_steps(times(lengths * stretch, found.inverse), 4)[1]
    return lax.cond(graded, lambda: _in_own_units(R, lengths, found), lambda: found), inverse_norm


def _product(left: Square, right: Columns) -> Columns:
    return matmul("ij,jk->ik", left, right)


def _round_on(R: Square, Z: Columns, keep: Scalar | Bool[Array, " width"]) -> Revealed:
    """Factor R Z itself, since with no gap the row space is only near an invariant one.

    `keep` says which columns count, or is the cutoff that decides it.
    """
    N, K = thin_qr(_product(R, Z))
    if keep.ndim == 0:
        index = jnp.arange(len(K), dtype=keep.dtype)
        keep = index <= jnp.max(jnp.where(jnp.abs(jnp.diagonal(K)) > keep, index, -1))
    K, Z = jnp.where(keep[None], K, jnp.eye(len(K), dtype=K.dtype)), jnp.where(keep[None], Z, 0)
    M = lax.linalg.triangular_solve(K, Z, left_side=False, lower=False)
    return Revealed(M, jnp.where(keep[None], N, 0), Z, keep)


def _in_own_units(R: Square, lengths: Float[Array, " s"], even: Revealed) -> Revealed:
    """The rounding of R, from that of R with its columns stretched to one length.

    The row space is first written as [I X], where X expresses each dependent column by the others.
    Rounding makes a repeated column depend a little on every one. If it is far the longer of two,
    that little is large in the user's units, and would mix it into the short one's coefficient.
    """
    kept, identity = even.kept, jnp.eye(len(R), dtype=R.dtype)
    packed, _, order = lax.linalg.lu(even.row_space)
    L = jnp.where(kept[None], packed, 0)
    lower = {"lower": True, "unit_diagonal": True}
    X = lax.linalg.triangular_solve(jnp.where(kept[:, None], L, 0), L, left_side=False, **lower)
    sensitivity = jnp.max(lengths) * norm(even.inverse)[order]
    noise = _NOISE * epsilon(R.dtype) * jnp.sqrt(1 + norm(X) ** 2)[:, None] * sensitivity[None]
    lengths = lengths[order]
    is_noise = (lengths[:, None] > lengths[None]) & (jnp.abs(X) < noise) & (noise < _MOST_NOISE)
    basis = jnp.where(kept[:, None], identity, jnp.where(is_noise, 0, X))
    Z = thin_qr(times(lengths, basis))[0]
    Z = jnp.zeros_like(Z).at[order].set(Z, unique_indices=True, mode="promise_in_bounds")
    return _round_on(R, Z, kept)

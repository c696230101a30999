"""Factor T from its Gram matrix, and reveal its rank only where that is not enough.

Products of 32-bit numbers are exact in 64 bits, so there G resolves singular values that are under
the data's own rounding. With the squared cutoff as its shift, G has a Cholesky factor at any rank
and condition. (At full rank this is Yamazaki, Tomov and Dongarra's mixed-precision Cholesky QR.)
With few columns there is no shift, as eigenvectors cost little where Cholesky's method fails.
On the fallback there is none either, and the factor serves only while eps κ² is small.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Precision
from tajax._blocks.products import by_rows
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import Block, Scalar, entrywise, epsilon, norm, ratio, squared, times
from tajax._factors.columns import Columns
from tajax._factors.factor import (
    CUTOFF,
    FEW_COLUMNS,
    PROBE_SIZE,
    Root,
    Square,
    diagonal,
    for_lapack,
    leak_of,
    plain_root,
    power_iterates,
    power_steps,
)
from tajax._factors.revealing import by_eigenvectors, spectrum_in_units
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap

# The eigenvalue of Q that belongs to a singular value at the cutoff.
_AT_CUTOFF = 0.5

# On the fallback, the factor is trusted if the least eigenvalue of the Gram matrix of unit columns
# is above this many eps. Rounding usually moves that eigenvalue by a few.
TRUST = 64

# Long sums of equal terms can move it by far more, and make a singular matrix look definite. So
# the factor is also tried on T itself, where a step may leave this much of an error.
MOST_LEFT = 0.125


def in_mixed_precision(
    G: Square, ridge: Scalar | None, columns: Columns, precision: Precision, unshifted: bool = False
) -> Root:
    """The root of a 64-bit G = TᴴT, with this ridge. An `unshifted` one needs no steps."""
    unshifted = unshifted or len(G) <= FEW_COLUMNS
    cutoff = jnp.where(columns.damped, 0, columns.cutoff)
    shift = jnp.square(cutoff * columns.units)
    shift = jnp.zeros_like(shift) if unshifted else shift
    root = _by_cholesky(_with_ridge(G, ridge), columns, shift)[0]
    contraction, leak = _left_by_steps(root.inverse, cutoff, columns, precision)
    independent = contraction < _AT_CUTOFF
    root = root._replace(
        independent=independent, contraction=0 * cutoff if unshifted else contraction, leak=leak
    )

    # Each branch adds the ridge itself, or the sum would be stored for all of them.
    def explicit() -> Root:
        """It needs no shift, but a new one would be one more kernel."""
        return by_eigenvectors(_with_ridge(G, ridge), columns, precision)._replace(shift=root.shift)

    def shedding() -> Root:
        """XLA drops these eigenvalues unless the rank or the condition is read."""
        found = spectrum_in_units(_with_ridge(G, ridge), columns)
        return root._replace(
            sheds=~independent,
            rank=jnp.where(independent, root.rank, found.rank),
            condition=jnp.where(independent, root.condition, found.condition),
        )

    deficient = ~independent & jnp.isfinite(columns.cutoff)
    if unshifted:
        return lax.cond(any_in_batch(deficient), explicit, lambda: root)
    # Shedding gives the least norm in the units of the shift, which must then be the user's.
    cannot_shed = deficient & (columns.graded | jnp.isnan(contraction))
    way = any_in_batch(deficient).astype(jnp.int32) + any_in_batch(cannot_shed).astype(jnp.int32)
    return lax.switch(way, [lambda: root, shedding, explicit])


def _left_by_steps(
    M: Square, cutoff: Scalar, columns: Columns, precision: Precision
) -> tuple[Scalar, Scalar]:
    """‖Q‖, and the root's `leak` if it is to shed.

    A step leaves Q = ΔMMᴴ of an error. With few columns, Q's trace stands in. If M has no shift, Q
    is larger, so that a value a little above the cutoff is left to the eigenvectors to judge.
    """
    if len(M) <= FEW_COLUMNS:
        return jnp.sum(squared(times(cutoff * columns.units, M))), 0 * cutoff
    _, _, once, _, twice, before, thrice = power_iterates(M, 6, cutoff * columns.units)
    # (I − Q)²Q is 0 on the null space, and about (cutoff / σ)² along a singular value σ above it.
    # So the two probes give 2 (PROBE_SIZE (CUTOFF eps κ)²)².
    unit = 2 * (PROBE_SIZE * (CUTOFF * precision.eps) ** 2) ** 2
    weakest = leak_of(squared(once - 2 * twice + thrice) / unit)
    last, previous, leak = in_one_pass([squared(thrice), squared(before), weakest], whole=True)
    return ratio(last, previous), leak


def in_own_precision(
    T: LinearMap,
    G: Square,
    ridge: Scalar | None,
    columns: Columns,
    reveal: Callable[[], tuple],
    unshifted: bool,
) -> tuple[Root, Square]:
    """The root of G = TᴴT with this ridge if it can be trusted, and otherwise `reveal()`.

    With the root comes a Z with ZZᴴ the projector on the row space, unless it is `independent`.
    """
    no_shift = jnp.zeros_like(columns.lengths)
    root, weakest, size = _by_cholesky(_with_ridge(G, ridge), columns, no_shift)
    contraction, left = epsilon(G.dtype) * size**2, error_left(T, ridge, root.inverse, weakest)
    # With no steps to follow, the factor itself must have half the digits.
    trusted = (contraction < (epsilon(G.dtype) ** 0.5 if unshifted else 1 / TRUST)) & (
        left < MOST_LEFT
    )
    root = root._replace(contraction=jnp.maximum(contraction, left))
    failed = any_in_batch(~trusted & jnp.isfinite(columns.cutoff))
    return lax.cond(failed, reveal, lambda: (root, G))


def _by_cholesky(G: Square, columns: Columns, shift: Array) -> tuple[Root, Block, Scalar]:
    """The root of G + Δ, as if the columns were independent, or NaN. It needs no scaling.

    With it come the `power_steps` of M for unit columns.
    """
    live, identity = columns.lengths > 0, jnp.eye(len(G), dtype=G.dtype)
    shifted = jnp.where(live[None] & live[:, None], G + entrywise(shift, identity), identity)
    with jax.debug_nans(False):  # NaN is an answer here
        lower = lax.linalg.cholesky(for_lapack(shifted), symmetrize_input=False)
    live_identity = for_lapack(jnp.where(live[:, None], identity, 0))
    M = lax.linalg.triangular_solve(lower, live_identity, left_side=True, lower=True)
    M = by_rows(M.conj().T)
    scale = ratio(1, columns.lengths)
    unit_norm = jnp.sqrt(power_steps(times(scale, entrywise(scale, G)), 2)[1])
    weakest, size = power_steps(M, 4, columns.lengths)
    condition = jnp.maximum(unit_norm * size, 1)
    count, pivots = columns.live, diagonal(lower)
    root = plain_root(M, columns.lengths, count, count, condition, pivots)
    return root._replace(shift=shift, independent=jnp.array(True)), weakest, size


def error_left(T: LinearMap, ridge: Scalar | None, inverse: Square, y: Block) -> Scalar:
    """‖MᴴGMy − y‖ / ‖y‖ for the worst row of y, with G applied through T itself."""
    M = DenseMap(inverse)
    v = M.matvec(y)
    image = T.rmatvec(T.matvec(v))
    image = image if ridge is None else image + times(ridge, v)
    return jnp.max(ratio(norm(M.rmatvec(image) - y), norm(y)))


def _with_ridge(G: Square, ridge: Scalar | None) -> Square:
    return G if ridge is None else G + times(ridge, jnp.eye(len(G), dtype=G.dtype))

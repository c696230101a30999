"""The rounding errors that centring lays bare, and their removal.

An entry is known to half an eps of its size before centring. Once a large mean is gone, that error
is far above the rounding level of what is left, and the solver would take it for a feature: t and
t + 2000 would be two. So each column gets a cutoff of its own, and the directions under it are
removed. They are removed from the features, and not from a factor, so that every method sees the
true rank.

None of this runs unless some column, in some item of the batch, has lost digits to its mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Precision, in_precision
from tajax._blocks.products import row_gram
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.rules import Ruled
from tajax._blocks.vectors import (
    Scalar,
    column_squares,
    entrywise,
    largest,
    power_of_two,
    ratio,
    squared,
    times,
)
from tajax._factors.factor import CUTOFF, diagonal, for_lapack, product
from tajax._factors.qr import thin_qr, triangle_of

# With a mean under this many times its spread, a column's errors are under 3 eps of it, as a rule.
_FAR = 8

# The error of an entry, in eps: the worst case of one rounding, or a few roundings at random.
_REACH = 0.5

# Entries under this can be taken out of unit vectors, and leave them nearly orthonormal.
_SLIGHT = 1 / 32

# A ridge hides the errors if they can move the coefficients by no more than a part in this many.
_HIDDEN = 100


class Cleaned(NamedTuple):
    """Centred features without their noise."""

    features: Inexact[Array, "m n"]
    basis: Inexact[Array, "n short"]
    """Orthonormal or zero columns. They span what was removed, or if m < n what was not."""
    changed: Bool[Array, ""]

    def in_row_space(self, x: Inexact[Array, "n *k"]) -> Inexact[Array, "n *k"]:
        """x without its part along what was removed, which in theory is 0.

        A tiny ridge gives the solver's system full rank again, and divides the rounding of the
        features by that ridge. The error lands in those directions.
        """
        fixed, (m, n) = lax.stop_gradient(x), self.features.shape
        part = product(self.basis, product(self.basis.conj().T, fixed.reshape(n, -1)))
        part = part.reshape(x.shape)
        return x - jnp.where(self.changed, part if m >= n else fixed - part, 0)


def remove_noise(
    centred: Inexact[Array, "m n"], mean: Array, shares: Array, ridge: Scalar, *, eps: float
) -> Cleaned:
    """`shares` are weights with a sum of 1, and `eps` is that of the features as they came."""
    fixed, size, shares, ridge = lax.stop_gradient((centred, jnp.abs(mean), shares, ridge))
    # Relative to the mean, squares overflow only in a column that is not far from 0.
    unit = power_of_two(size)
    squares = jnp.where(shares[:, None] > 0, squared(entrywise(1 / unit, fixed)), 0)
    spread = jnp.minimum(unit * jnp.sqrt(jnp.sum(times(shares, squares), axis=0)), size)
    level = jnp.where((size > _FAR * spread) & (spread > 0), _REACH * eps * size, 0)
    # Errors meet the residual at random, so over m rows they pull on x by level / √m.
    count = jnp.maximum(jnp.sum(shares > 0), 1).astype(shares.dtype)
    pull = jnp.sqrt(_HIDDEN * level) * jnp.sqrt(jnp.maximum(spread / jnp.sqrt(count), level))
    # In any item of the batch, so that fits that differ in the ridge alone still share their A.
    matters = any_in_batch(largest(jnp.where(2 * pull >= jnp.sqrt(ridge), level, 0)) > 0)
    return _without_noise(centred, shares, level, matters)


@Ruled
def _without_noise(centred: Array, shares: Array, level: Array, matters: Array) -> Cleaned:
    m, n = centred.shape
    untouched = Cleaned(centred, jnp.zeros((n, min(m, n)), centred.dtype), jnp.array(False))
    arguments = centred.dtype, None, centred, shares, level
    return lax.cond(matters, lambda: in_precision(_cleaned, *arguments), lambda: untouched)


@_without_noise.define_rule
def _without_noise_rule(primals: tuple, tangents: tuple) -> tuple:
    """What is subtracted has no derivative."""
    return _without_noise(*primals), Cleaned(tangents[0], None, None)  # type: ignore[arg-type]


def _cleaned(precision: Precision, given: Array, shares: Array, level: Array) -> Cleaned:
    (A, shares, level), (m, n) = precision.promote((given, shares, level)), given.shape
    if m < n:  # wide features are fitted exactly, so there a light row counts as much as any other
        shares = ratio(jnp.sign(shares), jnp.sign(shares).sum())
    # Centring takes the errors away from a dominant row.
    evenness, rows = in_one_pass([shares * (1 - shares), jnp.sign(shares)])
    level = level * jnp.sqrt(evenness)
    T = times(jnp.sqrt(shares), A)
    spread = jnp.sqrt(column_squares(T))
    live = spread > level
    A = jnp.where(live[None], A, 0)

    # In these units each column's errors are under 1, and so is what the solver would drop anyway.
    units = jnp.where(live, jnp.maximum(level, CUTOFF * precision.eps * spread), 0)
    T = entrywise(ratio(1, units), T)
    short, values = _singular_vectors(T if m >= n else T.conj().T, precision)
    errors, alive, noisiest, most_gain = in_one_pass(
        [ratio(level, units) ** 2, jnp.sign(units)], [level, ratio(1, units)]
    )
    # Independent errors add up over the columns of a wide matrix.
    dropped = values**2 <= 1 + errors / rows
    weak = jnp.where(dropped[None], short, 0)
    if m >= n:
        # A column that meets the noise by chance alone is left as it is.
        part = jnp.sqrt(column_squares(weak.T))
        weak = jnp.where(((part * spread < units) & (part < _SLIGHT))[:, None], 0, weak)
        spanning, chosen = times(ratio(1, units), weak), dropped
        for _ in range(2):  # since the vectors are now only nearly orthonormal
            A = A - product(product(A, spanning), times(units, weak).conj().T)
        # The solver gives columns of zeros a coefficient of 0 by itself.
        spanning = spanning + jnp.where(live[:, None], 0, times(most_gain, weak))
    else:
        weak = jnp.where(shares[:, None] > 0, weak, 0)
        A = A - product(weak, product(weak.conj().T, A))
        spanning, chosen = (
            product(A.conj().T, jnp.where(shares[:, None] > 0, short, 0))[:, ::-1],
            ~dropped[::-1],
        )
    Q, R = thin_qr(spanning)
    basis = jnp.where(chosen[None], Q, 0)
    # Centring leaves one combination of a wide matrix's rows at 0, as a weight of 0 does.
    count, volume = in_one_pass([dropped.astype(values.dtype), diagonal(R)])
    removed = count > (n - alive if m >= n else 1 + m - rows)
    changed = removed & (noisiest > 0) & jnp.isfinite(volume)
    features = jnp.where(
        changed, precision.demote(A), jnp.where(spread[None] <= level[None], 0, given)
    )
    return Cleaned(features, jnp.where(changed, precision.demote(basis), 0), changed)


def _singular_vectors(T: Array, precision: Precision) -> tuple[Array, Float[Array, " short"]]:
    """T's right singular vectors and its singular values, the least first."""
    if precision.is_mixed:
        V, squares = lax.linalg.eigh(for_lapack(row_gram(T.conj().T)), symmetrize_input=False)
        return V, jnp.sqrt(jnp.maximum(squares, 0))
    R = triangle_of(T)
    _, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(R), R, 0))
    return right.conj().T[:, ::-1], values[::-1]

"""The root at any rank, from the singular values: by `eigh` of a 64-bit G, or by an SVD of R.

The rank of graded columns is judged at unit length, so that their units do not matter. But x has
the least norm in the user's units, so M's range must be the row space in those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Precision
from tajax._blocks.products import by_rows
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import Scalar, entrywise, epsilon, ratio, squared, times
from tajax._factors.columns import Columns
from tajax._factors.factor import (
    CUTOFF,
    Root,
    Square,
    diagonal,
    for_lapack,
    leak_of,
    plain_root,
    product,
)
from tajax._factors.qr import thin_qr

# A coefficient of a dependent column is taken for noise under this many eps, times its own
# sensitivity, but never above the second figure.
_NOISE = 8
_MOST_NOISE = 0.05

# That noise matters only where the dependent column is this many times the longer.
_LONGER = 4

# In 64 bits, the data's own rounding counts as such noise only in a column this many eps shorter.
# Between columns nearer in length, the exact answer for the data is hardly moved by it.
_FAR_SHORTER = 64

# LAPACK's SVD errs by ten eps ‖R‖ or more. From this many times that, steps mend it quickly.
_CLEAR = 1024


class Revealed(NamedTuple):
    """T's right singular vectors in the columns' units, the largest value first."""

    vectors: Square
    squares: Float[Array, " s"]
    kept: Bool[Array, " s"]
    reciprocals: Float[Array, " s"]
    """One over each singular value, and 0 for 0."""
    rank: Int[Array, ""]
    inverse_norm: Scalar
    """The largest that is kept."""
    leak: Scalar

    @classmethod
    def of(cls, vectors: Square, squares: Float[Array, " s"], least: Scalar) -> "Revealed":
        """The squared values above `least` are kept."""
        kept, reciprocals = squares > least, jnp.where(squares > 0, lax.rsqrt(squares), 0)
        own = jnp.where(kept, reciprocals, 0)
        maxima = own, leak_of(squared(squares[0] * squared(own)))
        totals = in_one_pass([kept.astype(jnp.int32)], maxima)
        return cls(vectors, squares, kept, reciprocals, *totals)

    @property
    def condition(self) -> Scalar:
        """Over the values that are kept."""
        return jnp.maximum(jnp.sqrt(self.squares[0]) * self.inverse_norm, 1)


@jax.jit  # so that two branches share a trace
def spectrum_in_units(G: Square, columns: Columns) -> Revealed:
    """From the eigenvectors of a 64-bit G."""
    unit_gram = ratio(G, (columns.units[:, None] * columns.units[None]).astype(G.dtype))
    V, squares = lax.linalg.eigh(for_lapack(-unit_gram), symmetrize_input=False)
    least = jnp.maximum(columns.cutoff**2, -CUTOFF * epsilon(G.dtype) * squares[0])
    return Revealed.of(V, -squares, least)


def singular_in_units(R: Square, columns: Columns) -> Revealed:
    """From the SVD of an R with T = QR."""
    unit_R = entrywise(ratio(1, columns.units), R)
    _, values, right = jnp.linalg.svd(jnp.where(jnp.isfinite(unit_R), unit_R, 0))
    return Revealed.of(right.conj().T, values**2, columns.cutoff**2)


def by_eigenvectors(G: Square, columns: Columns, precision: Precision) -> Root:
    """The root of a 64-bit G."""
    found = spectrum_in_units(G, columns)
    values = found.squares * found.reciprocals
    R = times(values, entrywise(columns.units, found.vectors.conj().T))  # G = RᴴR
    M, pivots = _on_row_space(R, row_space(found, columns, precision), found.kept)
    return _root(M, pivots, found, columns)._replace(leak=found.leak)


def by_singular_vectors(R: Square, columns: Columns, precision: Precision) -> tuple[Root, Square]:
    """The root of RᴴR in the data's own precision, and its `row_space`."""
    found = singular_in_units(R, columns)
    contraction = precision.eps * found.condition

    def carefully() -> tuple[Square, Array, Square]:
        Z = row_space(found, columns, precision)
        return *_on_row_space(R, Z, found.kept), jnp.where(found.kept[None], Z, 0)

    def plainly() -> tuple[Square, Array, Square]:
        Z = jnp.where((columns.units > 0)[:, None] & found.kept[None], found.vectors, 0)
        pivots = jnp.where(found.kept, jnp.sqrt(found.squares) * columns.units.max(), 1)
        return times(ratio(1, columns.units), entrywise(found.reciprocals, Z)), pivots, Z

    M, pivots, Z = lax.cond(
        any_in_batch(columns.graded | (_CLEAR * contraction > 1)), carefully, plainly
    )
    return _root(M, pivots, found, columns)._replace(contraction=contraction), Z


def _on_row_space(R: Square, Z: Square, kept: Bool[Array, " s"]) -> tuple[Square, Array]:
    """M = ZK⁻¹, where RZ is NK, and the pivots. It is as accurate as a QR, for any Z."""
    K = jnp.linalg.qr(product(R, Z), mode="r")
    K = jnp.where(kept[None], K, jnp.eye(len(Z), dtype=Z.dtype))
    M = jnp.where(kept[None], lax.linalg.triangular_solve(K, Z), 0)
    return by_rows(M), jnp.abs(diagonal(K))


def _root(M: Square, pivots: Array, found: Revealed, columns: Columns) -> Root:
    return plain_root(M, columns.lengths, columns.live, found.rank, found.condition, pivots)


def row_space(found: Revealed, columns: Columns, precision: Precision) -> Square:
    """Z, whose kept columns are an orthonormal basis of T's row space.

    The row space is first written as [I X], where X expresses each dependent column by the others.
    Rounding makes a repeated column depend a little on every one. If it is far the longer of two,
    that little is large in the user's units, and would mix it into the short one's coefficient.
    """
    V, kept, eps = found.vectors, found.kept, precision.eps
    packed, identity = lax.linalg.lu(V)[0], jnp.eye(len(V), dtype=V.dtype)
    # V is LU with its rows unsorted, so V U⁻¹L⁻¹ unsorts them. JAX's own permutation would compile
    # a loop. X is L's kept columns times L⁻¹, and shares that solve: see `thin_qr`.
    kept_L = jnp.where(kept[None], jnp.tril(packed, -1) + identity, 0)
    both = jnp.concatenate([lax.linalg.triangular_solve(packed, V), kept_L])
    both = lax.linalg.triangular_solve(packed, both, lower=True, unit_diagonal=True)
    sorting, X = (both[: len(V)].T.real > 0.5).astype(V.dtype), both[len(V) :]

    magnified = jnp.where(kept[None], entrywise(found.reciprocals, product(sorting, V)), 0)
    parts = squared(X), squared(magnified), entrywise(columns.units, sorting.real)
    spans, sensitivities, units = in_one_pass(parts)
    level = eps * jnp.ones((1, 1), units.dtype)
    if precision.is_mixed:  # G has squared the sensitivity to its own rounding
        own = epsilon(V.dtype) * found.squares[0] * found.inverse_norm
        level = jnp.where(_FAR_SHORTER * eps * units[:, None] > units[None], eps, own)
    noise = (_NOISE * level) ** 2 * (1 + spans)[:, None] * sensitivities[None]  # squared
    is_longer = units[:, None] > _LONGER * units[None]
    is_noise = is_longer & (squared(X) < noise) & (noise < _MOST_NOISE**2)

    basis = jnp.where(kept[:, None], identity, jnp.where(is_noise, 0, X))
    return product(sorting.T, thin_qr(times(units, basis))[0])

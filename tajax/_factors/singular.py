"""The SVD of T itself, for what needs its left singular vectors: a cutoff, and leverages.

The eigenvectors of a 64-bit G give it where they resolve every direction. Otherwise it comes from a
QR, and an SVD of R that is accurate for each column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Precision
from tajax._blocks.products import row_gram
from tajax._blocks.vectors import column_squares, entrywise, ratio
from tajax._factors.columns import measure_columns, norm_of
from tajax._factors.factor import Square, Tall, product
from tajax._factors.graded import graded_svd
from tajax._factors.path import path_root
from tajax._factors.qr import tall_qr, thin_qr
from tajax._factors.revealing import row_space, singular_in_units


class Singular(NamedTuple):
    """T = left diag(values) rightᴴ, in no particular order."""

    left: Tall
    """Its columns are orthonormal, but may be zero where they are not kept."""
    values: Float[Array, " s"]
    right: Square
    kept: Bool[Array, " s"]


def singular(T: Tall, precision: Precision, *, at_rank: bool) -> Singular:
    """The SVD of a T in the work's precision. `at_rank` keeps only what a solve would keep."""

    def by_qr() -> Singular:
        Q, R = tall_qr(T)
        basis, kept = jnp.eye(len(R), dtype=R.dtype), jnp.ones(len(R), bool)
        if at_rank:
            size = norm_of(product(R.conj().T, R))
            columns = measure_columns(jnp.sqrt(column_squares(R)), None, size, len(T), precision)
            found = singular_in_units(R, columns)
            Z, kept = row_space(found, columns, precision), found.kept
            Z = jnp.where(kept[None], Z, 0)
            N = jnp.where(kept[None], thin_qr(product(R, Z))[0], 0)
            Q, R = product(Q, N), product(N.conj().T, R)
            basis = jnp.where(kept[None], Z, thin_qr(Z)[0])
        left, values, right, kept = graded_svd(R, basis, kept)
        return Singular(product(Q, left), values, right, kept)

    if not precision.is_mixed:
        return by_qr()
    root, spectrum = path_root(row_gram(T.conj().T), precision)

    def by_eigenvectors() -> Singular:
        values = jnp.sqrt(jnp.maximum(spectrum.squares, 0))
        left = product(T, entrywise(ratio(1, values), root.inverse))
        return Singular(left, values, root.inverse, values > 0)

    return lax.cond(any_in_batch(~root.independent), by_qr, by_eigenvectors)

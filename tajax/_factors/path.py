"""One factor for many ridges: with TᴴT = V Σ² Vᴴ, a ridge only adds to Σ².

V is taken in the user's units, so it errs by the work's eps times ‖T‖². It serves the ridges that
leave every direction well above that. Any other ridge gets the root of a solve of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from tajax._blocks.double import Precision, in_precision
from tajax._blocks.vectors import Flags, Scalar, Scalars, column_squares, ratio, times
from tajax._factors.factor import (
    Factor,
    Root,
    Spectrum,
    Square,
    damps,
    diagonal,
    plain_root,
    product,
)

# The eigenvectors of a 64-bit G serve up to this κ², where they leave six digits.
_MOST_SQUARED_CONDITION = 1e10

# Those of an SVD serve while this many eps κ is under 1, so that each step gains a digit.
_CLEAR = 256


def path_root(reduced: Square, precision: Precision) -> tuple[Root, Spectrum]:
    """From a 64-bit G, or else from R."""
    reduced = jnp.where(jnp.isfinite(reduced), reduced, 0)
    G = reduced if precision.is_mixed else product(reduced.conj().T, reduced)
    lengths = jnp.sqrt(diagonal(G))
    live, identity = lengths > 0, jnp.eye(len(G), dtype=G.dtype)
    # Columns of zeros are set apart, beyond one end of the spectrum, and come first.
    beyond = 2 * jnp.linalg.norm(lengths) + 1
    if precision.is_mixed:
        marked = jnp.where(live[None], G, times(-(beyond**2), identity))
        V, squares = lax.linalg.eigh(marked, symmetrize_input=False)
    else:
        marked = jnp.concatenate([reduced, times(beyond, jnp.where(live[None], 0, identity))])
        _, values, right = jnp.linalg.svd(marked, full_matrices=False)
        V, squares = right.conj().T, values**2
    dead = jnp.sum(~live, dtype=jnp.int32)
    seen = jnp.arange(len(G), dtype=jnp.int32) >= dead
    V = jnp.where(live[:, None] == seen[None], V, 0)
    squares, spreads = (
        jnp.where(seen, jnp.maximum(squares, 0), -1),
        column_squares(times(lengths, V)),
    )

    unit_norm = jnp.sqrt(jnp.maximum(jnp.max(ratio(squares, spreads)), 1))
    spectrum, zero = Spectrum(jnp.array(True), squares, spreads, unit_norm), jnp.zeros_like(beyond)
    _, served, rank, condition = at_ridges(spectrum, lengths, zero[None], zero, precision)
    root = plain_root(V, lengths, len(G) - dead, rank[0], condition[0], 0 * lengths)
    return root._replace(independent=served[0]), spectrum


def no_spectrum(root: Root) -> Spectrum:
    """What a root for one ridge has in place of one."""
    zeros = jnp.zeros_like(root.shift)
    return Spectrum(jnp.array(False), zeros, zeros, jnp.zeros_like(root.condition))


def eigenvectors(factor: Factor, dtype: np.dtype) -> Square:
    """V, in the dtype of the data."""

    def demoted(precision: Precision, V: Square) -> Square:
        return precision.demote(precision.unpack(V))

    return in_precision(demoted, dtype, factor.double, factor.root.inverse)


class AtRidges(NamedTuple):
    """What a spectrum says of each ridge."""

    resolvent: Float[Array, "k s"]
    """(G + λ)⁺ = V diag(resolvent) Vᴴ."""
    served: Flags
    rank: Int[Array, " k"]
    condition: Scalars


def at_ridges(
    spectrum: Spectrum,
    lengths: Float[Array, " s"],
    ridges: Scalars,
    norm: Scalar,
    precision: Precision,
) -> AtRidges:
    """`norm` is ‖T‖."""
    seen, shifted = spectrum.squares >= 0, jnp.maximum(spectrum.squares, 0)[None] + ridges[:, None]
    damped = damps(ridges, norm, precision.eps)
    counts = seen[None] | damped[:, None]
    resolvent = jnp.where(counts, ratio(1, shifted), 0)

    most = _MOST_SQUARED_CONDITION if precision.is_mixed else (_CLEAR * precision.eps) ** -2
    served = ~jnp.any(seen[None] & (most * shifted <= jnp.max(spectrum.squares)), axis=1)
    data_part = jnp.mean(ratio(lengths[None] ** 2, lengths[None] ** 2 + ridges[:, None]), axis=1)
    largest = 1 + (spectrum.unit_norm**2 - 1) * data_part
    weakest = jnp.max((spectrum.spreads[None] + ridges[:, None]) * resolvent, axis=1)
    condition = jnp.sqrt(jnp.maximum(largest * weakest, 1))
    return AtRidges(resolvent, served, jnp.sum(counts, axis=1, dtype=jnp.int32), condition)

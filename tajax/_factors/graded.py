"""An SVD that is accurate for each column, however much their lengths differ.

LAPACK's fast SVD errs by eps times the largest singular value, which can exceed a raw table's whole
column. So the small singular values are found again, from the matrix without the large ones. QR
iteration on sorted columns is as accurate, but far slower, and JAX can
neither export it nor run it on a TPU.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Scalar, entrywise, epsilon, largest, norm, ratio, safe_norm
from tajax._factors.factor import Square, product

# A pass is trusted down to this many times under its largest singular value, where it has lost
# three digits at the worst. A smaller figure would give most learnt features a second pass.
_REACH = 1024

# A value that is above the noise of K's own entries, in eps, also earns another pass if it is under
# the second figure. LAPACK errs by ten eps or more, which would cost a solve many steps.
_NOISE = 4
_BLURRED = 256


class Svd(NamedTuple):
    """K right = left diag(values). Dropped directions come first, and then the largest value."""

    left: Square
    values: Float[Array, " s"]
    right: Square
    kept: Bool[Array, " s"]


class _Passes(NamedTuple):
    svd: Svd
    final: Bool[Array, " s"]
    """The leading directions, which no later pass will change."""
    going: Bool[Array, ""]


def graded_svd(K: Square, basis: Square, kept: Bool[Array, " s"]) -> Svd:
    """The SVD of K on the kept columns of an orthonormal basis. K's other rows must be zero."""
    order, identity = jnp.argsort(kept, stable=True), jnp.eye(len(K), dtype=K.dtype)
    K, kept = jnp.where(jnp.isfinite(K), K, 0), kept[order]
    lengths, eps = safe_norm(K.T), epsilon(K.dtype)
    lengths = jnp.where(lengths > 0, ratio(lengths, jnp.max(lengths)), 1)

    def one_pass(state: _Passes) -> _Passes:
        svd, B = lax.cond(
            any_in_batch(state.svd.values > 0),
            lambda: _without_final(K, state.svd, state.final),
            lambda: (state.svd, product(K, state.svd.right)),
        )
        svd = _svd_of_the_rest(B, svd, state.final)
        top: Scalar = jnp.max(jnp.where(state.final, 0, svd.values))
        final = state.final | ~(_REACH * svd.values < top)
        # No pass can do better than the rounding of the columns that a direction combines.
        noise = jnp.max(svd.values) * norm(entrywise(lengths, svd.right.T))
        blurred = (_NOISE * eps * noise < svd.values) & (svd.values < _BLURRED * eps * top)
        return _Passes(svd, final, any_in_batch(~final & (blurred | (_REACH * noise < top))))

    start = Svd(identity[:, order], jnp.zeros_like(lengths), basis[:, order], kept)
    going = jnp.array(True)
    return lax.while_loop(lambda state: state.going, one_pass, _Passes(start, ~kept, going)).svd


def _without_final(K: Square, svd: Svd, final: Bool[Array, " s"]) -> tuple[Svd, Square]:
    """Turn the other directions by the tiny angles that clear their images of the final ones."""
    left = jnp.where(final[None], svd.left, 0)
    parts = product(left.conj().T, product(K, svd.right))
    angles = jnp.where(final[None], 0, entrywise(ratio(1, svd.values), parts.T).T)
    right = svd.right + product(svd.right, angles.conj().T - angles)
    B = product(K, right)
    return svd._replace(right=right), B - product(left, product(left.conj().T, B))


def _svd_of_the_rest(B: Square, svd: Svd, final: Bool[Array, " s"]) -> Svd:
    """Shapes are static, so each final column is replaced by one that comes first and stays apart.

    Their lengths differ, because LAPACK can fail on a large cluster of singular values.
    """
    B = jnp.where(final[None], 0, B)
    size = largest(B.reshape(1, -1))[0]
    B = B * ratio(1, size).astype(B.dtype)
    places = jnp.arange(len(B), dtype=size.dtype) / len(B)
    filler = entrywise((1 + norm(B.reshape(1, -1))[0]) * (3 - places), svd.left)
    left, values, turn = jnp.linalg.svd(jnp.where(final[None], filler, B))
    turn = jnp.where(final[:, None], 0, turn.conj().T)
    return Svd(
        left=jnp.where(final[None], svd.left, left),
        values=jnp.where(final, svd.values, size * values),
        right=jnp.where(final[None], svd.right, product(svd.right, turn)),
        kept=svd.kept,
    )

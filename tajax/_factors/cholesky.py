"""The first rung: M is the inverse of the Cholesky factor of the Gram matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import gram
from tajax._blocks.vectors import Block, Scalar, epsilon, norm, ratio, times
from tajax._factors.qr import cholesky
from tajax._factors.rounding import Rounding, Square, power_steps, triangular_inverse

# The factor is trusted if the least eigenvalue of the Gram matrix of unit columns is above this
# many eps. Rounding usually moves that eigenvalue by a few.
_TRUST = 64

# Long sums of equal terms can move it by far more, and make a singular matrix look definite. So
# under this many eps the factor is also tried on T itself, where a step may leave this much error.
_DOUBT = 4096
_MOST_LEFT = 0.125

# One column in this many is tried first, for a sixteenth of the cost.
_SAMPLED = 4


def by_cholesky(
    T: Inexact[Array, "p s"], ridge: Scalar | None, G: Square, lengths: Float[Array, " s"]
) -> tuple[Rounding, Bool[Array, ""]]:
    """The rounding from G = TᴴT + ridge I, and whether to trust it. A dead column has length 0."""
    live, scale = lengths > 0, ratio(1, lengths).astype(G.dtype)
    unit_gram = scale[:, None] * G * scale[None]
    identity = jnp.eye(len(G), dtype=G.dtype)
    unit_gram = jnp.where(live[None], unit_gram, identity)
    lower = cholesky(unit_gram)
    unit_inverse = triangular_inverse(lower.conj().T, ~jnp.isnan(lower[-1, -1]))
    weakest, inverse_norm = power_steps(unit_inverse, 4)
    M = scale[:, None] * unit_inverse
    contraction = epsilon(G.dtype) * inverse_norm**2
    rounding = Rounding(
        inverse=M,
        basis=T,
        mixing=M,
        row_space=jnp.where(live[None], identity, 0),
        kept=live,
        lengths=lengths,
        unit_norm=jnp.sqrt(power_steps(unit_gram, 2)[1]),
        inverse_norm=inverse_norm,
        contraction=contraction,
    )
    trusted = (contraction > 0) & (_TRUST * contraction < 1)
    return rounding, lax.cond(
        any_in_batch(trusted & (_DOUBT * contraction > 1)),
        lambda: trusted & (_error_left(rounding, ridge, weakest) < _MOST_LEFT),
        lambda: trusted,
    )


def may_be_trusted(T: Inexact[Array, "p s"], ridge: Scalar | None) -> Bool[Array, ""]:
    """False if some of T's columns already show that the factor of all would not be trusted."""
    G = gram(T[:, : T.shape[1] // _SAMPLED])
    lengths = jnp.sqrt(jnp.diagonal(G).real + (0 if ridge is None else ridge))
    scale = ratio(1, lengths).astype(G.dtype)
    lower = cholesky(jnp.where(jnp.eye(len(G), dtype=bool), 1, scale[:, None] * G * scale[None]))
    return jnp.all(jnp.diagonal(lower).real ** 2 > _TRUST * epsilon(G.dtype))


def _error_left(rounding: Rounding, ridge: Scalar | None, y: Block) -> Scalar:
    """‖UᴴUy − y‖ / ‖y‖ over the live columns, for the worst row of y."""
    v = rounding.to_short(y)
    image = rounding.basis_times(rounding.basis_times(v), adjoint=True)
    if ridge is not None:
        image = image + times(ridge, v)
    defect = jnp.where(rounding.kept[None], rounding.from_short(image) - y, 0)
    return jnp.max(norm(defect) / norm(y))

"""One rounding for many ridges.

If M's columns are T's right singular vectors, each over its singular value, a further ridge changes
only the lengths of U's columns. They are found from the ladder's rounding, and so keep its rank and
its indifference to the units of the columns, which an SVD of T would lose.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Scalar, entrywise, epsilon, inner, norm, ratio, times
from tajax._factors.graded import graded_svd, product, whole_basis
from tajax._factors.rounding import Rounding, Spectrum, Square, power_steps, triangular_inverse

Tall = Inexact[Array, "p s"]

# `eigh` errs by about eps κ, in T's own units, and serves while this many times that is under 1.
# Past that, the further steps of a path cost more than the SVD.
_EIGH_TRUST = 512


def for_one_ridge(rounding: Rounding, ridge: Scalar) -> Rounding:
    """The rounding with a spectrum of the same structure as `for_larger_ridges` gives it."""
    zeros = jnp.zeros_like(rounding.lengths)
    squares = rounding.kept.astype(zeros.dtype)
    return replace(rounding, spectrum=Spectrum(ridge, squares, zeros, zeros))


def for_larger_ridges(rounding: Rounding, ridge: Scalar, T: Tall, size: Scalar) -> Rounding:
    """The rounding that was built for `ridge`, turned to serve any larger one. `size` is ‖T‖."""
    # After Cholesky, U is the product TM itself, and stays so for any M.
    is_product = ~any_in_batch(rounding.mixing != rounding.inverse)
    size = jnp.hypot(size, jnp.sqrt(ridge))
    condition = power_steps(times(size, rounding.inverse), 4)[1]
    easy = (condition > 0) & (_EIGH_TRUST * epsilon(T.dtype) * condition < 1)
    M, N, kept, weak = lax.cond(
        is_product & ~any_in_batch(~easy),
        lambda: _by_eigh(rounding, size**2 / condition),
        lambda: _by_svd(rounding, ridge, T, is_product),
    )
    scaled = entrywise(rounding.lengths, M.T)
    squares = jnp.where(kept, 1, weak**2 + ridge)
    spectrum = Spectrum(ridge, squares, inner(M.T, M.T), inner(scaled, scaled))
    return replace(rounding, inverse=M, mixing=N, kept=kept, spectrum=spectrum)


def _by_svd(
    rounding: Rounding, ridge: Scalar, T: Tall, is_product: Array
) -> tuple[Square, Square, Array, Scalar]:
    """M, N, which columns are kept, and the norm of T on the others.

    A ridge brings the dropped directions back, so they take M's empty columns, and T times them
    takes U's. Those are not orthogonal, but short, and the steps make up for it.
    """
    R = rounding.basis_times(T.T, adjoint=True).T
    # T with the ridge's rows is U K.
    K = product(rounding.mixing.conj().T, R) + times(ridge, rounding.inverse.conj().T)
    _, values, right, kept = graded_svd(K, whole_basis(rounding), rounding.kept)
    M = entrywise(jnp.where(kept, ratio(1, values), 1), right)
    weak = jnp.where(kept[None] | is_product, 0, product(R, M))
    N = jnp.where(kept[None], product(rounding.mixing, product(K, M)), weak)
    longest = jnp.max(norm(weak.T))
    weak_norm = longest * power_steps(times(ratio(1, longest), weak), 4)[1]
    return M, jnp.where(is_product, M, N), kept, weak_norm


def _by_eigh(rounding: Rounding, shift: Scalar) -> tuple[Square, Square, Array, Scalar]:
    """The same in half the time, by turning M to the eigenvectors of MᴴM. Only dead columns drop.

    They are taken from (I + shift MᴴM)⁻¹. With the shift at the geometric mean of T's extreme
    squared singular values, `eigh` then errs by eps κ at both ends, and not by eps κ² at one.
    """
    live, M = rounding.kept, rounding.inverse
    identity = jnp.eye(len(M), dtype=M.dtype)
    shifted = identity + times(shift, product(M.conj().T, M))
    root = triangular_inverse(lax.linalg.cholesky(shifted, symmetrize_input=False).conj().T)
    # The live eigenvalues lie between 0 and 1, so −1 puts the dead columns first.
    inverse = jnp.where(live[None], product(root, root.conj().T), -identity)
    turn, values = lax.linalg.eigh(inverse, symmetrize_input=False)
    kept = values > 0
    turn = jnp.where(live[:, None] == kept[None], turn, 0)
    M = product(jnp.where(live[None], M, identity), turn)
    return M, M, kept, jnp.zeros_like(shift)

"""One rounding for many ridges.

If M's columns are T's right singular vectors, each over its singular value, a further ridge changes
only the lengths of U's columns. They are found from the ladder's rounding, and so keep its rank and
its indifference to the units of the columns, which an SVD of T would lose.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Scalar, entrywise, epsilon, inner, norm, ratio, times
from tajax._factors.graded import graded_svd, product, whole_basis
from tajax._factors.qr import cholesky, thin_qr
from tajax._factors.rounding import Rounding, Spectrum, power_steps, triangular_inverse

Tall = Inexact[Array, "p s"]

# The turned rounding, and the squared length of T times each dropped direction, or a bound on it.
Turned = tuple[Rounding, Float[Array, " s"]]

# The spectrum runs through the cutoff if the dropped part of T is over this many eps ‖T‖, and under
# the second figure times the least singular value that is kept.
_ROUNDING = 4
_OVERLAP = 8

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
    turned, squares = lax.cond(
        is_product & ~any_in_batch(~easy),
        lambda: _by_eigh(rounding, size**2 / condition),
        lambda: _by_svd(rounding, ridge, T, size, condition, is_product),
    )
    columns = turned.inverse.T
    scaled, squares = (
        entrywise(rounding.lengths, columns),
        jnp.where(turned.kept, 1, squares + ridge),
    )
    spectrum = Spectrum(ridge, squares, inner(columns, columns), inner(scaled, scaled))
    return replace(turned, spectrum=spectrum)


def _by_svd(
    rounding: Rounding, ridge: Scalar, T: Tall, size: Scalar, condition: Scalar, is_product: Array
) -> Turned:
    """A ridge brings the dropped directions back, so they take M's and U's empty columns.

    Where they are only rounding, they stay apart from the SVD, which could mix them into a short
    column's direction. Where the spectrum runs on through the cutoff, the SVD takes them in.
    """
    M, N, kept, basis = rounding.inverse, rounding.mixing, rounding.kept, whole_basis(rounding)
    R = rounding.basis_times(T.T, adjoint=True).T
    weak = jnp.where(kept[None] | is_product, 0, product(R, basis))
    longest = jnp.max(norm(weak.T))
    weak_norm = longest * power_steps(times(ratio(1, longest), weak), 4)[1]
    runs_on = (weak_norm > _ROUNDING * epsilon(T.dtype) * size) & (condition > 0)
    runs_on &= weak_norm * condition < _OVERLAP * size

    # T with the ridge's rows is E K if the spectrum runs on, and otherwise U K.
    ridge_part = times(ridge, M.conj().T)
    K = jnp.where(runs_on, R + product(N, ridge_part), product(N.conj().T, R) + ridge_part)
    left, values, right, was_seen = graded_svd(K, basis, kept | runs_on)
    kept = jnp.where(runs_on, jnp.cumsum(was_seen) <= jnp.sum(kept), was_seen)
    right = jnp.where(kept[None] & (rounding.lengths == 0)[:, None], 0, right)
    M = entrywise(jnp.where(kept, ratio(1, values), 1), right)
    # A first step errs by eps κ² unless U is orthonormal, and the last is biased unless it is TM.
    # The SVD gives either to ten eps or more, and one QR gives both.
    image, upper = thin_qr(jnp.where(kept[None], product(K, M), left))
    M = jnp.where(kept[None], lax.linalg.triangular_solve(upper, M), M)
    weak = product(R, M)
    weak = weak - product(N, product(N.conj().T, weak))
    N = jnp.where(
        runs_on,
        jnp.where(kept[None], image, entrywise(values, left)),
        jnp.where(kept[None], product(N, image), weak),
    )
    Z = jnp.where(runs_on, jnp.where(kept[None], right, 0), rounding.row_space)
    turned = replace(
        rounding, inverse=M, mixing=jnp.where(is_product, M, N), row_space=Z, kept=kept
    )
    return turned, jnp.where(runs_on, values, weak_norm) ** 2


def _by_eigh(rounding: Rounding, shift: Scalar) -> Turned:
    """Half the SVD's time, by turning M to the eigenvectors of MᴴM. Only dead columns drop.

    They are taken from (I + shift MᴴM)⁻¹. With the shift at the geometric mean of T's extreme
    squared singular values, `eigh` then errs by eps κ at both ends, and not by eps κ² at one.
    """
    live, M = rounding.kept, rounding.inverse
    identity = jnp.eye(len(M), dtype=M.dtype)
    shifted = identity + times(shift, product(M.conj().T, M))
    root = triangular_inverse(cholesky(shifted).conj().T, jnp.array(True))
    # The live eigenvalues lie between 0 and 1, so −1 puts the dead columns first.
    inverse = jnp.where(live[None], product(root, root.conj().T), -identity)
    turn, values = lax.linalg.eigh(inverse, symmetrize_input=False)
    kept = values > 0
    turn = jnp.where(live[:, None] == kept[None], turn, 0)
    M = product(jnp.where(live[None], M, identity), turn)
    return replace(rounding, inverse=M, mixing=M, kept=kept), jnp.zeros_like(values)

"""A rounding: the change of variables that makes the ellipsoid {Tv : ‖v‖ ≤ r} a ball.

T is the tall one of A and Aᴴ, with p rows and s columns. A rounding is an M whose range is T's row
space, and for which the columns of U = TM are orthonormal or zero. Then T⁺ = MUᴴ. With a ridge λ,
all of this holds for T with the rows of √λ I below it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Flags, Scalar, Scalars, inner, ratio
from tajax._operators.dense import DenseMap

# Singular values below this many eps ‖A‖ count as zero. Rounding gives a singular matrix some that
# reach about 3 eps ‖A‖.
CUTOFF = 16

# Power steps are not normalised, as each division would be a kernel to compile. They start this
# small instead, which in float32 leaves room for four products with a matrix of norm 1e8.
_PROBE_SIZE = 2.0**-48

# From this many columns on, work that can be skipped is worth a branch of its own.
MANY_COLUMNS = 128

Square = Inexact[Array, "s s"]


class Spectrum(NamedTuple):
    """How a rounding that was built for one ridge serves a larger one.

    Where M's columns are orthogonal, a further ridge μ only lengthens column j of U, to
    √(squaresⱼ + μ slopesⱼ). The slopes are 0 in a rounding that serves its own ridge alone.
    """

    ridge: Scalar
    squares: Float[Array, " s"]
    """1 for a kept column, and for a dropped one an estimate from above."""
    slopes: Float[Array, " s"]
    spreads: Float[Array, " s"]
    """The squared length of each column of M, in the units where T's columns have length 1."""


class Rounding(eqx.Module):
    """M, with U as a product EN that is never multiplied out."""

    inverse: Square
    """M."""
    basis: Inexact[Array, "p s"]
    """E: T itself after Cholesky, and Q after a QR."""
    mixing: Square
    """N."""
    row_space: Square
    """Z, whose columns are an orthonormal basis of M's range, or zero."""
    kept: Bool[Array, " s"]
    """Which columns of U are not zero."""
    lengths: Float[Array, " s"]
    """Of T's columns."""
    unit_norm: Scalar
    """‖T‖, once its columns have length 1."""
    inverse_norm: Scalar
    """‖T⁺‖ in the same units."""
    contraction: Scalar
    """The part of an error that one step is expected to leave."""
    spectrum: Spectrum | None = None

    def basis_times(self, v: Block, *, adjoint: bool = False) -> Block:
        """E v, or Eᴴ v."""
        E = DenseMap(self.basis)
        return E.rmatvec(v) if adjoint else E.matvec(v)

    def from_short(self, v: Block) -> Block:
        """Mᴴ v."""
        return DenseMap(self.inverse).rmatvec(v)

    def to_short(self, y: Block) -> Block:
        """M y."""
        return DenseMap(self.inverse).matvec(y)

    def from_long(self, u: Block) -> Block:
        """Uᴴ u."""
        return DenseMap(self.mixing).rmatvec(self.basis_times(u, adjoint=True))

    def to_long(self, y: Block) -> Block:
        """U y."""
        return self.basis_times(DenseMap(self.mixing).matvec(y))

    def null_part(self, v: Block) -> Block:
        """The projection of v on the directions that were dropped."""
        Z = DenseMap(self.row_space)
        return v - Z.matvec(Z.rmatvec(v))

    def gains(self, ridge: Scalars | None, damped: Flags) -> Float[Array, "#k s"]:
        """One over the squared length of each column of U, for each ridge; 0 for one dropped."""
        if self.spectrum is None or ridge is None:
            return self.kept[None].astype(self.lengths.dtype)
        further = (ridge - self.spectrum.ridge)[:, None] * self.spectrum.slopes[None]
        counts = self.kept[None] | damped[:, None]
        return jnp.where(counts, ratio(1, self.spectrum.squares[None] + further), 0)

    def rank(self, gains: Float[Array, "#k s"]) -> Int[Array, " #k"]:
        """How many directions a solve with these gains keeps."""
        return jnp.sum(gains > 0, axis=1, dtype=jnp.int32)

    @property
    def own_condition(self) -> Scalar:
        """An estimate of κ over the kept directions, once T's columns have length 1."""
        return jnp.maximum(self.unit_norm * self.inverse_norm, 1)

    def condition(self, ridge: Scalars | None, gains: Float[Array, "#k s"]) -> Scalars:
        """The same for each ridge."""
        if self.spectrum is None or ridge is None:
            return self.own_condition[None]
        further, squares = (ridge - self.spectrum.ridge)[:, None], self.lengths[None] ** 2
        spreads = self.spectrum.spreads[None] + further * self.spectrum.slopes[None]
        data_part = jnp.mean(ratio(squares, squares + further), axis=1)
        largest = 1 + (self.unit_norm**2 - 1) * data_part
        estimate = jnp.sqrt(jnp.maximum(largest * jnp.max(spreads * gains, axis=1), 1))
        return jnp.where(further[:, 0] > 0, estimate, self.own_condition)


def power_steps(matrix: Square, products: int) -> tuple[Block, Scalar]:
    """Two vectors near a first singular vector, and a lower bound on a norm that is 1 or more.

    The bound is usually within a factor of s^(1 / (2 products − 2)). After an even number of
    products the vectors are right singular ones.
    """
    B, rng = DenseMap(matrix), np.random.default_rng(0)
    v = before = jnp.asarray(_PROBE_SIZE * rng.standard_normal((2, len(matrix))), matrix.dtype)
    for index in range(products):
        v, before = B.rmatvec(v) if index % 2 else B.matvec(v), v
    squares = jnp.sum(inner(*2 * [jnp.stack([before, v])]), axis=1)
    return v, jnp.sqrt(ratio(squares[1], squares[0]))


def triangular_inverse(upper: Square, worthwhile: Bool[Array, ""]) -> Square:
    """The inverse of an upper triangular matrix, or zeros unless that is `worthwhile`."""
    identity = jnp.eye(len(upper), dtype=upper.dtype)

    def invert() -> Square:
        safe = jnp.where(worthwhile, upper, identity)
        inverse = lax.linalg.triangular_solve(safe.T, identity, left_side=True, lower=True).T
        return jnp.where(worthwhile, inverse, 0)

    if len(upper) < MANY_COLUMNS:
        return invert()
    return lax.cond(any_in_batch(worthwhile), invert, lambda: jnp.zeros_like(upper))

"""The factor: a change of variables that makes the ellipsoid {Tv : ‖v‖ ≤ r} a ball.

T is the tall one of A and Aᴴ, with p rows and s columns, and G = TᴴT + λI. The factor is an M with
MMᴴ = G⁺, so that the columns of TM are orthonormal or zero. In 64 bits it may instead have
MMᴴ = (G + Δ)⁻¹, for a small diagonal shift Δ that the steps remove.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from tajax._blocks.double import Packed, Precision
from tajax._blocks.products import matmul
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import Block, Scalar, entrywise, epsilon, ratio, squared

# Singular values below this many eps ‖A‖ count as zero. Rounding gives a singular matrix some that
# reach about 3 eps ‖A‖.
CUTOFF = 16

# Power steps are not normalised, as each division would be a kernel to compile. They start this
# small instead, which in float32 leaves room for four products with a matrix of norm 1e8.
PROBE_SIZE = 2.0**-48

# Up to this many columns, time goes to launching kernels and not to arithmetic. Sums of squares
# then bound a norm closely enough, and eigenvectors take no longer than shedding a null space.
FEW_COLUMNS = 32

# The rounding in G and in its factors, in eps ‖G‖.
_ROUNDING = 10

Square = Inexact[Array, "s s"]
Tall = Inexact[Array, "p s"]


class Root(NamedTuple):
    """M, and what is known of it. It is in the precision of the work."""

    inverse: Square
    """M. Its rows are zero for dead columns."""
    shift: Float[Array, " s"]
    """Δ. The steps ignore it if there is no `contraction`."""
    lengths: Float[Array, " s"]
    """Of T's columns with the ridge's rows, and 0 for a dead one."""
    all_live: Bool[Array, ""]
    independent: Bool[Array, ""]
    """Whether the live columns are known to be."""
    sheds: Bool[Array, ""]
    """Whether M still holds the directions under the cutoff, so that the steps must shed them."""
    contraction: Scalar
    """The part of an error that one step is expected to leave."""
    leak: Scalar
    """For unit columns, how much of a null vector a 64-bit G's rounding may let into G⁺."""
    rank: Int[Array, ""]
    """It is −1 where there is no factor after all, and the system must be solved by steps."""
    condition: Scalar
    """Over the kept directions, once T's columns have length 1."""
    pivots: Float[Array, " s"]
    """Their product is the root of G + Δ's determinant over those directions."""


def plain_root(
    M: Square, lengths: Array, live: Array, rank: Array, condition: Scalar, pivots: Array
) -> Root:
    """A root with no shift, contraction or leak. `live` counts the columns that are not dead."""
    zero, flags = jnp.zeros_like(condition), (live == len(M), rank == live, jnp.array(False))
    return Root(M, jnp.zeros_like(lengths), lengths, *flags, zero, zero, rank, condition, pivots)


def damps(ridge: Array, norm: Scalar, eps: float) -> Bool[Array, "..."]:
    """Whether a ridge lifts every singular value of a matrix of this norm above the cutoff."""
    return ridge > (CUTOFF * eps * norm) ** 2


def leak_of(fourth_power: Array) -> Array:
    """From κ⁴. G's rounding tilts its null space by eps κ², and a solve magnifies that by κ².

    It is high by ‖G‖ for unit columns, which costs only a correction that was not needed.
    """
    return _ROUNDING * epsilon(fourth_power.dtype) * fourth_power


class Spectrum(NamedTuple):
    """What lets one factor serve many ridges: its M holds the eigenvectors of TᴴT."""

    is_used: Bool[Array, ""]
    """`vmap` cannot change the structure of a result, so a factor for one ridge has these too."""
    squares: Float[Array, " s"]
    """T's squared singular values, and −1 for each column of zeros."""
    spreads: Float[Array, " s"]
    """The squared length of each eigenvector, in the units where T's columns have length 1."""
    unit_norm: Scalar
    """‖T‖ in those units."""


class Factor(eqx.Module):
    """A root as it is kept between solves, with the small matrix that it came from."""

    root: Root
    """What only the steps read keeps the precision of the work, and is packed."""
    reduced: Square | Packed
    """In 64 bits, TᴴT. On the fallback it is T's R if the factor serves many ridges, and
    otherwise a Z with ZZᴴ the projector on the row space, which only a deficient rank reads."""
    spectrum: Spectrum | None
    """There is one just if there is a ridge."""
    double: bool | None = eqx.field(static=True)
    """What `in_precision` was told."""
    is_dense: bool = eqx.field(static=True)
    """Whether A could be made dense. If not, its factor may have failed, with a rank of −1."""

    @property
    def has_full_rank(self) -> Bool[Array, ""]:
        """Whether T, with its least ridge, is known to have independent columns."""
        return self.root.independent & self.root.all_live


_FOR_STEPS = "inverse", "shift", "contraction", "leak"


def kept(root: Root, precision: Precision) -> Root:
    """The root as it may leave the work."""
    packed: dict[str, Any] = {name: precision.pack(getattr(root, name)) for name in _FOR_STEPS}
    return precision.demote(root)._replace(**packed)


def restored(root: Root, precision: Precision) -> Root:
    """The inverse of `kept`."""
    unpacked: dict[str, Any] = {name: precision.unpack(getattr(root, name)) for name in _FOR_STEPS}
    return precision.promote(root)._replace(**unpacked)


def product(left: Array, right: Array) -> Array:
    """The product of two matrices, at full precision."""
    return matmul("ij,jk->ik", left, right)


def for_lapack(hermitian: Square) -> Square:
    """The same matrix, as a transpose. LAPACK reads by columns, so XLA need not make its own."""
    return hermitian.conj().T


def diagonal(matrix: Square) -> Float[Array, " s"]:
    """The real part of it, as a slice. `jnp.diagonal` would compile a gather and two branches."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1]).real


def power_iterates(
    matrix: Square, products: int, rows: Float[Array, " s"] | None = None
) -> list[Block]:
    """Two random vectors p, and then Sp, SᴴSp and so on. S is the matrix with its rows scaled."""
    probes = np.random.default_rng(0).standard_normal((2, len(matrix)), np.float32)
    found = [jnp.asarray((PROBE_SIZE * probes).astype(matrix.dtype))]
    for index in range(products):
        if index % 2:
            found.append(product(entrywise(rows, found[-1]), matrix.conj()))
        else:
            found.append(entrywise(rows, matmul("kj,ij->ki", found[-1], matrix)))
    return found


def power_steps(
    matrix: Square, products: int, rows: Float[Array, " s"] | None = None
) -> tuple[Block, Scalar]:
    """The last of those iterates, and a lower bound on ‖S‖ if that is 1 or more.

    The bound is usually within a factor of s^(1 / (2 products − 2)). After an even number of
    products the vectors are near a first right singular vector.
    """
    *_, before, v = power_iterates(matrix, products, rows)
    last, previous = in_one_pass([squared(v), squared(before)], whole=True)
    return v, jnp.sqrt(ratio(last, previous))

"""The truncated-SVD solution, and its derivatives of every order.

Singular vectors have no derivative where singular values repeat, so none is differentiated. The
solution depends only on the projector P onto the kept ones, which is smooth as long as no singular
value crosses the cutoff. With T the tall one of A and Aᴴ, G = TᴴT and Q = I − P,

    x = (G + Q)⁻¹ P Tᴴb  for a tall A,        x = T (G + Q)⁻¹ P b  for a wide one.

All of it is written in the basis of T's right singular vectors, which is held constant. There G and
P have diagonal values, so each solve is a division, and G loses no digits by being a square.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from tajax._blocks.double import Packed, Precision, in_precision
from tajax._blocks.products import matmul
from tajax._blocks.rules import Ruled, tangent_of
from tajax._blocks.vectors import Block, Scalar, entrywise, power_of_two, ratio, times, unit_of
from tajax._factors.factor import Square, Tall, product
from tajax._factors.singular import singular
from tajax._operators.dense import DenseMap
from tajax._operators.wrappers import adjoint


class Truncation(NamedTuple):
    """T = left diag(values) rightᴴ, and which singular values count. It has no derivative."""

    left: Tall
    values: Float[Array, " s"]
    right: Square
    kept: Bool[Array, " s"]
    exact_right: Square | Packed
    """`right`, in the precision that it was found in."""


def truncation(T: Tall, rcond: Scalar) -> Truncation:
    """The SVD of T, which keeps the values from `rcond` times the largest up."""

    def decompose(precision: Precision, T: Tall) -> tuple:
        left, values, right, _ = singular(precision.promote(T), precision, at_rank=False)
        order = jnp.argsort(-values)
        right = right[:, order]
        return *precision.demote((left[:, order], values[order], right)), precision.pack(right)

    unit = unit_of(T.reshape(1, -1))[0]
    left, values, right, exact = in_precision(decompose, T.dtype, None, times(1 / unit, T))
    kept = (values > 0) & (values >= rcond * values[0])
    return Truncation(left, unit * values, right, kept, exact)


@partial(Ruled, linear=True)
def truncated_solution(b: Block, T: Tall, svd: Truncation, *, wide: bool) -> Block:
    """x, for the A that is Tᴴ if it is `wide`, and otherwise T."""
    return in_precision(partial(_solution, wide), T.dtype, None, b, T, svd)


def _solution(wide: bool, precision: Precision, b: Block, T: Tall, svd: Truncation) -> Block:
    b, T, values = precision.promote((b, T, svd.values))
    right = DenseMap(precision.unpack(svd.exact_right))
    reciprocals = ratio(1, jnp.where(svd.kept, values, 0))
    # In 64 bits, T V / σ has more digits than the left vectors that were kept in 32.
    left = DenseMap(T if precision.is_mixed else svd.left)

    def pseudoinverse(y: Block) -> Block:
        if precision.is_mixed:
            y = right.rmatvec(y if wide else left.rmatvec(y))
            y = right.matvec(entrywise(reciprocals**2, y))
            return left.matvec(y) if wide else y
        source, target = (right, left) if wide else (left, right)
        return target.matvec(entrywise(reciprocals, source.rmatvec(y)))

    # One step of refinement.
    A, x = adjoint(DenseMap(T)) if wide else DenseMap(T), pseudoinverse(b)
    return precision.demote(x + pseudoinverse(b - A.matvec(x)))


@truncated_solution.define_rule
def _truncated_solution_rule(primals: tuple, tangents: tuple, *, wide: bool) -> tuple[Block, Block]:
    tangent = tangent_of(partial(_by_projector, wide, primals[2]), primals[:2], tangents[:2])
    return truncated_solution(*primals, wide=wide), tangent


def _by_projector(wide: bool, svd: Truncation, b: Block, T: Tall) -> Block:
    """The formula above, with T scaled to a norm near 1."""
    unit = power_of_two(svd.values[0])
    values, right = svd.values / unit, DenseMap(svd.right)
    image, unit = entrywise(values, svd.left), unit.astype(T.dtype)
    # Its value is 0, and its derivatives are those of T in this basis.
    change = product((T - lax.stop_gradient(T)) / unit, svd.right)
    cross = matmul("pi,pj->ij", (image + change / 2).conj(), change)
    G = jnp.diag(values**2).astype(T.dtype) + cross + cross.conj().T
    P, turned = _projector(G, values, svd.kept), DenseMap(image + change)
    shifted = DenseMap(G + (jnp.eye(len(G), dtype=G.dtype) - P))
    inverses = 1 / jnp.where(svd.kept, values**2, 1 + values**2)

    def divide(_: object, y: Block) -> Block:
        return entrywise(inverses, y)

    y = DenseMap(P).matvec(right.rmatvec(b) if wide else turned.rmatvec(b))
    y = lax.custom_linear_solve(shifted.matvec, y, divide, divide)
    return (turned.matvec(y) if wide else right.matvec(y)) / unit


@Ruled
def _projector(G: Square, values: Float[Array, " s"], kept: Bool[Array, " s"]) -> Square:
    """The projector onto the kept eigenvectors of a G whose value is diag(values²)."""
    return jnp.diag(kept).astype(G.dtype)


@_projector.define_rule
def _projector_rule(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    """P² = P makes dP = Y + Yᴴ with Y = Q dP P, and GP = PG makes Y G − G Y = Q dG P.

    That divides only by the gaps between kept and dropped values, and never by one within a group.
    """
    G, values, kept = primals
    P = _projector(G, values, kept)
    gaps = (values[None] - values[:, None]) * (values[None] + values[:, None])
    gaps = jnp.where(~kept[:, None] & kept[None], gaps, 1).astype(G.dtype)

    def corner(Y: Square) -> Square:
        YP = product(Y, P)
        return YP - product(P, YP)

    def sylvester(Y: Square) -> Square:
        """The equation for Y's corner, and the identity for the rest of it, which is 0."""
        part = corner(Y)
        return product(part, G) - product(G, part) + (Y - part)

    def divide(_: object, Y: Square) -> Square:
        return Y / gaps

    Y = lax.custom_linear_solve(sylvester, corner(tangents[0]), divide, divide)
    return P, Y + Y.conj().T

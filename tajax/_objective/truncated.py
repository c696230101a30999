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

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.products import matmul
from tajax._blocks.rules import only_by_rule
from tajax._blocks.vectors import Block, Scalar, entrywise, power_of_two, ratio, times, unit_of
from tajax._factors.graded import graded_svd, product
from tajax._factors.qr import tall_qr
from tajax._factors.rounding import Square
from tajax._operators.dense import DenseMap

Tall = Inexact[Array, "p s"]


class Truncation(NamedTuple):
    """T = left diag(values) rightᴴ, and which singular values count. It has no derivative."""

    left: Tall
    values: Float[Array, " s"]
    right: Square
    kept: Bool[Array, " s"]


def truncation(T: Tall, rcond: Scalar) -> Truncation:
    """The SVD of T, which keeps the values from `rcond` times the largest up."""
    unit = unit_of(T.reshape(1, -1))[0]
    Q, R = tall_qr(times(1 / unit, T))
    everything = jnp.ones(len(R), bool)
    left, values, right, _ = graded_svd(R, jnp.eye(len(R), dtype=R.dtype), everything)
    kept = (values > 0) & (values >= rcond * values[0])
    return Truncation(product(Q, left), unit * values, right, kept)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def truncated_solution(wide: bool, T: Tall, b: Block, svd: Truncation) -> Block:
    """x, for the A that is Tᴴ if it is `wide`, and otherwise T."""
    A, (left, values, right, kept) = DenseMap(T), svd
    source, target = (DenseMap(right), DenseMap(left))[:: 1 if wide else -1]

    def pseudoinverse(y: Block) -> Block:
        return target.matvec(entrywise(ratio(1, jnp.where(kept, values, 0)), source.rmatvec(y)))

    # One step of refinement.
    x = pseudoinverse(b)
    return only_by_rule(x + pseudoinverse(b - (A.rmatvec(x) if wide else A.matvec(x))), T)


@truncated_solution.defjvp
def _truncated_solution_jvp(wide: bool, primals: tuple, tangents: tuple) -> tuple[Block, Block]:
    T, b, svd = primals
    tangent = jax.jvp(partial(_by_projector, wide, svd), (T, b), tangents[:2])[1]
    return truncated_solution(wide, T, b, svd), tangent


def _by_projector(wide: bool, svd: Truncation, T: Tall, b: Block) -> Block:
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


@jax.custom_jvp
def _projector(G: Square, values: Float[Array, " s"], kept: Bool[Array, " s"]) -> Square:
    """The projector onto the kept eigenvectors of a G whose value is diag(values²)."""
    return only_by_rule(jnp.diag(kept).astype(G.dtype), G)


@_projector.defjvp
def _projector_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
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

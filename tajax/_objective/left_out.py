"""Leave-one-out residuals from one factor, and their derivatives of every order.

The fit's residual is N b, with N = I − A (AᴴWA + λ)⁻¹ AᴴW. Without row i, that row's residual is
(N b)ᵢ / Nᵢᵢ (Allen's PRESS identity). Where the fit nearly interpolates, both are small, so N is
never formed by subtraction. With √W A = UΣVᴴ, and Q the projector on what is outside its range,

    √W N / √W = Q + λ U (Σ² + λ)⁻¹ Uᴴ.

A lone row, of leverage 1, has a zero row in Q. Then λ cancels in the quotient, which so has a value
at λ = 0 too: the residual of the least-norm fit to the other rows.

That gives the values, and their derivatives in λ. Singular vectors have no derivative where values
repeat, so derivatives in the data come from N's own formula, in the basis of those vectors held
constant. There the Gram matrix has a diagonal value, and loses no digits by being a square.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.products import contract
from tajax._blocks.rules import Ruled, tangent_of, valued_as
from tajax._blocks.vectors import Block, Scalar, entrywise, epsilon, inner, ratio, times
from tajax._factors.factor import Square, product
from tajax._factors.leverage import Leverage
from tajax._operators.dense import DenseMap

# Dividing by the root of a weight under this part of the largest would lose over a digit.
_LIGHT = 1 / 256

# A tall A's lone row is differentiated as staying lone once Nᵢᵢ is under this many eps, where the
# general formula has no digits left.
_LOST = 64

# N b and N's diagonal. Both may carry the same factor in each row.
Fraction: TypeAlias = tuple[Block, Float[Array, " m"]]


class Data(NamedTuple):
    """The scaled problem. Masked rows are clear."""

    A: Inexact[Array, "m n"]
    b: Block
    weights: Float[Array, " m"] | None
    constant: Float[Array, " m"] | None = None
    """A column of A that the ridge must leave alone. It is orthogonal to the others, and to b."""

    def excess(self, ridge: Scalar) -> Float[Array, " m"] | float:
        """What N's diagonal would gain, over λ, if the ridge did act on that column."""
        if self.constant is None:
            return 0.0
        squares = entrywise(self.weights, self.constant[None] ** 2)[0]
        return ratio(squares, squares.sum() * (squares.sum() + ridge))


def left_out(factor: Leverage, data: Data, ridge: Scalar) -> Block:
    """The residuals, given the factor of √W A."""
    return _left_out(factor.at(lax.stop_gradient(ridge)), data, ridge, order=0)


@Ruled
def _left_out(factor: Leverage, data: Data, ridge: Scalar, *, order: int) -> Block:
    """Their derivative of this order in the ridge, which costs no more than they do."""
    return _along_ridge(order, lambda at: _quotient(*_by_spectrum(factor, data, at)))(ridge)


@_left_out.define_rule
def _left_out_rule(primals: tuple, tangents: tuple, *, order: int) -> tuple[Block, Block]:
    (factor, data, ridge), (_, changes, ridge_change) = primals, tangents

    def residuals(data: Data) -> Block:
        return _along_ridge(order, partial(_by_formula, factor, data))(ridge)

    tangent = jnp.zeros_like(data.b)
    if jax.tree.leaves(changes):
        tangent = tangent_of(residuals, (data,), (changes,))
    if ridge_change is not None:
        tangent = tangent + times(ridge_change, _left_out(*primals, order=order + 1))
    return _left_out(*primals, order=order), tangent


def _along_ridge(order: int, function: Callable[[Scalar], Block]) -> Callable[[Scalar], Block]:
    if order == 0:
        return function
    return lambda at: jax.jvp(_along_ridge(order - 1, function), (at,), (jnp.ones_like(at),))[1]


def _quotient(above: Block, below: Float[Array, " m"]) -> Block:
    """The denominator is brought to 1 first, since the derivative of a quotient squares it."""
    unit = 1 / lax.stop_gradient(below)
    return entrywise(1 / (unit * below), entrywise(unit, above))


def _by_spectrum(factor: Leverage, data: Data, ridge: Scalar) -> Fraction:
    """The fraction, with λ cancelled in the lone rows."""
    root, U = None if data.weights is None else jnp.sqrt(data.weights), factor.left
    b, resolvent = entrywise(root, data.b), _resolvent(factor, ridge)
    parts, squares = DenseMap(U).rmatvec(b), factor.values**2
    # Under a ridge this large the fit is small, and it is N's subtraction that keeps its digits.
    large = ridge > jnp.max(squares)
    divisor = jnp.where(large, ridge, 1)
    shares = jnp.where(large, -squares / divisor, 1) * resolvent
    scale = jnp.where(factor.lone, 1, ridge)
    first = large.astype(ridge.dtype) / divisor  # in a lone row; elsewhere it is 1
    above = jnp.where(large, b, factor.outside_part(b))
    above = jnp.where(factor.lone[None], times(first, b), above)
    above = above + entrywise(scale, DenseMap(U).matvec(entrywise(shares, parts)))
    below = jnp.where(factor.lone, first, jnp.where(large, 1, factor.outside))
    below = below + scale * (
        contract(shares[None], jnp.abs(U) ** 2, axis=1)[0] - data.excess(ridge)
    )
    if root is None:
        return above, below
    x_parts = entrywise(factor.values * resolvent, parts)
    fitted = DenseMap(product(data.A, factor.right)).matvec(x_parts)
    light = (root**2 <= _LIGHT * jnp.max(root) ** 2) & ~factor.lone & (2 * below > 1)
    return jnp.where(light[None], data.b - fitted, entrywise(ratio(1, root), above)), below


def _resolvent(factor: Leverage, ridge: Scalar) -> Float[Array, " s"]:
    return jnp.where(factor.kept, 1 / jnp.where(factor.kept, factor.values**2 + ridge, 1), 0)


def _by_formula(factor: Leverage, data: Data, ridge: Scalar) -> Block:
    """The same residuals, in a form that can be differentiated in the data."""
    above, below = _by_spectrum(factor, *lax.stop_gradient((data, ridge)))
    if data.weights is None:
        data = data._replace(weights=jnp.ones_like(below))
    if factor.wide:
        cancelled, formula = factor.lone, _wide_formula(factor, data, ridge)
    else:
        constant = lax.stop_gradient(ridge)
        lost = (constant * below < _LOST * epsilon(ridge.dtype)) | ~_is_damped(factor, ridge)
        scale = jnp.where(factor.lone & ~lost, constant, 1)
        above, below = entrywise(scale, above), scale * below
        cancelled = factor.lone & lost
        formula = _tall_formula(factor, data, ridge, cancelled)
    diagonal = formula[1] - jnp.where(cancelled, 1, ridge) * data.excess(ridge)
    return _quotient(valued_as(above, formula[0]), valued_as(below, diagonal))


def _tall_formula(
    factor: Leverage, data: Data, ridge: Scalar, cancelled: Bool[Array, " m"]
) -> Fraction:
    """N = I − B (G + λ)⁻¹ BᴴW, with B = AV and G = BᴴWB.

    In a lone row I = B G⁺ BᴴW, and so N / λ = B G⁺ (G + λ)⁻¹ BᴴW.
    """
    A, b, weights, _ = data
    assert weights is not None
    B = product(A, factor.short)
    B = B - lax.stop_gradient(jnp.where((weights > 0)[:, None] & ~factor.kept[None], B, 0))
    weighted = times(weights, B)
    G = contract(weighted.conj().T, B)
    inverse, unshifted, _ = _inverses_near(factor, G, jnp.zeros_like(G), ridge)
    rows = product(jnp.where(cancelled[:, None], product(B, unshifted), -B), inverse)
    above = DenseMap(rows).matvec(DenseMap(weighted).rmatvec(b))
    ones = (~cancelled).astype(weights.dtype)
    return entrywise(ones, b) + above, ones + inner(weighted, rows)


def _wide_formula(factor: Leverage, data: Data, ridge: Scalar) -> Fraction:
    """N = λ (AAᴴW + λ)⁻¹, in the basis of D⁻¹U.

    D is the constant √W, but 1 where that is 0. So no root is differentiated.
    """
    A, b, weights, _ = data
    U = jnp.where(factor.lone[:, None] & ~factor.kept[None], 0, factor.short)
    assert weights is not None
    masked = weights == 0
    D = jnp.sqrt(jnp.where(masked, 1, lax.stop_gradient(weights)))
    image = times(factor.values, factor.long.conj().T)
    extra = lax.stop_gradient(product(U.conj().T, jnp.where(masked[:, None], A, 0)))
    extra = jnp.where(factor.kept[:, None], 0, extra)
    left = valued_as(image + extra, product(U.conj().T, times(D, A)))
    right = valued_as(image, product(U.conj().T, times(weights / D, A)))
    G, corner = product(left, right.conj().T), product(extra, image.conj().T)
    inverse, _, null = _inverses_near(factor, G, corner, ridge)
    N = times(ridge, inverse) + jnp.where(_is_damped(factor, ridge), 0, null)
    rows = jnp.where(factor.lone[:, None], product(U, inverse), product(U, N))
    above = DenseMap(rows).matvec(DenseMap(U).rmatvec(entrywise(D, b)))
    return entrywise(1 / D, above), inner(U, rows)


def _is_damped(factor: Leverage, ridge: Scalar) -> Bool[Array, ""]:
    """Whether the ridge lifts the dropped directions above their rounding."""
    return ridge > factor.noise**2


class _Inverses(NamedTuple):
    shifted: Square
    """(G + λ)⁻¹. It is 0 on G's null space, unless the ridge damps that."""
    unshifted: Square
    """The inverse of G on its range."""
    null: Square
    """The projector on G's null space."""


def _inverses_near(factor: Leverage, G: Square, corner: Square, ridge: Scalar) -> _Inverses:
    """For a G whose value is Σ², but for a `corner` in its dropped rows and kept columns."""
    damped, constant = _is_damped(factor, ridge), lax.stop_gradient(ridge)
    resolvent, unshifted = _resolvent(factor, constant), _resolvent(factor, 0 * constant)
    identity = jnp.eye(len(G), dtype=G.dtype)
    on_range = jnp.where(factor.kept[None], identity, 0) + entrywise(unshifted, corner)
    whole = jnp.where(factor.kept, resolvent, ratio(1, jnp.where(damped, constant, 0)))
    shifted = jnp.where(
        damped,
        times(whole, identity - entrywise(resolvent, corner)),
        entrywise(resolvent, on_range),
    )
    values = _Inverses(shifted, entrywise(unshifted, on_range), identity - on_range)
    return _inverses(G, ridge, values, damped)


@Ruled
def _inverses(G: Square, ridge: Scalar, values: _Inverses, damped: Bool[Array, ""]) -> _Inverses:
    return values


@_inverses.define_rule
def _inverses_rule(primals: tuple, tangents: tuple) -> tuple[_Inverses, _Inverses]:
    """Golub and Pereyra's terms. They hold along any change if damped, and else at one rank."""
    shifted, unshifted, null = _inverses(*primals)
    change, ridge_change = (
        jnp.zeros_like(primal) if tangent is None else tangent
        for primal, tangent in zip(primals[:2], tangents[:2], strict=True)
    )
    into = product(unshifted, product(change, null))
    out_of = product(product(null, change), unshifted)

    def turning(inverse: Square) -> Square:
        return product(inverse, into) + product(out_of, inverse)

    both = product(shifted, change) + times(ridge_change, shifted)
    return _Inverses(shifted, unshifted, null), _Inverses(
        turning(jnp.where(primals[3], 0, shifted)) - product(both, shifted),
        turning(unshifted) - product(product(unshifted, change), unshifted),
        -into - out_of,
    )

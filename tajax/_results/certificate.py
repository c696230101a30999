"""The proof that no exact solution is short."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from tajax._blocks.allowances import product_error
from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.vectors import Block, Scalars, inner, safe_norm, unit_rows
from tajax._inputs.bounds import Box
from tajax._inputs.matrices import align, column_spec, read_map, read_vector
from tajax._inputs.numbers import read_number
from tajax._operators.frames import Frame
from tajax._operators.linear_map import UserMap


class Certificate(eqx.Module):
    """A proof that no exact solution of Ax = b is shorter than `radius`.

    For any y, an exact solution has Re yᴴb = Re (Aᴴy)ᴴx ≤ ‖Aᴴy‖ ‖x‖ (the paper's Corollary 1).
    On a clearly unsolvable system the radius is vast, which is all that "unsolvable" can mean in
    floating point. Where the residual is at rounding level it may say little. It speaks of the
    rows of positive weight, and has no derivative.

    After a solve with `bounds`, it and its methods speak only of x within them. For x ≥ 0 that is
    Farkas's lemma: no such solution is shorter than yᵀb / ‖(Aᵀy)₊‖.

    Attributes:
        direction: y, of norm 1 along the weighted residual, or 0 with it. It is shaped like b.
        radius: Re yᴴb / ‖Aᴴy‖, less what rounding could have added. It is finite.
        bounds: None, or the (lower, upper) that the proof relies on, each shaped like x. They are
            the solve's bounds where its x touches them, and infinite elsewhere.

    Example:
        >>> import tajax
        >>> A, b = [[1.0], [1.0]], [1.0, 3.0]
        >>> certificate = tajax.solve(A, b).certificate
        >>> print(certificate.radius > 1e5, certificate.verify(A, b))
        True True
    """

    direction: PyTree
    radius: Float[Array, "*k"]
    bounds: tuple[PyTree, PyTree] | None = None

    @as_one_operation
    def verify(self, A: Any, b: PyTree) -> Bool[Array, "*k"]:
        """Whether Re yᴴb ≥ radius ‖Aᴴy‖ for this A and b, computed afresh in their precision.

        Example:
            >>> import tajax
            >>> certificate = tajax.solve([[1.0], [1.0]], [1.0, 3.0]).certificate
            >>> print(certificate.verify([[1.0], [3.0]], [1.0, 3.0]))  # this one is solvable
            False
        """
        A = read_map(A)
        return _verify(self, A, read_vector(A, b, "b"))

    @as_one_operation
    def distance_bound(self, A: Any, b: PyTree, radius: ArrayLike) -> Float[Array, "*k"]:
        """A lower bound on ‖Ax − b‖ over ‖x‖ ≤ radius: Re yᴴb − radius ‖Aᴴy‖, less rounding.

        Once the radius is at least the norm of a least-squares solution, this bounds the least
        distance of all, the paper's Δ.

        Example:
            >>> import tajax
            >>> A, b = [[1.0], [1.0]], [1.0, 3.0]
            >>> print(f"{tajax.solve(A, b).certificate.distance_bound(A, b, 10.0):.3f}")
            1.414
        """
        A = read_map(A)
        radius = read_number(radius, "radius", may_be_infinite=True, may_be_array=True)
        return _distance_bound(self, A, read_vector(A, b, "b"), radius)


class _Products(NamedTuple):
    """Re yᴴb and ‖Aᴴy‖, each with a bound on its rounding.

    With bounds, an entry of Aᵀy that points at a finite one leaves the norm. Its product with that
    bound is taken from yᵀb instead.
    """

    along: Scalars
    along_error: Scalars
    across: Scalars
    across_error: Scalars


def _products(A: UserMap, b: Block, y: Block, box: Box | None) -> _Products:
    (m, n), along, direction = A.shape, inner(y, b), A.arranged().rmatvec(y)
    along_error = product_error(inner(jnp.abs(y), jnp.abs(b)), m)
    across_error = product_error(A.summand_size(y), m)
    if box is not None:
        ahead = box.ahead(direction)
        stops = jnp.where(jnp.isfinite(ahead), ahead, 0)
        # Rounding may turn an entry of Aᵀy toward either bound.
        farthest = jnp.maximum(*(jnp.where(jnp.isfinite(side), jnp.abs(side), 0) for side in box))
        along = along - inner(direction, stops)
        along_error += product_error(inner(jnp.abs(direction), jnp.abs(stops)), n)
        along_error += across_error * safe_norm(farthest)
        direction = jnp.where(jnp.isfinite(ahead), 0, direction)
    return _Products(along, along_error, safe_norm(direction), across_error)


def certify(A: UserMap, b: Block, residual: Block, box: Box | None = None) -> tuple[Block, Scalars]:
    """The direction and the radius of the certificate along `residual`."""
    A, b, residual = lax.stop_gradient((A, b, residual))
    y = unit_rows(residual)[0]
    products = _products(A, b, y, box)
    along = jnp.maximum(products.along - products.along_error, 0)
    radius = along / (products.across + products.across_error)
    return y, jnp.minimum(radius, jnp.finfo(radius.dtype).max)


def _recomputed(certificate: Certificate, A: UserMap, b: PyTree) -> tuple[_Products, Frame]:
    A, b, x_frame, frame = align(A, b)
    if b.size and not any(leaf.size for leaf in jax.tree.leaves(certificate.direction)):
        raise ValueError(
            "This certificate has no rows, as that of a Stream never has, and so proves nothing. "
            "For one that does, call tajax.solve on the rows."
        )
    y = frame.to_rows(certificate.direction, "The certificate's direction")
    box = None
    if certificate.bounds is not None:
        box = Box(
            *(x_frame.to_rows(side, "The certificate's bound") for side in certificate.bounds)
        )
    # A row of weight 0 has no part in y, and may hold anything.
    unused = y == 0
    return _products(A.clear_rows(unused.all(axis=0)), jnp.where(unused, 0, b), y, box), frame


@entry_point(lambda _, A, b: column_spec(A, b))
def _verify(certificate: Certificate, A: UserMap, b: PyTree) -> Array:
    products, frame = _recomputed(certificate, A, b)
    along, across = frame.per_column(products.along), frame.per_column(products.across)
    radius = jnp.asarray(certificate.radius, along.dtype)
    return (radius == 0) | ((along > 0) & (along >= radius * across))


@entry_point(lambda _, A, b, __: column_spec(A, b))
def _distance_bound(certificate: Certificate, A: UserMap, b: PyTree, radius: Array) -> Array:
    products, frame = _recomputed(certificate, A, b)
    along = frame.per_column(products.along - products.along_error)
    across = frame.per_column(products.across + products.across_error)
    bound = jnp.maximum(along - radius.astype(along.dtype) * across, 0)
    return jnp.where(radius >= 0, bound, jnp.nan)

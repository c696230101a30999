"""`leave_one_out`: check the arguments, scale them, and factor A once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.meshes import spec_of
from tajax._blocks.sizes import underflows
from tajax._blocks.vectors import Block, Scalars, entrywise, power_of_two, times, unit_of
from tajax._factors.leverage import build_leverage
from tajax._inputs.dense_only import read_dense
from tajax._inputs.host_data import check_host_data
from tajax._inputs.matrices import align, read_map, read_vector
from tajax._inputs.numbers import is_valid, read_number
from tajax._objective.left_out import Data, left_out
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import without_garbage


@as_one_operation
def leave_one_out(
    A: Any, b: Any, *, ridge: ArrayLike | None = None, weights: Any = None
) -> Inexact[Array, "m *k"]:
    """For each row i, the residual bᵢ − Aᵢx of the x that `solve` fits without that row.

    All of them come from one factor of A, which the ridges of a `vmap` share. They are
    differentiable in every argument, so features or a ridge can be trained on them.

    Where the other rows leave x open, as in a wide A with no ridge, x is the one of least norm.
    NaN or inf in the input gives NaN, and so does a negative ridge or weight that is traced.

    Args:
        A: a dense array or table, of shape (m, n).
        b: of shape (m,) or (m, k). The result has this shape.
        ridge: 0 or more, as for `solve`: a scalar, or of shape (k,) for one to each column of b.
        weights: of shape (m,), 0 or more. They weigh the fits, and not the residuals. A row of
            weight 0 is in no fit, and gets its plain residual, or 0 if it holds NaN, inf or
            a number whose square overflows.

    Example:
        >>> import tajax
        >>> A, b = [[1.0], [1.0], [1.0]], [1.0, 2.0, 6.0]  # each fit is the mean of the other two
        >>> print(*(f"{residual:.2f}" for residual in tajax.leave_one_out(A, b)))
        -3.00 -1.50 4.50
    """
    advice = (
        "If its entries fit in memory, pass them as one. If not, hold rows out by weights of 0."
    )
    A = read_map(read_dense(A, "A", "leave_one_out", advice))
    b = read_vector(A, b, "b")
    if weights is not None:
        weights = read_number(read_vector(A, weights, "weights"), "weights", may_be_array=True)
    ridge = read_number(0.0 if ridge is None else ridge, "ridge", may_be_array=True)
    check_host_data({}, A, b, weights, ridge, "nan")
    return _leave_one_out(A, b, ridge, weights)


@entry_point(lambda _, b, *__: spec_of(b))
def _leave_one_out(given: DenseMap, b: Array, ridge: Array, weights: Array | None) -> Array:
    aligned, b, _, frame = align(given, b)
    A, ridges = aligned.as_array(), frame.for_each_column(ridge.astype(b.real.dtype), "ridge")
    valid, padding = jax.vmap(is_valid)(ridges), jnp.zeros(b.shape, bool)
    if weights is not None:
        weights = frame.spread(weights)
        valid, masked, unclear = valid & is_valid(weights), weights == 0, (A, b)
        A, b = without_garbage(A, masked[:, None]), without_garbage(b, masked[None])
        padding = (b != unclear[1]) | jnp.any(unclear[0] != A, axis=1)[None]
    valid = valid & jnp.isfinite(A).all() & jnp.isfinite(b).all(axis=1)
    valid &= ~underflows(A, in_matrix=True)[0] & ~underflows(b.T, in_matrix=False)[0]
    residuals = _scaled(A, b, ridges, weights) if A.size and b.size else b
    factor = jnp.where(valid, jnp.ones_like(ridges), jnp.nan)
    return frame.from_rows(times(factor, jnp.where(padding, 0, residuals)))


def _scaled(
    A: Inexact[Array, "m n"], b: Block, ridges: Scalars, weights: Float[Array, " m"] | None
) -> Block:
    """The residuals, by way of a problem whose weights, A and b are near 1."""
    root, weight_unit = None, jnp.ones((), ridges.dtype)
    if weights is not None:
        weight_unit = power_of_two(jnp.sqrt(jnp.max(lax.stop_gradient(weights))))
        weights = weights / weight_unit / weight_unit
        root = jnp.sqrt(lax.stop_gradient(weights))
    weighted = entrywise(root, lax.stop_gradient(A).T).T
    unit, b_unit = unit_of(weighted.reshape(1, -1))[0], unit_of(entrywise(root, b))
    factor = build_leverage(*lax.stop_gradient((times(1 / unit, A), weights)))
    # Far below this ridge, x is already 0 to rounding.
    most = float(jnp.finfo(ridges.dtype).max) ** 0.5
    ridges = jnp.minimum(ridges / (unit * weight_unit) / (unit * weight_unit), most)
    A, b = times(1 / unit, A), times(1 / b_unit, b)

    def at(b: Block, ridge: Array) -> Block:
        return left_out(factor, Data(A, b, weights), ridge)

    each = at(b, ridges[0]) if len(ridges) == 1 else jax.vmap(at)(b[:, None], ridges)[:, 0]
    return times(b_unit, each)

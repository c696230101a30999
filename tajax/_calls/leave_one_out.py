"""`leave_one_out`: check the arguments, scale them, and factor A once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.meshes import spec_of
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    entrywise,
    epsilon,
    power_of_two,
    times,
    unit_of,
)
from tajax._calls.columns import each_column
from tajax._factors.leverage import build_leverage
from tajax._inputs.dense_only import read_dense
from tajax._inputs.host_data import check_host_data
from tajax._inputs.matrices import align, check_sides, read_map, read_vector, read_weights
from tajax._inputs.numbers import is_valid, read_flag
from tajax._inputs.ridges import read_ridge, split_ridge, varies_by_column, varies_by_feature
from tajax._objective.centring import centre, centre_features, shares_of
from tajax._objective.extension import extend
from tajax._objective.left_out import Data, left_out
from tajax._objective.problem import Problem
from tajax._objective.scaling import in_own_units, scaled_problem
from tajax._objective.screening import sides_fault
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import without_garbage


@as_one_operation
def leave_one_out(
    A: Any, b: Any, *, ridge: ArrayLike | None = None, weights: Any = None, intercept: bool = False
) -> Inexact[Array, "m *k"]:
    """For each row i, the residual bᵢ − Aᵢx of the x that `solve` fits without that row.

    All of them come from one factor of A, which the ridges of a `vmap` share. They are
    differentiable in every argument, so features or a ridge can be trained on them.

    Where the other rows leave x open, as in a wide A with no ridge, x is the one of least norm.
    NaN or inf in the input gives NaN, and so does a negative ridge or weight that is traced.

    Args:
        A: a dense array or table, of shape (m, n).
        b: of shape (m,) or (m, k). The result has this shape.
        ridge: 0 or more. It broadcasts against x, as for `solve`.
        weights: 0 or more, of shape (m,) or shaped like b. They weigh the fits, and not the
            residuals. A row of weight 0 is in no fit, and gets its plain residual, or 0 if it holds
            NaN, inf or a number whose square overflows.
        intercept: give each fit a constant term, which the ridge leaves alone, as `nn.fit` does.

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
    check_sides(A, b)
    weights = None if weights is None else read_weights(A, weights, b)
    ridge = read_ridge(0.0 if ridge is None else ridge, A, b)
    check_host_data({}, A, b, weights, ridge, "nan")
    return _leave_one_out(A, b, ridge, weights, read_flag(intercept, "intercept"))


@entry_point(lambda _, b, *__: spec_of(b))
def _leave_one_out(
    given: DenseMap, b: Array, ridge: Array, weights: Array | None, intercept: bool
) -> Array:
    has_own_weights = weights is not None and weights.ndim == 2
    if has_own_weights or (varies_by_feature(ridge, b) and varies_by_column(ridge, b)):
        weights = None if weights is None else jnp.broadcast_to(weights.T, b.T.shape).T
        ridge = jnp.broadcast_to(ridge, (*ridge.shape[:-1], b.shape[1]))
        return each_column(
            lambda *own: _leave_one_out(given, *own, intercept),
            (b, ridge, weights),
            given,
            None,
            varies_by_feature(ridge, b),
        )
    aligned, rows, x_frame, frame = align(given, b)
    ridges, penalties = split_ridge(ridge.astype(rows.real.dtype), b, x_frame)
    ridges = jnp.zeros(1, rows.real.dtype) if ridges is None else ridges
    valid = jax.vmap(is_valid)(ridges) & (penalties is None or is_valid(penalties))
    A, b, padding = aligned.as_array(), rows, jnp.zeros(rows.shape, bool)
    if weights is not None:
        weights = frame.spread(weights)
        valid, masked, unclear = valid & is_valid(weights), weights == 0, (A, b)
        A, b = without_garbage(A, masked[:, None]), without_garbage(b, masked[None])
        padding = (b != unclear[1]) | jnp.any(unclear[0] != A, axis=1)[None]
    problem = scaled_problem(DenseMap(A), b, weights=weights)
    valid &= sides_fault(problem, b, None)[0] == 0

    if intercept and b.size:
        eps = epsilon(given.dtype) if jnp.issubdtype(given.dtype, jnp.inexact) else 0
        least = jnp.min(ridge.astype(ridges.dtype), initial=jnp.inf)
        problem = _with_intercept(A, b, weights, least, eps)
        penalties = None if penalties is None else jnp.pad(penalties, (0, 1))
    if penalties is not None:
        problem = extend(problem, weights, None, penalties, None).problem
    residuals = b
    if min(problem.A.shape) and b.size:
        residuals = _residuals(problem, ridges, intercept)[:, : len(A)]
    if intercept:  # with no other row to fit, the prediction is 0
        counts = jnp.ones(len(A), bool) if weights is None else weights > 0
        residuals = jnp.where((counts & (counts.sum() == 1))[None] | ~counts.any(), b, residuals)
    factor = jnp.where(valid, jnp.ones_like(ridges), jnp.nan)
    return frame.from_rows(times(factor, jnp.where(padding, 0, residuals)))


def _with_intercept(A: Array, b: Block, given: Array | None, ridge: Scalar, eps: float) -> Problem:
    """The centred problem, with a constant column that is about as long as the longest other."""
    weights = jnp.ones(len(A), ridge.dtype) if given is None else given
    A = centre_features(A, weights, ridge, eps)[0].rows
    size = unit_of(entrywise(jnp.sqrt(shares_of(lax.stop_gradient(weights))), A.T).reshape(1, -1))
    constant = size * power_of_two(jnp.sqrt(jnp.asarray(len(A), size.dtype)))
    A = jnp.column_stack([A, jnp.broadcast_to(constant.astype(A.dtype), len(A))])
    return scaled_problem(DenseMap(A), centre(b.T, weights).rows.T, weights=given)


def _residuals(problem: Problem, ridges: Scalars, intercept: bool) -> Block:
    """The residuals, by way of weights, an A and a b that are near 1."""
    scale = problem.sqrt_scale * problem.sqrt_scale / problem.weight_unit
    scaled, units = in_own_units(problem)
    A, weights = scaled.A.as_array(), scaled.weights
    b = times(1 / units.b_unit, problem.b)  # a masked entry has a residual, however large it is
    factor = build_leverage(*lax.stop_gradient((A, weights)))
    constant = lax.stop_gradient(A[:, -1].real) if intercept else None
    # Far below this ridge, x is already 0 to rounding.
    ridges = jnp.minimum(ridges * scale * scale, float(jnp.finfo(ridges.dtype).max) ** 0.5)

    def at(b: Block, ridge: Array) -> Block:
        return left_out(factor, Data(A, b, weights, constant), ridge)

    each = at(b, ridges[0]) if len(ridges) == 1 else jax.vmap(at)(b[:, None], ridges)[:, 0]
    return times(units.b_unit, each)

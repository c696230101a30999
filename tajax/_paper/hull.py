"""Is a point in the convex hull of finitely many points?"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from tajax._blocks.allowances import checked_product, sum_error
from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.products import contract
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    power_of_two,
    real_dtype,
    safe_norm,
    times,
    working_dtype,
)
from tajax._inputs.arrays import as_array
from tajax._inputs.numbers import read_number
from tajax._methods.geometry import PivotRule, check_pivot_rule
from tajax._operators.frames import ColumnsFrame
from tajax._paper.decision import ConvexSet, Iterate, decide, read_max_steps
from tajax._paper.membership import Membership


@as_one_operation
def in_hull(
    points: Any,
    p: Any,
    *,
    atol: ArrayLike,
    pivot: PivotRule = "plain",
    max_steps: int | None = None,
) -> Membership:
    """Decide whether p is a convex combination of the rows of `points`.

    It finds convex weights whose point is within `atol` of p, or a hyperplane between p and the
    hull. It starts at the row nearest to p, and a step costs one product with `points`.

    Args:
        points: shape (count, d), real or complex. A row is a point.
        p: shape (d,). For many points, use `jax.vmap`.
        atol: the paper's ε: a p this near to the iterate counts as inside.
        pivot: "plain", "strict" or "alternating", as for `in_ellipsoid`.
        max_steps: a Python integer, 100,000 by default.

    Returns:
        A `Membership` whose `coefficients` are the convex weights, one for each row.

    Example:
        >>> import tajax
        >>> triangle = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
        >>> answer = tajax.in_hull(triangle, [0.25, 0.25], atol=1e-4)
        >>> print(answer.inside, answer.coefficients.round(2))
        True [0.5  0.25 0.25]
        >>> print(tajax.in_hull(triangle, [1.0, 1.0], atol=1e-4).outside)
        True
    """
    check_pivot_rule(pivot)
    points, p = as_array(points, "points"), as_array(p, "p")
    if points.ndim != 2 or len(points) == 0:
        raise ValueError(
            f"points has the shape {points.shape}. Give it the shape (count, d): a row for each "
            "point, and at least one row."
        )
    if p.shape != points.shape[1:]:
        raise ValueError(
            f"p has the shape {p.shape}, but a row of points has the shape {points.shape[1:]}. "
            "Give p that shape, and use jax.vmap to test many points."
        )
    return _in_hull(points, p, read_number(atol, "atol"), pivot, read_max_steps(max_steps))


class Hull(ConvexSet):
    """The hull of the rows of `points`, none longer than `longest`. Coefficients are weights."""

    points: Inexact[Array, "count d"]
    longest: Scalar

    def farthest(self, normal: Block) -> tuple[Block, Block]:
        return self.vertex(jnp.argmax(self.heights(normal), axis=-1))

    def extent(self, normal: Block) -> tuple[Scalars, Scalars]:
        heights, error = checked_product(
            self.heights, normal, self.longest, lambda errors: jnp.abs(errors).max(axis=-1)
        )
        return heights.max(axis=-1), error

    def recompute(self, p: Block, iterate: Iterate) -> tuple[Block, Iterate]:
        weights = times(1 / iterate.coefficients.sum(axis=-1), iterate.coefficients)
        point, error = checked_product(self.combine, weights, self.longest)
        error += sum_error(1, p.dtype) * safe_norm(point)  # the weights add up to nearly 1
        return point, Iterate(p - point, weights, error)

    def vertex(self, index: Array) -> tuple[Block, Block]:
        """The rows with these indices, and their weights."""
        dtype = real_dtype(self.points.dtype)
        return self.points[index], jax.nn.one_hot(index, len(self.points), dtype=dtype)

    def heights(self, normal: Block) -> Float[Array, "k count"]:
        """Re normalᴴv for each row v."""
        return contract(normal.conj(), self.points, axis=1).real

    def combine(self, weights: Float[Array, "k count"]) -> Block:
        """The points with these weights."""
        return contract(weights.astype(self.points.dtype), self.points)


@entry_point()
def _in_hull(points: Array, p: Array, atol: Array, rule: PivotRule, max_steps: Array) -> Membership:
    dtype = working_dtype(points.dtype, p.dtype)
    real, frame = real_dtype(dtype), ColumnsFrame(p.shape, dtype)
    points, p, atol = lax.stop_gradient(
        (points.astype(dtype), frame.to_rows(p, "p"), atol.astype(real))
    )
    lengths = safe_norm(points)
    hull = Hull(points, lengths.max())
    # The nearest row has the greatest Re pᴴv − ‖v‖²/2, here divided by the size of the points.
    shrink = 1 / power_of_two(hull.longest)
    nearness = hull.heights(times(shrink, p)) - (shrink * lengths * lengths / 2)[None]
    vertex, weights = hull.vertex(jnp.argmax(nearness, axis=-1))
    start = Iterate(p - vertex, weights, jnp.zeros(1, real))
    usable = jnp.isfinite(lengths).all()
    return decide(hull, p, start, usable, atol, rule, max_steps, frame, lambda rows: rows[0])

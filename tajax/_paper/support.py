"""Is a point in a convex set that is known only by its support function?"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from tajax._blocks.allowances import sum_error
from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.vectors import (
    Block,
    Scalars,
    choose,
    inner,
    real_dtype,
    safe_norm,
    working_dtype,
)
from tajax._inputs.arrays import as_array
from tajax._inputs.closures import Closure
from tajax._inputs.numbers import read_number
from tajax._methods.geometry import PivotRule, check_pivot_rule
from tajax._operators.frames import TreeFrame
from tajax._paper.decision import ConvexSet, Iterate, decide, read_max_steps
from tajax._paper.membership import Membership


@as_one_operation
def in_convex_set(
    support: Callable[[Array], ArrayLike],
    p: Any,
    start: Any,
    *,
    atol: ArrayLike,
    pivot: PivotRule = "plain",
    max_steps: int | None = None,
) -> Membership:
    """Decide whether p lies in a compact convex set over which a linear function can be maximised.

    This is the general algorithm of the paper's section 2. A step calls `support` once. The
    verdict is as true as `support` and `start` are: both are trusted to rounding level.

    Args:
        support: a JAX function. For a unit c shaped like p, it returns a point v of the set with
            the greatest Re cᴴv. Each new function compiles anew; the arrays in a
            `jax.tree_util.Partial` or an `equinox.Module` are traced.
        p: an array of any shape, real or complex. Distances take it as one long vector.
        start: any point of the set.
        atol: the paper's ε: a p this near to the iterate counts as inside.
        pivot: "plain", "strict" or "alternating", as for `in_ellipsoid`.
        max_steps: a Python integer, 100,000 by default.

    Returns:
        A `Membership` whose `coefficients` are None.

    Example:
        >>> import jax.numpy as jnp, tajax
        >>> cube = jnp.sign  # maximises cᵀv over the cube with corners at ±1
        >>> print(tajax.in_convex_set(cube, [0.9, -0.5, 0.2], [0.0] * 3, atol=1e-3).inside)
        True
        >>> print(tajax.in_convex_set(cube, [1.1, -0.5, 0.2], [0.0] * 3, atol=1e-3).outside)
        True
    """
    check_pivot_rule(pivot)
    if not callable(support):
        raise TypeError(
            f"support is a {type(support).__name__}. Pass a function of c, or give a finite set "
            "of points to tajax.in_hull."
        )
    p, start = as_array(p, "p"), as_array(start, "start")
    if start.shape != p.shape:
        raise ValueError(
            f"start has the shape {start.shape} but p has the shape {p.shape}. Pass a point of "
            "the set, shaped like p."
        )
    atol = read_number(atol, "atol")
    if jax.sharding.get_abstract_mesh().manual_axes:  # what it closes over may vary
        c = jax.ShapeDtypeStruct(p.shape, working_dtype(p.dtype, start.dtype))
        support = Closure(support, c, "support")
    return _in_convex_set(support, p, start, atol, pivot, read_max_steps(max_steps))


class SupportedSet(ConvexSet):
    """The set of a support function, for one point at a time. It has no coefficients."""

    support: Callable[[Array], ArrayLike]
    frame: TreeFrame = eqx.field(static=True)

    def farthest(self, normal: Block) -> tuple[Block, Block]:
        # A support function often divides by ‖c‖, so it never gets the zero residual of p' = p.
        axis = jnp.eye(1, normal.shape[-1], dtype=normal.dtype)
        c = self.frame.from_rows(choose((normal == 0).all(axis=-1), axis, normal))
        v = as_array(self.support(c), "support(c)")
        return self.frame.to_rows(v, "support(c)"), normal[:, :0]

    def extent(self, normal: Block) -> tuple[Scalars, Scalars]:
        v = self.farthest(normal)[0]
        return inner(normal, v), sum_error(v.shape[-1], v.dtype) * safe_norm(v)

    def recompute(self, p: Block, iterate: Iterate) -> tuple[Block, Iterate]:
        # The pivots are gone, so the recurrence and its running error bound have to serve.
        return p - iterate.residual, iterate


@entry_point()
def _in_convex_set(
    support: Callable[[Array], ArrayLike],
    p: Array,
    start: Array,
    atol: Array,
    rule: PivotRule,
    max_steps: Array,
) -> Membership:
    dtype = working_dtype(p.dtype, start.dtype)
    real = real_dtype(dtype)
    frame = TreeFrame.of(jax.ShapeDtypeStruct(p.shape, dtype), real)
    p, start, atol = lax.stop_gradient(
        (frame.to_rows(p, "p"), frame.to_rows(start, "start"), atol.astype(real))
    )
    error = sum_error(1, real) * (safe_norm(p) + safe_norm(start))
    first, usable = Iterate(p - start, p[:, :0], error), jnp.isfinite(error)
    convex_set = SupportedSet(support, frame)
    return decide(convex_set, p, first, usable, atol, rule, max_steps, frame, lambda _: None)

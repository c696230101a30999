"""Scale a problem by powers of two, which round nothing, so that no square leaves the range.

The scaled problem is also the one that is differentiated: products such as Aᴴr would overflow long
before the gradient itself does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks.vectors import Block, Scalar, Scalars, entrywise, power_of_two, times, unit_of
from tajax._methods.rounding import Rounding
from tajax._objective.problem import Hints, Problem
from tajax._operators.linear_map import UserMap, without_garbage
from tajax._operators.wrappers import Scaled, row_scaled


class Known(NamedTuple):
    """What `prepare` found out about A without weights or a ridge."""

    norm: Scalar
    rounding: Rounding | None


class Units(NamedTuple):
    """The scaled problem has root² A, and b / b_unit."""

    root: Scalar
    b_unit: Scalars

    def to_user(self, x: Block) -> Block:
        """A scaled x in the user's units. Two steps, as the whole factor may be out of range."""
        return times(self.b_unit * self.root, times(self.root, x))

    def from_user(self, x: Block) -> Block:
        """The inverse of `to_user`."""
        return times(1 / self.root, times(1 / (self.b_unit * self.root), x))


def scaled_problem(
    A: UserMap,
    b: Block,
    *,
    known: Known | None = None,
    x0: Block | None = None,
    weights: Float[Array, " m"] | None = None,
    ridge: Scalar | None = None,
    rtol: Scalar | float = 0.0,
    atol: Scalar | float = 0.0,
) -> tuple[Problem, Units]:
    """The problem with ‖A‖, the largest weight and each b near 1. Masked rows must be clear."""
    one = jnp.ones((), b.real.dtype)
    weight_unit, root_weights = one, None
    if weights is not None:
        weight_unit = power_of_two(jnp.sqrt(jnp.max(lax.stop_gradient(weights), initial=0)))
        weights = weights / weight_unit / weight_unit
        root_weights = jnp.sqrt(lax.stop_gradient(weights))

    arranged = lax.stop_gradient(A).arranged()
    if known is None or weights is not None:
        known = Known(row_scaled(arranged, root_weights).estimate_norm(), None)
    norm, rounding = lax.stop_gradient(known)
    root = own_root = 1 / power_of_two(jnp.sqrt(norm))
    if ridge is not None:
        damping = jnp.sqrt(lax.stop_gradient(ridge)) / weight_unit
        root = 1 / power_of_two(jnp.sqrt(jnp.maximum(norm, damping)))
        factor = root * root / weight_unit
        ridge, rounding = ridge * factor * factor, None

    units = Units(root, unit_of(entrywise(root_weights, b)))
    b = times(1 / units.b_unit, b)
    if weights is not None:
        b = without_garbage(b, (weights == 0)[None])
    x0 = None if x0 is None else units.from_user(x0)
    residual_unit = units.b_unit * weight_unit
    hints = Hints(
        arranged=Scaled(arranged, root, own_root),
        norm=norm * root * root,
        rounding=rounding,
        start=x0,
        rtol=jnp.full_like(residual_unit, rtol),
        atol=atol / residual_unit,
        x_unit=units.b_unit * root * root,
        b_unit=residual_unit,
    )
    return Problem(
        Scaled(A, root, own_root), b, x0, weights, ridge, lax.stop_gradient(hints)
    ), units

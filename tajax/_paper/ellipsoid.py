"""The paper's Algorithm 1: is b in the ellipsoid {Ax : ‖x‖ ≤ radius}?"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PyTree

from tajax._blocks.allowances import checked_product, sum_error
from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    choose,
    real_dtype,
    safe_norm,
    times,
    unit_rows,
)
from tajax._calls.prepare import read_matrix, still_known
from tajax._inputs.matrices import align, read_vector
from tajax._inputs.numbers import is_valid, read_number
from tajax._methods.geometry import PivotRule, check_pivot_rule
from tajax._objective.scaling import Known
from tajax._operators.linear_map import LinearMap, UserMap
from tajax._paper.decision import ConvexSet, Iterate, decide, read_max_steps
from tajax._paper.membership import Membership


@as_one_operation
def in_ellipsoid(
    A: Any,
    b: Any,
    radius: ArrayLike,
    *,
    atol: ArrayLike,
    pivot: PivotRule = "plain",
    max_steps: int | None = None,
) -> Membership:
    """Decide whether Ax = b has a solution with ‖x‖ ≤ radius: the paper's Algorithm 1.

    It finds such an x with ‖Ax − b‖ ≤ atol, or a hyperplane between b and the ellipsoid
    {Ax : ‖x‖ ≤ radius}. A step costs one product with A and one with Aᴴ.

    Args:
        A: any matrix that `solve` accepts, real or complex.
        b: shape (m,), or (m, k) for k separate questions; for an `Operator`, what it returns.
        radius: a finite scalar, 0 or more.
        atol: the paper's ε: a b this near to the iterate counts as inside.
        pivot: "plain" goes on to a witness, which bounds the distance within a factor of 2.
            "strict" stops at the first proof that b is outside. "alternating" takes turns.
        max_steps: a Python integer, 100,000 by default.

    Returns:
        A `Membership` whose `coefficients` are x.

    Example:
        >>> import tajax
        >>> A, b = [[2.0, 0.0], [0.0, 1.0]], [2.0, 1.0]  # the solution has the norm 1.41
        >>> print(tajax.in_ellipsoid(A, b, 1.0, atol=1e-4).outside)
        True
        >>> answer = tajax.in_ellipsoid(A, b, 2.0, atol=1e-4)
        >>> print(answer.inside, answer.coefficients.round(2))
        True [1. 1.]
    """
    check_pivot_rule(pivot)
    A, known, _ = read_matrix(A, None)
    radius, atol = read_number(radius, "radius"), read_number(atol, "atol")
    return _in_ellipsoid(
        A, known, read_vector(A, b, "b"), radius, atol, pivot, read_max_steps(max_steps)
    )


class Ellipsoid(ConvexSet):
    """{Ax : ‖x‖ ≤ radius}, with an estimate of ‖A‖. The coefficients of Ax are x."""

    A: LinearMap
    norm: Scalar
    radius: Scalar

    def farthest(self, normal: Block) -> tuple[Block, Block]:
        x = times(self.radius, unit_rows(self.A.rmatvec(normal))[0])
        return self.A.matvec(x), x

    def extent(self, normal: Block) -> tuple[Scalars, Scalars]:
        length, error = adjoint_length(self.A, self.norm, normal)
        return self.radius * length, self.radius * error

    def recompute(self, p: Block, iterate: Iterate) -> tuple[Block, Iterate]:
        direction, length = unit_rows(iterate.coefficients)
        # Rounding may have carried x just past the radius.
        longest = self.radius * (1 - sum_error(1, p.dtype))
        x = choose(length > longest, times(longest, direction), iterate.coefficients)
        point, error = checked_product(self.A.matvec, x, self.norm * safe_norm(x))
        return point, Iterate(p - point, x, error)


def adjoint_length(A: LinearMap, norm: Scalar, normal: Block) -> tuple[Scalars, Scalars]:
    """‖Aᴴy‖ for unit rows y, and an allowance for its rounding. `norm` estimates ‖A‖."""
    direction, error = checked_product(A.rmatvec, normal, norm)
    length = safe_norm(direction)
    return length, error + sum_error(1, normal.dtype) * length


def is_usable(A: UserMap, norm: Scalar) -> Bool[Array, ""]:
    """Whether A, whose norm is estimated as `norm`, is finite and linear."""
    return jnp.isfinite(norm) & A.is_linear()


@entry_point()
def _in_ellipsoid(
    given: UserMap,
    known: Known | None,
    b: PyTree,
    radius: Array,
    atol: Array,
    rule: PivotRule,
    max_steps: Array,
) -> Membership:
    A, p, x_frame, b_frame = align(*lax.stop_gradient((given, b)))
    real = real_dtype(p.dtype)
    radius, atol = lax.stop_gradient((radius.astype(real), atol.astype(real)))
    arranged = A.arranged()
    known = lax.stop_gradient(still_known(known, given, A))
    ellipsoid = Ellipsoid(
        arranged, arranged.estimate_norm() if known is None else known.norm, radius
    )
    usable = is_usable(A, ellipsoid.norm) & is_valid(radius)
    origin = Iterate(p, jnp.zeros((len(p), A.shape[1]), p.dtype), jnp.zeros(len(p), real))
    return decide(ellipsoid, p, origin, usable, atol, rule, max_steps, b_frame, x_frame.from_rows)

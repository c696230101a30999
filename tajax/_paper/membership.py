"""What a membership test returns."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree


class DistanceBounds(NamedTuple):
    """lower ≤ the distance from p to the set ≤ upper."""

    lower: Float[Array, "*k"]
    upper: Float[Array, "*k"]


class Hyperplane(NamedTuple):
    """Re normalᴴv ≤ offset for every v in the set."""

    normal: PyTree
    offset: Float[Array, "*k"]


class Membership(eqx.Module):
    """Whether a point p lies in a convex set, and the evidence.

    At most one of `inside` and `outside` is true. Neither is if the steps ran out, if rounding
    allows no verdict, or if the input is not finite. No field carries a derivative.

    Attributes:
        inside: `point` is within `atol` of p.
        outside: p is not in the set, and `hyperplane` separates the two.
        point: the last iterate p', which lies in the set. It is shaped like p.
        coefficients: what makes `point`. For an ellipsoid it is x' with Ax' = p', for a hull the
            convex weights, and for a support function None.
        distance_bounds: `(lower, upper)` on the distance from p to the set, whatever the verdict.
            At a witness, so whenever plain pivots say `outside`, upper ≤ 2 × lower.
        hyperplane: `(normal, offset)`. Every v in the set has Re normalᴴv ≤ offset. If p is
            `outside`, the normal has unit length and Re normalᴴp > offset; if not, both are 0.
        steps: the steps taken.

    Example:
        >>> import tajax
        >>> answer = tajax.in_hull([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]], [0.5, -2.0], atol=1e-3)
        >>> print(answer.inside, answer.outside)
        False True
        >>> lower, upper = answer.distance_bounds
        >>> print(f"{lower:.2f} <= 2 <= {upper:.2f}")
        1.82 <= 2 <= 2.06
    """

    inside: Bool[Array, "*k"]
    outside: Bool[Array, "*k"]
    point: PyTree
    coefficients: PyTree
    distance_bounds: DistanceBounds
    hyperplane: Hyperplane
    steps: Int[Array, "*k"]

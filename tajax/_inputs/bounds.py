"""From the user's `bounds` to a row of lower bounds and a row of upper ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tajax._inputs.arrays import as_array, is_array_like, is_known
from tajax._operators.frames import Frame, TreeFrame
from tajax._operators.function import FunctionMap
from tajax._operators.linear_map import UserMap

_NAMES = ("The lower bound", "The upper bound")


class Box(NamedTuple):
    """The bounds on each entry of x, with one row for all right-hand sides or a row for each."""

    lower: Float[Array, "#k n"]
    upper: Float[Array, "#k n"]

    def clip(self, x: Array) -> Array:
        """The nearest point inside."""
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    @property
    def origin(self) -> Array:
        """The shortest point inside."""
        return self.clip(jnp.zeros_like(self.lower))

    def frees(self, x: Array) -> Bool[Array, "k n"]:
        """Which entries lie strictly between their bounds."""
        return (self.lower < x) & (x < self.upper)

    def blocks(self, x: Array, direction: Array) -> Bool[Array, "k n"]:
        """Which entries of x sit on a bound that keeps them from moving along `direction`."""
        return jnp.where(direction > 0, x >= self.upper, x <= self.lower)

    def nearest(self, x: Array) -> Array:
        """The nearer of each entry's two bounds."""
        return jnp.where(x - self.lower <= self.upper - x, self.lower, self.upper)

    def ahead(self, direction: Array) -> Array:
        """The bound that each entry meets along `direction`."""
        return jnp.where(direction > 0, self.upper, self.lower)

    def reach(self, x: Array, direction: Array) -> Array:
        """The multiple of `direction` that takes each entry of x to its bound."""
        still = direction == 0
        return jnp.where(
            still, jnp.inf, (self.ahead(direction) - x) / jnp.where(still, 1, direction)
        )

    def advance(self, x: Array, direction: Array, length: Array) -> Array:
        """x + length × direction, where an entry that gets to its bound stops exactly there."""
        length = length[..., None]
        arrived = self.reach(x, direction) <= length
        return jnp.where(arrived, self.ahead(direction), self.clip(x + length * direction))

    def is_valid(self) -> Bool[Array, " #k"]:
        """The test of `read_bounds`, for values that were traced there."""
        return jnp.all(_admit_a_number(*self), axis=-1)


def _admit_a_number(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def read_bounds(bounds: Any, A: UserMap | None = None) -> tuple[PyTree, PyTree]:
    """Both bounds as arrays, or for an Operator as pytrees. Known values are checked here."""
    as_trees = isinstance(A, FunctionMap)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        bounds = [side[0] if np.shape(side) == (1,) else side for side in (bounds.lb, bounds.ub)]
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        came = f"has {len(bounds)} items" if isinstance(bounds, tuple | list) else f"is {bounds!r}"
        raise TypeError(
            f"bounds {came}. Pass the pair (lower, upper), such as (0, jnp.inf). Each is a scalar, "
            "or has a bound for each entry of x."
        )
    lower = _read_side(-np.inf if bounds[0] is None else bounds[0], as_trees)
    upper = _read_side(np.inf if bounds[1] is None else bounds[1], as_trees)
    lowers, uppers = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if len(lowers) == 1 or len(uppers) == 1:
        pairs = [(least, most) for least in lowers for most in uppers]
    else:
        pairs = list(zip(lowers, uppers, strict=False))  # `box_of` names a wrong structure
    for pair in pairs:
        _check_order(*pair)
    return lower, upper


def _read_side(side: Any, as_tree: bool) -> PyTree:
    def read(leaf: Any) -> Any:
        array = as_array(leaf, "bounds")
        if jnp.iscomplexobj(array):
            raise TypeError("bounds is complex. Pass real numbers.")
        return array

    listed = isinstance(side, list) and all(isinstance(entry, int | float) for entry in side)
    return jax.tree.map(read, side, is_leaf=is_array_like) if as_tree and not listed else read(side)


def _check_order(lower: Any, upper: Any) -> None:
    lower = np.asarray(lower if is_known(lower) else -np.inf, dtype=float)
    upper = np.asarray(upper if is_known(upper) else np.inf, dtype=float)
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        return  # `box_of` says which shape is wrong
    lower, upper = np.broadcast_arrays(lower, upper)
    for index in np.argwhere(~_admit_a_number(lower, upper))[:1]:
        place = f" at the index {', '.join(map(str, index))}" if len(index) else ""
        raise ValueError(
            f"bounds admits no x{place}: the lower bound is {lower[*index]} and the upper is "
            f"{upper[*index]}. Give lower ≤ upper, with -inf or inf where there is no bound."
        )


def box_of(bounds: tuple[PyTree, PyTree], frame: Frame, n: int, dtype: np.dtype) -> Box:
    """The bounds as one row each, in the dtype of the solve. `frame` is that of x."""
    leaves = frame.leaves if isinstance(frame, TreeFrame) else [jax.ShapeDtypeStruct((n,), dtype)]
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(
            "bounds needs a real x, but this one is complex. For a real x that fits complex data, "
            "stack the real and imaginary parts of A, and those of b."
        )

    def row(side: PyTree, name: str) -> Array:
        if getattr(side, "shape", None) == ():
            return jnp.broadcast_to(jnp.asarray(side).astype(dtype), (1, n))
        given = (
            frame.leaves_of(side, f"{name} in bounds") if isinstance(frame, TreeFrame) else [side]
        )
        parts = []
        for part, leaf in zip(given, leaves, strict=True):
            if part.shape not in ((), leaf.shape):
                raise ValueError(
                    f"{name} in bounds has the shape {part.shape}. Give it the shape {leaf.shape}, "
                    "or make it a scalar. For other bounds on each right-hand side, use jax.vmap."
                )
            part = jnp.asarray(part).astype(leaf.dtype).astype(dtype)
            parts.append(jnp.broadcast_to(part, leaf.shape).ravel())
        return jnp.concatenate(parts)[None]

    return Box(*map(row, bounds, _NAMES))

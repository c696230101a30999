"""`Operator`: a user's function, checked to be linear."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from tajax._blocks.control import each_row
from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.manual_axes import vary, varying_axes
from tajax._blocks.vectors import (
    epsilon,
    probe,
    real_dtype,
    safe_norm,
    working_dtype,
)
from tajax._inputs.arrays import as_array
from tajax._inputs.closures import Closure
from tajax._inputs.varying_functions import check_no_exchange
from tajax._operators.frames import TreeFrame
from tajax._operators.function import FunctionMap

NOT_LINEAR = (
    "The Operator's matvec is not linear: on test vectors it differs from its own derivative at 0. "
    "Move a constant term into b, and linearise anything else with jax.jvp."
)

# Multiples of the probe that a linear function must treat alike: zero shows an offset, the signs
# a kink, and the large one a clip.
_PROBE_SCALES = (0.0, 1.0, -1.0, 2.0**20)


class Operator(eqx.Module):
    """The matrix of a linear function, for `solve` to use without ever forming it.

    The adjoint is derived from `matvec`. x and b may be any pytrees of arrays, and gradients reach
    every array that `matvec` closes over. A real x with a complex output is solved over real x.
    Each Operator compiles its own solve, so build it once, or inside a jitted function.

    Args:
        matvec: a linear function of x that JAX can differentiate in both modes.
        x_like: a pytree of arrays or `jax.ShapeDtypeStruct`s with the shapes and dtypes of x.

    Raises:
        TypeError: if `matvec` uses a `jax.Ref`, or talks to other devices inside `shard_map`.
        ValueError: if `matvec` is not linear. Where that depends on traced values, the solve is
            a failed item instead.

    Example:
        >>> import jax.numpy as jnp, tajax
        >>> differences = tajax.Operator(jnp.diff, jnp.zeros(3))
        >>> print(tajax.solve(differences, jnp.array([1.0, 4.0])).x.round())
        [-2. -1.  3.]
    """

    matvec: Callable[[PyTree], PyTree]
    domain: TreeFrame = eqx.field(static=True)
    codomain: TreeFrame = eqx.field(static=True)
    linear: Bool[Array, ""]

    @as_one_operation
    def __init__(self, matvec: Callable[[PyTree], PyTree], x_like: PyTree) -> None:
        if not callable(matvec):
            raise TypeError(f"matvec is a {type(matvec).__name__}. Pass a function of x.")
        x = jax.tree.map(_described, x_like)
        if not jax.tree.leaves(x):
            raise ValueError("x_like holds no array. Pass arrays with the shapes and dtypes of x.")
        example = jax.tree.map(_zeros_varying_like, x, x_like) if varying_axes(x_like) else x
        self.matvec = Closure(matvec, example, "matvec")
        output = jax.tree.leaves(b := eqx.filter_eval_shape(self.matvec, x))
        if not output or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in output):
            raise TypeError(f"matvec returns {b}. It must return floating-point arrays.")
        if axes := varying_axes(self.matvec):
            check_no_exchange(self.matvec, vary(jax.tree.map(jnp.zeros_like, x), axes))
        # The narrowest dtype on either side limits the accuracy of every product.
        precisions = [real_dtype(working_dtype(leaf.dtype)) for leaf in jax.tree.leaves((x, b))]
        dtype = min(precisions, key=lambda precision: precision.itemsize)
        self.domain = TreeFrame.of(x, dtype)
        self.codomain = TreeFrame.of(jax.tree.map(_described, b), dtype)
        self.linear = _is_linear(self.matvec, self.domain, self.codomain)
        if not isinstance(self.linear, jax.core.Tracer) and not self.linear:
            raise ValueError(NOT_LINEAR)


def _described(leaf: Any) -> jax.ShapeDtypeStruct:
    if not isinstance(leaf, jax.ShapeDtypeStruct):
        leaf = as_array(leaf, "x_like")
    return jax.ShapeDtypeStruct(leaf.shape, working_dtype(leaf.dtype))


def _zeros_varying_like(described: jax.ShapeDtypeStruct, given: Any) -> Array:
    return vary(jnp.zeros_like(described), varying_axes(given))


def function_map(A: Operator) -> FunctionMap:
    """The map of an Operator."""
    return FunctionMap(A.matvec, A.domain, A.codomain, A.linear)


@entry_point()
def _is_linear(
    function: Callable[[PyTree], PyTree], domain: TreeFrame, codomain: TreeFrame
) -> Bool[Array, ""]:
    """Compare the function with its derivative at 0. JAX transposes 2x + 1 without complaint."""
    A = lax.stop_gradient(FunctionMap(function, domain, codomain, jnp.array(True)))
    x = jnp.array(_PROBE_SCALES, A.dtype)[:, None] * probe(domain.size, A.dtype)
    values, linear_values = each_row(A.evaluate, x), A.matvec(x)
    agree = safe_norm(values - linear_values) <= epsilon(A.dtype) ** 0.5 * safe_norm(values)
    # NaN from both comes from the data, and the solve reports that in its own way.
    finite = jnp.isfinite(values).all(axis=1) | jnp.isfinite(linear_values).all(axis=1)
    return jnp.all(agree | ~finite)

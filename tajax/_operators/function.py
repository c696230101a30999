"""A matrix known only as a function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from tajax._batch import each_row
from tajax._operators.arrays import as_array, working_dtype
from tajax._operators.base import UserMap, without_garbage
from tajax._operators.frames import TreeFrame
from tajax._vectors import Block, Scalars, epsilon, probe, real_dtype, safe_norm

NOT_LINEAR = (
    "The Operator's matvec is not linear: on test vectors it differs from its own derivative at 0. "
    "Move a constant term into b, and linearise anything else with jax.jvp."
)

# Multiples of the probe that a linear function must treat alike: zero shows an offset, the signs
# a kink, and the large one a clip.
_PROBE_SCALES = (0.0, 1.0, -1.0, 2.0**20)

# A guess at the time of a product, in dense multiply-adds for each entry of x and b.
_COST_PER_ENTRY = 32

# ‖ |A|ᴴ|y| ‖ is taken to be at most this times the estimate of ‖A‖, which is a lower bound.
_NORM_MARGIN = 8


class _Closure(eqx.Module):
    """A function as a pytree, whose only leaves are the arrays that it closed over."""

    arrays: list[Array]
    program: tuple[Any, Any] = eqx.field(static=True)

    def __init__(self, function: Callable[[PyTree], PyTree], x: PyTree) -> None:
        # A new function each time: JAX would reuse an old trace, and the old closed-over values.
        converted = eqx.filter_closure_convert(lambda x: function(x), x)
        leaves, structure = jax.tree.flatten(converted)
        self.arrays = [jnp.asarray(leaf) for leaf in leaves if _is_array(leaf)]
        self.program = tuple(None if _is_array(leaf) else leaf for leaf in leaves), structure

    def __call__(self, x: PyTree) -> PyTree:
        (leaves, structure), arrays = self.program, iter(self.arrays)
        return structure.unflatten(next(arrays) if leaf is None else leaf for leaf in leaves)(x)


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype")


class Operator(eqx.Module):
    """The matrix of a linear function, for `solve` to use without ever forming it.

    The adjoint is derived from `matvec`. x and b may be any pytrees of arrays, and gradients reach
    every array that `matvec` closes over. A real x with a complex output is solved over real x.
    Each Operator compiles its own solve, so build it once, or inside a jitted function.

    Args:
        matvec: a linear function of x that JAX can differentiate in both modes.
        x_like: a pytree of arrays or `jax.ShapeDtypeStruct`s with the shapes and dtypes of x.

    Raises:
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

    def __init__(self, matvec: Callable[[PyTree], PyTree], x_like: PyTree) -> None:
        if not callable(matvec):
            raise TypeError(f"matvec is a {type(matvec).__name__}. Pass a function of x.")
        x = jax.tree.map(_described, x_like)
        if not jax.tree.leaves(x):
            raise ValueError("x_like holds no array. Pass arrays with the shapes and dtypes of x.")
        self.matvec = _Closure(matvec, x)
        output = jax.tree.leaves(b := eqx.filter_eval_shape(self.matvec, x))
        if not output or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in output):
            raise TypeError(f"matvec returns {b}. It must return floating-point arrays.")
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


class FunctionMap(UserMap):
    """An Operator between the real rows of its two frames."""

    function: Callable[[PyTree], PyTree]
    domain: TreeFrame = eqx.field(static=True)
    codomain: TreeFrame = eqx.field(static=True)
    linear: Bool[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return self.codomain.size, self.domain.size

    @property
    def dtype(self) -> np.dtype:
        return self.domain.dtype

    @property
    def cost(self) -> int:
        return _COST_PER_ENTRY * sum(self.shape)

    def is_linear(self) -> Bool[Array, ""]:
        return self.linear

    def evaluate(self, x: Array) -> Array:
        """The user's function on one row."""
        return self.codomain.to_rows(self.function(self.domain.from_rows(x[None])), "matvec(x)")[0]

    def matvec(self, x: Block) -> Block:
        # The derivative at 0 is the same map in a form that JAX can always transpose.
        origin = jnp.zeros(self.domain.size, self.dtype)
        return each_row(lambda row: jax.jvp(self.evaluate, (origin,), (row,))[1], x)

    def rmatvec(self, y: Block) -> Block:
        pull_back = jax.vjp(self.evaluate, jnp.zeros(self.domain.size, self.dtype))[1]
        return each_row(lambda row: pull_back(row)[0], y)

    def astype(self, dtype: np.dtype) -> "FunctionMap":
        return self  # x_like has fixed the precision

    def clear_rows(self, masked: Bool[Array, " m"]) -> "FunctionMap":
        # The entries are out of reach, but NaN in a masked row comes from a closed-over array.
        # Clearing those is right if it mends the masked rows and changes no other.
        def cleared(array: Array) -> Array:
            return without_garbage(array, jnp.array(True)) if eqx.is_inexact_array(array) else array

        mended = replace(self, function=jax.tree.map(cleared, self.function))
        x = probe(self.domain.size, self.dtype)
        before, after = (A.matvec(x)[0] for A in lax.stop_gradient((self, mended)))
        tolerance = epsilon(self.dtype) ** 0.5 * jnp.abs(before)
        right = ~jnp.isfinite(before).all() & jnp.all(
            masked | (jnp.abs(after - before) <= tolerance)
        )
        return jax.tree.map(partial(jnp.where, right), mended, self)

    def summand_size(self, y: Block) -> Scalars:
        return _NORM_MARGIN * self.estimate_norm() * safe_norm(y)

    def accepting(self, b: PyTree) -> "FunctionMap":
        """The same map, with complex outputs wherever b is complex."""
        given = self.codomain.leaves_of(b, "b")
        leaves = tuple(
            leaf.update(dtype=working_dtype(leaf.dtype, np.complex64))
            if jnp.iscomplexobj(value)
            else leaf
            for leaf, value in zip(self.codomain.leaves, given, strict=True)
        )
        return replace(self, codomain=replace(self.codomain, leaves=leaves))


def function_map(A: Operator) -> FunctionMap:
    """The map of an Operator."""
    return FunctionMap(A.matvec, A.domain, A.codomain, A.linear)


@eqx.filter_jit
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

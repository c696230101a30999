"""A matrix known only as a function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from tajax._blocks.control import each_row
from tajax._blocks.vectors import (
    Block,
    Scalars,
    epsilon,
    probe,
    safe_norm,
    working_dtype,
)
from tajax._operators.frames import TreeFrame
from tajax._operators.linear_map import UserMap, without_garbage

# A guess at the time of a product, in dense multiply-adds for each entry of x and b.
_COST_PER_ENTRY = 32

# ‖ |A|ᴴ|y| ‖ is taken to be at most this times the estimate of ‖A‖, which is a lower bound.
_NORM_MARGIN = 8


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

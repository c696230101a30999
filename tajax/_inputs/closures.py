"""A user's function as a pytree, whose only leaves are the arrays that it closed over."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, subjaxprs
from jaxtyping import Array, PyTree

from tajax._blocks.manual_axes import Axes, retype, vary, varying_axes
from tajax._inputs.rewriting import rewritten
from tajax._inputs.sparse_products import without_sparse_product
from tajax._inputs.varying_functions import without_broadcast


class Closure(eqx.Module):
    """A function of one pytree x, traced once. An error calls it `name`."""

    arrays: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    result_structure: Any = eqx.field(static=True)
    traced_axes: tuple[Axes, ...] = eqx.field(static=True)
    """Over which manual axes each array of x and of `arrays` varied when it was traced."""

    def __init__(self, function: Callable[[PyTree], PyTree], x: PyTree, name: str) -> None:
        # A new function each time: JAX would reuse an old trace, and the old closed-over values.
        traced, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
        for ref in _refs_in(traced.jaxpr):
            raise TypeError(
                f"{name} uses a jax.Ref, {ref}, but must work on arrays alone. Read it outside "
                f"{name}, as value = ref[...], and write with array.at[...].set(...)."
            )
        self.arrays = [jnp.asarray(array) for array in traced.consts]
        self.jaxpr = rewritten(rewritten(traced.jaxpr, without_sparse_product), without_broadcast)
        self.result_structure = jax.tree.structure(result)
        if axes := Axes().union(*(kind.mat.varying for kind in traced.out_avals)):
            # This array only tells what the result varies over, as it may by `lax.axis_index`.
            self.arrays.append(vary(jnp.zeros((), bool), axes))
        self.traced_axes = tuple(map(varying_axes, jax.tree.leaves((x, self.arrays))))

    def __call__(self, x: PyTree) -> PyTree:
        given, axes = jax.tree.leaves((x, self.arrays)), varying_axes((x, self.arrays))
        count = len(given) - len(self.arrays)

        def evaluate(given: list[Array]) -> list[Array]:
            given = list(map(retype, given, self.traced_axes))
            constants = given[count : count + len(self.jaxpr.constvars)]
            return retype(jax.core.eval_jaxpr(self.jaxpr, constants, *given[:count]), axes)

        if axes or any(self.traced_axes):  # no value of the traced types may get out as a residual
            evaluate = jax.checkpoint(evaluate, prevent_cse=False)
        return self.result_structure.unflatten(evaluate(vary(given, axes)))


def _refs_in(jaxpr: Jaxpr) -> Iterator[Any]:
    """The type of each Ref that a function closes over or makes."""
    made = (result for equation in jaxpr.eqns for result in equation.outvars)
    kinds = (variable.aval for variable in (*jaxpr.constvars, *made))
    yield from (kind for kind in kinds if isinstance(kind, jax.ref.AbstractRef))
    for inner in subjaxprs(jaxpr):
        yield from _refs_in(inner)

"""What a solve needs inside `jax.shard_map`, where each device has a system of its own.

There an array's type says over which axes it varies. Both branches of a `cond`, and a loop's state
before and after a step, must agree on that, and the transpose of a constant's use is a sum over the
devices. But the solver exchanges nothing, so none of this concerns it. An entry point takes those
axes out of the types of its arguments, and puts them back on its results.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")
Axes = frozenset[str]


def varying_axes(tree: PyTree) -> Axes:
    """The manual axes over which any array of the tree varies."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return Axes().union(*(jax.typeof(array).mat.varying for array in arrays))


def vary(tree: T, axes: Axes) -> T:
    """The same arrays, as varying over `axes` too. A cotangent is summed over the new ones."""

    def cast(array: Array) -> Array:
        return lax.pcast(array, tuple(sorted(axes - varying_axes(array))), to="varying")

    return jax.tree.map(cast, tree)


def retype(tree: T, axes: Axes) -> T:
    """The same arrays, said to vary over just these axes. A cotangent stays on its device."""

    def cast(array: Array) -> Array:
        return array if varying_axes(array) == axes else retype_p.bind(array, varying=axes)

    return jax.tree.map(cast, tree)


retype_p = Primitive("tajax_retype")
retype_p.def_impl(lambda array, varying: array)
retype_p.def_abstract_eval(
    lambda kind, varying: kind.update(
        sharding=kind.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=kind.mat.update(varying=varying),
    )
)
mlir.register_lowering(retype_p, lambda _, array, varying: [array])
ad.deflinear2(retype_p, lambda cotangent, x, varying: [retype(cotangent, x.aval.mat.varying)])
batching.defvectorized(retype_p)


def on_each_device(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, traced as if nothing varied. It must exchange nothing."""
    axes = varying_axes(arguments)
    if not axes:
        return function(*arguments)
    arrays, static = eqx.partition(arguments, eqx.is_array)
    return _local(vary(arrays, axes), function=lambda a: function(*eqx.combine(a, static)))


def _sealed(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call `function` on arguments that all vary alike, with those axes out of their types.

    A value from inside must not become a residual, which `shard_map` would take to be the same on
    all devices. Under `checkpoint` only the arguments can.
    """
    axes = varying_axes(arguments)
    call = jax.checkpoint(lambda a: retype(function(*retype(a, Axes())), axes), prevent_cse=False)
    return call(arguments)


@eqx.filter_custom_jvp
def _local(arrays: PyTree, *, function: Callable[[PyTree], T]) -> T:
    return _sealed(function, arrays)


@_local.def_jvp
def _local_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple[PyTree, PyTree]:
    """Pass the residuals on with true types, so that a gradient need not repeat the solve."""
    moves = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], tangents[0])

    def split(still: PyTree, moving: PyTree) -> tuple[PyTree, PyTree]:
        return eqx.partition(function(eqx.combine(moving, still)), eqx.is_inexact_array)

    def linearize(moving: PyTree, still: PyTree) -> tuple:
        return jax.linearize(partial(split, still), moving, has_aux=True)

    inexact, linear, rest = _sealed(linearize, *eqx.partition(primals[0], moves))
    return eqx.combine(inexact, rest), _sealed(lambda f, t: f(t), linear, tangents[0])

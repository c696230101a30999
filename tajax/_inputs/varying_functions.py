"""A user's function that was traced inside `jax.shard_map`, as one that stays on its device."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs

from tajax._blocks.manual_axes import retype_p


def without_broadcast(equation: JaxprEqn) -> JaxprEqn:
    """The same equation, unless it makes a value vary. The transpose of that is a sum over devices,
    but the adjoint of a device's own matrix is its own."""
    if equation.primitive.name != "pvary":
        return equation
    varying = equation.outvars[0].aval.mat.varying  # type: ignore[attr-defined]
    return equation.replace(primitive=retype_p, params={"varying": varying})


def check_no_exchange(function: Any, x: Any) -> None:
    """Refuse a function that talks to other devices, or whose transpose does."""

    def both_ways(x: Any) -> Any:
        image, pull_back = jax.vjp(function, x)
        return pull_back(image)

    for name in _exchanges(jax.make_jaxpr(both_ways)(x).jaxpr):
        raise TypeError(
            f"matvec or its transpose uses {name}, but inside jax.shard_map each device solves a "
            "system of its own. For one system on many devices, shard its arrays and solve outside "
            "shard_map. Otherwise give x_like the varying axes of matvec's result, by lax.pcast."
        )


def _exchanges(jaxpr: Jaxpr) -> Iterator[str]:
    manual = jax.sharding.get_abstract_mesh().manual_axes
    for equation in jaxpr.eqns:
        axes = jax.tree.leaves([equation.params.get(key) for key in ("axes", "axis_name")])
        is_local = equation.primitive.name in ("axis_index", "pvary")
        if not is_local and any(axis in manual for axis in axes):
            yield equation.primitive.name.removesuffix("_invariant")
    for inner in subjaxprs(jaxpr):
        yield from _exchanges(inner)

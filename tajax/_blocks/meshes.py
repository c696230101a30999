"""What a solve needs on a mesh of devices.

The solver names no sharding, and leaves it to XLA to split each operation. On Explicit axes JAX
asks for the sharding of every sum over a split axis and of every loop's state. So an entry point
makes those axes Auto while it is traced, and states only how its results are sharded.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

T = TypeVar("T")

REPLICATED = PartitionSpec()


def on_auto_axes(
    result_specs: Callable[..., PyTree] | None,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Trace a function with no Explicit axes. Where there are none, this changes nothing.

    `result_specs` takes the function's arguments, and gives a `PartitionSpec` for each result.
    Without it, all results are replicated.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def traced(*arguments: Any) -> T:
            arrays, static = eqx.partition(arguments, eqx.is_array)
            mesh = mesh_of(arrays)
            axes = explicit_axes(mesh)
            if not axes:
                return function(*arguments)
            specs = REPLICATED if result_specs is None else result_specs(*arguments)
            return jax.sharding.auto_axes(
                lambda arrays: function(*eqx.combine(arrays, static)),
                axes=axes,
                out_sharding=jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs),
            )(arrays)

        return traced

    return decorate


def spec_of(array: Array) -> PartitionSpec:
    """How an array is split over Explicit axes."""
    return jax.typeof(array).sharding.spec


def mesh_size(array: Array) -> int:
    """How many devices share the array's work, or 0 if it is not known to lie on a mesh."""
    mesh = jax.typeof(array).sharding.mesh
    return 0 if mesh.empty else math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def split_by_rows(T: Array) -> Array:
    """T, with its rows spread over the mesh and padded with zeros to make that even."""
    if mesh_size(T) <= 1:
        return T
    mesh = jax.typeof(T).sharding.mesh
    T = jnp.pad(T, ((0, -len(T) % mesh_size(T)), (0, 0)))
    return jax.lax.with_sharding_constraint(T, NamedSharding(mesh, PartitionSpec(mesh.auto_axes)))


def mesh_of(arrays: PyTree) -> AbstractMesh:
    """The mesh that is set, or else the one that the arrays lie on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays))
    return next((mesh for mesh in (current, *meshes) if not mesh.empty), current)


def explicit_axes(mesh: AbstractMesh) -> tuple[str, ...]:
    """The names of the mesh's Explicit axes."""
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    return tuple(name for name, kind in kinds if kind == AxisType.Explicit)

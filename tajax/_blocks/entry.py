"""The way from a public function into the solver, under any mesh and any of JAX's switches."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from tajax._blocks.manual_axes import on_each_device
from tajax._blocks.meshes import explicit_axes, on_auto_axes

T = TypeVar("T")
Arguments = ParamSpec("Arguments")

with jax.ensure_compile_time_eval():
    _NO_TRANSFORMATION = get_opaque_trace_state()

# XLA may fold an array of up to this many entries.
_FOLDED = 2**14

# On up to this many numbers, an eager call spends its time in Python and in launching kernels. So
# their machine code is left unoptimised, which halves XLA's time for each new shape.
_SMALL = 2**11
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

_SWITCHES = (
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_disable_jit",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_device",
    "jax_transfer_guard_device_to_host",
)


def as_one_operation(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Keep JAX's debugging switches from looking inside, as they cannot inside LAPACK.

    A healthy solve sends its tolerances to the device, reads its status back, and may try a factor
    that turns out NaN.
    """

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> T:
        if all(getattr(jax.config, name) in (None, False, "allow") for name in _SWITCHES):
            return function(*arguments, **keywords)
        hunts_nan = jax.config.jax_debug_nans  # type: ignore[attr-defined]
        with (
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
            jax.transfer_guard("allow"),
        ):
            result = function(*arguments, **keywords)
            if hunts_nan and any(map(_shows_nan, jax.tree.leaves(result))):
                raise FloatingPointError(f"tajax's {function.__name__} returned NaN.")
            return result

    return call


def _shows_nan(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    return any(np.isnan(shard.data).any() for shard in leaf.addressable_shards)


def is_eager() -> bool:
    """Whether no transformation is under way, and this process can read any result."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION and jax.process_count() == 1


def entry_point(
    result_specs: Callable[..., PyTree] | None = None,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`filter_jit` for a function of positional arguments that knows nothing of meshes.

    `result_specs` takes the same arguments, and gives a `PartitionSpec` for each result on Explicit
    axes. Without it, all results are replicated.

    An eager gradient runs the backward pass as a program of its own, and JAX refuses one with a
    callback and arguments of both axis types. Such a gradient needs a mesh to be set, so there the
    axes change outside the `jit`. Elsewhere they change inside, which costs a call nothing.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        local = wraps(function)(partial(on_each_device, _never_folded(function)))
        on_any_mesh = on_auto_axes(result_specs)(local)
        inside, quick = eqx.filter_jit(on_any_mesh), _quick_jit(on_any_mesh)
        outside = on_auto_axes(result_specs)(inside)

        @wraps(function)
        def call(*arguments: Any) -> T:
            if is_eager():
                # An error is left to `filter_jit`, which knows Equinox's own, as from a matvec.
                with suppress(jax.errors.JaxRuntimeError, ValueError):
                    return quick(*arguments)
            is_set = explicit_axes(jax.sharding.get_abstract_mesh())
            return (outside if is_set else inside)(*arguments)

        return as_one_operation(call)

    return decorate


def _never_folded(function: Callable[..., T]) -> Callable[..., T]:
    """Hide from XLA that large data are constants, as they are if a jitted loss closes over them.

    It would start on the solve while it compiles, at microseconds for each entry of each pass.
    """

    def hide(leaf: Any) -> Any:
        size = leaf.size if eqx.is_inexact_array(leaf) else 0
        return lax.optimization_barrier(leaf) if isinstance(size, int) and size > _FOLDED else leaf

    return wraps(function)(lambda *arguments: function(*jax.tree.map(hide, arguments)))


def _quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`filter_jit` for a function that returns only arrays. It does less in Python."""

    def of_leaves(static: tuple, arrays: list) -> T:
        (structure, others), remaining = static, iter(arrays)
        return function(*structure.unflatten(next(remaining) if x is None else x for x in others))

    of_leaves.__name__ = function.__name__
    compiled = jax.jit(of_leaves, static_argnums=0)
    unoptimised = jax.jit(of_leaves, static_argnums=0, compiler_options=_UNOPTIMISED)

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        is_small = sum(array.size for array in arrays) <= _SMALL and jax.default_backend() == "cpu"
        result = (unoptimised if is_small else compiled)((structure, others), arrays)
        jax.block_until_ready(jax.tree.leaves(result)[:1])  # so that an error is raised here
        return result

    return call

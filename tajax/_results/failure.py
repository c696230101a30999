"""What `on_failure` does inside a compiled program, for a solve and its derivative solves alike."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh
from jaxtyping import Array, Int, PyTree

from tajax._blocks.control import max_in_batch
from tajax._blocks.manual_axes import Axes, retype
from tajax._blocks.meshes import REPLICATED, mesh_of
from tajax._blocks.vectors import Scalars
from tajax._results.faults import message_index, messages
from tajax._results.status import NONFINITE, is_converged

OnFailure: TypeAlias = Literal["raise", "nan", "ignore"]

# Equinox reads this once too, as it is imported.
EQUINOX_MODE = os.environ.get("EQX_ON_ERROR", "raise")


def check_on_failure(on_failure: str) -> None:
    """Raise unless `on_failure` is one of its values."""
    if on_failure not in get_args(OnFailure):
        raise ValueError(f'on_failure is {on_failure!r}. Use "raise", "nan" or "ignore".')


def guard_on_mesh(
    on_failure: OnFailure,
    code: Int[Array, " k"],
    like: Scalars,
    subject: str,
    riders: PyTree = (),
    fault: Int[Array, "#k"] | int = 0,
    *,
    derivative: bool = False,
) -> tuple[Scalars, PyTree]:
    """A factor for each column: 1, or NaN where a failed column is to give NaN.

    A check is dropped when nothing uses its output. So the factor and the `riders` depend on it,
    and every result is multiplied by the factor. But their values never come from it: where it does
    not raise, as on a TPU, each column still has its true status, and all have NaN.
    """
    if on_failure in ("nan", "ignore"):
        failed = code == NONFINITE if on_failure == "ignore" else ~is_converged(code)
        return jnp.where(failed, jnp.nan, jnp.ones_like(like)), riders
    number, skipped = 1 + message_index(code, fault), derivative * len(messages(subject))
    number = jnp.where(number > 0, number + skipped, 0)
    worst = max_in_batch(_kept_from_fusing(number))
    check, failed = _on_every_device(partial(_check, subject), mesh_of(code)), worst > 0
    zero = jnp.where(failed, 0, check(worst))
    results = jnp.where(failed, jnp.nan, jnp.ones_like(like)), riders
    return jax.tree.map(lambda part: part + zero.astype(part.dtype), results)


def _kept_from_fusing(numbers: Int[Array, " k"]) -> Array:
    """The numbers, with a 0 beside a lone one, so that their maximum stays a kernel of its own.

    XLA drops a maximum of one number, and then works out the whole status for each of its readers.
    """
    return numbers * jnp.arange(2, dtype=numbers.dtype) if len(numbers) == 1 else numbers


def _on_every_device(check: Callable[[Array], Array], mesh: AbstractMesh) -> Callable:
    """XLA runs a host callback on the first device alone. If that one raises, the others wait for
    it until the runtime aborts the process."""
    axes = Axes(mesh.axis_names) - Axes(mesh.manual_axes)
    if mesh.size <= 1 or not axes:
        return check
    specs = {"in_specs": REPLICATED, "out_specs": REPLICATED}
    everywhere = jax.shard_map(check, mesh=mesh, axis_names=axes, check_vma=False, **specs)
    return lambda worst: retype(everywhere(worst), Axes())


def _check(subject: str, worst: Int[Array, ""]) -> Int[Array, ""]:
    """0 if `worst` is, and otherwise an error with the message of that number, counted from 1.

    A derivative's messages follow the solve's, so that both share one slow trace by Equinox.
    """
    texts = ["", *messages(subject), *messages(f"A solve for the derivative of {subject}")]
    is_checking_leaks = jax.config.values["jax_check_tracer_leaks"]
    if is_checking_leaks and sys.version_info < (3, 13) and EQUINOX_MODE == "raise":
        # Equinox reads the locals of every frame on the stack. Before Python 3.13 that leaves a
        # copy of them in each frame, and JAX's leak checker blames the tracers in the copies.
        return jax.pure_callback(partial(_raise, texts), worst, worst, vmap_method="sequential")
    return eqx.branched_error_if(worst, worst > 0, worst, texts)


def _raise(texts: list[str], worst: Int[Array, ""]) -> Int[Array, ""]:
    if int(worst) > 0:
        raise RuntimeError(texts[int(worst)])
    return worst

"""What `on_failure` does, for a solve and for its derivative solves alike."""

from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType
from jaxtyping import Array, Int, PyTree

from tajax._blocks.control import max_in_batch
from tajax._blocks.meshes import REPLICATED, mesh_of
from tajax._blocks.vectors import Scalars
from tajax._results.status import MAX_STEPS, NONFINITE, is_converged

OnFailure: TypeAlias = Literal["raise", "nan", "ignore"]

_REASONS = (
    "ran out of steps (MAX_STEPS). Raise max_steps or memory_bytes, loosen rtol, or add a ridge.",
    "stalled (STALLED): rounding allows no more progress, or x is too small for its dtype. "
    "Scale the columns of A, loosen rtol, add a ridge, or use float64. A preconditioner must "
    "be positive definite, and its derivatives need a unique minimiser.",
    "met a value that it cannot use (NONFINITE): NaN or inf in its input or its answer, a negative "
    "ridge, weight, radius or tolerance, an Operator whose matvec is not linear, or a "
    "preconditioner that is not positive definite.",
)
_ALTERNATIVES = 'With on_failure="nan" a failed item gives NaN, and with "ignore" its best iterate.'


def guard(
    on_failure: OnFailure, code: Int[Array, " k"], like: Scalars, subject: str, riders: PyTree = ()
) -> tuple[Scalars, PyTree]:
    """A factor for each column: 1, or NaN where a failed column is to give NaN.

    Under "raise" the factor and the `riders` come through the check. A check is dropped when
    nothing uses its output, so every result is multiplied by the factor, and its tangents with it.
    """
    one = jnp.ones_like(like)
    if on_failure == "raise":
        worst = max_in_batch(code)
        messages = [f"{subject} {reason} {_ALTERNATIVES}" for reason in _REASONS]
        index = jnp.maximum(worst - MAX_STEPS, 0)
        if jax.config.values["jax_check_tracer_leaks"]:
            return _plain_error_if((one, riders), ~is_converged(worst), index, messages)
        return eqx.branched_error_if((one, riders), ~is_converged(worst), index, messages)
    failed = ~is_converged(code) if on_failure == "nan" else code == NONFINITE
    return jnp.where(failed, jnp.nan, one), riders


def _plain_error_if(values: PyTree, failed: Array, index: Array, messages: list[str]) -> PyTree:
    """Equinox's check without its traceback.

    To write that, Equinox reads the locals of every frame. Before Python 3.13 this keeps their
    tracers alive, and `jax.checking_leaks` reports them.
    """

    def fail(index: Array) -> None:
        raise RuntimeError(messages[int(index)])

    return jax.lax.cond(failed, lambda: jax.pure_callback(fail, values, index), lambda: values)


def check_on_failure(on_failure: str) -> None:
    """Raise unless `on_failure` is one of its three values."""
    if on_failure not in ("raise", "nan", "ignore"):
        raise ValueError(f'on_failure is {on_failure!r}. Use "raise", "nan" or "ignore".')


def guard_on_mesh(
    on_failure: OnFailure, code: Int[Array, " k"], like: Scalars, subject: str, riders: PyTree = ()
) -> tuple[Scalars, PyTree]:
    """`guard`, with its error raised on every device.

    XLA runs a host callback on the first device alone. If that one raises, the others wait for it
    until the runtime aborts the process.
    """
    mesh = mesh_of(code)
    if on_failure != "raise" or mesh.size <= 1 or AxisType.Manual in mesh.axis_types:
        return guard(on_failure, code, like, subject, riders)

    @jax.shard_map(mesh=mesh, in_specs=REPLICATED, out_specs=REPLICATED, check_vma=False)
    def checked_zero(worst: Array) -> Array:
        return guard(on_failure, worst[None], worst[None], subject, jnp.zeros_like(worst))[1]

    zero = checked_zero(max_in_batch(code))
    return jax.tree.map(lambda part: part + zero.astype(part.dtype), (jnp.ones_like(like), riders))

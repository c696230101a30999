"""The arguments of a layer, and the ridge that it learns."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from tajax._blocks.vectors import working_dtype
from tajax._inputs.bounds import read_bounds
from tajax._inputs.numbers import read_flag, read_number, read_static_number

StaticBounds: TypeAlias = tuple[float | tuple[float, ...], ...]


def read_ridge(
    ridge: Any, learn_ridge: Any, dtype: DTypeLike | None
) -> tuple[Float[Array, ""] | None, float | None]:
    """The logarithm of a learnt ridge, and the value of a fixed one. One of the two is None."""
    if not read_flag(learn_ridge, "learn_ridge"):
        return None, read_static_number(ridge, "ridge", "learn_ridge=True, or call tajax.nn.fit")
    dtype = jnp.result_type(float) if dtype is None else dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype is {jnp.dtype(dtype)}. Pass a real floating-point dtype.")
    ridge = read_number(ridge, "ridge")
    if isinstance(ridge, jax.core.Tracer):
        return jnp.log(ridge).astype(dtype), None  # type: ignore[arg-type]
    if ridge == 0:
        raise ValueError("ridge is 0, but a learnt ridge is positive. Start it above 0.")
    return jnp.asarray(math.log(ridge), dtype), None


def read_static_bounds(bounds: Any) -> StaticBounds | None:
    """The bounds as Python numbers, so that they add no leaf to a layer."""
    if bounds is None:
        return None
    sides = read_bounds(bounds)
    for side in sides:
        if isinstance(side, jax.core.Tracer):
            raise TypeError(
                "bounds is traced, but a layer's are static. Pass numbers, or call tajax.nn.fit."
            )
        if side.ndim > 1:
            raise ValueError(
                f"bounds has a side of shape {side.shape}. Make it a scalar, or give it one number "
                "for each feature."
            )
    return tuple(tuple(map(float, side.tolist())) if side.ndim else float(side) for side in sides)


def learnt_ridge(log_ridge: Float[Array, ""]) -> Float[Array, ""]:
    """exp(`log_ridge`), kept from underflow and overflow."""
    log_ridge = log_ridge.astype(working_dtype(log_ridge.dtype))
    limit = math.floor(-math.log(jnp.finfo(log_ridge.dtype).tiny))
    return jnp.exp(jnp.clip(log_ridge, -limit, limit))

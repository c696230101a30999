"""Checks on the numbers that users pass. A value that is known at the call is checked there."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from tajax._inputs.arrays import as_array, is_known

# Steps are counted in 32 bits, with room for the sums of several solves.
MOST_STEPS = 2**30


def read_number(
    value: Any, name: str, *, may_be_infinite: bool = False, may_be_array: bool = False
) -> Any:
    """A real number, 0 or more, as an array, so that a new value compiles nothing."""
    if isinstance(value, float) and 0 <= value < math.inf:
        return np.asarray(value)
    value = as_array(value, name)
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} is complex. Pass real numbers.")
    if value.ndim and not may_be_array:
        raise ValueError(
            f"{name} has the shape {value.shape} but must be a scalar. For many, use jax.vmap."
        )
    if not is_known(value):
        return value
    known = np.asarray(value, dtype=float)
    bad = ~((known >= 0) & (may_be_infinite | np.isfinite(known)))
    if bad.any():
        wanted = "0 or more" if may_be_infinite else "finite, and 0 or more"
        raise ValueError(
            f"{name} {'holds' if value.ndim else 'is'} {known[bad][0]}. It must be {wanted}."
        )
    return value if value.ndim and isinstance(value, jax.Array) else known


def read_flag(flag: Any, name: str) -> bool:
    """True or False, and nothing that merely acts like them."""
    if not isinstance(flag, bool):
        raise TypeError(f"{name} is {flag!r}. Pass True or False.")
    return flag


def read_static_number(value: Any, name: str, advice: str = "call tajax.solve") -> float:
    """A real number, 0 or more, for a module to keep as a static field."""
    value = read_number(value, name)
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but here it is static. Pass a Python number, or {advice}."
        )
    return float(value)


def read_static_limits(rtol: Any, max_steps: Any) -> tuple[float | None, int | None]:
    """`rtol` and `max_steps`, for a module that keeps them for its solves."""
    return (
        None if rtol is None else read_static_number(rtol, "rtol"),
        None if max_steps is None else read_steps(max_steps, "max_steps"),
    )


def is_valid(value: Array, *, may_be_infinite: bool = False) -> Bool[Array, ""]:
    """The test of `read_number`, for a value that was traced there."""
    return jnp.all(value >= 0 if may_be_infinite else (value >= 0) & jnp.isfinite(value))


def read_steps(steps: Any, name: str) -> int:
    """A static count of steps."""
    whole = isinstance(steps, numbers.Real) and not steps < 0 and steps % 1 == 0
    if not whole or isinstance(steps, bool):
        raise ValueError(
            f"{name} is {steps!r}. Pass a Python integer, 0 or more; under jit it must be static."
        )
    return min(int(steps), MOST_STEPS)


def read_step_limit(max_steps: Any, default: int) -> Any:
    """The user's `max_steps` or the default, as an array, so that a new one compiles nothing."""
    steps = default if max_steps is None else read_steps(max_steps, "max_steps")
    return np.asarray(steps, np.int32)

"""Turn what users pass into arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tajax._inputs.tables import is_table, table_to_array
from tajax._inputs.underflow import check_no_underflow


def is_array_like(value: Any) -> bool:
    """Whether `value` says how to turn it into an array."""
    return hasattr(value, "__array__") or hasattr(value, "__jax_array__")


def is_known(value: Any) -> bool:
    """Whether the host can read an array's values: it is neither traced nor on other hosts."""
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


def as_array(value: Any, name: str) -> Any:
    """`value` as a JAX or NumPy array of numbers. Host data stays on the host, and known."""
    if isinstance(value, jax.Array):
        return value
    if not isinstance(value, np.ndarray):
        if isinstance(value, jax.Ref):
            raise TypeError(f"{name} is a jax.Ref. Pass the array that it holds, as ref[...].")
        if is_table(value):
            value = table_to_array(value, name)
        elif getattr(value, "__jax_array__", None) is not None:
            return as_array(value.__jax_array__(), name)
    advice = "Pass an array, or a nested list of numbers with rows of equal length."
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array. Fill it, and give masked rows weights of 0.")
    try:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in _listed(value)):
            return jnp.asarray(value)
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} cannot be read as an array. {advice}") from error
    if array.dtype.kind == "m" or not (
        jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    ):
        raise TypeError(f"{name} is a {type(value).__name__} that holds no numbers. {advice}")
    # Without 64-bit numbers, JAX would wrap a large integer around.
    narrows = array.itemsize > jax.dtypes.canonicalize_dtype(int).itemsize
    if narrows and array.dtype.kind in "iu":
        return array.astype(np.float64)
    if array.dtype in (np.longdouble, np.clongdouble):
        check_no_underflow(array, name, dtype=float)
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _listed(value: Any) -> list[Any]:
    return jax.tree.leaves(value) if isinstance(value, list | tuple) else []

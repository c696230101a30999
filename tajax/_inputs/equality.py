"""From the user's `equality` to C and a block of targets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from tajax._blocks.vectors import Block
from tajax._inputs.arrays import as_array
from tajax._inputs.sparse_formats import is_sparse
from tajax._inputs.underflow import check_no_underflow
from tajax._operators.function import FunctionMap
from tajax._operators.linear_map import UserMap


def read_equality(equality: Any, A: UserMap, b: Any) -> tuple[Any, Any] | None:
    """C and d as arrays whose shapes suit A and b, or None if C has no rows."""
    if not isinstance(equality, tuple | list) or len(equality) != 2:
        raise TypeError(
            "equality must be the pair (C, d), for the constraints C @ x = d. For a sum of 1, "
            "pass (jnp.ones((1, n)), jnp.ones(1))."
        )
    if any(map(is_sparse, equality)):
        raise TypeError("equality holds a sparse matrix. Pass C and d as dense arrays.")
    C, d = (
        as_array(part, f"{name} in equality") for name, part in zip("Cd", equality, strict=True)
    )
    check_no_underflow(C, "C in equality")
    check_no_underflow(d, "d in equality", by_column=True)
    is_function, n = isinstance(A, FunctionMap), A.shape[1]
    if isinstance(A, FunctionMap) and any(leaf.dtype.kind == "c" for leaf in A.domain.leaves):
        raise TypeError(
            "equality needs an Operator whose x is real. Give x_like its real and imaginary parts "
            "as two real leaves."
        )
    if C.ndim != 2 or C.shape[1] != n:
        raise ValueError(
            f"C in equality has the shape {C.shape}, but x has {n} entries. Give it the shape "
            f"(p, {n}), with a row for each constraint."
        )
    shapes = {(len(C),), (len(C), *(() if is_function else b.shape[1:]))}
    if d.shape not in shapes:
        wanted = " or ".join(map(str, sorted(shapes, key=len)))
        raise ValueError(f"d in equality has the shape {d.shape}. Give it the shape {wanted}.")
    return (C, d) if len(C) else None


def equality_of(
    equality: tuple[Array, Array], k: int, dtype: np.dtype
) -> tuple[Inexact[Array, "p n"], Block]:
    """C, and a row of d for each of k right-hand sides, in the dtype of the solve."""
    if any(map(jnp.iscomplexobj, equality)) and dtype.kind != "c":
        raise TypeError("equality is complex where the system is real. Cast b to a complex dtype.")
    C, d = (jnp.asarray(part).astype(dtype) for part in equality)
    return C, jnp.broadcast_to(d.T, (k, len(C)))

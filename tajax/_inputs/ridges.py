"""From the user's `ridge`, which broadcasts against x, to one for each side or for each feature."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tajax._inputs.arrays import is_array_like
from tajax._inputs.numbers import read_number
from tajax._operators.frames import Frame, TreeFrame
from tajax._operators.function import FunctionMap
from tajax._operators.linear_map import UserMap


def read_ridge(ridge: Any, A: UserMap, b: Any) -> PyTree:
    """An array that broadcasts against x. For an Operator it may be a pytree of them, like x."""
    if not isinstance(A, FunctionMap):
        return read_array_ridge(ridge, (A.shape[1], *b.shape[1:]))
    is_listed = isinstance(ridge, list) and len(A.domain.leaves) == 1
    if is_listed or is_array_like(ridge) or np.isscalar(ridge):
        return read_number(ridge, "ridge", may_be_array=True)
    return jax.tree.map(lambda leaf: read_number(leaf, "ridge", may_be_array=True), ridge)


def read_array_ridge(ridge: Any, shape: tuple[int, ...]) -> Any:
    """An array that broadcasts against an x of this shape."""
    ridge = read_number(ridge, "ridge", may_be_array=True)
    _check_broadcasts(ridge.shape, shape)
    return ridge


def _check_broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) <= len(shape) and all(one in (1, other) for one, other in pairs):
        return
    n, k = shape[:1], shape[1:2] or ("k",)
    spellings = (
        f"For a ridge on each feature, give it the shape {(*n, 1) if shape[1:] else n}. For one on "
        f"each column of b, give it the shape ({k[0]},)" + " and b two axes" * (not shape[1:]) + "."
    )
    raise ValueError(
        f"ridge has the shape {given}, which does not broadcast against x, of shape {shape}. "
        f"{spellings} For a path of ridges, use jax.vmap."
    )


def varies_by_column(ridge: Array | None, b: Array) -> bool:
    """Whether the columns of a dense b have different ridges."""
    return ridge is not None and b.ndim == 2 and ridge.shape[-1:] not in ((), (1,))


def varies_by_feature(ridge: Array | None, b: Array) -> bool:
    """Whether the entries of a dense x have different ridges."""
    return ridge is not None and ridge.ndim == b.ndim and len(ridge) != 1


def split_ridge(
    ridge: PyTree, b: PyTree, frame: Frame
) -> tuple[Float[Array, " #k"] | None, Float[Array, " n"] | None]:
    """The ridge of each right-hand side, or else that of each feature. `frame` is x's."""
    if ridge is None:
        return None, None
    if not isinstance(frame, TreeFrame):
        return (None, ridge.ravel()) if varies_by_feature(ridge, b) else (ridge.ravel(), None)
    if getattr(ridge, "shape", None) == ():
        return ridge[None], None
    parts = []
    for part, leaf in zip(frame.leaves_of(ridge, "ridge"), frame.leaves, strict=True):
        _check_broadcasts(part.shape, leaf.shape)
        parts.append(jnp.broadcast_to(part, leaf.shape))
    return None, frame.spread(frame.structure.unflatten(parts))

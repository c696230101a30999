"""From the user's A and b to a map and a block of rows.

`read_map` and `read_vector` run before `jit`, where host data is still known. `align` runs inside.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.export import is_symbolic_dim
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from tajax._blocks.meshes import REPLICATED, spec_of
from tajax._blocks.vectors import Block, working_dtype
from tajax._inputs.arrays import as_array, is_array_like
from tajax._inputs.functions import Operator, function_map
from tajax._inputs.numbers import read_number
from tajax._inputs.sparse_formats import is_sparse, sparse_map
from tajax._inputs.underflow import before_cast, check_no_underflow
from tajax._operators.dense import DenseMap
from tajax._operators.frames import ColumnsFrame, Frame
from tajax._operators.function import FunctionMap
from tajax._operators.linear_map import UserMap


class HoldsMap(eqx.Module):
    """Anything that may stand for A because it carries A's map."""

    map: UserMap


class Aligned(NamedTuple):
    """A and b in one inexact dtype, with the frames that lead back to the user's shapes."""

    A: UserMap
    b: Block
    x_frame: Frame
    b_frame: Frame


def read_map(A: Any) -> UserMap:
    """The map of any A that `solve` accepts, still in the dtype that it came in."""
    if isinstance(A, HoldsMap):
        return A.map
    if isinstance(A, Operator):
        return function_map(A)
    if callable(A) and not is_array_like(A):
        raise TypeError("A is a function. Wrap it as tajax.Operator(matvec, x_like).")
    if not is_sparse(A):
        A = as_array(A, "A")
        check_no_underflow(A, "A")
    if A.ndim != 2:
        mend = "For a batch of matrices, use jax.vmap." if A.ndim > 2 else "Reshape it to (m, n)."
        raise ValueError(f"A has the shape {A.shape} but must be 2-D. {mend}")
    if any(map(is_symbolic_dim, A.shape)):
        raise ValueError(
            f"A has the symbolic shape {A.shape}, but only the size of a batch and the columns of "
            "b may be left open. Pad A to a fixed shape, and give the added rows weights of 0."
        )
    return sparse_map(A) if is_sparse(A) else DenseMap(A)


def read_vector(A: UserMap, value: Any, name: str) -> PyTree:
    """b, or a value shaped like b or x, as an array; for an Operator, as a pytree of arrays."""
    if is_sparse(value):
        raise TypeError(f"{name} is sparse. Pass it as a dense array.")
    if isinstance(A, FunctionMap) and not _is_list_of_numbers(value):
        # An `nnx.Param` is a pytree too. It is one array, unless the Operator has it as a node.
        whole = jax.tree.structure(value, is_leaf=is_array_like)
        frame = A.domain if name == "x0" else A.codomain
        is_leaf = is_array_like if whole == frame.structure else None
        value = jax.tree.map(lambda leaf: as_array(leaf, name), value, is_leaf=is_leaf)
        leaves = jax.tree.leaves(value)
        if name != "x0" and leaves and all(isinstance(leaf, np.ndarray) for leaf in leaves):
            check_no_underflow(np.concatenate(leaves, axis=None), name, by_column=name == "b")
        return value
    value = as_array(value, name)
    if name != "x0":  # a start of 0 is as good as a tiny one
        check_no_underflow(value, name, by_column=name == "b")
    return value


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(leaf, int | float | complex) for leaf in jax.tree.leaves(value)
    )


def read_weights(A: UserMap, weights: Any, b: PyTree) -> PyTree:
    """Weights for the rows, or shaped like b."""
    weights = read_vector(A, weights, "weights")
    weights = jax.tree.map(partial(read_number, name="weights", may_be_array=True), weights)
    if not isinstance(A, FunctionMap):
        check_weights(weights, b)
    return weights


def check_weights(weights: Any, b: Any) -> None:
    """Raise unless the weights have a shape that suits an array b."""
    if weights.shape not in (b.shape[:1], b.shape):
        own = f", or {b.shape} for each column to have its own" * (b.ndim == 2)
        raise ValueError(
            f"weights has the shape {weights.shape}. Give it the shape {b.shape[:1]}{own}."
        )


def check_sides(A: UserMap, b: PyTree) -> None:
    """Raise unless b has a shape that suits a matrix. An Operator's frames check their own."""
    if isinstance(A, FunctionMap):
        return
    m = A.shape[0]
    if b.ndim not in (1, 2):
        raise ValueError(
            f"b has the shape {b.shape}. Give it the shape ({m},) or ({m}, k), and use jax.vmap "
            "for further axes."
        )
    if len(b) != m:
        raise ValueError(
            f"b has {len(b)} rows but A has {m}. "
            f"For many right-hand sides, give b the shape ({m}, k)."
        )


def align(A: UserMap, b: PyTree) -> Aligned:
    """Check b against A, and promote both."""
    if isinstance(A, FunctionMap):
        A = A.accepting(b)
        b = jax.tree.map(partial(before_cast, dtype=A.dtype, in_matrix=False), b)
        return Aligned(A, A.codomain.to_rows(b, "b"), A.domain, A.codomain)
    check_sides(A, b)
    dtype = working_dtype(A.dtype, b.dtype)
    A = jax.tree.map(partial(before_cast, dtype=dtype, in_matrix=True), A)
    b = before_cast(b, dtype, in_matrix=False)
    b_frame = ColumnsFrame(b.shape, dtype)
    x_frame = ColumnsFrame((A.shape[1], *b.shape[1:]), dtype)
    return Aligned(A.astype(dtype), b_frame.to_rows(b, "b"), x_frame, b_frame)


def has_open_columns(A: UserMap, b: PyTree) -> bool:
    """Whether `jax.export` has left the number of right-hand sides open."""
    return not isinstance(A, FunctionMap) and b.ndim == 2 and is_symbolic_dim(b.shape[1])


def column_spec(A: UserMap, b: PyTree) -> PartitionSpec:
    """The spec of a result with one number for each right-hand side."""
    return REPLICATED if isinstance(A, FunctionMap) else PartitionSpec(*spec_of(b)[1:])

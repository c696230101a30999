"""Work in 64 bits on 32-bit data, whether or not `jax_enable_x64` is on.

With x64 off, JAX's transformations demote any 64-bit value that they meet. So the work sits inside
a primitive, which takes and gives only 32-bit arrays, and turns x64 on wherever JAX looks inside.
It is lowered for each platform apart, so that a TPU never sees a float64.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree, UInt32

from tajax._blocks.vectors import epsilon, real_dtype

T = TypeVar("T")

_PLATFORMS_WITH_DOUBLES = ("cpu", "cuda", "rocm")


# The bits of a real array, as two words for each number. A 32-bit number is there twice.
Words: TypeAlias = UInt32[Array, "... 2"]


class Packed(NamedTuple):
    """An array that keeps all its digits on the way from one piece of work to the next."""

    real: Words
    imag: Words | None


class Precision(NamedTuple):
    """The dtype of the data, and the one that is computed in."""

    data: np.dtype
    work: np.dtype
    packs: bool = False
    """Whether the work is inside the primitive, and so has to pack what it keeps."""

    @property
    def is_mixed(self) -> bool:
        """Whether products of the data are exact."""
        return self.work != self.data

    @property
    def eps(self) -> float:
        """The data's."""
        return epsilon(self.data)

    def promote(self, tree: T) -> T:
        """Every inexact array, in the precision of the work."""
        return jax.tree.map(partial(_in_precision_of, self.work), tree)

    def demote(self, tree: T) -> T:
        """Every inexact array, in the precision of the data."""
        return jax.tree.map(partial(_in_precision_of, self.data), tree)

    def pack(self, array: Array) -> Array | Packed:
        """The array as it may leave the work."""
        if not self.packs:
            return array
        return Packed(_words(array.real), _words(array.imag) if jnp.iscomplexobj(array) else None)

    def unpack(self, kept: Array | Packed) -> Array:
        """The inverse of `pack`."""
        if not isinstance(kept, Packed):
            return kept
        real = _number(kept.real, real_dtype(self.work))
        return real if kept.imag is None else lax.complex(real, _number(kept.imag, real.dtype))


def _in_precision_of(dtype: np.dtype, array: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(array), jnp.inexact):  # a flag may be Python's
        return array
    real = real_dtype(dtype)
    return array.astype(np.promote_types(real, np.complex64) if jnp.iscomplexobj(array) else real)


@custom_vmap
def _words(array: Array) -> Words:
    if array.dtype == np.float32:
        return jnp.stack(2 * [lax.bitcast_convert_type(array, np.uint32)], axis=-1)
    if not _is_open(array):
        return lax.bitcast_convert_type(array, np.uint32)
    bits = lax.bitcast_convert_type(array, np.uint64)
    return jnp.stack([bits, bits >> np.uint64(32)], axis=-1).astype(np.uint32)


@custom_vmap
def _double(words: Words) -> Array:
    if not _is_open(words):
        return lax.bitcast_convert_type(words, np.float64)
    low, high = jnp.unstack(words.astype(np.uint64), axis=-1)
    return lax.bitcast_convert_type(low | (high << np.uint64(32)), np.float64)


# XLA cancels a pair of casts that change the width, but cannot export one of open size.
_words.def_vmap(lambda _, __, array: (_words(array), True))
_double.def_vmap(lambda _, __, words: (_double(words), True))


def _number(words: Words, dtype: np.dtype) -> Array:
    return _double(words) if dtype == np.float64 else lax.bitcast_convert_type(words[..., 0], dtype)


def _is_open(*arrays: Any) -> bool:
    """Whether `jax.export` has left a size open."""
    return any(is_symbolic_dim(size) for array in arrays for size in array.shape)


def may_double(dtype: np.dtype, double: bool | None) -> bool:
    """Whether data of this dtype is promoted on any platform."""
    return double is not False and jnp.finfo(dtype).bits == 32


def in_precision(
    function: Callable[..., T], dtype: np.dtype, double: bool | None, *arguments: PyTree
) -> T:
    """`function(precision, *arguments)`, which must demote or pack what it returns.

    With `double=None`, 32-bit data is promoted on the platforms that have 64 bits. Nothing here has
    a derivative.
    """
    dtype, arguments = np.dtype(dtype), lax.stop_gradient(arguments)
    if not may_double(dtype, double):
        return function(Precision(dtype, dtype), *arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def work_in(work: np.dtype, *leaves: Array) -> T:
        return function(Precision(dtype, work, True), *jax.tree.unflatten(structure, leaves))

    with jax.enable_x64(True):
        in_double = partial(work_in, np.promote_types(dtype, np.float64))
        jaxpr, shapes = jax.make_jaxpr(jax.jit(in_double), return_shape=True)(*leaves)
    fallback = None if double else lambda *leaves: jax.tree.leaves(work_in(dtype, *leaves))
    results = double_p.bind(*leaves, jaxpr=jaxpr, fallback=fallback)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_double(*leaves: Array, jaxpr: Any, fallback: Callable | None) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*leaves)


def _lower_double(context: Any, *leaves: Any, jaxpr: Any, fallback: Callable | None) -> Sequence:
    # An open size must keep the dtype that it has in the rest of the program.
    with nullcontext() if _is_open(*context.avals_in) else jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(context, *leaves)


def _lower_elsewhere(context: Any, *leaves: Any, jaxpr: Any, fallback: Callable | None) -> Sequence:
    if fallback is None:
        return _lower_double(context, *leaves, jaxpr=jaxpr, fallback=None)
    return mlir.lower_fun(fallback, multiple_results=True)(context, *leaves)


def _batch(leaves: Sequence, axes: Sequence, *, jaxpr: Any, fallback: Callable | None) -> tuple:
    with jax.enable_x64(True):
        mapped = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))(*leaves)
    fallback = None if fallback is None else jax.vmap(fallback, tuple(axes))
    results = double_p.bind(*leaves, jaxpr=mapped, fallback=fallback)
    return results, [0] * len(results)


double_p = Primitive("tajax_double")
double_p.multiple_results = True
double_p.def_impl(_in_double)
double_p.def_effectful_abstract_eval(lambda *_, jaxpr, fallback: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(double_p, _lower_elsewhere)
for _platform in _PLATFORMS_WITH_DOUBLES:
    mlir.register_lowering(double_p, _lower_double, platform=_platform)
batching.primitive_batchers[double_p] = _batch

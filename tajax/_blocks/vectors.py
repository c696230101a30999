"""Arithmetic on blocks of vectors.

Inside the package a vector is a row, and k right-hand sides are a (k, n) block: XLA multiplies that
layout by a matrix several times faster than its transpose. Every cast is explicit, so that the
package runs under strict dtype and rank promotion.
"""

from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int

from tajax._blocks.reductions import in_one_pass

Rows = TypeVar("Rows")

Block: TypeAlias = Inexact[Array, "k size"]
Scalars: TypeAlias = Float[Array, " k"]
Flags: TypeAlias = Bool[Array, " k"]
Scalar: TypeAlias = Float[Array, ""]


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype of a norm of `dtype` numbers."""
    return np.dtype(jnp.finfo(dtype).dtype)


def epsilon(dtype: DTypeLike) -> float:
    """The gap between 1 and the next `dtype` number."""
    return float(jnp.finfo(dtype).eps)


def inner(u: Block, v: Block) -> Scalars:
    """Re uᴴv for each row. A sum, because XLA adds a sum as a tree and a dot product in order."""
    if jnp.iscomplexobj(u):
        return jnp.sum(u.real * v.real + u.imag * v.imag, axis=-1)
    return jnp.sum(u * v, axis=-1)


def squared(v: Array) -> Array:
    """The squared magnitude of each entry."""
    return v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else lax.mul(v, v)


def norm(v: Block) -> Scalars:
    """The 2-norm of each row, for rows whose squares neither overflow nor underflow."""
    return jnp.sqrt(inner(v, v))


def column_squares(matrix: Block) -> Scalars:
    """The squared length of each column. `inner` of the transpose reads memory out of order."""
    return jnp.sum((matrix.conj() * matrix).real, axis=0)


def safe_norm(v: Block) -> Scalars:
    """The 2-norm of each row, at any scale."""
    unit = unit_of(v)
    return unit * norm(times(1 / unit, v))


def times(scalars: Scalars | Scalar, v: Block) -> Block:
    """Each row of v times its own real number, or all rows times the same one."""
    factor = lax.expand_dims(scalars, [-1]) if scalars.ndim else scalars
    return lax.mul(lax.convert_element_type(factor, v.dtype), v)


def entrywise(factors: Float[Array, " size"] | None, v: Block) -> Block:
    """Each row of v times a real diagonal matrix; None stands for the identity."""
    if factors is None:
        return v
    return lax.mul(lax.convert_element_type(lax.expand_dims(factors, [0]), v.dtype), v)


def choose(flags: Flags, if_true: Rows, if_false: Rows | float) -> Rows:
    """Row by row, one block or the other, or else the arrays of one pytree or of the other."""

    def select(one: Array, other: Array) -> Array:
        return jnp.where(lax.expand_dims(flags, range(flags.ndim, one.ndim)), one, other)

    return jax.tree.map(select, if_true, if_false)


@jax.jit
def ratio(numerator: Array | float, denominator: Array) -> Array:
    """A quotient that is 0 where the denominator is, with a finite derivative there."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def normalise(v: Block) -> tuple[Block, Scalars]:
    """Unit rows and their former lengths. A zero row stays zero."""
    length = norm(v)
    return times(ratio(1, length), v), length


def unit_rows(v: Block) -> tuple[Block, Scalars]:
    """Unit rows and their former lengths, at any scale. A zero row stays zero."""
    unit = unit_of(v)
    rows, length = normalise(times(1 / unit, v))
    return rows, unit * length


def power_of_two(value: Array) -> Array:
    """The greatest power of two at or below `value`, and 1 for 0, NaN and inf.

    Scaling by the result rounds nothing. It masks the bits, because XLA's `exp2` is not exact.
    """
    info = jnp.finfo(value.dtype)
    whole = np.dtype(f"int{info.bits}")
    least, one, most, inf = np.array([info.tiny, 1, 1 / info.tiny, np.inf], value.dtype).view(whole)
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), whole)
    usable = lax.bitwise_and(lax.ge(bits, least), lax.lt(bits, inf))
    power = lax.select(usable, lax.min(lax.bitwise_and(bits, inf), most), lax.full_like(bits, one))
    return lax.bitcast_convert_type(power, value.dtype)


def exponent_of(value: Array) -> Int[Array, "..."]:
    """The e with 2ᵉ ≤ value < 2ᵉ⁺¹, for a positive normal number."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), np.dtype(f"int{info.bits}"))
    return (bits >> info.nmant).astype(np.int32) - (info.maxexp - 1)


def two_to(exponent: Int[Array, "..."], dtype: DTypeLike) -> Array:
    """2 to this power, exactly. It is 0 below the range of the dtype, and its top above it."""
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent + (info.maxexp - 1), 0, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, dtype)


def largest(v: Block) -> Scalars:
    """The largest entry of each row, in magnitude. It has no derivative."""
    v = jnp.abs(lax.stop_gradient(v)) if jnp.iscomplexobj(v) else v
    return jnp.maximum(*in_one_pass(maxima=[v, -v]))


def unit_of(v: Block) -> Scalars:
    """A power of two near the largest entry of each row."""
    return power_of_two(largest(v))


def probe(size: int, dtype: DTypeLike) -> Block:
    """One fixed row with no pattern, and entries in (-1, 1).

    A hash of the index (MurmurHash3's finaliser), which compiles far faster than `jax.random`.
    """
    bits = lax.iota(np.uint32, size) + np.uint32(0x9E3779B9)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    uniform = (bits ^ (bits >> 16)).astype(real_dtype(dtype)) * 2.0**-31 - 1
    return uniform.astype(dtype)[None]


def resize(v: Block, size: int) -> Block:
    """The first `size` entries of each row, with zeros after its end."""
    if size <= v.shape[-1]:
        return v[:, :size]
    return jnp.pad(v, ((0, 0), (0, size - v.shape[-1])))


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The inexact dtype that JAX promotes `dtypes` to, and float32 at the least."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*map(jax.dtypes.canonicalize_dtype, dtypes))
    if dtype.itemsize < 4:
        return np.dtype(np.float32)
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else np.dtype(f"float{8 * dtype.itemsize}")

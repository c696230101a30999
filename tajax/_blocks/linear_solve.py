"""`lax.custom_linear_solve`, for unknowns and equations that come in blocks of different sizes.

JAX wants both to have one shape, and mishandles a block that does not depend on what it is
differentiating. One long array would avoid both, but would mix blocks that are sharded with blocks
that are not.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

U = TypeVar("U")
F = TypeVar("F")


def solve_in_blocks(
    multiply: Callable[[U], F],
    f: F,
    solve: Callable[[F], U],
    solve_adjoint: Callable[[U], F],
    like: U,
) -> U:
    """The u, shaped as `like`, with K u = f. It is differentiated as if that held exactly.

    JAX is given the square map (u, ·) ↦ (0, K u), whose inverse on its range is (·, f) ↦ (u, 0).
    """
    no_u, no_f = jax.tree.map(lambda block: jnp.zeros(block.shape, block.dtype), (like, f))

    def square(pair: tuple[U, F]) -> tuple[U, F]:
        return _as_one((no_u, multiply(_as_one(pair)[0])))

    def inverse(_: Callable, pair: tuple[U, F]) -> tuple[U, F]:
        return _as_one((solve(pair[1]), no_f))

    def inverse_transposed(_: Callable, pair: tuple[U, F]) -> tuple[U, F]:
        found = solve_adjoint(jax.tree.map(jnp.conj, pair[0]))
        return _as_one((no_u, jax.tree.map(jnp.conj, found)))

    pair = lax.custom_linear_solve(square, _as_one((no_u, f)), inverse, inverse_transposed)
    return _as_one(pair)[0]


def _as_one(blocks: U) -> U:
    """The same blocks, which JAX now differentiates and batches all together or not at all."""
    leaves, structure = jax.tree.flatten(blocks)
    return jax.tree.unflatten(structure, as_one_p.bind(*leaves))


def _all_of(parts: Sequence) -> list[Array]:
    return as_one_p.bind(*map(ad.instantiate_zeros, parts))


def _transpose(cotangents: Sequence, *blocks: Array) -> list[Array | None]:
    pairs = zip(_all_of(cotangents), blocks, strict=True)
    return [cotangent if ad.is_undefined_primal(block) else None for cotangent, block in pairs]


def _batch(blocks: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], list[int]]:
    mapped = jax.vmap(lambda *blocks: blocks, tuple(axes))(*blocks)
    return as_one_p.bind(*mapped), [0] * len(blocks)


# It compiles to nothing, so XLA still sees which blocks are zero.
as_one_p = Primitive("tajax_as_one")
as_one_p.multiple_results = True
as_one_p.def_impl(lambda *blocks: blocks)
as_one_p.def_abstract_eval(lambda *kinds: kinds)
mlir.register_lowering(as_one_p, lambda _, *blocks: blocks)
ad.primitive_jvps[as_one_p] = lambda primals, tangents: (_all_of(primals), _all_of(tangents))
ad.primitive_transposes[as_one_p] = _transpose
batching.primitive_batchers[as_one_p] = _batch

"""Functions that JAX differentiates by a rule of ours, and never by looking inside.

`jax.custom_jvp` is not enough, for two reasons. JAX 0.10 drops its rule from the body of a `scan`
that it has differentiated once, and a second derivative is then wrong. And JAX transposes such a
function by transposing its body, which here holds loops. A primitive has neither fault.
"""

from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from typing import Any, Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")

# A tangent of None is known to be zero.
Tangents: TypeAlias = list[Array | None]
FlatRule: TypeAlias = Callable[[list[Array], Tangents], tuple[list[Array], Tangents]]


class Ruled(Generic[T]):
    """A function of pytrees, and of static keywords, whose result holds only arrays.

    Args:
        linear: whether it is linear in its first argument, so that JAX may transpose it there.
    """

    def __init__(self, function: Callable[..., T], *, linear: bool = False) -> None:
        self.function, self.linear = function, linear
        update_wrapper(self, function)

    def define_rule(self, rule: Callable[..., tuple[T, PyTree]]) -> Callable[..., tuple[T, PyTree]]:
        """`rule(primals, tangents, **static)` gives the result and its tangent. None is zero."""
        self.rule = rule
        return rule

    def __call__(self, *arguments: PyTree, **static: Any) -> T:
        arrays, others = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def value(*leaves: Array) -> T:
            return _traced_once(
                self.function, jax.tree.unflatten(structure, leaves), others, static
            )

        def rule(leaves: list[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
            primals = eqx.combine(jax.tree.unflatten(structure, leaves), others)
            result, tangent = self.rule(primals, jax.tree.unflatten(structure, tangents), **static)
            return jax.tree.leaves(result), _one_for_each_leaf(tangent, result)

        # JAX 0.10 shares traces between the function and its rule only if the mesh is named.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            jaxpr, shapes = jax.make_jaxpr(value, return_shape=True)(*leaves)
        linear = len(jax.tree.leaves(arrays[0])) if self.linear else 0
        results = ruled_p.bind(*leaves, jaxpr=jaxpr, rule=rule, linear=linear)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _traced_once(function: Callable[..., T], arrays: tuple, others: tuple, static: dict) -> T:
    """`function` under a `jit` that its rule, and every later call, shares."""
    leaves, structure = jax.tree.flatten(others, is_leaf=lambda leaf: leaf is None)
    return _call(function, (structure, tuple(leaves)), tuple(static.items()), arrays)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _call(function: Callable[..., T], others: tuple, static: tuple, arrays: tuple) -> T:
    return function(*eqx.combine(arrays, jax.tree.unflatten(*others)), **dict(static))


def _one_for_each_leaf(tangent: PyTree, value: PyTree) -> Tangents:
    """The tangent of each leaf of `value`, where one None may stand for a whole subtree."""
    leaves, structure = jax.tree.flatten(tangent, is_leaf=lambda leaf: leaf is None)
    pairs = zip(leaves, structure.flatten_up_to(value), strict=True)  # type: ignore[attr-defined]
    return [leaf for leaf, subtree in pairs for _ in jax.tree.leaves(subtree)]


def _evaluate(*leaves: Array, jaxpr: Any, **_: Any) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*leaves)


def _differentiate(primals: Sequence, tangents: Sequence, *, rule: FlatRule, **_: Any) -> tuple:
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    results, found = rule(list(primals), given)
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if t is None else t for t, zero in zip(found, zeros, strict=True)]


def _transpose(cotangents: Sequence, *leaves: Any, rule: FlatRule, linear: int, **_: Any) -> list:
    """A linear function is its own derivative, at any point. The point taken is 0."""
    unknown = {i: leaf.aval for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    if max(unknown) >= linear:
        raise NotImplementedError("The result is not linear in this argument. Use jax.vjp.")
    origin = {i: jnp.zeros(kind.shape, kind.dtype) for i, kind in unknown.items()}
    point = [origin.get(i, leaf) for i, leaf in enumerate(leaves)]
    used = {i: part for i, part in enumerate(cotangents) if not isinstance(part, ad.Zero)}

    def derivative(moved: dict[int, Array]) -> dict[int, Array | None]:
        found = rule(point, [moved.get(i) for i in range(len(point))])[1]
        return {i: found[i] for i in used}

    (pulled,) = jax.linear_transpose(derivative, origin)(used)
    return [pulled.get(i) for i in range(len(leaves))]


def _batch(leaves: Sequence, axes: Sequence, *, jaxpr: Any, rule: FlatRule, linear: int) -> tuple:
    mapped = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))(*leaves)
    mapped_rule = jax.vmap(rule, (list(axes), list(axes)))
    results = ruled_p.bind(*leaves, jaxpr=mapped, rule=mapped_rule, linear=linear)
    return results, [0] * len(results)


ruled_p = Primitive("tajax_ruled")
ruled_p.multiple_results = True
ruled_p.def_impl(_evaluate)
ruled_p.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(ruled_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[ruled_p] = _differentiate
ad.primitive_transposes[ruled_p] = _transpose
batching.primitive_batchers[ruled_p] = _batch


def tangent_of(function: Callable[..., T], primals: tuple, tangents: tuple) -> T:
    """The tangent of `function(*primals)`, where a tangent of None is zero."""
    flat = _one_for_each_leaf(tangents, primals)
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: tangent for i, tangent in enumerate(flat) if tangent is not None}

    def of_moving(moved: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, (moved.get(*x) for x in enumerate(leaves))))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@Ruled
def valued_as(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of a `formula` that equals it but is slower or rounds more."""
    return value


@valued_as.define_rule
def _valued_as_rule(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array | None]:
    return valued_as(*primals), tangents[1]

"""Values whose derivative is right only by a custom rule."""

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, PyTree


def only_by_rule(value: Array, inputs: PyTree) -> Array:
    """The same value, but an error to differentiate in `inputs` other than by a custom rule.

    It gains an error in place of a wrong number, and no speed. JAX 0.10 drops the custom rules in
    the body of a `scan` that it has differentiated once, where A is the same in every pass. A
    second derivative then misses terms: 1.4 for 6.0 in one test with a radius. `nextafter` changes
    nothing here, and has no derivative.
    """
    leaves = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    zero = sum(leaf[None][:0].real.sum().astype(value.real.dtype) for leaf in leaves)
    return lax.nextafter(1 + zero, 1 + zero).astype(value.dtype) * value


@jax.custom_jvp
def valued_as(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of a `formula` that equals it but is slower or rounds more."""
    return only_by_rule(value, formula)


@valued_as.defjvp
def _valued_as_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return valued_as(*primals), tangents[1]

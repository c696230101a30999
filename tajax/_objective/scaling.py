"""Scale a problem by powers of two, which round nothing, so that no square leaves the range.

`scaled_problem` scales the matrix, once. `Units` scale the right-hand sides of each solve.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    choose,
    entrywise,
    exponent_of,
    largest,
    power_of_two,
    real_dtype,
    times,
    two_to,
)
from tajax._factors.factor import Factor
from tajax._methods import stopping
from tajax._methods.system import Sides, System
from tajax._objective.problem import Problem
from tajax._objective.screening import Fault, matrix_fault, rough_size, sides_fault
from tajax._operators.linear_map import LinearMap, without_garbage
from tajax._operators.wrappers import Scaled, weighted


class Known(NamedTuple):
    """What `prepare` found out about A without weights or a ridge."""

    size: Scalar
    """The rough norm that A was scaled by."""
    norm: Scalar
    factor: Factor | None


class Units(NamedTuple):
    """The scaled problem has sqrt_scale² A, and b / b_unit."""

    sqrt_scale: Scalar
    b_unit: Scalars

    @classmethod
    def of(cls, sqrt_scale: Scalar, b_size: Scalars, start: Block | None) -> "Units":
        """The units that bring the largest entry of b, or of the start's image, near 1."""
        if start is not None:
            b_size = jnp.maximum(b_size, largest(start) / sqrt_scale / sqrt_scale)
        return cls(sqrt_scale, power_of_two(b_size))

    def to_user(self, x: Block) -> Block:
        """A scaled x in the user's units. Two steps, as the whole factor may be out of range."""
        return times(self.b_unit * self.sqrt_scale, times(self.sqrt_scale, x))

    def from_user(self, x: Block) -> Block:
        """The inverse of `to_user`."""
        return times(1 / self.sqrt_scale, times((1 / self.b_unit) * (1 / self.sqrt_scale), x))


def scaled_problem(
    A: LinearMap,
    b: Block,
    *,
    known: Known | None = None,
    x0: Block | None = None,
    weights: Float[Array, " m"] | None = None,
    ridge: Scalars | None = None,
    rtol: Scalar | float = 0.0,
    atol: Scalar | float = 0.0,
    fault: Fault | int = 0,
    preconditioner: LinearMap | None = None,
    wants_all_digits: bool = False,
) -> Problem:
    """The problem with A and the largest weight near 1. A's masked rows must be clear."""
    real = real_dtype(b.dtype)
    weight_unit = jnp.ones((), real)
    if weights is not None:
        weight_unit = power_of_two(jnp.sqrt(jnp.max(lax.stop_gradient(weights), initial=0)))
        weights, known = weights / weight_unit / weight_unit, None

    arranged = lax.stop_gradient(A).arranged()
    if known is None:
        size = norm = rough_size(A, arranged, lax.stop_gradient(weights))
        factor = None
    else:
        size, norm, factor = lax.stop_gradient(known)
    fault = jnp.maximum(fault, matrix_fault(size))
    if ridge is not None:
        size = _with_damping(size, jnp.sqrt(lax.stop_gradient(ridge)) / weight_unit)
    # Halving the exponent takes the square root of a power of two, rounded down.
    sqrt_scale = 1 / two_to(exponent_of(power_of_two(size)) >> 1, real)
    if ridge is not None:
        scale = sqrt_scale * sqrt_scale / weight_unit
        ridge, factor = ridge * scale * scale, None

    unweighted = Scaled(arranged, sqrt_scale)
    system = System(
        weighted(unweighted, lax.stop_gradient(weights)),
        norm * sqrt_scale * sqrt_scale,
        factor,
        preconditioner,
        wide=A.shape[0] < A.shape[1] and preconditioner is None,
        rough=known is None and arranged.is_dense,
        prepared=factor is not None,
        wants_all_digits=wants_all_digits,
        columns=len(b),
        many=ridge is not None and len(ridge) > 1,
    )
    start, rtol, atol = lax.stop_gradient((x0, jnp.asarray(rtol, real), jnp.asarray(atol, real)))
    return Problem(
        A,
        b,
        x0,
        weights,
        ridge,
        system,
        unweighted,
        sqrt_scale,
        weight_unit,
        start,
        rtol,
        atol,
        fault,
    )


@custom_vmap
def _with_damping(size: Float[Array, "*batch"], dampings: Float[Array, "*batch k"]) -> Array:
    """The size of A with its ridge. Ridges that share A share a scale, and so a factor."""
    least = jnp.min(jnp.where(dampings >= 0, dampings, jnp.inf), axis=-1, initial=jnp.inf)
    return jnp.maximum(size, jnp.where(jnp.isfinite(least), least, 0))


@_with_damping.def_vmap
def _with_damping_batched(
    count: int, batched: list[bool], size: Array, dampings: Array
) -> tuple[Array, bool]:
    if batched[0]:
        return _with_damping(
            size, jnp.broadcast_to(dampings, (*size.shape, dampings.shape[-1]))
        ), True
    joined = jnp.moveaxis(dampings, 0, -1).reshape(*size.shape, count * dampings.shape[-1])
    return _with_damping(size, joined), False


def masked(problem: Problem, b: Block) -> Block:
    """b without what would survive a weight of 0."""
    return b if problem.weights is None else without_garbage(b, (problem.weights == 0)[None])


def scaled_sides(problem: Problem, b: Block, start: Block | None) -> tuple[Sides, Units]:
    """What a method needs for the forward solve. An invalid item gets NaN, and fails at once."""
    b = masked(problem, b)
    fault, size = sides_fault(problem, b, start)
    b = choose(fault == 0, b, jnp.nan)
    units = Units.of(problem.sqrt_scale, size, start)
    residual_unit = units.b_unit * problem.weight_unit
    unweighted = None
    if problem.weights is not None:
        unweighted = masked(problem, times(1 / units.b_unit, b))
    sides = Sides(
        b=times(1 / units.b_unit, entrywise(problem.root_weights, b)),
        unweighted_b=unweighted,
        ridge=None if problem.ridge is None else jnp.broadcast_to(problem.ridge, len(b)),
        rtol=jnp.broadcast_to(problem.rtol, len(b)),
        atol=problem.atol * (1 / units.b_unit) * (1 / problem.weight_unit),
        start=None if start is None else units.from_user(start),
        x_unit=units.b_unit * problem.sqrt_scale * problem.sqrt_scale,
        b_unit=residual_unit,
    )
    return sides, units


def judge(problem: Problem, x: Block) -> tuple[stopping.Tests, Array]:
    """Which promises the user's x keeps, and its status if it keeps one."""
    sides, units = scaled_sides(problem, problem.b, None)
    return stopping.judge(problem.system, sides, units.from_user(x))[1:]


def in_own_units(problem: Problem) -> tuple[Problem, Units]:
    """The problem with b and x0 scaled too, for an objective whose x is not linear in b anyway."""
    b = masked(problem, problem.b)
    fault, size = sides_fault(problem, b, problem.start)
    units = Units.of(problem.sqrt_scale, size, None)
    x0, start = (None if x is None else units.from_user(x) for x in (problem.x0, problem.start))
    scaled = replace(
        problem,
        A=Scaled(problem.A, problem.sqrt_scale),
        b=masked(problem, times(1 / units.b_unit, b)),
        x0=x0,
        sqrt_scale=jnp.ones_like(problem.sqrt_scale),
        weight_unit=jnp.ones_like(problem.sqrt_scale),
        start=start,
        fault=fault,
        atol=problem.atol / (units.b_unit * problem.weight_unit),
    )
    return scaled, units

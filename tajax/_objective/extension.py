"""A ridge for each feature, and equality constraints, as further rows of one plain problem.

A ridge for each feature is the rows of I, with the ridges as their weights. So it has a derivative
at 0, for any kind of A. The constraints' rows come last, and `equality.py` makes them hold exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    entrywise,
    epsilon,
    power_of_two,
    real_dtype,
)
from tajax._factors.columns import without_noise_columns
from tajax._factors.factor import CUTOFF
from tajax._objective.equality import Constraints
from tajax._objective.problem import Problem
from tajax._objective.scaling import scaled_problem
from tajax._operators.extended import extended
from tajax._results.faults import find_fault

Lengths = Float[Array, " n"]


class Extension(NamedTuple):
    """A problem whose x, times the scales, is that of the problem that it extends."""

    problem: Problem
    scales: Lengths | None

    def to_user(self, x: Block) -> Block:
        """x, or a bound on it, for the problem that is extended."""
        return entrywise(self.scales, x)

    def from_user(self, x: Block) -> Block:
        """The inverse of `to_user`."""
        return x if self.scales is None else entrywise(1 / self.scales, x)


def usable_lengths(lengths: Lengths) -> Lengths:
    """The lengths of A's columns, where one that counts as zero is given the longest."""
    lengths = without_noise_columns(lax.stop_gradient(lengths))
    return jnp.where(lengths > 0, lengths, jnp.where(lengths.any(), lengths.max(initial=0), 1))


def column_lengths(problem: Problem) -> Lengths:
    """The `usable_lengths` of the weighted A with its one ridge, in the user's units."""
    lengths = problem.system.A.column_lengths()
    if problem.ridge is not None:
        lengths = jnp.hypot(lengths, jnp.sqrt(problem.ridge))
    return usable_lengths(lengths) / problem.sqrt_scale / problem.sqrt_scale


def _ridge_rows(lengths: Lengths, ridges: Lengths, weight_unit: Scalar) -> tuple[Lengths, ...]:
    """The scales of x, and the heights and weights of the ridges' rows for the user's own x.

    The scales leave the columns, with their rows, as long beside each other as they were. Beside
    columns with vast ridges, a free one would otherwise be taken for noise. No weight exceeds the
    data's by much, or those could underflow beside it.
    """
    roots, lengths = jnp.sqrt(lax.stop_gradient(ridges)), weight_unit * lengths
    scales = jnp.minimum(2 * power_of_two(lengths / jnp.hypot(lengths, roots)), 1)
    heights = jnp.where(roots > weight_unit, power_of_two(roots / weight_unit), 1)
    # Not two divisions, which XLA would make one by a square that overflows.
    return scales / jnp.max(scales, initial=0), heights, ridges * (1 / heights) * (1 / heights)


def extend(
    problem: Problem,
    weights: Float[Array, " m"] | None,
    ridge: Scalars | None,
    ridges: Lengths | None,
    constraints: Constraints | None,
    *,
    may_scale: bool = True,
    is_bounded: bool = False,
) -> Extension:
    """The problem with these rows. The weights and its one `ridge` are as the user gave them."""
    A, (m, n), k, real = problem.A, problem.A.shape, len(problem.b), real_dtype(problem.b.dtype)
    lengths, scales, diagonal, fault = column_lengths(problem), None, None, problem.fault
    if ridges is not None:
        own, diagonal, ridges = _ridge_rows(lengths, ridges, problem.weight_unit)
        # A radius and a preconditioner speak of the user's own x.
        if not may_scale:
            fault = find_fault({"spread ridge": jnp.any(own < CUTOFF * epsilon(real))}, fault)
        elif problem.system.preconditioner is None:
            scales, diagonal = own, own * diagonal
    rows, targets = jnp.zeros((0, n), A.dtype), problem.b[:, :0]
    if constraints is not None:
        # A faint column must not make a row too light for the others once it is held.
        if is_bounded:
            lengths = jnp.sqrt(lengths) * jnp.sqrt(lengths.max(initial=0))
        rows, targets = constraints.as_rows(scales, lengths)
    if ridges is not None or weights is not None:
        given = jnp.ones(m, real) if weights is None else weights
        below = jnp.full(len(rows), problem.weight_unit**2)
        weights = jnp.concatenate([given, *[ridges] * (ridges is not None), below])  # type: ignore[list-item]

    zeros = jnp.zeros((k, n * (ridges is not None)), A.dtype)
    extension = Extension(problem, scales)
    longer = scaled_problem(
        extended(A, scales, diagonal, rows),
        jnp.concatenate([problem.b, zeros, targets], axis=1),
        x0=None if problem.x0 is None else extension.from_user(problem.x0),
        weights=weights,
        ridge=ridge,
        rtol=problem.rtol,
        atol=problem.atol,
        fault=fault,
        preconditioner=problem.system.preconditioner,
        wants_all_digits=problem.system.wants_all_digits,
    )
    return extension._replace(problem=longer)

"""A ridge for each feature, and equality constraints, as further rows of one plain problem.

A ridge for each feature is the rows of I, with the ridges as their weights. So it has a derivative
at 0, for any kind of A. The constraints' rows come last, and `equality.py` makes them hold exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks.vectors import Block, Scalars, entrywise, power_of_two, real_dtype
from tajax._factors.columns import without_noise_columns
from tajax._objective.equality import Constraints
from tajax._objective.problem import Problem
from tajax._objective.scaling import masked, scaled_problem
from tajax._operators.extended import extended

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


def feature_scales(lengths: Lengths, ridges: Lengths) -> Lengths:
    """Powers of two that give each column, with its ridge's row, the length that it had without.

    Beside columns with vast ridges, a free one would otherwise be taken for noise.
    """
    ratios = lengths / jnp.hypot(lengths, jnp.sqrt(lax.stop_gradient(ridges)))
    return jnp.minimum(2 * power_of_two(ratios), 1)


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
    lengths = problem.system.A.column_lengths()
    if problem.ridge is not None:
        lengths = jnp.hypot(lengths, jnp.sqrt(problem.ridge))
    lengths = usable_lengths(lengths) / problem.root / problem.root

    scales = None
    if ridges is not None and may_scale:
        scales = feature_scales(problem.weight_unit * lengths, ridges)
    rows, targets = jnp.zeros((0, n), A.dtype), problem.b[:, :0]
    if constraints is not None:
        if (
            is_bounded
        ):  # a faint column must not make a row too light for the others once it is held
            lengths = jnp.sqrt(lengths) * jnp.sqrt(lengths.max(initial=0))
        rows, targets = constraints.as_rows(scales, lengths)
    if ridges is not None or weights is not None:
        given = jnp.ones(m, real) if weights is None else weights
        below = jnp.full(len(rows), problem.weight_unit**2)
        weights = jnp.concatenate([given, *[ridges] * (ridges is not None), below])  # type: ignore[list-item]

    zeros = jnp.zeros((k, n * (ridges is not None)), A.dtype)
    extension = Extension(problem, scales)
    longer = scaled_problem(
        extended(A, scales, rows, ridges is not None),
        jnp.concatenate([masked(problem, problem.b), zeros, targets], axis=1),
        x0=None if problem.x0 is None else extension.from_user(problem.x0),
        weights=weights,
        ridge=ridge,
        rtol=problem.rtol,
        atol=problem.atol,
        fault=problem.fault,
        preconditioner=problem.system.preconditioner,
        exact=problem.system.exact,
    )
    return extension._replace(problem=longer)

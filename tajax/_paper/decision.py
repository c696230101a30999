"""The Triangle Algorithm for any compact convex set: section 2 of the paper.

`_descend` is the algorithm. It updates the residual p − p' by a recurrence, which drifts, so its
verdict is only a proposal. `_judge` recomputes the residual and allows for rounding; where it
rejects the proposal, the descent goes on from the recomputed residual.

Nothing is squared before it is divided by a power of two near its size, so any scale works.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from tajax._blocks.allowances import sum_error
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalar,
    Scalars,
    choose,
    inner,
    safe_norm,
    times,
    unit_of,
    unit_rows,
)
from tajax._inputs.numbers import is_valid, read_step_limit
from tajax._methods.geometry import PivotRule, nearest_on_segment, passes_pivot_test
from tajax._operators.frames import Frame
from tajax._paper.membership import DistanceBounds, Hyperplane, Membership

# The paper's bound is about (R/ε)² steps, so this reaches ε near R/300 wherever the point lies.
_DEFAULT_MAX_STEPS = 100_000


class Iterate(NamedTuple):
    """A point p' of the set, held as the residual p − p', with a bound on that residual's error."""

    residual: Block
    coefficients: Block
    error: Scalars


class ConvexSet(eqx.Module):
    """What the algorithm asks of a set."""

    @abc.abstractmethod
    def farthest(self, normal: Block) -> tuple[Block, Block]:
        """The point v of the set with the greatest Re normalᴴv, and its coefficients."""

    @abc.abstractmethod
    def extent(self, normal: Block) -> tuple[Scalars, Scalars]:
        """That greatest value for a unit normal, and an allowance for its rounding."""

    @abc.abstractmethod
    def recompute(self, p: Block, iterate: Iterate) -> tuple[Block, Iterate]:
        """The point that the coefficients make, and the iterate with its true residual."""


class _Descent(NamedTuple):
    iterate: Iterate
    steps: Int[Array, " k"]
    running: Flags


class _Verdict(NamedTuple):
    iterate: Iterate
    point: Block
    steps: Int[Array, " k"]
    inside: Flags
    outside: Flags
    bounds: DistanceBounds
    hyperplane: Hyperplane
    slack: Scalars  # by how much a pivot test must fail before rounding cannot be the cause


def read_max_steps(max_steps: int | None) -> Any:
    """The step limit of a membership test."""
    return read_step_limit(max_steps, _DEFAULT_MAX_STEPS)


def decide(
    convex_set: ConvexSet,
    p: Block,
    start: Iterate,
    usable: Flags,
    atol: Scalar,
    rule: PivotRule,
    max_steps: Int[Array, ""],
    frame: Frame,
    shape_coefficients: Callable[[Block], PyTree],
) -> Membership:
    """Test each row of p. A row that is not `usable` is undecided at once."""
    usable = usable & jnp.isfinite(p).all(axis=-1) & is_valid(atol)

    def next_round(state: tuple[_Verdict, Flags, Array]) -> tuple[_Verdict, Flags, Array]:
        old, is_open, first = state
        # The first round only judges the start, which also measures the slack.
        descent = _Descent(old.iterate, old.steps, is_open & ~first)
        descent = _descend(convex_set, p, descent, old.slack, atol, rule, max_steps)
        new = _judge(convex_set, p, descent, usable, atol, rule)
        nearer = safe_norm(new.iterate.residual) < safe_norm(old.iterate.residual)
        undecided = usable & ~new.inside & ~new.outside & (new.steps < max_steps)
        return choose(is_open, new, old), is_open & undecided & (first | nearer), jnp.array(False)

    never, zero = jnp.zeros(len(p), bool), jnp.zeros_like(start.error)
    no_bounds, no_plane = DistanceBounds(zero, zero), Hyperplane(p, zero)
    blank = _Verdict(start, p, zero.astype(jnp.int32), never, never, no_bounds, no_plane, zero)
    verdict = lax.while_loop(lambda s: s[1].any(), next_round, (blank, ~never, jnp.array(True)))[0]
    verdict = lax.stop_gradient(verdict)
    normal, offset = verdict.hyperplane
    return Membership(
        inside=frame.per_column(verdict.inside),
        outside=frame.per_column(verdict.outside),
        point=frame.from_rows(verdict.point),
        coefficients=shape_coefficients(verdict.iterate.coefficients),
        distance_bounds=DistanceBounds(*map(frame.per_column, verdict.bounds)),
        hyperplane=Hyperplane(frame.from_rows(normal), frame.per_column(offset)),
        steps=frame.per_column(verdict.steps),
    )


def _descend(
    convex_set: ConvexSet,
    p: Block,
    descent: _Descent,
    slack: Scalars,
    atol: Scalar,
    rule: PivotRule,
    max_steps: Int[Array, ""],
) -> _Descent:
    """Step toward pivots until p' is within `atol` of p, or has no pivot, or stops moving."""
    rounding = sum_error(1, p.dtype)
    noise = rounding * safe_norm(p) / 16

    def step(descent: _Descent) -> _Descent:
        residual, coefficients, error = descent.iterate
        normal, distance = unit_rows(residual)
        pivot, pivot_coefficients = convex_set.farthest(normal)
        has_pivot = _has_pivot(rule, descent.steps, inner(normal, pivot) + slack, p, residual)

        segment = pivot - p + residual
        shrink = 1 / unit_of(segment)
        alpha = nearest_on_segment(times(shrink, residual), times(shrink, segment))
        moved = Iterate(
            residual - times(alpha, segment),
            coefficients + times(alpha, pivot_coefficients - coefficients),
            (1 - alpha) * error + rounding * (distance / 2 + alpha * safe_norm(pivot)),
        )

        moves = (moved.residual != residual).any(axis=-1) & jnp.isfinite(moved.error)
        taken = descent.running & has_pivot & moves
        steps = descent.steps + taken.astype(jnp.int32)
        left = safe_norm(moved.residual)
        # At rounding level the steps can also go round in a circle.
        stuck = (left >= distance) & (left <= rounding * safe_norm(p))
        near = (left + slack / 2 <= atol) | (left <= noise) | stuck
        return _Descent(
            choose(taken, moved, descent.iterate), steps, taken & ~near & (steps < max_steps)
        )

    return lax.while_loop(lambda descent: descent.running.any(), step, descent)


def _judge(
    convex_set: ConvexSet, p: Block, descent: _Descent, usable: Flags, atol: Scalar, rule: PivotRule
) -> _Verdict:
    """What the iterate proves, with every rounding error taken against the claim."""
    point, iterate = convex_set.recompute(p, descent.iterate)
    normal, distance = unit_rows(iterate.residual)
    extent, extent_error = convex_set.extent(normal)
    rounding = sum_error(p.shape[-1], p.dtype)
    offset = extent + extent_error
    # XLA flushes what falls below the least normal number to zero, allowances included.
    flushes = jnp.where((p != 0).any(axis=-1) | (point != 0).any(axis=-1), descent.steps + 4, 0)
    flushed = flushes.astype(distance.dtype) * (p.shape[-1] * jnp.finfo(p.dtype).tiny)
    height_error = rounding * (safe_norm(p) + jnp.abs(extent)) + flushed
    lower = inner(normal, p) - offset - height_error
    upper = distance * (1 + rounding) + iterate.error + flushed
    bounds = DistanceBounds(
        jnp.where(usable & (lower > 0) & jnp.isfinite(lower), lower, 0),
        jnp.where(usable & jnp.isfinite(upper), upper, jnp.inf),
    )

    slack = extent_error + height_error + (upper - distance)
    no_pivot = ~_has_pivot(rule, descent.steps, extent + slack, p, iterate.residual)
    inside = (bounds.upper <= atol) & usable
    outside = no_pivot & (bounds.lower > 0) & ~inside
    hyperplane = Hyperplane(choose(outside, normal, 0), jnp.where(outside, offset, 0))
    # The descent gets twice the slack, so that what it proposes is rarely rejected.
    return _Verdict(iterate, point, descent.steps, inside, outside, bounds, hyperplane, 2 * slack)


def _has_pivot(
    rule: PivotRule, steps: Int[Array, " k"], extent: Scalars, p: Block, residual: Block
) -> Flags:
    """The pivot test for a set that extends this far along the residual."""
    shrink = 1 / unit_of(residual)
    residual = times(shrink, residual)
    reach = shrink * extent * safe_norm(residual)
    return passes_pivot_test(rule, steps, reach, times(shrink, p), residual)

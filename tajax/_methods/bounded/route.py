"""A bounded solve from end to end. Each stage takes the right-hand sides that the last one left.

| stage | when | file |
| --- | --- | --- |
| a guess, then exchanges | a dense A that is not very wide | `splitting`, `exchanges` |
| projected conjugate steps | an A that is not dense, or too large | `projected` |
| Lawson and Hanson's method | whatever is unfinished, if it fits | `tableau` |
| plain solves | where the free columns may be dependent | `shortening` |
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.batching import per_column
from tajax._blocks.control import any_in_batch
from tajax._blocks.products import gram
from tajax._blocks.vectors import Block, Flags, Scalars, choose, epsilon, norm
from tajax._inputs.bounds import Box
from tajax._methods import stopping
from tajax._methods.bounded.budget import Budget, budget_for, with_entries
from tajax._methods.bounded.exchanges import exchange
from tajax._methods.bounded.optimality import (
    BoxedSides,
    ColumnSizes,
    Mask,
    Point,
    direction_noise,
    fit_level,
    measure,
)
from tajax._methods.bounded.projected import descend
from tajax._methods.bounded.shortening import shorten
from tajax._methods.bounded.splitting import guess
from tajax._methods.bounded.tableau import pivot
from tajax._methods.driver import Watch, status_code
from tajax._methods.method import Method
from tajax._methods.system import Sides, System
from tajax._results.status import ON_BOUNDARY

# A start that does not fit b is ignored if the terms of Ax are this many times b. Their rounding
# would cost more than the start saves.
_ABSURD = 16

# Steps that are kept for the tableau, for each column of A.
_TABLEAU_STEPS = 4

# A projected step's time beyond its products, in dense multiply-adds: fixed, and for each entry.
_STEP_COST = 200_000
_ENTRY_COST = 100

# A bound binds, and a residual is no fit, from this many times their rounding.
_CLEARLY = 4


class Found(NamedTuple):
    """What a bounded solve found for each right-hand side."""

    x: Block
    at_lower: Mask
    at_upper: Mask
    """Where both bounds are the same, only the one that binds is marked."""
    code: Int[Array, " k"]
    steps: Int[Array, " k"]
    rank: Int[Array, " k"]
    condition: Scalars


def solve_in_box(method: Method, system: System, sides: Sides, box: Box, watch: Watch) -> Found:
    """Minimise within the bounds, which have a row for each right-hand side."""
    return per_column(_solve, (method, watch), system, (sides, box))


def _solve(
    method: Method, watch: Watch, system: System, rows: tuple[Sides, Box], copies: int
) -> Found:
    sides, box = rows
    k, n = box.lower.shape
    usable = jnp.isfinite(norm(sides.b) + system.norm)
    if not system.short or not k:
        zero, ones = jnp.zeros(k, jnp.int32), jnp.ones_like(sides.rtol)
        point = Point(box.origin, zero, usable, usable, zero, ones)
        nothing = ColumnSizes(*jnp.zeros((2, n), ones.dtype))
        boxed = BoxedSides(sides, box, jnp.zeros_like(box.lower))
        return _found(box, point, _verdict(system, nothing, boxed, point.x), usable, watch)

    budget = budget_for(method, system, sides.ridge is not None, copies)
    system = (with_entries(system) if budget.dense else system).with_close_norm()
    # What is not finite fails at once. With its bounds closed on 0, it holds up no stage.
    sides = sides._replace(b=choose(usable, sides.b, 0))
    box = Box(*(choose(usable, side, 0) for side in box))
    columns, sides_for = ColumnSizes.of(system.A), partial(_boxed_sides, sides, box)
    boxed = sides_for(columns)

    point, rescue = _first_stage(system, budget, columns, boxed, watch)
    verdict = _verdict(system, columns, boxed._replace(box=box), point.x)
    point = point._replace(finished=point.finished & verdict.sound)

    def second_stages() -> tuple[Point, _Verdict]:
        later = point
        if rescue:
            chosen = usable & ~point.finished & (point.steps < watch.max_steps)
            later = pivot(system, sides_for, point, chosen, budget.tableau_group, watch)
        now = _verdict(system, columns, boxed, later.x)
        later = later._replace(shortest=later.shortest & now.sound)
        later = shorten(system, budget, boxed, later, may_be_inside(later, now), watch)
        return later, _verdict(system, columns, boxed._replace(box=box), later.x)

    def may_be_inside(point: Point, verdict: _Verdict) -> Flags:
        """Whether the answer without bounds may be another minimiser, and a shorter one."""
        held = ~boxed.box.frees(point.x) & (boxed.box.lower < boxed.box.upper)
        moved = jnp.any(point.x != boxed.box.origin, axis=1)
        return held.any(axis=1) & moved & ~verdict.binds & ~system.is_damped(sides.ridge)

    done = point.finished & point.shortest & ~may_be_inside(point, verdict)
    point, verdict = lax.cond(any_in_batch(usable & ~done), second_stages, lambda: (point, verdict))
    return _found(box, point, verdict, usable, watch)


def _boxed_sides(sides: Sides, box: Box, columns: ColumnSizes) -> BoxedSides:
    lengths = columns.with_ridge(sides)
    return BoxedSides(
        sides, Box(*(jnp.where(lengths > 0, side, box.origin) for side in box)), lengths
    )


def _first_stage(
    system: System, budget: Budget, columns: ColumnSizes, boxed: BoxedSides, watch: Watch
) -> tuple[Point, bool]:
    """Where the cheap stage leads, and whether the tableau may take over from it."""
    x, (m, n) = _start(system, boxed), system.A.shape
    if budget.gram_group:
        G = gram(system.A.as_array())
        better, steps = guess(system, G, boxed, x, watch)
        return exchange(system, G, columns, boxed, better, steps, budget.gram_group, watch), True
    if budget.dense:
        zero = jnp.zeros(len(x), jnp.int32)
        return Point(x, zero, zero > 0, zero > 0, zero - 1, jnp.ones_like(boxed.sides.rtol)), True
    spare = watch.max_steps - _TABLEAU_STEPS * n
    if not budget.tableau_group or spare <= 0:
        return descend(system, boxed, x, watch.max_steps, watch), False
    # Steps go on until they have cost as much as the tableau would, at ten passes over it a column.
    rows = system.short if boxed.sides.ridge is None else n
    step_cost = 3 * system.A.cost + _ENTRY_COST * (m + n) + _STEP_COST
    patience = min(n + 10 * rows**2 * n // step_cost, spare, watch.max_steps // 2)
    return descend(system, boxed, x, patience, watch), True


def _start(system: System, boxed: BoxedSides) -> Block:
    origin = boxed.box.origin
    if boxed.sides.start is None:
        return origin
    x, size = boxed.box.clip(boxed.sides.start), norm(boxed.sides.b) + norm(boxed.lengths * origin)
    terms, residual = norm(boxed.lengths * x), norm(boxed.sides.b - system.A.matvec(x))
    fits = residual + stopping.CHECK * epsilon(x.dtype) * terms < size
    return choose(fits | (terms <= _ABSURD * size), x, origin)


class _Verdict(NamedTuple):
    """What the true residual says of an x."""

    rising: Mask
    """Where c is positive."""
    sound: Flags
    """Whether x keeps a promise."""
    binds: Flags
    code: Int[Array, " k"]
    """The status, if it does."""


def _verdict(system: System, columns: ColumnSizes, boxed: BoxedSides, x: Block) -> _Verdict:
    sides, (_, direction, norms) = boxed.sides, measure(system, boxed, x)
    projected = stopping.promises(system, sides, norms)
    unprojected = norms._replace(direction=norm(direction))
    plain = stopping.promises(system, sides, unprojected)
    noise = _CLEARLY * direction_noise(columns, boxed, x, norms.residual)
    pushed = jnp.any(boxed.box.blocks(x, direction) & (jnp.abs(direction) > noise), axis=1)
    level = sides.atol + sides.rtol * norms.b + _CLEARLY * fit_level(boxed, norms.b, x)
    binds = projected.stationary & ((pushed & (norms.residual > level)) | ~plain.either)
    terms = jnp.sum(columns.lengths[None] * jnp.abs(x), axis=1)
    code = jnp.where(binds, ON_BOUNDARY, stopping.converged_code(system, sides, unprojected, terms))
    return _Verdict(direction > 0, projected.either, binds, code)


def _found(box: Box, point: Point, verdict: _Verdict, usable: Flags, watch: Watch) -> Found:
    at_lower, at_upper = point.x <= box.lower, point.x >= box.upper
    at_upper &= ~at_lower | verdict.rising
    code = status_code(verdict.code, point.finished & verdict.sound, usable, point.steps, watch)
    steps, rank = jnp.where(usable, point.steps, 0), jnp.where(usable, point.rank, -1)
    return Found(point.x, at_lower & ~at_upper, at_upper, code, steps, rank, point.condition)

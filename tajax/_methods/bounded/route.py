"""A bounded solve from end to end: a guess at the free entries, the active set, and the verdict.

The guess is by `splitting.py` where A is factored, and otherwise by `projected.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.batching import per_column
from tajax._blocks.products import matmul
from tajax._blocks.vectors import Block, Flags, Scalars, choose, epsilon, norm, ratio
from tajax._factors.columns import without_noise_columns
from tajax._inputs.bounds import Box
from tajax._methods import stopping
from tajax._methods.bounded.active_set import CLEARLY, pivot
from tajax._methods.bounded.free_columns import FreeColumns
from tajax._methods.bounded.optimality import NOISE, BoxedSides, Mask, Point, fit_level, measure
from tajax._methods.bounded.projected import descend
from tajax._methods.bounded.splitting import guess
from tajax._methods.driver import Monitor, status_code
from tajax._methods.method import Method
from tajax._methods.multipliers import constraint_level
from tajax._methods.system import Sides, System
from tajax._results.status import INFEASIBLE, ON_BOUNDARY, STALLED

# A start that does not fit b is ignored if the terms of Ax are this many times b. Their rounding
# would cost more than the start saves.
_ABSURD = 16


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


def solve_in_box(
    method: Method, system: System, sides: Sides, box: Box, monitor: Monitor, constraints: int
) -> Found:
    """Minimise within the bounds. The last `constraints` rows of a dense A must hold exactly."""
    return per_column(_solve, (method, monitor, constraints), system, (sides, box))


def _solve(
    method: Method, monitor: Monitor, p: int, system: System, rows: tuple[Sides, Box], copies: int
) -> Found:
    sides, box = rows
    k, usable = len(sides.b), jnp.isfinite(norm(sides.b) + system.norm)
    zero, ones = jnp.zeros(k, jnp.int32), jnp.ones_like(sides.rtol)
    point = Point(box.origin, zero, usable, zero, ones, jnp.zeros((k, p), ones.dtype))
    if not system.short or not k:
        return _found(system, BoxedSides(sides, box, 0 * point.x), point, usable, monitor)

    columns = FreeColumns.of(method, system, copies)
    system, lengths = columns.system, columns.system.A.column_lengths()[None]
    if sides.ridge is not None:
        lengths = jnp.hypot(lengths, jnp.sqrt(sides.ridge)[:, None])
    lengths = jnp.broadcast_to(without_noise_columns(lengths), box.lower.shape)
    # What is not finite fails at once. With its bounds closed on 0, it holds up no stage.
    sides = sides._replace(b=choose(usable, sides.b, 0), unweighted=None)
    box = Box(*(choose(usable, side, 0) for side in box))
    closed = Box(*(jnp.where(lengths > 0, side, box.origin) for side in box))
    boxed = BoxedSides(sides, closed, lengths)

    x, steps, finished = _start(system, boxed), zero, zero > 0
    if columns.steps is not None:
        x, steps, finished = descend(system, boxed, x, monitor)
    elif columns.gram is not None:
        x, steps = guess(system, columns.gram.rounded, boxed, x, monitor, p)
    point = point._replace(x=x, steps=steps, finished=finished, rank=zero - 1)
    is_unique = system.is_damped(sides.ridge) & (p == 0)
    point = pivot(columns, boxed, point, usable & ~(finished & is_unique), monitor)
    return _found(system, boxed._replace(box=box), point, usable, monitor)


def _start(system: System, boxed: BoxedSides) -> Block:
    origin = boxed.box.origin
    if boxed.sides.start is None:
        return origin
    x, size = boxed.box.clip(boxed.sides.start), norm(boxed.sides.b) + norm(boxed.lengths * origin)
    terms, residual = norm(boxed.lengths * x), norm(boxed.sides.b - system.A.matvec(x))
    fits = residual + stopping.CHECK * epsilon(x.dtype) * terms < size
    return choose(fits | (terms <= _ABSURD * size), x, origin)


def _found(
    system: System, boxed: BoxedSides, point: Point, usable: Flags, monitor: Monitor
) -> Found:
    """What the true residual says of x."""
    x, box, p = point.x, boxed.box, point.shift.shape[1]
    shifted = boxed.sides.b + jnp.pad(point.shift, ((0, 0), (system.A.shape[0] - p, 0)))
    sides = boxed.sides._replace(b=shifted)
    _, direction, norms = measure(system, boxed._replace(sides=sides), x)
    unprojected = norms._replace(direction=norm(direction))
    projected, plain = (stopping.promises(system, sides, one) for one in (norms, unprojected))

    level = CLEARLY * fit_level(boxed, norms.b, x)
    lengths = system.A.column_lengths()[None]
    pushed = box.blocks(x, direction) & (jnp.abs(direction) > level[:, None] * lengths)
    misses = norms.residual > level + sides.atol + sides.rtol * norms.b
    binds = projected.stationary & ((pushed.any(axis=1) & misses) | ~plain.either)
    terms = jnp.sum(lengths * jnp.abs(x), axis=1)
    code = jnp.where(binds, ON_BOUNDARY, stopping.converged_code(sides, unprojected, plain, terms))
    code = status_code(code, point.finished & projected.either, usable, point.steps, monitor)
    if p:
        code = jnp.where(
            usable & point.finished, jnp.maximum(code, _unmet(system, boxed, x, p)), code
        )

    at_lower, at_upper = x <= box.lower, x >= box.upper
    at_upper &= ~at_lower | (direction > 0)
    steps, rank = jnp.where(usable, point.steps, 0), jnp.where(usable, point.rank, -1)
    return Found(x, at_lower & ~at_upper, at_upper, code, steps, rank, point.condition)


def _unmet(system: System, boxed: BoxedSides, x: Block, p: int) -> Int[Array, " k"]:
    """0 if the constraints hold. They are infeasible if no entry can move toward them."""
    rows = system.A.as_array()[-p:]
    level = NOISE * CLEARLY * constraint_level(x, rows, boxed.sides.b[:, -p:])
    gap = boxed.sides.b[:, -p:] - matmul("kn,pn->kp", x, rows)
    pull = matmul("kp,pn->kn", gap, rows)
    pull = norm(jnp.where(boxed.box.blocks(x, pull), 0, ratio(pull, norm(rows.T)[None])))
    is_stuck = pull <= level * x.shape[1] ** 0.5 + epsilon(x.dtype) ** 0.5 * norm(gap)
    return jnp.where(norm(gap) > 2 * level, jnp.where(is_stuck, INFEASIBLE, STALLED), 0).astype(
        jnp.int32
    )

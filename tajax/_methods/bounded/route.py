"""A bounded solve from end to end: a guess at the free entries, the active set, and the verdict.

The guess is by `splitting.py` where A is factored, and otherwise by `projected.py`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.batching import per_column
from tajax._blocks.products import matmul
from tajax._blocks.vectors import Block, Flags, choose, epsilon, norm, ratio
from tajax._factors.columns import without_noise_columns
from tajax._factors.factor import CUTOFF
from tajax._inputs.bounds import Box
from tajax._methods import stopping
from tajax._methods.bounded.active_set import CLEARLY, exchange
from tajax._methods.bounded.free_columns import FreeColumns
from tajax._methods.bounded.optimality import NOISE, BoxedSides, Point, fit_level, measure
from tajax._methods.bounded.projected import descend
from tajax._methods.bounded.splitting import guess
from tajax._methods.driver import Monitor, status_code
from tajax._methods.method import Method
from tajax._methods.multipliers import constraint_level
from tajax._methods.system import Outcome, Sides, System
from tajax._results.status import INFEASIBLE, ON_BOUNDARY, STALLED

# A start that does not fit b is ignored if the terms of Ax are this many times b. Their rounding
# would cost more than the start saves.
_ABSURD = 16


def solve_in_box(
    method: Method, system: System, sides: Sides, box: Box, monitor: Monitor, constraints: int
) -> tuple[Outcome, Block]:
    """Minimise within the bounds, and give c too.

    The last `constraints` rows of a dense A must hold exactly.
    """
    return per_column(_solve, (method, monitor, constraints), system, (sides, box))


def _solve(
    method: Method, monitor: Monitor, p: int, system: System, rows: tuple[Sides, Box], copies: int
) -> tuple[Outcome, Block]:
    sides, box = rows
    k, b_norm = len(sides.b), norm(sides.b)
    usable = jnp.isfinite(b_norm + system.norm)
    zero, ones = jnp.zeros(k, jnp.int32), jnp.ones_like(b_norm)
    point = Point(box.origin, zero, usable, zero, ones, jnp.zeros((k, p), ones.dtype))
    if not system.short or not k:
        boxed = BoxedSides(sides, box, 0 * point.x, b_norm)
        return _verdict(system, boxed.lengths, boxed, point, usable, monitor)

    columns = FreeColumns.of(method, system, copies)
    system, lengths = columns.system, columns.lengths
    if sides.ridge is not None:
        lengths = jnp.hypot(lengths, jnp.sqrt(sides.ridge)[:, None])
    lengths = jnp.broadcast_to(without_noise_columns(lengths), box.lower.shape)
    # What is not finite fails at once. With its bounds closed on 0, it holds up no stage.
    sides = sides._replace(b=choose(usable, sides.b, 0), unweighted_b=None)
    box = Box(*(choose(usable, side, 0) for side in box))
    closed = Box(*(jnp.where(lengths > 0, side, box.origin) for side in box))
    boxed = BoxedSides(sides, closed, lengths, jnp.where(usable, b_norm, 0))

    x, steps, finished = _start(system, boxed), zero, zero > 0
    if columns.steps is not None:
        x, steps, finished = descend(system, boxed, x, monitor)
    elif columns.gram is not None:
        x, steps = guess(columns, boxed, x, monitor, p)
    point = point._replace(x=x, steps=steps, finished=finished, rank=zero - 1)
    is_unique = system.is_damped(sides.ridge) & (p == 0)
    point = exchange(columns, boxed, point, usable & ~(finished & is_unique), monitor)
    return _verdict(system, columns.lengths, boxed._replace(box=box), point, usable, monitor)


def _start(system: System, boxed: BoxedSides) -> Block:
    origin = boxed.box.origin
    if boxed.sides.start is None:
        return origin
    x, size = boxed.box.clip(boxed.sides.start), boxed.b_norm + norm(boxed.lengths * origin)
    terms, residual = norm(boxed.lengths * x), norm(boxed.sides.b - system.A.matvec(x))
    fits = residual + stopping.CHECK * epsilon(x.dtype) * terms < size
    return choose(fits | (terms <= _ABSURD * size), x, origin)


def _verdict(
    system: System, lengths: Block, boxed: BoxedSides, point: Point, usable: Flags, monitor: Monitor
) -> tuple[Outcome, Block]:
    """What the true residual says of x, and c. The `lengths` are those of A's own columns."""
    x, box, p, shifted = point.x, boxed.box, point.shift.shape[1], boxed
    if p:
        b = boxed.sides.b.at[:, -p:].add(point.shift)
        shifted = boxed._replace(sides=boxed.sides._replace(b=b), b_norm=norm(b))
    sides, (residual, direction, norms) = shifted.sides, measure(system, shifted, x)
    unprojected = norms._replace(direction=norm(direction))
    projected, plain = (stopping.promises(system, sides, one) for one in (norms, unprojected))

    level = CLEARLY * fit_level(shifted, x)
    pushed = box.blocks(x, direction) & (jnp.abs(direction) > level[:, None] * lengths)
    misses = norms.residual > level + sides.atol + sides.rtol * norms.b
    binds = projected.stationary & ((pushed.any(axis=1) & misses) | ~plain.either)
    terms = stopping.terms_of(x, lengths)
    code = jnp.where(binds, ON_BOUNDARY, stopping.converged_code(sides, unprojected, plain, terms))
    code = status_code(code, point.finished & projected.either, usable, point.steps, monitor)
    if p:
        code = jnp.maximum(code, jnp.where(usable & point.finished, _unmet(system, boxed, x, p), 0))
    steps, rank = jnp.where(usable, point.steps, 0), jnp.where(usable, point.rank, -1)
    has_dual, null_part = jnp.zeros_like(usable), jnp.zeros_like(x)
    return Outcome(x, code, steps, rank, point.condition, residual, has_dual, null_part), direction


def _unmet(system: System, boxed: BoxedSides, x: Block, p: int) -> Int[Array, " k"]:
    """0 if the constraints hold. They are infeasible if no entry can move toward them."""
    rows, eps = system.A.as_array()[-p:], epsilon(x.dtype)
    level = NOISE * CLEARLY * constraint_level(x, rows, boxed.sides.b[:, -p:])
    gap = boxed.sides.b[:, -p:] - matmul("kn,pn->kp", x, rows)
    columns = ratio(rows, norm(rows.T)[None])
    pull = matmul("kp,pn->kn", gap, columns)
    pull = norm(jnp.where(boxed.box.blocks(x, pull), 0, pull))
    is_stuck = pull <= level * x.shape[1] ** 0.5 + eps**0.5 * norm(gap)
    if p > 1:  # nearly dependent free columns hardly pull, and yet may span the gap
        free = jnp.where(boxed.box.frees(x)[:, None], columns[None], 0)
        left, values, _ = jnp.linalg.svd(free, full_matrices=False)
        spanned = jnp.where(values > CUTOFF * eps, matmul("kp,kpi->ki", gap, left), 0)
        is_stuck &= 2 * norm(spanned) < norm(gap)
    failure = jnp.where(is_stuck, INFEASIBLE, STALLED).astype(jnp.int32)
    return jnp.where(norm(gap) > 2 * level, failure, 0)

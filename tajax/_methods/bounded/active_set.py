"""An active-set method, each step of which is a plain solve on the free columns.

A step finds the shortest minimiser z on the free columns. Entries that z takes past a bound *leave*
them, and held entries that c pulls inward *enter*. Where c is 0, as in an exact fit, an entry
enters if that would shorten x. So the end is the shortest of the minimisers.

While that lowers their number, all such entries are exchanged at once (Júdice and Pires). It is
quick, but may cycle. After it, x goes only as far toward z as the bounds allow, and one entry
enters at a time (Lawson and Hanson), so that the residual never rises.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tajax._blocks.control import each_alone, unless_zero
from tajax._blocks.products import matmul
from tajax._blocks.queueing import update_rows
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import Block, Flags, choose, epsilon, largest, norm, ratio
from tajax._methods.bounded.free_columns import FreeColumns, Subproblem
from tajax._methods.bounded.optimality import (
    NOISE,
    BoxedSides,
    Mask,
    Point,
    direction_at,
    fit_level,
    norms_at,
    view_of,
)
from tajax._methods.driver import Loop, Monitor, take_steps
from tajax._methods.multipliers import constraint_level, meet_constraints
from tajax._methods.system import System
from tajax._results.status import is_converged

# Whole exchanges end after this many in a row have found no fewer entries to exchange.
_CHANCES = 3

# What stands clear of a rounding error is this many times as large. The bar for an entry rises by
# as much each time that it enters to no purpose, so that rounding cannot make the steps cycle.
CLEARLY = 4

# A residual or a length has made progress once it is this many eps under the least so far.
_PROGRESS = 64

# An x that has shrunk to this part of its length is another x, whose entries may be snapped anew.
_ELSEWHERE = 0.9


class _State(NamedTuple):
    point: Point
    free: Mask
    """An entry that has just entered is among these, though it is still on its bound."""
    bars: Block
    """By how many times each entry's c must exceed its rounding."""
    snapped: Mask
    """Entries that were once put on a bound for being within rounding of it."""
    least: Float[Array, "k 3"]
    """The least `_Trial.scores` so far."""
    fewest: Int[Array, " k"]
    """The fewest entries that a whole exchange has moved."""
    chances: Int[Array, " k"]
    base: Block
    """Where single exchanges would begin."""
    failed: Flags


def exchange(
    columns: FreeColumns, boxed: BoxedSides, start: Point, chosen: Flags, monitor: Monitor
) -> Point:
    """Go on from `start` for the chosen right-hand sides. The others are left as they are."""
    system, (k, n) = columns.system, start.x.shape

    def update(boxed: BoxedSides, state: _State) -> _State:
        return each_alone(partial(_step, columns, monitor), boxed, state)

    def step(state: _State, active: Flags) -> _State:
        if k <= columns.group:  # no loop over groups need be compiled
            return choose(active, update(boxed, state), state)
        return update_rows(update, columns.group, active, boxed, state)

    free, count = boxed.box.frees(start.x), jnp.zeros(k, jnp.int32)
    first = _State(
        point=start._replace(finished=jnp.zeros_like(chosen)),
        free=free,
        bars=jnp.ones_like(start.x),
        snapped=jnp.zeros_like(free),
        least=jnp.full((k, 3), jnp.inf, start.x.dtype),
        fewest=count + n + 1,
        chances=count + _CHANCES,
        base=start.x,
        failed=jnp.zeros_like(chosen),
    )
    state, steps, _ = take_steps(
        step,
        lambda loop: chosen & ~loop.state.point.finished & ~loop.state.failed,
        lambda state: view_of(system, boxed, state.point.x),
        Loop(first, start.steps, None),
        boxed.sides,
        monitor,
    )
    # A whole exchange may leave x anywhere, so it is no iterate to hand back.
    lost = ~chosen | state.failed | (~state.point.finished & (state.chances > 0))
    start = start._replace(finished=start.finished & (state.failed | ~chosen))
    return choose(lost, start, state.point)._replace(steps=steps)


class _Trial(NamedTuple):
    """The shortest minimiser z on the free columns."""

    z: Block
    shift: Block
    direction: Block
    """c. While the constraints cannot be met, it is the way toward them."""
    noise: Block
    """The rounding in each entry of c."""
    slack: Block
    """How far each entry may pass a bound, and move no residual by more than its rounding."""
    fits: Flags
    scores: Float[Array, "k 3"]
    """What is minimised, in turn: the constraints' residual, the objective's, and ‖z‖."""
    failed: Flags


def _try(columns: FreeColumns, problem: Subproblem, boxed: BoxedSides, state: _State) -> _Trial:
    system, sides, free = columns.system, boxed.sides, state.free
    m, p = system.A.shape[0], state.point.shift.shape[1]
    held, eps = jnp.where(free, 0, state.point.x), epsilon(sides.b.dtype)
    targets = jnp.eye(p, m, m - p, dtype=held.dtype)
    u, v, _, code = problem.solve(jnp.concatenate([sides.b - system.A.matvec(held), targets]), None)
    z, residual, shift = held + jnp.where(free, v[:1], 0), u[:1], state.point.shift
    if p:
        rows = system.A.as_array()[-p:]
        z, shift = meet_constraints(z, jnp.where(free, v[1:], 0)[None], rows, sides.b[:, -p:])
        residual = residual + matmul("kp,pm->km", shift, u[1:])

    direction = direction_at(system, sides, z, residual)
    norms = norms_at(boxed, z, residual[:, : m - p], direction)
    level, unmet = fit_level(boxed, z), jnp.zeros_like(norms.b)
    fits = norms.residual <= level + (0 if problem.steps is None else sides.rtol * norms.b)
    noise = norms.residual[:, None] * columns.lengths
    slack = ratio(level[:, None], boxed.lengths)
    if p:
        own = NOISE * constraint_level(z, rows, sides.b[:, -p:])
        slack = jnp.minimum(slack, own[:, None] / norm(rows.T)[None])
        gap = sides.b[:, -p:] - matmul("kn,pn->kp", z, rows)
        unmet = jnp.where(norm(gap) > CLEARLY * own, norm(gap), 0)
        noise = choose(unmet > 0, 0 * noise, noise)
        noise += matmul("kp,pn->kn", jnp.abs(choose(unmet > 0, gap, shift)), jnp.abs(rows))
        direction = choose(unmet > 0, matmul("kp,pn->kn", gap, rows), direction)
        fits &= unmet == 0

    # c should be 0 on the free entries, so there it shows how far the solve itself errs.
    seen = jnp.where(free, jnp.abs(direction), 0)
    most, most_per_length = in_one_pass(maxima=[seen, ratio(seen, boxed.lengths)])
    seen = jnp.minimum(most[:, None], most_per_length[:, None] * boxed.lengths)
    noise = NOISE * eps * noise + NOISE * seen
    misfit = jnp.where(unmet > 0, jnp.inf, jnp.where(fits, 0, norms.residual))
    scores = jnp.stack([unmet, misfit, norms.x], axis=1)
    failed = ~jnp.isfinite(norms.x) | (problem.steps is not None) & ~is_converged(code).all()
    return _Trial(z, shift, choose(~fits, direction, 0), noise, slack, fits, scores, failed)


def _step(columns: FreeColumns, monitor: Monitor, boxed: BoxedSides, state: _State) -> _State:
    """One step for one right-hand side."""
    box, x, free = boxed.box, state.point.x, state.free
    problem = columns.only(free, boxed.sides, monitor)
    trial = _try(columns, problem, boxed, state)
    z, outside, snapped = trial.z, *_leaving(boxed, state, trial)
    inside, whole = ~outside.any(axis=1), state.chances > 0
    settled = inside & ~_lowering(boxed, state, trial).any(axis=1)
    least, progressed = _records(state.least, trial.scores, inside, settled)
    is_elsewhere = jnp.isfinite(state.least[:, 2]) & (least[:, 2] < _ELSEWHERE * state.least[:, 2])
    state = state._replace(
        least=least,
        bars=choose(~progressed, state.bars, 1),
        snapped=choose(~is_elsewhere, state.snapped, False),
    )
    lowering = _lowering(boxed, state, trial)
    shortening = _shortening(columns.system, problem, boxed, state, trial)
    minimal = inside & ~lowering.any(axis=1)

    # The pulls at a z that is outside the bounds count only for a whole exchange.
    gains = jnp.where(lowering, ratio(jnp.abs(trial.direction), boxed.lengths), 0)
    steepest = lowering & (gains >= largest(gains)[:, None])
    single = choose(inside, choose(minimal, shortening, steepest), False)
    entering, snapped = (
        choose(whole, lowering | shortening, single),
        choose(whole | inside, snapped, False),
    )
    reach = jnp.where(outside, box.reach(x, z - x), jnp.inf)
    fraction = jnp.minimum(jnp.min(reach, axis=1), 1)
    leaving = snapped | (outside & (whole[:, None] | (reach <= fraction[:, None]) | (z == x)))
    x = choose(whole | inside, box.clip(z), box.advance(x, z - x, fraction))
    x = jnp.where(snapped, box.nearest(z), x)

    moved = jnp.sum(leaving | entering, axis=1, dtype=jnp.int32)
    rank, condition = problem.rank_and_condition()
    after = _State(
        point=Point(x, state.point.steps, moved == 0, rank, condition, trial.shift),
        free=(free & ~leaving) | entering,
        bars=jnp.where(entering, CLEARLY * state.bars, state.bars),
        snapped=state.snapped | snapped,
        least=least,
        fewest=jnp.minimum(state.fewest, moved),
        chances=jnp.where(whole & (moved < state.fewest), _CHANCES, state.chances - 1),
        base=choose(minimal, x, state.base),
        failed=trial.failed,
    )
    restarted = _for_single_exchanges(boxed, after, may_forget=columns.steps is None)
    return choose((after.chances == 0) & (moved > 0), restarted, after)


def _records(least: Array, scores: Array, inside: Flags, minimal: Flags) -> tuple[Array, Flags]:
    """The least scores, and whether one fell. That voids those after it, which count for less."""
    scores = jnp.where(jnp.stack([inside, inside, minimal], axis=1), scores, jnp.inf)
    falls = scores < (1 - _PROGRESS * epsilon(scores.dtype)) * least
    void = jnp.stack([falls[:, 0], falls[:, :2].any(axis=1), falls.any(axis=1)], axis=1)
    return jnp.where(void, scores, least), void[:, 2]


def _leaving(boxed: BoxedSides, state: _State, trial: _Trial) -> tuple[Mask, Mask]:
    """The entries that z takes past a bound, and those that it leaves a rounding error from one."""
    box, z, lengths = boxed.box, trial.z, boxed.lengths
    outside = ~box.frees(z)
    if trial.shift.size:  # a constraint may keep a free entry on its bound
        outside = jnp.abs(z - box.clip(z)) > trial.slack

    # In an exact fit, entries that belong on a bound come out to either side of it.
    bound, blur = box.nearest(z), epsilon(z.dtype) ** 0.5
    term, entry = in_one_pass(maxima=[lengths * jnp.abs(z), jnp.abs(z)])
    near = lengths * jnp.abs(z - bound) <= blur * term[:, None]
    near &= jnp.abs(bound) <= jnp.abs(z) + blur * entry[:, None]
    return state.free & outside, state.free & near & trial.fits[:, None] & ~state.snapped


def _lowering(boxed: BoxedSides, state: _State, trial: _Trial) -> Mask:
    """The held entries that would lower the residual."""
    is_clear = jnp.abs(trial.direction) > state.bars * trial.noise
    return ~state.free & ~boxed.box.blocks(state.point.x, trial.direction) & is_clear


def _shortening(
    system: System, problem: Subproblem, boxed: BoxedSides, state: _State, trial: _Trial
) -> Mask:
    """The held entries that would leave the residual as it is, and shorten x.

    The free entries are Aᵀt for some t, and the shortest x has as much of Aᵀt as the bounds allow.
    """
    box, x = boxed.box, state.point.x
    idle = ~state.free & (box.lower < box.upper) & (jnp.abs(trial.direction) <= trial.noise)
    idle &= (state.bars == 1) & ~state.snapped
    idle = choose(~system.is_damped(boxed.sides.ridge) & (trial.scores[:, 0] == 0), idle, False)

    def pull(z: Block) -> Block:
        return -system.A.rmatvec(problem.solve(None, jnp.where(state.free, z, 0)).u) - z

    direction = unless_zero(pull, trial.z, idle)
    is_clear = jnp.abs(direction) > epsilon(x.dtype) ** 0.5 * largest(trial.z)[:, None]
    return idle & ~box.blocks(x, direction) & is_clear


def _for_single_exchanges(boxed: BoxedSides, state: _State, *, may_forget: bool) -> _State:
    """Each takes a step. So a guess that has proved far off is worse than one with fewer free."""
    box, x = boxed.box, state.base
    if may_forget:
        guessed, fresh = (jnp.sum(box.frees(v), axis=1, dtype=jnp.int32) for v in (x, box.origin))
        is_far = (CLEARLY * state.fewest > guessed) & jnp.isinf(state.least[:, 2])
        x = choose(is_far & (fresh < guessed), box.origin, x)
    return state._replace(
        point=state.point._replace(x=x),
        free=box.frees(x),
        bars=jnp.ones_like(x),
        snapped=jnp.zeros_like(state.snapped),
        least=jnp.full_like(state.least, jnp.inf),
    )

"""The loop that runs every method.

A method is a list of stages, each a start and a step. A round runs one stage from the true
residual until the stopping rules hold, and then checks the promise on the new true residual. If
the stage ran out of steps, the next one takes over. If only the check failed, because the
recurrences had drifted, the same stage runs again.

Each column stops on its own and is then frozen. Every predicate is reduced over the whole batch.
"""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from tajax._blocks.control import any_in_batch, in_groups, packed_while_loop
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    choose,
    epsilon,
    norm,
    safe_norm,
    times,
    unit_of,
)
from tajax._methods import stopping
from tajax._methods.stopping import Goal, Norms
from tajax._methods.system import Columns, System
from tajax._operators.linear_map import LinearMap
from tajax._results.status import MAX_STEPS, NONFINITE, STALLED

# Each repeat gains the digits of a whole solve, so these recover even from an absurd x0.
_MOST_REPEATS = 6


class Stage(eqx.Module):
    """One kind of step.

    Its state is a named tuple with the fields `x`, `residual_norm` and `direction_norm`. It may
    have `radius`, for observers. An infinite `direction_norm` hands a column on to the next stage.
    """

    limit: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The steps after which the next stage takes over."""
    least_steps: int = eqx.field(static=True, default=0, kw_only=True)
    group: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The most columns that run at once."""

    @abc.abstractmethod
    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> Any:
        """The state at x, where `direction` is Aᴴ `residual`."""

    @abc.abstractmethod
    def step(self, A: LinearMap, state: Any) -> Any:
        """The state one step later."""


class Snapshot(NamedTuple):
    """A step as an observer sees it, in the user's units."""

    steps: Int[Array, " k"]
    active: Flags
    x: Block
    residual_norm: Scalars
    radius: Scalars | None


Observer: TypeAlias = Callable[[PyTree, Snapshot], PyTree]


class Task(NamedTuple):
    """Everything that stays the same from one round to the next."""

    system: System
    columns: Columns
    goal: Goal
    max_steps: int
    observer: Observer | None


class Progress(NamedTuple):
    """How far each column has come: its iterate, and the true residual and direction there."""

    x: Block
    residual: Block
    direction: Block
    unit: Scalars | None
    """What the two vectors above have been divided by, if anything."""
    norms: Norms
    steps: Int[Array, " k"]
    converged: Flags
    broken: Flags
    """Whether x is the last good iterate, and the fields that describe it no longer hold."""
    log: PyTree


def begin(task: Task) -> Progress:
    """The state before any step. A column may be finished already, or not finite."""
    system, b, x = task.system, task.columns.b, task.columns.start
    if x is None:
        x = jnp.zeros((len(b), system.A.shape[1]), b.dtype)
        residual, direction, unit = b, system.A.rmatvec(b), None
        norms = Norms(jnp.zeros_like(task.goal.b_norm), task.goal.b_norm, norm(direction))
    else:
        residual, direction, unit, norms = _measure(task, x)
    broken = ~jnp.isfinite(sum(norms) + system.norm)
    converged = stopping.stopping_rules(system, task.goal, norms).either & ~broken
    steps = jnp.zeros(len(b), jnp.int32)
    return Progress(x, residual, direction, unit, norms, steps, converged, broken, task.columns.log)


def pending(task: Task, progress: Progress) -> Flags:
    """The columns that still need steps and may still take them."""
    return ~progress.converged & ~progress.broken & (progress.steps < task.max_steps)


class _Rounds(NamedTuple):
    progress: Progress
    stage: Int[Array, ""]
    repeats: Int[Array, ""]


def drive(stages: Sequence[Stage], task: Task, progress: Progress) -> Progress:
    """Run the stages in turn, for as long as any column is pending."""

    def unfinished(rounds: _Rounds) -> Array:
        return any_in_batch(pending(task, rounds.progress) & (rounds.stage < len(stages)))

    def one_round(rounds: _Rounds) -> _Rounds:
        branches = [partial(_run_stage, stage, task) for stage in stages]
        walk = lax.switch(rounds.stage, branches, rounds.progress)
        progress, drifted = _check(task, rounds.progress, walk)
        repeat = any_in_batch(drifted & (rounds.repeats < _MOST_REPEATS)).astype(jnp.int32)
        return _Rounds(progress, rounds.stage + 1 - repeat, rounds.repeats + repeat)

    zero = jnp.zeros((), jnp.int32)
    return packed_while_loop(unfinished, one_round, _Rounds(progress, zero, zero)).progress


def status_code(task: Task, progress: Progress) -> Int[Array, " k"]:
    """The one place where a loop's flags become a status."""
    converged = stopping.converged_code(task.system, task.goal, progress.norms)
    failed = jnp.where(progress.steps >= task.max_steps, MAX_STEPS, STALLED)
    failed = jnp.where(progress.broken & (progress.steps == 0), NONFINITE, failed)
    return jnp.where(progress.converged, converged, failed.astype(jnp.int32))


def _measure(task: Task, x: Block) -> tuple[Block, Block, Scalars | None, Norms]:
    """The true residual and direction at x, their unit, and the norms."""
    A, unknowns = task.system.A, x[:, : task.system.unknowns]
    residual = task.columns.b - A.matvec(x)
    if task.columns.start is None:
        direction = A.rmatvec(residual)
        return residual, direction, None, Norms(norm(unknowns), norm(residual), norm(direction))
    # Next to a start, b and the answer can be so small that their squares underflow.
    unit = unit_of(residual)
    residual = times(1 / unit, residual)
    direction = A.rmatvec(residual)
    norms = Norms(safe_norm(unknowns), unit * norm(residual), unit * norm(direction))
    return residual, direction, unit, norms


class _Walk(NamedTuple):
    """Where a stage's steps led, and the norms that its recurrences gave there."""

    x: Block
    steps: Int[Array, " k"]
    norms: Float[Array, "k 3"]
    log: PyTree


def _run_stage(stage: Stage, task: Task, progress: Progress) -> _Walk:
    def run(columns: Columns, goal: Goal, progress: Progress) -> _Walk:
        return _take_steps(stage, task._replace(columns=columns, goal=goal), progress)

    return in_groups(run, stage.group, task.columns, task.goal, progress)


def _take_steps(stage: Stage, task: Task, progress: Progress) -> _Walk:
    """The iteration itself. A stage works in the unit of the residual that it starts from."""
    system, columns = task.system, task.columns
    unit = jnp.ones_like(task.goal.b_norm) if progress.unit is None else progress.unit
    x_unit = None if columns.x_unit is None else columns.x_unit * unit

    def is_active(walk: _Walk) -> Flags:
        taken, norms = walk.steps - progress.steps, Norms(*walk.norms.T)
        stops = stopping.stopping_rules(system, task.goal, norms).either
        active = ~(stops & (taken >= stage.least_steps)) & jnp.isfinite(sum(norms))
        active &= stage.limit is None or taken < stage.limit
        return active & pending(task, progress._replace(steps=walk.steps))

    def step(loop: tuple[Any, _Walk]) -> tuple[Any, _Walk]:
        state, walk = loop
        active = is_active(walk)
        state = stage.step(system.A, state._replace(x=walk.x))
        # Only the walk is frozen. What else a finished column's state does concerns nobody.
        x, steps = choose(active, state.x, walk.x), walk.steps + active.astype(jnp.int32)
        new = Norms(norm(x[:, : system.unknowns]), state.residual_norm, state.direction_norm)
        norms = choose(active, times(unit, jnp.stack(new, axis=1)), walk.norms)
        log = walk.log
        if task.observer is not None and x_unit is not None and columns.b_unit is not None:
            radius = x_unit * state.radius if hasattr(state, "radius") else None
            seen = Snapshot(steps, active, times(x_unit, x), columns.b_unit * norms[:, 1], radius)
            log = task.observer(log, seen)
        return state._replace(x=None), _Walk(x, steps, norms, log)

    x = times(1 / unit, progress.x)
    state = stage.start(system.A, x, progress.residual, progress.direction, x_unit)
    walk = _Walk(x, progress.steps, jnp.stack(progress.norms, axis=1), progress.log)
    loop = state._replace(x=None), walk
    walk = packed_while_loop(lambda loop: any_in_batch(is_active(loop[1])), step, loop)[1]
    return walk._replace(x=times(unit, walk.x))


def _check(task: Task, before: Progress, walk: _Walk) -> tuple[Progress, Flags]:
    """Hold a stage's claims against the true residual. Also say which were claimed in vain."""
    system, goal, start, x = task.system, task.goal, task.columns.start, walk.x
    if start is not None:
        # What is left of x0 below its rounding level is noise, and would only ever shrink.
        noise = stopping.CHECK * epsilon(x.dtype) * safe_norm(start)
        x = choose((safe_norm(x) <= noise) & (safe_norm(before.x) > noise), 0 * x, x)
    residual, direction, unit, norms = _measure(task, x)
    old, moved = before.norms, pending(task, before)
    no_worse = norms.residual <= old.residual + stopping.rounding_level(system, goal, old)
    good = moved & no_worse & jnp.isfinite(norms.x)
    claims = stopping.stopping_rules(system, goal, Norms(*walk.norms.T))
    holds = stopping.promises(system, goal, norms)
    kept = (claims.either & holds.fits) | (claims.stationary & holds.stationary)
    progress = Progress(
        x=choose(good, x, before.x),
        residual=residual,
        direction=direction,
        unit=unit,
        # A finished column keeps its norms, so that its status rests on what was checked.
        norms=jax.tree.map(partial(jnp.where, moved), norms, old),
        steps=walk.steps,
        converged=before.converged | (good & kept),
        broken=before.broken | (moved & ~good),
        log=walk.log,
    )
    return progress, pending(task, progress) & claims.either

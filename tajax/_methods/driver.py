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
from jaxtyping import Array, Int, PyTree

from tajax._batch import any_in_batch, in_groups
from tajax._methods import stopping
from tajax._methods.stopping import Goal, Norms, Tests
from tajax._methods.system import Columns, System
from tajax._operators.base import LinearMap
from tajax._status import MAX_STEPS, NONFINITE, STALLED
from tajax._vectors import Block, Flags, Scalars, choose, epsilon, norm, safe_norm, times, unit_of

# Each repeat gains the digits of a whole solve, so these recover even from an absurd x0.
_MOST_REPEATS = 6


class Stage(eqx.Module):
    """One kind of step.

    Its state is a named tuple with the fields `x`, `residual_norm` and `direction_norm`. It may
    have `radius`, for observers, and `gives_up`, to hand a column on to the next stage.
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


class Point(NamedTuple):
    """An iterate with its true residual. The two vectors are divided by `unit`; no norm is."""

    x: Block
    residual: Block
    direction: Block
    unit: Scalars
    norms: Norms


class Progress(NamedTuple):
    """How far each column has come."""

    point: Point
    steps: Int[Array, " k"]
    converged: Flags
    broken: Flags
    """Whether the iterate in `point.x` is the last good one, and nothing else there holds."""
    log: PyTree


def measure(system: System, x: Block, residual: Block) -> Point:
    """The point x, given its true residual."""
    unit = unit_of(residual)
    residual = times(1 / unit, residual)
    direction = system.A.rmatvec(residual)
    norms = Norms(safe_norm(x[:, : system.unknowns]), unit * norm(residual), unit * norm(direction))
    return Point(x, residual, direction, unit, norms)


def begin(task: Task) -> Progress:
    """The state before any step. A column may be finished already, or not finite."""
    system, columns = task.system, task.columns
    if columns.start is None:
        origin = jnp.zeros((len(columns.b), system.A.shape[1]), system.A.dtype)
        point = measure(system, origin, columns.b)
    else:
        point = measure(system, columns.start, columns.b - system.A.matvec(columns.start))
    broken = ~jnp.isfinite(sum(point.norms) + system.norm)
    converged = stopping.stopping_rules(system, task.goal, point.norms).either & ~broken
    return Progress(point, jnp.zeros(len(broken), jnp.int32), converged, broken, columns.log)


def pending(task: Task, progress: Progress) -> Flags:
    """The columns that still need steps and may still take them."""
    return ~progress.converged & ~progress.broken & (progress.steps < task.max_steps)


def drive(stages: Sequence[Stage], task: Task, progress: Progress) -> Progress:
    """Run the stages in turn, for as long as any column is pending."""

    class Rounds(NamedTuple):
        progress: Progress
        stage: Array
        repeats: Array

    def unfinished(rounds: Rounds) -> Array:
        return any_in_batch(pending(task, rounds.progress)) & (rounds.stage < len(stages))

    def one_round(rounds: Rounds) -> Rounds:
        branches = [partial(_run_stage, stage, task) for stage in stages]
        walk = lax.switch(rounds.stage, branches, rounds.progress)
        progress = _check(task, rounds.progress, walk)
        drifted = any_in_batch(pending(task, progress) & walk.tests.either)
        repeat = (drifted & (rounds.repeats < _MOST_REPEATS)).astype(jnp.int32)
        return Rounds(progress, rounds.stage + 1 - repeat, rounds.repeats + repeat)

    zero = jnp.zeros((), jnp.int32)
    return lax.while_loop(unfinished, one_round, Rounds(progress, zero, zero)).progress


def status_code(task: Task, progress: Progress) -> Int[Array, " k"]:
    """The one place where a loop's flags become a status."""
    converged = stopping.converged_code(task.system, task.goal, progress.point.norms)
    failed = jnp.where(progress.steps >= task.max_steps, MAX_STEPS, STALLED)
    failed = jnp.where(progress.broken & (progress.steps == 0), NONFINITE, failed)
    return jnp.where(progress.converged, converged, failed.astype(jnp.int32))


class _Walk(NamedTuple):
    """Where a stage's steps led, and what its recurrences said there."""

    x: Block
    steps: Int[Array, " k"]
    tests: Tests
    log: PyTree


def _run_stage(stage: Stage, task: Task, progress: Progress) -> _Walk:
    def run(columns: Columns, goal: Goal, progress: Progress) -> _Walk:
        return _take_steps(stage, task._replace(columns=columns, goal=goal), progress)

    return in_groups(run, stage.group, task.columns, task.goal, progress)


def _take_steps(stage: Stage, task: Task, progress: Progress) -> _Walk:
    """The iteration itself, in units of the residual that it starts from."""
    system, columns, point = task.system, task.columns, progress.point
    goal = Goal(task.goal.rtol, task.goal.atol / point.unit, task.goal.b_norm / point.unit)
    x_unit = None if columns.x_unit is None else columns.x_unit * point.unit
    limit = task.max_steps if stage.limit is None else min(stage.limit, task.max_steps)

    class Loop(NamedTuple):
        state: Any
        walk: _Walk
        active: Flags
        count: Array

    def step(loop: Loop) -> Loop:
        state, active, count = stage.step(system.A, loop.state), loop.active, loop.count + 1
        # Only x is frozen. What else a finished column's state does concerns nobody.
        x = choose(active, state.x, loop.state.x)
        norms = Norms(norm(x[:, : system.unknowns]), state.residual_norm, state.direction_norm)
        tests = stopping.stopping_rules(system, goal, norms)
        tests = jax.tree.map(partial(jnp.where, active), tests, loop.walk.tests)
        steps, log = loop.walk.steps + active.astype(jnp.int32), loop.walk.log
        if task.observer is not None and x_unit is not None and columns.b_unit is not None:
            residual_norm = columns.b_unit * point.unit * state.residual_norm
            radius = x_unit * state.radius if hasattr(state, "radius") else None
            log = task.observer(
                log, Snapshot(steps, active, times(x_unit, x), residual_norm, radius)
            )
        stop = (tests.either & (count >= stage.least_steps)) | ~jnp.isfinite(sum(norms))
        stop |= getattr(state, "gives_up", False)
        active &= ~stop & (steps < task.max_steps) & (count < limit)
        return Loop(state._replace(x=x), _Walk(loop.walk.x, steps, tests, log), active, count)

    x = times(1 / point.unit, point.x)
    state = stage.start(system.A, x, point.residual, point.direction, x_unit)
    active, neither = pending(task, progress), jnp.zeros_like(progress.converged)
    walk = _Walk(point.x, progress.steps, Tests(neither, neither), progress.log)
    loop = Loop(state, walk, active, jnp.zeros((), jnp.int32))
    loop = lax.while_loop(lambda loop: any_in_batch(loop.active), step, loop)
    return loop.walk._replace(x=choose(active, times(point.unit, loop.state.x), point.x))


def _check(task: Task, before: Progress, walk: _Walk) -> Progress:
    """Hold a stage's claims against the true residual."""
    system, goal, start, x = task.system, task.goal, task.columns.start, walk.x
    if start is not None:
        # What is left of x0 below its rounding level is noise, and would only ever shrink.
        noise = stopping.CHECK * epsilon(x.dtype) * safe_norm(start)
        x = choose((safe_norm(x) <= noise) & (safe_norm(before.point.x) > noise), 0 * x, x)
    point = measure(system, x, task.columns.b - system.A.matvec(x))
    old, moved = before.point.norms, pending(task, before)
    no_worse = point.norms.residual <= old.residual + stopping.rounding_level(system, goal, old)
    broken = before.broken | (moved & ~(no_worse & jnp.isfinite(point.norms.x)))
    holds = stopping.promises(system, goal, point.norms)
    kept = (walk.tests.either & holds.fits) | (walk.tests.stationary & holds.stationary)
    # A finished column has not moved. Its norms stay, so that its status rests on what was checked.
    norms = jax.tree.map(partial(jnp.where, moved), point.norms, old)
    point = point._replace(x=choose(moved & ~broken, x, before.point.x), norms=norms)
    return Progress(point, walk.steps, before.converged | (kept & ~broken), broken, walk.log)

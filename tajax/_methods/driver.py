"""The loop that takes every method's steps, and the status that it ends in.

Each right-hand side stops on its own. The loop runs until the last one has, in the whole batch.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Flags, Scalars, times
from tajax._methods.system import Sides
from tajax._results.status import MAX_STEPS, NONFINITE, STALLED

State = TypeVar("State")


class Snapshot(NamedTuple):
    """A step as an observer sees it, in the user's units."""

    steps: Int[Array, " k"]
    active: Flags
    x: Block
    residual_norm: Scalars
    radius: Scalars | None


class Monitor(NamedTuple):
    """What the loop is told from outside. It is static."""

    max_steps: int
    observer: Callable[[PyTree, Snapshot], PyTree] | None = None


class Loop(NamedTuple, Generic[State]):
    """A method's own state, with the steps taken so far and the observer's log."""

    state: State
    steps: Int[Array, " k"]
    log: PyTree


# x, ‖r‖, and the paper's radius if the method has one.
View: TypeAlias = tuple[Block, Scalars, Scalars | None]


def repeat(
    step: Callable[[State, Flags], State], unfinished: Callable[[State], Flags], start: State
) -> State:
    """The loop. `step` must leave the answer alone in each column that is not `unfinished`."""
    with jax.named_scope("steps"):
        return lax.while_loop(
            lambda state: any_in_batch(unfinished(state)),
            lambda state: step(state, unfinished(state)),
            start,
        )


def take_steps(
    step: Callable[[State, Flags], State],
    unfinished: Callable[[Loop[State]], Flags],
    view: Callable[[State], View],
    start: Loop[State],
    sides: Sides,
    monitor: Monitor,
) -> Loop[State]:
    """`repeat`, with each column's steps counted and limited, and shown to any observer."""

    def is_active(loop: Loop[State]) -> Flags:
        return unfinished(loop) & (loop.steps < monitor.max_steps)

    def advance(loop: Loop[State], active: Flags) -> Loop[State]:
        state, log = step(loop.state, active), loop.log
        steps = loop.steps + active.astype(jnp.int32)
        if monitor.observer is not None:
            log = observe(monitor, sides, log, steps, active, view(state))
        return Loop(state, steps, log)

    return repeat(advance, is_active, start)


def observe(
    monitor: Monitor, sides: Sides, log: PyTree, steps: Array, active: Flags, view: View
) -> PyTree:
    """The log, once the observer has seen a step. Only a forward solve has units to show it in."""
    if monitor.observer is None or sides.x_unit is None or sides.b_unit is None:
        return log
    x, residual_norm, radius = view
    radius = None if radius is None else sides.x_unit * radius
    x, residual_norm = times(sides.x_unit, x), sides.b_unit * residual_norm
    return monitor.observer(log, Snapshot(steps, active, x, residual_norm, radius))


def status_code(
    success: Array | int, converged: Flags, usable: Flags, steps: Array, monitor: Monitor
) -> Int[Array, " k"]:
    """The status of a loop that has ended with these flags."""
    failure = jnp.where(steps >= monitor.max_steps, MAX_STEPS, STALLED).astype(jnp.int32)
    return jnp.where(usable, jnp.where(converged, success, failure), NONFINITE)

"""Steps that keep their residual by a recurrence, and the rounds that hold them to the truth.

A round runs one stage from the true residual until the stopping rules hold, and then checks the
promise on the new true residual. If the stage ran out of steps, the next one takes over. If only
the check failed, because the recurrences had drifted, the same stage runs again.

A stage knows no ridge. That comes as rows below a tall A, [A; √λ I], and as slack columns beside
a wide one, [A, √λ I], whose shortest solution starts with the same x.
"""

import abc
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch, in_groups
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    choose,
    epsilon,
    norm,
    ratio,
    safe_norm,
    times,
    unit_of,
)
from tajax._methods import stopping
from tajax._methods.driver import Loop, View, Watch, status_code, take_steps
from tajax._methods.stopping import Norms
from tajax._methods.system import Outcome, Sides, System
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Damped, adjoint

# Each repeat gains the digits of a whole solve, so these recover even from an absurd x0.
_MOST_REPEATS = 6


class Stage(eqx.Module):
    """One kind of step.

    Its state is a named tuple with the fields `x`, `residual_norm` and `direction_norm`. It may
    have `radius`, for observers, and `inverse_norm`, a lower bound on ‖A⁺‖.
    """

    limit: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The steps after which the next stage takes over."""
    strictness: int = eqx.field(static=True, default=1, kw_only=True)
    """How many times tighter than usual its stopping rules are."""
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


def with_ridge(system: System, sides: Sides) -> LinearMap:
    """The matrix that stages work on."""
    if sides.ridge is None:
        return system.A
    damped = Damped(system.T, jnp.sqrt(sides.ridge))
    return adjoint(damped) if system.wide else damped


class _Walk(NamedTuple):
    """Where steps have led, and the norms there."""

    x: Block
    norms: Norms
    inverse_norm: Scalars


class _Progress(NamedTuple):
    """How far each column has come, with the true residual and direction there."""

    loop: Loop[_Walk]
    residual: Block
    direction: Block
    unit: Scalars | None
    """What the two vectors above have been divided by, if anything."""
    converged: Flags
    broken: Flags
    """Whether x is the last good iterate, and the fields that describe it no longer hold."""


def run_stages(stages: Sequence[Stage], system: System, sides: Sides, watch: Watch) -> Outcome:
    """Solve with the matrix `with_ridge`, to which b, the start and the returned x belong."""

    def unfinished(state: tuple[_Progress, Array, Array]) -> Array:
        return any_in_batch(_pending(state[0], watch) & (state[1] < len(stages)))

    def one_round(state: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        before, index, repeats = state
        branches = [partial(_run_stage, stage, system, sides, watch) for stage in stages]
        after, claimed = _check(system, sides, watch, before, lax.switch(index, branches, before))
        drifted = _pending(after, watch) & claimed & (repeats < _MOST_REPEATS)
        repeat = any_in_batch(drifted).astype(jnp.int32)
        return after, index + 1 - repeat, repeats + repeat

    progress, zero = _begin(system, sides), jnp.zeros((), jnp.int32)
    if stages:
        progress = lax.while_loop(unfinished, one_round, (progress, zero, zero))[0]
    walk, steps, log = progress.loop
    success = stopping.converged_code(system, sides, walk.norms)
    usable = ~progress.broken | (steps > 0)
    inverse_norm = walk.inverse_norm
    if sides.start is None:
        inverse_norm = jnp.maximum(inverse_norm, ratio(walk.norms.x, 2 * walk.norms.b))
    return Outcome(
        x=walk.x,
        code=status_code(success, progress.converged, usable, steps, watch),
        steps=steps,
        rank=jnp.full_like(steps, -1 if system.short else 0),
        condition=jnp.maximum(stopping.damped_norm(system, sides) * inverse_norm, 1),
        partner=progress.residual
        if progress.unit is None
        else times(progress.unit, progress.residual),
        has_partner=progress.converged,
        leftover=walk.x[:, :0],
        log=log,
    )


def _begin(system: System, sides: Sides) -> _Progress:
    """The state before any step. A column may be finished already, or not finite."""
    A, b, x = with_ridge(system, sides), sides.b, sides.start
    if x is None:
        x, b_norm = jnp.zeros((len(b), A.shape[1]), b.dtype), norm(b)
        residual, direction, unit = b, A.rmatvec(b), None
        norms = Norms(b_norm, jnp.zeros_like(b_norm), b_norm, norm(direction))
    else:
        residual, direction, unit, norms = _measure(system, sides, x, safe_norm(b))
    broken = ~jnp.isfinite(sum(norms) + stopping.damped_norm(system, sides))
    converged = stopping.stopping_rules(system, sides, norms).either & ~broken
    walk = _Walk(x, norms, jnp.zeros_like(norms.b))
    loop = Loop(walk, jnp.zeros(len(b), jnp.int32), sides.log)
    return _Progress(loop, residual, direction, unit, converged, broken)


def _pending(progress: _Progress, watch: Watch) -> Flags:
    """The columns that still need steps and may still take them."""
    return ~progress.converged & ~progress.broken & (progress.loop.steps < watch.max_steps)


def _unknowns(system: System, x: Block) -> Block:
    """The entries that count toward ‖x‖. Slack can be vast, and would loosen every test."""
    return x[:, : system.A.shape[1]]


def _measure(
    system: System, sides: Sides, x: Block, b_norm: Scalars
) -> tuple[Block, Block, Scalars | None, Norms]:
    """The true residual and direction at x, their unit, and the norms."""
    A, unknowns = with_ridge(system, sides), _unknowns(system, x)
    residual = sides.b - A.matvec(x)
    if sides.start is None:
        direction = A.rmatvec(residual)
        norms = Norms(b_norm, norm(unknowns), norm(residual), norm(direction))
        return residual, direction, None, norms
    # Next to a start, b and the answer can be so small that their squares underflow.
    unit = unit_of(residual)
    residual = times(1 / unit, residual)
    direction = A.rmatvec(residual)
    norms = Norms(b_norm, safe_norm(unknowns), unit * norm(residual), unit * norm(direction))
    return residual, direction, unit, norms


def _run_stage(
    stage: Stage, system: System, sides: Sides, watch: Watch, progress: _Progress
) -> Loop[_Walk]:
    return in_groups(partial(_walk, stage, system, watch), stage.group, sides, progress)


def _walk(
    stage: Stage, system: System, watch: Watch, sides: Sides, progress: _Progress
) -> Loop[_Walk]:
    """One stage's steps. It works in the unit of the residual that it starts from."""
    A, (walk, steps, log) = with_ridge(system, sides), progress.loop
    unit = jnp.ones_like(walk.norms.b) if progress.unit is None else progress.unit
    x_unit = None if sides.x_unit is None else sides.x_unit * unit
    pending, b_norm = _pending(progress, watch), walk.norms.b

    def unfinished(loop: Loop[tuple[Any, _Walk]]) -> Flags:
        norms = loop.state[1].norms
        stops = stopping.stopping_rules(system, sides, norms, stage.strictness).either
        in_turn = stage.limit is None or loop.steps - steps < stage.limit
        return pending & ~stops & jnp.isfinite(sum(norms)) & in_turn

    def step(both: tuple[Any, _Walk], active: Flags) -> tuple[Any, _Walk]:
        state, old = both
        state = stage.step(A, state._replace(x=old.x))
        # Only the walk is frozen. What else a finished column's state does concerns nobody.
        x = choose(active, state.x, old.x)
        lengths = norm(_unknowns(system, x)), state.residual_norm, state.direction_norm
        norms = Norms(b_norm, *(unit * length for length in lengths))
        inverse_norm = jnp.maximum(old.inverse_norm, getattr(state, "inverse_norm", 0))
        scalars = jax.tree.map(partial(jnp.where, active), (norms, inverse_norm), old[1:])
        return state._replace(x=None), _Walk(x, *scalars)

    def view(both: tuple[Any, _Walk]) -> View:
        radius = unit * both[0].radius if hasattr(both[0], "radius") else None
        return times(unit, both[1].x), both[1].norms.residual, radius

    x = times(1 / unit, walk.x)
    state = stage.start(A, x, progress.residual, progress.direction, x_unit)
    start = Loop((state._replace(x=None), walk._replace(x=x)), steps, log)
    (_, walk), steps, log = take_steps(step, unfinished, view, start, sides, watch)
    return Loop(walk._replace(x=times(unit, walk.x)), steps, log)


def _check(
    system: System, sides: Sides, watch: Watch, before: _Progress, loop: Loop[_Walk]
) -> tuple[_Progress, Flags]:
    """Hold a stage's claims against the true residual. Also say which columns made one."""
    walk, old, x = loop.state, before.loop.state, loop.state.x
    if sides.start is not None:
        # What is left of x0 below its rounding level is noise, and would only ever shrink.
        noise = stopping.CHECK * epsilon(x.dtype) * safe_norm(sides.start)
        x = choose((safe_norm(x) <= noise) & (safe_norm(old.x) > noise), 0 * x, x)
    residual, direction, unit, norms = _measure(system, sides, x, old.norms.b)
    moved = _pending(before, watch)
    allowed = old.norms.residual + stopping.rounding_level(system, sides, old.norms)
    good = moved & (norms.residual <= allowed) & jnp.isfinite(norms.x)
    claims = stopping.stopping_rules(system, sides, walk.norms)
    holds = stopping.promises(system, sides, norms)
    kept = (claims.either & holds.fits) | (claims.stationary & holds.stationary)
    # A finished column keeps its norms, so that its status rests on what was checked.
    norms = jax.tree.map(partial(jnp.where, moved), norms, old.norms)
    progress = _Progress(
        loop=loop._replace(state=_Walk(choose(good, x, old.x), norms, walk.inverse_norm)),
        residual=residual,
        direction=direction,
        unit=unit,
        converged=before.converged | (good & kept),
        broken=before.broken | (moved & ~good),
    )
    return progress, claims.either

"""Steps that keep their residual by a recurrence, and the rounds that hold them to the truth.

A round runs one stage from the true residual until the stopping rules hold, and then checks the
promise on the new true residual. If the stage ran out of steps, the next one takes over. If only
the check failed, because the recurrences had drifted, the same stage runs again.

A stage knows no ridge. That comes as rows below a tall A, [A; √λ I], and as slack columns beside
a wide one, [A, √λ I], whose shortest solution starts with the same x.
"""

import abc
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch, in_groups
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    choose,
    entrywise,
    epsilon,
    largest,
    norm,
    ratio,
    safe_norm,
    times,
    unit_of,
)
from tajax._methods import stopping
from tajax._methods.driver import Loop, Monitor, View, status_code, take_steps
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
    grace: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The steps after which it needs half its digits to go on, and ever more up to the limit."""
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


class _Iterate(NamedTuple):
    """Where steps have led, and the norms there."""

    x: Block
    norms: Norms
    inverse_norm: Scalars


class _Progress(NamedTuple):
    """How far each column has come, with the true residual and direction there."""

    loop: Loop[_Iterate]
    residual: Block
    direction: Block
    unit: Scalars | None
    """What the two vectors above have been divided by, if anything."""
    converged: Flags
    broken: Flags
    """Whether x is the last good iterate, and the fields that describe it no longer hold."""


def run_stages(stages: Sequence[Stage], system: System, sides: Sides, monitor: Monitor) -> Outcome:
    """Solve with the matrix `with_ridge`, to which b, the start and the returned x belong."""

    lengths = system.known_lengths()

    def run_stage(stage: Stage, progress: _Progress) -> Loop[_Iterate]:
        take = partial(_take_stage, stage, system, lengths, monitor)
        return in_groups(take, stage.group, sides, progress)

    def unfinished(state: tuple[_Progress, Array, Array]) -> Array:
        return any_in_batch(_pending(state[0], monitor) & (state[1] < len(stages)))

    def one_round(state: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        before, index, repeats = state
        branches = [partial(run_stage, stage) for stage in stages]
        after, claimed = _check(system, sides, monitor, before, lax.switch(index, branches, before))
        drifted = _pending(after, monitor) & claimed & (repeats < _MOST_REPEATS)
        repeat = any_in_batch(drifted).astype(jnp.int32)
        return after, index + 1 - repeat, repeats + repeat

    progress, zero = _begin(system, sides), jnp.zeros((), jnp.int32)
    if stages:
        progress = lax.while_loop(unfinished, one_round, (progress, zero, zero))[0]
    iterate, steps, log = progress.loop
    x = _unknowns(system, iterate.x)
    terms = None if lengths is None else stopping.terms_of(x, lengths[None])
    holds = stopping.promises(system, sides, iterate.norms)
    success = stopping.converged_code(sides, iterate.norms, holds, terms)
    usable = ~progress.broken | (steps > 0)
    inverse_norm = iterate.inverse_norm
    if sides.start is None:
        inverse_norm = jnp.maximum(inverse_norm, ratio(iterate.norms.x, 2 * iterate.norms.b))
    return Outcome(
        x=iterate.x,
        code=status_code(success, progress.converged, usable, steps, monitor),
        steps=steps,
        rank=jnp.full_like(steps, -1 if system.short else 0),
        condition=jnp.maximum(stopping.damped_norm(system, sides) * inverse_norm, 1),
        dual=progress.residual
        if progress.unit is None
        else times(progress.unit, progress.residual),
        has_dual=progress.converged,
        null_part=iterate.x[:, :0],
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
    if system.preconditioner is not None:  # only its stage knows the norms that count
        converged &= norms.direction == 0
    iterate = _Iterate(x, norms, jnp.zeros_like(norms.b))
    loop = Loop(iterate, jnp.zeros(len(b), jnp.int32), sides.log)
    return _Progress(loop, residual, direction, unit, converged, broken)


def _pending(progress: _Progress, monitor: Monitor) -> Flags:
    """The columns that still need steps and may still take them."""
    return ~progress.converged & ~progress.broken & (progress.loop.steps < monitor.max_steps)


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


def _take_stage(
    stage: Stage,
    system: System,
    lengths: Array | None,
    monitor: Monitor,
    sides: Sides,
    progress: _Progress,
) -> Loop[_Iterate]:
    """One stage's steps. It works in the unit of the residual that it starts from."""
    A, (iterate, steps, log) = with_ridge(system, sides), progress.loop
    unit = jnp.ones_like(iterate.norms.b) if progress.unit is None else progress.unit
    x_unit = None if sides.x_unit is None else sides.x_unit * unit
    pending, b_norm = _pending(progress, monitor), iterate.norms.b
    shares = None if lengths is None else ratio(lengths, largest(lengths))

    def unfinished(loop: Loop[tuple[Any, _Iterate]]) -> Flags:
        norms = loop.state[1].norms
        stops = stopping.stopping_rules(system, sides, norms, stage.strictness).either
        limit: Any = stage.limit
        if stage.grace is not None and stage.grace < limit:
            share = stopping.progress(system, sides, norms) ** math.log2(limit / stage.grace)
            limit = jnp.maximum(stage.grace, limit * share)
        in_turn = limit is None or (loop.steps - steps).astype(b_norm.dtype) < limit
        return pending & ~stops & jnp.isfinite(sum(norms)) & in_turn

    def measured(state: Any, old: _Iterate, active: Flags) -> tuple[Any, _Iterate]:
        # Only the iterate is frozen. What else a finished column's state does concerns nobody.
        x = choose(active, state.x, old.x)
        # Among columns in different units, ‖A‖ ‖x‖ overstates the rounding in Ax. So a short column
        # counts for less, and with units that need a preconditioner, none counts.
        length = norm(entrywise(shares, _unknowns(system, x)))
        length = length if system.preconditioner is None else 0 * length
        norms = Norms(
            b_norm, unit * length, unit * state.residual_norm, unit * state.direction_norm
        )
        inverse_norm = jnp.maximum(old.inverse_norm, getattr(state, "inverse_norm", 0))
        return state._replace(x=None), _Iterate(x, *choose(active, (norms, inverse_norm), old[1:]))

    def step(both: tuple[Any, _Iterate], active: Flags) -> tuple[Any, _Iterate]:
        return measured(stage.step(A, both[0]._replace(x=both[1].x)), both[1], active)

    def view(both: tuple[Any, _Iterate]) -> View:
        radius = unit * both[0].radius if hasattr(both[0], "radius") else None
        return times(unit, both[1].x), both[1].norms.residual, radius

    x = times(1 / unit, iterate.x)
    state = stage.start(A, x, progress.residual, progress.direction, x_unit)
    start = Loop(measured(state, iterate._replace(x=x), pending), steps, log)
    (_, iterate), steps, log = take_steps(step, unfinished, view, start, sides, monitor)
    return Loop(iterate._replace(x=times(unit, iterate.x)), steps, log)


def _check(
    system: System, sides: Sides, monitor: Monitor, before: _Progress, loop: Loop[_Iterate]
) -> tuple[_Progress, Flags]:
    """Hold a stage's claims against the true residual. Also say which columns made one."""
    iterate, old, x = loop.state, before.loop.state, loop.state.x
    if sides.start is not None:
        # What is left of x0 below its rounding level is noise, and would only ever shrink.
        noise = stopping.CHECK * epsilon(x.dtype) * safe_norm(sides.start)
        x = choose((safe_norm(x) <= noise) & (safe_norm(old.x) > noise), 0 * x, x)
    residual, direction, unit, norms = _measure(system, sides, x, old.norms.b)
    moved = _pending(before, monitor)
    allowed = old.norms.residual + stopping.rounding_level(system, sides, old.norms)
    # Preconditioned steps lower another norm of the residual, and may raise this one.
    falls = (norms.residual <= allowed) | (system.preconditioner is not None)
    good = moved & falls & jnp.isfinite(norms.x + norms.residual)
    claims = stopping.stopping_rules(system, sides, iterate.norms)
    holds = stopping.promises(system, sides, norms)
    kept = (claims.either & holds.fits) | (claims.stationary & holds.stationary)
    # A finished column keeps its norms, so that its status rests on what was checked.
    norms = choose(moved, norms, old.norms)
    progress = _Progress(
        loop=loop._replace(state=_Iterate(choose(good, x, old.x), norms, iterate.inverse_norm)),
        residual=residual,
        direction=direction,
        unit=unit,
        converged=before.converged | (good & kept),
        broken=before.broken | (moved & ~good),
    )
    return progress, claims.either

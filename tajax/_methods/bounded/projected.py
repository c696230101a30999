"""Conjugate steps along the projected gradient, which need only products with A and Aᵀ.

While no entry meets or leaves a bound, these are the steps of CGLS on the free columns, with the
columns' lengths as a preconditioner. A step that would cross bounds is bent along them, or else
stops at the first. The next direction is Polak and Ribière's, which survives such changes
and so need not start afresh after each.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Flags, Scalars, choose, epsilon, inner, norm, ratio, times
from tajax._factors.factor import CUTOFF
from tajax._methods import stopping
from tajax._methods.bounded.optimality import (
    BoxedSides,
    direction_at,
    fit_level,
    measure,
    norms_at,
)
from tajax._methods.driver import Loop, Monitor, take_steps
from tajax._methods.stopping import Norms
from tajax._methods.system import System

# Lengths within this factor of the longest count as equal. They may be only estimates, and
# scaling by their errors would spoil an A that is well scaled.
_ALIKE = 4

# A bent step is tried at this many lengths, each this part of the last.
_TRIALS = 4
_SHORTER = 0.25

# A conjugate direction must go downhill at least this part as steeply as the gradient.
_STEEP = 0.1


class _State(NamedTuple):
    x: Block
    residual: Block
    direction: Block
    search: Block
    norms: Norms
    slope: Scalars
    """The squared length of the projected gradient, for columns of length 1."""


class _Move(NamedTuple):
    x: Block
    image: Block
    """A times the change in x."""
    gain: Scalars
    """Half the fall in the objective."""


def descend(
    system: System, boxed: BoxedSides, x: Block, monitor: Monitor
) -> tuple[Block, Int[Array, " k"], Flags]:
    """Where the steps lead from x, how many they are, and whether that is a minimiser."""
    sides, longest = boxed.sides, jnp.max(boxed.lengths, axis=1, keepdims=True)
    scales = ratio(1, jnp.minimum(_ALIKE * boxed.lengths, longest) ** 2)
    unit_norm = jnp.maximum(ratio(system.norm, longest[:, 0]), 1)

    def stops(state: _State) -> Flags:
        """The usual rules, which must hold for unit columns too, lest a short one be neglected."""
        norms, usual = state.norms, stopping.stopping_rules(system, sides, state.norms)
        allowed = sides.atol + sides.rtol * norms.b + fit_level(boxed, state.x)
        flat = unit_norm * norms.residual * (sides.rtol + CUTOFF * epsilon(x.dtype))
        fits = usual.fits & (norms.residual <= allowed)
        return fits | (usual.stationary & (jnp.sqrt(state.slope) <= flat))

    residual, direction, norms = measure(system, boxed, x)
    search = jnp.where(boxed.box.blocks(x, direction), 0, scales * direction)
    start = _State(x, residual, direction, search, norms, inner(search, direction))
    state, steps, _ = take_steps(
        partial(_step, system, boxed, scales),
        lambda loop: ~stops(loop.state) & jnp.isfinite(sum(loop.state.norms)),
        lambda state: (state.x, state.norms.residual, None),
        Loop(start, jnp.zeros(len(x), jnp.int32), None),
        sides,
        monitor,
    )
    # Where the recurrences have drifted from the true residual, the active set goes on from here.
    holds = stopping.promises(system, sides, measure(system, boxed, state.x)[2])
    return state.x, steps, stops(state) & holds.either


def _step(system: System, boxed: BoxedSides, scales: Block, state: _State, active: Flags) -> _State:
    move = _best_move(system, boxed, state, active)
    x, residual = choose(active, move.x, state.x), state.residual - choose(active, move.image, 0)
    direction = direction_at(system, boxed.sides, x, residual)
    steepest = jnp.where(boxed.box.blocks(x, direction), 0, scales * direction)
    slope = inner(steepest, direction)
    carried = jnp.maximum(ratio(inner(steepest, direction - state.direction), state.slope), 0)
    search = steepest + times(carried, jnp.where(boxed.box.frees(x), state.search, 0))
    search = choose(inner(search, direction) > _STEEP * slope, search, steepest)
    norms = norms_at(boxed, x, residual, direction)
    return _State(x, residual, direction, search, *choose(active, (norms, slope), state[4:]))


def _best_move(system: System, boxed: BoxedSides, state: _State, active: Flags) -> _Move:
    """The straight step as far as the first bound, or a longer, bent one that gains more."""
    box, ridge = boxed.box, boxed.sides.ridge

    def curvature(change: Block, image: Block) -> Scalars:
        return inner(image, image) + (0 if ridge is None else ridge * inner(change, change))

    # Of length 1, so that the square of its image does not underflow.
    search = times(ratio(1, norm(state.search)), state.search)
    image, fall = system.A.matvec(search), inner(search, state.direction)
    bend = curvature(search, image)
    best = ratio(fall, bend)
    straight = jnp.minimum(best, jnp.min(box.reach(state.x, search), axis=1))
    gain = straight * (fall - straight * bend / 2)
    move = _Move(box.advance(state.x, search, straight), times(straight, image), gain)

    def attempt(carried: tuple[_Move, Scalars, Flags]) -> tuple[_Move, Scalars, Flags]:
        move, length, trying = carried
        x = box.clip(state.x + times(length, search))
        change = jnp.where(box.frees(x), times(length, search), x - state.x)
        image = system.A.matvec(change)
        gain = inner(change, state.direction) - curvature(change, image) / 2
        better, length = trying & (gain > move.gain), _SHORTER * length
        more = (length > straight) & (length > _SHORTER ** (_TRIALS - 0.5) * best)
        return choose(better, _Move(x, image, gain), move), length, trying & ~better & more

    start = move, best, active & (straight < best)
    return lax.while_loop(lambda carried: any_in_batch(carried[2]), attempt, start)[0]

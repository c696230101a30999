"""Block principal pivoting (Júdice and Pires): solve on the free columns, then exchange at once
every entry that left its bounds and every held one that c pulls inside.

Each solve is a correction from the true residual, by a Cholesky factor. That is quick, but good
only while the free columns are well conditioned, and the exchanges may cycle. Such a right-hand
side is left unfinished.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.products import contract
from tajax._blocks.queueing import update_rows
from tajax._blocks.vectors import Block, Flags, Scalars, choose, epsilon, inner, norm, ratio
from tajax._factors.factor import Square
from tajax._methods.bounded.free_gram import FreeGram, free_norm
from tajax._methods.bounded.optimality import (
    NOISE,
    BoxedSides,
    ColumnSizes,
    Mask,
    Point,
    direction_noise,
    fit_level,
    measure,
    nearest_bound,
    view_of,
)
from tajax._methods.driver import Loop, Watch, take_steps
from tajax._methods.system import System

# Exchanges that do not cycle nearly always end within ten.
_MOST_EXCHANGES = 16

# The part of ‖r‖² by which the prediction of the next one may be wrong.
_MISPREDICTED = 0.02


class _State(NamedTuple):
    x: Block
    free: Mask
    snapped: Mask
    """Entries that were once put on a bound for being within rounding of it."""
    tried: Mask
    """Entries that were once freed because the sign of their c was lost in rounding."""
    inverse_norm: Scalars
    trusted: Flags
    finished: Flags


def exchange(
    system: System,
    G: Square,
    columns: ColumnSizes,
    boxed: BoxedSides,
    x: Block,
    steps: Int[Array, " k"],
    group: int,
    watch: Watch,
) -> Point:
    """Go on from x. At most `group` right-hand sides have a factor at a time."""

    def step(state: _State, active: Flags) -> _State:
        return update_rows(partial(_exchange, system, G, columns), group, active, boxed, state)

    def unfinished(loop: Loop[_State]) -> Flags:
        return loop.state.trusted & ~loop.state.finished & (loop.steps - steps < _MOST_EXCHANGES)

    free, no = boxed.box.frees(x), jnp.zeros(len(x), bool)
    start = _State(x, free, free & False, free & False, jnp.ones_like(boxed.sides.rtol), ~no, no)
    state, steps, _ = take_steps(
        step,
        unfinished,
        lambda state: view_of(system, boxed, state.x),
        Loop(start, steps, None),
        boxed.sides,
        watch,
    )
    rank = jnp.sum(state.free, axis=1, dtype=jnp.int32)
    condition = free_norm(G, boxed.lengths, state.free) * state.inverse_norm
    return Point(state.x, steps, state.finished, state.finished, rank, condition)


def _exchange(
    system: System, G: Square, columns: ColumnSizes, boxed: BoxedSides, state: _State, _: Flags
) -> _State:
    box, lengths, free = boxed.box, boxed.lengths, state.free
    _, direction, norms = measure(system, boxed, state.x)
    factor = FreeGram.of(G, lengths, free)
    change, inverse_norm, trusted = factor.solve_and_judge(system, boxed.sides.ridge, direction)
    x, moved = state.x + change, norm(lengths * change)
    square = norms.residual**2 - inner(direction, change)
    direction = direction - contract(change, G)  # right for the held entries, whatever the ridge
    noise = direction_noise(columns, boxed, x, norms.residual)
    noise = noise + NOISE * epsilon(x.dtype) * moved[:, None] * columns.lengths[None]

    # In an exact fit, entries that belong on a bound come out a rounding error to either side.
    bound = nearest_bound(box, x)
    near = jnp.abs(x - bound) * lengths <= inverse_norm[:, None] * ratio(noise, lengths)
    snapped = free & near & ~state.snapped
    leaving = free & (~box.frees(x) | snapped)
    movable = ~free & (box.lower < box.upper)
    entering = movable & ~box.blocks(x, direction) & (jnp.abs(direction) > noise)
    calm = ~jnp.any(leaving | entering, axis=1)

    # A column that nearly depends on the free ones can lower the residual though its c is mere
    # rounding. Freeing it shows whether it does: the factor is then no longer trusted.
    doubtful = movable & (jnp.abs(direction) <= noise) & ~state.tried
    level, error = fit_level(boxed, norms.b, x) ** 2, _MISPREDICTED * norms.residual**2
    tried = doubtful & (calm & (square - error > level))[:, None]
    certain = ~doubtful.any(axis=1) | (square + error <= 2 * level)

    # The Gram matrix squares κ, but only on the change. Once that is small, x is as good as a QR's.
    accurate = inverse_norm * moved <= norm(lengths * x)
    return _State(
        x=choose(trusted, jnp.where(leaving, bound, x), state.x),
        free=(free & ~leaving) | entering | tried,
        snapped=state.snapped | snapped,
        tried=state.tried | tried,
        inverse_norm=inverse_norm,
        trusted=trusted,
        finished=trusted & calm & certain & accurate,
    )

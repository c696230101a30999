"""From any minimiser to one whose free entries have the least norm for their columns.

A trial solves the plain problem on some of the free columns. If its answer is within the bounds
and still a minimiser, that is the end. Entries that it takes past a bound are held there in the
next trial. Holding all at once is quick but may spoil the fit, and then fewer are held. To hold
only the first that is met is always safe.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.queueing import update_rows, where_rows
from tajax._blocks.vectors import Block, Flags, choose, epsilon, times, unit_of
from tajax._methods.bounded.budget import Budget
from tajax._methods.bounded.free_columns import least_norm
from tajax._methods.bounded.optimality import (
    BoxedSides,
    Mask,
    Point,
    fit_level,
    keeps_promise,
    measure,
)
from tajax._methods.driver import Watch
from tajax._methods.system import Sides, System
from tajax._results.status import MAX_STEPS

# After each spoilt fit, entries are held if they are met within this part of the rest of the way.
_BOLDNESS = (1, 0.25, 0.05, 0)

# The plain solves have this part of the user's tolerance, which their x must meet as a whole.
_TIGHTER = 1 / 16

# A trial's residual may exceed the minimiser's by this many times its rounding.
_SLACK = 4


class _Trials(NamedTuple):
    point: Point
    """Its x is always a minimiser."""
    base: Block
    """The next trial's held entries, and for the others the place that they set out from."""
    free: Mask
    spoilt: Int[Array, " k"]
    """How many trials spoilt the fit; −1 before the one that ignores the bounds."""
    going: Flags


def shorten(
    system: System, budget: Budget, boxed: BoxedSides, point: Point, unbounded: Flags, watch: Watch
) -> Point:
    """Shorten the finished x that need it. Where `unbounded`, first try with no entry held."""
    shorten_group = partial(_shorten, system, budget, watch)
    chosen = point.finished & (~point.shortest | unbounded)
    return update_rows(shorten_group, budget.plain_group, chosen, (boxed, unbounded), point)


def _shorten(
    system: System,
    budget: Budget,
    watch: Watch,
    inputs: tuple[BoxedSides, Flags],
    point: Point,
    wanted: Flags,
) -> Point:
    boxed, unbounded = inputs
    box, sides, before = boxed.box, boxed.sides, measure(system, boxed, point.x).norms
    was_sound = keeps_promise(system, boxed, before)
    tolerance = sides.atol + sides.rtol * before.b
    highest = before.residual + tolerance + _SLACK * fit_level(boxed, before.b, point.x)

    def attempt(trials: _Trials) -> _Trials:
        point, base, free, spoilt, going = trials
        held = jnp.where(free, 0, base)
        rest = choose(going, sides.b - system.A.matvec(held), 0)
        unit = unit_of(rest)
        plain = Sides(
            times(1 / unit, rest), sides.ridge, _TIGHTER * sides.rtol, _TIGHTER * sides.atol / unit
        )
        outcome = least_norm(system, budget, free & going[:, None], plain, Watch(watch.max_steps))
        x = jnp.where(free, times(unit, outcome.x), held)
        norms = measure(system, boxed, x).norms
        steps = jnp.minimum(point.steps + jnp.maximum(outcome.steps, 1), watch.max_steps)
        as_good = (norms.residual <= highest) | ~was_sound
        inside = jnp.all(box.frees(x) | ~free, axis=1)
        accepted = as_good & inside & keeps_promise(system, boxed, norms)
        # The same minimiser again would only have its held entries a rounding error inside.
        accepted &= (spoilt >= 0) | (norms.x < (1 - epsilon(x.dtype) ** 0.5) * before.x)

        reach = jnp.where(free, box.reach(base, x - base), jnp.inf)
        first = jnp.minimum(jnp.min(reach, axis=1), 1)
        boldness = jnp.asarray(_BOLDNESS, x.dtype)[jnp.maximum(spoilt, 0)]
        onward = box.advance(
            base, x - base, jnp.where(boldness == 1, 1, first + boldness * (1 - first))
        )
        onward = jnp.where(box.frees(x) | (boldness < 1)[:, None], onward, box.clip(x))
        goes_on = as_good & ~inside & (spoilt >= 0)
        safe = choose(goes_on & (boldness == 0), onward, point.x)
        # With nothing held too boldly, a trial fails only if the plain solve sees another rank.
        timid = (spoilt == len(_BOLDNESS) - 1) | jnp.all(free == box.frees(point.x), axis=1)
        gives_up = ~goes_on & jnp.where(spoilt < 0, point.shortest, timid)

        ended = accepted | gives_up
        ran_out = ~ended & (steps >= watch.max_steps)
        ran_out |= ~accepted & (outcome.code == MAX_STEPS) & (spoilt >= 0)
        point = point._replace(x=safe, steps=steps, finished=~ran_out)
        found = Point(x, steps, accepted, accepted, outcome.rank, outcome.condition)
        base = choose(goes_on, onward, safe)
        after = _Trials(
            point=where_rows(accepted, found, point),
            base=base,
            free=box.frees(base),
            spoilt=spoilt + (~goes_on).astype(jnp.int32),
            going=~ended & ~ran_out,
        )
        return where_rows(going, after, trials)

    free = choose(unbounded, box.lower < box.upper, box.frees(point.x))
    start = _Trials(point, point.x, free, -unbounded.astype(jnp.int32), wanted)
    return lax.while_loop(lambda trials: any_in_batch(trials.going), attempt, start).point

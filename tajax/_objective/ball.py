"""The minimiser and its derivative, in which μ is an unknown and ‖x‖ = radius its equation."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from tajax._blocks.control import each_row
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    entrywise,
    epsilon,
    inner,
    norm,
    ratio,
    times,
)
from tajax._methods.pseudoinverse import Outcome
from tajax._objective.derivative import least_squares, only_by_rule
from tajax._objective.multiplier import Found, clip, downhill, find_multiplier, penalised
from tajax._objective.problem import Problem, Settings
from tajax._results.status import LEAST_SQUARES, ON_BOUNDARY


def least_squares_in_ball(problem: Problem, radius: Scalars, settings: Settings) -> Outcome:
    """Solve the problem with a bound on each column's norm, differentiably."""
    hints = problem.hints
    ridge = jnp.zeros_like(hints.norm) if problem.ridge is None else problem.ridge

    def one_column(own: tuple, radius: Scalar) -> Outcome:
        b, x0, rtol, atol, x_unit, b_unit = jax.tree.map(lambda part: part[None], own)
        mine = hints._replace(
            rounding=None, start=None, rtol=rtol, atol=atol, x_unit=x_unit, b_unit=b_unit
        )
        column = replace(problem, b=b, x0=x0, ridge=ridge, hints=mine)
        return jax.tree.map(lambda part: part[0], _in_any_ball(column, radius, settings))

    own = (problem.b, problem.x0, hints.rtol, hints.atol, hints.x_unit, hints.b_unit)
    return each_row(one_column, own, radius)


def _in_any_ball(problem: Problem, radius: Scalar, settings: Settings) -> Outcome:
    """μ grows without bound as the radius nears 0. There, two terms of a series give x exactly."""
    pull = downhill(problem, jnp.zeros((1, problem.A.shape[1]), problem.b.dtype))
    strength = norm(lax.stop_gradient(pull))[0]
    curvature = lax.stop_gradient(problem.system().norm) ** 2
    tiny = (radius == 0) | (radius * curvature < epsilon(radius.dtype) * strength)
    tiny &= jnp.isfinite(strength + curvature)

    moves = tiny & (strength > 0)
    safe_pull = jnp.where(moves, pull, 1)
    short_radius = jnp.where(moves, radius, 0)
    first = times(short_radius / norm(safe_pull), safe_pull)
    bent = jnp.where(moves, downhill(problem, first), 1)
    series = times(short_radius / norm(bent), bent)

    x0 = None if problem.x0 is None else jnp.where(tiny, 0, problem.x0)
    general = replace(problem, b=jnp.where(tiny, 0, problem.b), x0=x0)
    outcome, _ = _in_ball(general, jnp.where(tiny, jnp.inf, radius), settings=settings)
    at_origin = jnp.where(
        jnp.any(entrywise(problem.weights, problem.b) != 0), LEAST_SQUARES, outcome.code
    )
    code = jnp.where(tiny, jnp.where(moves, ON_BOUNDARY, at_origin), outcome.code)
    return Outcome(jnp.where(tiny, series, outcome.x), code, outcome.steps)


@eqx.filter_custom_jvp
def _in_ball(problem: Problem, radius: Scalar, *, settings: Settings) -> tuple[Outcome, Found]:
    outcome, found = find_multiplier(*lax.stop_gradient((problem, radius)), settings)
    return only_by_rule(outcome, (problem, radius)), found


@_in_ball.def_jvp
def _in_ball_jvp(primals: tuple, tangents: tuple, *, settings: Settings) -> tuple[tuple, tuple]:
    problem, radius = primals
    outcome, found = _in_ball(problem, radius, settings=settings)
    binds = found.multiplier > 0
    quiet = settings._replace(plan=settings.derivative_plan)

    def solution(problem: Problem, radius: Scalar, multiplier: Scalar) -> Block:
        problem = penalised(problem, multiplier)
        if problem.x0 is None:
            return least_squares(problem.starting_at(outcome.x), settings=quiet).x
        start = jnp.where(found.clipped, problem.x0, outcome.x)
        nearest = least_squares(problem.starting_at(start), settings=quiet).x
        alone = replace(problem, b=jnp.where(found.clipped, problem.b, 0), x0=None)
        start = jnp.where(found.clipped, found.shortest, 0)
        shortest = least_squares(alone.starting_at(start), settings=quiet).x
        return clip(shortest, nearest, radius, found.clipped)

    at = (problem, radius, found.multiplier)
    moving = eqx.filter(at, jax.tree.map(lambda t: t is not None, (*tangents, 1), is_leaf=_is_none))
    _, linear = jax.linearize(lambda moving: solution(*eqx.combine(moving, at)), moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    free = linear((*tangents, still[2]))
    slope = linear((*still[:2], jnp.ones_like(radius)))

    # ‖x‖ = radius stays true: Re xᴴdx = radius d radius.
    gap = -inner(outcome.x, free)[0]
    if tangents[1] is not None:
        gap = gap + jnp.where(binds, radius, 0) * tangents[1]
    change = jnp.where(binds, ratio(1, inner(outcome.x, slope)[0]), 0) * gap
    tangent = Outcome(free + times(change, slope), None, None)  # type: ignore[arg-type]
    return (outcome, found), (tangent, Found(change, None, None))  # type: ignore[arg-type]


def _is_none(leaf: object) -> bool:
    return leaf is None

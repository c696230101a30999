"""The minimiser over ‖x‖ ≤ radius, and its derivative.

Where the bound binds, the minimiser is the solution for the ridge λ + μ, with the multiplier μ > 0
that makes ‖x‖ = radius. Each column has its own μ, and one factor serves them all. In the
derivative, μ is one more unknown and ‖x‖ = radius its equation.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from tajax._blocks.rules import Ruled
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    choose,
    entrywise,
    epsilon,
    inner,
    norm,
    ratio,
    times,
)
from tajax._objective.derivative import Report, checked, in_user_units, minimise
from tajax._objective.multiplier import Multiplier, clip, downhill, find_multiplier, penalised
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import in_own_units
from tajax._results.status import LEAST_SQUARES, ON_BOUNDARY


def minimise_in_ball(problem: Problem, radius: Scalar, plan: Plan) -> tuple[Block, Report]:
    """Solve the problem with a bound on each column's norm, differentiably."""
    problem, units = in_own_units(problem)
    radii = units.from_user(jnp.broadcast_to(radius, (len(problem.b), 1)))[:, 0]
    ridge = jnp.zeros_like(radius)[None] if problem.ridge is None else problem.ridge
    system = replace(problem.system, factor=None, prepared=False)
    for method in (plan.derivative_method, plan.method):
        system = method.setup(system, lax.stop_gradient(ridge), sweep=True)
    problem = replace(problem, ridge=ridge, system=system)

    # μ grows without bound as the radius nears 0. There, two terms of a series give x exactly.
    pull = downhill(problem, jnp.zeros((len(radii), problem.A.shape[1]), problem.b.dtype))
    strength, curvature = lax.stop_gradient((norm(pull), system.norm**2 + ridge))
    tiny = (radii == 0) | (radii * curvature < epsilon(radii.dtype) * strength)
    tiny &= jnp.isfinite(strength + curvature) & problem.valid
    moves = tiny & (strength > 0)
    safe_pull, short = choose(moves, pull, 1), jnp.where(moves, radii, 0)
    bent = choose(moves, downhill(problem, times(short / norm(safe_pull), safe_pull)), 1)
    series = times(short / norm(bent), bent)

    x0 = None if problem.x0 is None else choose(~tiny, problem.x0, 0)
    general = replace(problem, b=choose(~tiny, problem.b, 0), x0=x0)
    x, _, found = _in_ball(general, jnp.where(tiny, jnp.inf, radii), plan=plan)
    has_b = jnp.any(entrywise(problem.weights, problem.b) != 0, axis=1)
    code = jnp.where(moves, ON_BOUNDARY, jnp.where(tiny & has_b, LEAST_SQUARES, found.code))
    x, code = in_user_units(choose(tiny, series, x), code, units)
    condition = lax.stop_gradient(found.condition)
    report = checked(code, found.steps, found.rank, condition, plan, problem.fault)
    return times(report.soundness, x), report


@Ruled
def _in_ball(problem: Problem, radius: Scalars, *, plan: Plan) -> tuple[Block, Multiplier, Report]:
    return find_multiplier(problem, radius, plan)


@_in_ball.define_rule
def _in_ball_rule(primals: tuple, tangents: tuple, *, plan: Plan) -> tuple[tuple, tuple]:
    problem, radius = primals
    x, found, report = _in_ball(problem, radius, plan=plan)
    binds, quiet = found.value > 0, plan.for_derivatives()

    def solution(problem: Problem, radius: Scalars, multiplier: Scalars) -> Block:
        def starting_at(problem: Problem, start: Block) -> Block:
            return minimise(replace(problem, start=lax.stop_gradient(start)), plan=quiet)[0]

        problem = penalised(problem, multiplier)
        if problem.x0 is None:
            return starting_at(problem, x)
        # A bound that binds leaves one minimiser, whatever x0 is.
        x0 = choose(~binds, problem.x0, 0)
        nearest = starting_at(replace(problem, x0=x0), choose(found.clipped, x0, x))
        alone = replace(problem, b=choose(found.clipped, problem.b, 0), x0=None)
        shortest = starting_at(alone, choose(found.clipped, found.shortest, 0))
        return clip(shortest, nearest, radius, found.clipped)

    at = (problem, radius, found.value)
    moving = eqx.filter(at, jax.tree.map(lambda t: t is not None, (*tangents, 1), is_leaf=_is_none))
    _, linear = jax.linearize(lambda moving: solution(*eqx.combine(moving, at)), moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    free = linear((*tangents, still[2]))
    slope = linear((*still[:2], jnp.ones_like(radius)))

    # ‖x‖ = radius stays true: Re xᴴdx = radius d radius.
    gap = -inner(x, free)
    if tangents[1] is not None:
        gap = gap + jnp.where(binds, radius, 0) * tangents[1]
    change = jnp.where(binds, ratio(1, inner(x, slope)), 0) * gap
    moved = jax.tree.map(lambda _: None, found)._replace(value=change)
    return (x, found, report), (free + times(change, slope), moved, None)


def _is_none(leaf: object) -> bool:
    return leaf is None

"""The minimiser over ‖x‖ ≤ radius.

Where the bound binds, the minimiser is the solution for the ridge λ + μ, with the multiplier μ > 0
that makes ‖x‖ = radius. Newton's method finds μ on 1 / ‖x(μ)‖ − 1 / radius, which is concave and
nearly linear (Moré and Sorensen). The derivative takes μ as one more unknown, and ‖x‖ = radius as
one more equation. Each column has its own μ, so this file sees one at a time.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from tajax._batch import any_in_batch
from tajax._derivative import least_squares, only_by_rule
from tajax._methods.pseudoinverse import Outcome
from tajax._methods.stopping import CHECK
from tajax._problem import Problem, Settings
from tajax._status import LEAST_SQUARES, MAX_STEPS, NONFINITE, ON_BOUNDARY, STALLED, is_converged
from tajax._vectors import (
    Block,
    Scalar,
    Scalars,
    entrywise,
    epsilon,
    inner,
    norm,
    ratio,
    safe_norm,
    times,
)

# Newton needs about six trials, and a few dozen on a spectrum that spans the dtype's precision.
_MOST_TRIALS = 60

# Where Newton's step leaves the bracket and no lower end is known, μ falls by this factor.
_DESCENT = 1e-3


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
    if len(radius) != 1:
        return jax.vmap(one_column)(own, radius)
    only = one_column(*jax.tree.map(lambda part: part[0], (own, radius)))
    return jax.tree.map(lambda part: part[None], only)


def _in_any_ball(problem: Problem, radius: Scalar, settings: Settings) -> Outcome:
    """μ grows without bound as the radius nears 0. There, two terms of a series give x exactly."""
    pull = _downhill(problem, jnp.zeros((1, problem.A.shape[1]), problem.b.dtype))
    strength = norm(lax.stop_gradient(pull))[0]
    curvature = lax.stop_gradient(problem.system().norm) ** 2
    tiny = (radius == 0) | (radius * curvature < epsilon(radius.dtype) * strength)
    tiny &= jnp.isfinite(strength + curvature)

    moves = tiny & (strength > 0)
    safe_pull = jnp.where(moves, pull, 1)
    short_radius = jnp.where(moves, radius, 0)
    first = times(short_radius / norm(safe_pull), safe_pull)
    bent = jnp.where(moves, _downhill(problem, first), 1)
    series = times(short_radius / norm(bent), bent)

    x0 = None if problem.x0 is None else jnp.where(tiny, 0, problem.x0)
    general = replace(problem, b=jnp.where(tiny, 0, problem.b), x0=x0)
    outcome, _ = _in_ball(general, jnp.where(tiny, jnp.inf, radius), settings=settings)
    at_origin = jnp.where(
        jnp.any(entrywise(problem.weights, problem.b) != 0), LEAST_SQUARES, outcome.code
    )
    code = jnp.where(tiny, jnp.where(moves, ON_BOUNDARY, at_origin), outcome.code)
    return Outcome(jnp.where(tiny, series, outcome.x), code, outcome.steps)


def _downhill(problem: Problem, x: Block) -> Block:
    """Minus half the objective's gradient: AᴴW(b − Ax) − λx."""
    residual = entrywise(problem.weights, problem.b - problem.A.matvec(x))
    return problem.A.rmatvec(residual) - times(_ridge(problem), x)


def _ridge(problem: Problem) -> Scalar:
    assert problem.ridge is not None
    return problem.ridge


def _penalised(problem: Problem, multiplier: Scalar) -> Problem:
    return replace(problem, ridge=_ridge(problem) + multiplier)


class _Found(NamedTuple):
    """What the derivative needs from the search."""

    multiplier: Scalar
    shortest: Block
    """The minimiser of least norm, if it was needed."""
    clipped: Bool[Array, ""]
    """Whether many x in the ball minimise, but the one nearest to x0 of all minimisers is outside."""


@eqx.filter_custom_jvp
def _in_ball(problem: Problem, radius: Scalar, *, settings: Settings) -> tuple[Outcome, _Found]:
    outcome, found = _search(*lax.stop_gradient((problem, radius)), settings)
    return only_by_rule(outcome, (problem, radius)), found


@_in_ball.def_jvp
def _in_ball_jvp(primals: tuple, tangents: tuple, *, settings: Settings) -> tuple[tuple, tuple]:
    problem, radius = primals
    outcome, found = _in_ball(problem, radius, settings=settings)
    binds = found.multiplier > 0
    quiet = settings._replace(plan=settings.derivative_plan)

    def solution(problem: Problem, radius: Scalar, multiplier: Scalar) -> Block:
        problem = _penalised(problem, multiplier)
        if problem.x0 is None:
            return least_squares(problem.starting_at(outcome.x), settings=quiet).x
        start = jnp.where(found.clipped, problem.x0, outcome.x)
        nearest = least_squares(problem.starting_at(start), settings=quiet).x
        alone = replace(problem, b=jnp.where(found.clipped, problem.b, 0), x0=None)
        start = jnp.where(found.clipped, found.shortest, 0)
        shortest = least_squares(alone.starting_at(start), settings=quiet).x
        return _clip(shortest, nearest, radius, found.clipped)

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
    return (outcome, found), (tangent, _Found(change, None, None))  # type: ignore[arg-type]


def _is_none(leaf: object) -> bool:
    return leaf is None


def _clip(shortest: Block, nearest: Block, radius: Scalar, clipped: Array) -> Block:
    """Go from the shortest minimiser toward `nearest`, which is at a right angle, up to the bound."""
    offset = nearest - shortest
    room = jnp.where(clipped, radius, 1) ** 2 - inner(shortest, shortest)
    inside = clipped & (room > 0)
    part = jnp.sqrt(jnp.where(inside, room, 1) / jnp.where(inside, inner(offset, offset), 1))
    return jnp.where(clipped, shortest + times(jnp.where(inside, part, 0), offset), nearest)


class _Search(NamedTuple):
    multiplier: Scalar
    lower: Scalar
    """A μ whose solution is too long; negative until 0 has been tried."""
    upper: Scalar
    """A μ whose solution is not."""
    x: Block
    nearest: Block
    """The minimiser nearest to x0 with no bound, once that has proved too long."""
    anchored: Bool[Array, ""]
    """Whether a trial at μ = 0 has yet to start from x0."""
    clipped: Bool[Array, ""]
    code: Int[Array, " 1"]
    steps: Int[Array, " 1"]
    done: Bool[Array, ""]


def _search(problem: Problem, radius: Scalar, settings: Settings) -> tuple[Outcome, _Found]:
    origin = jnp.zeros((1, problem.A.shape[1]), problem.b.dtype)
    x0 = origin if problem.x0 is None else problem.x0
    upper = norm(_downhill(problem, origin))[0] / radius
    # An x0 on the boundary is probably an earlier answer, and then it shows its multiplier.
    guess = ratio(inner(x0, _downhill(problem, x0)), inner(x0, x0))[0]
    on_boundary = jnp.abs(norm(x0)[0] / radius - 1) < 0.1
    no, code = jnp.array(False), jnp.full(1, STALLED, jnp.int32)
    search = _Search(
        multiplier=jnp.where(on_boundary, jnp.clip(guess, 0, upper), 0),
        lower=-jnp.ones_like(radius),
        upper=upper,
        x=x0,
        nearest=origin,
        anchored=jnp.any(x0 != 0),
        clipped=no,
        code=code,
        steps=jnp.zeros_like(code),
        done=no,
    )

    def unfinished(state: tuple[_Search, Array]) -> Array:
        return any_in_batch(~state[0].done) & (state[1] < _MOST_TRIALS)

    def trial(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, count = state
        new = _trial(problem, radius, x0, old, settings._replace(on_failure="ignore"))
        return jax.tree.map(partial(jnp.where, old.done), old, new), count + 1

    search = lax.while_loop(unfinished, trial, (search, jnp.zeros((), jnp.int32)))[0]
    x = search.x
    if problem.x0 is not None:
        x = _clip(x, jnp.where(search.clipped, search.nearest, x), radius, search.clipped)
    x = times(jnp.minimum(1, radius / safe_norm(x)), x)  # a failed search still keeps the bound
    holds, code = _penalised(problem, search.multiplier).judge(x)
    binds = search.multiplier > 0
    code = jnp.where(binds, ON_BOUNDARY, code)
    on_sphere = jnp.abs(safe_norm(x) / radius - 1) <= CHECK * epsilon(radius.dtype)
    kept = search.done & jnp.where(binds, holds.stationary & on_sphere, holds.either)
    code = jnp.where(is_converged(search.code), jnp.where(kept, code, STALLED), search.code)
    return Outcome(x, code, search.steps), _Found(search.multiplier, search.x, search.clipped)


def _trial(
    problem: Problem, radius: Scalar, x0: Block, old: _Search, settings: Settings
) -> _Search:
    """Solve at the present μ, and either finish or choose the next."""
    multiplier, eps = old.multiplier, epsilon(radius.dtype)
    free, hints = multiplier == 0, problem.hints
    # Without a penalty the start chooses among the minimisers.
    damped = _penalised(problem, multiplier).is_damped
    anchored = old.anchored & free
    start = jnp.where(anchored, x0, jnp.where(damped, old.x, 0))
    # atol may end an unbounded solve, but says nothing about a point on the boundary.
    hints = hints._replace(
        atol=jnp.where(free, hints.atol, 0), rtol=jnp.where(free, hints.rtol, hints.rtol / 4)
    )
    idle = replace(problem, b=jnp.where(old.done, 0, problem.b), x0=None, hints=hints)
    idle = idle.starting_at(jnp.where(old.done, 0, start))

    def solution(multiplier: Scalar) -> tuple[Block, Outcome]:
        outcome = least_squares(_penalised(idle, multiplier), settings=settings)
        return outcome.x, outcome

    x, derivative, outcome = jax.linearize(solution, multiplier, has_aux=True)
    length = safe_norm(x)[0]
    inside = length <= radius
    unbound = free & inside
    # A minimiser near x0 may be too long where the shortest is not.
    retry = anchored & ~inside & ~damped
    slope = derivative(jnp.where(unbound | retry | old.done, 0, jnp.ones_like(multiplier)))

    # Newton's step on 1/‖x‖, and the step along the tangent that lands exactly on the boundary.
    unit, tangent = times(ratio(1, length), x), times(ratio(1, length), slope)
    rate, bend = inner(unit, tangent)[0], inner(tangent, tangent)[0]
    newton = multiplier + ratio(1 - length / radius, rate)
    excess = (1 - ratio(radius, length)) * (1 + ratio(radius, length))
    discriminant = rate**2 - bend * excess
    landing = ratio(excess, jnp.sqrt(jnp.maximum(discriminant, 0)) - rate)
    # The tangent misses the path by landing² × (the second derivative), which is relative to x at
    # most about (landing × the largest rate)², and every rate is below 1 / (λ + μ).
    fastest = jnp.maximum(jnp.sqrt(bend), ratio(1, _ridge(problem) + multiplier))
    small = landing**2 * jnp.sqrt(bend) * fastest <= eps + hints.rtol[0] ** 2
    lands = ~unbound & ~retry & (discriminant > 0) & small & (multiplier + landing >= 0)

    lower = jnp.where(inside | retry, old.lower, multiplier)
    upper = jnp.where(inside, multiplier, old.upper)
    bisection = jnp.maximum(jnp.sqrt(jnp.maximum(lower, 0) * upper), _DESCENT * upper)
    fallback = jnp.where(lower < 0, 0, bisection)
    proposal = jnp.where((newton > jnp.maximum(lower, 0)) & (newton <= upper), newton, fallback)
    hopeless = (outcome.code[0] == NONFINITE) | ((outcome.code[0] == MAX_STEPS) & ~free)
    done = unbound | lands | hopeless
    return _Search(
        multiplier=jnp.where(
            lands, multiplier + landing, jnp.where(done | retry, multiplier, proposal)
        ),
        lower=lower,
        upper=upper,
        x=jnp.where(lands, x + times(landing, slope), x),
        nearest=jnp.where(retry, x, old.nearest),
        anchored=old.anchored & ~free,
        clipped=unbound & jnp.any(old.nearest != 0),
        code=outcome.code,
        steps=old.steps + outcome.steps,
        done=done,
    )

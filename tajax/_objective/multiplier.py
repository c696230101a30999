"""Newton's method on 1 / ‖x(μ)‖ − 1 / radius, which is nearly linear (Moré and Sorensen)."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import (
    Block,
    Scalar,
    entrywise,
    epsilon,
    inner,
    norm,
    ratio,
    safe_norm,
    times,
)
from tajax._methods.pseudoinverse import Outcome
from tajax._methods.stopping import CHECK
from tajax._objective.derivative import least_squares
from tajax._objective.problem import Problem, Settings
from tajax._results.status import MAX_STEPS, NONFINITE, ON_BOUNDARY, STALLED, is_converged

# Newton needs about six trials, and a few dozen on a spectrum that spans the dtype's precision.
_MOST_TRIALS = 60

# Where Newton's step leaves the bracket and no lower end is known, μ falls by this factor.
_DESCENT = 1e-3


def downhill(problem: Problem, x: Block) -> Block:
    """Minus half the objective's gradient: AᴴW(b − Ax) − λx."""
    residual = entrywise(problem.weights, problem.b - problem.A.matvec(x))
    return problem.A.rmatvec(residual) - times(ridge_of(problem), x)


def ridge_of(problem: Problem) -> Scalar:
    """λ. In a ball every problem has one, if only 0."""
    assert problem.ridge is not None
    return problem.ridge


def penalised(problem: Problem, multiplier: Scalar) -> Problem:
    """The problem with μ added to its ridge."""
    return replace(problem, ridge=ridge_of(problem) + multiplier)


class Found(NamedTuple):
    """What the derivative needs from the search."""

    multiplier: Scalar
    shortest: Block
    """The minimiser of least norm, if it was needed."""
    clipped: Bool[Array, ""]
    """Whether the ball holds minimisers, but not the one that is nearest to x0."""


def clip(shortest: Block, nearest: Block, radius: Scalar, clipped: Array) -> Block:
    """Go from the shortest minimiser toward `nearest`, at a right angle, up to the bound."""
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


def find_multiplier(problem: Problem, radius: Scalar, settings: Settings) -> tuple[Outcome, Found]:
    """The minimiser in the ball, for one column and with no derivative."""
    origin = jnp.zeros((1, problem.A.shape[1]), problem.b.dtype)
    x0 = origin if problem.x0 is None else problem.x0
    upper = norm(downhill(problem, origin))[0] / radius
    # An x0 on the boundary is probably an earlier answer, and then it shows its multiplier.
    guess = ratio(inner(x0, downhill(problem, x0)), inner(x0, x0))[0]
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
        x = clip(x, jnp.where(search.clipped, search.nearest, x), radius, search.clipped)
    x = times(jnp.minimum(1, radius / safe_norm(x)), x)  # a failed search still keeps the bound
    holds, code = penalised(problem, search.multiplier).judge(x)
    binds = search.multiplier > 0
    code = jnp.where(binds, ON_BOUNDARY, code)
    on_sphere = jnp.abs(safe_norm(x) / radius - 1) <= CHECK * epsilon(radius.dtype)
    kept = search.done & jnp.where(binds, holds.stationary & on_sphere, holds.either)
    code = jnp.where(is_converged(search.code), jnp.where(kept, code, STALLED), search.code)
    return Outcome(x, code, search.steps), Found(search.multiplier, search.x, search.clipped)


def _trial(
    problem: Problem, radius: Scalar, x0: Block, old: _Search, settings: Settings
) -> _Search:
    """Solve at the present μ, and either finish or choose the next."""
    multiplier = old.multiplier
    free, hints = multiplier == 0, problem.hints
    # Without a penalty the start chooses among the minimisers.
    damped = penalised(problem, multiplier).is_damped
    anchored = old.anchored & free
    start = jnp.where(anchored, x0, jnp.where(damped, old.x, 0))
    # atol may end an unbounded solve, but says nothing about a point on the boundary.
    # A loose ‖x‖ would mislead the bracket, so rtol is squared.
    rtol = jnp.where(free, hints.rtol, jnp.minimum(hints.rtol, 0.25) ** 2)
    hints = hints._replace(atol=jnp.where(free, hints.atol, 0), rtol=rtol)
    idle = replace(problem, b=jnp.where(old.done, 0, problem.b), x0=None, hints=hints)
    idle = idle.starting_at(jnp.where(old.done, 0, start))

    def solution(multiplier: Scalar) -> tuple[Block, Outcome]:
        outcome = least_squares(penalised(idle, multiplier), settings=settings)
        return outcome.x, outcome

    x, derivative, outcome = jax.linearize(solution, multiplier, has_aux=True)
    inside = safe_norm(x)[0] <= radius
    unbound = free & inside
    # A minimiser near x0 may be too long where the shortest is not.
    retry = anchored & ~inside & ~damped
    slope = derivative(jnp.where(unbound | retry | old.done, 0, jnp.ones_like(multiplier)))
    tangent = _along_tangent(x, slope, radius, ridge_of(problem) + multiplier)
    newton, landed = multiplier + tangent.newton, multiplier + tangent.landing

    # A solve that took no step has found nothing that rounding would let it improve.
    close = tangent.is_exact | (outcome.steps[0] == 0) | (problem.hints.rtol[0] > 0)
    holds, _ = penalised(problem, jnp.maximum(landed, 0)).judge(x + times(tangent.landing, slope))
    lands = ~unbound & ~retry & tangent.reaches & (landed >= 0) & close & holds.stationary[0]

    lower = jnp.where(inside | retry, old.lower, multiplier)
    upper = jnp.where(inside, multiplier, old.upper)
    bisection = jnp.maximum(jnp.sqrt(jnp.maximum(lower, 0) * upper), _DESCENT * upper)
    fallback = jnp.where(lower < 0, 0, bisection)
    proposal = jnp.where((newton > jnp.maximum(lower, 0)) & (newton <= upper), newton, fallback)
    hopeless = (outcome.code[0] == NONFINITE) | ((outcome.code[0] == MAX_STEPS) & ~free)
    done = unbound | lands | hopeless
    following = jnp.where(lands, landed, jnp.where(done | retry, multiplier, proposal))
    # x follows the tangent over a short move. Otherwise the next solve might accept it as it is.
    move = following - multiplier
    move = jnp.where(jnp.abs(move) * tangent.fastest < 0.5, move, 0)
    return _Search(
        multiplier=following,
        lower=lower,
        upper=upper,
        x=x + times(jnp.where(lands, tangent.landing, move), slope),
        nearest=jnp.where(retry, x, old.nearest),
        anchored=old.anchored & ~free,
        clipped=unbound & jnp.any(old.nearest != 0),
        code=outcome.code,
        steps=old.steps + outcome.steps,
        done=done,
    )


class _Tangent(NamedTuple):
    """What the tangent to the path x(μ) says about the next μ."""

    newton: Scalar
    """Newton's change of μ."""
    landing: Scalar
    """The change of μ at which the tangent itself meets the boundary."""
    reaches: Bool[Array, ""]
    """Whether it does."""
    is_exact: Bool[Array, ""]
    """Whether the tangent is still within rounding of the path there."""
    fastest: Scalar
    """A bound on the relative rate at which any part of x changes with μ."""


def _along_tangent(x: Block, slope: Block, radius: Scalar, penalty: Scalar) -> _Tangent:
    length = safe_norm(x)[0]
    unit, tangent = times(ratio(1, length), x), times(ratio(1, length), slope)
    rate, speed = inner(unit, tangent)[0], norm(tangent)[0]
    excess = (1 - ratio(radius, length)) * (1 + ratio(radius, length))
    discriminant = rate**2 - speed**2 * excess
    landing = ratio(excess, jnp.sqrt(jnp.maximum(discriminant, 0)) - rate)
    # The part of x along a singular value σ changes at the rate 1 / (σ² + λ + μ).
    fastest = jnp.maximum(speed, ratio(1, penalty))
    is_exact = landing**2 * speed * fastest <= epsilon(radius.dtype)
    return _Tangent(ratio(1 - length / radius, rate), landing, discriminant > 0, is_exact, fastest)

"""Newton's method on 1 / ‖x(μ)‖ − 1 / radius, which is nearly linear (Moré and Sorensen)."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from tajax._batch import any_in_batch
from tajax._derivative import least_squares
from tajax._methods.pseudoinverse import Outcome
from tajax._methods.stopping import CHECK
from tajax._problem import Problem, Settings
from tajax._status import MAX_STEPS, NONFINITE, ON_BOUNDARY, STALLED, is_converged
from tajax._vectors import (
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
    multiplier, eps = old.multiplier, epsilon(radius.dtype)
    free, hints = multiplier == 0, problem.hints
    # Without a penalty the start chooses among the minimisers.
    damped = penalised(problem, multiplier).is_damped
    anchored = old.anchored & free
    start = jnp.where(anchored, x0, jnp.where(damped, old.x, 0))
    # atol may end an unbounded solve, but says nothing about a point on the boundary.
    hints = hints._replace(
        atol=jnp.where(free, hints.atol, 0), rtol=jnp.where(free, hints.rtol, hints.rtol / 4)
    )
    idle = replace(problem, b=jnp.where(old.done, 0, problem.b), x0=None, hints=hints)
    idle = idle.starting_at(jnp.where(old.done, 0, start))

    def solution(multiplier: Scalar) -> tuple[Block, Outcome]:
        outcome = least_squares(penalised(idle, multiplier), settings=settings)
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
    fastest = jnp.maximum(jnp.sqrt(bend), ratio(1, ridge_of(problem) + multiplier))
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

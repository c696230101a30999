"""The search for a ball's multiplier μ, for all columns at once.

It is Newton's method on 1 / ‖x(μ)‖ − 1 / radius, which is nearly linear (Moré and Sorensen). A
factor gives ‖x(μ)‖ in closed form, and then the solves only polish its root.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    choose,
    entrywise,
    epsilon,
    inner,
    norm,
    ratio,
    safe_norm,
    times,
)
from tajax._factors.factor import CUTOFF
from tajax._factors.path import eigenvectors
from tajax._methods import stopping
from tajax._objective.derivative import Report
from tajax._objective.inverse import Inverse
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import judge, scaled_sides
from tajax._operators.dense import DenseMap
from tajax._results.status import MAX_STEPS, NONFINITE, ON_BOUNDARY, STALLED, is_converged

# Newton needs about six trials, and a few dozen on a spectrum that spans the dtype's precision.
_MOST_TRIALS = 60

# Where Newton's step leaves the bracket and no lower end is known, μ falls by this factor.
_DESCENT = 1e-3


def downhill(problem: Problem, x: Block) -> Block:
    """Minus half the objective's gradient: AᴴW(b − Ax) − λx."""
    residual = entrywise(problem.weights, problem.b - problem.A.matvec(x))
    return problem.A.rmatvec(residual) - times(ridge_of(problem), x)


def ridge_of(problem: Problem) -> Scalars:
    """λ. In a ball every problem has one, if only 0."""
    assert problem.ridge is not None
    return problem.ridge


def penalised(problem: Problem, multiplier: Scalars) -> Problem:
    """The problem with μ added to its ridge."""
    return replace(problem, ridge=ridge_of(problem) + multiplier)


class Multiplier(NamedTuple):
    """μ, and what else the derivative needs from the search."""

    value: Scalars
    shortest: Block
    """The minimiser of least norm, if it was needed."""
    clipped: Flags
    """Whether the ball holds minimisers, but not the one that is nearest to x0."""


def clip(shortest: Block, nearest: Block, radius: Scalars, clipped: Flags) -> Block:
    """Go from the shortest minimiser toward `nearest`, at a right angle, up to the bound."""
    offset = nearest - shortest
    room = jnp.where(clipped, radius, 1) ** 2 - inner(shortest, shortest)
    inside = clipped & (room > 0)
    part = jnp.sqrt(jnp.where(inside, room, 1) / jnp.where(inside, inner(offset, offset), 1))
    return choose(clipped, shortest + times(jnp.where(inside, part, 0), offset), nearest)


class _Search(NamedTuple):
    found: Multiplier
    """The μ to try next, and the last trial's x."""
    report: Report
    lower: Scalars
    """A μ whose solution is too long; negative until 0 has been tried."""
    upper: Scalars
    """A μ whose solution is not."""
    nearest: Block
    """The minimiser nearest to x0 with no bound, once that has proved too long."""
    anchored: Flags
    """Whether a trial at μ = 0 has yet to start from x0."""
    done: Flags


def find_multiplier(
    problem: Problem, radius: Scalars, plan: Plan
) -> tuple[Block, Multiplier, Report]:
    """The minimiser in the ball, with no derivative. The problem must be in its own units."""
    origin = jnp.zeros((len(radius), problem.A.shape[1]), problem.b.dtype)
    x0 = origin if problem.x0 is None else problem.x0
    upper = norm(downhill(problem, origin)) / radius
    guess = jnp.clip(_first_guess(problem, radius, x0), 0, upper)
    no, zero = jnp.zeros(len(radius), bool), jnp.zeros(len(radius), jnp.int32)
    found, ones = Multiplier(jnp.where(guess > 0, guess, 0), x0, no), jnp.ones_like(radius)
    report = Report(zero + STALLED, zero, zero, ones, ones)
    search = _Search(found, report, -ones, upper, origin, jnp.any(x0 != 0, axis=1), no)

    def unfinished(state: tuple[_Search, Array]) -> Array:
        return any_in_batch(~state[0].done) & (state[1] < _MOST_TRIALS)

    def trial(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, count = state
        return choose(old.done, old, _trial(problem, radius, x0, old, plan)), count + 1

    search = lax.while_loop(unfinished, trial, (search, jnp.zeros((), jnp.int32)))[0]
    found, report, x = search.found, search.report, search.found.shortest
    if problem.x0 is not None:
        x = clip(x, choose(found.clipped, search.nearest, x), radius, found.clipped)
    # A failed search keeps the bound too.
    x = times(jnp.where(safe_norm(x) > radius, radius / safe_norm(x), 1), x)
    holds, code = judge(penalised(problem, found.value), x)
    binds = found.value > 0
    on_sphere = jnp.abs(safe_norm(x) / radius - 1) <= stopping.CHECK * epsilon(radius.dtype)
    kept = search.done & jnp.where(binds, holds.stationary & on_sphere, holds.either)
    code = jnp.where(kept, jnp.where(binds, ON_BOUNDARY, code), STALLED)
    return x, found, report._replace(code=jnp.where(is_converged(report.code), code, report.code))


def _first_guess(problem: Problem, radius: Scalars, x0: Block) -> Scalars:
    """μ by the factor's spectrum, or else by an x0 on the boundary: an earlier answer."""
    system, factor = problem.system, problem.system.factor
    shown = ratio(inner(x0, downhill(problem, x0)), inner(x0, x0))
    shown = jnp.where(jnp.abs(norm(x0) / radius - 1) < 0.1, shown, 0)
    if factor is None or factor.spectrum is None:
        return shown
    # ‖x‖ is the norm of parts / (σ² + λ + μ), over the singular values σ.
    b, V = entrywise(problem.root_weights, problem.b), DenseMap(eigenvectors(factor, x0.dtype))
    squares = factor.spectrum.squares[None]
    if system.wide:
        parts = jnp.sqrt(jnp.maximum(squares, 0)) * jnp.abs(V.rmatvec(b))
    else:
        parts = jnp.abs(V.rmatvec(system.A.rmatvec(b)))
    counts = squares > (CUTOFF * epsilon(radius.dtype) * system.norm) ** 2

    def newton(state: tuple[Scalars, Flags, Array]) -> tuple[Scalars, Flags, Array]:
        resolvent = jnp.where(counts, 1 / (squares + (ridge_of(problem) + state[0])[:, None]), 0)
        length = safe_norm(resolvent * parts)
        rate = jnp.sum(times(ratio(1, length), resolvent * parts) ** 2 * resolvent, axis=1)
        step = jnp.maximum(ratio(length / radius - 1, rate), 0)
        return state[0] + step, step > epsilon(radius.dtype) ** 0.5 * state[0], state[2] + 1

    start = jnp.zeros_like(radius), jnp.ones(len(radius), bool), jnp.zeros((), jnp.int32)
    found = lax.while_loop(lambda s: any_in_batch(s[1]) & (s[2] < _MOST_TRIALS), newton, start)[0]
    return jnp.where(factor.spectrum.is_used, found, shown)


def _trial(problem: Problem, radius: Scalars, x0: Block, old: _Search, plan: Plan) -> _Search:
    """Solve at the present μ, and either finish or choose the next."""
    multiplier, system = old.found.value, problem.system
    free, at_trial = multiplier == 0, penalised(problem, multiplier)
    # Without a penalty the start chooses among the minimisers.
    damped, anchored = system.is_damped(at_trial.ridge), old.anchored & free
    start = choose(anchored, x0, choose(damped, old.found.shortest, 0))
    # atol may end an unbounded solve, but says nothing about a point on the boundary.
    # A loose ‖x‖ would mislead the bracket, so rtol is squared.
    rtol = jnp.where(free, problem.rtol, jnp.minimum(problem.rtol, 0.25) ** 2)
    at_trial = replace(at_trial, rtol=rtol, atol=jnp.where(free, problem.atol, 0))
    sides, units = scaled_sides(
        at_trial, choose(~old.done, problem.b, 0), choose(~old.done, start, 0)
    )
    outcome = plan.method.compute(system, sides, plan.monitor)
    x = units.to_user(outcome.x)

    inside = safe_norm(x) <= radius
    unbound = free & inside
    # A minimiser near x0 may be too long where the shortest is not.
    retry = anchored & ~inside & ~damped
    slope = Inverse(at_trial, plan).along_ridge(outcome, ~(unbound | retry | old.done))
    slope = units.to_user(slope)
    tangent = _along_tangent(x, slope, radius, _fastest_rate(at_trial))
    newton, landed = multiplier + tangent.newton, multiplier + tangent.landing

    # A solve that took no step has found nothing that rounding would let it improve. Nor has one
    # whose error, at this condition, exceeds the move that is left.
    blurred = (
        jnp.abs(tangent.landing) * tangent.fastest <= epsilon(radius.dtype) * outcome.condition
    )
    # If 0 has proved too small, then only that error can point below it.
    landed = jnp.where(blurred & (old.lower >= 0) & (landed <= 0), multiplier, landed)
    close = tangent.is_exact | blurred | (outcome.steps == 0) | (problem.rtol > 0)
    holds, _ = judge(penalised(problem, jnp.maximum(landed, 0)), x + times(tangent.landing, slope))
    lands = ~unbound & ~retry & tangent.reaches & (landed >= 0) & close & holds.stationary

    lower = jnp.where(inside | retry, old.lower, multiplier)
    upper = jnp.where(inside, multiplier, old.upper)
    bisection = jnp.maximum(jnp.sqrt(jnp.maximum(lower, 0) * upper), _DESCENT * upper)
    fallback = jnp.where(lower < 0, 0, bisection)
    proposal = jnp.where((newton > jnp.maximum(lower, 0)) & (newton <= upper), newton, fallback)
    hopeless = (outcome.code == NONFINITE) | ((outcome.code == MAX_STEPS) & ~free)
    done = unbound | lands | hopeless
    following = jnp.where(lands, landed, jnp.where(done | retry, multiplier, proposal))
    # x follows the tangent over a short move. Otherwise the next solve might accept it as it is.
    move = following - multiplier
    move = jnp.where(jnp.abs(move) * tangent.fastest < 0.5, move, 0)
    shortest = x + times(jnp.where(lands, tangent.landing, move), slope)
    found = Multiplier(following, shortest, clipped=unbound & jnp.any(old.nearest != 0, axis=1))
    steps, nearest = old.report.steps + outcome.steps, choose(retry, x, old.nearest)
    report = Report(outcome.code, steps, outcome.rank, outcome.condition, old.report.soundness)
    return _Search(found, report, lower, upper, nearest, old.anchored & ~free, done)


class _Tangent(NamedTuple):
    """What the tangent to the path x(μ) says about the next μ."""

    newton: Scalars
    """Newton's change of μ."""
    landing: Scalars
    """The change of μ at which the tangent itself meets the boundary."""
    reaches: Flags
    """Whether it does."""
    is_exact: Flags
    """Whether the tangent is still within rounding of the path there."""
    fastest: Scalars
    """A bound on the relative rate at which any part of x changes with μ."""


def _fastest_rate(problem: Problem) -> Scalars:
    """The part of x along a singular value σ changes with μ at the rate 1 / (σ² + λ + μ)."""
    ridge, factor = ridge_of(problem), problem.system.factor
    if factor is None or factor.spectrum is None:
        return ratio(1, ridge)
    squares = factor.spectrum.squares
    return ratio(1, ridge + jnp.min(jnp.where(squares >= 0, squares, jnp.max(squares).clip(0))))


def _along_tangent(x: Block, slope: Block, radius: Scalars, fastest: Scalars) -> _Tangent:
    length = safe_norm(x)
    unit, tangent = times(ratio(1, length), x), times(ratio(1, length), slope)
    rate, speed = inner(unit, tangent), norm(tangent)
    excess = (1 - ratio(radius, length)) * (1 + ratio(radius, length))
    discriminant = rate**2 - speed**2 * excess
    landing = ratio(excess, jnp.sqrt(jnp.maximum(discriminant, 0)) - rate)
    fastest = jnp.maximum(speed, fastest)
    is_exact = landing**2 * speed * fastest <= epsilon(radius.dtype)
    return _Tangent(ratio(1 - length / radius, rate), landing, discriminant > 0, is_exact, fastest)

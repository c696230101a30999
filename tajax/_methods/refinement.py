"""Solve the augmented system with a root. Everything here is in the precision of the work.

    u + T v = long,        λ v − Tᴴu = short − null_part.

With a 64-bit G, v = G⁺(short + Tᴴ long) has all the data's digits, and the steps only remove the
shift. Without a wider type, they are iterative refinement on T.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Packed, Precision
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalar,
    Scalars,
    choose,
    entrywise,
    largest,
    ratio,
    squared,
    times,
)
from tajax._factors.factor import FEW_COLUMNS, Root, Square
from tajax._methods.driver import Loop, Monitor, View, repeat, status_code, take_steps
from tajax._methods.system import Sides
from tajax._operators.dense import ConstantMap
from tajax._operators.linear_map import LinearMap
from tajax._results.status import NONFINITE, SOLVED

# The series ends once the next term is expected to be under this part of the sum.
_NEGLIGIBLE = 1e-8

# At full rank Q is about ½ at the most, so this many terms give every digit.
_MOST_TERMS = 48

# The first passes shed c itself, whose null part the solve would magnify until its rounding hid x.
_SHED_FIRST = 2

# Shedding goes on while it removes the first part, and then terms are added until one is under the
# second. The limits drop a singular value of 1 eps ‖A‖ and keep one of 64, to five digits or more.
_STILL_SHEDDING, _RESTORED = 1e-6, 1e-5
_MOST_SHEDDINGS, _MOST_TERMS_AFTER = 9, 6

# A null_part is mended if it may have moved v by the first part of v, unless it is itself under the
# second. That one moves v by 1e-4 at the most, and every spectrum with no gap leaves as much.
_LEAKED, _TILTED = 1e-7, 1e-10

# Among columns whose lengths differ by more than this, mending it would only add noise.
_MOST_GRADED = 1000

# Corrections are noise once one is not this much smaller than the last.
_SHRINKING = 0.7

# M removes the null part of `short`, and may leave this many eps κ of it.
_REMOVED = 16


class Task(eqx.Module):
    """The right-hand sides of the augmented system. None stands for zeros."""

    long: Block | None
    short: Block | None
    anchor: Block | None
    """v differs from it only in T's row space."""
    ridge: Scalars | None
    gains: Float[Array, "k s"] | None
    """If there are any, G⁺ = M diag(gains) Mᴴ."""
    fits: bool = eqx.field(static=True)
    """Whether v is wanted as a fit to `long`, and not only u as the shortest with its product."""


class Refined(NamedTuple):
    """The augmented system's solution, and how its steps ended."""

    u: Block
    v: Block
    null_part: Block
    steps: Int[Array, " k"]
    settled: Flags
    """Whether more steps would gain nothing."""
    code: Int[Array, " k"]
    """Their status, by the corrections alone."""
    log: PyTree


def by_normal_equations(
    T: LinearMap,
    G: Square | Packed,
    root: Root,
    task: Task,
    precision: Precision,
    *,
    corrects_leak: bool,
) -> Refined:
    """With a 64-bit G, in which one step reaches the answer."""
    solve = partial(pseudoinverse, root, task.gains)

    def gram_times(v: Block) -> Block:
        image = ConstantMap(precision.unpack(G)).matvec(v)
        return image if task.ridge is None else image + times(task.ridge, v)

    pull = _plus(task.short, None if task.long is None else T.rmatvec(task.long))
    v = solve(pull) if task.anchor is None else task.anchor + solve(pull - gram_times(task.anchor))
    if corrects_leak:
        v = _without_leak(T, root, solve, v, lambda: pull - gram_times(v))
    u, null_part = _plus(task.long, -T.matvec(v)), pull - gram_times(v)
    ones = jnp.ones(len(v), jnp.int32)
    # Every entry of v has met every entry of the task, so a NaN shows in the first.
    code = jnp.where(jnp.isfinite(v[:, 0]), SOLVED, NONFINITE).astype(jnp.int32)
    return Refined(u, v, null_part, ones, ones > 0, code, None)


def _without_leak(
    T: LinearMap,
    root: Root,
    solve: Callable[[Block], Block],
    v: Block,
    null_part: Callable[[], Block],
) -> Block:
    """v with what it lacks beside a large residual, at deficient rank.

    G's rounding tilts its null space by eps κ², so that a little of the null_part w belongs to v
    after all. T itself shows how much: G⁺G⁺TᴴTw.
    """

    def if_needed() -> Block:
        needed = _may_leak(root, v, w := null_part())

        def mended() -> Block:
            return v + choose(needed, solve(solve(T.rmatvec(T.matvec(w)))), 0)

        return lax.cond(any_in_batch(needed), mended, lambda: v)

    return lax.cond(any_in_batch(~root.independent), if_needed, lambda: v)


def _may_leak(root: Root, v: Block, w: Block) -> Flags:
    """Whether a null part of this size may have moved v."""
    lengths = jnp.broadcast_to(root.lengths[None], v.shape)
    gains = ratio(1, lengths)
    null, size, longest, gain = in_one_pass(
        maxima=[jnp.abs(w) * gains, jnp.abs(v) * lengths, lengths, gains]
    )
    is_large = (root.leak * null > _LEAKED * size) & (null > _TILTED * size)
    return is_large & ~root.independent & (longest * gain <= _MOST_GRADED)


class _Series(NamedTuple):
    pushed: Block
    """What the next pass solves for."""
    total: Block
    order: Scalars
    """k, once the shedding is over. Until then it is infinite, and once the sum is complete, 0."""
    passes: Scalar


@jax.jit  # so that the solves of one gradient share a trace
def pseudoinverse(root: Root, gains: Array | None, c: Block) -> Block:
    """G⁺c. With Q = (G + Δ)⁻¹Δ, which is near 0 above the cutoff and near 1 below it,

        G⁻¹ = (I − Q)⁻ᵏ (I − Q)ᵏ⁻¹ (G + Δ)⁻¹ = Σⱼ C(k + j − 1, j) Qʲ (I − Q)ᵏ⁻¹ (G + Δ)⁻¹.

    At full rank k = 1, and this is iterative refinement. Otherwise I − Q first sheds the null
    space, and the first few terms restore only what lies above the cutoff. The passes:

    1. At deficient rank only, the first few replace c by (I − Q)ᵀc, and add nothing to the total.
    2. One solves: the total becomes (G + Δ)⁻¹c.
    3. At deficient rank, each of the next subtracts Q times the total, until that gains nothing.
    4. The rest add the terms j = 1, 2, … of the sum.
    """
    if len(root.inverse) <= FEW_COLUMNS:  # so small a root has no shift
        return _shifted_solve(root, gains, c)

    def step(old: _Series, active: Flags) -> _Series:
        y = _shifted_solve(root, gains, old.pushed)
        early, passes = root.sheds & (old.passes < _SHED_FIRST), old.passes + 1
        j, is_first = (
            passes - old.order,
            old.passes == jnp.where(root.sheds, _SHED_FIRST, 0 * passes),
        )

        # One pass solves, those that shed after it subtract, and the rest add term j.
        weight = jnp.where(j > 0, old.passes / j, jnp.where(is_first, 1, -1))
        change = times(jnp.where(active & ~early, weight, 0), y)
        total = old.total + change
        moved, size = in_one_pass([entrywise(root.shift, squared(v)) for v in (change, total)])

        def exceeds(part: float, moved: Scalars = moved) -> Flags:
            return moved > part**2 * size

        sheds_on = early | (root.sheds & exceeds(_STILL_SHEDDING) & (passes <= _MOST_SHEDDINGS))
        refines = exceeds(_NEGLIGIBLE, root.contraction * (root.contraction * moved))
        restores = jnp.where(j > 0, exceeds(_RESTORED), exceeds(_NEGLIGIBLE))
        goes_on = jnp.where(
            root.sheds, restores & (j < _MOST_TERMS_AFTER), refines & (j < _MOST_TERMS)
        )
        pushed = entrywise(root.shift, jnp.where(early, y, choose(j > 0, change, total)))
        order = jnp.where((j > 0) | sheds_on, old.order, passes)
        order = jnp.where(active & (early | goes_on), order, 0)
        return _Series(jnp.where(early, old.pushed - pushed, pushed), total, order, passes)

    real = root.shift.dtype
    start = _Series(c, jnp.zeros_like(c), jnp.full(len(c), jnp.inf, real), jnp.zeros((), real))
    return repeat(step, lambda series: series.order > 0, start).total


def _shifted_solve(root: Root, gains: Array | None, c: Block) -> Block:
    """(G + Δ)⁻¹c."""
    M = ConstantMap(root.inverse)
    y = M.rmatvec(c)
    return M.matvec(y if gains is None else gains.astype(y.dtype) * y)


class _State(NamedTuple):
    u: Block
    v: Block
    owed: Block
    """What the last step left of its y, in the rounded space."""
    first: Scalars
    """The size of the first y. `last` is the latest one's."""
    last: Scalars
    settled: Flags


def by_refinement(
    T: LinearMap,
    root: Root,
    task: Task,
    sides: Sides,
    monitor: Monitor,
    view: Callable[[Block, Block], View],
    precision: Precision,
) -> Refined:
    """Each correction is M y, where y is Mᴴ times the defect of the second equation on T itself.

    A fit needs that defect afresh at each step. A shortest u needs it by a recurrence: fresh
    rounding would move v by eps κ² each time, and the rounding of T times that would stay in u.
    """
    M, k, eps = ConstantMap(root.inverse), len(sides.rtol), precision.eps
    long, short, v = (
        jnp.zeros((k, size), T.dtype) if given is None else given
        for given, size in zip(
            (task.long, task.short, task.anchor), (T.shape[0], T.shape[1], T.shape[1]), strict=True
        )
    )
    gains = jnp.ones((1, 1), T.dtype) if task.gains is None else task.gains.astype(T.dtype)

    def pull(u: Block, v: Block) -> Block:
        return T.rmatvec(u) if task.ridge is None else T.rmatvec(u) - times(task.ridge, v)

    def step(state: _State, active: Flags) -> _State:
        y = M.rmatvec(short + pull(state.u, state.v)) if task.fits else state.owed
        y = choose(active, y, 0)
        change, size = M.matvec(gains * y), largest(jnp.sqrt(gains) * y)
        v, is_first = state.v + change, state.first == 0
        first = scale = jnp.where(is_first, size, state.first)
        if task.fits:
            # u has the rounding of the longest v so far, so it starts afresh where v shrinks.
            terms, before = (largest(entrywise(root.lengths, part)) for part in (v, state.v))
            afresh, scale, owed = before > 2 * terms, jnp.maximum(first, terms), state.owed
            u = choose(afresh, long, state.u) - T.matvec(choose(afresh, v, change))
        else:
            moved, afresh = -T.matvec(change), jnp.zeros_like(is_first)
            u, owed = state.u + moved, y + M.rmatvec(pull(moved, change))

        left = size * jnp.maximum(ratio(size, state.last), root.contraction)
        gains_more = (left > eps / 2 * scale) & (size < _SHRINKING * state.last)
        going = (size > 0) & (is_first | afresh | gains_more)
        return _State(u, v, owed, first, jnp.where(active, size, state.last), ~going)

    zero, u = jnp.zeros(k, root.shift.dtype), long if task.anchor is None else long - T.matvec(v)
    owed = v[:, :0] if task.fits else M.rmatvec(short if task.long is None else short + pull(u, v))
    start = Loop(_State(u, v, owed, zero, zero, zero > 0), zero.astype(jnp.int32), sides.log)
    state, steps, log = take_steps(
        step,
        lambda loop: ~loop.state.settled,
        lambda state: view(*state[:2]),
        start,
        sides,
        monitor,
    )
    # Each correction comes from a defect, so the last one measures the error before it.
    noise = state.first / 2
    if task.fits:  # and a fresh defect has the rounding of the parts that M removes
        removed = (
            _REMOVED * root.condition * eps * largest(entrywise(ratio(1, root.lengths), short))
        )
        noise = jnp.maximum(noise, jnp.maximum(T.shape[0] ** 0.5 * largest(long) / 2, removed))
    allowed = jnp.maximum(
        jnp.where(state.settled, noise, 0), precision.widen(sides.rtol) * state.first
    )
    sound = state.last <= allowed
    code = status_code(SOLVED, sound, jnp.isfinite(state.last), steps, monitor)
    return Refined(state.u, state.v, short + pull(*state[:2]), steps, state.settled, code, log)


def _plus(one: Block | None, other: Block | None) -> Block:
    return other if one is None else one if other is None else one + other  # type: ignore[return-value]

"""Solve the augmented system with a root. Everything here is in the precision of the work.

    u + T v = long,        λ v − Tᴴu = short − null_part.

With a 64-bit G, v = G⁺(short + Tᴴ long) has all the data's digits, and the steps only remove the
shift. On the fallback, they are iterative refinement on T.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from tajax._blocks.double import Packed, Precision
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    choose,
    entrywise,
    largest,
    ratio,
    times,
)
from tajax._factors.factor import Root, Square
from tajax._methods.driver import Loop, Monitor, View, status_code, take_steps
from tajax._methods.series import pseudoinverse, without_leak
from tajax._methods.system import Sides
from tajax._operators.dense import ConstantMap
from tajax._operators.linear_map import LinearMap
from tajax._results.status import NONFINITE, SOLVED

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
    resolvent: Float[Array, "k s"] | None
    """If there is one, G⁺ = M diag(resolvent) Mᴴ."""
    wants_v: bool = eqx.field(static=True)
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
    solve = partial(pseudoinverse, root, task.resolvent)

    def gram_times(v: Block) -> Block:
        image = ConstantMap(precision.unpack(G)).matvec(v)
        return image if task.ridge is None else image + times(task.ridge, v)

    pull = _plus(task.short, None if task.long is None else T.rmatvec(task.long))
    v = solve(pull) if task.anchor is None else task.anchor + solve(pull - gram_times(task.anchor))
    if corrects_leak:
        v = without_leak(T, root, solve, v, lambda: pull - gram_times(v))
    u, null_part = _plus(task.long, -T.matvec(v)), pull - gram_times(v)
    ones = jnp.ones(len(v), jnp.int32)
    # Every entry of v has met every entry of the task, so a NaN shows in the first.
    code = jnp.where(jnp.isfinite(v[:, 0]), SOLVED, NONFINITE).astype(jnp.int32)
    return Refined(u, v, null_part, ones, ones > 0, code, None)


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
    resolvent = (
        jnp.ones((1, 1), T.dtype) if task.resolvent is None else task.resolvent.astype(T.dtype)
    )

    def pull(u: Block, v: Block) -> Block:
        return T.rmatvec(u) if task.ridge is None else T.rmatvec(u) - times(task.ridge, v)

    def step(state: _State, active: Flags) -> _State:
        y = M.rmatvec(short + pull(state.u, state.v)) if task.wants_v else state.owed
        y = choose(active, y, 0)
        change, size = M.matvec(resolvent * y), largest(jnp.sqrt(resolvent) * y)
        v, is_first = state.v + change, state.first == 0
        first = scale = jnp.where(is_first, size, state.first)
        if task.wants_v:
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
    owed = (
        v[:, :0] if task.wants_v else M.rmatvec(short if task.long is None else short + pull(u, v))
    )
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
    if task.wants_v:  # and a fresh defect has the rounding of the parts that M removes
        removed = (
            _REMOVED * root.condition * eps * largest(entrywise(ratio(1, root.lengths), short))
        )
        noise = jnp.maximum(noise, jnp.maximum(T.shape[0] ** 0.5 * largest(long) / 2, removed))
    allowed = jnp.maximum(
        jnp.where(state.settled, noise, 0), precision.promote(sides.rtol) * state.first
    )
    sound = state.last <= allowed
    code = status_code(SOLVED, sound, jnp.isfinite(state.last), steps, monitor)
    return Refined(state.u, state.v, short + pull(*state[:2]), steps, state.settled, code, log)


def _plus(one: Block | None, other: Block | None) -> Block:
    return other if one is None else one if other is None else one + other  # type: ignore[return-value]

"""G⁺c from a root in 64 bits, by steps that take out its shift and shed its null space.

With Q = (G + Δ)⁻¹Δ, which is near 0 above the cutoff and near 1 below it,

    G⁻¹ = (I − Q)⁻ᵈ (I − Q)ᵈ⁻¹ (G + Δ)⁻¹ = Σⱼ C(d + j − 1, j) Qʲ (I − Q)ᵈ⁻¹ (G + Δ)⁻¹.

At full rank d = 1, and this is iterative refinement. Otherwise I − Q first sheds the null space,
and the first few terms restore only what lies above the cutoff. Each pass multiplies by (G + Δ)⁻¹:

1. At deficient rank only, the first few replace c by (I − Q)ᵀc.
2. One solves: the total becomes (G + Δ)⁻¹c.
3. At deficient rank, each of the next subtracts Q times the total, until that gains nothing.
4. The rest add the terms j = 1, 2, … of the sum.

They share one loop, as each loop costs time to compile, and on a GPU a wait for the host.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalar,
    Scalars,
    choose,
    entrywise,
    ratio,
    squared,
    times,
)
from tajax._factors.factor import FEW_COLUMNS, Root
from tajax._methods.driver import repeat
from tajax._operators.dense import ConstantMap
from tajax._operators.linear_map import LinearMap

# The series ends once the next term is expected to be under this part of the sum, which rounding
# to 32 bits then hides.
_NEGLIGIBLE = 1e-8

# At full rank Q is about ½ at the most, so this many terms give every digit.
_MOST_TERMS = 48

# The first passes shed c itself, whose null part the solve would magnify until its rounding hid x.
_SHED_FIRST = 2

# Shedding goes on while a pass removes this part of the total.
_STILL_SHEDDING = 1e-6

# Then terms are added until one is under this part of it.
_RESTORED = 1e-5

# These limits drop a singular value of 1 eps ‖A‖ and keep one of 64, to five digits or more.
_MOST_SHEDDINGS, _MOST_TERMS_AFTER = 9, 6

# A leak is mended if it may have moved v by this part of v.
_LEAKED = 1e-7

# But not for a null part under this part of v, which moves v by 1e-4 at the most. Every spectrum
# with no gap leaves as much.
_TILTED = 1e-10

# Among columns whose lengths differ by more than this, mending it would only add noise.
_MOST_GRADED = 1000


class _Series(NamedTuple):
    source: Block
    """What the next pass solves for."""
    total: Block
    """It means nothing until the pass that solves."""
    order: Scalars
    """d, once the shedding is over. Until then it is infinite, and once the sum is complete, 0."""
    passes: Scalar


@jax.jit  # so that the solves of one gradient share a trace
def pseudoinverse(root: Root, resolvent: Array | None, c: Block) -> Block:
    """G⁺c. With a `resolvent` for each row, M diag(resolvent) Mᴴ stands for MMᴴ."""
    M, real = ConstantMap(root.inverse), root.shift.dtype

    def solve(c: Block) -> Block:
        y = M.rmatvec(c)
        return M.matvec(y if resolvent is None else resolvent.astype(y.dtype) * y)

    if len(root.inverse) <= FEW_COLUMNS:  # so small a root has no shift
        return solve(c)
    start = _Series(c, c, jnp.full(len(c), jnp.inf, real), jnp.zeros((), real))
    return repeat(partial(_pass, root, solve), lambda series: series.order > 0, start).total


def _pass(root: Root, solve: Callable[[Block], Block], old: _Series, active: Flags) -> _Series:
    y, passes = solve(old.source), old.passes + 1
    is_early = root.sheds & (passes <= _SHED_FIRST)
    is_first = (passes == 1) | (root.sheds & (passes == _SHED_FIRST + 1))
    j = passes - old.order  # the term that this pass adds, if it is above 0

    weight = jnp.where(j > 0, old.passes / j, jnp.where(is_first, 1, -1))
    change = times(jnp.where(active, weight, 0), y)
    total = jnp.where(is_first, 0, old.total) + change
    source = entrywise(root.shift, jnp.where(is_early, y, choose(j > 0, change, total)))

    # Squared lengths, in the units of the shift.
    moved, size = in_one_pass([entrywise(root.shift, squared(v)) for v in (change, total)])
    sheds_on = root.sheds & (moved > _STILL_SHEDDING**2 * size) & (passes <= _MOST_SHEDDINGS)
    restores = moved > jnp.where(j > 0, _RESTORED**2 * size, _NEGLIGIBLE**2 * size)
    refines = root.contraction * (root.contraction * moved) > _NEGLIGIBLE**2 * size
    goes_on = jnp.where(root.sheds, restores & (j < _MOST_TERMS_AFTER), refines & (j < _MOST_TERMS))
    order = jnp.where((j > 0) | is_early | sheds_on, old.order, passes)
    order = jnp.where(active & (is_early | goes_on), order, 0)
    return _Series(jnp.where(is_early, old.source - source, source), total, order, passes)


def without_leak(
    T: LinearMap,
    root: Root,
    solve: Callable[[Block], Block],
    v: Block,
    null_part: Callable[[], Block],
) -> Block:
    """v with what it lacks beside a large residual, at deficient rank.

    G's rounding tilts its null space by eps κ², so that a little of the null part w belongs to v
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
    scales = ratio(1, lengths)
    null, size, longest, largest_scale = in_one_pass(
        maxima=[jnp.abs(w) * scales, jnp.abs(v) * lengths, lengths, scales]
    )
    is_large = (root.leak * null > _LEAKED * size) & (null > _TILTED * size)
    return is_large & ~root.independent & (longest * largest_scale <= _MOST_GRADED)

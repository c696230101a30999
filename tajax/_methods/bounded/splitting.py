"""A cheap guess at which entries are free, by relaxed Douglas–Rachford splitting (ADMM).

An iteration is one product with a matrix that all right-hand sides share. A factor of the free
columns belongs to one of them, and costs as much as a hundred iterations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.products import contract, matmul
from tajax._blocks.vectors import Block, Flags, ratio
from tajax._inputs.bounds import Box
from tajax._methods.bounded.free_columns import FreeColumns
from tajax._methods.bounded.optimality import BoxedSides, view_of
from tajax._methods.driver import Loop, Monitor, take_steps
from tajax._methods.multipliers import meet_constraints

# The shift ρ, for columns of length 1. The best is near the least eigenvalue of the free columns'
# Gram matrix times a few, and a factor of 3 either way costs little.
_SHIFT = 0.15

# 1 is the plain iteration, and 2 is Peaceman and Rachford's, which need not converge.
_RELAXATION = 1.8

# A step is this many iterations. Steps go on while this share of the guesses still changes.
_ITERATIONS = 10
_MOST_STEPS = 16
_RESTLESS = 0.04


class _State(NamedTuple):
    point: Block
    """x in the units of unit columns, plus c / ρ where a bound holds it."""
    changed: Flags


def guess(
    columns: FreeColumns, boxed: BoxedSides, x: Block, monitor: Monitor, constraints: int
) -> tuple[Block, Int[Array, " k"]]:
    """A point within the bounds that is nearer a minimiser than x, and the steps taken."""
    assert columns.gram is not None
    system, G, ridge = columns.system, columns.gram.rounded, boxed.sides.ridge
    lengths = jnp.where(columns.lengths > 0, columns.lengths, 1)
    unit_gram, identity = G / lengths / lengths.T, jnp.eye(len(G), dtype=G.dtype)
    factor = lax.linalg.cholesky(unit_gram / _SHIFT + identity, symmetrize_input=False)
    root = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    smoothing = matmul("ij,ik->jk", root, root)

    box = Box(boxed.box.lower * lengths, boxed.box.upper * lengths)
    pull = system.A.rmatvec(boxed.sides.b) / lengths / _SHIFT
    offset = contract(pull, smoothing)
    if constraints:
        rows = system.A.as_array()[-constraints:] / lengths
        targets = boxed.sides.b[:, -constraints:]
        responses, zeros = contract(rows, smoothing)[None], jnp.zeros_like(rows.T)
        offset = meet_constraints(offset, responses, rows, targets)[0]
        smoothing = meet_constraints(smoothing, responses, rows, zeros)[0]
    shrink = 1 if ridge is None else 1 / (1 + ratio(ridge[:, None], _SHIFT * lengths**2))

    def iterate(_: int, point: Block) -> Block:
        inside = box.clip(shrink * point)
        return point + _RELAXATION * (contract(2 * inside - point, smoothing) + offset - inside)

    def step(state: _State, _: Flags) -> _State:
        point = lax.fori_loop(0, _ITERATIONS, iterate, state.point)
        changed = box.frees(shrink * point) != box.frees(shrink * state.point)
        return _State(point, changed.any(axis=1))

    def unfinished(loop: Loop[_State]) -> Flags:
        restless = jnp.mean(loop.state.changed, dtype=G.dtype) > _RESTLESS
        return restless & (loop.steps < min(_MOST_STEPS, monitor.max_steps // 2))

    def x_at(state: _State) -> Block:
        point = shrink * state.point
        held = jnp.where(point <= box.lower, boxed.box.lower, boxed.box.upper)
        return jnp.where(box.frees(point), boxed.box.clip(point / lengths), held)

    point = x * lengths
    if boxed.sides.start is not None:  # so that a minimiser stays where it is
        point = point + pull - contract(point, unit_gram) / _SHIFT
    steps = jnp.zeros(len(x), jnp.int32)
    start = Loop(_State(point, steps == 0), steps, None)
    loop = take_steps(
        step,
        unfinished,
        lambda state: view_of(system, boxed, x_at(state)),
        start,
        boxed.sides,
        monitor,
    )
    better = x_at(loop.state)
    return jnp.where(jnp.isfinite(better), better, x), loop.steps

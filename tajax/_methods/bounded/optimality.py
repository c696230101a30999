"""What the stages of a bounded solve share: the sides, and the test of an x.

An entry is *free* if it lies strictly between its bounds, and otherwise *held*. With c = Aᵀr − λx,
x is a minimiser if c is 0 on the free entries and pushes each held one against its bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from tajax._blocks.vectors import Block, Flags, Scalars, epsilon, norm, times
from tajax._inputs.bounds import Box
from tajax._methods.driver import View
from tajax._methods.stopping import Norms
from tajax._methods.system import Sides, System

Mask = Bool[Array, "k n"]

# The rounding of a residual, and of a sum over it, in eps. Both are a few standard deviations.
NOISE = 2


class BoxedSides(NamedTuple):
    """All that differs from one right-hand side to the next. Each array has k rows."""

    sides: Sides
    box: Box
    lengths: Block
    """Of A's columns with the ridge's rows. Where one is 0, the bounds are closed on the origin."""
    b_norm: Scalars


class Point(NamedTuple):
    """Where a stage has left each right-hand side. x is within the bounds."""

    x: Block
    steps: Int[Array, " k"]
    finished: Flags
    """Whether the stage holds x to be a minimiser."""
    rank: Int[Array, " k"]
    condition: Scalars
    shift: Block
    """What `meet_constraints` added to the last entries of b."""


def direction_at(system: System, sides: Sides, x: Block, residual: Block) -> Block:
    """c."""
    direction = system.A.rmatvec(residual)
    return direction if sides.ridge is None else direction - times(sides.ridge, x)


def norms_at(boxed: BoxedSides, x: Block, residual: Block, direction: Block) -> Norms:
    """The norms that the stopping rules read, with the projected gradient in place of c."""
    x_norm, residual_norm, ridge = norm(x), norm(residual), boxed.sides.ridge
    if ridge is not None:
        residual_norm = jnp.hypot(residual_norm, jnp.sqrt(ridge) * x_norm)
    projected = jnp.where(boxed.box.blocks(x, direction), 0, direction)
    return Norms(boxed.b_norm, x_norm, residual_norm, norm(projected))


def measure(system: System, boxed: BoxedSides, x: Block) -> tuple[Block, Block, Norms]:
    """The true residual at x, c, and their `norms_at`."""
    residual = boxed.sides.b - system.A.matvec(x)
    direction = direction_at(system, boxed.sides, x, residual)
    return residual, direction, norms_at(boxed, x, residual, direction)


def fit_level(boxed: BoxedSides, x: Block) -> Scalars:
    """A residual under this is rounding, whatever the units of the columns."""
    return NOISE * epsilon(x.dtype) * (boxed.b_norm + norm(boxed.lengths * x))


def view_of(system: System, boxed: BoxedSides, x: Block) -> View:
    """What an observer sees of x."""
    return x, norm(boxed.sides.b - system.A.matvec(x)), None

"""What the stages of a bounded solve share: the sides, the columns' sizes, and the test of an x.

An entry is *free* if it lies strictly between its bounds, and otherwise *held*. With c = Aᵀr − λx,
x is a minimiser if c is 0 on the free entries and pushes each held one against its bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tajax._blocks.vectors import Block, Flags, Scalars, epsilon, largest, norm, probe, times
from tajax._factors.factor import CUTOFF
from tajax._inputs.bounds import Box
from tajax._methods import stopping
from tajax._methods.driver import View
from tajax._methods.stopping import Norms
from tajax._methods.system import Sides, System
from tajax._operators.linear_map import LinearMap

Mask = Bool[Array, "k n"]

# The rounding of a residual's entry, and of a sum over the residual, in eps. Both are a few
# standard deviations.
NOISE = 2

# Random vectors that estimate the lengths of an operator's columns, to a factor of about 2.
_PROBES = 8


class ColumnSizes(NamedTuple):
    """The length of each column of A, and its largest entry."""

    lengths: Float[Array, " n"]
    peaks: Float[Array, " n"]

    @classmethod
    def of(cls, A: LinearMap) -> "ColumnSizes":
        """Exact for a dense A, and otherwise an estimate."""
        entries = A.entries()
        if entries is not None:
            return cls(jnp.sqrt(jnp.sum(entries**2, axis=0)), jnp.max(jnp.abs(entries), axis=0))
        images = A.rmatvec(probe(_PROBES * A.shape[0], A.dtype).reshape(_PROBES, -1))
        lengths = jnp.sqrt(3 * jnp.mean(images**2, axis=0))  # a probe's mean square is a third
        return cls(lengths, lengths)

    def with_ridge(self, sides: Sides) -> Block:
        """The lengths with each ridge's rows below A, and 0 for a column that counts as zero.

        As without bounds, that is one which is mere rounding beside most of the others.
        """
        eps, lengths = epsilon(self.lengths.dtype), self.lengths[None]
        middle = len(self.lengths) - 1 - jnp.count_nonzero(self.lengths) // 2
        typical = jnp.sort(self.lengths)[middle]
        floor = jnp.maximum(CUTOFF * eps * typical, eps**1.5 * jnp.max(self.lengths))
        if sides.ridge is not None:
            lengths = jnp.hypot(lengths, jnp.sqrt(sides.ridge)[:, None])
        return jnp.broadcast_to(
            jnp.where(lengths > floor, lengths, 0), (len(sides.rtol), len(self.lengths))
        )


class BoxedSides(NamedTuple):
    """All that differs from one right-hand side to the next. Each array has k rows."""

    sides: Sides
    box: Box
    lengths: Block
    """From `ColumnSizes.with_ridge`. Where one is 0, the bounds are closed on the origin."""


class Point(NamedTuple):
    """Where a stage has left each right-hand side. x is within the bounds."""

    x: Block
    steps: Int[Array, " k"]
    finished: Flags
    """Whether the stage holds x to be a minimiser."""
    shortest: Flags
    """Whether the free entries are known to have the least norm for their columns."""
    rank: Int[Array, " k"]
    condition: Scalars


class Measured(NamedTuple):
    """The true residual at an x, and c. The norms are those with the ridge's rows."""

    residual: Block
    direction: Block
    norms: Norms
    """Its `direction` leaves out the entries of c that a bound blocks."""


def direction_at(system: System, sides: Sides, x: Block, residual: Block) -> Block:
    """c."""
    direction = system.A.rmatvec(residual)
    return direction if sides.ridge is None else direction - times(sides.ridge, x)


def norms_at(
    boxed: BoxedSides, b_norm: Scalars, x: Block, residual: Block, direction: Block
) -> Norms:
    """The norms that the stopping rules read, with the projected gradient in place of c."""
    x_norm, residual_norm, ridge = norm(x), norm(residual), boxed.sides.ridge
    if ridge is not None:
        residual_norm = jnp.hypot(residual_norm, jnp.sqrt(ridge) * x_norm)
    projected = jnp.where(boxed.box.blocks(x, direction), 0, direction)
    return Norms(b_norm, x_norm, residual_norm, norm(projected))


def measure(system: System, boxed: BoxedSides, x: Block) -> Measured:
    """Everything afresh at x."""
    residual = boxed.sides.b - system.A.matvec(x)
    direction = direction_at(system, boxed.sides, x, residual)
    return Measured(
        residual, direction, norms_at(boxed, norm(boxed.sides.b), x, residual, direction)
    )


def keeps_promise(system: System, boxed: BoxedSides, norms: Norms) -> Flags:
    """Whether the residual or the projected gradient is as small as a converged status says."""
    return stopping.promises(system, boxed.sides, norms).either


def entry_noise(columns: ColumnSizes, b_peak: Scalars, x: Block) -> Scalars:
    """The rounding in an entry of b − Ax, and so in its product with any one unit vector."""
    return NOISE * epsilon(x.dtype) * (b_peak + norm(columns.peaks[None] * x))


def direction_noise(
    columns: ColumnSizes, boxed: BoxedSides, x: Block, residual_norm: Scalars
) -> Block:
    """The rounding in each held entry of c."""
    noise = (
        entry_noise(columns, largest(boxed.sides.b), x) + NOISE * epsilon(x.dtype) * residual_norm
    )
    return noise[:, None] * columns.lengths[None]


def fit_level(boxed: BoxedSides, b_norm: Scalars, x: Block) -> Scalars:
    """A residual under this is rounding, whatever the units of the columns."""
    return NOISE * epsilon(x.dtype) * (b_norm + norm(boxed.lengths * x))


def nearest_bound(box: Box, x: Block) -> Block:
    """The nearer of each entry's two bounds."""
    return jnp.where(x - box.lower <= box.upper - x, box.lower, box.upper)


def view_of(system: System, boxed: BoxedSides, x: Block) -> View:
    """What an observer sees of x."""
    return x, norm(boxed.sides.b - system.A.matvec(x)), None

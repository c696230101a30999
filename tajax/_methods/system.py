"""What a method is given: one matrix, and a block of right-hand sides."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from tajax._blocks.vectors import Block, Scalar, Scalars
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import adjoint


class System(eqx.Module):
    """A matrix scaled to a norm near 1, and what the stopping rules need to know of it."""

    A: LinearMap
    norm: Scalar
    """A lower bound on ‖A‖."""
    data_norm: Scalar
    """The same without a ridge's block. Loops stop on this, or a large ridge would swamp x."""
    wide: bool = eqx.field(static=True)
    """Whether b is on the short side, which is where the rounding acts."""
    data_shape: tuple[int, int] = eqx.field(static=True)
    """The shape without a ridge's block."""

    @property
    def unknowns(self) -> int:
        """How many entries count toward ‖x‖. Slack can be vast, and would loosen every test."""
        return self.data_shape[1]

    @property
    def short(self) -> int:
        """The length of the short side."""
        return min(self.A.shape)

    def adjoint(self) -> "System":
        """The system of Aᴴ, which shares this one's rounding."""
        m, n = self.data_shape
        return replace(self, A=adjoint(self.A), wide=not self.wide, data_shape=(n, m))


class Columns(NamedTuple):
    """Right-hand sides, and what else differs from one to the next. Each array has k rows."""

    b: Block
    rtol: Scalars
    atol: Scalars
    start: Block | None = None
    x_unit: Scalars | None = None
    """What a length of 1 in x, or in b, is to the user. Only a forward solve has units."""
    b_unit: Scalars | None = None
    log: PyTree = None
    """What an observer carries from step to step."""

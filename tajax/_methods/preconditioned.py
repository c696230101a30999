"""Conjugate steps with a preconditioner M = LLᴴ, of which only M itself is ever applied.

M acts on the side of x. A solve fits Tv to b, by LSQR's steps on TL. A derivative also needs the
shortest y with Tᴴy = b, by Craig's steps on LᴴTᴴ. Both report the norms of the user's own system,
so no stopping rule sees M. A vector with vᴴMv ≤ 0 ends the steps as if it were 0, and the check on
the true residual then says whether it was.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.vectors import Block, Scalars, epsilon, inner, norm, normalise, ratio, times
from tajax._methods.pivots import Kept, Rotation, orthogonalised, remember
from tajax._methods.stages import Stage
from tajax._operators.linear_map import LinearMap


class _Pivot(NamedTuple):
    """A vector on the side of x with vᴴMv = 1, and the earlier ones that it is orthogonal to."""

    vector: Block
    image: Block
    """M times the vector."""
    kept: Kept
    kept_images: Kept
    taken: Int[Array, ""]


class _PreconditionedSteps(Stage):
    M: LinearMap
    capacity: int = eqx.field(static=True)

    def first_pivot(self, v: Block) -> tuple[_Pivot, Scalars]:
        """The pivot along v, and √(vᴴMv)."""
        kept = jnp.zeros((len(v), self.capacity, v.shape[1]), v.dtype)
        return self._along(v, kept, kept, jnp.zeros((), jnp.int32))

    def next_pivot(self, last: _Pivot, v: Block) -> tuple[_Pivot, Scalars]:
        """The same for the part of v that is orthogonal to the kept pivots."""
        kept = remember(last.kept, last.vector, last.taken)
        images, taken = remember(last.kept_images, last.image, last.taken), last.taken + 1
        return self._along(orthogonalised(v, kept, taken, images), kept, images, taken)

    def _along(self, v: Block, kept: Kept, images: Kept, taken: Array) -> tuple[_Pivot, Scalars]:
        image = self.M.matvec(v)
        length = jnp.sqrt(jnp.maximum(inner(v, image), 0))
        scale = ratio(1, length)
        return _Pivot(times(scale, v), times(scale, image), kept, images, taken), length


class _Fit(NamedTuple):
    """The fields mean what they do for `ConjugateSteps`."""

    x: Block
    left: Block
    pivot: _Pivot
    search: Block
    diagonal: Scalars
    rotated: Scalars
    residual_norm: Scalars
    direction_norm: Scalars


class FitSteps(_PreconditionedSteps):
    """Steps toward the x that minimises ‖Ax − b‖."""

    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> _Fit:
        left, residual_norm = normalise(residual)
        pivot, diagonal = self.first_pivot(times(ratio(1, residual_norm), direction))
        return _Fit(x, left, pivot, pivot.image, diagonal, diagonal, residual_norm, norm(direction))

    def step(self, A: LinearMap, state: _Fit) -> _Fit:
        left, below = normalise(A.matvec(state.pivot.image) - times(state.diagonal, state.left))
        pivot, diagonal = self.next_pivot(
            state.pivot, A.rmatvec(left) - times(below, state.pivot.vector)
        )
        length, cosine, sine = Rotation.of(state.rotated, below)
        residual_norm = sine * state.residual_norm
        return _Fit(
            x=state.x + times(ratio(cosine * state.residual_norm, length), state.search),
            left=left,
            pivot=pivot,
            search=pivot.image - times(ratio(sine * diagonal, length), state.search),
            diagonal=diagonal,
            rotated=-cosine * diagonal,
            residual_norm=residual_norm,
            direction_norm=residual_norm * diagonal * jnp.abs(cosine) * norm(pivot.vector),
        )


class _Shortest(NamedTuple):
    """The residual is `weight` times the pivot's vector, and x moves along `right`."""

    x: Block
    pivot: _Pivot
    weight: Scalars
    right: Block
    below: Scalars
    residual_norm: Scalars

    @property
    def direction_norm(self) -> Scalars:
        """Never small beside the residual: these steps can only end by solving the system."""
        return self.residual_norm / epsilon(self.weight.dtype)


class ShortestSteps(_PreconditionedSteps):
    """Steps toward the shortest x with Ax = b, where M acts on the side of b."""

    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> _Shortest:
        pivot, weight = self.first_pivot(residual)
        return _Shortest(x, pivot, weight, jnp.zeros_like(x), 0 * weight, norm(residual))

    def step(self, A: LinearMap, state: _Shortest) -> _Shortest:
        right, diagonal = normalise(A.rmatvec(state.pivot.image) - times(state.below, state.right))
        pivot, below = self.next_pivot(
            state.pivot, A.matvec(right) - times(diagonal, state.pivot.vector)
        )
        move = ratio(state.weight, diagonal)
        weight = -move * below
        residual_norm = jnp.abs(weight) * norm(pivot.vector)
        return _Shortest(state.x + times(move, right), pivot, weight, right, below, residual_norm)

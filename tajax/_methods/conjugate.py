"""Steps to the nearest point in the span of all pivots so far."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.vectors import Block, Scalar, Scalars, epsilon, inner, norm, ratio, times
from tajax._methods.iterative import Budget, IterativeMethod
from tajax._methods.method import DEFAULT_MEMORY_BYTES, check_memory_bytes
from tajax._methods.pivots import PIVOTS_AT_ONCE, Kept, Rotation, orthogonalised, remember
from tajax._methods.stages import Stage
from tajax._operators.linear_map import LinearMap

# Where products gather from vectors, a group's vectors should stay within a core's cache.
_GROUP_VECTOR_BYTES = 2**20

# A step's time beyond its two products, in dense multiply-adds: fixed, and for each vector entry.
_STEP_COST = 50_000
_ENTRY_COST = 10

# Reading a dense A takes as long as the arithmetic of this many right-hand sides.
_READING_COST = 6


class ConjugateTriangle(IterativeMethod):
    """Solve Ax = b by steps to the nearest point in the span of all pivots so far.

    It is the method for a large sparse or a matrix-free A, and the one that takes a preconditioner.
    In exact arithmetic its iterates are those of CGLS and LSQR. In floating point those lose the
    orthogonality of their pivots, so it keeps as many as fit and re-orthogonalises against them.
    With all kept, it ends within rank steps.

    Args:
        memory_bytes: the most that kept pivots may take, over a whole batch. All the pivots of one
            right-hand side take n min(m, n) numbers, or min(m, n)² at a pinch.
        lazy: keep no pivots until steps without them have cost as much as a solve with them
            would, and keep none at all unless all fit. This is what `method=None` uses.

    Example:
        >>> import tajax
        >>> method = tajax.ConjugateTriangle(memory_bytes=2**20)
        >>> solution = tajax.solve([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0], method=method)
        >>> print(solution.steps, solution.x.round())
        2 [1. 3.]
    """

    memory_bytes: int = eqx.field(static=True)
    lazy: bool = eqx.field(static=True)

    def __init__(self, memory_bytes: int = DEFAULT_MEMORY_BYTES, *, lazy: bool = False) -> None:
        self.memory_bytes = check_memory_bytes(memory_bytes)
        self.lazy = bool(lazy)

    def stages(self, A: LinearMap, budget: Budget) -> list[Stage]:
        """Steps without memory, steps with it, or both in turn."""
        (m, n), short, max_steps, M = A.shape, min(A.shape), budget.max_steps, budget.preconditioner
        wanted, number_bytes = min(short, max_steps + 1), budget.copies * A.dtype.itemsize
        # Where the pivot directions of a wide A are too long to keep, their images serve instead.
        # That is as good if the system is solvable, and can stall if it is not and κ nears 1/√eps.
        too_long = m < n and wanted * n * number_bytes > self.memory_bytes
        keeps_left = too_long if M is None else budget.is_adjoint
        steps = partial(ConjugateSteps, keeps_left=keeps_left, M=M, size=budget.norm)
        length = (m if keeps_left else n) * (1 if M is None else 2)
        pivot_bytes = length * number_bytes
        capacity = min(wanted, self.memory_bytes // pivot_bytes)
        cache_group = _cache_group(A, budget.devices)
        if capacity == 0 or (self.lazy and capacity < wanted):
            return [steps(0, group=cache_group)]

        remembering = steps(capacity, group=self.memory_bytes // (capacity * pivot_bytes))
        patience = min(_patience(A, length), max_steps - 2 * short)
        if not self.lazy or short <= PIVOTS_AT_ONCE or patience <= 0:
            return [remembering]
        return [steps(0, limit=patience, group=cache_group), remembering]


def step_cost(A: LinearMap, columns: int = 1) -> int:
    """The time of a step without memory, in dense multiply-adds."""
    passes = (columns + _READING_COST) / (1 + _READING_COST) if A.is_dense else columns
    return int(2 * passes * A.cost) + columns * _ENTRY_COST * sum(A.shape) + _STEP_COST


def _patience(A: LinearMap, pivot_length: int) -> int:
    """How many steps without memory cost as much as a whole solve with it."""
    short = min(A.shape)
    return math.ceil(short * (1 + 2 * short * pivot_length / step_cost(A)))


def _cache_group(A: LinearMap, devices: int) -> int | None:
    """How many columns should step together. A dense product is best with all of them."""
    if A.cost >= math.prod(A.shape):
        return None
    return devices * max(1, _GROUP_VECTOR_BYTES // (sum(A.shape) * A.dtype.itemsize))


class _Unit(NamedTuple):
    """A vector v with vᴴMv = 1. On a side with no preconditioner, M is the identity."""

    vector: Block
    weighted: Block | None
    """M v, if there is an M."""

    @property
    def image(self) -> Block:
        return self.vector if self.weighted is None else self.weighted

    @classmethod
    def along(cls, v: Block, M: LinearMap | None) -> tuple["_Unit", Scalars]:
        """With it comes √(vᴴMv). If that is not positive, the steps end as if v were 0."""
        image = None if M is None else M.matvec(v)
        length = norm(v) if image is None else jnp.sqrt(jnp.maximum(inner(v, image), 0))
        return jax.tree.map(partial(times, ratio(1, length)), cls(v, image)), length


class _State(NamedTuple):
    """Golub–Kahan bidiagonalisation, with Paige and Saunders' rotations to update x."""

    x: Block
    left: _Unit
    """The newest of the orthonormal vectors on the side of b."""
    right: _Unit
    """The newest pivot direction, orthogonal to all before it."""
    search: Block
    diagonal: Scalars
    """The newest diagonal entry of the bidiagonal matrix."""
    rotated: Scalars
    """That entry after the rotations so far."""
    remaining: Scalars
    """The length of the residual, measured as `left` is."""
    residual_norm: Scalars
    direction_norm: Scalars
    search_square: Scalars
    """‖search‖², by its recurrence."""
    inverse_norm: Scalars
    """‖search‖ / ‖A search‖ for the step just taken."""
    largest: Scalars
    """The largest diagonal entry so far, which is near the preconditioned matrix's norm."""
    kept: tuple[Kept, Kept | None]
    taken: Int[Array, ""]


class ConjugateSteps(Stage):
    """LSQR's steps, orthogonalised against up to `capacity` kept vectors.

    A preconditioner M = LLᴴ acts on the side that is kept. The steps are those of A L, or on the
    left those of LᴴA, which lead to the same x if the system is solvable.
    """

    capacity: int = eqx.field(static=True)
    keeps_left: bool = eqx.field(static=True, default=False)
    M: LinearMap | None = None
    size: Scalar | float = 1.0
    """‖A‖, as the stopping rules know it."""

    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> _State:
        left, remaining = _Unit.along(residual, self.M if self.keeps_left else None)
        if left.weighted is not None:
            direction = A.rmatvec(times(remaining, left.weighted))
        right, pull = _Unit.along(direction, None if self.keeps_left else self.M)
        diagonal, zero = ratio(pull, remaining), jnp.zeros_like(pull)
        kept = jax.tree.map(
            lambda v: jnp.zeros((len(v), self.capacity, v.shape[1]), v.dtype),
            tuple(left if self.keeps_left else right),
        )
        residual_norm = remaining if left.weighted is None else norm(residual)
        sizes = diagonal, diagonal, remaining, residual_norm, pull, zero + 1, zero, diagonal
        return self._reported(_State(x, left, right, right.image, *sizes, kept, jnp.int32(0)))

    def step(self, A: LinearMap, state: _State) -> _State:
        newest, count = state.left if self.keeps_left else state.right, state.taken + 1
        kept = jax.tree.map(partial(remember, taken=state.taken), state.kept, tuple(newest))

        def unit(v: Block, is_kept: bool) -> tuple[_Unit, Scalars]:
            if not is_kept:
                return _Unit.along(v, None)
            return _Unit.along(orthogonalised(v, kept[0], count, kept[1]), self.M)

        image = A.matvec(state.right.image) - times(state.diagonal, state.left.vector)
        left, below = unit(image, self.keeps_left)
        back = A.rmatvec(left.image) - times(below, state.right.vector)
        right, diagonal = unit(back, not self.keeps_left)

        length, cosine, sine = Rotation.of(state.rotated, below)
        remaining, carried = sine * state.remaining, ratio(sine * diagonal, length)
        moved = _State(
            x=state.x + times(ratio(cosine * state.remaining, length), state.search),
            left=left,
            right=right,
            search=right.image - times(carried, state.search),
            diagonal=diagonal,
            rotated=-cosine * diagonal,
            remaining=remaining,
            residual_norm=sine * state.residual_norm,
            direction_norm=remaining * diagonal * jnp.abs(cosine),
            search_square=1 + carried**2 * state.search_square,
            inverse_norm=ratio(jnp.sqrt(state.search_square), length),
            largest=state.largest if self.M is None else jnp.maximum(state.largest, diagonal),
            kept=kept,
            taken=count,
        )
        return self._reported(moved)

    def _reported(self, state: _State) -> _State:
        """The stopping rules must hold both for A and for the preconditioned matrix.

        For A alone they would take no notice of the short columns that M is there to serve.
        """
        if self.M is None:
            return state
        stretch = jnp.maximum(norm(state.right.vector), ratio(self.size, state.largest))
        direction_norm = stretch * state.direction_norm
        if self.keeps_left:  # these steps may end only by solving the system
            direction_norm = state.residual_norm / epsilon(state.largest.dtype)
        return state._replace(direction_norm=direction_norm, inverse_norm=0 * stretch)

"""Steps to the nearest point in the span of all pivots so far."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.vectors import Block, Scalars, normalise, ratio, times
from tajax._methods.iterative import Budget, IterativeMethod
from tajax._methods.method import DEFAULT_MEMORY_BYTES, check_memory_bytes
from tajax._methods.pivots import PIVOTS_AT_ONCE, Kept, Rotation, orthogonalised, remember
from tajax._methods.preconditioned import FitSteps, ShortestSteps
from tajax._methods.stages import Stage
from tajax._methods.system import System
from tajax._operators.linear_map import LinearMap

# Where products gather from vectors, a group's vectors should stay within a core's cache.
_GROUP_VECTOR_BYTES = 2**20

# A step's time beyond its two products, in dense multiply-adds: fixed, and for each vector entry.
_STEP_COST = 50_000
_ENTRY_COST = 10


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
        # Where the pivot directions of a wide A are too long to keep, their images serve instead.
        # That is as good if the system is solvable, and can stall if it is not and κ nears 1/√eps.
        (m, n), wanted = A.shape, min(*A.shape, budget.max_steps + 1)
        keeps_left = m < n and wanted * n * budget.copies * A.dtype.itemsize > self.memory_bytes
        steps = partial(ConjugateSteps, keeps_left=keeps_left)
        return self._in_turn(steps, m if keeps_left else n, A, budget)

    def preconditioned_stages(self, system: System, A: LinearMap, budget: Budget) -> list[Stage]:
        M = system.preconditioner
        assert M is not None
        steps = partial(ShortestSteps if system.wide else FitSteps, M)
        return self._in_turn(steps, 2 * M.shape[0], A, budget)

    def _in_turn(
        self, steps: Callable[..., Stage], length: int, A: LinearMap, budget: Budget
    ) -> list[Stage]:
        """Steps without memory, steps with it, or both in turn. A pivot takes `length` numbers."""
        short, max_steps = min(A.shape), budget.max_steps
        wanted, pivot_bytes = min(short, max_steps + 1), length * budget.copies * A.dtype.itemsize
        capacity = min(wanted, self.memory_bytes // pivot_bytes)
        cache_group = _cache_group(A)
        if capacity == 0 or (self.lazy and capacity < wanted):
            return [steps(0, group=cache_group)]

        remembering = steps(capacity, group=self.memory_bytes // (capacity * pivot_bytes))
        patience = min(_patience(A, length), max_steps - 2 * short)
        if not self.lazy or short <= PIVOTS_AT_ONCE or patience <= 0:
            return [remembering]
        return [steps(0, limit=patience, group=cache_group), remembering]


def step_cost(A: LinearMap, columns: int = 1) -> int:
    """The time of a step without memory, in dense multiply-adds."""
    return columns * (2 * A.cost + _ENTRY_COST * sum(A.shape)) + _STEP_COST


def _patience(A: LinearMap, pivot_length: int) -> int:
    """How many steps without memory cost as much as a whole solve with it."""
    short = min(A.shape)
    return math.ceil(short * (1 + 2 * short * pivot_length / step_cost(A)))


def _cache_group(A: LinearMap) -> int | None:
    """How many columns should step together. A dense product is best with all of them."""
    if A.cost >= math.prod(A.shape):
        return None
    return jax.device_count() * max(1, _GROUP_VECTOR_BYTES // (sum(A.shape) * A.dtype.itemsize))


class _State(NamedTuple):
    """Golub–Kahan bidiagonalisation, with Paige and Saunders' rotations to update x."""

    x: Block
    left: Block
    """The newest of the orthonormal vectors on the side of b."""
    right: Block
    """The newest pivot direction, orthogonal to all before it."""
    search: Block
    diagonal: Scalars
    """The newest diagonal entry of the bidiagonal matrix."""
    rotated: Scalars
    """That entry after the rotations so far."""
    residual_norm: Scalars
    direction_norm: Scalars
    search_square: Scalars
    """‖search‖², by its recurrence."""
    inverse_norm: Scalars
    """‖search‖ / ‖A search‖ for the step just taken."""
    kept: Kept
    taken: Int[Array, ""]


class ConjugateSteps(Stage):
    """LSQR's steps, orthogonalised against up to `capacity` kept vectors."""

    capacity: int = eqx.field(static=True)
    keeps_left: bool = eqx.field(static=True)

    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> _State:
        left, residual_norm = normalise(residual)
        right, direction_norm = normalise(direction)
        diagonal = ratio(direction_norm, residual_norm)
        length = (left if self.keeps_left else right).shape[1]
        kept = jnp.zeros((len(x), self.capacity, length), x.dtype)
        count = jnp.zeros((), jnp.int32)
        sizes = residual_norm, direction_norm, jnp.ones_like(diagonal), jnp.zeros_like(diagonal)
        return _State(x, left, right, right, diagonal, diagonal, *sizes, kept, count)

    def step(self, A: LinearMap, state: _State) -> _State:
        kept = remember(state.kept, state.left if self.keeps_left else state.right, state.taken)
        count = state.taken + 1

        left = A.matvec(state.right) - times(state.diagonal, state.left)
        left, below = normalise(orthogonalised(left, kept, count) if self.keeps_left else left)
        right = A.rmatvec(left) - times(below, state.right)
        right, diagonal = normalise(
            right if self.keeps_left else orthogonalised(right, kept, count)
        )

        length, cosine, sine = Rotation.of(state.rotated, below)
        residual_norm, carried = sine * state.residual_norm, ratio(sine * diagonal, length)
        return _State(
            x=state.x + times(ratio(cosine * state.residual_norm, length), state.search),
            left=left,
            right=right,
            search=right - times(carried, state.search),
            diagonal=diagonal,
            rotated=-cosine * diagonal,
            residual_norm=residual_norm,
            direction_norm=residual_norm * diagonal * jnp.abs(cosine),
            search_square=1 + carried**2 * state.search_square,
            inverse_norm=ratio(jnp.sqrt(state.search_square), length),
            kept=kept,
            taken=count,
        )

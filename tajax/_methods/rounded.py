"""Conjugate steps on an ellipsoid that has been rounded to nearly a ball."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Scalars, inner, norm, ratio, times
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.driver import Progress, Stage, Task, drive, pending
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method, Occasion, check_memory_bytes
from tajax._methods.rounding import ARRAYS_TO_BUILD, Rounding, build_rounding, no_rounding
from tajax._methods.system import System
from tajax._operators.linear_map import LinearMap

# Measured on a CPU: a step on k columns takes time in proportion to (k + 6) m n, as reading A
# costs about six columns' arithmetic, and the factor in proportion to 0.4 (m n + 4 short²) short.
_READING_COST = 6
_FACTOR_COST = 0.4

# Plain steps may spend this part of the factor's cost. If that is under the fewest that could
# finish a solve, the factor comes first.
_PATIENCE = 0.25
_FEWEST_PLAIN_STEPS = 8

# For one solve on so few columns, and a factor so large, triangular solves beat an inverse.
_FEW_COLUMNS = 4
_DEAR_INVERSE = 256

# Rounded steps finish in this many, unless the spectrum reaches below the shift.
_USUAL_STEPS = 10

# Successive directions are orthogonal in exact arithmetic. Beyond this overlap (Powell's value)
# they are rounding noise, and the earlier ones are forgotten: conjugating noise diverges.
_MOST_OVERLAP = 0.2

# A step is about 1 long where the filter works. A far longer one is after singular values that the
# filter has all but removed, and would magnify its noise.
_LONGEST_FILTERED_STEP = 1e4


class RoundedTriangle(Method):
    """Solve Ax = b by conjugate steps, after a change of variables that rounds the ellipsoid.

    It is the method for a dense A. In other words, it is CGLS preconditioned by a Cholesky factor
    of the Gram matrix, which is shifted and filtered unless A clearly has full rank. Plain steps
    come first where they might finish for less than the factor costs. One factor serves all
    right-hand sides and all derivative solves. Where it does not fit, or is not enough,
    `ConjugateTriangle` takes over.

    Args:
        memory_bytes: the most that the factor and the kept pivots may take, over a whole batch.
            Building the factor takes 4 min(m, n)² numbers.

    Example:
        >>> import tajax
        >>> method = tajax.RoundedTriangle()
        >>> solution = tajax.solve([[1.0, 1.0], [1.0, 1.0]], [1.0, 3.0], method=method)
        >>> print(solution.status, solution.x.round(3))
        LEAST_SQUARES [1. 1.]
    """

    memory_bytes: int = eqx.field(static=True)

    def __init__(self, memory_bytes: int = DEFAULT_MEMORY_BYTES) -> None:
        self.memory_bytes = check_memory_bytes(memory_bytes)

    def prepare(self, system: System) -> Rounding | None:
        return build_rounding(system) if self._fits(system, copies=1) else None

    def run(
        self, task: Task, progress: Progress, rounding: Rounding | None, occasion: Occasion
    ) -> tuple[Progress, Rounding | None]:
        system = task.system

        def finish(progress: Progress, rounding: Rounding) -> Progress:
            # The second step refines the first, which a test on norms can accept too early when
            # the columns differ much in scale.
            limit = _USUAL_STEPS + system.short // 8
            rounded = _RoundedSteps(rounding, system.wide, limit=limit, least_steps=2)
            spare = max(0, self.memory_bytes - 2 * _square_bytes(system, occasion.copies))
            lazy = spare < _square_bytes(system, occasion.copies)
            fallback = ConjugateTriangle(spare, lazy=lazy).stages(task, occasion.copies)
            return drive([rounded, *fallback], task, progress)

        keeps, columns = occasion.solves > 1, len(task.columns.b)

        def build_and_finish(progress: Progress) -> tuple[Progress, Rounding | None]:
            few = columns <= _FEW_COLUMNS and occasion.copies == 1 and system.short >= _DEAR_INVERSE
            rounding = build_rounding(system, invert=keeps or not few)
            return finish(progress, rounding), rounding if keeps else None

        if rounding is not None:
            return finish(progress, rounding), None
        if occasion.solves == 0 or not self._fits(system, occasion.copies):
            unrounded = ConjugateTriangle(self.memory_bytes, lazy=True)
            return unrounded.run(task, progress, None, occasion)

        patience = _patience(system.A, columns) // occasion.solves
        patience = min(patience, task.max_steps - _USUAL_STEPS)
        if patience < _FEWEST_PLAIN_STEPS:
            return build_and_finish(progress)
        progress = drive([_RoundedSteps(None, system.wide, limit=patience)], task, progress)
        return lax.cond(
            any_in_batch(pending(task, progress)),
            build_and_finish,
            lambda progress: (progress, no_rounding(system) if keeps else None),
            progress,
        )

    def _fits(self, system: System, copies: int) -> bool:
        return ARRAYS_TO_BUILD * _square_bytes(system, copies) <= self.memory_bytes


def _square_bytes(system: System, copies: int) -> int:
    return copies * system.short**2 * system.A.dtype.itemsize


def _patience(A: LinearMap, columns: int) -> int:
    """How many plain steps to try before paying for the factor."""
    short = min(A.shape)
    factor_cost = _FACTOR_COST * short * (A.cost + 4 * short**2)
    return math.floor(_PATIENCE * factor_cost / ((columns + _READING_COST) * max(A.cost, 1)))


class _State(NamedTuple):
    x: Block
    residual: Block
    direction: Block
    search: Block
    last_direction: Block
    last_gain: Scalars
    """The last direction times its preconditioned self; 0 before the first step."""
    residual_norm: Scalars
    direction_norm: Scalars


class _RoundedSteps(Stage):
    rounding: Rounding | None
    wide: bool = eqx.field(static=True)

    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> _State:
        zero, length = jnp.zeros_like(x), norm(residual)
        no_gain = jnp.zeros_like(length)
        return _State(x, residual, direction, zero, zero, no_gain, length, norm(direction))

    def step(self, A: LinearMap, state: _State) -> _State:
        rounded = state.direction
        if self.rounding is not None:
            rounded = self.rounding.precondition(A, self.wide, state.residual, state.direction)
        gain = inner(rounded, state.direction)
        conjugate = jnp.abs(inner(rounded, state.last_direction)) < _MOST_OVERLAP * gain
        search = rounded + times(
            jnp.where(conjugate, ratio(gain, state.last_gain), 0), state.search
        )
        image = A.matvec(search)
        length = ratio(inner(state.direction, search), inner(image, image))
        gives_up = (length > _LONGEST_FILTERED_STEP) & (
            self.rounding is not None and self.rounding.shift > 0
        )
        length = jnp.where(gives_up, 0, length)
        residual = state.residual - times(length, image)
        direction = A.rmatvec(residual)
        return _State(
            x=state.x + times(length, search),
            residual=residual,
            direction=direction,
            search=search,
            last_direction=state.direction,
            last_gain=gain,
            residual_norm=norm(residual),
            direction_norm=jnp.where(gives_up, jnp.inf, norm(direction)),
        )

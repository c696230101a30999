"""The paper's Algorithm 2."""

import numbers
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.vectors import Block, Scalars, norm, ratio, times
from tajax._methods.geometry import (
    PivotRule,
    check_pivot_rule,
    excluded_radius,
    nearest_on_segment,
    passes_pivot_test,
)
from tajax._methods.iterative import Budget, IterativeMethod
from tajax._methods.stages import Stage
from tajax._operators.linear_map import LinearMap


class Triangle(IterativeMethod):
    """Solve Ax = b by the paper's Algorithm 2, step for step.

    A step moves the iterate to the nearest point on the segment toward the pivot, or grows the
    radius if there is no pivot. It is the reference, and good for loose tolerances; a tight one
    can take a hundred thousand steps. Derivative solves use the default method instead.

    Args:
        pivot: which test a pivot must pass. "alternating" is strict on steps 0, 2, 4, …
        initial_radius: the paper's r₀. By default ‖b‖² / ‖Aᴴb‖, which no solution is shorter than.

    Example:
        >>> import tajax
        >>> method = tajax.Triangle(pivot="strict")
        >>> solution = tajax.solve([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0], method=method, atol=1e-3)
        >>> print(solution.status, solution.x.round())
        SOLVED [1. 3.]
    """

    pivot: PivotRule = eqx.field(static=True)
    initial_radius: float | None = eqx.field(static=True)

    def __init__(self, pivot: PivotRule = "plain", initial_radius: float | None = None) -> None:
        check_pivot_rule(pivot)
        self.pivot = pivot
        self.initial_radius = None if initial_radius is None else _checked_radius(initial_radius)

    def stages(self, A: LinearMap, budget: Budget) -> list[Stage]:
        return [_SegmentSteps(self.pivot, self.initial_radius)]

    def default_max_steps(self, short: int) -> int:
        return 100_000 + 1000 * short

    @property
    def serves_derivatives(self) -> bool:
        return False


def _checked_radius(radius: float) -> float:
    known = isinstance(radius, numbers.Real) or getattr(radius, "shape", None) == ()
    if not known or not 0 < float(radius) < float("inf"):
        raise ValueError(f"initial_radius is {radius!r}. Pass a positive number, or None.")
    return float(radius)


class _State(NamedTuple):
    """The ball is centred on the x that the stage starts from, and p is the residual there."""

    x: Block
    centre: Block
    p: Block
    residual: Block
    direction: Block
    residual_norm: Scalars
    direction_norm: Scalars
    radius: Scalars
    taken: Int[Array, ""]


class _SegmentSteps(Stage):
    rule: PivotRule = eqx.field(static=True)
    initial_radius: float | None = eqx.field(static=True)

    def start(
        self, A: LinearMap, x: Block, residual: Block, direction: Block, x_unit: Scalars | None
    ) -> _State:
        direction_norm = norm(direction)
        if self.initial_radius is None or x_unit is None:
            radius = excluded_radius(residual, residual, direction_norm)
        else:
            # Beyond this radius the pivot's square overflows, and a larger one changes no step.
            largest = float(jnp.finfo(x_unit.dtype).max) ** 0.5 / 2**10
            radius = jnp.minimum(self.initial_radius / x_unit, largest)
        count = jnp.zeros((), jnp.int32)
        return _State(
            x, x, residual, residual, direction, norm(residual), direction_norm, radius, count
        )

    def step(self, A: LinearMap, state: _State) -> _State:
        p, residual, radius = state.p, state.residual, state.radius
        reach = radius * state.direction_norm
        has_pivot = passes_pivot_test(self.rule, state.taken, reach, p, residual)

        to_pivot = times(ratio(radius, state.direction_norm), state.direction)
        segment = A.matvec(to_pivot) - (p - residual)
        alpha = jnp.where(has_pivot, nearest_on_segment(residual, segment), 0)
        x = state.x + times(alpha, state.centre + to_pivot - state.x)

        grown = jnp.maximum(excluded_radius(p, residual, state.direction_norm), 2 * radius)
        residual = residual - times(alpha, segment)
        direction = A.rmatvec(residual)
        return state._replace(
            x=x,
            residual=residual,
            direction=direction,
            residual_norm=norm(residual),
            direction_norm=norm(direction),
            radius=jnp.where(has_pivot, radius, grown),
            taken=state.taken + 1,
        )

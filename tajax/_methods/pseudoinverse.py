"""A⁺b by any method: the one way into this folder for the layers above it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from tajax._blocks.batching import batch_aware
from tajax._blocks.vectors import Block, norm, safe_norm, times, unit_of
from tajax._methods import driver
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.method import Method, Occasion
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.rounding import Rounding
from tajax._methods.stopping import Goal
from tajax._methods.system import Columns, System
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap

_FOR_DENSE = RoundedTriangle()
_FOR_OTHERS = ConjugateTriangle(lazy=True)


class Plan(NamedTuple):
    """The static choices of one solve."""

    method: Method
    max_steps: int
    observer: driver.Observer | None = None


class Outcome(NamedTuple):
    """What a solve found for each column."""

    x: Block
    code: Int[Array, " k"]
    steps: Int[Array, " k"]
    log: PyTree = None


def choose_method(method: Method | None, A: LinearMap) -> Method:
    """The user's method, or the default for this kind of A."""
    if method is None:
        return _FOR_DENSE if isinstance(A, DenseMap) else _FOR_OTHERS
    if not isinstance(method, Method):
        raise TypeError(
            f"method is {method!r}. Pass None, tajax.Triangle(), tajax.ConjugateTriangle() or "
            "tajax.RoundedTriangle(), with the parentheses."
        )
    return method


def apply_pseudoinverse(
    plan: Plan, system: System, rounding: Rounding | None, columns: Columns, solves: int = 0
) -> tuple[Outcome, Rounding | None]:
    """The least-squares solutions nearest to the start, and the rounding for further solves.

    If no rounding is given, one may be built for the sake of `solves` solves, this one included.
    """
    outcome, built = _batched(plan, solves, *lax.stop_gradient(((system, rounding), columns)))
    return outcome, built if rounding is None else rounding


@partial(jax.jit, static_argnums=(0, 1))  # so that a gradient's five solves share their traces
def _batched(
    plan: Plan, solves: int, shared: tuple[System, Rounding | None], columns: Columns
) -> tuple[Outcome, Rounding | None]:
    return batch_aware(partial(_run, plan, solves), shared, columns)


def _run(
    plan: Plan, solves: int, shared: tuple[System, Rounding | None], columns: Columns, copies: int
) -> tuple[Outcome, Rounding | None]:
    system, rounding = shared
    sizes = columns.b
    if columns.start is not None:
        # Only their largest entries are joined, since joining b itself would gather a sharded one.
        parts = (columns.b, columns.start)
        sizes = jnp.stack([jnp.max(jnp.abs(part), axis=1, initial=0) for part in parts], axis=1)
    unit = unit_of(sizes)
    columns = columns._replace(
        b=times(1 / unit, columns.b),
        start=None if columns.start is None else times(1 / unit, columns.start),
        x_unit=None if columns.x_unit is None else columns.x_unit * unit,
        b_unit=None if columns.b_unit is None else columns.b_unit * unit,
    )
    b_norm = norm(columns.b) if columns.start is None else safe_norm(columns.b)
    goal = Goal(columns.rtol, columns.atol / unit, b_norm)
    task = driver.Task(system, columns, goal, plan.max_steps, plan.observer)
    progress, built = driver.begin(task), None
    if system.short > 0:
        progress, built = plan.method.run(task, progress, rounding, Occasion(solves, copies))
    code = driver.status_code(task, progress)
    return Outcome(times(unit, progress.x), code, progress.steps, progress.log), built

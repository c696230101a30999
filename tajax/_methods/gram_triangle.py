"""Round a sparse A where that is quicker than steps, and take steps where it is not, or fails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.batching import per_column, per_matrix
from tajax._blocks.control import any_in_batch, unless_zero
from tajax._blocks.vectors import Block, Scalars
from tajax._factors.from_gram import GramRounding, gram_cost, round_by_gram, unresolved
from tajax._methods.conjugate import ConjugateTriangle, step_cost
from tajax._methods.driver import Watch
from tajax._methods.forecast import needs_more_steps
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._results.status import STALLED

Result = TypeVar("Result", Outcome, Augmented)

# What a rounding takes from the budget, in s × s arrays.
_SQUARES = 6

# The time of each rung, measured on a CPU in dense multiply-adds: a s³ + b s².
_CHOLESKY_COST = 0.25, 100
_EIGENVECTORS_COST = 1.0, 500

# A solve with a rounding reads it about this many times, for each right-hand side.
_READINGS = 3

# A rung is compiled only if it could beat a solve of this many steps for each column of T ...
_STEPS_A_COLUMN = 1 / 3
# ... and if that solve would take over about half a millisecond.
_WORTH_COMPILING = 3_000_000

# A gradient takes up to three solves.
_SOLVES_A_GRADIENT = 3


class GramTriangle(ConjugateTriangle):
    """The default for a sparse A. With `always`, it is `RoundedTriangle` for a very tall one.

    One rounding serves one ridge. Several ridges at once are solved by steps.
    """

    always: bool = eqx.field(static=True)

    def __init__(self, memory_bytes: int = DEFAULT_MEMORY_BYTES, *, always: bool = False) -> None:
        super().__init__(memory_bytes, lazy=True)
        self.always = always

    def setup(
        self, system: System, ridge: Scalars | None, *, sweep: bool = False, once: int | None = None
    ) -> System:
        system, columns = system.with_close_norm(), _SOLVES_A_GRADIENT * system.columns
        # A single solve decides later, when it knows how many right-hand sides `vmap` has brought.
        waits = once is not None or sweep or (ridge is not None and len(ridge) > 1)
        if system.rounding is not None or waits or not self._break_even(system, columns, 1):
            return system
        return replace(system, rounding=per_matrix(_round, (self, columns), system, ridge))

    def compute(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        if system.rounding is None and not self._fits(system, copies=1):
            return self.steps.compute(system, sides, watch)
        return per_column(_minimise, (self, watch), system, sides)

    def compute_augmented(
        self,
        system: System,
        long: Block | None,
        short: Block | None,
        sides: Sides,
        watch: Watch,
        *,
        need_v: bool = True,
    ) -> Augmented:
        if system.rounding is None:
            return self.steps.compute_augmented(system, long, short, sides, watch, need_v=need_v)
        return per_column(_solve_augmented, (self, watch, need_v), system, (long, short, sides))

    @property
    def steps(self) -> ConjugateTriangle:
        """The method for a matrix that is not rounded."""
        return ConjugateTriangle(self.memory_bytes, lazy=True)

    def _fits(self, system: System, copies: int) -> bool:
        size = copies * _SQUARES * system.short**2 * system.A.dtype.itemsize
        return 0 < size <= self.memory_bytes

    def _break_even(self, system: System, columns: int, copies: int) -> list[float]:
        """For each rung that may pay, the number of steps that take as long as it does."""
        if not self._fits(system, copies) or not columns:
            return []
        if self.always:
            return [0, 0]
        s, step = system.short, step_cost(system.T, columns)
        if _STEPS_A_COLUMN * s * step < _WORTH_COMPILING:
            return []
        shared = gram_cost(system.T) + _READINGS * columns * s**2
        costs = (shared + a * s**3 + b * s**2 for a, b in (_CHOLESKY_COST, _EIGENVECTORS_COST))
        return [cost / step for cost in costs if cost / step < _STEPS_A_COLUMN * s]


def _round(
    method: GramTriangle, columns: int, system: System, ridges: Scalars | None, copies: int
) -> GramRounding:
    T, steps = system.T, method._break_even(system, columns, 1 if system.prepared else copies)
    if not steps:
        return unresolved(T)
    ridge = None if ridges is None else ridges[0]
    may_drop = ~system.is_damped(ridges)[0] if steps[1:] else None
    # Which rung T needs is not known yet, so the steps have to lose against the dearer one.
    wanted = needs_more_steps(T, ridge, steps[-1])
    if ridges is not None:
        wanted &= jnp.all(ridges == ridges[:1]) & (ridges[0] >= 0)

    def build() -> GramRounding:
        rounding = round_by_gram(T, ridge, system.norm, may_drop)
        return replace(rounding, kept=rounding.kept & wanted, resolved=rounding.resolved & wanted)

    return lax.cond(any_in_batch(wanted), build, lambda: unresolved(T))


def _minimise(
    method: GramTriangle, watch: Watch, system: System, sides: Sides, copies: int
) -> Outcome:
    if system.rounding is None and method._break_even(system, len(sides.b), copies):
        system = replace(system, rounding=_round(method, len(sides.b), system, sides.ridge, copies))
    return _either(method, system, copies, lambda one, system: one.compute(system, sides, watch))


def _solve_augmented(
    method: GramTriangle,
    watch: Watch,
    need_v: bool,
    system: System,
    columns: tuple[Block | None, Block | None, Sides],
    copies: int,
) -> Augmented:
    def solve(one: Method, system: System) -> Augmented:
        return one.compute_augmented(system, *columns, watch, need_v=need_v)

    return _either(method, system, copies, solve)


def _either(
    method: GramTriangle, system: System, copies: int, solve: Callable[[Method, System], Result]
) -> Result:
    """Refine on the rounding, and take steps for whatever that leaves unsolved."""
    by_steps = partial(solve, method.steps, replace(system, rounding=None, prepared=False))
    rounding = system.rounding
    if not isinstance(rounding, GramRounding) or not (
        system.prepared or method._fits(system, copies)
    ):
        return by_steps()
    rounded = replace(system, rounding=replace(rounding, matrix=system.T), prepared=True)
    refined = unless_zero(lambda _: solve(RoundedTriangle(), rounded), rounding.resolved)
    failed = ~rounding.resolved | (refined.code == STALLED)

    def where_failed(new: Array, old: Array) -> Array:
        return jnp.where(failed.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return lax.cond(
        any_in_batch(failed),
        lambda: jax.tree.map(where_failed, by_steps(), refined),
        lambda: refined,
    )

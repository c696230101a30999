"""Factor a sparse A where that is quicker than steps, and take steps where it is not, or fails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.batching import Watched, per_column, per_matrix
from tajax._blocks.control import any_in_batch, unless_zero
from tajax._blocks.queueing import where_rows
from tajax._blocks.vectors import Block, Scalars
from tajax._factors.building import Request, build_factor, gram_cost, is_widened, placeholder
from tajax._factors.factor import Factor
from tajax._methods.conjugate import ConjugateTriangle, step_cost
from tajax._methods.driver import Watch
from tajax._methods.forecast import needs_more_steps
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._operators.linear_map import LinearMap
from tajax._results.status import STALLED

Result = TypeVar("Result", Outcome, Augmented)

# What a factor takes from the budget, in s × s arrays.
_SQUARES = 6

# The time of Cholesky's factor and of eigenvectors, in a CPU's multiply-adds: a s³ + b s².
_CHOLESKY_COST = 0.25, 100
_EIGENVECTORS_COST = 1.0, 500

# A solve with a factor reads it about this many times, for each right-hand side.
_READINGS = 3

# Each is compiled only if it could beat a solve of this many steps for each column of T ...
_STEPS_A_COLUMN = 1 / 3
# ... and if that solve would take over about half a millisecond.
_WORTH_COMPILING = 3_000_000

# A gradient takes up to three solves.
_SOLVES_A_GRADIENT = 3

# 32-bit data is factored up to this many columns, where that takes a fraction of a second, and
# beyond them if their lengths differ by more than the second figure.
_ALWAYS_WIDENED = 1024
_GRADED = 32


class GramTriangle(ConjugateTriangle):
    """The default for a sparse A. With `always`, it is `RoundedTriangle` for a very tall one.

    Without a wider type, one factor serves one ridge, and several at once are solved by steps.
    """

    always: bool = eqx.field(static=True)
    double: bool | None = eqx.field(static=True)

    def __init__(
        self,
        memory_bytes: int = DEFAULT_MEMORY_BYTES,
        *,
        always: bool = False,
        double: bool | None = None,
    ) -> None:
        super().__init__(memory_bytes, lazy=True)
        self.always, self.double = always, double

    def setup(
        self, system: System, ridge: Scalars | None, *, sweep: bool = False, once: int | None = None
    ) -> System:
        system, columns = system.with_close_norm(), _SOLVES_A_GRADIENT * system.columns
        system = replace(system, many=system.many or sweep)
        # A single solve decides later, when it knows how many right-hand sides `vmap` has brought.
        waits = once is not None or (system.many and not self._widens(system))
        if system.factor is not None or waits or not self._break_even(system, columns, 1):
            return system
        return replace(system, factor=per_matrix(_factor, (self, columns), system, ridge))

    def compute(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        if system.factor is None and not self._fits(system, copies=1):
            return self.steps.compute(system, sides, watch)
        return per_column(_minimise, (self, watch), system, (sides, Watched(sides.ridge)))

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
        if system.factor is None:
            return self.steps.compute_augmented(system, long, short, sides, watch, need_v=need_v)
        columns = long, short, sides, Watched(sides.ridge)
        return per_column(_solve_augmented, (self, watch, need_v), system, columns)

    @property
    def steps(self) -> ConjugateTriangle:
        """The method for a matrix that is not factored."""
        return ConjugateTriangle(self.memory_bytes, lazy=True)

    def _widens(self, system: System) -> bool:
        return is_widened(system.A, self.double)

    def _fits(self, system: System, copies: int) -> bool:
        size = copies * _SQUARES * system.short**2 * system.A.dtype.itemsize
        return 0 < size <= self.memory_bytes

    def _break_even(self, system: System, columns: int, copies: int) -> list[float]:
        """How many steps take as long as Cholesky's factor, and as eigenvectors, if they may pay.

        A factor in 64 bits may always pay, since steps do not reach its digits.
        """
        if not self._fits(system, copies) or not columns:
            return []
        s, step = system.short, step_cost(system.T, columns)
        if self.always or (self._widens(system) and s <= _ALWAYS_WIDENED):
            return [0, 0]
        shared = gram_cost(system.T) + _READINGS * columns * s**2
        costs = [shared + a * s**3 + b * s**2 for a, b in (_CHOLESKY_COST, _EIGENVECTORS_COST)]
        if self._widens(system):
            return [min(cost / step, _STEPS_A_COLUMN * s) for cost in costs]
        if _STEPS_A_COLUMN * s * step < _WORTH_COMPILING:
            return []
        return [cost / step for cost in costs if cost / step < _STEPS_A_COLUMN * s]


def _factor(
    method: GramTriangle, columns: int, system: System, ridges: Scalars | None, copies: int
) -> Factor:
    steps = method._break_even(system, columns, 1 if system.prepared else copies)
    widens, differ = method._widens(system), ridges is not None and len(ridges) > 1
    many = widens and (system.many or differ)
    request = Request(system.wide, method.double, many, dense=False, reveals=len(steps) > 1)
    none = partial(placeholder, system.A, ridges, request)
    if not steps:
        return none()
    # What T needs is not known yet, so the steps have to lose against the dearer factor.
    wanted = needs_more_steps(system.T, None if ridges is None else jnp.min(ridges), steps[-1])
    if widens and steps[-1]:
        wanted |= _is_graded(system.T)
    if ridges is not None and not many:
        wanted &= jnp.all(ridges == ridges[:1])

    def build() -> Factor:
        factor = build_factor(system.A, ridges, request)[0]
        return eqx.tree_at(lambda f: f.root.rank, factor, jnp.where(wanted, factor.root.rank, -1))

    return lax.cond(any_in_batch(wanted), build, none)


def _is_graded(T: LinearMap) -> Array:
    """Whether the lengths of T's columns alone would cost steps several digits."""
    entries = T.entry_list()
    assert entries is not None
    squares = jnp.abs(entries.values) ** 2
    squares = jnp.zeros(T.shape[1], squares.dtype).at[entries.columns].add(squares, mode="drop")
    return jnp.any((squares > 0) & (_GRADED**2 * squares < jnp.max(squares)))


def _minimise(
    method: GramTriangle, watch: Watch, system: System, rows: tuple[Sides, Watched], copies: int
) -> Outcome:
    sides, system = rows[0], replace(system, many=system.many or rows[1].varied)
    if system.factor is None and method._break_even(system, len(sides.b), copies):
        ridges = sides.ridge if sides.ridge is None or system.many else sides.ridge[:1]
        system = replace(system, factor=_factor(method, len(sides.b), system, ridges, copies))
    return _either(method, system, copies, lambda one, system: one.compute(system, sides, watch))


def _solve_augmented(
    method: GramTriangle,
    watch: Watch,
    need_v: bool,
    system: System,
    columns: tuple[Block | None, Block | None, Sides, Watched],
    copies: int,
) -> Augmented:
    long, short, sides, ridges = columns

    def solve(one: Method, system: System) -> Augmented:
        return one.compute_augmented(system, long, short, sides, watch, need_v=need_v)

    return _either(method, replace(system, many=system.many or ridges.varied), copies, solve)


def _either(
    method: GramTriangle, system: System, copies: int, solve: Callable[[Method, System], Result]
) -> Result:
    """Solve with the factor, and take steps for whatever that leaves unsolved."""
    by_steps = partial(solve, method.steps, replace(system, factor=None, prepared=False))
    if system.factor is None or not (system.prepared or method._fits(system, copies)):
        return by_steps()
    resolved = system.factor.root.rank >= 0
    factored = replace(system, prepared=True, many=system.many and method._widens(system))
    refined = unless_zero(lambda _: solve(RoundedTriangle(), factored), resolved)
    failed = ~resolved | (refined.code == STALLED)
    return lax.cond(
        any_in_batch(failed), lambda: where_rows(failed, by_steps(), refined), lambda: refined
    )

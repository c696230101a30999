"""The plain problem on the free columns, which differ from one right-hand side to the next.

It is posed as for a tall A, since even a wide A's free columns are usually independent. Their Gram
matrix is then a part of A's own. Only a very wide A is factored by its rows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tajax._blocks.batching import per_column
from tajax._blocks.control import each_alone
from tajax._blocks.queueing import update_rows
from tajax._blocks.vectors import Block, Flags, Scalars, choose, epsilon, norm, ratio, times
from tajax._factors.building import Gram, Request, build_factor, whole_gram
from tajax._factors.columns import norm_of
from tajax._factors.factor import diagonal
from tajax._methods.bounded.optimality import Mask
from tajax._methods.conjugate import ConjugateTriangle, step_cost
from tajax._methods.driver import Monitor
from tajax._methods.factored import solve_factored
from tajax._methods.method import Method
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._operators.dense import DenseMap
from tajax._operators.wrappers import Masked
from tajax._results.status import SOLVED

# An A that is not dense is made so if it has this few columns or rows, or if its Gram matrix takes
# no longer than the second figure's steps.
_FEW_COLUMNS = 64
_AFFORDABLE_STEPS = 2000

# Past this many columns a row, their Gram matrix is too large a thing to factor.
_WIDEST = 4

# A group's factors should fit a core's cache, but its products want at least a few rows.
_CACHED_NUMBERS = 2**21
_FEWEST = 8

# How many copies of each array XLA keeps for one right-hand side, with a margin.
_SQUARES, _MATRICES, _VECTORS = 16, 4, 16


class FreeColumns(eqx.Module):
    """A, ready for solves on any of its columns. They factor it if it is dense."""

    system: System
    lengths: Float[Array, "1 n"]
    """Those of A's columns."""
    gram: Gram | None
    double: bool | None = eqx.field(static=True)
    steps: ConjugateTriangle | None = eqx.field(static=True)
    """The method, unless there are factors."""
    group: int = eqx.field(static=True)
    """How many right-hand sides go at once."""

    @classmethod
    def of(cls, method: Method, system: System, copies: int) -> "FreeColumns":
        """The way that fits the method's `memory_bytes`, for `copies` matrices."""
        assert isinstance(method, RoundedTriangle | ConjugateTriangle)
        A, (m, n), s = system.A, system.A.shape, system.short
        double = method.double if isinstance(method, RoundedTriangle) else None
        numbers = method.memory_bytes // (copies * A.dtype.itemsize)
        is_cheap = s <= _FEW_COLUMNS or m * n * s <= _AFFORDABLE_STEPS * step_cost(A)
        is_wanted = isinstance(method, RoundedTriangle) and not method.only_if_it_pays
        by_rows = n > max(_WIDEST * m, _FEW_COLUMNS)
        each = _SQUARES * (m if by_rows else n) ** 2 + _VECTORS * (m + n)
        copied = _MATRICES * m * n * (by_rows or double is False or A.dtype.itemsize > 4)
        room = numbers - 2 * m * n * (not A.is_dense)
        steps = None
        if (is_cheap or is_wanted or (A.is_dense and not system.wide)) and each <= room:
            group = max(min(room // (each + copied), max(_FEWEST, _CACHED_NUMBERS // each)), 1)
            system = system if A.is_dense else replace(system, A=DenseMap(A.as_array()))
            if not by_rows:
                gram = whole_gram(system.A, double)
                system = replace(system, norm=norm_of(gram.rounded), rough=False)
                lengths = jnp.sqrt(diagonal(gram.rounded))[None]
                return cls(system, lengths, gram, double, None, group)
        else:
            steps = method.steps if isinstance(method, RoundedTriangle) else method
            group = math.ceil(_CACHED_NUMBERS / _VECTORS / (m + n))
            group = min(numbers // (n * s) or _FEWEST, group)
        lengths = system.A.column_lengths()[None]
        return cls(system.with_close_norm(), lengths, None, double, steps, group)

    def only(self, free: Mask, sides: Sides, monitor: Monitor) -> "Subproblem":
        """The free columns of one right-hand side."""
        own = System(Masked(self.system.A, free), self.system.norm, wide=False, rough=False)
        if self.steps is None:
            if self.gram is None:
                own = replace(own, A=DenseMap(own.A.as_array()), wide=True)
            request = Request(own.wide, self.double, many=False)
            factor, size = build_factor(own.A, sides.ridge, request, self.gram)
            own = replace(own, factor=factor, norm=size)
        given = Sides(None, sides.ridge, sides.rtol, 0 * sides.rtol)  # type: ignore[arg-type]
        return Subproblem(own, self.steps, given, Monitor(monitor.max_steps))


class Subproblem(NamedTuple):
    """One right-hand side's free columns, set up."""

    system: System
    steps: ConjugateTriangle | None
    sides: Sides
    monitor: Monitor

    def rank_and_condition(self) -> tuple[Int[Array, " 1"], Scalars]:
        """−1 and 1 without a factor."""
        if self.system.factor is None:
            return jnp.full(1, -1, jnp.int32), jnp.ones_like(self.sides.rtol)
        return self.system.factor.root.rank[None], self.system.factor.root.condition[None]

    def solve(self, long: Block | None, short: Block | None) -> Augmented:
        """The augmented system whose T is these columns. The blocks may have several rows."""
        if not self.system.wide:
            return self._own(long, short)
        # With T = Aᴴ, the factor gives the t that fits Aᴴt to `short`, and fits by A.
        damped, ridge = self.system.is_damped(self.sides.ridge), self.sides.ridge
        if short is None:
            assert long is not None
            x, dual, outside, code = self._own(None, -long)
            residual = -outside if ridge is None else -outside - times(ridge, dual)
            return Augmented(residual, x, jnp.zeros_like(x), code)
        rest, t, _, code = self._own(short, None)
        fit = self.solve(choose(~damped, t, 0) + (0 if long is None else long), None)
        v = fit.v if ridge is None else fit.v + times(jnp.where(damped, ratio(1, ridge), 0), rest)
        return Augmented(fit.u - t, v, choose(~damped, rest, 0), jnp.maximum(code, fit.code))

    def _own(self, long: Block | None, short: Block | None) -> Augmented:
        k = len(short if long is None else long)  # type: ignore[arg-type]
        sides = jax.tree.map(lambda part: jnp.broadcast_to(part, k), self.sides)
        if self.steps is not None:
            return self.steps.compute_augmented(self.system, long, short, sides, self.monitor)
        solved = solve_factored(self.system, (long, short), sides, self.monitor)[0]
        return Augmented(solved.u, solved.v, solved.null_part, solved.code)


class FreeSystem(System):
    """For the derivative rule, a system whose A is `Masked`."""

    whole: System = eqx.field(kw_only=True)
    free: Mask = eqx.field(kw_only=True)
    independent: Flags = eqx.field(kw_only=True)
    """Whether the free columns are known to be."""

    @classmethod
    def of(cls, whole: System, free: Mask, independent: Flags) -> "FreeSystem":
        """The free columns of `whole`."""
        own = {"whole": whole, "free": free, "independent": independent}
        return cls(Masked(whole.A, free), whole.norm, wide=False, rough=False, **own)  # type: ignore[arg-type]

    def has_full_rank(self, ridge: Scalars | None) -> Flags:
        return self.is_damped(ridge) | self.independent


class OnFreeColumns(Method):
    """The method for a `FreeSystem`.

    No factor is kept from one solve to the next, as there would be one for every right-hand side.
    """

    method: Method = eqx.field(static=True)

    def compute(self, system: System, sides: Sides, monitor: Monitor) -> Outcome:
        """A start must be the minimiser, and is taken as it is."""
        zero, ones = jnp.zeros(len(sides.b), jnp.int32), jnp.ones_like(sides.rtol)
        if sides.start is None:
            u, x, null_part, code = self.compute_augmented(system, sides.b, None, sides, monitor)
            return Outcome(x, code, zero, zero, ones, u, ones > 0, null_part)
        x, residual = sides.start, sides.b - system.A.matvec(sides.start)
        # Where the columns fit b, the residual is as small as the ridge, and has lost its digits.
        cancelled = norm(residual) < epsilon(residual.dtype) ** 0.25 * norm(sides.b)
        has_dual = ~(system.is_damped(sides.ridge) & cancelled)
        return Outcome(x, zero + SOLVED, zero, zero, ones, residual, has_dual, jnp.zeros_like(x))

    def compute_augmented(
        self,
        system: System,
        long: Block | None,
        short: Block | None,
        sides: Sides,
        monitor: Monitor,
    ) -> Augmented:
        assert isinstance(system, FreeSystem)
        rows = system.free, long, None if short is None else jnp.where(system.free, short, 0), sides
        return per_column(_solve_augmented, (self.method, monitor), system.whole, rows)


def _solve_augmented(
    method: Method, monitor: Monitor, system: System, rows: tuple, copies: int
) -> Augmented:
    (m, n), k, long = system.A.shape, len(rows[0]), rows[1]
    no_long, no_short = jnp.zeros((k, m), system.A.dtype), jnp.zeros((k, n), system.A.dtype)
    code = jnp.full(k, SOLVED, jnp.int32)
    found = Augmented(no_long if long is None else long, no_short, no_short, code)
    if not system.short or not k:
        return found
    columns = FreeColumns.of(method, system, copies)

    def alone(free: Mask, long: Block | None, short: Block | None, sides: Sides) -> Augmented:
        return columns.only(free, sides, monitor).solve(long, short)

    def update(rows: tuple, _: Augmented) -> Augmented:
        return each_alone(alone, *rows)

    return update_rows(update, columns.group, jnp.ones(k, bool), rows, found)

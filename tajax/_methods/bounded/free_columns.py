"""The plain problem on the free columns, which differ from one right-hand side to the next.

It is always posed as for a tall A, since even a wide A's free columns are usually independent.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from tajax._blocks.batching import per_column
from tajax._blocks.control import each_row
from tajax._blocks.products import contract, gram, matmul
from tajax._blocks.queueing import update_rows
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    choose,
    epsilon,
    largest,
    norm,
    power_of_two,
    ratio,
    times,
)
from tajax._factors.factor import Square
from tajax._factors.qr import thin_qr
from tajax._methods.bounded.budget import Budget, budget_for, with_entries
from tajax._methods.bounded.free_gram import FreeGram
from tajax._methods.bounded.optimality import ColumnSizes, Mask, direction_at
from tajax._methods.driver import Loop, Watch, take_steps
from tajax._methods.method import Method
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Wrapper
from tajax._results.status import SOLVED, STALLED

T = TypeVar("T")

# A trusted factor leaves an eighth of the error at the worst, and nearly always far less.
_MOST_REFINEMENTS = 12


class Masked(Wrapper):
    """A with zeros for its held columns. Each vector of a block has its own mask."""

    free: Mask

    @property
    def is_dense(self) -> bool:
        return False

    def matvec(self, x: Block) -> Block:
        return self.inner.matvec(jnp.where(self.free, x, 0))

    def rmatvec(self, y: Block) -> Block:
        return jnp.where(self.free, self.inner.rmatvec(y), 0)


class FreeSystem(System):
    """A system whose A is `Masked`."""

    whole: System = eqx.field(kw_only=True)
    free: Mask = eqx.field(kw_only=True)
    independent: Flags = eqx.field(kw_only=True)
    """Whether the free columns are known to be."""

    @classmethod
    def of(cls, whole: System, free: Mask, independent: Flags) -> "FreeSystem":
        """The free columns of `whole`."""
        masked = Masked(whole.A, free)
        return cls(
            masked,
            whole.norm,
            wide=False,
            rough=False,
            whole=whole,
            free=free,
            independent=independent,
        )

    def has_full_rank(self, ridge: Scalars | None) -> Flags:
        return self.is_damped(ridge) | self.independent


class OnFreeColumns(Method):
    """What the derivative rule needs of a `FreeSystem`, whose minimiser is known already.

    No factor is kept from one solve to the next, as there would be one for every right-hand side.
    """

    method: Method = eqx.field(static=True)

    def compute(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        """The start, which must be the minimiser."""
        assert sides.start is not None
        residual, zero = sides.b - system.A.matvec(sides.start), jnp.zeros(len(sides.b), jnp.int32)
        # Where the columns fit b, the residual is as small as the ridge, and has lost its digits.
        cancelled = norm(residual) < epsilon(residual.dtype) ** 0.25 * norm(sides.b)
        return Outcome(
            x=sides.start,
            code=zero + SOLVED,
            steps=zero,
            rank=zero,
            condition=jnp.ones_like(sides.rtol),
            partner=residual,
            has_partner=~(system.is_damped(sides.ridge) & cancelled),
            leftover=jnp.zeros_like(sides.start),
        )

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
        assert isinstance(system, FreeSystem)
        if short is not None:
            short = jnp.where(system.free, short, 0)
        sizes = [largest(v) for v in (long, short) if v is not None]
        unit = power_of_two(jnp.maximum(sizes[0], sizes[-1]))
        long, short = jax.tree.map(partial(times, 1 / unit), (long, short))
        request = _Request(system.free, long, short, sides)
        *blocks, code = per_column(_solve_augmented, (self.method, watch), system.whole, request)
        return Augmented(*(times(unit, block) for block in blocks), code)  # type: ignore[call-arg]


class _Request(NamedTuple):
    free: Mask
    long: Block | None
    short: Block | None
    sides: Sides


def _solve_augmented(
    method: Method, watch: Watch, system: System, request: _Request, copies: int
) -> Augmented:
    (m, n), k = system.A.shape, len(request.free)
    no_long, no_short = jnp.zeros((k, m), system.A.dtype), jnp.zeros((k, n), system.A.dtype)
    found = Augmented(no_long, no_short, no_short, jnp.full(k, SOLVED, jnp.int32))
    if not system.short or not k:
        return found if request.long is None else found._replace(u=request.long)
    budget = budget_for(method, system, request.sides.ridge is not None, copies)
    system = with_entries(system) if budget.dense else system
    waiting = jnp.ones(k, bool)
    if budget.gram_group:
        G, columns = gram(system.A.as_array()), ColumnSizes.of(system.A)
        by_gram = partial(_by_gram, system, G, columns, watch)
        found = update_rows(by_gram, budget.gram_group, waiting, request, found)
        waiting = found.code != SOLVED

    def by_plain_method(request: _Request, _: Augmented, wanted: Flags) -> Augmented:
        request = request._replace(free=request.free & wanted[:, None])
        return _each_alone(partial(_augmented_alone, system, budget, watch), request)

    return update_rows(by_plain_method, budget.plain_group, waiting, request, found)


def _by_gram(
    system: System,
    G: Square,
    columns: ColumnSizes,
    watch: Watch,
    request: _Request,
    zeros: Augmented,
    _: Flags,
) -> Augmented:
    """Iterative refinement on the Cholesky factor. The code is STALLED where that is not enough."""
    sides, lengths = request.sides, columns.with_ridge(request.sides)
    long = zeros.u if request.long is None else request.long
    short = zeros.v if request.short is None else request.short
    factor = FreeGram.of(G, lengths, request.free)
    pull = short if request.long is None else short + system.A.rmatvec(long)
    v, inverse_norm, trusted = factor.solve_and_judge(system, sides.ridge, pull)

    def refine(state: tuple[Block, Block, Flags], active: Flags) -> tuple[Block, Block, Flags]:
        u, v, settled = state
        change = choose(active, factor.solve(short + direction_at(system, sides, v, u)), 0)
        # The next change would be this one times κ² eps, and v cannot be better than κ eps.
        size = norm(lengths * v) + norm(long)
        settled |= inverse_norm * norm(lengths * change) <= size
        return u - system.A.matvec(change), v + change, settled

    (u, v, settled), _steps, _log = take_steps(
        refine,
        lambda loop: trusted & ~loop.state[2] & (loop.steps < _MOST_REFINEMENTS),
        lambda state: (state[1], norm(state[0]), None),
        Loop((long - system.A.matvec(v), v, trusted & False), zeros.code * 0, None),
        sides,
        watch,
    )
    code = jnp.where(trusted & settled, SOLVED, STALLED).astype(jnp.int32)
    return Augmented(u, v, jnp.where(lengths > 0, 0, short), code)


def least_norm(system: System, budget: Budget, free: Mask, sides: Sides, watch: Watch) -> Outcome:
    """The shortest minimiser on each right-hand side's free columns, by the plain method."""

    def alone(row: tuple[Mask, Sides]) -> Outcome:
        free, sides = row
        own, Z = _own_system(system, budget, free, sides.ridge)
        outcome = budget.plain.compute(own, sides, watch)
        return outcome if Z is None else outcome._replace(x=contract(outcome.x, Z, axis=1))

    return _each_alone(alone, (free, sides))


def _each_alone(solve: Callable[[PyTree], T], rows: PyTree) -> T:
    """`solve` on each row as a block of its own, and so with a matrix of its own."""

    def one(row: PyTree) -> T:
        return jax.tree.map(lambda part: part[0], solve(jax.tree.map(lambda part: part[None], row)))

    return each_row(one, rows)


def _augmented_alone(system: System, budget: Budget, watch: Watch, request: _Request) -> Augmented:
    free, long, short, sides = request
    own, Z = _own_system(system, budget, free, sides.ridge)
    short = None if short is None else jnp.where(free, short, 0)
    inside = short if Z is None or short is None else contract(short, Z)
    u, v, leftover, code = budget.plain.compute_augmented(own, long, inside, sides, watch)
    if Z is not None:
        v, leftover = contract(v, Z, axis=1), contract(leftover, Z, axis=1)
    if Z is not None and short is not None and inside is not None:
        outside, damped = short - contract(inside, Z, axis=1), own.is_damped(sides.ridge)
        leftover = leftover + choose(~damped, outside, 0)
        if sides.ridge is not None:
            v = v + times(jnp.where(damped, ratio(1, sides.ridge), 0), outside)
    return Augmented(u, jnp.where(free, v, 0), jnp.where(free, leftover, 0), code)


def _own_system(
    system: System, budget: Budget, free: Mask, ridge: Scalars | None
) -> tuple[System, Float[Array, "n m"] | None]:
    """One right-hand side's system, set up. For a wide dense A it is that of A Z, with Z."""
    A: LinearMap = Masked(system.A, free)
    Z = None
    if budget.dense:
        entries = jnp.where(free, system.A.as_array(), 0)
        if system.wide:
            Z = _row_space(entries, free[0])
            entries = matmul("mn,nj->mj", entries, Z)
        A = DenseMap(entries)
    own = System(A, jnp.zeros_like(system.norm), wide=False, rough=True)
    return budget.plain.setup(own, ridge), Z


def _row_space(entries: Inexact[Array, "m n"], free: Array) -> Float[Array, "n m"]:
    """Orthonormal or zero columns whose span holds the rows. If they can, they only select."""
    m, places = len(entries), jnp.cumsum(free, dtype=jnp.int32) - 1
    selection = free[:, None] & (places[:, None] == jnp.arange(m, dtype=jnp.int32)[None])
    order = jnp.argsort(~free, stable=True)
    basis = thin_qr(entries.T[order])[0][jnp.argsort(order)]
    # A QR leaves dependent rows as short columns, which would pass for ones in other units.
    basis = matmul("nm,mj->nj", basis, _hartley(m, basis.dtype))
    return jnp.where(places[-1] < m, selection.astype(entries.dtype), basis)


def _hartley(size: int, dtype: np.dtype) -> Square:
    """An orthogonal matrix that spreads each entry of a vector over all of them."""
    index = jnp.arange(size, dtype=jnp.uint32)
    angles = (jnp.outer(index, index) % size).astype(dtype) * (2 * np.pi / size)
    return (jnp.cos(angles) + jnp.sin(angles)) / size**0.5

"""Steps on an ellipsoid that has been rounded to a ball, where one step reaches the answer.

In floating point it nearly does, and the steps after it are iterative refinement.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from tajax._blocks.batching import per_column, per_matrix
from tajax._blocks.control import any_in_batch
from tajax._blocks.meshes import split_by_rows
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalar,
    Scalars,
    choose,
    entrywise,
    epsilon,
    largest,
    norm,
    ratio,
    times,
)
from tajax._factors.ladder import build_rounding
from tajax._factors.rounding import Rounding
from tajax._factors.spectral import for_larger_ridges, for_one_ridge
from tajax._methods import stopping
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.driver import Loop, View, Watch, status_code, take_steps
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method, check_memory_bytes
from tajax._methods.plain_steps import patience, try_plain_steps
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._results.status import SOLVED

# What a rounding takes from the budget, in s × s arrays: the Gram matrix, M, N and Z.
_SQUARES = 4

# Corrections are noise once one is not this much smaller than the last.
_SHRINKING = 0.7


class RoundedTriangle(Method):
    """Solve Ax = b after a change of variables that rounds the ellipsoid to a ball.

    It is the method for a dense A, at any rank and condition. In other words, it is iterative
    refinement on a factor: Cholesky's where that is enough, and otherwise a QR that reveals the
    rank. One factor serves all right-hand sides and all derivative solves. For a single solve
    with a large A it first tries a few plain steps, since an easy system needs no factor.

    Args:
        memory_bytes: the most that the factor may take, over a whole batch. It counts as
            4 min(m, n)² numbers. If it does not fit, `ConjugateTriangle` runs instead.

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

    def setup(
        self, system: System, ridge: Scalars | None, *, sweep: bool = False, once: int | None = None
    ) -> System:
        if system.rounding is not None:
            return system
        waits = once is not None and (once == 1 or ridge is None) and patience(system.A, once) > 0
        if waits or not self._fits(system, copies=1):
            return system.with_close_norm()
        rounding, size = per_matrix(_round, (self, sweep), system, ridge)
        return replace(system, norm=size, rounding=rounding, rough=False)

    def compute(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        """With a rounding, `_minimise` has `_refine` take the steps. Else plain ones come first."""
        if system.rounding is not None:
            return per_column(_minimise, (self, watch), system, sides)
        if not self._fits(system, copies=1):
            return self._unrounded.compute(system, sides, watch)
        plain, accepted = try_plain_steps(system, sides, watch)

        def with_factor() -> Outcome:
            rounded = self.setup(system, None if sides.ridge is None else sides.ridge[:1])
            outcome = self.compute(rounded, sides, watch)
            return outcome._replace(steps=jnp.minimum(outcome.steps + plain.steps, watch.max_steps))

        return lax.cond(any_in_batch(~accepted), with_factor, lambda: plain)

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
            return self._unrounded.compute_augmented(
                system, long, short, sides, watch, need_v=need_v
            )
        return per_column(_solve_augmented, (self, watch), system, (long, short, sides))

    def _fits(self, system: System, copies: int) -> bool:
        numbers = _SQUARES * system.short**2
        if not system.A.is_dense:
            numbers += math.prod(system.A.shape)
        fits = copies * numbers * system.A.dtype.itemsize <= self.memory_bytes
        return system.short > 0 and fits

    def _can_round(self, system: System, copies: int) -> bool:
        return system.prepared or self._fits(system, copies)

    @property
    def _unrounded(self) -> ConjugateTriangle:
        return ConjugateTriangle(self.memory_bytes, lazy=True)


def _round(
    method: RoundedTriangle, sweep: bool, system: System, ridges: Scalars | None, copies: int
) -> tuple[Rounding, Scalar]:
    """One rounding for all the ridges, and the norm of A."""

    def build() -> tuple[Rounding, Scalar]:
        T, ridge = system.T.as_array(), None if ridges is None else _least_valid(ridges)
        many = ridges is not None and (sweep or len(ridges) > 1)
        rows = split_by_rows(T) if system.wide else T
        rounding, size = build_rounding(rows, ridge, roughly=not many)
        rounding = replace(rounding, basis=rounding.basis[: len(T)])
        if ridge is None:
            return rounding, size
        if many:
            return for_larger_ridges(rounding, ridge, T, size), size
        return for_one_ridge(rounding, ridge), size

    if method._can_round(system, copies):
        return build()
    # `vmap` cannot change the structure of a result. No solve of this batch will read these zeros.
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(build)[0]), system.with_close_norm().norm


def _least_valid(ridges: Scalars) -> Scalar:
    """The least ridge. An invalid one fails its own column, and must not spoil the others'."""
    least = jnp.min(jnp.where(ridges >= 0, ridges, jnp.inf), initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 0)


def _minimise(
    method: RoundedTriangle, watch: Watch, system: System, sides: Sides, copies: int
) -> Outcome:
    if not method._can_round(system, copies):
        return method._unrounded.compute(system, sides, watch)
    assert system.rounding is not None
    b, damped, anchor = sides.b, system.is_damped(sides.ridge), sides.start
    origin = jnp.zeros((len(b), system.A.shape[1]), b.dtype)
    # The steps need no start. It only chooses among the minimisers, where there are many.
    if anchor is None:
        anchor = origin
    elif system.wide:
        anchor = choose(~damped, anchor, 0)
    else:
        anchor = choose(~system.has_full_rank(sides.ridge), system.rounding.null_part(anchor), 0)
    if system.wide:
        loop = _refine(system, anchor, -b, jnp.zeros_like(b), sides, watch, fits_b=False)
    else:
        residual = b if sides.start is None else b - system.A.matvec(anchor)
        loop = _refine(system, residual, origin, anchor, sides, watch, fits_b=True)
    state = loop.state
    x, partner = (state.u, state.v) if system.wide else (state.v, state.u)

    norms = stopping.true_norms(system, sides, x)
    finished = state.settled | stopping.stopping_rules(system, sides, norms).either
    converged = finished & stopping.promises(system, sides, norms).either
    success = stopping.converged_code(system, sides, norms)
    usable = jnp.isfinite(sum(norms) + system.norm)
    gains = system.rounding.gains(sides.ridge, damped)
    return Outcome(
        x=x,
        code=status_code(success, converged, usable, loop.steps, watch),
        steps=jnp.where(usable, loop.steps, 0),
        rank=jnp.where(usable, system.rounding.rank(gains), -1),
        condition=jnp.broadcast_to(system.rounding.condition(sides.ridge, gains), len(b)),
        partner=partner,
        has_partner=jnp.ones(len(b), bool),
        log=loop.log,
    )


def _solve_augmented(
    method: RoundedTriangle,
    watch: Watch,
    system: System,
    columns: tuple[Block | None, Block | None, Sides],
    copies: int,
) -> Augmented:
    long, short, sides = columns
    if not method._can_round(system, copies):
        return method._unrounded.compute_augmented(system, long, short, sides, watch)
    assert system.rounding is not None
    u, v = (jnp.zeros((len(sides.rtol), size), system.A.dtype) for size in system.T.shape)
    u, short = u if long is None else long, v if short is None else short
    state, steps, _ = _refine(system, u, short, v, sides, watch, fits_b=False)
    leftover = choose(~system.has_full_rank(sides.ridge), system.rounding.null_part(short), 0)
    # Each correction comes from a residual, so the last one measures the error before it.
    noise = state.first if long is None else jnp.maximum(state.first, largest(long))
    converged = (state.settled & (2 * state.last <= noise)) | (
        state.last <= sides.rtol * state.first
    )
    code = status_code(SOLVED, converged, jnp.isfinite(state.last), steps, watch)
    return Augmented(state.u, state.v, leftover, code)


class _State(NamedTuple):
    u: Block
    v: Block
    first: Scalars
    """The size of the first correction y, in the rounded space. `last` is the latest one's."""
    last: Scalars
    settled: Flags


def _refine(
    system: System, u: Block, short: Block, v: Block, sides: Sides, watch: Watch, *, fits_b: bool
) -> Loop[_State]:
    """Solve the augmented system, from a u and v that satisfy its first equation.

    The residual of the user's own equations comes from A, and the correction from the rounding.
    So u changes by T M y where it is that residual, which `fits_b` says. Elsewhere it changes by
    U y, the same in exact arithmetic, but with no cancellation where M is large.
    """
    rounding, T = system.rounding, system.T
    assert rounding is not None
    gains, eps = rounding.gains(sides.ridge, system.is_damped(sides.ridge)), epsilon(u.dtype)

    def step(state: _State, active: Flags) -> _State:
        pull = short if sides.ridge is None else short - times(sides.ridge, state.v)
        if system.wide:
            y = rounding.from_short(pull + T.rmatvec(state.u))
        else:
            y = rounding.from_long(state.u) + rounding.from_short(pull)
        y = choose(active, y, 0)
        size = largest(y if sides.ridge is None else jnp.sqrt(gains).astype(y.dtype) * y)
        if sides.ridge is not None:
            y = gains.astype(y.dtype) * y
        change = rounding.to_short(y)
        u = state.u - (T.matvec(change) if fits_b else rounding.to_long(y))
        v = state.v + change

        is_first = state.first == 0
        first = jnp.where(is_first, size, state.first)
        # A step may leave more than the rounding expects, as when that was built for another ridge.
        left = size * jnp.maximum(ratio(size, state.last), rounding.contraction)
        # Rounding v to its dtype moves y by about this much.
        floor = eps / 2 * jnp.maximum(first, largest(entrywise(rounding.lengths, v)))
        going = (size > 0) & (is_first | ((left > floor) & (size < _SHRINKING * state.last)))
        return _State(u, v, first, jnp.where(active, size, state.last), ~going)

    def view(state: _State) -> View:
        x = state.u if system.wide else state.v
        return x, norm(sides.b - system.A.matvec(x)), None

    zero = jnp.zeros_like(sides.rtol)
    start = Loop(_State(u, v, zero, zero, zero > 0), zero.astype(jnp.int32), sides.log)
    return take_steps(step, lambda loop: ~loop.state.settled, view, start, sides, watch)

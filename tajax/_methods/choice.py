"""The choice between a factor and steps.

It is made from the shape where that settles it. Otherwise plain steps may spend a part of the
factor's cost, since a large system that is easy needs no factor.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from tajax._blocks.vectors import Flags, epsilon, norm
from tajax._factors.building import Request, gram_cost, is_promoted
from tajax._factors.factor import CUTOFF
from tajax._methods.conjugate import ConjugateSteps, step_cost
from tajax._methods.driver import Monitor
from tajax._methods.iterative import Budget, IterativeMethod
from tajax._methods.stages import Stage
from tajax._methods.system import Outcome, Sides, System
from tajax._operators.linear_map import LinearMap
from tajax._results.status import is_converged

# What a factor takes from the budget, in s × s arrays: for a dense A, and for one that never is.
_SQUARES = 4, 6

# An A that is not dense is made so only if that takes no more room than this many of its s × s
# factors, or no more than this many numbers.
_TALLEST = 4
_FEW_NUMBERS = 2**16

# The time of Cholesky's factor and of eigenvectors, in a CPU's multiply-adds: a s³ + b s². A dense
# Gram matrix takes the third figure times m n s, and a solve reads the factor three times.
_CHOLESKY_COST = 0.35, 100
_EIGENVECTORS_COST = 1.0, 500
_GRAM_COST = 0.12
_READINGS = 3

# Plain steps may spend this part of the factor's cost, if that buys enough to finish a solve. On a
# sparse A, whose factor may need eigenvectors, steps that are well on their way may spend it all.
_PATIENCE = 0.25
_FEWEST_STEPS = 16

# By default, a sparse A's factor is compiled only if it could beat a solve of this many steps for
# each column of T, and if that solve would take over about half a millisecond.
_STEPS_A_COLUMN = 1 / 3
_WORTH_COMPILING = 3_000_000

# But 32-bit data is factored up to this many columns, since steps do not reach a factor's digits.
_ALWAYS_PROMOTED = 1024

# Plain steps stop this many times later than usual, so that a small singular value has to show.
_STRICTNESS = 8

# Their x is as good as the factor's while this many eps, times κ², is under 1.
_TRUST = 64


class Choice(NamedTuple):
    """What is known of the route before any value is."""

    request: Request
    has_room: bool
    """Whether the factor fits in the memory."""
    factors: bool
    """Whether it is compiled."""
    patience: int
    """How many plain steps come before it."""


class Chooser(NamedTuple):
    """The settings of a `RoundedTriangle`."""

    memory_bytes: int
    double: bool | None
    only_if_it_pays: bool

    def choose(self, system: System, columns: int, copies: int = 1, once: bool = False) -> Choice:
        """The route for `copies` matrices of `columns` right-hand sides, solved `once` or often."""
        A, s, promotes = system.A, system.short, is_promoted(system.A, self.double)
        is_small = max(A.shape) <= _TALLEST * s or math.prod(A.shape) <= _FEW_NUMBERS
        dense = A.is_dense or (is_small and not self.only_if_it_pays)
        numbers = _SQUARES[not dense] * s**2 + math.prod(A.shape) * (dense and not A.is_dense)
        has_room = (
            0 < (1 if system.prepared else copies) * numbers * A.dtype.itemsize <= self.memory_bytes
        )
        request = Request(system.wide, self.double, system.many, dense, unshifted=system.unshifted)
        if dense:
            # Only a tolerance lets plain steps stand in for a factor in 64 bits.
            tries = once and not (system.wants_all_digits and promotes)
            return Choice(request, has_room, has_room, _dense_patience(A, columns) if tries else 0)
        # On the fallback, such a factor serves only one ridge.
        factors = has_room and columns > 0 and (promotes or not system.many)
        if not self.only_if_it_pays or (promotes and s <= _ALWAYS_PROMOTED):
            return Choice(request, has_room, factors, 0)

        step, most = step_cost(A, columns), _STEPS_A_COLUMN * s
        shared = gram_cost(system.T) + _READINGS * columns * s**2
        cheap, dear = (
            (shared + _cost(kind, s)) / step for kind in (_CHOLESKY_COST, _EIGENVECTORS_COST)
        )
        factors &= promotes or (cheap < most and most * step >= _WORTH_COMPILING)
        request = request._replace(reveals=promotes or dear < most)
        return Choice(request, has_room, factors, _if_enough(min(_PATIENCE * dear, most)))


def may_try_steps(A: LinearMap) -> bool:
    """Whether A is so large that a tolerance could change its route."""
    return _dense_patience(A, 1) > 0


def _dense_patience(A: LinearMap, columns: int) -> int:
    s = min(A.shape)
    cost = _GRAM_COST * s * math.prod(A.shape) + _cost(_CHOLESKY_COST, s)
    return _if_enough(_PATIENCE * cost / step_cost(A, columns))


def _cost(kind: tuple[float, float], s: int) -> float:
    return kind[0] * s**3 + kind[1] * s**2


def _if_enough(steps: float) -> int:
    return math.floor(steps) if steps >= _FEWEST_STEPS else 0


def try_plain_steps(
    system: System, sides: Sides, monitor: Monitor, choice: Choice
) -> tuple[Outcome, Flags]:
    """Where the steps lead, and whether that may stand as the answer.

    A backward error at rounding level is not enough. Unless the user's own tolerance ended them, κ
    must be small, both by the steps' estimate and by the lengths of T's columns. No κ is small
    enough to match a dense factor in 64 bits.
    """
    # More steps would be wasted where a factor in 64 bits may be needed for its digits.
    promotes = is_promoted(system.A, choice.request.double)
    may_go_on = not (choice.request.dense or promotes)
    longest = round(choice.patience / _PATIENCE) if may_go_on else choice.patience
    limit = min(longest, monitor.max_steps - _FEWEST_STEPS)
    grace = min(choice.patience, max(limit // 2, _FEWEST_STEPS), limit)
    outcome = _PlainSteps(limit, grace).compute(system, sides, monitor)
    eps, lengths = epsilon(sides.b.dtype), system.T.column_lengths()
    most = (_TRUST * eps) ** -0.5
    easy = (outcome.condition < most) & ~jnp.any((lengths > 0) & (most * lengths < lengths.max()))
    if choice.request.dense and promotes:
        easy = jnp.zeros_like(easy)
    size = norm(sides.b) + system.norm * norm(outcome.x)
    loose = (sides.rtol > CUTOFF * eps) | (sides.atol > CUTOFF * eps * size)
    return outcome, is_converged(outcome.code) & (easy | loose)


class _PlainSteps(IterativeMethod):
    limit: int = eqx.field(static=True)
    grace: int = eqx.field(static=True)

    def stages(self, A: LinearMap, budget: Budget) -> list[Stage]:
        steps = ConjugateSteps(0, limit=self.limit, grace=self.grace, strictness=_STRICTNESS)
        return [steps] if self.limit > 0 else []

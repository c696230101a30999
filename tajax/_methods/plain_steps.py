"""A few cheap steps before the factor, since a large system that is easy needs none."""

import math

import jax.numpy as jnp

from tajax._blocks.vectors import Flags, column_squares, epsilon, norm
from tajax._factors.factor import CUTOFF
from tajax._methods.conjugate import ConjugateSteps
from tajax._methods.driver import Watch
from tajax._methods.iterative import Budget, IterativeMethod
from tajax._methods.stages import Stage
from tajax._methods.system import Outcome, Sides, System
from tajax._operators.linear_map import LinearMap
from tajax._results.status import is_converged

# Measured on a CPU: a step on k columns takes time in proportion to (k + 6) m n, as reading A
# costs about six columns' arithmetic, and the factor in proportion to 0.4 (m n + 4 short²) short.
_READING_COST = 6
_FACTOR_COST = 0.4

# Plain steps may spend this part of the factor's cost, if that buys enough to finish a solve.
_PATIENCE = 0.25
_FEWEST_STEPS = 16

# They stop this many times later than usual, so that a small singular value has to show itself.
_STRICTNESS = 8

# Their x is as good as the factor's while this many eps, times κ², is under 1.
_TRUST = 64


def patience(A: LinearMap, columns: int) -> int:
    """How many plain steps to try before paying for the factor."""
    short = min(A.shape)
    factor_cost = _FACTOR_COST * short * (A.cost + 4 * short**2)
    steps = math.floor(_PATIENCE * factor_cost / ((columns + _READING_COST) * max(A.cost, 1)))
    return steps if steps >= _FEWEST_STEPS else 0


def try_plain_steps(
    system: System, sides: Sides, watch: Watch, *, double: bool
) -> tuple[Outcome, Flags]:
    """Where the steps lead, and whether that may stand as the answer.

    A backward error at rounding level is not enough. Unless the user's own tolerance ended them, κ
    must be small, both by the steps' estimate and by the lengths of T's columns. No κ is small
    enough to match a factor in `double` precision.
    """
    outcome = _PlainSteps().compute(system, sides, watch)
    eps, T = epsilon(sides.b.dtype), system.T.entries()
    most = (_TRUST * eps) ** -0.5
    easy = outcome.condition < most
    if T is not None:
        squares = column_squares(T)
        easy &= ~jnp.any((squares > 0) & (most**2 * squares < jnp.max(squares)))
    size = norm(sides.b) + system.norm * norm(outcome.x)
    loose = (sides.rtol > CUTOFF * eps) | (sides.atol > CUTOFF * eps * size)
    return outcome, is_converged(outcome.code) & (loose if double else easy | loose)


class _PlainSteps(IterativeMethod):
    def stages(self, A: LinearMap, budget: Budget) -> list[Stage]:
        limit = min(patience(A, budget.columns), budget.max_steps - _FEWEST_STEPS)
        steps = ConjugateSteps(0, False, limit=limit, strictness=_STRICTNESS)
        return [steps] if limit > 0 else []

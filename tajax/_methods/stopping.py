"""When a loop stops, and what may then be promised. Every method shares these rules.

A loop stops on the backward error of its recurrences, which falls as far as it is asked to. The
promise is then checked on the true residual, which cannot fall below rounding level. The check
alone would not do as a rule: for A = diag(1, 1e-8) and b = (1, 1e-8) it accepts x = (1, 0).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.vectors import Flags, Scalars, epsilon
from tajax._methods.system import System
from tajax._results.status import LEAST_SQUARES, SOLVED

# Backward errors, in eps, at which a loop stops. The second is also the rank cutoff: it has to lie
# above the singular values that rounding gives a singular matrix, which reach about 3 eps ‖A‖.
_FIT = 4
CUTOFF = 16

# The true residual is checked to this many eps. The documented promise is 64, which leaves as
# much again for the rounding in the check itself.
CHECK = 32

# A residual above this part of ‖b‖ is never called solved, however vast ‖x‖ makes its allowance.
_MOST_CALLED_SOLVED = 0.01


class Goal(NamedTuple):
    """The user's tolerances, and the ‖b‖ that they refer to."""

    rtol: Scalars
    atol: Scalars
    b_norm: Scalars


class Norms(NamedTuple):
    """‖x‖, ‖r‖ and ‖c‖, where r = b − Ax and c = Aᴴr is the pivot direction."""

    x: Scalars
    residual: Scalars
    direction: Scalars


class Tests(NamedTuple):
    """The two ways to be finished."""

    fits: Flags
    """The residual is small."""
    stationary: Flags
    """The residual is orthogonal to the range of A."""

    @property
    def either(self) -> Flags:
        return self.fits | self.stationary


def stopping_rules(system: System, goal: Goal, norms: Norms) -> Tests:
    """Whether a loop has gone far enough."""
    eps = epsilon(norms.x.dtype)
    size = goal.b_norm + system.data_norm * norms.x
    return Tests(
        fits=norms.residual <= goal.atol + goal.rtol * goal.b_norm + _FIT * eps * size,
        stationary=norms.direction
        <= system.data_norm * norms.residual * (goal.rtol + CUTOFF * eps),
    )


def rounding_level(system: System, goal: Goal, norms: Norms) -> Scalars:
    """How large rounding alone may make a true residual."""
    return CHECK * epsilon(norms.x.dtype) * (goal.b_norm + system.norm * norms.x)


def promises(system: System, goal: Goal, norms: Norms) -> Tests:
    """Which promises hold, given the norms of a true residual."""
    rounding = rounding_level(system, goal, norms)
    return Tests(
        fits=norms.residual <= goal.atol + goal.rtol * goal.b_norm + rounding,
        stationary=norms.direction <= system.norm * (goal.rtol * norms.residual + rounding),
    )


def converged_code(system: System, goal: Goal, norms: Norms) -> Int[Array, " k"]:
    """The status of an x that keeps a promise."""
    holds = promises(system, goal, norms)
    credible = goal.atol + (goal.rtol + _MOST_CALLED_SOLVED) * goal.b_norm
    far = (goal.b_norm > 0) & (norms.residual > credible) & holds.stationary
    return jnp.where(holds.fits & ~far, SOLVED, LEAST_SQUARES).astype(jnp.int32)

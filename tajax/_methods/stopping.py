"""When a loop stops, and what may then be promised. Every method shares these rules.

A loop stops on the backward error of its recurrences, which falls as far as it is asked to. The
promise is then checked on the true residual, which cannot fall below rounding level. The check
alone would not do as a rule: for A = diag(1, 1e-8) and b = (1, 1e-8) it accepts x = (1, 0).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tajax._blocks.reductions import in_one_pass
from tajax._blocks.vectors import (
    Block,
    Flags,
    Scalars,
    entrywise,
    epsilon,
    safe_norm,
    squared,
    times,
)
from tajax._factors.factor import CUTOFF
from tajax._methods.system import Sides, System
from tajax._results.status import LEAST_SQUARES, SOLVED

# The backward error of a fit, in eps, at which a loop stops. For a minimiser it is the cutoff.
_FIT = 4

# The true residual is checked to this many eps. The documented promise is 64, which leaves as
# much again for the rounding in the check itself.
CHECK = 32

# A residual above this part of ‖b‖ is never called solved, however vast ‖x‖ makes its allowance.
_MOST_CALLED_SOLVED = 0.01


class Norms(NamedTuple):
    """‖b‖, ‖x‖, ‖r‖ and ‖c‖, where r = b − Ax and c = Aᴴr is the pivot direction."""

    b: Scalars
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


def _norms(u: Block, v: Block, lengths: Array | None = None) -> tuple[Scalars, Scalars, Scalars]:
    """‖u‖, ‖v‖ and Σ lengths |u|. If u's squares leave the range, its largest entry stands in."""
    sums = squared(u), squared(v), entrywise(lengths, jnp.abs(u))
    u_square, v_square, terms, peak = in_one_pass(sums, [jnp.abs(u)])
    u_norm = jnp.where(u_square == jnp.inf, peak, jnp.maximum(jnp.sqrt(u_square), peak))
    return u_norm, jnp.sqrt(v_square), terms


def stopping_rules(system: System, sides: Sides, norms: Norms, strictness: int = 1) -> Tests:
    """Whether a loop has gone far enough. A ridge is left out of ‖A‖, or it could swamp x."""
    eps, size = epsilon(norms.x.dtype) / strictness, system.norm
    if sides.ridge is not None:
        size = jnp.where(size > 0, size, eps * jnp.sqrt(sides.ridge))
    allowed = sides.atol + sides.rtol * norms.b + _FIT * eps * (norms.b + size * norms.x)
    return Tests(
        fits=norms.residual <= allowed,
        stationary=norms.direction <= size * norms.residual * (sides.rtol + CUTOFF * eps),
    )


def progress(system: System, sides: Sides, norms: Norms) -> Scalars:
    """What part of its digits the nearer of those two rules has so far."""
    goal = sides.rtol + _FIT * epsilon(norms.x.dtype)
    fit = jnp.log(norms.residual / norms.b) / jnp.log(goal + sides.atol / norms.b)
    stationary = jnp.log(norms.direction / (system.norm * norms.residual)) / jnp.log(goal)
    return jnp.clip(jnp.fmax(fit, stationary), 0, 1)


def damped_norm(system: System, sides: Sides) -> Array:
    """A lower bound on the norm of A with the ridge's rows."""
    return system.norm if sides.ridge is None else jnp.hypot(system.norm, jnp.sqrt(sides.ridge))


def rounding_level(system: System, sides: Sides, norms: Norms) -> Scalars:
    """How large rounding alone may make a true residual."""
    return CHECK * epsilon(norms.x.dtype) * (norms.b + damped_norm(system, sides) * norms.x)


def promises(system: System, sides: Sides, norms: Norms) -> Tests:
    """Which promises hold, given the norms of a true residual."""
    noise, size = rounding_level(system, sides, norms), damped_norm(system, sides)
    finite = jnp.isfinite(noise)
    return Tests(
        fits=finite & (norms.residual <= sides.atol + sides.rtol * norms.b + noise),
        stationary=finite & (norms.direction <= size * (sides.rtol * norms.residual + noise)),
    )


def terms_of(x: Block, lengths: Float[Array, "#k n"]) -> Scalars:
    """Σ |xⱼ| ‖aⱼ‖. The rounding in Ax is relative to it, and it can be far below ‖A‖ ‖x‖."""
    return jnp.sum(lengths * jnp.abs(x), axis=1)


def converged_code(
    sides: Sides, norms: Norms, holds: Tests, terms: Scalars | None = None
) -> Int[Array, " k"]:
    """The status of an x that keeps one of the `promises`, given its `terms_of` if known."""
    tolerance, credible = sides.atol + sides.rtol * norms.b, _MOST_CALLED_SOLVED * norms.b
    if terms is not None:
        credible = jnp.minimum(credible, CHECK * epsilon(terms.dtype) * (norms.b + terms))
    far = (norms.b > 0) & (norms.residual > tolerance + credible) & holds.stationary
    return jnp.where(holds.fits & ~far, SOLVED, LEAST_SQUARES).astype(jnp.int32)


def judge(system: System, sides: Sides, x: Block) -> tuple[Norms, Tests, Int[Array, " k"]]:
    """The true norms at x, which promises hold, and the status if one does."""
    factor, residual = None if system.wide else system.factor, sides.b - system.A.matvec(x)
    lengths = system.known_lengths() if factor is None else factor.root.lengths
    direction = system.A.rmatvec(residual)
    if sides.ridge is not None:
        direction = direction - times(sides.ridge, x)
    b_norm, residual_norm, _ = _norms(sides.b, residual)
    x_norm, pull, terms = _norms(x, direction, lengths)
    if sides.start is not None:  # b and the answer can be so small that their squares underflow
        b_norm, residual_norm, x_norm, pull = map(safe_norm, (sides.b, residual, x, direction))
    if sides.ridge is not None:  # as rows below A
        residual_norm = jnp.hypot(residual_norm, jnp.sqrt(sides.ridge) * x_norm)
    norms = Norms(b_norm, x_norm, residual_norm, pull)
    holds = promises(system, sides, norms)
    return norms, holds, converged_code(sides, norms, holds, None if lengths is None else terms)

"""The paper's geometry: pivots, witnesses and the nearest point on a segment.

p is the point that is asked about, p' the iterate, and p − p' the residual. Every function acts on
the rows of a block.
"""

from typing import Literal, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.vectors import Block, Flags, Scalars, inner, ratio

PivotRule: TypeAlias = Literal["plain", "strict", "alternating"]


def is_pivot(reach: Scalars, p: Block, residual: Block) -> Flags:
    """Whether a point v with Re (p − p')ᴴv = reach is at least as near to p as to p'.

    If the point of the set with the greatest reach is no pivot, p' is a witness. In the ellipsoid
    {Ax : ‖x‖ ≤ r} that reach is r‖c‖, with c = Aᴴ(p − p').
    """
    # ½(‖p‖² − ‖p'‖²) cancels in floating point; ½ Re (p − p')ᴴ(p + p') is the same number.
    return reach >= inner(residual, p - residual / 2)


def is_strict_pivot(reach: Scalars, p: Block, residual: Block) -> Flags:
    """Whether the angle at p, between p' and a point of that reach, is at least a right angle."""
    return reach >= inner(residual, p)


def passes_pivot_test(
    rule: PivotRule, step: Int[Array, "..."], reach: Scalars, p: Block, residual: Block
) -> Flags:
    """The test that `rule` asks for at this step. "alternating" is strict on steps 0, 2, 4, …"""
    if rule == "plain":
        return is_pivot(reach, p, residual)
    strict = is_strict_pivot(reach, p, residual)
    if rule == "strict":
        return strict
    return jnp.where(step % 2 == 0, strict, is_pivot(reach, p, residual))


def nearest_on_segment(residual: Block, segment: Block) -> Scalars:
    """The α in [0, 1] that brings p' + α × segment nearest to p."""
    return jnp.clip(ratio(inner(residual, segment), inner(segment, segment)), 0, 1)


def excluded_radius(p: Block, residual: Block, direction_norm: Scalars) -> Scalars:
    """Corollary 1: no ellipsoid of a smaller radius holds p. `direction_norm` is ‖c‖."""
    return ratio(inner(residual, p), direction_norm)


def check_pivot_rule(rule: str) -> None:
    """Raise unless `rule` names a pivot rule."""
    if rule not in ("plain", "strict", "alternating"):
        raise ValueError(f'pivot is {rule!r}. Use "plain", "strict" or "alternating".')

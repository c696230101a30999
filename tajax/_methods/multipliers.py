"""Meet linear constraints exactly, by moving the targets of the rows that stand for them.

Rows C below A only pull Cx toward their targets. But x is linear in those, so one small solve finds
the shift that makes Cx = d. The rows' residual is then that shift: the constraints' multiplier.
"""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from tajax._blocks.products import matmul
from tajax._blocks.vectors import Block, Scalars, epsilon, ratio, safe_norm

# A combination of constraints is out of x's reach if it responds by under this many eps.
_UNREACHED = 64


def meet_constraints(
    x: Block, responses: Inexact[Array, "#k p n"], rows: Inexact[Array, "p n"], targets: Block
) -> tuple[Block, Block]:
    """The x that meets `targets`, or comes nearest, and the shift. It is differentiable.

    `responses` says how x moves with the target of each row.
    """
    coupling = matmul("in,kjn->kij", rows, responses)
    if len(rows) == 1:
        inverse = ratio(1, coupling)
    else:
        cutoff = _UNREACHED * epsilon(x.dtype)
        inverse = jnp.linalg.pinv(coupling, rtol=cutoff, hermitian=True)
    shift = jnp.zeros_like(targets)
    for _ in range(2):  # the second pass removes the rounding of the first
        change = _each_times(targets - matmul("in,kn->ki", rows, x), inverse.mT)
        x, shift = x + _each_times(change, responses), shift + change
    return x, shift


def _each_times(v: Block, matrices: Inexact[Array, "#k p n"]) -> Block:
    """Each row times its own matrix, or all of them times the one."""
    if len(matrices) == 1:
        return matmul("kp,pn->kn", v, matrices[0])
    return matmul("kp,kpn->kn", v, matrices)


def constraint_level(x: Block, rows: Inexact[Array, "p n"], targets: Block) -> Scalars:
    """The rounding in Cx − d: that of its own terms, and a trace of the rest of x."""
    eps, terms = epsilon(x.dtype), jnp.abs(targets) + matmul("pn,kn->kp", jnp.abs(rows), jnp.abs(x))
    return eps * (safe_norm(terms) + eps**0.5 * safe_norm(rows.ravel()) * safe_norm(x))

"""For each right-hand side, the Cholesky factor of its free columns' part of one Gram matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import contract
from tajax._blocks.vectors import Block, Flags, Scalars, epsilon, inner, norm, probe, ratio, times
from tajax._factors.factor import Square
from tajax._methods.bounded.optimality import Mask
from tajax._methods.system import System

# The least eigenvalue, in eps, from which a factor may be trusted, and from which it is without a
# trial on A itself. In that trial it must be right to this part.
_USABLE = 64
_CERTAIN = 4096
_AGREEMENT = 0.125


class FreeGram(NamedTuple):
    """The factor of AᵀA + λI on the free columns, once they have length 1."""

    lower: Float[Array, "k n n"]
    scales: Block
    """One over the length of each free column, and 0 for the others."""

    @classmethod
    def of(cls, G: Square, lengths: Block, free: Mask) -> "FreeGram":
        """`lengths` include the ridge, which is all that the factor needs to know of it."""
        scales = jnp.where(free, ratio(1, lengths), 0)
        unit_gram = scales[:, :, None] * G[None] * scales[:, None, :]
        unit_gram = jnp.where(jnp.eye(len(G), dtype=bool)[None], 1, unit_gram)
        return cls(lax.linalg.cholesky(unit_gram, symmetrize_input=False), scales)

    def solve(self, v: Block) -> Block:
        """(AᵀA + λI)⁻¹ v on the free entries, and 0 on the others."""
        return self.scales * self._solve_unit((self.scales * v)[:, None])[:, 0]

    def solve_and_judge(
        self, system: System, ridge: Scalars | None, v: Block
    ) -> tuple[Block, Scalars, Flags]:
        """`solve(v)`, the norm of the unit columns' pseudoinverse, and whether to trust the two."""
        trial = jnp.where(self.scales > 0, probe(v.shape[1], v.dtype), 0)
        solved = self._solve_unit(jnp.stack([self.scales * v, trial], axis=1))
        weakest, eps = solved[:, 1], epsilon(v.dtype)
        energy, pivot = (
            inner(weakest, trial),
            jnp.diagonal(self.lower, axis1=1, axis2=2).min(axis=1),
        )
        inverse_norm = jnp.maximum(jnp.sqrt(ratio(inner(weakest, weakest), energy)), 1 / pivot)
        usable = _USABLE * eps * inverse_norm**2 < 1
        certain = _CERTAIN * eps * inverse_norm**2 < 1

        def agrees() -> Flags:
            x = self.scales * weakest
            true = norm(system.A.matvec(x)) ** 2 + (0 if ridge is None else ridge * inner(x, x))
            return certain | (usable & (jnp.abs(true - energy) < _AGREEMENT * energy))

        trusted = lax.cond(any_in_batch(usable & ~certain), agrees, lambda: certain)
        return self.scales * solved[:, 0], inverse_norm, trusted

    def _solve_unit(self, rows: Float[Array, "k count n"]) -> Float[Array, "k count n"]:
        half = lax.linalg.triangular_solve(self.lower, rows, lower=True, transpose_a=True)
        return lax.linalg.triangular_solve(self.lower, half, lower=True)


def free_norm(G: Square, lengths: Block, free: Mask) -> Scalars:
    """An estimate of the norm of the free columns, once they have length 1."""
    scales = jnp.where(free, ratio(1, lengths), 0)
    between = G - jnp.diag(jnp.diagonal(G))
    v = jnp.where(free, 1 + probe(len(G), G.dtype), 0)
    for _ in range(2):
        v = times(ratio(1, norm(v)), v)
        v = v + scales * contract(scales * v, between)
    return jnp.sqrt(jnp.maximum(norm(v), 1))

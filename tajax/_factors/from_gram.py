"""Round a matrix that is never made dense, from its Gram matrix and a few products.

The first rung is Cholesky's, and the second, for a deficient rank, is `null_space`. Forming TᴴT
squares κ, so neither is taken on trust: each is tried on T itself. A matrix that fails both is not
*resolved*, and must be solved by steps.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from tajax._blocks.control import any_in_batch, in_groups
from tajax._blocks.vectors import Block, Scalar, epsilon, norm, probe, ratio, times
from tajax._factors.ladder import is_dead
from tajax._factors.null_space import TRUST, Rung, by_eigenvectors, columns_at_once
from tajax._factors.rounding import CUTOFF, Rounding, Square, power_steps
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Damped

# The part of an error that a step on T itself may leave.
_MOST_LEFT = 0.125


class GramRounding(Rounding):
    """A rounding whose U is the product TM. It keeps no basis, and its Z is the projector ZZᴴ.

    If T is not resolved, no direction is kept.
    """

    resolved: Bool[Array, ""] = eqx.field(kw_only=True)
    matrix: LinearMap | None = None
    """T. Only a solve puts it here, so that a prepared matrix is not stored twice."""

    def from_long(self, u: Block) -> Block:
        assert self.matrix is not None
        return self.from_short(self.matrix.rmatvec(u))

    def to_long(self, y: Block) -> Block:
        assert self.matrix is not None
        return self.matrix.matvec(self.to_short(y))


def unresolved(T: LinearMap) -> GramRounding:
    """What stands in where no rounding is built."""
    s, square = T.shape[1], jnp.zeros((T.shape[1],) * 2, T.dtype)
    none, zero = jnp.zeros((0, 0), T.dtype), jnp.zeros((), square.real.dtype)
    kept, lengths = jnp.zeros(s, bool), jnp.zeros(s, zero.dtype)
    return GramRounding(
        square, none, none, square, kept, lengths, zero, zero, zero, resolved=jnp.array(False)
    )


def gram_cost(T: LinearMap) -> int:
    """The time to form TᴴT, in dense multiply-adds: by pairs of entries, or else by products."""
    entries, by_products = T.entry_list(), 2 * T.shape[1] * T.cost
    return by_products if entries is None else min(entries.gram_cost, by_products)


def _gram(T: LinearMap) -> Square:
    entries, index = T.entry_list(), jnp.arange(T.shape[1], dtype=jnp.int32)
    if entries is not None and entries.gram_cost == gram_cost(T):
        return entries.gram()

    def columns(chosen: Array) -> Block:
        return T.rmatvec(T.matvec((chosen[:, None] == index[None]).astype(T.dtype)))

    return in_groups(columns, columns_at_once(T), index).T


def round_by_gram(
    T: LinearMap, ridge: Scalar | None, size: Scalar, may_drop: Bool[Array, ""] | None
) -> GramRounding:
    """The rounding of T with this ridge, where `size` is a lower bound on ‖T‖.

    `may_drop` says whether to try the second rung. With None it is not even compiled.
    """
    G, eps, identity = _gram(T), epsilon(T.dtype), jnp.eye(T.shape[1], dtype=T.dtype)
    if ridge is not None:
        G, T = G + times(ridge, identity), Damped(T, jnp.sqrt(ridge)[None])
    lengths = jnp.sqrt(jnp.maximum(jnp.diagonal(G).real, 0))
    lengths = jnp.where(is_dead(lengths, size, CUTOFF * eps * size), 0, lengths)
    scale = ratio(1, lengths).astype(G.dtype)
    unit_gram = jnp.where(lengths[None] > 0, scale[:, None] * G * scale[None], identity)

    rung = _tried_on(T, _by_cholesky(unit_gram, lengths))
    if may_drop is not None:
        first, climbs = rung, may_drop & ~rung.trusted & jnp.isfinite(size)

        def climb() -> Rung:
            second = _tried_on(T, by_eigenvectors(T, unit_gram, lengths))
            return jax.tree.map(lambda new, old: jnp.where(climbs, new, old), second, first)

        rung = lax.cond(any_in_batch(climbs), climb, lambda: first)
    return replace(
        unresolved(T),
        inverse=rung.inverse,
        row_space=rung.projector,
        kept=rung.kept & rung.trusted,
        lengths=lengths,
        unit_norm=jnp.sqrt(power_steps(unit_gram, 2)[1]),
        inverse_norm=rung.inverse_norm,
        contraction=rung.contraction,
        resolved=rung.trusted,
    )


def _by_cholesky(unit_gram: Square, lengths: Array) -> Rung:
    live, identity = lengths > 0, jnp.eye(len(lengths), dtype=unit_gram.dtype)
    lower = lax.linalg.cholesky(unit_gram, symmetrize_input=False)

    def invert() -> Square:
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).conj().T

    # A small pivot already shows what the inverse would, at twice the factor's cost.
    hopeful = jnp.min(jnp.diagonal(lower).real) ** 2 > TRUST * epsilon(lower.dtype)
    inverse = lax.cond(any_in_batch(hopeful), invert, lambda: identity)
    weakest, inverse_norm = power_steps(inverse, 4)
    contraction = epsilon(lower.dtype) * inverse_norm**2
    return Rung(
        inverse=times(ratio(1, lengths), inverse),
        projector=jnp.where(live[None], identity, 0),
        kept=live,
        weakest=weakest[:1],
        inverse_norm=inverse_norm,
        contraction=contraction,
        trusted=hopeful & (TRUST * contraction < 1),
    )


def _tried_on(T: LinearMap, rung: Rung) -> Rung:
    """The rung with what a step really leaves, in its weakest direction and in a random one."""
    y = jnp.concatenate([rung.weakest, probe(T.shape[1], T.dtype)])
    y, M = jnp.where(rung.kept[None], y, 0), DenseMap(rung.inverse)
    left = jnp.max(ratio(norm(M.rmatvec(T.rmatvec(T.matvec(M.matvec(y)))) - y), norm(y)))
    return rung._replace(
        contraction=jnp.maximum(rung.contraction, 2 * left),
        trusted=rung.trusted & (left < _MOST_LEFT),
    )

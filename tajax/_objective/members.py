"""The formulas of a posterior's members, whether it comes from rows or from a stream."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks import vectors
from tajax._blocks.control import any_in_batch, max_in_batch
from tajax._blocks.double import Precision, in_precision
from tajax._blocks.products import row_gram
from tajax._blocks.rules import valued_as
from tajax._blocks.vectors import Block, Scalar, Scalars, entrywise, inner, squared, times
from tajax._factors.factor import Factor
from tajax._objective import normal
from tajax._objective.normal import FromWideRows, NormalMatrix, log_determinant
from tajax._operators.dense import DenseMap
from tajax._results.solution import Solution

# A weight's logarithm is cut off at this, so that its product with a share of 0 is not NaN.
_HEAVIEST = 80


class Model(NamedTuple):
    """What the members are computed from. The user's P⁺ is that of this P between the scales."""

    P: NormalMatrix
    scales: Float[Array, " n"]
    log_scales: Float[Array, " n"]
    """Their logarithms, which stay in range where they do not."""
    log_unit: Scalar
    """That of the scale of the directions that are dropped."""
    ridge: Float[Array, " #n"]
    """The user's."""
    rows: Scalar
    """How many have a positive weight."""
    log_weights: Scalar
    """The sum over those rows."""
    b: Block | None = None
    """√W b, if the rows are at hand."""


class Source(eqx.Module):
    """What a `Posterior` keeps."""

    @abc.abstractmethod
    def model(self) -> Model:
        """It runs inside `jit`, so that what a member does not use costs nothing."""


def logdet_of(model: Model, *_: Any) -> Scalar:
    """log det P in the user's units."""
    kept = model.P.rank.astype(model.log_unit.dtype)
    scaling = kept * model.log_unit + jnp.sum(model.log_scales - model.log_unit)
    return log_determinant(model.P) - 2 * scaling


def covariance_of(model: Model, solution: Solution, _: None) -> Array:
    """P⁺, made exactly Hermitian."""
    inverse = normal.pseudo_solve(model.P, jnp.eye(model.P.size, dtype=solution.x.dtype))
    return times(model.scales, entrywise(model.scales, inverse.T + inverse.conj())) / 2


def variance_of(model: Model, solution: Solution, queries: Array) -> Array:
    """qP⁺qᴴ for each query."""
    rows = queries.reshape(math.prod(queries.shape[:-1]), model.P.size).astype(solution.x.dtype)
    return normal.inverse_form(model.P, entrywise(model.scales, rows.conj())).reshape(
        queries.shape[:-1]
    )


def standard_errors_of(model: Model, solution: Solution, _: None) -> Array:
    """With the noise that the residuals show."""
    P, real = model.P, model.scales.dtype
    diagonal = normal.inverse_diagonal(P, solution.x.dtype)
    ridge = model.ridge * model.scales * model.scales
    # The fit takes tr(P⁺AᴴWA) degrees of freedom.
    freedom = model.rows - P.rank.astype(real) + jnp.sum(ridge * diagonal)
    length = solution.residual_norm
    # With no more rows than columns, a fit leaves so little of both that their formulas cancel.
    if not isinstance(P, FromWideRows):
        given = P.factor, ridge, model.rows - P.rank.astype(real)
        freedom = valued_as(in_precision(_freedom, real, P.factor.double, *given), freedom)
    elif P.ridge is not None:
        left, misfit = in_precision(_left_by_ridge, solution.x.dtype, P.factor.double, P, model.b)
        is_whole = P.factor.has_full_rank & (P.ridge > 0)
        misfit = misfit.reshape(length.shape)
        exact = jnp.where(is_whole, left, freedom), jnp.where(is_whole, misfit, length)
        freedom, length = map(valued_as, lax.stop_gradient(exact), (freedom, length))
    noise = length * lax.rsqrt(jnp.where(freedom > 0, freedom, jnp.nan))
    spread = model.scales * jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    return jnp.tensordot(jnp.where(diagonal > 0, spread, 0), noise, axes=0)


def _freedom(precision: Precision, factor: Factor, ridge: Array, unfitted: Scalar) -> Scalar:
    M = precision.unpack(factor.root.inverse)
    ridge, unfitted = precision.promote((ridge, unfitted))
    return precision.demote(unfitted + jnp.sum(ridge * inner(M, M)))


def _left_by_ridge(precision: Precision, P: FromWideRows, b: Block) -> tuple[Scalar, Scalars]:
    """The degrees of freedom and the norms of the residuals, from ridge (√W AAᴴ√W + ridge)⁻¹."""
    M, (ridge, b) = precision.unpack(P.factor.root.inverse), precision.promote((P.ridge, b))
    assert ridge is not None
    shares = inner(M, M) if P.weights is None else jnp.where(P.weights > 0, inner(M, M), 0)
    residual = times(ridge, DenseMap(M).matvec(DenseMap(M).rmatvec(b)))
    return precision.demote((ridge * shares.sum(), vectors.safe_norm(residual)))


def log_evidence_of(model: Model, solution: Solution, _: None) -> Array:
    """b is normal, with the covariance W⁻¹ + A ridge⁻¹ Aᴴ."""
    P, x, real = model.P, solution.x.reshape(model.P.size, -1), model.scales.dtype
    kept, logs = P.rank.astype(real), jnp.log(model.ridge) + 2 * model.log_scales
    # A direction that is dropped has the prior's precision, and so adds nothing.
    is_shared = len(model.ridge) == 1
    prior = logs[0] * kept if is_shared else logs.sum() - _dropped_prior(P, logs, x.dtype)
    gain = log_determinant(P) - prior
    if isinstance(P, FromWideRows) and P.ridge is not None:  # the same, with nothing that cancels
        pivots, is_kept = P.factor.root.pivots, P.factor.root.rank.astype(real)
        gain = valued_as(lax.stop_gradient(2 * jnp.log(pivots).sum() - is_kept * logs[0]), gain)
    penalty = jnp.sum(squared(times(jnp.sqrt(model.ridge), x)), axis=0)
    misfit = solution.residual_norm**2 + penalty.reshape(solution.steps.shape)
    halves, turn = (1, math.pi) if jnp.iscomplexobj(x) else (0.5, 2 * math.pi)
    total = model.rows * math.log(turn) - model.log_weights + gain + misfit
    return jnp.where(jnp.all(model.ridge > 0), -halves * total, jnp.nan)


def _dropped_prior(P: NormalMatrix, logs: Float[Array, " n"], dtype: jnp.dtype) -> Scalar:
    """log det Nᴴ ridge N, for an orthonormal basis N of the directions that are dropped."""
    is_used = jnp.arange(P.size, dtype=jnp.int32) < P.size - P.rank

    def log_volume(N: Block, logs: Array) -> Scalar:
        sizes = lax.stop_gradient(jnp.max(logs[None] + jnp.log(squared(N)), axis=1))
        sizes = jnp.where(is_used, sizes, 0)
        rows = N * jnp.exp(jnp.minimum(logs[None] - sizes[:, None], _HEAVIEST) / 2).astype(dtype)
        return (
            jnp.linalg.slogdet(row_gram(rows) + jnp.diag(~is_used).astype(dtype))[1] + sizes.sum()
        )

    def found() -> Scalar:
        N = _null_basis(*lax.stop_gradient((P, logs, is_used)), dtype)
        N = valued_as(N, normal.null_part(P, N))
        return log_volume(N, logs) - log_volume(N, jnp.zeros_like(logs))

    return lax.cond(any_in_batch(is_used), found, lambda: jnp.zeros((), logs.dtype))


def _null_basis(P: NormalMatrix, logs: Array, is_used: Array, dtype: jnp.dtype) -> Block:
    """By Cholesky's method on the projector, with the largest ridges as the first pivots.

    So a direction that only small ridges hold is never mixed with one that a large ridge holds.
    Nor does it keep a share that may be rounding, which that ridge would magnify.
    """
    projector, noise = P.split(jnp.eye(P.size, dtype=dtype)).rest, vectors.epsilon(dtype) ** (2 / 3)

    def step(index: Array, state: tuple[Block, Block]) -> tuple[Block, Block]:
        rest, N = state
        shares = jnp.diagonal(rest).real
        pivot = jnp.argmax(jnp.where(shares > noise, logs + jnp.log(shares), -jnp.inf))
        v = times(lax.rsqrt(shares[pivot]), rest[pivot])
        return rest - jnp.outer(v.conj(), v), N.at[index].set(v)

    N = lax.fori_loop(0, max_in_batch(is_used.sum()), step, (projector, 0 * projector))[1]
    terms = squared(entrywise(P.factor.root.lengths, N))
    return jnp.where(is_used[:, None] & (terms >= noise * terms.max(axis=1, keepdims=True)), N, 0)

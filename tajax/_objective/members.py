"""The formulas of a posterior's members, whether it comes from rows or from a stream."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks.double import Precision, in_precision
from tajax._blocks.rules import valued_as
from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    entrywise,
    inner,
    safe_norm,
    squared,
    times,
)
from tajax._objective.normal import (
    FromWideRows,
    NormalMatrix,
    inverse_diagonal,
    inverse_form,
    log_determinant,
    pseudo_solve,
)
from tajax._operators.dense import DenseMap
from tajax._results.solution import Solution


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
    inverse = pseudo_solve(model.P, jnp.eye(model.P.size, dtype=solution.x.dtype))
    return times(model.scales, entrywise(model.scales, inverse.T + inverse.conj())) / 2


def variance_of(model: Model, solution: Solution, queries: Array) -> Array:
    """qP⁺qᴴ for each query."""
    rows = queries.reshape(math.prod(queries.shape[:-1]), model.P.size).astype(solution.x.dtype)
    return inverse_form(model.P, entrywise(model.scales, rows.conj())).reshape(queries.shape[:-1])


def standard_errors_of(model: Model, solution: Solution, _: None) -> Array:
    """With the noise that the residuals show."""
    P, real = model.P, model.scales.dtype
    diagonal, ridge = (
        inverse_diagonal(P, solution.x.dtype),
        model.ridge * model.scales * model.scales,
    )
    # The fit takes tr(P⁺AᴴWA) degrees of freedom.
    freedom = model.rows - P.rank.astype(real) + jnp.sum(ridge * diagonal)
    length = solution.residual_norm
    if isinstance(P, FromWideRows) and P.ridge is not None:
        # A wide fit leaves so little of both that their formulas cancel.
        left, misfit = in_precision(_left_by_ridge, solution.x.dtype, P.factor.double, P, model.b)
        is_whole = P.factor.has_full_rank & (P.ridge > 0)
        exact = (
            jnp.where(is_whole, left, freedom),
            jnp.where(is_whole, misfit.reshape(length.shape), length),
        )
        freedom, length = map(valued_as, lax.stop_gradient(exact), (freedom, length))
    noise = length * lax.rsqrt(jnp.where(freedom > 0, freedom, jnp.nan))
    spread = jnp.where(
        diagonal > 0, model.scales * jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1)), 0
    )
    return jnp.tensordot(spread, noise, axes=0)


def _left_by_ridge(precision: Precision, P: FromWideRows, b: Block) -> tuple[Scalar, Scalars]:
    """The degrees of freedom and the norms of the residuals, from ridge (√W AAᴴ√W + ridge)⁻¹."""
    M, (ridge, b) = precision.unpack(P.factor.root.inverse), precision.widen((P.ridge, b))
    assert ridge is not None
    shares = inner(M, M) if P.weights is None else jnp.where(P.weights > 0, inner(M, M), 0)
    residual = times(ridge, DenseMap(M).matvec(DenseMap(M).rmatvec(b)))
    return precision.narrow((ridge * shares.sum(), safe_norm(residual)))


def log_evidence_of(model: Model, solution: Solution, _: None) -> Array:
    """b is normal, with the covariance W⁻¹ + A ridge⁻¹ Aᴴ."""
    P, x, real = model.P, solution.x.reshape(model.P.size, -1), model.scales.dtype
    kept, logs = P.rank.astype(real), jnp.log(model.ridge) + 2 * model.log_scales
    # A direction that is dropped has the prior's precision, and so adds nothing.
    prior = (
        logs[0] * kept
        if len(model.ridge) == 1
        else jnp.where(P.rank == P.size, logs.sum(), jnp.nan)
    )
    gain = log_determinant(P) - prior
    if isinstance(P, FromWideRows) and P.ridge is not None:  # the same, with nothing that cancels
        pivots, is_kept = P.factor.root.pivots, P.factor.root.rank.astype(real)
        gain = valued_as(lax.stop_gradient(2 * jnp.log(pivots).sum() - is_kept * logs[0]), gain)
    penalty = jnp.sum(squared(times(jnp.sqrt(model.ridge), x)), axis=0).reshape(
        solution.steps.shape
    )
    halves, turn = (1, math.pi) if jnp.iscomplexobj(x) else (0.5, 2 * math.pi)
    total = (
        model.rows * math.log(turn) - model.log_weights + gain + solution.residual_norm**2 + penalty
    )
    return jnp.where(jnp.all(model.ridge > 0), -halves * total, jnp.nan)

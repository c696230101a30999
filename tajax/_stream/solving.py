"""The minimiser of a stream's rows, and its derivative.

Values come from the summary, in its own precision. Derivatives flow through the moments, by way of
the normal equations P x = c: the derivative of a triangle is NaN at deficient rank.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tajax._blocks.double import Precision, in_precision
from tajax._blocks.rules import valued_as
from tajax._blocks.vectors import Block, Scalars, entrywise, exponent_of, inner, norm, two_to
from tajax._factors import cholesky
from tajax._factors.columns import column_lengths, measure_columns, norm_of
from tajax._factors.factor import CUTOFF, Factor, Square, kept, product
from tajax._factors.qr import with_ridge_rows
from tajax._factors.revealing import by_singular_vectors
from tajax._methods import stopping
from tajax._methods.driver import Monitor, status_code
from tajax._methods.system import Sides, System
from tajax._objective.extension import usable_lengths
from tajax._objective.members import Model, Source
from tajax._objective.normal import FromGram, pseudo_solve
from tajax._operators.dense import DenseMap
from tajax._stream.summary import Kept, Summary, Table, rescaled

# With R, each pass of refinement gains the digits of 1 / (eps κ), and the first has lost κ².
_PASSES = 4

# The rounding in R grows as the root of the number of batches. It reaches the cutoff at this many.
_QUIET_BATCHES = 64

# A column under this part of the longest has been forgotten: in 32 bits its weights would be 0.
_FORGOTTEN = 1e-30


class Fitted(Source):
    """A stream with a ridge, factored. Feature j has been divided by 2 to the power of unit j."""

    P: FromGram
    c: Block
    y: Block
    """P⁺c, with no derivative."""
    code: Int[Array, " k"]
    units: Int[Array, " n"]
    exponents: Int[Array, " 1+k"]
    ridge: Float[Array, " #n"]
    count: Array
    log_weights: Array

    def x(self) -> Block:
        """The minimiser, in the user's units."""
        y = pseudo_solve(self.P, self.c, self.y)
        return _times_powers(y, self.exponents[1:, None] - self.units[None])

    def model(self) -> Model:
        real = self.ridge.dtype
        logs, scales = -math.log(2) * self.units.astype(real), two_to(-self.units, real)
        return Model(self.P, scales, logs, logs.max(), self.ridge, self.count, self.log_weights)


def fitted(summary: Kept, moments: Table, log_weights: Array, ridge: Float[Array, " #n"]) -> Fitted:
    """Factor and solve. A ridge that dwarfs its column sets that column's unit."""
    n, fixed = len(moments) - 1, lax.stop_gradient(ridge)
    own, lengths = summary.exponents[0], jnp.sqrt(lax.stop_gradient(moments[-1, :n]).real)
    shortfall = 0 if len(ridge) == 1 else exponent_of(usable_lengths(lengths))
    units = jnp.where(fixed > 0, jnp.maximum(own, exponent_of(jnp.sqrt(fixed)) - shortfall), own)
    units = jnp.broadcast_to(units, n)

    factor, y, code, count = in_precision(_solve, moments.dtype, True, summary, ridge, units)
    factors = jnp.pad(two_to(own - units, ridge.dtype), (0, len(y)), constant_values=1)
    entries, c = _normal_equations(rescaled(moments, factors), _times_powers(ridge, -2 * units))
    P = FromGram(factor, entries)
    return Fitted(P, c, y, code, units, summary.exponents, ridge, count, log_weights)


def _normal_equations(moments: Table, ridge: Float[Array, " n"]) -> tuple[Square, Block]:
    n = len(ridge)
    return moments[:n, :n] + jnp.diag(ridge).astype(moments.dtype), moments[:n, n:].T


def _in_units(
    precision: Precision, stored: Kept, ridge: Array, units: Array
) -> tuple[Summary, Float[Array, " n"]]:
    """The summary and the ridge of the features in these units."""
    summary, ridge, n = Summary.restored(stored, precision), precision.promote(ridge), len(units)
    factors = two_to(stored.exponents[0] - units, ridge.dtype)
    factors = jnp.where(summary.lengths()[:n] > _FORGOTTEN, factors, 0)
    factors = jnp.pad(factors, (0, len(stored.exponents) - 1), constant_values=1)
    return summary.scaled(factors), _times_powers(ridge, -2 * units)


def _solve(precision: Precision, stored: Kept, ridge: Array, units: Array) -> tuple[Any, ...]:
    (summary, ridge), n = _in_units(precision, stored, ridge, units), len(units)
    P, pull = _normal_equations(summary.moments(), ridge)
    size, count = norm_of(P), precision.demote(summary.tallies[0])
    columns = measure_columns(column_lengths(P, None), None, size, 2 * CUTOFF, precision)
    if summary.errors is None:
        growth = jnp.sqrt(jnp.maximum(summary.tallies[2] / _QUIET_BATCHES, 1))
        R, columns = summary.table[:n, :n], columns._replace(cutoff=growth * columns.cutoff)
        root, reduced = by_singular_vectors(with_ridge_rows(R, ridge), columns, precision)
    else:
        root, reduced = cholesky.in_mixed_precision(P, None, columns, precision, unshifted=True), P
        growth = jnp.ones_like(size)

    M, y = DenseMap(root.inverse), jnp.zeros_like(pull)
    for _ in range(_PASSES if summary.errors is None else 1):
        y = y + M.matvec(M.rmatvec(pull))
        length, pull = summary.residual(y)
        pull = pull - entrywise(ridge, y)

    length = jnp.sqrt(length**2 + inner(y, entrywise(ridge, y)))
    # The rounding of every batch is in the pull.
    norms = stopping.Norms(summary.lengths()[n:], norm(y), length, norm(pull) / growth)
    terms = stopping.terms_of(y, root.lengths[None])
    factor = Factor(kept(root, precision), precision.pack(reduced), None, True, True)
    return factor, precision.demote(y), _code(*precision.demote((norms, size, terms))), count


def _code(norms: stopping.Norms, size: Array, terms: Scalars) -> Int[Array, " k"]:
    system, sides = System(None, size, wide=False, rough=False), Sides(None, None, 0, 0)  # type: ignore[arg-type]
    holds, usable = stopping.promises(system, sides, norms), jnp.isfinite(sum(norms))
    success = stopping.converged_code(sides, norms, holds, terms)
    return status_code(success, holds.either, usable, jnp.int32(0), Monitor(1))


def residual_norm(summary: Kept, moments: Table, x: Block) -> Scalars:
    """‖√W (b − Ax)‖ for any x. Its square is a quadratic, which is expanded about this x."""
    n, exponents = len(moments) - 1, summary.exponents
    x = _times_powers(x, (exponents[0] - exponents[1:])[:, None])
    fixed, G, c = lax.stop_gradient(x), DenseMap(moments[:n, :n]), moments[:n, n:].T

    def exact(precision: Precision, stored: Kept, x: Block) -> tuple[Scalars, Block]:
        return precision.demote(Summary.restored(stored, precision).residual(precision.promote(x)))

    (value, pull), b_square = in_precision(exact, x.dtype, True, summary, x), moments[-1, n:].real
    pull, change = valued_as(pull, c - G.matvec(fixed)), x - fixed
    square = valued_as(value**2, b_square + inner(fixed, G.matvec(fixed) - 2 * c))
    square += inner(change, G.matvec(change) - 2 * pull)
    is_noise = value <= stopping.CHECK * jnp.finfo(value.dtype).eps * jnp.sqrt(b_square)
    length = jnp.where(is_noise, value, jnp.sqrt(jnp.where(is_noise, 1, square)))
    return _times_powers(length, exponents[1:])


class Rows(NamedTuple):
    """n rows with the same minimisers as the stream and its ridge, under any constraint."""

    A: Square
    b: Block
    scales: Float[Array, " n"]
    """The user's x is theirs times these."""


def as_rows(found: Fitted, summary: Kept) -> Rows:
    """With H = MᴴPM = LLᴴ, the rows L⁻¹MᴴP have the Gram matrix P along any change of one rank."""
    P, real = found.P.entries, found.ridge.dtype
    M, rows, sides = in_precision(_whitened, P.dtype, True, found, summary)
    rows, identity = valued_as(rows, product(M.conj().T, P)), jnp.eye(len(P), dtype=P.dtype)
    sides = valued_as(sides, product(M.conj().T, found.c.T))
    lower = jnp.linalg.cholesky(valued_as(identity, product(rows, M)))
    both = lax.linalg.triangular_solve(
        lower, jnp.concatenate([rows, sides], axis=1), left_side=True, lower=True
    )
    least = found.units.min()
    b = _times_powers(both[:, len(P) :].T, (found.exponents[1:] - least)[:, None])
    return Rows(both[:, : len(P)], b, two_to(least - found.units, real))


def _whitened(precision: Precision, found: Fitted, stored: Kept) -> tuple[Square, Square, Array]:
    """M, MᴴP and Mᴴc."""
    summary, ridge = _in_units(precision, stored, found.ridge, found.units)
    M, n = precision.unpack(found.P.factor.root.inverse), len(ridge)
    left = product(summary.table[:n, :n], M) if summary.errors is None else M
    both = product(left.conj().T, summary.table[:n])
    return precision.demote((M, both[:, :n] + entrywise(ridge, M.conj().T), both[:, n:]))


@partial(jax.checkpoint, prevent_cse=False)  # or a gradient would keep both factors
def _times_powers(v: Array, exponents: Array) -> Array:
    """v times 2 to these powers, in two steps, as the whole factor may be out of range."""
    first = two_to(exponents // 2, v.real.dtype).astype(v.dtype)
    return v * first * two_to(exponents - exponents // 2, v.real.dtype).astype(v.dtype)

"""The minimiser of a stream's rows, and its derivative.

Values come from the summary, in its own precision. Derivatives flow through the moments, by way of
the normal equations P x = c: the derivative of a triangle is NaN at deficient rank.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tajax._blocks.double import Precision, in_precision
from tajax._blocks.products import matmul
from tajax._blocks.rules import valued_as
from tajax._blocks.vectors import (
    Block,
    Scalars,
    entrywise,
    exponent_of,
    inner,
    norm,
    times,
    two_to,
)
from tajax._factors import cholesky
from tajax._factors.columns import column_lengths, measure_columns, norm_of
from tajax._factors.factor import CUTOFF, Factor, Square, kept, product, restored
from tajax._factors.qr import with_ridge_rows
from tajax._factors.revealing import by_singular_vectors
from tajax._methods import stopping
from tajax._methods.system import Sides, System
from tajax._objective.extension import usable_lengths
from tajax._objective.members import Model, Source
from tajax._objective.normal import FromGram, pseudo_solve
from tajax._operators.dense import DenseMap
from tajax._results.status import NONFINITE, STALLED
from tajax._stream.summary import Kept, Summary, Table

# With R, each pass of refinement gains the digits of 1 / (eps κ), and the first has lost κ².
_PASSES = 4

# The rounding in R grows as the root of the number of batches. It reaches the cutoff at this many.
_QUIET_BATCHES = 64

# A column whose square is under this part of the longest's has been forgotten. In 32 bits its rows'
# weights would be 0.
_FORGOTTEN = 1e-60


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
        return _times_powers(
            pseudo_solve(self.P, self.c, self.y), self.exponents[1:, None] - self.units[None]
        )

    def model(self) -> Model:
        real = self.ridge.dtype
        logs, scales = (
            -jnp.log(jnp.asarray(2, real)) * self.units.astype(real),
            two_to(-self.units, real),
        )
        return Model(self.P, scales, logs, logs.max(), self.ridge, self.count, self.log_weights)


def fitted(summary: Kept, moments: Table, log_weights: Array, ridge: Float[Array, " #n"]) -> Fitted:
    """Factor and solve. A ridge that dwarfs its column sets that column's unit."""
    n, real, fixed = len(moments) - 1, ridge.dtype, lax.stop_gradient(ridge)
    own, lengths = summary.exponents[0], jnp.sqrt(lax.stop_gradient(moments[-1, :n]).real)
    shortfall = 0 if len(ridge) == 1 else exponent_of(usable_lengths(lengths))
    units = jnp.where(fixed > 0, jnp.maximum(own, exponent_of(jnp.sqrt(fixed)) - shortfall), own)
    units = jnp.broadcast_to(units, n)

    factor, y, code, count = in_precision(_solve, moments.dtype, True, summary, ridge, units)
    shrink, scales = two_to(own - units, real), two_to(-units, real)
    G = times(shrink, entrywise(shrink, moments[:n, :n]))
    P = FromGram(factor, G + jnp.diag(ridge * scales * scales).astype(G.dtype))
    c = entrywise(shrink, moments[:n, n:].T)
    return Fitted(P, c, y, code, units, summary.exponents, ridge, count, log_weights)


def _solve(precision: Precision, stored: Kept, ridge: Array, units: Array) -> tuple[Any, ...]:
    summary, n = Summary.restored(stored, precision), len(units)
    real, moments = summary.tallies.dtype, summary.moments()
    shrink, scales = two_to(summary.exponents[0] - units, real), two_to(-units, real)
    ridge = precision.widen(ridge) * scales * scales
    shrink = jnp.where(moments[-1, :n].real > _FORGOTTEN, shrink, 0)
    P = times(shrink, entrywise(shrink, moments[:n, :n])) + jnp.diag(ridge).astype(moments.dtype)
    c, size = entrywise(shrink, moments[:n, n:].T), norm_of(P)
    columns = measure_columns(column_lengths(P, None), None, size, 2 * CUTOFF, precision)

    if summary.is_gram:
        root, reduced = cholesky.in_double(P, None, columns, precision, unshifted=True), P
        M = DenseMap(root.inverse)
        y = M.matvec(M.rmatvec(c))
        pull, b_squares = c - matmul("ij,kj->ki", P, y), moments[-1, n:].real
        squares = jnp.maximum(b_squares - inner(y, c + pull), 0)
    else:
        R, d = DenseMap(entrywise(shrink, summary.sums[0, :n, :n])), summary.sums[0, :n, n:].T
        growth = jnp.sqrt(jnp.maximum(summary.tallies[2] / _QUIET_BATCHES, 1))
        columns = columns._replace(cutoff=growth * columns.cutoff)
        root, reduced = by_singular_vectors(with_ridge_rows(R.matrix, ridge), columns, precision)
        M, y, pull = DenseMap(root.inverse), jnp.zeros_like(c), c
        for _ in range(_PASSES):
            y = y + M.matvec(M.rmatvec(pull))
            pull = R.rmatvec(d - R.matvec(y)) - entrywise(ridge, y)
        pull = times(1 / growth, pull)  # the rounding of every batch is in it
        squares = norm(d - R.matvec(y)) ** 2 + inner(y, entrywise(ridge, y))
        squares += summary.sums[0, n, n:].real ** 2

    norms = stopping.Norms(jnp.sqrt(moments[-1, n:].real), norm(y), jnp.sqrt(squares), norm(pull))
    norms, size, terms = precision.narrow(
        (norms, size, matmul("kn,n->k", jnp.abs(y), root.lengths))
    )
    system, sides = System(None, size, wide=False, rough=False), Sides(None, None, 0, 0)  # type: ignore[arg-type]
    holds = stopping.promises(system, sides, norms)
    code = jnp.where(holds.either, stopping.converged_code(sides, norms, holds, terms), STALLED)
    factor = Factor(kept(root, precision), precision.pack(reduced), None, True, True)
    return (
        factor,
        precision.narrow(y),
        jnp.where(jnp.isfinite(sum(norms)), code, NONFINITE),
        precision.narrow(summary.tallies[0]),
    )


def residual_norm(summary: Kept, moments: Table, x: Block) -> Scalars:
    """‖√W (b − Ax)‖ for any x. Its square is a quadratic, which is expanded about this x."""
    n, exponents = len(moments) - 1, summary.exponents
    x = _times_powers(x, (exponents[0] - exponents[1:])[:, None])
    fixed, G, c = lax.stop_gradient(x), DenseMap(moments[:n, :n]), moments[:n, n:].T
    value, slope = in_precision(_misfit, x.dtype, True, summary, fixed)
    slope, change = valued_as(slope, G.matvec(fixed) - c), x - fixed
    square = moments[-1, n:].real + inner(fixed, G.matvec(fixed) - 2 * c)
    square = valued_as(value**2, square) + inner(change, 2 * slope + G.matvec(change))
    is_noise = value <= stopping.CHECK * jnp.finfo(value.dtype).eps * jnp.sqrt(
        lax.stop_gradient(moments[-1, n:].real)
    )
    length = jnp.where(is_noise, value, jnp.sqrt(jnp.where(is_noise, 1, square)))
    return _times_powers(length, exponents[1:])


def _misfit(precision: Precision, stored: Kept, x: Block) -> tuple[Scalars, Block]:
    """‖r‖, and −Aᴴr."""
    summary, x, n = Summary.restored(stored, precision), precision.widen(x), x.shape[1]
    table = summary.sums[0]
    left, right = DenseMap(table[:n, :n]), table[:n, n:].T
    defect = left.matvec(x) - right
    if summary.is_gram:
        square = table[n, n:].real + inner(x, defect - right)
        return precision.narrow((jnp.sqrt(jnp.maximum(square, 0)), defect))
    return jnp.hypot(norm(defect), table[n, n:].real), left.rmatvec(defect)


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
    summary, n = Summary.restored(stored, precision), len(found.units)
    M, real = restored(found.P.factor.root, precision).inverse, summary.tallies.dtype
    shrink, scales = two_to(summary.exponents[0] - found.units, real), two_to(-found.units, real)
    table, left = summary.sums[0, :n], times(shrink, M).conj().T
    if not summary.is_gram:
        left = product(table[:, :n], left.conj().T).conj().T
    both = product(left, table)
    ridge = precision.widen(found.ridge) * scales * scales
    rows = entrywise(shrink, both[:, :n]) + entrywise(ridge, M.conj().T)
    return precision.narrow((M, rows, both[:, n:]))


def _times_powers(v: Array, exponents: Array) -> Array:
    """v times 2 to these powers, in two steps, as the whole factor may be out of range."""
    first = two_to(exponents // 2, v.real.dtype).astype(v.dtype)
    return v * first * two_to(exponents - exponents // 2, v.real.dtype).astype(v.dtype)

"""What a stream keeps of its rows Z = √W [A b], in a size that does not depend on their number.

It is an (n + 1) × (n + k) array. For 32-bit data, its first n rows are those of ZᴴZ in 64 bits, and
its last is that matrix's diagonal. For 64-bit data, they are those of Z's triangle R, and its last
holds the length of what R leaves of each column. Each column is kept near 1 by a power of two, so
that no amount of forgetting underflows. A's columns all share one.

Everything here is in the precision of the work, and has no derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from tajax._blocks.double import Packed, Precision
from tajax._blocks.vectors import Scalar, entrywise, exponent_of, safe_norm, squared, times, two_to
from tajax._factors.factor import product
from tajax._factors.qr import triangle_of
from tajax._operators.dense import DenseMap
from tajax._operators.widened import exact_gram, widened
from tajax._operators.wrappers import weighted

Table = Inexact[Array, "n+1 n+k"]
Exponents = Int[Array, " 1+k"]

# The exponent of a column of zeros, while exponents are compared. No other falls below half of it.
_EMPTY = -(2**30)


class Kept(NamedTuple):
    """A `Summary` as it leaves the work. These are leaves of a stored format."""

    sums: Inexact[Array, "parts n+1 n+k"] | Packed
    exponents: Exponents
    tallies: Float[Array, " 3"] | Packed


class Summary(NamedTuple):
    """Column j of Z has been divided by 2 to the power of its exponent."""

    sums: Inexact[Array, "parts n+1 n+k"]
    """In 64 bits, a second part holds the rounding errors of the first, so that none piles up."""
    exponents: Exponents
    tallies: Float[Array, " 3"]
    """The rows of positive weight, the sum of the logarithms of those weights, and the batches."""

    @classmethod
    def restored(cls, kept: Kept, precision: Precision) -> "Summary":
        """The inverse of `kept`."""
        return cls(precision.unpack(kept.sums), kept.exponents, precision.unpack(kept.tallies))

    def kept(self, precision: Precision) -> Kept:
        """As it may leave the work."""
        return Kept(precision.pack(self.sums), self.exponents, precision.pack(self.tallies))

    @property
    def is_gram(self) -> bool:
        """Whether it holds ZᴴZ, and not R."""
        return len(self.sums) == 2

    def moments(self) -> Table:
        """The form that 32-bit data has."""
        if self.is_gram:
            return self.sums[0]
        R, n = self.sums[0], self.sums.shape[1] - 1
        diagonal = jnp.sum(squared(R), axis=0, keepdims=True).astype(R.dtype)
        return jnp.concatenate([product(R[:n, :n].conj().T, R[:n]), diagonal])

    def sizes(self) -> Exponents:
        """The exponents that would bring the longest of A's columns, and each of b's, near 1."""
        table, n = self.sums[0], self.sums.shape[1] - 1
        lengths = jnp.sqrt(table[-1].real) if self.is_gram else safe_norm(table.T)
        lengths = jnp.concatenate([jnp.max(lengths[:n], keepdims=True, initial=0), lengths[n:]])
        return jnp.where(
            lengths > 0, jnp.maximum(self.exponents + exponent_of(lengths), _EMPTY // 2), _EMPTY
        )

    def at(self, exponents: Exponents) -> "Summary":
        """The same rows, in other units."""
        change, n = self.exponents - exponents, self.sums.shape[1] - 1
        if self.is_gram:
            sums = jnp.stack([rescaled(part, change) for part in self.sums])
        else:
            sums = entrywise(factors_of(change, n, self.tallies.dtype), self.sums[0])[None]
        return Summary(sums, exponents, self.tallies)


def factors_of(exponents: Exponents, n: int, dtype: np.dtype) -> Float[Array, " n+k"]:
    """2 to the power of each column's exponent."""
    factors = two_to(exponents, dtype)
    return jnp.concatenate([jnp.broadcast_to(factors[0], n), factors[1:]])


def rescaled(moments: Table, change: Exponents) -> Table:
    """The moments of columns that are multiplied by 2 to these powers."""
    factors = factors_of(change, len(moments) - 1, moments.real.dtype)
    is_last = (jnp.arange(len(moments)) == len(moments) - 1)[:, None]
    return jnp.where(is_last, factors[None], factors[0]).astype(moments.dtype) * entrywise(
        factors, moments
    )


def summarised(A: Array, b: Array, weights: Array | None, precision: Precision) -> Summary:
    """The summary of one batch, where b has a row for each right-hand side."""
    (m, n), (b, w) = A.shape, precision.widen((b, weights))
    b = b if w is None else entrywise(jnp.sqrt(w), b)
    if precision.is_double:
        T = widened(weighted(DenseMap(A), weights), precision)
        G, squares = exact_gram(T, wide=False), jnp.sum(squared(b), axis=1).astype(b.dtype)
        table = jnp.block([[G, T.rmatvec(b).T], [jnp.diagonal(G)[None], squares[None]]])
        sums = jnp.stack([table, jnp.zeros_like(table)])
    else:
        A = A if w is None else times(jnp.sqrt(w), A)
        sums = _folded(triangle_of(jnp.concatenate([A, b.T], axis=1)), n)
    w = jnp.ones(m, b.real.dtype) if w is None else w
    logs = 0.0 if weights is None else jnp.sum(jnp.log(jnp.where(w > 0, w, 1)))
    tallies = jnp.stack([jnp.sum(jnp.sign(w)), jnp.asarray(logs, w.dtype), jnp.ones((), w.dtype)])
    return Summary(sums, jnp.zeros(1 + len(b), jnp.int32), tallies)


def merged(one: Summary, other: Summary) -> Summary:
    """The summary of the rows of both."""
    exponents = _in_range(jnp.maximum(one.sizes(), other.sizes()))
    one, other, tallies = one.at(exponents), other.at(exponents), one.tallies + other.tallies
    if one.is_gram:
        return Summary(_added(one.sums, *other.sums), exponents, tallies)
    n, both = one.sums.shape[1] - 1, jnp.concatenate([one.sums, other.sums])
    R = jnp.linalg.qr(both[:, :n].reshape(2 * n, both.shape[2]), mode="r")
    return Summary(_folded(jnp.concatenate([R, both[:, n]]), n), exponents, tallies)


def forgotten(summary: Summary, factor: Scalar) -> Summary:
    """The summary with every weight multiplied by the factor."""
    summary = summary.at(_in_range(summary.sizes()))
    shift = jnp.where(factor > 0, (exponent_of(factor) + 2) // 2, 0)
    part, (count, logs, batches) = (
        factor * two_to(-shift, factor.dtype) * two_to(-shift, factor.dtype),
        summary.tallies,
    )
    if summary.is_gram:  # as an addition, whose rounding is kept
        high, low = summary.sums
        sums = _added(jnp.stack([high, times(part, low)]), times(part - 1, high), 0 * low)
    else:
        sums = times(jnp.sqrt(part), summary.sums)
    tallies = jnp.stack([count, logs + count * jnp.log(factor), batches + 1])
    return Summary(sums, summary.exponents + shift, jnp.where(factor > 0, tallies, 0))


def _in_range(exponents: Exponents) -> Exponents:
    return jnp.where(exponents == _EMPTY, 0, exponents)


def _added(sums: Array, high: Table, low: Table) -> Array:
    """Knuth's two-sum. The barrier keeps XLA from simplifying the rounding away."""
    high = high + (sums[1] + low)
    total = lax.optimization_barrier(sums[0] + high)
    taken = lax.optimization_barrier(total - sums[0])
    return jnp.stack([total, (sums[0] - (total - taken)) + (high - taken)])


def _folded(R: Array, n: int) -> Array:
    """R's first n rows, and then the length of the rest of each column."""
    return jnp.concatenate([R[:n], safe_norm(R[n:].T).astype(R.dtype)[None]])[None]

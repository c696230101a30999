"""What a stream keeps of its rows Z = √W [A b], in a size that does not depend on their number.

It is an (n + 1) × (n + k) array. For 32-bit data, its first n rows are those of ZᴴZ in 64 bits, and
its last is that matrix's diagonal. For 64-bit data, they are those of Z's triangle R, and its last
holds the length of what R leaves of each column. Each column is kept near 1 by a power of two, so
that no amount of forgetting underflows. A's columns all share one.

Everything here is in the precision of the work, and has no derivative.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from tajax._blocks import vectors
from tajax._blocks.double import Packed, Precision
from tajax._blocks.vectors import Block, Scalar, Scalars, entrywise, exponent_of, times, two_to
from tajax._factors.factor import diagonal, product
from tajax._factors.qr import triangle_of
from tajax._operators.dense import DenseMap
from tajax._operators.promoted import exact_gram, promoted
from tajax._operators.wrappers import weighted

Table = Inexact[Array, "n+1 n+k"]
Exponents = Int[Array, " 1+k"]
Factors = Float[Array, " n+k"]

# The exponent of a column of zeros, while exponents are compared. No other falls below half of it.
_EMPTY = -(2**30)

# With this many features for each column of b, the unused bᴴb costs less than a second pass over A.
_JOINT = 4


class Kept(NamedTuple):
    """A `Summary` as it leaves the work. These are leaves of a stored format."""

    sums: Inexact[Array, "parts n+1 n+k"] | Packed
    exponents: Exponents
    tallies: Float[Array, " 3"] | Packed


class Summary(NamedTuple):
    """Column j of Z has been divided by 2 to the power of its exponent."""

    table: Table
    errors: Table | None
    """Those of the sums in ZᴴZ, so that none piles up. It is None where the table holds R."""
    exponents: Exponents
    tallies: Float[Array, " 3"]
    """The rows of positive weight, the sum of the logarithms of those weights, and the batches."""

    @classmethod
    def restored(cls, kept: Kept, precision: Precision) -> "Summary":
        """The inverse of `kept`."""
        sums, tallies = precision.unpack(kept.sums), precision.unpack(kept.tallies)
        return cls(sums[0], sums[1] if len(sums) == 2 else None, kept.exponents, tallies)

    def kept(self, precision: Precision) -> Kept:
        """As it may leave the work."""
        sums = self.table[None] if self.errors is None else jnp.stack([self.table, self.errors])
        return Kept(precision.pack(sums), self.exponents, precision.pack(self.tallies))

    def moments(self) -> Table:
        """The form that 32-bit data has."""
        if self.errors is not None:
            return self.table
        R, diagonal = self.table[:-1], vectors.column_squares(self.table)[None]
        return jnp.concatenate([product(R[:, : len(R)].conj().T, R), diagonal.astype(R.dtype)])

    def lengths(self) -> Float[Array, " n+k"]:
        """Those of Z's columns."""
        table = self.table
        return vectors.safe_norm(table.T) if self.errors is None else jnp.sqrt(table[-1].real)

    def sizes(self) -> Exponents:
        """The exponents that would bring the longest of A's columns, and each of b's, near 1."""
        lengths, n = self.lengths(), len(self.table) - 1
        lengths = jnp.concatenate([jnp.max(lengths[:n], keepdims=True, initial=0), lengths[n:]])
        sizes = jnp.maximum(self.exponents + exponent_of(lengths), _EMPTY // 2)
        return jnp.where(lengths > 0, sizes, _EMPTY)

    def scaled(self, factors: Factors) -> "Summary":
        """With the columns multiplied by these powers of two, and the exponents as they were."""
        if self.errors is None:
            return self._replace(table=entrywise(factors, self.table))
        return Summary(rescaled(self.table, factors), rescaled(self.errors, factors), *self[2:])

    def at(self, sizes: Exponents) -> "Summary":
        """The same rows, in other units."""
        exponents = jnp.where(sizes == _EMPTY, 0, sizes)
        factors = factors_of(self.exponents - exponents, len(self.table) - 1, self.tallies.dtype)
        return self.scaled(factors)._replace(exponents=exponents)

    def residual(self, x: Block) -> tuple[Scalars, Block]:
        """‖r‖ and Aᴴr, where r = b − Ax."""
        n = x.shape[1]
        left, right, last = DenseMap(self.table[:n, :n]), self.table[:n, n:].T, self.table[n, n:]
        defect = right - left.matvec(x)
        if self.errors is None:
            return jnp.hypot(vectors.norm(defect), last.real), left.rmatvec(defect)
        return jnp.sqrt(jnp.maximum(last.real - vectors.inner(x, right + defect), 0)), defect


def factors_of(exponents: Exponents, n: int, dtype: np.dtype) -> Factors:
    """2 to the power of each column's exponent."""
    factors = two_to(exponents, dtype)
    return jnp.concatenate([jnp.broadcast_to(factors[0], n), factors[1:]])


@partial(jax.checkpoint, prevent_cse=False)  # or a gradient would keep a whole table of factors
def rescaled(moments: Table, factors: Factors) -> Table:
    """The moments of columns that are multiplied by these factors."""
    is_last = (jnp.arange(len(moments)) == len(moments) - 1)[:, None]
    others = jnp.where(is_last, factors[None], vectors.resize(factors[None], len(moments)).T)
    return others.astype(moments.dtype) * entrywise(factors, moments)


def summarised(A: Array, b: Array, weights: Array | None, precision: Precision) -> Summary:
    """The summary of one batch."""
    w = precision.promote(jnp.ones(len(A), b.real.dtype) if weights is None else weights)
    logs = jnp.sum(jnp.log(jnp.where(w > 0, w, 1)))
    tallies = jnp.stack([jnp.sum(jnp.sign(w)), logs, jnp.ones_like(logs)])
    exponents, Z = jnp.zeros(1 + b.shape[1], jnp.int32), jnp.concatenate([A, b], axis=1)
    n = A.shape[1]
    if not precision.is_mixed:
        return Summary(_folded(triangle_of(times(jnp.sqrt(w), Z)), n), None, exponents, tallies)
    is_joint = _JOINT * b.shape[1] <= n
    T = promoted(weighted(DenseMap(Z if is_joint else A), weights), precision)
    G = exact_gram(T, wide=False)
    table = jnp.concatenate([G[:n], diagonal(G)[None].astype(G.dtype)])
    if not is_joint:
        b = entrywise(jnp.sqrt(w), precision.promote(b.T))
        squares = vectors.inner(b, b).astype(b.dtype)
        table = jnp.concatenate([table, jnp.concatenate([T.rmatvec(b).T, squares[None]])], axis=1)
    return Summary(table, jnp.zeros_like(table), exponents, tallies)


def merged(one: Summary, other: Summary) -> Summary:
    """The summary of the rows of both."""
    sizes, n = jnp.maximum(one.sizes(), other.sizes()), len(one.table) - 1
    one, other = one.at(sizes)._replace(tallies=one.tallies + other.tallies), other.at(sizes)
    if one.errors is not None and other.errors is not None:
        return _added(one, other.table + (one.errors + other.errors))
    R = jnp.linalg.qr(jnp.concatenate([one.table[:n], other.table[:n]]), mode="r")
    return one._replace(table=_folded(jnp.concatenate([R, one.table[n:], other.table[n:]]), n))


def forgotten(summary: Summary, factor: Scalar) -> Summary:
    """The summary with every weight multiplied by the factor."""
    table, errors, exponents, (count, logs, batches) = summary.at(summary.sizes())
    shift = jnp.where(factor > 0, (exponent_of(factor) + 2) // 2, 0)
    part = factor * two_to(-shift, factor.dtype) * two_to(-shift, factor.dtype)
    tallies = jnp.stack([count, logs + count * jnp.log(factor), batches + 1])
    summary = Summary(table, errors, exponents + shift, jnp.where(factor > 0, tallies, 0))
    if errors is None:
        return summary._replace(table=times(jnp.sqrt(part), table))
    return _added(summary, times(part - 1, table) + times(part, errors))  # to keep its rounding


def _added(summary: Summary, term: Table) -> Summary:
    """Knuth's two-sum, for a term that holds the errors so far. The barriers keep its rounding."""
    total = lax.optimization_barrier(summary.table + term)
    taken = lax.optimization_barrier(total - summary.table)
    return summary._replace(table=total, errors=(summary.table - (total - taken)) + (term - taken))


def _folded(R: Array, n: int) -> Table:
    """R's first n rows, and then the length of the rest of each column."""
    return jnp.concatenate([R[:n], vectors.safe_norm(R[n:].T).astype(R.dtype)[None]])

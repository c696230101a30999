"""A stream's leaves, and the updates that carry their values and their derivatives."""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Precision, in_precision
from tajax._blocks.entry import entry_point
from tajax._blocks.rules import valued_as
from tajax._blocks.sizes import underflow_mark, underflows
from tajax._blocks.vectors import entrywise, exponent_of, times
from tajax._factors.factor import product
from tajax._inputs.numbers import is_valid
from tajax._operators.linear_map import without_garbage
from tajax._stream import summary as summaries
from tajax._stream.summary import Kept, Summary, Table, factors_of, rescaled

# The leaves of a stream, in their order, are a stored format: docs/streams.md describes it.
VERSION = 1
_TINY, _BAD_B, _BAD_A, _BAD_WEIGHTS, _BAD_FACTOR, BAD_VERSION = range(1, 7)


class State(eqx.Module):
    """What a `Stream` holds."""

    version: Int[Array, ""]
    summary: Kept
    moments: Table
    """The summary as ZᴴZ, in the dtype. This and `log_weights` carry the derivatives."""
    log_weights: Float[Array, ""]
    fault: Int[Array, "*k"]
    """0, or the worst that a batch has held."""


S = TypeVar("S", bound=State)


def _with(
    stream: S, results: tuple[Kept, Table, Array], formulas: tuple[Table, Array], fault: Array
) -> S:
    """The stream with new values, and the derivatives of formulas that equal them."""
    summary, *values = results
    leaves = summary, *map(valued_as, values, formulas), fault
    return eqx.tree_at(lambda s: (s.summary, s.moments, s.log_weights, s.fault), stream, leaves)


def _results(summary: Summary, precision: Precision) -> tuple[Kept, Table, Array]:
    return summary.kept(precision), *precision.demote((summary.moments(), summary.tallies[1]))


@entry_point()
def add_rows(stream: S, A: Array, b: Array, weights: Array | None) -> S:
    """With this batch too."""
    dtype, real, n = stream.moments.dtype, stream.log_weights.dtype, A.shape[1]
    A, b, fault = A.astype(dtype), b.astype(dtype).reshape(len(A), -1), stream.fault.ravel()
    if weights is not None:
        weights = weights.astype(real)
        fault = jnp.maximum(fault, _BAD_WEIGHTS * (~is_valid(weights)).astype(jnp.int32))
        A, b = (without_garbage(part, (weights == 0)[:, None]) for part in (A, b))

    def add(precision: Precision, old: Kept, A: Array, b: Array, weights: Array | None) -> tuple:
        # One column of b must not spoil the others, which a triangle would mix with it.
        is_finite = jnp.isfinite(b).all(axis=0)
        batch = summaries.summarised(A, jnp.where(is_finite[None], b, 0), weights, precision)
        has_A = jnp.isfinite(batch.lengths()[:n]).all()
        fault = jnp.where(has_A, jnp.where(is_finite, 0, _BAD_B), _BAD_A).astype(jnp.int32)
        total = summaries.merged(Summary.restored(old, precision), batch)
        return _results(total, precision), fault, batch.sizes()

    results, found, sizes = in_precision(add, dtype, True, stream.summary, A, b, weights)

    def tiny() -> Array:
        lost = underflows(A, in_matrix=True) | underflows(b, in_matrix=False)
        if weights is not None:
            lost |= underflows(weights, in_matrix=True)
        return _TINY * lost.astype(jnp.int32)

    # Reading the bits takes a pass over the batch, and only a tiny one needs it.
    mark = exponent_of(jnp.asarray(underflow_mark(dtype, in_matrix=True) * len(A), real))
    found = jnp.maximum(found, lax.cond(any_in_batch(sizes <= mark), tiny, lambda: 0 * found))

    exponents = results[0].exponents
    Z = entrywise(factors_of(-exponents, n, real), jnp.concatenate([A, b], axis=1))
    if weights is not None:  # in the units of rows that have faded, a masked one may overflow
        Z = without_garbage(Z, (weights == 0)[:, None])
    WZ = Z if weights is None else times(weights, Z)
    last = jnp.sum((Z.conj() * WZ).real, axis=0, keepdims=True).astype(dtype)
    batch = jnp.concatenate([product(Z[:, :n].conj().T, WZ), last])
    logs = 0.0 if weights is None else jnp.sum(jnp.log(jnp.where(weights > 0, weights, 1)))
    formulas = _moved(stream, exponents) + batch, stream.log_weights + logs
    return _with(stream, results, formulas, jnp.maximum(fault, found).reshape(stream.fault.shape))


def _moved(stream: State, exponents: Array) -> Table:
    change, n = stream.summary.exponents - exponents, len(stream.moments) - 1
    return rescaled(stream.moments, factors_of(change, n, stream.log_weights.dtype))


@entry_point()
def forget_rows(stream: S, factor: Array) -> S:
    """With every weight multiplied by the factor."""

    def forget(precision: Precision, old: Kept, factor: Array) -> tuple:
        before = Summary.restored(old, precision)
        after = summaries.forgotten(before, precision.promote(factor))
        return _results(after, precision), precision.demote(before.tallies[0])

    factor, dtype = factor.astype(stream.log_weights.dtype), stream.moments.dtype
    results, count = in_precision(forget, dtype, True, stream.summary, factor)
    logs = stream.log_weights + count * jnp.log(jnp.where(factor > 0, factor, 1))
    formulas = times(factor, _moved(stream, results[0].exponents)), jnp.where(factor > 0, logs, 0)
    fault = jnp.where(is_valid(factor), 0, _BAD_FACTOR).astype(jnp.int32)
    return _with(stream, results, formulas, jnp.maximum(stream.fault, fault))


@entry_point()
def merge_rows(one: S, other: S) -> S:
    """With the rows of both."""

    def merge(precision: Precision, *both: Kept) -> tuple:
        total = summaries.merged(*(Summary.restored(kept, precision) for kept in both))
        return _results(total, precision)

    results = in_precision(merge, one.moments.dtype, True, one.summary, other.summary)
    moments = sum(_moved(stream, results[0].exponents) for stream in (one, other))
    fault = jnp.maximum(one.fault, jnp.where(other.version == VERSION, other.fault, BAD_VERSION))
    return _with(one, results, (moments, one.log_weights + other.log_weights), fault)  # type: ignore[arg-type]

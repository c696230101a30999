"""`Stream`: check each batch, add it to the summary, and solve."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.double import Packed, Precision, in_precision, may_double
from tajax._blocks.entry import as_one_operation, entry_point, is_eager
from tajax._blocks.rules import valued_as
from tajax._blocks.sizes import underflow_mark, underflows
from tajax._blocks.vectors import entrywise, exponent_of, real_dtype, times, working_dtype
from tajax._calls.posterior import Posterior, has_prior, soundness_of
from tajax._calls.solve import solve
from tajax._factors.factor import product
from tajax._inputs.bounds import box_of, read_bounds
from tajax._inputs.dense_only import read_dense
from tajax._inputs.equality import equality_of, read_equality
from tajax._inputs.numbers import is_valid, read_number, read_steps
from tajax._inputs.ridges import read_array_ridge, varies_by_column
from tajax._inputs.underflow import check_no_underflow
from tajax._operators.dense import DenseMap
from tajax._operators.frames import ColumnsFrame
from tajax._operators.linear_map import without_garbage
from tajax._results.blame import run_checked
from tajax._results.certificate import Certificate
from tajax._results.failure import OnFailure, check_on_failure, guard_on_mesh
from tajax._results.faults import STREAM_FAULTS, find_fault
from tajax._results.solution import Solution
from tajax._results.status import NONFINITE, STALLED, Status, is_converged
from tajax._stream.solving import Fitted, Rows, as_rows, fitted, residual_norm
from tajax._stream.summary import (
    Kept,
    Summary,
    Table,
    factors_of,
    forgotten,
    merged,
    rescaled,
    summarised,
)

# The leaves of a stream, in their order, are a stored format: docs/streams.md describes it.
_VERSION = 1
_TINY, _BAD_B, _BAD_A, _BAD_WEIGHTS, _BAD_FACTOR, _BAD_VERSION = range(1, 7)


class Stream(eqx.Module):
    """Rows that arrive in batches, kept in a size that does not depend on their number.

    It is a pytree, and its methods are pure: each returns a new stream. Its leaves are a stored
    format. Gradients reach the rows, their weights, the forgetting factors and the ridge.

    Args:
        n: the number of features.
        k: the number of columns of each b. With None, each b has the shape (m,).
        dtype: that of the rows; by default JAX's default float.

    Example:
        >>> import tajax
        >>> stream = tajax.Stream(2).add([[1.0, 0.0], [1.0, 1.0]], [1.0, 3.0])
        >>> stream = stream.add([[1.0, 2.0], [1.0, 3.0]], [4.0, 8.0])
        >>> print(stream.solve().x.round(2))
        [0.7 2.2]
    """

    version: Int[Array, ""]
    summary: Kept
    moments: Table
    """The summary as ZᴴZ, in the dtype. This and `log_weights` carry the derivatives."""
    log_weights: Float[Array, ""]
    fault: Int[Array, "*k"]
    """0, or the worst that a batch has held."""

    def __init__(self, n: int, k: int | None = None, *, dtype: DTypeLike | None = None) -> None:
        n, columns = read_steps(n, "n"), () if k is None else (read_steps(k, "k"),)
        dtype = jnp.result_type(float if dtype is None else dtype)
        if not jnp.issubdtype(dtype, jnp.inexact) or n == 0:
            raise ValueError(
                f"n is {n} and dtype is {dtype}. Pass 1 or more, and a floating dtype."
            )
        dtype, k = working_dtype(dtype), math.prod(columns)
        shape = (n + 1, n + k)
        sums: Any = jnp.zeros((1, *shape), dtype)
        tallies: Any = jnp.zeros(3, real_dtype(dtype))
        if may_double(dtype, True):
            words = partial(jnp.zeros, (2, *shape, 2), np.uint32)
            sums = Packed(words(), words() if dtype.kind == "c" else None)
            tallies = Packed(jnp.zeros((3, 2), np.uint32), None)
        self.version = jnp.asarray(_VERSION, jnp.int32)
        self.summary = Kept(sums, jnp.zeros(1 + k, jnp.int32), tallies)
        self.moments, self.log_weights = jnp.zeros(shape, dtype), jnp.zeros((), real_dtype(dtype))
        self.fault = jnp.zeros(columns, jnp.int32)

    @as_one_operation
    def add(self, A: Any, b: Any, weights: Any = None) -> "Stream":
        """The stream with these rows too. A row of weight 0 is left out, even if it holds NaN."""
        shape, advice = self._x_shape(), "Make the batch dense."
        A, b = (read_dense(*given, "Stream.add", advice) for given in ((A, "A"), (b, "b")))
        if A.ndim != 2 or A.shape[1] != shape[0]:
            raise ValueError(f"A has the shape {A.shape}. Give it the shape (m, {shape[0]}).")
        if is_symbolic_dim(A.shape[0]):
            raise ValueError("A has a symbolic number of rows. Pad it, with weights of 0.")
        if b.shape != (len(A), *shape[1:]):
            raise ValueError(
                f"b has the shape {b.shape}. Give it the shape {(len(A), *shape[1:])}."
            )
        if weights is not None:
            weights = read_number(weights, "weights", may_be_array=True)
            check_no_underflow(weights, "weights", dtype=self.moments.dtype)
            if weights.shape != (len(A),):
                raise ValueError(
                    f"weights has the shape {weights.shape}. Give it the shape ({len(A)},)."
                )
        for name, array in (("A", A), ("b", b)):
            dtype = jax.dtypes.canonicalize_dtype(array.dtype)
            if (
                jnp.issubdtype(dtype, jnp.inexact)
                and working_dtype(dtype, self.moments.dtype) != self.moments.dtype
            ):
                raise TypeError(
                    f"{name} has the dtype {dtype}, but the stream's is {self.moments.dtype}. Cast "
                    f"{name}, or make the stream with dtype={dtype}."
                )
        return _add(self, A, b, weights) if len(A) else self

    @as_one_operation
    def forget(self, factor: ArrayLike) -> "Stream":
        """The stream with all weights so far multiplied by `factor`, which is 0 or more."""
        self._x_shape()
        return _forget(self, read_number(factor, "factor"))

    @as_one_operation
    def merge(self, other: "Stream") -> "Stream":
        """The stream of the rows of both."""
        if not isinstance(other, Stream):
            raise TypeError(f"other is a {type(other).__name__}. Pass a Stream.")
        kinds = [(one._x_shape(), str(one.moments.dtype)) for one in (self, other)]
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"The streams have x of the shapes and dtypes {kinds[0]} and {kinds[1]}. Make both "
                "with the same n, k and dtype."
            )
        if is_eager() and isinstance(self.moments, jax.Array) and self.moments.is_fully_replicated:
            other = jax.device_put(other, self.version.sharding)  # it may be on another device
        return _merge(self, other)

    @as_one_operation
    def solve(
        self,
        *,
        ridge: ArrayLike | None = None,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        equality: tuple[ArrayLike, ArrayLike] | None = None,
        on_failure: OnFailure = "raise",
    ) -> Solution:
        """What `tajax.solve` gives for all the rows, but with a certificate that has none."""
        ridge = self._read_ridge(ridge, on_failure)
        if bounds is None and equality is None:
            return self._checked(
                lambda mode: _solve(self, ridge, mode)[0], lambda found: found, on_failure
            )
        if varies_by_column(ridge, self.fault[None]):
            raise ValueError(
                "ridge differs between the columns of b, which a stream with bounds or an equality "
                "does not serve. Keep a stream for each column."
            )
        plain, (A, b, scales) = self._checked(
            lambda mode: _rows(self, ridge, mode), lambda found: found[0], on_failure
        )
        if bounds is not None:
            box = box_of(read_bounds(bounds), ColumnsFrame(b.shape, b.dtype), len(A), b.dtype)
            bounds = box.lower[0] / scales, box.upper[0] / scales
        if equality is not None and (given := read_equality(equality, DenseMap(A), b)) is not None:
            equality = entrywise(scales, equality_of(given, self.fault.size, A.dtype)[0]), given[1]
        held = solve(A, b, bounds=bounds, equality=equality, on_failure=on_failure)
        return _restated(self, plain, held, scales)

    @as_one_operation
    def posterior(
        self, *, ridge: ArrayLike | None = None, on_failure: OnFailure = "raise"
    ) -> Posterior:
        """What `tajax.posterior` gives for all the rows."""
        prior, ridge = (
            has_prior(None if ridge is None else self._read_ridge(ridge, on_failure)),
            self._read_ridge(ridge, on_failure),
        )
        if varies_by_column(ridge, self.fault[None]):
            raise ValueError(
                "ridge differs between the columns of b, which so have no one posterior."
            )
        solution, found = self._checked(
            lambda mode: _solve(self, ridge, mode, True), lambda both: both[0], on_failure
        )
        return Posterior(solution, found, soundness_of(solution), prior)

    def _x_shape(self) -> tuple[int, ...]:
        """The shape of x, for one stream of a version that is known."""
        if np.ndim(self.version):
            raise ValueError(
                f"This is a batch of streams, of shape {self.version.shape}. Use jax.vmap."
            )
        if not isinstance(self.version, jax.core.Tracer) and self.version != _VERSION:
            raise ValueError(
                f"This stream has the format {self.version}, and this tajax reads only {_VERSION}. "
                "Upgrade tajax."
            )
        return (len(self.moments) - 1, *self.fault.shape)

    def _read_ridge(self, ridge: Any, on_failure: OnFailure) -> Any:
        check_on_failure(on_failure)
        ridge = read_array_ridge(0.0 if ridge is None else ridge, self._x_shape())
        check_no_underflow(ridge, "ridge", dtype=self.moments.dtype)
        return ridge

    def _checked(self, run: Any, solution_of: Any, on_failure: OnFailure) -> Any:
        def code_of(result: Any) -> Array:
            return solution_of(result).status.code

        return run_checked(run, code_of, on_failure, _SUBJECT, lambda: _fault_of(self))


_SUBJECT = "tajax.Stream"


def _with(
    stream: Stream, results: tuple[Kept, Table, Array], formulas: tuple[Table, Array], fault: Array
) -> Stream:
    """The stream with new values, and the derivatives of formulas that equal them."""
    summary, *values = results
    leaves = summary, *map(valued_as, values, formulas), fault
    return eqx.tree_at(lambda s: (s.summary, s.moments, s.log_weights, s.fault), stream, leaves)


def _results(summary: Summary, precision: Precision) -> tuple[Kept, Table, Array]:
    return summary.kept(precision), *precision.narrow((summary.moments(), summary.tallies[1]))


@entry_point()
def _add(stream: Stream, A: Array, b: Array, weights: Array | None) -> Stream:
    dtype, n = stream.moments.dtype, A.shape[1]
    A, b, fault = A.astype(dtype), b.astype(dtype).reshape(len(A), -1), stream.fault.ravel()
    if weights is not None:
        weights = weights.astype(real_dtype(dtype))
        fault = jnp.maximum(
            fault, jnp.where(is_valid(weights), 0, _BAD_WEIGHTS).astype(fault.dtype)
        )
        A, b = (without_garbage(part, (weights == 0)[:, None]) for part in (A, b))

    def add(precision: Precision, old: Kept, A: Array, b: Array, weights: Array | None) -> tuple:
        # One column of b must not spoil the others, which a triangle would mix with it.
        is_finite = jnp.isfinite(b).all(axis=0)
        batch = summarised(A, jnp.where(is_finite[None], b, 0).T, weights, precision)
        has_A = (
            jnp.isfinite(batch.sums[0, :, :n]).all()
            if not batch.is_gram
            else jnp.isfinite(batch.sums[0, -1, :n]).all()
        )
        fault = jnp.where(has_A, jnp.where(is_finite, 0, _BAD_B), _BAD_A).astype(jnp.int32)
        total = merged(Summary.restored(old, precision), batch)
        return _results(total, precision), fault, batch.sizes()

    results, found, sizes = in_precision(add, dtype, True, stream.summary, A, b, weights)

    def tiny() -> Array:
        lost = underflows(A, in_matrix=True)[0] | underflows(b, in_matrix=False)[0]
        if weights is not None:
            lost |= underflows(weights, in_matrix=True)
        return _TINY * lost.astype(jnp.int32)

    # Reading the bits takes a pass over the batch, and only a tiny one needs it.
    mark = exponent_of(
        jnp.asarray(underflow_mark(dtype, in_matrix=True) * len(A), real_dtype(dtype))
    )
    found = jnp.maximum(found, lax.cond(any_in_batch(sizes <= mark), tiny, lambda: 0 * found))

    exponents = results[0].exponents
    Z = entrywise(factors_of(-exponents, n, real_dtype(dtype)), jnp.concatenate([A, b], axis=1))
    WZ = Z if weights is None else times(weights, Z)
    last = jnp.sum((Z.conj() * WZ).real, axis=0, keepdims=True).astype(dtype)
    batch = jnp.concatenate([product(Z[:, :n].conj().T, WZ), last])
    logs = 0.0 if weights is None else jnp.sum(jnp.log(jnp.where(weights > 0, weights, 1)))
    formulas = _moved(stream, exponents) + batch, stream.log_weights + logs
    return _with(stream, results, formulas, jnp.maximum(fault, found).reshape(stream.fault.shape))


def _moved(stream: Stream, exponents: Array) -> Table:
    return rescaled(stream.moments, stream.summary.exponents - exponents)


@entry_point()
def _forget(stream: Stream, factor: Array) -> Stream:
    def forget(precision: Precision, old: Kept, factor: Array) -> tuple:
        before = Summary.restored(old, precision)
        after = forgotten(before, precision.widen(factor))
        return _results(after, precision), precision.narrow(before.tallies[0])

    factor, dtype = factor.astype(stream.log_weights.dtype), stream.moments.dtype
    results, count = in_precision(forget, dtype, True, stream.summary, factor)
    logs = stream.log_weights + count * jnp.log(jnp.where(factor > 0, factor, 1))
    formulas = times(factor, _moved(stream, results[0].exponents)), jnp.where(factor > 0, logs, 0)
    fault = jnp.where(is_valid(factor), 0, _BAD_FACTOR).astype(jnp.int32)
    return _with(stream, results, formulas, jnp.maximum(stream.fault, fault))


@entry_point()
def _merge(one: Stream, other: Stream) -> Stream:
    def merge(precision: Precision, *both: Kept) -> tuple:
        return _results(merged(*(Summary.restored(kept, precision) for kept in both)), precision)

    results = in_precision(merge, one.moments.dtype, True, one.summary, other.summary)
    moments = sum(_moved(stream, results[0].exponents) for stream in (one, other))
    fault = jnp.maximum(one.fault, jnp.where(other.version == _VERSION, other.fault, _BAD_VERSION))
    return _with(one, results, (moments, one.log_weights + other.log_weights), fault)  # type: ignore[arg-type]


def _fault_of(stream: Stream) -> Int[Array, " k"]:
    own = jnp.where(stream.version == _VERSION, stream.fault, _BAD_VERSION).ravel()
    return find_fault({name: own == number for number, name in enumerate(STREAM_FAULTS, 1)})


@entry_point()
def _solve(
    stream: Stream, ridge: Array, on_failure: OnFailure, keeps: bool = False
) -> tuple[Solution, Fitted | None]:
    if varies_by_column(
        ridge, stream.fault[None]
    ):  # each ridge solves every column, and keeps its own
        ridges = jnp.moveaxis(ridge, -1, 0)
        each = jax.vmap(lambda ridge: _solve(stream, ridge[..., None], on_failure)[0])(ridges)
        return jax.tree.map(lambda part: jnp.diagonal(part, axis1=0, axis2=-1), each), None
    ridge = ridge.ravel().astype(stream.log_weights.dtype)
    found = fitted(stream.summary, stream.moments, stream.log_weights, ridge)
    fault, x = find_fault({"ridge": ~is_valid(ridge)}, _fault_of(stream)), found.x()
    fixed = lax.stop_gradient(x)
    is_lost = found.y.any(axis=1) & ~fixed.any(axis=1) & ~ridge.any()
    code = jnp.where(is_lost & is_converged(found.code), STALLED, found.code)
    code = jnp.where((fault > 0) | ~jnp.isfinite(fixed).all(axis=1), NONFINITE, code)
    root = found.P.factor.root
    riders = (
        code,
        *(jnp.broadcast_to(part, code.shape) for part in (jnp.int32(1), root.rank, root.condition)),
    )
    factor, (code, steps, rank, condition) = guard_on_mesh(
        on_failure, code, riders[3], _SUBJECT, riders, fault
    )
    solution = _solution(stream, times(factor, x), code, steps, rank, condition)
    return solution, found if keeps else None


def _solution(stream: Stream, x: Array, code: Array, *others: Array) -> Solution:
    """x has a row for each right-hand side."""
    frame = ColumnsFrame((x.shape[1], *stream.fault.shape), x.dtype)
    length = residual_norm(stream.summary, stream.moments, x)
    code, length, steps, rank, condition = map(frame.per_column, (code, length, *others))
    certificate = Certificate(frame.from_rows(x[:, :0]), jnp.zeros_like(condition))
    return Solution(frame.from_rows(x), Status(code), steps, length, certificate, rank, condition)


@entry_point()
def _rows(stream: Stream, ridge: Array, on_failure: OnFailure) -> tuple[Solution, Rows]:
    """The plain solution, and a square A and a b that stand for the stream."""
    plain, found = _solve(stream, ridge, on_failure, True)
    assert found is not None
    A, b, scales = as_rows(found, stream.summary)
    b = jnp.where(jnp.ravel(plain.status.code == NONFINITE)[:, None], jnp.nan, b)
    return plain, Rows(A, b.T.reshape(plain.x.shape), scales)


@entry_point()
def _restated(stream: Stream, plain: Solution, held: Solution, scales: Array) -> Solution:
    """The solution on the square rows, as one for the stream's, whose residual may be larger."""
    parts = jnp.maximum(held.status.code, plain.status.code), held.steps, held.rank, held.condition
    return _solution(
        stream, entrywise(scales, held.x.reshape(len(held.x), -1).T), *map(jnp.ravel, parts)
    )

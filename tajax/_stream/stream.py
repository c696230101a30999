"""`Stream`: its methods, and the checks on their arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.export import is_symbolic_dim
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from tajax._blocks.double import Packed, may_double
from tajax._blocks.entry import as_one_operation, is_eager
from tajax._blocks.vectors import entrywise, real_dtype, working_dtype
from tajax._calls.posterior import Posterior, has_prior, soundness_of
from tajax._calls.solve import solve
from tajax._inputs.bounds import box_of, read_bounds
from tajax._inputs.dense_only import read_dense
from tajax._inputs.equality import equality_of, read_equality
from tajax._inputs.numbers import read_number, read_steps
from tajax._inputs.ridges import read_array_ridge, varies_by_column
from tajax._inputs.underflow import check_no_underflow
from tajax._operators.dense import DenseMap
from tajax._operators.frames import ColumnsFrame
from tajax._results.blame import run_checked
from tajax._results.failure import OnFailure, check_on_failure
from tajax._results.solution import Solution
from tajax._stream.answers import SUBJECT, fault_of, restated, solve_stream, square_rows
from tajax._stream.state import VERSION, State, add_rows, forget_rows, merge_rows
from tajax._stream.summary import Kept


class Stream(State):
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
        self.version = jnp.asarray(VERSION, jnp.int32)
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
        self._check_dtype(A, "A")
        self._check_dtype(b, "b")
        return add_rows(self, A, b, weights) if len(A) else self

    @as_one_operation
    def forget(self, factor: ArrayLike) -> "Stream":
        """The stream with all weights so far multiplied by `factor`, which is 0 or more."""
        self._x_shape()
        stream, rest = self, read_number(factor, "factor")
        tiny = float(jnp.finfo(self.moments.dtype).tiny)
        while isinstance(rest, np.ndarray) and 0 < rest < tiny:  # in one step it would count as 0
            stream, rest = forget_rows(stream, np.asarray(tiny)), np.asarray(rest / tiny)
        return forget_rows(stream, rest)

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
        return merge_rows(self, other)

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
            return self._checked(partial(solve_stream, self, ridge), on_failure)[0]
        if varies_by_column(ridge, self.fault[None]):
            raise ValueError(
                "ridge differs between the columns of b, which a stream with bounds or an equality "
                "does not serve. Keep a stream for each column."
            )
        plain, (A, b, scales) = self._checked(partial(square_rows, self, ridge), on_failure)
        if bounds is not None:
            box = box_of(read_bounds(bounds), ColumnsFrame(b.shape, b.dtype), len(A), b.dtype)
            bounds = box.lower[0] / scales, box.upper[0] / scales
        if equality is not None and (given := read_equality(equality, DenseMap(A), b)) is not None:
            equality = entrywise(scales, equality_of(given, self.fault.size, A.dtype)[0]), given[1]
        held = solve(A, b, bounds=bounds, equality=equality, on_failure=on_failure)
        return restated(self, plain, held, scales)

    @as_one_operation
    def posterior(
        self, *, ridge: ArrayLike | None = None, on_failure: OnFailure = "raise"
    ) -> Posterior:
        """What `tajax.posterior` gives for all the rows."""
        ridge = self._read_ridge(ridge, on_failure)
        if varies_by_column(ridge, self.fault[None]):
            raise ValueError(
                "ridge differs between the columns of b, which so have no one posterior."
            )
        solution, found = self._checked(
            lambda how: solve_stream(self, ridge, how, True), on_failure
        )
        return Posterior(solution, found, soundness_of(solution), has_prior(ridge))

    def _x_shape(self) -> tuple[int, ...]:
        """The shape of x, for one stream of a version that is known."""
        if np.ndim(self.version):
            raise ValueError(
                f"This is a batch of streams, of shape {self.version.shape}. Use jax.vmap."
            )
        if not isinstance(self.version, jax.core.Tracer) and np.asarray(self.version) != VERSION:
            raise ValueError(
                f"This stream has the format {self.version}, and this tajax reads only {VERSION}. "
                "Upgrade tajax."
            )
        return (len(self.moments) - 1, *self.fault.shape)

    def _check_dtype(self, array: Any, name: str) -> None:
        dtype, own = jax.dtypes.canonicalize_dtype(array.dtype), self.moments.dtype
        if jnp.issubdtype(dtype, jnp.inexact) and working_dtype(dtype, own) != own:
            raise TypeError(
                f"{name} has the dtype {dtype}, but the stream's is {own}. Cast {name}, or make "
                f"the stream with dtype={dtype}."
            )

    def _read_ridge(self, ridge: Any, on_failure: OnFailure) -> Any:
        check_on_failure(on_failure)
        ridge = read_array_ridge(0.0 if ridge is None else ridge, self._x_shape())
        check_no_underflow(ridge, "ridge", dtype=self.moments.dtype)
        return ridge

    def _checked(self, run: Callable[[OnFailure], tuple], on_failure: OnFailure) -> tuple:
        """`run` gives a solution first."""
        fault = partial(fault_of, self)
        return run_checked(run, lambda found: found[0].status.code, on_failure, SUBJECT, fault)

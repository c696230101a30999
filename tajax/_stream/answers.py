"""A stream's `Solution`: its status, what a failure does, and its shapes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.entry import entry_point
from tajax._blocks.vectors import entrywise, times
from tajax._inputs.numbers import is_valid
from tajax._inputs.ridges import varies_by_column
from tajax._operators.frames import ColumnsFrame
from tajax._results.certificate import Certificate
from tajax._results.failure import OnFailure, guard_on_mesh
from tajax._results.faults import STREAM_FAULTS, find_fault
from tajax._results.solution import Solution
from tajax._results.status import NONFINITE, STALLED, Status, is_converged
from tajax._stream.solving import Fitted, Rows, as_rows, fitted, residual_norm
from tajax._stream.state import BAD_VERSION, VERSION, State

SUBJECT = "tajax.Stream"


def fault_of(stream: State) -> Int[Array, " k"]:
    """The stream's own fault, as `faults.py` numbers it."""
    own = jnp.where(stream.version == VERSION, stream.fault, BAD_VERSION).ravel()
    return find_fault({name: own == number for number, name in enumerate(STREAM_FAULTS, 1)})


@entry_point()
def solve_stream(
    stream: State, ridge: Array, on_failure: OnFailure, keeps: bool = False
) -> tuple[Solution, Fitted | None]:
    """The solution with no constraint, and its factor if the caller `keeps` it."""
    if varies_by_column(ridge, stream.fault[None]):  # each solves every column, and keeps its own
        ridges = jnp.moveaxis(ridge, -1, 0)
        each = jax.vmap(lambda ridge: solve_stream(stream, ridge[..., None], on_failure)[0])(ridges)
        return jax.tree.map(lambda part: jnp.diagonal(part, axis1=0, axis2=-1), each), None
    ridge = ridge.ravel().astype(stream.log_weights.dtype)
    found = fitted(stream.summary, stream.moments, stream.log_weights, ridge)
    fault, x = find_fault({"ridge": ~is_valid(ridge)}, fault_of(stream)), found.x()
    fixed = lax.stop_gradient(x)
    is_lost = found.y.any(axis=1) & ~fixed.any(axis=1) & ~ridge.any()
    code = jnp.where(is_lost & is_converged(found.code), STALLED, found.code)
    code = jnp.where((fault > 0) | ~jnp.isfinite(fixed).all(axis=1), NONFINITE, code)
    root = found.P.factor.root
    riders = jnp.broadcast_arrays(code, jnp.ones_like(code), root.rank, root.condition)
    factor, riders = guard_on_mesh(on_failure, code, riders[3], SUBJECT, riders, fault)
    return _solution(stream, times(factor, x), *riders), found if keeps else None


def _solution(stream: State, x: Array, code: Array, *others: Array) -> Solution:
    """x has a row for each right-hand side."""
    frame = ColumnsFrame((x.shape[1], *stream.fault.shape), x.dtype)
    length = residual_norm(stream.summary, stream.moments, x)
    code, length, steps, rank, condition = map(frame.per_column, (code, length, *others))
    certificate = Certificate(frame.from_rows(x[:, :0]), jnp.zeros_like(condition))
    return Solution(frame.from_rows(x), Status(code), steps, length, certificate, rank, condition)


@entry_point()
def square_rows(stream: State, ridge: Array, on_failure: OnFailure) -> tuple[Solution, Rows]:
    """The plain solution, and a square A and a b that stand for the stream."""
    plain, found = solve_stream(stream, ridge, on_failure, True)
    assert found is not None
    A, b, scales = as_rows(found, stream.summary)
    b = jnp.where(jnp.ravel(plain.status.code == NONFINITE)[:, None], jnp.nan, b)
    return plain, Rows(A, b.T.reshape(plain.x.shape), scales)


@entry_point()
def restated(stream: State, plain: Solution, held: Solution, scales: Array) -> Solution:
    """The solution on the square rows, as one for the stream's, whose residual may be larger."""
    parts = jnp.maximum(held.status.code, plain.status.code), held.steps, held.rank, held.condition
    return _solution(
        stream, entrywise(scales, held.x.reshape(len(held.x), -1).T), *map(jnp.ravel, parts)
    )

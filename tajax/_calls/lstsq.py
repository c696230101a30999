"""`lstsq`: the arguments and the results of `jax.numpy.linalg.lstsq`."""

import sys
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.rules import valued_as
from tajax._blocks.sizes import marked_size
from tajax._blocks.vectors import Scalar, epsilon, inner, real_dtype, times, working_dtype
from tajax._calls.prepare import prepare
from tajax._calls.solve import solve
from tajax._inputs.arrays import as_array
from tajax._inputs.dense_only import read_dense
from tajax._methods.rounded import RoundedTriangle
from tajax._objective.screening import matrix_fault
from tajax._objective.truncated import truncated_solution, truncation
from tajax._operators.dense import DenseMap

Matrix: TypeAlias = Inexact[Array, "m n"]
Columns: TypeAlias = Inexact[Array, "_ k"]
Results: TypeAlias = tuple[
    Inexact[Array, "*batch n k"], Float[Array, "*batch k"], Int[Array, "*batch"], Array
]

# Only a factor shows the rank, so there is no budget that could rule one out.
_METHOD = RoundedTriangle(memory_bytes=sys.maxsize)


@as_one_operation
def lstsq(a: Any, b: Any, rcond: ArrayLike | None = None, *, numpy_resid: bool = False) -> Results:
    """Minimise ‖ax − b‖, with the arguments and the results of `jax.numpy.linalg.lstsq`.

    It also takes stacks of matrices, and the derivatives of x stay finite at repeated singular
    values and at deficient rank. NaN or inf in `a` gives NaN and a rank of −1. In `b` it gives NaN
    for that column alone. Under `jit`, a result that is not used costs nothing.

    Args:
        a: a dense array or table, of shape (..., m, n).
        b: of shape (m,) or (..., m, k). Leading axes broadcast, as in `jax.numpy.linalg.solve`.
        rcond: with None, x and the rank are those of `solve`. With a number, singular values under
            `rcond` times the largest count as zero, and x is the truncated-SVD solution, with that
            function's derivative. A negative number stands for eps. It may be traced.
        numpy_resid: return empty residuals, as NumPy does, unless m > n and every matrix has the
            rank n. For m > n that needs the rank's value, so it cannot run under `jit` or `vmap`.

    Returns:
        x, of shape (..., n) or (..., n, k); the squared norm of each column of b − ax, of shape
        (..., k), with k = 1 for a vector b; the rank; and the singular values, largest first.

    Example:
        >>> import tajax
        >>> a, b = [[2.0, 0.0], [0.0, 0.01], [0.0, 0.0]], [2.0, 1.0, 3.0]
        >>> x, residuals, rank, values = tajax.lstsq(a, b)
        >>> print(x.round(2), residuals.round(2), rank, values.round(2))
        [  1. 100.] [9.] 2 [2.   0.01]
        >>> print(tajax.lstsq(a, b, rcond=0.1)[0].round(2))
        [1. 0.]
    """
    advice = "Call tajax.solve, which takes it as it is."
    a, b = read_dense(a, "a", "lstsq", advice), read_dense(b, "b", "lstsq", "Make it dense.")
    _check_shapes(a.shape, b.shape)
    x, residuals, rank, values = _stacked(a, b, None if rcond is None else _read_rcond(rcond))
    m, n = a.shape[-2:]
    if numpy_resid and (m <= n or _is_deficient(rank, n)):
        residuals = residuals[..., :0]
    return x, residuals, rank, values


def _check_shapes(a: tuple[int, ...], b: tuple[int, ...]) -> None:
    if len(a) < 2:
        raise ValueError(f"a has the shape {a}. Give it the shape (m, n), or (..., m, n).")
    m = a[-2]
    if not b or b[-min(len(b), 2)] != m:
        raise ValueError(
            f"b has the shape {b} but a has {m} rows. Give b the shape ({m},) or (..., {m}, k). "
            "For a stack of vectors, pass b[..., None]."
        )
    try:
        np.broadcast_shapes(a[:-2], b[:-2])
    except ValueError:
        raise ValueError(
            f"a has the leading axes {a[:-2]} and b has {b[:-2]}, which do not broadcast. "
            "Each pair must be equal, or hold a 1."
        ) from None


def _read_rcond(rcond: Any) -> Any:
    rcond = as_array(rcond, "rcond")
    if jnp.iscomplexobj(rcond):
        raise TypeError("rcond is complex. Pass a real number, or None.")
    if rcond.ndim:
        raise ValueError(
            f"rcond has the shape {rcond.shape} but must be a scalar. For many, use jax.vmap."
        )
    return rcond


def _is_deficient(rank: Int[Array, "*batch"], n: int) -> bool:
    try:
        return bool(jnp.any((rank >= 0) & (rank < n)))
    except jax.errors.ConcretizationTypeError:
        raise TypeError(
            "numpy_resid is True, so the shape of the residuals depends on the rank, which is "
            "traced here. Under jit or vmap, pass numpy_resid=False."
        ) from None


@entry_point()
def _stacked(a: Array, b: Array, rcond: Scalar | None) -> Results:
    dtype = working_dtype(a.dtype, b.dtype)
    if rcond is not None:
        rcond = lax.stop_gradient(rcond).astype(real_dtype(dtype))
    # It does not map an axis of length 1, so right-hand sides that share a matrix share its factor.
    each = jnp.vectorize(partial(_one, rcond), signature="(m,n),(m,k)->(n,k),(k),(),(s)")
    columns = b[:, None] if b.ndim == 1 else b
    with jax.numpy_rank_promotion("allow"):
        x, residuals, rank, values = each(a.astype(dtype), columns.astype(dtype))
    return x[..., 0] if b.ndim == 1 else x, residuals, rank.astype(int), values


def _one(rcond: Scalar | None, a: Matrix, b: Columns) -> Results:
    if a.size == 0:
        x, rank = jnp.zeros((a.shape[1], b.shape[1]), a.dtype), jnp.zeros((), jnp.int32)
        values = jnp.zeros(0, real_dtype(a.dtype))
    else:
        x, rank, values = _by_solve(a, b) if rcond is None else _by_truncation(a, b, rcond)
    residual = b.T - DenseMap(a).matvec(x.T)
    return x, inner(residual, residual), rank, values


def _by_solve(a: Matrix, b: Columns) -> tuple[Columns, Array, Array]:
    prepared = prepare(a, method=_METHOD)
    x = solve(prepared, b, on_failure="nan").x
    return x, prepared.rank, _singular_values(a, prepared.rank >= 0)


def _by_truncation(a: Matrix, b: Columns, rcond: Scalar) -> tuple[Columns, Array, Array]:
    wide = a.shape[0] < a.shape[1]
    finite = matrix_fault(marked_size(a, None, in_matrix=True))[0] == 0
    T = a.conj().T if wide else a
    svd = truncation(lax.stop_gradient(T), jnp.where(rcond < 0, epsilon(a.dtype), rcond))
    usable = finite & ~jnp.isnan(rcond)
    factor = jnp.where(usable, jnp.ones_like(rcond), jnp.nan)
    x = times(factor, truncated_solution(b.T, T, svd, wide=wide))
    rank = jnp.where(usable, jnp.sum(svd.kept, dtype=jnp.int32), -1)
    return x.T, rank, valued_as(factor * svd.values, _singular_values(a, rank >= 0))


def _singular_values(a: Matrix, usable: Bool[Array, ""]) -> Float[Array, " s"]:
    """`usable` comes from the rank, which also makes this SVD wait for it: see `thin_qr`."""
    values = jnp.linalg.svd(jnp.where(usable, a, 0), full_matrices=False, compute_uv=False)
    return jnp.where(usable, values, jnp.nan)

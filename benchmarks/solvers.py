"""The solvers that several suites share, and the training step through any of them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax import Array, lax

import tajax

# More steps than any peer needs on any system here.
AMPLE_STEPS = 50_000


def _tajax(A: Array, b: Array, cutoff: float | None, ridge: float | None) -> Array:
    return tajax.solve(A, b, ridge=ridge).x


def _stacking_the_ridge(solver: Callable[[Array, Array, float | None], Array]) -> Callable:
    """A ridge is more rows, or for a wide A more columns, of √ridge I."""

    def with_ridge(A: Array, b: Array, cutoff: float | None, ridge: float | None) -> Array:
        if ridge is None:
            return solver(A, b, cutoff)
        m, n = A.shape
        extra = ridge**0.5 * jnp.eye(min(m, n), dtype=A.dtype)
        if m < n:
            return solver(jnp.hstack([A, extra]), b, cutoff)[:n]
        zeros = jnp.zeros((n, *b.shape[1:]), b.dtype)
        return solver(jnp.vstack([A, extra]), jnp.concatenate([b, zeros]), cutoff)

    return with_ridge


def by_lineax(A: Array, b: Array, method: lineax.AbstractLinearSolver, **options: Any) -> Array:
    """lineax takes one right-hand side. `vmap` over more does not repeat the factorisation."""

    def solve(column: Array) -> Array:
        operator = lineax.MatrixLinearOperator(A)
        return lineax.linear_solve(operator, column, method, throw=False, **options).value

    return solve(b) if b.ndim == 1 else jax.vmap(solve, 1, 1)(b)


def _normal_equations(solve: Callable[[Array, Array], Array]) -> Callable:
    """Those of the shorter side, as one writes them by hand: no refinement and no check."""

    def solver(A: Array, b: Array, cutoff: float | None, ridge: float | None) -> Array:
        tall = A.shape[0] >= A.shape[1]
        gram = A.T @ A if tall else A @ A.T
        if ridge is not None:
            gram += ridge * jnp.eye(len(gram), dtype=A.dtype)
        # b.T @ A, because XLA may copy A to transpose it.
        return solve(gram, (b.T @ A).T) if tall else (solve(gram, b).T @ A).T

    return solver


# Each is a function of A, b, an SVD's relative cutoff, and a ridge or None.
DENSE = {
    "tajax": _tajax,
    "lstsq": _stacking_the_ridge(lambda A, b, cutoff: jnp.linalg.lstsq(A, b, cutoff)[0]),
    "lineax SVD": _stacking_the_ridge(lambda A, b, cutoff: by_lineax(A, b, lineax.SVD(cutoff))),
    "lineax QR": _stacking_the_ridge(lambda A, b, cutoff: by_lineax(A, b, lineax.QR())),
    "normal LU": _normal_equations(jnp.linalg.solve),
    "normal Cholesky": _normal_equations(lambda G, y: jax.scipy.linalg.solve(G, y, assume_a="pos")),
}


def in_float64(A: Array, b: Array, cutoff: float | None, ridge: float | None) -> Array:
    """The normal equations of float32 data, as an expert would write them. They need x64 on."""
    x = DENSE["normal Cholesky"](A.astype(np.float64), b.astype(np.float64), cutoff, ridge)
    return x.astype(A.dtype)


def gelsy(A: np.ndarray, b: np.ndarray, cutoff: float) -> np.ndarray:
    return scipy.linalg.lstsq(A, b, cutoff, check_finite=False, lapack_driver="gelsy")[0]


def lsqr(A: Any, b: np.ndarray, tolerance: float) -> np.ndarray:
    options = {"atol": tolerance, "btol": tolerance, "conlim": 0, "iter_lim": AMPLE_STEPS}
    return scipy.sparse.linalg.lsqr(A, b, **options)[0]


def lsmr(A: Any, b: Array, tolerance: float) -> Array:
    x_like = jax.ShapeDtypeStruct(A.shape[1:], A.dtype)
    operator = lineax.FunctionLinearOperator(lambda x: A @ x, x_like)
    if isinstance(A, Array):
        operator = lineax.MatrixLinearOperator(A)
    method = lineax.LSMR(tolerance, 0.0, max_steps=AMPLE_STEPS, conlim=float("inf"))
    return lineax.linear_solve(operator, b, method, throw=False).value


# These two are cached so that workloads of one shape share a compiled program.
@cache
def over_stack(solver: Callable) -> Callable:
    return lambda A, b, *rest: jax.vmap(lambda A, b: solver(A, b, *rest))(A, b)


@cache
def step_through(solver: Callable) -> Callable:
    """x = solver(A, b, ...), and the gradients of ⟨cotangent, x⟩ in A and b."""

    def step(A: Array, b: Array, cotangent: Array, *rest: Any) -> tuple[Array, Array, Array]:
        x, pull_back = jax.vjp(lambda A, b: solver(A, b, *rest), A, b)
        # The backward pass waits for x, as that of any real loss must.
        return x, *pull_back(lax.select(jnp.isnan(x), x, cotangent))

    return step

"""tajax, JAX's and SciPy's solvers and the floors, each as a function of (A, b, tolerance).

A direct solver ignores the tolerance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax import Array, lax

import tajax

# More steps than any peer needs on any system here.
AMPLE_STEPS = 50_000


class Answer(NamedTuple):
    x: Any
    steps: Any = None
    gradients: tuple[Array, Array] | None = None


Solver = Callable[[Any, Any, float], Answer]


def tajax_with(**options: Any) -> Solver:
    """tajax, where the tolerance is the paper's ε."""

    def solver(A: Any, b: Array, tolerance: float) -> Answer:
        solution = tajax.solve(A, b, atol=tolerance, **options)
        return Answer(solution.x, solution.steps)

    return solver


def tajax_default(A: Any, b: Array, tolerance: float) -> Answer:
    solution = tajax.solve(A, b)
    return Answer(solution.x, solution.steps)


def tajax_to_rtol(A: Any, b: Array, tolerance: float) -> Answer:
    solution = tajax.solve(A, b, rtol=tolerance)
    return Answer(solution.x, solution.steps)


def rank_cutoff(A: Any) -> float:
    """NumPy's rule. On every system here it falls in the gap below the nonzero singular values."""
    return float(np.finfo(A.dtype).eps) * max(A.shape)


def jax_lstsq(A: Array, b: Array, tolerance: float) -> Answer:
    return Answer(jnp.linalg.lstsq(A, b, rcond=rank_cutoff(A))[0])


def cholesky(A: Array, b: Array, tolerance: float) -> Answer:
    """The normal equations of the shorter side, with no refinement and no check."""

    def inverse_times(gram: Array, vectors: Array) -> Array:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram), vectors)

    if A.shape[0] >= A.shape[1]:
        return Answer(inverse_times(A.T @ A, (b.T @ A).T))
    return Answer((inverse_times(A @ A.T, b).T @ A).T)


def gelsy(A: np.ndarray, b: np.ndarray, tolerance: float) -> Answer:
    options = {"cond": rank_cutoff(A), "lapack_driver": "gelsy", "check_finite": False}
    return Answer(scipy.linalg.lstsq(A, b, **options)[0])


def lsqr(A: Any, b: np.ndarray, tolerance: float, max_steps: int = AMPLE_STEPS) -> Answer:
    """SciPy's LSQR, one column of b after another."""
    options = {"atol": tolerance, "btol": tolerance, "conlim": 0, "iter_lim": max_steps}
    columns = np.ascontiguousarray(b.reshape(len(b), -1).T)
    runs = [scipy.sparse.linalg.lsqr(A, column, **options) for column in columns]
    return Answer(np.stack([run[0] for run in runs], axis=1), [run[2] for run in runs])


def lsqr_to_residual(
    A: np.ndarray, b: np.ndarray, tolerance: float, max_steps: int = AMPLE_STEPS
) -> Answer:
    """SciPy's LSQR, stopped at ‖Ax − b‖ ≤ tolerance."""
    btol = tolerance / np.linalg.norm(b)
    x, _, steps, *_ = scipy.sparse.linalg.lsqr(
        A, b, atol=0, btol=btol, conlim=0, iter_lim=max_steps
    )
    return Answer(x, steps)


def bare_products(there_and_back: Callable[[Array], Array], x: Array, steps: Any) -> Answer:
    """A loop that does nothing but x ← AᵀAx. The caller scales A, so that x cannot overflow."""
    return Answer(lax.fori_loop(0, steps, lambda _, x: there_and_back(x), x), steps)


def by_columns(solver: Solver) -> Solver:
    """A solver of one right-hand side, mapped by `vmap` over the columns of b if it has any."""
    mapped = jax.vmap(solver, in_axes=(None, 1, None), out_axes=Answer(1, 0, None))
    return lambda A, b, tolerance: (solver if b.ndim == 1 else mapped)(A, b, tolerance)


def with_gradients(solver: Solver) -> Callable[[Array, Array, Array, float], Answer]:
    """`value_and_grad` of ⟨cotangent, x⟩ in A and b. A stack of systems is mapped by `vmap`."""

    def loss(A: Array, b: Array, cotangent: Array, tolerance: float) -> tuple[Array, Answer]:
        solve = jax.vmap(solver, in_axes=(0, 0, None)) if A.ndim == 3 else solver
        answer = solve(A, b, tolerance)
        return jnp.vdot(cotangent, answer.x), answer

    def training_step(A: Array, b: Array, cotangent: Array, tolerance: float) -> Answer:
        differentiate = jax.value_and_grad(loss, argnums=(0, 1), has_aux=True)
        (_, answer), gradients = differentiate(A, b, cotangent, tolerance)
        return answer._replace(gradients=gradients)

    return training_step

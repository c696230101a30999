"""The solvers that the paper compares with. Each stops at ‖Ax − b‖ ≤ tolerance, or at a limit."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array, lax

# Power steps approach ‖A‖² from below, and Nesterov's method needs a bound from above.
_POWER_STEPS, _POWER_MARGIN = 20, 1.1


class Answer(NamedTuple):
    x: Any
    steps: Any = None


class _Descent(NamedTuple):
    x: Array
    residual: Array
    last_x: Array
    last_residual: Array
    count: Array


def _descend(
    step: Callable[[_Descent], tuple[Array, Array]],
    A: Array,
    b: Array,
    tolerance: float,
    max_steps: int,
) -> Answer:
    def goes_on(state: _Descent) -> Array:
        return (state.residual @ state.residual > tolerance**2) & (state.count < max_steps)

    def advance(state: _Descent) -> _Descent:
        return _Descent(*step(state), state.x, state.residual, state.count + 1)

    x = jnp.zeros(A.shape[1], A.dtype)
    end = lax.while_loop(goes_on, advance, _Descent(x, b, x, b, jnp.array(0)))
    return Answer(end.x, end.count)


def steepest_descent(A: Array, b: Array, tolerance: float, max_steps: int) -> Answer:
    """Steepest descent on ‖Ax − b‖², with exact line searches."""

    def step(state: _Descent) -> tuple[Array, Array]:
        direction = state.residual @ A
        image = A @ direction
        square = image @ image
        length = direction @ direction / jnp.where(square > 0, square, 1)
        return state.x + length * direction, state.residual - length * image

    return _descend(step, A, b, tolerance, max_steps)


def nesterov(A: Array, b: Array, tolerance: float, max_steps: int) -> Answer:
    """Nesterov's accelerated gradient method on ‖Ax − b‖², with no restarts."""
    top = lax.fori_loop(0, _POWER_STEPS, lambda _, v: (A @ (v / jnp.linalg.norm(v))) @ A, b @ A)
    length = 1 / (_POWER_MARGIN * jnp.linalg.norm(top))

    def step(state: _Descent) -> tuple[Array, Array]:
        momentum = state.count / (state.count + 3)
        ahead = state.x + momentum * (state.x - state.last_x)
        residual_ahead = state.residual + momentum * (state.residual - state.last_residual)
        x = ahead + length * (residual_ahead @ A)
        return x, b - A @ x

    return _descend(step, A, b, tolerance, max_steps)


def jax_bicgstab(A: Array, b: Array, tolerance: float, max_steps: int) -> Answer:
    """JAX's BiCGSTAB, with no preconditioner. It does not report its steps."""
    options = {"tol": 0.0, "atol": tolerance, "maxiter": max_steps}
    return Answer(jax.scipy.sparse.linalg.bicgstab(lambda x: A @ x, b, **options)[0])


def lsqr(A: np.ndarray, b: np.ndarray, tolerance: float, max_steps: int) -> Answer:
    options = {"atol": 0, "btol": tolerance / np.linalg.norm(b), "conlim": 0, "iter_lim": max_steps}
    x, _, steps, *_ = scipy.sparse.linalg.lsqr(A, b, **options)
    return Answer(x, steps)


def incomplete_lu(A: np.ndarray) -> scipy.sparse.linalg.LinearOperator | None:
    """SciPy's default incomplete LU preconditioner, or None if it meets a zero pivot."""
    try:
        factor = scipy.sparse.linalg.spilu(scipy.sparse.csc_array(A))
    except RuntimeError:
        return None
    return scipy.sparse.linalg.LinearOperator(A.shape, factor.solve, dtype=A.dtype)


def scipy_bicgstab(
    A: np.ndarray,
    b: np.ndarray,
    tolerance: float,
    *,
    preconditioner: scipy.sparse.linalg.LinearOperator | None,
    seconds: float,
) -> Answer:
    """SciPy's BiCGSTAB, given `seconds` for its steps."""
    deadline, steps = time.perf_counter() + seconds, 0

    def after_step(x: np.ndarray) -> None:
        nonlocal steps
        steps += 1
        if time.perf_counter() > deadline:
            raise TimeoutError(x)

    options = {"rtol": 0, "atol": tolerance, "M": preconditioner, "callback": after_step}
    try:
        with np.errstate(all="ignore"):
            x, _ = scipy.sparse.linalg.bicgstab(A, b, **options)
    except TimeoutError as timeout:
        x = timeout.args[0]
    return Answer(x, steps)

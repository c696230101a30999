"""Non-negative least squares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize
from jax import Array

import tajax
from benchmarks.problems import cotangent_like
from benchmarks.real_matrices import digits
from benchmarks.references import near, step_checks
from benchmarks.solvers import step_through
from benchmarks.workload import Call, Suite, Workload, jitted, on_host

_ALLOWED = 1e-4
_ITERATIONS = [round(2 ** (half_octaves / 2)) for half_octaves in range(10, 31)]
# jaxnnls smooths its gradient by this much. The first is its default.
_SMOOTHINGS = [1e-3, 1e-5, 1e-7, 1e-9, 1e-11]


def _tajax(A: Array, b: Array) -> Array:
    return tajax.solve(A, b, bounds=(0.0, np.inf)).x


def _scipy(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.column_stack([scipy.optimize.nnls(A, column)[0] for column in b.T])


def _jaxnnls(A: Array, b: Array, smoothing: float = _SMOOTHINGS[0]) -> Array:
    import jaxnnls  # it takes its tolerance from the precision in force when it is imported

    gram = A.T @ A
    return jax.vmap(lambda q: jaxnnls.solve_nnls_primal(gram, q, smoothing))(b.T @ A).T


def _optax(function: Callable, *arrays: np.ndarray, start: int, most: int) -> Call:
    """It has no stopping rule, so the search is for the count of iterations."""
    counts = [count for count in _ITERATIONS if count <= most]
    program = jax.jit(function, static_argnums=len(arrays))
    return Call(partial(program, *jax.device_put(arrays)), None, counts, counts.index(start))


def _solve(A: np.ndarray, b: np.ndarray, iterations: int) -> Workload:
    A, b = A.astype(np.float32), b.astype(np.float32)
    doubles = A.astype(float), b.astype(float)
    solvers = {
        "tajax": jitted(_tajax, A, b),
        "SciPy nnls": on_host(_scipy, *doubles),
        "jaxnnls": jitted(_jaxnnls, *doubles),
        "optax": partial(_optax, optax.nnls, A, b, start=iterations, most=_ITERATIONS[-1]),
    }
    return Workload([near("x", _scipy(*doubles), _ALLOWED)], solvers)


def mixtures(small: bool, on_simplex: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each peak is as wide as the space to the next, and each mixture holds about a quarter."""
    rng, count = np.random.default_rng(0), 8 if small else 4096
    centres, spacing = np.linspace(0, 1, 20, retstep=True)
    A = np.exp(-0.5 * ((np.linspace(0, 1, 200)[:, None] - centres) / spacing) ** 2)
    amounts = rng.random((20, count)) * (rng.random((20, count)) < 0.25)
    if on_simplex:
        amounts /= np.maximum(amounts.sum(axis=0), 1e-9)
    return A, A @ amounts + rng.normal(0, 0.01, (200, count))


def _images(count: int) -> tuple[np.ndarray, np.ndarray]:
    pixels = digits()[0].T
    return pixels[:, :30], pixels[:, 30 : 30 + count]


def _positive(small: bool) -> Workload:
    rng, (m, n) = np.random.default_rng(0), (48, 12) if small else (2000, 500)
    A, amounts = rng.random((m, n)), rng.standard_normal((n, 1)).clip(min=0)
    return _solve(A, A @ amounts + rng.standard_normal((m, 1)), 16384)


def bounded_gradients(A: np.ndarray, b: np.ndarray, cotangent: np.ndarray) -> tuple[Any, ...]:
    """x, its gradients in A and b, and the cotangent that they are for.

    The gradient jumps where an entry meets its bound. A right-hand side that is within the allowed
    error of that gets a cotangent of 0.
    """
    x, cotangent = _scipy(A, b), cotangent.copy()
    residual, solved = b - A @ x, np.zeros_like(x)
    margins = np.maximum(x, -(A.T @ residual) / np.sum(A**2, axis=0)[:, None])
    cotangent[:, margins.min(axis=0) < _ALLOWED * np.linalg.norm(x, axis=0)] = 0
    for column, free in enumerate(x.T > 0):
        solved[free, column] = np.linalg.solve(A[:, free].T @ A[:, free], cotangent[free, column])
    return x, residual @ solved.T - A @ solved @ x.T, A @ solved, cotangent


def _step(small: bool) -> Workload:
    doubles = _images(8 if small else 256)
    x, in_A, in_b, cotangent = bounded_gradients(*doubles, cotangent_like((30, len(doubles[1].T))))
    singles = [array.astype(np.float32) for array in (*doubles, cotangent)]
    solvers = {
        "tajax": jitted(step_through(_tajax), *singles),
        "jaxnnls": jitted(
            step_through(_jaxnnls), *doubles, cotangent.astype(float), settings=_SMOOTHINGS
        ),
        # Its backward pass keeps every iterate, which limits the count.
        "optax": partial(_optax, step_through(optax.nnls), *singles, start=2896, most=8192),
    }
    return Workload([near("x", x, _ALLOWED), *step_checks(x, in_A, in_b)[1:]], solvers)


BOUNDS = Suite(
    "Non-negative least squares",
    "x must be right to 1e-4. SciPy's `nnls`, in a loop, is the reference too. It and jaxnnls work "
    "in float64. `optax.nnls` gets the fewest iterations, and jaxnnls the most smoothing, that are "
    "right.",
    {
        "20 peaks at 200 points, 4,096 mixtures": lambda small: _solve(*mixtures(small), 2048),
        "30 digit images, 1,700 sides": lambda small: _solve(*_images(8 if small else 1700), 2048),
        "positive 2000 × 500": _positive,
        "a step, 30 digit images, 256 sides": _step,
    },
)
